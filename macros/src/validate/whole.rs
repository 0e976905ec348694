//! Whole numbers: the values that an expression of them can take, and indexing by one.

use syn::Result;

use super::Scope;
use super::value::Value;
use crate::checked::{Check, Requirement, Variable};
use crate::graph::{Comparison, Id, Level, Node, Substitution};
use crate::syntax::{Expr, Kind, Place, Role, Stage, Subscript};

const MAX_CASES: usize = 4096;

impl Scope {
    pub(super) fn declare_whole(&mut self, variable: &Variable, count: usize) {
        for i in variable.entries() {
            let (read, given) = match variable.role {
                Role::State => (Node::State(i), None),
                Role::Input => (Node::Input(i), Some(("input", Node::Input(i)))),
                _ => (Node::PreviousObservation(i), Some(("observation", Node::Observation(i)))),
            };
            self.wholes.insert(self.graph.insert(read), count);
            if let Some((role, node)) = given {
                let quantity = format!("{role} `{}`", self.entry_name(variable.role, i));
                let requirement = Requirement::Whole(self.graph.insert(node), count);
                self.check(Check { stage: None, quantity, requirement });
            }
        }
    }

    /// What `id` comes to for each value of the whole numbers in it, and if `branching`, for each
    /// outcome of its conditions on other numbers. `None` if there are too many cases.
    pub(super) fn cases(&mut self, id: Id, branching: bool) -> Option<Vec<Id>> {
        let graph = &self.graph;
        let is_real = |id: Id| {
            let is_leaf = graph.node(id).operands().is_empty();
            is_leaf && graph.level(id) > Level::Literal && !self.wholes.contains_key(&id)
        };
        let is_branch = |id| {
            let is_test = branching && matches!(graph.node(id), Node::Compare(..));
            is_test && graph.reachable(&[id]).into_iter().any(is_real)
        };
        let mut leaves =
            graph.walk(&[id], |id| if is_branch(id) { vec![] } else { graph.node(id).operands() });
        leaves.retain(|&id| self.wholes.contains_key(&id) || is_branch(id));
        let counts: Vec<_> =
            leaves.iter().map(|id| self.wholes.get(id).map_or(2, |&n| n)).collect();
        let total =
            counts.iter().try_fold(1, |total, n| Some(total * n).filter(|&n| n <= MAX_CASES))?;
        let zero = self.graph.literal(0.0);
        let case = |mut code: usize| {
            let mut values = Substitution::default();
            for (&leaf, count) in leaves.iter().zip(&counts) {
                let mut value = self.graph.literal((code % count) as f64);
                if self.graph.is_mask(leaf) {
                    value = self.graph.compare(Comparison::Less, zero, value);
                }
                values.replace(leaf, value);
                code /= count;
            }
            values.apply(&mut self.graph, &[id])[0]
        };
        Some((0..total).map(case).collect())
    }

    /// One more than the largest value of `id`, if it is always a whole number from 0.
    pub(super) fn whole_count(&mut self, id: Id, place: Place) -> Result<usize> {
        let cases = self.cases(id, true).unwrap_or(vec![id]);
        cases.into_iter().try_fold(0, |count: usize, case| match self.graph.value(case) {
            Some(value) if value >= 0.0 && value.fract() == 0.0 => {
                Ok(count.max((value as usize).saturating_add(1)))
            }
            Some(value) => Err(place.error(format!("expected a whole number from 0, but this can be {value}"))),
            None => Err(place.error(
                "expected a whole number: a literal, a name declared `: 0..K`, or arithmetic on them",
            )),
        })
    }

    /// `base[index]`, where the index is known only at run time.
    pub(super) fn chosen_entry(
        &mut self,
        base: &Value,
        index: &Expr,
        place: Place,
    ) -> Result<Value> {
        let id = self.scalar(index)?;
        let count = self.whole_count(id, index.place)?;
        let first = base.index(Subscript::At(0), place)?;
        if count * first.items.len() > base.items.len() {
            let message = format!(
                "this index can be {}, which is out of range for {}",
                count - 1,
                base.shape
            );
            return Err(index.place.error(message));
        }
        Ok(Value::build(first.shape, |i| {
            let choices: Vec<_> =
                (0..count).map(|k| base.items[k * first.items.len() + i]).collect();
            self.graph.choose(id, &choices)
        }))
    }

    /// Holds a whole output that is set with `=` to its range.
    pub(super) fn pin(&mut self, id: Id, target: usize, kind: Kind, place: Place) -> Result<()> {
        let Kind::Whole(limit) = kind else { return Ok(()) };
        let count = self.whole_count(id, place)?;
        self.check_whole(count, limit, &self.output_name(target), place)?;
        if self.stage != Some(Stage::Observe) {
            let point = self.graph.insert(Node::Point(target));
            self.pinned.push(self.graph.compare(Comparison::Equal, id, point));
        }
        Ok(())
    }

    pub(super) fn check_whole(
        &self,
        count: usize,
        limit: usize,
        name: &str,
        place: Place,
    ) -> Result<()> {
        if count > limit {
            return Err(
                place.error(format!("this can be {}, but `{name}` is in 0..{limit}", count - 1))
            );
        }
        Ok(())
    }
}
