//! A particle filter's step under a [`Watch`](crate::sample::watch::Watch), with its warnings.

use super::mutation::Mutation;
use super::{ParticleSystem, Plan};
use crate::dist::Draws;
use crate::model::{Array, Estimate, Layout, Model, Regimes, Space, StateSpace, Step, With};
use crate::numeric::{Generator, SimdLevel, Storage, Stream, Wide};
use crate::particle::cloud::Cloud;
use crate::particle::cloud::summary::View;
use crate::sample::precision::is_suspect;
use crate::sample::watch::{Attempt, Beliefs, SURPRISE, Tick, Which, poor_fit};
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

struct Clouds<'a, M: Model, X: Layout, const N: usize, S: Storage, const LAG: usize, V, F> {
    system: &'a mut ParticleSystem<M::Real, X, N, S, LAG>,
    model: &'a M,
    view: &'a V,
    mutation: F,
    /// Where the latest attempt left the generator.
    generator: Generator,
}

impl<T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize>
    ParticleSystem<T, X, N, S, LAG>
{
    /// Takes the `step` after the `latest`, and reports the moments of what `view` sees. `mutation`
    /// is given the old cloud, the step before and the step to take.
    #[inline]
    pub fn step<M: Model<Real = T>, K: Examined<M, X, D>, const D: usize>(
        &mut self,
        model: &M,
        latest: &mut Option<Step<M>>,
        step: Step<M>,
        view: &impl View<T, X, D>,
        mutation: impl Fn(&Cloud<T, X, N, S>, Option<Step<M>>, Step<M>) -> K,
    ) -> Result<Estimate<T, D>, Error> {
        let (mut watch, generator) = (self.watch, self.generator.clone());
        let tick = Tick {
            model,
            before: latest.as_ref(),
            step: &step,
            log_likelihood: self.log_likelihood,
        };
        let estimate =
            watch.step(&mut Clouds { system: self, model, view, mutation, generator }, &tick)?;
        self.clouds.before_and_at(step.index).1.health = estimate.health;
        self.log_likelihood += estimate.log_density;
        (self.watch, *latest) = (watch, Some(step));
        Ok(estimate)
    }

    /// The weight of each regime, in the states that `view` sees.
    pub fn regime_probabilities<M: Regimes<Real = T>, const D: usize>(
        &self,
        view: &impl View<T, X, D>,
    ) -> Result<M::Probabilities, Error> {
        let (cloud, mut shares) = (self.current()?, M::Probabilities::repeat(0.0));
        for i in 0..N {
            let regime = StateSpace::<M>::regime(&view.moments::<T>(&cloud.particle(i)).0);
            if let Some(share) = shares.as_mut().get_mut(regime.to_f64() as usize) {
                *share += Number::exp(cloud.log_weights[i].to_f64() - cloud.weights.peak);
            }
        }
        let total: f64 = shares.as_ref().iter().sum();
        if !(total > 0.0) {
            return Err(Error::NotFinite { quantity: "a particle's regime", step: self.steps - 1 });
        }
        shares.as_mut().iter_mut().for_each(|share| *share /= total);
        Ok(shares)
    }
}

