//! Interacting multiple models (Blom and Bar-Shalom, 1988): a Kalman filter for each regime.

mod checkpoint;
mod direct;
#[cfg(feature = "alloc")]
mod hindsight;
mod mixture;
mod running;
#[cfg(feature = "alloc")]
mod smoother;
mod step;

#[cfg(feature = "alloc")]
pub use smoother::ImmSmoother;

use super::expected::Expected;
use crate::engine::{Engine, Track, progress_methods, recovery_methods};
use crate::kalman::arithmetic::normal::{FactoredNormal, NormalOf};
use crate::model::{
    Array, ConditionallyGaussian, Estimate, Filter, Forecast, Moments, ObservationSpace, Of,
    RegimeFilter, Regimes, Step,
};
use crate::{Error, Real, SimdLevel};
use mixture::{Beliefs, Mixture, pooled};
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
        const {
            super::require_moments::<Self>();
            assert!(
                Self::__BOUNDS.is_empty(),
                "`imm_filter` cannot keep a state within bounds; use `particle_filter` or `grid_filter`"
            );
        };
        let beliefs = || Mixture {
            laws: Self::Probabilities::build(|_| FactoredNormal::blank::<Self>()),
            probabilities: Array::repeat(0.0),
        };
        ImmFilter { model: self.clone(), track: Track::new(beliefs), level: SimdLevel::best() }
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
    track: Track<BeliefsOf<M>, Step<M>, M::Real>,
    level: SimdLevel,
}

impl<M: Regimes> ImmFilter<M> {
    recovery_methods!(track);

    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// Pins the instruction set.
    pub fn with_simd_level(self, level: SimdLevel) -> Self {
        Self { level, ..self }
    }

    /// The smoother that goes with this filter.
    #[cfg(feature = "alloc")]
    pub fn smoother(self) -> ImmSmoother<M> {
        ImmSmoother { model: self.model, level: self.level }
    }

    fn recursion(&self) -> Interaction<'_, M> {
        Interaction { model: &self.model, level: self.level }
    }

    /// The last of the coming steps that have these inputs, and the beliefs and the estimate there.
    fn look_ahead<T: Real, const D: usize, const P: usize, const K: usize>(
        &self,
        inputs: impl IntoIterator<Item = M::Input>,
    ) -> Result<(Step<M>, Beliefs<T, D, K>, Estimate<T, D>), Error>
    where
        M: ConditionallyGaussian<
                Real = T,
                State = [T; D],
                Observation = [T; P],
                Probabilities = [f64; K],
            >,
    {
        let (mut beliefs, mut estimate) = (*self.track.latest(), Estimate::default());
        let step = self.track.run_ahead(&self.model, inputs, |tick| {
            let old = beliefs;
            self.recursion()
                .advance(&old, &mut beliefs, tick)
                .map(|found| estimate = found.estimate)
        })?;
        Ok((step, beliefs, estimate))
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
        let step = Step::new(&self.model, self.track.steps, observation, input)?;
        self.track.step(&mut Interaction { model: &self.model, level: self.level }, step)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let (step, beliefs, Estimate { mean, covariance, .. }) =
            self.look_ahead(inputs.iter().copied())?;
        let readings = beliefs.laws.map(|belief| {
            let law = self.model.__observation_law(&step, belief.mean).expect("derived");
            (law.mean, Expected::new(&law, false, &belief).covariance().0)
        });
        let (expected, spread) =
            pooled::<ObservationSpace<M>, T, P, K>(&beliefs.probabilities, &readings);
        let observation =
            Moments::checked(expected, &spread, "the observation's forecast", step.index)?;
        Ok(Forecast { state: Moments { mean, covariance }, observation })
    }

    #[cfg(feature = "alloc")]
    fn __gradient<N: crate::model::Parametric>(
        &self,
        model: &N,
        series: (&[[T; P]], &[[T; U]]),
        gradient: Option<&mut [f64]>,
    ) -> Option<Result<f64, Error>> {
        super::gradient::of_imm((&self.model, model, self.steps()), series, gradient)
    }

    progress_methods!(track);

    fn reset(&mut self) {
        self.track.reset();
    }
}

impl<M: Regimes> RegimeFilter for ImmFilter<M> {
    type Probabilities = M::Probabilities;

    fn regime_probabilities(&self) -> Result<M::Probabilities, Error> {
        self.track.current().map(|beliefs| beliefs.probabilities)
    }
}
