//! The algebra of a normal law in factors, which knows nothing of steps or filters.

pub(super) mod backward;
mod branchless;
pub(super) mod column;
pub(super) mod covariance;
pub(super) mod dense;
pub(super) mod factor;
pub(super) mod lanewise;
pub(super) mod normal;
