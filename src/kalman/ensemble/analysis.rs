//! What an ensemble expects to observe, and how an observation moves it.

use super::members::{Members, Spread, blank, member, shift, with_spread};
use crate::dist::{Draws, HALF_LN_TAU, MvNormal};
use crate::model::{
    Moments, ObservationSpace, Simulate, Space, StateSpace, Step, observation_moments,
};
use crate::numeric::matrix::{Matrix, array, without_missing};
use crate::numeric::{Lanes, Ldl, dispatch};
use crate::precision::{Nudge, Sloped};
use crate::{Error, Number, Real, SimdLevel};

/// Whether the law of a reading depends on the reading: a censored one is plain inside its range.
const fn reads_readings<M: Simulate>() -> bool {
    M::__CENSORS && M::__DERIVATION.observation
}

/// Writes a draw of each member's observation. Lends `read` the spread of their expected
/// observations, and their mean covariance about those. The `step` has no observation, unless the
/// model [`reads_readings`].
#[inline]
fn observe<M, T: Real, const D: usize, const P: usize, const N: usize, A>(
    (model, level, step): (&M, SimdLevel, &Step<M>),
    members: &Members<T, D, N>,
    drawn: &mut Members<T, P, N>,
    draws: &mut Draws,
    read: impl FnOnce(&Spread<'_, T, P, N>, &Matrix<f64, P, P>) -> A,
) -> A
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    let (mut expected, mut noise) = (blank::<T, P, N>(), [[0.0; P]; P]);
    dispatch!(level, I => for block in 0..N.div_ceil(T::LANES) {
        let (zero, used) = (Lanes::<T, I>::of(0.0), Lanes::<T, I>::first(N - block * T::LANES));
        let mut state = [zero; D];
        for d in 0..D {
            state[d] = Lanes::load(&members[d], block);
        }
        let (mean, spread) = observation_moments(model, step, state);
        let draw = match const { reads_readings::<M>() } && step.is_observed() {
            true => MvNormal::new(mean, spread).sample(draws),
            false => model.sample_observation(step, state, draws),
        };
        for p in 0..P {
            mean[p].store(&mut expected[p], block);
            draw[p].store(&mut drawn[p], block);
            for q in 0..p + 1 {
                noise[p][q] += Lanes::select(used, spread[p][q], zero).sum().to_f64() / N as f64;
            }
        }
    });

    with_spread::<ObservationSpace<M>, T, P, N, _>(&expected, |spread| {
        // Differences are only as fine as the floats about the expected observation.
        let spacings =
            spread.centre::<ObservationSpace<M>>().map(|y| y.abs() * T::EPSILON.to_f64());
        if !M::__DERIVATION.observation
            && (0..P).any(|p| noise[p][p] < Number::powi(1000.0 * spacings[p], 2))
        {
            let exact = noise_by_slopes::<M, T, D, P, N>(model, step, members);
            // Slopes miss noise that is far from linear, which the differences see.
            let agrees = |p: usize| {
                let [rough, fine] = [noise[p][p], exact[p][p]].map(Number::sqrt);
                (rough - fine).abs() <= 2.0 * spacings[p] + 0.01 * rough
            };
            let agrees: [bool; P] = core::array::from_fn(agrees);
            for (p, q) in (0..P).flat_map(|p| (0..=p).map(move |q| (p, q))) {
                if agrees[p] && agrees[q] {
                    noise[p][q] = exact[p][q];
                }
            }
        }

        read(spread, &noise)
    })
}

pub(super) fn forecast<M, T: Real, const D: usize, const P: usize, const N: usize>(
    model: &M,
    level: SimdLevel,
    step: &Step<M>,
    members: &Members<T, D, N>,
    draws: &mut Draws,
) -> Result<Moments<T, P>, Error>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    observe::<M, T, D, P, N, _>(
        (model, level, step),
        members,
        &mut blank::<T, P, N>(),
        draws,
        |expected, noise| {
            expected.moments::<ObservationSpace<M>>(noise, "the observation's forecast", step.index)
        },
    )
}

/// Moves the `members` towards the step's observation. Returns its log-density, and its squared
/// distance from the forecast.
pub(super) fn update<M, T: Real, const D: usize, const P: usize, const N: usize>(
    model: &M,
    level: SimdLevel,
    (step, unobserved): (&Step<M>, &Step<M>),
    members: &mut Members<T, D, N>,
    draws: &mut Draws,
) -> Result<(f64, f64), Error>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    type S = f64;
    let mut drawn = blank::<T, P, N>();
    let (centre, covariance, cross) = observe::<M, T, D, P, N, _>(
        (model, level, if const { reads_readings::<M>() } { step } else { unobserved }),
        members,
        &mut drawn,
        draws,
        |expected, noise| {
            let cross =
                with_spread::<StateSpace<M>, T, D, N, _>(members, |own| own.cross(expected));
            (expected.centre::<ObservationSpace<M>>(), expected.covariance(noise), cross)
        },
    );
    let reading = step.observation.map(T::to_f64);
    // A rotation is missing as a whole.
    let seen = ObservationSpace::<M>::minus(&reading, &[0.0; P]);
    let known = |p: usize, value: f64| if seen[p].is_nan() { 0.0 } else { value };
    let gap_from = |point: [f64; P]| {
        let gap = ObservationSpace::<M>::minus(&reading, &point);
        array![P; p => known(p, gap[p])]
    };
    let factor = Ldl::new(&without_missing(&covariance, &seen));
    if factor.pivots.contains(&0.0) {
        return Err(Error::NoiselessObservation { step: step.index });
    }
    for i in 0..N {
        let gap = gap_from(array![P; p => drawn[p][i].to_f64()]);
        for p in 0..P {
            drawn[p][i] = T::of(gap[p]);
        }
    }
    let gain = factor.solve_rows(&array![D, P; d, p => known(p, cross[d][p])]);
    shift::<StateSpace<M>, T, D, P, N>(members, &gain, &drawn);
    let distance = factor.squared_distance(&gap_from(centre));
    let constant: f64 = (0..P).map(|p| known(p, HALF_LN_TAU)).sum();
    Ok((-0.5 * (distance + factor.ln_determinant()) - constant, distance))
}

/// The members' mean covariance of the observation's noise, from its derivatives in the draws.
#[cold]
fn noise_by_slopes<M, T: Real, const D: usize, const P: usize, const N: usize>(
    model: &M,
    step: &Step<M>,
    members: &Members<T, D, N>,
) -> Matrix<f64, P, P>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    type S = f64;
    let mut noise = [[0.0; P]; P];
    for i in 0..N {
        let state = member::<T, D, N>(members, i).map(Sloped::<T>::constant);
        let (mut chosen, mut draws) = (0, 1);
        while chosen < draws {
            chosen += 1;
            let mut nudge = Nudge::new(Some(chosen));
            let reading = model.sample_observation(step, state, &mut nudge);
            let offset =
                ObservationSpace::<M>::minus(&reading, &reading.map(|y| Sloped::constant(y.value)));
            let slope = offset.map(|y| y.slopes[0].to_f64());
            noise = array![P, P; p, q => noise[p][q] + slope[p] * slope[q] / N as f64];
            draws = nudge.seen;
        }
    }
    noise
}
