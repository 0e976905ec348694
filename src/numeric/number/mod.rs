//! The arithmetic that models are written in.

pub(super) mod entries;
pub(super) mod field;
pub(super) mod special;

use core::fmt::{Debug, Display};
use core::ops::{Add, AddAssign, BitAnd, BitOr, Div, Mul, MulAssign, Neg, Not, Sub, SubAssign};

use fearless_simd::{Bytes, Simd, SimdFloat, SimdFloatElement, u8x64, u32x16};

use super::sealed::Sealed;
use super::{Entries, RealFieldFn};

/// The outcome of comparing two [`Number`]s: one truth value for each lane.
pub trait Mask:
    Sealed + Copy + BitAnd<Output = Self> + BitOr<Output = Self> + Not<Output = Self>
{
    /// Whether any lane is true.
    fn any(self) -> bool;

    /// Whether every lane is true.
    #[inline(always)]
    fn all(self) -> bool {
        !(!self).any()
    }
}

/// `f32`, `f64`, or several of them in SIMD lanes.
///
/// A function generic over `Number` serves one state and a vector of particles alike. Choose
/// between values with [`select`](Self::select), since lanes may disagree. Mark the function
/// `#[inline(always)]` and use plain loops, not closures: code that is not inlined into the engine
/// gives the same answers, but without the CPU's vector instructions.
///
/// ```
/// use statefold::Number;
///
/// #[inline(always)]
/// fn drag<S: Number>(speed: S) -> S {
///     let turbulent = S::of(2.0).less(speed.abs());
///     S::select(turbulent, S::of(0.25) * speed * speed.abs(), S::of(0.5) * speed)
/// }
/// assert_eq!(drag(4.0), 4.0);
/// ```
///
/// # Accuracy
///
/// Scalars use the platform's maths library. In lanes, over the whole range, subnormals included:
///
/// | Function | Largest error |
/// |---|---|
/// | `sqrt` | correctly rounded |
/// | `ln` | 1 ulp |
/// | `exp` | 1.1 ulps |
/// | `sin`, `cos` | 2 ulps |
/// | `atan` | 3 ulps |
/// | `tan`, `asin`, `acos`, `atan2`, `sinh`, `cosh`, `tanh`, `exp_m1`, `ln_1p`, `hypot`, `sigmoid`, `softplus` | 6 ulps |
/// | `powf` | 2 (1 + \|ln result\|) ulps |
/// | `ln_gamma` | 64 ε max(1, \|result\|) |
///
/// All are free of branches, except that `sin` and `cos` go lane by lane beyond 10⁶ (4096 in `f32`).
pub trait Number:
    Sealed
    + Copy
    + Debug
    + 'static
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
{
    /// The type of one lane.
    type Real: Real;
    /// The outcome of a comparison.
    type Mask: Mask;
    /// One lane, with any derivatives that it carries.
    #[doc(hidden)]
    type Lane: Number<Real = Self::Real, Mask = bool> + Send + Sync;
    /// How many lanes there are.
    #[doc(hidden)]
    const LANE_COUNT: usize;

    // The hidden functions take no `self`, so that they cannot shadow a method of a float.
    #[doc(hidden)]
    fn lane(number: &Self, index: usize) -> Self::Lane;
    #[doc(hidden)]
    fn set_lane(number: &mut Self, index: usize, lane: Self::Lane);
    /// The first lane, without its derivatives.
    #[doc(hidden)]
    fn first_value(number: Self) -> Self::Real;

    /// `value` in every lane.
    fn splat(value: Self::Real) -> Self;
    /// `self < other`. Like every comparison, false if either is NaN.
    fn less(self, other: Self) -> Self::Mask;
    /// `self <= other`.
    fn less_or_equal(self, other: Self) -> Self::Mask;
    /// `self == other`.
    fn equals(self, other: Self) -> Self::Mask;
    /// `if condition { then } else { otherwise }`, lane by lane.
    fn select(condition: Self::Mask, then: Self, otherwise: Self) -> Self;
    /// The absolute value.
    fn abs(self) -> Self;
    /// The magnitude of `self` with the sign of `sign`.
    fn copysign(self, sign: Self) -> Self;
    /// The largest integer not above `self`.
    fn floor(self) -> Self;
    /// The square root.
    fn sqrt(self) -> Self;
    /// The exponential.
    fn exp(self) -> Self;
    /// The natural logarithm.
    fn ln(self) -> Self;
    /// The sine and the cosine.
    fn sin_cos(self) -> (Self, Self);
    /// The inverse tangent.
    fn atan(self) -> Self;

    /// A constant, rounded to the precision in use.
    #[inline(always)]
    fn of(value: f64) -> Self {
        Self::splat(Self::Real::from_f64(value))
    }

    /// `self * factor + addend`, fused only where that is the faster way.
    #[inline(always)]
    fn mul_add(self, factor: Self, addend: Self) -> Self {
        self * factor + addend
    }

    /// `self`, raised to `floor` if it is lower. NaN stays NaN.
    #[inline(always)]
    fn at_least(self, floor: Self) -> Self {
        Self::select(self.less(floor), floor, self)
    }

    /// `self`, lowered to `ceiling` if it is higher. NaN stays NaN.
    #[inline(always)]
    fn at_most(self, ceiling: Self) -> Self {
        Self::select(ceiling.less(self), ceiling, self)
    }

    /// The larger of the two, or NaN if either is.
    #[inline(always)]
    fn maximum_with(self, other: Self) -> Self {
        Self::select(other.is_nan(), other, self.at_least(other))
    }

    /// The smaller of the two, or NaN if either is.
    #[inline(always)]
    fn minimum_with(self, other: Self) -> Self {
        Self::select(other.is_nan(), other, self.at_most(other))
    }

    /// Zero, if `self` is so small that its square would be subnormal, which is slow to compute with.
    #[doc(hidden)]
    #[inline(always)]
    fn flushed(self) -> Self {
        let least = Self::of(if is_double::<Self>() { 1e-150 } else { 2e-19 });
        Self::select(self.less(least), Self::of(0.0), self)
    }

    /// `value`, with the derivatives of `number`.
    #[doc(hidden)]
    #[inline(always)]
    fn revalued(_number: Self, value: Self) -> Self {
        value
    }

    /// The entry at a whole `row` and `column` and the one after it, which have no derivatives.
    #[doc(hidden)]
    #[inline(always)]
    fn gather_pair<V: Real>(entries: Entries<'_, V>, row: Self, column: Self) -> [Self; 2] {
        entries.by_lane(row, column)
    }

    /// Calls a function that is generic over simba's `RealField`, lane by lane.
    #[doc(hidden)]
    #[inline(always)]
    fn through<const N: usize, const R: usize>(
        f: &impl RealFieldFn<N, R>,
        x: [Self; N],
    ) -> [Self; R] {
        field::by_lane(f, x)
    }

    /// Whether `self` is NaN.
    #[inline(always)]
    fn is_nan(self) -> Self::Mask {
        !self.equals(self)
    }

    /// Whether `self` is neither NaN nor infinite.
    #[inline(always)]
    fn is_finite(self) -> Self::Mask {
        self.abs().less(Self::of(f64::INFINITY))
    }

    /// `1 / self`.
    #[inline(always)]
    fn recip(self) -> Self {
        Self::of(1.0) / self
    }

    /// -1, 0 or 1, as `self` is negative, zero or positive.
    #[inline(always)]
    fn sign(self) -> Self {
        Self::select(Self::of(0.0).less(self.abs()), Self::of(1.0).copysign(self), self)
    }

    /// An integer power, by repeated squaring.
    #[inline(always)]
    fn powi(self, exponent: i32) -> Self {
        let (mut power, mut square, mut bits) = (Self::of(1.0), self, exponent.unsigned_abs());
        while bits > 0 {
            if bits & 1 == 1 {
                power *= square;
            }
            square *= square;
            bits >>= 1;
        }
        if exponent < 0 { power.recip() } else { power }
    }

    /// A real power. A negative base needs an integer exponent.
    #[inline(always)]
    fn powf(self, exponent: Self) -> Self {
        special::powf(self, exponent)
    }

    /// `exp(self) - 1`, accurate near zero.
    #[inline(always)]
    fn exp_m1(self) -> Self {
        special::exp_m1(self)
    }

    /// `ln(1 + self)`, accurate near zero.
    #[inline(always)]
    fn ln_1p(self) -> Self {
        special::ln_1p(self)
    }

    /// The logarithm of the gamma function; NaN below zero.
    #[inline(always)]
    fn ln_gamma(self) -> Self {
        special::ln_gamma(self)
    }

    /// The sine.
    #[inline(always)]
    fn sin(self) -> Self {
        self.sin_cos().0
    }

    /// The cosine.
    #[inline(always)]
    fn cos(self) -> Self {
        self.sin_cos().1
    }

    /// The tangent.
    #[inline(always)]
    fn tan(self) -> Self {
        let (sin, cos) = self.sin_cos();
        sin / cos
    }

    /// The inverse sine.
    #[inline(always)]
    fn asin(self) -> Self {
        let one = Self::of(1.0);
        (self / ((one - self) * (one + self)).sqrt()).atan()
    }

    /// The inverse cosine.
    #[inline(always)]
    fn acos(self) -> Self {
        let one = Self::of(1.0);
        Self::of(2.0) * ((one - self) / (one + self)).sqrt().atan()
    }

    /// The angle of the point `(x, self)`, in `[-π, π]`.
    #[inline(always)]
    fn atan2(self, x: Self) -> Self {
        special::atan2(self, x)
    }

    /// The length of the vector `(self, other)`, without overflow on the way.
    #[inline(always)]
    fn hypot(self, other: Self) -> Self {
        special::hypot(self, other)
    }

    /// The hyperbolic sine.
    #[inline(always)]
    fn sinh(self) -> Self {
        // Through the half angle, so that nothing overflows before the result does.
        let (one, half) = (Self::of(1.0), Self::of(0.5));
        let excess = (half * self.abs()).exp_m1();
        let inverse = (one + excess).recip();
        (excess * (one + inverse) * (half * (one + excess + inverse))).copysign(self)
    }

    /// The hyperbolic cosine.
    #[inline(always)]
    fn cosh(self) -> Self {
        let half = Self::of(0.5);
        let root = (half * self.abs()).exp();
        half * root * root + half / root / root
    }

    /// The hyperbolic tangent.
    #[inline(always)]
    fn tanh(self) -> Self {
        let decay = (Self::of(-2.0) * self.abs()).exp_m1();
        (decay / (decay + Self::of(2.0))).copysign(self)
    }

    /// The logistic function, `1 / (1 + exp(-self))`.
    #[inline(always)]
    fn sigmoid(self) -> Self {
        let (one, decay) = (Self::of(1.0), (-self.abs()).exp());
        Self::select(self.less(Self::of(0.0)), decay, one) / (one + decay)
    }

    /// `ln(1 + exp(self))`, without overflow.
    #[inline(always)]
    fn softplus(self) -> Self {
        self.at_least(Self::of(0.0)) + (-self.abs()).exp().ln_1p()
    }
}

