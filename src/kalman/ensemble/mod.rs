//! The ensemble Kalman filter with perturbed observations, and its smoother.

mod analysis;
mod aside;
mod checkpoint;
mod members;
mod running;
#[cfg(feature = "alloc")]
mod smoother;

use core::fmt::Debug;

use crate::checkpoint::Archive;
use crate::dist::Draws;
use crate::model::{
    Array, Estimate, Filter, Forecast, Health, Model, NO_HORIZON, Of, Simulate, Space, StateSpace,
    Step, propagate,
};
use crate::numeric::sealed::Sealed;
use crate::numeric::{Column, Generator, Inline, Lanes, Stream, dispatch};
use crate::sample::precision::{is_imprecise, is_suspect};
use crate::sample::watch::{Attempt, Beliefs, SURPRISE, Tick, Watch, Which};
use crate::{Error, Number, Real, SimdLevel};
use analysis::{forecast, update};
use aside::Aside;
use members::{Members, blank, summary};

#[cfg(feature = "alloc")]
pub use smoother::EnsembleSmoother;

/// What moves an ensemble from step to step.
pub trait Dynamics<M: Model>: Sealed + Clone + Debug {
    /// Moves the `members` from the step `before`, or draws them afresh if there is none.
    #[doc(hidden)]
    fn advance<const N: usize>(
        &self,
        model: &M,
        level: SimdLevel,
        steps: (Option<&Step<M>>, &Step<M>),
        members: &mut Of<M::State, Column<M::Real, N, Inline>>,
        draws: &mut Draws,
    );

    /// Adds to a checkpoint's identity whatever is not in the model.
    #[doc(hidden)]
    fn identify(&self, _: &mut Archive) {}
}

/// The model's own first state and transition.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Declared;

impl Sealed for Declared {}

impl<M, T: Real, const D: usize, const P: usize> Dynamics<M> for Declared
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    fn advance<const N: usize>(
        &self,
        model: &M,
        level: SimdLevel,
        (before, step): (Option<&Step<M>>, &Step<M>),
        members: &mut Members<T, D, N>,
        draws: &mut Draws,
    ) {
        dispatch!(level, I => for block in 0..N.div_ceil(T::LANES) {
            let mut state = [Lanes::<T, I>::of(0.0); D];
            for d in 0..D {
                state[d] = Lanes::load(&members[d], block);
            }
            state = propagate(model, before, step, state, draws);
            for d in 0..D {
                state[d].store(&mut members[d], block);
            }
        });
    }
}

/// Moves `N` members by the model, and shifts them by a Kalman gain taken from their covariance
/// (Evensen, 1994). It needs no density and no derivative, and keeps members where a particle filter
/// would lose them, but it hears only what an observation says linearly: nothing, of volatility.
/// The gain and the log-density take the observation for normal, with the model's mean and variance.
///
/// ```
/// use statefold::{models::Lorenz63, prelude::*};
///
/// let (model, path) = (Lorenz63::default(), Lorenz63::default().simulate(300, 1)?);
/// let mut filter = model.ensemble_filter::<100>(7);
/// let last = path.observations.iter().map(|&y| filter.step(y)).last().unwrap()?;
/// assert!((last.mean[2] - path.states[299][2]).abs() < 2.0);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct EnsembleFilter<M: Model, const N: usize, Y = Declared> {
    model: M,
    dynamics: Y,
    members: Of<M::State, Column<M::Real, N, Inline>>,
    /// The members that did without a wild reading, while the `watch` is in doubt.
    reserve: Aside<Of<M::State, Column<M::Real, N, Inline>>>,
    watch: Watch,
    imprecise: bool,
    latest: Option<Step<M>>,
    log_likelihood: f64,
    generator: Generator,
    seed: u64,
    level: SimdLevel,
}

impl<M: Model, const N: usize, Y> EnsembleFilter<M, N, Y> {
    pub(crate) fn new(model: M, dynamics: Y, seed: u64) -> Self {
        const { assert!(N >= 2, "an ensemble needs two members to have a covariance") };
        const {
            assert!(
                !StateSpace::<M>::HAS_WHOLE,
                "an ensemble's update would blur whole-number states; use `particle_filter`, `rao_blackwell_filter` or `imm_filter`"
            );
        }
        Self {
            model,
            dynamics,
            members: M::State::build(|_| Default::default()),
            reserve: Aside::new(|| M::State::build(|_| Default::default())),
            watch: Watch::default(),
            imprecise: false,
            latest: None,
            log_likelihood: 0.0,
            generator: Generator::for_stream(seed, Stream::Filter),
            seed,
            level: SimdLevel::best(),
        }
    }

    /// Runs on this instruction set, not on the best available.
    #[must_use]
    pub fn with_simd_level(self, level: SimdLevel) -> Self {
        Self { level, ..self }
    }

    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// A smoother that runs this filter, and then corrects each member from the last step back.
    #[cfg(feature = "alloc")]
    pub fn smoother(self) -> EnsembleSmoother<M, N, Y> {
        EnsembleSmoother { filter: self }
    }
}

