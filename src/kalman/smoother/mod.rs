//! The smoother of the Kalman family. Its results are Rauch, Tung and Striebel's.

mod factored;
mod start;
mod unfactored;

use core::marker::PhantomData;
use core::ops::Deref;

use super::KalmanFilter;
use super::linearisation::{Exact, Extended, Linearisation};
use super::recursion::Recursion;
use crate::error::check_length;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::arithmetic::strip::OnStrips;
use crate::model::{Estimate, Filter, Model, Smoother, Step};
use crate::numeric::place::{apart, with_room};
use crate::{Error, Real, SimdLevel};
use start::Start;
use unfactored::Retreat;

/// The smoother that goes with a [`KalmanFilter`](super::KalmanFilter). Beside its output it needs room for
/// a few covariances, which it takes from the heap only if there are dozens of states.
///
/// ```
/// use statefold::{models::LocalLevel, prelude::*};
///
/// let model = LocalLevel::new(1.0, 1.0, 0.0, 1.0)?;
/// let smoothed = model.kalman_filter().smoother().smooth(&[[f64::NAN], [3.0]])?;
/// assert_eq!(smoothed.estimates[0].mean[0], 1.0);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct KalmanSmoother<M, L = Exact> {
    model: M,
    level: SimdLevel,
    iterations: u32,
    start: Option<Start>,
    linearisation: PhantomData<L>,
}

impl<M: Model, L> KalmanFilter<M, L> {
    /// The smoother that goes with this filter.
    pub fn smoother(self) -> KalmanSmoother<M, L> {
        let start = self.start().map(Start::new::<M>);
        let Self { model, level, iterations, .. } = self;
        KalmanSmoother { model, level, iterations, start, linearisation: PhantomData }
    }
}

impl<M, L> KalmanSmoother<M, L> {
    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// The first belief, if it was given and is not the model's.
    pub(crate) fn given_start<T: Real, const D: usize>(
        &self,
    ) -> Result<Option<impl Deref<Target = Normal<T, D>>>, Error> {
        self.start.as_ref().map(Start::belief).transpose()
    }
}

impl<M> KalmanSmoother<M, Extended> {
    /// As for [the filter](KalmanFilter::with_iterations), whose setting it otherwise has.
    #[must_use]
    pub fn with_iterations(self, most: usize) -> Self {
        Self { iterations: u32::try_from(most.max(1)).unwrap_or(u32::MAX), ..self }
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> Smoother<T, D, P, U>
    for KalmanSmoother<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        check_length("the buffer of estimates", observations.len(), estimates.len())?;
        let start = self.given_start()?;
        let start = start.as_deref();
        let engine = Recursion::<M, L>::new(&self.model, self.level)
            .iterating(self.iterations)
            .given(self.start.is_some());
        let step_at = |t: usize| Step::new(&self.model, t as u64, observations[t], inputs[t]);
        let in_factors = |estimates: &mut _, taint| {
            if const { M::__DERIVATION.diffuse } {
                engine.smooth_in_factors::<true>((start, &step_at), estimates, taint)
            } else {
                engine.smooth_in_factors::<false>((start, &step_at), estimates, taint)
            }
        };
        if const { L::PROJECTED || Recursion::<M, L>::TURNS || Recursion::<M, L>::BOUNDED } {
            return in_factors(estimates, None);
        }
        let (log_likelihood, first) = self.filter_into(start, (observations, inputs), estimates)?;
        if first == estimates.len() {
            return in_factors(estimates, None);
        }
        let pass = Retreat {
            recursion: &engine,
            step_at: |t| step_at(t).ok(),
            estimates: &mut *estimates,
            first,
        };
        let (reached, taint) = apart(|| pass.run_on_strips::<D>(self.level));
        if reached > 0 {
            in_factors(&mut estimates[..=reached], Some(taint))?;
        }
        Ok(log_likelihood)
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> KalmanSmoother<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    /// Returns the log-likelihood, and the step from which on no covariance is narrow.
    #[inline(never)]
    fn filter_into(
        &self,
        start: Option<&Normal<T, D>>,
        (observations, inputs): (&[[T; P]], &[[T; U]]),
        estimates: &mut [Estimate<T, D>],
    ) -> Result<(f64, usize), Error> {
        with_room(
            || KalmanFilter::<M, L>::new(self.model.clone(), false),
            |filter| {
                let mut first = 0;
                (filter.level, filter.iterations) = (self.level, self.iterations);
                filter.restart(start);
                for (t, ((&y, &u), estimate)) in
                    observations.iter().zip(inputs).zip(estimates).enumerate()
                {
                    *estimate = filter.step_with(y, u)?;
                    if !filter.is_wide(&estimate.covariance.data.0) {
                        first = t + 1;
                    }
                }
                Ok((filter.log_likelihood(), first))
            },
        )
    }
}
