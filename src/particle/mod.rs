//! Particle filters and smoothers.
//!
//! | To | Call |
//! |---|---|
//! | filter any model whose observations have a density | [`particle_filter`](ParticleExt::particle_filter) |
//! | follow outliers and sharp observations | [`with_proposal`](ParticleFilter::with_proposal), with [`Mode`] or [`Auxiliary`] |
//! | integrate out `linear` states | [`rao_blackwell_filter`](ParticleExt::rao_blackwell_filter) |
//! | smooth as you go, without allocating | [`fixed_lag_smoother`](ParticleFilter::fixed_lag_smoother) |
//! | smooth a whole series | a filter's `smoother`, or `record` for the paths themselves |
//!
//! [`ParticleFilter`], [`PathFilter`] and `History` each have an example.

mod cloud;
mod marginal;
mod markov;
mod mixed;
#[cfg(feature = "alloc")]
mod smoothing;
mod system;

pub use cloud::resample::Resampler;
pub use marginal::filter::PathFilter;
pub use marginal::model::{Markov, Neighbour, PathModel};
pub use markov::filter::ParticleFilter;
pub use markov::mode::Mode;
pub use markov::proposal::{Auxiliary, Bootstrap, Proposal};
pub use mixed::Marginalised;
pub(crate) use system::step::Settings;
#[cfg(feature = "alloc")]
pub(crate) use {
    cloud::{Cloud, summary::View},
    system::engine::{Examined, imagined},
    system::forecast::{Propagator, run as forecast},
    system::step::{Generation, Plan, Room},
    system::{ParticleSystem, mutation::Mutation, settings},
};
#[cfg(feature = "alloc")]
pub use {
    mixed::PartlyMarginalised,
    smoothing::{Backward, History, Move, ParticleSmoother, Paths, Trajectories},
};

#[cfg(feature = "alloc")]
use crate::Heap;
use core::mem::MaybeUninit;

use crate::model::{ConditionallyLinear, Model, ObservationDensity, Simulate};
use markov::in_place::InPlace;

/// Builds the particle engines from a model.
pub trait ParticleExt: Model {
    /// A bootstrap filter that holds its `N` particles inline.
    ///
    /// It takes about `N (3 D + 7)` floats, so beyond some thousands of particles it is too large
    /// for a stack: use `heap_particle_filter`.
    fn particle_filter<const N: usize>(&self, seed: u64) -> ParticleFilter<Self, N>
    where
        Self: Simulate + ObservationDensity,
    {
        ParticleFilter::new(self.clone(), Bootstrap, Settings::new(seed))
    }

    /// The same filter, built in `place`, such as a `static`, with no copy of it on the stack.
    fn particle_filter_in<'a, const N: usize>(
        &self,
        place: &'a mut MaybeUninit<ParticleFilter<Self, N>>,
        seed: u64,
    ) -> &'a mut ParticleFilter<Self, N>
    where
        Self: Simulate + ObservationDensity + InPlace,
    {
        self.__build_in(place, seed)
    }

    /// The same filter with its particles on the heap. It allocates here, and never again.
    #[cfg(feature = "alloc")]
    fn heap_particle_filter<const N: usize>(&self, seed: u64) -> ParticleFilter<Self, N, Heap>
    where
        Self: Simulate + ObservationDensity,
    {
        ParticleFilter::new(self.clone(), Bootstrap, Settings::new(seed))
    }

    /// A filter that samples only the nonlinear states, and gives each of its `N` particles a Kalman
    /// filter for the `linear` ones.
    fn rao_blackwell_filter<const N: usize>(&self, seed: u64) -> PathFilter<Marginalised<Self>, N>
    where
        Self: ConditionallyLinear,
        Marginalised<Self>: PathModel,
    {
        PathFilter::new(Marginalised::new(self.clone()), seed)
    }

    /// The same filter with its particles on the heap.
    #[cfg(feature = "alloc")]
    fn heap_rao_blackwell_filter<const N: usize>(
        &self,
        seed: u64,
    ) -> PathFilter<Marginalised<Self>, N, Heap>
    where
        Self: ConditionallyLinear,
        Marginalised<Self>: PathModel,
    {
        PathFilter::new(Marginalised::new(self.clone()), seed)
    }
}

impl<M: Model> ParticleExt for M {}
