//! Transitions and first states that are computed from the model.

pub(super) mod evaluated;
pub(super) mod outcomes;
pub(super) mod stretched;
