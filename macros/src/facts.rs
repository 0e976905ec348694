//! Facts about a declaration that the run time would otherwise have to find by trial.

use std::collections::HashMap;

use crate::checked::{Block, Draw, Model};
use crate::graph::{Graph, Id, Node};
use crate::syntax::Shape;

/// The reading that each of the observation's draws is, in order. `None` if one draws several, or
/// is changed on its way to the reading, as an angle's is.
pub fn drawn_readings(model: &Model) -> Option<Vec<usize>> {
    let Block { draws, stored, .. } = &model.observe;
    let reading = |draw: &Draw| {
        let reading = draw.targets.as_ref().filter(|_| !draw.is_vector)?[0];
        (stored[reading] == draw.values[0]).then_some(reading)
    };
    draws.iter().map(reading).collect()
}

/// Whether each entry of the parameters must equal its mirror image, for a covariance's sake.
/// `None` where only the values can tell.
pub fn mirrored_parameters(model: &Model) -> Vec<Option<bool>> {
    let count = model.parameter_count();
    let sources = Sources::of(&model.graph, &model.covariances.concat(), count);
    // The mirrored entries of each covariance, unless they are the same expression.
    let mut sides = vec![];
    for covariance in &model.covariances {
        let size = covariance.len().isqrt();
        let pair = |n: usize| [covariance[n], covariance[n % size * size + n / size]];
        sides.extend((0..size * size).map(pair).filter(|[a, b]| a != b));
    }
    let is_mirrored = |own: usize, mirror: usize| {
        let mut verdict = Some(false);
        for &[_, b] in sides.iter().filter(|[a, _]| sources.reads(*a, own)) {
            if !sources.reads(b, own) && sources.reads(b, mirror) {
                return Some(true);
            }
            // Both sides read it, as in `G Q Gᵀ` and in `A Aᵀ`.
            verdict = None;
        }
        verdict
    };
    let mut verdicts = vec![Some(false); count];
    for parameter in &model.parameters {
        let Shape::Matrix(rows, columns) = parameter.shape else { continue };
        let (size, place) = (rows.min(columns), |i, j| parameter.start + i * columns + j);
        for (i, j) in (0..size * size).map(|n| (n / size, n % size)).filter(|(i, j)| i != j) {
            verdicts[place(i, j)] = is_mirrored(place(i, j), place(j, i));
        }
    }
    verdicts
}

/// The parameters that each node is computed from, a bit for each.
struct Sources(HashMap<Id, Vec<u64>>);

impl Sources {
    fn of(graph: &Graph, roots: &[Id], parameters: usize) -> Self {
        let mut known: HashMap<Id, Vec<u64>> = HashMap::new();
        for id in graph.reachable(roots) {
            let mut bits = vec![0; parameters.div_ceil(64)];
            if let Node::Parameter(k) = *graph.node(id) {
                bits[k / 64] = 1 << (k % 64);
            }
            for operand in graph.node(id).operands() {
                bits.iter_mut().zip(&known[&operand]).for_each(|(own, more)| *own |= more);
            }
            known.insert(id, bits);
        }
        Self(known)
    }

    fn reads(&self, id: Id, parameter: usize) -> bool {
        self.0[&id][parameter / 64] >> (parameter % 64) & 1 == 1
    }
}
