//! Building a particle filter where it will live.

use core::mem::MaybeUninit;

use crate::Real;
use crate::engine::{Track, Typical};
use crate::model::{Health, Model};
use crate::numeric::place::{Blank, build_in};
use crate::numeric::{Generator, Inline, Storage, Stream};
use crate::particle::cloud::Cloud;
use crate::particle::cloud::weights::Weights;
use crate::particle::system::ParticleSystem;
use crate::particle::system::step::{Generation, Room, Settings};
use crate::particle::{Bootstrap, ParticleFilter};

impl<T: Real, const D: usize, const N: usize, S: Storage> Blank for Cloud<T, [T; D], N, S> {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
        let _ = Self::BLOCKS;
        build_in!(place, Cloud {
            weights: Weights::equal(N),
            resampled: false;
            states <= Blank::blank_in,
            log_weights <= Blank::blank_in,
            ancestors <= Blank::blank_in,
        })
    }
}

impl<M: Model<Real = T>, T: Real, const D: usize, const N: usize>
    ParticleSystem<M, [T; D], N, Inline>
{
    fn new_in(place: &mut MaybeUninit<Self>, settings: Settings) -> &mut Self {
        build_in!(place, ParticleSystem {
            settings: settings;
            track <= |track| Track::new_in(track, |generation| build_in!(generation, Generation {
                generator: Generator::for_stream(settings.seed, Stream::Filter),
                typical: Typical::default(),
                log_density: 0.0,
                health: Health::default();
                cloud <= Blank::blank_in,
            })),
            room <= |room| build_in!(room, Room { ; scratch <= Blank::blank_in, adjustments <= Blank::blank_in }),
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
            model: self.clone(), proposal: Bootstrap;
            system <= |system| ParticleSystem::new_in(system, Settings::new(seed))
        })
    }
}
