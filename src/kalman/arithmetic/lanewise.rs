//! A model's steps with one belief in each lane: by its own straight-line code, if it has any.

use super::dense::sum_of_squares;
use super::factor::Correction;
use super::normal::Normal;
use crate::model::Model;
use crate::model::local::{FactorOf, LocalLaw};
use crate::numeric::Ldl;
use crate::numeric::matrix::{Matrix, array, transpose, unrolled};
use crate::{Mask, Number};

#[inline(always)]
pub(in crate::kalman) fn predict<M, S: Number, const D: usize>(
    belief: &Normal<S, D>,
    law: &LocalLaw<S, D, D>,
) -> Normal<S, D>
where
    M: Model<Real = S::Real, State = [S::Real; D]>,
{
    if const { M::__DERIVATION.operations > 0 } {
        Normal { mean: law.mean, factor: M::__predict(&belief.factor, law).expect("derived") }
    } else {
        let pivots = law.noise.pivots;
        let noise = Ldl { lower: transpose(&law.noise.columns), pivots, inverse_pivots: pivots };
        belief.predict_factored(law.mean, &transpose(&law.columns), &noise)
    }
}

/// For each entry of `observation`, the lanes in which it is not NaN.
#[inline(always)]
pub(in crate::kalman) fn seen<S: Number, const P: usize>(observation: &[S; P]) -> [S::Mask; P] {
    let mut seen = [S::of(0.0).is_nan(); P];
    for p in 0..P {
        seen[p] = !observation[p].is_nan();
    }
    seen
}

/// Conditions a factor on the entries of `observation` that are not NaN.
#[inline(always)]
pub(in crate::kalman) fn correct<M, S: Number, const D: usize, const P: usize>(
    belief: &mut Normal<S, D>,
    law: &LocalLaw<S, P, D>,
    observation: &[S; P],
    innovations: &[S; P],
) -> Correction<S, D, P>
where
    M: Model<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
{
    if const { M::__DERIVATION.operations > 0 } {
        absorb_unrolled::<M, S, D, P>(&mut belief.factor, law, (innovations, &seen(observation)))
    } else {
        let noise = sum_of_squares(&law.noise.columns, &law.noise.pivots);
        belief.correct(observation, innovations, &law.columns, &noise)
    }
}

#[inline(always)]
pub(in crate::kalman) fn covariance<M, S: Number, const D: usize>(
    factor: &FactorOf<S, D>,
) -> Matrix<S, D, D>
where
    M: Model<Real = S::Real, State = [S::Real; D]>,
{
    if const { M::__DERIVATION.operations > 0 } {
        M::__covariance(factor).expect("derived")
    } else {
        crate::numeric::matrix::recompose(&transpose(&factor.columns), &factor.pivots)
    }
}

/// The model's own update, for one filter or for one in each lane.
#[inline(always)]
pub(in crate::kalman) fn absorb_unrolled<M, S: Number, const D: usize, const P: usize>(
    factor: &mut FactorOf<S, D>,
    law: &LocalLaw<S, P, D>,
    (innovations, seen): (&[S; P], &[S::Mask; P]),
) -> Correction<S, D, P>
where
    M: Model<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
{
    let mut correction = Correction { noises: law.noise.pivots, ..Correction::<S, D, P>::none() };
    unrolled!(for p in 0..P {
        if seen[p].any() {
            let (old, shift) = (*factor, correction.shift);
            let absorbed = M::__absorb(factor, &mut correction.shift, law, p, innovations[p])
                .expect("derived");
            let distance = (absorbed.surprise * absorbed.inverse)
                .mul_add(absorbed.surprise, correction.distance);
            correction.distance = S::select(seen[p], distance, correction.distance);
            correction.variances[p] = S::select(seen[p], absorbed.variance, S::of(1.0));
            if const { S::LANE_COUNT > 1 } && !seen[p].all() {
                correction.shift =
                    array![D; i => S::select(seen[p], correction.shift[i], shift[i])];
                factor.pivots = array![D; k => S::select(seen[p], factor.pivots[k], old.pivots[k])];
                factor.columns = array![D, D; k, i => if i > k { S::select(seen[p], factor.columns[k][i], old.columns[k][i]) } else { old.columns[k][i] }];
            }
        }
    });
    correction
}
