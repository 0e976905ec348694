//! The smoother of interacting multiple models, and the likeliest path of regimes.

use alloc::vec::Vec;

use nalgebra::{DMatrix, DVector};

use super::hindsight::{Hindsight, Root};
use super::mixture::{Beliefs, Candidates, Mixture, collapse, is_whole, pooled};
use super::step::Interaction;
use crate::engine::{Outcome, Strain, Tick};
use crate::error::check_length;
use crate::kalman::arithmetic::dense::{orthogonalise, sum_of_squares};
use crate::kalman::arithmetic::factor::Response;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::recursion::checks::is_unresolved;
use crate::model::local::FactorOf;
use crate::model::{
    ConditionallyGaussian, Estimate, Moments, RegimeSmoother, Smoother, Space, StateSpace, Step,
    add_log_density,
};
use crate::{Error, Number, Real, SimdLevel};

/// The smoother that goes with an [`ImmFilter`](super::ImmFilter).
///
/// It is exact if there are no real states. Otherwise it takes what the later readings say of the
/// state in each regime as normal, and is `imprecise` where it ends up over twice as uncertain as
/// the filter. The likeliest path is that under the filter's own densities.
#[derive(Clone, Debug)]
pub struct ImmSmoother<M> {
    pub(super) model: M,
    pub(super) level: SimdLevel,
}

/// What the forward pass keeps of a step.
struct Record<M: ConditionallyGaussian, const D: usize, const K: usize> {
    step: Step<M>,
    beliefs: Beliefs<M::Real, D, K>,
    estimate: Estimate<M::Real, D>,
    prior: [M::Real; K],
    log_densities: [M::Real; K],
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize> ImmSmoother<M>
where
    M: ConditionallyGaussian<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Probabilities = [f64; K],
        >,
{
    fn recursion(&self) -> Interaction<'_, M> {
        Interaction { model: &self.model, level: self.level }
    }

    fn forward(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<Record<M, D, K>>, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        let start = Mixture { laws: [Normal::independent(T::zero()); K], probabilities: [0.0; K] };
        let mut strain = Strain::none();
        let mut records = Vec::<Record<M, D, K>>::with_capacity(observations.len());
        for (index, (&observation, &input)) in (0..).zip(observations.iter().zip(inputs)) {
            let (step, mut found) =
                (Step::new(&self.model, index, observation, input)?, Candidates::new());
            let (beliefs, before) = records.last().map(|last| (&last.beliefs, &last.step)).unzip();
            let (beliefs, tick) = (beliefs.unwrap_or(&start), Tick { before, step: &step });
            self.recursion().candidates(beliefs, before, &step, &mut found);
            let (probabilities, Outcome { mut estimate, misfit, .. }) =
                self.recursion().conclude(beliefs, &mut found, tick)?;
            estimate.health.lost_track = strain.add(misfit);
            let Candidates { laws, prior, log_densities, .. } = found;
            records.push(Record {
                step,
                beliefs: Mixture { laws, probabilities },
                estimate,
                prior,
                log_densities,
            });
        }
        Ok(records)
    }

    /// The state, the previous observation and the point, for the move between two regimes.
    fn ends(&self, old: &Record<M, D, K>, [from, to]: [usize; 2]) -> ([T; D], [T; P], [T; D]) {
        let state = StateSpace::<M>::in_regime(old.beliefs.laws[from].mean, from);
        (
            state,
            self.recursion().previous(Some(&old.step), &state),
            StateSpace::<M>::in_regime(state, to),
        )
    }

    fn chance(&self, old: &Record<M, D, K>, step: &Step<M>, regimes: [usize; 2]) -> f64 {
        let (state, previous, point) = self.ends(old, regimes);
        self.model.__regime_probability(step, state, previous, point).expect("derived").to_f64()
    }

