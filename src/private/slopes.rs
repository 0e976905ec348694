//! The parts of a model that `model!` differentiates by the parameters, and how engines use them.

#[cfg(feature = "alloc")]
use alloc::{vec, vec::Vec};

use crate::Number;
#[cfg(feature = "alloc")]
use crate::model::{Model, Parametric};
use crate::numeric::StationaryLaw;
use crate::numeric::matrix::{Matrix, add_product, affine, array, product, transpose};

/// The weights of a law are those of its mean, its Jacobian's columns, its noise's variances and its
/// covariances. The last are a symmetric matrix, which is read only below the diagonal.
pub const INITIAL_LAW: usize = 0;
pub const TRANSITION_LAW: usize = 1;
pub const OBSERVATION_LAW: usize = 2;
/// A log-density, or a regime's probability, has one weight.
pub const INITIAL_DENSITY: usize = 3;
pub const TRANSITION_DENSITY: usize = 4;
pub const OBSERVATION_DENSITY: usize = 5;
pub const INITIAL_REGIME: usize = 6;
pub const NEXT_REGIME: usize = 7;

#[cfg(feature = "alloc")]
pub(crate) const fn has_parts<N: Parametric>(parts: &[usize]) -> bool {
    match *parts {
        [] => true,
        [part, ref rest @ ..] => {
            part < N::__PULLBACKS.len() && N::__PULLBACKS[part].is_some() && has_parts::<N>(rest)
        }
    }
}

/// Whether a part is known not to depend on the parameters.
#[cfg(feature = "alloc")]
pub(crate) fn is_constant<N: Parametric>(part: usize) -> bool {
    matches!(N::__PULLBACKS.get(part), Some(Some([_, 0])))
}

/// Gathers the slopes of weighted sums of one `PART` of a model, step by step.
#[cfg(feature = "alloc")]
pub(crate) struct Pullback<'a, N, const PART: usize, S = f64> {
    model: &'a N,
    constants: Vec<f64>,
    /// The slope so far along each term that depends on the parameters alone.
    sums: Vec<S>,
}

#[cfg(feature = "alloc")]
impl<'a, N: Parametric, const PART: usize, S: Number> Pullback<'a, N, PART, S> {
    #[inline(always)]
    pub fn new(model: &'a N) -> Self {
        let [constants, terms] = N::__PULLBACKS.get(PART).copied().flatten().unwrap_or([0; 2]);
        let mut constants = vec![0.0; constants];
        model.__pullback_constants::<PART>(&mut constants);
        Self { model, constants, sums: vec![S::of(0.0); terms] }
    }

    /// Takes in the `weights` of a step, which is given as its index, its inputs and its readings,
    /// `at` a state, a previous observation and a new state. It adds to `state_slopes` what comes
    /// through a law's Jacobian and noise.
    #[inline(always)]
    pub fn add(
        &mut self,
        step: (u64, &[f64], &[f64]),
        at: [&[S]; 3],
        weights: [&[S]; 4],
        state_slopes: &mut [S],
    ) {
        let outputs = [&mut self.sums[..], state_slopes];
        self.model.__pull_to_terms::<PART, S>(&self.constants, step, at, weights, outputs);
    }

    /// Adds what has been gathered to the `gradient`, and starts afresh.
    #[inline(always)]
    pub fn drain(&mut self, gradient: &mut [f64])
    where
        S: Number<Lane = <S as Number>::Real>,
    {
        let mut totals = vec![0.0; self.sums.len()];
        for (total, sum) in totals.iter_mut().zip(&mut self.sums) {
            for lane in 0..S::LANE_COUNT {
                *total += crate::Real::to_f64(S::lane(sum, lane));
            }
            *sum = S::of(0.0);
        }
        self.model.__pull_to_parameters::<PART>(&totals, gradient);
    }
}

/// Whether a filter's `own` model is the one whose parameters are asked about. The closure that
/// builds a filter for a fit may have made it from any other.
#[cfg(feature = "alloc")]
pub(crate) fn is_same_model<M: Model, N: Parametric>(own: &M, model: &N) -> bool {
    let (values, mut same) = (model.parameters(), own.equations_hash() == model.equations_hash());
    let mut values = values.as_ref().iter();
    own.identify(&mut |value| same &= values.next() == Some(&value));
    same && values.next().is_none()
}

/// The adjoints of the matrix, the offset and the noise of a recursion, from those of its long-run
/// law. They are themselves a long-run law, that of the transposed recursion.
pub fn through_stationary<S: Number, const D: usize>(
    matrix: Matrix<S, D, D>,
    (mean, covariance, lower, pivots): StationaryLaw<S, D>,
    (mut offset, mut weights, of_lower, of_pivots): StationaryLaw<S, D>,
) -> (Matrix<S, D, D>, [S; D], Matrix<S, D, D>) {
    use core::cmp::Ordering;

    use crate::Mask;
    use crate::numeric::matrix::{inverse, recip_or_zero};
    // The factor's adjoints, as those of `L⁻¹ P L⁻ᵀ`, and then of the covariance `P`.
    let (turned, back) = (product(&transpose(&lower), &of_lower), inverse(lower));
    let inner = array![D, D; i, j => match i.cmp(&j) {
        Ordering::Greater => turned[i][j] * recip_or_zero(pivots[j], S::of(0.0)).1,
        Ordering::Equal => of_pivots[j],
        Ordering::Less => S::of(0.0),
    }];
    weights = add_product(&weights, &product(&transpose(&back), &inner), &back);
    let mut noise = array![D, D; i, j => (weights[i][j] + weights[j][i]) * S::of(0.5)];
    let mut power = transpose(&matrix);
    // Each round doubles the number of steps summed.
    for _ in 0..64 {
        offset = affine(&power, &offset, &offset);
        noise = add_product(&noise, &product(&power, &noise), &transpose(&power));
        power = product(&power, &power);
        if power.as_flattened().iter().all(|entry| entry.abs().less(S::of(1e-37)).all()) {
            break;
        }
    }
    let half = product(&noise, &product(&matrix, &covariance));
    (array![D, D; i, j => offset[i].mul_add(mean[j], half[i][j] + half[i][j])], offset, noise)
}
