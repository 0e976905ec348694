//! From a discretiser's nodes and moves to a grid that is ready to step.

#[cfg(feature = "alloc")]
pub(super) mod build;
#[cfg(feature = "alloc")]
pub(super) mod held;
pub(super) mod load;
