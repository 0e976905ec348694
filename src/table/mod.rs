//! Functions that are known as tables of values: maps, terrain and calibration curves.

mod axis;
mod values;

pub use axis::Axis;
pub use values::Values;

use crate::error::{check_capacity, check_finite, check_length};
use crate::numeric::{Entries, is_double, mix};
use crate::{Error, Number};

/// A function of `N` coordinates, one or two, that is linear or bilinear between its knots.
///
/// Beyond an end it holds the value at that end, unless it is
/// [`extrapolating`](Self::extrapolating). A clone shares the values, and a look-up allocates
/// nothing.
///
/// ```
/// use statefold::table::{Axis, Table};
///
/// let voltage = Table::new([Axis::knots(&[0.0, 0.125, 1.0])], &[3.0, 3.5, 4.25])?;
/// assert_eq!(voltage.at([0.0625]), 3.25);
/// assert_eq!(voltage.at([2.0]), 4.25);
///
/// // One row for each knot of the first axis.
/// let heights = [[0.0, 1.0, 2.0], [4.0, 5.0, 8.0]];
/// let terrain = Table::new([Axis::even(0.0, 8.0, 2), Axis::even(0.0, 2.0, 3)], &heights)?;
/// assert_eq!(terrain.at([4.0, 1.5]), 4.0);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Table<'a, const N: usize> {
    // First, so that most unequal tables are told apart at once.
    hash: u64,
    extrapolates: bool,
    axes: [Axis<'a>; N],
    /// What values are measured from while they are interpolated in `f32`.
    origin: f64,
    values: Values<'a>,
}

impl<'a, const N: usize> Table<'a, N> {
    /// A table with one value for each knot. With two axes the values come row by row: the one at
    /// knots `i` and `j` is `values[i * columns + j]`, where the second axis has `columns` knots.
    ///
    /// # Errors
    ///
    /// If a value or a knot is not finite, an axis does not increase or has fewer than two knots,
    /// or the values do not have the shape of the axes. An axis may have 2²³ knots, and a table
    /// 2³¹ - 1 values.
    pub fn new(axes: [Axis<'a>; N], values: impl Into<Values<'a>>) -> Result<Self, Error> {
        const { assert!(N == 1 || N == 2, "a table has one axis or two") };
        let values = values.into();
        axes.iter().try_for_each(Axis::check)?;
        let size = axes.iter().fold(1, |size: usize, axis| size.saturating_mul(axis.count));
        check_capacity("values in a table", size, Entries::MOST)?;
        if let Some(found) = values.row_length {
            check_length("a row of a table", axes[N - 1].count, found)?;
        }
        check_length("a table's values", size, values.len())?;
        values.iter().try_for_each(|value| check_finite("a value of a table", &[value]))?;
        let hash = values.hash(axes.iter().fold(N as u64, |hash, axis| axis.hash(hash)));
        Ok(Self { hash, extrapolates: false, axes, origin: values.origin(), values })
    }

    /// The same table, but beyond an end it continues the nearest cell's slope.
    #[must_use]
    pub fn extrapolating(self) -> Self {
        Self { extrapolates: true, ..self }
    }

    /// The value at `point`; NaN if a coordinate is.
    ///
    /// The derivative on a knot is that of the cell above it, and on the last knot that of the
    /// cell below.
    #[inline(always)]
    pub fn at<S: Number>(&self, point: [S; N]) -> S {
        let (column, across) = self.axes[N - 1].locate(point[N - 1], self.extrapolates);
        let value = if N == 1 {
            let [pair] = self.values.pairs(self.origin, 0, [S::of(0.0), column]);
            between(pair, across)
        } else {
            let (row, down) = self.axes[0].locate(point[0], self.extrapolates);
            let stride = self.axes[N - 1].count as u32;
            let [near, far] = self.values.pairs(self.origin, stride, [row, column]);
            between([between(near, across), between(far, across)], down)
        };
        if is_double::<S>() { value } else { value + S::of(self.origin) }
    }

    /// A hash of the knots, the values and the rule at the edges, for
    /// [`Model::equations_hash`](crate::model::Model::equations_hash). It is the same on every CPU
    /// and in every release.
    #[inline]
    pub fn contents_hash(&self) -> u64 {
        mix(self.hash ^ u64::from(self.extrapolates))
    }
}

/// In this form, rounding never takes the result across zero if both ends are on one side of it.
#[inline(always)]
fn between<S: Number>([start, end]: [S; 2], share: S) -> S {
    share.mul_add(end - start, start)
}

#[cfg(test)]
mod tests;
