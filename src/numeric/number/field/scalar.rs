//! A [`Number`] of one lane as a `RealField`, so that it keeps the derivatives it carries.

use core::cmp::Ordering;
use core::f64::consts;
use core::fmt;
use core::ops::{
    Add, AddAssign, Div, DivAssign, Mul, MulAssign, Neg, Rem, RemAssign, Sub, SubAssign,
};

use approx::{AbsDiffEq, RelativeEq, UlpsEq};
use num_traits::{Float, FromPrimitive, Num, One, Signed, Zero};
use simba::scalar::{ComplexField, Field, RealField, SubsetOf};
use simba::simd::{PrimitiveSimdValue, SimdValue};

use crate::numeric::is_double;
use crate::{Number, Real};

pub(crate) trait Single: Number<Mask = bool> + Send + Sync {}

impl<S: Number<Mask = bool> + Send + Sync> Single for S {}

/// Compares and prints by its value alone.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scalar<S>(pub S);

impl<S: Single> Scalar<S> {
    #[inline]
    fn of(value: f64) -> Self {
        Self(S::of(value))
    }

    #[inline]
    fn value(&self) -> f64 {
        S::first_value(self.0).to_f64()
    }

    /// The derivatives of `formula`, with the `value` that the platform computes more exactly.
    #[inline]
    fn exactly(formula: Self, value: f64) -> Self {
        Self(S::revalued(formula.0, S::of(value)))
    }
}

/// Methods of one line each.
macro_rules! methods {
    ($($name:ident($($parameters:tt)*) $(-> $output:ty)? = $body:expr;)*) => {$(
        #[inline]
        fn $name($($parameters)*) $(-> $output)? {
            $body
        }
    )*};
}

macro_rules! operators {
    ($($trait:ident::$name:ident, $assign:ident::$assigner:ident: |$a:ident, $b:ident| $result:expr;)*) => {$(
        impl<S: Single> $trait for Scalar<S> {
            type Output = Self;
            #[inline]
            fn $name(self, $b: Self) -> Self {
                let $a = self;
                $result
            }
        }

        impl<S: Single> $assign for Scalar<S> {
            #[inline]
            fn $assigner(&mut self, other: Self) {
                *self = $trait::$name(*self, other);
            }
        }
    )*};
}

operators! {
    Add::add, AddAssign::add_assign: |a, b| Self(a.0 + b.0);
    Sub::sub, SubAssign::sub_assign: |a, b| Self(a.0 - b.0);
    Mul::mul, MulAssign::mul_assign: |a, b| Self(a.0 * b.0);
    Div::div, DivAssign::div_assign: |a, b| Self(a.0 / b.0);
    Rem::rem, RemAssign::rem_assign: |a, b| {
        let rest = a.value() % b.value();
        Self::exactly(a - Self::of(Float::round((a.value() - rest) / b.value())) * b, rest)
    };
}

impl<S: Single> Neg for Scalar<S> {
    type Output = Self;
    methods! { neg(self) -> Self = Self(-self.0); }
}

impl<S: Single> PartialEq for Scalar<S> {
    methods! { eq(&self, other: &Self) -> bool = self.0.equals(other.0); }
}

impl<S: Single> PartialOrd for Scalar<S> {
    methods! {
        partial_cmp(&self, other: &Self) -> Option<Ordering> =
            self.value().partial_cmp(&other.value());
    }
}

impl<S: Single> fmt::Display for Scalar<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&S::first_value(self.0), f)
    }
}

impl<S: Single> Zero for Scalar<S> {
    methods! {
        zero() -> Self = Self::of(0.0);
        is_zero(&self) -> bool = self.value() == 0.0;
    }
}

impl<S: Single> One for Scalar<S> {
    methods! { one() -> Self = Self::of(1.0); }
}

impl<S: Single> Num for Scalar<S> {
    type FromStrRadixErr = <f64 as Num>::FromStrRadixErr;

    fn from_str_radix(text: &str, radix: u32) -> Result<Self, Self::FromStrRadixErr> {
        f64::from_str_radix(text, radix).map(Self::of)
    }
}

