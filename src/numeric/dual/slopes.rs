//! The derivatives of a user's own function.

use crate::numeric::number::field::{RealFieldFn, by_lane};
use crate::numeric::number::is_double;
use crate::numeric::{Dual, Mask, Number};

/// The results with their slopes, also where `f` treats a point as a special case.
///
/// nalgebra returns a constant for the rotation by a zero vector and for the axis of no rotation,
/// which is just where a filter starts. So a slope that comes out zero or NaN is taken from both
/// sides of the point as well, and replaced if the two agree. A special case that is found by a
/// cosine, as in `rotation_between`, reaches farther, so a wider look follows the near one.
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
    if !any(&suspect) {
        return y;
    }
    // The root of the precision, so that the mean of the two sides is exact to rounding.
    let near = if is_double::<S>() { 1e-8 } else { 4e-4 };
    // About its fourth root, where a cosine has moved by half of its digits.
    let far = if is_double::<S>() { 1e-4 } else { 5e-3 };
    if let Some(found) = across(f, x, near, suspect) {
        found.replace(&mut y, found.agreed);
    }
    let Some(inner) = across(f, x, far, suspect) else { return y };
    let Some(mut outer) = across(f, x, 2.0 * far, inner.agreed) else { return y };
    let mut wanted = outer.agreed;
    for j in 0..R {
        // A dead zone is no special case: it shifts the values beyond it.
        let is_straight = are_close(S::of(2.0) * inner.rises[j], outer.rises[j]);
        for k in 0..K {
            let (first, second) = (inner.slopes[j][k], outer.slopes[j][k]);
            // Richardson's extrapolation to the point itself.
            outer.slopes[j][k] = first + (first - second) / S::of(3.0);
            let is_known = are_close(y[j].slopes[k], outer.slopes[j][k]);
            wanted[j][k] = wanted[j][k] & is_straight & are_close(first, second) & !is_known;
        }
    }
    outer.replace(&mut y, wanted);
    y
}

/// What a function does on the two sides of a point.
struct Across<S: Number, const K: usize, const R: usize> {
    /// The change in each result from one side to the other.
    rises: [S; R],
    /// The mean of the two sides' slopes.
    slopes: [[S; K]; R],
    /// Where those were wanted, are not zero, and are much the same.
    agreed: [[S::Mask; K]; R],
}

impl<S: Number, const K: usize, const R: usize> Across<S, K, R> {
    #[inline(always)]
    fn replace(&self, results: &mut [Dual<S, K>; R], wanted: [[S::Mask; K]; R]) {
        for j in 0..R {
            for k in 0..K {
                results[j].slopes[k] =
                    S::select(wanted[j][k], self.slopes[j][k], results[j].slopes[k]);
            }
        }
    }
}

/// Looks about `distance` to either side. `None` as soon as no `wanted` slope can be found.
#[inline(always)]
fn across<S: Number, const K: usize, const N: usize, const R: usize>(
    f: &impl RealFieldFn<N, R>,
    x: [Dual<S, K>; N],
    distance: f64,
    mut wanted: [[S::Mask; K]; R],
) -> Option<Across<S, K, R>> {
    let zero = S::of(0.0);
    let mut sides = [[Dual::constant(zero); R]; 2];
    for (side, sign) in [(0, 1.0), (1, -1.0)] {
        if !any(&wanted) {
            return None;
        }
        sides[side] = by_lane(f, nudged(x, sign * distance));
        for j in 0..R {
            for k in 0..K {
                wanted[j][k] = wanted[j][k] & zero.less(sides[side][j].slopes[k].abs());
            }
        }
    }
    let mut found = Across { rises: [zero; R], slopes: [[zero; K]; R], agreed: wanted };
    for j in 0..R {
        found.rises[j] = sides[0][j].value - sides[1][j].value;
        for k in 0..K {
            let (up, down) = (sides[0][j].slopes[k], sides[1][j].slopes[k]);
            found.slopes[j][k] = S::of(0.5) * (up + down);
            found.agreed[j][k] =
                wanted[j][k] & (up - down).abs().less(S::of(0.05) * (up + down).abs());
        }
    }
    Some(found)
}

/// Whether two findings of the wider look differ by no more than its errors.
#[inline(always)]
fn are_close<S: Number>(a: S, b: S) -> S::Mask {
    let tolerance = S::of(if is_double::<S>() { 1e-3 } else { 2e-2 });
    (a - b).abs().less(tolerance * b.abs())
}

#[inline(always)]
fn any<M: Mask, const K: usize, const R: usize>(masks: &[[M; K]; R]) -> bool {
    let mut found = false;
    for mask in masks.as_flattened() {
        found |= mask.any();
    }
    found
}

/// Moves each argument that varies by about `size`. No two move alike, so that their difference
/// moves too.
#[inline(always)]
fn nudged<S: Number, const K: usize, const N: usize>(
    mut x: [Dual<S, K>; N],
    size: f64,
) -> [Dual<S, K>; N] {
    let zero = S::of(0.0);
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
