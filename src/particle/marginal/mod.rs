//! The particle filter for models that integrate some states out, and so carry statistics of a path.

mod checkpoint;
pub(super) mod filter;
pub(super) mod model;
mod running;
