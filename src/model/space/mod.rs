//! What kind of number each state and observation is, and the arithmetic that respects it.

mod mean;

use core::marker::PhantomData;

pub(crate) use mean::{Resultant, Totals, mean_about};

use super::Model;
use crate::numeric::matrix::array;
use crate::numeric::rotation::{Quaternion, wrap};
use crate::{Number, Real};

/// The values that one entry of a state or an observation takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Domain {
    /// Any real number.
    Real,
    /// Radians on the circle. States lie in (-π, π].
    Angle,
    /// Component 0, 1 or 2 of a rotation vector; the three stand together, in that order. Errors
    /// are in the body's frame: the rotation is `mean * exp(error)`.
    Rotation(u8),
    /// A whole number below this one.
    Whole(usize),
}

impl Domain {
    /// Whether it is a circle by itself, so that its two ends are one point.
    #[inline(always)]
    pub(crate) fn is_periodic(self) -> bool {
        self == Self::Angle
    }

    /// Whether offsets in it are more than plain differences.
    #[inline(always)]
    pub(crate) fn is_curved(self) -> bool {
        matches!(self, Self::Angle | Self::Rotation(_))
    }

    /// Whether it means anything only together with the entry before it.
    pub(crate) fn is_continuation(self) -> bool {
        matches!(self, Self::Rotation(1..))
    }

    /// The same value or offset, in its principal range.
    #[inline(always)]
    pub(crate) fn wrapped<S: Number>(self, value: S) -> S {
        if self.is_periodic() { wrap(value) } else { value }
    }

    /// The same value, at the turn that is nearest to `other`.
    #[inline(always)]
    pub(crate) fn nearest<S: Number>(self, value: S, other: S) -> S {
        if self.is_periodic() { other + wrap(value - other) } else { value }
    }

    /// No angle is less certain than a uniform one.
    #[cfg(feature = "alloc")]
    pub(crate) fn greatest_variance(self) -> f64 {
        if self.is_periodic() { 3.28 } else { f64::INFINITY }
    }
}

/// The domains of an array's entries. A *point* is such an array, and an *offset* is a step from
/// one point to another, which is what covariances describe.
pub(crate) trait Space {
    /// Entries past the end are real.
    const DOMAINS: &'static [Domain];

    /// Each entry that has bounds, with its least and its greatest value.
    const BOUNDS: &'static [(usize, f64, f64)] = &[];

    const HAS_ANGLE: bool = count(Self::DOMAINS).0 > 0;
    const HAS_ROTATION: bool = count(Self::DOMAINS).1 > 0;
    const HAS_WHOLE: bool = count(Self::DOMAINS).2 > 0;
    /// Whether offsets are plain differences.
    const FLAT: bool = !Self::HAS_ANGLE && !Self::HAS_ROTATION;
    /// The number of joint values of the whole entries.
    const REGIMES: usize = count(Self::DOMAINS).3;

    #[inline(always)]
    fn domain(i: usize) -> Domain {
        if i < Self::DOMAINS.len() { Self::DOMAINS[i] } else { Domain::Real }
    }

    /// The point that is `offset` from `point`.
    #[inline(always)]
    fn plus<S: Number, const N: usize>(point: &[S; N], offset: &[S; N]) -> [S; N] {
        let mut sum = array![N; i => point[i] + offset[i]];
        if const { !Self::FLAT } {
            for i in 0..N {
                match Self::domain(i) {
                    Domain::Angle => sum[i] = wrap(sum[i]),
                    Domain::Rotation(0) => {
                        let turned = rotation_at(point, i).times(rotation_at(offset, i));
                        sum[i..i + 3].copy_from_slice(&turned.scaled_axis());
                    }
                    _ => {}
                }
            }
        }
        sum
    }

