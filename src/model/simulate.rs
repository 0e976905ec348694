//! Drawing from a model.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

use rand_core::{Rng, SeedableRng};

use super::{Array, Model, NoInputs, Of, Step};
use crate::dist::{Draws, Noise};
use crate::numeric::matrix::all_finite;
use crate::{Error, Generator, Number, Real};

/// A model that can be drawn from. Every [`model!`](crate::model!) is.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be simulated",
    note = "declare it with `model!`, or implement `Simulate` for it",
    note = "a `Diffuse` start cannot be drawn from; only `kalman_filter` takes one"
)]
pub trait Simulate: Model {
    /// Draws the state at step 0.
    fn sample_initial<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        noise: &mut impl Noise<S>,
    ) -> Of<Self::State, S>;

    /// Draws the state at `step`, from the state and the complete observation of the step before.
    fn sample_next<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        observation: Of<Self::Observation, S>,
        noise: &mut impl Noise<S>,
    ) -> Of<Self::State, S>;

    /// Draws the components that are NaN in `step.observation`, given the state and the other
    /// components. What it returns for those others is ignored.
    fn sample_observation<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        noise: &mut impl Noise<S>,
    ) -> Of<Self::Observation, S>;

    /// A simulation that advances on request, as a closed loop needs. It allocates nothing.
    fn simulator(&self, seed: u64) -> Simulator<Self> {
        Simulator { model: self.clone(), draws: Draws::new(seed), steps: 0, latest: None }
    }

    /// A [`simulator`](Self::simulator) that is seeded with 256 bits from any generator of `rand`.
    /// It does not keep `rng`.
    fn simulator_from_rng<R: Rng + ?Sized>(&self, rng: &mut R) -> Simulator<Self> {
        let draws = Generator::from_rng(rng).into();
        Simulator { model: self.clone(), draws, steps: 0, latest: None }
    }

    /// Simulates `steps` steps.
    ///
    /// ```
    /// use statefold::{models::LocalLevel, prelude::*};
    ///
    /// let path = LocalLevel::new(1.0, 0.1, 0.0, 1.0)?.simulate(500, 7)?;
    /// assert_eq!(path.observations.len(), 500);
    /// # Ok::<(), statefold::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a value comes out NaN or infinite.
    #[cfg(feature = "alloc")]
    fn simulate(
        &self,
        steps: usize,
        seed: u64,
    ) -> Result<Trajectory<Self::State, Self::Observation>, Error>
    where
        Self::Input: NoInputs,
    {
        self.simulate_with(NoInputs::none(steps), seed)
    }

    /// Simulates one step for each of `inputs`.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    #[cfg(feature = "alloc")]
    fn simulate_with(
        &self,
        inputs: &[Self::Input],
        seed: u64,
    ) -> Result<Trajectory<Self::State, Self::Observation>, Error> {
        self.simulator(seed).run(inputs)
    }

    /// Simulates `steps` steps from any generator of `rand`, which each call moves on.
    ///
    /// ```
    /// use rand::SeedableRng;
    /// use statefold::{models::LocalLevel, prelude::*};
    ///
    /// let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(7);
    /// let model = LocalLevel::new(1.0, 0.1, 0.0, 1.0)?;
    /// assert_ne!(model.simulate_from_rng(500, &mut rng)?, model.simulate_from_rng(500, &mut rng)?);
    /// # Ok::<(), statefold::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a value comes out NaN or infinite.
    #[cfg(feature = "alloc")]
    fn simulate_from_rng<R: Rng + ?Sized>(
        &self,
        steps: usize,
        rng: &mut R,
    ) -> Result<Trajectory<Self::State, Self::Observation>, Error>
    where
        Self::Input: NoInputs,
    {
        self.simulator_from_rng(rng).run(NoInputs::none(steps))
    }
}

/// One simulated step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sample<X, Y> {
    /// The hidden state.
    pub state: X,
    /// Its observation.
    pub observation: Y,
}

/// A simulated or recorded series.
#[cfg(feature = "alloc")]
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trajectory<X, Y> {
    /// The hidden state at each step.
    pub states: Vec<X>,
    /// The observation at each step.
    pub observations: Vec<Y>,
}

