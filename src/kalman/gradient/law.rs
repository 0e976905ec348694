//! A block's linear law in `f64`, and the slopes of the log-likelihood along its entries.

use alloc::vec::Vec;

use super::products::{Matrix, add_scaled, times, transpose_times};
use crate::__private::slopes::Pullback;
use crate::Real;
use crate::model::Parametric;
use crate::model::local::LocalLaw;
use crate::numeric::matrix::{mirrored, transpose};

/// The law of `R` results given `D` states. The slopes along its entries have the same shape.
#[derive(Clone)]
pub(super) struct Law<const R: usize, const D: usize> {
    pub mean: [f64; R],
    /// The Jacobian's.
    pub columns: Matrix<D, R>,
    pub variances: [f64; R],
    /// The noise's whole covariance, or nothing if it is diagonal.
    pub covariance: Vec<[f64; R]>,
}

impl<const R: usize, const D: usize> Law<R, D> {
    pub fn zero(is_diagonal: bool) -> Self {
        let covariance = alloc::vec![[0.0; R]; if is_diagonal { 0 } else { R }];
        Self { mean: [0.0; R], columns: [[0.0; R]; D], variances: [0.0; R], covariance }
    }

    #[inline(always)]
    pub fn read<T: Real>(&mut self, law: &LocalLaw<T, R, D>) {
        self.mean = law.mean.map(T::to_f64);
        for k in 0..D {
            self.columns[k] = law.columns[k].map(T::to_f64);
        }
        let (columns, pivots) = (&law.noise.columns, &law.noise.pivots);
        if self.covariance.is_empty() {
            for k in 0..R {
                self.variances[k] =
                    columns[k][k].to_f64() * columns[k][k].to_f64() * pivots[k].to_f64();
            }
            return;
        }
        self.variances = [0.0; R];
        self.covariance.fill([0.0; R]);
        for k in (0..R).filter(|&k| pivots[k] != T::zero()) {
            self.add_outer(
                pivots[k].to_f64(),
                &columns[k].map(T::to_f64),
                &columns[k].map(T::to_f64),
            );
        }
    }

    /// Adds `factor a bᵀ` to the noise.
    #[inline(always)]
    pub fn add_outer(&mut self, factor: f64, a: &[f64; R], b: &[f64; R]) {
        for i in 0..R {
            self.variances[i] += factor * a[i] * b[i];
        }
        for (row, a) in self.covariance.iter_mut().zip(a) {
            add_scaled(row, factor * a, b);
        }
    }

    /// Adds `factor matrix` to the noise.
    #[inline(always)]
    pub fn add_noise(&mut self, factor: f64, matrix: &Matrix<R, R>) {
        for i in 0..R {
            self.variances[i] += factor * matrix[i][i];
        }
        for (row, other) in self.covariance.iter_mut().zip(matrix) {
            add_scaled(row, factor, other);
        }
    }

    /// Adds `factor a bᵀ` to the Jacobian.
    #[inline(always)]
    pub fn add_columns(&mut self, factor: f64, a: &[f64; R], b: &[f64; D]) {
        for k in 0..D {
            add_scaled(&mut self.columns[k], factor * b[k], a);
        }
    }

    /// The results' covariance with the states and with themselves, if the states have this one.
    #[inline(always)]
    pub fn spread(&self, covariance: &Matrix<D, D>) -> (Matrix<R, D>, Matrix<R, R>) {
        let cross = transpose_times(&self.columns, covariance);
        let mut own = transpose_times(&self.columns, &transpose(&cross));
        if self.covariance.is_empty() {
            (0..R).for_each(|i| own[i][i] += self.variances[i]);
        }
        own.iter_mut().zip(&self.covariance).for_each(|(row, noise)| add_scaled(row, 1.0, noise));
        (cross, mirrored(own))
    }

    /// As slopes: hands them to the model, for a step and `at` a state, and clears them. Returns
    /// the slope along each state that comes through the Jacobian and the noise.
    #[inline(always)]
    pub fn hand_over<N: Parametric, const PART: usize>(
        &mut self,
        pullback: &mut Pullback<'_, N, PART>,
        step: (u64, &[f64], &[f64]),
        at: [&[f64]; 3],
    ) -> [f64; D] {
        let (columns, mut slopes) = (self.columns.as_flattened(), [0.0; D]);
        let weights = [&self.mean, columns, &self.variances, self.covariance.as_flattened()];
        pullback.add(step, at, weights, &mut slopes);
        (self.mean, self.columns, self.variances) = ([0.0; R], [[0.0; R]; D], [0.0; R]);
        self.covariance.iter_mut().for_each(|row| *row = [0.0; R]);
        slopes
    }
}

impl<const D: usize> Law<D, D> {
    /// Goes back through a prediction from the covariance `before`. A `curvature` is -2 times the
    /// slope along a covariance. It adds to the law's `slopes` `count` times.
    #[inline(always)]
    pub fn pull_curvature(
        &self,
        before: &Matrix<D, D>,
        curvature: &Matrix<D, D>,
        (count, slopes): (f64, &mut Self),
    ) -> Matrix<D, D> {
        let half = times(&self.columns, curvature);
        for (sum, column) in slopes.columns.iter_mut().zip(&times(before, &half)) {
            add_scaled(sum, -count, column);
        }
        slopes.add_noise(-0.5 * count, curvature);
        mirrored(times(&self.columns, &transpose(&half)))
    }
}
