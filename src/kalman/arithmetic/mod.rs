//! The algebra of a normal law, which knows nothing of steps or filters.

pub(super) mod backward;
mod branchless;
pub(super) mod column;
pub(super) mod covariance;
pub(super) mod dense;
pub(super) mod factor;
pub(super) mod lanewise;
pub(super) mod normal;
pub(super) mod padded;
pub(super) mod strip;
pub(super) mod textbook;
pub(super) mod turn;
