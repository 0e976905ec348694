//! A cloud's predictive law, and its retuning.

use nalgebra::{SMatrix, SVector};

use crate::dist::Draws;
use crate::engine::Typical;
use crate::model::{
    Domain, Layout, Model, ObservationDensity, Simulate, StateSpace, Step, With, propagate, write,
};
use crate::numeric::{Lanes, Storage, Stream, dispatch};
use crate::particle::cloud::summary::Plain;
use crate::particle::cloud::weights::Weights;
use crate::particle::cloud::{BATCH, Batch, Cloud};
use crate::particle::system::ParticleSystem;
use crate::particle::system::forecast::{Markov, Propagator};
use crate::particle::{ParticleFilter, Proposal};
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, follow, pick};
use crate::{Error, Number, Real, SimdLevel};

impl<M: Model<Real = T>, T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize>
    ParticleSystem<M, X, N, S, LAG>
{
    /// Each particle's place and share. Before the first step they are all alike.
    pub fn shares(&self) -> impl Iterator<Item = (usize, f64)> {
        let cloud = self.latest();
        (0..N).map(move |i| match self.track.steps {
            0 => (i, 1.0 / N as f64),
            _ => (
                i,
                Number::exp(cloud.log_weights[i].to_f64() - cloud.weights.peak)
                    / cloud.weights.total,
            ),
        })
    }

    pub fn draw_particle(&self, draws: &mut Draws) -> With<X, T> {
        self.latest().particle(pick(|| self.shares(), draws))
    }

    /// Draws that do not disturb the filter's own, and are the same until its next step.
    pub fn side_draws(&self) -> Draws {
        Draws::for_lanes(
            self.track.latest().generator.branch(Stream::Forecast),
            self.settings.level,
            N,
        )
    }

    /// Moves copies of the particles to a coming step. `show` gets a batch at a time: the place of its
    /// first particle, its states, and its shares.
    pub fn run_ahead<const D: usize, const U: usize>(
        &self,
        model: &M,
        horizon: Horizon<'_, T, U>,
        propagator: &impl Propagator<M, X, D>,
        show: &mut dyn FnMut(usize, [&[T]; D], &[T]),
    ) -> Result<(), Error>
    where
        M: Model<Input = [T; U]>,
    {
        let (cloud, latest, mut draws) = (self.latest(), self.latest_step(), self.side_draws());
        let (mut batch, mut shares): (Batch<T, [T; D]>, _) =
            (Cloud::new(), [T::of(1.0 / N as f64); BATCH]);
        for start in (0..N).step_by(BATCH) {
            let (count, mut before) = (BATCH.min(N - start), latest.cloned());
            for (taken, step) in horizon.steps(model, self.track.steps).enumerate() {
                let step = step?;
                dispatch!(self.settings.level, I => for block in 0..count.div_ceil(T::LANES) {
                    let own = start / T::LANES + block;
                    let (particle, mut state) = (cloud.load::<I>(own), batch.load::<I>(block));
                    if taken == 0 && latest.is_some() {
                        state = propagator.state::<I>(&particle, &mut draws);
                        let scale = Lanes::of(1.0 / cloud.weights.total);
                        (cloud.relative_weights::<I>(own) * scale).store(&mut shares, block);
                    }
                    propagator.carry::<I>((before.as_ref(), &step), &particle, &mut state, None, &mut draws);
                    batch.store::<I>(block, &state);
                });
                before = Some(step);
            }
            show(start, batch.states.each_ref().map(|column| &column[..]), &shares[..count]);
        }
        Ok(())
    }

    /// Resamples the latest cloud, and passes each particle through `renew`. What is not renewed,
    /// such as parameters or ancestry, keeps its law.
    pub fn renew(&mut self, mut renew: impl FnMut(With<X, T>, &mut Draws) -> With<X, T>) {
        self.track.replace(|before, after| {
            let (old, new, mut draws) =
                (&before.cloud, &mut after.cloud, Draws::from(before.generator.clone()));
            let weight = |i: usize| Number::exp(old.log_weights[i].to_f64() - old.weights.peak);
            let stride = (0..N).map(weight).sum::<f64>() / N as f64;
            let (mut parent, mut reached) = (0, weight(0));
            new.log_weights.fill(T::of(f64::NEG_INFINITY));
            for i in 0..new.log_weights.len() {
                let mut particle = X::zeros();
                if i < N {
                    while reached <= (i as f64 + 0.5) * stride && parent + 1 < N {
                        parent += 1;
                        reached += weight(parent);
                    }
                    particle = renew(old.particle(parent), &mut draws);
                    (new.log_weights[i], new.ancestors[i]) =
                        (T::zero(), old.ancestor(parent) as u32);
                }
                write::<X, T, _>(&mut new.states, &particle, |column, value| column[i] = *value);
            }
            (new.weights, new.resampled) = (Weights::equal(N), true);
            (after.typical, after.health) = (Typical::default(), new.weights.health::<T>(N));
            after.log_density = before.log_density;
            after.generator.clone_from(draws.generator());
        });
    }
}

impl<
    M,
    T: Real,
    G,
    S,
    const D: usize,
    const P: usize,
    const U: usize,
    const N: usize,
    const LAG: usize,
> Predict<T, D, P, U> for ParticleFilter<M, N, S, G, LAG>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    G: Proposal<M>,
    S: Storage,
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
        let (model, level) = (&self.model, self.system.settings.level);
        let propagator = Markov { model, view: Plain };
        self.system.run_ahead(model, horizon, &propagator, &mut |_, states, shares| {
            parts.observed((model, level, step), states, shares);
        })
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        self.particles().for_each(|(state, share)| parts.point(share.to_f64(), &state));
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let (model, mut state) = (&self.model, self.system.draw_particle(draws));
        follow(
            (model, self.system.track.steps, self.system.latest_step()),
            inputs,
            visit,
            |before, step| {
                state = propagate(model, before, step, state, draws);
                Ok((state, model.sample_observation(step, state, draws)))
            },
        )
    }
}

impl<M, T: Real, G, S: Storage, const D: usize, const N: usize, const LAG: usize> Retune<T, D>
    for ParticleFilter<M, N, S, G, LAG>
where
    M: Model<Real = T, State = [T; D]>,
{
    type Model = M;
    crate::running::model_methods!(model);

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        self.system.track.restate(&model).map(|()| self.model = model)
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let target =
            Target::new::<StateSpace<M>>(self.system.track.steps, mean.into(), covariance.into())?;
        self.system.renew(|_, draws| target.draw::<StateSpace<M>>(draws));
        Ok(())
    }
}

impl<M: Model, G: Clone, S: Storage, const N: usize, const LAG: usize> Rewind
    for ParticleFilter<M, N, S, G, LAG>
{
    fn rewind_to(&mut self, other: &Self) {
        self.system.rewind_to(&other.system);
    }
}
