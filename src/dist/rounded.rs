//! Readings that are rounded to a tick.

use super::parts::positive;
use super::tails::ln_complement;
use super::{Cumulative, Distribution, Noise, Tail, if_valid};
use crate::{Mask, Number};

/// A continuous value that is reported as the nearest multiple of `tick`.
///
/// A reading has the probability of the half tick to either side of it. The moments are Sheppard's,
/// which are close while the value's deviation is over half a tick.
///
/// ```
/// use statefold::dist::{Distribution, Normal, Rounded};
///
/// let price = Rounded::new(Normal::new(100.0_f64, 0.005), 0.01);
/// assert!((price.log_density(100.0).exp() - 0.6827).abs() < 1e-4);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Rounded<S, D> {
    distribution: D,
    /// NaN unless it is positive.
    tick: S,
}

impl<S: Number, D: Cumulative<S>> Rounded<S, D> {
    /// With `tick > 0`.
    #[inline(always)]
    pub fn new(distribution: D, tick: S) -> Self {
        Self { distribution, tick: positive(tick) }
    }

    /// That of the tick around `x`, as the difference of two tails.
    #[inline(always)]
    fn log_probability(&self, x: S, tail: Tail) -> S {
        let half = S::of(if tail == Tail::Upper { 0.5 } else { -0.5 }) * self.tick;
        let (near, far) = (
            self.distribution.log_tail(x - half, tail),
            self.distribution.log_tail(x + half, tail),
        );
        S::select(near.equals(S::of(f64::NEG_INFINITY)), near, near + ln_complement(far - near))
    }
}

impl<S: Number, D: Cumulative<S>> Distribution<S> for Rounded<S, D> {
    super::is_discrete!(true);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        (self.distribution.sample(noise) / self.tick + S::of(0.5)).floor() * self.tick
    }

    /// The smaller tails keep their digits, however far out the reading is.
    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let (is_above, mut ln) = (self.distribution.mean().less(x), S::of(0.0));
        if is_above.any() {
            ln = self.log_probability(x, Tail::Upper);
        }
        if !is_above.all() {
            ln = S::select(is_above, ln, self.log_probability(x, Tail::Lower));
        }
        ln
    }

    #[inline(always)]
    fn mean(&self) -> S {
        if_valid(self.tick, self.distribution.mean())
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.tick * self.tick * S::of(1.0 / 12.0) + self.distribution.variance()
    }
}
