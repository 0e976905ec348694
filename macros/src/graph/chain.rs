//! One link of the chain rule, which serves forward and reverse differentiation alike.
//!
//! What does not move stays still, even through an infinite slope. A change that a condition can
//! shut off, as that of `max(h, 0)`, is kept in the form `if open { change } else { 0 }`, and later
//! factors go inside. Any other zero is tested for, but only where a slope is [`Slope::Steep`].

use super::operation::{Derivative, Slope};
use super::{Callee, Comparison, Graph, Id, Node, Routine, Tree};

impl Graph {
    /// The operands through which a node can move. Those of a `Field` are its call's.
    pub(super) fn arguments(&self, id: Id) -> Vec<Id> {
        match *self.node(id) {
            Node::Field(call, _) => self.node(call).operands(),
            Node::Select(_, then, otherwise) => vec![then, otherwise],
            ref node => node.operands(),
        }
    }

    /// A node's derivative. It may leave out the arguments that do not `move`.
    pub(super) fn derivative(&mut self, id: Id, moves: &dyn Fn(Id) -> bool) -> Derivative {
        match self.node(id).clone() {
            Node::Negate(a) => Derivative::sum([(a, Slope::MinusOne)]),
            Node::Add(a, b) => Derivative::sum([(a, Slope::One), (b, Slope::One)]),
            Node::Subtract(a, b) => Derivative::sum([(a, Slope::One), (b, Slope::MinusOne)]),
            Node::Multiply(a, b) if a == b => {
                Derivative::sum([(a, Slope::Smooth(self.scale(a, 2.0)))])
            }
            Node::Multiply(a, b) => Derivative::sum([(a, Slope::Smooth(b)), (b, Slope::Smooth(a))]),
            Node::Divide(a, b) => {
                let common = Slope::Smooth(self.recip(b));
                let terms = vec![(a, Slope::One), (b, Slope::Smooth(self.negate(id)))];
                Derivative::Sum { terms, common }
            }
            Node::Power(a, n) if n != 0 => {
                let lower = self.literal(f64::from(n - 1));
                let power = self.power(a, lower);
                Derivative::sum([(a, Slope::Smooth(self.scale(power, n.into())))])
            }
            Node::Select(condition, then, otherwise) => {
                Derivative::Choice { condition, then, otherwise }
            }
            Node::Apply(function, arguments) => match function.rules().derivative {
                Some(rule) => rule(self, &arguments, id),
                None => {
                    let arguments = arguments.into_iter().map(Tree::Leaf).collect();
                    let call = Tree::Call(Callee::Function(function), arguments);
                    self.by_duals(call, Tree::Leaf(()), 0, moves)
                }
            },
            Node::Field(call, n) => {
                if let Some(known) = self.of_flow(call, n, moves) {
                    return known;
                }
                let Node::Call(call, layout) = self.node(call).clone() else {
                    unreachable!("slopes are not differentiated again")
                };
                match call.routine().and_then(|routine| routine.rules().derivative) {
                    Some(rule) => rule(self, &call.leaves(), id),
                    None => self.by_duals(call, layout, n, moves),
                }
            }
            _ => Derivative::sum([]),
        }
    }

    /// A flow gives the slopes of its ends in its rows, which serve if nothing else moves.
    fn of_flow(&mut self, call: Id, n: usize, moves: &dyn Fn(Id) -> bool) -> Option<Derivative> {
        let Some(Routine::Flow(nth)) = self.node(call).routine() else { return None };
        let (arguments, pattern) = (self.node(call).operands(), self.flows[nth].clone());
        let count = pattern.len().isqrt();
        if n >= count || arguments[count..].iter().any(|&id| moves(id)) {
            return None;
        }
        Some(Derivative::sum((0..count).filter(|k| pattern[n * count + k]).map(|k| {
            (arguments[k], Slope::Smooth(self.insert(Node::Field(call, count * (n + 1) + k))))
        })))
    }

    /// The `n`th result of a call that is opaque here, and so is run on dual numbers.
    fn by_duals(
        &mut self,
        call: Tree,
        layout: Tree<()>,
        n: usize,
        moves: &dyn Fn(Id) -> bool,
    ) -> Derivative {
        let arguments = call.leaves();
        let along: Vec<_> = (0..arguments.len()).filter(|&k| moves(arguments[k])).collect();
        let may_be_steep = call.is_users() || matches!(call.routine(), Some(Routine::Density(_)));
        let kind = if may_be_steep { Slope::Steep } else { Slope::Smooth };
        let slopes = self.insert(Node::Slopes(call, layout, along.clone()));
        Derivative::sum(along.iter().enumerate().map(|(place, &k)| {
            (arguments[k], kind(self.insert(Node::Field(slopes, n * along.len() + place))))
        }))
    }

    /// `sum + change * slope`
    pub(super) fn chained(&mut self, sum: Id, change: Id, slope: Slope) -> Id {
        let zero = self.literal(0.0);
        let Some((open, inner)) = self.gate_of(change) else {
            return self.ungated(sum, change, slope);
        };
        let (outside, inside) = match self.gate_of(sum) {
            Some((same, inside)) if same == open => (zero, inside),
            _ => (sum, zero),
        };
        let term = self.ungated(inside, inner, slope);
        let term = self.gated(open, term);
        self.add(outside, term)
    }

    fn ungated(&mut self, sum: Id, change: Id, slope: Slope) -> Id {
        match slope {
            _ if self.is_zero(change) => sum,
            Slope::One => self.add(sum, change),
            Slope::MinusOne => self.subtract(sum, change),
            Slope::Smooth(slope) => self.mul_add(change, slope, sum),
            Slope::Steep(slope) => {
                let slope = self.zero_with(change, slope);
                self.mul_add(change, slope, sum)
            }
        }
    }

    /// The change of a choice, from those of its branches.
    pub(super) fn chosen(&mut self, condition: Id, then: Id, otherwise: Id) -> Id {
        if self.is_zero(otherwise) {
            self.gated(condition, then)
        } else if self.is_zero(then) {
            let open = self.not(condition);
            self.gated(open, otherwise)
        } else {
            self.select(condition, then, otherwise)
        }
    }

    /// `change` where `open` holds, and elsewhere zero. Gates merge, so that they never nest.
    fn gated(&mut self, open: Id, change: Id) -> Id {
        let (open, change) = match self.gate_of(change) {
            Some((inner, change)) if inner == open => (open, change),
            Some((inner, change)) => (self.insert(Node::And(open, inner)), change),
            None => (open, change),
        };
        let zero = self.literal(0.0);
        self.select(open, change, zero)
    }

    fn gate_of(&self, change: Id) -> Option<(Id, Id)> {
        match *self.node(change) {
            Node::Select(open, inner, shut) if self.is_zero(shut) => Some((open, inner)),
            _ => None,
        }
    }

    /// `value`, or zero where `test` is zero.
    pub(super) fn zero_with(&mut self, test: Id, value: Id) -> Id {
        let zero = self.literal(0.0);
        let is_zero = self.compare(Comparison::Equal, test, zero);
        self.select(is_zero, zero, value)
    }
}
