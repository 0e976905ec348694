//! Angles on the circle, and rotations as unit quaternions, for any [`Number`].

use core::f64::consts::{PI, TAU};

use super::matrix::{array, dot};
use super::number::polynomial;
use super::{Mask, Number, is_double};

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
    const fn series<const N: usize>(odd: usize) -> [f64; N] {
        let (mut terms, mut k) = ([1.0 / (1 + odd) as f64; N], 1);
        while k < N {
            terms[k] = -terms[k - 1] / (4 * (2 * k + odd) * (2 * k + odd - 1)) as f64;
            k += 1;
        }
        terms
    }
    // Taylor's series serve up to a little over half a turn, and so for every state.
    let is_near = square.less(S::of(10.0));
    let near = if is_double::<S::Real>() {
        [
            polynomial(square, const { series::<11>(0) }),
            polynomial(square, const { series::<11>(1) }),
        ]
    } else {
        [polynomial(square, const { series::<7>(0) }), polynomial(square, const { series::<7>(1) })]
    };
    if is_near.all() {
        return near;
    }
    // A call in the midst of scalar code would push its numbers out of the registers.
    let far =
        if const { S::LANE_COUNT == 1 } { rarely_far_parts(square) } else { far_parts(square) };
    [S::select(is_near, near[0], far[0]), S::select(is_near, near[1], far[1])]
}

#[inline(always)]
fn far_parts<S: Number>(square: S) -> [S; 2] {
    let angle = square.sqrt();
    let (sin, cos) = (S::of(0.5) * angle).sin_cos();
    [cos, sin / angle]
}

#[cold]
#[inline(never)]
fn rarely_far_parts<S: Number>(square: S) -> [S; 2] {
    far_parts(square)
}

/// What turns the vector part of a unit quaternion with this `scalar` part into the shortest
/// rotation vector: `2 acos(w) / √(1 - w²)`, with the sign of `w`.
#[inline(always)]
pub fn logarithm_factor<S: Number>(scalar: S) -> S {
    // Chebyshev interpolants of `(factor - 2) / (1 - w)` in `1/2 - w`, within an ulp of the factor.
    const SINGLE: [f64; 10] = [
        0.836798318,
        0.435204529,
        0.245319417,
        0.144142966,
        0.0869377301,
        0.0532778767,
        0.0321074776,
        0.0200827312,
        0.0169436682,
        0.0107639604,
    ];
    const DOUBLE: [f64; 21] = [
        0.8367983046245809,
        0.435204521001116,
        0.2453220308305386,
        0.14414463985874326,
        0.08685497467715565,
        0.05322489362398828,
        0.03301235384918797,
        0.0206619871201369,
        0.013023494325229876,
        0.008255218128874819,
        0.005256937106536955,
        0.003360927011528005,
        0.0021554674018897874,
        0.00138273262904069,
        0.0008913756269976694,
        0.0005938975531113717,
        0.0003844812825333608,
        0.00019194572137191205,
        0.0001244445928543156,
        0.0001827864961846045,
        0.00011911924087545249,
    ];
    let (w, half) = (scalar.abs(), S::of(0.5));
    let slope = if is_double::<S::Real>() {
        polynomial(half - w, DOUBLE)
    } else {
        polynomial(half - w, SINGLE)
    };
    (S::of(1.0) - w).mul_add(slope, S::of(2.0)).copysign(scalar)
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
        let factor = logarithm_factor(self.scalar);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Real;

    fn assert_round_trips<T: Real>() {
        let ulp = T::EPSILON.to_f64();
        for n in 1..=4000 {
            let square = T::of((f64::from(n) / 1000.0).powi(2));
            let (angle, [cos, sin]) = (square.to_f64().sqrt(), half_angle_parts(square));
            assert!((cos.to_f64() - (angle / 2.0).cos()).abs() < 2.0 * ulp, "{angle}");
            assert!((sin.to_f64() - (angle / 2.0).sin() / angle).abs() < ulp, "{angle}");
            let half = cos.to_f64().abs().acos();
            let factor = (2.0 * half / half.sin()).copysign(cos.to_f64());
            assert!((logarithm_factor(cos).to_f64() / factor - 1.0).abs() < 3.0 * ulp, "{angle}");
        }
    }

    #[test]
    fn the_series_match_the_trigonometric_functions() {
        assert_round_trips::<f64>();
        assert_round_trips::<f32>();
    }
}
