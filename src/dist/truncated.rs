//! A continuous law, cut to a range.

use super::tails::ln_complement;
use super::{ATTEMPTS, Cumulative, Distribution, Noise, Tail, unless_outside};
use crate::{Mask, Number, Real};

/// The law of a value given that it lies from `low` to `high`. One of those may be infinite.
#[derive(Clone, Copy, Debug)]
pub struct Truncated<S, D> {
    whole: D,
    low: S,
    high: S,
}

/// The range by the tails that lead away from the law's centre, which keep their digits.
struct Tails<S: Number> {
    is_upper: S::Mask,
    /// The log-probability of the tail from the near end, and that from the far end less it.
    near: S,
    rest: S,
}

impl<S: Number, D: Cumulative<S>> Truncated<S, D> {
    /// With `low < high`.
    #[inline(always)]
    pub fn new(whole: D, low: S, high: S) -> Self {
        Self { whole, low, high }
    }

    #[inline(always)]
    fn clamp(&self, x: S) -> S {
        x.at_least(self.low).at_most(self.high)
    }

    #[inline(always)]
    fn log_tail(&self, x: S, is_upper: S::Mask) -> S {
        let mut ln = x;
        if is_upper.any() {
            ln = self.whole.log_tail(x, Tail::Upper);
        }
        if !is_upper.all() {
            ln = S::select(is_upper, ln, self.whole.log_tail(x, Tail::Lower));
        }
        ln
    }

    #[inline(always)]
    fn tails(&self) -> Tails<S> {
        let centre = self.whole.mean();
        let is_upper = (centre - self.low).less(self.high - centre);
        let near = self.log_tail(S::select(is_upper, self.low, self.high), is_upper);
        let mut rest = S::of(f64::NEG_INFINITY);
        if (self.high - self.low).is_finite().any() {
            rest = self.log_tail(S::select(is_upper, self.high, self.low), is_upper) - near;
        }
        Tails { is_upper, near, rest }
    }

    /// The value that leaves this `share` of the range's probability behind it: Newton's method on
    /// the tail's logarithm, within a bracket. A law with nothing in the range gives its nearest end.
    #[inline(always)]
    fn invert(&self, share: S, wanted: S::Mask) -> S {
        let Tails { is_upper, near, rest } = self.tails();
        let (target, sd) = (near + (share * rest.exp_m1()).ln_1p(), self.whole.variance().sqrt());
        let (mut x, mut below, mut above) = (self.clamp(self.whole.mean()), self.low, self.high);
        let mut open = wanted & target.is_finite() & S::of(0.0).less(sd);
        for _ in 0..ATTEMPTS {
            if !open.any() {
                break;
            }
            let tail = self.log_tail(x, is_upper);
            let shortfall = S::select(is_upper, tail - target, target - tail);
            let is_low = S::of(0.0).less(shortfall);
            (below, above) = (S::select(is_low, x, below), S::select(is_low, above, x));
            let newton = shortfall.mul_add((tail - self.whole.log_density(x)).exp(), x);
            let outward = (x - self.whole.mean()).abs() + sd;
            let middle = (below + above) * S::of(0.5);
            let middle = S::select(middle.is_finite(), middle, x + outward.copysign(shortfall));
            let is_inside =
                below.less_or_equal(newton) & newton.less_or_equal(above) & newton.is_finite();
            let next = S::select(is_inside, newton, middle);
            // Newton's step squares this error.
            let is_close = shortfall.abs().less(S::splat(S::Real::EPSILON.sqrt())) & is_inside;
            (x, open) = (S::select(open, next, x), open & !is_close & !next.equals(x));
        }
        x
    }

    /// The mean and the variance, about the point of the range that is nearest the whole law's mean.
    /// Where the range's probability underflows, they are that point and zero.
    #[inline(always)]
    fn moments(&self) -> [S; 2] {
        let (zero, centre, tails) = (S::of(0.0), self.clamp(self.whole.mean()), self.tails());
        let (mut first, mut second) = (zero, zero);
        for (end, tail) in [(self.low, Tail::Lower), (self.high, Tail::Upper)] {
            let ([mut mean, mut square], room) =
                (self.whole.overshoot(centre, tail), tail.beyond(end, centre));
            if end.is_finite().any() {
                let [lost, lost_square] = self.whole.overshoot(end, tail);
                let beyond = room.mul_add(self.whole.log_tail(end, tail).exp(), lost);
                (mean, square) = (mean - beyond, square - room.mul_add(beyond + lost, lost_square));
            }
            let has_room = zero.less(room);
            first += S::select(has_room, tail.signed(mean), zero);
            second += S::select(has_room, square, zero);
        }
        let scale = (-tails.near - ln_complement(tails.rest)).exp();
        let is_known = scale.less(S::splat(S::Real::MAX.sqrt()));
        let shift = S::select(is_known, first * scale, zero);
        let variance = S::select(is_known, (-shift).mul_add(shift, second * scale), zero);
        [self.clamp(centre + shift), variance.at_least(zero)]
    }
}

impl<S: Number, D: Cumulative<S>> Distribution<S> for Truncated<S, D> {
    /// A draw from the whole law, if that is inside; otherwise one by inversion.
    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let x = self.whole.sample(noise);
        let is_outside = x.less(self.low) | self.high.less(x);
        if !is_outside.any() {
            return x;
        }
        S::select(is_outside, self.invert(noise.uniform(), is_outside), x)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let (ln, Tails { near, rest, .. }) = (self.whole.log_density(x), self.tails());
        let ln_mass = near + ln_complement(rest);
        let is_outside = x.less(self.low) | self.high.less(x);
        unless_outside(is_outside, ln, S::select(ln_mass.is_finite(), ln - ln_mass, ln))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.moments()[0]
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.moments()[1]
    }
}
