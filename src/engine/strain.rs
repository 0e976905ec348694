//! How well the recent readings fit: Page's cumulative sum (1954) of their misfits.

use crate::checkpoint::{Archive, Kind};
use crate::model::Health;

use crate::{Number, Real};

/// How far a surprise's log-density is below a typical one. The track is lost when the recent
/// misfits sum to as much.
pub(crate) const SURPRISE: f64 = Health::SURPRISE / 2.0;
/// Up to this sum, a cheap guess at a misfit will do. It is a tenth of the way to a warning.
const UNEXAMINED: f64 = SURPRISE / 10.0;
/// The ordinary readings that clear a warning which has only just been raised.
const FIRST_HOLD: f64 = 8.0;
/// What a poor reading adds to those. An error outlasts the readings that show it, since it sinks
/// below their noise before it is within the filter's own deviation. It fades at the same rate
/// throughout, so the longer it showed, the longer the rest takes.
const HOLD_PER_POOR_READING: f64 = 0.75;
/// The poor readings after which a filter is plainly far off. How far has no bearing on how long the
/// end of its error lasts, so surprises add no more than this many to the hold.
const FAR_OFF: f64 = 16.0;
/// This bounds how long a warning outlasts its cause.
const LONGEST_HOLD: f64 = 1000.0;

/// The misfit of a poor reading: about 7 deviations, and more room for each component's own noise.
pub(crate) const fn poor_fit(readings: usize) -> f64 {
    25.0 + 2.0 * readings as f64
}

/// The misfit of normal `readings` at this squared `distance`. It allows each twice its mean share.
#[inline(always)]
pub(crate) fn normal_misfit<S: Number>(distance: S, readings: S) -> S {
    distance * S::of(0.5) - readings
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Strain<T> {
    /// The largest sum of the latest misfits; infinite while the track is lost.
    sum: T,
    /// While it is lost, about the number of ordinary readings that would clear the warning.
    hold: T,
}

impl<T: Real> Strain<T> {
    pub fn none() -> Self {
        Self::at(T::zero())
    }

    /// With this sum, and no warning.
    pub fn at(sum: T) -> Self {
        Self { sum, hold: T::zero() }
    }

    pub fn lost() -> Self {
        Self { sum: T::of(f64::INFINITY), hold: T::of(FIRST_HOLD) }
    }

    pub fn is_lost(&self) -> bool {
        self.hold > T::zero()
    }

    /// The sum after this misfit, and whether that is so low that nothing more need be done.
    #[inline(always)]
    pub fn summed<S: Number<Real = T>>(sum: S, misfit: S) -> (S, S::Mask) {
        let sum = sum + misfit;
        (sum.at_least(S::of(0.0)), sum.less_or_equal(S::of(UNEXAMINED)))
    }

    /// Adds a misfit, unless that would need a closer look.
    #[inline(always)]
    pub(super) fn add_if_slight(&mut self, misfit: T) -> bool {
        let (sum, is_slight) = Self::summed(self.sum, misfit);
        if is_slight {
            self.sum = sum;
        }
        is_slight
    }

    /// Whether a guess at a misfit could mislead, and so must be examined.
    pub(super) fn hinges_on(&self, misfit: T) -> bool {
        self.is_lost() || !(misfit <= T::zero() || Self::summed(self.sum, misfit).1)
    }

    /// Adds a misfit, and says whether the track is lost.
    #[inline(always)]
    pub fn add(&mut self, misfit: T) -> bool {
        let sum = self.sum + misfit;
        if sum < T::of(SURPRISE) {
            self.sum = sum.at_least(T::zero());
            return false;
        }
        self.add_while_lost(misfit)
    }

    #[cold]
    fn add_while_lost(&mut self, misfit: T) -> bool {
        let change = misfit.at_most(T::of(HOLD_PER_POOR_READING)).at_least(-T::one());
        let longest = match misfit < T::of(SURPRISE) {
            true => T::of(LONGEST_HOLD),
            false => self.hold.at_least(T::of(FIRST_HOLD + HOLD_PER_POOR_READING * FAR_OFF)),
        };
        *self = match (self.hold + change).at_most(longest) {
            _ if !self.is_lost() => Self::lost(),
            hold if hold > T::zero() => Self { hold, ..*self },
            _ => Self::none(),
        };
        self.is_lost()
    }

    pub(super) fn is_far_off(&self) -> bool {
        self.hold >= T::of(FIRST_HOLD + HOLD_PER_POOR_READING * FAR_OFF)
    }

    /// The sum, unless the track is lost.
    #[cfg(feature = "alloc")]
    pub(super) fn sum(&self) -> Option<T> {
        (!self.is_lost()).then_some(self.sum)
    }

    pub(super) fn persist(&mut self, archive: &mut Archive) {
        archive.number(&mut self.sum, Kind::Any);
        archive.number(&mut self.hold, Kind::Nonnegative);
        let is_low = (T::zero()..T::of(SURPRISE)).contains(&self.sum);
        archive.require(if self.is_lost() { self.sum > T::MAX } else { is_low });
    }
}
