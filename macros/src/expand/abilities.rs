//! The samplers, the densities and the matrices: a trait for each that the model has.

use proc_macro2::TokenStream;
use quote::quote;

use super::blocks::{density, sampler};
use super::code::Body;
use crate::checked::{Law, Model};
use crate::graph::{Id, Level, Tree};
use crate::syntax::Stage;

/// The traits, and the optional methods of `Model` itself.
pub fn implement(
    model: &Model,
    laws: [Option<Law>; 3],
    terms: &mut Vec<Id>,
) -> (TokenStream, TokenStream) {
    let Model { states, observations, .. } = *model;
    let generics = quote!(<__S: ::statefold::Number<Real = T>>);
    let step = quote!(&self, __step: &::statefold::model::Step<Self>);
    let (state, previous) =
        (quote!(__state: [__S; #states]), quote!(__previous: [__S; #observations]));
    let (point, noise) =
        (quote!(__point: [__S; #states]), quote!(__noise: &mut impl ::statefold::dist::Noise<__S>));

    let mut traits = TokenStream::new();
    if !model.init.is_diffuse() {
        let [init, next, observe] = [&model.init, &model.step, &model.observe].map(|block| {
            sampler(block, Body::new(&model.graph, Level::Particle, quote!(__S), terms))
        });
        let items = quote! {
            #[inline(always)]
            fn sample_initial #generics (#step, #noise) -> [__S; #states] { #init }
            #[inline(always)]
            fn sample_next #generics (#step, #state, #previous, #noise) -> [__S; #states] { #next }
            #[inline(always)]
            fn sample_observation #generics (#step, #state, #noise) -> [__S; #observations] { #observe }
        };
        traits = super::implement(model, quote!(::statefold::model::Simulate), items);
    }
    let densities = [
        (
            &model.init,
            quote!(InitialDensity),
            quote!(initial_log_density #generics (#step, #point)),
        ),
        (
            &model.step,
            quote!(TransitionDensity),
            quote!(transition_log_density #generics (#step, #state, #previous, #point)),
        ),
        (
            &model.observe,
            quote!(ObservationDensity),
            quote!(observation_log_density #generics (#step, #state)),
        ),
    ];
    for (block, name, signature) in densities.into_iter().filter(|(block, ..)| block.has_density())
    {
        let body = density(block, Body::new(&model.graph, Level::Particle, quote!(__S), terms));
        let more = (block.stage == Stage::Observe).then(|| super::prepared::methods(model, terms));
        traits.extend(super::implement(
            model,
            quote!(::statefold::model::#name),
            quote!(#[inline(always)] fn #signature -> __S { #body } #more),
        ));
    }
    let linear = [0, 1, 2].map(|k| laws[k].as_ref().map(|law| matrices(model, law, k == 0, terms)));
    let gaussian = quote!(::statefold::model::Gaussian<[T; #states]>);
    let affine = |rows| quote!(::statefold::model::Affine<[T; #rows], [T; #states]>);
    let (square, tall) = (affine(states), affine(observations));
    if let ([Some(init), Some(next), Some(observe)], true) = (&linear, model.variables.is_flat()) {
        let items = quote! {
            const COVARIANCES_CHECKED: bool = true;
            #[inline(always)]
            fn initial(#step) -> #gaussian { #init }
            #[inline(always)]
            fn transition(#step) -> #square { #next }
            #[inline(always)]
            fn observation(#step) -> #tall { #observe }
        };
        traits.extend(super::implement(model, quote!(::statefold::model::LinearGaussian), items));
    }
    let option = quote!(::core::option::Option);
    let [init, next, _] = linear.map(Option::into_iter);
    let init = init.filter(|_| !model.init.is_diffuse());
    let known = model.init.has_density().then(|| {
        quote! {
            fn known_initial_log_density(#step, __state: [T; #states]) -> #option<T> {
                #option::Some(::statefold::model::InitialDensity::initial_log_density::<T>(self, __step, __state))
            }
        }
    });
    let optional = quote! {
        #known
        #(#[inline(always)] fn gaussian_initial(#step) -> #option<#gaussian> { #option::Some({ #init }) })*
        #(#[inline(always)] fn linear_transition(#step) -> #option<#square> { #option::Some({ #next }) })*
    };
    (traits, optional)
}

/// An expression for a block's `Affine`, or for the first state's `Gaussian`.
fn matrices(model: &Model, law: &Law, is_initial: bool, terms: &mut Vec<Id>) -> TokenStream {
    let parts = [
        Tree::matrix(&law.matrix, model.states),
        Tree::vector(&law.offset),
        Tree::matrix(&law.covariance, law.offset.len()),
    ];
    let (constructor, parts) =
        if is_initial { (quote!(Gaussian), &parts[1..]) } else { (quote!(Affine), &parts[..]) };
    let mut body = Body::new(&model.graph, Level::Particle, quote!(T), terms);
    let parts: Vec<_> = parts.iter().map(|part| body.tree(part)).collect();
    let statements = body.statements;
    quote!(#statements ::statefold::model::#constructor::new(#(#parts),*))
}
