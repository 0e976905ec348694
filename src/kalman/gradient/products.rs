//! Products of matrices that may be large and sparse.

use crate::SimdLevel;
use crate::numeric::dispatch;

pub(super) type Matrix<const R: usize, const C: usize> = [[f64; C]; R];

/// From this many multiplications on, a product skips zeros and is worth the widest instructions.
const LARGE: usize = 1000;

/// `sum += factor * row`
#[inline(always)]
pub(super) fn add_scaled<const N: usize>(sum: &mut [f64; N], factor: f64, row: &[f64; N]) {
    for i in 0..N {
        sum[i] += factor * row[i];
    }
}

#[inline(always)]
pub(super) fn dot<const N: usize>(a: &[f64; N], b: &[f64; N]) -> f64 {
    // Several sums side by side, which the compiler may not arrange by itself.
    let (mut sums, whole) = ([-0.0; 4], N - N % 4);
    for block in 0..N / 4 {
        for k in 0..4 {
            sums[k] += a[4 * block + k] * b[4 * block + k];
        }
    }
    let mut sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    for i in whole..N {
        sum += a[i] * b[i];
    }
    sum
}

/// `start + rowsᵀ weights`
#[inline(always)]
pub(super) fn combined<const K: usize, const N: usize>(
    mut start: [f64; N],
    rows: &Matrix<K, N>,
    weights: &[f64; K],
) -> [f64; N] {
    for k in 0..K {
        add_scaled(&mut start, weights[k], &rows[k]);
    }
    start
}

/// `rows vector`
#[inline(always)]
pub(super) fn applied<const K: usize, const N: usize>(
    rows: &Matrix<K, N>,
    vector: &[f64; N],
) -> [f64; K] {
    let mut result = [0.0; K];
    for k in 0..K {
        result[k] = dot(&rows[k], vector);
    }
    result
}

/// `a b`, where `a` may be sparse.
#[inline(always)]
pub(super) fn times<const R: usize, const K: usize, const C: usize>(
    a: &Matrix<R, K>,
    b: &Matrix<K, C>,
) -> Matrix<R, C> {
    product(a.as_flattened(), [K, 1], b)
}

/// `aᵀ b`, where `a` may be sparse.
#[inline(always)]
pub(super) fn transpose_times<const R: usize, const K: usize, const C: usize>(
    a: &Matrix<K, R>,
    b: &Matrix<K, C>,
) -> Matrix<R, C> {
    product(a.as_flattened(), [1, R], b)
}

#[inline(always)]
fn product<const R: usize, const K: usize, const C: usize>(
    a: &[f64],
    strides: [usize; 2],
    b: &Matrix<K, C>,
) -> Matrix<R, C> {
    let mut result = [[-0.0; C]; R];
    if const { R * K * C >= LARGE } {
        large_product(a, strides, b, &mut result);
    } else {
        for i in 0..R {
            for k in 0..K {
                add_scaled(&mut result[i], a[i * strides[0] + k * strides[1]], &b[k]);
            }
        }
    }
    result
}

/// Nothing is fused, so every instruction set gives the same bits.
#[inline(never)]
fn large_product<const C: usize>(
    a: &[f64],
    [down, across]: [usize; 2],
    b: &[[f64; C]],
    result: &mut [[f64; C]],
) {
    dispatch!(SimdLevel::best(), I => {
        for i in 0..result.len() {
            let mut sum = [0.0; C];
            for k in 0..b.len() {
                let factor = a[i * down + k * across];
                if factor != 0.0 {
                    add_scaled(&mut sum, factor, &b[k]);
                }
            }
            result[i] = sum;
        }
    })
}
