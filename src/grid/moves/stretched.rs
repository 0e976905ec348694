//! Integrating over a sampler's noise, far into its tails, without a density.

use crate::dist::{Draws, HALF_LN_TAU, Noise};
use crate::{Number, Real};

/// Noise for one of `count` weighted runs of a sampler.
///
/// The first draw follows the midpoint rule and the next three an evenly spread sequence, all
/// stretched to visit the tails more than their share. Further draws are plainly random.
pub(in crate::grid) struct Stretched {
    count: usize,
    run: usize,
    /// The draws made in this run.
    used: usize,
    weight: f64,
    draws: Draws,
}

impl Stretched {
    pub fn new(count: usize) -> Self {
        Self { count, run: 0, used: 0, weight: 1.0, draws: Draws::new(0) }
    }

    /// A typical result of `sample`, and whether it took more than one draw.
    pub fn typical<R>(sample: impl FnOnce(&mut Self) -> R) -> (R, bool) {
        let mut noise = Self::new(1);
        (sample(&mut noise), noise.used > 1)
    }

    /// The result of the `run`th run, and its weight. The weights average about one.
    pub fn run<R>(&mut self, run: usize, sample: impl FnOnce(&mut Self) -> R) -> (R, f64) {
        (self.run, self.used, self.weight) = (run, 0, 1.0);
        (sample(self), self.weight)
    }

    fn position(&mut self) -> Option<f64> {
        /// The fractions of the golden ratio, √2 and √3.
        const STRIDES: [f64; 3] =
            [0.618_033_988_749_895, 0.414_213_562_373_095, 0.732_050_807_568_877];
        self.used += 1;
        if self.used == 1 {
            return Some((self.run as f64 + 0.5) / self.count as f64);
        }
        let turns = 0.5 + self.run as f64 * STRIDES.get(self.used - 2)?;
        Some((turns - Number::floor(turns)).clamp(1e-9, 1.0 - 1e-9))
    }
}

impl<T: Real> Noise<T> for Stretched {
    fn normal(&mut self) -> T {
        let Some(u) = self.position() else { return self.draws.normal() };
        let z = Number::ln(u / (1.0 - u));
        self.weight *= Number::exp(-0.5 * z * z - HALF_LN_TAU) / (u * (1.0 - u));
        T::of(z)
    }

    fn uniform(&mut self) -> T {
        let Some(u) = self.position() else { return self.draws.uniform() };
        // Samplers put their tails at either end, or in the middle.
        let half = Number::floor(2.0 * u).min(1.0);
        let u = if self.count == 1 { 0.5 } else { (2.0 * u - half).max(1e-9) };
        let (low, high) = (Number::powi(u, 3), Number::powi(1.0 - u, 3));
        self.weight *= 3.0 * Number::powi(u * (1.0 - u) / (low + high), 2);
        let least = T::of(0.5) * T::EPSILON;
        let within = T::of(0.5 * low / (low + high)).at_least(least).at_most(T::of(0.5) - least);
        T::of(0.5 * half) + within
    }
}
