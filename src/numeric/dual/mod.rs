//! Numbers that carry their derivatives, so that any model can be differentiated as it is written.

mod slopes;

use core::ops::{Add, AddAssign, Div, Mul, MulAssign, Neg, Sub, SubAssign};

use super::matrix::array;
use super::sealed::Sealed;
use super::{Entries, Number, Real, RealFieldFn};

/// A value and its slopes along `N` directions. Nested, it gives second derivatives.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Dual<S, const N: usize> {
    pub value: S,
    pub slopes: [S; N],
}

impl<S: Number, const N: usize> Dual<S, N> {
    #[inline(always)]
    pub fn constant(value: S) -> Self {
        Self { value, slopes: [S::of(0.0); N] }
    }

    /// A number that moves at unit speed in one direction.
    #[inline(always)]
    pub fn variable(value: S, direction: usize) -> Self {
        Self { value, slopes: array![N; k => S::of(f64::from(k == direction))] }
    }

    /// A function of `self`. A constant stays one even where the function's `slope` is infinite.
    #[inline(always)]
    fn chain(self, value: S, slope: S) -> Self {
        Self { value, slopes: array![N; k => times(self.slopes[k], slope)] }
    }

    /// A function of two arguments, with its slope in each.
    #[inline(always)]
    fn chain_with(self, other: Self, value: S, [first, second]: [S; 2]) -> Self {
        let slopes = array![N; k => times(self.slopes[k], first) + times(other.slopes[k], second)];
        Self { value, slopes }
    }
}

#[inline(always)]
fn times<S: Number>(tangent: S, slope: S) -> S {
    tangent * S::select(slope.is_finite() | !tangent.equals(S::of(0.0)), slope, S::of(0.0))
}

#[inline(always)]
fn arcsine_slope<S: Number>(x: S) -> S {
    ((S::of(1.0) - x) * (S::of(1.0) + x)).sqrt().recip()
}

impl<S, const N: usize> Sealed for Dual<S, N> {}

macro_rules! unary {
    ($($name:ident: |$x:ident, $y:ident| $slope:expr;)*) => {$(
        #[inline(always)]
        fn $name(self) -> Self {
            let ($x, $y) = (self.value, self.value.$name());
            self.chain($y, $slope)
        }
    )*};
}

macro_rules! compare {
    ($($name:ident),*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> S::Mask {
            self.value.$name(other.value)
        }
    )*};
}

impl<S: Number, const N: usize> Number for Dual<S, N> {
    type Real = S::Real;
    type Mask = S::Mask;
    type Lane = Dual<S::Lane, N>;
    const LANE_COUNT: usize = S::LANE_COUNT;

    #[inline(always)]
    fn lane(number: &Self, index: usize) -> Self::Lane {
        let mut lane = Dual::constant(S::lane(&number.value, index));
        for k in 0..N {
            lane.slopes[k] = S::lane(&number.slopes[k], index);
        }
        lane
    }

    #[inline(always)]
    fn set_lane(number: &mut Self, index: usize, lane: Self::Lane) {
        S::set_lane(&mut number.value, index, lane.value);
        for k in 0..N {
            S::set_lane(&mut number.slopes[k], index, lane.slopes[k]);
        }
    }

    #[inline(always)]
    fn first_value(number: Self) -> Self::Real {
        S::first_value(number.value)
    }

    compare!(less, less_or_equal, equals);

    // The composed forms of the later ones take absolute values, and so have no slope at zero.
    unary! {
        abs: |x, _y| S::of(1.0).copysign(x);
        sqrt: |_x, y| S::of(0.5) / y;
        exp: |_x, y| y;
        ln: |x, _y| x.recip();
        recip: |_x, y| -y * y;
        atan: |x, _y| x.mul_add(x, S::of(1.0)).recip();
        asin: |x, _y| arcsine_slope(x);
        acos: |x, _y| -arcsine_slope(x);
        exp_m1: |_x, y| y + S::of(1.0);
        ln_1p: |x, _y| (x + S::of(1.0)).recip();
        sinh: |x, _y| x.cosh();
        cosh: |x, _y| x.sinh();
        tanh: |_x, y| S::of(1.0) - y * y;
        sigmoid: |x, y| y * (-x).sigmoid();
        softplus: |x, _y| x.sigmoid();
    }

    #[inline(always)]
    fn splat(value: S::Real) -> Self {
        Self::constant(S::splat(value))
    }

    #[inline(always)]
    fn of(value: f64) -> Self {
        Self::constant(S::of(value))
    }

    #[inline(always)]
    fn select(condition: S::Mask, then: Self, otherwise: Self) -> Self {
        Self {
            value: S::select(condition, then.value, otherwise.value),
            slopes: array![N; k => S::select(condition, then.slopes[k], otherwise.slopes[k])],
        }
    }

    #[inline(always)]
    fn revalued(number: Self, value: Self) -> Self {
        Self { value: S::revalued(number.value, value.value), slopes: number.slopes }
    }

    #[inline(always)]
    fn gather_pair<V: Real>(entries: Entries<'_, V>, row: Self, column: Self) -> [Self; 2] {
        let [first, second] = S::gather_pair(entries, row.value, column.value);
        [Self::constant(first), Self::constant(second)]
    }

    #[inline(always)]
    fn through<const A: usize, const R: usize>(
        f: &impl RealFieldFn<A, R>,
        x: [Self; A],
    ) -> [Self; R] {
        slopes::with_slopes(f, x)
    }

