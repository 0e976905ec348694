//! The library's `Factor` and its two steps, on graph nodes, so that what is zero costs nothing.

use crate::graph::{Comparison, Graph, Id, Routine, Tree};

/// A covariance as the sum of `pivots[k] columns[k] columns[k]ᵀ`, with column `k` zero above row `k`.
#[derive(Clone)]
pub struct Factor {
    pub columns: Vec<Vec<Id>>,
    pub pivots: Vec<Id>,
}

/// A direction of spread, and the variance along it.
pub type Source = (Vec<Id>, Id);

/// What one reading did.
pub struct Absorbed {
    /// The reading's covariance with each state.
    pub covariance: Vec<Id>,
    pub variance: Id,
    pub inverse: Id,
}

/// Halving keeps the chain of additions short.
fn balanced_dot(graph: &mut Graph, pairs: impl IntoIterator<Item = (Id, Id)>) -> Id {
    let mut pairs: Vec<_> = pairs.into_iter().collect();
    pairs.retain(|&(a, b)| !graph.is_zero(a) && !graph.is_zero(b));
    if pairs.len() <= 3 {
        return graph.dot(pairs);
    }
    let rest = pairs.split_off(pairs.len() / 2);
    let (a, b) = (balanced_dot(graph, pairs), balanced_dot(graph, rest));
    graph.add(a, b)
}

/// A variance and its inverse, or two zeros if it has none.
fn invertible(graph: &mut Graph, variance: Id) -> (Id, Id) {
    let pair = graph.call_array(Routine::VarianceAndInverse, vec![Tree::Leaf(variance)], 2);
    (pair[0], pair[1])
}

impl Factor {
    /// No spread at all.
    pub fn zero(graph: &mut Graph, size: usize) -> Self {
        let [zero, one] = [0.0, 1.0].map(|value| graph.literal(value));
        let unit = |k| (0..size).map(|i| if i == k { one } else { zero }).collect();
        Self { columns: (0..size).map(unit).collect(), pivots: vec![zero; size] }
    }

    pub fn ids(&self) -> Vec<Id> {
        [self.columns.concat(), self.pivots.clone()].concat()
    }

    pub fn sources(&self) -> impl Iterator<Item = Source> {
        self.columns.iter().cloned().zip(self.pivots.iter().copied())
    }

    /// The sources as they are, if each can have a column at or above its first entry.
    pub fn arranged(graph: &mut Graph, sources: &[Source], size: usize) -> Option<Self> {
        let (mut factor, mut free) = (Self::zero(graph, size), vec![true; size]);
        for (column, weight) in sources {
            let Some(first) = column.iter().position(|&id| !graph.is_zero(id)) else { continue };
            let k = free[..=first].iter().rposition(|&free| free)?;
            (free[k], factor.columns[k], factor.pivots[k]) = (false, column.clone(), *weight);
        }
        Some(factor)
    }

    /// The unit triangular factor of their sum, by weighted Gram-Schmidt on the rows. `None` once
    /// the graph has passed `limit` nodes.
    pub fn of(
        graph: &mut Graph,
        mut sources: Vec<Source>,
        size: usize,
        limit: usize,
    ) -> Option<Self> {
        let (mut factor, zero) = (Self::zero(graph, size), graph.literal(0.0));
        sources.retain(|&(_, weight)| weight != zero);
        for j in 0..size {
            let active: Vec<_> = (0..sources.len()).filter(|&k| sources[k].0[j] != zero).collect();
            if let [only] = active[..]
                && graph.value(sources[only].0[j]) == Some(1.0)
            {
                (factor.columns[j], factor.pivots[j]) = sources.remove(only);
                continue;
            }
            let weighted: Vec<_> =
                active.iter().map(|&k| graph.multiply(sources[k].0[j], sources[k].1)).collect();
            let sums: Vec<_> = (j..size)
                .map(|i| {
                    balanced_dot(
                        graph,
                        active.iter().map(|&k| sources[k].0[i]).zip(weighted.clone()),
                    )
                })
                .collect();
            factor.pivots[j] = sums[0];
            for i in (j + 1..size).filter(|i| sums[i - j] != zero) {
                let inverse;
                (factor.pivots[j], inverse) = invertible(graph, sums[0]);
                factor.columns[j][i] = graph.multiply(sums[i - j], inverse);
                for &k in &active {
                    let (column, negated) = (&mut sources[k].0, graph.negate(factor.columns[j][i]));
                    column[i] = match graph.value(column[j]) {
                        Some(1.0) => graph.subtract(column[i], factor.columns[j][i]),
                        _ => graph.mul_add(negated, column[j], column[i]),
                    };
                }
            }
            active.into_iter().for_each(|k| sources[k].0[j] = zero);
            if graph.len() > limit {
                return None;
            }
        }
        Some(factor)
    }

    /// Bierman's update, for one reading of `row x` with independent `noise`.
    pub fn absorb(&mut self, graph: &mut Graph, row: &[Id], noise: Id) -> Absorbed {
        let zero = graph.literal(0.0);
        let mut covariance = vec![zero; row.len()];
        let (mut variance, mut inverse) = invertible(graph, noise);
        for (column, pivot) in self.columns.iter_mut().zip(&mut self.pivots).rev() {
            let projected = balanced_dot(graph, row.iter().copied().zip(column.iter().copied()));
            if projected == zero {
                continue;
            }
            let (before, weighted) = (variance, graph.multiply(projected, *pivot));
            let negated = graph.negate(projected);
            let (pull, sum) =
                (graph.multiply(negated, inverse), graph.mul_add(projected, weighted, before));
            (variance, inverse) = invertible(graph, sum);
            let share = graph.multiply(*pivot, inverse);
            let (kept, unseen) =
                (graph.multiply(share, before), graph.compare(Comparison::Equal, variance, zero));
            *pivot = graph.select(unseen, *pivot, kept);
            for (entry, sum) in column.iter_mut().zip(&mut covariance) {
                (*entry, *sum) =
                    (graph.mul_add(pull, *sum, *entry), graph.mul_add(*entry, weighted, *sum));
            }
        }
        Absorbed { covariance, variance, inverse }
    }

    /// Row by row, and symmetric to the bit.
    pub fn covariance(&self, graph: &mut Graph) -> Vec<Id> {
        let size = self.pivots.len();
        let entry = |n: usize| {
            let (i, j) = ((n / size).max(n % size), (n / size).min(n % size));
            let weighted: Vec<_> =
                (0..=j).map(|k| graph.multiply(self.columns[k][i], self.pivots[k])).collect();
            graph.dot(weighted.into_iter().zip(self.columns.iter().map(|column| column[j])))
        };
        (0..size * size).map(entry).collect()
    }
}
