//! Prediction and update of one filter's factored covariance, column by column.
//!
//! The pivots come only from sums of squares and from ratios of them, so the covariance stays
//! positive semidefinite whatever the rounding, and variances far apart in size both survive. The
//! two steps are Thornton's and Bierman's (Bierman, *Factorization Methods for Discrete Sequential
//! Estimation*, 1977), for a lower factor. With `DIFFUSE`, a negative pivot `-w` stands for `κ w` in
//! the limit of a large `κ`, and both steps take that limit exactly.
//!
//! Each can carry more rows through its column operations. That gives a smoother, or a settled
//! gain, what it needs without inverting anything.

use super::column::{Column, Rows, unless_lost};
use crate::dist::HALF_LN_TAU;
use crate::model::local::FactorOf;
use crate::numeric::matrix::{Matrix, recip_or_zero, unrolled};
use crate::{Mask, Number, Real};

/// A direction of spread, with the rows that go along with it, and the variance along it.
#[derive(Clone, Copy)]
pub(in crate::kalman) struct Source<V, C, T> {
    pub column: V,
    pub carried: C,
    pub weight: T,
}

impl<T: Number, V: Column<T>, C: Column<T>> Source<V, C, T> {
    #[inline(always)]
    pub fn none() -> Self {
        Self { column: V::zero(), carried: C::zero(), weight: T::of(0.0) }
    }

    /// Gives the `sources` a factor's columns and pivots.
    #[inline(always)]
    pub fn fill<const N: usize>(sources: &mut [Self; N], factor: &FactorOf<T, N>)
    where
        V: Rows<T, N>,
    {
        for k in 0..N {
            (sources[k].column, sources[k].weight) =
                (V::load(&factor.columns[k]), factor.pivots[k]);
        }
    }
}

/// A model's response to the state's error, and its noise.
#[derive(Clone, Copy)]
pub(in crate::kalman) struct Response<'a, T, const R: usize, const D: usize> {
    pub columns: &'a Matrix<T, D, R>,
    /// Whether the columns are the slopes along the belief's columns, and not along the states.
    pub projected: bool,
    pub noise: &'a FactorOf<T, R>,
}

/// What the readings did. A missing one has a variance of 1, and a diffuse one a negative variance.
#[derive(Clone, Copy)]
pub(in crate::kalman) struct Correction<S, const D: usize, const P: usize> {
    pub shift: [S; D],
    pub variances: [S; P],
    /// The noise's part in each of those.
    pub noises: [S; P],
    /// The sum of the squared standardised innovations.
    pub distance: S,
    /// The logarithm of what a wide stand-in for a diffuse start adds to the variances' product.
    pub excess: S,
}

impl<S: Number, const D: usize, const P: usize> Correction<S, D, P> {
    #[inline(always)]
    pub fn none() -> Self {
        Self {
            shift: [S::of(-0.0); D],
            variances: [S::of(1.0); P],
            noises: [S::of(0.0); P],
            distance: S::of(-0.0),
            excess: S::of(0.0),
        }
    }

    /// Whether the prior is so vague, next to a reading's noise, that what the prediction rounded
    /// away now matters.
    #[inline(always)]
    pub fn is_swamped(&self, seen: &[S::Mask; P]) -> S::Mask {
        let (least, mut swamped) = (S::splat(S::Real::EPSILON) * S::of(30.0), S::of(0.0).is_nan());
        for p in 0..if D > 1 { P } else { 0 } {
            let noise = self.noises[p];
            let is_lost = noise.less(least * least * self.variances[p]) & S::of(0.0).less(noise);
            swamped = swamped | (seen[p] & is_lost);
        }
        swamped
    }

    /// That of the entries of `observation` that are not NaN.
    #[inline(always)]
    pub fn log_density(&self, observation: &[S; P]) -> S {
        let mut sum = self.distance;
        for p in 0..P {
            let constant = S::select(observation[p].is_nan(), S::of(0.0), S::of(2.0 * HALF_LN_TAU));
            sum += self.variances[p].ln() + constant;
        }
        sum * S::of(-0.5)
    }
}

