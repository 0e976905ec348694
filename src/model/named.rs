//! States, observations and inputs by their declared names.

use nalgebra::{Matrix3, SMatrix, SVector, UnitQuaternion, Vector4};

use super::{Model, rotation_at};
use crate::Real;

/// A model with a struct for its states, one for its observations and one for its inputs, each with
/// a field for every declared name.
///
/// ```
/// use statefold::model::{Inputs, Observations, States};
/// use statefold::prelude::*;
///
/// model! {
///     struct Ship {
///         state heading: Angle;
///         obs compass: Angle;
///         input dt >= 0, turn;
///         init { heading ~ Normal(3, 0.1); }
///         step { next(heading) ~ Normal(heading + dt * turn, 0.1 * sqrt(dt)); }
///         observe { compass ~ Normal(heading, 0.1); }
///     }
/// }
///
/// let seen = Observations::<Ship> { compass: -2.9 };
/// let applied = Inputs::<Ship> { dt: 0.1, turn: 0.0 };
/// let estimate = Ship::new()?.extended_filter().step_with(seen.into(), applied.into())?;
/// let heading = States::<Ship>::from(&estimate).heading;
/// assert!((heading.mean + 3.09).abs() < 0.01 && heading.deviation < 0.1);
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait Named: Model {
    /// See [`States`].
    type States;
    /// See [`Observations`].
    type Observations;
    /// See [`Inputs`].
    type Inputs;
}

/// A [`Marginal`] for each state, in arrays of its shape, or an [`Attitude`] for a rotation. It is
/// made `from` an [`Estimate`](super::Estimate) or a forecast's [`Moments`](super::Moments).
pub type States<M> = <M as Named>::States;

/// One step's observations, which go `into` the array that a filter takes. A rotation is an
/// `Option` of a `UnitQuaternion`. By `Default`, all are missing.
pub type Observations<M> = <M as Named>::Observations;

/// One step's inputs, in the same way. By `Default` all are missing, which a step allows only for
/// those that nothing but its missing readings use.
pub type Inputs<M> = <M as Named>::Inputs;

/// The belief about one state.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Marginal<T> {
    /// The mean.
    pub mean: T,
    /// The standard deviation.
    pub deviation: T,
}

impl<T: Real> Marginal<T> {
    #[doc(hidden)]
    #[inline]
    pub fn __at<const D: usize>(
        mean: &SVector<T, D>,
        covariance: &SMatrix<T, D, D>,
        i: usize,
    ) -> Self {
        Self { mean: mean[i], deviation: covariance[(i, i)].sqrt() }
    }
}

/// The belief about a rotation: it is `mean * exp(error)`, with the error in the body's frame.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Attitude<T: Real> {
    /// The mean.
    pub mean: UnitQuaternion<T>,
    /// The error's standard deviation about each of the body's axes, in radians.
    pub deviation: [T; 3],
    /// The error's covariance.
    pub covariance: Matrix3<T>,
}

impl<T: Real> PartialEq for Attitude<T> {
    fn eq(&self, other: &Self) -> bool {
        (self.mean.as_ref().coords, self.covariance)
            == (other.mean.as_ref().coords, other.covariance)
    }
}

impl<T: Real> Attitude<T> {
    #[doc(hidden)]
    #[inline]
    pub fn __at<const D: usize>(
        mean: &SVector<T, D>,
        covariance: &SMatrix<T, D, D>,
        i: usize,
    ) -> Self {
        let rotation = rotation_at(mean.as_slice(), i);
        let [x, y, z] = rotation.vector;
        let coords = Vector4::new(x, y, z, rotation.scalar);
        Self {
            mean: UnitQuaternion::new_unchecked(nalgebra::Quaternion::from_vector(coords)),
            deviation: [i, i + 1, i + 2].map(|k| covariance[(k, k)].sqrt()),
            covariance: covariance.fixed_view::<3, 3>(i, i).into_owned(),
        }
    }
}