    /// The shortest offset from `origin` to `point`. A rotation with any entry NaN is NaN in all.
    #[inline(always)]
    fn minus<S: Number, const N: usize>(point: &[S; N], origin: &[S; N]) -> [S; N] {
        let mut offset = array![N; i => point[i] - origin[i]];
        if const { !Self::FLAT } {
            for i in 0..N {
                match Self::domain(i) {
                    Domain::Angle => offset[i] = wrap(offset[i]),
                    Domain::Rotation(0) => {
                        let turn = rotation_at(origin, i).inverse().times(rotation_at(point, i));
                        offset[i..i + 3].copy_from_slice(&turn.scaled_axis());
                    }
                    _ => {}
                }
            }
        }
        offset
    }

    /// The same point, with its angles in (-π, π].
    #[inline(always)]
    fn wrapped<S: Number, const N: usize>(point: &[S; N]) -> [S; N] {
        if const { !Self::HAS_ANGLE } {
            return *point;
        }
        array![N; i => Self::domain(i).wrapped(point[i])]
    }

    /// The nearest point within the bounds.
    #[inline(always)]
    fn clamped<S: Number, const N: usize>(mut point: [S; N]) -> [S; N] {
        for &(i, low, high) in Self::BOUNDS {
            point[i] = point[i].at_least(S::of(low)).at_most(S::of(high));
        }
        point
    }

    /// Which entries of a reading count. A rotation needs all three of its own.
    #[inline(always)]
    fn present<T: Real, const N: usize>(reading: &[T; N]) -> [bool; N] {
        let mut present = [true; N];
        for i in 0..N {
            let entries = match Self::domain(i) {
                Domain::Rotation(axis) => &reading[i - usize::from(axis)..][..3],
                _ => &reading[i..=i],
            };
            present[i] = !entries.iter().any(|y| y.is_nan());
        }
        present
    }

    /// The joint value of the whole entries, with the first as the most significant digit.
    #[inline(always)]
    fn regime<S: Number, const N: usize>(point: &[S; N]) -> S {
        let mut regime = S::of(0.0);
        for i in 0..N {
            if let Domain::Whole(count) = Self::domain(i) {
                regime = regime.mul_add(S::of(count as f64), point[i]);
            }
        }
        regime
    }

    /// `point`, with its whole entries set to those of `regime`.
    #[inline(always)]
    fn in_regime<S: Number, const N: usize>(mut point: [S; N], mut regime: usize) -> [S; N] {
        for i in (0..N).rev() {
            if let Domain::Whole(count) = Self::domain(i) {
                point[i] = S::of((regime % count) as f64);
                regime /= count;
            }
        }
        point
    }
}

/// The rotation whose vector starts at entry `i`.
#[inline(always)]
pub(crate) fn rotation_at<S: Number>(point: &[S], i: usize) -> Quaternion<S> {
    Quaternion::from_scaled_axis([point[i], point[i + 1], point[i + 2]])
}

/// The angles, the rotations' entries, the whole entries, and the product of their ranges.
const fn count(mut domains: &[Domain]) -> (usize, usize, usize, usize) {
    let mut counts = (0, 0, 0, 1);
    while let [first, rest @ ..] = domains {
        match *first {
            Domain::Real => {}
            Domain::Angle => counts.0 += 1,
            Domain::Rotation(_) => counts.1 += 1,
            Domain::Whole(values) => (counts.2, counts.3) = (counts.2 + 1, counts.3 * values),
        }
        domains = rest;
    }
    counts
}

/// The space of plain vectors.
pub(crate) struct Flat;

impl Space for Flat {
    const DOMAINS: &'static [Domain] = &[];
}

/// The space of a model's states.
pub(crate) struct StateSpace<M>(PhantomData<M>);

/// The space of a model's observations.
pub(crate) struct ObservationSpace<M>(PhantomData<M>);

impl<M: Model> Space for StateSpace<M> {
    const DOMAINS: &'static [Domain] = M::STATE_DOMAINS;
    const BOUNDS: &'static [(usize, f64, f64)] = M::__BOUNDS;
}

impl<M: Model> Space for ObservationSpace<M> {
    const DOMAINS: &'static [Domain] = M::OBSERVATION_DOMAINS;
}
