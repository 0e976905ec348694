//! Keeping a grid's nodes still while its model changes, and widening them.

use alloc::{vec, vec::Vec};

use crate::chain::Transitions;
use crate::grid::Grid;
use crate::grid::discretise::Lattice;
use crate::model::{Domain, ObservationDensity, Simulate, Space, StateSpace};
use crate::{Error, Real};

/// A range from a simulation may cut a long tail, and so is suspect from this weight on its edge.
const EDGE_WEIGHT: f64 = 1e-3;
/// An axis grows by this share of its length at a time.
const GROWTH: f64 = 0.4;
/// It has to gain this much log-likelihood by that, since its nodes then lie further apart.
const LEAST_GAIN: f64 = 0.05;

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// Whether the model has no say in where the nodes lie.
    pub(in crate::grid) fn is_held(&self) -> bool {
        Self::IS_FINITE || self.recipe.as_ref().is_some_and(|recipe| recipe.is_held())
    }

    /// This grid's model on a lattice, if its discretiser can use any.
    fn on(&self, lattice: Lattice) -> Option<Result<alloc::boxed::Box<Self>, Error>> {
        let recipe = self.recipe.as_ref().filter(|_| !Self::IS_FINITE)?.on(lattice)?;
        Some(self.rebuilt_by(&self.model, recipe))
    }

    /// Moves onto the nodes of `other`. Returns whether those are not smooth in the parameters.
    pub(crate) fn take_nodes(&mut self, other: &Self) -> Result<bool, Error> {
        let Some(held) = other.cells.as_ref().and_then(|cells| self.on(cells.lattice()?)) else {
            return Ok(false);
        };
        core::mem::swap(self, &mut *held?);
        (self.edge, self.edge_limit) = (other.edge.clone(), other.edge_limit);
        Ok(other.is_simulated)
    }

    /// Widens each side on which a series piles up weight. A range that the user stated stays.
    pub(in crate::grid) fn widen(&mut self, series: (&[[T; P]], &[[T; U]])) -> Result<bool, Error> {
        let is_open =
            self.recipe.as_ref().is_some_and(|recipe| recipe.chooses_range()) && !Self::IS_FINITE;
        let Some(mut lattice) =
            self.cells.as_ref().filter(|_| is_open).and_then(|cells| cells.lattice())
        else {
            return Ok(false);
        };
        let reals = (0..D).filter(|&k| StateSpace::<M>::domain(k) == Domain::Real);
        let sides: Vec<_> = reals.flat_map(|k| [(k, 0), (k, lattice.axes[k].count - 1)]).collect();
        let on_side = |&(k, digit): &(usize, usize)| {
            (0..self.count).filter(|&i| lattice.digits(i)[k] == digit).collect()
        };
        let (edges, mut is_reached): (Vec<Vec<usize>>, _) =
            (sides.iter().map(on_side).collect(), vec![false; sides.len()]);
        let limit =
            if self.is_simulated || self.is_held() { T::of(EDGE_WEIGHT) } else { self.edge_limit };
        let mut best = self.run(series, &mut |slice| {
            for (edge, is_reached) in edges.iter().zip(&mut is_reached) {
                *is_reached |= edge
                    .iter()
                    .fold(T::zero(), |sum, &i| sum + slice.belief.weights[i] * self.edge[i])
                    > limit;
            }
        })?;
        let mut has_grown = false;
        for ((k, digit), _) in sides.into_iter().zip(is_reached).filter(|side| side.1) {
            let mut wider = lattice.clone();
            let (axis, length) = (&mut wider.axes[k], lattice.axes[k].high - lattice.axes[k].low);
            if digit == 0 {
                axis.low -= GROWTH * length
            } else {
                axis.high += GROWTH * length
            }
            // The model may have no meaning beyond this side.
            if let Some(Ok(mut grid)) = self.on(wider.clone())
                && let Ok(found) = grid.run(series, &mut |_| ())
                && found > best + LEAST_GAIN
            {
                // An end at a state's bound is still no edge.
                grid.edge.clone_from(&self.edge);
                core::mem::swap(self, &mut grid);
                (lattice, best, has_grown) = (wider, found, true);
            }
        }
        Ok(has_grown)
    }
}
