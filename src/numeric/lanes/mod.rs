//! A cache line of floats as one [`Number`].

#[cfg(target_arch = "x86_64")]
mod avx512;
pub(super) mod elementary;
mod gather;
#[cfg(target_arch = "x86_64")]
mod x86;

#[cfg(target_arch = "x86_64")]
pub(crate) use avx512::Window;

use core::ops::{Add, AddAssign, BitAnd, BitOr, Div, Mul, MulAssign, Neg, Not, Sub, SubAssign};

use fearless_simd::{Bytes, Select, SimdBase, SimdFloat, SimdInt, SimdMask, i32x16, u32x16};

use super::number::{Format, Mask, Number};
use super::sealed::Sealed;
use super::{Entries, Isa, Real, RealFieldFn, shared};

#[cfg(target_arch = "x86_64")]
use fearless_simd::u8x64;

/// 8 `f64`s or 16 `f32`s. The width is the same on every instruction set, so every set draws the
/// same random numbers for the same particle, and narrower ones get independent work to overlap.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lanes<T: Real, I: Isa>(T::Vector<I>);

#[derive(Clone, Copy)]
pub(crate) struct LaneMask<T: Real, I: Isa>(<T::Vector<I> as SimdBase<I>>::Mask);

/// The lanes' bit patterns, as unsigned integers.
pub(crate) type Bits<T, I> = <<T as Format>::Vector<I> as SimdFloat<I>>::Bits;

impl<T: Real, I: Isa> Lanes<T, I> {
    /// The `block`th group of lanes in `values`.
    #[inline(always)]
    pub fn load(values: &[T], block: usize) -> Self {
        shared!(Self(SimdBase::from_slice(I::proof(), &values[block * T::LANES..][..T::LANES])))
    }

    #[inline(always)]
    pub fn store(self, values: &mut [T], block: usize) {
        shared!(self.0.store_slice(&mut values[block * T::LANES..][..T::LANES]));
    }

    /// The values at the first `T::LANES` of `indices`. An index past the end takes the last value.
    #[inline(always)]
    pub fn gather(values: &[T], indices: &[u32]) -> Self {
        let (indices, last) = (&indices[..T::LANES], values.len() - 1);
        let mut lanes = [T::zero(); 16];
        for i in 0..T::LANES {
            lanes[i] = values[(indices[i] as usize).min(last)];
        }
        Self::load(&lanes, 0)
    }

    /// The first `T::LANES` of `singles`.
    #[inline(always)]
    pub fn from_singles(singles: &[f32]) -> Self {
        shared!(Self(T::widen(I::proof(), singles)))
    }

    /// Turns random words into uniforms on the open interval (0, 1).
    #[inline(always)]
    pub fn uniform(words: [u32; 16]) -> Self {
        let words = u32x16::load_array(I::proof(), words);
        let mantissa =
            T::from_words(words).to_bits() >> (8 * size_of::<T>() as u32 - T::MANTISSA_BITS);
        let one = Self::of(1.0);
        Self::from_bits(mantissa | one.to_bits()) - (one - Self::splat(T::EPSILON * T::of(0.5)))
    }

