//! Numbers with twice the digits, as the sum of two (Dekker, 1971).

use core::ops::{Add, Mul, Neg};

use super::{Number, is_double};

/// `high + low`, where `low` is within the rounding of `high`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Doubled<S> {
    pub high: S,
    pub low: S,
}

impl<S: Number> Doubled<S> {
    #[inline(always)]
    pub fn new(high: S) -> Self {
        Self { high, low: S::of(0.0) }
    }

    /// `a + b`, exactly.
    #[inline(always)]
    pub fn sum(a: S, b: S) -> Self {
        let high = a + b;
        let taken = high - a;
        Self { high, low: (a - (high - taken)) + (b - taken) }
    }

    /// `a * b`, exactly. It does not rest on `mul_add`, which need not be fused.
    #[inline(always)]
    fn product(a: S, b: S) -> Self {
        let ([a1, a2], [b1, b2], high) = (halves(a), halves(b), a * b);
        Self { high, low: ((a1 * b1 - high) + a1 * b2 + a2 * b1) + a2 * b2 }
    }

    /// By one step of Newton's method.
    #[inline(always)]
    pub fn recip(self) -> Self {
        let rough = Self::new(self.high.recip());
        rough + rough * (Self::new(S::of(1.0)) + -(self * rough))
    }
}

/// Two numbers with half of the digits each.
#[inline(always)]
fn halves<S: Number>(x: S) -> [S; 2] {
    let scaled = x * S::of(if is_double::<S>() { 134_217_729.0 } else { 4097.0 });
    let high = scaled - (scaled - x);
    [high, x - high]
}

impl<S: Number> Add for Doubled<S> {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        let Self { high, low } = Self::sum(self.high, other.high);
        Self::sum(high, low + (self.low + other.low))
    }
}

impl<S: Number> Mul for Doubled<S> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let Self { high, low } = Self::product(self.high, other.high);
        Self::sum(high, low + (self.high * other.low + self.low * other.high))
    }
}

impl<S: Number> Neg for Doubled<S> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self { high: -self.high, low: -self.low }
    }
}
