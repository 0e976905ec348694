//! A Kalman filter's predictive law, and its retuning.

use nalgebra::{SMatrix, SVector};

use super::engine::Engine;
use super::filter::{KalmanFilter, Phase};
use super::linearisation::Linearisation;
use super::normal::Normal;
use crate::dist::{Draws, Noise};
use crate::model::local::{Factor, FactorOf, LocalLaw};
use crate::model::{Domain, Model, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::matrix::transpose;
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, follow, restated};
use crate::{Error, Real, SimdLevel};

/// The normal law of a reading: what the state's columns add to it, and its own noise.
#[derive(Clone, Copy, Debug)]
pub struct Expected<T, const D: usize, const P: usize> {
    mean: [T; P],
    state: Factor<[T; D], [[T; P]; D]>,
    noise: FactorOf<T, P>,
}

impl<T: Real, const D: usize, const P: usize> Expected<T, D, P> {
    pub(super) fn new(
        law: &LocalLaw<T, P, D>,
        columns: [[T; P]; D],
        belief: &Normal<T, D>,
    ) -> Self {
        Self { mean: law.mean, state: Factor::new(columns, belief.factor.pivots), noise: law.noise }
    }

    pub(super) fn show(&self, weight: f64, parts: &mut Parts<'_, P>) {
        let variance = parts.spread(&self.state.columns, &self.state.pivots)
            + parts.spread(&self.noise.columns, &self.noise.pivots);
        parts.normal(weight, parts.project(&self.mean), variance);
    }
}

impl<T: Real, const D: usize> Normal<T, D> {
    pub(super) fn at(mean: [T; D]) -> Self {
        Self { mean, ..Self::independent(T::zero()) }
    }

    pub(super) fn targeted(Target { mean, factor, .. }: &Target<T, D>) -> Self {
        Self { mean: *mean, factor: Factor::new(transpose(&factor.lower), factor.pivots) }
    }

    pub(super) fn show(&self, weight: f64, parts: &mut Parts<'_, D>) {
        let variance = parts.spread(&self.factor.columns, &self.factor.pivots);
        parts.normal(weight, parts.project(&self.mean), variance);
    }

    /// NaN where it is diffuse.
    pub(super) fn draw<X: Space>(&self, draws: &mut Draws) -> [T; D] {
        let mut offset = [T::zero(); D];
        for (column, pivot) in self.factor.columns.iter().zip(self.factor.pivots) {
            let shock = Noise::<T>::normal(draws) * pivot.sqrt();
            (0..D).for_each(|d| offset[d] += column[d] * shock);
        }
        X::plus(&self.mean, &offset)
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> Predict<T, D, P, U>
    for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    type Ahead = Expected<T, D, P>;
    const __DOMAINS: [&'static [Domain]; 2] = [M::STATE_DOMAINS, M::OBSERVATION_DOMAINS];

    fn __level(&self) -> SimdLevel {
        self.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error> {
        let (mut state, mut before) = (self.belief, self.latest.clone());
        for step in horizon.steps(&self.model, self.steps) {
            let step = step?;
            state = self.engine().prior(&state, before.as_ref(), &step)?;
            before = Some(step);
        }
        let law =
            L::observation(&self.model, self.level, &before.ok_or(Error::NoEstimate)?, &state)?;
        let columns = Engine::<M, L>::response(&law).along::<[T; P], true>(&state.factor);
        Ok(Expected::new(&law, columns, &state))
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
        self.belief.show(1.0, parts);
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let mut state = [T::zero(); D];
        if self.steps > 0 {
            state = self.belief.draw::<StateSpace<M>>(draws);
        }
        follow((&self.model, self.steps, self.latest.as_ref()), inputs, visit, |before, step| {
            state =
                self.engine().prior(&Normal::at(state), before, step)?.draw::<StateSpace<M>>(draws);
            let law = L::observation(&self.model, self.level, step, &Normal::at(state))?;
            Ok((
                state,
                Normal { mean: law.mean, factor: law.noise }.draw::<ObservationSpace<M>>(draws),
            ))
        })
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// All of a model that a settling covariance depends on.
    fn spread_under(&self, model: &M) -> Option<impl PartialEq + use<M, L, T, D, P>> {
        let step = Step::unobserved(model, self.steps, self.calm.input).ok()?;
        let moves = L::transition(model, self.level, [&step; 2], &self.belief).ok()?;
        let sights = L::observation(model, self.level, &step, &self.belief).ok()?;
        Some((moves.columns, moves.noise, sights.columns, sights.noise))
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> Retune<T, D> for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type Model = M;

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        let latest = restated(&model, self.latest.as_ref())?;
        let keeps_gain = const { Self::SETTLES }
            && self
                .spread_under(&model)
                .is_some_and(|new| self.spread_under(&self.model) == Some(new));
        if !keeps_gain {
            self.calm.restart(self.steps, self.calm.input);
            if let Phase::Settled(_) = self.phase {
                self.phase = Phase::Running;
            }
        }
        (self.model, self.latest) = (model, latest);
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let target = Target::new::<StateSpace<M>>(self.steps, mean.into(), covariance.into())?;
        (self.belief, self.phase) = (Normal::targeted(&target), Phase::Running);
        self.calm.restart(self.steps, self.calm.input);
        Ok(())
    }
}

impl<M: Model, L: Clone> Rewind for KalmanFilter<M, L> {
    fn rewind_to(&mut self, other: &Self) {
        (self.belief, self.phase) = (other.belief.clone(), other.phase.clone());
        (self.calm, self.latest) = (other.calm.clone(), other.latest.clone());
        (self.steps, self.retry, self.log_likelihood) =
            (other.steps, other.retry, other.log_likelihood);
    }
}
