//! The running part of every filter: its states, its progress, and its watch over the readings.

use core::mem::MaybeUninit;

#[cfg(feature = "alloc")]
use super::Strain;
use super::memory::Memory;
use super::recovery::Watch;
use super::{Data, Engine, Outcome, State, Tick};
use crate::model::{Estimate, Model, NO_HORIZON, Step, add_log_density, step_before};

use crate::numeric::place::build_in;
use crate::{Error, Real};

/// An engine's states `S` at the latest step and the `LAG` before it. `K` is the data of a step.
///
/// A step is computed into a spare slot, and only success moves on to that. So an error changes
/// nothing, and nothing is copied.
#[derive(Clone, Debug)]
pub(crate) struct Track<S, K, T, const LAG: usize = 0> {
    pub(super) memory: Memory<S, LAG>,
    /// The latest step, if the engine reads it.
    pub latest_step: Option<K>,
    pub steps: u64,
    pub log_likelihood: f64,
    /// The earliest step that the later ones still follow from, after a retuning.
    pub since: u64,
    pub(super) watch: Watch<S, T>,
}

/// How far a filter has come, for a bank to count on from.
#[cfg(feature = "alloc")]
#[derive(Clone, Copy, Debug)]
pub struct Progress<T> {
    pub(crate) steps: u64,
    pub(crate) log_likelihood: f64,
    pub(crate) strain: T,
}

impl<S, K, T: Real, const LAG: usize> Track<S, K, T, LAG> {
    /// A track that recovers from wild readings, unless it has a lag to keep consistent.
    #[inline(always)]
    pub fn new(state: impl Fn() -> S) -> Self {
        Self::with_recovery(state, LAG == 0)
    }

    #[inline(always)]
    pub fn with_recovery(state: impl Fn() -> S, recovers: bool) -> Self {
        Self {
            memory: Memory::new(&state),
            latest_step: None,
            steps: 0,
            log_likelihood: 0.0,
            since: 0,
            watch: Watch::new(state(), recovers),
        }
    }

    /// The same, built where it will live.
    pub fn new_in(
        place: &mut MaybeUninit<Self>,
        state: impl Fn(&mut MaybeUninit<S>) -> &mut S + Copy,
    ) -> &mut Self {
        build_in!(place, Track {
            latest_step: None, steps: 0, log_likelihood: 0.0, since: 0;
            memory <= |memory| Memory::new_in(memory, state),
            watch <= |watch| Watch::new_in(watch, state, LAG == 0),
        })
    }

    /// Whether the reserve may take over.
    #[cfg(feature = "alloc")]
    pub fn recovers(&self) -> bool {
        self.watch.recovers
    }

    pub fn set_recovery(&mut self, recovers: bool) {
        self.watch.recovers = recovers;
    }

    pub fn reset(&mut self) {
        (self.latest_step, self.steps, self.log_likelihood, self.since) = (None, 0, 0.0, 0);
        self.watch.clear();
    }

    /// The state that the next step starts from, which before the first is meaningless.
    #[inline(always)]
    pub fn latest(&self) -> &S {
        &self.memory.back(0).state
    }

    #[inline(always)]
    pub fn latest_mut(&mut self) -> &mut S {
        &mut self.memory.back_mut(0).state
    }

    /// The state after the latest step, if there has been one.
    pub fn current(&self) -> Result<&S, Error> {
        self.step_before(0).map(|_| self.latest())
    }

    /// The step that is `lag` before the latest, if it can be looked back to.
    pub fn step_before(&self, lag: usize) -> Result<u64, Error> {
        Some(step_before(self.steps, lag, LAG)?)
            .filter(|&step| step >= self.since)
            .ok_or(Error::NoEstimate)
    }

    /// The steps whose states it still holds.
    pub fn remembered(&self) -> core::ops::Range<u64> {
        self.steps.saturating_sub(LAG as u64 + 1)..self.steps
    }

    /// The state at a remembered step.
    pub fn at(&self, step: u64) -> &S {
        &self.memory.back(self.steps - 1 - step).state
    }

    #[cfg(feature = "alloc")]
    pub fn at_mut(&mut self, step: u64) -> &mut S {
        &mut self.memory.back_mut(self.steps - 1 - step).state
    }

    /// Whether the track was lost at this remembered step or a later one, which a look back rests on.
    pub fn was_lost_since(&self, step: u64) -> bool {
        (0..self.steps - step).any(|lag| self.memory.back(lag).lost)
    }

