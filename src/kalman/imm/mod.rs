//! Interacting multiple models (Blom and Bar-Shalom, 1988): a Kalman filter for each regime.

mod checkpoint;
mod direct;
mod mixture;
mod running;
#[cfg(feature = "alloc")]
mod smoother;
mod step;

#[cfg(feature = "alloc")]
pub use smoother::ImmSmoother;

use super::dense::sum_of_squares;
use super::factor::Response;
use super::normal::{FactoredNormal, NormalOf};
use super::recovery::{Advance, Reserve};
use crate::model::{
    Array, ConditionallyGaussian, Estimate, Filter, Forecast, Moments, NO_HORIZON,
    ObservationSpace, Of, RegimeFilter, Regimes, Step,
};
use crate::{Error, Real, SimdLevel};
use mixture::{Candidates, Mixture, pooled};
use step::Interaction;

type BeliefsOf<M> =
    Mixture<Of<<M as Regimes>::Probabilities, NormalOf<M>>, <M as Regimes>::Probabilities>;

/// Builds the filter of a model with regimes.
pub trait ImmExt: Regimes {
    /// A filter with one normal law for each regime, over a copy of this model.
    fn imm_filter(&self) -> ImmFilter<Self>
    where
        Self: ConditionallyGaussian,
    {
        const { super::require_moments::<Self>() };
        let laws = Self::Probabilities::build(|_| FactoredNormal::blank::<Self>());
        ImmFilter {
            model: self.clone(),
            beliefs: Mixture { laws, probabilities: Array::repeat(0.0) },
            reserve: None,
            latest: None,
            steps: 0,
            log_likelihood: 0.0,
            level: SimdLevel::best(),
        }
    }
}

impl<M: Regimes> ImmExt for M {}

/// Keeps one normal law of the real states for each regime, and mixes them before each step. It is
/// extended where the model is not linear, and exact if there are no real states.
///
/// ```
/// use statefold::prelude::*;
///
/// model! {
///     struct Glitches {
///         state faulty: 0..2;
///         state level;
///         obs y;
///         init { faulty ~ Bernoulli(0.05); level ~ Normal(0, 1); }
///         step { next(faulty) ~ Bernoulli(0.05); next(level) ~ Normal(level, 0.1); }
///         observe { y ~ Normal(level, [0.2, 10][faulty]); }
///     }
/// }
///
/// let mut filter = Glitches::new()?.imm_filter();
/// filter.step([0.1])?;
/// assert!(filter.step([8.0])?.mean[1] < 0.2);
/// assert!(filter.regime_probabilities()?[1] > 0.99);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ImmFilter<M: Regimes> {
    model: M,
    beliefs: BeliefsOf<M>,
    reserve: Option<Reserve<BeliefsOf<M>>>,
    /// Kept only if the transition reads it.
    latest: Option<Step<M>>,
    steps: u64,
    log_likelihood: f64,
    level: SimdLevel,
}

impl<M: Regimes> ImmFilter<M> {
    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// Pins the instruction set, for equal bits on different machines.
    pub fn with_simd_level(self, level: SimdLevel) -> Self {
        Self { level, ..self }
    }

    /// The smoother that goes with this filter.
    #[cfg(feature = "alloc")]
    pub fn smoother(self) -> ImmSmoother<M> {
        ImmSmoother { model: self.model, level: self.level }
    }

    fn engine(&self) -> Interaction<'_, M> {
        Interaction { model: &self.model, level: self.level }
    }

    #[inline(always)]
    fn count(&mut self, step: Step<M>, log_density: f64) {
        (self.steps, self.log_likelihood) = (self.steps + 1, self.log_likelihood + log_density);
        if M::READS_OBSERVATION {
            self.latest = Some(step);
        }
    }

    /// The step of a surprise, and those until it is forgotten.
    #[cold]
    #[inline(never)]
    fn watched_step<T: Real, const D: usize, const P: usize, const K: usize>(
        &mut self,
        step: Step<M>,
    ) -> Result<Estimate<T, D>, Error>
    where
        M: ConditionallyGaussian<
                Real = T,
                State = [T; D],
                Observation = [T; P],
                Probabilities = [f64; K],
            >,
    {
        let (beliefs, before) = ((&self.beliefs, self.reserve.as_ref()), self.latest.as_ref());
        let (outcome, reserve) =
            self.engine().watched_step(beliefs, before, &step, self.log_likelihood)?;
        (self.beliefs, self.reserve) = (outcome.belief, reserve);
        self.count(step, outcome.estimate.log_density);
        Ok(outcome.estimate)
    }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize> Filter<T, D, P, U>
    for ImmFilter<M>
where
    M: ConditionallyGaussian<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Probabilities = [f64; K],
        >,
{
    #[inline]
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.model, self.steps, observation, input)?;
        if self.reserve.is_none() {
            let (engine, before, mut found) =
                (self.engine(), self.latest.as_ref(), Candidates::new());
            engine.candidates(&self.beliefs, before, &step, &mut found);
            let (probabilities, estimate) = engine.conclude(&mut found, before, &step)?;
            if !estimate.health.surprised {
                (self.beliefs.laws, self.beliefs.probabilities) = (found.laws, probabilities);
                self.count(step, estimate.log_density);
                return Ok(estimate);
            }
        }
        self.watched_step(step)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let (mut beliefs, mut last) = (self.beliefs, None::<(Step<M>, Estimate<T, D>)>);
        for (index, &input) in (self.steps..).zip(inputs) {
            let step = Step::unobserved(&self.model, index, input)?;
            let before = last.as_ref().map(|(step, _)| step).or(self.latest.as_ref());
            let outcome = self.engine().advance(&beliefs, before, &step)?;
            (beliefs, last) = (outcome.belief, Some((step, outcome.estimate)));
        }
        let (step, Estimate { mean, covariance, .. }) = last.ok_or(NO_HORIZON)?;
        let readings = beliefs.laws.map(|belief| {
            let law = self.model.__observation_law(&step, belief.mean).expect("derived");
            let response = Response { columns: &law.columns, projected: false, noise: &law.noise };
            let own = sum_of_squares(
                &response.along::<[T; P], false>(&belief.factor),
                &belief.factor.pivots,
            );
            (
                law.mean,
                crate::numeric::matrix::sum(
                    &own,
                    &sum_of_squares(&law.noise.columns, &law.noise.pivots),
                ),
            )
        });
        let (expected, spread) =
            pooled::<ObservationSpace<M>, T, P, K>(&beliefs.probabilities, &readings);
        let observation =
            Moments::checked(expected, &spread, "the observation's forecast", step.index)?;
        Ok(Forecast { state: Moments { mean, covariance }, observation })
    }

    fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    fn steps(&self) -> u64 {
        self.steps
    }

    fn reset(&mut self) {
        (self.reserve, self.latest, self.steps, self.log_likelihood) = (None, None, 0, 0.0);
    }
}

impl<M: Regimes> RegimeFilter for ImmFilter<M> {
    type Probabilities = M::Probabilities;

    fn regime_probabilities(&self) -> Result<M::Probabilities, Error> {
        if self.steps == 0 { Err(Error::NoEstimate) } else { Ok(self.beliefs.probabilities) }
    }
}
