//! A particle filter's step as an [`Engine`], with its warnings.

use core::marker::PhantomData;

use super::ParticleSystem;
use super::mutation::Mutation;
use super::step::{Generation, Plan, Room, Settings};
use crate::dist::Draws;
use crate::engine::{Data, Engine, Outcome, Rehearsal, Tick, Typical, poor_fit};
use crate::model::{Array, Estimate, Layout, Model, StateSpace, Step, With};
use crate::numeric::{SimdLevel, Storage, Stream};
use crate::particle::cloud::Cloud;
use crate::particle::cloud::summary::View;
use crate::precision::is_suspect;
use crate::{Error, Number, Real};

/// A mutation that can say whether its step went well. `blank` is that step without its observation.
pub(crate) trait Examined<M: Model, X: Layout, const D: usize>:
    Mutation<M::Real, X>
{
    /// Whether the particles hold more than the states.
    const HAS_PARAMETERS: bool = false;
    /// Whether it follows readings far sharper than their forecast.
    const IS_GUIDED: bool = false;

    /// Moves an old particle on, draws a reading from it, and returns that reading's log-density.
    fn rehearse(
        &self,
        particle: &With<X, M::Real>,
        blank: &Step<M>,
        draws: &mut Draws,
    ) -> Option<M::Real>;

    /// The reading's log-likelihood at a new particle, if that holds a whole state.
    fn log_likelihood(&self, _particle: &With<X, M::Real>) -> Option<M::Real> {
        None
    }

    fn is_imprecise(&self, estimate: &Estimate<M::Real, D>, blank: &Step<M>) -> bool;
}

/// The `step`, with a drawn `reading` in the components that it has.
pub(crate) fn imagined<M: Model>(
    model: &M,
    step: &Step<M>,
    reading: &[M::Real],
) -> Option<Step<M>> {
    let mut observation = step.observation;
    for (y, &drawn) in observation.as_mut().iter_mut().zip(reading).filter(|(y, _)| !y.is_nan()) {
        *y = Some(drawn).filter(|drawn| drawn.is_finite())?;
    }
    Step::new(model, step.index, observation, step.input).ok()
}

impl<M: Model<Real = T>, T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize>
    ParticleSystem<M, X, N, S, LAG>
{
    /// Takes the next step, and reports the moments of what `view` sees. `mutation` is given the old
    /// cloud, the step before and the step to take.
    #[inline]
    pub fn step<K: Examined<M, X, D>, const D: usize>(
        &mut self,
        model: &M,
        (observation, input): (M::Observation, M::Input),
        view: &impl View<T, X, D>,
        mutation: impl Fn(&Cloud<T, X, N, S>, Option<Step<M>>, Step<M>) -> K,
    ) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(model, self.track.steps, observation, input)?;
        let (settings, room) = (&self.settings, &mut self.room);
        self.track
            .step(&mut Stepper { model, settings, room, view, mutation, layout: PhantomData }, step)
    }
}

/// A filter's settings, during a step.
struct Stepper<'a, M: Model, X, const N: usize, S: Storage, V, F> {
    model: &'a M,
    settings: &'a Settings,
    room: &'a mut Room<M::Real, N, S>,
    view: &'a V,
    mutation: F,
    layout: PhantomData<X>,
}

impl<M, T: Real, X: Layout, const N: usize, S: Storage, V, F, K, const D: usize> Engine<T, D>
    for Stepper<'_, M, X, N, S, V, F>
