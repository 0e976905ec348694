//! A checked model to Rust.

mod abilities;
mod blocks;
mod code;
mod derived;
mod flows;
mod learning;
mod linearised;
mod names;
mod parameters;
mod prepared;
mod scores;
mod structure;
mod wiring;

use std::ops::Bound;

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;

use crate::checked::{Model, Range, Requirement};
use crate::graph::{Callee, Id, Level, Node, Tree};
use crate::linear::{self, Allow};
use crate::syntax::{Kind, Role, Stage};
use code::{Body, LARGEST_SPELLED, float};

pub fn model(mut model: Model) -> TokenStream {
    let (states, kinds): (Vec<_>, _) =
        ((0..model.states).collect(), model.variables.kinds(Role::State));
    let is_free = model.variables.bounds().is_empty();
    let are_real = is_free && kinds.iter().all(|&kind| kind == Kind::Real);
    let laws = [&model.init, &model.step, &model.observe].map(|block| {
        linear::law(&mut model.graph, block, &block.outputs, &states, Allow::Nothing)
            .ok()
            .filter(|_| are_real)
    });
    let normal =
        linear::law(&mut model.graph, &model.step, &model.step.outputs, &[], Allow::Observation)
            .ok()
            .filter(|_| {
                is_free && kinds.iter().all(|kind| matches!(kind, Kind::Real | Kind::Angle))
            });
    let kalman = crate::kalman::derive(&mut model);
    // Each level is written before the one below, which must supply what it turned out to need.
    let (mut terms, mut constants) = (vec![], vec![]);
    let (abilities, mut optional) = abilities::implement(&model, laws, &mut terms);
    let structure = structure::implement(&model, normal, &mut terms);
    let learning = learning::implement(&model, &mut terms);
    optional.extend(derived::methods(&model, &kalman, &mut terms));
    let is_state = |node: &Node| matches!(node, Node::State(_));
    let is_curved = kalman.laws[2]
        .as_ref()
        .is_none_or(|law| model.graph.reads(&law.columns.concat(), is_state));
    let reads_rotation = model.reads_rotation();
    optional.extend(quote! {
        const __CURVED_READINGS: bool = #is_curved;
        const __READS_ROTATION: bool = #reads_rotation;
    });
    let base = implement_model(&model, optional, &terms, &mut constants);
    let definition = parameters::define(&model, &constants);
    let (regimes, names) = (derived::regime_traits(&model, &kalman), names::define(&model));
    let flows = flows::implement(&model);
    quote!(#flows #definition #base #abilities #structure #learning #regimes #names)
}

/// What comes before `T` among the struct's generics: the lifetime of its tables, if it has any.
fn lifetime(model: &Model) -> Option<TokenStream> {
    (!model.tables.is_empty()).then(|| quote!('a,))
}

/// The type of the terms that are computed once a step. It may be `f32` where doubles are emulated,
/// unless the clock needs all its digits, or a function is called that may need them too.
fn wide(model: &Model) -> TokenStream {
    let graph = &model.graph;
    let needs_doubles = (0..graph.len()).map(Id).any(|id| match graph.node(id) {
        _ if graph.level(id) != Level::Step => false,
        Node::Call(Tree::Call(Callee::Routine(routine), _), _) => routine.rules().needs_doubles,
        Node::Apply(function, _) => function.rules().needs_doubles,
        node => matches!(node, Node::Time { .. } | Node::Call(..) | Node::Slopes(..)),
    });
    if needs_doubles { quote!(f64) } else { quote!(::statefold::__private::Wide<T>) }
}

fn domains(model: &Model, role: Role) -> TokenStream {
    let entries = model.variables.of(role).flat_map(|variable| {
        (0..variable.shape.len() as u32).map(|i| match (variable.kind, i as u8) {
            (Kind::Angle, _) => quote!(Angle),
            (Kind::Rotation, axis) => quote!(Rotation(#axis)),
            (Kind::Whole(count), _) => quote!(Whole(#count)),
            _ => quote!(Real),
        })
    });
    quote!(&[#(::statefold::model::Domain::#entries),*])
}

fn implement(model: &Model, name: TokenStream, items: TokenStream) -> TokenStream {
    let (lifetime, model) = (lifetime(model), &model.name);
    quote! {
        #[automatically_derived]
        #[allow(clippy::all, clippy::pedantic)]
        #[diagnostic::do_not_recommend]
        impl<#lifetime T: ::statefold::Real> #name for #model<#lifetime T> { #items }
    }
}

/// A hidden method that answers `Some`, where a hand-written model's answers `None`.
fn stated(
    name: TokenStream,
    arguments: &TokenStream,
    result: TokenStream,
    body: TokenStream,
) -> TokenStream {
    quote! {
        #[inline(always)]
        fn #name<__S: ::statefold::Number<Real = T>>(#arguments) -> ::core::option::Option<#result> {
            ::core::option::Option::Some({ #body })
        }
    }
}

fn implement_model(
    model: &Model,
    optional: TokenStream,
    terms: &[Id],
    constants: &mut Vec<Id>,
) -> TokenStream {
    let Model { states, observations, inputs, ref graph, .. } = *model;
    let reads_observation = graph.contains(|node| matches!(node, Node::PreviousObservation(_)));
    let reads_step = inputs > 0 || graph.contains(|node| matches!(node, Node::Time { .. }));
    let varies = |node: &Node| {
        matches!(
            node,
            Node::Time { .. }
                | Node::Input(_)
                | Node::Observation(_)
                | Node::PreviousObservation(_)
        )
    };
    let varying = graph.dependents(varies);
    let homogeneous =
        ![&model.init, &model.step].iter().flat_map(|block| block.roots()).any(|id| varying[id.0]);
    let mut body = Body::new(graph, Level::Step, wide(model), constants);
    let checks = checks(model, Level::Step, &mut body);
    let values = body.slot_values(terms, &quote!(<T as ::statefold::Real>::from_f64));
    let (statements, count) = (body.statements, terms.len());
    let [state_domains, observation_domains] =
        [Role::State, Role::Observation].map(|role| domains(model, role));
    let names = [Role::State, Role::Observation, Role::Input, Role::Parameter].map(|role| {
        let (names, starts): (Vec<_>, Vec<_>) =
            model.variables.of(role).map(|own| (own.name.unraw().to_string(), own.start)).unzip();
        quote!(&[#((#names, #starts)),*])
    });
    let input_uses = wiring::input_uses(model);
    let (censors, ranges) = (model.censors, model.variables.bounds());
    let ranges = ranges.into_iter().map(|(entry, ends)| {
        let [low, high] = ends.map(float);
        quote!((#entry, #low, #high))
    });
    let (hash, tables) = (model.hash, (0..model.tables.len()).map(syn::Index::from));
    // In the order of their names, which no rearrangement of the blocks changes.
    let is_constant = |&k: &usize| graph.contains(|node| *node == Node::Constant(k));
    let mut named: Vec<_> =
        (0..graph.paths.len()).filter(is_constant).map(|k| &graph.paths[k]).collect();
    named.sort_by_key(|path| path.segments.iter().map(|s| s.ident.to_string()).collect::<Vec<_>>());
    implement(
        model,
        quote!(::statefold::model::Model),
        quote! {
            type Real = T;
            type State = [T; #states];
            type Observation = [T; #observations];
            type Input = [T; #inputs];
            type Terms = [T; #count];
            const READS_OBSERVATION: bool = #reads_observation;
            const READS_STEP: bool = #reads_step;
            const HOMOGENEOUS: bool = #homogeneous;
            const STATE_DOMAINS: &'static [::statefold::model::Domain] = #state_domains;
            const OBSERVATION_DOMAINS: &'static [::statefold::model::Domain] = #observation_domains;
            const __NAMES: [&'static [(&'static str, usize)]; 4] = [#(#names),*];
            const __INPUTS: &'static [::statefold::model::InputUse] = #input_uses;
            const __BOUNDS: &'static [(usize, f64, f64)] = &[#(#ranges),*];
            const __CENSORS: bool = #censors;
            #optional
            fn equations_hash(&self) -> u64 {
                ::statefold::__private::hash(#hash, &[
                    #(<f64 as ::core::convert::From<_>>::from(#named).to_bits(),)*
                    #(self.tables.#tables.contents_hash(),)*
                ])
            }
            fn idle_terms(&self) -> ::core::result::Result<[T; #count], ::statefold::Error> {
                let (__index, __input) = (1u64, [<T as ::statefold::Number>::of(0.0); #inputs]);
                let __observation = [<T as ::statefold::Number>::of(f64::NAN); #observations];
                #statements
                ::core::result::Result::Ok(#values)
            }
            fn identify(&self, __visit: &mut dyn ::core::ops::FnMut(f64)) {
                self.parameters.into_iter().for_each(__visit);
            }

            #[inline(always)]
            fn terms(
                &self,
                __index: u64,
                __input: &[T; #inputs],
                __observation: &[T; #observations],
            ) -> ::core::result::Result<[T; #count], ::statefold::Error> {
                #statements
                #(#checks?;)*
                ::core::result::Result::Ok(#values)
            }
        },
    )
}

/// An expression of type `Result<(), Error>` for each check that belongs at `level`.
fn checks(model: &Model, level: Level, body: &mut Body) -> Vec<TokenStream> {
    // Many parameters are checked in a loop.
    let is_rolled = level == Level::Model && model.parameter_count() > LARGEST_SPELLED;
    let mut rows = vec![];
    let at_level = model.checks.iter().filter_map(|check| {
        let quantity = &check.quantity;
        let belongs = |ids: &[Id]| model.graph.highest_level(ids).max(Level::Model) == level;
        let test = match &check.requirement {
            Requirement::Within(id, range) if belongs(&[*id]) => {
                if is_rolled && let Node::Parameter(i) = *model.graph.node(*id) {
                    let (bounds, expected) = (bounds(*range), range.to_string());
                    rows.push(quote!((#quantity, #i, #bounds, #expected)));
                    return None;
                }
                let (value, bounds, expected) =
                    (body.value(*id), bounds(*range), range.to_string());
                quote!(::statefold::__private::check_range(#quantity, #value, #bounds, #expected))
            }
            Requirement::Settles(id) if belongs(&[*id]) => {
                let (value, bounds) = (body.value(*id), bounds(Range::NONNEGATIVE));
                let expected =
                    "finite (start it `Diffuse` if its step has a unit root, or an explosive one)";
                quote!(::statefold::__private::check_range(#quantity, #value, #bounds, #expected))
            }
            Requirement::Whole(id, count) if belongs(&[*id]) => {
                let (value, expected) =
                    (body.value(*id), format!("a whole number from 0 to {}", count - 1));
                quote!(::statefold::__private::check_whole(#quantity, #value, #count, #expected))
            }
            Requirement::Count(id) if belongs(&[*id]) => {
                let value = body.value(*id);
                quote!(::statefold::__private::check_count(#quantity, #value))
            }
            Requirement::Covariance(matrix) if belongs(&matrix.leaves()) => {
                let matrix = body.tree(matrix);
                quote!(::statefold::__private::check_covariance(#quantity, &#matrix))
            }
            _ => return None,
        };
        let applies = match check.stage.filter(|_| level == Level::Step) {
            Some(Stage::Init) => quote!(__index == 0),
            Some(Stage::Step) => quote!(__index > 0),
            _ => return Some(test),
        };
        Some(quote!((if #applies { #test } else { ::core::result::Result::Ok(()) })))
    });
    let at_level: Vec<_> = at_level.collect();
    let rolled = (!rows.is_empty()).then(
        || quote!(::statefold::__private::check_ranges(&__parameters, const { &[#(#rows),*] })),
    );
    rolled.into_iter().chain(at_level).collect()
}

fn bounds(Range(lower, upper): Range) -> TokenStream {
    let [lower, upper] = [lower, upper].map(|end| match end.map(float) {
        Bound::Included(value) => quote!(::core::ops::Bound::Included(#value)),
        Bound::Excluded(value) => quote!(::core::ops::Bound::Excluded(#value)),
        Bound::Unbounded => quote!(::core::ops::Bound::Unbounded),
    });
    quote!(::statefold::model::Bounds::new(#lower, #upper))
}
