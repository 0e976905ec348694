//! The long-run laws of a linear recursion and of a finite chain.

use super::matrix::{Matrix, add_product, affine, all_finite, array, mirrored, product, transpose};
use super::{Mask, Number};
use crate::Error;

/// The mean and covariance at which `x' = matrix x + offset + noise` settles; NaN if it does not.
/// Each round doubles the number of steps summed, so a root within about 10⁻¹¹ of the unit circle
/// counts as on it. Only the step of `index` 0 has a use for them.
#[inline(always)]
pub fn stationary<S: Number, const D: usize>(
    matrix: Matrix<S, D, D>,
    offset: [S; D],
    noise: Matrix<S, D, D>,
    index: S,
) -> ([S; D], Matrix<S, D, D>) {
    let (zero, one) = (S::of(0.0), S::of(1.0));
    let (mut power, mut mean, mut covariance) = (matrix, offset, noise);
    let mut settled = zero.less(index);
    if D == 1 {
        let root = matrix[0][0];
        settled = root.abs().less(S::of(1.0 - 1e-11));
        (mean[0], covariance[0][0]) =
            (offset[0] / (one - root), noise[0][0] / ((one - root) * (one + root)));
    }
    for _ in 0..if D == 1 { 0 } else { 45 } {
        let mut vanished = zero.less(one);
        for entry in power.as_flattened() {
            vanished = vanished & entry.abs().less(S::of(1e-37));
        }
        settled = settled | vanished;
        if settled.all() {
            break;
        }
        mean = affine(&power, &mean, &mean);
        covariance = add_product(&covariance, &product(&power, &covariance), &transpose(&power));
        power = product(&power, &power);
    }
    let poison = S::select(settled, zero, S::of(f64::NAN));
    (array![D; i => mean[i] + poison], mirrored(array![D, D; i, j => covariance[i][j] + poison]))
}

/// The same, with an error for a recursion that does not settle.
pub(crate) fn stationary_law<const D: usize>(
    matrix: &Matrix<f64, D, D>,
    offset: &[f64; D],
    noise: &Matrix<f64, D, D>,
) -> Result<([f64; D], Matrix<f64, D, D>), Error> {
    let (mean, covariance) = stationary(*matrix, *offset, *noise, 0.0);
    if all_finite(&mean) & all_finite(covariance.as_flattened()) {
        Ok((mean, covariance))
    } else {
        Err(Error::NotStationary)
    }
}

/// The long-run law of a chain with these rows of probabilities. If it has several, this is the one
/// that an even start leads to.
#[inline(always)]
pub fn stationary_chain<S: Number, const K: usize>(moves: Matrix<S, K, K>) -> [S; K] {
    // Grassmann, Taksar and Heyman's elimination, which never subtracts.
    let mut rest = moves;
    for k in (1..K).rev() {
        let leaving = sum(&rest[k][..k]);
        for i in 0..k {
            rest[i][k] = rest[i][k] / leaving;
            for j in 0..k {
                rest[i][j] = rest[i][k].mul_add(rest[k][j], rest[i][j]);
            }
        }
    }
    let mut law = [S::of(1.0); K];
    for k in 1..K {
        law[k] = sum(&array![K; i => law[i] * rest[i][k]][..k]);
    }
    law = normalised(law);
    if all_finite(&law).all() {
        return law;
    }
    // Some state cannot reach the first. Staying put half of the time removes any period.
    let mut power = array![K, K; i, j => moves[i][j] + S::of(f64::from(i == j))];
    for _ in 0..64 {
        power = product(&power, &power);
        for row in &mut power {
            *row = normalised(*row);
        }
    }
    normalised(product(&[[S::of(1.0); K]], &power)[0])
}

#[inline(always)]
fn sum<S: Number>(values: &[S]) -> S {
    let mut sum = S::of(-0.0);
    for &value in values {
        sum += value;
    }
    sum
}

#[inline(always)]
fn normalised<S: Number, const K: usize>(weights: [S; K]) -> [S; K] {
    let total = sum(&weights);
    array![K; k => weights[k] / total]
}
