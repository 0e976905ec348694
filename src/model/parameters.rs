//! A model's parameters as data, for code that fits or learns them.

use core::ops::Range;

use super::{Array, Bounds, Layout, Model, Of, Step};
use crate::dist::Noise;
use crate::{Error, Number};

/// A model that can list its parameters and be rebuilt from other values of them.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not describe its parameters",
    note = "declare it with `model!`, or implement `Parametric` for it"
)]
pub trait Parametric: Model {
    /// `[f64; K]`: the parameters in declared order, vectors and matrices flattened row by row.
    type Parameters: Array<Item = f64> + Layout;

    /// What each of the `K` values is.
    const PARAMETERS: &'static [Parameter];

    /// The runs of those values that are probabilities with a sum of 1: a vector, or a matrix's row.
    const SIMPLICES: &'static [Range<usize>] = &[];

    /// This model's values.
    fn parameters(&self) -> Self::Parameters;

    /// The model with these values.
    ///
    /// # Errors
    ///
    /// If one is out of bounds, or together they give a distribution an invalid argument.
    fn from_parameters(values: Self::Parameters) -> Result<Self, Error>;

    /// This model with other values. It keeps whatever else the model holds, such as tables.
    ///
    /// # Errors
    ///
    /// As [`from_parameters`](Self::from_parameters).
    fn with_parameter_values(&self, values: Self::Parameters) -> Result<Self, Error> {
        Self::from_parameters(values)
    }

    /// The log-density of a parameter's prior, if it has one, before that is cut to the bounds.
    fn prior_log_density(_index: usize, _value: f64) -> Option<f64> {
        None
    }

    /// A draw from that same prior.
    fn sample_prior(_index: usize, _noise: &mut impl Noise<f64>) -> Option<f64> {
        None
    }

    /// Whether each value is an entry of a matrix that must equal its mirror image, where `model!`
    /// can tell.
    #[doc(hidden)]
    const __MIRRORED: &'static [Option<bool>] = &[];

    /// Whether each value sets the pace of an oscillation.
    #[doc(hidden)]
    const __FREQUENCIES: &'static [bool] = &[];

    /// For each part that `__private::slopes` names, the counts of its pullback's constants and
    /// terms, if `model!` derived one. `Pullback` there explains the three methods.
    #[doc(hidden)]
    const __PULLBACKS: &'static [Option<[usize; 2]>] = &[];

    #[doc(hidden)]
    fn __pullback_constants<const PART: usize>(&self, _constants: &mut [f64]) {}

    #[doc(hidden)]
    fn __pull_to_terms<const PART: usize, S: Number>(
        &self,
        _constants: &[f64],
        _step: (u64, &[f64], &[f64]),
        _at: [&[S]; 3],
        _weights: [&[S]; 4],
        _sums_and_slopes: [&mut [S]; 2],
    ) {
    }

    #[doc(hidden)]
    fn __pull_to_parameters<const PART: usize>(&self, _sums: &[f64], _slopes: &mut [f64]) {}
}

/// A model that can be run with other parameters in every SIMD lane.
///
/// The methods are those of [`Simulate`](super::Simulate) and
/// [`ObservationDensity`](super::ObservationDensity), with `parameters` in place of the model's own.
/// Invalid ones give NaN.
#[diagnostic::on_unimplemented(
    message = "the parameters of `{Self}` cannot be learned on line",
    note = "declare it with `model!`, and in `observe`, draw every observation with `~`"
)]
pub trait Learnable: Parametric {
    /// Draws the state at step 0.
    fn sample_initial_given<S: Number<Real = Self::Real>>(
        &self,
        parameters: Of<Self::Parameters, S>,
        step: &Step<Self>,
        noise: &mut impl Noise<S>,
    ) -> Of<Self::State, S>;

    /// Draws the state at `step`.
    fn sample_next_given<S: Number<Real = Self::Real>>(
        &self,
        parameters: Of<Self::Parameters, S>,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        observation: Of<Self::Observation, S>,
        noise: &mut impl Noise<S>,
    ) -> Of<Self::State, S>;

    /// Draws the components that are NaN in `step.observation`.
    fn sample_observation_given<S: Number<Real = Self::Real>>(
        &self,
        parameters: Of<Self::Parameters, S>,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        noise: &mut impl Noise<S>,
    ) -> Of<Self::Observation, S>;

    /// The log-density of the components of `step.observation` that are not NaN; 0 if all are.
    fn observation_log_density_given<S: Number<Real = Self::Real>>(
        &self,
        parameters: Of<Self::Parameters, S>,
        step: &Step<Self>,
        state: Of<Self::State, S>,
    ) -> S;
}

/// A model whose observations can be weighed with other parameters and other data in every SIMD
/// lane, as a bank of grid filters needs.
#[diagnostic::on_unimplemented(
    message = "grid filters of `{Self}` cannot join a bank",
    note = "declare it with `model!`, and in `observe`, draw every observation with `~`"
)]
pub trait Lanewise: Parametric + super::Simulate + super::ObservationDensity {
    /// The log-density of the components of `observation` that are not NaN; 0 if all are.
    fn observation_log_density_across<S: Number<Real = Self::Real>>(
        &self,
        parameters: Of<Self::Parameters, S>,
        index: S,
        input: Of<Self::Input, S>,
        observation: Of<Self::Observation, S>,
        state: Of<Self::State, S>,
        prepared: super::Prepared<S>,
    ) -> S;
}

/// The description of one parameter.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Parameter {
    /// Its name, such as `phi` or `w[2]`.
    pub name: &'static str,
    /// The values it may take.
    pub bounds: Bounds,
    /// Its declared default.
    pub default: Option<f64>,
}

impl Parameter {
    /// Describes a parameter.
    pub const fn new(name: &'static str, bounds: Bounds, default: Option<f64>) -> Self {
        Self { name, bounds, default }
    }
}
