//! The predictive law of interacting multiple models, and their retuning.

use nalgebra::{SMatrix, SVector};

use super::ImmFilter;
use super::mixture::Beliefs;
use crate::dist::Draws;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::expected::Expected;
use crate::model::{
    ConditionallyGaussian, Domain, Regimes, Simulate, Space, StateSpace, Step, propagate,
};
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, follow, pick};
use crate::{Error, Real, SimdLevel};

/// The beliefs at a coming step, before its reading.
#[derive(Clone, Debug)]
pub struct Ahead<S, T, const D: usize, const K: usize>(S, Beliefs<T, D, K>);

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize> Predict<T, D, P, U>
    for ImmFilter<M>
where
    M: ConditionallyGaussian<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Probabilities = [f64; K],
        > + Simulate,
{
    type Ahead = Ahead<Step<M>, T, D, K>;
    const __DOMAINS: [&'static [Domain]; 2] = [M::STATE_DOMAINS, M::OBSERVATION_DOMAINS];
    const __WIRING: crate::model::Wiring = crate::model::Wiring::of::<M>();

    fn __level(&self) -> SimdLevel {
        self.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error> {
        self.look_ahead(horizon.inputs()).map(|(step, beliefs, _)| Ahead(step, beliefs))
    }

    fn __show_observation(
        &self,
        Ahead(step, beliefs): &Self::Ahead,
        _: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        for (belief, weight) in beliefs.laws.iter().zip(beliefs.probabilities) {
            if const { M::__HAS_EXACT_DENSITY } {
                parts.emitted::<M, T>(weight, |noise| {
                    self.model.sample_observation(step, belief.mean, noise)
                });
            } else {
                let law = self.model.__observation_law(step, belief.mean).expect("derived");
                Expected::new(&law, false, belief).show(weight, parts);
            }
        }
        Ok(())
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        (0..K).for_each(|n| {
            self.track.latest().laws[n].show(self.track.latest().probabilities[n], parts)
        });
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let (model, regime) = (
            &self.model,
            pick(|| self.track.latest().probabilities.into_iter().enumerate(), draws),
        );
        let mut state = StateSpace::<M>::in_regime(
            self.track.latest().laws[regime].draw::<StateSpace<M>>(draws),
            regime,
        );
        follow(
            (model, self.track.steps, self.track.latest_step.as_ref()),
            inputs,
            visit,
            |before, step| {
                state = propagate(model, before, step, state, draws);
                Ok((state, model.sample_observation(step, state, draws)))
            },
        )
    }
}

impl<M, T: Real, const D: usize, const K: usize> Retune<T, D> for ImmFilter<M>
where
    M: Regimes<Real = T, State = [T; D], Probabilities = [f64; K]>,
{
    type Model = M;
    crate::running::model_methods!(model);

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        self.track.restate(&model).map(|()| self.model = model)
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let target =
            Target::new::<StateSpace<M>>(self.track.steps, mean.into(), covariance.into())?;
        let beliefs = self.track.latest_mut();
        for n in 0..K {
            let mean = StateSpace::<M>::in_regime(target.mean, n);
            beliefs.laws[n] = Normal { mean, ..Normal::targeted(&target) };
            beliefs.probabilities[n] = target.chance::<StateSpace<M>>(&mean);
        }
        self.track.clear_warnings();
        Ok(())
    }
}

impl<M: Regimes> Rewind for ImmFilter<M> {
    fn rewind_to(&mut self, other: &Self) {
        self.track.rewind_to(&other.track);
    }
}