    /// Replaces the latest state by what `write` makes of it, and forgets how the readings have fitted.
    pub fn replace(&mut self, write: impl FnOnce(&S, &mut S))
    where
        S: State,
    {
        write(&self.memory.back(0).state, &mut self.watch.reserve);
        self.memory.back_mut(0).state.copy_from(&self.watch.reserve);
        self.clear_warnings();
    }

    /// Forgets how the readings have fitted, for a belief that has been set anew.
    pub fn clear_warnings(&mut self) {
        self.memory.back_mut(0).lost = false;
        self.watch.clear();
    }

    /// Visits the latest state, and the reserve if there is one, to carry them over to another model.
    pub fn for_each_belief(&mut self, mut visit: impl FnMut(&mut S)) {
        visit(self.latest_mut());
        if self.is_in_doubt() {
            visit(&mut self.watch.reserve);
        }
    }

    /// Takes on all of `other` but its setting for recovery, without allocating.
    pub fn rewind_to(&mut self, other: &Self)
    where
        S: State,
        K: Clone,
    {
        // Before the first step, the latest slot may hold a generator or a starting cloud.
        for lag in 0..other.steps.clamp(1, LAG as u64 + 1) {
            let (own, source) = (self.memory.back_mut(lag), other.memory.back(lag));
            own.state.copy_from(&source.state);
            own.lost = source.lost;
        }
        self.latest_step.clone_from(&other.latest_step);
        (self.steps, self.log_likelihood, self.since) =
            (other.steps, other.log_likelihood, other.since);
        self.watch.copy_from(&other.watch);
    }

    /// Takes on the progress and the strain of a track whose states have another shape.
    #[cfg(feature = "analog")]
    pub fn go_on_from(&mut self, other: &Self) {
        (self.steps, self.log_likelihood) = (other.steps, other.log_likelihood);
        self.watch.strain = other.watch.strain;
    }

    /// Whether a reserve must be stepped too, so that no shortcut may be taken.
    #[inline(always)]
    pub fn is_in_doubt(&self) -> bool {
        self.watch.doubt.is_some()
    }

    /// `None` before the first step, and while the readings need watching one by one.
    #[cfg(feature = "alloc")]
    pub fn progress(&self) -> Option<Progress<T>> {
        let strain = self.watch.strain.sum().filter(|_| self.steps > 0 && !self.is_in_doubt())?;
        Some(Progress { steps: self.steps, log_likelihood: self.log_likelihood, strain })
    }

    /// Takes on the `progress` of steps that were taken elsewhere, and lends the state to be updated.
    #[cfg(feature = "alloc")]
    pub fn catch_up(&mut self, progress: Progress<T>) -> &mut S {
        if progress.steps != self.steps {
            self.memory.back_mut(0).lost = false;
        }
        (self.steps, self.log_likelihood) = (progress.steps, progress.log_likelihood);
        self.watch.strain = Strain::at(progress.strain);
        self.latest_mut()
    }
}

impl<S: State, K: Data, T: Real, const LAG: usize> Track<S, K, T, LAG> {
    /// Takes a step of the `engine`, under the watch.
    #[inline(always)]
    pub fn step<E: Engine<T, D, State = S, Step = K>, const D: usize>(
        &mut self,
        engine: &mut E,
        step: K,
    ) -> Result<Estimate<T, D>, Error> {
        let (old, new) = self.memory.latest_and_spare();
        let before = self.latest_step.as_ref().filter(|_| E::READS_BEFORE);
        let outcome = engine.advance(old, new, Tick { before, step: &step });
        match outcome {
            Ok(Outcome { estimate, misfit, wild: false })
                if (self.log_likelihood + estimate.log_density).is_finite()
                    && !self.is_in_doubt()
                    && self.watch.strain.add_if_slight(misfit) =>
            {
                self.memory.turn();
                self.count::<E, D>(step, estimate.log_density);
                Ok(estimate)
            }
            mut outcome => {
                self.watch_step(engine, step, &mut outcome);
                outcome.map(|outcome| outcome.estimate)
            }
        }
    }

