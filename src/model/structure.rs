//! Structure short of a linear-Gaussian model, which some engines can exploit.

use super::{Array, Layout, Model, Of, Step};
use crate::Number;

/// The mean and the covariance of an array like `X`, made of `S`.
pub type MeanAndCovariance<X, S> = (Of<X, S>, Of<X, Of<X, S>>);

/// The matrix, the offset and the noise covariance of a law `y ~ N(matrix x + offset, covariance)`.
pub type LinearLaw<Y, X, S> = (Of<Y, Of<X, S>>, Of<Y, S>, Of<Y, Of<Y, S>>);

/// A model whose next state is normal, given the state before.
#[diagnostic::on_unimplemented(
    message = "the transition of `{Self}` is not normal",
    note = "in `step`, every draw must be `Normal` or `MvNormal`, and be used only linearly by the statements after it"
)]
pub trait GaussianTransition: Model {
    /// The law of the state at `step`, given the state and the complete observation before.
    fn next_law<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        observation: Of<Self::Observation, S>,
    ) -> MeanAndCovariance<Self::State, S>;
}

/// A model that is linear-Gaussian in some of its states, given the path of the others.
///
/// The laws list the nonlinear states first, and then the linear ones. Their `state` argument is in
/// declared order, and they ignore its linear entries.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no conditionally linear states",
    note = "declare them as `linear state z[4];`"
)]
pub trait ConditionallyLinear: Model {
    /// The states that are sampled, as `[Self::Real; Q]`.
    type Nonlinear: Array<Item = Self::Real> + Layout;
    /// The states that are integrated out, as `[Self::Real; L]`.
    type Linear: Array<Item = Self::Real>;
    /// The declared position of each nonlinear state, and then of each linear one.
    const ORDER: &'static [usize];
    /// Whether the transition's covariance is always diagonal, which saves work.
    const INDEPENDENT_NOISES: bool = false;
    /// Whether the observation's matrix can be other than zero. If not, that saves work.
    const OBSERVES_LINEAR: bool = true;

    /// The law of the whole state at step 0.
    fn mixed_initial<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
    ) -> MeanAndCovariance<Self::State, S>;

    /// The whole state at `step`, as a function of the linear states before.
    fn mixed_transition<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
    ) -> LinearLaw<Self::State, Self::Linear, S>;

    /// For a model with regimes, the first law given those of `point`.
    #[doc(hidden)]
    #[inline(always)]
    fn __mixed_initial_given<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        _point: Of<Self::State, S>,
    ) -> MeanAndCovariance<Self::State, S> {
        self.mixed_initial(step)
    }

    /// Likewise, the transition into the regimes of `point`.
    #[doc(hidden)]
    #[inline(always)]
    fn __mixed_transition_given<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        _point: Of<Self::State, S>,
    ) -> LinearLaw<Self::State, Self::Linear, S> {
        self.mixed_transition(step, state)
    }

    /// The observation at `step`, as a function of its linear states.
    fn mixed_observation<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
    ) -> LinearLaw<Self::Observation, Self::Linear, S>;
}
