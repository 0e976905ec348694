//! Counts that vary less than a Poisson one, and more.

use super::count::is_count;
use super::cumulative::{count_overshoot, first_count_above};
use super::gamma::standard_gamma;
use super::parts::{finite, nonnegative, positive, probability};
use super::sampled::scalar_draw;
use super::stirling::{choice_excess, split_deviance};
use super::tails::ln_beta_tail;
use super::{
    ATTEMPTS, Cumulative, Distribution, Noise, Poisson, Tail, if_valid, is_discrete, unless_outside,
};
use crate::{Mask, Number};

/// The number of successes in independent trials.
#[derive(Clone, Copy, Debug)]
pub struct Binomial<S> {
    trials: S,
    p: S,
    /// `1 - p`
    q: S,
}

/// The part of a binomial log-density that does not depend on the probability.
#[inline(always)]
pub fn binomial_part<S: Number>(trials: S, count: S) -> S {
    choice_excess(count, trials - count)
}

impl<S: Number> Binomial<S> {
    /// With a whole number of `trials >= 0`, and the probability `p` of success in each.
    #[inline(always)]
    pub fn new(trials: S, p: S) -> Self {
        Self::from_parts(trials, p, S::of(1.0) - p)
    }

    /// With `q = 1 - p`, which log-odds give more exactly than `p` does.
    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(trials: S, p: S, q: S) -> Self {
        let trials = S::select(is_count(trials), trials, S::of(f64::NAN));
        let p = if_valid(trials, probability(p));
        Self { trials, p, q: if_valid(p, q) }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn log_density_from_parts(&self, count: S, part: S) -> S {
        let inside = part - split_deviance(count, self.trials - count, self.p, self.q);
        unless_outside(!is_count(count) | self.trials.less(count), if_valid(count, self.p), inside)
    }

    #[inline(always)]
    fn sample_by_inversion(&self, wanted: S::Mask, noise: &mut impl Noise<S>) -> S {
        let (mut mass, odds) = ((self.trials * (-self.p).ln_1p()).exp(), self.p / self.q);
        let (mut count, mut remaining) = (S::of(0.0), noise.uniform());
        for k in 1..64 {
            remaining -= mass;
            // Rounding can leave a remainder that the whole tail would not use up.
            let further = wanted & S::of(0.0).less(remaining) & remaining.less(mass * S::of(1e7));
            if !further.any() {
                break;
            }
            count = S::select(further, S::of(f64::from(k)), count);
            mass *= (self.trials - S::of(f64::from(k - 1))) * odds * S::of(1.0 / f64::from(k));
        }
        count.at_most(self.trials)
    }

    /// Hörmann's transformed rejection (1993).
    #[inline(always)]
    fn sample_by_rejection(&self, wanted: S::Mask, noise: &mut impl Noise<S>) -> S {
        let (sd, half) = (self.variance().sqrt(), S::of(0.5));
        let b = sd.mul_add(S::of(2.53), S::of(1.15));
        let a = b.mul_add(S::of(0.0248), self.p.mul_add(S::of(0.01), S::of(-0.0873)));
        let envelope = (S::of(2.83) + S::of(5.1) / b) * sd;
        let (mut count, mut done) = ((self.mean() + self.p).floor(), !wanted);
        let peak = self.log_density(count);
        for _ in 0..ATTEMPTS {
            let u = noise.uniform() - half;
            let edge = half - u.abs();
            let k = ((a + a) / edge + b).mul_add(u, self.mean() + half).floor();
            let height = (noise.uniform() * envelope / (a / (edge * edge) + b)).ln();
            let accepted = height.less_or_equal(self.log_density(k) - peak);
            count = S::select(accepted & !done, k, count);
            done = done | accepted;
            if done.all() {
                break;
            }
        }
        count
    }
}

impl<S: Number> Distribution<S> for Binomial<S> {
    super::has_tails!();
    is_discrete!(true);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        // Both methods count the rarer outcome.
        let (Self { trials, p, q }, flipped) = (*self, self.q.less(self.p));
        let rarer = Self { trials, p: S::select(flipped, q, p), q: S::select(flipped, p, q) };
        let scalar = scalar_draw(noise, [trials, rarer.p], |[trials, p]| {
            // This sampler's rounding grows with the number of trials.
            if trials < 1e9 { rand_distr::Binomial::new(trials as u64, p).ok() } else { None }
        });
        if let Some(count) = scalar {
            return S::select(flipped, trials - count, count);
        }
        let (mut count, limit) = (rarer.mean(), S::of(10.0));
        let (small, large) = (count.less(limit), limit.less_or_equal(count));
        if small.any() {
            count = S::select(small, rarer.sample_by_inversion(small, noise), count);
        }
        if large.any() {
            count = S::select(large, rarer.sample_by_rejection(large, noise), count);
        }
        S::select(flipped, trials - count, count)
    }

