//! The samplers, the densities and the matrices: a trait for each that the model has.

use proc_macro2::TokenStream;
use quote::quote;

use super::code::Body;
use crate::checked::{Block, Draw, Family, Model};
use crate::graph::{Id, Level, Tree};
use crate::linear::Law;
use crate::syntax::{Kind, Stage};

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
    // Beside a rotation, a derived law holds only to first order.
    let is_normal = model.observe.draws.iter().all(|draw| draw.family == Family::Normal)
        && !model.variables.has_output(Kind::Rotation);
    let hints = quote! {
        const __NORMAL_OBSERVATION: bool = #is_normal;
        #known
        #(#[inline(always)] fn gaussian_initial(#step) -> #option<#gaussian> { #option::Some({ #init }) })*
        #(#[inline(always)] fn linear_transition(#step) -> #option<#square> { #option::Some({ #next }) })*
    };
    (traits, hints)
}

pub fn sampler(block: &Block, mut body: Body) -> TokenStream {
    for draw in &block.draws {
        let law = body.tree(&draw.law);
        let sample = if !draw.is_vector {
            quote!([::statefold::dist::Noise::<__S>::draw(__noise, &#law)])
        } else if block.stage == Stage::Observe {
            let observed = body.tree(&Tree::vector(&draw.points));
            quote!(#law.sample_missing(#observed, __noise))
        } else {
            quote!(#law.sample(__noise))
        };
        let values: Vec<_> = draw.values.iter().map(|&id| body.claim(id)).collect();
        body.statements.extend(quote!(let [#(#values),*] = #sample;));
    }
    body.finish(&Tree::vector(&block.stored))
}

pub fn density(block: &Block, mut body: Body) -> TokenStream {
    let (observing, number) = (block.stage == Stage::Observe, quote!(<__S as ::statefold::Number>));
    for Draw { values, points, targets, needs, density, .. } in &block.draws {
        if !observing {
            for (&value, &point) in values.iter().zip(points) {
                let (point, value) = (body.value(point), body.claim(value));
                body.statements.extend(quote!(let #value = #point;));
            }
        }
        let terms: Vec<_> = density.iter().flatten().map(|term| body.tree(term)).collect();
        let term = quote!(#(#terms)+*);
        let data = if body.across { quote!(__observation) } else { quote!(__step.observation) };
        let targets = targets.iter().flatten();
        let missing = if needs.is_empty() {
            quote!(#(::statefold::Number::is_nan(#data[#targets]))&*)
        } else {
            quote!(#(::statefold::Number::is_nan(#data[#needs]))|*)
        };
        body.statements.extend(if body.across {
            quote!(__total += #number::select(#missing, #number::of(0.0), #term);)
        } else if observing {
            quote!(if !(#missing) { __total += #term; })
        } else {
            quote!(__total += #term;)
        });
    }
    for &agrees in &block.pinned {
        let agrees = body.value(agrees);
        body.statements
            .extend(quote!(__total += #number::select(#agrees, #number::of(0.0), #number::of(f64::NEG_INFINITY));));
    }
    let statements = body.statements;
    quote! {
        let mut __total = <__S as ::statefold::Number>::of(-0.0);
        #statements
        __total
    }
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
