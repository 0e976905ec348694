//! A reading's forecast by the quick routes, and a gated step that predicts only once.

use super::KalmanFilter;
use super::route::{Phase, with_latest};
use crate::Real;
use crate::kalman::arithmetic::padded;
use crate::kalman::arithmetic::strip::{OnStrips, Strip};
use crate::kalman::linearisation::Linearisation;
use crate::kalman::recursion::Recursion;
use crate::kalman::recursion::checks::seen;
use crate::model::{Estimate, Model, Moments, Step};
use crate::running::Manner;

struct Expect<'a, M: Model, L>(&'a KalmanFilter<M, L>, &'a Step<M>);

impl<M, L, T: Real, const D: usize, const P: usize> OnStrips<T> for Expect<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type Output = Option<Moments<T, P>>;

    #[inline(always)]
    fn with_strips<V: Strip<T, N>, const N: usize>(self) -> Self::Output {
        let Self(filter @ KalmanFilter { track, route, .. }, step) = self;
        let (recursion, before) = (filter.recursion(), track.latest());
        let mut next = padded::zeros::<T, [T; D], [T; D]>();
        let mut across = padded::zeros::<T, [T; D], [T; P]>();
        let (held, steps) = (&route.unfactored, with_latest(&track.latest_step, step));
        let prior = recursion.predict_unfactored::<V, N>(
            before,
            (held.latest(), &held.pivots),
            &mut next,
            steps,
        )?;
        recursion
            .project::<V, N>((before, prior.mean), (&next, &mut across), step, &[true; P])?
            .moments()
    }
}

/// Is shown a reading's forecast, and answers with the reading that passes.
pub(super) type Gate<'a, T, const P: usize> = &'a mut dyn FnMut(Moments<T, P>) -> [T; P];

struct Gated<'a, M: Model, L, const P: usize> {
    filter: &'a mut KalmanFilter<M, L>,
    step: Step<M>,
    manner: Manner,
    gate: Gate<'a, M::Real, P>,
}

impl<M, L, T: Real, const D: usize, const P: usize> OnStrips<T> for Gated<'_, M, L, P>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type Output = Option<Estimate<T, D>>;

    #[inline(always)]
    fn with_strips<V: Strip<T, N>, const N: usize>(self) -> Self::Output {
        let Self { filter, mut step, manner, gate } = self;
        let recursion = Recursion::<M, L>::new(&filter.model, filter.level);
        let (before, (latest, next, across)) =
            (filter.track.latest(), filter.route.unfactored.parts());
        let prior = if manner.is_instant {
            Recursion::<M, L>::stand_still(before, latest, next)
        } else {
            let steps = with_latest(&filter.track.latest_step, &step);
            recursion.predict_unfactored::<V, N>(before, latest, next, steps)?
        };
        let wanted = if manner.forecasts_unread { [true; P] } else { seen(&step) };
        let forecast =
            recursion.project::<V, N>((before, prior.mean), (next, across), &step, &wanted)?;
        let passed = gate(forecast.moments()?);
        if (0..P).any(|p| passed[p].to_pattern() != step.observation[p].to_pattern()) {
            step = Step::new(&filter.model, step.index, passed, step.input).ok()?;
        }
        let forecast = step.is_observed().then_some(forecast);
        let trial = recursion.update_unfactored::<V, N>(prior, forecast, (next, across), &step)?;
        let (mean, log_density, is_lost) = filter.accept(step, trial)?;
        Some(filter.held_estimate(mean, log_density, is_lost))
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// The forecast of the reading of the coming `step`, if a quick route has it.
    #[inline(always)]
    pub(super) fn expect(&self, step: &Step<M>) -> Option<Moments<T, P>> {
        match &self.route.phase {
            Phase::Settled(gain)
                if const { Self::SETTLES } && self.route.calm.has_inputs_of(step) =>
            {
                self.recursion().settled_forecast(gain, self.track.latest(), step)
            }
            Phase::Unfactored if const { Recursion::<M, L>::UNFACTORED } => {
                Expect(self, step).run_on_strips::<D>(self.level)
            }
            _ => None,
        }
    }

    /// A gated step on the covariance itself. If that is `None`, the `gate` may have been asked,
    /// but nothing has changed.
    #[inline]
    pub(super) fn gated_step(
        &mut self,
        (observation, input): ([T; P], M::Input),
        manner: Manner,
        gate: Gate<'_, T, P>,
    ) -> Option<Estimate<T, D>> {
        // The law of a censored reading depends on the reading, and so is no forecast.
        if const { Recursion::<M, L>::UNFACTORED && !M::__CENSORS }
            && let Phase::Unfactored = self.route.phase
            && !self.is_rounding_due()
        {
            let step = Step::new(&self.model, self.track.steps, observation, input).ok()?;
            let level = self.level;
            return Gated { filter: self, step, manner, gate }.run_on_strips::<D>(level);
        }
        None
    }
}
