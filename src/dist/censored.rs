//! Readings that stop at the ends of a range.

use super::{Cumulative, Distribution, Noise, Tail, if_valid, unless_outside};
use crate::{Mask, Number};

/// A value that is reported as `low` when it is lower, and as `high` when it is higher.
///
/// A reading at an end has the probability of the whole tail beyond it. One outside is impossible.
///
/// ```
/// use statefold::dist::{Censored, Distribution, Normal};
///
/// let gauge = Censored::new(Normal::new(5.0, 1.0), f64::NEG_INFINITY, 5.0);
/// assert!((gauge.log_density(5.0) - f64::ln(0.5)).abs() < 1e-14);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Censored<S, D> {
    distribution: D,
    /// Both are NaN if they make no range.
    low: S,
    high: S,
}

impl<S: Number, D: Cumulative<S>> Censored<S, D> {
    /// With `low <= high`. An infinite end censors nothing.
    #[inline(always)]
    pub fn new(distribution: D, low: S, high: S) -> Self {
        let (valid, nan) = (S::of(0.0).less_or_equal(high - low), S::of(f64::NAN));
        Self { distribution, low: S::select(valid, low, nan), high: S::select(valid, high, nan) }
    }

    #[inline(always)]
    fn clamp(&self, x: S) -> S {
        if_valid(self.low, x.at_least(self.low).at_most(self.high))
    }

    /// The mean and the mean square of how far a reading lies beyond `x`, which is in the range.
    #[inline(always)]
    fn overshoot_within(&self, x: S, tail: Tail) -> [S; 2] {
        let (end, zero) = (if tail == Tail::Lower { self.low } else { self.high }, S::of(0.0));
        let [mut first, mut second] = self.distribution.overshoot(x, tail);
        let (bounded, room) = (end.is_finite(), tail.beyond(end, x));
        if bounded.any() {
            let [lost, lost_square] = self.distribution.overshoot(end, tail);
            first -= S::select(bounded, lost, zero);
            second -= S::select(bounded, (room + room).mul_add(lost, lost_square), zero);
        }
        [first, second]
    }

    /// The mean and the variance. They are taken about the point of the range that is nearest the
    /// uncensored mean, so that little cancels when nearly every reading is at an end.
    #[inline(always)]
    fn moments(&self) -> [S; 2] {
        let centre = self.clamp(self.distribution.mean());
        let [up, up_square] = self.overshoot_within(centre, Tail::Upper);
        let [down, down_square] = self.overshoot_within(centre, Tail::Lower);
        let shift = up - down;
        [centre + shift, (-shift).mul_add(shift, up_square + down_square).at_least(S::of(0.0))]
    }
}

impl<S: Number, D: Cumulative<S>> Distribution<S> for Censored<S, D> {
    super::has_tails!();
    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        self.clamp(self.distribution.sample(noise))
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let (at_low, at_high) = (x.equals(self.low), x.equals(self.high));
        let mut ln = self.distribution.log_density(x);
        if at_low.any() {
            ln = S::select(at_low, self.distribution.log_tail(x, Tail::Lower), ln);
        }
        if at_high.any() {
            ln = S::select(at_high, self.distribution.log_tail(x, Tail::Upper), ln);
        }
        let ln = S::select(at_low & at_high, if_valid(ln, S::of(0.0)), ln);
        if_valid(self.low, unless_outside(x.less(self.low) | self.high.less(x), ln, ln))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.moments()[0]
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.moments()[1]
    }

    #[inline(always)]
    fn gives_probability_at(&self, x: S) -> Option<S::Mask> {
        Some(self.distribution.gives_probability_at(x)? | x.equals(self.low) | x.equals(self.high))
    }
}

impl<S: Number, D: Cumulative<S>> Cumulative<S> for Censored<S, D> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let ends = match tail {
            Tail::Lower => [x.less(self.low), self.high.less_or_equal(x)],
            Tail::Upper => [x.less_or_equal(self.low), self.high.less(x)],
        };
        let inside = if_valid(self.low, self.distribution.log_tail(x, tail));
        if_valid(inside, tail.unless_past(ends, inside))
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let nearest = self.clamp(x);
        let [first, second] = self.overshoot_within(nearest, tail);
        let gap = tail.beyond(nearest, x).at_least(S::of(0.0));
        [first + gap, gap.mul_add(gap + first + first, second)]
    }
}
