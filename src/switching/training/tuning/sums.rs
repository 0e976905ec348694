//! Weighted moments, and the regressions that follow from them.

use alloc::{vec, vec::Vec};

use nalgebra::{DMatrix, DVector};

use crate::switching::training::count;

/// The weighted sums of a vector, and of its products with itself.
#[derive(Clone)]
pub(super) struct WeightedMoments {
    pub weight: f64,
    first: Vec<f64>,
    /// The lower triangle, in rows of full length.
    second: Vec<f64>,
}

impl WeightedMoments {
    pub fn new(size: usize) -> Self {
        Self { weight: 0.0, first: vec![0.0; size], second: vec![0.0; size * size] }
    }

    pub fn add(&mut self, weight: f64, vector: &[f64]) {
        let (first, second, size) = (&mut self.first[..], &mut self.second[..], vector.len());
        self.weight += weight;
        count!(a < size => {
            let weighted = weight * vector[a];
            first[a] += weighted;
            count!(b < a + 1 => second[a * size + b] += weighted * vector[b]);
        });
    }

    pub fn add_sums(&mut self, weight: f64, other: &Self) {
        self.weight += weight * other.weight;
        count!(n < self.first.len() => self.first[n] += weight * other.first[n]);
        count!(n < self.second.len() => self.second[n] += weight * other.second[n]);
    }

    /// Adds `weight` of a law with this mean and covariance.
    pub fn add_law(&mut self, weight: f64, mean: &DVector<f64>, covariance: &DMatrix<f64>) {
        self.add(weight, mean.as_slice());
        self.second.iter_mut().zip(covariance).for_each(|(sum, entry)| *sum += weight * entry);
    }

    pub fn mean(&self) -> DVector<f64> {
        DVector::from_column_slice(&self.first) / self.weight
    }

    pub fn products(&self) -> DMatrix<f64> {
        let size = self.first.len();
        DMatrix::from_fn(size, size, |a, b| self.second[a.max(b) * size + a.min(b)])
    }

    pub fn covariance(&self) -> DMatrix<f64> {
        self.products() / self.weight - self.mean() * self.mean().transpose()
    }
}

/// A symmetric matrix, with `change` applied to each eigenvalue.
pub(super) fn with_spectrum(matrix: DMatrix<f64>, change: impl Fn(f64) -> f64) -> DMatrix<f64> {
    let Some(mut parts) = matrix.clone().try_symmetric_eigen(f64::EPSILON, 1000) else {
        return matrix * f64::NAN;
    };
    parts.eigenvalues.apply(|value| *value = change(*value));
    let changed = parts.recompose();
    (changed.transpose() + changed) / 2.0
}

/// The coefficients of the other entries on the first `count`, and the covariance that is left.
pub(super) fn regress(covariance: &DMatrix<f64>, count: usize) -> (DMatrix<f64>, DMatrix<f64>) {
    let (given, rest) = (0..count, count..covariance.nrows());
    let own = covariance.view_range(given.clone(), given.clone()).into_owned();
    let cross = covariance.view_range(rest.clone(), given).into_owned();
    let coefficients = &cross * with_spectrum(own, |value| 1.0 / (value.abs() + 1e-9));
    let left = covariance.view_range(rest.clone(), rest) - &coefficients * cross.transpose();
    (coefficients, left)
}