impl<T: Number, const R: usize, const D: usize> Response<'_, T, R, D> {
    /// The size that the response to a `column` would have if nothing in it cancelled.
    #[inline(always)]
    pub fn reach(&self, column: &[T; D], row: usize) -> T {
        let mut sum = T::of(0.0);
        for i in 0..D {
            sum += (self.columns[i][row] * column[i]).abs();
        }
        sum
    }

    /// The `response` to a `column`, with zero for each entry that is lost in cancellation.
    #[inline(always)]
    fn without_rounding_residue(&self, mut response: [T; R], column: &[T; D]) -> [T; R] {
        for row in 0..R {
            response[row] = unless_lost(response[row], self.reach(column, row));
        }
        response
    }

    /// The response to each of the belief's columns.
    #[inline(always)]
    pub fn along<V: Rows<T, R>, const DIFFUSE: bool>(&self, belief: &FactorOf<T, D>) -> [V; D] {
        let mut columns = [V::zero(); D];
        unrolled!(for k in 0..D {
            columns[k] = self.along_one::<V, DIFFUSE>(belief, k);
        });
        columns
    }

    /// Gives the `sources` those responses, and the belief's pivots.
    #[inline(always)]
    pub fn fill<V: Rows<T, R>, C, const DIFFUSE: bool>(
        &self,
        sources: &mut [Source<V, C, T>; D],
        belief: &FactorOf<T, D>,
    ) {
        unrolled!(for k in 0..D {
            sources[k].column = self.along_one::<V, DIFFUSE>(belief, k);
            sources[k].weight = belief.pivots[k];
        });
    }

    #[inline(always)]
    fn along_one<V: Rows<T, R>, const DIFFUSE: bool>(
        &self,
        belief: &FactorOf<T, D>,
        k: usize,
    ) -> V {
        let mut sum = V::load(&self.columns[k]);
        if !self.projected {
            for i in k + 1..D {
                sum.add_scaled(&V::load(&self.columns[i]), belief.columns[k][i], 0);
            }
        }
        if is_diffuse::<T, DIFFUSE>(belief.pivots[k]) {
            sum = V::load(&self.without_rounding_residue(sum.store(), &belief.columns[k]));
        }
        sum
    }
}

#[inline(always)]
pub(in crate::kalman) fn load<T: Number, V: Rows<T, R>, const R: usize, const K: usize>(
    columns: &Matrix<T, K, R>,
) -> [V; K] {
    let mut loaded = [V::zero(); K];
    for k in 0..K {
        loaded[k] = V::load(&columns[k]);
    }
    loaded
}

/// Writes the `factor` of the sources' sum, by weighted Gram-Schmidt on the rows.
///
/// Also writes how the `carried` rows move with each new column. What the sources still carry
/// afterwards is independent of the new columns.
#[inline(always)]
pub(in crate::kalman) fn triangularise<
    T: Real,
    V: Rows<T, R>,
    C: Column<T>,
    const R: usize,
    const DIFFUSE: bool,
>(
    groups: &mut [&mut [Source<V, C, T>]],
    (factor, carried): (&mut FactorOf<T, R>, &mut [C; R]),
) {
    let zero = T::zero();

    for j in 0..R {
        let column;
        if DIFFUSE && let Some(merged) = merge_diffuse::<T, V, C, R>(groups, j) {
            (factor.pivots[j], column, carried[j]) = (merged.weight, merged.column, merged.carried);
        } else {
            let (mut sum, mut carried_sum) = (V::zero(), C::zero());
            for group in groups.iter() {
                for source in group.iter() {
                    let weighted = source.column.get(j) * source.weight;
                    if weighted != zero {
                        sum.add_scaled(&source.column, weighted, j);
                        carried_sum.add_scaled(&source.carried, weighted, 0);
                    }
                }
            }
            let inverse;
            (factor.pivots[j], inverse) = recip_or_zero(sum.get(j), zero);
            (column, carried[j]) = (sum.scaled(inverse).unit_at(j), carried_sum.scaled(inverse));
        }
        factor.columns[j] = column.store();
        for group in groups.iter_mut() {
            for source in group.iter_mut() {
                let entry = source.column.get(j);
                if entry != zero {
                    source.column.add_scaled(&column, -entry, j);
                    source.carried.add_scaled(&carried[j], -entry, 0);
                }
            }
        }
    }
}

/// Gathers row `j` of the diffuse sources into one of them, by Givens rotations, and takes that one
/// out. So rounding cannot add to their number, as what is left of a projection would.
#[inline(always)]
fn merge_diffuse<T: Real, V: Rows<T, R>, C: Column<T>, const R: usize>(
    groups: &mut [&mut [Source<V, C, T>]],
    j: usize,
) -> Option<Source<V, C, T>> {
    let mut merged = None::<Source<V, C, T>>;
    for group in groups.iter_mut() {
        for source in group.iter_mut() {
            let (old, entry) = (*source, source.column.get(j));
            if !(old.weight < T::zero()) || entry == T::zero() {
                continue;
            }
            let Some(sum) = &mut merged else {
                let (column, carried) =
                    (old.column.scaled(entry.recip()), old.carried.scaled(entry.recip()));
                merged = Some(Source {
                    column: column.unit_at(j),
                    carried,
                    weight: old.weight * entry * entry,
                });
                *source = Source { column: V::zero(), carried: C::zero(), weight: T::zero() };
                continue;
            };
            let total = (old.weight * entry).mul_add(entry, sum.weight);
            let (kept, taken) = (sum.weight / total, old.weight * entry / total);
            source.column.add_snapped(&sum.column, -entry);
            source.carried.add_snapped(&sum.carried, -entry);
            source.weight *= kept;
            (sum.column, sum.carried, sum.weight) =
                (sum.column.scaled(kept), sum.carried.scaled(kept), total);
            sum.column.add_snapped(&old.column, taken);
            sum.carried.add_snapped(&old.carried, taken);
            sum.column = sum.column.unit_at(j);
        }
    }
    merged
}

