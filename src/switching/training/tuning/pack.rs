//! Sixteen floats, one for each stretch of the data that is filtered side by side.
//!
//! `Lanes` would be as fast in an optimised build, but its layers make an unoptimised one a hundred
//! times slower, and programs train at start-up also while they are being debugged. These
//! operations are spelled out, for the compiler to vectorise. They keep to the baseline's
//! instructions, which spares every dependent crate two more copies to compile.

use core::ops::{Add, Mul, Sub};

pub(super) const WIDTH: usize = 16;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Pack(pub [f32; WIDTH]);

macro_rules! each {
    ($n:ident => $value:expr) => {
        each!($n => $value; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($n:ident => $value:expr; $($lane:literal)*) => {
        Pack([$({ const $n: usize = $lane; $value }),*])
    };
}

impl Pack {
    pub const ZERO: Self = Self([0.0; WIDTH]);

    #[inline(always)]
    pub fn of(value: f32) -> Self {
        Self([value; WIDTH])
    }

    #[inline(always)]
    pub fn add_product(&mut self, a: &Self, b: &Self) {
        *self = each!(N => self.0[N] + a.0[N] * b.0[N]);
    }

    #[inline(always)]
    pub fn add_scaled(&mut self, a: &Self, factor: f32) {
        *self = each!(N => self.0[N] + a.0[N] * factor);
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        each!(N => if self.0[N] > other.0[N] { self.0[N] } else { other.0[N] })
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        each!(N => 1.0 / self.0[N])
    }

    /// `exp(self)` for `self` up to zero, to five digits where it matters, and at least `exp(-20)`.
    #[inline(always)]
    pub fn exp_weight(self) -> Self {
        let t = self.max(Self::of(-20.0)) * (1.0 / 32.0);
        let tail = each!(N => 0.5 + t.0[N] * (1.0 / 6.0 + t.0[N] * (1.0 / 24.0)));
        let root = each!(N => 1.0 + t.0[N] * (1.0 + t.0[N] * tail.0[N]));
        let fourth = (root * root) * (root * root);
        let sixteenth = (fourth * fourth) * (fourth * fourth);
        sixteenth * sixteenth
    }

    pub fn sum(&self) -> f64 {
        self.0.iter().map(|&value| f64::from(value)).sum()
    }
}

macro_rules! operators {
    ($($trait:ident::$method:ident = $operator:tt),*) => {$(
        impl $trait for Pack {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                each!(N => self.0[N] $operator other.0[N])
            }
        }

        impl $trait<f32> for Pack {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: f32) -> Self {
                each!(N => self.0[N] $operator other)
            }
        }
    )*};
}

operators!(Add::add = +, Sub::sub = -, Mul::mul = *);
