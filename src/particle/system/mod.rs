//! The step that every particle filter takes: selection, then mutation.

mod checkpoint;
pub(super) mod forecast;
pub(super) mod mutation;
pub(super) mod watched;

use core::mem::ManuallyDrop;

use super::Resampler;
use super::cloud::summary::{Summary, View};
use super::cloud::{Cloud, TILE};
use crate::dist::Draws;
use crate::model::{Estimate, Layout, Space, step_before};
use crate::numeric::{Column, Generator, Ring, SimdLevel, Storage, Stream, Wide, dispatch};
use crate::sample::watch::Watch;
use crate::{Error, Number, Real};
use mutation::{Mutation, look_ahead};

/// A reserve is seldom used and would crowd a stack, so it is on the heap if there is one.
#[cfg(feature = "alloc")]
type Seldom = crate::Heap;
#[cfg(not(feature = "alloc"))]
type Seldom = crate::numeric::Inline;

/// A filter's clouds, its settings and its random state. A step builds the new cloud beside the
/// old, and only success switches over.
#[derive(Clone, Debug)]
pub(crate) struct ParticleSystem<
    T: Real,
    X: Layout,
    const N: usize,
    S: Storage,
    const LAG: usize = 0,
> {
    pub clouds: Ring<Cloud<T, X, N, S>, LAG>,
    /// The cloud that did without a wild reading, while the `watch` is in doubt.
    pub(super) reserve: Cloud<T, X, N, Seldom>,
    pub(super) watch: Watch,
    pub(super) scratch: Column<T, N, S>,
    /// An auxiliary filter's look ahead, relative to the best particle's.
    pub(super) adjustments: Column<T, N, S>,
    pub steps: u64,
    pub log_likelihood: f64,
    pub generator: Generator,
    pub settings: Settings,
}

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

/// The builder methods of a filter that has a field `system`.
macro_rules! settings {
    ($default_threshold:literal) => {
        /// Resamples by this scheme. The default is systematic.
        #[must_use]
        pub fn with_resampler(mut self, resampler: $crate::particle::Resampler) -> Self {
            self.system.settings.resampler = resampler;
            self
        }

        /// Resamples when the effective sample size is below `fraction * N`: 0 never resamples, and
        /// 1 does so whenever the weights differ.
        #[doc = concat!("The default is ", $default_threshold, ".")]
        ///
        /// # Errors
        ///
        /// If `fraction` is not in `[0, 1]`.
        pub fn with_threshold(mut self, fraction: f64) -> Result<Self, Error> {
            self.system.settings.threshold =
                $crate::error::checked_fraction("the resampling threshold", fraction)?;
            Ok(self)
        }

        /// Runs on this instruction set, not on the best available.
        #[must_use]
        pub fn with_simd_level(mut self, level: $crate::SimdLevel) -> Self {
            self.system.settings.level = level;
            self
        }
    };
}
pub(crate) use settings;

