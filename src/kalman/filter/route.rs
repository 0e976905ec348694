//! The one place that chooses how a step is computed.
//!
//! Each route is tried in turn, from the cheapest, and hands on what it cannot vouch for: the
//! settled gain, the covariance itself, its factors, and last the recursion with every check.

use super::KalmanFilter;
use crate::kalman::arithmetic::column::{Kernel, Rows};
use crate::kalman::arithmetic::factor::Correction;
use crate::kalman::arithmetic::normal::{FLUSH_PERIOD, Normal, estimate};
use crate::kalman::linearisation::Linearisation;
use crate::kalman::recursion::Recursion;
use crate::kalman::recursion::checks::{
    is_plain, is_unremarkable, log_density, log_peak, misfit, seen,
};
use crate::kalman::recursion::settled::{Calm, Gain, spread_inputs};
use crate::model::{Array, Estimate, Model, Step};
use crate::numeric::matrix::Matrix;
use crate::{Error, Number, Real};

/// The steps for which the direct route rests after a failure, since it would likely fail again.
pub(super) const REST: u64 = 8;

/// What the choice of a route remembers. It changes no result by more than rounding.
#[derive(Clone, Debug)]
pub(super) struct Route<M: Model> {
    pub phase: Phase<M>,
    pub calm: Calm<M>,
    /// The first step at which the direct route is tried again.
    pub retry: u64,
}

#[derive(Clone, Debug)]
pub(super) enum Phase<M: Model> {
    /// Before the first step, while any state is diffuse, and while there is a reserve.
    Careful,
    Running,
    Settled(Gain<M>),
}

