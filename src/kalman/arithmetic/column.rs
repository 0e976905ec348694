//! A column of a factor, as scalars or in vectors, so that one kernel serves both.

use core::marker::PhantomData;

use crate::numeric::{Isa, dispatch, packed};
use crate::{Number, Real, SimdLevel};

/// What a kernel does to the rows that it carries along.
pub(in crate::kalman) trait Column<T: Number>: Copy {
    fn zero() -> Self;

    /// Adds `other * factor`. Both are zero above the row `from`, or else those rows are spent.
    fn add_scaled(&mut self, other: &Self, factor: T, from: usize);

    /// The same, with zero for each entry that is lost in cancellation. A diffuse column needs
    /// that, since any rounding residue in it stands for an infinite variance.
    fn add_snapped(&mut self, other: &Self, factor: T);

    fn scaled(&self, factor: T) -> Self;

    #[inline(always)]
    fn add(&mut self, other: &Self, factor: T, from: usize, is_diffuse: bool) {
        if is_diffuse {
            self.add_snapped(other, factor)
        } else {
            self.add_scaled(other, factor, from)
        }
    }
}

/// A column of `N` rows that can be read.
pub(in crate::kalman) trait Rows<T: Number, const N: usize>: Column<T> {
    /// Whether skipping a few rows saves nothing.
    const IS_PACKED: bool = false;

    fn load(values: &[T; N]) -> Self;
    fn store(&self) -> [T; N];
    fn get(&self, row: usize) -> T;
    /// With zeros above `row`, and a one there.
    fn unit_at(&self, row: usize) -> Self;
}

/// A `sum` of terms of this `size`, or zero if it may be no more than their rounding.
#[inline(always)]
pub(super) fn unless_lost<S: Number>(sum: S, size: S) -> S {
    let tolerance = if size_of::<S::Real>() == 8 { 1e-10 } else { 3e-5 };
    S::select(sum.abs().less(size * S::of(tolerance)), S::of(0.0), sum)
}

impl<T: Number, const N: usize> Column<T> for [T; N] {
    #[inline(always)]
    fn zero() -> Self {
        [T::of(-0.0); N]
    }

    #[inline(always)]
    fn add_scaled(&mut self, other: &Self, factor: T, from: usize) {
        for i in from..N {
            self[i] = other[i].mul_add(factor, self[i]);
        }
    }

    #[inline(always)]
    fn add_snapped(&mut self, other: &Self, factor: T) {
        for i in 0..N {
            self[i] = unless_lost(self[i] + other[i] * factor, self[i].abs());
        }
    }

    #[inline(always)]
    fn scaled(&self, factor: T) -> Self {
        let mut scaled = *self;
        for entry in &mut scaled {
            *entry *= factor;
        }
        scaled
    }
}

impl<T: Number, const N: usize> Rows<T, N> for [T; N] {
    #[inline(always)]
    fn load(values: &Self) -> Self {
        *values
    }

    #[inline(always)]
    fn store(&self) -> Self {
        *self
    }

    #[inline(always)]
    fn get(&self, row: usize) -> T {
        self[row]
    }

    #[inline(always)]
    fn unit_at(&self, row: usize) -> Self {
        let mut unit = *self;
        unit[..row].fill(T::of(0.0));
        unit[row] = T::of(1.0);
        unit
    }
}

/// Rows in as few vectors as hold them, without padding.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(in crate::kalman) struct Packed<T, I, const N: usize>([T; N], PhantomData<I>);

impl<T: Real, I: Isa, const N: usize> Column<T> for Packed<T, I, N> {
    #[inline(always)]
    fn zero() -> Self {
        Self::load(&[T::of(-0.0); N])
    }

    #[inline(always)]
    fn add_scaled(&mut self, other: &Self, factor: T, from: usize) {
        packed::add_scaled::<T, I, N>(&mut self.0, &other.0, factor, from);
    }

    #[inline(always)]
    fn add_snapped(&mut self, other: &Self, factor: T) {
        self.0.add_snapped(&other.0, factor);
    }

    #[inline(always)]
    fn scaled(&self, factor: T) -> Self {
        let mut scaled = *self;
        packed::scale::<T, I, N>(&mut scaled.0, factor);
        scaled
    }
}

impl<T: Real, I: Isa, const N: usize> Rows<T, N> for Packed<T, I, N> {
    const IS_PACKED: bool = true;

    #[inline(always)]
    fn load(values: &[T; N]) -> Self {
        Self(*values, PhantomData)
    }

    #[inline(always)]
    fn store(&self) -> [T; N] {
        self.0
    }

    #[inline(always)]
    fn get(&self, row: usize) -> T {
        self.0[row]
    }

    #[inline(always)]
    fn unit_at(&self, row: usize) -> Self {
        let mut unit = *self;
        packed::start_at::<T, I, N>(&mut unit.0, row);
        unit
    }
}

/// No rows are carried.
impl<T: Number> Column<T> for () {
    #[inline(always)]
    fn zero() {}
    #[inline(always)]
    fn add_scaled(&mut self, _: &(), _: T, _: usize) {}
    #[inline(always)]
    fn add_snapped(&mut self, _: &(), _: T) {}
    #[inline(always)]
    fn scaled(&self, _: T) {}
}

/// From this many states on, vectors are worth their dispatch.
pub(in crate::kalman) const WIDE: usize = if cfg!(scalar_kernels) { usize::MAX } else { 4 };

/// Work on columns of `D` states, as `V`, and of `P` readings, as `W`.
pub(in crate::kalman) trait Kernel<T: Real, const D: usize, const P: usize>:
    Sized
{
    type Output;

    /// It must be `#[inline(always)]`.
    fn with_columns<V: Rows<T, D>, W: Rows<T, P>>(self) -> Self::Output;

    /// Small sizes get scalars, and no dispatch.
    #[inline(always)]
    fn run(self, level: SimdLevel) -> Self::Output {
        if const { D < WIDE } {
            self.with_columns::<[T; D], [T; P]>()
        } else if const { D <= 8 } {
            dispatch!(level, I => self.with_columns::<Packed<T, I, D>, Packed<T, I, P>>())
        } else {
            // More registers than AVX2 has would still not hold the matrices.
            dispatch!(@narrow level, I => self.with_columns::<Packed<T, I, D>, Packed<T, I, P>>())
        }
    }
}
