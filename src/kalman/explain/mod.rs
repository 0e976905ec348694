//! A model as a filter sees it: its matrices at a point, and what its readings cannot determine.

#[cfg(feature = "alloc")]
mod observability;

use nalgebra::{SMatrix, SVector};
#[cfg(feature = "alloc")]
pub use observability::{Direction, Observability};

use super::arithmetic::dense::sum_of_squares;
use super::arithmetic::normal::Normal;
use super::{KalmanFilter, Linearisation};
use crate::model::local::LocalLaw;
use crate::model::{Model, Moments, NoInputs, Step};
use crate::numeric::matrix::{all_finite, to_nalgebra, transpose};
use crate::{Error, Real, SimdLevel};

/// A model's step and observation about one state. For a rotation, slopes and noise are those of its
/// error, in the body's frame.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Linearised<T: Real, const D: usize, const P: usize> {
    /// The mean of the next state.
    pub next: SVector<T, D>,
    /// F: the slope of each next state (a row) in each state.
    pub transition: SMatrix<T, D, D>,
    /// Q: the covariance of the next state.
    pub transition_noise: SMatrix<T, D, D>,
    /// The mean of this state's observation.
    pub expected: SVector<T, P>,
    /// H: the slope of each reading (a row) in each state.
    pub observation: SMatrix<T, P, D>,
    /// R: the covariance of the readings.
    pub observation_noise: SMatrix<T, P, P>,
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    /// The model's matrices at a `state`, with `t` at 0. The filter's own belief plays no part.
    ///
    /// ```
    /// use statefold::{models::NonlinearGrowth, prelude::*};
    ///
    /// let found = NonlinearGrowth::default().extended_filter().linearised([1.0])?;
    /// assert_eq!((found.transition[0], found.observation[0]), (0.5, 0.1));
    /// # Ok::<(), statefold::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the model's arithmetic fails there.
    pub fn linearised(&self, state: [T; D]) -> Result<Linearised<T, D, P>, Error>
    where
        [T; U]: NoInputs,
    {
        self.linearised_with(state, [T::zero(); U], 0)
    }

    /// The same under an `input`, and with `t` at `index`.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    pub fn linearised_with(
        &self,
        state: [T; D],
        input: [T; U],
        index: u64,
    ) -> Result<Linearised<T, D, P>, Error> {
        let [now, next] = [index, index.saturating_add(1)]
            .map(|index| Step::unobserved(self.model(), index, input));
        let (now, next) = (now?, next?);
        let (step, transition) =
            matrices(&self.transition_at(state, [&now, &next])?, "the linearised step", index)?;
        let (reading, observation) =
            matrices(&self.observation_at(state, &now)?, "the linearised observation", index)?;
        Ok(Linearised {
            next: step.mean,
            transition,
            transition_noise: step.covariance,
            expected: reading.mean,
            observation,
            observation_noise: reading.covariance,
        })
    }

    fn transition_at(
        &self,
        state: [T; D],
        steps: [&Step<M>; 2],
    ) -> Result<LocalLaw<T, D, D>, Error> {
        L::transition(self.model(), SimdLevel::BASELINE, steps, &Self::known(state))
    }

    fn observation_at(&self, state: [T; D], step: &Step<M>) -> Result<LocalLaw<T, P, D>, Error> {
        L::observation(self.model(), SimdLevel::BASELINE, step, &Self::known(state))
    }

    fn known(mean: [T; D]) -> Normal<T, D> {
        const { assert!(!L::PROJECTED, "sigma points give no slopes at a point; ask `extended_filter`") };
        Normal { mean, ..Normal::independent(T::zero()) }
    }
}

fn matrices<T: Real, const R: usize, const D: usize>(
    law: &LocalLaw<T, R, D>,
    quantity: &'static str,
    step: u64,
) -> Result<(Moments<T, R>, SMatrix<T, R, D>), Error> {
    if !all_finite(law.columns.as_flattened()) {
        return Err(Error::NotFinite { quantity, step });
    }
    let noise = sum_of_squares(&law.noise.columns, &law.noise.pivots);
    Ok((Moments::checked(law.mean, &noise, quantity, step)?, to_nalgebra(&transpose(&law.columns))))
}