where
    M: Model<Real = T>,
    V: View<T, X, D>,
    F: Fn(&Cloud<T, X, N, S>, Option<Step<M>>, Step<M>) -> K,
    K: Examined<M, X, D>,
{
    type State = Generation<T, X, N, S>;
    type Step = Step<M>;
    type Space = StateSpace<M>;
    const READS_BEFORE: bool = true;
    const IS_SAMPLE: bool = true;
    const HIDES_HARM: bool = K::HAS_PARAMETERS;

    #[inline(never)]
    fn advance(
        &mut self,
        old: &Self::State,
        new: &mut Self::State,
        Tick { before, step }: Tick<'_, Step<M>>,
    ) -> Result<Outcome<T, D>, Error> {
        let build =
            |cloud: &Cloud<T, X, N, S>| (self.mutation)(cloud, before.cloned(), step.clone());
        let copy = |cloud: &Cloud<T, X, N, S>| {
            (K::WEIGHS_APART && !K::HAS_PARAMETERS).then(|| build(cloud))
        };
        let plan =
            Plan { index: step.index, first: before.is_none(), observed: step.is_observed() };
        let mutation = build(&old.cloud);
        let mut estimate = self.room.advance::<StateSpace<M>, X, K, D>(
            (self.settings, plan),
            (old, new),
            (&mutation, &copy),
            self.view,
        )?;
        if is_suspect::<M, D>(&estimate, step.index, old.health.imprecise) {
            let blank = self.blank(step, step.index);
            estimate.health.imprecise = blank.is_ok_and(|b| mutation.is_imprecise(&estimate, &b));
        }
        let (mut typical, mut misfit) =
            (if plan.first { Typical::default() } else { old.typical }, T::zero());
        if plan.observed {
            (typical, misfit) = typical.guess(T::of(estimate.log_density), M::Observation::LEN);
        }
        (new.typical, new.log_density, new.health) =
            (typical, estimate.log_density, estimate.health);
        Ok(Outcome { estimate, misfit, wild: false })
    }

    fn blank(&self, step: &Step<M>, index: u64) -> Result<Step<M>, Error> {
        Step::unobserved(self.model, index, step.input)
    }

    #[inline(never)]
    fn examine(
        &mut self,
        old: &Self::State,
        new: &mut Self::State,
        Tick { before, step }: Tick<'_, Step<M>>,
        outcome: &mut Outcome<T, D>,
    ) {
        /// The logarithm of how much wider than its noise a guided filter's forecast is taken to be.
        const SHARPNESS: f64 = 8.0;
        /// About how many particles are asked how well they explain the reading.
        const WITNESSES: usize = 16;
        if !step.is_observed() {
            return;
        }
        let mutation = (self.mutation)(&old.cloud, before.cloned(), step.clone());
        let (parent, blank) =
            (old.cloud.particle(old.cloud.heaviest()), self.blank(step, step.index));
        let mut draws =
            Draws::for_lanes(old.generator.branch(Stream::Forecast), SimdLevel::BASELINE, 1);
        let rehearsal = Rehearsal::new(old.typical, &mut || {
            mutation.rehearse(&parent, blank.as_ref().ok()?, &mut draws)
        });

        // A guided or auxiliary filter's weights say less of the fit than the likelihood does.
        let (cloud, allowance) =
            (&new.cloud, if K::IS_GUIDED { SHARPNESS * step.readings() as f64 } else { 0.0 });
        let mut explained = cloud.weights.peak + allowance;
        if K::IS_GUIDED || mutation.looks_ahead() {
            let support = |i: usize| {
                let log = mutation.log_likelihood(&cloud.particle(i))? + cloud.log_weights[i];
                Some(log.to_f64() - cloud.weights.peak)
            };
            let witnesses = (0..N).step_by(N.div_ceil(WITNESSES)).chain([cloud.heaviest()]);
            explained = witnesses.filter_map(support).fold(f64::MIN, f64::max).min(explained);
        }
        let log_density = outcome.estimate.log_density;
        (new.typical, outcome.misfit) = rehearsal.judge(log_density, explained, step.readings());
        new.health.surprised = rehearsal.is_surprise(log_density + allowance);
        outcome.estimate.health.surprised = new.health.surprised;
        // Heavy tails may explain a reading that still wrecks the transition which reads it.
        let is_poor = rehearsal.shortfall(log_density + allowance) > poor_fit(step.readings());
        outcome.wild = new.health.surprised || M::READS_OBSERVATION && is_poor;
    }
}
