//! A block as a local linear law: its mean, its Jacobian and its noise.

use std::collections::BTreeMap;

use super::Factor;
use super::factor::Source;
use crate::checked::{Block, Family, Variables};
use crate::graph::{Graph, Id, Node, Slopes, Substitution, Tangent};
use crate::linear::{self, Allow};
use crate::syntax::{Kind, Role, Stage};

/// Beyond this many nodes for the noise's factor, the filter probes the samplers instead.
const MAX_NODES: usize = 20_000;

/// A loop over the whole matrix serves a law with more entries than this for each of its rows and
/// columns. It is then about as quick, and far shorter.
const SPARSE_ENTRIES: usize = 6;

/// A covariance without its zeros.
pub struct Noise {
    /// Each entry's variance, given the entries before it.
    pub pivots: Vec<Id>,
    /// By row and column.
    pub lower: BTreeMap<(usize, usize), Id>,
}

impl Noise {
    pub fn is_diagonal(&self) -> bool {
        self.lower.iter().all(|(&(i, j), &id)| i == j && id == self.pivots[i])
    }
}

/// Slopes are those of errors, which for a rotation are in its own frame.
pub struct Local {
    pub mean: Vec<Id>,
    /// The slope along each state. In `init` it is the slope along each diffuse state.
    pub columns: Vec<Vec<Id>>,
    /// Unit triangular, except in `step`.
    pub noise: Factor,
}

impl Local {
    /// All that the covariance depends on.
    pub fn spread(&self) -> Vec<Id> {
        [self.columns.concat(), self.noise.ids()].concat()
    }

    /// The noise's covariance, if the law is sparse.
    pub fn sparse_noise(&self, graph: &mut Graph) -> Option<Noise> {
        let (size, zero) = (self.mean.len(), graph.literal(0.0));
        let limit = SPARSE_ENTRIES * (size + self.columns.len());
        (self.columns.iter().flatten().filter(|&&id| id != zero).count() <= limit).then_some(())?;
        let mut noise = Noise { pivots: vec![zero; size], lower: BTreeMap::new() };
        for (k, (column, pivot)) in self.noise.sources().enumerate().filter(|s| s.1.1 != zero) {
            let live: Vec<_> = (k..size).filter(|&i| column[i] != zero).collect();
            for (n, &i) in live.iter().enumerate() {
                let weighted = graph.multiply(column[i], pivot);
                for &j in &live[..=n] {
                    let term = graph.multiply(weighted, column[j]);
                    let sum = noise.lower.entry((i, j)).or_insert(zero);
                    *sum = graph.add(*sum, term);
                    if (i, j) == (k, k) {
                        noise.pivots[k] = term;
                    }
                }
            }
            (noise.lower.len() <= limit).then_some(())?;
        }
        Some(noise)
    }
}

/// The law given the regimes that the block draws. Its noise must enter linearly, except beside
/// rotations, where it counts to first order as in any error-state filter.
pub fn law(graph: &mut Graph, variables: &Variables, block: &Block) -> Option<Local> {
    if !variables.has_output(Kind::Rotation) {
        linear::law(graph, block, &block.outputs, &[], Allow::AnyNoise).ok()?;
    }
    let (states, rows) = (variables.kinds(Role::State).len(), block.outputs.len());
    let (mut slopes, mut at_mean) = (seeded(graph, variables), Substitution::default());
    // Each independent part of the noise is one more direction, after those of the states.
    let mut weights = vec![];
    for draw in block.draws.iter().filter(|draw| !matches!(draw.family, Family::Regime(_))) {
        let (size, first) = (draw.values.len(), states + weights.len());
        for (i, (&value, &mean)) in draw.values.iter().zip(&draw.moments.mean).enumerate() {
            let mut tangent = slopes.of(graph, mean);
            let own = (0..size).map(|k| (first + k, draw.moments.lower[i * size + k]));
            match &draw.targets {
                Some(targets) if draw.family == Family::Diffuse => {
                    tangent.insert(targets[0], graph.literal(1.0));
                }
                _ => tangent.extend(own.filter(|&(_, id)| !graph.is_zero(id))),
            }
            slopes.seed(value, tangent);
            let mean = at_mean.apply(graph, &[mean])[0];
            at_mean.replace(value, mean);
        }
        weights.extend(&draw.moments.pivots);
    }

    let mut tangents: Vec<Tangent> = vec![];
    while let Some(&output) = block.outputs.get(tangents.len()) {
        match block.rotations.get(&tangents.len()) {
            Some(&rotation) => tangents.extend(slopes.of_rotation(graph, rotation)),
            None => tangents.push(slopes.of(graph, output)),
        }
    }
    let zero = graph.literal(0.0);
    let column =
        |k| tangents.iter().map(|tangent| tangent.get(&k).map_or(zero, |&id| id)).collect();
    let mut columns: Vec<Vec<_>> = (0..states + weights.len()).map(column).collect();
    columns.iter_mut().for_each(|column| *column = at_mean.apply(graph, column));
    let sources: Vec<Source> =
        columns.split_off(states).into_iter().zip(at_mean.apply(graph, &weights)).collect();
    let arranged = Factor::arranged(graph, &sources, rows).filter(|_| block.stage == Stage::Step);
    let limit = graph.len() + MAX_NODES;
    let noise = arranged.or_else(|| Factor::of(graph, sources, rows, limit))?;
    Some(Local { mean: at_mean.apply(graph, &block.stored), columns, noise })
}

fn seeded(graph: &mut Graph, variables: &Variables) -> Slopes {
    let (mut slopes, one) = (Slopes::default(), graph.literal(1.0));
    for variable in variables.of(Role::State) {
        let leaves: Vec<_> = variable.entries().map(|i| graph.insert(Node::State(i))).collect();
        match (variable.kind, &leaves[..]) {
            (Kind::Whole(_), _) => {}
            (Kind::Rotation, &[x, y, z]) => {
                let rotation = graph.exponential([x, y, z]);
                slopes.seed_rotation(graph, rotation, variable.start);
            }
            _ => {
                for (i, id) in variable.entries().zip(leaves) {
                    slopes.seed(id, Tangent::from([(i, one)]));
                }
            }
        }
    }
    slopes
}
