//! The steps that raise no warning, each by its cheapest route. Any other goes on to the careful one.

use super::column::{Kernel, Rows};
use super::engine::{Engine, is_plain, is_unremarkable, log_peak, seen};
use super::factor::Correction;
use super::filter::{KalmanFilter, Phase};
use super::linearisation::Linearisation;
use super::normal::{Normal, estimate};
use crate::model::{Estimate, Model, Step};
use crate::numeric::matrix::Matrix;
use crate::{Error, Real};

/// The steps for which the direct route rests after a failure, since it would likely fail again.
pub(super) const REST: u64 = 8;

/// A whole step as one kernel, so that the model and the copies get the CPU's vectors too.
struct Whole<'a, M: Model, L>(&'a mut KalmanFilter<M, L>, &'a M::Observation, &'a M::Input);

impl<M, L, T: Real, const D: usize, const P: usize> Kernel<T, D, P> for Whole<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type Output = Result<Estimate<T, D>, Error>;

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W: Rows<T, P>>(self) -> Self::Output {
        self.0.choose_route::<V, W>(*self.1, *self.2)
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    #[inline(always)]
    pub(super) fn usual_step(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        if const { Engine::<M, L>::DIRECT } {
            let level = self.level;
            Whole(self, &observation, &input).run(level)
        } else {
            self.choose_route::<[T; D], [T; P]>(observation, input)
        }
    }

    #[inline(always)]
    fn choose_route<V: Rows<T, D>, W: Rows<T, P>>(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.model, self.steps, observation, input)?;
        if const { Self::SETTLES }
            && let Phase::Settled(gain) = &self.phase
            && self.calm.continues(&step)
            && let Some((mean, log_density)) =
                self.engine().settled_step::<V>(gain, &self.belief, &step)
        {
            self.belief.mean = mean;
            self.count(step, log_density);
            let Phase::Settled(gain) = &self.phase else {
                unreachable!("counting keeps the phase")
            };
            return Ok(estimate(mean, gain.covariance, log_density));
        }
        if let Phase::Starting | Phase::Recovering(_) = self.phase {
            return self.careful_step(observation, input);
        }
        if const { Engine::<M, L>::DIRECT } {
            self.step_directly::<V, W>(step)
        } else {
            self.step_in_factors(step)
        }
    }

    #[inline(always)]
    fn step_directly<V: Rows<T, D>, W: Rows<T, P>>(
        &mut self,
        step: Step<M>,
    ) -> Result<Estimate<T, D>, Error> {
        let (mut belief, mut covariance) = (Normal::independent(T::zero()), [[T::zero(); D]; D]);
        if self.retry <= step.index
            && let Some(correction) = self.engine().step_directly::<V, W>(
                &self.belief,
                self.with_latest(&step),
                &mut belief,
                &mut covariance,
            )
            && let Some(log_density) = self.accept(&step, &belief, &covariance, &correction)
        {
            self.count(step, log_density);
            return Ok(estimate(belief.mean, covariance, log_density));
        }
        self.step_indirectly(step.observation, step.input)
    }

    #[inline(never)]
    fn step_indirectly(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let index = self.steps;
        let outcome = self.step_in_factors(Step::new(&self.model, index, observation, input)?);
        if outcome.is_ok() && self.retry <= index {
            self.retry = index + REST;
        }
        outcome
    }

    #[inline(always)]
    fn step_in_factors(&mut self, step: Step<M>) -> Result<Estimate<T, D>, Error> {
        let (mut belief, mut covariance) = (Normal::independent(T::zero()), [[T::zero(); D]; D]);
        if let Some(correction) = self.engine().step_in_factors(
            &self.belief,
            self.with_latest(&step),
            &mut belief,
            &mut covariance,
        ) && let Some(log_density) = self.accept(&step, &belief, &covariance, &correction)
        {
            self.count(step, log_density);
            return Ok(estimate(belief.mean, covariance, log_density));
        }
        self.careful_step(step.observation, step.input)
    }

    /// The step before, if the transition reads it, and this one.
    #[inline(always)]
    fn with_latest<'a>(&'a self, step: &'a Step<M>) -> [&'a Step<M>; 2] {
        [if M::READS_OBSERVATION { self.latest.as_ref().unwrap_or(step) } else { step }, step]
    }

    /// Keeps the new belief and returns the log-density, unless the step needs a closer look.
    #[inline(always)]
    fn accept(
        &mut self,
        step: &Step<M>,
        belief: &Normal<T, D>,
        covariance: &Matrix<T, D, D>,
        correction: &Correction<T, D, P>,
    ) -> Option<f64> {
        is_plain(&belief.mean, covariance).then_some(())?;
        let mut log_density = 0.0;
        if step.is_observed() {
            is_unremarkable(correction.distance, &correction.variances, &step.observation)
                .then_some(())?;
            correction.variances.iter().all(|&variance| variance <= T::MAX).then_some(())?;
        }
        let has_settled =
            const { Self::SETTLES } && self.calm.note(step, &self.belief.factor, &belief.factor);
        (self.belief, self.phase) = (*belief, Phase::Running);
        if const { Self::SETTLES } && has_settled {
            self.settle(step.index, step.input);
        }
        // It comes last, so that little is live across the call of the logarithm.
        if step.is_observed() {
            log_density = super::engine::log_density(
                log_peak(&correction.variances, &seen(step)),
                correction.distance,
            );
        }
        Some(log_density)
    }
}
