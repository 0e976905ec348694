//! Running a filter to make its history.

use alloc::vec::Vec;

use super::super::{Markov, ParticleFilter, PathFilter, PathModel, Proposal};
use super::history::{Clouds, History};
use crate::error::check_length;
use crate::model::{
    Estimate, Filter, NoInputs, ObservationDensity, Simulate, Step, TransitionDensity,
};
use crate::sample::watch::Glitches;
use crate::{Error, Real, Storage};

/// The two recording methods, for a filter with a field `system` whose model is `$paths`.
macro_rules! recorder {
    ($K:ty, |$this:ident| $paths:expr $(, $($bounds:tt)+)?) => {
        /// Returns to the start, and filters a series while keeping every cloud. If the filter
        /// sets a wild reading aside, it runs again with a gap there.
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
            let (level, $this, mut reports) = (self.system.settings.level, self, Vec::new());
            let ((mut clouds, steps, means), switches) = Glitches::sift(observations, |series, glitches| {
                let mut clouds = Clouds::reserve::<<$K as PathModel>::Forward>(N, series.len())?;
                let (mut steps, mut means) = (Vec::new(), Vec::new());
                $this.reset();
                for (t, (&y, &u)) in series.iter().zip(inputs).enumerate() {
                    let estimate: Estimate<T, D> = $this.step_with(y, u)?;
                    glitches.note(t, &$this.system.watch);
                    clouds.push($this.system.current()?, level);
                    steps.push(Step::new($this.model(), t as u64, y, u)?);
                    means.extend_from_slice(estimate.mean.as_slice());
                    if reports.len() == t {
                        reports.push((estimate.log_density, estimate.health));
                    }
                }
                Ok((clouds, steps, means))
            })?;
            switches.into_iter().for_each(|t| reports[t.saturating_sub(1)].1.lost_track = true);
            clouds.reports = reports;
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
