//! The one place that chooses how a step is computed.
//!
//! Each route is tried in turn, from the cheapest, and hands on what it cannot vouch for: the
//! settled gain, the covariance itself, its factors, and last the recursion with every check.

use super::KalmanFilter;
use crate::engine::Tick;
use crate::kalman::arithmetic::column::{Kernel, Rows, WIDE};
use crate::kalman::arithmetic::dense;
use crate::kalman::arithmetic::factor::Correction;
use crate::kalman::arithmetic::normal::{FLUSH_PERIOD, Normal, NormalOf, estimate, flushed};
use crate::kalman::arithmetic::strip::{OnStrips, Strip};
use crate::kalman::linearisation::Linearisation;
use crate::kalman::recursion::Recursion;
use crate::kalman::recursion::checks::{
    is_plain, is_unremarkable, log_density, log_peak, misfit, seen,
};
use crate::kalman::recursion::curved::Opinion;
use crate::kalman::recursion::rounding::ROUNDING_PERIOD;
use crate::kalman::recursion::settled::{
    Calm, Gain, has_covariance_moved, has_factor_moved, spread_inputs,
};
use crate::kalman::recursion::unfactored::{Trial, Unfactored, UnfactoredOf, is_wide};
use crate::model::{Array, Estimate, Health, Model, Step};
use crate::numeric::matrix::Matrix;
use crate::numeric::place::apart;
use crate::{Error, Number, Real};

/// The steps for which a route on the covariance rests after a failure, which would likely recur.
pub(super) const REST: u64 = 8;

/// What the choice of a route remembers. It changes no result by more than rounding.
#[derive(Clone, Debug)]
pub(super) struct Route<M: Model> {
    pub phase: Phase<M>,
    pub calm: Calm<M>,
    /// The first step at which the covariance itself is tried again.
    pub retry: u64,
    pub unfactored: UnfactoredOf<M>,
    /// Whether the latest step raised a warning that only a careful step can see.
    pub is_wary: bool,
    pub opinion: Option<Opinion<NormalOf<M>>>,
}

#[derive(Clone, Debug)]
pub(super) enum Phase<M: Model> {
    /// Before the first step, while any state is diffuse, while there is a reserve or a second
    /// opinion, and always if some state has bounds.
    Careful,
    Running,
    /// The route holds the covariance, and the belief's factor is out of date.
    Unfactored,
    Settled(Gain<M>),
}

impl<M: Model> Route<M> {
    #[inline(always)]
    pub fn new() -> Self {
        let calm = Calm { disturbed: 0, input: Array::repeat(Number::of(0.0)), moved: 0 };
        Self {
            phase: Phase::Careful,
            calm,
            retry: 0,
            unfactored: Unfactored::blank::<M>(),
            is_wary: false,
            opinion: None,
        }
    }

    #[inline(always)]
    pub fn rewind_to(&mut self, other: &Self) {
        self.phase.clone_from(&other.phase);
        self.opinion.clone_from(&other.opinion);
        self.is_wary = other.is_wary;
        (self.calm, self.retry) = (other.calm.clone(), other.retry);
        if let Phase::Unfactored | Phase::Settled(_) = other.phase {
            self.unfactored.copy_from(&other.unfactored);
        }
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
        self.0.step_by_regressions::<V, W>(*self.1, *self.2)
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> OnStrips<T> for Whole<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type Output = Result<Estimate<T, D>, Error>;

    #[inline(always)]
    fn with_strips<V: Strip<T, N>, const N: usize>(self) -> Self::Output {
        self.0.step_by_slopes::<V, N>(*self.1, *self.2)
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
        if const { Recursion::<M, L>::BOUNDED } {
            return self.careful_step(observation, input);
        }
        if self.is_rounding_due() && self.is_rounding(observation, input) {
            self.refresh_factor();
            return self.careful_step(observation, input);
        }
        if const { Recursion::<M, L>::REGRESSED || Recursion::<M, L>::UNFACTORED && D >= WIDE } {
            self.dispatched_step(&observation, &input)
        } else {
            self.step_by_slopes::<T, 1>(observation, input)
        }
    }

    /// One copy of each level's kernel serves all callers.
    #[inline(never)]
    fn dispatched_step(
        &mut self,
        observation: &[T; P],
        input: &M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let level = self.level;
        let whole = Whole(self, observation, input);
        if const { L::PROJECTED } { whole.run(level) } else { whole.run_on_strips::<D>(level) }
    }

    #[inline(always)]
    fn step_by_slopes<V: Strip<T, N>, const N: usize>(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.model, self.track.steps, observation, input)?;
        if const { Self::SETTLES }
            && let Phase::Settled(gain) = &self.route.phase
            && self.route.calm.continues(&step)
            && let Some((mean, log_density, misfit)) =
                self.recursion().settled_step::<V, N>(gain, self.track.latest(), &step)
        {
            self.track.latest_mut().mean = mean;
            let is_lost = self.count(step, log_density, misfit);
            return Ok(self.held_estimate(mean, log_density, is_lost));
        }
        if const { !Recursion::<M, L>::UNFACTORED } {
            return match self.step_in_factors(step) {
                Some(estimate) => Ok(estimate),
                None => self.careful_step(observation, input),
            };
        }
        if let Phase::Unfactored = self.route.phase
            && let Some(trial) = Recursion::<M, L>::new(&self.model, self.level)
                .step_unfactored::<V, N>(
                    self.track.latest(),
                    &mut self.route.unfactored,
                    with_latest(&self.track.latest_step, &step),
                )
            && let Some((mean, log_density, is_lost)) = self.accept(step, trial)
        {
            return Ok(self.held_estimate(mean, log_density, is_lost));
        }
        self.step_indirectly(observation, input)
    }

