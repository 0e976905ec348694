//! Numbers that know which of them are literal zeros, so that the compiler drops their products.
//!
//! Most slopes of a [`Dual`](super::Dual) are zeros, and the compiler must still multiply by each,
//! since the other factor could be infinite. This type takes every number to be finite, which a
//! proposal can afford. Beneath the duals, it leaves the arithmetic that one would write by hand.

use core::ops::{Add, AddAssign, BitAnd, BitOr, Div, Mul, MulAssign, Neg, Not, Sub, SubAssign};

use super::sealed::Sealed;
use super::{Entries, Mask, Number};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Pruned<S> {
    pub value: S,
    /// Whether it is either literal. These are constants, once everything is inlined.
    is_zero: bool,
    is_infinity: bool,
}

impl<S: Number> Pruned<S> {
    #[inline(always)]
    pub fn new(value: S) -> Self {
        Self { value, is_zero: false, is_infinity: false }
    }
}

impl<S> Sealed for Pruned<S> {}

macro_rules! forward {
    ($($name:ident($($other:ident)?)),*) => {$(
        #[inline(always)]
        fn $name(self, $($other: Self)?) -> Self {
            Self::new(self.value.$name($($other.value)?))
        }
    )*};
    ($($name:ident),* => mask) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self::Mask {
            Condition::new(self.value.$name(other.value))
        }
    )*};
}

impl<S: Number> Number for Pruned<S> {
    type Real = S::Real;
    type Mask = Condition<S::Mask>;
    type Lane = S::Lane;
    const LANE_COUNT: usize = S::LANE_COUNT;

    #[inline(always)]
    fn lane(number: &Self, index: usize) -> S::Lane {
        S::lane(&number.value, index)
    }

    #[inline(always)]
    fn set_lane(number: &mut Self, index: usize, lane: S::Lane) {
        S::set_lane(&mut number.value, index, lane);
        *number = Self::new(number.value);
    }

    #[inline(always)]
    fn first_value(number: Self) -> S::Real {
        S::first_value(number.value)
    }

    #[inline(always)]
    fn splat(value: S::Real) -> Self {
        Self::new(S::splat(value))
    }

    #[inline(always)]
    fn of(value: f64) -> Self {
        Self { value: S::of(value), is_zero: value == 0.0, is_infinity: value == f64::INFINITY }
    }

    #[inline(always)]
    fn less(self, other: Self) -> Self::Mask {
        Condition {
            mask: self.value.less(other.value),
            is_certain: other.is_infinity & !self.is_infinity,
        }
    }

    #[inline(always)]
    fn select(condition: Self::Mask, then: Self, otherwise: Self) -> Self {
        if condition.is_certain {
            return then;
        }
        let value = S::select(condition.mask, then.value, otherwise.value);
        Self { is_zero: then.is_zero & otherwise.is_zero, ..Self::new(value) }
    }

    #[inline(always)]
    fn mul_add(self, factor: Self, addend: Self) -> Self {
        if self.is_zero | factor.is_zero | addend.is_zero {
            self * factor + addend
        } else {
            Self::new(self.value.mul_add(factor.value, addend.value))
        }
    }

    #[inline(always)]
    fn sin_cos(self) -> (Self, Self) {
        let (sin, cos) = self.value.sin_cos();
        (Self::new(sin), Self::new(cos))
    }

    #[inline(always)]
    fn gather_pair<V: super::Real>(entries: Entries<'_, V>, row: Self, column: Self) -> [Self; 2] {
        let [first, second] = S::gather_pair(entries, row.value, column.value);
        [Self::new(first), Self::new(second)]
    }

    forward!(less_or_equal, equals => mask);
    forward!(abs(), copysign(sign), floor(), sqrt(), exp(), ln(), atan());
}

macro_rules! operators {
    ($($trait:ident::$name:ident $(, $assign:ident::$assigner:ident)?: |$a:ident, $b:ident| $($case:expr => $result:expr),*;)*) => {$(
        impl<S: Number> $trait for Pruned<S> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, other: Self) -> Self {
                let ($a, $b) = (self, other);
                $(if $case { $result } else)* { Self::new($a.value.$name($b.value)) }
            }
        }
        $(impl<S: Number> $assign for Pruned<S> {
            #[inline(always)]
            fn $assigner(&mut self, other: Self) {
                *self = $trait::$name(*self, other);
            }
        })?
    )*};
}

operators! {
    Add::add, AddAssign::add_assign: |a, b| a.is_zero => b, b.is_zero => a;
    Sub::sub, SubAssign::sub_assign: |a, b| b.is_zero => a, a.is_zero => -b;
    Mul::mul, MulAssign::mul_assign: |a, b| a.is_zero || b.is_zero => Self::of(0.0);
    Div::div: |a, b| a.is_zero => a;
}

impl<S: Number> Neg for Pruned<S> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self { is_zero: self.is_zero, ..Self::new(-self.value) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Condition<M> {
    mask: M,
    /// Whether it is taken to hold; a constant too.
    is_certain: bool,
}

impl<M: Mask> Condition<M> {
    #[inline(always)]
    fn new(mask: M) -> Self {
        Self { mask, is_certain: false }
    }
}

impl<M> Sealed for Condition<M> {}

impl<M: Mask> Mask for Condition<M> {
    #[inline(always)]
    fn any(self) -> bool {
        self.is_certain || self.mask.any()
    }

    #[inline(always)]
    fn all(self) -> bool {
        self.is_certain || self.mask.all()
    }
}

impl<M: Mask> BitAnd for Condition<M> {
    type Output = Self;
    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self { mask: self.mask & other.mask, is_certain: self.is_certain & other.is_certain }
    }
}

impl<M: Mask> BitOr for Condition<M> {
    type Output = Self;
    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self { mask: self.mask | other.mask, is_certain: self.is_certain | other.is_certain }
    }
}

impl<M: Mask> Not for Condition<M> {
    type Output = Self;
    #[inline(always)]
    fn not(self) -> Self {
        Self::new(!self.mask)
    }
}
