//! Angles on the circle, and rotations as unit quaternions, for any [`Number`].

use core::f64::consts::{PI, TAU};

use super::matrix::{array, dot};
use super::number::polynomial;
use super::{Mask, Number};

/// The same angle in (-π, π].
#[inline(always)]
pub fn wrap<S: Number>(angle: S) -> S {
    let (half, turn) = (S::of(PI), S::of(TAU));
    if angle.abs().less(half).all() {
        return angle;
    }
    let near = ((half - angle) * S::of(1.0 / TAU)).floor().mul_add(turn, angle);
    let near = S::select(near.less_or_equal(-half), near + turn, near);
    let near = S::select(half.less(near), near - turn, near);
    // Where floats are more than a turn apart, one answer is as good as another.
    S::select(half.less(near.abs()), S::of(0.0), near)
}

/// `cos(θ / 2)` and `sin(θ / 2) / θ`. As functions of `θ²` they have derivatives at zero.
#[inline(always)]
pub fn half_angle_parts<S: Number>(square: S) -> [S; 2] {
    const fn series(odd: usize) -> [f64; 7] {
        let (mut terms, mut k) = ([1.0 / (1 + odd) as f64; 7], 1);
        while k < 7 {
            terms[k] = -terms[k - 1] / (4 * (2 * k + odd) * (2 * k + odd - 1)) as f64;
            k += 1;
        }
        terms
    }
    let small = square.less(S::of(0.25));
    let near = [polynomial(square, const { series(0) }), polynomial(square, const { series(1) })];
    if small.all() {
        return near;
    }
    let angle = square.sqrt();
    let (sin, cos) = (S::of(0.5) * angle).sin_cos();
    [S::select(small, near[0], cos), S::select(small, near[1], sin / angle)]
}

/// What turns a quaternion's vector part, of squared length `square`, into the shortest rotation
/// vector.
#[inline(always)]
pub fn logarithm_factor<S: Number>(scalar: S, square: S) -> S {
    let (small, inverse) = (square.less(S::of(1e-3)), scalar.recip());
    let series = [2.0, -2.0 / 3.0, 2.0 / 5.0, -2.0 / 7.0, 2.0 / 9.0, -2.0 / 11.0];
    let near = polynomial(square * inverse * inverse, series) * inverse;
    if small.all() {
        return near;
    }
    let length = square.sqrt();
    let half = length.atan2(scalar.abs());
    S::select(small, near, (S::of(2.0) * half / length).copysign(scalar))
}

/// The quaternion of a rotation matrix, scalar first. Each row of a symmetric matrix is a multiple
/// of it, and the row with the largest diagonal entry is the best conditioned.
#[inline(always)]
pub fn quaternion_of_matrix<S: Number>([[a, b, c], [d, e, f], [g, h, i]]: [[S; 3]; 3]) -> [S; 4] {
    let one = S::of(1.0);
    let rows = [
        [one + a + e + i, h - f, c - g, d - b],
        [h - f, one + a - e - i, b + d, c + g],
        [c - g, b + d, one - a + e - i, f + h],
        [d - b, c + g, f + h, one - a - e + i],
    ];
    let (mut best, mut largest) = (rows[0], rows[0][0]);
    for k in 1..4 {
        let better = largest.less(rows[k][k]);
        best = array![4; n => S::select(better, rows[k][n], best[n])];
        largest = largest.maximum_with(rows[k][k]);
    }
    let scale = dot(&best, &best).sqrt().recip();
    array![4; n => best[n] * scale]
}

/// A unit quaternion.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quaternion<S> {
    pub scalar: S,
    pub vector: [S; 3],
}

impl<S: Number> Quaternion<S> {
    #[inline(always)]
    pub fn from_scaled_axis([x, y, z]: [S; 3]) -> Self {
        let [scalar, factor] = half_angle_parts(x.mul_add(x, y.mul_add(y, z * z)));
        Self { scalar, vector: [x * factor, y * factor, z * factor] }
    }

    #[inline(always)]
    pub fn scaled_axis(self) -> [S; 3] {
        let [x, y, z] = self.vector;
        let factor = logarithm_factor(self.scalar, x.mul_add(x, y.mul_add(y, z * z)));
        [x * factor, y * factor, z * factor]
    }

    #[inline(always)]
    pub fn inverse(self) -> Self {
        let [x, y, z] = self.vector;
        Self { scalar: self.scalar, vector: [-x, -y, -z] }
    }

    /// `self * other`
    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        let (w, [x, y, z], v, [a, b, c]) = (self.scalar, self.vector, other.scalar, other.vector);
        Self {
            scalar: w * v - x.mul_add(a, y.mul_add(b, z * c)),
            vector: [
                w.mul_add(a, x * v) + (y * c - z * b),
                w.mul_add(b, y * v) + (z * a - x * c),
                w.mul_add(c, z * v) + (x * b - y * a),
            ],
        }
    }
}
