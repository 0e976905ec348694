//! The parts of an observation's density that depend on the state alone, which a grid computes once.

use proc_macro2::TokenStream;
use quote::quote;

use super::blocks::density;
use super::code::Body;
use crate::checked::Model;
use crate::graph::{Id, Level, Node, Tree};

/// The length of `statefold::model::Prepared`.
const ROOM: usize = 6;

/// The largest such parts, as many as there is room for.
fn parts(model: &Model) -> Vec<Id> {
    let graph = &model.graph;
    let changing = graph.dependents(|node| {
        matches!(node, Node::Time { .. } | Node::Input(_) | Node::Observation(_))
    });
    let terms = model.observe.draws.iter().flat_map(|draw| draw.density.iter().flatten());
    let mut pending: Vec<_> =
        terms.flat_map(|&id| graph.density_call(id).map_or(vec![id], Tree::leaves)).collect();
    let (mut parts, mut next) = (vec![], 0);
    while let Some(&id) = pending.get(next) {
        next += 1;
        let node = graph.node(id);
        if changing[id.0] || graph.is_mask(id) || matches!(node, Node::Call(..)) {
            let fresh: Vec<_> =
                node.operands().into_iter().filter(|id| !pending.contains(id)).collect();
            pending.extend(fresh);
        } else if graph.level(id) == Level::Particle
            && !matches!(node, Node::State(_))
            && !parts.contains(&id)
        {
            parts.push(id);
        }
    }
    // The costly ones come first.
    let costly = graph
        .dependents(|node| matches!(node, Node::Apply(..) | Node::Call(..) | Node::Divide(..)));
    parts.sort_by_key(|id| !costly[id.0]);
    parts.truncate(ROOM);
    parts
}

/// Makes a body take those parts from `__prepared`.
pub fn supplied<'a>(model: &Model, mut body: Body<'a>) -> Body<'a> {
    for (place, id) in parts(model).into_iter().enumerate() {
        let variable = body.claim(id);
        body.statements.extend(quote!(let #variable = __prepared[#place];));
    }
    body
}

/// The two optional methods of `ObservationDensity`.
pub fn methods(model: &Model, terms: &mut Vec<Id>) -> TokenStream {
    let (states, parts) = (model.states, parts(model));
    let mut body = Body::new(&model.graph, Level::Particle, quote!(__S), terms);
    let values: Vec<_> = parts.iter().map(|&id| body.value(id)).collect();
    let (statements, spare) =
        (body.statements, vec![quote!(<__S as ::statefold::Number>::of(0.0)); ROOM - parts.len()]);
    let weigh = density(
        &model.observe,
        supplied(model, Body::new(&model.graph, Level::Particle, quote!(__S), terms)),
    );
    let head = quote!(<__S: ::statefold::Number<Real = T>>);
    let given = quote!(&self, __step: &::statefold::model::Step<Self>, __state: [__S; #states]);
    quote! {
        #[inline(always)]
        fn prepare #head (#given) -> [__S; #ROOM] { #statements [#(#values,)* #(#spare,)*] }
        #[inline(always)]
        fn prepared_log_density #head (#given, __prepared: [__S; #ROOM]) -> __S { #weigh }
    }
}
