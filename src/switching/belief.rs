//! What is known after one step, with the regimes across SIMD lanes.

use core::f64::consts::LN_2;

use super::Joint;
use crate::engine::State;
use crate::model::{Estimate, Gaussian, Health, Moments};
use crate::numeric::matrix::{array, mirrored};
use crate::numeric::{Isa, Lanes};
use crate::{Error, Number, Real};

/// One number for each regime.
#[cfg(not(scalar_kernels))]
pub(super) type Row<T, const K: usize> = crate::numeric::InlineTable<T, K, 1>;

/// Scalars need no padding.
#[cfg(scalar_kernels)]
#[derive(Clone, Debug)]
pub(super) struct Row<T, const K: usize>([T; K]);

#[cfg(scalar_kernels)]
const _: () = {
    impl<T: Real, const K: usize> Default for Row<T, K> {
        fn default() -> Self {
            Self([T::zero(); K])
        }
    }

    impl<T, const K: usize> core::ops::Deref for Row<T, K> {
        type Target = [T];
        #[inline(always)]
        fn deref(&self) -> &[T] {
            &self.0
        }
    }

    impl<T, const K: usize> core::ops::DerefMut for Row<T, K> {
        #[inline(always)]
        fn deref_mut(&mut self) -> &mut [T] {
            &mut self.0
        }
    }
};

/// Something for each regime, which a kernel needs in every lane.
pub(super) trait PerRegime<T: Real> {
    fn of<I: Isa>(&self, regime: usize) -> Lanes<T, I>;
}

impl<T: Real> PerRegime<T> for [T] {
    #[inline(always)]
    fn of<I: Isa>(&self, regime: usize) -> Lanes<T, I> {
        Lanes::splat(self[regime])
    }
}

impl<T: Real, const K: usize> PerRegime<T> for Row<T, K> {
    #[inline(always)]
    fn of<I: Isa>(&self, regime: usize) -> Lanes<T, I> {
        Lanes::splat(self[regime])
    }
}

pub(super) fn rows<E: Default, const N: usize>() -> [E; N] {
    core::array::from_fn(|_| E::default())
}

