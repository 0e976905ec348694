//! One step of filtering on a grid.
//!
//! On a small grid a step is one chain of dependent operations, and its time is that chain's
//! length. So every sum is taken in a single pass, and nothing waits for the largest likelihood.

use super::belief::Slice;
use super::misfit::sharpest;
use super::summary::{LONE_WEIGHT, Summary};
use crate::chain::{Belief, Transitions, reliable};
use crate::engine::{Outcome, Tick, Typical};
use crate::grid::Grid;
use crate::model::{
    Array, Estimate, Moments, ObservationDensity, Simulate, Space, StateSpace, Step,
};
use crate::numeric::matrix::{Matrix, mirrored};
use crate::numeric::{Isa, Lanes, dispatch, is_double};
use crate::{Error, Mask, Number, Real};

/// Sums over the weights, before they are normalised.
struct NodeMoments<S, const D: usize> {
    total: S,
    edge: S,
    first: [S; D],
    second: Matrix<S, D, D>,
}

struct Found<T, const D: usize> {
    summary: Summary<T, D>,
    /// The observation's density is `total exp(shift)`.
    total: T,
    shift: T,
    /// The largest of the nodes' log-likelihoods.
    peak: T,
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// Writes `new` from the `old` slice of the step before.
    #[inline(always)]
    pub(in crate::grid) fn step(
        &self,
        old: &Slice<M, X::Column>,
        new: &mut Slice<M, X::Column>,
        tick @ Tick { step, .. }: Tick<'_, Step<M>>,
    ) -> Result<Outcome<T, D>, Error> {
        if self.predicts_apart(step) {
            self.predict(old, new, tick)?;
        } else {
            new.marks = self.marks;
        }
        let found = dispatch!(self.level, I => self.weigh_and_sum::<I>(old, new, step));

        let peak = found.as_ref().map(|found| found.peak.to_f64());
        let summary = match found {
            Some(Found { summary, total, shift, .. }) => {
                new.belief.log_density = shift.to_f64() + total.ln().to_f64();
                summary
            }
            // Taken apart, so that the usual step's result need not pass through memory.
            None => {
                let Summary { mean, covariance, edge, lone } = self.update_in_logs(new, step)?;
                Summary { mean, covariance, edge, lone }
            }
        };
        let moments = Moments::checked(
            summary.mean,
            &summary.covariance,
            "the state's estimate",
            step.index,
        )?;
        new.centre = summary.mean;
        let (typical, mut misfit) =
            (if step.index == 0 { Typical::default() } else { old.typical }, T::zero());
        if step.is_observed() {
            (new.typical, misfit) =
                typical.guess(T::of(new.belief.log_density), M::Observation::LEN);
        } else {
            (new.typical, new.belief.log_density) = (typical, 0.0);
        }
        if M::READS_STEP {
            let peak = peak.unwrap_or(new.belief.log_density);
            new.marks.imprecise |= peak > sharpest(step.observation.as_ref());
        }
        let estimate =
            Estimate::new(moments, new.belief.log_density, self.health(&summary, new.marks));
        Ok(Outcome { estimate, misfit, wild: new.marks.escaped })
    }

    #[inline(always)]
    fn predicts_apart(&self, step: &Step<M>) -> bool {
        !M::HOMOGENEOUS || step.index == 0 || self.keeps_logs()
    }

    /// The log-likelihoods of a block of nodes, if anything was observed.
    #[inline(always)]
    pub(in crate::grid) fn log_likelihoods<I: Isa>(
        &self,
        step: &Step<M>,
        block: usize,
    ) -> Lanes<T, I> {
        let mut prepared = [Lanes::of(0.0); _];
        for (lanes, column) in prepared.iter_mut().zip(&self.prepared) {
            *lanes = Lanes::load(column, block);
        }
        self.model.prepared_log_density(step, self.load::<I>(block), prepared)
    }

