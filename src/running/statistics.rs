//! The reference distributions of tests and gates.

use crate::Number;
use crate::dist::tails::{ln_gamma_tail, ln_normal_tail};
use crate::dist::{HALF_LN_TAU, Tail};

/// The outcome of a statistical test.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Test {
    /// The statistic, which is about chi-square if the model is right.
    pub statistic: f64,
    /// The probability of so extreme a statistic if the model is right. It is 1 without data.
    pub p_value: f64,
}

impl Test {
    pub(super) fn chi_square(statistic: f64, freedom: usize) -> Self {
        let statistic = statistic.max(0.0);
        Self { statistic, p_value: chi_square_tail(statistic, freedom as f64, Tail::Upper) }
    }
}

#[inline(never)]
pub(super) fn chi_square_tail(x: f64, freedom: f64, tail: Tail) -> f64 {
    Number::exp(ln_gamma_tail(0.5 * freedom, 0.5 * x, tail)).min(1.0)
}

/// The value that a chi-square exceeds with this probability.
pub(super) fn chi_square_limit(probability: f64, freedom: usize) -> f64 {
    let (mut low, mut high) = (0.0, 2000.0 + 4.0 * freedom as f64);
    for _ in 0..60 {
        let middle = 0.5 * (low + high);
        let is_below = chi_square_tail(middle, freedom as f64, Tail::Upper) > probability;
        (low, high) = if is_below { (middle, high) } else { (low, middle) };
    }
    high
}

/// The standard normal quantile within 5·10⁻⁴, by Hastings's rational approximation (1955).
#[inline]
pub(super) fn rough_normal_quantile(probability: f64) -> f64 {
    let t = Number::sqrt(-2.0 * Number::ln(probability.min(1.0 - probability)));
    let above = 2.515517 + t * (0.802853 + t * 0.010328);
    let distance = t - above / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
    if probability < 0.5 { -distance } else { distance }
}

/// The same within 10⁻⁷, after one step of Newton's method.
pub(super) fn normal_quantile(probability: f64) -> f64 {
    let outer = probability.min(1.0 - probability);
    let z = -rough_normal_quantile(outer);
    let log_tail = ln_normal_tail(z);
    let ratio = Number::exp(log_tail + 0.5 * z * z + HALF_LN_TAU);
    let distance = z + (log_tail - Number::ln(outer)) * ratio;
    if probability < 0.5 { -distance } else { distance }
}
