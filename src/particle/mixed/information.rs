//! What later data says about the linear states: the function `exp(-zᵀΩz / 2 + λᵀz)`.
//!
//! `Ω` is singular near the end of a series and covariances may be anywhere, so nothing here is
//! inverted: noise is integrated out one column of its factor at a time.

use crate::Number;
use crate::kalman::Normal;
use crate::numeric::Ldl;
use crate::numeric::matrix::{
    Matrix, affine, array, dot, mirrored, product, transpose, without_missing,
};

pub(super) type Law<S, const R: usize, const L: usize> = (Matrix<S, R, L>, [S; R], Matrix<S, R, R>);

#[derive(Clone, Copy)]
pub(super) struct Information<S, const L: usize> {
    pub omega: Matrix<S, L, L>,
    pub lambda: [S; L],
}

impl<S: Number, const L: usize> Information<S, L> {
    #[inline(always)]
    pub fn none() -> Self {
        Self { omega: [[S::of(0.0); L]; L], lambda: [S::of(0.0); L] }
    }

    /// Adds a reading of `row z`. One without noise cannot be held, and makes everything NaN.
    #[inline(always)]
    fn read(&mut self, row: &[S; L], value: S, precision: S) {
        let zero = S::of(0.0);
        let precision = S::select(
            precision.equals(zero) & zero.less(dot(row, row)),
            S::of(f64::NAN),
            precision,
        );
        self.add_outer(row, precision, value);
    }

    #[inline(always)]
    fn add_outer(&mut self, vector: &[S; L], weight: S, value: S) {
        for i in 0..L {
            let weighted = vector[i] * weight;
            self.lambda[i] = weighted.mul_add(value, self.lambda[i]);
            for j in 0..i + 1 {
                self.omega[i][j] = weighted.mul_add(vector[j], self.omega[i][j]);
            }
        }
        self.omega = mirrored(self.omega);
    }

    /// Averages over noise of this `variance` along `direction`. Returns twice the logarithm of the
    /// constant factor that comes out.
    #[inline(always)]
    fn add_noise(&mut self, direction: &[S; L], variance: S) -> S {
        let (image, pull) =
            (array![L; i => dot(&self.omega[i], direction)], dot(&self.lambda, direction));
        let growth = variance.mul_add(dot(&image, direction).at_least(S::of(0.0)), S::of(1.0));
        let share = variance / growth;
        self.add_outer(&image, -share, pull);
        share * pull * pull - growth.ln()
    }

    /// Adds the components of an `observation` that are not NaN.
    #[inline(always)]
    pub fn observe<const P: usize>(
        &mut self,
        observation: &[S; P],
        (matrix, offset, noise): &Law<S, P, L>,
    ) {
        let (zero, noise) = (S::of(0.0), Ldl::new(&without_missing(noise, observation)));
        let mut rows = array![P, L; i, j => S::select(observation[i].is_nan(), zero, matrix[i][j])];
        let mut values =
            array![P; i => S::select(observation[i].is_nan(), zero, observation[i] - offset[i])];
        eliminate(&noise.lower, P, &mut rows, &mut values);
        for p in 0..P {
            self.read(&rows[p], values[p], noise.inverse_pivots[p]);
        }
    }

    /// What this, and the `nonlinear` states beside it, say about the linear states a step earlier.
    #[inline(always)]
    pub fn before<const Q: usize, const D: usize>(
        mut self,
        nonlinear: &[S; Q],
        (matrix, offset, noise): &Law<S, D, L>,
    ) -> Self {
        let (noise, mut rows) = (Ldl::new(noise), *matrix);
        let mut values = array![D; i => if i < Q { nonlinear[i] - offset[i] } else { -offset[i] }];
        eliminate(&noise.lower, Q, &mut rows, &mut values);
        for k in 0..L {
            self.add_noise(&array![L; i => noise.lower[Q + i][Q + k]], noise.pivots[Q + k]);
        }
        // The linear states' mean is now `slope z - values`.
        let slope = array![L, L; i, j => rows[Q + i][j]];
        let (pull, back) =
            (affine(&self.omega, &array![L; i => values[Q + i]], &self.lambda), transpose(&slope));
        let omega = mirrored(product(&back, &product(&self.omega, &slope)));
        let mut earlier = Self { omega, lambda: array![L; i => dot(&back[i], &pull)] };
        for k in 0..Q {
            earlier.read(&rows[k], values[k], noise.inverse_pivots[k]);
        }
        earlier
    }

    /// The logarithm of this function's mean under a `belief`.
    #[inline(always)]
    pub fn log_mean(mut self, belief: &Normal<S, L>) -> S {
        let mut twice = S::of(-0.0);
        for k in 0..L {
            twice += self.add_noise(&array![L; i => belief.lower()[i][k]], belief.factor.pivots[k]);
        }
        let pull =
            array![L; i => self.lambda[i] + self.lambda[i] - dot(&self.omega[i], &belief.mean)];
        S::of(0.5) * (twice + dot(&pull, &belief.mean))
    }

    /// The mean and the covariance of a `belief` times this function.
    #[inline(always)]
    pub fn posterior(&self, belief: &Normal<S, L>) -> ([S; L], Matrix<S, L, L>) {
        let (root, one) = (belief.root(), S::of(1.0));
        let inner = product(&transpose(&root), &product(&self.omega, &root));
        let factor =
            Ldl::new(&array![L, L; i, j => if i == j { one + inner[i][j] } else { inner[i][j] }]);
        let covariance = mirrored(product(&factor.solve_rows(&root), &transpose(&root)));
        let pull = array![L; i => self.lambda[i] - dot(&self.omega[i], &belief.mean)];
        (affine(&covariance, &pull, &belief.mean), covariance)
    }
}

/// Takes the noise of the first `count` equations `values = rows z + noise` out of all later ones.
#[inline(always)]
pub(super) fn eliminate<S: Number, const R: usize, const L: usize>(
    lower: &Matrix<S, R, R>,
    count: usize,
    rows: &mut Matrix<S, R, L>,
    values: &mut [S; R],
) {
    for k in 0..count {
        for i in k + 1..R {
            values[i] = (-lower[i][k]).mul_add(values[k], values[i]);
            rows[i] = array![L; j => (-lower[i][k]).mul_add(rows[k][j], rows[i][j])];
        }
    }
}
