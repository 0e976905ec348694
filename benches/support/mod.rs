//! The workloads that the benchmarks share.

pub mod vehicles;

use statefold::model::LinearModel;
use statefold::nalgebra::{SMatrix, SVector};
use statefold::prelude::*;

model! {
    pub struct StochVol {
        param mu = 0;
        param phi in (-1, 1) = 0.95;
        param sigma > 0 = 0.3;
        state x;
        obs y;
        init { x ~ Normal(mu, sigma / sqrt(1 - phi * phi)); }
        step { next(x) ~ Normal(mu + phi * (x - mu), sigma); }
        observe { y ~ Normal(0, exp(x / 2)); }
    }
}

model! {
    /// A target in the plane, ranged from two stations.
    pub struct Ranged {
        state position[2], velocity[2];
        obs range[2];
        init {
            position ~ Normal(100, 1);
            velocity ~ Normal(0, 0.1);
        }
        step {
            next(position) ~ Normal(position + velocity, 0.1);
            next(velocity) ~ Normal(0.95 * velocity, 0.03);
        }
        observe { range ~ Normal([sqrt(dot(position, position)), sqrt((position[0] - 200)^2 + position[1]^2)], 1); }
    }
}

pub const STEPS: usize = 500;

pub fn returns<T: Real>() -> Vec<[T; 1]> {
    StochVol::default().cast().simulate(STEPS, 1).unwrap().observations
}

/// A stable linear system in which every matrix is dense, so that no zero can be exploited.
#[derive(Clone)]
pub struct System<const D: usize, const P: usize> {
    pub f: SMatrix<f64, D, D>,
    pub q: SMatrix<f64, D, D>,
    pub h: SMatrix<f64, P, D>,
    pub r: SMatrix<f64, P, P>,
}

impl<const D: usize, const P: usize> System<D, P> {
    pub fn dense() -> Self {
        let wave = |i: usize, j: usize| ((1 + 3 * i + 7 * j * j) as f64).sin();
        let decay = |i: usize, j: usize| 0.3f64.powi(i.abs_diff(j) as i32);
        Self {
            f: SMatrix::identity() * 0.8 + SMatrix::from_fn(wave) * (0.15 / D as f64),
            q: SMatrix::from_fn(decay) * 0.1,
            h: SMatrix::from_fn(wave),
            r: SMatrix::from_fn(decay),
        }
    }

    pub fn model(&self) -> LinearModel<f64, D, P> {
        self.model_in()
    }

    pub fn model_in<T: Real>(&self) -> LinearModel<T, D, P> {
        let start = (SVector::zeros(), SMatrix::identity());
        LinearModel::new(
            start,
            (self.f.map(T::of), self.q.map(T::of)),
            (self.h.map(T::of), self.r.map(T::of)),
        )
        .unwrap()
    }

    pub fn observations(&self) -> Vec<[f64; P]> {
        self.model().simulate(STEPS, 1).unwrap().observations
    }
}

/// Steps through `observations`, and returns the last mean.
#[inline(always)]
pub fn run<T: Real, const D: usize, const P: usize>(
    filter: &mut impl Filter<T, D, P>,
    observations: &[[T; P]],
) -> f64 {
    observations
        .iter()
        .fold(0.0, |_, &y| std::hint::black_box(filter.step(y).unwrap()).mean[0].to_f64())
}
