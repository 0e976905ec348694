//! What particles and ensembles share, since both hold their belief as a sample of states.

pub(crate) mod precision;
pub(crate) mod resultant;
