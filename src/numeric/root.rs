//! Factors of covariance matrices, singular ones included.

use super::matrix::{Matrix, array, difference, mirrored, recip_or_zero, recompose};
use super::{Number, Real};
use crate::Error;

/// `L diag(d) Lᵀ` with a unit lower-triangular `L`: a Cholesky factor without the square roots.
///
/// A pivot that is lost in rounding counts as zero, and so does its inverse. Solving with a
/// singular matrix therefore applies a generalised inverse, which is what conditioning needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ldl<S, const N: usize> {
    pub lower: Matrix<S, N, N>,
    pub pivots: [S; N],
    pub inverse_pivots: [S; N],
}

impl<S: Number, const N: usize> Ldl<S, N> {
    /// Factors a positive semidefinite matrix, reading its lower triangle.
    #[inline(always)]
    pub fn new(matrix: &Matrix<S, N, N>) -> Self {
        let zero = S::of(0.0);
        let mut factor =
            Self { lower: [[zero; N]; N], pivots: [zero; N], inverse_pivots: [zero; N] };
        let mut rest = *matrix;
        for j in 0..N {
            let noise = S::splat(S::Real::EPSILON) * S::of(2.0 * j as f64) * matrix[j][j];
            (factor.pivots[j], factor.inverse_pivots[j]) = recip_or_zero(rest[j][j], noise);
            factor.lower[j][j] = S::of(1.0);
            for i in j + 1..N {
                factor.lower[i][j] = rest[i][j] * factor.inverse_pivots[j];
                for k in j + 1..i + 1 {
                    rest[i][k] = (-factor.lower[i][j]).mul_add(rest[k][j], rest[i][k]);
                }
            }
        }
        factor
    }

    /// Factors a diagonal matrix.
    #[inline(always)]
    pub fn of_diagonal(matrix: &Matrix<S, N, N>) -> Self {
        let lower = array![N, N; i, j => S::of(f64::from(i == j))];
        let mut factor = Self { lower, pivots: lower[0], inverse_pivots: lower[0] };
        for i in 0..N {
            (factor.pivots[i], factor.inverse_pivots[i]) = recip_or_zero(matrix[i][i], S::of(0.0));
        }
        factor
    }

    #[inline(always)]
    pub fn select(condition: S::Mask, then: &Self, otherwise: &Self) -> Self {
        Self {
            lower: array![N, N; i, j => S::select(condition, then.lower[i][j], otherwise.lower[i][j])],
            pivots: array![N; i => S::select(condition, then.pivots[i], otherwise.pivots[i])],
            inverse_pivots: array![N; i => S::select(condition, then.inverse_pivots[i], otherwise.inverse_pivots[i])],
        }
    }

    /// `L⁻¹ b`, whose components are uncorrelated if `b` has this covariance.
    #[inline(always)]
    pub fn decorrelate(&self, b: &[S; N]) -> [S; N] {
        let mut x = *b;
        for i in 0..N {
            for j in 0..i {
                x[i] = (-self.lower[i][j]).mul_add(x[j], x[i]);
            }
        }
        x
    }

    /// `A⁻¹ b`
    #[inline(always)]
    pub fn solve(&self, b: &[S; N]) -> [S; N] {
        let decorrelated = self.decorrelate(b);
        let mut x = array![N; i => decorrelated[i] * self.inverse_pivots[i]];
        for i in (0..N).rev() {
            for j in i + 1..N {
                x[i] = (-self.lower[j][i]).mul_add(x[j], x[i]);
            }
        }
        x
    }

    /// `B A⁻¹`
    #[inline(always)]
    pub fn solve_rows<const R: usize>(&self, b: &Matrix<S, R, N>) -> Matrix<S, R, N> {
        let mut rows = *b;
        for row in &mut rows {
            *row = self.solve(row);
        }
        rows
    }

    /// `bᵀ A⁻¹ b`
    #[inline(always)]
    pub fn squared_distance(&self, b: &[S; N]) -> S {
        let decorrelated = self.decorrelate(b);
        let mut sum = S::of(-0.0);
        for i in 0..N {
            sum = (decorrelated[i] * self.inverse_pivots[i]).mul_add(decorrelated[i], sum);
        }
        sum
    }

    #[inline(always)]
    pub fn ln_determinant(&self) -> S {
        let mut sum = S::of(-0.0);
        for i in 0..N {
            sum += self.pivots[i].ln();
        }
        sum
    }

