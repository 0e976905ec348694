//! The gain of a covariance that has stopped changing, with which a step updates the mean alone.

use super::Recursion;
use super::checks::{are_plain, is_unremarkable, log_density, log_peak};
use crate::engine::{Tick, normal_misfit};
use crate::kalman::arithmetic::covariance::noise_matrix;
use crate::kalman::arithmetic::factor::{Source, triangularise};
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::arithmetic::padded::Padded;
use crate::kalman::arithmetic::strip::Strip;
use crate::kalman::linearisation::Linearisation;
use crate::model::local::{Factor, FactorOf};
use crate::model::{Model, Moments, Of, Step};
use crate::numeric::Wide;
use crate::numeric::matrix::array;
use crate::{Error, Real};

/// The inputs that the covariance depends on, if nothing else but the gaps can change it.
pub(in crate::kalman) const fn spread_inputs<M: Model>() -> Option<&'static [usize]> {
    if M::READS_STEP { M::__DERIVATION.spread_inputs } else { Some(&[]) }
}

/// How long the covariance has been left to converge.
#[derive(Clone, Debug)]
pub(in crate::kalman) struct Calm<M: Model> {
    /// The latest step with a gap or with other inputs, and its inputs.
    pub disturbed: u64,
    pub input: M::Input,
    /// The latest step that changed the covariance by more than rounding.
    pub moved: u64,
}

impl<M: Model> Calm<M> {
    /// Whether the step is like those before, as far as the covariance can tell.
    #[inline(always)]
    pub fn continues(&self, step: &Step<M>) -> bool {
        step.is_complete() && self.has_inputs_of(step)
    }

    #[inline(always)]
    pub fn has_inputs_of(&self, step: &Step<M>) -> bool {
        let is_same = |&i: &usize| step.input.as_ref()[i] == self.input.as_ref()[i];
        spread_inputs::<M>().is_some_and(|inputs| inputs.iter().all(is_same))
    }

    #[inline(always)]
    pub fn restart(&mut self, index: u64, input: M::Input) {
        *self = Self { disturbed: index, input, moved: index };
    }

    /// Notes a step, and says whether the covariance has settled. A slow filter moves by less than
    /// rounding well before it arrives, so it must rest for an eighth as long as it moved.
    #[inline(always)]
    pub fn note(&mut self, step: &Step<M>, has_moved: impl FnOnce() -> bool) -> bool {
        if !self.continues(step) {
            self.restart(step.index, step.input);
        } else if has_moved() {
            self.moved = step.index;
        } else {
            return step.index - self.moved > 2 + (self.moved - self.disturbed) / 8;
        }
        false
    }
}

/// What a step changes by rounding alone.
#[inline(always)]
fn tolerance<T: Real, const D: usize>() -> T {
    T::EPSILON * T::of(4.0 * D as f64)
}

#[inline(always)]
pub(in crate::kalman) fn has_covariance_moved<T: Real, const D: usize>(
    old: &Padded<T, D, D>,
    new: &Padded<T, D, D>,
) -> bool {
    let (limit, change) = (
        |j: usize| tolerance::<T, D>() * old.column(j)[j],
        |i: usize, j| (new.column(j)[i] - old.column(j)[i]).abs(),
    );
    (0..D).any(|j| !(change(j, j) <= limit(j)))
        || (1..D).any(|j| (0..j).any(|i| change(i, j) > limit(i).sqrt() * limit(j).sqrt()))
}

#[inline(always)]
pub(in crate::kalman) fn has_factor_moved<T: Real, const D: usize>(
    old: &FactorOf<T, D>,
    new: &FactorOf<T, D>,
) -> bool {
    let tolerance = tolerance::<T, D>();
    for k in 0..D {
        if !((new.pivots[k] - old.pivots[k]).abs() <= tolerance * old.pivots[k]) {
            return true;
        }
    }
    for i in 1..D {
        let (mut change, mut variance) = (T::zero(), old.pivots[i]);
        for k in 0..i {
            let (entry, gap) =
                (old.columns[k][i], (new.columns[k][i] - old.columns[k][i]) / tolerance);
            (change, variance) =
                (change + gap * gap * old.pivots[k], variance + entry * entry * old.pivots[k]);
        }
        if !(change <= variance) {
            return true;
        }
    }
    false
}

