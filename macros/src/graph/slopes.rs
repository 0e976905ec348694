//! Derivatives as graph nodes, so that they share terms with the values, and their zeros and ones
//! are known at compile time.

use std::collections::{BTreeMap, HashMap};

use super::operation::{Derivative, Slope};
use super::rotation::Origin;
use super::{Graph, Id, Quaternion};

/// A node's slope along each direction in which it has one.
pub type Tangent = BTreeMap<usize, Id>;

/// Forward differentiation, from the nodes that were seeded.
#[derive(Default)]
pub struct Slopes {
    known: HashMap<Id, Tangent>,
    turns: HashMap<Quaternion, [Tangent; 3]>,
}

impl Slopes {
    pub fn seed(&mut self, id: Id, tangent: Tangent) {
        self.known.insert(id, tangent);
    }

    /// Lets a rotation turn about its own axes, in the directions from `first`.
    pub fn seed_rotation(&mut self, graph: &mut Graph, rotation: Quaternion, first: usize) {
        let [zero, half, one] = [0.0, 0.5, 1.0].map(|value| graph.literal(value));
        let matrix = graph.rotation_matrix(rotation);
        for k in 0..3 {
            let axis = |entry| std::array::from_fn(|i| if i == k { entry } else { zero });
            let [x, y, z] = axis(half);
            let mut moves: Vec<_> =
                rotation.into_iter().zip(graph.hamilton(rotation, [zero, x, y, z])).collect();
            for row in matrix.chunks(3) {
                let turned = graph.cross([row[0], row[1], row[2]], axis(one));
                moves.extend(row.iter().copied().zip(turned));
            }
            for (id, slope) in moves.into_iter().filter(|&(_, slope)| slope != zero) {
                self.known.entry(id).or_default().insert(first + k, slope);
            }
        }
        self.turns.insert(rotation, [0, 1, 2].map(|k| Tangent::from([(first + k, one)])));
    }

    pub fn of(&mut self, graph: &mut Graph, root: Id) -> Tangent {
        let open = |id| if self.known.contains_key(&id) { vec![] } else { graph.arguments(id) };
        for id in graph.walk(&[root], open) {
            if !self.known.contains_key(&id) {
                let tangent = self.derive(graph, id);
                self.known.insert(id, tangent);
            }
        }
        self.known[&root].clone()
    }

    /// The slopes of a rotation's error, in its own frame.
    pub fn of_rotation(&mut self, graph: &mut Graph, rotation: Quaternion) -> [Tangent; 3] {
        if let Some(known) = self.turns.get(&rotation) {
            return known.clone();
        }
        let (one, minus_one) = (graph.literal(1.0), graph.literal(-1.0));
        let turn = match graph.origins.get(&rotation).copied() {
            Some(Origin::Product(a, b)) => {
                let (left, right) = (self.of_rotation(graph, a), self.of_rotation(graph, b));
                let matrix = graph.rotation_matrix(b);
                [0, 1, 2].map(|i| {
                    let carried = (0..3).map(|k| (&left[k], matrix[3 * k + i]));
                    combine(graph, carried.chain([(&right[i], one)]))
                })
            }
            Some(Origin::Inverse(a)) => {
                let (turn, matrix) = (self.of_rotation(graph, a), graph.rotation_matrix(a));
                [0, 1, 2].map(|i| {
                    let carried = combine(graph, (0..3).map(|k| (&turn[k], matrix[3 * i + k])));
                    combine(graph, [(&carried, minus_one)])
                })
            }
            // The right Jacobian: `2 (c s dv + (c ds - s dc) v - s² v × dv)`, for the parts `c` and `s`.
            Some(Origin::Exponential(vector)) => {
                let [c, s] = graph.half_angle_parts(vector);
                let ([dc, ds], moves) =
                    ([c, s].map(|id| self.of(graph, id)), vector.map(|id| self.of(graph, id)));
                let (twice_c, less_twice_s) = (graph.scale(c, 2.0), graph.scale(s, -2.0));
                let along = combine(graph, [(&ds, twice_c), (&dc, less_twice_s)]);
                let (straight, twist) =
                    (graph.multiply(twice_c, s), graph.multiply(less_twice_s, s));
                let twists = vector.map(|entry| graph.multiply(entry, twist));
                [(0, 1, 2), (1, 2, 0), (2, 0, 1)].map(|(i, j, k)| {
                    let back = graph.negate(twists[k]);
                    combine(
                        graph,
                        [
                            (&moves[i], straight),
                            (&moves[k], twists[j]),
                            (&moves[j], back),
                            (&along, vector[i]),
                        ],
                    )
                })
            }
            // Twice the vector part of `q⁻¹ dq`.
            None => {
                let moves = rotation.map(|id| self.of(graph, id));
                let [w, x, y, z] = rotation.map(|id| graph.scale(id, 2.0));
                let [a, b, c] = [x, y, z].map(|id| graph.negate(id));
                [[a, w, z, b], [b, c, w, x], [c, y, a, w]]
                    .map(|row| combine(graph, moves.iter().zip(row)))
            }
        };
        self.turns.insert(rotation, turn.clone());
        turn
    }

    fn derive(&self, graph: &mut Graph, id: Id) -> Tangent {
        let of = |id: Id| &self.known[&id];
        let moves = |id: Id| !of(id).is_empty();
        if !graph.arguments(id).into_iter().any(moves) {
            return Tangent::new();
        }
        match graph.derivative(id, &moves) {
            Derivative::Sum { terms, common } => {
                let sum = chain(graph, terms.into_iter().map(|(id, slope)| (of(id), slope)));
                chain(graph, [(&sum, common)])
            }
            Derivative::Choice { condition, then, otherwise } => {
                zip(graph, of(then), of(otherwise), |graph, a, b| graph.chosen(condition, a, b))
            }
        }
    }
}

/// The sum of some tangents, each times a slope.
fn chain<'a>(graph: &mut Graph, terms: impl IntoIterator<Item = (&'a Tangent, Slope)>) -> Tangent {
    terms.into_iter().fold(Tangent::new(), |sum, (tangent, slope)| {
        zip(graph, &sum, tangent, |graph, sum, change| graph.chained(sum, change, slope))
    })
}

/// The same, for factors that are finite.
fn combine<'a>(graph: &mut Graph, terms: impl IntoIterator<Item = (&'a Tangent, Id)>) -> Tangent {
    chain(graph, terms.into_iter().map(|(tangent, factor)| (tangent, Slope::Smooth(factor))))
}

/// Combines two tangents, direction by direction.
fn zip(
    graph: &mut Graph,
    a: &Tangent,
    b: &Tangent,
    mut combine: impl FnMut(&mut Graph, Id, Id) -> Id,
) -> Tangent {
    let zero = graph.literal(0.0);
    let slope = |tangent: &Tangent, k| tangent.get(k).copied().unwrap_or(zero);
    let slopes = a.keys().chain(b.keys()).map(|k| (*k, combine(graph, slope(a, k), slope(b, k))));
    slopes.filter(|&(_, slope)| slope != zero).collect()
}
