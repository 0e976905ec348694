//! Carrying a belief over to the grid of another model.

use alloc::vec::Vec;

use super::retune::Share;
use crate::chain::Transitions;
use crate::grid::recursion::summary::add_spread;
use crate::grid::{Grid, GridFilter};
use crate::model::Totals;
use crate::model::{FixedLag, ObservationDensity, Simulate, Space, StateSpace, Step};
use crate::{Error, Number, Real};

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    /// The `weights` of the `old` grid, on this one.
    fn carried(&self, old: &Self, weights: &X::Column) -> X::Column {
        let mut new = X::Column::default();
        for regime in 0..StateSpace::<M>::REGIMES {
            let live = || {
                old.nodes_in(regime)
                    .map(|(i, node)| (node, weights[i].to_f64()))
                    .filter(|own| own.1 > 0.0)
            };
            let Some((pivot, _)) = live().next() else { continue };
            let (total, mut totals) = (live().map(|own| own.1).sum::<f64>(), Totals::new());
            live().for_each(|(node, weight)| totals.add::<StateSpace<M>>(weight, &node, &pivot));
            let (mean, mut covariance) =
                (totals.mean::<StateSpace<M>>(total.recip(), &pivot), [[0.0; D]; D]);
            let mut offsets = Vec::new();
            for (node, weight) in live() {
                let offset = StateSpace::<M>::minus(&node, &mean);
                add_spread(&mut covariance, weight / total, &offset);
                offsets.push((offset, Number::ln(weight)));
            }
            // Enough to hide the old nodes, and to be seen by the new.
            let needs = |d: usize| {
                0.36 * Number::powi(old.spacing(d).max(self.spacing(d)), 2) / covariance[d][d]
            };
            let kernel_share = (0..D).map(needs).fold(0.0, f64::max).min(1.0);
            self.place(
                &Share { regime, total, mean, covariance },
                &offsets,
                kernel_share,
                &mut new,
            );
        }
        new
    }
}

impl<M, X, T: Real, const D: usize, const LAG: usize> GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    pub(in crate::grid) fn move_to(&mut self, model: M) -> Result<(), Error> {
        let (mut other, mut track) = (self.grid.rebuilt(&model)?, self.track.clone());
        track.restate(&model)?;
        for step in track.remembered() {
            track.at_mut(step).step = Step::restated(self.track.at(step).step.as_ref(), &model)?;
        }
        let latest = track.steps.saturating_sub(1);
        let reach = (latest - track.since).min(LAG as u64) as usize;
        let before = self.look_back(reach);
        core::mem::swap(&mut self.grid, &mut *other);
        self.track = track;
        if self.track.steps == 0 {
            return Ok(());
        }
        let (grid, has_moved) = (&self.grid, !self.grid.nodes().eq(other.nodes()));
        self.track.for_each_belief(|slice| {
            if has_moved {
                slice.belief.weights = grid.carried(&other, &slice.belief.weights);
            }
            if has_moved || grid.keeps_logs() && !other.keeps_logs() {
                grid.complete(slice);
            }
        });
        if has_moved || self.look_back(reach) != before {
            // The earlier slices are out of reach now, but a checkpoint still wants them valid.
            let slice = self.track.latest().clone();
            self.track.remembered().for_each(|step| self.track.at_mut(step).clone_from(&slice));
            self.track.since = latest;
        }
        Ok(())
    }
}
