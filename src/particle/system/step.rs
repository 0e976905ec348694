//! The step that every particle filter takes: selection, then mutation.

use super::mutation::{Mutation, look_ahead};
use crate::dist::Draws;
use crate::engine::{State, Typical};
use crate::model::{Estimate, Health, Layout, Space};
use crate::numeric::{Column, Generator, SimdLevel, Storage, Stream, Wide, dispatch};
use crate::particle::Resampler;
use crate::particle::cloud::summary::{Summary, View};
use crate::particle::cloud::{Cloud, TILE};
use crate::{Error, Number, Real};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub seed: u64,
    pub resampler: Resampler,
    pub threshold: f64,
    pub level: SimdLevel,
}

impl Settings {
    pub fn new(seed: u64) -> Self {
        Self { seed, resampler: Resampler::default(), threshold: 0.5, level: SimdLevel::best() }
    }
}

/// The particles after a step, and the random state to go on from.
#[derive(Clone, Debug)]
pub(crate) struct Generation<T: Real, X: Layout, const N: usize, S: Storage> {
    pub cloud: Cloud<T, X, N, S>,
    pub generator: Generator,
    pub typical: Typical<T>,
    /// What its step reported.
    pub log_density: f64,
    pub health: Health,
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Generation<T, X, N, S> {
    #[cfg(feature = "alloc")]
    #[inline(always)]
    pub fn new(seed: u64) -> Self {
        let generator = Generator::for_stream(seed, Stream::Filter);
        Self {
            generator,
            cloud: Cloud::new(),
            typical: Typical::default(),
            log_density: 0.0,
            health: Health::default(),
        }
    }

    /// Forgets all but the particles.
    pub fn restart(&mut self, seed: u64) {
        self.generator = Generator::for_stream(seed, Stream::Filter);
        (self.typical, self.log_density, self.health) = Default::default();
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> State for Generation<T, X, N, S> {
    fn copy_from(&mut self, other: &Self) {
        self.cloud.copy_from(&other.cloud);
        self.generator.clone_from(&other.generator);
        (self.typical, self.log_density, self.health) =
            (other.typical, other.log_density, other.health);
    }
}

/// What a step works in.
#[derive(Clone, Debug)]
pub(crate) struct Room<T: Real, const N: usize, S: Storage> {
    pub scratch: Column<T, N, S>,
    /// An auxiliary filter's look ahead, relative to the best particle's.
    pub adjustments: Column<T, N, S>,
}

impl<T: Real, const N: usize, S: Storage> Room<T, N, S> {
    #[cfg(feature = "alloc")]
    #[inline(always)]
    pub fn new() -> Self {
        Self { scratch: Default::default(), adjustments: Default::default() }
    }

    /// Builds the `new` cloud, and reports the moments of what `view` sees in it. A `copy` of the
    /// mutation, if one is cheap, lies in the kernel's own frame, where the compiler can lift what
    /// particles share out of their loop.
    pub fn advance<G: Space, X: Layout, K: Mutation<T, X>, const D: usize>(
        &mut self,
        (settings, plan): (&Settings, Plan),
        (old, new): (&Generation<T, X, N, S>, &mut Generation<T, X, N, S>),
        mutation: (&K, &impl Fn(&Cloud<T, X, N, S>) -> Option<K>),
        view: &impl View<T, X, D>,
    ) -> Result<Estimate<T, D>, Error> {
        let mut draws = Draws::for_lanes(old.generator.clone(), settings.level, N * D);
        let prior_total =
            self.select((settings, plan), (&old.cloud, &mut new.cloud), mutation.0, &mut draws);
        let clouds = (&old.cloud, &mut new.cloud);
        let (pivot, summary) =
            self.mutate::<G, X, K, D>((settings.level, plan), clouds, mutation, view, &mut draws)?;

        let (weights, wide) = (summary.weights, Wide::<T>::of);
        let log_density = match plan.observed {
            true => (wide(weights.peak) + (wide(weights.total) / prior_total).ln()).to_f64(),
            false => 0.0,
        };
        let moments = summary.moments_about::<G, T>(&pivot, "a particle's state", plan.index)?;
        new.cloud.weights = weights;
        new.generator.clone_from(draws.generator());
        Ok(Estimate::new(moments, log_density, weights.health::<T>(N)))
    }

    /// Chooses the new cloud's ancestors, if the old one has degenerated. Returns the total weight
    /// that the new cloud has before the observation.
    #[inline(always)]
    fn select<X: Layout>(
        &mut self,
        (&Settings { level, resampler, threshold, .. }, plan): (&Settings, Plan),
        (old, new): (&Cloud<T, X, N, S>, &mut Cloud<T, X, N, S>),
        mutation: &impl Mutation<T, X>,
        draws: &mut Draws,
    ) -> Wide<T> {
        let (scratch, adjustments) = (&mut self.scratch, &mut self.adjustments);
        let (looks_ahead, wide) = (plan.looks_ahead(mutation), Wide::<T>::of);
        let first_stage = match looks_ahead {
            true => {
                dispatch!(level, I => look_ahead::<T, X, I, N, S>(old, mutation, adjustments, scratch))
            }
            false => old.weights,
        };
        let count = wide(N as f64);
        new.resampled = !plan.first && first_stage.effective_size::<T>() < wide(threshold) * count;
        if new.resampled {
            old.expected_offspring(level, first_stage.total, looks_ahead, scratch);
            resampler.choose(level, scratch, N, draws, &mut new.log_weights, &mut new.ancestors);
        }
        match (plan.first, new.resampled) {
            (true, _) => count,
            (_, true) => count * (wide(old.weights.total) / wide(first_stage.total)),
            (_, false) => wide(old.weights.total),
        }
    }

    /// Moves, weighs and summarises the particles, a tile at a time so that each stays in the cache.
    /// The summary is of offsets from the pivot that comes with it.
    #[inline(always)]
    fn mutate<G: Space, X: Layout, K: Mutation<T, X>, const D: usize>(
        &mut self,
        (level, plan): (SimdLevel, Plan),
        (latest, new): (&Cloud<T, X, N, S>, &mut Cloud<T, X, N, S>),
        (mutation, copy): (&K, &impl Fn(&Cloud<T, X, N, S>) -> Option<K>),
        view: &impl View<T, X, D>,
        draws: &mut Draws,
    ) -> Result<([T; D], Summary<D>), Error> {
        let (step, scratch) = (plan.index, &mut self.scratch);
        let old = (!plan.first || K::INHERITS).then_some(latest);
        let adjustments = plan.looks_ahead(mutation).then_some(&*self.adjustments);
        let (mut summary, mut highest) = (Summary::EMPTY, T::of(f64::NEG_INFINITY));
        for start in (0..N).step_by(TILE) {
            let blocks = start / T::LANES..(start + TILE).min(N).div_ceil(T::LANES);
            let tile = blocks.clone();
            let peak = dispatch!(level, I => {
                let own = copy(latest);
                let mutation = own.as_ref().unwrap_or(mutation);
                new.move_and_weigh::<K, I>(mutation, old, (adjustments, scratch), tile, draws)
            });
            if peak.is_nan() {
                return Err(Error::NotFinite {
                    quantity: "a particle's observation density",
                    step,
                });
            } else if peak > T::MAX {
                return Err(Error::NoiselessObservation { step });
            } else if const { G::FLAT } {
                summary.add(level, view, new, blocks, peak, scratch);
            }
            highest = highest.at_least(peak);
        }
        if !highest.is_finite() {
            Err(match plan.observed {
                true => Error::ImpossibleObservation { step },
                false => Error::NotFinite { quantity: "every particle's state", step },
            })
        } else if const { G::FLAT } {
            Ok(([T::zero(); D], summary))
        } else {
            Ok(new.summary_in::<G, D>(level, view, highest))
        }
    }
}

/// Which step to take.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub index: u64,
    /// Whether the states are drawn afresh.
    pub first: bool,
    pub observed: bool,
}

impl Plan {
    #[inline(always)]
    fn looks_ahead<T: Real, X: Layout>(self, mutation: &impl Mutation<T, X>) -> bool {
        mutation.looks_ahead() && self.observed && !self.first
    }
}
