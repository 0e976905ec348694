//! Three ways to see a model's steps as linear, which share one filter and one smoother.

mod sampler;
mod unscented;

use core::fmt::Debug;

use crate::kalman::arithmetic::normal::Normal;

use crate::checkpoint::Archive;
use crate::model::local::{Factor, Local, LocalLaw};
use crate::model::{Affine, LinearGaussian, Model, Simulate, Step};
use crate::numeric::check_covariance;
use crate::numeric::matrix::{Matrix, affine, transpose};
use crate::numeric::sealed::Sealed;
use crate::{Error, Real, SimdLevel};
use sampler::{Next, Reading};
use unscented::Regression;

/// How a Kalman filter gets its matrices: [`Exact`], [`Extended`] or [`Unscented`].
pub trait Linearisation<M: Model, const D: usize, const P: usize>: Sealed + Clone + Debug {
    #[doc(hidden)]
    const EXACT: bool = false;
    /// Whether slopes are along the belief's columns, and not along the states.
    #[doc(hidden)]
    const PROJECTED: bool = false;

    #[doc(hidden)]
    fn initial(model: &M, step: &Step<M>) -> Result<LocalLaw<M::Real, D, D>, Error>;
    #[doc(hidden)]
    fn transition(
        model: &M,
        level: SimdLevel,
        steps: [&Step<M>; 2],
        belief: &Normal<M::Real, D>,
    ) -> Result<LocalLaw<M::Real, D, D>, Error>;
    #[doc(hidden)]
    fn observation(
        model: &M,
        level: SimdLevel,
        step: &Step<M>,
        belief: &Normal<M::Real, D>,
    ) -> Result<LocalLaw<M::Real, P, D>, Error>;

    /// The observation with its slopes at a `point`, whatever the method.
    #[doc(hidden)]
    #[inline(always)]
    fn tangent(
        model: &M,
        step: &Step<M>,
        point: [M::Real; D],
    ) -> Result<LocalLaw<M::Real, P, D>, Error> {
        let belief = Normal { mean: point, ..Normal::independent(crate::Number::of(0.0)) };
        Self::observation(model, SimdLevel::BASELINE, step, &belief)
    }

    /// The same two with their noise unfactored, if they are `PROJECTED` and derived.
    #[doc(hidden)]
    fn regress_transition(
        _: &M,
        _: SimdLevel,
        _: [&Step<M>; 2],
        _: &Normal<M::Real, D>,
    ) -> Option<Regression<M::Real, D, D>> {
        None
    }
    #[doc(hidden)]
    fn regress_observation(
        _: &M,
        _: SimdLevel,
        _: &Step<M>,
        _: &Normal<M::Real, D>,
    ) -> Option<Regression<M::Real, P, D>> {
        None
    }

    /// Tells a checkpoint the method, and what the model does.
    #[doc(hidden)]
    fn identify(model: &M, archive: &mut Archive, accepted: Option<(u64, M::Input)>);
}

/// The matrices of a linear-Gaussian model.
#[derive(Clone, Copy, Debug)]
pub enum Exact {}

/// The Jacobians at the mean. `model!` derives them at compile time; hand-written models and your
/// own functions are differentiated by dual numbers.
#[derive(Clone, Copy, Debug)]
pub enum Extended {}

/// A regression over `2 D + 1` sigma points, at `√max(3, D)` standard deviations. No weight is
/// negative, so the covariances stay valid.
#[derive(Clone, Copy, Debug)]
pub enum Unscented {}

impl Sealed for Exact {}
impl Sealed for Extended {}
impl Sealed for Unscented {}

/// A hand-written law at the state `mean`.
#[inline(always)]
fn local<M: LinearGaussian<Real = T>, T: Real, const R: usize, const D: usize>(
    quantity: &'static str,
    Affine { matrix, offset, covariance }: Affine<[T; R], [T; D]>,
    mean: &[T; D],
    step: &Step<M>,
) -> Result<LocalLaw<T, R, D>, Error> {
    if !M::COVARIANCES_CHECKED {
        check_covariance(quantity, &covariance).map_err(|error| error.at_step(step.index))?;
    }
    let columns: Matrix<T, D, R> = transpose(&matrix);
    Ok(Local::new(affine(&matrix, mean, &offset), columns, Factor::of(&covariance)))
}

