//! A filter's prediction and update as straight-line code, for one pattern of zeros and ones.
//!
//! States that nothing links stay uncorrelated, so each group of them costs a small filter.

use std::collections::HashMap;

use super::factor::Absorbed;
use super::{Factor, Local};
use crate::graph::{Graph, Id, Node};
use crate::linear::components;

/// Larger ones would cost more to compile than the library's vector kernels cost to run.
const MAX_OPERATIONS: usize = 2500;

/// A number that the code reads: of the belief's factor, or of the law.
#[derive(Clone, Copy)]
pub enum Leaf {
    Column(usize, usize),
    Pivot(usize),
    Slope(usize, usize),
    NoiseColumn(usize, usize),
    NoisePivot(usize),
}

pub struct Unrolled {
    /// Its `State`s are the `leaves`.
    pub graph: Graph,
    pub leaves: Vec<Leaf>,
    pub before: Factor,
    pub predicted: Factor,
    /// For each reading: its row of the matrix, and the factor after it.
    pub readings: Vec<(Vec<Id>, Factor, Absorbed)>,
    pub covariance: Vec<Id>,
}

struct Builder<'a> {
    model: &'a Graph,
    graph: Graph,
    leaves: Vec<Leaf>,
}

impl Builder<'_> {
    fn leaf(&mut self, leaf: Leaf) -> Id {
        self.leaves.push(leaf);
        self.graph.insert(Node::State(self.leaves.len() - 1))
    }

    /// The law's slopes and its noise. Literals stay literals, and equal entries are read once.
    fn read(&mut self, law: &Local) -> (Vec<Vec<Id>>, Factor) {
        let mut known = HashMap::new();
        let mut entry = |id: Id, leaf| match self.model.value(id) {
            Some(value) => self.graph.literal(value),
            None => *known.entry(id).or_insert_with(|| self.leaf(leaf)),
        };
        let mut matrix = |columns: &[Vec<Id>], leaf: fn(usize, usize) -> Leaf| -> Vec<Vec<Id>> {
            let column = |(k, column): (usize, &Vec<Id>)| {
                column.iter().enumerate().map(|(i, &id)| entry(id, leaf(k, i))).collect()
            };
            columns.iter().enumerate().map(column).collect()
        };
        let (slopes, columns) =
            (matrix(&law.columns, Leaf::Slope), matrix(&law.noise.columns, Leaf::NoiseColumn));
        let pivots =
            law.noise.pivots.iter().enumerate().map(|(k, &id)| entry(id, Leaf::NoisePivot(k)));
        (slopes, Factor { columns, pivots: pivots.collect() })
    }
}

/// The group of each state. Without a `start`, any two may be correlated.
fn groups(
    model: &Graph,
    start: Option<&Local>,
    transition: &Local,
    observation: &Local,
) -> Vec<usize> {
    let size = transition.mean.len();
    let Some(start) = start else { return vec![0; size] };
    let readings =
        (0..observation.mean.len()).map(|p| observation.columns.iter().map(|c| c[p]).collect());
    let shared: Vec<Vec<Id>> = [&start.noise.columns, &transition.noise.columns]
        .into_iter()
        .flatten()
        .cloned()
        .chain(readings)
        .collect();
    let is_live = |id: Id| !model.is_zero(id);
    let linked = |i: usize, j: usize| {
        is_live(start.columns[i][j])
            || is_live(transition.columns[i][j])
            || shared.iter().any(|entries| is_live(entries[i]) && is_live(entries[j]))
    };
    let mut groups = vec![0; size];
    for (n, group) in components(size, linked).into_iter().enumerate() {
        group.into_iter().for_each(|i| groups[i] = n);
    }
    groups
}

/// `None` if the readings' noises are correlated, or the code would be too long.
pub fn unroll(
    model: &Graph,
    start: Option<&Local>,
    transition: &Local,
    observation: &Local,
    is_real: &[bool],
) -> Option<Unrolled> {
    let size = is_real.len();
    let is_single = |column: &Vec<Id>| column.iter().filter(|&&id| !model.is_zero(id)).count() == 1;
    if !observation.noise.columns.iter().all(is_single) || size * size > MAX_OPERATIONS {
        return None;
    }
    let groups = groups(model, start, transition, observation);
    let mut builder = Builder { model, graph: Graph::default(), leaves: vec![] };
    let mut before = Factor::zero(&mut builder.graph, size);
    for k in (0..size).filter(|&k| is_real[k]) {
        before.pivots[k] = builder.leaf(Leaf::Pivot(k));
        for i in (k + 1..size).filter(|&i| is_real[i] && groups[i] == groups[k]) {
            before.columns[k][i] = builder.leaf(Leaf::Column(k, i));
        }
    }
    let ((moves, noise), (measurement, reading_noise)) =
        (builder.read(transition), builder.read(observation));
    let Builder { mut graph, leaves, .. } = builder;
    let limit = graph.len() + MAX_OPERATIONS;

    let mut sources: Vec<_> = noise.sources().collect();
    for (column, pivot) in before.sources() {
        sources.push((graph.product(&column, &moves.concat(), size), pivot));
        (graph.len() <= limit).then_some(())?;
    }
    let predicted = Factor::of(&mut graph, sources, size, limit)?;
    let mut readings = vec![];
    for (p, &noise) in reading_noise.pivots.iter().enumerate() {
        let (row, mut factor): (Vec<_>, _) =
            (measurement.iter().map(|column| column[p]).collect(), before.clone());
        let absorbed = factor.absorb(&mut graph, &row, noise);
        readings.push((row, factor, absorbed));
        (graph.len() <= limit).then_some(())?;
    }
    let covariance = before.covariance(&mut graph);
    (graph.len() <= limit).then_some(Unrolled {
        graph,
        leaves,
        before,
        predicted,
        readings,
        covariance,
    })
}

impl Unrolled {
    pub fn operations(&self) -> usize {
        self.graph.len() - self.leaves.len()
    }
}
