//! Asking a running filter about risk, steering it, and watching it.
//!
//! | To | Use |
//! |---|---|
//! | get quantiles, shortfalls, innovations and scenarios | [`Predict`] |
//! | change the model or the belief | [`Retune`] |
//! | keep glitches out | [`Gated`] |
//! | predict and update apart, and take late readings | [`Late`] |
//! | learn whether the model still fits | [`Diagnostics`], [`Coverage`] |
//!
//! The prelude has both traits. The manual's page `docs/production.md` has an example of each.

mod checkpoint;
mod coverage;
mod diagnostics;
mod emission;
mod gate;
mod innovation;
mod late;
mod mixture;
mod predict;
mod quantile;
mod report;
mod retune;
mod statistics;
#[cfg(feature = "alloc")]
mod tilt;

pub use coverage::Coverage;
pub use diagnostics::Diagnostics;
pub use gate::{Gate, Gated, Verdict};
pub use innovation::Innovation;
pub use late::{Late, Rewind};
pub use predict::{Predict, Predictive, WeightedSum};
pub use report::{Checks, Report};
pub use retune::Retune;
pub use statistics::Test;
#[cfg(feature = "alloc")]
pub(crate) use tilt::tilt;
pub(crate) use {
    emission::is_normal,
    mixture::Parts,
    predict::{Horizon, Visit, follow, forward_predict, pick},
    retune::{Target, are_same, model_methods},
};
