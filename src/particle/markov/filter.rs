//! The particle filter for Markov models: bootstrap, guided or auxiliary.

use core::ops::{Add, Mul};

use super::proposal::{Bootstrap, Proposal};
use crate::dist::{Draws, NoNoise};
use crate::engine::progress_methods;
use crate::error::checked_fraction;
use crate::model::{
    Estimate, Filter, FixedLag, Forecast, Health, Model, ObservationDensity, RegimeFilter, Regimes,
    Simulate, Space, StateSpace, Step, completed, propagate,
};
use crate::numeric::{Inline, Isa, Lanes, Storage};
use crate::particle::cloud::centre::Tally;
use crate::particle::cloud::summary::Plain;
use crate::particle::cloud::{BATCH, Batch, Cloud};
use crate::particle::system::engine::{Examined, imagined};
use crate::particle::system::mutation::Mutation;
use crate::particle::system::{ParticleSystem, forecast, settings, step::Settings};
use crate::precision::is_imprecise;
use crate::{Error, Number, Real};

/// `N` particles move by a [`Proposal`], and are weighed by each observation. The default proposal
/// is the model's transition, which makes this the bootstrap filter. Its error falls as `1 / √N`.
///
/// ```
/// use statefold::particle::{Mode, Resampler};
/// use statefold::{models::StochVol, prelude::*};
///
/// let model = StochVol::new(-1.3, 0.99, 0.1)?;
/// let mut filter = model.particle_filter::<1024>(7).with_resampler(Resampler::Stratified);
/// for y in [0.3, -1.2, f64::NAN, 0.8] {
///     assert!(filter.step([y])?.health.is_sound());
/// }
/// let volatility = filter.expectation(|[x]| (x / 2.0).exp())?;
/// assert!(volatility < (filter.state_quantiles(0.95)?[0] / 2.0).exp());
///
/// let mut guided = model.particle_filter::<1024>(7).with_proposal(Mode::new());
/// assert!(guided.step([15.0])?.health.is_sound());
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ParticleFilter<
    M: Model,
    const N: usize,
    S: Storage = Inline,
    G = Bootstrap,
    const LAG: usize = 0,
> {
    pub(crate) model: M,
    pub(crate) proposal: G,
    pub(crate) system: ParticleSystem<M, M::State, N, S, LAG>,
}

impl<M: Model, const N: usize, S: Storage, G, const LAG: usize> ParticleFilter<M, N, S, G, LAG> {
    pub(crate) fn new(model: M, proposal: G, settings: Settings) -> Self {
        Self { model, proposal, system: ParticleSystem::new(settings) }
    }

    settings!("0.5", LAG);

    /// Moves the particles by this proposal.
    pub fn with_proposal<H>(self, proposal: H) -> ParticleFilter<M, N, S, H, LAG> {
        ParticleFilter { model: self.model, proposal, system: self.system }
    }

    /// A filter with these settings, back at the start, that can also [look back](FixedLag) up to
    /// `L` steps along its particles' ancestry. It holds `L + 3` clouds, and never drops a reading.
    pub fn fixed_lag_smoother<const L: usize>(self) -> ParticleFilter<M, N, S, G, L> {
        let mut filter = ParticleFilter::new(self.model, self.proposal, self.system.settings);
        filter.system.track.set_recovery(false);
        filter
    }

    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }
}

impl<M, T: Real, const D: usize, const N: usize, S: Storage, G, const LAG: usize>
    ParticleFilter<M, N, S, G, LAG>
where
    M: Model<Real = T, State = [T; D]>,
{
    /// Each particle's state and weight. The weights sum to one. Empty before the first step.
    pub fn particles(&self) -> impl Iterator<Item = ([T; D], T)> {
        let level = self.system.settings.level;
        self.system
            .current()
            .into_iter()
            .flat_map(move |cloud| cloud.particles(level, 0..N.div_ceil(T::LANES)))
    }

    /// The weighted mean of `function` over the particles. It may return a number or a matrix.
    ///
    /// # Errors
    ///
    /// Before the first step.
    pub fn expectation<R>(&self, function: impl FnMut([T; D]) -> R) -> Result<R, Error>
    where
        R: Add<Output = R> + Mul<T, Output = R>,
    {
        self.system
            .current()?
            .expectation(self.system.settings.level, function)
            .ok_or(Error::NoEstimate)
    }

    /// For each state, the smallest value with at least `probability` of the weight at or below it.
    /// An angle is ranked by its offset from the mean, and a rotation by each axis of that offset.
    /// This takes about `log2 N` passes over the cloud for each state.
    ///
    /// # Errors
    ///
    /// Before the first step, or if `probability` is not in `[0, 1]`.
    pub fn state_quantiles(&self, probability: f64) -> Result<[T; D], Error> {
        let probability = checked_fraction("a quantile's probability", probability)?;
        let (cloud, level) = (self.system.current()?, self.system.settings.level);
        Ok(cloud.quantiles_in::<StateSpace<M>, D>(level, &Plain, probability))
    }

    /// The same as [`state_quantiles`](Self::state_quantiles).
    #[deprecated(note = "use `state_quantiles`, since a forecast's `quantile` is of a reading")]
    pub fn quantile(&self, probability: f64) -> Result<[T; D], Error> {
        self.state_quantiles(probability)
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
> Filter<T, D, P, U> for ParticleFilter<M, N, S, G, LAG>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    G: Proposal<M>,
    S: Storage,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let (model, proposal) = (&self.model, &self.proposal);
        self.system.step(model, (observation, input), &Plain, |_, before, step| Mover {
            model,
            proposal,
            before,
            observed: step.is_observed(),
            step,
        })
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let propagator = forecast::Markov { model: &self.model, view: Plain };
        forecast::run(&self.model, &self.system, inputs, &propagator)
    }

    progress_methods!(system.track);

    fn reset(&mut self) {
        self.system.reset();
    }
}

