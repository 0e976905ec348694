//! The streaming filter, which is also the fixed-lag smoother.

use super::SwitchingModel;
use super::belief::Belief;
use super::engine::Recursion;
use crate::engine::{Reading, Track, progress_methods, recovery_methods};
use crate::model::{Estimate, Filter, FixedLag, Forecast};
use crate::{Error, Real, SimdLevel};

/// The exact filter of a [`SwitchingModel`], with a memory of `LAG` earlier steps.
///
/// # Missing observations
///
/// They are exact if the model [is not lagged](SwitchingModel::is_lagged). Otherwise each regime
/// carries one normal law over the gap, in place of a growing mixture. The first step, a step with
/// only some components, and a lagged model's gap go pair by pair, some tens of times slower.
///
/// # Outside the training range
///
/// A trained model knows the range of its data. An observation beyond it counts as the nearest one
/// inside and raises [`Health::out_of_range`](crate::model::Health::out_of_range), and its
/// log-density falls linearly with the distance. The mean never leaves the range of the states.
///
/// A model without a range takes a wild reading as it is, and recovers as other engines do. A reading
/// so far out that its rounding error exceeds the noise is refused as impossible.
#[derive(Clone, Debug)]
pub struct SwitchingFilter<
    T: Real,
    const D: usize,
    const P: usize,
    const K: usize,
    const LAG: usize = 0,
> {
    pub(super) engine: Recursion<T, D, P, K>,
    pub(super) track: Track<Belief<T, D, P, K>, Reading<T, P>, T, LAG>,
}

impl<T: Real, const D: usize, const P: usize, const K: usize, const LAG: usize>
    SwitchingFilter<T, D, P, K, LAG>
{
    pub(super) fn new(model: &SwitchingModel<T, D, P, K>) -> Self {
        Self { engine: Recursion::new(model), track: Track::new(Belief::default) }
    }

    recovery_methods!(track, LAG);

    /// Runs on this instruction set, not on the best available.
    #[must_use]
    pub fn with_simd_level(mut self, level: SimdLevel) -> Self {
        self.engine.level = level;
        self
    }

    /// The same filter, back at the start, with a memory for looking back up to `L` steps. It
    /// never drops a reading.
    pub fn fixed_lag_smoother<const L: usize>(self) -> SwitchingFilter<T, D, P, K, L> {
        SwitchingFilter::new(self.model()).with_simd_level(self.engine.level).without_recovery()
    }

    /// The smoother of whole series that goes with this filter.
    #[cfg(feature = "alloc")]
    pub fn smoother(self) -> super::SwitchingSmoother<T, D, P, K> {
        super::SwitchingSmoother::new(self.engine)
    }

    /// The model.
    pub fn model(&self) -> &SwitchingModel<T, D, P, K> {
        &self.engine.model
    }

    /// The probability of each regime at the latest step.
    ///
    /// # Errors
    ///
    /// Before the first step.
    pub fn regime_probabilities(&self) -> Result<[T; K], Error> {
        self.latest().map(Belief::probabilities).ok_or(Error::NoEstimate)
    }

    pub(super) fn latest(&self) -> Option<&Belief<T, D, P, K>> {
        self.track.current().ok()
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize, const LAG: usize> Filter<T, D, P>
    for SwitchingFilter<T, D, P, K, LAG>
{
    #[inline]
    fn step_with(&mut self, observation: [T; P], []: [T; 0]) -> Result<Estimate<T, D>, Error> {
        self.track.step(&mut &self.engine, Reading::new(self.track.steps, observation)?)
    }

    fn forecast_with(&self, inputs: &[[T; 0]]) -> Result<Forecast<T, D, P>, Error> {
        self.engine.forecast(self.latest(), self.track.steps, inputs.len())
    }

    progress_methods!(track);

    fn reset(&mut self) {
        self.track.reset();
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize, const LAG: usize> FixedLag<T, D>
    for SwitchingFilter<T, D, P, K, LAG>
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        let step = self.track.step_before(lag)?;
        let later = (step + 1..self.track.steps).rev().map(|step| self.track.at(step));
        let probabilities =
            later.fold(self.regime_probabilities()?, |p, belief| belief.trace_back(&p));
        let mut estimate = self.track.at(step).estimate(&probabilities, step)?;
        estimate.health.lost_track = self.track.was_lost_since(step);
        Ok(estimate)
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> SwitchingModel<T, D, P, K> {
    /// The exact filter. Building it allocates nothing.
    pub fn filter(&self) -> SwitchingFilter<T, D, P, K> {
        SwitchingFilter::new(self)
    }
}
