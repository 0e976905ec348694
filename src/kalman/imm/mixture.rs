//! One normal law for each regime, and the ways to make one law of them.

use crate::engine::State;
use crate::kalman::arithmetic::normal::Normal;
use crate::model::{Domain, Space};
use crate::numeric::matrix::{Matrix, array, mirrored, recip_or_zero, unrolled};
use crate::{Number, Real};

/// Each law has its regime in its whole entries, without variance.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mixture<Laws, Probabilities> {
    pub laws: Laws,
    pub probabilities: Probabilities,
}

impl<Laws: Clone, Probabilities: Clone> State for Mixture<Laws, Probabilities> {}

pub(super) type Beliefs<T, const D: usize, const K: usize> = Mixture<[Normal<T, D>; K], [f64; K]>;

#[inline(always)]
pub(super) fn is_whole<X: Space>(i: usize) -> bool {
    matches!(X::domain(i), Domain::Whole(_))
}

/// The normal law with the moments of the real states in a mixture, whose `weights` sum to 1. It
/// stays in factors: each part gives its own columns, and one more for the offset of its mean.
#[inline(always)]
pub(super) fn collapse<X: Space, S: Number, const D: usize, const K: usize>(
    parts: &mut [Normal<S, D>; K],
    weights: &[S; K],
) -> Normal<S, D> {
    let zero = S::of(0.0);
    // Offsets are from the heaviest part, so that a far and light one costs no digits.
    let (mut origin, mut heaviest, mut shift) = (parts[0].mean, weights[0], [S::of(-0.0); D]);
    for n in 1..K {
        origin = array![D; i => S::select(heaviest.less(weights[n]), parts[n].mean[i], origin[i])];
        heaviest = heaviest.at_least(weights[n]);
    }
    for (part, &weight) in parts.iter_mut().zip(weights) {
        part.mean = X::minus(&part.mean, &origin);
        part.factor.pivots = array![D; k => part.factor.pivots[k] * weight];
        shift = array![D; i => if is_whole::<X>(i) { zero } else { part.mean[i].mul_add(weight, shift[i]) }];
    }
    for part in parts.iter_mut() {
        part.mean = array![D; i => part.mean[i] - shift[i]];
    }
    let mut whole = Normal { mean: X::plus(&origin, &shift), ..Normal::independent(zero) };
    unrolled!(for j in 0..D {
        if !is_whole::<X>(j) {
            let mut sum = [S::of(-0.0); D];
            for (part, &weight) in parts.iter().zip(weights) {
                let mut own = array![D; i => part.mean[j] * weight * part.mean[i]];
                for k in 0..j + 1 {
                    if !is_whole::<X>(k) {
                        let column = &part.factor.columns[k];
                        let weighted = column[j] * part.factor.pivots[k];
                        own = array![D; i => column[i].mul_add(weighted, own[i])];
                    }
                }
                sum = array![D; i => sum[i] + own[i]];
            }
            let inverse;
            (whole.factor.pivots[j], inverse) = recip_or_zero(sum[j], zero);
            for i in j + 1..D {
                if !is_whole::<X>(i) {
                    let share = sum[i] * inverse;
                    whole.factor.columns[j][i] = share;
                    for part in parts.iter_mut() {
                        part.mean[i] = (-share).mul_add(part.mean[j], part.mean[i]);
                        for k in 0..j + 1 {
                            let column = &mut part.factor.columns[k];
                            column[i] = (-share).mul_add(column[j], column[i]);
                        }
                    }
                }
            }
        }
    });
    whole
}

/// The mean and the covariance of a mixture, whole entries included.
#[inline(always)]
pub(super) fn pooled<X: Space, S: Real, const N: usize, const K: usize>(
    probabilities: &[f64; K],
    parts: &[([S; N], Matrix<S, N, N>); K],
) -> ([S; N], Matrix<S, N, N>) {
    let mut heaviest = 0;
    for n in 1..K {
        heaviest = if probabilities[n] > probabilities[heaviest] { n } else { heaviest };
    }
    let (origin, mut offsets, mut shift) =
        (parts[heaviest].0, [[S::zero(); N]; K], [S::of(-0.0); N]);
    for n in 0..K {
        offsets[n] = X::minus(&parts[n].0, &origin);
        shift = array![N; i => offsets[n][i].mul_add(S::of(probabilities[n]), shift[i])];
    }
    let mut covariance = [[S::of(-0.0); N]; N];
    for n in 0..K {
        let (weight, miss) = (S::of(probabilities[n]), array![N; i => offsets[n][i] - shift[i]]);
        for i in 0..N {
            for j in 0..i + 1 {
                covariance[i][j] += (weight * miss[i]).mul_add(miss[j], weight * parts[n].1[i][j]);
            }
        }
    }
    (X::plus(&origin, &shift), mirrored(covariance))
}

/// Each regime after its own update, before the regimes are weighed against each other.
pub(super) struct Candidates<T, const D: usize, const K: usize> {
    pub laws: [Normal<T, D>; K],
    pub moments: [([T; D], Matrix<T, D, D>); K],
    /// Its probability before the reading.
    pub prior: [T; K],
    pub log_densities: [T; K],
    pub distances: [T; K],
    /// The least of its readings' variances.
    pub narrowest: [T; K],
}

impl<T: Real, const D: usize, const K: usize> Candidates<T, D, K> {
    #[inline(always)]
    pub fn new() -> Self {
        let (zeros, row) = ([T::zero(); K], [T::zero(); D]);
        let (laws, moments) = ([Normal::independent(T::zero()); K], [(row, [row; D]); K]);
        Self {
            laws,
            moments,
            prior: zeros,
            log_densities: zeros,
            distances: zeros,
            narrowest: zeros,
        }
    }
}
