//! Running a cloud ahead without changing it: a few blocks at a time, on the stack.

use super::ParticleSystem;
use crate::dist::{Draws, Noise};
use crate::model::{
    Forecast, Layout, Model, NO_HORIZON, ObservationSpace, Simulate, Space, StateSpace, Step, With,
    propagate, select,
};
use crate::numeric::{Isa, Lanes, Storage, Stream, dispatch};
use crate::particle::cloud::centre::Tally;
use crate::particle::cloud::summary::Plain;
use crate::particle::cloud::{BATCH, Batch, Cloud};
use crate::{Error, Number, Real};

/// How a filter's particles, of layout `X`, go on without observations.
pub(crate) trait Propagator<M: Model, X: Layout, const D: usize> {
    /// The latest state, which the particle may hold only a law of.
    fn state<I: Isa>(
        &self,
        particle: &With<X, Lanes<M::Real, I>>,
        draws: &mut Draws,
    ) -> [Lanes<M::Real, I>; D];

    /// Draws the state at `step`, and its observation if that is `wanted`.
    fn carry<I: Isa>(
        &self,
        steps: (Option<&Step<M>>, &Step<M>),
        particle: &With<X, Lanes<M::Real, I>>,
        state: &mut [Lanes<M::Real, I>; D],
        wanted: Option<&mut [Lanes<M::Real, I>]>,
        draws: &mut Draws,
    );
}

/// Carries states by the model itself. `view` finds them in the particles.
pub(crate) struct Markov<'a, M, V> {
    pub model: &'a M,
    pub view: V,
}

pub(crate) trait Reveal<M: Model, X: Layout, const D: usize> {
    fn reveal<S: Number<Real = M::Real>>(
        &self,
        particle: &With<X, S>,
        noise: &mut impl Noise<S>,
    ) -> [S; D];
}

impl<M: Model<Real = T>, T: Real, const D: usize> Reveal<M, [T; D], D> for Plain {
    #[inline(always)]
    fn reveal<S: Number<Real = T>>(&self, state: &[S; D], _: &mut impl Noise<S>) -> [S; D] {
        *state
    }
}

impl<M, V, X: Layout, T: Real, const D: usize, const P: usize> Propagator<M, X, D>
    for Markov<'_, M, V>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
    V: Reveal<M, X, D>,
{
    #[inline(always)]
    fn state<I: Isa>(
        &self,
        particle: &With<X, Lanes<T, I>>,
        draws: &mut Draws,
    ) -> [Lanes<T, I>; D] {
        self.view.reveal(particle, draws)
    }

    #[inline(always)]
    fn carry<I: Isa>(
        &self,
        (before, step): (Option<&Step<M>>, &Step<M>),
        _: &With<X, Lanes<T, I>>,
        state: &mut [Lanes<T, I>; D],
        wanted: Option<&mut [Lanes<T, I>]>,
        draws: &mut Draws,
    ) {
        *state = propagate(self.model, before, step, *state, draws);
        if let Some(observation) = wanted {
            observation.copy_from_slice(&self.model.sample_observation(step, *state, draws));
        }
    }
}

pub(crate) fn run<
    M,
    T: Real,
    X: Layout,
    S: Storage,
    const D: usize,
    const P: usize,
    const N: usize,
    const LAG: usize,
>(
    model: &M,
    system: &ParticleSystem<M, X, N, S, LAG>,
    inputs: &[M::Input],
    propagator: &impl Propagator<M, X, D>,
) -> Result<Forecast<T, D, P>, Error>
where
    M: Model<Real = T, Observation = [T; P]>,
{
    let (level, last) = (system.settings.level, inputs.len().checked_sub(1).ok_or(NO_HORIZON)?);
    let (cloud, latest) = (system.latest(), system.latest_step());
    let (mut states, mut observations): (Batch<T, [T; D]>, Batch<T, [T; P]>) =
        (Cloud::new(), Cloud::new());
    let peak = T::of(latest.map_or(0.0, |_| cloud.weights.peak));
    let mut state = Tally::<StateSpace<M>, T, D>::new(peak);
    let mut observation = Tally::<ObservationSpace<M>, T, P>::new(peak);
    let mut pass = |state: &mut Tally<_, T, D>, observation: &mut Tally<_, T, P>| {
        let mut draws = Draws::for_lanes(
            system.track.latest().generator.branch(Stream::Forecast),
            level,
            N * D,
        );
        for start in (0..N).step_by(BATCH) {
            let count = BATCH.min(N - start);
            states.log_weights.fill(T::of(f64::NEG_INFINITY));
            for i in 0..count {
                states.log_weights[i] = latest.map_or(T::zero(), |_| cloud.log_weights[start + i]);
            }
            observations.log_weights.clone_from(&states.log_weights);
            let mut before = latest.cloned();
            for (taken, &input) in inputs.iter().enumerate() {
                let step = Step::unobserved(model, system.track.steps + taken as u64, input)?;
                dispatch!(level, I => for block in 0..count.div_ceil(T::LANES) {
                    let zero = Lanes::<T, I>::of(0.0);
                    let (particle, mut seen) = (cloud.load::<I>(start / T::LANES + block), [zero; P]);
                    let mut state = match latest {
                        Some(_) if taken == 0 => propagator.state::<I>(&particle, &mut draws),
                        _ => states.load::<I>(block),
                    };
                    let wanted = (taken == last).then_some(&mut seen[..]);
                    propagator.carry::<I>((before.as_ref(), &step), &particle, &mut state, wanted, &mut draws);
                    let alive = Lanes::<T, I>::load(&states.log_weights, block).is_finite();
                    states.store::<I>(block, &select::<[T; D], _>(alive, &state, [zero; D]));
                    observations.store::<I>(block, &select::<[T; P], _>(alive, &seen, [zero; P]));
                });
                before = Some(step);
            }
            state.add(level, &states);
            observation.add(level, &observations);
        }
        Ok::<(), Error>(())
    };
    if const { !StateSpace::<M>::FLAT || !ObservationSpace::<M>::FLAT } {
        pass(&mut state, &mut observation)?;
        state.start_again();
        observation.start_again();
    }
    pass(&mut state, &mut observation)?;
    let step = system.track.steps + last as u64;
    Ok(Forecast {
        state: state.moments("the state's forecast", step)?,
        observation: observation.moments("the observation's forecast", step)?,
    })
}