    /// Replaces every record's beliefs by the smoothed ones.
    fn backward(&self, records: &mut [Record<M, D, K>]) {
        for t in (1..records.len()).rev() {
            let (old, new) = (&records[t - 1], &records[t]);
            let ways: [_; K] = core::array::from_fn(|to| self.origins(old, new, to));
            let mut smoothed = old.beliefs;
            for from in 0..K {
                let pairs: [f64; K] = core::array::from_fn(|to| {
                    ways[to].probabilities[from] * new.beliefs.probabilities[to]
                });
                let probability = pairs.iter().sum();
                smoothed.probabilities[from] = probability;
                if probability > 0.0 && Self::HAS_REAL {
                    let (mut parts, weights) = (
                        ways.each_ref().map(|way| way.laws[from]),
                        pairs.map(|pair| T::of(pair / probability)),
                    );
                    smoothed.laws[from] = collapse::<StateSpace<M>, T, D, K>(&mut parts, &weights);
                }
            }
            records[t - 1].beliefs = smoothed;
        }
    }

    const HAS_REAL: bool = !M::__HAS_EXACT_DENSITY;

    /// The beliefs about the earlier step, given all readings and that the later regime is `to`.
    fn origins(&self, old: &Record<M, D, K>, new: &Record<M, D, K>, to: usize) -> Beliefs<T, D, K> {
        let chances = core::array::from_fn(|from| {
            old.beliefs.probabilities[from] * self.chance(old, &new.step, [from, to])
        });
        let prior = Mixture { probabilities: normalised(chances), ..old.beliefs };
        let is_informed = Self::HAS_REAL && new.beliefs.probabilities[to] > 0.0;
        is_informed.then(|| self.informed(prior, old, new, to)).flatten().unwrap_or(prior)
    }

    /// `None` if the later state is known in advance, and so says nothing.
    fn informed(
        &self,
        mut beliefs: Beliefs<T, D, K>,
        old: &Record<M, D, K>,
        new: &Record<M, D, K>,
        to: usize,
    ) -> Option<Beliefs<T, D, K>> {
        let later = &new.beliefs.laws[to];
        let real =
            |i: usize, value: T| if is_whole::<StateSpace<M>>(i) { 0.0 } else { value.to_f64() };
        let root = |factor: &FactorOf<T, D>| {
            DMatrix::from_fn(D, D, |i, k| real(i, factor.columns[k][i] * factor.pivots[k].sqrt()))
        };
        let predict = |from: usize| {
            let (state, previous, point) = self.ends(old, [from, to]);
            let law = self.model.__next_law(&new.step, state, previous, point).expect("derived");
            let carried = DMatrix::from_fn(D, D, |i, k| real(i, law.columns[k][i]))
                * root(&old.beliefs.laws[from].factor);
            let (offset, mut columns) =
                (StateSpace::<M>::minus(&law.mean, &later.mean), root(&law.noise));
            columns.extend(carried.column_iter());
            (from, Root { mean: DVector::from_fn(D, |i, _| real(i, offset[i])), columns })
        };
        let predictions: Vec<_> =
            (0..K).filter(|&from| beliefs.probabilities[from] > 0.0).map(predict).collect();
        let weighted: Vec<_> =
            predictions.iter().map(|(from, own)| (beliefs.probabilities[*from], own)).collect();
        let rounding: [f64; D] =
            core::array::from_fn(|i| real(i, later.mean[i].abs() * T::EPSILON));
        let smoothed = Root { mean: DVector::zeros(D), columns: root(&later.factor) };
        let hindsight = Hindsight::new(&weighted, &smoothed, &rounding, T::EPSILON.to_f64())?;

        let mut logs = [f64::NEG_INFINITY; K];
        for (&(from, _), prediction) in predictions.iter().zip(weighted) {
            let (law, coordinates);
            ((logs[from], coordinates), law) =
                (hindsight.weigh(prediction, D)?, &mut beliefs.laws[from]);
            let own = root(&law.factor);
            let (shift, spread) = (&own * coordinates.mean, own * coordinates.columns);
            let columns = core::array::from_fn(|k| core::array::from_fn(|i| T::of(spread[(i, k)])));
            let [unit, none] =
                [T::one(), T::zero()].map(|pivot| Normal::<T, D>::independent(pivot).factor);
            let response = Response { columns: &columns, projected: false, noise: &none };
            law.factor = orthogonalise::<T, D, false>(self.level, &unit, response);
            law.mean = StateSpace::<M>::plus(&law.mean, &core::array::from_fn(|i| T::of(shift[i])));
        }
        let peak = logs.into_iter().fold(f64::NEG_INFINITY, f64::max);
        Some(Mixture {
            probabilities: normalised(logs.map(|log| Number::exp(log - peak))),
            ..beliefs
        })
    }
}

