//! Distributions, for one value or for SIMD lanes of them.
//!
//! [`model!`](crate::model!) builds these for you. Use them directly in hand-written models. An
//! argument outside its range makes every result NaN, which the engines report as an error.

mod beta;
mod binomial;
mod censored;
mod count;
mod cumulative;
mod finite;
mod gamma;
mod location_scale;
mod mixture;
mod multivariate;
mod mv_mixture;
mod noise;
mod probe;
mod rounded;
mod sampled;
mod skew_t;
mod stirling;
pub(crate) mod tails;
mod truncated;
pub(crate) mod wrapped;

pub use beta::Beta;
pub use binomial::{Binomial, NegativeBinomial};
pub use censored::Censored;
pub use count::{Bernoulli, Poisson};
pub use cumulative::Cumulative;
pub use finite::{Categorical, Constant};
pub use gamma::{Exponential, Gamma};
pub use location_scale::{Laplace, LogNormal, Normal, Scale, StudentT, Uniform};
pub use mixture::Mixture;
pub use multivariate::MvNormal;
pub use mv_mixture::MvMixture;
pub use noise::{Draws, NoNoise, Noise};
pub(crate) use probe::{Probe, central_differences, moments_over_noise};
pub use rounded::Rounded;
pub use sampled::Sampled;
pub use skew_t::SkewT;
pub use tails::Tail;

use crate::Number;

/// A distribution of one real value.
///
/// To use your own in [`model!`](crate::model!), call its constructor by a path:
///
/// ```
/// use statefold::dist::{Distribution, Noise};
/// use statefold::prelude::*;
///
/// struct Exponential<S> {
///     mean: S,
/// }
///
/// impl<S: Number> Exponential<S> {
///     fn new(mean: S) -> Self {
///         Self { mean }
///     }
/// }
///
/// impl<S: Number> Distribution<S> for Exponential<S> {
///     #[inline(always)]
///     fn sample(&self, noise: &mut impl Noise<S>) -> S {
///         -self.mean * noise.uniform().ln()
///     }
///     #[inline(always)]
///     fn log_density(&self, x: S) -> S {
///         S::select(x.less(S::of(0.0)), S::of(f64::NEG_INFINITY), -x / self.mean - self.mean.ln())
///     }
///     #[inline(always)]
///     fn mean(&self) -> S {
///         self.mean
///     }
///     #[inline(always)]
///     fn variance(&self) -> S {
///         self.mean * self.mean
///     }
/// }
///
/// model! {
///     struct Waits {
///         state x;
///         obs wait;
///         init { x ~ Normal(0, 1); }
///         step { next(x) ~ Normal(0.9 * x, 0.3); }
///         observe { wait ~ Exponential::new(exp(x)); }
///     }
/// }
/// # fn main() -> Result<(), statefold::Error> {
/// let estimate = Waits::new()?.particle_filter::<256>(1).step([20.0])?;
/// assert!(estimate.mean[0] > 1.0);
/// # Ok(()) }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a distribution",
    note = "implement `statefold::dist::Distribution<S>` for it, for every `S: Number`"
)]
pub trait Distribution<S: Number> {
    /// Draws a value.
    fn sample(&self, noise: &mut impl Noise<S>) -> S;
    /// The logarithm of the density, or of the probability of a count; `-∞` outside the support.
    fn log_density(&self, x: S) -> S;
    /// The mean, or the centre if there is no mean.
    fn mean(&self) -> S;

    /// The variance, or the squared scale if there is no variance.
    fn variance(&self) -> S;

    /// Whether [`log_density`](Self::log_density) gives a probability at `x`, and not a density.
    ///
    /// Where one component of a [`Mixture`] has a probability, the densities of the others count
    /// for nothing. A component that answers `None` always counts.
    #[inline(always)]
    fn gives_probability_at(&self, _x: S) -> Option<S::Mask> {
        None
    }

    /// The log-probability of the `tail` that starts at `x`, and the mean of how far a value lies
    /// beyond `x`, as [`Cumulative`] gives them. With these, a
    /// [predictive law](crate::running::Predictive) is exact; without, it integrates over `sample`.
    #[inline(always)]
    fn log_tail_and_overshoot(&self, _x: S, _tail: Tail) -> Option<[S; 2]> {
        None
    }