    /// `None` leaves the prior and the log-likelihoods, for the update in logarithms.
    #[inline(always)]
    fn weigh_and_sum<I: Isa>(
        &self,
        old: &Slice<M, X::Column>,
        new: &mut Slice<M, X::Column>,
        step: &Step<M>,
    ) -> Option<Found<T, D>> {
        let (belief, blocks) = (&mut new.belief, self.blocks());
        if step.is_observed() {
            for block in 0..blocks {
                self.log_likelihoods::<I>(step, block).store(&mut belief.logs, block);
            }
        } else {
            belief.logs.fill(T::zero());
        }
        if self.keeps_logs() {
            return None;
        } else if !self.predicts_apart(step) {
            self.transitions.kernel().push::<I>(&old.belief.weights, &mut belief.prior, &mut []);
        }
        let mut peak = Lanes::<T, I>::load(&belief.logs, 0);
        let mut broken = peak.is_nan();
        for block in 1..blocks {
            let log = Lanes::load(&belief.logs, block);
            (peak, broken) = (peak.at_least(log), broken | log.is_nan());
        }
        // The processor guesses this branch, and starts on the exponentials at once.
        let (peak, slack) = (peak.largest(), T::of(if is_double::<T>() { 40.0 } else { 6.0 }));
        let (shift, sums) = match peak.abs() < slack {
            true => (T::zero(), self.weigh::<I>(belief, T::zero(), &old.centre)),
            false => (peak, self.weigh::<I>(belief, peak, &old.centre)),
        };
        let total = sums.total.sum();
        if broken.any() || step.index == 0 || !(total >= reliable() && peak.is_finite()) {
            return None;
        }

        let (inverse, mut lone) = (total.recip(), Lanes::<T, I>::first(0));
        for block in 0..blocks {
            let weight = (Lanes::load(&belief.weights, block) * Lanes::splat(inverse)).flushed();
            weight.store(&mut belief.weights, block);
            lone = lone | Lanes::of(LONE_WEIGHT).less(weight);
        }
        if const { StateSpace::<M>::HAS_ANGLE } {
            return Some(Found {
                summary: self.summarise::<I>(&belief.weights),
                total,
                shift,
                peak,
            });
        }
        let (mut mean, mut moved, mut covariance) =
            (old.centre, [T::zero(); D], [[T::zero(); D]; D]);
        for i in 0..D {
            moved[i] = sums.first[i].sum() * inverse;
            mean[i] += moved[i];
            for j in 0..i + 1 {
                covariance[i][j] = sums.second[i][j].sum() * inverse - moved[i] * moved[j];
            }
            covariance[i][i] = covariance[i][i].at_least(T::zero());
        }
        let (covariance, edge) = (mirrored(covariance), sums.edge.sum() * inverse);
        Some(Found {
            summary: Summary { mean, covariance, edge, lone: lone.any() },
            total,
            shift,
            peak,
        })
    }

    /// Weights below 10⁻¹⁵⁰ (2·10⁻¹⁹ in `f32`) are lost for good.
    #[inline(always)]
    fn weigh<I: Isa>(
        &self,
        belief: &mut Belief<X::Column>,
        shift: T,
        centre: &[T; D],
    ) -> NodeMoments<Lanes<T, I>, D> {
        let zero = Lanes::<T, I>::of(-0.0);
        let mut sums =
            NodeMoments { total: zero, edge: zero, first: [zero; D], second: [[zero; D]; D] };
        for block in 0..self.blocks() {
            let likelihood = (Lanes::load(&belief.logs, block) - Lanes::splat(shift)).exp_weight();
            let (weight, mut gap) =
                (Lanes::load(&belief.prior, block).flushed() * likelihood, self.load::<I>(block));
            weight.store(&mut belief.weights, block);
            sums.total += weight;
            sums.edge = weight.mul_add(Lanes::load(&self.edge, block), sums.edge);
            for i in 0..D {
                gap[i] -= Lanes::splat(centre[i]);
                sums.first[i] = weight.mul_add(gap[i], sums.first[i]);
                for j in 0..i + 1 {
                    sums.second[i][j] = weight.mul_add(gap[i] * gap[j], sums.second[i][j]);
                }
            }
        }
        sums
    }

    /// For the first step, an observation too unlikely for plain weights, and a grid that keeps logs.
    #[cold]
    #[inline(never)]
    fn update_in_logs(
        &self,
        new: &mut Slice<M, X::Column>,
        step: &Step<M>,
    ) -> Result<Summary<T, D>, Error> {
        new.belief.update_in_logs(self.level, step.index)?;
        let summary = self.summary(&new.belief.weights);
        if step.index == 0 {
            // What was cut off the start matters only if the reading leaves weight at the edge.
            new.marks.escaped &= summary.edge > self.edge_limit;
        }
        Ok(summary)
    }
}