/// Whether `S` has `f64` lanes.
#[inline(always)]
pub(crate) const fn is_double<S: Number>() -> bool {
    S::Real::MANTISSA_BITS == 52
}

/// `c[0] + c[1] x + c[2] x² + ...`, by Estrin's scheme: its latency grows with the logarithm of `N`.
#[inline(always)]
pub(crate) fn polynomial<S: Number, const N: usize>(x: S, c: [f64; N]) -> S {
    let mut terms = [x; N];
    for k in 0..N {
        terms[k] = S::of(c[k]);
    }
    // Each round joins neighbours, and squares the variable.
    let mut power = x;
    macro_rules! round {
        ($($stride:literal)*) => {$(
            for pair in 0..(N + $stride - 1) / (2 * $stride) {
                let low = 2 * $stride * pair;
                terms[low] = terms[low + $stride].mul_add(power, terms[low]);
            }
            power *= power;
        )*};
    }
    round!(1 2 4 8 16);
    let _ = power;
    terms[0]
}

/// `f32` or `f64`: the precision in which an engine runs.
pub trait Real:
    Number<Real = Self, Mask = bool, Lane = Self>
    + Format
    + PartialOrd
    + Default
    + Display
    + Send
    + Sync
    + num_traits::Zero
    + num_traits::One
{
    /// The distance from 1 to the next larger value.
    const EPSILON: Self;
    /// The largest finite value.
    const MAX: Self;
    /// The smallest positive value that is not subnormal.
    const MIN_POSITIVE: Self;

    /// The nearest value to `value`.
    fn from_f64(value: f64) -> Self;
    /// The same value as an `f64`.
    fn to_f64(self) -> f64;
}

