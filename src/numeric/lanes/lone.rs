//! `Lanes` for a processor without vectors: one float, so that every kernel is a scalar loop.

pub(super) mod elementary;

use core::marker::PhantomData;
use core::ops::{
    Add, AddAssign, BitAnd, BitOr, BitXor, Div, Mul, MulAssign, Neg, Not, Shl, Shr, Sub, SubAssign,
};

use super::number::{Mask, Number, is_double};
use super::sealed::Sealed;
use super::{Entries, Isa, Real, RealFieldFn};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Lanes<T: Real, I: Isa>(T, PhantomData<I>);

#[derive(Clone, Copy)]
pub(crate) struct LaneMask<T: Real, I: Isa>(bool, PhantomData<(T, I)>);

/// A float's bit pattern, with wrapping arithmetic.
#[derive(Clone, Copy)]
pub(crate) struct Bits<T, I>(u64, PhantomData<(T, I)>);

impl<T: Real, I: Isa> Lanes<T, I> {
    #[inline(always)]
    pub fn load(values: &[T], block: usize) -> Self {
        Self::splat(values[block])
    }

    #[inline(always)]
    pub fn store(self, values: &mut [T], block: usize) {
        values[block] = self.0;
    }

    /// An index past the end takes the last value.
    #[inline(always)]
    pub fn gather(values: &[T], indices: &[u32]) -> Self {
        Self::splat(values[(indices[0] as usize).min(values.len() - 1)])
    }

    #[inline(always)]
    pub fn from_singles(singles: &[f32]) -> Self {
        Self::of(singles[0].into())
    }

    #[inline(always)]
    pub fn first(count: usize) -> LaneMask<T, I> {
        LaneMask(count > 0, PhantomData)
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[T] {
        core::slice::from_ref(&self.0)
    }

    #[inline(always)]
    pub fn as_mut_slice(&mut self) -> &mut [T] {
        core::slice::from_mut(&mut self.0)
    }

    #[inline(always)]
    pub fn sum(self) -> T {
        self.0
    }

    #[inline(always)]
    pub fn largest(self) -> T {
        self.0
    }

    #[inline(always)]
    pub fn exp_weight(self) -> Self {
        elementary::exp_weight(self)
    }

    #[inline(always)]
    pub fn split_exponent(self) -> (Self, Self) {
        elementary::split_exponent(self)
    }

    #[inline(always)]
    pub(crate) fn to_bits(self) -> Bits<T, I> {
        Bits::new(self.0.to_pattern())
    }

    #[inline(always)]
    pub(crate) fn from_bits(bits: Bits<T, I>) -> Self {
        Self::splat(T::from_pattern(bits.0))
    }

    #[inline(always)]
    pub(super) fn pattern(pattern: u64) -> Bits<T, I> {
        Bits::new(pattern)
    }
}

impl<I: Isa> Lanes<f32, I> {
    #[inline(always)]
    pub(super) fn load_words(words: &[u32; 16], block: usize) -> Bits<f32, I> {
        Bits::new(words[block].into())
    }

    #[inline(always)]
    pub(super) fn store_words(own: Bits<f32, I>, words: &mut [u32; 16], block: usize) {
        words[block] = own.0 as u32;
    }

    #[inline(always)]
    pub(super) fn from_signed(word: Bits<f32, I>, shift: u32) -> Self {
        Self::splat((word.0 as i32 >> shift) as f32)
    }
}

impl<T: Real, I: Isa> Sealed for Lanes<T, I> {}

macro_rules! forward {
    ($($name:ident($($argument:ident),*);)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: Self),*) -> Self {
            Self::splat(self.0.$name($($argument.0),*))
        }
    )*};
    ($($name:ident -> bool;)*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self::Mask {
            LaneMask(self.0.$name(other.0), PhantomData)
        }
    )*};
}

impl<T: Real, I: Isa> Number for Lanes<T, I> {
    type Real = T;
    type Mask = LaneMask<T, I>;
    type Lane = T;
    const LANE_COUNT: usize = 1;

