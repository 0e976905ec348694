//! Building a particle filter where it will live.

use core::mem::MaybeUninit;

use crate::Real;
use crate::model::Model;
use crate::numeric::place::build_in;
use crate::particle::system::ParticleSystem;
use crate::particle::system::step::Settings;
use crate::particle::{Bootstrap, ParticleFilter};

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
