//! Distributions over a few values.

use super::parts::{finite, nonnegative, positive};
use super::{Cumulative, Distribution, Noise, Tail, if_valid, is_discrete};
use crate::Number;
use crate::numeric::matrix::array;

/// The distribution of a whole number from 0 to `K - 1`.
///
/// ```
/// use statefold::dist::{Categorical, Distribution};
///
/// let die = Categorical::new([1.0, 0.0, 3.0]);
/// assert_eq!(die.log_density(2.0), f64::ln(0.75));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Categorical<S, const K: usize> {
    weights: [S; K],
    /// NaN if the weights are invalid.
    total: S,
}

impl<S: Number, const K: usize> Categorical<S, K> {
    /// With probabilities in proportion to `weights`, none negative and not all zero.
    #[inline(always)]
    pub fn new(weights: [S; K]) -> Self {
        let mut total = S::of(-0.0);
        for k in 0..K {
            total += nonnegative(weights[k]);
        }
        Self { weights, total: finite(positive(total)) }
    }

    #[inline(always)]
    pub(super) fn probability(&self, k: usize) -> S {
        self.weights[k] / self.total
    }

    #[inline(always)]
    pub(super) fn is_possible(&self, k: usize) -> S::Mask {
        S::of(0.0).less(self.weights[k])
    }

    /// The expectation of `values`. Those of no weight are ignored, even if they are NaN.
    #[inline(always)]
    pub(super) fn average(&self, values: [S; K]) -> S {
        let mut sum = S::of(-0.0);
        for k in 0..K {
            let value = S::select(self.weights[k].equals(S::of(0.0)), S::of(0.0), values[k]);
            sum = self.weights[k].mul_add(value, sum);
        }
        sum / self.total
    }

    /// The expectation of `values`, and how far each lies from it, as exactly at any origin.
    #[inline(always)]
    pub(super) fn centred(&self, values: [S; K]) -> (S, [S; K]) {
        let (mut origin, mut heaviest) = (S::of(0.0), S::of(0.0));
        for k in 0..K {
            origin = S::select(heaviest.less(self.weights[k]), values[k], origin);
            heaviest = heaviest.at_least(self.weights[k]);
        }
        let shift = self.average(array![K; k => values[k] - origin]);
        (origin + shift, array![K; k => (values[k] - origin) - shift])
    }

    /// The largest of the `logs` that have weight, and each one's exponential over that one's.
    #[inline(always)]
    pub(super) fn relative(&self, logs: [S; K]) -> (S, [S; K]) {
        let (zero, least) = (S::of(0.0), S::of(f64::NEG_INFINITY));
        let mut peak = least;
        for k in 0..K {
            peak = peak.at_least(S::select(self.is_possible(k), logs[k], least));
        }
        let mut ratios = logs;
        for k in 0..K {
            // Infinities have no difference, and no slopes worth keeping.
            let ignored = !self.is_possible(k) | logs[k].equals(least);
            let gap = S::select(logs[k].equals(S::of(f64::INFINITY)), zero, logs[k] - peak);
            ratios[k] = S::select(ignored, zero, gap.exp());
        }
        (peak, ratios)
    }

    /// The logarithm of the expectation of the exponentials of `logs`.
    #[inline(always)]
    pub(super) fn ln_average(&self, logs: [S; K]) -> S {
        let (peak, ratios) = self.relative(logs);
        peak + self.average(ratios).ln()
    }
}

impl<S: Number, const K: usize> Distribution<S> for Categorical<S, K> {
    super::has_tails!();
    is_discrete!(true);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let target = noise.uniform() * self.total;
        let (mut value, mut before) = (S::of(f64::NAN), S::of(0.0));
        for k in 0..K {
            let reached = before.less_or_equal(target) & self.is_possible(k);
            value = S::select(reached, S::of(k as f64), value);
            before += self.weights[k];
        }
        value
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let mut weight = if_valid(x, S::of(0.0));
        for k in 0..K {
            weight = S::select(x.equals(S::of(k as f64)), self.weights[k], weight);
        }
        (weight / self.total).ln()
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.average(array![K; k => S::of(k as f64)])
    }

    #[inline(always)]
    fn variance(&self) -> S {
        let mean = self.mean();
        self.average(array![K; k => (S::of(k as f64) - mean).powi(2)])
    }
}

impl<S: Number, const K: usize> Cumulative<S> for Categorical<S, K> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let (zero, one) = (S::of(0.0), S::of(1.0));
        let inside =
            array![K; k => S::select(tail.beyond(S::of(k as f64), x).less(zero), zero, one)];
        if_valid(x, self.average(inside).ln())
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let beyond = array![K; k => tail.beyond(S::of(k as f64), x).at_least(S::of(0.0))];
        [self.average(beyond), self.average(array![K; k => beyond[k] * beyond[k]])]
    }
}

/// One value with certainty: a component of a [`Mixture`](super::Mixture), such as "no jump".
#[derive(Clone, Copy, Debug)]
pub struct Constant<S>(S);

impl<S: Number> Constant<S> {
    /// All the probability on `value`.
    #[inline(always)]
    pub fn new(value: S) -> Self {
        Self(value)
    }

    /// The logarithm of the probability of an event that is `certain`, or else impossible.
    #[inline(always)]
    fn log_probability(&self, certain: S::Mask, x: S) -> S {
        if_valid(self.0, if_valid(x, S::select(certain, S::of(0.0), S::of(f64::NEG_INFINITY))))
    }
}

impl<S: Number> Distribution<S> for Constant<S> {
    super::has_tails!();
    is_discrete!(true);

    #[inline(always)]
    fn sample(&self, _: &mut impl Noise<S>) -> S {
        self.0
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        self.log_probability(x.equals(self.0), x)
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.0
    }

    #[inline(always)]
    fn variance(&self) -> S {
        if_valid(self.0, S::of(0.0))
    }
}

impl<S: Number> Cumulative<S> for Constant<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        self.log_probability(S::of(0.0).less_or_equal(tail.beyond(self.0, x)), x)
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let beyond = tail.beyond(self.0, x).at_least(S::of(0.0));
        [beyond, beyond * beyond]
    }
}