impl<M, Y, T: Real, const D: usize, const P: usize, const U: usize, const N: usize>
    EnsembleFilter<M, N, Y>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    Y: Dynamics<M>,
{
    /// Each member's state. Empty before the first step.
    pub fn members(&self) -> impl Iterator<Item = [T; D]> {
        (0..if self.latest.is_some() { N } else { 0 })
            .map(|i| core::array::from_fn(|d| self.members[d][i]))
    }

    /// Takes a step. `show` sees the members before the observation moves them.
    fn advance(
        &mut self,
        observation: [T; P],
        input: [T; U],
        show: &mut dyn FnMut(&Members<T, D, N>),
    ) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.model, self.steps(), observation, input)?;
        let Self { ref model, ref dynamics, level, imprecise, log_likelihood, .. } = *self;
        let mut ensembles = Ensembles::<M, Y, T, D, N> {
            model,
            dynamics,
            level,
            imprecise,
            spare: (blank::<T, D, N>(), self.generator.clone()),
            main: &mut self.members,
            reserve: &mut self.reserve,
            generator: &mut self.generator,
            show,
        };
        let tick = Tick { model, before: self.latest.as_ref(), step: &step, log_likelihood };
        let estimate = self.watch.step(&mut ensembles, &tick)?;
        self.log_likelihood += estimate.log_density;
        (self.latest, self.imprecise) = (Some(step), estimate.health.imprecise);
        Ok(estimate)
    }
}

/// A filter's parts, during a step.
struct Ensembles<'a, M, Y, T: Real, const D: usize, const N: usize> {
    model: &'a M,
    dynamics: &'a Y,
    level: SimdLevel,
    imprecise: bool,
    main: &'a mut Members<T, D, N>,
    reserve: &'a mut Members<T, D, N>,
    generator: &'a mut Generator,
    /// What the latest attempt left.
    spare: (Members<T, D, N>, Generator),
    show: &'a mut dyn FnMut(&Members<T, D, N>),
}

impl<M, Y: Dynamics<M>, T: Real, const D: usize, const P: usize, const N: usize> Beliefs<M, D>
    for Ensembles<'_, M, Y, T, D, N>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    #[inline(never)]
    fn attempt(
        &mut self,
        from: Which,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<Attempt<T, D>, Error> {
        let (model, (members, generator)) = (self.model, &mut self.spare);
        let mut draws = Draws::for_lanes(self.generator.clone(), self.level, N * D);
        members.clone_from(if from == Which::Main { self.main } else { self.reserve });
        self.dynamics.advance::<N>(model, self.level, (before, step), members, &mut draws);
        if from == Which::Main {
            (self.show)(members);
        }
        let unobserved = || Step::unobserved(model, step.index, step.input);
        let (log_density, distance) = match step.is_observed() {
            true => update::<M, T, D, P, N>(
                model,
                self.level,
                (step, &unobserved()?),
                members,
                &mut draws,
            )?,
            false => (0.0, 0.0),
        };
        let moments = summary::<StateSpace<M>, T, D, N>(members, "a member's state", step.index)?;
        let mut estimate = Estimate::new(moments, log_density, Health::default());
        if is_suspect::<M, D>(&estimate, step.index, self.imprecise)
            && let Ok(unobserved) = unobserved()
        {
            estimate.health.imprecise = is_imprecise::<M, T, D, P>(
                &estimate,
                |state, noise| propagate(model, before, step, state, noise),
                |state, noise| model.sample_observation(&unobserved, state, noise),
            );
        }
        generator.clone_from(draws.generator());
        // Each component after the first adds about one to an ordinary distance.
        let seen = step.observation.iter().filter(|y| !y.is_nan()).count();
        let misfit = 0.5 * (distance - seen.saturating_sub(1) as f64);
        Ok(Attempt { estimate, misfit, wild: misfit > SURPRISE })
    }

    fn keep(&mut self, to: Which) {
        let members = if to == Which::Main { &mut *self.main } else { &mut *self.reserve };
        members.clone_from(&self.spare.0);
        self.generator.clone_from(&self.spare.1);
    }

    fn copy(&mut self, to: Which) {
        match to {
            Which::Main => self.main.clone_from(self.reserve),
            Which::Reserve => self.reserve.clone_from(self.main),
        }
    }
}

impl<M, Y, T: Real, const D: usize, const P: usize, const U: usize, const N: usize>
    Filter<T, D, P, U> for EnsembleFilter<M, N, Y>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    Y: Dynamics<M>,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        self.advance(observation, input, &mut |_| {})
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let mut draws =
            Draws::for_lanes(self.generator.branch(Stream::Forecast), self.level, N * D);
        let (mut members, mut before) = (self.members.clone(), self.latest.clone());
        for (index, &input) in (self.steps()..).zip(inputs) {
            let step = Step::unobserved(&self.model, index, input)?;
            self.dynamics.advance::<N>(
                &self.model,
                self.level,
                (before.as_ref(), &step),
                &mut members,
                &mut draws,
            );
            before = Some(step);
        }
        let step = before.filter(|_| !inputs.is_empty()).ok_or(NO_HORIZON)?;
        Ok(Forecast {
            state: summary::<StateSpace<M>, T, D, N>(&members, "the state's forecast", step.index)?,
            observation: forecast::<M, T, D, P, N>(
                &self.model,
                self.level,
                &step,
                &members,
                &mut draws,
            )?,
        })
    }

    fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    fn steps(&self) -> u64 {
        self.latest.as_ref().map_or(0, |step| step.index + 1)
    }

    fn reset(&mut self) {
        (self.latest, self.log_likelihood) = (None, 0.0);
        (self.watch, self.imprecise) = (Watch::default(), false);
        self.generator = Generator::for_stream(self.seed, Stream::Filter);
    }
}
