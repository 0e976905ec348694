//! Prediction and update of one normal law in each lane, kept as `L diag(d) Lᵀ`.
//!
//! These are the two steps of `factor`, row by row and without a branch, for banks, regimes and
//! marginalised particles.

use core::fmt::Debug;

use super::factor::Correction;
use crate::Number;
use crate::dist::Noise;
use crate::model::{Layout, visitors};
use crate::numeric::Ldl;
use crate::numeric::matrix::{
    Matrix, array, dot, recip_or_zero, recompose, unrolled, without_missing,
};
use crate::numeric::sealed::Sealed;

/// Only the entries of `lower` below its diagonal are read.
#[derive(Clone, Copy, Debug)]
pub struct Belief<S, const D: usize> {
    pub(crate) mean: [S; D],
    pub(crate) lower: Matrix<S, D, D>,
    pub(crate) pivots: [S; D],
}

/// The layout of a [`Belief`].
#[derive(Clone, Debug)]
pub enum Factored<const D: usize> {}

impl<const D: usize> Sealed for Factored<D> {}

impl<const D: usize> Layout for Factored<D> {
    type With<S: Number> = Belief<S, D>;
    const COUNT: usize = D * (D + 3) / 2;
    type Columns<C: Clone + Debug + Default> = Belief<C, D>;

    fn columns<C: Clone + Debug + Default>() -> Belief<C, D> {
        let row = || <[f64; D]>::columns();
        Belief { mean: row(), lower: core::array::from_fn(|_| row()), pivots: row() }
    }

    #[inline(always)]
    fn zeros<S: Number>() -> Belief<S, D> {
        let row = [S::of(0.0); D];
        Belief { mean: row, lower: [row; D], pivots: row }
    }

    visitors!(|a, b, visit, walk| {
        for i in 0..D {
            visit(&mut a.mean[i], &b.mean[i]);
            visit(&mut a.pivots[i], &b.pivots[i]);
            for j in 0..i {
                visit(&mut a.lower[i][j], &b.lower[i][j]);
            }
        }
    });
}

/// What an update learned about its observation.
pub(crate) struct Evidence<S: Number> {
    pub log_density: S,
}

impl<S: Number, const D: usize> Belief<S, D> {
    #[inline(always)]
    pub(crate) fn new(mean: [S; D], covariance: &Matrix<S, D, D>) -> Self {
        let Ldl { lower, pivots, .. } = Ldl::new(covariance);
        Self { mean, lower, pivots }
    }

    #[inline(always)]
    pub(crate) fn covariance(&self) -> Matrix<S, D, D> {
        recompose(&self.lower, &self.pivots)
    }

    /// A column of `L`.
    #[inline(always)]
    pub(crate) fn column(&self, k: usize) -> [S; D] {
        array![D; i => if i > k { self.lower[i][k] } else { S::of(f64::from(i == k)) }]
    }

    /// `L √d`
    #[inline(always)]
    pub(crate) fn root(&self) -> Matrix<S, D, D> {
        let roots = array![D; k => self.pivots[k].sqrt()];
        array![D, D; i, k => if i > k { self.lower[i][k] * roots[k] } else if i == k { roots[k] } else { S::of(0.0) }]
    }

    /// Draws the first `Q` entries.
    #[inline(always)]
    pub(crate) fn sample_leading<const Q: usize>(&self, noise: &mut impl Noise<S>) -> [S; Q] {
        let shocks = array![Q; k => noise.normal() * self.pivots[k].sqrt()];
        array![Q; i => self.mean[i] + shocks[i] + dot(&shocks[..i], &self.lower[i])]
    }

    /// `row L`
    #[inline(always)]
    fn project(&self, row: &[S; D]) -> [S; D] {
        let mut projected = *row;
        for k in 1..D {
            for j in 0..k {
                projected[j] = row[k].mul_add(self.lower[k][j], projected[j]);
            }
        }
        projected
    }