    /// Keeps a trial whose readings are ordinary. Returns its mean, its log-density, and whether the
    /// track is lost.
    #[inline(always)]
    pub(super) fn accept(
        &mut self,
        step: Step<M>,
        Trial { mean, pivots, correction }: Trial<T, D, P>,
    ) -> Option<([T; D], f64, bool)> {
        (are_ordinary(&step, &correction) && self.recursion().holds(&step, &mean, &correction))
            .then_some(())?;
        let held = &mut self.route.unfactored;
        let has_settled = const { Self::SETTLES }
            && self.route.calm.note(&step, || has_covariance_moved(held.latest(), held.next()));
        held.accept(pivots);
        self.track.latest_mut().mean = mean;
        let (log_density, is_lost) = self.conclude(step, &correction, has_settled);
        Some((mean, log_density, is_lost))
    }

    /// With the covariance that the route holds, while it is unfactored or settled.
    #[inline(always)]
    pub(super) fn held_estimate(
        &self,
        mean: [T; D],
        log_density: f64,
        is_lost: bool,
    ) -> Estimate<T, D> {
        let mut covariance = [[T::zero(); D]; D];
        self.route.unfactored.latest().write_to(&mut covariance);
        estimate(mean, covariance, log_density, is_lost)
    }

    #[inline(always)]
    fn step_by_regressions<V: Rows<T, D>, W: Rows<T, P>>(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.model, self.track.steps, observation, input)?;
        let (mut belief, mut covariance) = (Normal::independent(T::zero()), [[T::zero(); D]; D]);
        if let Phase::Running = self.route.phase
            && self.route.retry <= step.index
            && let Some(correction) = self.recursion().step_by_regressions::<V, W>(
                self.track.latest(),
                [&step; 2],
                &mut belief,
                &mut covariance,
            )
            && is_plain(&belief.mean, &covariance)
            && are_ordinary(&step, &correction)
            && self.recursion().holds(&step, &belief.mean, &correction)
        {
            let (log_density, is_lost) = self.keep(step, &belief, &correction);
            return Ok(estimate(belief.mean, covariance, log_density, is_lost));
        }
        self.step_indirectly(observation, input)
    }

    /// A step in factors, of a filter that has a quicker route.
    #[inline(never)]
    fn step_indirectly(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let index = self.track.steps;
        let has_failed = match self.route.phase {
            Phase::Unfactored => true,
            Phase::Running => L::PROJECTED && self.route.retry <= index,
            Phase::Careful | Phase::Settled(_) => false,
        };
        self.refresh_factor();
        let step = Step::new(&self.model, index, observation, input)?;
        let mut outcome = apart(|| self.step_in_factors(step).ok_or(Error::NoEstimate));
        if outcome.is_err() {
            outcome = self.careful_step(observation, input);
        }
        if let Ok(Estimate { covariance, .. }) = &outcome {
            let route = &mut self.route;
            if has_failed {
                route.retry = index + REST;
            } else if const { Recursion::<M, L>::UNFACTORED }
                && let Phase::Running = route.phase
                && route.retry <= index
                && route.unfactored.open(&covariance.data.0, &self.track.latest().factor.pivots)
            {
                route.phase = Phase::Unfactored;
            }
        }
        outcome
    }

    /// Brings the latest belief's factor up to date, which changes no later result.
    #[inline(always)]
    pub(super) fn refresh_factor(&mut self) {
        if const { Recursion::<M, L>::UNFACTORED }
            && let Phase::Unfactored = self.route.phase
        {
            let factor = &mut self.track.latest_mut().factor;
            dense::factorise_padded(self.level, self.route.unfactored.latest(), factor);
        }
    }

    /// Whether the latest estimate's `covariance` has all the digits of the belief.
    #[inline(always)]
    pub(in crate::kalman) fn is_wide(&self, covariance: &Matrix<T, D, D>) -> bool {
        matches!(self.route.phase, Phase::Unfactored)
            || is_wide(covariance, &self.track.latest().factor.pivots)
    }

    /// The latest belief, in factors.
    #[inline(always)]
    pub(super) fn belief(&self) -> Normal<T, D> {
        let mut belief = *self.track.latest();
        if const { Recursion::<M, L>::UNFACTORED }
            && let Phase::Unfactored = self.route.phase
        {
            dense::factorise_padded(self.level, self.route.unfactored.latest(), &mut belief.factor);
        }
        belief
    }

    #[inline(always)]
    fn step_in_factors(&mut self, step: Step<M>) -> Option<Estimate<T, D>> {
        let (mut belief, mut covariance) = (Normal::zeros(), [[T::zero(); D]; D]);
        if !matches!(self.route.phase, Phase::Careful)
            && let Some(correction) = self.recursion().step_in_factors(
                self.track.latest(),
                with_latest(&self.track.latest_step, &step),
                &mut belief,
                &mut covariance,
            )
            && is_plain(&belief.mean, &covariance)
            && are_ordinary(&step, &correction)
            && self.recursion().holds(&step, &belief.mean, &correction)
        {
            let (log_density, is_lost) = self.keep(step, &belief, &correction);
            return Some(estimate(belief.mean, covariance, log_density, is_lost));
        }
        None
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
        let mut engine = Recursion::<M, L>::new(&self.model, self.level)
            .iterating(self.iterations)
            .given(self.is_given);
        let (track, opinion) = (&mut self.track, &mut self.route.opinion);
        let estimate =
            if const { Recursion::<M, L>::CURVED } && (step.is_observed() || opinion.is_some()) {
                apart(|| {
                    let (old, before) = (*track.latest(), track.latest_step.clone());
                    let mut estimate = track.careful_step(&mut engine, step.clone())?;
                    let tick = Tick { before: before.as_ref(), step: &step };
                    engine.consult(opinion, [&old, track.latest()], tick, &mut estimate);
                    Ok::<_, Error>(estimate)
                })?
            } else {
                track.careful_step(&mut engine, step)?
            };
        let Health { undetermined, imprecise, .. } = estimate.health;
        self.route.is_wary = undetermined || imprecise && const { Recursion::<M, L>::ROUNDS };
        self.route.phase = self.unsettled_phase();
        self.route.calm.restart(index, input);
        self.flush_if_due();
        Ok(estimate)
    }

    #[inline(always)]
    pub(super) fn is_rounding_due(&self) -> bool {
        (const { Recursion::<M, L>::ROUNDS }) && self.track.steps.is_multiple_of(ROUNDING_PERIOD)
    }

    #[cold]
    #[inline(never)]
    fn is_rounding(&self, observation: [T; P], input: M::Input) -> bool {
        Step::new(&self.model, self.track.steps, observation, input)
            .is_ok_and(|step| self.recursion().rounds_increments(&self.belief(), &step))
    }

    pub(super) fn unsettled_phase(&self) -> Phase<M> {
        let track = &self.track;
        let needs_care = track.steps == 0
            || track.is_in_doubt()
            || track.latest().is_diffuse()
            || self.route.is_wary
            || self.route.opinion.is_some();
        if needs_care { Phase::Careful } else { Phase::Running }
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
        let has_settled = const { Self::SETTLES }
            && self.route.calm.note(&step, || has_factor_moved(&latest.factor, &belief.factor));
        (*latest, self.route.phase) = (*belief, Phase::Running);
        self.conclude(step, correction, has_settled)
    }

    #[inline(always)]
    fn conclude(
        &mut self,
        step: Step<M>,
        correction: &Correction<T, D, P>,
        has_settled: bool,
    ) -> (f64, bool) {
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
        self.refresh_factor();
        let gain = Step::unobserved(&self.model, index, input)
            .and_then(|step| self.recursion().gain(self.track.latest(), &step));
        self.route.phase = gain.map_or(Phase::Running, Phase::Settled);
        // As a restored filter finds it.
        let mut covariance = [[T::zero(); D]; D];
        self.recursion().covariance(&self.track.latest().factor, &mut covariance);
        self.route.unfactored.latest_mut().read_from(&covariance);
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
        match self.route.phase {
            // A settled gain belongs to the factor as it is.
            Phase::Settled(_) => latest.mean = flushed(latest.mean, &latest.factor.pivots),
            Phase::Unfactored => latest.mean = flushed(latest.mean, &self.route.unfactored.pivots),
            Phase::Careful | Phase::Running => latest.flush(),
        }
    }
}

/// The step before, if the transition reads it, and this one.
#[inline(always)]
pub(super) fn with_latest<'a, M: Model>(
    latest: &'a Option<Step<M>>,
    step: &'a Step<M>,
) -> [&'a Step<M>; 2] {
    [latest.as_ref().filter(|_| M::READS_OBSERVATION).unwrap_or(step), step]
}

/// Whether a step's readings need no closer look.
#[inline(always)]
fn are_ordinary<M: Model<Observation = [T; P]>, T: Real, const D: usize, const P: usize>(
    step: &Step<M>,
    Correction { distance, variances, .. }: &Correction<T, D, P>,
) -> bool {
    !step.is_observed()
        || is_unremarkable(*distance, variances, &step.observation)
            && variances.iter().all(|&variance| variance <= T::MAX)
}
