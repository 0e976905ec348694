//! A column of a factor, as scalars or across lanes, so that one kernel serves both.

use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Number, Real, SimdLevel};

/// What a kernel does to the rows that it carries along.
pub(super) trait Column<T: Real>: Copy {
    fn zero() -> Self;

    /// Adds `other * factor`. Both are zero above the row `from`, or else those rows are spent.
    fn add_scaled(&mut self, other: &Self, factor: T, from: usize);

    /// The same, with zero for each entry that is lost in cancellation. A diffuse column needs
    /// that, since any speck in it stands for an infinite variance.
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
pub(super) trait Rows<T: Real, const N: usize>: Column<T> {
    fn load(values: &[T; N]) -> Self;
    fn store(&self) -> [T; N];
    fn get(&self, row: usize) -> T;
    /// With zeros above `row`, and a one there.
    fn unit_at(&self, row: usize) -> Self;
}

#[inline(always)]
fn snapped<S: Number>(old: S, term: S) -> S {
    let tolerance = if size_of::<S::Real>() == 8 { 1e-10 } else { 3e-5 };
    S::select((old + term).abs().less(old.abs() * S::of(tolerance)), S::of(0.0), old + term)
}

impl<T: Real, const N: usize> Column<T> for [T; N] {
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
            self[i] = snapped(self[i], other[i] * factor);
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

impl<T: Real, const N: usize> Rows<T, N> for [T; N] {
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
        unit[..row].fill(T::zero());
        unit[row] = T::one();
        unit
    }
}

/// Rows in `B` lines of lanes, with zeros after the last.
#[derive(Clone, Copy)]
pub(super) struct Packed<T: Real, I: Isa, const B: usize>([Lanes<T, I>; B]);

impl<T: Real, I: Isa, const B: usize> Column<T> for Packed<T, I, B> {
    #[inline(always)]
    fn zero() -> Self {
        Self([Lanes::of(0.0); B])
    }

    #[inline(always)]
    fn add_scaled(&mut self, other: &Self, factor: T, from: usize) {
        let factor = Lanes::splat(factor);
        for b in 0..B {
            if b + 1 == B || from < (b + 1) * T::LANES {
                self.0[b] = other.0[b].mul_add(factor, self.0[b]);
            }
        }
    }

    #[inline(always)]
    fn add_snapped(&mut self, other: &Self, factor: T) {
        for b in 0..B {
            self.0[b] = snapped(self.0[b], other.0[b] * Lanes::splat(factor));
        }
    }

    #[inline(always)]
    fn scaled(&self, factor: T) -> Self {
        let mut scaled = *self;
        for line in &mut scaled.0 {
            *line *= Lanes::splat(factor);
        }
        scaled
    }
}

impl<T: Real, I: Isa, const B: usize, const N: usize> Rows<T, N> for Packed<T, I, B> {
    #[inline(always)]
    fn load(values: &[T; N]) -> Self {
        let mut packed = Self::zero();
        for b in 0..B {
            let part = &values[N.min(b * T::LANES)..N.min((b + 1) * T::LANES)];
            packed.0[b].as_mut_slice()[..part.len()].copy_from_slice(part);
        }
        packed
    }

    #[inline(always)]
    fn store(&self) -> [T; N] {
        let mut values = [T::zero(); N];
        for b in 0..B {
            let part = &mut values[N.min(b * T::LANES)..N.min((b + 1) * T::LANES)];
            part.copy_from_slice(&self.0[b].as_slice()[..part.len()]);
        }
        values
    }

    #[inline(always)]
    fn get(&self, row: usize) -> T {
        self.0[row / T::LANES % B].as_slice()[row % T::LANES]
    }

    #[inline(always)]
    fn unit_at(&self, row: usize) -> Self {
        let (mut unit, mut places) = (*self, Lanes::<T, I>::of(0.0));
        for lane in 0..T::LANES {
            places.as_mut_slice()[lane] = T::of(lane as f64);
        }
        for b in 0..B {
            let own = Lanes::of(f64::from(row as i32 - (b * T::LANES) as i32));
            let head = Lanes::select(places.equals(own), Lanes::of(1.0), Lanes::of(0.0));
            unit.0[b] = Lanes::select(own.less(places), self.0[b], head);
        }
        unit
    }
}

/// No rows are carried.
impl<T: Real> Column<T> for () {
    #[inline(always)]
    fn zero() {}
    #[inline(always)]
    fn add_scaled(&mut self, _: &(), _: T, _: usize) {}
    #[inline(always)]
    fn add_snapped(&mut self, _: &(), _: T) {}
    #[inline(always)]
    fn scaled(&self, _: T) {}
}

/// From this many states on, lanes are worth their dispatch.
pub(super) const WIDE: usize =
    if cfg!(any(target_feature = "sse2", target_feature = "neon", target_feature = "simd128")) {
        4
    } else {
        usize::MAX
    };

/// Work on columns of `D` states, as `V`, and of `P` readings, as `W`.
pub(super) trait Kernel<T: Real, const D: usize, const P: usize>: Sized {
    type Output;

    /// It must be `#[inline(always)]`.
    fn with_columns<V: Rows<T, D>, W: Rows<T, P>>(self) -> Self::Output;

    /// Small sizes get scalars, and no dispatch.
    #[inline(always)]
    fn run(self, level: SimdLevel) -> Self::Output {
        if const { D < WIDE || D > 4 * T::LANES } {
            self.with_columns::<[T; D], [T; P]>()
        } else {
            dispatch!(level, I => {
                if const { D <= T::LANES } {
                    self.with_lines::<I, 1>()
                } else if const { D <= 2 * T::LANES } {
                    self.with_lines::<I, 2>()
                } else {
                    self.with_lines::<I, 4>()
                }
            })
        }
    }

    #[inline(always)]
    fn with_lines<I: Isa, const B: usize>(self) -> Self::Output {
        if const { P > 2 && P <= T::LANES } {
            self.with_columns::<Packed<T, I, B>, Packed<T, I, 1>>()
        } else {
            self.with_columns::<Packed<T, I, B>, [T; P]>()
        }
    }
}
