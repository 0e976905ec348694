//! The log-likelihood's gradient by the parameters, from one pass forwards and one backwards.
//!
//! The passes work on covariances in `f64`, since a factor has no slope where it loses rank. They
//! answer `None` wherever that would cost digits or the filter would fail. The caller then runs the
//! filter itself, for its error or for differences.

mod extended;
mod gain;
mod law;
mod linear;
mod products;
mod stages;
mod vague;

use super::Linearisation;
use crate::__private::slopes::{
    INITIAL_LAW, INITIAL_REGIME, NEXT_REGIME, OBSERVATION_LAW, TRANSITION_LAW, has_parts,
    is_same_model,
};
use crate::model::{ConditionallyGaussian, Model, Parametric, Space, StateSpace};
use crate::{Error, Real};

/// [`Filter::__gradient`](crate::model::Filter::__gradient), for a filter with this model of its
/// own that has taken this many steps.
pub(super) fn of_kalman<M, L, N, T: Real, const D: usize, const P: usize, const U: usize>(
    filter @ (own, model, _): (&M, &N, u64),
    series: (&[[T; P]], &[[T; U]]),
    gradient: Option<&mut [f64]>,
) -> Option<Result<f64, Error>>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
    N: Parametric,
{
    if const { L::PROJECTED || !is_derived::<M, N>() } {
        None
    } else if const { L::EXACT || M::__DERIVATION.diffuse } {
        checked(filter, gradient, |gradient| linear::gradient((own, model), series, gradient))
    } else {
        checked(filter, gradient, |gradient| {
            extended::gradient((own, model), false, series, gradient)
        })
    }
}

/// Likewise.
pub(super) fn of_imm<M, N: Parametric, T: Real, const D: usize, const P: usize, const U: usize>(
    filter @ (own, model, _): (&M, &N, u64),
    series: (&[[T; P]], &[[T; U]]),
    gradient: Option<&mut [f64]>,
) -> Option<Result<f64, Error>>
where
    M: ConditionallyGaussian<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    // Without real states, it weighs readings by their own density, which need not be normal.
    if const { !is_derived::<M, N>() || M::__HAS_EXACT_DENSITY && !M::__DERIVATION.normal_observation }
    {
        return None;
    }
    let predicts_first = M::__READS_OLD_REGIME || M::READS_OBSERVATION;
    checked(filter, gradient, |gradient| {
        extended::gradient((own, model), predicts_first, series, gradient)
    })
}

/// Whether the compiler derived all that the passes need.
const fn is_derived<M: Model, N: Parametric>() -> bool {
    let derivation = M::__DERIVATION;
    // A belief that is cut to bounds, or by a censored reading, is not the plain recursion's.
    M::__BOUNDS.is_empty()
        && !M::__CENSORS
        && derivation.initial
        && derivation.transition
        && derivation.observation
        && has_parts::<N>(&[INITIAL_LAW, TRANSITION_LAW, OBSERVATION_LAW])
        && (!StateSpace::<M>::HAS_WHOLE || has_parts::<N>(&[INITIAL_REGIME, NEXT_REGIME]))
}

/// Runs a `pass` if the filter is new and has this `model`, and keeps its result if that is finite.
fn checked<M: Model, N: Parametric>(
    (own, model, steps): (&M, &N, u64),
    mut gradient: Option<&mut [f64]>,
    pass: impl FnOnce(Option<&mut [f64]>) -> Option<f64>,
) -> Option<Result<f64, Error>> {
    (steps == 0 && is_same_model(own, model)).then_some(())?;
    let value = pass(gradient.as_deref_mut())?;
    let slopes = gradient.iter().flat_map(|gradient| gradient.iter());
    slopes.chain([&value]).all(|x| x.is_finite()).then_some(Ok(value))
}
