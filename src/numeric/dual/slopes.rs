//! The derivatives of a user's own function.

use crate::numeric::number::field::{RealFieldFn, by_lane};
use crate::numeric::number::is_double;
use crate::numeric::{Dual, Mask, Number};

/// The results with their slopes, also where `f` treats a point as a special case.
///
/// nalgebra returns a constant for the rotation by a zero vector and for the axis of no rotation,
/// which is just where a filter starts. So a slope that comes out zero or NaN is taken from both
/// sides of the point as well, and replaced if the two agree.
#[inline(always)]
pub(crate) fn with_slopes<S: Number, const K: usize, const N: usize, const R: usize>(
    f: &impl RealFieldFn<N, R>,
    x: [Dual<S, K>; N],
) -> [Dual<S, K>; R] {
    let (zero, mut y) = (S::of(0.0), by_lane(f, x));
    let mut suspect = [[zero.less(zero); K]; R];
    for k in 0..K {
        let mut moves = zero.less(zero);
        for i in 0..N {
            moves = moves | !x[i].slopes[k].equals(zero);
        }
        for j in 0..R {
            suspect[j][k] = moves & !zero.less(y[j].slopes[k].abs());
        }
    }
    let mut sides = [y; 2];
    for (side, sign) in [(0, 1.0), (1, -1.0)] {
        if !any(&suspect) {
            return y;
        }
        sides[side] = by_lane(f, nudged(x, sign));
        for j in 0..R {
            for k in 0..K {
                suspect[j][k] = suspect[j][k] & zero.less(sides[side][j].slopes[k].abs());
            }
        }
    }
    for j in 0..R {
        for k in 0..K {
            let (up, down) = (sides[0][j].slopes[k], sides[1][j].slopes[k]);
            let agree = (up - down).abs().less(S::of(0.05) * (up + down).abs());
            y[j].slopes[k] =
                S::select(suspect[j][k] & agree, S::of(0.5) * (up + down), y[j].slopes[k]);
        }
    }
    y
}

#[inline(always)]
fn any<M: Mask, const K: usize, const R: usize>(masks: &[[M; K]; R]) -> bool {
    let mut found = false;
    for mask in masks.as_flattened() {
        found |= mask.any();
    }
    found
}

/// Moves each argument that varies by about the root of the precision, so that the mean of the two
/// sides is exact to rounding. No two move alike, so that their difference moves too.
#[inline(always)]
fn nudged<S: Number, const K: usize, const N: usize>(
    mut x: [Dual<S, K>; N],
    sign: f64,
) -> [Dual<S, K>; N] {
    let (zero, size) = (S::of(0.0), sign * if is_double::<S>() { 1e-8 } else { 4e-4 });
    for i in 0..N {
        let mut varies = zero.less(zero);
        for k in 0..K {
            varies = varies | !x[i].slopes[k].equals(zero);
        }
        let spread = 1.0 + (i * 5 % 13) as f64 / 13.0 + (i / 13) as f64 / 31.0;
        x[i].value += S::select(varies, S::of(size * spread), zero);
    }
    x
}
