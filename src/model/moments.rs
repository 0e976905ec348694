//! The mean and the covariance of a block's result, given the state: from the law that `model!`
//! derived, or else by probing the sampler.

use super::local::LocalLaw;
use super::{ObservationSpace, Simulate, Space, StateSpace, Step};
use crate::Number;
use crate::dist::{NoNoise, moments_over_noise};
use crate::numeric::matrix::{Matrix, array};

/// Angles are probed as offsets, or the cut would look like a slope. This is a macro since the
/// sampler is called with two kinds of noise.
macro_rules! probed {
    ($space:ty, |$noise:ident| $sample:expr) => {
        if const { <$space>::FLAT } {
            moments_over_noise(
                #[inline(always)]
                |$noise| $sample,
            )
        } else {
            let $noise = &mut NoNoise;
            let centre = $sample;
            let (offset, covariance) = moments_over_noise(
                #[inline(always)]
                |$noise| <$space>::minus(&$sample, &centre),
            );
            (<$space>::plus(&centre, &offset), covariance)
        }
    };
}

/// Those of the observation at a `step` that has none yet.
#[inline(always)]
pub(crate) fn observation_moments<M, S: Number, const D: usize, const P: usize>(
    model: &M,
    step: &Step<M>,
    state: [S; D],
) -> ([S; P], Matrix<S, P, P>)
where
    M: Simulate<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
{
    if const { M::__DERIVATION.observation } {
        let law = model.__observation_law(step, state).expect("derived");
        return of_law(&law, M::__DERIVATION.diagonal_noises[1]);
    }
    probed!(ObservationSpace<M>, |noise| model.sample_observation(step, state, noise))
}

/// Those of the state at `step`, given the state and the observation before.
#[inline(always)]
pub(crate) fn transition_moments<M, S: Number, const D: usize, const P: usize>(
    model: &M,
    step: &Step<M>,
    state: [S; D],
    previous: [S; P],
) -> ([S; D], Matrix<S, D, D>)
where
    M: Simulate<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
{
    // With regimes, the derived law holds only given the next one. It knows nothing of bounds.
    if const { M::__DERIVATION.transition && StateSpace::<M>::REGIMES == 1 && M::__BOUNDS.is_empty() }
    {
        let law = model.__next_law(step, state, previous, state).expect("derived");
        return of_law(&law, M::__DERIVATION.diagonal_noises[0]);
    }
    probed!(StateSpace<M>, |noise| model.sample_next(step, state, previous, noise))
}

#[inline(always)]
fn of_law<S: Number, const R: usize, const D: usize>(
    law: &LocalLaw<S, R, D>,
    is_diagonal: bool,
) -> ([S; R], Matrix<S, R, R>) {
    let (columns, pivots) = (&law.noise.columns, &law.noise.pivots);
    let mut covariance = [[S::of(0.0); R]; R];
    for k in 0..R {
        let end = if is_diagonal { k + 1 } else { R };
        for i in k..end {
            let weighted = columns[k][i] * pivots[k];
            for j in k..i + 1 {
                covariance[i][j] = weighted.mul_add(columns[k][j], covariance[i][j]);
            }
        }
    }
    (law.mean, array![R, R; i, j => covariance[i.max(j)][i.min(j)]])
}
