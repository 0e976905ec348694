//! The gamma distribution, and the exponential one.

use super::parts::{finite, positive};
use super::sampled::scalar_draw;
use super::stirling::{cancels, deviance, factorial_excess};
use super::{ATTEMPTS, Distribution, Noise, is_discrete, times_ln, unless_outside};
use crate::{Mask, Number, Real};

/// The gamma distribution by shape and scale. Its mean is `shape * scale`.
#[derive(Clone, Copy, Debug)]
pub struct Gamma<S> {
    pub(super) shape: S,
    pub(super) scale: S,
    pub(super) inverse_scale: S,
    ln_gamma: S,
    /// `ln Γ(shape) + shape ln(scale)`
    normaliser: S,
}

impl<S: Number> Gamma<S> {
    /// With `shape > 0` and `scale > 0`.
    #[inline(always)]
    pub fn new(shape: S, scale: S) -> Self {
        let (shape, scale) = (positive(shape), positive(scale));
        Self::from_parts(shape, shape.ln_gamma(), scale, scale.recip(), scale.ln())
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(shape: S, ln_gamma: S, scale: S, inverse_scale: S, ln_scale: S) -> Self {
        Self {
            shape,
            scale,
            inverse_scale,
            ln_gamma,
            normaliser: shape.mul_add(ln_scale, ln_gamma),
        }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn log_density_from_parts(&self, x: S, ln_x: S) -> S {
        let power = times_ln(self.shape - S::of(1.0), ln_x);
        let mut inside = power - x.mul_add(self.inverse_scale, self.normaliser);
        // Free of the scale, which is usually all that differs among particles.
        let large = cancels(power.abs() + self.ln_gamma);
        if large.any() {
            let (shape, z, reach) = (self.shape, x * self.inverse_scale, S::of(1e6));
            // Farther out nothing cancels, and a ratio could overflow.
            let near = large & shape.less(z * reach) & z.less(shape * reach);
            let peak = shape.ln() - factorial_excess(shape);
            inside = S::select(near, peak - deviance(shape, z, shape - z) - ln_x, inside);
        }
        unless_outside(x.less(S::of(0.0)), self.normaliser, inside)
    }
}

impl<S: Number> Distribution<S> for Gamma<S> {
    super::has_tails!();
    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        // A tiny shape underflows to zero, where its own density is infinite.
        (standard_gamma(self.shape, noise) * self.scale).at_least(S::splat(S::Real::MIN_POSITIVE))
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        self.log_density_from_parts(x, x.ln())
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.shape * self.scale
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.shape * self.scale * self.scale
    }
}

/// A draw of unit scale.
#[inline(always)]
pub(super) fn standard_gamma<S: Number>(shape: S, noise: &mut impl Noise<S>) -> S {
    if let Some(value) =
        scalar_draw(noise, [shape], |[shape]| rand_distr::Gamma::new(shape, 1.0).ok())
    {
        return value;
    }
    let (value, ln_factor) = standard_gamma_parts(shape, noise);
    if shape.less(S::of(1.0)).any() { value * ln_factor.exp() } else { value }
}

/// A draw of unit scale as a value, and the logarithm of a factor that a tiny shape underflows.
///
/// Marsaglia and Tsang's method (2000). Lanes retry together until each has accepted.
#[inline(always)]
pub(super) fn standard_gamma_parts<S: Number>(shape: S, noise: &mut impl Noise<S>) -> (S, S) {
    let (zero, one) = (S::of(0.0), S::of(1.0));
    let boosted = shape.less(one);
    let centre = shape + S::select(boosted, S::of(2.0 / 3.0), S::of(-1.0 / 3.0));
    let spread = (S::of(9.0) * centre).sqrt().recip();
    let (mut value, mut done) = (centre, !centre.is_finite());
    for _ in 0..ATTEMPTS {
        let z = noise.normal();
        let e = spread * z;
        // 1 - v + ln v at v = (1 + e)³, arranged so that a large shape loses less to rounding.
        let excess = S::of(3.0) * (e.ln_1p() - e) - e * e * (S::of(3.0) + e);
        let accepted = noise.uniform().ln().less(centre.mul_add(excess, S::of(0.5) * z * z));
        value = S::select(accepted & !done, centre * (one + e).powi(3), value);
        done = done | accepted;
        if done.all() {
            break;
        }
    }
    if boosted.any() {
        (value, S::select(boosted, noise.uniform().ln() / shape, zero))
    } else {
        (value, zero)
    }
}

/// The exponential distribution. Its mean is `1 / rate`.
#[derive(Clone, Copy, Debug)]
pub struct Exponential<S> {
    pub(super) rate: S,
    mean: S,
    ln_rate: S,
}

impl<S: Number> Exponential<S> {
    /// With `rate > 0`.
    #[inline(always)]
    pub fn new(rate: S) -> Self {
        let rate = finite(positive(rate));
        Self::from_parts(rate, rate.recip(), rate.ln())
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(rate: S, inverse_rate: S, ln_rate: S) -> Self {
        Self { rate, mean: inverse_rate, ln_rate }
    }
}

impl<S: Number> Distribution<S> for Exponential<S> {
    super::has_tails!();
    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        match scalar_draw::<S, _, _, f64, 0>(noise, [], |[]| Some(rand_distr::Exp1)) {
            Some(value) => value * self.mean,
            None => -noise.uniform().ln() * self.mean,
        }
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        unless_outside(x.less(S::of(0.0)), self.rate, (-x).mul_add(self.rate, self.ln_rate))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.mean
    }

    #[inline(always)]
    fn variance(&self) -> S {
        self.mean * self.mean
    }
}