    /// The matrix that was factored.
    #[inline(always)]
    pub fn matrix(&self) -> Matrix<S, N, N> {
        recompose(&self.lower, &self.pivots)
    }

    /// Whether these are the factors of `matrix`, which holds just when it is a covariance.
    #[inline(always)]
    pub fn reproduces(&self, matrix: &Matrix<S, N, N>) -> S::Mask {
        // Dropping a pivot of relative size ε leaves up to √ε in the rest of its column.
        let tolerance = S::of(16.0 * N as f64) * S::splat(S::Real::EPSILON);
        let scales = array![N; i => matrix[i][i].sqrt()];
        let (own, mut close) = (self.matrix(), tolerance.is_finite());
        for i in 0..N {
            for j in 0..N {
                let slack = (tolerance.sqrt() * scales[i])
                    .mul_add(scales[j], S::splat(S::Real::MIN_POSITIVE));
                close = close & (own[i][j] - matrix[i][j]).abs().less_or_equal(slack);
            }
        }
        close
    }
}

/// Refuses a matrix that is not finite, symmetric and positive semidefinite.
#[inline(always)]
pub fn check_covariance<T: Real, const N: usize>(
    quantity: &'static str,
    matrix: &Matrix<T, N, N>,
) -> Result<(), Error> {
    #[inline(never)]
    fn is_semidefinite<T: Real, const N: usize>(matrix: &Matrix<T, N, N>) -> bool {
        Ldl::new(matrix).reproduces(matrix)
    }
    // The usual case costs little beyond the factor, which a step computes anyway.
    let (factor, mut is_definite) = (Ldl::new(matrix), true);
    for i in 0..N {
        is_definite &= factor.inverse_pivots[i] > T::zero();
        for j in 0..i {
            is_definite &= matrix[i][j] == matrix[j][i];
        }
    }
    if is_definite || is_semidefinite(&{ *matrix }) {
        Ok(())
    } else {
        Err(Error::InvalidCovariance { quantity, step: None })
    }
}

/// What is left of the covariance `whole` after a regression has `explained` part of it. It may fall
/// below zero by rounding, which is mended, but by no more.
pub(crate) fn check_remainder<const N: usize>(
    quantity: &'static str,
    whole: &Matrix<f64, N, N>,
    explained: &Matrix<f64, N, N>,
) -> Result<Matrix<f64, N, N>, Error> {
    type S = f64;
    check_covariance(quantity, whole)?;
    let rest = mirrored(difference(whole, explained));
    check_covariance(
        quantity,
        &array![N, N; i, j => rest[i][j] + 1e-9 * f64::from(i == j) * whole[i][j]],
    )?;
    Ok(Ldl::new(&rest).matrix())
}

#[cfg(test)]
mod tests {
    use super::super::matrix::{affine, product, transpose};
    use super::*;
    use rand::{RngExt, SeedableRng};

    #[test]
    fn solves_within_the_range_of_matrices_of_any_rank_and_scale() {
        let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
        for case in 0..2000 {
            let scales: [f64; 4] = core::array::from_fn(|_| 10f64.powi(rng.random_range(-8..8)));
            let root: Matrix<f64, 4, 4> = scales.map(|scale| {
                core::array::from_fn(|j| {
                    if j < case % 5 { scale * rng.random_range(-1.0..1.0) } else { 0.0 }
                })
            });
            let matrix = product(&root, &transpose(&root));
            assert_eq!(check_covariance("a", &matrix), Ok(()), "{matrix:?}");
            let target = affine(&root, &rng.random(), &[0.0; 4]);
            let reached = affine(&matrix, &Ldl::new(&matrix).solve(&target), &[0.0; 4]);
            for i in 0..4 {
                assert!((reached[i] - target[i]).abs() <= 1e-6 * scales[i], "{matrix:?}");
            }
        }
    }

    #[test]
    fn refuses_what_is_not_a_covariance() {
        let faulty = [
            [[1.0, 2.0], [2.0, 1.0]],
            [[1.0, 0.5], [0.4, 1.0]],
            [[0.0, 0.1], [0.1, 1.0]],
            [[1.0, 0.0], [0.0, -1e-9]],
            [[1.0, f64::NAN], [0.0, 1.0]],
            [[f64::INFINITY, 0.0], [0.0, 1.0]],
        ];
        for matrix in faulty {
            assert!(check_covariance("a", &matrix).is_err(), "{matrix:?}");
        }
    }
}
