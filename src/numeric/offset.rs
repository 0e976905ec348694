//! Numbers that carry their distance from a centre, so that `f(x + h) - f(x)` keeps its digits
//! however large `x` or `f(x)` is.

use core::ops::{Add, AddAssign, BitAnd, BitOr, Div, Mul, MulAssign, Neg, Not, Sub, SubAssign};

use super::rotation::wrap;
use super::sealed::Sealed;
use super::{Mask, Number};

/// One value at the `centre`, and in each lane another at a `point` near it. `shift` is their
/// difference, found without subtracting them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offset<S: Number> {
    pub centre: S::Real,
    pub point: S,
    pub shift: S,
}

#[derive(Clone, Copy)]
pub(crate) struct OffsetMask<M> {
    centre: bool,
    point: M,
}

impl<S: Number> Offset<S> {
    #[inline(always)]
    pub fn new(centre: S::Real, shift: S) -> Self {
        Self { centre, point: S::splat(centre) + shift, shift }
    }

    /// For a function that jumps, whose differences are exact.
    #[inline(always)]
    fn between(centre: S::Real, point: S) -> Self {
        Self { centre, point, shift: point - S::splat(centre) }
    }

    /// With the shift `near` where `is_near` holds. Elsewhere a subtraction loses nothing.
    #[inline(always)]
    fn refined(centre: S::Real, point: S, is_near: S::Mask, near: S) -> Self {
        Self { centre, point, shift: S::select(is_near, near, point - S::splat(centre)) }
    }

    /// `shift / sum`, where both may be zero.
    #[inline(always)]
    fn root(centre: S::Real, point: S, squares: S) -> Self {
        let sum = point + S::splat(centre);
        Self::refined(centre, point, S::of(0.0).less(sum), squares / sum)
    }
}

impl<S: Number> Sealed for Offset<S> {}

macro_rules! compare {
    ($($name:ident),*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self::Mask {
            OffsetMask { centre: self.centre.$name(other.centre), point: self.point.$name(other.point) }
        }
    )*};
}

impl<S: Number> Number for Offset<S> {
    type Real = S::Real;
    type Mask = OffsetMask<S::Mask>;
    /// The centre counts as the first lane.
    type Lane = S::Real;
    const LANE_COUNT: usize = S::LANE_COUNT + 1;

    #[inline(always)]
    fn lane(number: &Self, index: usize) -> S::Real {
        match index {
            0 => number.centre,
            _ => Number::first_value(S::lane(&number.point, index - 1)),
        }
    }

    #[inline(always)]
    fn set_lane(number: &mut Self, index: usize, lane: S::Real) {
        match index {
            0 => number.centre = lane,
            _ => S::set_lane(&mut number.point, index - 1, Number::splat(lane)),
        }
        *number = Self::between(number.centre, number.point);
    }

    #[inline(always)]
    fn first_value(number: Self) -> S::Real {
        number.centre
    }

    compare!(less, less_or_equal, equals);

    #[inline(always)]
    fn splat(value: S::Real) -> Self {
        Self { centre: value, point: S::splat(value), shift: S::of(-0.0) }
    }

    #[inline(always)]
    fn select(condition: Self::Mask, then: Self, otherwise: Self) -> Self {
        let (own, other, agrees) = match condition.centre {
            true => (then, otherwise, condition.point),
            false => (otherwise, then, !condition.point),
        };
        Self::refined(own.centre, S::select(agrees, own.point, other.point), agrees, own.shift)
    }

    #[inline(always)]
    fn abs(self) -> Self {
        Self::select(self.less(Self::of(0.0)), -self, self)
    }

    #[inline(always)]
    fn copysign(self, sign: Self) -> Self {
        let centre = S::Real::of(1.0).copysign(sign.centre);
        self.abs() * Self::between(centre, S::of(1.0).copysign(sign.point))
    }

    #[inline(always)]
    fn floor(self) -> Self {
        Self::between(self.centre.floor(), self.point.floor())
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        Self::root(self.centre.sqrt(), self.point.sqrt(), self.shift)
    }

    #[inline(always)]
    fn hypot(self, other: Self) -> Self {
        let (centre, point) = (self.centre.hypot(other.centre), self.point.hypot(other.point));
        let sum = point + S::splat(centre);
        let inverse = sum.recip();
        let along = self.shift * ((self.point + S::splat(self.centre)) * inverse);
        let shift = other.shift.mul_add((other.point + S::splat(other.centre)) * inverse, along);
        Self::refined(centre, point, S::of(0.0).less(sum), shift)
    }

    #[inline(always)]
    fn exp(self) -> Self {
        let centre = self.centre.exp();
        let near = S::splat(centre) * self.shift.exp_m1();
        Self::refined(centre, self.point.exp(), self.shift.abs().less(S::of(1.0)), near)
    }

