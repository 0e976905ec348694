//! Distributions of whole numbers, which are held as floats like every other value.

use super::parts::{nonnegative, probability};
use super::sampled::scalar_draw;
use super::stirling::{cancels, deviance_from_parts, large_factorial_excess};
use super::{ATTEMPTS, Distribution, HALF_LN_TAU, Noise, is_discrete, times_ln, unless_outside};
use crate::{Mask, Number};

/// The Poisson distribution.
#[derive(Clone, Copy, Debug)]
pub struct Poisson<S> {
    rate: S,
    ln_rate: S,
}

/// Whether `x` is one of 0, 1, 2 and so on.
#[inline(always)]
pub(super) fn is_count<S: Number>(x: S) -> S::Mask {
    x.abs().floor().equals(x) & x.is_finite()
}

/// `ln(count!)`, and `+∞` for what is not a count.
#[inline(always)]
pub fn ln_factorial<S: Number>(count: S) -> S {
    let (zero, one) = (S::of(0.0), S::of(1.0));
    let ln = S::select(count.less_or_equal(one), zero, (count + one).ln_gamma());
    S::select(count.less(zero) | count.floor().less(count), S::of(f64::INFINITY), ln)
}

impl<S: Number> Poisson<S> {
    /// Rates below this are sampled by inversion, the others by rejection.
    const SMALL: f64 = 10.0;

    /// With the mean `rate >= 0`.
    #[inline(always)]
    pub fn new(rate: S) -> Self {
        let rate = nonnegative(rate);
        Self::from_parts(rate, rate.ln())
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(rate: S, ln_rate: S) -> Self {
        Self { rate, ln_rate }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn log_density_from_parts(&self, count: S, ln_factorial: S) -> S {
        let infinity = S::of(f64::INFINITY);
        let mut inside = times_ln(count, self.ln_rate) - self.rate - ln_factorial;
        let large = cancels(ln_factorial);
        if large.any() {
            let ln = count.ln();
            let miss = deviance_from_parts(count, self.rate, count - self.rate, ln - self.ln_rate);
            inside = S::select(large, -miss - large_factorial_excess(count, ln), inside);
        }
        unless_outside(
            ln_factorial.equals(infinity) | self.rate.equals(infinity),
            self.rate,
            inside,
        )
    }

    #[inline(always)]
    fn sample_by_inversion(&self, wanted: S::Mask, noise: &mut impl Noise<S>) -> S {
        let mut mass = (-self.rate).exp();
        let (mut count, mut remaining) = (S::of(0.0), noise.uniform());
        for k in 1..64 {
            remaining -= mass;
            // Rounding can leave a remainder that the whole tail would not use up.
            let further = wanted & S::of(0.0).less(remaining) & remaining.less(mass * S::of(1e6));
            if !further.any() {
                break;
            }
            count = S::select(further, S::of(f64::from(k)), count);
            mass *= self.rate * S::of(1.0 / f64::from(k));
        }
        count
    }

    /// Hörmann's transformed rejection (1993).
    #[inline(always)]
    fn sample_by_rejection(&self, wanted: S::Mask, noise: &mut impl Noise<S>) -> S {
        let (rate, half) = (self.rate, S::of(0.5));
        let b = rate.sqrt().mul_add(S::of(2.53), S::of(0.931));
        let a = b.mul_add(S::of(0.02483), S::of(-0.059));
        let envelope = S::of(1.1239) + S::of(1.1328) / (b - S::of(3.4));
        let (mut count, mut done) = (rate.floor(), !wanted);
        for _ in 0..ATTEMPTS {
            let u = noise.uniform() - half;
            let edge = half - u.abs();
            let k = ((a + a) / edge + b).mul_add(u, rate + S::of(0.43)).floor();
            let height = (noise.uniform() * envelope / (a / (edge * edge) + b)).ln();
            let accepted =
                S::of(0.0).less_or_equal(k) & height.less_or_equal(self.log_mass_near_rate(k));
            count = S::select(accepted & !done, k, count);
            done = done | accepted;
            if done.all() {
                break;
            }
        }
        count
    }

    /// The log-density by Stirling's series, with its large terms cancelled by hand.
    #[inline(always)]
    fn log_mass_near_rate(&self, count: S) -> S {
        let (excess, inverse) = (count - self.rate, count.recip());
        let series = inverse * (inverse * inverse).mul_add(S::of(-1.0 / 360.0), S::of(1.0 / 12.0));
        let stirling = count.ln().mul_add(S::of(0.5), S::of(HALF_LN_TAU) + series);
        let of_positive = excess - count * (excess / self.rate).ln_1p() - stirling;
        S::select(count.equals(S::of(0.0)), -self.rate, of_positive)
    }
}

impl<S: Number> Distribution<S> for Poisson<S> {
    super::has_tails!();
    is_discrete!(true);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        if let Some(count) =
            scalar_draw(noise, [self.rate], |[rate]| rand_distr::Poisson::new(rate).ok())
        {
            return count;
        }
        let small = self.rate.less(S::of(Self::SMALL));
        let large = !small & self.rate.is_finite();
        let mut count = self.rate;
        if small.any() {
            count = S::select(small, self.sample_by_inversion(small, noise), count);
        }
        if large.any() {
            count = S::select(large, self.sample_by_rejection(large, noise), count);
        }
        count
    }

    #[inline(always)]
    fn log_density(&self, count: S) -> S {
        self.log_density_from_parts(count, ln_factorial(count))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.rate
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.rate
    }
}

/// The distribution of a value that is 1 or 0.
#[derive(Clone, Copy, Debug)]
pub struct Bernoulli<S> {
    probability: S,
    ln_one: S,
    ln_zero: S,
}

impl<S: Number> Bernoulli<S> {
    /// With the probability `p` of a 1.
    #[inline(always)]
    pub fn new(p: S) -> Self {
        let p = probability(p);
        Self::from_parts(p, p.ln(), (-p).ln_1p())
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(probability: S, ln_one: S, ln_zero: S) -> Self {
        Self { probability, ln_one, ln_zero }
    }
}

impl<S: Number> Distribution<S> for Bernoulli<S> {
    super::has_tails!();
    is_discrete!(true);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        S::select(noise.uniform().less(self.probability), S::of(1.0), self.probability * S::of(0.0))
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let (one, zero) = (x.equals(S::of(1.0)), x.equals(S::of(0.0)));
        unless_outside(
            !(one | zero),
            x + self.ln_one.at_least(S::of(0.0)),
            S::select(one, self.ln_one, self.ln_zero),
        )
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.probability
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.probability * (S::of(1.0) - self.probability)
    }
}
