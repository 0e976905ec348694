//! An ensemble's predictive law, and its retuning.

use nalgebra::{SMatrix, SVector};

use super::members::{Members, member, set_member};
use super::{Dynamics, EnsembleFilter};
use crate::dist::Draws;
use crate::model::{Domain, Model, Simulate, StateSpace, Step};
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, follow};
use crate::{Error, Real, SimdLevel};

/// The members at a coming step, before its reading.
#[derive(Clone, Debug)]
pub struct Ahead<S, T: Real, const D: usize, const N: usize>(S, Members<T, D, N>);

impl<M, Y, T: Real, const D: usize, const P: usize, const U: usize, const N: usize>
    Predict<T, D, P, U> for EnsembleFilter<M, N, Y>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    Y: Dynamics<M>,
{
    type Ahead = Ahead<Step<M>, T, D, N>;
    const __DOMAINS: [&'static [Domain]; 2] = [M::STATE_DOMAINS, M::OBSERVATION_DOMAINS];
    const __WIRING: crate::model::Wiring = crate::model::Wiring::of::<M>();

    fn __level(&self) -> SimdLevel {
        self.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error> {
        self.look_ahead(horizon.inputs()).map(|(step, members, _)| Ahead(step, members))
    }

    fn __show_observation(
        &self,
        Ahead(step, members): &Self::Ahead,
        _: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        let states = members.each_ref().map(|column| &column[..]);
        parts.observed((&self.model, self.level, step), states, &[T::of(1.0 / N as f64); N]);
        Ok(())
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        self.members().for_each(|state| parts.point(1.0 / N as f64, &state));
    }

    /// Dynamics move a whole ensemble, of which this follows one member.
    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let (model, mut members, chosen) =
            (&self.model, self.track.latest().members.clone(), (draws.bits() % N as u64) as usize);
        follow(
            (model, self.track.steps, self.track.latest_step.as_ref()),
            inputs,
            visit,
            |before, step| {
                self.dynamics.advance::<N>(model, self.level, (before, step), &mut members, draws);
                let state = member::<T, D, N>(&members, chosen);
                Ok((state, model.sample_observation(step, state, draws)))
            },
        )
    }
}

impl<M, Y, T: Real, const D: usize, const N: usize> Retune<T, D> for EnsembleFilter<M, N, Y>
where
    M: Model<Real = T, State = [T; D]>,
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
        let ensemble = self.track.latest_mut();
        let mut draws = Draws::from(ensemble.generator.clone());
        for i in 0..N {
            set_member::<T, D, N>(
                &mut ensemble.members,
                i,
                target.draw::<StateSpace<M>>(&mut draws),
            );
        }
        ensemble.generator.clone_from(draws.generator());
        ensemble.imprecise = false;
        self.track.clear_warnings();
        Ok(())
    }
}

impl<M: Model, Y: Clone, const N: usize> Rewind for EnsembleFilter<M, N, Y> {
    fn rewind_to(&mut self, other: &Self) {
        self.track.rewind_to(&other.track);
        self.seed = other.seed;
    }
}