/// Lanes are never diffuse, so this is no branch in them.
#[inline(always)]
fn is_diffuse<T: Number, const DIFFUSE: bool>(pivot: T) -> bool {
    DIFFUSE && pivot.less(T::of(0.0)).all()
}

/// A pivot and its inverse, or two zeros if it has none.
#[inline(always)]
fn invertible<T: Number, const DIFFUSE: bool>(pivot: T, floor: T) -> (T, T) {
    if is_diffuse::<T, DIFFUSE>(pivot + T::splat(T::Real::MIN_POSITIVE)) {
        (pivot, pivot.recip())
    } else {
        recip_or_zero(pivot, floor)
    }
}

/// Conditions on the readings that are `seen`, one at a time. Also returns the shift of the
/// `carried` rows. The noise must not tie a missing reading to another.
#[inline(always)]
pub(in crate::kalman) fn absorb<T, V, W, C, const D: usize, const P: usize, const DIFFUSE: bool>(
    factor: &mut FactorOf<T, D>,
    carried: &mut [C; D],
    response: Response<'_, T, P, D>,
    (innovations, seen): (&[T; P], &[bool; P]),
) -> (Correction<T, D, P>, C)
where
    T: Number,
    V: Rows<T, D>,
    W: Rows<T, P>,
    C: Column<T>,
{
    let zero = T::of(0.0);
    let (mut readings, mut surprises) =
        (response.along::<W, DIFFUSE>(factor), W::load(innovations));
    let (mut columns, mut pivots) = (load::<T, V, D, D>(&factor.columns), factor.pivots);
    let (mut shift, mut carried_shift) = (V::zero(), C::zero());
    let (mut variances, mut distance) = ([T::of(1.0); P], T::of(-0.0));
    for p in 0..P {
        if !seen[p] {
            continue;
        }
        // The reading's covariance with the states, the later readings and the carried rows.
        let (mut variance, mut inverse) = recip_or_zero(response.noise.pivots[p], zero);
        let (mut own, mut along) = (V::zero(), C::zero());
        let mut later = W::load(&response.noise.columns[p]).scaled(variance);
        unrolled!(for back in 0..D {
            let j = D - 1 - back;
            let (old, slope) = ((columns[j], readings[j], carried[j]), readings[j].get(p));
            let (is_diffuse, was_diffuse) =
                (is_diffuse::<T, DIFFUSE>(pivots[j]), is_diffuse::<T, DIFFUSE>(variance));
            let (before, pull, mut weighted) = (variance, -slope * inverse, slope * pivots[j]);
            columns[j].add(&own, pull, j + 1, is_diffuse);
            readings[j].add(&later, pull, p + 1, is_diffuse);
            carried[j].add(&along, pull, 0, is_diffuse);
            if is_diffuse && !was_diffuse && !slope.equals(zero).all() {
                // This column takes all of the reading, and is left with the rest's variance.
                (own, later, along) = (V::zero(), W::zero(), C::zero());
                (variance, inverse) = invertible::<T, DIFFUSE>(slope * weighted, zero);
                pivots[j] = before / slope / slope;
            } else if is_diffuse == was_diffuse {
                (variance, inverse) =
                    invertible::<T, DIFFUSE>(slope.mul_add(weighted, before), zero);
                pivots[j] =
                    T::select(variance.equals(zero), pivots[j], pivots[j] * inverse * before);
            } else {
                weighted = zero;
            }
            own.add(&old.0, weighted, j, is_diffuse);
            later.add(&old.1, weighted, p + 1, is_diffuse);
            along.add(&old.2, weighted, 0, is_diffuse);
        });
        let surprise = surprises.get(p);
        let scaled = surprise * inverse;
        shift.add_scaled(&own, scaled, 0);
        carried_shift.add_scaled(&along, scaled, 0);
        surprises.add_scaled(&later, -scaled, p + 1);
        variances[p] = variance;
        if !is_diffuse::<T, DIFFUSE>(variance) {
            distance = scaled.mul_add(surprise, distance);
        }
    }
    for j in 0..D {
        factor.columns[j] = columns[j].store();
    }
    factor.pivots = pivots;
    (
        Correction {
            shift: shift.store(),
            variances,
            noises: response.noise.pivots,
            distance,
            excess: zero,
        },
        carried_shift,
    )
}
