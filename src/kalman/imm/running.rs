//! The predictive law of interacting multiple models, and their retuning.

use nalgebra::{SMatrix, SVector};

use super::ImmFilter;
use super::mixture::Beliefs;
use crate::dist::Draws;
use crate::kalman::factor::Response;
use crate::kalman::normal::Normal;
use crate::kalman::recovery::Advance;
use crate::kalman::running::Expected;
use crate::model::{
    ConditionallyGaussian, Domain, Regimes, Simulate, Space, StateSpace, Step, propagate,
};
use crate::running::{
    Horizon, Parts, Predict, Retune, Rewind, Target, Visit, follow, pick, restated,
};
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

    fn __level(&self) -> SimdLevel {
        self.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error> {
        let (mut beliefs, mut before) = (self.beliefs, self.latest.clone());
        for step in horizon.steps(&self.model, self.steps) {
            let step = step?;
            beliefs = self.engine().advance(&beliefs, before.as_ref(), &step)?.belief;
            before = Some(step);
        }
        Ok(Ahead(before.ok_or(Error::NoEstimate)?, beliefs))
    }

    fn __show_observation(
        &self,
        Ahead(step, beliefs): &Self::Ahead,
        _: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        for (belief, weight) in beliefs.laws.iter().zip(beliefs.probabilities) {
            if const { M::__HAS_EXACT_DENSITY } {
                parts.emitted(weight, |noise| {
                    self.model.sample_observation(step, belief.mean, noise)
                });
            } else {
                let law = self.model.__observation_law(step, belief.mean).expect("derived");
                let response =
                    Response { columns: &law.columns, projected: false, noise: &law.noise };
                let columns = response.along::<[T; P], false>(&belief.factor);
                Expected::new(&law, columns, belief).show(weight, parts);
            }
        }
        Ok(())
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        (0..K).for_each(|n| self.beliefs.laws[n].show(self.beliefs.probabilities[n], parts));
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let (model, regime) =
            (&self.model, pick(|| self.beliefs.probabilities.into_iter().enumerate(), draws));
        let mut state = StateSpace::<M>::in_regime(
            self.beliefs.laws[regime].draw::<StateSpace<M>>(draws),
            regime,
        );
        follow((model, self.steps, self.latest.as_ref()), inputs, visit, |before, step| {
            state = propagate(model, before, step, state, draws);
            Ok((state, model.sample_observation(step, state, draws)))
        })
    }
}

impl<M, T: Real, const D: usize, const K: usize> Retune<T, D> for ImmFilter<M>
where
    M: Regimes<Real = T, State = [T; D], Probabilities = [f64; K]>,
{
    type Model = M;

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        (self.latest, self.model) = (restated(&model, self.latest.as_ref())?, model);
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let target = Target::new::<StateSpace<M>>(self.steps, mean.into(), covariance.into())?;
        for n in 0..K {
            let mean = StateSpace::<M>::in_regime(target.mean, n);
            self.beliefs.laws[n] = Normal { mean, ..Normal::targeted(&target) };
            self.beliefs.probabilities[n] = target.chance::<StateSpace<M>>(&mean);
        }
        self.reserve = None;
        Ok(())
    }
}

impl<M: Regimes> Rewind for ImmFilter<M> {
    fn rewind_to(&mut self, other: &Self) {
        (self.beliefs, self.reserve) = (other.beliefs.clone(), other.reserve.clone());
        (self.latest, self.steps, self.log_likelihood) =
            (other.latest.clone(), other.steps, other.log_likelihood);
    }
}
