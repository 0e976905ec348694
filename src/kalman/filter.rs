//! The Kalman filter: exact, extended or unscented.

use core::marker::PhantomData;

use super::KalmanSmoother;
use super::dense::finite_part;
use super::engine::Engine;
use super::linearisation::{Exact, Linearisation};
use super::normal::{FactoredNormal, NormalOf, moments};
use super::recovery::{Advance, Reserve};
use super::settled::{Calm, Gain, spread_inputs};
use crate::model::local::Factor;
use crate::model::{Array, Estimate, Filter, Forecast, Model, NO_HORIZON, Step};
use crate::numeric::matrix::sum;
use crate::{Error, Number, Real, SimdLevel};

/// Specks decay so slowly that it is enough to clear them this often.
pub(super) const FLUSH_PERIOD: u64 = 16;

/// The exact filter for a linear-Gaussian model, and with another [`Linearisation`], an
/// approximate one for any model. Those take each noise by its mean and variance.
///
/// It keeps its covariance in factored form, so that it stays valid in `f32` and under singular
/// noise. Once that covariance has stopped changing, an exact filter updates the mean alone.
///
/// ```
/// use statefold::{models::{LocalLevel, Lorenz63}, prelude::*};
///
/// let mut filter = LocalLevel::new(1.0, 1.0, 0.0, 1.0)?.kalman_filter();
/// assert_eq!(filter.step([2.0])?.mean[0], 1.0);
/// assert_eq!(filter.step([f64::NAN])?.covariance[(0, 0)], 1.5);
///
/// let mut filter = Lorenz63::default().unscented_filter(); // or `extended_filter`
/// assert!(filter.step([5.0, f64::NAN, 20.0])?.covariance[(0, 0)] < 2.0);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct KalmanFilter<M: Model, L = Exact> {
    pub(super) model: M,
    pub(super) belief: NormalOf<M>,
    pub(super) phase: Phase<M>,
    pub(super) calm: Calm<M>,
    /// The first step at which the direct route is tried again.
    pub(super) retry: u64,
    /// Kept only if the transition reads it.
    pub(super) latest: Option<Step<M>>,
    pub(super) steps: u64,
    pub(super) log_likelihood: f64,
    pub(super) level: SimdLevel,
    linearisation: PhantomData<L>,
}

#[derive(Clone, Debug)]
pub(super) enum Phase<M: Model> {
    /// Before the first step, and while any state is diffuse.
    Starting,
    Running,
    Settled(Gain<M>),
    Recovering(Reserve<NormalOf<M>>),
}

impl<M: Model, L> KalmanFilter<M, L> {
    pub(super) fn new(model: M) -> Self {
        let input = M::Input::repeat(M::Real::of(0.0));
        Self {
            model,
            belief: FactoredNormal::blank::<M>(),
            phase: Phase::Starting,
            calm: Calm { disturbed: 0, input, moved: 0 },
            retry: 0,
            latest: None,
            steps: 0,
            log_likelihood: 0.0,
            level: SimdLevel::best(),
            linearisation: PhantomData,
        }
    }

    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// Pins the instruction set, for equal bits on different machines.
    pub fn with_simd_level(self, level: SimdLevel) -> Self {
        Self { level, ..self }
    }

    /// The smoother that goes with this filter.
    pub fn smoother(self) -> KalmanSmoother<M, L> {
        KalmanSmoother::new(self.model, self.level)
    }

    #[inline(always)]
    pub(super) fn engine(&self) -> Engine<'_, M, L> {
        Engine::new(&self.model, self.level)
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    pub(super) const SETTLES: bool = L::EXACT && spread_inputs::<M>().is_some();

    #[cold]
    #[inline(never)]
    pub(super) fn settle(&mut self, index: u64, input: M::Input) {
        let gain = Step::unobserved(&self.model, index, input)
            .and_then(|step| self.engine().gain(&self.belief, &step));
        self.phase = gain.map_or(Phase::Running, Phase::Settled);
    }

    #[inline(never)]
    fn flush(&mut self) {
        // A settled gain belongs to the factor as it is.
        let mut belief = self.belief;
        belief.flush();
        match self.phase {
            Phase::Settled(_) => self.belief.mean = belief.mean,
            _ => self.belief = belief,
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn careful_step(
        &mut self,
        observation: [T; P],
        input: M::Input,
    ) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.model, self.steps, observation, input)?;
        let reserve =
            if let Phase::Recovering(reserve) = &self.phase { Some(reserve) } else { None };
        let (outcome, reserve) = self.engine().watched_step(
            (&self.belief, reserve),
            self.latest.as_ref(),
            &step,
            self.log_likelihood,
        )?;
        self.belief = outcome.belief;
        self.phase = match reserve {
            Some(reserve) => Phase::Recovering(reserve),
            None if self.belief.is_diffuse() => Phase::Starting,
            None => Phase::Running,
        };
        self.calm.restart(step.index, input);
        self.count(step, outcome.estimate.log_density);
        Ok(outcome.estimate)
    }

    #[inline(always)]
    pub(super) fn count(&mut self, step: Step<M>, log_density: f64) {
        (self.steps, self.log_likelihood) = (step.index + 1, self.log_likelihood + log_density);
        if M::READS_OBSERVATION {
            self.latest = Some(step);
        }
        if self.steps.is_multiple_of(FLUSH_PERIOD) {
            self.flush();
        }
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> Filter<T, D, P, U>
    for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    #[inline]
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        self.usual_step(observation, input)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let (engine, mut state, mut last) = (self.engine(), self.belief, None);
        for (index, &input) in (self.steps..).zip(inputs) {
            let step = Step::unobserved(&self.model, index, input)?;
            state = engine.prior(&state, last.as_ref().or(self.latest.as_ref()), &step)?;
            last = Some(step);
        }
        let (step, Factor { columns, pivots }) = (last.ok_or(NO_HORIZON)?, &state.factor);
        let law = L::observation(&self.model, self.level, &step, &state)?;
        let readings = Engine::<M, L>::response(&law).along::<[T; P], true>(&state.factor);
        let (mut spread, noise) =
            (finite_part(&readings, pivots), finite_part(&law.noise.columns, &law.noise.pivots).0);
        spread.0 = sum(&spread.0, &noise);
        Ok(Forecast {
            state: moments(
                state.mean,
                &finite_part(columns, pivots),
                "the state's forecast",
                step.index,
            )?,
            observation: moments(law.mean, &spread, "the observation's forecast", step.index)?,
        })
    }

    fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    fn steps(&self) -> u64 {
        self.steps
    }

    fn reset(&mut self) {
        (self.phase, self.retry, self.latest, self.steps, self.log_likelihood) =
            (Phase::Starting, 0, None, 0, 0.0);
    }
}
