//! The multivariate normal distribution.

use super::{HALF_LN_TAU, Noise};
use crate::numeric::Ldl;
use crate::numeric::matrix::{Matrix, affine, array, without_missing};
use crate::{Mask, Number};

/// A covariance's unit lower factor, the roots and the inverses of its pivots, and the
/// log-density at the mean.
type Parts<S, const N: usize> = (Matrix<S, N, N>, [S; N], [S; N], S);

/// The normal distribution of a vector.
///
/// A singular covariance can be sampled, but has no density: its log-density is `+∞`.
#[derive(Clone, Copy, Debug)]
pub struct MvNormal<S, const N: usize> {
    mean: [S; N],
    factor: Ldl<S, N>,
    roots: [S; N],
    log_peak: S,
}

/// The parts for `covariance`; NaN if it is not one.
#[inline(always)]
pub fn normal_parts<S: Number, const N: usize>(covariance: Matrix<S, N, N>) -> Parts<S, N> {
    let factor = Ldl::new(&covariance);
    let poison = S::select(factor.reproduces(&covariance), S::of(0.0), S::of(f64::NAN));
    let log_peak = factor.ln_determinant().mul_add(S::of(-0.5), S::of(-HALF_LN_TAU * N as f64));
    (
        factor.lower,
        array![N; i => factor.pivots[i].sqrt() + poison],
        factor.inverse_pivots,
        log_peak + poison,
    )
}

/// The parts for just the components that are not NaN in `observed`.
#[inline(always)]
pub fn marginal_parts<S: Number, const N: usize>(
    covariance: Matrix<S, N, N>,
    observed: [S; N],
) -> Parts<S, N> {
    let mut parts = normal_parts(without_missing(&covariance, &observed));
    for i in 0..N {
        parts.3 += S::select(observed[i].is_nan(), S::of(HALF_LN_TAU), S::of(0.0));
    }
    parts
}

impl<S: Number, const N: usize> MvNormal<S, N> {
    /// With a symmetric, positive semidefinite `covariance`.
    #[inline(always)]
    pub fn new(mean: [S; N], covariance: [[S; N]; N]) -> Self {
        Self::from_parts(mean, normal_parts(covariance))
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(mean: [S; N], (lower, roots, inverse_pivots, log_peak): Parts<S, N>) -> Self {
        let pivots = array![N; i => roots[i] * roots[i]];
        Self { mean, factor: Ldl { lower, pivots, inverse_pivots }, roots, log_peak }
    }

    /// Draws a vector.
    #[inline(always)]
    pub fn sample(&self, noise: &mut impl Noise<S>) -> [S; N] {
        let mut x = self.mean;
        for j in 0..N {
            let shock = noise.normal() * self.roots[j];
            x[j] += shock;
            for i in j + 1..N {
                x[i] = self.factor.lower[i][j].mul_add(shock, x[i]);
            }
        }
        x
    }

    /// Draws the components that are NaN in `observed`, given the others, which it keeps.
    #[inline(always)]
    pub fn sample_missing(&self, observed: [S; N], noise: &mut impl Noise<S>) -> [S; N] {
        let mut x = self.sample(noise);
        let mut all_missing = true;
        for value in observed {
            all_missing &= value.is_nan().all();
        }
        if all_missing {
            return x;
        }
        // Regressing a free draw's miss on the observed components makes it a conditional draw.
        let covariance = self.factor.matrix();
        let miss = array![N; i => S::select(observed[i].is_nan(), S::of(0.0), observed[i] - x[i])];
        x = affine(
            &covariance,
            &Ldl::new(&without_missing(&covariance, &observed)).solve(&miss),
            &x,
        );
        array![N; i => S::select(observed[i].is_nan(), x[i], observed[i])]
    }

    /// The logarithm of the density.
    #[inline(always)]
    pub fn log_density(&self, x: [S; N]) -> S {
        self.factor
            .squared_distance(&array![N; i => x[i] - self.mean[i]])
            .mul_add(S::of(-0.5), self.log_peak)
    }

    /// The log-density of the components of `observed` that are not NaN.
    #[inline(always)]
    pub fn marginal_log_density(mean: [S; N], covariance: [[S; N]; N], observed: [S; N]) -> S {
        Self::from_parts(mean, marginal_parts(covariance, observed))
            .marginal_log_density_from_parts(observed)
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn marginal_log_density_from_parts(&self, observed: [S; N]) -> S {
        let deviation =
            array![N; i => S::select(observed[i].is_nan(), S::of(0.0), observed[i] - self.mean[i])];
        self.factor.squared_distance(&deviation).mul_add(S::of(-0.5), self.log_peak)
    }

    #[inline(always)]
    pub(super) fn covariance(&self) -> Matrix<S, N, N> {
        self.factor.matrix()
    }

    #[inline(always)]
    pub(super) fn select(condition: S::Mask, then: &Self, otherwise: &Self) -> Self {
        Self {
            mean: array![N; i => S::select(condition, then.mean[i], otherwise.mean[i])],
            factor: Ldl::select(condition, &then.factor, &otherwise.factor),
            roots: array![N; i => S::select(condition, then.roots[i], otherwise.roots[i])],
            log_peak: S::select(condition, then.log_peak, otherwise.log_peak),
        }
    }

    /// The mean.
    #[inline(always)]
    pub fn mean(&self) -> [S; N] {
        self.mean
    }
}
