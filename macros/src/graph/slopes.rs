//! Derivatives as graph nodes, so that they share terms with the values, and their zeros and ones
//! are known at compile time.

use std::collections::{BTreeMap, HashMap};

use super::rotation::Origin;
use super::{Callee, Graph, Id, Node, Quaternion, Tree};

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
        let open =
            |id| if self.known.contains_key(&id) { vec![] } else { graph.node(id).operands() };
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
        let (node, of) = (graph.node(id).clone(), |id: Id| &self.known[&id]);
        if let Node::Field(call, n) = node {
            return self.of_field(graph, call, n);
        }
        if node.operands().into_iter().all(|id| of(id).is_empty()) {
            return Tangent::new();
        }
        match node {
            Node::Negate(a) => zip(graph, of(a), of(a), |graph, a, _| graph.negate(a)),
            Node::Add(a, b) => zip(graph, of(a), of(b), Graph::add),
            Node::Subtract(a, b) => zip(graph, of(a), of(b), Graph::subtract),
            Node::Multiply(a, b) if a == b => {
                let twice = graph.scale(a, 2.0);
                combine(graph, [(of(a), twice)])
            }
            Node::Multiply(a, b) => combine(graph, [(of(a), b), (of(b), a)]),
            Node::Divide(a, b) => {
                let (inverse, one, negated) =
                    (graph.recip(b), graph.literal(1.0), graph.negate(id));
                let above = combine(graph, [(of(a), one), (of(b), negated)]);
                combine(graph, [(&above, inverse)])
            }
            Node::Power(_, 0) => Tangent::new(),
            Node::Power(a, n) => {
                let lower = graph.literal(f64::from(n - 1));
                let power = graph.power(a, lower);
                let slope = graph.scale(power, n.into());
                combine(graph, [(of(a), slope)])
            }
            Node::Select(condition, a, b) => {
                zip(graph, of(a), of(b), |graph, a, b| graph.select(condition, a, b))
            }
            Node::Method(name, arguments) => self.of_method(graph, id, name, &arguments),
            _ => Tangent::new(),
        }
    }

    fn of_method(&self, graph: &mut Graph, y: Id, name: &'static str, arguments: &[Id]) -> Tangent {
        let (x, other) = (arguments[0], arguments[arguments.len() - 1]);
        let (dx, d_other) = (&self.known[&x], &self.known[&other]);
        let [zero, one, minus_one] = [0.0, 1.0, -1.0].map(|value| graph.literal(value));
        let negated_square = |graph: &mut Graph| {
            let square = graph.multiply(y, y);
            graph.negate(square)
        };
        let slope = match name {
            "floor" | "sign" => zero,
            "exp" => y,
            "exp_m1" => graph.add(y, one),
            "ln" => graph.recip(x),
            "recip" => negated_square(graph),
            "sin" => graph.unary("cos", x),
            "sinh" => graph.unary("cosh", x),
            "cosh" => graph.unary("sinh", x),
            "softplus" => graph.unary("sigmoid", x),
            "tan" => graph.mul_add(y, y, one),
            "cos" => {
                let sine = graph.unary("sin", x);
                graph.negate(sine)
            }
            "tanh" => {
                let square = negated_square(graph);
                graph.add(one, square)
            }
            "atan" => {
                let sum = graph.mul_add(x, x, one);
                graph.recip(sum)
            }
            "abs" => {
                let negative = graph.compare("less", x, zero);
                graph.select(negative, minus_one, one)
            }
            "sqrt" => {
                // What does not move stays still, even where the root is upright.
                let half = graph.literal(0.5);
                let slope = graph.divide(half, y);
                return zip(graph, dx, dx, |graph, moved, _| {
                    let still = graph.compare("equals", moved, zero);
                    let slope = graph.select(still, zero, slope);
                    graph.multiply(moved, slope)
                });
            }
            "hypot" => {
                let (still, inverse) = (graph.compare("equals", y, zero), graph.recip(y));
                let inverse = graph.select(still, zero, inverse);
                let [a, b] = [x, other].map(|side| graph.multiply(side, inverse));
                return combine(graph, [(dx, a), (d_other, b)]);
            }
            "minimum_with" | "maximum_with" => {
                let (low, high) = if name == "minimum_with" { (other, x) } else { (x, other) };
                let replaced = graph.compare("less", low, high);
                return zip(graph, d_other, dx, |graph, a, b| graph.select(replaced, a, b));
            }
            _ => {
                let arguments = arguments.iter().copied().map(Tree::Leaf).collect();
                let call = Tree::Call(Callee::Number(name), arguments);
                return self.by_duals(graph, call, Tree::Leaf(()), 0);
            }
        };
        combine(graph, [(dx, slope)])
    }

    fn of_field(&self, graph: &mut Graph, call: Id, n: usize) -> Tangent {
        let Node::Call(call, layout) = graph.node(call).clone() else { return Tangent::new() };
        match call {
            Tree::Call(Callee::Library("wrap" | "nonnegative" | "positive" | "probability"), _) => {
                self.known[&call.leaves()[0]].clone()
            }
            _ => self.by_duals(graph, call, layout, n),
        }
    }

    /// The `n`th result of a call that is opaque here, and so is run on dual numbers.
    fn by_duals(&self, graph: &mut Graph, call: Tree, layout: Tree<()>, n: usize) -> Tangent {
        let moves: Vec<_> = call.leaves().iter().map(|id| &self.known[id]).collect();
        let along: Vec<_> = (0..moves.len()).filter(|&k| !moves[k].is_empty()).collect();
        if along.is_empty() {
            return Tangent::new();
        }
        let slopes = graph.insert(Node::Slopes(call, layout, along.clone()));
        let terms = along.iter().enumerate().map(|(place, &k)| {
            (moves[k], graph.insert(Node::Field(slopes, n * along.len() + place)))
        });
        let terms: Vec<_> = terms.collect();
        combine(graph, terms)
    }
}

/// The sum of some tangents, each times a factor.
fn combine<'a>(graph: &mut Graph, terms: impl IntoIterator<Item = (&'a Tangent, Id)>) -> Tangent {
    terms.into_iter().fold(Tangent::new(), |sum, (tangent, factor)| {
        zip(graph, &sum, tangent, |graph, sum, slope| graph.mul_add(slope, factor, sum))
    })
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
