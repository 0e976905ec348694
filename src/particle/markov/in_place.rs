//! Building a particle filter where it will live.

use core::mem::MaybeUninit;

use crate::Real;
use crate::model::{Health, Model};
use crate::numeric::place::{Blank, build_in};
use crate::numeric::{Generator, Inline, Ring, Storage, Stream};
use crate::particle::cloud::Cloud;
use crate::particle::cloud::weights::Weights;
use crate::particle::system::{ParticleSystem, Settings};
use crate::particle::{Bootstrap, ParticleFilter};
use crate::sample::watch::Watch;

impl<T: Real, const D: usize, const N: usize, S: Storage> Blank for Cloud<T, [T; D], N, S> {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
        build_in!(place, Cloud {
            weights: Weights::equal(N),
            resampled: false,
            log_density: 0.0,
            typical: f64::INFINITY,
            health: Health::default();
            states <= Blank::blank_in,
            log_weights <= Blank::blank_in,
            ancestors <= Blank::blank_in,
        })
    }
}

impl<T: Real, const D: usize, const N: usize> ParticleSystem<T, [T; D], N, Inline> {
    fn new_in(place: &mut MaybeUninit<Self>, settings: Settings) -> &mut Self {
        const { assert!(N > 0 && N <= 1 << 28, "a particle filter takes from 1 to 2^28 particles") };
        build_in!(place, ParticleSystem {
            watch: Watch::default(),
            steps: 0,
            log_likelihood: 0.0,
            generator: Generator::for_stream(settings.seed, Stream::Filter),
            settings: settings;
            clouds <= |clouds| Ring::new_in(clouds, Blank::blank_in),
            reserve <= Blank::blank_in,
            scratch <= Blank::blank_in,
            adjustments <= Blank::blank_in,
        })
    }
}

/// Holds for every model. It spares callers the length of the state as a parameter.
pub trait InPlace: Model {
    #[doc(hidden)]
    fn __build_in<'a, const N: usize>(
        &self,
        place: &'a mut MaybeUninit<ParticleFilter<Self, N>>,
        seed: u64,
    ) -> &'a mut ParticleFilter<Self, N>;
}

impl<M: Model<Real = T, State = [T; D]>, T: Real, const D: usize> InPlace for M {
    fn __build_in<'a, const N: usize>(
        &self,
        place: &'a mut MaybeUninit<ParticleFilter<M, N>>,
        seed: u64,
    ) -> &'a mut ParticleFilter<M, N> {
        build_in!(place, ParticleFilter {
            model: self.clone(), proposal: Bootstrap, latest: None;
            system <= |system| ParticleSystem::new_in(system, Settings::new(seed))
        })
    }
}
