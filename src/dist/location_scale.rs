//! Distributions that shift and stretch a standard shape.

use core::f64::consts::{LN_2, PI, TAU};

use super::parts::{nonnegative, positive};
use super::sampled::scalar_draw;
use super::{Distribution, HALF_LN_TAU, Noise, is_discrete, unless_outside};
use crate::{Mask, Number, Real};

/// A scale with its inverse and its logarithm. Whichever a caller leaves unused is never computed.
///
/// A scale of zero is a point mass, whose log-density is `+∞` on the point and `-∞` off it.
#[derive(Clone, Copy, Debug)]
pub struct Scale<S> {
    pub(super) value: S,
    pub(super) inverse: S,
    pub(super) ln: S,
}

impl<S: Number> Scale<S> {
    /// A scale of `value >= 0`.
    #[inline(always)]
    pub fn new(value: S) -> Self {
        let value = nonnegative(value);
        Self { value, inverse: value.recip(), ln: value.ln() }
    }

    /// A scale of `exp(ln)`. A log-density then costs one `exp`, and no `ln` or division.
    #[inline(always)]
    pub fn from_ln(ln: S) -> Self {
        Self { value: ln.exp(), inverse: (-ln).exp(), ln }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(value: S, inverse: S, ln: S) -> Self {
        Self { value, inverse, ln }
    }

    /// Whether no lane is near enough to a point mass to need a guard. For a scale that the
    /// particles share, this is settled outside their loop.
    #[inline(always)]
    fn is_spread(&self) -> bool {
        self.inverse.less(S::of(f64::INFINITY)).all()
    }

    #[inline(always)]
    pub(super) fn standardise(&self, deviation: S) -> S {
        S::select(deviation.equals(S::of(0.0)), deviation, deviation * self.inverse)
    }

    /// Whether all the probability lies at this `deviation`.
    #[inline(always)]
    pub(super) fn is_point(&self, deviation: S) -> S::Mask {
        self.value.equals(S::of(0.0)) & deviation.equals(S::of(0.0))
    }

    /// `constant - weight * distance - ln(scale)`, where an infinite distance beats a zero scale.
    #[inline(always)]
    fn log_density(&self, constant: S, weight: S, deviation: S, distance: S) -> S {
        // Settled by the deviation, which is known long before the distance.
        let ceiling =
            S::select(deviation.equals(S::of(0.0)), S::of(f64::INFINITY), S::splat(S::Real::MAX));
        (-weight).mul_add(distance, (constant - self.ln).at_most(ceiling))
    }
}

/// The normal distribution.
#[derive(Clone, Copy, Debug)]
pub struct Normal<S> {
    pub(super) mean: S,
    pub(super) sd: Scale<S>,
}

impl<S: Number> Normal<S> {
    /// With a standard deviation `sd >= 0`.
    #[inline(always)]
    pub fn new(mean: S, sd: S) -> Self {
        Self::with_scale(mean, Scale::new(sd))
    }

    /// With a prepared standard deviation.
    #[inline(always)]
    pub fn with_scale(mean: S, sd: Scale<S>) -> Self {
        Self { mean, sd }
    }
}

impl<S: Number> Distribution<S> for Normal<S> {
    const __IS_NORMAL: bool = true;
    super::has_tails!();
    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        noise.normal().mul_add(self.sd.value, self.mean)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        if self.sd.is_spread() {
            let z = (x - self.mean) * self.sd.inverse;
            return S::of(-0.5).mul_add(z * z, S::of(-HALF_LN_TAU) - self.sd.ln);
        }
        let z = self.sd.standardise(x - self.mean);
        self.sd.log_density(S::of(-HALF_LN_TAU), S::of(0.5), x - self.mean, z * z)
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.mean
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.sd.value * self.sd.value
    }
}

/// The distribution of a value whose logarithm is normal.
#[derive(Clone, Copy, Debug)]
pub struct LogNormal<S>(pub(super) Normal<S>);

impl<S: Number> LogNormal<S> {
    /// With the mean and the standard deviation of the logarithm.
    #[inline(always)]
    pub fn new(mean: S, sd: S) -> Self {
        Self(Normal::new(mean, sd))
    }

    /// With a prepared standard deviation of the logarithm.
    #[inline(always)]
    pub fn with_scale(mean: S, sd: Scale<S>) -> Self {
        Self(Normal::with_scale(mean, sd))
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn log_density_from_parts(&self, x: S, ln_x: S) -> S {
        unless_outside(x.less_or_equal(S::of(0.0)), self.0.sd.ln, self.0.log_density(ln_x) - ln_x)
    }
}

impl<S: Number> Distribution<S> for LogNormal<S> {
    super::has_tails!();
    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        self.0.sample(noise).exp()
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        self.log_density_from_parts(x, x.ln())
    }

    #[inline(always)]
    fn mean(&self) -> S {
        let sd = self.0.sd.value;
        (S::of(0.5) * sd).mul_add(sd, self.0.mean).exp()
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.0.variance().exp_m1() * self.mean().powi(2)
    }
}

/// Student's t distribution, shifted and scaled. Its variance is `scale² df / (df - 2)`.
#[derive(Clone, Copy, Debug)]
pub struct StudentT<S> {
    pub(super) df: S,
    pub(super) inverse_df: S,
    pub(super) constant: S,
    pub(super) location: S,
    pub(super) scale: Scale<S>,
}

