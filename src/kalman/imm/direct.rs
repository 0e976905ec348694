//! The usual step of each regime, on covariances.

use super::mixture::{Beliefs, Candidates, is_whole};
use crate::Real;
use crate::kalman::arithmetic::column::{Kernel, Rows};
use crate::kalman::arithmetic::covariance::{
    Readings, add_squares, conclude, factorise, floors, noise_matrix, spread,
};
use crate::kalman::arithmetic::factor::{Response, load};
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::recursion::checks::{log_peak, seen};
use crate::model::{ConditionallyGaussian, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::matrix::array;

pub(super) struct Directly<'a, M: ConditionallyGaussian, T, const D: usize, const K: usize> {
    pub model: &'a M,
    pub beliefs: &'a Beliefs<T, D, K>,
    pub step: &'a Step<M>,
    pub found: &'a mut Candidates<T, D, K>,
}

/// A mean, and the columns of a covariance.
type Moments<T, V, const D: usize> = ([T; D], [V; D]);

/// The moments of the real states in a mixture, whose `weights` sum to 1.
#[inline(always)]
fn mixed<X: Space, S: Real, V: Rows<S, D>, const D: usize, const K: usize>(
    parts: &[Moments<S, V, D>; K],
    weights: &[S; K],
) -> Moments<S, V, D> {
    // Offsets are from the heaviest part, so that a far and light one costs no digits.
    let heaviest = (1..K).fold(0, |best, n| if weights[n] > weights[best] { n } else { best });
    let (origin, mut offsets, mut shift) = (&parts[heaviest].0, [V::zero(); K], V::zero());
    for n in 0..K {
        let offset = X::minus(&parts[n].0, origin);
        offsets[n] = V::load(&array![D; i => if is_whole::<X>(i) { S::zero() } else { offset[i] }]);
        shift.add_scaled(&offsets[n], weights[n], 0);
    }
    let mut covariance = [V::zero(); D];
    for n in 0..K {
        offsets[n].add_scaled(&shift, -S::one(), 0);
        let weighted = offsets[n].scaled(weights[n]);
        for j in 0..D {
            if !is_whole::<X>(j) {
                covariance[j].add_scaled(&parts[n].1[j], weights[n], 0);
                covariance[j].add_scaled(&weighted, offsets[n].get(j), 0);
            }
        }
    }
    (X::plus(origin, &shift.store()), covariance)
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize> Directly<'_, M, T, D, K>
where
    M: ConditionallyGaussian<Real = T, State = [T; D], Observation = [T; P]>,
{
    /// The moments a step on, in the regime of `point`.
    #[inline(always)]
    fn predicted<V: Rows<T, D>>(&self, belief: &Normal<T, D>, point: [T; D]) -> Moments<T, V, D> {
        let law =
            self.model.__next_law(self.step, belief.mean, [T::zero(); P], point).expect("derived");
        let mut columns = Response { columns: &law.columns, projected: false, noise: &law.noise }
            .along::<V, false>(&belief.factor);
        let noise = noise_matrix(&law.noise, M::__DERIVATION.diagonal_noises[0]);
        (law.mean, spread(&mut columns, &belief.factor.pivots, &noise))
    }
}

impl<M, S: Real, const D: usize, const P: usize, const K: usize> Kernel<S, D, P>
    for Directly<'_, M, S, D, K>
where
    M: ConditionallyGaussian<Real = S, State = [S; D], Observation = [S; P]>,
{
    /// `None` if any regime would lose digits.
    type Output = Option<()>;

    #[inline(always)]
    fn with_columns<V: Rows<S, D>, W: Rows<S, P>>(self) -> Option<()> {
        let Self { model, beliefs, step, .. } = self;
        let (mut parts, seen) = ([([S::zero(); D], [V::zero(); D]); K], seen(step));
        for regime in 0..K {
            let (point, mut weights, mut total) =
                (StateSpace::<M>::in_regime([S::zero(); D], regime), [S::zero(); K], S::of(-0.0));
            for n in 0..K {
                let belief = &beliefs.laws[n];
                let mean = StateSpace::<M>::in_regime(belief.mean, n);
                weights[n] =
                    model.__regime_probability(step, mean, [S::zero(); P], point).expect("derived")
                        * S::of(beliefs.probabilities[n]);
                total += weights[n];
                // A step that reads the old regime comes before the mixing.
                if const { M::__READS_OLD_REGIME } {
                    if regime == 0 || M::__READS_NEW_REGIME {
                        parts[n] = self.predicted(&Normal { mean, ..*belief }, point);
                    }
                } else if regime == 0 {
                    parts[n].0 = mean;
                    add_squares(
                        &mut parts[n].1,
                        S::one(),
                        &mut load(&belief.factor.columns),
                        &belief.factor.pivots,
                    );
                }
            }
            // A regime that cannot be reached keeps a sane law all the same.
            let (is_reached, inverse) = (total > S::MIN_POSITIVE, total.recip());
            weights = array![K; n => if is_reached { weights[n] * inverse } else { S::of(beliefs.probabilities[n]) }];
            let (mut mean, mut covariance) = mixed::<StateSpace<M>, S, V, D, K>(&parts, &weights);
            if const { !M::__READS_OLD_REGIME } {
                let mut start = Normal { mean, ..Normal::independent(S::zero()) };
                factorise(&covariance, &floors(&covariance), &mut start.factor).then_some(())?;
                (mean, covariance) = self.predicted(&start, point);
            }
            mean = array![D; i => if is_whole::<StateSpace<M>>(i) { point[i] } else { mean[i] }];

            let law = model.__observation_law(step, mean).expect("derived");
            let noise = &noise_matrix(&law.noise, M::__DERIVATION.diagonal_noises[1]);
            let innovations = &ObservationSpace::<M>::minus(&step.observation, &law.mean);
            let readings = seen.contains(&true).then_some(Readings {
                columns: &law.columns,
                basis: None,
                noise,
                innovations,
                seen: &seen,
            });
            let found = &mut *self.found;
            let correction = conclude::<S, V, W, D, P>(
                &mut covariance,
                readings,
                &mut found.laws[regime].factor,
            )?;
            mean = StateSpace::<M>::plus(&mean, &correction.shift);
            (found.laws[regime].mean, found.moments[regime].0) = (mean, mean);
            for j in 0..D {
                found.moments[regime].1[j] = covariance[j].store();
            }
            (found.prior[regime], found.distances[regime], found.narrowest[regime]) =
                (total, correction.distance, S::one());
            found.log_densities[regime] = S::of(log_peak(&correction.variances, &seen).to_f64())
                - S::of(0.5) * correction.distance;
        }
        Some(())
    }
}
