//! The exact step of a linear system in continuous time.

use super::matrix::{Matrix, add_product, array, mirrored, product, transpose};
use super::{Mask, Number};

/// For `dx = A x dt + noise` over `duration`: `exp(A t)`, its integral, and the noise's covariance.
///
/// They are series on a short step, which is then doubled. `exp(A t) - I` is what is carried, so
/// that slow modes beside fast ones keep their digits.
#[inline(always)]
pub fn discretise<S: Number, const N: usize>(
    matrix: Matrix<S, N, N>,
    intensity: Matrix<S, N, N>,
    duration: S,
) -> [Matrix<S, N, N>; 3] {
    if N == 1 {
        let exponent = matrix[0][0] * duration;
        let parts = [
            exponent.exp(),
            duration * growth(exponent),
            duration * growth(exponent + exponent) * intensity[0][0],
        ];
        return [[[parts[0]; N]; N], [[parts[1]; N]; N], [[parts[2]; N]; N]];
    }
    let mut size = S::of(0.0);
    for entry in matrix.as_flattened() {
        size += (*entry * duration).abs();
    }
    let (mut width, mut doublings) = (duration, 0);
    while S::of(0.25).less(size).any() && doublings < 1100 {
        (size, width, doublings) = (size * S::of(0.5), width * S::of(0.5), doublings + 1);
    }
    let scaled = array![N, N; i, j => matrix[i][j] * width];
    let identity = array![N, N; i, j => S::of(f64::from(i == j))];
    let (mut integral, mut covariance) = (identity, intensity);
    for k in (2..16).rev() {
        let part = array![N, N; i, j => scaled[i][j] * S::of(1.0 / f64::from(k))];
        integral = add_product(&identity, &part, &integral);
        let half = product(&part, &covariance);
        covariance = array![N, N; i, j => intensity[i][j] + (half[i][j] + half[j][i])];
    }
    let mut excess = product(&scaled, &integral);
    integral = array![N, N; i, j => integral[i][j] * width];
    covariance = array![N, N; i, j => covariance[i][j] * width];
    for _ in 0..doublings {
        let transition = array![N, N; i, j => identity[i][j] + excess[i][j]];
        let carried = product(&transition, &covariance);
        covariance = mirrored(add_product(&covariance, &carried, &transpose(&transition)));
        integral = add_product(&integral, &transition, &integral);
        excess = add_product(&excess, &transition, &excess);
    }
    [array![N, N; i, j => identity[i][j] + excess[i][j]], integral, covariance]
}

/// `(exp(x) - 1) / x`
#[inline(always)]
fn growth<S: Number>(x: S) -> S {
    S::select(x.abs().less(S::of(1e-9)), x.mul_add(S::of(0.5), S::of(1.0)), x.exp_m1() / x)
}
