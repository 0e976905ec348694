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

mod centre;
mod cloud;
mod filter;
mod forecast;
mod in_place;
mod mixed;
mod mode;
mod motion;
mod path_filter;
mod path_model;
mod path_running;
#[cfg(feature = "alloc")]
mod paths;
pub(crate) mod precision;
mod proposal;
mod quantile;
mod resample;
mod running;
mod saved;
mod summary;
mod swarm;
pub(crate) mod watch;
mod watched;

pub use filter::ParticleFilter;
pub use mixed::Marginalised;
pub use mode::Mode;
pub use path_filter::PathFilter;
pub use path_model::{Markov, Neighbour, PathModel};
pub use proposal::{Auxiliary, Bootstrap, Proposal};
pub use resample::Resampler;
pub(crate) use {
    centre::{Resultant, mean_about},
    swarm::Settings,
};
#[cfg(feature = "alloc")]
pub(crate) use {
    cloud::Cloud,
    forecast::{Courier, run as forecast},
    motion::Motion,
    summary::View,
    swarm::{Swarm, settings},
    watched::{Examined, imagined},
};
#[cfg(feature = "alloc")]
pub use {
    mixed::PartlyMarginalised,
    paths::{Backward, History, Move, ParticleSmoother, Paths, Trajectories},
};

#[cfg(feature = "alloc")]
use crate::Heap;
use crate::model::{ConditionallyLinear, Model, ObservationDensity, Simulate};
use core::mem::MaybeUninit;
use in_place::InPlace;

/// Builds the particle engines from a model.
pub trait ParticleExt: Model {
    /// A bootstrap filter that holds its `N` particles inline.
    ///
    /// It takes about `N (2 D + 5)` floats, so beyond some thousands of particles it is too large
    /// for a stack: use `heap_particle_filter`. Another `N (D + 2)` are kept in reserve for wild
    /// readings: on the heap with the `alloc` feature, and otherwise inline.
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
