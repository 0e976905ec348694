//! A matrix whose columns are padded with zeros to whole vectors.

use super::strip::{Strip, granule};
use crate::Real;
use crate::model::{Array, Of};
use crate::numeric::Format;
use crate::numeric::matrix::Matrix;

/// A padded length cannot be spelled as a type, so the two fields only provide the room.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
#[cfg_attr(not(scalar_kernels), repr(align(64)))]
pub(in crate::kalman) struct Room<Entries, Padding>(Entries, Padding);

/// `K` columns of `D` rows.
pub(in crate::kalman) type Padded<T, const D: usize, const K: usize> =
    Room<[[T; D]; K], [<T as Format>::Line; K]>;
pub(in crate::kalman) type PaddedLike<T, Rows, Columns> =
    Room<Of<Columns, Rows>, Of<Columns, <T as Format>::Line>>;

#[inline(always)]
pub(in crate::kalman) fn zeros<T: Real, Rows: Array<Item = T>, Columns: Array>()
-> PaddedLike<T, Rows, Columns> {
    Room(Columns::filled(Rows::repeat(T::zero())), Columns::filled(T::Line::default()))
}

impl<T: Real, const D: usize, const K: usize> Padded<T, D, K> {
    const STRIDE: usize = D.next_multiple_of(granule::<T>(D));

    #[inline(always)]
    #[allow(unsafe_code)]
    fn entries(&self) -> &[T] {
        const { assert!(size_of::<T::Line>() == T::LANES * size_of::<T>()) };
        // SAFETY: a `Line` is `[T; LANES]`, so `repr(C)` lays `K (D + LANES)` initialised floats end
        // to end from offset 0. The stride is less than `D + LANES`.
        unsafe { core::slice::from_raw_parts((&raw const *self).cast(), K * Self::STRIDE) }
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    fn entries_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `entries`, and the slice inherits the exclusive borrow of `self`.
        unsafe { core::slice::from_raw_parts_mut((&raw mut *self).cast(), K * Self::STRIDE) }
    }

    /// All entries, and the distance from each column to the next.
    #[inline(always)]
    pub fn with_stride_mut(&mut self) -> (&mut [T], usize) {
        (self.entries_mut(), Self::STRIDE)
    }

    #[inline(always)]
    pub fn with_stride(&self) -> (&[T], usize) {
        (self.entries(), Self::STRIDE)
    }

    #[inline(always)]
    pub fn column(&self, k: usize) -> &[T] {
        &self.entries()[k * Self::STRIDE..][..D]
    }

    #[inline(always)]
    pub fn column_mut(&mut self, k: usize) -> &mut [T] {
        &mut self.entries_mut()[k * Self::STRIDE..][..D]
    }

    /// The `block`th strip of column `k`.
    #[inline(always)]
    pub fn strip<V: Strip<T, N>, const N: usize>(&self, block: usize, k: usize) -> V {
        V::load(&self.entries()[k * Self::STRIDE + block * N..])
    }

    #[inline(always)]
    pub fn set_strip<V: Strip<T, N>, const N: usize>(&mut self, block: usize, k: usize, strip: V) {
        strip.store(&mut self.entries_mut()[k * Self::STRIDE + block * N..]);
    }

    /// Like `clone_from`, without the room that is not used.
    #[inline(always)]
    pub fn copy_from(&mut self, other: &Self) {
        self.entries_mut().copy_from_slice(other.entries());
    }

    #[inline(always)]
    pub fn read_from(&mut self, columns: &Matrix<T, K, D>) {
        for k in 0..K {
            self.column_mut(k).copy_from_slice(&columns[k]);
        }
    }

    #[inline(always)]
    pub fn write_to(&self, columns: &mut Matrix<T, K, D>) {
        for k in 0..K {
            // With one entry apart, the compiler copies each column straight to where it is returned.
            columns[k][0] = self.column(k)[0];
            columns[k][1..].copy_from_slice(&self.column(k)[1..]);
        }
    }
}
