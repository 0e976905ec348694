//! A few rows of a column in one register, so that a matrix is a grid of square tiles.

use core::marker::PhantomData;
use core::ops::{Add, Mul, Sub};

use fearless_simd::{Select, SimdFloat, SimdMask};

use super::column::WIDE;

use crate::model::linearised::Operand;
use crate::numeric::{Isa, dispatch, is_double, shared};
use crate::{Real, SimdLevel};

/// The rows to a multiple of which a column is padded. No instruction set has a say in it.
pub(super) const fn granule<T: Real>(rows: usize) -> usize {
    match rows.next_power_of_two() {
        _ if rows < WIDE => 1,
        power if power < T::LANES => power,
        _ => T::LANES,
    }
}

/// `N` rows.
pub(in crate::kalman) trait Strip<T: Real, const N: usize>:
    Operand<T> + Mul<Output = Self>
{
    fn load(values: &[T]) -> Self;
    fn store(self, values: &mut [T]);
    /// The rows of `self` above `row`, and those of `other` from there on.
    fn spliced(self, row: usize, other: Self) -> Self;
    /// False for NaN.
    fn is_nonpositive(self) -> bool;
    fn transposed(tile: [Self; N]) -> [Self; N];

    /// The strip at `first`, with zeros for what is beyond the `values`.
    #[inline(always)]
    fn load_within(values: &[T], first: usize) -> Self {
        if first + N <= values.len() {
            return Self::load(&values[first..]);
        }
        let mut rows = [T::zero(); N];
        for i in 0..N {
            if first + i < values.len() {
                rows[i] = values[first + i];
            }
        }
        Self::load(&rows)
    }

    #[inline(always)]
    fn store_within(self, values: &mut [T], first: usize) {
        if first + N <= values.len() {
            return self.store(&mut values[first..]);
        }
        let mut rows = [T::zero(); N];
        self.store(&mut rows);
        for i in 0..N {
            if first + i < values.len() {
                values[first + i] = rows[i];
            }
        }
    }
}

/// Work on strips of any height.
pub(in crate::kalman) trait OnStrips<T: Real>: Sized {
    type Output;

    /// It must be `#[inline(always)]`.
    fn with_strips<V: Strip<T, N>, const N: usize>(self) -> Self::Output;

    /// For columns of `D` rows. Short ones get scalars, and no dispatch.
    #[inline(always)]
    fn run_on_strips<const D: usize>(self, level: SimdLevel) -> Self::Output {
        if const { D < WIDE } {
            self.with_strips::<T, 1>()
        } else {
            dispatch!(level, I => self.with_vectors::<I, D>())
        }
    }

    /// With the widest vectors that `I` has and that columns of `D` rows are padded to.
    #[inline(always)]
    fn with_vectors<I: Isa, const D: usize>(self) -> Self::Output {
        macro_rules! run {
            ($vector:ident, $doubles:literal, $singles:literal) => {
                if const { is_double::<T>() } {
                    self.with_strips::<Vector<T::$vector<I>, I>, $doubles>()
                } else {
                    self.with_strips::<Vector<T::$vector<I>, I>, $singles>()
                }
            };
        }
        if const { I::IS_AVX512 && granule::<T>(D) * size_of::<T>() == 64 } {
            run!(Vector, 8, 16)
        } else if const { (I::IS_AVX512 || I::IS_AVX2) && granule::<T>(D) * size_of::<T>() >= 32 } {
            run!(Half, 4, 8)
        } else {
            run!(Quarter, 2, 4)
        }
    }
}

impl<T: Real> Strip<T, 1> for T {
    #[inline(always)]
    fn load(values: &[T]) -> T {
        values[0]
    }

    #[inline(always)]
    fn store(self, values: &mut [T]) {
        values[0] = self;
    }

    #[inline(always)]
    fn spliced(self, row: usize, other: T) -> T {
        if row > 0 { self } else { other }
    }

    #[inline(always)]
    fn is_nonpositive(self) -> bool {
        self <= T::zero()
    }

    #[inline(always)]
    fn transposed(tile: [T; 1]) -> [T; 1] {
        tile
    }
}

#[derive(Clone, Copy)]
struct Vector<X, I>(X, PhantomData<I>);

impl<X, I> Vector<X, I> {
    #[inline(always)]
    fn new(rows: X) -> Self {
        Self(rows, PhantomData)
    }
}

macro_rules! forward_operator {
    ($($trait:ident::$method:ident),*) => {$(
        impl<X: SimdFloat<I>, I: Isa> $trait for Vector<X, I> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                shared!(Self::new($trait::$method(self.0, other.0)))
            }
        }
    )*};
}
forward_operator!(Add::add, Sub::sub, Mul::mul);

impl<T: Real, X: SimdFloat<I, Element = T>, I: Isa> Operand<T> for Vector<X, I> {
    #[inline(always)]
    fn null() -> Self {
        shared!(Self::new(X::splat(I::proof(), T::zero())))
    }

    #[inline(always)]
    fn times(self, factor: T) -> Self {
        shared!(Self::new(self.0 * X::splat(I::proof(), factor)))
    }

    #[inline(always)]
    fn times_plus(self, factor: T, sum: Self) -> Self {
        shared!(Self::new(self.0.mul_add(X::splat(I::proof(), factor), sum.0)))
    }
}

impl<T: Real, X: SimdFloat<I, Element = T>, I: Isa, const N: usize> Strip<T, N> for Vector<X, I> {
    #[inline(always)]
    fn load(values: &[T]) -> Self {
        let values = &values[..N];
        shared!(Self::new(X::from_slice(I::proof(), &values[..N])))
    }

    #[inline(always)]
    fn store(self, values: &mut [T]) {
        let values = &mut values[..N];
        shared!(self.0.store_slice(&mut values[..N]));
    }

    #[inline(always)]
    fn spliced(self, row: usize, other: Self) -> Self {
        shared!(Self::new(
            X::Mask::from_bitmask(I::proof(), (1 << row) - 1).select(self.0, other.0)
        ))
    }

    #[inline(always)]
    fn is_nonpositive(self) -> bool {
        shared!(self.0.simd_le(X::splat(I::proof(), T::zero())).all_true())
    }

    /// By perfect shuffles, each of which moves one bit of an entry's column into its row.
    #[inline(always)]
    fn transposed(mut tile: [Self; N]) -> [Self; N] {
        macro_rules! shuffle {
            ($($least:literal)*) => {$(
                if const { N >= $least } {
                    let old = tile;
                    for i in 0..N / 2 {
                        let (a, b) = (old[i].0, old[i + N / 2].0);
                        tile[2 * i] = shared!(Self::new(a.zip_low(b)));
                        tile[2 * i + 1] = shared!(Self::new(a.zip_high(b)));
                    }
                }
            )*};
        }
        shuffle!(2 4 8 16);
        tile
    }
}