    /// True in the first `count` lanes.
    #[inline(always)]
    pub fn first(count: usize) -> LaneMask<T, I> {
        LaneMask(SimdMask::from_bitmask(I::proof(), (1 << count.min(T::LANES)) - 1))
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[T] {
        self.0.as_slice()
    }

    #[inline(always)]
    pub fn as_mut_slice(&mut self) -> &mut [T] {
        self.0.as_mut_slice()
    }

    #[inline(always)]
    pub fn sum(self) -> T {
        shared!(self.0.reduce_sum())
    }

    /// The largest lane; unspecified if one is NaN.
    #[inline(always)]
    pub fn largest(self) -> T {
        shared!(self.0.reduce_max())
    }

    /// `exp(self)` for `self` up to 40, and exactly zero where its square would be subnormal: such
    /// weights count for nothing in a sum, and subnormal arithmetic is slow.
    #[inline(always)]
    pub fn exp_weight(self) -> Self {
        shared!(elementary::exp_weight(self))
    }

    /// Writes a positive, normal number as `m 2ⁿ` with `m` in [√½, √2). Returns `m` and `n`.
    #[inline(always)]
    pub fn split_exponent(self) -> (Self, Self) {
        elementary::split_exponent(self)
    }

    #[inline(always)]
    pub(crate) fn to_bits(self) -> Bits<T, I> {
        self.0.to_bits()
    }

    #[inline(always)]
    pub(crate) fn from_bits(bits: Bits<T, I>) -> Self {
        Self(SimdFloat::from_bits(bits))
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub(super) fn to_bytes(self) -> u8x64<I> {
        self.0.to_bytes()
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub(super) fn from_bytes(bytes: u8x64<I>) -> Self {
        Self(Bytes::from_bytes(bytes))
    }

    /// `pattern` in every lane.
    #[inline(always)]
    pub(super) fn pattern(pattern: u64) -> Bits<T, I> {
        Self::splat(T::from_pattern(pattern)).to_bits()
    }
}

impl<I: Isa> Lanes<f32, I> {
    #[inline(always)]
    pub(super) fn load_words(words: &[u32; 16], _block: usize) -> u32x16<I> {
        u32x16::load_array(I::proof(), *words)
    }

    #[inline(always)]
    pub(super) fn store_words(own: u32x16<I>, words: &mut [u32; 16], _block: usize) {
        *words = *own;
    }

    /// The words as signed integers, shifted right.
    #[inline(always)]
    pub(super) fn from_signed(words: u32x16<I>, shift: u32) -> Self {
        Self((words.bitcast::<i32x16<I>>() >> shift).to_float())
    }
}

impl<T: Real, I: Isa> Sealed for Lanes<T, I> {}

impl<T: Real, I: Isa> Number for Lanes<T, I> {
    type Real = T;
    type Mask = LaneMask<T, I>;
    type Lane = T;
    const LANE_COUNT: usize = T::LANES;

    #[inline(always)]
    fn lane(number: &Self, index: usize) -> Self::Lane {
        number.as_slice()[index]
    }

    #[inline(always)]
    fn set_lane(number: &mut Self, index: usize, lane: Self::Lane) {
        number.as_mut_slice()[index] = lane;
    }

    #[inline(always)]
    fn first_value(number: Self) -> Self::Real {
        number.as_slice()[0]
    }

    #[inline(always)]
    fn splat(value: T) -> Self {
        shared!(Self(SimdBase::splat(I::proof(), value)))
    }

    #[inline(always)]
    fn less(self, other: Self) -> Self::Mask {
        shared!(LaneMask(self.0.simd_lt(other.0)))
    }

    #[inline(always)]
    fn less_or_equal(self, other: Self) -> Self::Mask {
        shared!(LaneMask(self.0.simd_le(other.0)))
    }

    #[inline(always)]
    fn equals(self, other: Self) -> Self::Mask {
        shared!(LaneMask(self.0.simd_eq(other.0)))
    }

    #[inline(always)]
    fn select(condition: Self::Mask, then: Self, otherwise: Self) -> Self {
        shared!(Self(condition.0.select(then.0, otherwise.0)))
    }

    #[inline(always)]
    fn mul_add(self, factor: Self, addend: Self) -> Self {
        shared!(Self(self.0.mul_add(factor.0, addend.0)))
    }

    #[inline(always)]
    fn at_least(self, floor: Self) -> Self {
        #[cfg(target_arch = "x86_64")]
        if I::IS_X86 {
            return shared!(x86::extreme::<T, I, true>(floor, self));
        }
        Self::select(self.less(floor), floor, self)
    }

    #[inline(always)]
    fn at_most(self, ceiling: Self) -> Self {
        #[cfg(target_arch = "x86_64")]
        if I::IS_X86 {
            return shared!(x86::extreme::<T, I, false>(ceiling, self));
        }
        Self::select(ceiling.less(self), ceiling, self)
    }

    #[inline(always)]
    fn gather_pair<V: Real>(entries: Entries<'_, V>, row: Self, column: Self) -> [Self; 2] {
        shared!(entries.in_lanes(row, column))
    }

    #[inline(always)]
    fn through<const N: usize, const R: usize>(
        f: &impl RealFieldFn<N, R>,
        x: [Self; N],
    ) -> [Self; R] {
        let mut y = [Self::of(0.0); R];
        for lane in 0..T::LANES {
            let mut arguments = [T::zero(); N];
            for i in 0..N {
                arguments[i] = x[i].as_slice()[lane];
            }
            let results = T::through(f, arguments);
            for j in 0..R {
                y[j].as_mut_slice()[lane] = results[j];
            }
        }
        y
    }

    #[inline(always)]
    fn abs(self) -> Self {
        shared!(Self(self.0.abs()))
    }

    #[inline(always)]
    fn copysign(self, sign: Self) -> Self {
        shared!(Self(self.0.copysign(sign.0)))
    }

    #[inline(always)]
    fn floor(self) -> Self {
        shared!(Self(self.0.floor()))
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        shared!(Self(self.0.sqrt()))
    }

    #[inline(always)]
    fn exp(self) -> Self {
        shared!(elementary::exp(self))
    }

    #[inline(always)]
    fn ln(self) -> Self {
        shared!(elementary::ln(self))
    }

    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        shared!(elementary::sin_cos(self))
    }

    #[inline(always)]
    fn atan(self) -> Self {
        shared!(elementary::atan(self))
    }
}

#[cfg(feature = "alloc")]
impl<T: Real, I: Isa> LaneMask<T, I> {
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self(SimdMask::from_bitmask(I::proof(), bits))
    }

    /// One bit for each lane, the first lowest.
    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0.to_bitmask()
    }

