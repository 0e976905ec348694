//! What goes into a timed filter, and what a reading gives back.

use core::ops::Range;

use nalgebra::{Const, Dyn, MatrixView, U1};

use crate::error::check_length;
use crate::model::{Model, Wiring};
use crate::running::sensor::find;
use crate::running::{Innovation, SensorKey, Verdict};
use crate::{Error, Real};

/// One line of a log: a reading, or new inputs, with its time. [`Timed::feed`](super::Timed::feed)
/// takes one, and so does as the method that is named beside each constructor here.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Event<T, const P: usize, const U: usize> {
    pub(super) time: f64,
    pub(super) kind: Kind,
    pub(super) observation: [T; P],
    /// NaN where none is given.
    pub(super) input: [T; U],
}

/// A sensor is given by its place among the `obs`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Inputs,
    Reading(usize),
    Readmission(usize),
}

impl<T: Real, const P: usize, const U: usize> Event<T, P, U> {
    /// A time to move on to, as by [`predict_to`](super::Timed::predict_to).
    pub fn at(time: f64) -> Self {
        let missing = T::of(f64::NAN);
        Self { time, kind: Kind::Inputs, observation: [missing; P], input: [missing; U] }
    }

    /// Inputs that hold from this time on, as by [`set_inputs`](super::Timed::set_inputs).
    pub fn inputs(time: f64, inputs: impl Into<[T; U]>) -> Self {
        Self::at(time).with_inputs(inputs)
    }

    /// A reading by a sensor of the model `M`, as by [`update`](super::Timed::update).
    ///
    /// # Errors
    ///
    /// If the model has no such sensor, or that has another number of components.
    pub fn reading<M>(time: f64, sensor: impl SensorKey, values: &[T]) -> Result<Self, Error>
    where
        M: Model<Real = T, Observation = [T; P], Input = [T; U]>,
    {
        Self::reading_in(Wiring::of::<M>(), time, sensor, values)
    }

    #[inline]
    pub(super) fn reading_in(
        wiring: Wiring,
        time: f64,
        sensor: impl SensorKey,
        values: &[T],
    ) -> Result<Self, Error> {
        let (place, components) = find::<P>(wiring, sensor)?;
        check_length("the sensor's reading", components.len(), values.len())?;
        let mut event = Self { kind: Kind::Reading(place), ..Self::at(time) };
        event.observation[components].copy_from_slice(values);
        Ok(event)
    }

    /// Gives a reading its own inputs, as by [`update_with`](super::Timed::update_with).
    pub fn with_inputs(self, inputs: impl Into<[T; U]>) -> Self {
        Self { input: inputs.into(), ..self }
    }

    /// Its time stamp.
    pub fn time(&self) -> f64 {
        self.time
    }
}

/// How one reading compared with its forecast, and what its gate did with it. The forecast is for
/// the reading's own time, from all that is known to have come before.
#[derive(Clone, Debug)]
pub struct Assessment<T: Real, const P: usize> {
    /// What the gate did. A sensor without one has every reading `Accepted`.
    pub verdict: Verdict,
    components: Range<usize>,
    innovation: Innovation<T, P>,
}

impl<T: Real, const P: usize> Assessment<T, P> {
    #[inline]
    pub(super) fn new(
        verdict: Verdict,
        components: Range<usize>,
        innovation: Option<&Innovation<T, P>>,
    ) -> Self {
        match innovation {
            Some(&innovation) => Self { verdict, components, innovation },
            None => Self { verdict, components, innovation: Innovation::unknown() },
        }
    }

    /// The reading less its forecast, by the shortest way for an angle or a rotation. NaN where missing.
    pub fn residual(&self) -> &[T] {
        &self.innovation.residual.as_slice()[self.components.clone()]
    }

    /// The forecast's mean. It may be NaN where the reading was missing.
    pub fn expected(&self) -> &[T] {
        &self.innovation.expected.as_slice()[self.components.clone()]
    }

    /// The forecast's covariance, noise included, with the same proviso.
    pub fn covariance(&self) -> MatrixView<'_, T, Dyn, Dyn, U1, Const<P>> {
        let (start, size) = (self.components.start, self.components.len());
        self.innovation.covariance.view((start, start), (size, size))
    }

    /// The [normalised innovation squared](Innovation::normalised_square).
    pub fn normalised_square(&self) -> f64 {
        self.innovation.distance_within(&self.components).square
    }
}
