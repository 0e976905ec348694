//! Where a table's values lie along one coordinate.

use super::Values;
use super::values::hash_with;
use crate::error::{check_capacity, check_finite};
use crate::numeric::{Entries, is_double};
use crate::{Error, Number, Real};

/// The coordinates, or knots, at which a [`Table`](super::Table) has values.
/// [`Table::new`](super::Table::new) checks them.
#[derive(Clone, Debug, PartialEq)]
pub struct Axis<'a> {
    first: f64,
    last: f64,
    pub(super) count: usize,
    /// What coordinates are measured from, and the part of it that an `f32` cannot hold.
    origin: [f64; 2],
    spacing: Spacing<'a>,
}

#[derive(Clone, Debug, PartialEq)]
enum Spacing<'a> {
    Even { inverse_step: f64 },
    Knots(Values<'a>),
}

impl<'a> Axis<'a> {
    /// `count` evenly spaced knots, from `first` up to `last`.
    pub fn even(first: f64, last: f64, count: usize) -> Self {
        let spacing = Spacing::Even { inverse_step: (count as f64 - 1.0) / (last - first) };
        Self { first, last, count, origin: split(first), spacing }
    }

    /// Any increasing `knots`. A look-up has to search them.
    pub fn knots(knots: impl Into<Values<'a>>) -> Self {
        let knots = knots.into();
        let [first, last] = [knots.iter().next(), knots.iter().last()].map(|x| x.unwrap_or(0.0));
        let (count, origin) = (knots.len(), split(knots.origin()));
        Self { first, last, count, origin, spacing: Spacing::Knots(knots) }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let (quantity, found) = ("knots on an axis of a table", self.count);
        if found < 2 {
            return Err(Error::TooLittleData { quantity, needed: 2, found });
        }
        check_capacity(quantity, found, Entries::MOST_ALONG.try_into().unwrap_or(usize::MAX))?;
        match &self.spacing {
            Spacing::Even { inverse_step } => {
                check_knots([self.first, self.last].into_iter())?;
                check_finite("the number of a table's knots in a unit", &[*inverse_step])?;
            }
            Spacing::Knots(knots) => check_knots(knots.iter())?,
        }
        check_finite("the length of a table's axis", &[self.last - self.first])
    }

    pub(super) fn hash(&self, seed: u64) -> u64 {
        let hash = [self.count as f64, self.first, self.last].into_iter().fold(seed, hash_with);
        match &self.spacing {
            Spacing::Even { .. } => hash,
            Spacing::Knots(knots) => knots.hash(hash),
        }
    }

    /// The cell that holds `x`, and how far across it `x` lies. Beyond the ends that is the nearest
    /// cell, and a share within `[0, 1]` unless it `extrapolates`.
    #[inline(always)]
    pub(super) fn locate<S: Number>(&self, x: S, extrapolates: bool) -> (S, S) {
        let (cell, share, slope) = match &self.spacing {
            Spacing::Even { inverse_step } => {
                let (slope, last_cell) =
                    (S::of(*inverse_step), S::of((self.count as i32 - 2).into()));
                let position = self.offset(x) * slope;
                let cell = position.floor().at_least(S::of(0.0)).at_most(last_cell);
                (cell, position - cell, slope)
            }
            Spacing::Knots(knots) => {
                // Floats are compared as they are, unless they must first be rounded to `f32`.
                self.search(knots, if is_double::<S>() { x } else { self.offset(x) })
            }
        };
        if extrapolates {
            return (cell, share);
        }
        // The slope stops where `x` passes an end, not where rounding takes the share out of range.
        let held = x.at_least(S::of(self.first)).at_most(S::of(self.last));
        (cell, S::revalued(held * slope, share.at_least(S::of(0.0)).at_most(S::of(1.0))))
    }

    #[inline(always)]
    fn offset<S: Number>(&self, x: S) -> S {
        let offset = x - S::of(self.origin[0]);
        if is_double::<S>() { offset } else { offset - S::of(self.origin[1]) }
    }

    /// The cell, the share of it, and the inverse of its width.
    #[inline(always)]
    fn search<S: Number>(&self, knots: &Values<'_>, x: S) -> (S, S, S) {
        let (origin, zero) = (self.origin[0], S::of(0.0));
        let (mut cell, mut cells) = (zero, self.count as i32 - 1);
        if self.count <= SCANNED {
            (cell, cells) = (knots.scan(origin, x), 1);
        }
        while cells > 1 {
            let middle = cell + S::of((cells / 2).into());
            let [[knot, _]] = knots.pairs(origin, 0, [zero, middle]);
            cell = S::select(knot.less_or_equal(x), middle, cell);
            cells -= cells / 2;
        }
        let [[low, high]] = knots.pairs(origin, 0, [zero, cell]);
        // Two knots may round to one `f32`.
        let width = (high - low).at_least(S::splat(S::Real::MIN_POSITIVE));
        (cell, (x - low) / width, width.recip())
    }
}

/// Up to this many knots, comparing with each is faster than gathers that wait for one another.
const SCANNED: usize = 32;

fn split(origin: f64) -> [f64; 2] {
    [origin, origin - f64::from(origin as f32)]
}

fn check_knots(knots: impl Iterator<Item = f64>) -> Result<(), Error> {
    let (quantity, mut previous) = ("a knot of a table", f64::NEG_INFINITY);
    for knot in knots {
        check_finite(quantity, &[knot])?;
        if knot <= previous {
            return Err(Error::out_of_range(quantity, knot, "above the one before it"));
        }
        previous = knot;
    }
    Ok(())
}
