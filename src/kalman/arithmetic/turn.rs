//! Turning a covariance with the correction to a rotation.
//!
//! A rotation's error is in the body's frame, and a correction `δ` moves that frame. Turning the
//! error by `exp(δ)ᵀ` keeps it still in the world, as the invariant filter does (Barrau and Bonnabel,
//! 2017). Without that, a direction that no reading sees leaks into those that they do, and its
//! variance falls for no reason.

use crate::Real;
use crate::model::local::FactorOf;
use crate::model::{Domain, Space, rotation_at};
use crate::numeric::matrix::{Matrix, array, dot, recip_or_zero};

/// The first entry of each rotation, and the matrix that turns its error after a `shift`.
#[inline(always)]
pub(in crate::kalman) fn turns<X: Space, S: Real, const D: usize>(
    shift: &[S; D],
) -> impl Iterator<Item = (usize, Matrix<S, 3, 3>)> {
    (0..D).filter(|&i| X::domain(i) == Domain::Rotation(0)).map(|i| {
        let rotation = rotation_at(shift, i);
        let (w, [x, y, z], one, two) = (rotation.scalar, rotation.vector, S::one(), S::of(2.0));
        let matrix = [
            [one - two * (y * y + z * z), two * (x * y + w * z), two * (x * z - w * y)],
            [two * (x * y - w * z), one - two * (x * x + z * z), two * (y * z + w * x)],
            [two * (x * z + w * y), two * (y * z - w * x), one - two * (x * x + y * y)],
        ];
        (i, matrix)
    })
}

#[inline(always)]
pub(in crate::kalman) fn turn_vector<S: Real>(
    vector: &mut [S],
    (first, matrix): &(usize, Matrix<S, 3, 3>),
) {
    let turned = array![3; a => dot(&matrix[a], &vector[*first..][..3])];
    vector[*first..][..3].copy_from_slice(&turned);
}

/// Turns the columns, and makes the rotation's own three triangular again. The `carried` rows go
/// through the same column operations.
#[inline(always)]
pub(in crate::kalman) fn turn_factor<X: Space, S: Real, const D: usize>(
    factor: &mut FactorOf<S, D>,
    mut carried: Option<&mut Matrix<S, D, D>>,
    shift: &[S; D],
) {
    for turn @ (first, _) in turns::<X, S, D>(shift) {
        factor.columns[..first + 3].iter_mut().for_each(|column| turn_vector(column, &turn));
        let own = |matrix: &Matrix<S, D, D>| [matrix[first], matrix[first + 1], matrix[first + 2]];
        let (mut sources, mut along) = (own(&factor.columns), carried.as_deref().map(own));
        let weights = array![3; k => factor.pivots[first + k]];
        for j in first..first + 3 {
            let entries = array![3; k => sources[k][j]];
            let weighted = array![3; k => entries[k] * weights[k]];
            let inverse;
            (factor.pivots[j], inverse) = recip_or_zero(dot(&weighted, &entries), S::zero());
            let project = |sources: &mut Matrix<S, 3, D>, column: &mut [S; D], from: usize| {
                for i in from..D {
                    column[i] = dot(&weighted, &array![3; k => sources[k][i]]) * inverse;
                    (0..3).for_each(|k| sources[k][i] -= entries[k] * column[i]);
                }
            };
            factor.columns[j] = array![D; i => S::of(f64::from(i == j))];
            project(&mut sources, &mut factor.columns[j], j + 1);
            if let Some((along, carried)) = along.as_mut().zip(carried.as_deref_mut()) {
                project(along, &mut carried[j], 0);
            }
        }
    }
}

/// The same for a covariance, whose columns start `stride` apart. It stays symmetric to the bit.
#[inline(always)]
pub(in crate::kalman) fn turn_covariance<X: Space, S: Real, const D: usize>(
    entries: &mut [S],
    stride: usize,
    shift: &[S; D],
) {
    for turn @ (first, matrix) in turns::<X, S, D>(shift) {
        (0..D).for_each(|j| turn_vector(&mut entries[j * stride..], &turn));
        let half = array![3, 3; a, b => entries[(first + b) * stride + first + a]];
        for (a, j) in (0..3).flat_map(|a| (0..D).map(move |j| (a, j))) {
            entries[(first + a) * stride + j] = match j.checked_sub(first) {
                Some(b @ 0..3) => dot(&half[a.max(b)], &matrix[a.min(b)]),
                _ => entries[j * stride + first + a],
            };
        }
    }
}