    #[inline(always)]
    fn lane(number: &Self, _: usize) -> T {
        number.0
    }

    #[inline(always)]
    fn set_lane(number: &mut Self, _: usize, lane: T) {
        number.0 = lane;
    }

    #[inline(always)]
    fn first_value(number: Self) -> T {
        number.0
    }

    #[inline(always)]
    fn splat(value: T) -> Self {
        Self(value, PhantomData)
    }

    #[inline(always)]
    fn select(condition: Self::Mask, then: Self, otherwise: Self) -> Self {
        if condition.0 { then } else { otherwise }
    }

    #[inline(always)]
    fn gather_pair<V: Real>(entries: Entries<'_, V>, row: Self, column: Self) -> [Self; 2] {
        entries.by_lane(row, column)
    }

    #[inline(always)]
    fn through<const N: usize, const R: usize>(
        f: &impl RealFieldFn<N, R>,
        x: [Self; N],
    ) -> [Self; R] {
        T::through(f, x.map(|x| x.0)).map(Self::splat)
    }

    forward! { less -> bool; less_or_equal -> bool; equals -> bool; }
    forward! { abs(); copysign(sign); floor(); sqrt(); }

    #[inline(always)]
    fn exp(self) -> Self {
        elementary::exp(self)
    }

    #[inline(always)]
    fn ln(self) -> Self {
        elementary::ln(self)
    }

    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        elementary::sin_cos(self)
    }

    #[inline(always)]
    fn atan(self) -> Self {
        elementary::atan(self)
    }
}

#[cfg(feature = "alloc")]
impl<T: Real, I: Isa> LaneMask<T, I> {
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits & 1 == 1, PhantomData)
    }

    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0.into()
    }

    #[inline(always)]
    pub fn count(self) -> u32 {
        self.0.into()
    }
}

impl<T: Real, I: Isa> Sealed for LaneMask<T, I> {}

impl<T: Real, I: Isa> Mask for LaneMask<T, I> {
    #[inline(always)]
    fn any(self) -> bool {
        self.0
    }
}

impl<T: Real, I: Isa> Bits<T, I> {
    #[inline(always)]
    pub fn new(pattern: u64) -> Self {
        Self(if is_double::<T>() { pattern } else { (pattern as u32).into() }, PhantomData)
    }
}

macro_rules! operators {
    ($type:ident: $($trait:ident::$method:ident($($other:ident)?)),*) => {$(
        impl<T: Real, I: Isa> $trait for $type<T, I> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, $($other: Self)?) -> Self {
                Self($trait::$method(self.0, $($other.0)?), PhantomData)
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
    ($type:ident: $($trait:ident::$method:ident by $wrapping:ident($other:ident: $kind:ty => $operand:expr)),*) => {$(
        impl<T: Real, I: Isa> $trait<$kind> for $type<T, I> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, $other: $kind) -> Self {
                match is_double::<T>() {
                    true => Self::new(self.0.$wrapping($operand as _)),
                    false => Self::new((self.0 as u32).$wrapping($operand as _).into()),
                }
            }
        }
    )*};
}

operators!(Lanes: Add::add(other), Sub::sub(other), Mul::mul(other), Div::div(other), Neg::neg());
operators!(Lanes: AddAssign::add_assign = +, SubAssign::sub_assign = -, MulAssign::mul_assign = *);
operators!(LaneMask: BitAnd::bitand(other), BitOr::bitor(other), Not::not());
operators!(Bits: BitAnd::bitand(other), BitOr::bitor(other), BitXor::bitxor(other));
operators!(Bits: Add::add by wrapping_add(other: Self => other.0), Sub::sub by wrapping_sub(other: Self => other.0));
operators!(Bits: Shl::shl by wrapping_shl(bits: u32 => bits), Shr::shr by wrapping_shr(bits: u32 => bits));

impl<T: Real, I: Isa> Not for Bits<T, I> {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self::new(!self.0)
    }
}
