//! An ensemble's predictive law, and its retuning.

use nalgebra::{SMatrix, SVector};

use super::members::{Members, member, set_member};
use super::{Dynamics, EnsembleFilter};
use crate::dist::Draws;
use crate::model::{Domain, Filter, Model, Simulate, StateSpace, Step};
use crate::numeric::Stream;
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, follow, restated};
use crate::sample::watch::Watch;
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

    fn __level(&self) -> SimdLevel {
        self.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error> {
        let mut draws =
            Draws::for_lanes(self.generator.branch(Stream::Forecast), self.level, N * D);
        let (mut members, mut before) = (self.members.clone(), self.latest.clone());
        for step in horizon.steps(&self.model, self.steps()) {
            let step = step?;
            self.dynamics.advance::<N>(
                &self.model,
                self.level,
                (before.as_ref(), &step),
                &mut members,
                &mut draws,
            );
            before = Some(step);
        }
        Ok(Ahead(before.ok_or(Error::NoEstimate)?, members))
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
            (&self.model, self.members.clone(), (draws.bits() % N as u64) as usize);
        follow((model, self.steps(), self.latest.as_ref()), inputs, visit, |before, step| {
            self.dynamics.advance::<N>(model, self.level, (before, step), &mut members, draws);
            let state = member::<T, D, N>(&members, chosen);
            Ok((state, model.sample_observation(step, state, draws)))
        })
    }
}

impl<M, Y, T: Real, const D: usize, const N: usize> Retune<T, D> for EnsembleFilter<M, N, Y>
where
    M: Model<Real = T, State = [T; D]>,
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
        let steps = self.latest.as_ref().map_or(0, |step| step.index + 1);
        let target = Target::new::<StateSpace<M>>(steps, mean.into(), covariance.into())?;
        let mut draws = Draws::from(self.generator.clone());
        for i in 0..N {
            set_member::<T, D, N>(&mut self.members, i, target.draw::<StateSpace<M>>(&mut draws));
        }
        self.generator.clone_from(draws.generator());
        (self.watch, self.imprecise) = (Watch::default(), false);
        Ok(())
    }
}

impl<M: Model, Y: Clone, const N: usize> Rewind for EnsembleFilter<M, N, Y> {
    fn rewind_to(&mut self, other: &Self) {
        self.members.clone_from(&other.members);
        (*self.reserve).clone_from(&other.reserve);
        (self.watch, self.imprecise, self.seed) = (other.watch, other.imprecise, other.seed);
        (self.latest, self.log_likelihood) = (other.latest.clone(), other.log_likelihood);
        self.generator.clone_from(&other.generator);
    }
}
