//! The interfaces that every engine shares.

#[cfg(feature = "alloc")]
use alloc::{vec, vec::Vec};

use super::{Estimate, Forecast, NoInputs, Parametric};
use crate::{Error, Real};

/// Estimates `D` states from a stream of `P` observations and `U` inputs, one step at a time.
///
/// No method allocates, locks, panics or loops without a bound.
pub trait Filter<T: Real, const D: usize, const P: usize, const U: usize = 0> {
    /// Takes in the next observation. NaN marks a missing component.
    ///
    /// The first step updates the model's initial state; each later one predicts and then updates.
    ///
    /// # Errors
    ///
    /// If the observation is infinite or impossible, or the model's arithmetic fails. The filter
    /// is then exactly as it was: drop the observation, or step again with NaN to let time pass.
    #[inline]
    fn step(&mut self, observation: [T; P]) -> Result<Estimate<T, D>, Error>
    where
        [T; U]: NoInputs,
    {
        self.step_with(observation, [T::zero(); U])
    }

    /// Like [`step`](Self::step), with the inputs that applied since the previous observation.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error>;

    /// Predicts the step that is `horizon` ahead; 1 is the next. The filter does not change.
    ///
    /// # Errors
    ///
    /// If `horizon` is 0, or the model's arithmetic fails.
    fn forecast(&self, horizon: usize) -> Result<Forecast<T, D, P>, Error>
    where
        [T; U]: NoInputs,
    {
        self.forecast_with(NoInputs::none(horizon))
    }

    /// Like [`forecast`](Self::forecast), with the inputs of each step on the way.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error>;

    /// The log-density of all observations so far.
    fn log_likelihood(&self) -> f64;

    /// The number of steps taken.
    fn steps(&self) -> u64;

    /// Returns to the start, so that the same data gives the same results again.
    fn reset(&mut self);

    /// Switches to the plain recursion, whose likelihood is smooth in the model's parameters.
    #[doc(hidden)]
    fn __stop_recovering(&mut self) {}

    /// The log-likelihood of a series, to whose `gradient` it adds the exact slopes along the
    /// parameters of `model`. `None` if there are none, or this is not a new filter of that model.
    #[doc(hidden)]
    fn __gradient<N: Parametric>(
        &self,
        _model: &N,
        _series: (&[[T; P]], &[[T; U]]),
        _gradient: Option<&mut [f64]>,
    ) -> Option<Result<f64, Error>>
    where
        Self: Sized,
    {
        None
    }

    /// Moves a new grid filter onto the nodes of `other`. Returns whether its own nodes follow the
    /// parameters, and so had to be moved.
    #[doc(hidden)]
    fn __take_nodes(&mut self, _other: &Self) -> Result<bool, Error>
    where
        Self: Sized,
    {
        Ok(false)
    }

    /// Widens a new grid filter where this series puts weight on its edge. Returns whether it did.
    #[doc(hidden)]
    fn __widen(&mut self, _series: (&[[T; P]], &[[T; U]])) -> Result<bool, Error>
    where
        Self: Sized,
    {
        Ok(false)
    }

    /// A step that may be a replay. Unless it `is_reported`, gates keep the verdicts that they have.
    #[doc(hidden)]
    #[inline]
    fn __replay_step(
        &mut self,
        observation: [T; P],
        input: [T; U],
        _is_reported: bool,
    ) -> Result<Estimate<T, D>, Error>
    where
        Self: Sized,
    {
        self.step_with(observation, input)
    }

    /// A step that no gate judges.
    #[doc(hidden)]
    fn __step_ungated(
        &mut self,
        observation: [T; P],
        input: [T; U],
    ) -> Result<Estimate<T, D>, Error>
    where
        Self: Sized,
    {
        self.step_with(observation, input)
    }

    /// The latest step's `observation` as the gates let it pass. `None` if there are no gates.
    #[doc(hidden)]
    fn __as_passed(&self, _observation: [T; P]) -> Option<[T; P]>
    where
        Self: Sized,
    {
        None
    }
}

/// Adds a step's log-density to a log-likelihood, which must stay finite.
#[inline(always)]
pub(crate) fn add_log_density(sum: f64, log_density: f64, step: u64) -> Result<f64, Error> {
    let sum = sum + log_density;
    if sum.is_finite() { Ok(sum) } else { Err(Error::ImpossibleObservation { step }) }
}

/// A filter that remembers its latest steps, and so can smooth them as it goes.
pub trait FixedLag<T: Real, const D: usize> {
    /// The state `lag` steps before the latest, given every observation so far; 0 is the latest.
    /// It takes time in proportion to `lag`, and allocates nothing.
    ///
    /// # Errors
    ///
    /// If `lag` is above the filter's `LAG`, or reaches back before its first step.
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error>;
}

/// The step that is `lag` before the latest of `steps`, if a memory of `limit` steps holds it.
pub(crate) fn step_before(steps: u64, lag: usize, limit: usize) -> Result<u64, Error> {
    if lag > limit {
        return Err(Error::out_of_range("the lag", lag as f64, "at most the smoother's `LAG`"));
    }
    steps.checked_sub(lag as u64 + 1).ok_or(Error::NoEstimate)
}

/// Estimates the state at every step of a series from all of its observations.
pub trait Smoother<T: Real, const D: usize, const P: usize, const U: usize = 0> {
    /// Smooths a series. NaN marks a missing component.
    ///
    /// # Errors
    ///
    /// As [`Filter::step`].
    #[cfg(feature = "alloc")]
    fn smooth(&self, observations: &[[T; P]]) -> Result<Smoothed<T, D>, Error>
    where
        [T; U]: NoInputs,
    {
        self.smooth_with(observations, NoInputs::none(observations.len()))
    }

    /// Smooths a series with the inputs of each step.
    ///
    /// # Errors
    ///
    /// As [`Filter::step_with`], or if the lengths differ.
    #[cfg(feature = "alloc")]
    fn smooth_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Smoothed<T, D>, Error> {
        let mut estimates = vec![Estimate::default(); observations.len()];
        let log_likelihood = self.smooth_into_with(observations, inputs, &mut estimates)?;
        Ok(Smoothed { estimates, log_likelihood })
    }

    /// Smooths a series into the caller's buffer, and returns its log-likelihood.
    ///
    /// # Errors
    ///
    /// As [`Filter::step`], or if the lengths differ. `estimates` may then be partly overwritten.
    fn smooth_into(
        &self,
        observations: &[[T; P]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error>
    where
        [T; U]: NoInputs,
    {
        self.smooth_into_with(observations, NoInputs::none(observations.len()), estimates)
    }

    /// Like [`smooth_into`](Self::smooth_into), with the inputs of each step.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error>;
}

/// A smoothed series.
#[cfg(feature = "alloc")]
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Smoothed<T: Real, const D: usize> {
    /// One estimate for each observation. Its `log_density` is the forward pass's.
    pub estimates: Vec<Estimate<T, D>>,
    /// The log-density of the whole series.
    pub log_likelihood: f64,
}