    #[doc(hidden)]
    const __IS_NORMAL: bool = false;
}

/// [`Distribution::log_tail_and_overshoot`], for a distribution that is [`Cumulative`].
macro_rules! has_tails {
    () => {
        #[inline(always)]
        fn log_tail_and_overshoot(&self, x: S, tail: $crate::dist::Tail) -> Option<[S; 2]> {
            use $crate::dist::Cumulative;
            Some([self.log_tail(x, tail), self.overshoot(x, tail)[0]])
        }
    };
}
use has_tails;

/// [`Distribution::gives_probability_at`], for a distribution that always or never does.
macro_rules! is_discrete {
    ($answer:literal) => {
        #[inline(always)]
        fn gives_probability_at(&self, _: S) -> Option<S::Mask> {
            Some($crate::dist::in_every_lane::<S>($answer))
        }
    };
}
use is_discrete;

#[inline(always)]
fn in_every_lane<S: Number>(truth: bool) -> S::Mask {
    S::of(0.0).less(S::of(f64::from(truth)))
}

/// `value`, or NaN where `argument` is.
#[inline(always)]
fn if_valid<S: Number>(argument: S, value: S) -> S {
    S::select(argument.is_nan(), argument, value)
}

pub(crate) const HALF_LN_TAU: f64 = 0.918_938_533_204_672_8;

/// A rejection sampler's attempts. Each succeeds more than 2 times in 3, so all fail with a
/// probability below 10⁻³⁰.
const ATTEMPTS: usize = 64;

/// The parts of the distributions that `model!` computes apart, so as to compute them once.
pub(crate) mod parts {
    pub use super::binomial::{binomial_part, negative_binomial_part};
    pub use super::count::ln_factorial;
    pub use super::location_scale::student_t_constant;
    pub use super::multivariate::{marginal_parts, normal_parts};
    pub use super::stirling::beta_part;
    pub use super::truncated::Truncated;
    use crate::Number;

    /// `x`, or NaN if it is negative.
    #[inline(always)]
    pub fn nonnegative<S: Number>(x: S) -> S {
        S::select(x.less(S::of(0.0)), S::of(f64::NAN), x.abs())
    }

    /// `x`, or NaN if it is not positive.
    #[inline(always)]
    pub fn positive<S: Number>(x: S) -> S {
        S::select(S::of(0.0).less(x), x, S::of(f64::NAN))
    }

    /// The probability that a standard normal is below `z`.
    #[inline(always)]
    pub fn normal_cdf<S: Number>(z: S) -> S {
        super::tails::ln_normal_tail(-z).exp()
    }

    /// `x`, or NaN if it is not a whole number from 0.
    #[inline(always)]
    pub fn count<S: Number>(x: S) -> S {
        S::select(super::count::is_count(x), x, S::of(f64::NAN))
    }

    /// `x`, or NaN if it is infinite.
    #[inline(always)]
    pub(super) fn finite<S: Number>(x: S) -> S {
        S::select(x.is_finite(), x, S::of(f64::NAN))
    }

    /// `x`, or NaN if it is outside `[0, 1]`.
    #[inline(always)]
    pub fn probability<S: Number>(x: S) -> S {
        S::select(S::of(1.0).less(x), S::of(f64::NAN), nonnegative(x))
    }
}

/// `count * ln_rate`, taking 0 ln 0 as 0.
#[inline(always)]
fn times_ln<S: Number>(count: S, ln_rate: S) -> S {
    count * S::select(count.equals(S::of(0.0)), ln_rate.at_least(S::of(-1.0)), ln_rate)
}

/// `log_density`, or `-∞` where a point is `outside` the support. NaN in `argument` stays NaN.
#[inline(always)]
fn unless_outside<S: Number>(outside: S::Mask, argument: S, log_density: S) -> S {
    S::select(outside, argument.at_most(S::of(f64::NEG_INFINITY)), log_density)
}

#[cfg(test)]
mod tests;