impl<T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize>
    ParticleSystem<T, X, N, S, LAG>
{
    #[inline(never)]
    pub fn new(settings: Settings) -> Self {
        const { assert!(N > 0 && N <= 1 << 28, "a particle filter takes from 1 to 2^28 particles") };
        // With nothing to drop on the way, the compiler builds inline clouds in place, and not
        // on the stack first.
        let reserve = ManuallyDrop::new(Cloud::new());
        Self {
            clouds: Ring::new(Cloud::new),
            watch: Watch::default(),
            scratch: Default::default(),
            adjustments: Default::default(),
            steps: 0,
            log_likelihood: 0.0,
            generator: Generator::for_stream(settings.seed, Stream::Filter),
            settings,
            reserve: ManuallyDrop::into_inner(reserve),
        }
    }

    pub fn reset(&mut self) {
        (self.steps, self.log_likelihood, self.watch) = (0, 0.0, Watch::default());
        self.generator = Generator::for_stream(self.settings.seed, Stream::Filter);
    }

    /// Starts again from this cloud, as if it were the result of `steps` steps.
    #[cfg(feature = "alloc")]
    pub fn reset_to(&mut self, cloud: &Cloud<T, X, N, S>, steps: u64) {
        self.reset();
        self.steps = steps;
        self.clouds.at_mut(steps.wrapping_sub(1)).copy_from(cloud);
    }

    /// The cloud that the next step starts from, which before the first is meaningless.
    pub fn latest(&self) -> &Cloud<T, X, N, S> {
        self.clouds.at(self.steps.wrapping_sub(1))
    }

    pub fn current(&self) -> Result<&Cloud<T, X, N, S>, Error> {
        step_before(self.steps, 0, LAG).map(|step| self.clouds.at(step))
    }

    /// Takes a step that is not [watched](Self::step), and reports what `view` sees.
    #[cfg(feature = "alloc")]
    pub fn advance<K: Mutation<T, X>, const D: usize>(
        &mut self,
        mutation: &K,
        view: &impl View<T, X, D>,
        observed: bool,
    ) -> Result<Estimate<T, D>, Error> {
        struct Flat;
        impl Space for Flat {
            const DOMAINS: &'static [crate::model::Domain] = &[];
        }
        let first = self.steps == 0;
        let plan = Plan { may_resample: !first, index: self.steps, first, observed };
        let mut generator = self.generator.clone();
        let estimate =
            self.attempt::<Flat, K, D>(plan, (mutation, &|_| None), view, &mut generator)?;
        self.log_likelihood =
            crate::model::add_log_density(self.log_likelihood, estimate.log_density, plan.index)?;
        (self.steps, self.generator) = (plan.index + 1, generator);
        Ok(estimate)
    }

    /// Builds the next cloud in the spare slot, and reports the moments of what `view` sees in it.
    /// `generator` gets the random state to go on from. A `copy` of the mutation, if one is cheap, lies
    /// in the kernel's own frame, where the compiler can lift what particles share out of their loop.
    pub(super) fn attempt<G: Space, K: Mutation<T, X>, const D: usize>(
        &mut self,
        plan: Plan,
        mutation: (&K, &impl Fn(&Cloud<T, X, N, S>) -> Option<K>),
        view: &impl View<T, X, D>,
        generator: &mut Generator,
    ) -> Result<Estimate<T, D>, Error> {
        let mut draws = Draws::for_lanes(self.generator.clone(), self.settings.level, N * D);
        let prior_total = self.select(plan, mutation.0, &mut draws);
        let (pivot, summary) = self.mutate::<G, K, D>(plan, mutation, view, &mut draws)?;

        let (weights, wide) = (summary.weights, Wide::<T>::of);
        let log_density = match plan.observed {
            true => (wide(weights.peak) + (wide(weights.total) / prior_total).ln()).to_f64(),
            false => 0.0,
        };
        let moments = summary.moments_about::<G, T>(&pivot, "a particle's state", plan.index)?;
        let new = self.clouds.before_and_at(self.steps).1;
        (new.weights, new.log_density) = (weights, log_density);
        generator.clone_from(draws.generator());
        Ok(Estimate::new(moments, log_density, weights.health::<T>(N)))
    }

    /// Chooses the new cloud's ancestors, if the old one has degenerated. Returns the total weight
    /// that the new cloud has before the observation.
    #[inline(always)]
    fn select(&mut self, plan: Plan, mutation: &impl Mutation<T, X>, draws: &mut Draws) -> Wide<T> {
        let Settings { level, resampler, threshold, .. } = self.settings;
        let (old, new) = self.clouds.before_and_at(self.steps);
        let (scratch, adjustments) = (&mut self.scratch, &mut self.adjustments);
        let (looks_ahead, wide) = (plan.looks_ahead(mutation), Wide::<T>::of);
        let first_stage = match looks_ahead {
            true => {
                dispatch!(level, I => look_ahead::<T, X, I, N, S>(old, mutation, adjustments, scratch))
            }
            false => old.weights,
        };
        let count = wide(N as f64);
        new.resampled =
            plan.may_resample && first_stage.effective_size::<T>() < wide(threshold) * count;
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
    fn mutate<G: Space, K: Mutation<T, X>, const D: usize>(
        &mut self,
        plan: Plan,
        (mutation, copy): (&K, &impl Fn(&Cloud<T, X, N, S>) -> Option<K>),
        view: &impl View<T, X, D>,
        draws: &mut Draws,
    ) -> Result<([T; D], Summary<D>), Error> {
        let (level, step, scratch) = (self.settings.level, plan.index, &mut self.scratch);
        let (latest, new) = self.clouds.before_and_at(self.steps);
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
pub(super) struct Plan {
    pub may_resample: bool,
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