    #[inline(always)]
    pub fn count(self) -> u32 {
        self.bits().count_ones()
    }
}

impl<T: Real, I: Isa> Sealed for LaneMask<T, I> {}

impl<T: Real, I: Isa> Mask for LaneMask<T, I> {
    #[inline(always)]
    fn any(self) -> bool {
        shared!(self.0.any_true())
    }
}

macro_rules! forward_operator {
    ($type:ident: $($trait:ident::$method:ident($($other:ident)?)),*) => {$(
        impl<T: Real, I: Isa> $trait for $type<T, I> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, $($other: Self)?) -> Self {
                shared!(Self($trait::$method(self.0, $($other.0)?)))
            }
        }
    )*};
    ($type:ident: $($trait:ident::$method:ident = $operator:tt),*) => {$(
        impl<T: Real, I: Isa> $trait for $type<T, I> {
            #[inline(always)]
            fn $method(&mut self, other: Self) {
                *self = *self $operator other;
            }
        }
    )*};
}

forward_operator!(Lanes: Add::add(other), Sub::sub(other), Mul::mul(other), Div::div(other), Neg::neg());
forward_operator!(Lanes: AddAssign::add_assign = +, SubAssign::sub_assign = -, MulAssign::mul_assign = *);
forward_operator!(LaneMask: BitAnd::bitand(other), BitOr::bitor(other), Not::not());

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::{SimdLevel, dispatch};

    #[inline(always)]
    fn assert_bounds_match_scalars<T: Real, I: Isa>() {
        let values = [f64::NAN, -1.0, 0.0, -0.0, 2.0, f64::INFINITY, f64::NEG_INFINITY].map(T::of);
        let xs: [T; 16] = core::array::from_fn(|i| values[i % values.len()]);
        for bound in values {
            let (lanes, bounds) = (Lanes::<T, I>::load(&xs, 0), Lanes::splat(bound));
            let (raised, lowered) = (lanes.at_least(bounds), lanes.at_most(bounds));
            for i in 0..T::LANES {
                let found = [raised.as_slice()[i], lowered.as_slice()[i]];
                let expected = [xs[i].at_least(bound), xs[i].at_most(bound)];
                assert_eq!(found.map(T::to_pattern), expected.map(T::to_pattern), "{}", I::NAME);
            }
        }
    }

    #[test]
    fn bounds_treat_nan_and_zeros_as_scalars_do() {
        for level in SimdLevel::available() {
            dispatch!(level, I => assert_bounds_match_scalars::<f32, I>());
            dispatch!(level, I => assert_bounds_match_scalars::<f64, I>());
        }
    }
}
