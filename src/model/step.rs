//! One step's data, checked once for every engine.

use super::{Array, Model, Wiring};
use crate::{Error, Number, Real};

/// Everything about one step that is the same for all particles.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step<M: Model> {
    /// The number of observations before this one.
    pub index: u64,
    /// The inputs. They drive the transition into this step, and its observation.
    pub input: M::Input,
    /// The observation, with NaN for each missing component.
    pub observation: M::Observation,
    /// What [`Model::terms`] made of the above.
    pub terms: M::Terms,
}

impl<M: Model> Step<M> {
    /// Checks a step's data and computes the model's terms.
    ///
    /// # Errors
    ///
    /// If an observation is infinite, an input is not finite, or the model refuses the step. An
    /// input that only missing readings use may be NaN, and is then replaced by a harmless value.
    #[inline(always)]
    pub fn new(
        model: &M,
        index: u64,
        observation: M::Observation,
        input: M::Input,
    ) -> Result<Self, Error> {
        check_observation(observation.as_ref(), index)?;
        let input = const { Wiring::of::<M>() }.completed(input, observation.as_ref(), index)?;
        let terms =
            model.terms(index, &input, &observation).map_err(|error| error.at_step(index))?;
        Ok(Self { index, input, observation, terms })
    }

    /// A step whose observation is yet to be drawn, which takes every input.
    #[inline(always)]
    pub(crate) fn unobserved(model: &M, index: u64, input: M::Input) -> Result<Self, Error> {
        const { Wiring::of::<M>() }.require(input.as_ref(), index)?;
        Self::new(model, index, Array::repeat(M::Real::of(f64::NAN)), input)
    }

    /// A step to show to the parts of a model that ignore time, inputs and observations.
    pub(crate) fn idle(model: &M, index: u64) -> Result<Self, Error> {
        let (input, observation) =
            (Array::repeat(M::Real::of(0.0)), Array::repeat(M::Real::of(f64::NAN)));
        Ok(Self { index, input, observation, terms: model.idle_terms()? })
    }

    /// The same step, if there is one, with the terms of another model.
    pub(crate) fn restated(step: Option<&Self>, model: &M) -> Result<Option<Self>, Error> {
        step.map(|step| Self::new(model, step.index, step.observation, step.input)).transpose()
    }

    /// Whether any component of the observation is there.
    #[inline(always)]
    pub(crate) fn is_observed(&self) -> bool {
        self.observation.as_ref().iter().any(|y| !y.is_nan())
    }

    /// Puts the components that are there into `values`.
    #[inline(always)]
    pub(crate) fn overwrite_observed<S: Number<Real = M::Real>>(&self, values: &mut [S]) {
        for (value, &y) in values.iter_mut().zip(self.observation.as_ref()) {
            if !y.is_nan() {
                *value = S::splat(y);
            }
        }
    }

    /// Whether every component is there.
    #[inline(always)]
    pub(crate) fn is_complete(&self) -> bool {
        self.observation.as_ref().iter().all(|y| !y.is_nan())
    }
}

#[inline(always)]
pub(crate) fn check_observation<T: Real>(observation: &[T], step: u64) -> Result<(), Error> {
    match observation.iter().position(|y| y.abs() > T::MAX) {
        Some(component) => Err(Error::InfiniteObservation { component, step }),
        None => Ok(()),
    }
}
