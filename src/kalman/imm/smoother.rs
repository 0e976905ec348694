//! Kim's smoother (1994), and the likeliest path of regimes.

use alloc::vec::Vec;

use super::mixture::{Beliefs, Candidates, Mixture, collapse, pooled};
use super::step::Interaction;
use crate::engine::{Outcome, Strain, Tick};
use crate::error::check_length;
use crate::kalman::arithmetic::backward::Link;
use crate::kalman::arithmetic::dense::sum_of_squares;
use crate::kalman::arithmetic::factor::Response;
use crate::kalman::arithmetic::normal::Normal;
use crate::model::{
    ConditionallyGaussian, Estimate, Moments, RegimeSmoother, Smoother, Space, StateSpace, Step,
    add_log_density,
};
use crate::numeric::matrix::sum;
use crate::{Error, Number, Real, SimdLevel};

/// The smoother that goes with an [`ImmFilter`](super::ImmFilter).
///
/// It is exact if there are no real states. Otherwise a regime learns of the future only through
/// the next regime, and the likeliest path is that under the filter's own densities.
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

    /// Replaces every record's beliefs by the smoothed ones; their laws too, if `with_laws`.
    fn backward(&self, records: &mut [Record<M, D, K>], with_laws: bool) {
        for t in (1..records.len()).rev() {
            let (old, new) = (&records[t - 1], &records[t]);
            let mut pairs: [[f64; K]; K] = core::array::from_fn(|from| {
                core::array::from_fn(|to| {
                    old.beliefs.probabilities[from] * self.chance(old, &new.step, [from, to])
                })
            });
            for to in 0..K {
                let total: f64 = pairs.iter().map(|row| row[to]).sum();
                for row in pairs.iter_mut().filter(|_| total > 0.0) {
                    row[to] = row[to] / total * new.beliefs.probabilities[to];
                }
            }
            let mut smoothed =
                Mixture { probabilities: pairs.map(|row| row.iter().sum()), ..old.beliefs };
            for (from, &probability) in smoothed.probabilities.iter().enumerate() {
                if with_laws && probability > 0.0 {
                    let part = |to: usize| match pairs[from][to] > 0.0 {
                        true => self.step_back(old, new, [from, to]),
                        false => old.beliefs.laws[from],
                    };
                    let weights = pairs[from].map(|pair| T::of(pair / probability));
                    smoothed.laws[from] = collapse::<StateSpace<M>, T, D, K>(
                        &mut core::array::from_fn(part),
                        &weights,
                    );
                }
            }
            records[t - 1].beliefs = smoothed;
        }
    }

    /// The earlier law given both regimes, by one step of Rauch, Tung and Striebel, in factors.
    fn step_back(
        &self,
        old: &Record<M, D, K>,
        new: &Record<M, D, K>,
        regimes @ [from, to]: [usize; 2],
    ) -> Normal<T, D> {
        let (filtered, later) = (&old.beliefs.laws[from], &new.beliefs.laws[to]);
        let (state, previous, point) = self.ends(old, regimes);
        let law = self.model.__next_law(&new.step, state, previous, point).expect("derived");
        let response = Response { columns: &law.columns, projected: false, noise: &law.noise };
        // A pivot that is only rounding would have an arbitrary column, and is dropped.
        let carried = response.along::<[T; D], false>(&filtered.factor);
        let spread = sum(
            &sum_of_squares(&carried, &filtered.factor.pivots),
            &sum_of_squares(&law.noise.columns, &law.noise.pivots),
        );
        let floors = core::array::from_fn(|k| (T::of(16.0) * T::EPSILON).powi(2) * spread[k][k]);
        let (predicted, link) =
            Link::predict::<false>(self.level, &filtered.factor, response, &floors);
        let coordinates = |mut vector: [T; D]| {
            for k in 0..D {
                for i in k + 1..D {
                    vector[i] = (-predicted.columns[k][i]).mul_add(vector[k], vector[i]);
                }
            }
            vector
        };
        let mut target = *later;
        target.mean = coordinates(StateSpace::<M>::minus(&later.mean, &law.mean));
        for k in 0..D {
            target.factor.columns[k] = coordinates(later.factor.columns[k]);
        }
        let (shift, factor) =
            link.retreat::<false>(self.level, &target).about::<false>(&filtered.factor);
        Normal { mean: StateSpace::<M>::plus(&filtered.mean, &shift), factor }
    }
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
        self.backward(&mut records, true);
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
        self.backward(&mut records, false);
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
