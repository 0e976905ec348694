#![doc = include_str!("../README.md")]
#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;
// `model!` writes `::statefold` paths, and the ready models use it from inside.
extern crate self as statefold;
#[cfg(any(feature = "std", test))]
extern crate std;

#[doc(hidden)]
#[path = "private/mod.rs"]
pub mod __private;
#[cfg(feature = "analog")]
pub mod analog;
#[cfg(feature = "alloc")]
mod bank;
#[cfg(feature = "alloc")]
pub mod calibration;
pub mod chain;
mod checkpoint;
pub mod dist;
mod engine;
mod error;
mod export;
pub mod grid;
pub mod kalman;
#[cfg(feature = "alloc")]
pub mod learn;
pub mod model;
pub mod models;
mod numeric;
#[cfg(feature = "alloc")]
mod parallel;
pub mod particle;
mod precision;
pub mod running;
#[cfg(feature = "serde")]
mod saved;
pub mod switching;
pub mod table;

pub use checkpoint::Resume;
pub use error::Error;
pub use nalgebra;
pub use numeric::{Generator, Inline, Mask, Number, Real, SimdLevel, Storage};
pub use rand_core;
#[doc = include_str!("../docs/model-language.md")]
#[doc = include_str!("../docs/distributions.md")]
pub use statefold_macros::model;
#[cfg(feature = "alloc")]
pub use {
    bank::{Bank, Bankable},
    checkpoint::Checkpoint,
    numeric::Heap,
};

/// Compiles and runs the manual's code. The model language is tested as the macro's documentation.
#[cfg(doctest)]
#[doc = include_str!("../docs/tutorial-risk.md")]
#[doc = include_str!("../docs/tutorial-firmware.md")]
#[doc = include_str!("../docs/recipes.md")]
#[doc = include_str!("../docs/troubleshooting.md")]
#[doc = include_str!("../docs/engines.md")]
#[doc = include_str!("../docs/calibration.md")]
#[doc = include_str!("../docs/kalman.md")]
#[doc = include_str!("../docs/finite.md")]
#[doc = include_str!("../docs/particles.md")]
#[doc = include_str!("../docs/fitting.md")]
#[doc = include_str!("../docs/production.md")]
#[doc = include_str!("../docs/sensors.md")]
#[doc = include_str!("../docs/embedding.md")]
#[doc = include_str!("../docs/firmware.md")]
#[doc = include_str!("../docs/c.md")]
#[doc = include_str!("../docs/motion.md")]
#[doc = include_str!("../docs/regimes.md")]
#[doc = include_str!("../docs/tables.md")]
struct Manual;

/// What most programs need: `use statefold::prelude::*;`.
pub mod prelude {
    pub use crate::kalman::{ImmExt as _, KalmanExt};
    pub use crate::model::RegimeFilter as _;
    pub use crate::model::{Estimate, Filter, FixedLag, Model, Parametric, Simulate, Smoother};
    pub use crate::particle::ParticleExt;
    pub use crate::running::{Predict as _, Retune as _};
    pub use crate::{Number, Real, Resume};
    #[cfg(feature = "alloc")]
    pub use crate::{
        grid::GridExt,
        learn::{FitExt, IterateExt as _, LearnExt, SampleExt},
        model::RegimeSmoother as _,
        switching::SwitchingExt,
    };
    #[doc(no_inline)]
    pub use statefold_macros::model;
}
