//! What is said of a step: its log-density, its fit, and whether floats can hold its result.

use super::Recursion;
use crate::dist::HALF_LN_TAU;
use crate::engine::{Outcome, normal_misfit};
use crate::kalman::arithmetic::factor::Correction;
use crate::kalman::arithmetic::normal::{Normal, moments};
use crate::kalman::linearisation::Linearisation;
use crate::model::{Estimate, Health, Model, ObservationSpace, Space, Step};
use crate::numeric::matrix::{Matrix, array};
use crate::numeric::{Wide, widened};
use crate::{Error, Mask, Number, Real};

/// The spacings of floats within a deviation, from which on a mean needs no second look.
pub(in crate::kalman) const WELL_RESOLVED: f64 = 64.0;

/// Which readings count.
#[inline(always)]
pub(in crate::kalman) fn seen<M: Model<Observation = [T; P]>, T: Real, const P: usize>(
    step: &Step<M>,
) -> [bool; P] {
    ObservationSpace::<M>::present(&step.observation)
}

#[inline(always)]
pub(in crate::kalman) fn misfit<T: Real, const P: usize>(distance: T, seen: &[bool; P]) -> T {
    normal_misfit(distance, T::of(seen.iter().map(|&seen| u32::from(seen)).sum::<u32>().into()))
}

/// The squared distance beyond which `P` readings are a surprise.
#[inline(always)]
pub(in crate::kalman) const fn surprise_limit(readings: usize) -> f64 {
    Health::SURPRISE + 2.0 * readings.saturating_sub(1) as f64
}

/// The log-density at the forecast itself. One logarithm serves as many readings as it can.
#[inline(always)]
pub(in crate::kalman) fn log_peak<T: Real, const P: usize>(
    variances: &[T; P],
    seen: &[bool; P],
) -> Wide<T> {
    let (mut product, mut sum, mut count) = (T::one(), Wide::<T>::of(-0.0), 0u32);
    for p in 0..P {
        let next = product * variances[p].abs();
        if P == 1 || (next >= T::MIN_POSITIVE && next <= T::MAX) {
            product = next;
        } else {
            sum += widened(variances[p].abs().ln());
        }
        count += u32::from(seen[p]);
    }
    Wide::<T>::of(-0.5) * (sum + widened(product.ln()))
        - Wide::<T>::of(HALF_LN_TAU) * Wide::<T>::of(count.into())
}

/// The log-density at this squared distance from the `peak`.
#[inline(always)]
pub(in crate::kalman) fn log_density<T: Real>(peak: Wide<T>, distance: T) -> f64 {
    (peak - Wide::<T>::of(0.5) * widened(distance)).to_f64()
}

/// Whether the moments are finite, and far from the limits of the float. If not, `assess` decides.
#[inline(always)]
pub(in crate::kalman) fn is_plain<S: Number, const D: usize>(
    mean: &[S; D],
    covariance: &Matrix<S, D, D>,
) -> S::Mask {
    are_plain(mean, &array![D; i => covariance[i][i]])
}

/// The same, from the variances.
#[inline(always)]
pub(in crate::kalman) fn are_plain<S: Number, const D: usize>(
    mean: &[S; D],
    variances: &[S; D],
) -> S::Mask {
    let (mut plain, mut total) = (S::of(0.0).is_finite(), S::of(-0.0));
    for i in 0..D {
        (plain, total) = (plain & is_well_resolved(mean[i], variances[i]), total + variances[i]);
    }
    if !plain.all() {
        plain = S::of(0.0).is_finite();
        for i in 0..D {
            let is_constant = variances[i].equals(S::of(0.0)) & mean[i].is_finite();
            plain = plain & (is_constant | is_well_resolved(mean[i], variances[i]));
        }
    }
    // No covariance exceeds the variances.
    plain & total.less_or_equal(S::splat(S::Real::MAX))
}

