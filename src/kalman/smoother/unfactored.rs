//! Rauch, Tung and Striebel's backward pass on covariances, for as long as that loses no digits.

use crate::Real;
use crate::kalman::arithmetic::covariance::noise_matrix;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::arithmetic::padded::{self, Padded};
use crate::kalman::arithmetic::strip::{OnStrips, Strip};
use crate::kalman::arithmetic::textbook;
use crate::kalman::linearisation::Linearisation;
use crate::kalman::recursion::Recursion;
use crate::kalman::recursion::unfactored::{least_share, with_law};
use crate::model::linearised::{Dense, Linearised};
use crate::model::{Estimate, Health, Model, Space, StateSpace, Step};

/// The warnings that a backward pass hands to earlier steps.
#[derive(Clone, Copy, Default)]
pub(super) struct Taint {
    is_wild: bool,
    is_imprecise: bool,
}

impl Taint {
    /// A wild reading reaches back for as long as it pulls the state far from the filter's, and an
    /// early state is known only through the later ones.
    #[inline(always)]
    pub fn pass(&mut self, health: &mut Health, is_pulled: impl FnOnce() -> bool) {
        health.lost_track |= self.is_wild && is_pulled();
        (health.imprecise, self.is_imprecise) =
            (health.imprecise || self.is_imprecise, health.imprecise);
        self.is_wild = health.surprised || health.lost_track;
    }

    /// Whether a `shift` is more than three deviations.
    #[inline(always)]
    pub fn pulls<T: Real>(shift: T, variance: T) -> bool {
        variance != T::zero() && shift * shift > T::of(9.0) * variance
    }
}

/// Smooths the filtered `estimates` in place, from the last back to `first` at most.
pub(super) struct Retreat<'a, M: Model, L, S, const D: usize> {
    pub recursion: &'a Recursion<'a, M, L>,
    pub step_at: S,
    pub estimates: &'a mut [Estimate<M::Real, D>],
    pub first: usize,
}

impl<M, L, S, T: Real, const D: usize, const P: usize> OnStrips<T> for Retreat<'_, M, L, S, D>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
    S: Fn(usize) -> Option<Step<M>>,
{
    /// The earliest step that it has smoothed, and what that hands on.
    type Output = (usize, Taint);

    #[inline(always)]
    fn with_strips<V: Strip<T, N>, const N: usize>(self) -> Self::Output {
        let Self { recursion, step_at, estimates, first } = self;
        let (mut reached, mut taint) = (estimates.len() - 1, Taint::default());
        let blank = padded::zeros::<T, [T; D], [T; D]>;
        let mut later = Later {
            filtered: estimates[reached].mean.into(),
            shift: [T::zero(); D],
            covariance: blank(),
            room: [blank(), blank(), blank()],
        };
        later.covariance.read_from(&estimates[reached].covariance.data.0);
        taint.pass(&mut estimates[reached].health, || false);
        while reached > first
            && let Some(step) = step_at(reached)
            && let before = M::READS_OBSERVATION.then(|| step_at(reached - 1)).flatten()
            && let steps = [before.as_ref().unwrap_or(&step), &step]
            && let estimate = &mut estimates[reached - 1]
            && recursion.retreat::<V, N>(estimate, steps, &mut later).is_some()
        {
            let Estimate { covariance, health, .. } = estimate;
            taint.pass(health, || (0..D).any(|j| Taint::pulls(later.shift[j], covariance[(j, j)])));
            estimate.mean = StateSpace::<M>::plus(&later.filtered, &later.shift).into();
            later.covariance.write_to(&mut estimate.covariance.data.0);
            reached -= 1;
        }
        (reached, taint)
    }
}

/// The step that was smoothed last.
struct Later<T: Real, const D: usize> {
    filtered: [T; D],
    /// From that mean to the smoothed one.
    shift: [T; D],
    covariance: Padded<T, D, D>,
    room: [Padded<T, D, D>; 3],
}

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// Moves `later` back to the step of the `filtered` estimate, unless that would lose digits.
    #[inline(always)]
    fn retreat<V: Strip<T, N>, const N: usize>(
        &self,
        filtered: &Estimate<T, D>,
        steps @ [_, step]: [&Step<M>; 2],
        later: &mut Later<T, D>,
    ) -> Option<()> {
        let (model, mean, noise) = (self.model, filtered.mean.into(), &filtered.covariance.data.0);
        let [change, predicted, gain] = &mut later.room;
        change.read_from(noise);
        let (expected, variances) = with_law!(
            0,
            model.__next_linearised(step, mean),
            model.__fixed_laws().and_then(|laws| {
                Some((model.__next_mean(step, mean, [T::zero(); P], mean)?, laws.0))
            }),
            L::transition(model, self.level, steps, &Normal::at(mean)),
            |law| (law.mean(), textbook::predict::<T, V, N, D>(law, change, predicted, Some(gain)))
        );
        for j in 0..D {
            for block in 0..D.div_ceil(N) {
                let smoothed: V = later.covariance.strip(block, j);
                change.set_strip(block, j, smoothed - predicted.strip(block, j));
            }
        }
        let share = textbook::divide::<T, V, N, D>(gain, predicted, &variances);

        let mut gap = StateSpace::<M>::minus(&later.filtered, &expected);
        (0..D).for_each(|j| gap[j] += later.shift[j]);
        for block in 0..D.div_ceil(N) {
            let mut shift = gain.strip::<V, N>(block, 0).times(gap[0]);
            for j in 1..D {
                shift = gain.strip::<V, N>(block, j).times_plus(gap[j], shift);
            }
            shift.store_within(&mut later.shift, block * N);
        }
        let law = Dense::<T, D, D>::of_slopes(gain.with_stride(), noise);
        let left = textbook::predict::<T, V, N, D>(&law, change, &mut later.covariance, None);
        later.filtered = mean;
        let mut is_sound = share >= least_share();
        for j in 0..D {
            is_sound &=
                left[j] * share + later.shift[j] * T::zero() >= least_share::<T>() * noise[j][j];
        }
        is_sound.then_some(())
    }
}
