//! Reverse differentiation: the slopes of one sum along any number of nodes, in one sweep.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::operation::{Derivative, Slope};
use super::{Callee, Comparison, Graph, Id, Node, Routine, Tree};

impl Graph {
    /// The slope along each of the `leaves` of the sum of some nodes, each with a fixed weight.
    pub fn gradient(&mut self, weighted: &[(Id, Id)], leaves: &[Id]) -> Vec<Id> {
        let roots: Vec<_> = weighted.iter().map(|&(root, _)| root).collect();
        let (order, moving) = self.moving(&roots, leaves);
        let mut sweep =
            Sweep { zero: self.literal(0.0), adjoints: HashMap::new(), steep: HashSet::new() };
        for &(root, weight) in weighted {
            sweep.pass(self, root, weight, Slope::One, false);
        }
        // The adjoints of the results of each long-run law, which go back through it all at once.
        let mut waiting: BTreeMap<Id, Vec<Id>> = BTreeMap::new();
        let ends: HashSet<_> = leaves.iter().copied().collect();
        for id in order.into_iter().rev().filter(|id| !ends.contains(id)).chain([Id(0)]) {
            for (call, adjoints) in waiting.split_off(&id).into_iter().rev() {
                for (operand, slope) in self.through_stationary(call, &adjoints) {
                    sweep.pass(self, operand, slope, Slope::One, false);
                }
            }
            let (adjoint, zero) = (sweep.adjoint(id), sweep.zero);
            if adjoint == zero || ends.contains(&id) {
                continue;
            }
            if let Node::Field(call, n) = *self.node(id)
                && let Node::Call(tree, layout) = self.node(call)
                && tree.routine() == Some(Routine::Stationary)
            {
                waiting.entry(call).or_insert_with(|| vec![zero; layout.leaves().len()])[n] =
                    adjoint;
                continue;
            }
            let is_steep = sweep.steep.contains(&id);
            let (adjoint, is_steep, terms) = match self.derivative(id, &|id| moving.contains(&id)) {
                Derivative::Sum { terms, common } => {
                    let scaled = self.carried(zero, adjoint, common, is_steep);
                    (scaled, is_steep || matches!(common, Slope::Steep(_)), terms)
                }
                Derivative::Choice { condition, then, otherwise } => {
                    for (branch, [a, b]) in [(then, [adjoint, zero]), (otherwise, [zero, adjoint])]
                    {
                        let share = self.chosen(condition, a, b);
                        sweep.pass(self, branch, share, Slope::One, is_steep);
                    }
                    continue;
                }
            };
            for (operand, slope) in terms.into_iter().filter(|(id, _)| moving.contains(id)) {
                sweep.pass(self, operand, adjoint, slope, is_steep);
            }
        }
        leaves.iter().map(|&leaf| sweep.adjoint(leaf)).collect()
    }

    /// The adjoints of the matrix, the offset and the noise of a call to `Routine::Stationary`.
    fn through_stationary(&mut self, call: Id, adjoints: &[Id]) -> Vec<(Id, Id)> {
        let Node::Call(Tree::Call(_, arguments), results) = self.node(call).clone() else {
            unreachable!("only calls wait")
        };
        let (given, mut places) = (Tree::Tuple(arguments[..3].into()), 0..);
        let places = results.map(&mut |()| places.next().unwrap_or(0));
        let law = places.map(&mut |n| self.insert(Node::Field(call, n)));
        let operands = vec![arguments[0].clone(), law, places.map(&mut |n| adjoints[n])];
        let callee = Callee::Constructor("slopes::through_stationary");
        let slopes = self.call(callee, operands, given.map(&mut |_| ()));
        given.leaves().into_iter().zip(slopes.leaves()).collect()
    }

    /// About how many slopes that gradient takes. A call has one for each result and argument.
    pub fn gradient_size(&self, roots: &[Id], leaves: &[Id]) -> usize {
        let (order, moving) = self.moving(roots, leaves);
        let slopes = |id| self.arguments(id).into_iter().filter(|id| moving.contains(id)).count();
        let mut calls = HashSet::new();
        let size = |id| match *self.node(id) {
            Node::Field(call, _) => match self.node(call) {
                _ if !calls.insert(call) => 0,
                Node::Call(tree, _) if tree.routine() == Some(Routine::Stationary) => slopes(id),
                Node::Call(_, layout) => slopes(id) * layout.leaves().len(),
                _ => 0,
            },
            _ => slopes(id),
        };
        order.into_iter().map(size).sum()
    }

    /// The nodes on the way from the `leaves` to the `roots`, in order and as a set.
    fn moving(&self, roots: &[Id], leaves: &[Id]) -> (Vec<Id>, HashSet<Id>) {
        let mut moving: HashSet<_> = leaves.iter().copied().collect();
        let mut order = self.walk(roots, |id| self.arguments(id));
        order.retain(|&id| {
            self.arguments(id).iter().any(|id| moving.contains(id)) && moving.insert(id)
        });
        (order, moving)
    }

    /// `sum + adjoint * slope`. Going backwards, a steep slope comes before the zero that would
    /// have stilled it, so an adjoint that `is_steep` is dropped where a later slope is zero.
    fn carried(&mut self, sum: Id, mut adjoint: Id, slope: Slope, is_steep: bool) -> Id {
        if let (true, Slope::Smooth(factor) | Slope::Steep(factor)) = (is_steep, slope) {
            let zero = self.literal(0.0);
            let is_flat = self.compare(Comparison::Equal, factor, zero);
            adjoint = self.chosen(is_flat, zero, adjoint);
        }
        self.chained(sum, adjoint, slope)
    }
}

struct Sweep {
    zero: Id,
    /// The sum's slope along each node, by the paths followed so far.
    adjoints: HashMap<Id, Id>,
    /// The nodes whose adjoint has come through a steep slope.
    steep: HashSet<Id>,
}

impl Sweep {
    fn adjoint(&self, id: Id) -> Id {
        self.adjoints.get(&id).copied().unwrap_or(self.zero)
    }

    fn pass(&mut self, graph: &mut Graph, to: Id, adjoint: Id, slope: Slope, is_steep: bool) {
        let sum = graph.carried(self.adjoint(to), adjoint, slope, is_steep);
        self.adjoints.insert(to, sum);
        if is_steep || matches!(slope, Slope::Steep(_)) {
            self.steep.insert(to);
        }
    }
}