    /// The belief about a vector that has this `mean` and varies as `matrix x` plus `noise`.
    #[inline(always)]
    pub(crate) fn predict_factored<const R: usize>(
        &self,
        mean: [S; R],
        matrix: &Matrix<S, R, D>,
        noise: &Ldl<S, R>,
    ) -> Belief<S, R> {
        // Gram-Schmidt on the rows of [matrix L | noise's L], weighted by both sets of pivots.
        let (mut carried, mut fresh) = (*matrix, noise.lower);
        unrolled!(for i in 0..R {
            carried[i] = self.project(&matrix[i]);
        });
        let mut next = Belief { mean, lower: [[S::of(0.0); R]; R], pivots: [S::of(0.0); R] };
        unrolled!(for j in 0..R {
            let weighted = array![D; k => carried[j][k] * self.pivots[k]];
            let weighted_fresh = array![R; k => fresh[j][k] * noise.pivots[k]];
            let pivot = dot(&weighted, &carried[j]) + dot(&weighted_fresh[..j + 1], &fresh[j]);
            let inverse;
            (next.pivots[j], inverse) = recip_or_zero(pivot, S::of(0.0));
            next.lower[j][j] = S::of(1.0);
            for i in j + 1..R {
                let share = (dot(&weighted, &carried[i])
                    + dot(&weighted_fresh[..j + 1], &fresh[i]))
                    * inverse;
                next.lower[i][j] = share;
                for k in 0..D {
                    carried[i][k] = (-share).mul_add(carried[j][k], carried[i][k]);
                }
                for k in 0..j + 1 {
                    fresh[i][k] = (-share).mul_add(fresh[j][k], fresh[i][k]);
                }
            }
        });
        next
    }

    /// Conditions on the components of `observation` that are not NaN. It varies about `expected`
    /// as `matrix x` plus `noise`.
    #[inline(always)]
    pub(crate) fn update<const P: usize>(
        &mut self,
        observation: &[S; P],
        expected: &[S; P],
        matrix: &Matrix<S, P, D>,
        noise: &Matrix<S, P, P>,
    ) -> Evidence<S> {
        let innovations = array![P; i => observation[i] - expected[i]];
        let correction = self.correct(observation, &innovations, matrix, noise);
        self.mean = array![D; j => self.mean[j] + correction.shift[j]];
        Evidence { log_density: correction.log_density(observation) }
    }

    /// The same for the covariance, with the mean left to the caller.
    #[inline(always)]
    pub(super) fn correct<const P: usize>(
        &mut self,
        observation: &[S; P],
        innovations: &[S; P],
        matrix: &Matrix<S, P, D>,
        noise: &Matrix<S, P, P>,
    ) -> Correction<S, D, P> {
        // A missing component becomes a reading of nothing, with unit noise, that came out zero.
        let zero = S::of(0.0);
        let noise = Ldl::new(&without_missing(noise, observation));
        let mut rows = array![P, D; i, j => S::select(observation[i].is_nan(), zero, matrix[i][j])];
        let mut surprises = noise
            .decorrelate(&array![P; i => S::select(observation[i].is_nan(), zero, innovations[i])]);
        for i in 0..P {
            for k in 0..i {
                rows[i] = array![D; j => (-noise.lower[i][k]).mul_add(rows[k][j], rows[i][j])];
            }
        }

        let mut correction = Correction { noises: noise.pivots, ..Correction::<S, D, P>::none() };
        for i in 0..P {
            if i > 0 {
                surprises[i] -= dot(&rows[i], &correction.shift);
            }
            let (covariance, variance, inverse) = self.absorb(&rows[i], noise.pivots[i]);
            let scaled = surprises[i] * inverse;
            correction.shift = array![D; j => covariance[j].mul_add(scaled, correction.shift[j])];
            correction.distance = scaled.mul_add(surprises[i], correction.distance);
            correction.variances[i] = variance;
        }
        correction
    }

    /// Shrinks the covariance for one reading of `row x` with independent `noise`. Returns the
    /// reading's covariance with the state, its variance, and the inverse of that.
    #[inline(always)]
    fn absorb(&mut self, row: &[S; D], noise: S) -> ([S; D], S, S) {
        let zero = S::of(0.0);
        let projected = self.project(row);
        let mut covariance = array![D; j => projected[j] * self.pivots[j]];
        let (mut variance, mut inverse) = recip_or_zero(noise, zero);
        for j in (0..D).rev() {
            let (before, pull, weighted) = (variance, projected[j] * inverse, covariance[j]);
            (variance, inverse) = recip_or_zero(projected[j].mul_add(weighted, before), zero);
            self.pivots[j] =
                S::select(variance.equals(zero), self.pivots[j], self.pivots[j] * inverse * before);
            for i in j + 1..D {
                let entry = self.lower[i][j];
                self.lower[i][j] = (-pull).mul_add(covariance[i], entry);
                covariance[i] = entry.mul_add(weighted, covariance[i]);
            }
        }
        (covariance, variance, inverse)
    }
}