impl<S: Single> Signed for Scalar<S> {
    methods! {
        abs(&self) -> Self = Self(self.0.abs());
        abs_sub(&self, other: &Self) -> Self = Self((self.0 - other.0).at_least(S::of(0.0)));
        signum(&self) -> Self = Self::of(Float::signum(self.value()));
        is_positive(&self) -> bool = self.value().is_sign_positive();
        is_negative(&self) -> bool = self.value().is_sign_negative();
    }
}

impl<S: Single> FromPrimitive for Scalar<S> {
    methods! {
        from_i64(n: i64) -> Option<Self> = Some(Self::of(n as f64));
        from_u64(n: u64) -> Option<Self> = Some(Self::of(n as f64));
        from_f64(x: f64) -> Option<Self> = Some(Self::of(x));
    }
}

impl<S: Single> AbsDiffEq for Scalar<S> {
    type Epsilon = Self;
    methods! {
        default_epsilon() -> Self = Self(S::splat(S::Real::EPSILON));
        abs_diff_eq(&self, other: &Self, epsilon: Self) -> bool =
            self.value().abs_diff_eq(&other.value(), epsilon.value());
    }
}

impl<S: Single> RelativeEq for Scalar<S> {
    methods! {
        default_max_relative() -> Self = Self::default_epsilon();
        relative_eq(&self, other: &Self, epsilon: Self, share: Self) -> bool =
            self.value().relative_eq(&other.value(), epsilon.value(), share.value());
    }
}

impl<S: Single> UlpsEq for Scalar<S> {
    methods! { default_max_ulps() -> u32 = f64::default_max_ulps(); }

    #[inline]
    fn ulps_eq(&self, other: &Self, epsilon: Self, ulps: u32) -> bool {
        let (a, b, epsilon) = (self.value(), other.value(), epsilon.value());
        match is_double::<S>() {
            true => a.ulps_eq(&b, epsilon, ulps),
            false => (a as f32).ulps_eq(&(b as f32), epsilon as f32, ulps),
        }
    }
}

// The trait declares two methods unsafe. These do nothing that is.
#[allow(unsafe_code)]
impl<S: Single> SimdValue for Scalar<S> {
    const LANES: usize = 1;
    type Element = Self;
    type SimdBool = bool;

    methods! {
        splat(value: Self) -> Self = value;
        extract(&self, _: usize) -> Self = *self;
        replace(&mut self, _: usize, value: Self) = *self = value;
        select(self, condition: bool, other: Self) -> Self = if condition { self } else { other };
    }

    #[inline]
    unsafe fn extract_unchecked(&self, _: usize) -> Self {
        *self
    }

    #[inline]
    unsafe fn replace_unchecked(&mut self, _: usize, value: Self) {
        *self = value;
    }
}

impl<S: Single> PrimitiveSimdValue for Scalar<S> {}

impl<S: Single> Field for Scalar<S> {}

impl<S: Single> SubsetOf<Self> for Scalar<S> {
    methods! {
        to_superset(&self) -> Self = *self;
        from_superset_unchecked(element: &Self) -> Self = *element;
        is_in_subset(_: &Self) -> bool = true;
    }
}

macro_rules! impl_superset {
    ($($float:ty)*) => {$(
        impl<S: Single> SubsetOf<Scalar<S>> for $float {
            methods! {
                to_superset(&self) -> Scalar<S> = Scalar::of(self.to_f64());
                from_superset_unchecked(element: &Scalar<S>) -> Self = element.value() as _;
                is_in_subset(_: &Scalar<S>) -> bool = true;
            }
        }
    )*};
}
impl_superset!(f32 f64);

/// Functions that a [`Number`] has under the same name.
macro_rules! forward {
    ($($name:ident)*) => {
        methods! { $($name(self) -> Self = Self(self.0.$name());)* }
    };
}

impl<S: Single> ComplexField for Scalar<S> {
    type RealField = Self;

    forward!(floor abs recip sqrt exp exp_m1 ln ln_1p sin cos tan atan sinh cosh tanh);

