//! The two scalar types.

use fearless_simd::{Simd, SimdBase, f32x4, f32x8, f32x16, f64x2, f64x4, f64x8};
use num_traits::Float;

use super::RealFieldFn;
use super::number::{Format, Mask, Number, Real};
use super::sealed::Sealed;

/// A cache line of them, or one where there are no vectors.
const fn lanes<T>() -> usize {
    if cfg!(scalar_kernels) { 1 } else { 64 / size_of::<T>() }
}

impl Sealed for bool {}

impl Mask for bool {
    #[inline(always)]
    fn any(self) -> bool {
        self
    }
}

macro_rules! forward {
    ($($name:ident($($argument:ident),*) -> $output:ty;)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: Self),*) -> $output {
            Float::$name(self, $($argument),*)
        }
    )*};
}

macro_rules! impl_real {
    ($float:ident, $vector:ident, $half:ident, $quarter:ident, $wide:ident, $($functions:tt)*) => {
        impl Sealed for $float {}

        impl Real for $float {
            const EPSILON: Self = $float::EPSILON;
            const MAX: Self = $float::MAX;
            const MIN_POSITIVE: Self = $float::MIN_POSITIVE;

            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                value as _
            }

            #[inline(always)]
            fn to_f64(self) -> f64 {
                self.into()
            }
        }

        impl Format for $float {
            const LANES: usize = lanes::<Self>();
            const MANTISSA_BITS: u32 = Self::MANTISSA_DIGITS - 1;
            const EXPONENT_BIAS: u32 = Self::MAX_EXP as u32 - 1;
            type Line = [Self; lanes::<$float>()];
            type Wide = $wide;
            type Vector<I: Simd> = $vector<I>;
            type Half<I: Simd> = $half<I>;
            type Quarter<I: Simd> = $quarter<I>;

            #[inline(always)]
            fn from_pattern(pattern: u64) -> Self {
                Self::from_bits(pattern as _)
            }

            #[inline(always)]
            fn to_pattern(self) -> u64 {
                self.to_bits() as _
            }

            #[inline(always)]
            fn to_whole(self) -> u32 {
                self as _
            }

            #[inline(always)]
            fn widen<I: Simd>(isa: I, singles: &[f32]) -> $vector<I> {
                let singles = &singles[..Self::LANES];
                let mut lanes = [0.0; 64 / size_of::<Self>()];
                for i in 0..Self::LANES {
                    lanes[i] = singles[i].into();
                }
                $vector::load_array(isa, lanes)
            }
        }

        impl Number for $float {
            type Real = Self;
            type Mask = bool;
            type Lane = Self;
            const LANE_COUNT: usize = 1;

            #[inline(always)]
            fn lane(number: &Self, _: usize) -> Self::Lane {
                *number
            }

            #[inline(always)]
            fn set_lane(number: &mut Self, _: usize, lane: Self::Lane) {
                *number = lane;
            }

            #[inline(always)]
            fn first_value(number: Self) -> Self::Real {
                number
            }

            #[inline(always)]
            fn splat(value: Self) -> Self {
                value
            }

            #[inline(always)]
            fn less(self, other: Self) -> bool {
                self < other
            }

            #[inline(always)]
            fn less_or_equal(self, other: Self) -> bool {
                self <= other
            }

            #[inline(always)]
            fn equals(self, other: Self) -> bool {
                self == other
            }

            #[inline(always)]
            fn select(condition: bool, then: Self, otherwise: Self) -> Self {
                if condition { then } else { otherwise }
            }

            #[inline(always)]
            fn through<const N: usize, const R: usize>(
                f: &impl RealFieldFn<N, R>,
                x: [Self; N],
            ) -> [Self; R] {
                f.call(x)
            }

            forward! { abs() -> Self; copysign(sign) -> Self; floor() -> Self; }
            $($functions)*
        }
    };
}

macro_rules! from_the_library {
    () => {
        forward! {
            sqrt() -> Self; exp() -> Self; exp_m1() -> Self; ln() -> Self; ln_1p() -> Self;
            powf(exponent) -> Self; sin_cos() -> (Self, Self); sin() -> Self; cos() -> Self;
            tan() -> Self; asin() -> Self; acos() -> Self; atan() -> Self; atan2(x) -> Self;
            sinh() -> Self; cosh() -> Self; tanh() -> Self;
        }
    };
}

#[cfg(not(soft_doubles))]
impl_real!(f32, f32x16, f32x8, f32x4, f64, from_the_library!(););
#[cfg(soft_doubles)]
impl_real!(f32, f32x16, f32x8, f32x4, f32, super::single::functions!(););
impl_real!(f64, f64x8, f64x4, f64x2, f64, from_the_library!(););
