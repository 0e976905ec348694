//! The part of a pair's regression that reads the size of the observation's surprise.

use core::f64::consts::FRAC_2_PI;

use super::Pair;
use crate::Number;
use crate::numeric::matrix::{add_product, affine, array, product, transpose};

impl<const D: usize, const P: usize> Pair<D, P> {
    /// The same pair with this `G`.
    #[must_use]
    pub const fn with_magnitude_gain(self, magnitude_gain: [[f64; P]; D]) -> Self {
        Self { magnitude_gain, ..self }
    }

    pub(super) fn reads_magnitudes(&self) -> bool {
        self.magnitude_gain != [[0.0; P]; D]
    }

    /// The mean of `|r|` in a component.
    pub(super) fn usual_magnitude(&self, p: usize) -> f64 {
        Number::sqrt(FRAC_2_PI * self.observation.covariance[p][p])
    }

    /// A pair without `G` that gives the state the same moments, if `r` is this `surprise`. A
    /// component that is NaN adds noise, which by symmetry is uncorrelated with `r`.
    pub(super) fn given_surprise(&self, surprise: &[f64; P]) -> Self {
        type S = f64;
        if !self.reads_magnitudes() {
            return *self;
        }
        let (gain, noise) = (&self.magnitude_gain, &self.observation.covariance);
        let excess = array![P; p => if surprise[p].is_nan() { 0.0 } else { surprise[p].abs() - self.usual_magnitude(p) }];
        let covariance = |p: usize, q: usize| {
            let scale = Number::sqrt(noise[p][p]) * Number::sqrt(noise[q][q]);
            let rho = if p == q { 1.0 } else { (noise[p][q] / scale).clamp(-1.0, 1.0) };
            FRAC_2_PI * scale * (Number::sqrt(1.0 - rho * rho) + rho * Number::asin(rho) - 1.0)
        };
        let unseen = array![P, P; p, q => if surprise[p].is_nan() && surprise[q].is_nan() { covariance(p, q) } else { 0.0 }];
        let mut plain = self.with_magnitude_gain([[0.0; P]; D]);
        plain.state.offset = affine(gain, &excess, &self.state.offset);
        plain.state.covariance =
            add_product(&self.state.covariance, &product(gain, &unseen), &transpose(gain));
        plain
    }

    /// `r`, if `next` follows `before`.
    pub(super) fn surprise(&self, before: &[f64; P], next: &[f64; P]) -> [f64; P] {
        let expected = affine(&self.observation.matrix, before, &self.observation.offset);
        core::array::from_fn(|p| next[p] - expected[p])
    }
}
