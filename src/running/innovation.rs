//! A reading against its forecast.

use core::f64::consts::PI;
use core::ops::Range;

use nalgebra::{SMatrix, SVector};

use crate::dist::HALF_LN_TAU;
use crate::model::{Moments, Space};
use crate::numeric::matrix::recip_or_zero;
use crate::{Number, Real};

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
    #[inline(always)]
    pub(crate) fn new<Y: Space>(observation: &[T; P], forecast: Moments<T, P>) -> Self {
        let residual = Y::minus::<T, P>(observation, &forecast.mean.into()).into();
        Self { expected: forecast.mean, residual, covariance: forecast.covariance }
    }

    /// The normalised innovation squared: the residual's squared Mahalanobis length. Under a
    /// linear-Gaussian model it is chi-square, with a degree of freedom for each component read.
    /// Components that are missing, or undetermined after a diffuse start, do not count.
    pub fn normalised_square(&self) -> f64 {
        self.distance_within(&(0..P)).square
    }

    /// That of a step without readings.
    pub(super) fn unknown() -> Self {
        let unknown = T::of(f64::NAN);
        let (expected, covariance) = ([unknown; P].into(), [[unknown; P]; P].into());
        Self { expected, residual: expected, covariance }
    }

    /// Factors the covariance of those components that count, and no others: a sensor is often
    /// one of many.
    pub(super) fn distance_within(&self, components: &Range<usize>) -> Distance<P> {
        let mut distance = Distance { square: 0.0, count: 0, pivots: [0.0; P] };
        let (mut places, mut gaps, mut lower) = ([0; P], [0.0; P], [[0.0; P]; P]);
        let counts = |&p: &usize| !self.residual[p].is_nan() && self.covariance[(p, p)].is_finite();
        for (i, p) in components.clone().filter(counts).enumerate() {
            let (pivots, variance) = (&mut distance.pivots, self.covariance[(p, p)].to_f64());
            let (mut gap, mut pivot) = (self.residual[p].to_f64(), variance);
            for j in (0..i).filter(|&j| pivots[j] > 0.0) {
                let explained: f64 = (0..j).map(|k| lower[i][k] * lower[j][k] * pivots[k]).sum();
                let rest = self.covariance[(p, places[j])].to_f64() - explained;
                lower[i][j] = rest / pivots[j];
                (gap, pivot) = (gap - lower[i][j] * gaps[j], pivot - lower[i][j] * rest);
            }
            let (pivot, inverse) = recip_or_zero(pivot, f64::EPSILON * 2.0 * i as f64 * variance);
            (places[i], gaps[i], pivots[i]) = (p, gap, pivot);
            (distance.square, distance.count) = (distance.square + gap * inverse * gap, i + 1);
        }
        // Only an overflow makes it NaN.
        if distance.square.is_nan() {
            distance.square = f64::INFINITY;
        }
        distance
    }
}

/// How far some components are from their forecast.
pub(super) struct Distance<const P: usize> {
    /// The normalised square, and the components that count in it.
    pub square: f64,
    pub count: usize,
    /// The variance of each, given those before it.
    pivots: [f64; P],
}

impl<const P: usize> Distance<P> {
    /// The rank of the covariance, and half the logarithm of its determinant.
    fn volume(&self) -> (f64, f64) {
        let pivots = self.pivots.iter().filter(|&&pivot| pivot > 0.0);
        pivots.fold((0.0, 0.0), |(rank, sum), &pivot| (rank + 1.0, sum + 0.5 * Number::ln(pivot)))
    }

    /// That of a reading whose normalised square is `square`.
    pub fn normal_log_density(&self, square: f64) -> f64 {
        let (rank, volume) = self.volume();
        -rank * HALF_LN_TAU - volume - 0.5 * square
    }

    /// That of this reading under the multivariate Cauchy law of the same centre and scale.
    pub fn cauchy_log_density(&self) -> f64 {
        let (rank, volume) = self.volume();
        let (power, square) = (0.5 * (rank + 1.0), self.square.min(f64::MAX));
        Number::ln_gamma(power) - volume - power * (Number::ln(PI) + Number::ln_1p(square))
    }
}
