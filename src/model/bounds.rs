//! The range of a parameter or an input.

use core::ops::{Bound, RangeBounds};

use crate::{Number, Real};

/// An interval of finite values, and its one-to-one map to the whole line.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bounds {
    /// The lower end.
    pub lower: Bound<f64>,
    /// The upper end.
    pub upper: Bound<f64>,
}

impl Bounds {
    /// The interval between two ends.
    pub const fn new(lower: Bound<f64>, upper: Bound<f64>) -> Self {
        Self { lower, upper }
    }

    /// Whether `value` is finite and inside.
    #[inline]
    pub fn contains(&self, value: f64) -> bool {
        value.is_finite() && (self.lower, self.upper).contains(&value)
    }

    /// Maps the interval onto the line: by the logarithm of the distance from a single end, or the
    /// logit between two. An end itself goes to infinity.
    pub fn unconstrain(&self, value: f64) -> f64 {
        match self.ends() {
            (None, None) => value,
            (Some(lower), None) => Number::ln(value - lower),
            (None, Some(upper)) => -Number::ln(upper - value),
            (Some(lower), Some(upper)) => Number::ln((value - lower) / (upper - value)),
        }
    }

    /// The inverse of [`unconstrain`](Self::unconstrain). The result is strictly inside the
    /// interval even where rounding would put it on an end.
    #[inline(always)]
    pub fn constrain<S: Number>(&self, free: S) -> S {
        let (lower, upper) = self.ends();
        let value = match (lower, upper) {
            (None, None) => free,
            (Some(lower), None) => S::of(lower) + free.exp(),
            (None, Some(upper)) => S::of(upper) - (-free).exp(),
            (Some(lower), Some(upper)) => {
                free.sigmoid().mul_add(S::of(upper - lower), S::of(lower))
            }
        };
        value
            .at_least(S::splat(just_inside(lower, 1.0)))
            .at_most(S::splat(just_inside(upper, -1.0)))
    }

    /// The logarithm of the slope of [`constrain`](Self::constrain).
    #[cfg(feature = "alloc")]
    pub(crate) fn log_slope(&self, free: f64) -> f64 {
        match self.ends() {
            (None, None) => 0.0,
            (Some(_), None) => free,
            (None, Some(_)) => -free,
            (Some(lower), Some(upper)) => {
                Number::ln(upper - lower) - free.softplus() - (-free).softplus()
            }
        }
    }

    #[inline(always)]
    fn ends(&self) -> (Option<f64>, Option<f64>) {
        let end = |bound| match bound {
            Bound::Included(end) | Bound::Excluded(end) => Some(end),
            Bound::Unbounded => None,
        };
        (end(self.lower), end(self.upper))
    }
}

/// A value of `T` just past `end` in the `inward` direction.
#[inline(always)]
fn just_inside<T: Real>(end: Option<f64>, inward: f64) -> T {
    end.map(T::of).map_or(T::of(-inward) * T::MAX, |end| {
        end + T::of(inward) * (end.abs() * T::EPSILON).at_least(T::MIN_POSITIVE)
    })
}
