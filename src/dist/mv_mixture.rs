//! A choice among multivariate normal distributions.

use super::{Categorical, Distribution, MvNormal, Noise, if_valid, in_every_lane};
use crate::numeric::matrix::array;
use crate::{Mask, Number};

/// One of `K` normal distributions of a vector, chosen at random once for all its entries.
///
/// An engine that works with moments sees the normal distribution that has the mixture's.
#[derive(Clone, Copy, Debug)]
pub struct MvMixture<S, const N: usize, const K: usize> {
    choice: Categorical<S, K>,
    components: [MvNormal<S, N>; K],
}

impl<S: Number, const N: usize, const K: usize> MvMixture<S, N, K> {
    /// With probabilities in proportion to `weights`, none negative and not all zero.
    #[inline(always)]
    pub fn new(weights: [S; K], components: [MvNormal<S, N>; K]) -> Self {
        const { assert!(K > 0, "a mixture needs a component") };
        Self { choice: Categorical::new(weights), components }
    }

    /// Draws a vector.
    #[inline(always)]
    pub fn sample<R: Noise<S>>(&self, noise: &mut R) -> [S; N] {
        if !R::RANDOM {
            return self.matching_normal().sample(noise);
        }
        let index = self.choice.sample(noise);
        let x = self.component(index).sample(noise);
        array![N; i => if_valid(index, x[i])]
    }

    /// Draws the entries that are NaN in `observed`, given the others, which it keeps.
    #[inline(always)]
    pub fn sample_missing<R: Noise<S>>(&self, observed: [S; N], noise: &mut R) -> [S; N] {
        if !R::RANDOM {
            return self.matching_normal().sample_missing(observed, noise);
        }
        let (mut choice, mut any_seen) = (self.choice, in_every_lane::<S>(false));
        for i in 0..N {
            any_seen = any_seen | !observed[i].is_nan();
        }
        if any_seen.any() {
            // What was seen says which component is at work, unless none can explain it.
            let (peak, ratios) = choice.relative(self.marginal_log_densities(observed));
            let (silent, one) = (peak.equals(S::of(f64::NEG_INFINITY)), S::of(1.0));
            choice = Categorical::new(
                array![K; k => choice.probability(k) * S::select(silent, one, ratios[k])],
            );
        }
        let index = choice.sample(noise);
        let x = self.component(index).sample_missing(observed, noise);
        array![N; i => S::select(observed[i].is_nan(), if_valid(index, x[i]), x[i])]
    }

    /// The logarithm of the density.
    #[inline(always)]
    pub fn log_density(&self, x: [S; N]) -> S {
        self.choice.ln_average(array![K; k => self.components[k].log_density(x)])
    }

    /// The log-density of the entries of `observed` that are not NaN.
    #[inline(always)]
    pub fn marginal_log_density(&self, observed: [S; N]) -> S {
        self.choice.ln_average(self.marginal_log_densities(observed))
    }

    /// The mean.
    #[inline(always)]
    pub fn mean(&self) -> [S; N] {
        array![N; i => self.choice.centred(array![K; k => self.components[k].mean()[i]]).0]
    }

    #[inline(always)]
    fn marginal_log_densities(&self, observed: [S; N]) -> [S; K] {
        let (components, mut any_missing) = (&self.components, in_every_lane::<S>(false));
        for i in 0..N {
            any_missing = any_missing | observed[i].is_nan();
        }
        if !any_missing.any() {
            return array![K; k => components[k].log_density(observed)];
        }
        array![K; k => {
            MvNormal::marginal_log_density(components[k].mean(), components[k].covariance(), observed)
        }]
    }

    #[inline(always)]
    fn component(&self, index: S) -> MvNormal<S, N> {
        let mut chosen = self.components[0];
        for k in 1..K {
            chosen = MvNormal::select(index.equals(S::of(k as f64)), &self.components[k], &chosen);
        }
        chosen
    }

    #[inline(always)]
    fn matching_normal(&self) -> MvNormal<S, N> {
        let (mut offsets, mut within) = ([[S::of(0.0); K]; N], [[[S::of(0.0); N]; N]; K]);
        for i in 0..N {
            offsets[i] = self.choice.centred(array![K; k => self.components[k].mean()[i]]).1;
        }
        for k in 0..K {
            within[k] = self.components[k].covariance();
        }
        let covariance = array![N, N; i, j => {
            self.choice.average(array![K; k => offsets[i][k].mul_add(offsets[j][k], within[k][i][j])])
        }];
        MvNormal::new(self.mean(), covariance)
    }
}