#[derive(Clone, Debug)]
pub(in crate::kalman) struct Gain<M: Model> {
    /// The covariance of the innovations, and the inverses of its pivots.
    innovations: Factor<M::Observation, Of<M::Observation, M::Observation>>,
    precisions: M::Observation,
    /// What a unit of each decorrelated innovation adds to the mean.
    gains: Of<M::Observation, M::State>,
    log_peak: Wide<M::Real>,
    variances: M::State,
}

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// The gain of every further step that is like this one.
    #[cold]
    #[inline(never)]
    pub fn gain(&self, belief: &Normal<T, D>, step: &Step<M>) -> Result<Gain<M>, Error> {
        let mut prior = Normal::zeros();
        self.predict(belief, &mut prior, Tick { before: None, step })?;
        let law = L::observation(self.model, self.level, step, &prior)?;
        let (mut noises, mut states) =
            ([Source::<[T; P], [T; D], T>::none(); P], [Source::none(); D]);
        Source::fill(&mut noises, &law.noise);
        Self::response(&law).fill::<_, _, false>(&mut states, &prior.factor);
        (0..D).for_each(|k| states[k].carried = prior.factor.columns[k]);
        let (mut innovations, mut gains) = (law.noise, [[T::zero(); D]; P]);
        triangularise::<T, _, _, P, false>(
            &mut [&mut noises, &mut states],
            (&mut innovations, &mut gains),
        );
        let (precisions, log_peak) =
            (innovations.pivots.map(T::recip), log_peak(&innovations.pivots, &[true; P]));
        let variances = belief.variances().unwrap_or(belief.factor.pivots);
        Ok(Gain { innovations, precisions, gains, log_peak, variances })
    }

    /// Those of the state and of its reading.
    #[inline(always)]
    fn predicted_means(&self, belief: &Normal<T, D>, step: &Step<M>) -> Option<([T; D], [T; P])> {
        let mean = match self.model.__next_mean(step, belief.mean, [T::zero(); P], belief.mean) {
            Some(mean) => mean,
            None => L::transition(self.model, self.level, [step, step], belief).ok()?.mean,
        };
        let expected = match self.model.__observation_mean(step, mean) {
            Some(expected) => expected,
            None => {
                L::observation(self.model, self.level, step, &Normal { mean, ..*belief }).ok()?.mean
            }
        };
        Some((mean, expected))
    }

    #[inline(always)]
    pub fn settled_forecast(
        &self,
        gain: &Gain<M>,
        belief: &Normal<T, D>,
        step: &Step<M>,
    ) -> Option<Moments<T, P>> {
        let (mean, covariance) =
            (self.predicted_means(belief, step)?.1, noise_matrix(&gain.innovations, false));
        Moments::checked(mean, &covariance, "", step.index).ok()
    }

    /// The new mean, the log-density and the misfit, unless the step needs a closer look.
    #[inline(always)]
    pub fn settled_step<V: Strip<T, N>, const N: usize>(
        &self,
        gain: &Gain<M>,
        belief: &Normal<T, D>,
        step: &Step<M>,
    ) -> Option<([T; D], f64, T)> {
        let (mean, expected) = self.predicted_means(belief, step)?;
        let (mean, distance) =
            correct::<M, T, V, N, D, P>(gain, &mean, &step.observation, &expected);
        let is_ordinary = is_unremarkable(distance, &gain.innovations.pivots, &step.observation)
            && are_plain(&mean, &gain.variances);
        let misfit = normal_misfit(distance, T::of(P as f64));
        is_ordinary.then_some((mean, log_density(gain.log_peak, distance), misfit))
    }
}

#[inline(always)]
fn correct<M, S: Real, V: Strip<S, N>, const N: usize, const D: usize, const P: usize>(
    gain: &Gain<M>,
    mean: &[S; D],
    observation: &[S; P],
    expected: &[S; P],
) -> ([S; D], S)
where
    M: Model<Real = S, State = [S; D], Observation = [S; P]>,
{
    let mut surprises = array![P; p => observation[p] - expected[p]];
    let (mut corrected, mut distance) = (*mean, S::of(-0.0));
    for p in 0..P {
        let surprise = surprises[p];
        for later in p + 1..P {
            surprises[later] -= gain.innovations.columns[p][later] * surprise;
        }

        distance = (surprise * gain.precisions[p]).mul_add(surprise, distance);
    }
    for block in 0..D.div_ceil(N) {
        // What a strip takes in of the next column is not stored.
        let gains = gain.gains.as_flattened();
        let mut shift = V::load_within(gains, block * N).times(surprises[0]);
        for p in 1..P {
            shift = V::load_within(gains, p * D + block * N).times_plus(surprises[p], shift);
        }
        (V::load_within(mean, block * N) + shift).store_within(&mut corrected, block * N);
    }
    (corrected, distance)
}
