//! Small matrices as arrays of rows, for any [`Number`].
//!
//! nalgebra's matrices are the public form. These loops are the working form, because they are
//! always inlined, which lanes need.

use nalgebra::{ArrayStorage, SMatrix};

use super::{Number, Real};

pub(crate) type Matrix<S, const R: usize, const C: usize> = [[S; C]; R];

/// `array![N; i => element]`, like `core::array::from_fn` for an `S` in scope, without a closure.
macro_rules! array {
    ($length:expr; $i:ident => $element:expr) => {{
        let mut array = [S::of(0.0); $length];
        for $i in 0..$length {
            array[$i] = $element;
        }
        array
    }};
    ($rows:expr, $columns:expr; $i:ident, $j:ident => $element:expr) => {{
        let mut rows = [[S::of(0.0); $columns]; $rows];
        for $i in 0..$rows {
            for $j in 0..$columns {
                rows[$i][$j] = $element;
            }
        }
        rows
    }};
}
pub(crate) use array;

/// `for i in 0..N`, written out if `N` is small. The compiler leaves a loop with a large body rolled
/// up, and then keeps every array that it indexes in memory.
macro_rules! unrolled {
    (for $i:ident in 0..$length:ident $body:block) => {
        if const { $length > 6 } {
            for $i in 0..$length $body
        } else {
            unrolled!($i, $length, $body, 0 1 2 3 4 5);
        }
    };
    ($i:ident, $length:ident, $body:block, $($value:literal)*) => {$(
        if const { $value < $length } {
            let $i = $value % $length;
            $body
        }
    )*};
}
pub(crate) use unrolled;

#[inline(always)]
pub(crate) fn from_nalgebra<S: Number, const R: usize, const C: usize>(
    matrix: &SMatrix<S, R, C>,
) -> Matrix<S, R, C> {
    transpose(&matrix.data.0)
}

#[inline(always)]
pub(crate) fn to_nalgebra<S: Number, const R: usize, const C: usize>(
    rows: &Matrix<S, R, C>,
) -> SMatrix<S, R, C> {
    SMatrix::from_array_storage(ArrayStorage(transpose(rows)))
}

#[inline(always)]
pub(crate) fn transpose<S: Number, const R: usize, const C: usize>(
    a: &Matrix<S, R, C>,
) -> Matrix<S, C, R> {
    array![C, R; i, j => a[j][i]]
}

/// Over the length of `a`.
#[inline(always)]
pub(crate) fn dot<S: Number>(a: &[S], b: &[S]) -> S {
    // Adding to -0 is free, where adding to +0 must turn -0 into +0.
    let mut sum = S::of(-0.0);
    for i in 0..a.len() {
        sum = a[i].mul_add(b[i], sum);
    }
    sum
}

/// `a x + offset`
#[inline(always)]
pub(crate) fn affine<S: Number, const R: usize, const C: usize>(
    a: &Matrix<S, R, C>,
    x: &[S; C],
    offset: &[S; R],
) -> [S; R] {
    array![R; i => dot(&a[i], x) + offset[i]]
}

/// `a b`
#[inline(always)]
pub(crate) fn product<S: Number, const R: usize, const K: usize, const C: usize>(
    a: &Matrix<S, R, K>,
    b: &Matrix<S, K, C>,
) -> Matrix<S, R, C> {
    add_product(&[[S::of(-0.0); C]; R], a, b)
}

/// `base + a b`
#[inline(always)]
pub(crate) fn add_product<S: Number, const R: usize, const K: usize, const C: usize>(
    base: &Matrix<S, R, C>,
    a: &Matrix<S, R, K>,
    b: &Matrix<S, K, C>,
) -> Matrix<S, R, C> {
    let mut sum = *base;
    for i in 0..R {
        for k in 0..K {
            for j in 0..C {
                sum[i][j] = a[i][k].mul_add(b[k][j], sum[i][j]);
            }
        }
    }
    sum
}