    #[inline(always)]
    fn copysign(self, sign: Self) -> Self {
        let one = S::of(1.0);
        self.chain(
            self.value.copysign(sign.value),
            one.copysign(self.value) * one.copysign(sign.value),
        )
    }

    #[inline(always)]
    fn floor(self) -> Self {
        Self::constant(self.value.floor())
    }

    #[inline(always)]
    fn sign(self) -> Self {
        Self::constant(self.value.sign())
    }

    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        let (sin, cos) = self.value.sin_cos();
        (self.chain(sin, cos), self.chain(cos, -sin))
    }

    #[inline(always)]
    fn powf(self, exponent: Self) -> Self {
        let (x, p) = (self.value, exponent.value);
        let power = x.powf(p);
        // At a base of zero, `x⁰` is flat in `x` and `0ᵖ` in `p`.
        self.chain_with(exponent, power, [times(p, x.powf(p - S::of(1.0))), times(power, x.ln())])
    }

    #[inline(always)]
    fn atan2(self, x: Self) -> Self {
        let inverse = x.value.mul_add(x.value, self.value * self.value).recip();
        self.chain_with(x, self.value.atan2(x.value), [x.value * inverse, -self.value * inverse])
    }

    #[inline(always)]
    fn hypot(self, other: Self) -> Self {
        let length = self.value.hypot(other.value);
        let inverse = S::select(length.equals(S::of(0.0)), length, length.recip());
        self.chain_with(other, length, [self.value * inverse, other.value * inverse])
    }
}

macro_rules! operators {
    ($($trait:ident::$name:ident $(, $assign:ident::$assigner:ident)?: |$a:ident, $b:ident, $y:ident, $k:ident| $slope:expr;)*) => {$(
        impl<S: Number, const N: usize> $trait for Dual<S, N> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, other: Self) -> Self {
                let ($a, $b, $y) = (self, other, self.value.$name(other.value));
                Self { value: $y, slopes: array![N; $k => $slope] }
            }
        }
        $(impl<S: Number, const N: usize> $assign for Dual<S, N> {
            #[inline(always)]
            fn $assigner(&mut self, other: Self) {
                *self = $trait::$name(*self, other);
            }
        })?
    )*};
}

operators! {
    Add::add, AddAssign::add_assign: |a, b, y, k| a.slopes[k] + b.slopes[k];
    Sub::sub, SubAssign::sub_assign: |a, b, y, k| a.slopes[k] - b.slopes[k];
    Mul::mul, MulAssign::mul_assign: |a, b, y, k| a.slopes[k].mul_add(b.value, a.value * b.slopes[k]);
    Div::div: |a, b, y, k| (-y).mul_add(b.slopes[k], a.slopes[k]) * b.value.recip();
}

impl<S: Number, const N: usize> Neg for Dual<S, N> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self { value: -self.value, slopes: array![N; k => -self.slopes[k]] }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn functions<S: Number>(x: S) -> [S; 22] {
        let (shifted, half) = (x + S::of(2.0), S::of(0.5));
        [
            shifted.sqrt(),
            x.exp(),
            shifted.ln(),
            shifted.recip(),
            x.atan(),
            x.exp_m1(),
            x.ln_1p(),
            x.sinh(),
            x.cosh(),
            x.tanh(),
            x.sigmoid(),
            x.softplus(),
            x.tan(),
            x.asin(),
            x.acos(),
            shifted.powf(x),
            x.powf(S::of(3.0)),
            x.atan2(x * x - half),
            x.hypot(shifted),
            shifted.ln_gamma(),
            (-shifted).abs() * x.powi(2) / shifted,
            x * x + S::of(0.0).sqrt(),
        ]
    }

    #[test]
    fn what_is_flat_at_the_edge_of_a_domain_has_no_slope() {
        let (moving, still) = (|x| Dual::<f64, 1>::variable(x, 0), Dual::<f64, 1>::constant);
        let flat = [
            still(0.0).powf(moving(0.6)),
            moving(0.0).powf(still(0.0)),
            moving(-0.1).at_least(still(0.0)).powf(still(0.6)),
            moving(1.5).at_most(still(1.0)).asin(),
            moving(-1.5).at_least(still(-1.0)).acos(),
        ];
        assert_eq!(flat.map(|y| y.slopes[0]), [0.0; 5]);
    }

    #[test]
    fn first_and_second_derivatives_match_differences() {
        for x in [-0.6, 0.0, 0.3] {
            let seed =
                Dual { value: Dual { value: x, slopes: [1.0] }, slopes: [Dual::constant(1.0)] };
            // Right-hand differences, since the angle has a cut at zero.
            let width = 1e-4;
            let [a, b, c, d] = [0.0, 1.0, 2.0, 3.0].map(|n| functions(x + n * width));
            for (k, found) in functions(seed).into_iter().enumerate() {
                let slope = (4.0 * b[k] - 3.0 * a[k] - c[k]) / (2.0 * width);
                let bend = (2.0 * a[k] - 5.0 * b[k] + 4.0 * c[k] - d[k]) / (width * width);
                assert!((found.slopes[0].value - slope).abs() < 1e-5, "slope of {k} at {x}");
                assert!((found.slopes[0].slopes[0] - bend).abs() < 1e-3, "bend of {k} at {x}");
            }
        }
    }
}
