//! The fitted model, on the engine @engine@.

use statefold::Error;
use statefold::prelude::*;
use statefold::running::Predict;

use crate::model;

pub type Real = @real@;
pub type Model = model::@type@;

pub const STATES: usize = @states@;
pub const OBSERVATIONS: usize = @observations@;
pub const INPUTS: usize = @inputs@;
@statics@
/// The model with its fitted parameters.
pub fn fitted() -> Result<Model, Error> {
    Ok(@constructor@.cast())
}

/// A filter of the fitted model.
pub fn filter() -> Result<impl Predict<Real, STATES, OBSERVATIONS, INPUTS>@retune@ + Resume, Error> {
    filter_of(fitted()?, @seed@)
}

/// The same engine, for another model or seed.
pub fn filter_of(model: Model, @seed_name@: u64) -> Result<impl Predict<Real, STATES, OBSERVATIONS, INPUTS>@retune@ + Resume, Error> {
    Ok(@filter@)
}