/// The log-density of the standard t distribution at zero.
#[inline(always)]
pub fn student_t_constant<S: Number>(df: S) -> S {
    let half = S::of(0.5);
    let direct =
        df.mul_add(half, half).ln_gamma() - (half * df).ln_gamma() - half * (S::of(PI) * df).ln();
    // The two gamma functions cancel for large `df`, where their expansion is exact enough.
    let (inverse, square) = (df.recip(), (df * df).recip());
    let series =
        square.mul_add(S::of(17.0 / 112.0), S::of(-0.05)).mul_add(square, S::of(1.0 / 24.0));
    let expanded = square.mul_add(series, S::of(-0.25)).mul_add(inverse, S::of(-HALF_LN_TAU));
    S::select(df.less(S::of(50.0)), direct, expanded)
}

impl<S: Number> StudentT<S> {
    /// With `df > 0` degrees of freedom and `scale >= 0`.
    #[inline(always)]
    pub fn new(df: S, location: S, scale: S) -> Self {
        let df = positive(df);
        Self::from_parts(df, df.recip(), student_t_constant(df), location, Scale::new(scale))
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(df: S, inverse_df: S, constant: S, location: S, scale: Scale<S>) -> Self {
        Self { df, inverse_df, constant, location, scale }
    }
}

impl<S: Number> Distribution<S> for StudentT<S> {
    #[inline(always)]
    fn log_tail_and_overshoot(&self, x: S, tail: super::Tail) -> Option<[S; 2]> {
        Some(self.tail_parts(x, tail))
    }

    is_discrete!(false);

    /// Bailey's polar method (1994), with the angle drawn directly so that nothing is rejected.
    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        if let Some(z) = scalar_draw(noise, [self.df], |[df]| rand_distr::StudentT::new(df).ok()) {
            return z.mul_add(self.scale.value, self.location);
        }
        let radius =
            (self.df * (S::of(-2.0) * self.inverse_df * noise.uniform().ln()).exp_m1()).sqrt();
        (radius * (S::of(TAU) * noise.uniform()).cos()).mul_add(self.scale.value, self.location)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let (z, half) = (self.scale.standardise(x - self.location), S::of(0.5));
        let (mut odds, mut weight) = (z * z * self.inverse_df, self.df.mul_add(half, half));
        let overflowed = odds.equals(S::of(f64::INFINITY));
        if overflowed.any() {
            // The root's logarithm is half as large, and beside either the 1 is lost.
            odds = S::select(overflowed, z.abs() * self.inverse_df.sqrt(), odds);
            weight = S::select(overflowed, weight + weight, weight);
        }
        self.scale.log_density(self.constant, weight, x - self.location, odds.ln_1p())
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.location
    }

    #[inline(always)]
    fn variance(&self) -> S {
        let excess = self.df - S::of(2.0);
        S::select(S::of(0.0).less(excess), self.df / excess, S::of(1.0)) * self.scale.value.powi(2)
    }
}

/// The Laplace, or double exponential, distribution. Its variance is `2 scale²`.
#[derive(Clone, Copy, Debug)]
pub struct Laplace<S> {
    pub(super) location: S,
    pub(super) scale: Scale<S>,
}

impl<S: Number> Laplace<S> {
    /// With `scale >= 0`.
    #[inline(always)]
    pub fn new(location: S, scale: S) -> Self {
        Self::with_scale(location, Scale::new(scale))
    }

    /// With a prepared scale.
    #[inline(always)]
    pub fn with_scale(location: S, scale: Scale<S>) -> Self {
        Self { location, scale }
    }
}

impl<S: Number> Distribution<S> for Laplace<S> {
    super::has_tails!();
    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let signed = noise.uniform().mul_add(S::of(2.0), S::of(-1.0));
        signed.abs().ln().copysign(signed).mul_add(self.scale.value, self.location)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let z = self.scale.standardise(x - self.location);
        self.scale.log_density(S::of(-LN_2), S::of(1.0), x - self.location, z.abs())
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.location
    }

    #[inline(always)]
    fn variance(&self) -> S {
        S::of(2.0) * self.scale.value.powi(2)
    }
}

/// The uniform distribution on an interval.
#[derive(Clone, Copy, Debug)]
pub struct Uniform<S> {
    pub(super) low: S,
    pub(super) high: S,
    pub(super) width: Scale<S>,
}

impl<S: Number> Uniform<S> {
    /// With `low <= high`.
    #[inline(always)]
    pub fn new(low: S, high: S) -> Self {
        Self::from_parts(low, high, Scale::new(high - low))
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(low: S, high: S, width: Scale<S>) -> Self {
        Self { low, high, width }
    }
}

impl<S: Number> Distribution<S> for Uniform<S> {
    super::has_tails!();
    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        noise.uniform().mul_add(self.width.value, self.low).at_most(self.high)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let inside = S::select(x.is_nan(), x, -self.width.ln);
        unless_outside(x.less(self.low) | self.high.less(x), self.width.ln, inside)
    }

    #[inline(always)]
    fn mean(&self) -> S {
        S::of(0.5).mul_add(self.width.value, self.low)
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.width.value.powi(2) / S::of(12.0)
    }
}