fn normalised<const K: usize>(weights: [f64; K]) -> [f64; K] {
    let total: f64 = weights.iter().sum();
    if total > 0.0 { weights.map(|weight| weight / total) } else { weights }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize>
    Smoother<T, D, P, U> for ImmSmoother<M>
where
    M: ConditionallyGaussian<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Probabilities = [f64; K],
        >,
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        check_length("the buffer of estimates", observations.len(), estimates.len())?;
        let (mut records, mut log_likelihood) = (self.forward(observations, inputs)?, 0.0);
        self.backward(&mut records);
        // This smoother keeps no reserve, and so cannot tell how far a wild reading reaches.
        let is_tainted = !M::__HAS_EXACT_DENSITY
            && records.iter().any(|record| record.estimate.health.surprised);
        for (Record { step, beliefs, estimate, .. }, smoothed) in records.iter().zip(estimates) {
            let parts = beliefs
                .laws
                .map(|law| (law.mean, sum_of_squares(&law.factor.columns, &law.factor.pivots)));
            let (mean, covariance) =
                pooled::<StateSpace<M>, T, D, K>(&beliefs.probabilities, &parts);
            let moments = Moments::checked(mean, &covariance, "the smoothed estimate", step.index)?;
            *smoothed = Estimate::new(moments, estimate.log_density, estimate.health);
            smoothed.health.lost_track |= is_tainted;
            // Later readings narrow a law on average, so this may be the approximation's doing.
            smoothed.health.imprecise |= (0..D).any(|i| {
                !is_whole::<StateSpace<M>>(i)
                    && covariance[i][i] > T::of(4.0) * estimate.covariance[(i, i)]
                    && !is_unresolved(mean[i], covariance[i][i] / T::of(64.0))
            });
            log_likelihood = add_log_density(log_likelihood, estimate.log_density, step.index)?;
        }
        Ok(log_likelihood)
    }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize>
    RegimeSmoother<T, P, U> for ImmSmoother<M>
where
    M: ConditionallyGaussian<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Probabilities = [f64; K],
        >,
{
    type Probabilities = [f64; K];

    fn smooth_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<[f64; K]>, Error> {
        let mut records = self.forward(observations, inputs)?;
        self.backward(&mut records);
        Ok(records.iter().map(|record| record.beliefs.probabilities).collect())
    }

    fn likeliest_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<usize>, Error> {
        let records = self.forward(observations, inputs)?;
        let Some(first) = records.first() else { return Ok(Vec::new()) };
        let best = |scores: [f64; K]| {
            (0..K).fold(
                (0, scores[0]),
                |best, n| if scores[n] > best.1 { (n, scores[n]) } else { best },
            )
        };
        let mut scores = core::array::from_fn(|n| {
            Number::ln(first.prior[n].to_f64()) + first.log_densities[n].to_f64()
        });
        let mut parents = Vec::with_capacity(records.len());
        for (old, new) in records.iter().zip(&records[1..]) {
            let ways: [_; K] = core::array::from_fn(|to| {
                best(core::array::from_fn(|from| {
                    scores[from] + Number::ln(self.chance(old, &new.step, [from, to]))
                }))
            });
            scores = core::array::from_fn(|to| ways[to].1 + new.log_densities[to].to_f64());
            parents.push(ways.map(|(from, _)| from));
        }
        let mut path = alloc::vec![best(scores).0; records.len()];
        for (t, parents) in parents.iter().enumerate().rev() {
            path[t] = parents[path[t + 1]];
        }
        Ok(path)
    }
}
