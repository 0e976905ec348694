//! Walking the graph, and rebuilding part of it with some nodes replaced.

use std::collections::{HashMap, HashSet};

use super::{Graph, Id, Node};

impl Graph {
    /// The `roots` and all that they are computed from, operands first. `operands` may leave some
    /// out. There is no recursion, since an integrator makes very deep graphs.
    pub fn walk(&self, roots: &[Id], operands: impl Fn(Id) -> Vec<Id>) -> Vec<Id> {
        let (mut pending, mut seen) = (roots.to_vec(), HashSet::new());
        while let Some(id) = pending.pop() {
            if seen.insert(id) {
                pending.extend(operands(id));
            }
        }
        let mut order: Vec<_> = seen.into_iter().collect();
        order.sort_unstable();
        order
    }

    pub fn reachable(&self, roots: &[Id]) -> Vec<Id> {
        self.walk(roots, |id| self.node(id).operands())
    }

    /// Whether any of the `roots` is, or is computed from, a node that is `wanted`.
    pub fn reads(&self, roots: &[Id], wanted: impl Fn(&Node) -> bool) -> bool {
        self.reachable(roots).into_iter().any(|id| wanted(self.node(id)))
    }

    /// The same operation on other operands, simplified afresh.
    fn rebuilt(&mut self, id: Id, mut new: impl FnMut(Id) -> Id) -> Id {
        match self.node(id).clone() {
            Node::Negate(a) => self.negate(new(a)),
            Node::Add(a, b) => self.add(new(a), new(b)),
            Node::Subtract(a, b) => self.subtract(new(a), new(b)),
            Node::Multiply(a, b) => self.multiply(new(a), new(b)),
            Node::Divide(a, b) => self.divide(new(a), new(b)),
            Node::Power(a, exponent) => {
                let exponent = self.literal(exponent.into());
                self.power(new(a), exponent)
            }
            Node::Apply(function, arguments) => match arguments[..] {
                [a, b] => self.binary(function, new(a), new(b)),
                _ => self.unary(function, new(arguments[0])),
            },
            Node::Compare(test, a, b) => self.compare(test, new(a), new(b)),
            Node::And(a, b) => self.insert(Node::And(new(a), new(b))),
            Node::Not(a) => self.not(new(a)),
            Node::Select(condition, a, b) => self.select(new(condition), new(a), new(b)),
            Node::Call(call, layout) => self.insert(Node::Call(call.map(&mut new), layout)),
            Node::Slopes(call, layout, along) => {
                self.insert(Node::Slopes(call.map(&mut new), layout, along))
            }
            Node::Field(call, n) => self.field(new(call), n),
            _ => id,
        }
    }
}

/// What each of some nodes is replaced by.
#[derive(Default)]
pub struct Substitution(HashMap<Id, Id>);

impl FromIterator<(Id, Id)> for Substitution {
    fn from_iter<I: IntoIterator<Item = (Id, Id)>>(pairs: I) -> Self {
        Self(pairs.into_iter().collect())
    }
}

impl Substitution {
    /// It must come before any `apply` to a node that reads `old`.
    pub fn replace(&mut self, old: Id, new: Id) {
        self.0.insert(old, new);
    }

    pub fn apply(&mut self, graph: &mut Graph, roots: &[Id]) -> Vec<Id> {
        let known = &mut self.0;
        let open = |id| if known.contains_key(&id) { vec![] } else { graph.node(id).operands() };
        for id in graph.walk(roots, open) {
            if !known.contains_key(&id) {
                let same =
                    graph.node(id).operands().iter().all(|operand| known[operand] == *operand);
                let new = if same { id } else { graph.rebuilt(id, |operand| known[&operand]) };
                known.insert(id, new);
            }
        }
        roots.iter().map(|id| known[id]).collect()
    }
}