/// A float's bit layout and its 64-byte vector. Other crates cannot name this trait.
#[doc(hidden)]
pub trait Format: SimdFloatElement {
    const LANES: usize;
    const MANTISSA_BITS: u32;
    const EXPONENT_BIAS: u32;
    type Line: Copy + core::fmt::Debug + Default + Send + Sync + AsRef<[Self]> + AsMut<[Self]>;
    /// The type of a step's few scalar terms: `f64`, unless doubles are emulated.
    type Wide: Real;
    type Vector<I: Simd>: SimdFloat<I, Element = Self, ByteVector = u8x64<I>>;
    /// Vectors of 32 and of 16 bytes.
    type Half<I: Simd>: SimdFloat<I, Element = Self>;
    type Quarter<I: Simd>: SimdFloat<I, Element = Self>;

    /// The float whose bits are the low bits of `pattern`.
    fn from_pattern(pattern: u64) -> Self;

    /// The float's bits.
    fn to_pattern(self) -> u64;

    /// Its whole part, or the nearest that a `u32` has.
    fn to_whole(self) -> u32;

    /// The first `LANES` of `singles`.
    fn widen<I: Simd>(isa: I, singles: &[f32]) -> Self::Vector<I>;

    #[inline(always)]
    fn from_words<I: Simd>(words: u32x16<I>) -> Self::Vector<I> {
        words.bitcast()
    }
}

/// The type of a step's scalar terms: `f64`, or `f32` for an `f32` filter where doubles are emulated.
pub type Wide<T> = <T as Format>::Wide;

#[inline(always)]
pub(crate) fn widened<T: Real>(value: T) -> Wide<T> {
    Number::of(value.to_f64())
}

/// `c[0] + c[1] x + c[2] x² + ...`, by Horner's rule in `square` for the even and the odd terms. That
/// takes the fewest multiplications that still make two chains, and multiplications are the limit.
#[inline(always)]
pub(super) fn even_and_odd<S: Number, const N: usize>(x: S, square: S, c: [f64; N]) -> S {
    let mut sums = [S::of(c[(N - 1) & !1]), S::of(c[(N - 2) | 1])];
    for k in (0..N - 2).rev() {
        sums[k % 2] = sums[k % 2].mul_add(square, S::of(c[k]));
    }
    sums[1].mul_add(x, sums[0])
}