/// A regime's weight is `scale exp(log_scale)`, with `scale` near 1. That has the range of a
/// logarithm, so no regime is ever lost to underflow, and costs no logarithm.
#[derive(Clone, Debug)]
pub(super) struct Belief<T: Real, const D: usize, const P: usize, const K: usize> {
    pub log_scale: Row<T, K>,
    pub scale: Row<T, K>,
    /// The weights as plain numbers, and their sum.
    pub weights: Row<T, K>,
    pub total: T,
    /// The state's mean given each regime, and the lower triangle of its covariance.
    pub mean: [Row<T, K>; D],
    pub covariance: [[Row<T, K>; D]; D],
    /// `origins[i][j]` is the probability that regime `j` came from `i`.
    pub origins: [Row<T, K>; K],
    /// The observation as the next step's lagged terms read it; 0 where it was missing.
    pub observation: [T; P],
    /// Each regime's law of the state and the observation, if lagged terms must guess the latter.
    pub gap: Option<[Joint<D, P>; K]>,
    pub log_density: f64,
    pub out_of_range: bool,
    pub surprised: bool,
    pub imprecise: bool,
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Default for Belief<T, D, P, K> {
    fn default() -> Self {
        let mut log_scale = Row::<T, K>::default();
        log_scale.fill(T::of(f64::NEG_INFINITY));
        Self {
            log_scale,
            scale: Default::default(),
            weights: Default::default(),
            total: T::one(),
            mean: rows(),
            covariance: core::array::from_fn(|_| rows()),
            origins: rows(),
            observation: [T::zero(); P],
            gap: None,
            log_density: 0.0,
            out_of_range: false,
            surprised: false,
            imprecise: false,
        }
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> State for Belief<T, D, P, K> {}

impl<S: Real, const D: usize, const P: usize, const K: usize> Belief<S, D, P, K> {
    pub fn probabilities(&self) -> [S; K] {
        array![K; j => self.weights[j] / self.total]
    }

    /// The regimes' probabilities a step earlier, from theirs at this step.
    pub fn trace_back(&self, probabilities: &[S; K]) -> [S; K] {
        let earlier = array![K; i => crate::numeric::matrix::dot(probabilities, &self.origins[i])];
        // Rounding would otherwise drift over a long series.
        let inverse = earlier.iter().fold(S::zero(), |sum, &p| sum + p).recip();
        earlier.map(|p| (p * inverse).flushed())
    }

    /// The estimate under these regime probabilities. Later observations tell about the state
    /// only through the regime, so with smoothed probabilities this is the smoothed estimate.
    pub fn estimate(&self, probabilities: &[S; K], step: u64) -> Result<Estimate<S, D>, Error> {
        let mean = array![D; d => crate::numeric::matrix::dot(probabilities, &self.mean[d])];
        let mut covariance = [[S::zero(); D]; D];
        for (a, b) in (0..D).flat_map(|a| (0..a + 1).map(move |b| (a, b))) {
            for j in 0..K {
                let spread = (self.mean[a][j] - mean[a]) * (self.mean[b][j] - mean[b]);
                covariance[a][b] += probabilities[j] * (self.covariance[a][b][j] + spread);
            }
        }
        let moments = Moments::checked(mean, &mirrored(covariance), "the smoothed estimate", step)?;
        Ok(Estimate::new(moments, self.log_density, self.health()))
    }

    #[inline(always)]
    pub fn health(&self) -> Health {
        let Self { out_of_range, surprised, imprecise, .. } = *self;

        Health { out_of_range, surprised, imprecise, ..Health::default() }
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Belief<T, D, P, K> {
    /// Each regime's log-weight and law.
    pub fn regimes(&self) -> [(f64, Joint<D, P>); K] {
        type S = f64;
        core::array::from_fn(|j| {
            let state = Gaussian::new(
                array![D; d => self.mean[d][j].to_f64()],
                mirrored(array![D, D; a, b => self.covariance[a][b][j].to_f64()]),
            );
            let law = match &self.gap {
                Some(laws) => laws[j],
                None => Joint::with_known_observation(state, self.observation.map(T::to_f64)),
            };
            (self.log_scale[j].to_f64() + Number::ln(self.scale[j].to_f64()), law)
        })
    }

    pub fn set_regimes(&mut self, regimes: &[(f64, Joint<D, P>); K]) {
        // A refused step may have left NaN in the lanes past the last regime.
        *self = Self { observation: self.observation, ..Self::default() };
        for (j, (log_weight, law)) in regimes.iter().enumerate() {
            (self.log_scale[j], self.scale[j]) = (T::of(*log_weight), T::one());
            for a in 0..D {
                self.mean[a][j] = T::of(law.state.mean[a]);
                for b in 0..a + 1 {
                    self.covariance[a][b][j] = T::of(law.state.covariance[a][b]);
                }
            }
        }
    }
}

/// One forward step, for a block of new regimes. `terms[i]` comes in as the old regime's `log_scale`
/// plus the logarithm of the kernel from it, and leaves as the probability of having come from it.
/// Returns the new `log_scale` and `scale`.
#[inline(always)]
pub(super) fn sum_over_origins<T: Real, I: Isa>(
    terms: &mut [Lanes<T, I>],
    scales: &(impl PerRegime<T> + ?Sized),
) -> (Lanes<T, I>, Lanes<T, I>) {
    let (mut peak, mut total) = (Lanes::of(f64::NEG_INFINITY), Lanes::of(-0.0));
    for i in 0..terms.len() {
        peak = peak.at_least(terms[i]);
    }
    for i in 0..terms.len() {
        terms[i] = (terms[i] - peak).exp_weight() * scales.of(i);
        total += terms[i];
    }
    // Only a regime that cannot be reached has a total below the smallest scale.
    total = total.at_least(Lanes::of(0.5));
    let inverse = total.recip();
    for term in terms {
        *term *= inverse;
    }
    let (scale, exponent) = total.split_exponent();
    (exponent.mul_add(Lanes::of(LN_2), peak), scale)
}
