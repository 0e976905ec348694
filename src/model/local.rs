//! A model's blocks as local linear laws, in the form in which the Kalman family computes.
//!
//! `model!` derives them, and fills the hidden methods of [`Model`](super::Model) with them. The
//! sizes are type parameters, since those methods can name arrays but not their lengths.

#![expect(missing_docs, reason = "public only for the code that `model!` writes")]

use super::Of;
use crate::Number;
use crate::numeric::Ldl;
use crate::numeric::matrix::{Matrix, transpose};

/// A covariance as the sum of `pivots[k] columns[k] columns[k]ᵀ`.
///
/// Column `k` is zero above row `k`. There it is 1, except in a transition's noise. A negative
/// pivot stands for that much of an infinite variance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Factor<Vector, Matrix> {
    pub columns: Matrix,
    pub pivots: Vector,
}

/// A vector with this `mean`, whose error is the state's error times `columns`, plus `noise`.
#[derive(Clone, Copy, Debug)]
pub struct Local<Vector, Columns, Matrix> {
    pub mean: Vector,
    pub columns: Columns,
    pub noise: Factor<Vector, Matrix>,
}

/// What one reading did, given those before it.
#[derive(Clone, Copy, Debug)]
pub struct Absorbed<S, Vector> {
    /// Its covariance with each state.
    pub covariance: Vector,
    pub variance: S,
    /// That of the variance, or 0.
    pub inverse: S,
    /// The reading less its forecast.
    pub surprise: S,
}

pub type FactorOf<S, const N: usize> = Factor<[S; N], [[S; N]; N]>;
pub type LocalLaw<S, const R: usize, const D: usize> = Local<[S; R], [[S; R]; D], [[S; R]; R]>;
pub type FactorLike<X, S> = Factor<Of<X, S>, Of<X, Of<X, S>>>;
pub type LocalLike<Y, X, S> = Local<Of<Y, S>, Of<X, Of<Y, S>>, Of<Y, Of<Y, S>>>;
/// A law that a model holds, and its noise as a matrix.
pub type Fixed<'a, Y, X, S> = (&'a LocalLike<Y, X, S>, &'a Of<Y, Of<Y, S>>);

impl<Vector, Matrix> Factor<Vector, Matrix> {
    #[inline(always)]
    pub fn new(columns: Matrix, pivots: Vector) -> Self {
        Self { columns, pivots }
    }
}

impl<S: Number, const N: usize> FactorOf<S, N> {
    #[inline(always)]
    pub(crate) fn of(covariance: &Matrix<S, N, N>) -> Self {
        let Ldl { lower, pivots, .. } = Ldl::new(covariance);
        Self::new(transpose(&lower), pivots)
    }
}

impl<Vector, Columns, Matrix> Local<Vector, Columns, Matrix> {
    #[inline(always)]
    pub fn new(mean: Vector, columns: Columns, noise: Factor<Vector, Matrix>) -> Self {
        Self { mean, columns, noise }
    }
}

impl<S, Vector> Absorbed<S, Vector> {
    #[inline(always)]
    pub fn new(covariance: Vector, variance: S, inverse: S, surprise: S) -> Self {
        Self { covariance, variance, inverse, surprise }
    }
}

/// Which of the hidden methods a model has, and what is known of their results.
#[derive(Clone, Copy, Debug)]
pub struct Derivation {
    pub initial: bool,
    pub transition: bool,
    pub observation: bool,
    /// Whether the noise depends on the state.
    pub transition_noise_varies: bool,
    pub observation_noise_varies: bool,
    /// Whether each column of the transition's noise, and of the observation's, has one entry.
    pub diagonal_noises: [bool; 2],
    /// Whether the transition, and the observation, have a `Linearised` law.
    pub linearised: [bool; 2],
    /// The inputs that the slopes and the noise depend on, unless they also depend on time.
    pub spread_inputs: Option<&'static [usize]>,
    /// The length of the model's own prediction, update and covariance, or 0 if it has none.
    pub operations: usize,
    /// Whether the first law's columns carry diffuse states.
    pub diffuse: bool,
    /// Whether every draw has a known mean and variance.
    pub has_moments: bool,
    /// Whether the observation has a derived law that is normal and exact.
    pub normal_observation: bool,
    /// The reading that each of the observation's draws is, in order, if each is one as it stands.
    pub drawn_readings: Option<&'static [usize]>,
}

