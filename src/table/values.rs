//! The numbers of a table, borrowed or shared.

#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
use alloc::{sync::Arc, vec::Vec};
use core::fmt;

use crate::Number;
use crate::numeric::{Entries, mix};

/// `f32`s or `f64`s for a [`Table`](super::Table) or an [`Axis`](super::Axis), whatever the
/// precision of the model.
///
/// A reference to a slice, an array, an array of rows or a `Vec` is borrowed. A `Vec` or an
/// `Arc<[_]>` is held, and shared among clones.
#[derive(Clone)]
pub struct Values<'a> {
    floats: Floats<'a>,
    /// The length of a row, if the values came in rows.
    pub(super) row_length: Option<usize>,
}

#[derive(Clone)]
enum Floats<'a> {
    Single(Held<'a, f32>),
    Double(Held<'a, f64>),
}

#[derive(Clone)]
enum Held<'a, V> {
    Borrowed(&'a [V]),
    #[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
    Shared(Arc<[V]>),
}

impl<V> Held<'_, V> {
    #[inline(always)]
    fn as_slice(&self) -> &[V] {
        match self {
            Self::Borrowed(values) => values,
            #[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
            Self::Shared(values) => values,
        }
    }
}

impl Values<'_> {
    pub(super) fn len(&self) -> usize {
        match &self.floats {
            Floats::Single(held) => held.as_slice().len(),
            Floats::Double(held) => held.as_slice().len(),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = f64> {
        let (singles, doubles): (&[f32], &[f64]) = match &self.floats {
            Floats::Single(held) => (held.as_slice(), &[]),
            Floats::Double(held) => (&[], held.as_slice()),
        };
        singles.iter().map(|&value| value.into()).chain(doubles.iter().copied())
    }

    /// The point of the values' range that is nearest zero. Measured from there, they keep both
    /// their differences and their signs when they are rounded.
    pub(super) fn origin(&self) -> f64 {
        let ends = (f64::INFINITY, f64::NEG_INFINITY);
        let (least, most) = self.iter().fold(ends, |(least, most), x| (least.min(x), most.max(x)));
        least.max(0.0).min(most)
    }

    pub(super) fn hash(&self, seed: u64) -> u64 {
        self.iter().fold(seed, hash_with)
    }

    /// The cell between these increasing values that holds `x`, or the nearest one. In `f32`, `x`
    /// is measured from `origin`.
    #[inline(always)]
    pub(super) fn scan<S: Number>(&self, origin: f64, x: S) -> S {
        let (mut cell, mut next) = (S::of(0.0), S::of(0.0));
        macro_rules! scan {
            ($held:ident) => {{
                let entries = Entries { values: $held.as_slice(), stride: 0, origin: origin as _ };
                for &knot in &entries.values[1..entries.values.len() - 1] {
                    next += S::of(1.0);
                    cell = S::select(S::splat(entries.shifted(knot)).less_or_equal(x), next, cell);
                }
            }};
        }
        match &self.floats {
            Floats::Single(held) => scan!(held),
            Floats::Double(held) => scan!(held),
        }
        cell
    }

    /// The entry at `[row, column]` and the next one (in `f32`, less `origin`), in each of `ROWS` rows of
    /// length `stride`.
    #[inline(always)]
    pub(super) fn pairs<S: Number, const ROWS: usize>(
        &self,
        origin: f64,
        stride: u32,
        [row, column]: [S; 2],
    ) -> [[S; 2]; ROWS] {
        let mut pairs = [[row; 2]; ROWS];
        macro_rules! gather {
            ($held:ident) => {
                for k in 0..ROWS {
                    let values = &$held.as_slice()[k * stride as usize..];
                    let entries = Entries { values, stride, origin: origin as _ };
                    pairs[k] = S::gather_pair(entries, row, column);
                }
            };
        }
        match &self.floats {
            Floats::Single(held) => gather!(held),
            Floats::Double(held) => gather!(held),
        }
        pairs
    }
}

/// Adding zero gives both zeros one hash.
pub(super) fn hash_with(hash: u64, value: f64) -> u64 {
    mix(hash ^ (value + 0.0).to_bits())
}

/// By value, however they are held.
impl PartialEq for Values<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

/// Leaves out the values, which may be millions.
impl fmt::Debug for Values<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let float = if matches!(self.floats, Floats::Single(_)) { "f32" } else { "f64" };
        write!(f, "[{float}; {}]", self.len())
    }
}

macro_rules! impl_from {
    ($float:ty, $variant:ident) => {
        impl<'a> From<&'a [$float]> for Values<'a> {
            fn from(values: &'a [$float]) -> Self {
                Self { floats: Floats::$variant(Held::Borrowed(values)), row_length: None }
            }
        }

        impl<'a, const N: usize> From<&'a [$float; N]> for Values<'a> {
            fn from(values: &'a [$float; N]) -> Self {
                values.as_slice().into()
            }
        }

        impl<'a, const R: usize, const C: usize> From<&'a [[$float; C]; R]> for Values<'a> {
            fn from(rows: &'a [[$float; C]; R]) -> Self {
                Self { row_length: Some(C), ..rows.as_flattened().into() }
            }
        }

        #[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
        impl<'a> From<&'a Vec<$float>> for Values<'a> {
            fn from(values: &'a Vec<$float>) -> Self {
                values.as_slice().into()
            }
        }

        #[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
        impl From<Arc<[$float]>> for Values<'_> {
            fn from(values: Arc<[$float]>) -> Self {
                Self { floats: Floats::$variant(Held::Shared(values)), row_length: None }
            }
        }

        #[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
        impl From<Vec<$float>> for Values<'_> {
            fn from(values: Vec<$float>) -> Self {
                Arc::<[$float]>::from(values).into()
            }
        }
    };
}

impl_from!(f32, Single);
impl_from!(f64, Double);