/// The health is that of the latest step, whose weights these are. It has `lost_track` if any step
/// within the lag had. It does not show how few ancestors are left, so keep the lag within the time
/// that the cloud takes to forget.
impl<M, T: Real, const D: usize, const N: usize, S: Storage, G, const LAG: usize> FixedLag<T, D>
    for ParticleFilter<M, N, S, G, LAG>
where
    M: Model<Real = T, State = [T; D]>,
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        let ParticleSystem { track, settings, .. } = &self.system;
        let first = track.step_before(lag)?;
        let (latest, then) = (self.system.latest(), &track.at(first).cloud);
        let mut batch: Batch<T, [T; D]> = Cloud::new();
        let mut pass = |tally: &mut Tally<StateSpace<M>, T, D>| {
            for start in (0..N).step_by(BATCH) {
                batch.log_weights.fill(T::of(f64::NEG_INFINITY));
                for i in start..N.min(start + BATCH) {
                    let later = (first + 1..track.steps).rev().map(|step| &track.at(step).cloud);
                    let ancestor = later.fold(i, |i, cloud| cloud.ancestor(i));
                    (0..D).for_each(|d| batch.states[d][i - start] = then.states[d][ancestor]);
                    batch.log_weights[i - start] = latest.log_weights[i];
                }
                tally.add(settings.level, &batch);
            }
        };
        let mut tally = Tally::new(T::of(latest.weights.peak));
        if const { !StateSpace::<M>::FLAT } {
            pass(&mut tally);
            tally.start_again();
        }
        pass(&mut tally);
        let health = Health { lost_track: track.was_lost_since(first), ..track.latest().health };
        Ok(Estimate::new(
            tally.moments("the smoothed estimate", first)?,
            track.at(first).log_density,
            health,
        ))
    }
}

impl<M, T: Real, const D: usize, const N: usize, S: Storage, G, const LAG: usize> RegimeFilter
    for ParticleFilter<M, N, S, G, LAG>
where
    M: Regimes<Real = T, State = [T; D]>,
{
    type Probabilities = M::Probabilities;

    fn regime_probabilities(&self) -> Result<M::Probabilities, Error> {
        self.system.regime_probabilities::<D>(&Plain)
    }
}

struct Mover<'a, M: Model, G> {
    model: &'a M,
    proposal: &'a G,
    before: Option<Step<M>>,
    step: Step<M>,
    observed: bool,
}

impl<M, G, T: Real, const D: usize, const P: usize> Mutation<T, [T; D]> for Mover<'_, M, G>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]> + ObservationDensity,
    G: Proposal<M>,
{
    const WEIGHS_APART: bool = true;

    #[inline(always)]
    fn looks_ahead(&self) -> bool {
        G::IS_AUXILIARY
    }

    #[inline(always)]
    fn is_rough(&self) -> bool {
        G::IS_ROUGH
    }

    #[inline(always)]
    fn look_ahead<I: Isa>(&self, &state: &[Lanes<T, I>; D]) -> Lanes<T, I> {
        let Some(before) = &self.before else { return Lanes::of(0.0) };
        let observation = completed(self.model, before, state, &mut NoNoise);
        self.proposal.look_ahead(self.model, &self.step, state, observation)
    }

    #[inline(always)]
    fn advance<I: Isa>(
        &self,
        &state: &[Lanes<T, I>; D],
        draws: &mut Draws,
    ) -> ([Lanes<T, I>; D], Lanes<T, I>) {
        let Self { model, proposal, ref before, ref step, observed } = *self;
        let (next, gain) = match before {
            _ if G::IS_BOOTSTRAP || !observed => {
                return (propagate(model, before.as_ref(), step, state, draws), Lanes::of(-0.0));
            }
            Some(before) => {
                proposal.propose(model, step, state, completed(model, before, state, draws), draws)
            }
            None => proposal.propose_initial(model, step, draws),
        };
        (StateSpace::<M>::wrapped(&next), gain)
    }

    #[inline(always)]
    fn weigh<I: Isa>(&self, &state: &[Lanes<T, I>; D]) -> Lanes<T, I> {
        match self.observed {
            true => self.model.observation_log_density(&self.step, state),
            false => Lanes::of(-0.0),
        }
    }
}

impl<M, G, T: Real, const D: usize, const P: usize> Examined<M, [T; D], D> for Mover<'_, M, G>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]> + ObservationDensity,
    G: Proposal<M>,
{
    const IS_GUIDED: bool = !G::IS_BOOTSTRAP;

    fn rehearse(&self, &state: &[T; D], blank: &Step<M>, draws: &mut Draws) -> Option<T> {
        let state = propagate(self.model, self.before.as_ref(), &self.step, state, draws);
        let reading = self.model.sample_observation(blank, state, draws);
        Some(
            self.model.observation_log_density(&imagined(self.model, &self.step, &reading)?, state),
        )
    }

    fn log_likelihood(&self, &state: &[T; D]) -> Option<T> {
        Some(self.model.observation_log_density(&self.step, state))
    }

    fn is_imprecise(&self, estimate: &Estimate<T, D>, blank: &Step<M>) -> bool {
        is_imprecise::<M, T, D, P>(
            estimate,
            |state, noise| propagate(self.model, self.before.as_ref(), &self.step, state, noise),
            |state, noise| self.model.sample_observation(blank, state, noise),
        )
    }
}
