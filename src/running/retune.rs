//! Changing a running filter's model or belief.

use nalgebra::{SMatrix, SVector};

use crate::dist::Noise;
use crate::error::check_finite;
use crate::model::{Domain, Model, Space};
use crate::numeric::matrix::{Matrix, from_nalgebra};
use crate::numeric::{Ldl, check_covariance, mix};
use crate::{Error, Real};

/// A filter that can be steered while it runs. Every engine can.
///
/// Both methods keep the count of steps and the log-likelihood, and an error changes nothing. A
/// later checkpoint is that of a filter built on the new model.
///
/// ```
/// use statefold::{models::LocalLevel, prelude::*};
///
/// let mut filter = LocalLevel::new(1.0, 1.0, 0.0, 1.0)?.kalman_filter();
/// filter.step([2.0])?;
/// filter.set_model(LocalLevel::new(0.5, 0.5, 0.0, 1.0)?)?;
/// filter.set_state([50.0], [[4.5]])?;
/// assert_eq!(filter.step([f64::NAN])?.covariance[(0, 0)], 5.0);
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait Retune<T: Real, const D: usize> {
    /// What the filter was built from.
    type Model;

    /// Goes on from the present belief under another model. A grid is rebuilt by its discretiser,
    /// which allocates, as does an analog filter. A learning filter takes only the fixed parameters.
    ///
    /// # Errors
    ///
    /// If the engine could not be built on this model, or the model refuses the latest step's data.
    fn set_model(&mut self, model: Self::Model) -> Result<(), Error>;

    /// Replaces the belief after the latest step by a normal law, given as arrays or as nalgebra's
    /// types. It allocates nothing, and ends any recovery from a wild reading.
    ///
    /// A whole-number state gets the two values around its mean, independently of the others.
    ///
    /// # Errors
    ///
    /// Before the first step: see [`reset_to`](crate::kalman::KalmanFilter::reset_to). Also if the mean is not finite or lies
    /// beyond what the engine covers, or the covariance is invalid.
    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error>;

    /// A copy of the model, with which a wrapper can retune its other copies of this filter.
    #[doc(hidden)]
    fn __model(&self) -> Option<Self::Model> {
        None
    }

    /// Whether the filter is known to have this very model.
    #[doc(hidden)]
    fn __has_model(&self, _model: &Self::Model) -> bool {
        false
    }
}

/// The hidden methods of [`Retune`] for a filter whose [`Model`] is in this field.
macro_rules! model_methods {
    ($($field:ident).+) => {
        fn __model(&self) -> Option<Self::Model> {
            Some(self.$($field).+.clone())
        }

        fn __has_model(&self, model: &Self::Model) -> bool {
            $crate::running::are_same(&self.$($field).+, model)
        }
    };
}
pub(crate) use model_methods;

/// Only a declaration is sure to show all that tells it from another model of its type.
pub(crate) fn are_same<M: Model>(one: &M, other: &M) -> bool {
    let identity = |model: &M| {
        let mut sum = model.equations_hash();
        model.identify(&mut |value| sum = mix(sum ^ value.to_bits()));
        sum
    };
    !M::__NAMES[0].is_empty() && identity(one) == identity(other)
}

/// A belief that has passed the checks. Whole states have no variance here.
pub(crate) struct Target<T, const D: usize> {
    pub mean: [T; D],
    pub covariance: Matrix<T, D, D>,
    pub factor: Ldl<T, D>,
}

impl<T: Real, const D: usize> Target<T, D> {
    /// A belief after the latest of `steps` steps, of which there must be one.
    pub fn new<X: Space>(
        steps: u64,
        mean: SVector<T, D>,
        covariance: SMatrix<T, D, D>,
    ) -> Result<Self, Error> {
        let target = Self::checked::<X>(mean, covariance)?;
        if steps == 0 { Err(Error::NoEstimate) } else { Ok(target) }
    }

    pub fn checked<X: Space>(
        mean: SVector<T, D>,
        covariance: SMatrix<T, D, D>,
    ) -> Result<Self, Error> {
        let (mut mean, mut covariance): ([T; D], _) = (mean.into(), from_nalgebra(&covariance));
        check_finite("the state's mean", &mean.map(T::to_f64))?;
        check_covariance("the state's covariance", &covariance)?;
        for d in 0..D {
            if let Domain::Whole(count) = X::domain(d) {
                // An estimate's mean may have been rounded past the last value.
                let inside = mean[d].at_least(T::zero()).at_most(T::of(count as f64 - 1.0));
                if (inside - mean[d]).abs() > T::of(1e-4) {
                    let (quantity, value) = ("the mean of a whole-number state", mean[d].to_f64());
                    return Err(Error::out_of_range(quantity, value, "within its range"));
                }
                mean[d] = inside;
                (0..D).for_each(|k| (covariance[d][k], covariance[k][d]) = (T::zero(), T::zero()));
            }
        }
        Ok(Self { mean: X::wrapped(&mean), covariance, factor: Ldl::new(&covariance) })
    }

    /// The probability of the whole entries of `point`.
    pub fn chance<X: Space>(&self, point: &[T; D]) -> f64 {
        let wholes = (0..D).filter(|&d| matches!(X::domain(d), Domain::Whole(_)));
        wholes.map(|d| (1.0 - (point[d] - self.mean[d]).abs().to_f64()).max(0.0)).product()
    }

    pub fn draw<X: Space>(&self, noise: &mut impl Noise<T>) -> [T; D] {
        let mut offset = [T::zero(); D];
        for k in 0..D {
            let shock = noise.normal() * self.factor.pivots[k].sqrt();
            (k..D).for_each(|d| offset[d] += self.factor.lower[d][k] * shock);
        }
        let mut state = X::plus(&self.mean, &offset);
        for d in (0..D).filter(|&d| matches!(X::domain(d), Domain::Whole(_))) {
            let below = self.mean[d].floor();
            state[d] = below + T::of(f64::from(noise.uniform() < self.mean[d] - below));
        }
        state
    }
}
