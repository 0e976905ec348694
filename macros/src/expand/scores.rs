//! The hidden methods of `Parametric` that differentiate the densities.

use proc_macro2::TokenStream;
use quote::quote;

use super::code::Body;
use super::stated;
use crate::checked::Model;
use crate::graph::{Level, Tree};
use crate::score::{self, Score};

pub fn methods(model: &Model) -> TokenStream {
    let (Model { states, observations, .. }, count) = (model, model.parameter_count());
    if count == 0 {
        return TokenStream::new();
    }
    let step = quote!(&self, __step: &::statefold::model::Step<Self>);
    let (state, point) = (quote!(__state: [__S; #states]), quote!(__point: [__S; #states]));
    let ahead = quote!(#step, #state, __previous: [__S; #observations], #point);
    let signatures = [
        (&model.init, quote!(__initial_score), quote!(#step, #point)),
        (&model.step, quote!(__transition_score), ahead),
        (&model.observe, quote!(__observation_score), quote!(#step, #state)),
    ];
    // A score computes all that it needs, on a graph of its own, so that no step pays for it.
    let (mut graph, mut no_slots) = (model.graph.clone(), vec![]);
    let methods = signatures.into_iter().filter_map(|(block, name, arguments)| {
        let Score { log_density, slopes } = score::derive(&mut graph, block, count)?;
        let result = Tree::Tuple(vec![Tree::Leaf(log_density), Tree::vector(&slopes)]);
        let body = Body::new(&graph, Level::Model, quote!(__S), &mut no_slots).finish(&result);
        let body = quote! {
            let (__index, __input, __observation) = (__step.index, __step.input, __step.observation);
            let __parameters = self.parameters.map(<__S as ::statefold::Number>::of);
            #body
        };
        Some(stated(name, &arguments, quote!((__S, [__S; #count])), body))
    });
    methods.collect()
}
