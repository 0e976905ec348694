//! What learning and banks need: priors, and the model with its parameters in lanes.

use proc_macro2::TokenStream;
use quote::quote;

use super::blocks::{density, sampler};
use super::code::{Body, float};
use crate::checked::{Model, Prior};
use crate::graph::{Id, Level, Node};

pub fn implement(model: &Model, terms: &mut Vec<Id>) -> TokenStream {
    let Model { states, observations, ref graph, .. } = *model;
    if !model.observe.has_density() || model.init.is_diffuse() {
        return TokenStream::new();
    }
    let count = model.parameter_count();
    let varying = graph.dependents(|node| matches!(node, Node::Parameter(_)));
    let [init, next, observe] = [&model.init, &model.step, &model.observe].map(|block| {
        sampler(block, Body::new(graph, Level::Particle, quote!(__S), terms).computing(&varying))
    });
    let weigh = density(
        &model.observe,
        Body::new(graph, Level::Particle, quote!(__S), terms).computing(&varying),
    );
    let head = quote!(<__S: ::statefold::Number<Real = T>>);
    let given = quote!(&self, __parameters: [__S; #count], __step: &::statefold::model::Step<Self>);
    let (state, noise) =
        (quote!(__state: [__S; #states]), quote!(__noise: &mut impl ::statefold::dist::Noise<__S>));
    let items = quote! {
        #[inline(always)]
        fn sample_initial_given #head (#given, #noise) -> [__S; #states] { #init }
        #[inline(always)]
        fn sample_next_given #head (#given, #state, __previous: [__S; #observations], #noise) -> [__S; #states] { #next }
        #[inline(always)]
        fn sample_observation_given #head (#given, #state, #noise) -> [__S; #observations] { #observe }
        #[inline(always)]
        fn observation_log_density_given #head (#given, #state) -> __S { #weigh }
    };
    let (learnable, lanewise) = (
        super::implement(model, quote!(::statefold::model::Learnable), items),
        lanewise(model, count),
    );
    quote!(#learnable #lanewise)
}

fn lanewise(model: &Model, count: usize) -> TokenStream {
    let Model { states, observations, inputs, ref graph, .. } = *model;
    let mut no_slots = vec![];
    let mut body = Body::new(graph, Level::Particle, quote!(__S), &mut no_slots);
    body.across = true;
    let weigh = density(&model.observe, super::prepared::supplied(model, body));
    let items = quote! {
        #[inline(always)]
        fn observation_log_density_across<__S: ::statefold::Number<Real = T>>(
            &self, __parameters: [__S; #count], __index: __S, __input: [__S; #inputs],
            __observation: [__S; #observations], __state: [__S; #states], __prepared: ::statefold::model::Prepared<__S>,
        ) -> __S { #weigh }
    };
    super::implement(model, quote!(::statefold::model::Lanewise), items)
}

/// The methods of `Parametric` that give the declared priors, if there are any.
pub fn priors(model: &Model) -> TokenStream {
    let declared = model.parameters.iter().flat_map(|p| (p.start..).zip(&p.priors));
    let law = |(index, Prior { constructor, arguments }): (usize, &Prior)| {
        let arguments = arguments.iter().copied().map(float);
        (index, quote!(&#constructor(#(#arguments),*)))
    };
    let (indices, laws): (Vec<_>, Vec<_>) = declared.map(law).unzip();
    if laws.is_empty() {
        return TokenStream::new();
    }
    let (option, law) =
        (quote!(::core::option::Option), quote!(::statefold::dist::Distribution::<f64>));
    quote! {
        fn prior_log_density(__index: usize, __value: f64) -> #option<f64> {
            match __index { #(#indices => #option::Some(#law::log_density(#laws, __value)),)* _ => #option::None }
        }
        fn sample_prior(__index: usize, __noise: &mut impl ::statefold::dist::Noise<f64>) -> #option<f64> {
            match __index { #(#indices => #option::Some(#law::sample(#laws, __noise)),)* _ => #option::None }
        }
    }
}