impl<M: Model<Real = T>, T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize, V, F>
    Clouds<'_, M, X, N, S, LAG, V, F>
{
    #[inline(never)]
    fn attempt_from_latest<K: Examined<M, X, D>, const D: usize>(
        &mut self,
        may_resample: bool,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<Attempt<T, D>, Error>
    where
        V: View<T, X, D>,
        F: Fn(&Cloud<T, X, N, S>, Option<Step<M>>, Step<M>) -> K,
    {
        let (system, index, observed) = (&mut *self.system, step.index, step.is_observed());
        let mutation = (self.mutation)(system.latest(), before.cloned(), step.clone());
        let plan = Plan {
            may_resample: may_resample && before.is_some(),
            index,
            first: before.is_none(),
            observed,
        };
        let copy = |old: &Cloud<T, X, N, S>| {
            (K::WEIGHS_APART && !K::HAS_PARAMETERS)
                .then(|| (self.mutation)(old, before.cloned(), step.clone()))
        };
        let mut estimate = system.attempt::<StateSpace<M>, K, D>(
            plan,
            (&mutation, &copy),
            self.view,
            &mut self.generator,
        )?;

        let (old, blank) = (system.latest(), || Step::unobserved(self.model, index, step.input));
        if is_suspect::<M, D>(&estimate, index, old.health.imprecise) {
            estimate.health.imprecise = blank().is_ok_and(|b| mutation.is_imprecise(&estimate, &b));
        }
        // A log-density has units, so it is held against that of the model's own readings. Those
        // are drawn only when it falls well below what was typical before.
        let (mut typical, mut misfit) = (if plan.first { f64::INFINITY } else { old.typical }, 0.0);
        if observed {
            let below = |typical: f64| Wide::<T>::of(typical) - Wide::<T>::of(estimate.log_density);
            if below(typical) > Number::of(poor_fit::<M>()) {
                let fresh =
                    blank().ok().and_then(|b| rehearse(&mutation, old, &b, &system.generator));
                typical = fresh.or(Some(typical).filter(|t| t.is_finite())).unwrap_or(f64::MIN);
            }
            if below(typical) > Number::of(0.0) {
                misfit = below(typical).to_f64();
            } else {
                typical = estimate.log_density;
            }
        }
        let new = system.clouds.before_and_at(system.steps).1;
        (new.typical, new.health) = (typical, estimate.health);
        // Heavy tails may explain a reading that still wrecks the transition which reads it.
        let wild = misfit > SURPRISE || M::READS_OBSERVATION && misfit > poor_fit::<M>();
        Ok(Attempt { estimate, misfit, wild })
    }
}

impl<M, T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize, V, F, K, const D: usize>
    Beliefs<M, D> for Clouds<'_, M, X, N, S, LAG, V, F>
where
    M: Model<Real = T>,
    V: View<T, X, D>,
    F: Fn(&Cloud<T, X, N, S>, Option<Step<M>>, Step<M>) -> K,
    K: Examined<M, X, D>,
{
    #[inline]
    fn attempt(
        &mut self,
        from: Which,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<Attempt<T, D>, Error> {
        if from == Which::Main {
            return self.attempt_from_latest(true, before, step);
        }
        let trade = |system: &mut ParticleSystem<T, X, N, S, LAG>| {
            system
                .clouds
                .before_and_at(system.steps.wrapping_sub(1))
                .1
                .trade_with(&mut system.reserve);
        };
        trade(self.system);
        // A reserve that only lets time pass puts off resampling, which shortens the longest step.
        let attempt = self.attempt_from_latest(step.is_observed(), before, step);
        trade(self.system);
        attempt
    }

    #[inline]
    fn keep(&mut self, to: Which) {
        let system = &mut *self.system;
        system.generator.clone_from(&self.generator);
        match to {
            Which::Main => system.steps += 1,
            Which::Reserve => system.reserve.copy_from(system.clouds.at(system.steps)),
        }
    }

    fn copy(&mut self, to: Which) {
        let system = &mut *self.system;
        let latest = system.steps.wrapping_sub(1);
        match to {
            Which::Main => system.clouds.before_and_at(latest).1.copy_from(&system.reserve),
            Which::Reserve => system.reserve.copy_from(system.clouds.at(latest)),
        }
    }

    fn prefers_reserve(&self) -> bool {
        K::HAS_PARAMETERS
    }
}

/// The median log-density of a few readings drawn from the heaviest of the `old` particles.
#[cold]
fn rehearse<
    M: Model,
    X: Layout,
    K: Examined<M, X, D>,
    const N: usize,
    S: Storage,
    const D: usize,
>(
    mutation: &K,
    old: &Cloud<M::Real, X, N, S>,
    blank: &Step<M>,
    generator: &Generator,
) -> Option<f64> {
    /// The logarithm of how much wider than its noise a guided filter's forecast is taken to be.
    const SHARPNESS: f64 = 8.0;
    let heaviest = old.log_weights.iter().position(|log| log.to_f64() == old.weights.peak);
    let particle = old.particle(heaviest.unwrap_or(0));
    let mut draws = Draws::for_lanes(generator.branch(Stream::Forecast), SimdLevel::BASELINE, 1);
    let (mut logs, mut count) = ([0.0; 5], 0);
    for _ in 0..logs.len() {
        if let Some(log) =
            mutation.rehearse(&particle, blank, &mut draws).filter(|log| log.is_finite())
        {
            (logs[count], count) = (log.to_f64(), count + 1);
        }
    }
    logs[..count].sort_unstable_by(f64::total_cmp);
    let allowance = if K::IS_GUIDED { SHARPNESS * M::Observation::LEN as f64 } else { 0.0 };
    (count > 0).then(|| logs[count / 2] - allowance)
}