impl Derivation {
    pub const NONE: Self = Self {
        initial: false,
        transition: false,
        observation: false,
        transition_noise_varies: true,
        observation_noise_varies: true,
        diagonal_noises: [false; 2],
        linearised: [false; 2],
        spread_inputs: None,
        operations: 0,
        diffuse: false,
        has_moments: true,
        normal_observation: false,
        drawn_readings: None,
    };
}

/// The hidden methods of `Model`. Regimes are those of `point`, in each of them.
///
/// Each is `None` always or never, as [`Derivation`] says, so inlining leaves no test of it.
macro_rules! derived_methods {
    () => {
        #[doc(hidden)]
        const __DERIVATION: local::Derivation = local::Derivation::NONE;

        #[doc(hidden)]
        fn __initial_law<S: Number<Real = Self::Real>>(
            &self,
            _step: &Step<Self>,
            _point: Of<Self::State, S>,
        ) -> Option<local::LocalLike<Self::State, Self::State, S>> {
            None
        }

        #[doc(hidden)]
        fn __next_law<S: Number<Real = Self::Real>>(
            &self,
            _step: &Step<Self>,
            _state: Of<Self::State, S>,
            _previous: Of<Self::Observation, S>,
            _point: Of<Self::State, S>,
        ) -> Option<local::LocalLike<Self::State, Self::State, S>> {
            None
        }

        #[doc(hidden)]
        #[inline(always)]
        fn __next_mean<S: Number<Real = Self::Real>>(
            &self,
            step: &Step<Self>,
            state: Of<Self::State, S>,
            previous: Of<Self::Observation, S>,
            point: Of<Self::State, S>,
        ) -> Option<Of<Self::State, S>> {
            Some(self.__next_law(step, state, previous, point)?.mean)
        }

        #[doc(hidden)]
        fn __observation_law<S: Number<Real = Self::Real>>(
            &self,
            _step: &Step<Self>,
            _state: Of<Self::State, S>,
        ) -> Option<local::LocalLike<Self::Observation, Self::State, S>> {
            None
        }

        #[doc(hidden)]
        #[inline(always)]
        fn __observation_mean<S: Number<Real = Self::Real>>(
            &self,
            step: &Step<Self>,
            state: Of<Self::State, S>,
        ) -> Option<Of<Self::Observation, S>> {
            Some(self.__observation_law(step, state)?.mean)
        }

        #[doc(hidden)]
        fn __next_linearised(
            &self,
            _step: &Step<Self>,
            _state: Self::State,
        ) -> Option<impl linearised::Linearised<Self::Real, Self::State>> {
            None::<linearised::Absent>
        }

        #[doc(hidden)]
        fn __observation_linearised(
            &self,
            _step: &Step<Self>,
            _state: Self::State,
        ) -> Option<impl linearised::Linearised<Self::Real, Self::Observation>> {
            None::<linearised::Absent>
        }

        /// The slopes and the noise of the transition and of the observation, if the model holds
        /// them. That spares a copy at each step.
        #[doc(hidden)]
        #[inline(always)]
        fn __fixed_laws(
            &self,
        ) -> Option<(
            local::Fixed<'_, Self::State, Self::State, Self::Real>,
            local::Fixed<'_, Self::Observation, Self::State, Self::Real>,
        )> {
            None
        }

        /// The probability that `step` is in the regime of `point`, given the step before.
        #[doc(hidden)]
        fn __regime_probability<S: Number<Real = Self::Real>>(
            &self,
            _step: &Step<Self>,
            _state: Of<Self::State, S>,
            _previous: Of<Self::Observation, S>,
            _point: Of<Self::State, S>,
        ) -> Option<S> {
            None
        }

        #[doc(hidden)]
        fn __predict<S: Number<Real = Self::Real>>(
            _factor: &local::FactorLike<Self::State, S>,
            _law: &local::LocalLike<Self::State, Self::State, S>,
        ) -> Option<local::FactorLike<Self::State, S>> {
            None
        }

        /// Takes in one reading, and adds what it does to the mean to `shift`.
        #[doc(hidden)]
        fn __absorb<S: Number<Real = Self::Real>>(
            _factor: &mut local::FactorLike<Self::State, S>,
            _shift: &mut Of<Self::State, S>,
            _law: &local::LocalLike<Self::Observation, Self::State, S>,
            _reading: usize,
            _innovation: S,
        ) -> Option<local::Absorbed<S, Of<Self::State, S>>> {
            None
        }

        #[doc(hidden)]
        fn __covariance<S: Number<Real = Self::Real>>(
            _factor: &local::FactorLike<Self::State, S>,
        ) -> Option<Of<Self::State, Of<Self::State, S>>> {
            None
        }
    };
}
pub(super) use derived_methods;
