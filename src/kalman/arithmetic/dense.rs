//! The kernels for a model of any pattern, with their choice between scalars and lanes.

use super::column::{Kernel, Rows, WIDE};
use super::covariance::{factorise, floors, noise_matrix, spread};
use super::factor::{Correction, Response, Source, absorb, triangularise};
use super::padded::Padded;
use crate::model::local::{Factor, FactorOf};
use crate::numeric::matrix::{Matrix, array, mirrored, transpose, unrolled, without_missing};
use crate::{Number, Real, SimdLevel};

struct Predict<'a, T, const D: usize, const DIFFUSE: bool> {
    factor: &'a FactorOf<T, D>,
    response: Response<'a, T, D, D>,
    predicted: &'a mut FactorOf<T, D>,
}

/// `Predict`, by the route that is always safe.
struct Orthogonalise<'a, T, const D: usize, const DIFFUSE: bool>(Predict<'a, T, D, DIFFUSE>);

impl<T: Real, const D: usize> Kernel<T, D, 0> for Predict<'_, T, D, false> {
    type Output = bool;

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W>(self) -> bool {
        let mut columns = self.response.along::<V, false>(self.factor);
        let noise = noise_matrix(self.response.noise, false);
        let covariance = spread(&mut columns, &self.factor.pivots, &noise);
        factorise(&covariance, &floors(&covariance), self.predicted)
    }
}

impl<T: Real, const D: usize, const DIFFUSE: bool> Kernel<T, D, 0>
    for Orthogonalise<'_, T, D, DIFFUSE>
{
    type Output = ();

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W>(self) {
        let Predict { factor, response, predicted } = self.0;
        let mut all = [[Source::<V, (), T>::none(); D]; 2];
        let [fresh, old] = &mut all;
        Source::fill(fresh, response.noise);
        response.fill::<V, (), DIFFUSE>(old, factor);
        triangularise::<T, V, (), D, DIFFUSE>(&mut [fresh, old], (predicted, &mut [(); D]));
    }
}

/// Like the next two, this is compiled once for all models of a size.
#[inline(never)]
pub(in crate::kalman) fn predict<T: Real, const D: usize>(
    level: SimdLevel,
    factor: &FactorOf<T, D>,
    response: Response<'_, T, D, D>,
    predicted: &mut FactorOf<T, D>,
) {
    if !(Predict::<T, D, false> { factor, response, predicted }).run(level) {
        orthogonalise_into::<T, D, false>(level, factor, response, predicted);
    }
}

#[cfg(feature = "alloc")]
#[inline(never)]
pub(in crate::kalman) fn orthogonalise<T: Real, const D: usize, const DIFFUSE: bool>(
    level: SimdLevel,
    factor: &FactorOf<T, D>,
    response: Response<'_, T, D, D>,
) -> FactorOf<T, D> {
    let mut predicted = *factor;
    orthogonalise_into::<T, D, DIFFUSE>(level, factor, response, &mut predicted);
    predicted
}

#[inline(never)]
pub(in crate::kalman) fn orthogonalise_into<T: Real, const D: usize, const DIFFUSE: bool>(
    level: SimdLevel,
    factor: &FactorOf<T, D>,
    response: Response<'_, T, D, D>,
    predicted: &mut FactorOf<T, D>,
) {
    Orthogonalise(Predict::<T, D, DIFFUSE> { factor, response, predicted }).run(level);
}

struct Update<'a, T, const D: usize, const P: usize, const DIFFUSE: bool> {
    factor: &'a mut FactorOf<T, D>,
    response: Response<'a, T, P, D>,
    data: (&'a [T; P], &'a [bool; P]),
}

impl<T: Real, const D: usize, const P: usize, const DIFFUSE: bool> Kernel<T, D, P>
    for Update<'_, T, D, P, DIFFUSE>
{
    type Output = Correction<T, D, P>;

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W: Rows<T, P>>(self) -> Self::Output {
        absorb::<T, V, W, (), D, P, DIFFUSE>(self.factor, &mut [(); D], self.response, self.data).0
    }
}

/// Conditions on the `innovations` that are `seen`.
#[inline(never)]
pub(in crate::kalman) fn update<T: Real, const D: usize, const P: usize, const DIFFUSE: bool>(
    level: SimdLevel,
    factor: &mut FactorOf<T, D>,
    response: Response<'_, T, P, D>,
    (innovations, seen): (&[T; P], &[bool; P]),
) -> Correction<T, D, P> {
    let marginal;
    let noise = if P == 1 || seen.iter().all(|&seen| seen) {
        response.noise
    } else {
        marginal = marginal_noise(response.noise, seen);
        &marginal
    };
    let (response, data) = (Response { noise, ..response }, (innovations, seen));
    Update::<T, D, P, DIFFUSE> { factor, response, data }.run(level)
}

