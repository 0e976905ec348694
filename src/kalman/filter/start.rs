//! A first belief that the caller gives, in place of the model's.

use nalgebra::{SMatrix, SVector};

use super::KalmanFilter;
use super::route::Phase;
use crate::kalman::arithmetic::normal::{Normal, NormalOf};
use crate::model::{Model, StateSpace};
use crate::running::Target;
use crate::{Error, Real};

impl<M: Model, L> KalmanFilter<M, L> {
    /// Goes back to the start, with this normal law in place of the model's first state. The first
    /// step updates it, without predicting. A [`smoother`](Self::smoother) that is made before that
    /// step starts from it too, given the feature `alloc`.
    /// [`reset`](crate::model::Filter::reset) forgets it.
    ///
    /// ```
    /// use statefold::{models::LocalLevel, prelude::*};
    ///
    /// let mut filter = LocalLevel::new(1.0, 0.1, 0.0, 1.0)?.extended_filter();
    /// filter.reset_to([50.0], [[4.0]])?;
    /// assert_eq!(filter.forecast(1)?.observation.covariance[0], 5.0);
    /// # Ok::<(), statefold::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the mean is not finite, or the covariance is invalid. Nothing has then changed.
    pub fn reset_to<T: Real, const D: usize>(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error>
    where
        M: Model<Real = T, State = [T; D]>,
    {
        let target = Target::checked::<StateSpace<M>>(mean.into(), covariance.into())?;
        self.restart(Some(&Normal::targeted(&target)));
        Ok(())
    }

    pub(in crate::kalman) fn restart(&mut self, start: Option<&NormalOf<M>>) {
        self.track.reset();
        (self.route.phase, self.route.retry, self.is_given) = (Phase::Careful, 0, start.is_some());
        (self.route.is_wary, self.route.opinion) = (false, None);
        if let Some(start) = start {
            self.track.latest_mut().clone_from(start);
        }
    }

    /// The given belief, until the first step has used it.
    pub(in crate::kalman) fn start(&self) -> Option<&NormalOf<M>> {
        (self.is_given && self.track.steps == 0).then(|| self.track.latest())
    }
}
