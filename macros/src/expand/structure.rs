//! The traits of a model that is partly linear or partly normal, or that holds tables.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;

use super::derived::given_regimes;
use crate::checked::{Block, Law, Mixed, Model};
use crate::graph::{Id, Tree};

pub fn implement(model: &Model, normal: Option<Law>, terms: &mut Vec<Id>) -> TokenStream {
    let Model { states, observations, .. } = *model;
    let head = quote!(<__S: ::statefold::Number<Real = T>>);
    let (step, state) =
        (quote!(&self, __step: &::statefold::model::Step<Self>), quote!(__state: [__S; #states]));
    let moments = |rows| quote!([__S; #rows], [[__S; #rows]; #rows]);
    let (of_state, of_observation) = (moments(states), moments(observations));
    // The matrix has this many `columns`, and is left out if that is none.
    let mut tuple = |block: &Block, law: &Law, columns: usize| {
        let mut parts =
            vec![Tree::vector(&law.offset), Tree::matrix(&law.covariance, law.offset.len())];
        if columns > 0 {
            parts.insert(0, Tree::matrix(&law.matrix, columns));
        }
        given_regimes(model, block, &Tree::Tuple(parts), terms)
    };

    let mut traits = tabled(model);
    if let Some(law) = normal {
        let body = tuple(&model.step, &law, 0);
        let items = quote! {
            #[inline(always)]
            fn next_law #head (#step, #state, __previous: [__S; #observations]) -> (#of_state) { #body }
        };
        traits.extend(super::implement(
            model,
            quote!(::statefold::model::GaussianTransition),
            items,
        ));
    }
    if let Some(Mixed { order, nonlinear, laws: [init, next, observe] }) = &model.mixed {
        let linear = states - nonlinear;
        let is_zero = |&id: &Id| model.graph.value(id) == Some(0.0);
        let independent =
            next.covariance.iter().enumerate().all(|(k, id)| k % (states + 1) == 0 || is_zero(id));
        let observes = !observe.matrix.iter().all(is_zero);
        let (init, next, observe) = (
            tuple(&model.init, init, 0),
            tuple(&model.step, next, linear),
            tuple(&model.observe, observe, linear),
        );
        let (point, unknown) = (
            quote!(__point: [__S; #states]),
            quote!([<__S as ::statefold::Number>::of(f64::NAN); #states]),
        );
        let moves = quote!(([[__S; #linear]; #states], #of_state));
        let items = quote! {
            type Nonlinear = [T; #nonlinear];
            type Linear = [T; #linear];
            const ORDER: &'static [usize] = &[#(#order),*];
            const INDEPENDENT_NOISES: bool = #independent;
            const OBSERVES_LINEAR: bool = #observes;
            #[inline(always)]
            fn mixed_initial #head (#step) -> (#of_state) { Self::__mixed_initial_given(self, __step, #unknown) }
            #[inline(always)]
            fn mixed_transition #head (#step, #state) -> #moves { Self::__mixed_transition_given(self, __step, __state, #unknown) }
            #[inline(always)]
            fn __mixed_initial_given #head (#step, #point) -> (#of_state) { #init }
            #[inline(always)]
            fn __mixed_transition_given #head (#step, #state, #point) -> #moves { #next }
            #[inline(always)]
            fn mixed_observation #head (#step, #state) -> ([[__S; #linear]; #observations], #of_observation) { #observe }
        };
        traits.extend(super::implement(
            model,
            quote!(::statefold::model::ConditionallyLinear),
            items,
        ));
    }
    traits
}

/// Lets `export_c!` build the model on C's tables.
fn tabled(model: &Model) -> TokenStream {
    if model.tables.is_empty() {
        return TokenStream::new();
    }
    let export = quote!(::statefold::__private::export);
    let (names, places) =
        (model.tables.iter().map(|t| t.name.unraw().to_string()), 0..model.tables.len());
    let items = quote! {
        const TABLES: &'static [&'static str] = &[#(#names),*];
        fn with_tables(
            __values: Self::Parameters,
            __tables: &[#export::Lent],
        ) -> ::core::result::Result<Self, ::statefold::Error> {
            let (__model, __verdict) = Self::__prepare(__values, (#(__tables[#places].table()?,)*));
            __verdict.map(|()| __model)
        }
    };
    super::implement(model, quote!(#export::Tabled), items)
}
