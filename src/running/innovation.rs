//! A reading against its forecast.

use core::ops::Range;

use nalgebra::{SMatrix, SVector};

use crate::Real;
use crate::model::{Moments, Space};
use crate::numeric::Ldl;
use crate::numeric::matrix::without_missing;

/// How a reading differs from its forecast.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Innovation<T: Real, const P: usize> {
    /// The forecast's mean.
    pub expected: SVector<T, P>,
    /// The reading less that, by the shortest way for an angle or a rotation. NaN where missing.
    pub residual: SVector<T, P>,
    /// The forecast's covariance, noise included.
    pub covariance: SMatrix<T, P, P>,
}

impl<T: Real, const P: usize> Innovation<T, P> {
    pub(super) fn new<Y: Space>(observation: &[T; P], forecast: Moments<T, P>) -> Self {
        let residual = Y::minus::<T, P>(observation, &forecast.mean.into()).into();
        Self { expected: forecast.mean, residual, covariance: forecast.covariance }
    }

    /// The normalised innovation squared: the residual's squared Mahalanobis length. Under a
    /// linear-Gaussian model it is chi-square, with a degree of freedom for each component read.
    /// Components that are missing, or undetermined after a diffuse start, do not count.
    pub fn normalised_square(&self) -> f64 {
        self.square_within(&(0..P)).0
    }

    /// That of some components, and how many of them count.
    pub(super) fn square_within(&self, components: &Range<usize>) -> (f64, usize) {
        let counts = |p: usize| components.contains(&p) && self.covariance[(p, p)].is_finite();
        let residual: [f64; P] =
            core::array::from_fn(|p| if counts(p) { self.residual[p].to_f64() } else { f64::NAN });
        let covariance = self.covariance.data.0.map(|column| column.map(T::to_f64));
        let known = residual.map(|gap| if gap.is_nan() { 0.0 } else { gap });
        let square = Ldl::new(&without_missing(&covariance, &residual)).squared_distance(&known);
        // Only an overflow makes it NaN.
        let square = if square.is_nan() { f64::INFINITY } else { square };
        (square, residual.iter().filter(|gap| !gap.is_nan()).count())
    }
}
