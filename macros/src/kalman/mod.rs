//! What a Kalman filter needs of a model, derived at compile time: each block as a local linear
//! law, and where it pays, the filter's own arithmetic with the laws' zeros and ones left out.

mod factor;
mod local;
mod unroll;

use crate::checked::{Block, Model};
use crate::graph::{Id, Node};
use crate::syntax::{Kind, Role};
pub use factor::Factor;
pub use local::{Local, Noise};
pub use unroll::{Leaf, Unrolled};

pub struct Derived {
    /// Of `init`, `step` and `observe`, unless their noise enters other than linearly.
    pub laws: [Option<Local>; 3],
    pub unrolled: Option<Unrolled>,
    /// Of `step` and `observe`, if their products with a covariance are to be written out.
    pub noises: [Option<Noise>; 2],
    /// The probability of the `Point`'s regime, at the first step and at a later one.
    pub regimes: Option<[Id; 2]>,
}

pub fn derive(model: &mut Model) -> Derived {
    // Turning the covariance with each correction correlates a rotation's axes.
    let turns = model.reads_rotation();
    let Model { graph, variables, init, step, observe, .. } = model;
    let laws = [&*init, step, observe].map(|block| local::law(graph, variables, block));
    let wholes: Vec<_> = variables.wholes().into_iter().map(|(state, _)| state).collect();
    let regimes = [&*init, step].map(|block: &Block| {
        let probability = block.regime_probability(graph, &wholes);
        let known: Vec<_> = block.regimes().map(|(id, _)| graph.node(id).clone()).collect();
        let is_open = |node: &Node| matches!(node, Node::Drawn { .. }) && !known.contains(node);
        Some(probability).filter(|&id| !wholes.is_empty() && !graph.reads(&[id], is_open))
    });
    // Mixing regimes, or drawing a missing observation, correlates states that the laws keep apart.
    let entangled =
        !wholes.is_empty() || graph.contains(|node| matches!(node, Node::PreviousObservation(_)));
    let is_real: Vec<_> =
        variables.kinds(Role::State).iter().map(|kind| !matches!(kind, Kind::Whole(_))).collect();
    let unrolled = match &laws {
        [start, Some(transition), Some(observation)] => unroll::unroll(
            graph,
            start.as_ref().filter(|_| !entangled && !turns),
            transition,
            observation,
            &is_real,
        ),
        _ => None,
    };
    let noises = [1, 2].map(|k| laws[k].as_ref().filter(|_| !entangled)?.sparse_noise(graph));
    Derived { laws, unrolled, noises, regimes: regimes[0].zip(regimes[1]).map(Into::into) }
}
