//! What an engine is, and the policy that every filter applies around one.
//!
//! An [`Engine`] is one published recursion, from a state to the next. It knows nothing of outliers,
//! of warnings that last, or of storage. A [`Track`] holds the states and does all of that, once.

mod checkpoint;
mod memory;
mod recovery;
mod rehearsal;
#[cfg(feature = "alloc")]
mod screen;
mod strain;
mod track;

pub(crate) use rehearsal::{Rehearsal, Typical};
#[cfg(feature = "alloc")]
pub(crate) use screen::Screen;
pub(crate) use strain::{SURPRISE, Strain, normal_misfit, poor_fit};
#[cfg(feature = "alloc")]
pub(crate) use track::Progress;
pub(crate) use track::{Track, progress_methods, recovery_methods};

use crate::model::{Estimate, Model, Space, Step, check_observation};
use crate::{Error, Real};

/// The settings of a recursion over `D` states, with whatever room it needs to work in.
pub(crate) trait Engine<T: Real, const D: usize> {
    type State: State;
    type Step: Data;
    type Space: Space;

    /// Whether `advance` reads the step before.
    const READS_BEFORE: bool;
    /// Whether the belief is a sample. That cannot travel far, so recovery may have to draw a new one.
    const IS_SAMPLE: bool = false;
    /// Whether a wild reading does harm that the estimates do not show.
    const HIDES_HARM: bool = false;

    /// Predicts from `old` and updates into `new`. A first step reads no more of `old` than its generator.
    fn advance(
        &mut self,
        old: &Self::State,
        new: &mut Self::State,
        tick: Tick<'_, Self::Step>,
    ) -> Result<Outcome<T, D>, Error>;

    /// The step at `index` with the inputs of this one, and no reading.
    fn blank(&self, step: &Self::Step, index: u64) -> Result<Self::Step, Error>;

    /// Corrects the `outcome` of the latest `advance`, if its misfit was only a cheap guess.
    fn examine(
        &mut self,
        _old: &Self::State,
        _new: &mut Self::State,
        _tick: Tick<'_, Self::Step>,
        _outcome: &mut Outcome<T, D>,
    ) {
    }

    /// Writes the state without its step's reading, if `new` still holds that prediction.
    fn take_back(&self, _new: &Self::State, _step: &Self::Step, _into: &mut Self::State) -> bool {
        false
    }
}

/// All that a recursion carries from one step to the next.
pub(crate) trait State: Clone {
    /// Like `clone_from`, but it never allocates.
    fn copy_from(&mut self, other: &Self) {
        self.clone_from(other);
    }
}

/// One step's readings and inputs.
pub(crate) trait Data: Clone {
    fn index(&self) -> u64;
    /// The components of the observation that are there.
    fn readings(&self) -> usize;
}

/// A step, with the one before it if there is one and the engine reads it.
pub(crate) struct Tick<'a, K> {
    pub before: Option<&'a K>,
    pub step: &'a K,
}

impl<K> Clone for Tick<'_, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K> Copy for Tick<'_, K> {}

/// What an engine says of a step.
#[derive(Clone, Copy)]
pub(crate) struct Outcome<T: Real, const D: usize> {
    pub estimate: Estimate<T, D>,
    /// How far the log-density is below a typical one, less an allowance that makes the mean of
    /// this negative under a right model. It is 0 if nothing was read.
    pub misfit: T,
    /// Whether the step may have done lasting harm.
    pub wild: bool,
}

impl<M: Model> Data for Step<M> {
    #[inline(always)]
    fn index(&self) -> u64 {
        self.index
    }

    #[inline(always)]
    fn readings(&self) -> usize {
        present(self.observation.as_ref())
    }
}

/// The step of an engine that has no declared model.
#[derive(Clone, Debug)]
pub(crate) struct Reading<T, const P: usize> {
    pub index: u64,
    pub observation: [T; P],
}

impl<T: Real, const P: usize> Reading<T, P> {
    #[inline(always)]
    pub fn new(index: u64, observation: [T; P]) -> Result<Self, Error> {
        check_observation(&observation, index).map(|()| Self { index, observation })
    }

    pub fn missing(index: u64) -> Self {
        Self { index, observation: [T::of(f64::NAN); P] }
    }
}

impl<T: Real, const P: usize> Data for Reading<T, P> {
    #[inline(always)]
    fn index(&self) -> u64 {
        self.index
    }

    #[inline(always)]
    fn readings(&self) -> usize {
        present(&self.observation)
    }
}

#[inline(always)]
fn present<T: Real>(observation: &[T]) -> usize {
    observation.iter().filter(|y| !y.is_nan()).count()
}
