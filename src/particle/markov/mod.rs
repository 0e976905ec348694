//! The particle filter for Markov models, and its proposals.

mod checkpoint;
pub(super) mod filter;
pub(super) mod in_place;
pub(super) mod mode;
pub(super) mod proposal;
mod running;
