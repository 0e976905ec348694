//! Models with whole-number states, and what their engines can say of those.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;

#[cfg(feature = "alloc")]
use super::NoInputs;
use super::{Array, Model, Of, Step};
use crate::{Error, Number};

/// A model with whole-number states. A *regime* is a joint value of them, numbered with the first
/// declared as the most significant digit.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no regimes",
    note = "declare a whole-number state, as in `state regime: 0..2;`"
)]
pub trait Regimes: Model {
    /// `[f64; K]`, for `K` regimes.
    type Probabilities: Array<Item = f64>;
}

/// A model whose other states suit an extended Kalman filter in each regime. Only `model!` can
/// implement it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not Gaussian within each regime",
    note = "it needs a whole-number state whose probabilities read no real state, and noise that enters linearly",
    note = "`particle_filter` has none of these limits"
)]
pub trait ConditionallyGaussian: Regimes {
    /// Whether the real states' step depends on the regime that it leaves.
    #[doc(hidden)]
    const __READS_OLD_REGIME: bool;
    /// Whether it depends on the regime that it enters.
    #[doc(hidden)]
    const __READS_NEW_REGIME: bool;
    /// Whether there are no real states, so that a regime gives the observation's whole law.
    #[doc(hidden)]
    const __HAS_EXACT_DENSITY: bool;

    #[doc(hidden)]
    fn __exact_log_density<S: Number<Real = Self::Real>>(
        &self,
        _step: &Step<Self>,
        _state: Of<Self::State, S>,
    ) -> Option<S> {
        None
    }
}

/// A filter of a model with [`Regimes`].
pub trait RegimeFilter {
    /// `[f64; K]`, for `K` regimes.
    type Probabilities;

    /// The probability of each regime at the latest step, given the observations so far.
    ///
    /// # Errors
    ///
    /// Before the first step.
    fn regime_probabilities(&self) -> Result<Self::Probabilities, Error>;
}

/// A smoother of a model with [`Regimes`].
#[cfg(feature = "alloc")]
pub trait RegimeSmoother<T: crate::Real, const P: usize, const U: usize = 0> {
    /// `[f64; K]`, for `K` regimes.
    type Probabilities;

    /// The probability of each regime at each step, given the whole series.
    ///
    /// # Errors
    ///
    /// As [`Smoother::smooth`](super::Smoother::smooth).
    fn smooth_regimes(&self, observations: &[[T; P]]) -> Result<Vec<Self::Probabilities>, Error>
    where
        [T; U]: NoInputs,
    {
        self.smooth_regimes_with(observations, NoInputs::none(observations.len()))
    }

    /// Like [`smooth_regimes`](Self::smooth_regimes), with the inputs of each step.
    ///
    /// # Errors
    ///
    /// As [`Smoother::smooth_with`](super::Smoother::smooth_with).
    fn smooth_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<Self::Probabilities>, Error>;

    /// The likeliest sequence of regimes. It is exact for a model with no other states; each engine
    /// says how it approximates it otherwise.
    ///
    /// # Errors
    ///
    /// As [`Smoother::smooth`](super::Smoother::smooth).
    fn likeliest_regimes(&self, observations: &[[T; P]]) -> Result<Vec<usize>, Error>
    where
        [T; U]: NoInputs,
    {
        self.likeliest_regimes_with(observations, NoInputs::none(observations.len()))
    }

    /// Like [`likeliest_regimes`](Self::likeliest_regimes), with the inputs of each step.
    ///
    /// # Errors
    ///
    /// As [`Smoother::smooth_with`](super::Smoother::smooth_with).
    fn likeliest_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<usize>, Error>;
}
