//! The plain recursion over a grid's nodes.

pub(super) mod belief;
pub(super) mod misfit;
#[cfg(feature = "alloc")]
pub(super) mod passes;
pub(super) mod start;
pub(super) mod step;
pub(super) mod summary;
