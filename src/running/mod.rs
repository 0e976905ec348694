//! Asking a running filter about risk, steering it, and watching it.
//!
//! | To | Use |
//! |---|---|
//! | get quantiles, shortfalls, innovations and scenarios | [`Predict`] |
//! | change the model or the belief | [`Retune`] |
//! | feed sensors by name, with time stamps and gates | [`Timed`] |
//! | keep glitches out | [`Gated`] |
//! | predict and update apart, and take late readings | [`Late`] |
//! | learn whether the model still fits | [`Diagnostics`], [`Coverage`] |
//!
//! The prelude has `Predict` and `Retune`. The manual's pages `docs/production.md` and `docs/sensors.md`
//! have an example of each.

mod checkpoint;
mod coverage;
mod diagnostics;
mod emission;
mod gate;
mod gated;
mod innovation;
mod late;
mod mixture;
mod predict;
mod quantile;
mod report;
mod retune;
mod rules;
mod sensor;
mod statistics;
#[cfg(feature = "alloc")]
mod tilt;
mod timed;
mod window;

pub use coverage::Coverage;
pub use diagnostics::Diagnostics;
pub use gate::{Gate, Verdict};
pub use gated::Gated;
pub use innovation::Innovation;
pub use late::Late;
#[doc(hidden)]
pub use predict::Manner;
pub use predict::{Predict, Predictive, WeightedSum};
pub use report::{Checks, Report};
pub use retune::Retune;
pub use sensor::SensorKey;
pub use statistics::Test;
#[cfg(feature = "alloc")]
pub(crate) use tilt::tilt;
#[cfg(feature = "alloc")]
pub use timed::Timeline;
pub use timed::{Assessment, Event, Timed};
pub use window::Rewind;
pub(crate) use {
    emission::is_normal,
    mixture::Parts,
    predict::{Horizon, Visit, follow, forward_predict, pick},
    retune::{Target, are_same, model_methods},
};
