//! One step of interacting multiple models.

use super::direct::Directly;
use super::mixture::{Beliefs, Candidates, Mixture, collapse, is_whole, pooled};
use crate::engine::{Engine, Outcome, Tick};
use crate::kalman::arithmetic::column::Kernel;
use crate::kalman::arithmetic::lanewise;
use crate::kalman::arithmetic::normal::{FLUSH_PERIOD, Normal};
use crate::kalman::recursion::checks::{
    is_plain, is_unresolved, is_vanishing, misfit, seen, surprise_limit,
};
use crate::model::{
    ConditionallyGaussian, Estimate, Health, Moments, ObservationSpace, Space, StateSpace, Step,
};
use crate::numeric::matrix::{all_finite, array};
use crate::{Error, Mask, Number, Real, SimdLevel};

pub(super) struct Interaction<'a, M> {
    pub model: &'a M,
    pub level: SimdLevel,
}

#[inline(always)]
fn splat<S: Number, const N: usize>(values: &[S::Real; N]) -> [S; N] {
    array![N; i => S::splat(values[i])]
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize> Interaction<'_, M>
where
    M: ConditionallyGaussian<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Probabilities = [f64; K],
        >,
{
    /// The observation of the step `before`. What is missing there counts as its mean in `state`.
    #[inline(always)]
    pub fn previous(&self, before: Option<&Step<M>>, state: &[T; D]) -> [T; P] {
        let mut previous = [T::zero(); P];
        if let (true, Some(before)) = (M::READS_OBSERVATION, before) {
            if !before.is_complete() {
                previous = self.model.__observation_mean(before, *state).expect("derived");
            }
            before.overwrite_observed(&mut previous);
        }
        previous
    }

    /// Takes the step in each regime: on covariances where that loses no digits, or else in factors.
    #[inline(never)]
    pub fn candidates(
        &self,
        beliefs: &Beliefs<T, D, K>,
        before: Option<&Step<M>>,
        step: &Step<M>,
        found: &mut Candidates<T, D, K>,
    ) {
        if const { !M::__HAS_EXACT_DENSITY && !M::READS_OBSERVATION }
            && step.index > 0
            && (Directly { model: self.model, beliefs, step, found }).run(self.level).is_some()
        {
            return;
        }
        for n in 0..K {
            let point = StateSpace::<M>::in_regime([T::zero(); D], n);
            (found.laws[n], found.prior[n]) = self.predict(beliefs, before, step, point);
            (found.log_densities[n], found.distances[n], found.narrowest[n]) =
                self.update(&mut found.laws[n], step);
            found.moments[n] =
                (found.laws[n].mean, lanewise::covariance::<M, T, D>(&found.laws[n].factor));
        }
    }

    /// The law in the regime of `point` before the reading, and that regime's probability.
    #[inline(always)]
    fn predict<S: Number<Real = T>>(
        &self,
        beliefs: &Beliefs<T, D, K>,
        before: Option<&Step<M>>,
        step: &Step<M>,
        point: [S; D],
    ) -> (Normal<S, D>, S) {
        let (zero, mut total) = (S::of(0.0), S::of(-0.0));
        if step.index == 0 {
            let (law, prior) = (
                self.model.__initial_law(step, point).expect("derived"),
                self.model.__regime_probability(step, point, [zero; P], point).expect("derived"),
            );
            return (Normal { mean: law.mean, factor: law.noise }, prior);
        }
        let (mut parts, mut weights, mut previous) =
            ([Normal::independent(zero); K], [zero; K], [zero; P]);
        // A step that reads the old regime, or what that says of a missing reading, comes first.
        let predicts_first = const { M::__READS_OLD_REGIME || M::READS_OBSERVATION };
        for n in 0..K {
            let (law, part) = (&beliefs.laws[n], &mut parts[n]);
            (part.mean, part.factor.pivots) =
                (splat(&StateSpace::<M>::in_regime(law.mean, n)), splat(&law.factor.pivots));
            for k in 0..D {
                for i in k + 1..D {
                    part.factor.columns[k][i] = S::splat(law.factor.columns[k][i]);
                }
            }
            previous = splat(&self.previous(before, &law.mean));
            weights[n] =
                self.model.__regime_probability(step, part.mean, previous, point).expect("derived")
                    * S::of(beliefs.probabilities[n]);
            total += weights[n];
            if predicts_first {
                *part = lanewise::predict::<M, S, D>(
                    part,
                    &self.model.__next_law(step, part.mean, previous, point).expect("derived"),
                );
            }
        }
        // A regime that cannot be reached keeps a sane law all the same.
        let (is_reached, inverse) = (S::splat(T::MIN_POSITIVE).less(total), total.recip());
        weights = array![K; n => S::select(is_reached, weights[n] * inverse, S::of(beliefs.probabilities[n]))];
        let mut mixed = collapse::<StateSpace<M>, S, D, K>(&mut parts, &weights);
        if !predicts_first {
            mixed = lanewise::predict::<M, S, D>(
                &mixed,
                &self.model.__next_law(step, mixed.mean, previous, point).expect("derived"),
            );
        }
        mixed.mean =
            array![D; i => if is_whole::<StateSpace<M>>(i) { point[i] } else { mixed.mean[i] }];
        (mixed, total)
    }

    /// Returns the reading's log-density, its squared distance, and its least variance.
    #[inline(always)]
    fn update<S: Number<Real = T>>(&self, belief: &mut Normal<S, D>, step: &Step<M>) -> (S, S, S) {
        let (seen, mut narrowest) = (seen(step), S::of(1.0));
        if !seen.contains(&true) {
            return (S::of(0.0), S::of(0.0), narrowest);
        }
        let law = self.model.__observation_law(step, belief.mean).expect("derived");
        let observation =
            array![P; p => if seen[p] { S::splat(step.observation[p]) } else { S::of(f64::NAN) }];
        let innovations = ObservationSpace::<M>::minus(&observation, &law.mean);
        let correction = lanewise::correct::<M, S, D, P>(belief, &law, &observation, &innovations);
        if const { M::__HAS_EXACT_DENSITY } {
            // Heavy tails may explain a far reading; the normal law's peak sets the scale.
            let log_density = self.model.__exact_log_density(step, belief.mean).expect("derived");
            let mut distance = correction.distance;
            if S::of(2.0 * P as f64).less(distance).any() {
                let peak = crate::kalman::arithmetic::factor::Correction {
                    distance: S::of(0.0),
                    ..correction
                }
                .log_density(&observation);
                distance = distance.minimum_with(S::of(2.0) * (peak - log_density));
            }
            return (log_density, distance, narrowest);
        }
        belief.mean = StateSpace::<M>::plus(&belief.mean, &correction.shift);
        for variance in correction.variances {
            narrowest = narrowest.at_most(variance);
        }
        (correction.log_density(&observation), correction.distance, narrowest)
    }

    /// Weighs the regimes by the reading. Returns their probabilities, and the outcome.
    #[inline(always)]
    pub fn conclude(
        &self,
        old: &Beliefs<T, D, K>,
        found: &mut Candidates<T, D, K>,
        Tick { before, step }: Tick<'_, Step<M>>,
    ) -> Result<([f64; K], Outcome<T, D>), Error> {
        let (index, mut best, mut nearest) = (step.index, f64::NEG_INFINITY, T::of(f64::INFINITY));
        for n in 0..K {
            let (prior, log_density) = (found.prior[n], found.log_densities[n].to_f64());
            if prior == T::zero() {
                found.log_densities[n] = T::of(f64::NEG_INFINITY);
            } else if found.narrowest[n] == T::zero() || log_density == f64::INFINITY {
                return Err(Error::NoiselessObservation { step: index });
            } else if !(prior > T::zero()) || log_density.is_nan() {
                let quantity =
                    if prior > T::zero() { "a regime's density" } else { "a regime's probability" };
                return Err(Error::NotFinite { quantity, step: index });
            } else {
                (best, nearest) = (best.at_least(log_density), nearest.at_most(found.distances[n]));
            }
        }
        let (mut probabilities, mut total) = ([0.0; K], 0.0);
        for n in 0..K {
            let gap = found.log_densities[n].to_f64() - best;
            probabilities[n] =
                found.prior[n].to_f64() * if gap == 0.0 { 1.0 } else { Number::exp(gap) };
            total += probabilities[n];
        }
        let log_density = if step.is_observed() { best + Number::ln(total) } else { 0.0 };
        if !log_density.is_finite() {
            return Err(Error::ImpossibleObservation { step: index });
        }
        for n in 0..K {
            probabilities[n] /= total;
            if probabilities[n] == 0.0
                && !(all_finite(&found.moments[n].0)
                    & all_finite(found.moments[n].1.as_flattened()))
            {
                found.laws[n] = Normal::independent(T::zero());
                found.moments[n] = (found.laws[n].mean, [found.laws[n].mean; D]);
            }
            if (index + 1).is_multiple_of(FLUSH_PERIOD) {
                found.laws[n].flush();
            }
        }
        let (mean, covariance) = pooled::<StateSpace<M>, T, D, K>(&probabilities, &found.moments);
        let is_coarse = |i: usize| {
            !is_whole::<StateSpace<M>>(i)
                && is_unresolved(mean[i], covariance[i][i])
                && !self.is_becoming_known(old, step, i)
        };
        let guessed = M::READS_OBSERVATION && before.is_some_and(|before| !before.is_complete());
        let health = Health {
            surprised: nearest.to_f64() > surprise_limit(P),
            imprecise: guessed || (!is_plain(&mean, &covariance) && (0..D).any(is_coarse)),
            ..Health::default()
        };
        let moments = Moments::checked(mean, &covariance, "the state's estimate", index)?;
        let (estimate, misfit) =
            (Estimate::new(moments, log_density, health), misfit(nearest, &seen(step)));
        Ok((probabilities, Outcome { estimate, misfit, wild: health.surprised }))
    }

    /// Whether the variance of state `i` is [vanishing](is_vanishing) in some regime.
    #[cold]
    fn is_becoming_known(&self, old: &Beliefs<T, D, K>, step: &Step<M>, i: usize) -> bool {
        step.index > 0
            && (0..K).any(|n| {
                let point = StateSpace::<M>::in_regime([T::zero(); D], n);
                let prior = self.predict(old, None, step, point).0;
                let reading = self.model.__observation_law(step, prior.mean).expect("derived");
                is_vanishing(old.laws[n].variance(i), prior.variance(i), &reading.noise.pivots)
            })
    }
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize> Engine<T, D> for Interaction<'_, M>
where
    M: ConditionallyGaussian<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Probabilities = [f64; K],
        >,
{
    type State = Beliefs<T, D, K>;
    type Step = Step<M>;
    type Space = StateSpace<M>;
    const READS_BEFORE: bool = true;

    #[inline(never)]
    fn advance(
        &mut self,
        old: &Beliefs<T, D, K>,
        new: &mut Beliefs<T, D, K>,
        tick: Tick<'_, Step<M>>,
    ) -> Result<Outcome<T, D>, Error> {
        let mut found = Candidates::new();
        self.candidates(old, tick.before, tick.step, &mut found);
        let (probabilities, outcome) = self.conclude(old, &mut found, tick)?;
        *new = Mixture { laws: found.laws, probabilities };
        Ok(outcome)
    }

    fn blank(&self, step: &Step<M>, index: u64) -> Result<Step<M>, Error> {
        Step::unobserved(self.model, index, step.input)
    }
}
