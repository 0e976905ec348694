//! Whether floats are fine enough for a sample of states.

use crate::Real;
use crate::dist::{Distribution, Noise};
use crate::model::{Domain, Estimate, Model, Space, StateSpace};
use crate::numeric::Dual;

/// A number with its slopes in the noise, and in the state's own spread. Slopes keep what a
/// difference of two large values would lose.
pub(crate) type Sloped<T> = Dual<T, 2>;

/// Answers each draw with its mean, and a slope of one deviation.
pub(crate) struct Nudge {
    /// The one draw that has a slope, counting from 1. If none is chosen, they all have.
    chosen: Option<usize>,
    pub seen: usize,
}

impl Nudge {
    pub fn new(chosen: Option<usize>) -> Self {
        Self { chosen, seen: 0 }
    }

    fn answer<T: Real>(&mut self, value: T, deviation: T) -> Sloped<T> {
        self.seen += 1;
        let share = match self.chosen {
            Some(chosen) => f64::from(chosen == self.seen),
            // Unequal, so that two draws do not cancel.
            None => 1.0 + 0.31 / self.seen as f64,
        };
        Dual { value, slopes: [deviation * T::of(share), T::zero()] }
    }
}

impl<T: Real> Noise<Sloped<T>> for Nudge {
    const RANDOM: bool = false;

    fn normal(&mut self) -> Sloped<T> {
        self.answer(T::zero(), T::one())
    }

    fn uniform(&mut self) -> Sloped<T> {
        self.answer(T::of(0.5), T::of(1.0 / 12.0).sqrt())
    }

    fn draw(&mut self, distribution: &impl Distribution<Sloped<T>>) -> Sloped<T> {
        match distribution.variance().value {
            // The variance may have underflowed where the deviation has not.
            variance if variance < T::MIN_POSITIVE && self.chosen.is_none() => {
                distribution.sample(self)
            }
            variance => self.answer(distribution.mean().value, variance.sqrt()),
        }
    }
}

/// The finest deviation that floats near `value` can hold, and whose square does not underflow.
#[inline]
fn spacing<T: Real>(value: T) -> f64 {
    (value.to_f64().abs() * T::EPSILON.to_f64()).max(T::MIN_POSITIVE.sqrt().to_f64())
}

#[inline]
fn is_narrow<M: Model, const D: usize>(estimate: &Estimate<M::Real, D>, d: usize) -> bool {
    let width = 32.0 * spacing(estimate.mean[d]);
    estimate.covariance[(d, d)].to_f64() < width * width
        && !matches!(StateSpace::<M>::domain(d), Domain::Whole(_))
}

/// Whether [`is_imprecise`] is worth asking. A coarse observation does not show in the estimate,
/// so that is looked for at every sixteenth step, and then for as long as it lasts.
#[inline]
pub(crate) fn is_suspect<M: Model, const D: usize>(
    estimate: &Estimate<M::Real, D>,
    step: u64,
    was_imprecise: bool,
) -> bool {
    was_imprecise || step.is_multiple_of(16) || (0..D).any(|d| is_narrow::<M, D>(estimate, d))
}

/// Whether the belief, or some noise in the model, is lost in rounding. A state that is truly
/// known is not. The two functions are the model's transition and observation.
#[cold]
pub(crate) fn is_imprecise<M: Model<Real = T>, T: Real, const D: usize, const P: usize>(
    estimate: &Estimate<T, D>,
    transition: impl FnOnce([Sloped<T>; D], &mut Nudge) -> [Sloped<T>; D],
    observation: impl FnOnce([Sloped<T>; D], &mut Nudge) -> [Sloped<T>; P],
) -> bool {
    let is_below = |slope: T, limit: f64| slope != T::zero() && slope.to_f64().abs() < limit;
    let spacings: [f64; D] = core::array::from_fn(|d| spacing(estimate.mean[d]));
    let state: [_; D] = core::array::from_fn(|d| {
        // Any less is the rounding of equal values' moments.
        let deviation = Some(estimate.covariance[(d, d)].sqrt())
            .filter(|deviation| deviation.to_f64() > spacings[d] / 16.0);
        let mean = match StateSpace::<M>::domain(d) {
            Domain::Whole(_) => (estimate.mean[d] + T::of(0.5)).floor(),
            _ => estimate.mean[d],
        };
        Dual { value: mean, slopes: [T::zero(), deviation.unwrap_or(T::zero())] }
    });
    let next = transition(state, &mut Nudge::new(None));
    let is_blurred = |d: usize| {
        let ([noise, carried], own) = (next[d].slopes, state[d].slopes[1]);
        is_below(own, 2.0 * spacings[d])
            || is_below(noise, spacings[d] / 2.0)
            || own == T::zero() && is_below(noise.abs() + carried.abs(), 2.0 * spacings[d])
    };
    let is_coarse = |y: &Sloped<T>| is_below(y.slopes[0], 2.0 * spacing(y.value));
    (0..D).any(|d| is_narrow::<M, D>(estimate, d) && is_blurred(d))
        || observation(state, &mut Nudge::new(None)).iter().any(is_coarse)
}
