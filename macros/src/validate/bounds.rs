//! States with bounds: a draw is cut to them, and any other value is clamped.
//!
//! A draw keeps the moments of its whole law, and a block its unclamped outputs. The Kalman family
//! reads those, and cuts its belief instead.

use syn::Result;

use super::Scope;
use super::distribution::{ScalarLaw, constructed};
use super::draw::Turn;
use super::slot::Slot;
use crate::graph::{Callee, Function, Id, Node, Tree};
use crate::linear::submatrix;
use crate::syntax::Role;

/// The laws with a probability at some point, by their constructors.
const ATOMS: [&str; 8] = [
    "Poisson::from_parts",
    "Bernoulli::from_parts",
    "Binomial::from_parts",
    "NegativeBinomial::new",
    "Categorical::new",
    "Constant::new",
    "Censored::new",
    "Rounded::new",
];

impl Scope {
    fn extremes(&self, output: usize) -> Option<[f64; 2]> {
        let found = self.variables.bounds().into_iter().find(|&(entry, _)| entry == output);
        found.filter(|_| self.output_role() == Role::State).map(|(_, ends)| ends)
    }

    /// Those of a slot's first target.
    pub(super) fn bounds_of(&self, slot: &Slot) -> Option<[f64; 2]> {
        self.extremes(slot.targets.as_ref()?[0])
    }

    /// The `value` of an output, within its bounds.
    pub(super) fn clamped(&mut self, output: usize, mut value: Id) -> Id {
        let is_cut = matches!(*self.graph.node(value), Node::Drawn { draw, .. }
            if self.draws[draw].targets == Some(vec![output]) && self.draws[draw].law.calls(Callee::Constructor(CUT)));
        let ends = self.extremes(output).filter(|_| !is_cut).into_iter().flatten();
        for (end, function) in ends.zip([Function::Maximum, Function::Minimum]) {
            if end.is_finite() {
                let end = self.graph.literal(end);
                value = self.graph.binary(function, value, end);
            }
        }
        value
    }

    pub(super) fn refuse_bounds(&self, slot: &Slot, law: &str) -> Result<()> {
        match (0..slot.names.len()).find(|&k| self.bounds_of(&slot.part(&[k])).is_some()) {
            Some(k) => Err(slot.place.error(format!(
                "`{}` has bounds, and {law} cannot be cut to them; draw it from a continuous law such as `Normal`, or draw a `let` and assign that",
                slot.names[k]
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn check_cut(&self, law: &ScalarLaw, slot: &Slot) -> Result<()> {
        let has_tails = !law.tree.calls(Callee::Sampled)
            && !ATOMS.iter().any(|&atom| law.tree.calls(Callee::Constructor(atom)));
        if has_tails || self.cutting_ends(law, slot).is_none() {
            Ok(())
        } else {
            self.refuse_bounds(slot, "this law")
        }
    }

    /// The slot's bounds, unless the law keeps to them by itself.
    fn cutting_ends(&self, law: &ScalarLaw, slot: &Slot) -> Option<[f64; 2]> {
        let [least, greatest] = match law.name {
            "LogNormal" | "Gamma" | "Exponential" => [f32::MIN_POSITIVE.into(), f64::INFINITY],
            "Poisson" | "NegativeBinomial" | "Binomial" => [0.0, f64::INFINITY],
            "Beta" | "Bernoulli" => [0.0, 1.0],
            _ => [f64::NEG_INFINITY, f64::INFINITY],
        };
        self.bounds_of(slot).filter(|&[low, high]| least < low || high < greatest)
    }

    pub(super) fn cut(&mut self, law: ScalarLaw, slot: &Slot) -> ScalarLaw {
        let Some(ends) = self.cutting_ends(&law, slot) else { return law };
        let [low, high] = ends.map(|end| Tree::Leaf(self.graph.literal(end)));
        ScalarLaw { name: "Truncated", tree: constructed(CUT, vec![law.tree, low, high]), ..law }
    }

    /// Correlated entries one after another, each given those before it, and the bounded ones first.
    /// With one of those, this is the joint law cut to its bounds.
    pub(super) fn draw_in_turn(
        &mut self,
        mean: &[Id],
        covariance: &[Id],
        slot: &Slot,
        turn: Option<Turn>,
    ) -> Vec<Id> {
        let mut order: Vec<_> = (0..mean.len()).collect();
        order.sort_by_key(|&k| self.bounds_of(&slot.part(&[k])).is_none());
        let factor = self.vector_moments(mean.into(), submatrix(covariance, &order));
        let (mut values, mut surprises) = (mean.to_vec(), vec![]);
        for (n, &k) in order.iter().enumerate() {
            let row = factor.lower[n * order.len()..].iter().copied();
            let shift = self.graph.dot(row.zip(surprises.iter().copied()));
            let centre = self.graph.add(mean[k], shift);
            values[k] = self.push_normal(centre, factor.pivots[n], &slot.part(&[k]), turn);
            surprises.push(self.graph.subtract(values[k], centre));
        }
        values
    }
}

const CUT: &str = "Truncated::new";