impl<M: Model> Route<M> {
    pub fn new() -> Self {
        let calm = Calm { disturbed: 0, input: Array::repeat(Number::of(0.0)), moved: 0 };
        Self { phase: Phase::Careful, calm, retry: 0 }
    }
}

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
    pub(super) const SETTLES: bool = L::EXACT && spread_inputs::<M>().is_some();

    #[inline(always)]
    pub(super) fn routed_step(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        if const { Recursion::<M, L>::DIRECT } {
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
        let step = Step::new(&self.model, self.track.steps, observation, input)?;
        if const { Self::SETTLES }
            && let Phase::Settled(gain) = &self.route.phase
            && self.route.calm.continues(&step)
            && let Some((mean, log_density, misfit)) =
                self.recursion().settled_step::<V>(gain, self.track.latest(), &step)
        {
            self.track.latest_mut().mean = mean;
            let is_lost = self.count(step, log_density, misfit);
            let Phase::Settled(gain) = &self.route.phase else {
                unreachable!("counting keeps the phase")
            };
            return Ok(estimate(mean, gain.covariance, log_density, is_lost));
        }
        if let Phase::Careful = self.route.phase {
            return self.careful_step(observation, input);
        }
        if const { Recursion::<M, L>::DIRECT } {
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
        if self.route.retry <= step.index
            && let Some(correction) = self.recursion().step_directly::<V, W>(
                self.track.latest(),
                self.with_latest(&step),
                &mut belief,
                &mut covariance,
            )
            && is_ordinary(&step, &belief, &covariance, &correction)
        {
            let (log_density, is_lost) = self.keep(step, &belief, &correction);
            return Ok(estimate(belief.mean, covariance, log_density, is_lost));
        }
        self.step_indirectly(step.observation, step.input)
    }

    #[inline(never)]
    fn step_indirectly(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let index = self.track.steps;
        let outcome = self.step_in_factors(Step::new(&self.model, index, observation, input)?);
        if outcome.is_ok() && self.route.retry <= index {
            self.route.retry = index + REST;
        }
        outcome
    }

    #[inline(always)]
    fn step_in_factors(&mut self, step: Step<M>) -> Result<Estimate<T, D>, Error> {
        let (mut belief, mut covariance) = (Normal::independent(T::zero()), [[T::zero(); D]; D]);
        if let Some(correction) = self.recursion().step_in_factors(
            self.track.latest(),
            self.with_latest(&step),
            &mut belief,
            &mut covariance,
        ) && is_ordinary(&step, &belief, &covariance, &correction)
        {
            let (log_density, is_lost) = self.keep(step, &belief, &correction);
            return Ok(estimate(belief.mean, covariance, log_density, is_lost));
        }
        self.careful_step(step.observation, step.input)
    }

    #[cold]
    #[inline(never)]
    fn careful_step(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let index = self.track.steps;
        let step @ Step { input, .. } = Step::new(&self.model, index, observation, input)?;
        let estimate =
            self.track.step(&mut Recursion::<M, L>::new(&self.model, self.level), step)?;
        self.route.phase = self.unsettled_phase();
        self.route.calm.restart(index, input);
        self.flush_if_due();
        Ok(estimate)
    }

    pub(super) fn unsettled_phase(&self) -> Phase<M> {
        let track = &self.track;
        let needs_care = track.steps == 0 || track.is_in_doubt() || track.latest().is_diffuse();
        if needs_care { Phase::Careful } else { Phase::Running }
    }

    /// The step before, if the transition reads it, and this one.
    #[inline(always)]
    fn with_latest<'a>(&'a self, step: &'a Step<M>) -> [&'a Step<M>; 2] {
        [
            if M::READS_OBSERVATION {
                self.track.latest_step.as_ref().unwrap_or(step)
            } else {
                step
            },
            step,
        ]
    }

    /// Keeps an ordinary step's belief. Returns its log-density, and whether the track is lost.
    #[inline(always)]
    fn keep(
        &mut self,
        step: Step<M>,
        belief: &Normal<T, D>,
        correction: &Correction<T, D, P>,
    ) -> (f64, bool) {
        let latest = self.track.latest_mut();
        let has_settled =
            const { Self::SETTLES } && self.route.calm.note(&step, &latest.factor, &belief.factor);
        (*latest, self.route.phase) = (*belief, Phase::Running);
        if const { Self::SETTLES } && has_settled {
            self.settle(step.index, step.input);
        }
        // It comes last, so that little is live across the call of the logarithm.
        let (mut density, mut excess) = (0.0, T::zero());
        if step.is_observed() {
            density =
                log_density(log_peak(&correction.variances, &seen(&step)), correction.distance);
            excess = misfit(correction.distance, &seen(&step));
        }
        (density, self.count(step, density, excess))
    }

    #[inline(always)]
    fn count(&mut self, step: Step<M>, log_density: f64, misfit: T) -> bool {
        let is_lost = self.track.count_in_place::<Recursion<M, L>, D>(step, log_density, misfit);
        self.flush_if_due();
        is_lost
    }

    #[cold]
    #[inline(never)]
    pub(super) fn settle(&mut self, index: u64, input: M::Input) {
        let gain = Step::unobserved(&self.model, index, input)
            .and_then(|step| self.recursion().gain(self.track.latest(), &step));
        self.route.phase = gain.map_or(Phase::Running, Phase::Settled);
    }

    #[inline(always)]
    fn flush_if_due(&mut self) {
        if self.track.steps.is_multiple_of(FLUSH_PERIOD) {
            self.flush();
        }
    }

    #[inline(never)]
    fn flush(&mut self) {
        let latest = self.track.latest_mut();
        // A settled gain belongs to the factor as it is.
        let mut belief = *latest;
        belief.flush();
        match self.route.phase {
            Phase::Settled(_) => latest.mean = belief.mean,
            _ => *latest = belief,
        }
    }
}

/// Whether a step needs no closer look.
#[inline(always)]
fn is_ordinary<M: Model<Observation = [T; P]>, T: Real, const D: usize, const P: usize>(
    step: &Step<M>,
    belief: &Normal<T, D>,
    covariance: &Matrix<T, D, D>,
    Correction { distance, variances, .. }: &Correction<T, D, P>,
) -> bool {
    is_plain(&belief.mean, covariance)
        && (!step.is_observed()
            || is_unremarkable(*distance, variances, &step.observation)
                && variances.iter().all(|&variance| variance <= T::MAX))
}