    #[inline(always)]
    fn log_density(&self, count: S) -> S {
        self.log_density_from_parts(count, binomial_part(self.trials, count))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.trials * self.p
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.trials * self.p * self.q
    }
}

impl<S: Number> Cumulative<S> for Binomial<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let first = first_count_above(x, tail);
        let rest = self.trials - first + S::of(1.0);
        let inside = ln_beta_tail(first, rest, self.p, self.q, tail.opposite());
        let ends = [first.less(S::of(1.0)), self.trials.less(first)];
        if_valid(self.p, tail.unless_past(ends, inside))
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        count_overshoot(self, self.q, x, tail)
    }
}

/// A Poisson count whose rate has a gamma distribution. Its variance is `mean + mean² / dispersion`.
#[derive(Clone, Copy, Debug)]
pub struct NegativeBinomial<S> {
    mean: S,
    dispersion: S,
}

/// The part of a negative binomial log-density that does not depend on the mean.
#[inline(always)]
pub fn negative_binomial_part<S: Number>(dispersion: S, count: S) -> S {
    choice_excess(count, dispersion) - (count / dispersion).ln_1p()
}

impl<S: Number> NegativeBinomial<S> {
    /// With `mean >= 0` and `dispersion > 0`.
    #[inline(always)]
    pub fn new(mean: S, dispersion: S) -> Self {
        let dispersion = finite(positive(dispersion));
        Self { mean: if_valid(dispersion, nonnegative(mean)), dispersion }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn log_density_from_parts(&self, count: S, part: S) -> S {
        let [p, q] = self.odds();
        let outside = !is_count(count) | self.mean.equals(S::of(f64::INFINITY));
        let inside = part - split_deviance(count, self.dispersion, p, q);
        unless_outside(outside, if_valid(count, self.mean), inside)
    }

    /// The probabilities that a trial adds to the count, and that it does not.
    #[inline(always)]
    fn odds(&self) -> [S; 2] {
        let inverse = (self.mean + self.dispersion).recip();
        [self.mean * inverse, self.dispersion * inverse]
    }
}

impl<S: Number> Distribution<S> for NegativeBinomial<S> {
    super::has_tails!();
    is_discrete!(true);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let rate = standard_gamma(self.dispersion, noise) / self.dispersion * self.mean;
        Poisson::new(rate).sample(noise)
    }

    #[inline(always)]
    fn log_density(&self, count: S) -> S {
        self.log_density_from_parts(count, negative_binomial_part(self.dispersion, count))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.mean
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.mean.mul_add(self.mean / self.dispersion, self.mean)
    }
}

impl<S: Number> Cumulative<S> for NegativeBinomial<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let (first, [p, q]) = (first_count_above(x, tail), self.odds());
        let inside = ln_beta_tail(first, self.dispersion, p, q, tail.opposite());
        let ends = [first.less(S::of(1.0)), first.equals(S::of(f64::INFINITY))];
        if_valid(self.mean, tail.unless_past(ends, inside))
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        count_overshoot(self, S::of(1.0) + self.mean / self.dispersion, x, tail)
    }
}
