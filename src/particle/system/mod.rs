//! What every particle filter holds, and how it is stepped and watched.

mod checkpoint;
pub(super) mod engine;
pub(super) mod forecast;
pub(super) mod mutation;
pub(super) mod step;

use core::mem::MaybeUninit;

use super::cloud::Cloud;
use super::cloud::summary::View;
use crate::engine::Track;
use crate::engine::Typical;
use crate::model::Health;
use crate::model::{Array, Layout, Model, Regimes, Space, StateSpace, Step};
use crate::numeric::Storage;
use crate::numeric::place::{Blank, build_in, built};
use crate::numeric::{Generator, Stream};
use crate::{Error, Number, Real};
use step::{Generation, Room, Settings};

/// A filter's clouds, of particles with the layout `X`, and its settings.
#[derive(Clone, Debug)]
pub(crate) struct ParticleSystem<
    M: Model,
    X: Layout,
    const N: usize,
    S: Storage,
    const LAG: usize = 0,
> {
    pub track: Track<Generation<M::Real, X, N, S>, Step<M>, M::Real, LAG>,
    pub(super) room: Room<M::Real, N, S>,
    pub settings: Settings,
}

/// The builder methods of a filter that has a field `system`.
macro_rules! settings {
    ($default_threshold:literal $(, $lag:ident)?) => {
        $crate::engine::recovery_methods!(system.track $(, $lag)?);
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

impl<M: Model<Real = T>, T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize>
    ParticleSystem<M, X, N, S, LAG>
{
    #[inline(never)]
    pub fn new(settings: Settings) -> Self {
        built(|place| Self::new_in(place, settings))
    }

    pub fn new_in(place: &mut MaybeUninit<Self>, settings: Settings) -> &mut Self {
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

    pub fn reset(&mut self) {
        self.track.reset();
        self.track.latest_mut().restart(self.settings.seed);
    }

    /// The cloud that the next step starts from, which before the first is meaningless.
    pub fn latest(&self) -> &Cloud<T, X, N, S> {
        &self.track.latest().cloud
    }

    pub fn current(&self) -> Result<&Cloud<T, X, N, S>, Error> {
        self.track.current().map(|generation| &generation.cloud)
    }

    /// The step that the latest cloud belongs to.
    pub fn latest_step(&self) -> Option<&Step<M>> {
        self.track.latest_step.as_ref()
    }

    pub fn rewind_to(&mut self, other: &Self) {
        self.track.rewind_to(&other.track);
        self.settings = other.settings;
    }

    /// The weight of each regime, in the states that `view` sees.
    pub fn regime_probabilities<const D: usize>(
        &self,
        view: &impl View<T, X, D>,
    ) -> Result<M::Probabilities, Error>
    where
        M: Regimes,
    {
        let (cloud, mut shares) = (self.current()?, M::Probabilities::repeat(0.0));
        for i in 0..N {
            let regime = StateSpace::<M>::regime(&view.moments::<T>(&cloud.particle(i)).0);
            if let Some(share) = shares.as_mut().get_mut(regime.to_f64() as usize) {
                *share += Number::exp(cloud.log_weights[i].to_f64() - cloud.weights.peak);
            }
        }
        let total: f64 = shares.as_ref().iter().sum();
        if !(total > 0.0) {
            return Err(Error::NotFinite {
                quantity: "a particle's regime",
                step: self.track.steps - 1,
            });
        }
        shares.as_mut().iter_mut().for_each(|share| *share /= total);
        Ok(shares)
    }
}
