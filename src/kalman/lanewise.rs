//! A model's steps with one belief in each lane: by its own straight-line code, if it has any.

use super::Belief;
use super::dense::sum_of_squares;
use super::engine::absorb_unrolled;
use super::factor::Correction;
use super::normal::Normal;
use crate::Number;
use crate::model::Model;
use crate::model::local::{Factor, FactorOf, LocalLaw};
use crate::numeric::Ldl;
use crate::numeric::matrix::{Matrix, transpose};

impl<S: Number, const D: usize> From<&Normal<S, D>> for Belief<S, D> {
    #[inline(always)]
    fn from(Normal { mean, factor }: &Normal<S, D>) -> Self {
        Self { mean: *mean, lower: transpose(&factor.columns), pivots: factor.pivots }
    }
}

impl<S: Number, const D: usize> From<&Belief<S, D>> for Normal<S, D> {
    #[inline(always)]
    fn from(belief: &Belief<S, D>) -> Self {
        let mut columns = belief.lower;
        for k in 0..D {
            columns[k] = belief.column(k);
        }
        Self { mean: belief.mean, factor: Factor::new(columns, belief.pivots) }
    }
}

#[inline(always)]
pub(super) fn predict<M, S: Number, const D: usize>(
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
        Normal::from(&Belief::from(belief).predict_factored(
            law.mean,
            &transpose(&law.columns),
            &noise,
        ))
    }
}

/// For each entry of `observation`, the lanes in which it is not NaN.
#[inline(always)]
pub(super) fn seen<S: Number, const P: usize>(observation: &[S; P]) -> [S::Mask; P] {
    let mut seen = [S::of(0.0).is_nan(); P];
    for p in 0..P {
        seen[p] = !observation[p].is_nan();
    }
    seen
}

/// Conditions a factor on the entries of `observation` that are not NaN.
#[inline(always)]
pub(super) fn correct<M, S: Number, const D: usize, const P: usize>(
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
        let (mut rows, noise) =
            (Belief::from(&*belief), sum_of_squares(&law.noise.columns, &law.noise.pivots));
        let correction = rows.correct(observation, innovations, &transpose(&law.columns), &noise);
        *belief = Normal::from(&rows);
        correction
    }
}

#[inline(always)]
pub(super) fn covariance<M, S: Number, const D: usize>(factor: &FactorOf<S, D>) -> Matrix<S, D, D>
where
    M: Model<Real = S::Real, State = [S::Real; D]>,
{
    if const { M::__DERIVATION.operations > 0 } {
        M::__covariance(factor).expect("derived")
    } else {
        crate::numeric::matrix::recompose(&transpose(&factor.columns), &factor.pivots)
    }
}