#[cfg(feature = "alloc")]
impl<X, Y> Trajectory<X, Y> {
    /// A recorded series, with one state for each observation.
    pub const fn new(states: Vec<X>, observations: Vec<Y>) -> Self {
        Self { states, observations }
    }
}

/// A running simulation, from [`Simulate::simulator`].
#[derive(Clone, Debug)]
pub struct Simulator<M: Model> {
    model: M,
    draws: Draws,
    steps: u64,
    latest: Option<Sample<M::State, M::Observation>>,
}

impl<M: Simulate> Simulator<M> {
    /// Draws the next step.
    ///
    /// # Errors
    ///
    /// If a value comes out NaN or infinite. The state then stays where it was.
    pub fn step(&mut self) -> Result<Sample<M::State, M::Observation>, Error>
    where
        M::Input: NoInputs,
    {
        self.step_with(NoInputs::none(1)[0])
    }

    /// Draws the next step, under the inputs that apply on the way to it.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    pub fn step_with(
        &mut self,
        input: M::Input,
    ) -> Result<Sample<M::State, M::Observation>, Error> {
        let step = Step::unobserved(&self.model, self.steps, input)?;
        let state = match self.latest {
            None => self.model.sample_initial(&step, &mut self.draws),
            Some(latest) => self.model.sample_next(
                &step,
                general(latest.state),
                general(latest.observation),
                &mut self.draws,
            ),
        };
        let observation = self.model.sample_observation(&step, state.clone(), &mut self.draws);
        let sample = Sample {
            state: finite(state.as_ref(), "the simulated state", self.steps)?,
            observation: finite(observation.as_ref(), "the simulated observation", self.steps)?,
        };
        self.latest = Some(sample);
        self.steps += 1;
        Ok(sample)
    }

    /// Draws one step for each of `inputs`.
    ///
    /// # Errors
    ///
    /// As for [`step_with`](Self::step_with). The steps before the error stay taken.
    #[cfg(feature = "alloc")]
    pub fn run(
        &mut self,
        inputs: &[M::Input],
    ) -> Result<Trajectory<M::State, M::Observation>, Error> {
        let samples =
            inputs.iter().map(|&input| self.step_with(input).map(|s| (s.state, s.observation)));
        let (states, observations) = samples.collect::<Result<_, _>>()?;
        Ok(Trajectory { states, observations })
    }
}

/// The same array, under the type that generic methods take.
fn general<A: Array>(array: A) -> Of<A, A::Item> {
    A::build(|i| array.as_ref()[i])
}

fn finite<T: Real, A: Array<Item = T>>(
    values: &[T],
    quantity: &'static str,
    step: u64,
) -> Result<A, Error> {
    let mut array = A::repeat(T::zero());
    array.as_mut().copy_from_slice(values);
    if all_finite(values) { Ok(array) } else { Err(Error::NotFinite { quantity, step }) }
}

/// Draws the state at `step` from the `state` at the one `before`, or afresh if there is none.
#[inline(always)]
pub(crate) fn propagate<M, S: Number, const D: usize, const P: usize>(
    model: &M,
    before: Option<&Step<M>>,
    step: &Step<M>,
    state: [S; D],
    noise: &mut impl Noise<S>,
) -> [S; D]
where
    M: Simulate<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
{
    match before {
        Some(before) => {
            model.sample_next(step, state, completed(model, before, state, noise), noise)
        }
        None => model.sample_initial(step, noise),
    }
}

/// A step's observation, for the transition to read. Each particle draws its own value for what
/// was missing, which integrates it out.
#[inline(always)]
pub(crate) fn completed<M, S: Number, const D: usize, const P: usize>(
    model: &M,
    step: &Step<M>,
    state: [S; D],
    noise: &mut impl Noise<S>,
) -> [S; P]
where
    M: Simulate<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
{
    let mut observation = [S::of(0.0); P];
    if M::READS_OBSERVATION {
        if !step.is_complete() {
            observation = model.sample_observation(step, state, noise);
        }
        step.overwrite_observed(&mut observation);
    }
    observation
}
