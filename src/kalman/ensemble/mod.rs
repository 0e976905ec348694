//! The ensemble Kalman filter with perturbed observations, and its smoother.

mod analysis;

mod checkpoint;
mod members;
mod running;
#[cfg(feature = "alloc")]
mod smoother;

use core::fmt::Debug;

use crate::checkpoint::Archive;
use crate::dist::Draws;
use crate::engine::{
    Data, Engine, Outcome, SURPRISE, State, Tick, Track, normal_misfit, progress_methods,
    recovery_methods,
};
use crate::model::{
    Array, Estimate, Filter, Forecast, Health, Model, Of, Simulate, Space, StateSpace, Step,
    propagate,
};
use crate::numeric::sealed::Sealed;
use crate::numeric::{Column, Generator, Inline, Lanes, Stream, dispatch};
use crate::precision::{is_imprecise, is_suspect};
use crate::{Error, Number, Real, SimdLevel};
use analysis::{forecast, update};

use members::{Members, summary};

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
    track: Track<Ensemble<Of<M::State, Column<M::Real, N, Inline>>>, Step<M>, M::Real>,
    seed: u64,
    level: SimdLevel,
}

#[derive(Clone, Debug)]
struct Ensemble<Members> {
    members: Members,
    generator: Generator,
    imprecise: bool,
}

impl<Members: Clone> State for Ensemble<Members> {}

impl<M: Model, const N: usize, Y> EnsembleFilter<M, N, Y> {
    pub(crate) fn new(model: M, dynamics: Y, seed: u64) -> Self {
        const { assert!(N >= 2, "an ensemble needs two members to have a covariance") };
        const {
            assert!(
                !StateSpace::<M>::HAS_WHOLE,
                "an ensemble's update would blur whole-number states; use `particle_filter`, `rao_blackwell_filter` or `imm_filter`"
            );
        }
        let ensemble = || Ensemble {
            members: M::State::build(|_| Default::default()),
            generator: Generator::for_stream(seed, Stream::Filter),
            imprecise: false,
        };
        Self { model, dynamics, track: Track::new(ensemble), seed, level: SimdLevel::best() }
    }

    recovery_methods!(track);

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
        EnsembleSmoother { filter: self.without_recovery() }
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
        let members = &self.track.latest().members;
        (0..if self.track.steps > 0 { N } else { 0 })
            .map(|i| core::array::from_fn(|d| members[d][i]))
    }

    /// Takes a step. `show` sees the members before the observation moves them, the main ones first.
    fn advance(
        &mut self,
        observation: [T; P],
        input: [T; U],
        show: &mut dyn FnMut(&Members<T, D, N>),
    ) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.model, self.track.steps, observation, input)?;
        let Self { ref model, ref dynamics, level, .. } = *self;
        self.track.step(&mut Stepper::<M, Y, T, D, N> { model, dynamics, level, show }, step)
    }

    /// The last of the coming steps that have these inputs, the members there, and draws to go on with.
    fn look_ahead(
        &self,
        inputs: impl IntoIterator<Item = [T; U]>,
    ) -> Result<(Step<M>, Members<T, D, N>, Draws), Error> {
        let Ensemble { members, generator, .. } = self.track.latest();
        let mut members = members.clone();
        let mut draws = Draws::for_lanes(generator.branch(Stream::Forecast), self.level, N * D);
        let step = self.track.run_ahead(&self.model, inputs, |Tick { before, step }| {
            self.dynamics.advance::<N>(
                &self.model,
                self.level,
                (before, step),
                &mut members,
                &mut draws,
            );
            Ok(())
        })?;
        Ok((step, members, draws))
    }
}

/// A filter's settings, during a step.
struct Stepper<'a, M, Y, T: Real, const D: usize, const N: usize> {
    model: &'a M,
    dynamics: &'a Y,
    level: SimdLevel,
    show: &'a mut dyn FnMut(&Members<T, D, N>),
}

impl<M, Y: Dynamics<M>, T: Real, const D: usize, const P: usize, const N: usize> Engine<T, D>
    for Stepper<'_, M, Y, T, D, N>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    type State = Ensemble<Members<T, D, N>>;
    type Step = Step<M>;
    type Space = StateSpace<M>;
    const READS_BEFORE: bool = true;
    const IS_SAMPLE: bool = true;

    #[inline(never)]
    fn advance(
        &mut self,
        old: &Self::State,
        new: &mut Self::State,
        Tick { before, step }: Tick<'_, Step<M>>,
    ) -> Result<Outcome<T, D>, Error> {
        let (model, level, members) = (self.model, self.level, &mut new.members);
        let mut draws = Draws::for_lanes(old.generator.clone(), level, N * D);
        members.clone_from(&old.members);
        self.dynamics.advance::<N>(model, level, (before, step), members, &mut draws);
        (self.show)(members);
        let (log_density, distance) = match step.is_observed() {
            true => {
                let steps = (step, &self.blank(step, step.index)?);
                update::<M, T, D, P, N>(model, level, steps, members, &mut draws)?
            }
            false => (0.0, 0.0),
        };
        let moments = summary::<StateSpace<M>, T, D, N>(members, "a member's state", step.index)?;
        let mut estimate = Estimate::new(moments, log_density, Health::default());
        if is_suspect::<M, D>(&estimate, step.index, old.imprecise)
            && let Ok(unobserved) = self.blank(step, step.index)
        {
            estimate.health.imprecise = is_imprecise::<M, T, D, P>(
                &estimate,
                |state, noise| propagate(model, before, step, state, noise),
                |state, noise| model.sample_observation(&unobserved, state, noise),
            );
        }
        new.generator.clone_from(draws.generator());
        new.imprecise = estimate.health.imprecise;
        // Each component after the first adds about one to an ordinary distance.
        let readings = step.readings() as f64;
        let wild = 0.5 * (distance - (readings - 1.0).max(0.0)) > SURPRISE;
        estimate.health.surprised = wild;
        Ok(Outcome { estimate, misfit: T::of(normal_misfit(distance, readings)), wild })
    }

    fn blank(&self, step: &Step<M>, index: u64) -> Result<Step<M>, Error> {
        Step::unobserved(self.model, index, step.input)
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
        let (step, members, mut draws) = self.look_ahead(inputs.iter().copied())?;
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

    progress_methods!(track);

    fn reset(&mut self) {
        self.track.reset();
        self.track.latest_mut().generator = Generator::for_stream(self.seed, Stream::Filter);
    }
}
