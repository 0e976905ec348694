//! A learning filter's predictive law, which includes its doubt about the parameters.

use nalgebra::{SMatrix, SVector};

use super::LearningFilter;
use super::particle::Source;
use crate::dist::Draws;
use crate::model::{Domain, Learnable, Parametric, StateSpace, Step};
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, follow};
use crate::{Error, Real, SimdLevel};

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize, const N: usize>
    Predict<T, D, P, U> for LearningFilter<M, N>
where
    M: Learnable<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Parameters = [f64; K],
        >,
{
    type Ahead = Step<M>;
    const __DOMAINS: [&'static [Domain]; 2] = [M::STATE_DOMAINS, M::OBSERVATION_DOMAINS];
    const __WIRING: crate::model::Wiring = crate::model::Wiring::of::<M>();

    fn __level(&self) -> SimdLevel {
        self.system.settings.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Step<M>, Error> {
        horizon.last_step(&self.model, self.system.track.steps)
    }

    fn __show_observation(
        &self,
        step: &Step<M>,
        horizon: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        let (model, natural) = (&self.model, self.natural());
        self.system.run_ahead(model, horizon, &natural, &mut |start, states, shares| {
            for (i, share) in shares.iter().enumerate() {
                let values = natural.values(&self.system.latest().particle(start + i).1);
                let state = states.map(|column| column[i]);
                // As in a step, a particle that the model cannot move counts for nothing.
                if state.iter().all(|x| x.is_finite()) {
                    parts.emitted::<M, T>(share.to_f64(), |noise| {
                        model.sample_observation_given(values, step, state, noise)
                    });
                }
            }
        })
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        self.system
            .shares()
            .for_each(|(i, share)| parts.point(share, &self.system.latest().particle(i).0));
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let ((mut state, free), natural) = (self.system.draw_particle(draws), self.natural());
        let values = natural.values(&free);
        follow(
            (&self.model, self.system.track.steps, self.system.latest_step()),
            inputs,
            visit,
            |before, step| {
                state = natural.propagate(values, (before, step), state, draws);
                Ok((state, self.model.sample_observation_given(values, step, state, draws)))
            },
        )
    }
}

impl<M, T: Real, const D: usize, const K: usize, const N: usize> Retune<T, D>
    for LearningFilter<M, N>
where
    M: Learnable<Real = T, State = [T; D], Parameters = [f64; K]>,
{
    type Model = M;
    crate::running::model_methods!(model);

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        let start = Step::restated(self.start.1.as_ref(), &model)?;
        self.system.track.restate(&model)?;
        self.start.1 = start;
        for (source, value) in self.sources.iter_mut().zip(model.parameters()) {
            if let Source::Fixed(own) = source {
                *own = value;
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
            Target::new::<StateSpace<M>>(self.system.track.steps, mean.into(), covariance.into())?;
        self.system.renew(|(_, free), draws| (target.draw::<StateSpace<M>>(draws), free));
        Ok(())
    }
}

impl<M: Parametric, const N: usize> Rewind for LearningFilter<M, N>
where
    Self: Clone,
{
    fn rewind_to(&mut self, other: &Self) {
        self.system.rewind_to(&other.system);
        self.tracer.rewind_to(&other.tracer);
    }
}
