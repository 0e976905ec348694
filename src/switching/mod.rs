//! Switching models, in which filtering and smoothing are exact, fast and deterministic.
//!
//! Gorynin, Derrode, Monfrini and Pieczynski, "Exact fast smoothing in switching models with
//! application to stochastic volatility" (EUSIPCO 2015), approximate any stationary model by one that
//! jumps between `K` linear-Gaussian regimes. Train it once, on simulated or recorded states and
//! observations; a step then costs `K` exponentials, or `K²` after the paper's own training.
//!
//! ```
//! use statefold::{models::StochVol, prelude::*};
//!
//! let switching = StochVol::new(-1.3, 0.99, 0.1)?.fit_switching::<5>(7)?;
//! let mut filter = switching.filter();
//! let (calm, wild) = (filter.step([0.1])?, filter.step([2.0])?);
//! assert!(wild.mean[0] > calm.mean[0]);
//! assert!(filter.step([50.0])?.health.out_of_range);
//! # Ok::<(), statefold::Error>(())
//! ```

#[cfg(feature = "alloc")]
mod bank;
mod belief;
mod checkpoint;
mod engine;
mod filter;
mod joint;
mod kernel;
mod magnitude;
mod model;
mod moments;
mod origin;
mod pair;
mod running;
#[cfg(feature = "serde")]
mod saved;

#[cfg(feature = "alloc")]
mod simulate;
#[cfg(feature = "alloc")]
mod smoother;
#[cfg(feature = "alloc")]
mod source;
mod tied;
#[cfg(feature = "alloc")]
mod training;

pub use filter::SwitchingFilter;
pub use joint::Joint;
pub use model::{SwitchingModel, Transform};
pub use moments::Autocovariance;
pub use pair::Pair;
#[cfg(feature = "alloc")]
pub use {
    simulate::SwitchingPath,
    smoother::SwitchingSmoother,
    training::{Start, SwitchingExt, Trained, Training, TrainingMethod},
};
