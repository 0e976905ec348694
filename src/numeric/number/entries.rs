//! The values of a table, as any number reads them.

use super::{Format, is_double};
use crate::numeric::{Number, Real};

/// The rows of a table, which are read two neighbours at a time. A place outside them, or NaN,
/// reads some pair within.
#[derive(Clone, Copy, Debug)]
pub struct Entries<'a, V> {
    /// At least two, and at most [`MOST`](Entries::MOST).
    pub(crate) values: &'a [V],
    /// The length of a row.
    pub(crate) stride: u32,
    /// Taken from each value that is read as an `f32`, before it is rounded.
    pub(crate) origin: V,
}

impl Entries<'_, ()> {
    /// Indices are computed in 32 bits.
    pub(crate) const MOST: usize = (u32::MAX / 2) as usize;
    /// The most rows or columns that an `f32` can count in its mantissa.
    pub(crate) const MOST_ALONG: u32 = 1 << 23;
}

impl<V: Real> Entries<'_, V> {
    #[inline(always)]
    pub(crate) fn shifted<T: Real>(&self, value: V) -> T {
        T::of(if is_double::<T>() { value } else { value - self.origin }.to_f64())
    }

    #[inline(always)]
    pub(crate) fn by_lane<S: Number>(&self, row: S, column: S) -> [S; 2] {
        let mut pair = [S::of(0.0); 2];
        for lane in 0..S::LANE_COUNT {
            let row = Number::first_value(S::lane(&row, lane)).to_whole();
            let column = Number::first_value(S::lane(&column, lane)).to_whole();
            let index = row.saturating_mul(self.stride).saturating_add(column) as usize;
            let values = &self.values[index.min(self.values.len() - 2)..][..2];
            for k in 0..2 {
                S::set_lane(&mut pair[k], lane, Number::splat(self.shifted(values[k])));
            }
        }
        pair
    }
}
