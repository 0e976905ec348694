//! The arithmetic of a step on the covariance itself, with the checks that it has lost no digits.

use super::column::Rows;
use super::factor::{Correction, load};
use crate::model::local::FactorOf;
use crate::numeric::matrix::{Matrix, array, mirrored, unrolled};
use crate::{Number, Real};

#[inline(always)]
fn least_share<T: Real>() -> T {
    T::of(if size_of::<T>() == 8 { 1.0 / 1024.0 } else { 1.0 / 16.0 })
}

/// A step's readings. Only those that are `seen` count.
#[derive(Clone, Copy)]
pub(in crate::kalman) struct Readings<'a, T, const D: usize, const P: usize> {
    pub columns: &'a Matrix<T, D, P>,
    /// The predicted factor, if the columns are the slopes along its own.
    pub basis: Option<&'a FactorOf<T, D>>,
    pub noise: &'a Matrix<T, P, P>,
    pub innovations: &'a [T; P],
    pub seen: &'a [bool; P],
}

/// A law's noise as a matrix.
#[inline(always)]
pub(in crate::kalman) fn noise_matrix<S: Number, const N: usize>(
    noise: &FactorOf<S, N>,
    is_diagonal: bool,
) -> Matrix<S, N, N> {
    let mut sum = [[S::of(0.0); N]; N];
    for k in 0..N {
        let column = &noise.columns[k];
        if is_diagonal {
            sum[k][k] = column[k] * noise.pivots[k] * column[k];
            continue;
        }
        for i in k..N {
            let weighted = column[i] * noise.pivots[k];
            for j in k..i + 1 {
                sum[i][j] = weighted.mul_add(column[j], sum[i][j]);
            }
        }
    }
    if is_diagonal { sum } else { mirrored(sum) }
}

/// Adds `sign weights[k] columns[k] columns[k]ᵀ` for each `k`, and stays symmetric to the bit. Scalars
/// mirror a triangle. Vectors take the roots of the weights instead, so that both halves round alike.
/// That spends the `columns`.
#[inline(always)]
pub(in crate::kalman) fn add_squares<T: Real, V: Rows<T, D>, const D: usize, const K: usize>(
    sum: &mut [V; D],
    sign: T,
    columns: &mut [V; K],
    weights: &[T; K],
) {
    for k in 0..if V::IS_PACKED { K } else { 0 } {
        columns[k] = columns[k].scaled(weights[k].sqrt());
    }
    unrolled!(for j in 0..D {
        let mut own = sum[j];
        for k in 0..K {
            let factor = sign * columns[k].get(j);
            match V::IS_PACKED {
                true => own.add_scaled(&columns[k], factor, 0),
                false => own.add_scaled(&columns[k], factor * weights[k], j),
            }
        }
        sum[j] = own;
    });
    if !V::IS_PACKED {
        for j in 1..D {
            let mut own = sum[j].store();
            for i in 0..j {
                own[i] = sum[i].get(j);
            }
            sum[j] = V::load(&own);
        }
    }
}

/// `noise + Σ weights[k] columns[k] columns[k]ᵀ`
#[inline(always)]
pub(in crate::kalman) fn spread<T: Real, V: Rows<T, D>, const D: usize>(
    columns: &mut [V; D],
    weights: &[T; D],
    noise: &Matrix<T, D, D>,
) -> [V; D] {
    let mut covariance = load::<T, V, D, D>(noise);
    add_squares(&mut covariance, T::one(), columns, weights);
    covariance
}

/// The least that may be left of each variance.
#[inline(always)]
pub(in crate::kalman) fn floors<S: Real, V: Rows<S, D>, const D: usize>(
    covariance: &[V; D],
) -> [S; D] {
    array![D; j => covariance[j].get(j) * least_share::<S>()]
}

/// Conditions a covariance on the readings. `None` if they say too nearly the same.
#[inline(always)]
pub(in crate::kalman) fn condition<
    T: Real,
    V: Rows<T, D>,
    W: Rows<T, P>,
    const D: usize,
    const P: usize,
>(
    covariance: &mut [V; D],
    Readings { columns, basis, noise, innovations, seen }: Readings<'_, T, D, P>,
) -> Option<Correction<T, D, P>> {
    // Each reading's covariance with the states, and with the readings.
    let (mut across, mut among) = ([V::zero(); P], load::<T, W, P, P>(noise));
    unrolled!(for p in 0..P {
        let (mut own, mut spread) = (V::zero(), among[p]);
        for k in 0..D {
            match basis {
                Some(basis) => {
                    own.add_scaled(&V::load(&basis.columns[k]), basis.pivots[k] * columns[k][p], k)
                }
                None => own.add_scaled(&covariance[k], columns[k][p], 0),
            }
        }
        for k in 0..D {
            let along = basis.map_or(own.get(k), |basis| basis.pivots[k] * columns[k][p]);
            spread.add_scaled(&W::load(&columns[k]), along, p);
        }
        (across[p], among[p]) = (own, spread);
    });
    let (floors, mut surprises, mut precisions) = (floors(&among), *innovations, [T::zero(); P]);
    let (mut correction, mut shift, mut is_sound) =
        (Correction::<T, D, P>::none(), V::zero(), true);
    unrolled!(for p in 0..P {
        if P == 1 || seen[p] {
            let (own, spread) = (across[p], among[p]);
            (correction.variances[p], precisions[p]) = (spread.get(p), spread.get(p).recip());
            is_sound &= spread.get(p) > floors[p] + T::MIN_POSITIVE;
            for later in p + 1..P {
                let pull = -spread.get(later) * precisions[p];
                across[later].add_scaled(&own, pull, 0);
                among[later].add_scaled(&spread, pull, later);
                surprises[later] = pull.mul_add(surprises[p], surprises[later]);
            }
            shift.add_scaled(&own, surprises[p] * precisions[p], 0);
            correction.distance =
                (surprises[p] * precisions[p]).mul_add(surprises[p], correction.distance);
        }
    });
    add_squares(covariance, -T::one(), &mut across, &precisions);
    correction.shift = shift.store();
    is_sound.then_some(correction)
}

/// Factors a covariance, and says whether every pivot has kept its floor.
#[inline(always)]
pub(in crate::kalman) fn factorise<T: Real, V: Rows<T, D>, const D: usize>(
    covariance: &[V; D],
    floors: &[T; D],
    factor: &mut FactorOf<T, D>,
) -> bool {
    let mut is_sound = true;
    unrolled!(for j in 0..D {
        let mut own = covariance[j];
        for k in 0..j {
            let column = &factor.columns[k];
            own.add_scaled(&V::load(column), -factor.pivots[k] * column[j], j);
        }
        factor.pivots[j] = own.get(j);
        is_sound &= own.get(j) >= floors[j];
        factor.columns[j] =
            own.scaled(own.get(j).at_least(T::MIN_POSITIVE).recip()).unit_at(j).store();
    });
    is_sound
}

/// Updates a `predicted` covariance in place, and factors it.
#[inline(always)]
pub(in crate::kalman) fn conclude<
    T: Real,
    V: Rows<T, D>,
    W: Rows<T, P>,
    const D: usize,
    const P: usize,
>(
    predicted: &mut [V; D],
    readings: Option<Readings<'_, T, D, P>>,
    factor: &mut FactorOf<T, D>,
) -> Option<Correction<T, D, P>> {
    let floors = floors(predicted);
    let correction = match readings {
        Some(readings) => condition::<T, V, W, D, P>(predicted, readings)?,
        None => Correction::none(),
    };
    factorise(predicted, &floors, factor).then_some(correction)
}