    #[inline(always)]
    fn exp_m1(self) -> Self {
        Self { centre: self.centre.exp_m1(), point: self.point.exp_m1(), shift: self.exp().shift }
    }

    #[inline(always)]
    fn ln(self) -> Self {
        let ratio = self.shift / S::splat(self.centre);
        Self::refined(
            self.centre.ln(),
            self.point.ln(),
            ratio.abs().less(S::of(0.5)),
            ratio.ln_1p(),
        )
    }

    #[inline(always)]
    fn ln_1p(self) -> Self {
        let shift = (self + Self::of(1.0)).ln().shift;
        Self { centre: self.centre.ln_1p(), point: self.point.ln_1p(), shift }
    }

    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        let ((sin, cos), (rise, run)) =
            (self.centre.sin_cos(), (self.shift * S::of(0.5)).sin_cos());
        let (chord, s, c) = (rise + rise, S::splat(sin), S::splat(cos));
        (
            Self::new(sin, chord * (c * run - s * rise)),
            Self::new(cos, -chord * s.mul_add(run, c * rise)),
        )
    }

    #[inline(always)]
    fn atan(self) -> Self {
        let inner = self.point.mul_add(S::splat(self.centre), S::of(1.0));
        Self {
            centre: self.centre.atan(),
            point: self.point.atan(),
            shift: self.shift.atan2(inner),
        }
    }

    #[inline(always)]
    fn atan2(self, x: Self) -> Self {
        let (centre, length) = (self.centre.atan2(x.centre), self.centre.hypot(x.centre));
        if length.equals(Number::of(0.0)) {
            return Self::between(centre, self.point.atan2(x.point));
        }
        let (sin, cos) = (S::splat(self.centre / length), S::splat(x.centre / length));
        let turn = (cos * self.shift - sin * x.shift).atan2(cos.mul_add(x.point, sin * self.point));
        let unwrapped = S::splat(centre) + turn;
        let point = wrap(unwrapped);
        Self { centre, point, shift: turn + (point - unwrapped) }
    }
}

macro_rules! operators {
    ($($trait:ident::$name:ident $(, $assign:ident::$assigner:ident)?: |$a:ident, $b:ident, $centre:ident| $shift:expr;)*) => {$(
        impl<S: Number> $trait for Offset<S> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, other: Self) -> Self {
                let ($a, $b, $centre) = (self, other, self.centre.$name(other.centre));
                Self { centre: $centre, point: self.point.$name(other.point), shift: $shift }
            }
        }
        $(impl<S: Number> $assign for Offset<S> {
            #[inline(always)]
            fn $assigner(&mut self, other: Self) {
                *self = $trait::$name(*self, other);
            }
        })?
    )*};
}

operators! {
    Add::add, AddAssign::add_assign: |a, b, centre| a.shift + b.shift;
    Sub::sub, SubAssign::sub_assign: |a, b, centre| a.shift - b.shift;
    Mul::mul, MulAssign::mul_assign: |a, b, centre| a.shift.mul_add(b.point, S::splat(a.centre) * b.shift);
    Div::div: |a, b, centre| S::splat(-centre).mul_add(b.shift, a.shift) / b.point;
}

impl<S: Number> Neg for Offset<S> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self { centre: -self.centre, point: -self.point, shift: -self.shift }
    }
}

impl<M> Sealed for OffsetMask<M> {}

impl<M: Mask> Mask for OffsetMask<M> {
    #[inline(always)]
    fn any(self) -> bool {
        self.centre | self.point.any()
    }
}

macro_rules! logic {
    ($($trait:ident::$name:ident($($other:ident)?)),*) => {$(
        impl<M: Mask> $trait for OffsetMask<M> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, $($other: Self)?) -> Self {
                Self { centre: self.centre.$name($($other.centre)?), point: self.point.$name($($other.point)?) }
            }
        }
    )*};
}

logic!(BitAnd::bitand(other), BitOr::bitor(other), Not::not());

#[cfg(test)]
mod tests {
    use super::super::dual::tests::functions;
    use super::*;

    #[test]
    fn a_tiny_shift_in_single_precision_matches_differences_in_double() {
        for (x, width) in [(-0.6f32, 1e-6f32), (0.3, -1e-6), (0.3, 0.4), (0.25, -0.7)] {
            let (from, to) = (functions(f64::from(x)), functions(f64::from(x) + f64::from(width)));
            for (k, found) in functions(Offset::new(x, width)).into_iter().enumerate() {
                let (shift, expected) = (f64::from(found.shift), to[k] - from[k]);
                let tolerance = 1e-4 * (expected.abs() + f64::from(width.abs()));
                assert!((shift - expected).abs() < tolerance, "{k} at {x}: {shift} for {expected}");
                assert!((f64::from(found.point) - to[k]).abs() < 1e-4, "{k} at {x}");
            }
        }
    }
}