/// `a + b`
#[inline(always)]
pub(crate) fn sum<S: Number, const R: usize, const C: usize>(
    a: &Matrix<S, R, C>,
    b: &Matrix<S, R, C>,
) -> Matrix<S, R, C> {
    array![R, C; i, j => a[i][j] + b[i][j]]
}

/// `a - b`
#[inline(always)]
pub(crate) fn difference<S: Number, const R: usize, const C: usize>(
    a: &Matrix<S, R, C>,
    b: &Matrix<S, R, C>,
) -> Matrix<S, R, C> {
    array![R, C; i, j => a[i][j] - b[i][j]]
}

/// Copies the lower triangle over the upper, which rounding has made slightly different.
#[inline(always)]
pub(crate) fn mirrored<S: Number, const N: usize>(mut a: Matrix<S, N, N>) -> Matrix<S, N, N> {
    for i in 0..N {
        for j in 0..i {
            a[j][i] = a[i][j];
        }
    }
    a
}

/// Whether every entry is finite.
#[inline(always)]
pub(crate) fn all_finite<S: Number>(values: &[S]) -> S::Mask {
    let mut finite = S::of(0.0).is_finite();
    for value in values {
        finite = finite & value.is_finite();
    }
    finite
}

/// `L diag(pivots) Lᵀ`, for a unit lower-triangular `L`.
#[inline(always)]
pub(crate) fn recompose<S: Number, const N: usize>(
    lower: &Matrix<S, N, N>,
    pivots: &[S; N],
) -> Matrix<S, N, N> {
    let mut matrix = [[S::of(0.0); N]; N];
    for i in 0..N {
        let weighted = array![N; k => if k < i { lower[i][k] * pivots[k] } else { pivots[k] }];
        for j in 0..i + 1 {
            matrix[i][j] = dot(&weighted[..j], &lower[j]) + weighted[j];
        }
    }
    mirrored(matrix)
}

/// A pivot and its inverse, or two zeros if it is subnormal or no larger than `noise`.
#[inline(always)]
pub(crate) fn recip_or_zero<S: Number>(pivot: S, noise: S) -> (S, S) {
    let lost = pivot.less_or_equal(noise.at_least(S::splat(S::Real::MIN_POSITIVE)));
    (S::select(lost, S::of(0.0), pivot), S::select(lost, S::of(0.0), pivot.recip()))
}

/// `covariance`, with the identity's row and column wherever `observed` is NaN.
#[inline(always)]
pub(crate) fn without_missing<S: Number, const N: usize>(
    covariance: &Matrix<S, N, N>,
    observed: &[S; N],
) -> Matrix<S, N, N> {
    array![N, N; i, j => S::select(observed[i].is_nan() | observed[j].is_nan(), S::of(f64::from(i == j)), covariance[i][j])]
}

/// By Gauss-Jordan elimination with the largest pivot of each column. It is not finite if the
/// matrix is singular.
#[inline(always)]
pub fn inverse<S: Number, const N: usize>(mut a: Matrix<S, N, N>) -> Matrix<S, N, N> {
    let mut b = array![N, N; i, j => S::of(f64::from(i == j))];
    for j in 0..N {
        for i in j + 1..N {
            let larger = a[j][j].abs().less(a[i][j].abs());
            for m in [&mut a, &mut b] {
                let (upper, lower) = (m[j], m[i]);
                m[j] = array![N; k => S::select(larger, lower[k], upper[k])];
                m[i] = array![N; k => S::select(larger, upper[k], lower[k])];
            }
        }
        let (scale, column) = (a[j][j].recip(), array![N; i => a[i][j]]);
        for m in [&mut a, &mut b] {
            let row = array![N; k => m[j][k] * scale];
            *m = array![N, N; i, k => if i == j { row[k] } else { (-column[i]).mul_add(row[k], m[i][k]) }];
        }
    }
    b
}