    /// The same with no shortcut, in less code and less stack.
    #[inline(always)]
    pub fn careful_step<E: Engine<T, D, State = S, Step = K>, const D: usize>(
        &mut self,
        engine: &mut E,
        step: K,
    ) -> Result<Estimate<T, D>, Error> {
        let (old, new) = self.memory.latest_and_spare();
        let before = self.latest_step.as_ref().filter(|_| E::READS_BEFORE);
        let mut outcome = engine.advance(old, new, Tick { before, step: &step });
        self.watch_step(engine, step, &mut outcome);
        match &outcome {
            Ok(outcome) => Ok(outcome.estimate),
            Err(error) => Err(*error),
        }
    }

    #[cold]
    #[inline(never)]
    fn watch_step<E: Engine<T, D, State = S, Step = K>, const D: usize>(
        &mut self,
        engine: &mut E,
        step: K,
        outcome: &mut Result<Outcome<T, D>, Error>,
    ) {
        let (sum, tick) =
            (self.log_likelihood, Tick { before: self.latest_step.as_ref(), step: &step });
        if let Ok(Outcome { estimate, .. }) = outcome
            && let Err(error) = add_log_density(sum, estimate.log_density, step.index())
        {
            *outcome = Err(error);
        }
        self.watch.step(engine, &mut self.memory, (tick, sum), outcome);
        if let Ok(Outcome { estimate, .. }) = outcome {
            self.memory.back_mut(0).lost = estimate.health.lost_track;
            self.count::<E, D>(step, estimate.log_density);
        }
    }

    /// Counts a step that is not wild and was taken on the latest state itself, while not in doubt.
    /// Returns whether the track is lost.
    #[inline(always)]
    pub fn count_in_place<E: Engine<T, D, Step = K>, const D: usize>(
        &mut self,
        step: K,
        log_density: f64,
        misfit: T,
    ) -> bool {
        self.count::<E, D>(step, log_density);
        self.watch.strain.add(misfit)
    }

    #[inline(always)]
    fn count<E: Engine<T, D, Step = K>, const D: usize>(&mut self, step: K, log_density: f64) {
        (self.steps, self.log_likelihood) = (step.index() + 1, self.log_likelihood + log_density);
        if E::READS_BEFORE {
            self.latest_step = Some(step);
        }
    }
}

impl<S, M: Model, const LAG: usize> Track<S, Step<M>, M::Real, LAG> {
    /// Gives the latest step the terms of another model.
    pub fn restate(&mut self, model: &M) -> Result<(), Error> {
        self.latest_step = Step::restated(self.latest_step.as_ref(), model)?;
        Ok(())
    }

    /// Shows `predict` each coming step, without a reading, and returns the last of them.
    #[inline]
    pub fn run_ahead(
        &self,
        model: &M,
        inputs: impl IntoIterator<Item = M::Input>,
        mut predict: impl FnMut(Tick<'_, Step<M>>) -> Result<(), Error>,
    ) -> Result<Step<M>, Error> {
        let mut last = None;
        for (index, input) in (self.steps..).zip(inputs) {
            let step = Step::unobserved(model, index, input)?;
            predict(Tick { before: last.as_ref().or(self.latest_step.as_ref()), step: &step })?;
            last = Some(step);
        }
        last.ok_or(NO_HORIZON)
    }
}

/// The methods of `Filter` that only ask the [`Track`] in this field.
macro_rules! progress_methods {
    ($($field:ident).+) => {
        fn log_likelihood(&self) -> f64 {
            self.$($field).+.log_likelihood
        }

        fn steps(&self) -> u64 {
            self.$($field).+.steps
        }

        fn __stop_recovering(&mut self) {
            self.$($field).+.set_recovery(false);
        }
    };
}
pub(crate) use progress_methods;

/// The builder methods of a filter whose [`Track`] is in this field, and has this lag.
macro_rules! recovery_methods {
    ($($field:ident).+ $(, $lag:ident)?) => {
        /// Lets the filter drop a wild reading once later ones show it to be a glitch, which raises
        /// [`lost_track`](crate::model::Health::lost_track). That is the default for all but
        /// `kalman_filter` and the fixed-lag smoothers.
        #[must_use]
        pub fn with_recovery(mut self) -> Self {
            $(const { assert!($lag == 0, "a look back needs the plain recursion; use a filter without a lag") };)?
            self.$($field).+.set_recovery(true);
            self
        }

        /// Runs the textbook recursion, which never drops a reading. Warnings are still raised.
        #[must_use]
        pub fn without_recovery(mut self) -> Self {
            self.$($field).+.set_recovery(false);
            self
        }
    };
}
pub(crate) use recovery_methods;