/// The noise of the readings that are `seen`, with the others made independent of them.
#[inline(never)]
pub(in crate::kalman) fn marginal_noise<T: Real, const P: usize>(
    noise: &FactorOf<T, P>,
    seen: &[bool; P],
) -> FactorOf<T, P> {
    let is_tied = |k: usize| (k + 1..P).any(|i| noise.columns[k][i] != T::zero());
    if !(0..P).any(is_tied) {
        return *noise;
    }
    let marks = seen.map(|seen| if seen { T::zero() } else { T::of(f64::NAN) });
    Factor::of(&without_missing(&sum_of_squares(&noise.columns, &noise.pivots), &marks))
}

/// `Σ weights[k] columns[k] columns[k]ᵀ`
#[inline(always)]
pub(in crate::kalman) fn sum_of_squares<S: Number, const R: usize, const K: usize>(
    columns: &Matrix<S, K, R>,
    weights: &[S; K],
) -> Matrix<S, R, R> {
    let mut sum = [[S::of(-0.0); R]; R];
    for k in 0..K {
        for i in 0..R {
            let weighted = columns[k][i] * weights[k];
            for j in 0..i + 1 {
                sum[i][j] = weighted.mul_add(columns[k][j], sum[i][j]);
            }
        }
    }
    mirrored(sum)
}

/// The same sum over the finite weights, and the rows that a diffuse column reaches.
pub(in crate::kalman) fn finite_part<S: Real, const R: usize, const K: usize>(
    columns: &Matrix<S, K, R>,
    weights: &[S; K],
) -> (Matrix<S, R, R>, [bool; R]) {
    let is_reached =
        |i: usize| (0..K).any(|k| weights[k] < S::zero() && columns[k][i] != S::zero());
    (
        sum_of_squares(columns, &array![K; k => weights[k].at_least(S::zero())]),
        core::array::from_fn(is_reached),
    )
}

struct Recompose<'a, T, const D: usize>(&'a FactorOf<T, D>, &'a mut Matrix<T, D, D>);

impl<T: Real, const D: usize> Kernel<T, D, 0> for Recompose<'_, T, D> {
    type Output = ();

    /// From the roots of the pivots, which makes it symmetric to the bit.
    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W>(self) {
        let (Self(factor, covariance), mut roots) = (self, [V::zero(); D]);
        unrolled!(for j in 0..D {
            roots[j] = V::load(&factor.columns[j]).scaled(factor.pivots[j].sqrt());
            let mut sum = roots[0].scaled(roots[0].get(j));
            for k in 1..j + 1 {
                sum.add_scaled(&roots[k], roots[k].get(j), k);
            }
            covariance[j] = sum.store();
        });
    }
}

#[inline(always)]
pub(in crate::kalman) fn recompose<T: Real, const D: usize>(
    level: SimdLevel,
    factor: &FactorOf<T, D>,
    covariance: &mut Matrix<T, D, D>,
) {
    if const { D < WIDE } {
        *covariance =
            crate::numeric::matrix::recompose(&transpose(&factor.columns), &factor.pivots);
    } else {
        Recompose(factor, covariance).run(level);
    }
}

struct Factorise<'a, T: Real, const D: usize>(&'a Padded<T, D, D>, &'a mut FactorOf<T, D>);

impl<T: Real, const D: usize> Kernel<T, D, 0> for Factorise<'_, T, D> {
    type Output = ();

    #[inline(always)]
    fn with_columns<V: Rows<T, D>, W>(self) {
        let (Self(covariance, factor), mut columns) = (self, [V::zero(); D]);
        for j in 0..D {
            columns[j] = V::load(covariance.column(j).try_into().expect("a whole column"));
        }
        factorise(&columns, &[T::zero(); D], factor);
    }
}

/// Factors a covariance whose pivots are well above its rounding.
#[inline(never)]
pub(in crate::kalman) fn factorise_padded<T: Real, const D: usize>(
    level: SimdLevel,
    covariance: &Padded<T, D, D>,
    factor: &mut FactorOf<T, D>,
) {
    Factorise(covariance, factor).run(level);
    for pivot in &mut factor.pivots {
        *pivot = pivot.at_least(T::zero());
    }
}

/// Clears the correlations that are far below rounding, which would decay into slow subnormals.
#[inline(never)]
pub(in crate::kalman) fn flush<S: Real, const D: usize>(covariance: &mut Padded<S, D, D>) {
    let least = array![D; j => covariance.column(j)[j].sqrt() * S::EPSILON * S::of(0.25)];
    for j in 0..D {
        for (entry, other) in covariance.column_mut(j).iter_mut().zip(least) {
            *entry = S::select(entry.abs().less(least[j] * other), S::zero(), *entry);
        }
    }
}
