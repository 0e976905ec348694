//! Whole-number states among the sampled ones.
//!
//! The state is normal only once its regime is known. So a prediction holds the step before as it
//! is, and each use of it works out the law for the regime at hand.

use super::{Forward, Marginalised};
use crate::dist::Noise;
use crate::kalman::{Factored, Normal};
use crate::model::{Array, ConditionallyLinear, Domain, Layout, Space, StateSpace, Step, select};
use crate::numeric::matrix::array;
use crate::{Mask, Number, Real};

/// With up to this many regimes, each particle tries them all against the observation.
pub(super) const FEW: usize = 8;

impl<M, T: Real, const D: usize, const Q: usize, const L: usize> Marginalised<M>
where
    M: ConditionallyLinear<Real = T, State = [T; D], Nonlinear = [T; Q], Linear = [T; L]>,
{
    #[inline(always)]
    pub(super) fn is_whole(k: usize) -> bool {
        matches!(StateSpace::<M>::domain(M::ORDER[k]), Domain::Whole(_))
    }

    #[inline(always)]
    pub(super) fn packed<S: Number>(past: Option<&Forward<S, Q, L>>) -> Normal<S, D> {
        let mut packed = Factored::<D>::zeros();
        if let Some((nonlinear, linear)) = past {
            packed.mean[..Q].copy_from_slice(nonlinear);
            packed.mean[Q..].copy_from_slice(&linear.mean);
            packed.factor.pivots[Q..].copy_from_slice(&linear.factor.pivots);
            for i in 0..L {
                packed.factor.columns[Q + i][Q..].copy_from_slice(&linear.factor.columns[i]);
            }
        }
        packed
    }

    #[inline(always)]
    pub(super) fn unpacked<S: Number>(packed: &Normal<S, D>) -> Forward<S, Q, L> {
        (array![Q; k => packed.mean[k]], packed.block(Q, array![L; i => packed.mean[Q + i]]))
    }

    /// A sample in this `regime`.
    #[inline(always)]
    fn in_regime<S: Number>(regime: usize) -> [S; Q] {
        let point = StateSpace::<M>::in_regime([S::of(0.0); D], regime);
        array![Q; k => point[M::ORDER[k]]]
    }

    /// The probability of the `next` sample's regime, after these `nonlinear` states.
    #[inline(always)]
    pub(super) fn chance<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        nonlinear: &[S; Q],
        next: &[S; Q],
    ) -> S {
        let (none, unread) = ([S::of(0.0); L], M::Observation::build(|_| S::of(0.0)));
        let (state, point) = (Self::join(nonlinear, &none), Self::join(next, &none));
        self.model.__regime_probability(step, state, unread, point).expect("derived")
    }

    #[inline(always)]
    pub(super) fn law_in_drawn_regime<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        past: Option<&Forward<S, Q, L>>,
        noise: &mut impl Noise<S>,
    ) -> Normal<S, D> {
        let (zero, mut rest) = (S::of(0.0), noise.uniform());
        let before = if let Some(past) = past { past.0 } else { [zero; Q] };
        let mut drawn = [S::of(f64::NAN); Q];
        for regime in 0..StateSpace::<M>::REGIMES {
            let next = Self::in_regime(regime);
            let chance = self.chance(step, &before, &next);
            // The last possible regime also takes what rounding leaves over.
            let reached = zero.less(rest) & zero.less(chance);
            drawn = array![Q; k => S::select(reached, next[k], drawn[k])];
            rest -= chance;
        }
        self.law_after(step, past, &drawn)
    }

    /// Takes the step in every regime, and keeps one by its posterior probability. A rare regime
    /// that explains the observation is then found by every particle.
    #[inline(always)]
    pub(super) fn try_every_regime<S: Number<Real = T>, const P: usize>(
        &self,
        step: &Step<M>,
        past: Option<&Forward<S, Q, L>>,
        noise: &mut impl Noise<S>,
    ) -> (Forward<S, Q, L>, S)
    where
        M: ConditionallyLinear<Observation = [T; P]>,
    {
        let zero = S::of(0.0);
        let before = if let Some(past) = past { past.0 } else { [zero; Q] };
        // The weights so far sum to `total exp(peak)`.
        let (mut kept, mut peak, mut total) =
            (([zero; Q], Factored::<L>::zeros()), S::splat(-T::MAX), zero);
        for regime in 0..StateSpace::<M>::REGIMES {
            let next = Self::in_regime(regime);
            let chance = self.chance(step, &before, &next);
            if chance.equals(zero).all() {
                continue;
            }
            let (forward, gain) =
                self.draw_and_take_in(step, &self.law_after(step, past, &next), noise);
            let gain = S::select(chance.equals(zero), S::of(f64::NEG_INFINITY), gain);
            let top = peak.maximum_with(gain);
            let weight = chance * (gain - top).exp();
            (peak, total) = (top, total.mul_add((peak - top).exp(), weight));
            let taken = (noise.uniform() * total).less(weight);
            kept = select::<([T; Q], Factored<L>), S>(taken, &forward, kept);
        }
        (kept, peak + total.ln())
    }
}