    methods! {
        from_real(real: Self) -> Self = real;
        real(self) -> Self = self;
        imaginary(self) -> Self = Self::zero();
        conjugate(self) -> Self = self;
        modulus(self) -> Self = Self(self.0.abs());
        modulus_squared(self) -> Self = self * self;
        norm1(self) -> Self = Self(self.0.abs());
        argument(self) -> Self = if self.value() >= 0.0 { Self::zero() } else { Self::pi() };
        scale(self, factor: Self) -> Self = self * factor;
        unscale(self, factor: Self) -> Self = self / factor;
        signum(self) -> Self = Signed::signum(&self);
        is_finite(&self) -> bool = self.0.is_finite();

        ceil(self) -> Self = Self::of(Float::ceil(self.value()));
        round(self) -> Self = Self::of(Float::round(self.value()));
        trunc(self) -> Self = Self::of(Float::trunc(self.value()));
        fract(self) -> Self = self - self.trunc();
        mul_add(self, factor: Self, addend: Self) -> Self = self * factor + addend;
        hypot(self, other: Self) -> Self = Self(self.0.hypot(other.0));
        try_sqrt(self) -> Option<Self> = (self.value() >= 0.0).then(|| self.sqrt());

        asin(self) -> Self = Self::exactly(Self(self.0.asin()), Float::asin(self.value()));
        acos(self) -> Self = Self::exactly(Self(-self.0.asin()), Float::acos(self.value()));
        atanh(self) -> Self = Self(S::of(0.5) * (self.0.ln_1p() - (-self.0).ln_1p()));

        log(self, base: Self) -> Self = self.ln() / base.ln();
        log2(self) -> Self = Self::exactly(self.ln() * Self::log2_e(), Float::log2(self.value()));
        log10(self) -> Self =
            Self::exactly(self.ln() * Self::log10_e(), Float::log10(self.value()));
        exp2(self) -> Self = Self::of(2.0).powf(self);
        powi(self, exponent: i32) -> Self = Self(self.0.powi(exponent));
        powf(self, exponent: Self) -> Self = Self(self.0.powf(exponent.0));
        powc(self, exponent: Self) -> Self = self.powf(exponent);
    }

    #[inline]
    fn sin_cos(self) -> (Self, Self) {
        let (sin, cos) = self.0.sin_cos();
        (Self(sin), Self(cos))
    }

    #[inline]
    fn asinh(self) -> Self {
        let size = self.0.abs();
        let formula = Self((size + size.hypot(S::of(1.0))).ln());
        let signed = if self.value().is_sign_negative() { -formula } else { formula };
        Self::exactly(signed, Float::asinh(self.value()))
    }

    #[inline]
    fn acosh(self) -> Self {
        let root = (self - Self::one()).sqrt() * (self + Self::one()).sqrt();
        Self::exactly((self + root).ln(), Float::acosh(self.value()))
    }

    #[inline]
    fn cbrt(self) -> Self {
        let formula = Self(self.0.abs().powf(S::of(1.0 / 3.0)).copysign(self.0));
        Self::exactly(formula, Float::cbrt(self.value()))
    }
}

macro_rules! constants {
    ($($name:ident $constant:ident),*) => {
        methods! { $($name() -> Self = Self::of(consts::$constant);)* }
    };
}

impl<S: Single> RealField for Scalar<S> {
    constants!(
        pi PI, two_pi TAU, frac_pi_2 FRAC_PI_2, frac_pi_3 FRAC_PI_3, frac_pi_4 FRAC_PI_4,
        frac_pi_6 FRAC_PI_6, frac_pi_8 FRAC_PI_8, frac_1_pi FRAC_1_PI, frac_2_pi FRAC_2_PI,
        frac_2_sqrt_pi FRAC_2_SQRT_PI, e E, log2_e LOG2_E, log10_e LOG10_E, ln_2 LN_2, ln_10 LN_10
    );

    methods! {
        is_sign_positive(&self) -> bool = self.value().is_sign_positive();
        is_sign_negative(&self) -> bool = self.value().is_sign_negative();
        copysign(self, sign: Self) -> Self = Self(self.0.copysign(sign.0));
        // Like a float's, these two ignore NaN.
        max(self, other: Self) -> Self = if self < other || self.0.is_nan() { other } else { self };
        min(self, other: Self) -> Self = if other < self || self.0.is_nan() { other } else { self };
        clamp(self, low: Self, high: Self) -> Self = Self(self.0.at_least(low.0).at_most(high.0));
        atan2(self, x: Self) -> Self = Self(self.0.atan2(x.0));
        min_value() -> Option<Self> = Some(Self(-S::splat(S::Real::MAX)));
        max_value() -> Option<Self> = Some(Self(S::splat(S::Real::MAX)));
    }
}
