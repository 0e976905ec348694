//! Running a filter to make its history.

use alloc::vec::Vec;

use super::super::{Markov, ParticleFilter, PathFilter, PathModel, Proposal};
use super::history::{Clouds, History};
use crate::error::check_length;
use crate::model::{
    Estimate, Filter, NoInputs, ObservationDensity, Simulate, Step, TransitionDensity,
};
use crate::{Error, Real, Storage};

/// The two recording methods, for a filter with a field `system` whose model is `$paths`.
macro_rules! recorder {
    ($K:ty, |$this:ident| $paths:expr $(, $($bounds:tt)+)?) => {
        /// Returns to the start, and filters a series while keeping every cloud. No reading is
        /// dropped, whatever the setting for recovery.
        ///
        /// # Errors
        ///
        /// As [`Filter::step`], or if the clouds do not fit in memory.
        pub fn record(&mut self, observations: &[[T; P]]) -> Result<History<$K>, Error>
        where
            [T; U]: NoInputs,
            $($($bounds)+)?
        {
            self.record_with(observations, NoInputs::none(observations.len()))
        }

        /// Like [`record`](Self::record), with the inputs of each step.
        ///
        /// # Errors
        ///
        /// Also if an input is refused, or the lengths differ.
        pub fn record_with(&mut self, observations: &[[T; P]], inputs: &[[T; U]]) -> Result<History<$K>, Error>
        $(where $($bounds)+)?
        {
            check_length("the inputs", observations.len(), inputs.len())?;
            let (level, $this) = (self.system.settings.level, self);
            let mut clouds = Clouds::reserve::<<$K as PathModel>::Forward>(N, observations.len())?;
            let (mut steps, mut means) = (Vec::new(), Vec::new());
            $this.reset();
            let recovers = $this.system.track.recovers();
            $this.system.track.set_recovery(false);
            let outcome = (0..).zip(observations.iter().zip(inputs)).try_for_each(|(t, (&y, &u))| {
                let estimate: Estimate<T, D> = $this.step_with(y, u)?;
                clouds.push($this.system.latest(), level);
                clouds.reports.push((estimate.log_density, estimate.health));
                means.extend_from_slice(estimate.mean.as_slice());
                Step::new($this.model(), t, y, u).map(|step| steps.push(step))
            });
            $this.system.track.set_recovery(recovers);
            outcome?;
            let mut paths = $paths;
            paths.centre_on(&means);
            Ok(History { paths, steps, level, clouds })
        }
    };
}

impl<
    M,
    T: Real,
    G,
    S,
    const D: usize,
    const P: usize,
    const U: usize,
    const N: usize,
    const LAG: usize,
> ParticleFilter<M, N, S, G, LAG>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    G: Proposal<M>,
    S: Storage,
{
    recorder!(Markov<M>, |filter| Markov::new(filter.model().clone()), M: TransitionDensity);
}

impl<K, T: Real, const D: usize, const P: usize, const U: usize, const N: usize, S: Storage>
    PathFilter<K, N, S>
where
    K: PathModel<Model: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>>,
{
    recorder!(K, |filter| filter.paths.clone());
}
