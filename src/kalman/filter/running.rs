//! A Kalman filter's predictive law, and its retuning.

use nalgebra::{SMatrix, SVector};

use super::{KalmanFilter, Phase};
use crate::dist::Draws;
use crate::engine::Tick;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::expected::Expected;
use crate::kalman::linearisation::Linearisation;
use crate::model::{
    Domain, Estimate, Filter, Model, Moments, ObservationSpace, Space, StateSpace, Step,
};
use crate::running::{
    Horizon, Innovation, Manner, Parts, Predict, Retune, Rewind, Target, Visit, follow,
};
use crate::{Error, Real, SimdLevel};

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> Predict<T, D, P, U>
    for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    type Ahead = Expected<T, D, P>;
    const __DOMAINS: [&'static [Domain]; 2] = [M::STATE_DOMAINS, M::OBSERVATION_DOMAINS];
    const __WIRING: crate::model::Wiring = crate::model::Wiring::of::<M>();

    fn __level(&self) -> SimdLevel {
        self.level
    }

    #[inline]
    fn __forecast_reading(&self, input: [T; U]) -> Result<Moments<T, P>, Error> {
        match self.expect(&Step::unobserved(&self.model, self.track.steps, input)?) {
            Some(forecast) => Ok(forecast),
            None => Ok(self.forecast_with(&[input])?.observation),
        }
    }

    #[inline]
    fn __gated_step(
        &mut self,
        observation: [T; P],
        input: [T; U],
        manner: Manner,
        gate: impl FnOnce(&Innovation<T, P>) -> [T; P],
    ) -> Result<Estimate<T, D>, Error> {
        let (mut gate, mut passed) = (Some(gate), observation);
        let mut ask = |forecast| {
            let innovation = Innovation::new::<ObservationSpace<M>>(&observation, forecast);
            passed = gate.take().map_or(passed, |gate| gate(&innovation));
            passed
        };
        if let Some(estimate) = self.gated_step((observation, input), manner, &mut ask) {
            return Ok(estimate);
        }
        if let Some(gate) = gate {
            passed = gate(&self.innovation_with(observation, input)?);
        }
        self.step_with(passed, input)
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error> {
        self.look_ahead(horizon.inputs()).map(|(_, _, expected)| expected)
    }

    fn __show_observation(
        &self,
        ahead: &Self::Ahead,
        _: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        ahead.show(1.0, parts);
        Ok(())
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        self.belief().show(1.0, parts);
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let mut state = [T::zero(); D];
        if self.track.steps > 0 || self.is_given {
            state = self.belief().draw::<StateSpace<M>>(draws);
        }
        follow(
            (&self.model, self.track.steps, self.track.latest_step.as_ref()),
            inputs,
            visit,
            |before, step| {
                let mut prior = Normal::zeros();
                self.recursion().predict(&Normal::at(state), &mut prior, Tick { before, step })?;
                state = prior.draw::<StateSpace<M>>(draws);
                state = StateSpace::<M>::clamped(state);
                let law = L::observation(&self.model, self.level, step, &Normal::at(state))?;
                Ok((
                    state,
                    Normal { mean: law.mean, factor: law.noise }.draw::<ObservationSpace<M>>(draws),
                ))
            },
        )
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// All of a model that a settling covariance depends on.
    fn spread_under(&self, model: &M) -> Option<impl PartialEq + use<M, L, T, D, P>> {
        let step = Step::unobserved(model, self.track.steps, self.route.calm.input).ok()?;
        let moves = L::transition(model, self.level, [&step; 2], self.track.latest()).ok()?;
        let measurement = L::observation(model, self.level, &step, self.track.latest()).ok()?;
        Some((moves.columns, moves.noise, measurement.columns, measurement.noise))
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> Retune<T, D> for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type Model = M;
    crate::running::model_methods!(model);

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        self.track.restate(&model)?;
        let keeps_gain = const { Self::SETTLES }
            && self
                .spread_under(&model)
                .is_some_and(|new| self.spread_under(&self.model) == Some(new));
        if !keeps_gain {
            self.route.calm.restart(self.track.steps, self.route.calm.input);
            if let Phase::Settled(_) = self.route.phase {
                self.route.phase = Phase::Running;
            }
        }
        self.model = model;
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let target =
            Target::new::<StateSpace<M>>(self.track.steps, mean.into(), covariance.into())?;
        let mut belief = Normal::targeted(&target);
        belief.mean = StateSpace::<M>::clamped(belief.mean);
        *self.track.latest_mut() = belief;
        self.track.clear_warnings();
        (self.route.is_wary, self.route.opinion) = (false, None);
        self.route.phase = Phase::Running;
        self.route.calm.restart(self.track.steps, self.route.calm.input);
        Ok(())
    }
}

impl<M: Model, L: Clone> Rewind for KalmanFilter<M, L> {
    fn rewind_to(&mut self, other: &Self) {
        self.track.rewind_to(&other.track);
        self.route.rewind_to(&other.route);
        self.is_given = other.is_given;
    }
}