/// Whether the readings raise no warning. Those that are missing are NaN.
#[inline(always)]
pub(in crate::kalman) fn is_unremarkable<S: Number, const P: usize>(
    distance: S,
    variances: &[S; P],
    observation: &[S; P],
) -> S::Mask {
    let mut plain = distance.less_or_equal(S::of(surprise_limit(P)));
    for p in 0..P {
        let spacing = observation[p] * S::splat(S::Real::EPSILON);
        plain = plain & !variances[p].less_or_equal(spacing * spacing);
    }
    plain
}

/// Whether floats near `mean` are close enough for this `variance` to need no second look. False
/// for NaN.
#[inline(always)]
pub(in crate::kalman) fn is_well_resolved<S: Number>(mean: S, variance: S) -> S::Mask {
    let spacings = mean * S::splat(S::Real::EPSILON) * S::of(WELL_RESOLVED);
    (spacings * spacings).less_or_equal(variance)
}

/// Whether floats near `value` are further apart than its deviation.
#[inline(always)]
pub(in crate::kalman) fn is_unresolved<S: Number>(value: S, variance: S) -> S::Mask {
    let spacing = value * S::splat(S::Real::EPSILON) * S::of(0.5);
    S::of(0.0).less(variance) & variance.less(spacing * spacing)
}

/// Whether a variance is falling away to nothing, as that of a state which is becoming known.
/// It then passes below the spacing of floats whatever their precision, and no harm is done.
pub(in crate::kalman) fn is_vanishing<T: Real>(before: T, predicted: T, noises: &[T]) -> bool {
    predicted < T::of(0.999) * before || noises.contains(&T::zero())
}

/// Whether the float rounds away the corrections to this `mean`.
fn stalls<T: Real>(mean: T, predicted: T, updated: T) -> bool {
    let gained = predicted - updated;
    gained > T::of(8.0) * T::EPSILON * predicted
        && is_unresolved(mean, T::of(4.0) * gained)
        && !is_well_resolved(mean, updated)
}

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// The estimate of a step, with its warnings, or the reason why there is none. A diffuse
    /// prediction has no `predicted` variances.
    #[inline(never)]
    pub fn assess(
        &self,
        [old, new]: [&Normal<T, D>; 2],
        predicted: Option<&[T; D]>,
        correction: &Correction<T, D, P>,
        step: &Step<M>,
    ) -> Result<Outcome<T, D>, Error> {
        let (index, seen) = (step.index, &seen(step));
        if correction.variances.contains(&T::zero()) {
            return Err(Error::NoiselessObservation { step: index });
        }
        let spread = self.spread(new, step);
        let moments = moments(new.mean, &spread, "the state's estimate", index)?;
        let log_density = if seen.contains(&true) {
            log_density(
                log_peak(&correction.variances, seen),
                correction.distance - correction.excess,
            )
        } else {
            0.0
        };
        if !log_density.is_finite() {
            return Err(Error::ImpossibleObservation { step: index });
        }
        let is_coarse = |(i, &predicted): (usize, &T)| {
            let mean = new.mean[i];
            (stalls(mean, predicted, spread.0[i][i]) || is_unresolved(mean, predicted))
                && !is_vanishing(
                    if index > 0 { old.variance(i) } else { predicted },
                    predicted,
                    &self.reading_noises(new, step),
                )
        };
        let health = Health {
            surprised: correction.distance.to_f64() > surprise_limit(P),
            imprecise: (index > 0 && correction.is_swamped(seen))
                || predicted.is_some_and(|variances| variances.iter().enumerate().any(is_coarse))
                || (const { Self::ROUNDS } && index > 0 && self.rounds_increments(old, step))
                || (0..P).any(|p| is_unresolved(step.observation[p], correction.variances[p])),
            undetermined: spread.1.contains(&true),
            ..Health::default()
        };
        Ok(Outcome {
            estimate: Estimate::new(moments, log_density, health),
            misfit: misfit(correction.distance, seen),
            wild: health.surprised,
        })
    }

    /// Each reading's own noise, whether or not the step has it.
    #[cold]
    fn reading_noises(&self, belief: &Normal<T, D>, step: &Step<M>) -> [T; P] {
        L::observation(self.model, self.level, step, belief)
            .map_or([T::one(); P], |law| law.noise.pivots)
    }
}