impl<M, T: Real, const D: usize, const P: usize> Linearisation<M, D, P> for Exact
where
    M: LinearGaussian<Real = T, State = [T; D], Observation = [T; P]>,
{
    const EXACT: bool = true;

    fn initial(model: &M, step: &Step<M>) -> Result<LocalLaw<T, D, D>, Error> {
        let zeros = [T::zero(); D];
        if const { M::__DERIVATION.initial } {
            return Ok(model.__initial_law(step, zeros).expect("derived"));
        }
        let law = model.initial(step);
        local(
            "the initial covariance",
            Affine::new([zeros; D], law.mean, law.covariance),
            &zeros,
            step,
        )
    }

    #[inline(always)]
    fn transition(
        model: &M,
        _: SimdLevel,
        [_, step]: [&Step<M>; 2],
        belief: &Normal<T, D>,
    ) -> Result<LocalLaw<T, D, D>, Error> {
        if const { M::__DERIVATION.transition } {
            Ok(model.__next_law(step, belief.mean, [T::zero(); P], belief.mean).expect("derived"))
        } else {
            local("the transition covariance", model.transition(step), &belief.mean, step)
        }
    }

    #[inline(always)]
    fn observation(
        model: &M,
        _: SimdLevel,
        step: &Step<M>,
        belief: &Normal<T, D>,
    ) -> Result<LocalLaw<T, P, D>, Error> {
        if const { M::__DERIVATION.observation } {
            Ok(model.__observation_law(step, belief.mean).expect("derived"))
        } else {
            local("the observation covariance", model.observation(step), &belief.mean, step)
        }
    }

    fn identify(model: &M, archive: &mut Archive, accepted: Option<(u64, M::Input)>) {
        archive.label("exact");
        let [Some(first), Some(later), _] = archive.probes(model, accepted) else {
            return;
        };
        let (start, moves, measurement) =
            (model.initial(&first), model.transition(&later), model.observation(&later));
        let squares =
            [&start.covariance, &moves.matrix, &moves.covariance].map(|m| m.as_flattened());
        let others = [
            &start.mean,
            &moves.offset,
            measurement.matrix.as_flattened(),
            &measurement.offset,
            measurement.covariance.as_flattened(),
        ];
        squares.into_iter().chain(others).for_each(|values| archive.resemble(values));
    }
}

/// `$derived` and `$sampled` linearise a block with and without a derived law.
macro_rules! impl_approximation {
    ($name:ident, $label:literal, $projected:literal, $derived:path, $sampled:path) => {
        impl<M, T: Real, const D: usize, const P: usize> Linearisation<M, D, P> for $name
        where
            M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
        {
            const PROJECTED: bool = $projected;

            fn initial(model: &M, step: &Step<M>) -> Result<LocalLaw<T, D, D>, Error> {
                Ok(if const { M::__DERIVATION.initial } {
                    model.__initial_law(step, [T::zero(); D]).expect("derived")
                } else {
                    sampler::initial(model, step)
                })
            }

            #[inline(always)]
            fn transition(
                model: &M,
                level: SimdLevel,
                steps: [&Step<M>; 2],
                belief: &Normal<T, D>,
            ) -> Result<LocalLaw<T, D, D>, Error> {
                let next = Next(model, steps);
                Ok(if const { !M::__DERIVATION.transition } {
                    $sampled(&next, belief)
                } else if const { !M::READS_OBSERVATION } {
                    $derived(&next, level, belief)
                } else if steps[0].is_complete() {
                    $derived(&next, level, belief)
                } else {
                    $sampled(&next, belief)
                })
            }

            #[inline(always)]
            fn observation(
                model: &M,
                level: SimdLevel,
                step: &Step<M>,
                belief: &Normal<T, D>,
            ) -> Result<LocalLaw<T, P, D>, Error> {
                Ok(if const { M::__DERIVATION.observation } {
                    $derived(&Reading(model, step), level, belief)
                } else {
                    $sampled(
                        &Reading(model, &Step::unobserved(model, step.index, step.input)?),
                        belief,
                    )
                })
            }

            #[inline(always)]
            fn tangent(
                model: &M,
                step: &Step<M>,
                point: [T; D],
            ) -> Result<LocalLaw<T, P, D>, Error> {
                if const { M::__DERIVATION.observation } {
                    return Ok(model.__observation_law(step, point).expect("derived"));
                }
                let belief = Normal { mean: point, ..Normal::independent(T::zero()) };
                Ok(sampler::by_duals(
                    &Reading(model, &Step::unobserved(model, step.index, step.input)?),
                    &belief,
                ))
            }

            #[inline(always)]
            fn regress_transition(
                model: &M,
                level: SimdLevel,
                steps: [&Step<M>; 2],
                belief: &Normal<T, D>,
            ) -> Option<Regression<T, D, D>> {
                $projected.then(|| unscented::regress(&Next(model, steps), level, belief))
            }

            #[inline(always)]
            fn regress_observation(
                model: &M,
                level: SimdLevel,
                step: &Step<M>,
                belief: &Normal<T, D>,
            ) -> Option<Regression<T, P, D>> {
                $projected.then(|| unscented::regress(&Reading(model, step), level, belief))
            }

            fn identify(model: &M, archive: &mut Archive, accepted: Option<(u64, M::Input)>) {
                archive.label($label);
                archive.behaviour(model, accepted);
            }
        }
    };
}
impl_approximation!(Extended, "extended", false, sampler::at_mean, sampler::by_duals);
impl_approximation!(Unscented, "unscented", true, unscented::across_lanes, unscented::one_by_one);
