//! Telling a wild reading, and telling when the filter has got over it.
//!
//! After a surprise, a second belief that ignored it runs beside the first. The track counts as lost
//! until the two agree.

use core::f64::consts::LN_2;

use super::Grid;
use super::engine::Slice;
use crate::Real;
use crate::chain::{Belief, Transitions};
use crate::dist::{Draws, HALF_LN_TAU};
use crate::model::{Array, Health, ObservationDensity, Simulate, Step};

/// How far a surprise's log-density is below a typical reading's.
const SHORTFALL: f64 = 0.5 * Health::SURPRISE;

/// The log-density above which a reading's law is finer than the floats around it. Time and inputs
/// can take a reading anywhere, so a model that reads them is judged by this at each step.
#[inline(always)]
pub(super) fn sharpest<T: Real>(observation: &[T]) -> f64 {
    // A float's exponent is its logarithm, nearly enough.
    let exponent =
        |y: &T| ((8.0 * T::EPSILON.to_f64() * y.to_f64().abs()).to_bits() >> 52) as i32 - 1023;
    let seen = observation.iter().filter(|y| !y.is_nan());
    -seen.map(|y| f64::from(exponent(y)) * LN_2 + HALF_LN_TAU).sum::<f64>()
}

/// Log-densities that spare most steps a closer look.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    /// Above this, a reading is no surprise.
    pub doubt: f64,
    /// Below this, a complete one is.
    certain: f64,
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    pub(super) fn find_limits(&self) -> Limits {
        /// Room for a typical density that inputs, time or missing components raise.
        const MARGIN: f64 = 50.0;
        let (mut low, mut high, mut draws) = (f64::INFINITY, f64::NEG_INFINITY, Draws::new(0));
        if let Some(step) = Step::plausible(&self.model, 1) {
            for log in (0..self.count).filter_map(|i| self.typical(&step, None, i, &mut draws)) {
                (low, high) = (low.min(log), high.max(log));
            }
        }
        let is_steady = !M::READS_STEP && low <= high;
        Limits {
            doubt: if is_steady && M::Observation::LEN == 1 { high } else { high.max(0.0) }
                + MARGIN
                - SHORTFALL,
            certain: if is_steady { low - SHORTFALL } else { f64::NEG_INFINITY },
        }
    }

    /// A step like the `unobserved` one, with a reading drawn at a node. It lacks what `like` lacks.
    pub(super) fn drawn_step(
        &self,
        unobserved: &Step<M>,
        like: Option<&M::Observation>,
        node: usize,
        draws: &mut Draws,
    ) -> Option<Step<M>> {
        let drawn = self.model.sample_observation::<T>(unobserved, self.node(node), draws);
        let mut observation = like.copied().unwrap_or(Array::repeat(T::zero()));
        let pairs = observation.as_mut().iter_mut().zip(drawn.as_ref());
        pairs.filter(|(y, _)| !y.is_nan()).for_each(|(y, &drawn)| *y = drawn);
        Step::new(&self.model, unobserved.index, observation, unobserved.input).ok()
    }

    /// The median log-density of three such readings. It has the units of a real one's.
    fn typical(
        &self,
        unobserved: &Step<M>,
        like: Option<&M::Observation>,
        node: usize,
        draws: &mut Draws,
    ) -> Option<f64> {
        let mut log = || {
            Some(
                self.log_likelihood(&self.drawn_step(unobserved, like, node, draws)?, node)
                    .to_f64(),
            )
        };
        let (a, b, c) = (log()?, log()?, log()?);
        Some(a.min(b).max(a.max(b).min(c))).filter(|log| log.is_finite())
    }

    #[inline(never)]
    pub(super) fn log_likelihood(&self, step: &Step<M>, node: usize) -> T {
        match step.is_observed() {
            true => self.model.observation_log_density::<T>(step, self.node(node)),
            false => T::zero(),
        }
    }

    #[inline(always)]
    fn is_surprise(&self, belief: &Belief<X::Column>, step: &Step<M>) -> bool {
        let log_density = belief.log_density;
        log_density < self.limits.certain && step.is_complete()
            || log_density < self.limits.doubt
                && step.is_observed()
                && self.falls_short(belief, step)
    }

    #[inline(never)]
    fn falls_short(&self, belief: &Belief<X::Column>, step: &Step<M>) -> bool {
        let weights = &belief.weights;
        let heaviest =
            (0..self.count).fold(0, |best, i| if weights[i] > weights[best] { i } else { best });
        let unobserved = Step::unobserved(&self.model, step.index, step.input).ok();
        let typical = unobserved.and_then(|own| {
            self.typical(&own, Some(&step.observation), heaviest, &mut Draws::new(0))
        });
        belief.log_density < typical.unwrap_or(0.0) - SHORTFALL
    }

    /// Marks the updated slice `new` as surprised or lost. It is already lost if its move left the
    /// grid. `has_likelihoods` says that its `logs` are still the reading's.
    #[cold]
    #[inline(never)]
    pub(super) fn watch(
        &self,
        old: &Slice<M, X::Column>,
        new: &mut Slice<M, X::Column>,
        step: &Step<M>,
        has_likelihoods: bool,
    ) {
        new.marks.surprised = self.is_surprise(&new.belief, step);
        if (new.marks.lost || old.marks.lost) && step.index > 0 {
            self.advance_shadow(old, new, step, has_likelihoods);
        } else if new.marks.surprised && !new.marks.lost {
            for (shadow, prior) in new.shadow.iter_mut().zip(&*new.belief.prior) {
                *shadow = prior.at_least(T::zero());
            }
            new.marks.lost = true;
        }
    }

    #[inline(never)]
    fn advance_shadow(
        &self,
        old: &Slice<M, X::Column>,
        new: &mut Slice<M, X::Column>,
        step: &Step<M>,
        has_likelihoods: bool,
    ) {
        /// Twice the total variation between normal laws a quarter of a deviation apart.
        const AGREEMENT: f64 = 0.2;
        let before = if old.marks.lost { &old.shadow } else { &old.belief.weights };
        let mut shadow = Belief::<X::Column>::default();
        // It sits out a move that the wild tick drives.
        let is_wild =
            new.marks.lost || !M::HOMOGENEOUS && M::READS_OBSERVATION && old.marks.surprised;
        if is_wild {
            shadow.prior.clone_from(before);
        } else {
            self.with_kernel(old.step.as_ref(), Some(step), &|_, _| (), |kernel| {
                kernel.push_at(self.level, before, &mut shadow.prior, &mut shadow.weights);
            });
        }
        for i in 0..self.count {
            shadow.logs[i] =
                if has_likelihoods { new.belief.logs[i] } else { self.log_likelihood(step, i) };
        }
        let is_possible = shadow.update_in_logs(self.level, step.index).is_ok();
        if !is_possible || new.marks.surprised && self.is_surprise(&shadow, step) {
            shadow.weights = shadow.prior;
        }
        let gaps =
            shadow.weights.iter().zip(&*new.belief.weights).map(|(&a, &b)| (a - b).abs().to_f64());
        new.marks.lost |= new.marks.surprised || is_possible && gaps.sum::<f64>() > AGREEMENT;
        new.shadow = shadow.weights;
    }
}
