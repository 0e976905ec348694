//! The long-run laws of a linear recursion and of a finite chain.

use super::doubled::Doubled;
use super::matrix::{Matrix, add_product, affine, all_finite, array, mirrored, product, transpose};
use super::{Ldl, Mask, Number, Real};
use crate::Error;

/// Each round doubles the number of steps summed, so a root within about 10⁻¹¹ of the unit circle
/// counts as on it.
const ROUNDS: usize = 45;
/// A power of the matrix this small adds nothing more.
const VANISHED: f64 = 1e-37;
/// Where roots cluster, the matrix's powers grow before they fall, and squaring them cancels. Beyond
/// this size of the terms on a square's diagonal, the sums need twice the digits.
const CANCELLING: f64 = 100.0;

/// A mean and a covariance, and the unit lower factor and the pivots of that.
pub type StationaryLaw<S, const D: usize> = ([S; D], Matrix<S, D, D>, Matrix<S, D, D>, [S; D]);

/// The law at which `x' = matrix x + offset + noise` settles. If it does not, the covariance is
/// infinite. Only the step of `index` 0 has a use for it.
#[inline(always)]
pub fn stationary<S: Number, const D: usize>(
    matrix: Matrix<S, D, D>,
    offset: [S; D],
    noise: Matrix<S, D, D>,
    index: S,
) -> StationaryLaw<S, D> {
    let (zero, one) = (S::of(0.0), S::of(1.0));
    let (mut power, mut mean, mut covariance) = (matrix, offset, noise);
    let mut settled = zero.less(index);
    if D == 1 {
        let root = matrix[0][0];
        settled = root.abs().less(S::of(1.0 - 1e-11));
        (mean[0], covariance[0][0]) =
            (offset[0] / (one - root), noise[0][0] / ((one - root) * (one + root)));
    }
    for _ in 0..if D == 1 { 0 } else { ROUNDS } {
        settled = settled | has_vanished(&power);
        if settled.all() {
            break;
        }
        if S::of(CANCELLING).less(cancelling(&power)).any() {
            return in_twice_the_digits(&matrix, &offset, &noise);
        }
        mean = affine(&power, &mean, &mean);
        covariance = add_product(&covariance, &product(&power, &covariance), &transpose(&power));
        power = product(&power, &power);
    }
    let Ldl { lower, pivots, .. } = Ldl::new(&covariance);
    (mean, unless_unsettled(&mirrored(covariance), settled), lower, pivots)
}

#[inline(always)]
fn has_vanished<S: Number, const D: usize>(power: &Matrix<S, D, D>) -> S::Mask {
    let mut vanished = S::of(0.0).is_finite();
    for entry in power.as_flattened() {
        vanished = vanished & entry.abs().less(S::of(VANISHED));
    }
    vanished
}

#[inline(always)]
fn cancelling<S: Number, const D: usize>(power: &Matrix<S, D, D>) -> S {
    let mut largest = S::of(0.0);
    for i in 0..D {
        largest = largest.at_least(sum(&array![D; j => (power[i][j] * power[j][i]).abs()]));
    }
    largest
}

#[inline(always)]
fn unless_unsettled<S: Number, const D: usize>(
    covariance: &Matrix<S, D, D>,
    settled: S::Mask,
) -> Matrix<S, D, D> {
    array![D, D; i, j => S::select(settled, covariance[i][j], S::of(f64::INFINITY))]
}

/// The factor is taken before rounding, since the states are then all but collinear.
#[cold]
#[inline(never)]
fn in_twice_the_digits<S: Number, const D: usize>(
    matrix: &Matrix<S, D, D>,
    offset: &[S; D],
    noise: &Matrix<S, D, D>,
) -> StationaryLaw<S, D> {
    use core::array::from_fn;
    let zero = Doubled::new(S::of(0.0));
    let dot =
        |a: &[Doubled<S>; D], b: &[Doubled<S>; D]| (0..D).fold(zero, |sum, k| sum + a[k] * b[k]);
    // `a bᵀ`
    let times =
        |a: &Matrix<_, D, D>, b: &Matrix<_, D, D>| a.map(|row| b.map(|other| dot(&row, &other)));
    let rounded = |matrix: &Matrix<Doubled<S>, D, D>| matrix.map(|row| row.map(|entry| entry.high));
    let [mut power, mut covariance] =
        [matrix, noise].map(|matrix| matrix.map(|row| row.map(Doubled::new)));
    let (mut mean, mut settled) = (offset.map(Doubled::new), S::of(0.0).is_nan());
    let mut is_lost = settled;
    for _ in 0..ROUNDS {
        // The error goes as the square of this. Where that would show, the roots count as on the circle.
        let now = rounded(&power);
        is_lost = is_lost | !(cancelling(&now) * S::splat(S::Real::EPSILON)).less(S::of(1.0));
        settled = has_vanished(&now) & !is_lost;
        if (settled | is_lost).all() {
            break;
        }
        mean = from_fn(|i| mean[i] + dot(&power[i], &mean));
        let carried = times(&times(&power, &covariance), &power);
        covariance =
            from_fn(|i| from_fn(|j| covariance[i.max(j)][i.min(j)] + carried[i.max(j)][i.min(j)]));
        power = times(&power, &from_fn(|j| power.map(|row| row[j])));
    }
    let (whole, mut rest) = (rounded(&covariance), covariance);
    let (mut lower, mut pivots) = (array![D, D; i, j => S::of(f64::from(i == j))], [zero.high; D]);
    for j in 0..D {
        let epsilon = S::splat(S::Real::EPSILON);
        let is_kept = (whole[j][j] * epsilon * epsilon.sqrt()).less(rest[j][j].high);
        let Doubled { high, low } = rest[j][j].recip();
        let inverse = Doubled {
            high: S::select(is_kept, high, zero.high),
            low: S::select(is_kept, low, zero.high),
        };
        pivots[j] = S::select(is_kept, rest[j][j].high, zero.high);
        for i in j + 1..D {
            let share = rest[i][j] * inverse;
            (lower[i][j], rest[i]) = (share.high, from_fn(|k| rest[i][k] + -(share * rest[j][k])));
        }
    }
    (mean.map(|entry| entry.high), unless_unsettled(&whole, settled), lower, pivots)
}

/// The same, with an error for a recursion that does not settle.
pub(crate) fn stationary_law<const D: usize>(
    matrix: &Matrix<f64, D, D>,
    offset: &[f64; D],
    noise: &Matrix<f64, D, D>,
) -> Result<([f64; D], Matrix<f64, D, D>), Error> {
    let (mean, covariance, ..) = stationary(*matrix, *offset, *noise, 0.0);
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
