//! The total, the effective size and the moments of weighted particles.

use core::ops::Range;

use super::weights::Weights;
use super::{BATCH, Batch, Cloud};
use crate::model::{Layout, Moments, With, select};
use crate::numeric::matrix::{Matrix, array, mirrored};
use crate::numeric::{Isa, Lanes, SimdLevel, Storage, Wide, dispatch, is_double, widened};
use crate::{Error, Number, Real};

/// Sees a vector of `D` numbers in a particle of layout `X`.
pub(crate) trait View<T: Real, X: Layout, const D: usize> {
    /// Whether the vector has a covariance of its own, or might not be finite for a dead particle.
    const IS_DERIVED: bool = false;
    /// Whether seeing it costs nothing.
    const IS_FREE: bool = false;

    fn moments<S: Number<Real = T>>(&self, particle: &With<X, S>) -> ([S; D], Matrix<S, D, D>);
}

/// The particle is the vector.
pub(crate) struct Plain;

impl<T: Real, const D: usize> View<T, [T; D], D> for Plain {
    const IS_FREE: bool = true;

    #[inline(always)]
    fn moments<S: Number<Real = T>>(&self, state: &[S; D]) -> ([S; D], Matrix<S, D, D>) {
        (*state, [[S::of(0.0); D]; D])
    }
}

/// The moments that `view` sees, or zeros where the `weight` is zero.
#[inline(always)]
pub(crate) fn seen<T: Real, X: Layout, V: View<T, X, D>, S: Number<Real = T>, const D: usize>(
    view: &V,
    particle: &With<X, S>,
    weight: S,
) -> ([S; D], Matrix<S, D, D>) {
    let moments = view.moments(particle);
    match V::IS_DERIVED {
        true => select::<([T; D], [[T; D]; D]), S>(
            S::of(0.0).less(weight),
            &moments,
            <([T; D], [[T; D]; D])>::zeros(),
        ),
        false => moments,
    }
}

/// A cloud is summarised a tile at a time, while the tile is still in the first-level cache, and
/// the tiles are merged in `f64`, so a large cloud loses neither speed nor precision.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary<const D: usize> {
    pub weights: Weights,
    mean: [f64; D],
    /// The lower triangle only.
    covariance: Matrix<f64, D, D>,
}

impl<const D: usize> Summary<D> {
    pub const EMPTY: Self = Self {
        weights: Weights { peak: f64::NEG_INFINITY, total: 0.0, total_of_squares: 0.0 },
        mean: [0.0; D],
        covariance: [[0.0; D]; D],
    };

    /// Adds a tile of `blocks`, whose largest log-weight is `peak`. `scratch` is at least as long.
    pub fn add<T: Real, X: Layout, const N: usize, S: Storage>(
        &mut self,
        level: SimdLevel,
        view: &impl View<T, X, D>,
        cloud: &Cloud<T, X, N, S>,
        blocks: Range<usize>,
        peak: T,
        scratch: &mut [T],
    ) {
        if peak.is_finite() {
            *self = self.merged(
                &dispatch!(level, I => cloud.summarise::<_, I, D>(view, blocks, peak, scratch)),
            );
        }
    }

    pub(crate) fn add_batch<T: Real>(
        &mut self,
        level: SimdLevel,
        view: &impl View<T, [T; D], D>,
        batch: &Batch<T, [T; D]>,
    ) {
        let peak = batch.log_weights.iter().copied().fold(T::of(f64::NEG_INFINITY), T::at_least);
        self.add(level, view, batch, 0..BATCH / T::LANES, peak, &mut [T::zero(); BATCH]);
    }

    /// The equal mixture of the first `count` lanes' laws.
    #[cfg(feature = "alloc")]
    #[inline(always)]
    pub fn of_lanes<T: Real, I: Isa>(
        (means, covariances): &([Lanes<T, I>; D], Matrix<Lanes<T, I>, D, D>),
        count: usize,
    ) -> Self {
        let (used, zero, share) =
            (Lanes::<T, I>::first(count), Lanes::of(0.0), T::of(1.0 / count as f64));
        let (mut summary, mut gaps) =
            (Self { weights: Weights::equal(count), ..Self::EMPTY }, *means);
        for i in 0..D {
            let mean = Lanes::select(used, means[i], zero).sum() * share;
            gaps[i] = means[i] - Lanes::splat(mean);
            let excess = Lanes::select(used, gaps[i], zero).sum() * share;
            gaps[i] -= Lanes::splat(excess);
            summary.mean[i] = mean.to_f64() + excess.to_f64();
            for j in 0..i + 1 {
                let scatter =
                    Lanes::select(used, gaps[i].mul_add(gaps[j], covariances[i][j]), zero);
                summary.covariance[i][j] = (scatter.sum() * share).to_f64();
            }
        }
        summary
    }

    #[inline]
    pub fn merged(&self, other: &Self) -> Self {
        type S = f64;
        if self.weights.total == 0.0 || other.weights.total == 0.0 {
            return if self.weights.total == 0.0 { *other } else { *self };
        }
        let (high, low) =
            if self.weights.peak >= other.weights.peak { (self, other) } else { (other, self) };
        let scale = Number::exp(low.weights.peak - high.weights.peak);
        let total = high.weights.total + scale * low.weights.total;
        let total_of_squares =
            high.weights.total_of_squares + scale * scale * low.weights.total_of_squares;
        let (major, minor) = (high.weights.total / total, scale * low.weights.total / total);
        let gap = array![D; i => low.mean[i] - high.mean[i]];
        Self {
            weights: Weights { peak: high.weights.peak, total, total_of_squares },
            mean: array![D; i => high.mean[i] + minor * gap[i]],
            covariance: array![D, D; i, j => major * high.covariance[i][j] + minor * low.covariance[i][j] + major * minor * gap[i] * gap[j]],
        }
    }

    pub fn raw(&self) -> ([f64; D], Matrix<f64, D, D>) {
        (self.mean, mirrored(self.covariance))
    }

    #[inline]
    pub fn moments<S: Real>(
        &self,
        quantity: &'static str,
        step: u64,
    ) -> Result<Moments<S, D>, Error> {
        Moments::rounded(self.mean, &mirrored(self.covariance), quantity, step)
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Cloud<T, X, N, S> {
    /// The moments of what `view` sees.
    #[cfg(feature = "alloc")]
    pub fn summary<const D: usize>(
        &self,
        level: SimdLevel,
        view: &impl View<T, X, D>,
    ) -> Summary<D> {
        use super::TILE;
        use crate::numeric::{Column, Inline};
        let (mut summary, mut scratch) = (Summary::EMPTY, Column::<T, TILE, Inline>::default());
        for first in (0..Self::BLOCKS).step_by(TILE / T::LANES) {
            summary.add(
                level,
                view,
                self,
                first..first + TILE / T::LANES,
                T::of(self.weights.peak),
                &mut scratch,
            );
        }
        summary
    }

    /// Squares about a point far from the mean cancel. The first block's plain mean is nearly always
    /// near enough, which shows afterwards. If not, the mean is found first.
    #[inline(always)]
    fn summarise<V: View<T, X, D>, I: Isa, const D: usize>(
        &self,
        view: &V,
        blocks: Range<usize>,
        peak: T,
        weights: &mut [T],
    ) -> Summary<D> {
        let (zero, first) = (Lanes::<T, I>::of(0.0), blocks.start);
        let blocks = first..blocks.end.min(Self::BLOCKS);
        let weights = &mut weights[..blocks.len() * T::LANES];
        for block in blocks.clone() {
            let weight =
                (Lanes::<T, I>::load(&self.log_weights, block) - Lanes::splat(peak)).exp_weight();
            weight.store(weights, block - first);
        }
        let (mut pivot, _) = seen(view, &self.load::<I>(first), Lanes::load(weights, 0));
        // One particle alone would often be too far out.
        let used = if T::LANES == 1 && blocks.len() >= 4 { 4 } else { 1 };
        for n in 1..used {
            let (own, _) = seen(view, &self.load::<I>(first + n), Lanes::load(weights, n));
            for d in 0..D {
                pivot[d] += own[d];
            }
        }
        for d in 0..D {
            pivot[d] = Lanes::splat(
                pivot[d].sum() * if used == 4 { T::of(0.25) } else { T::of(1.0 / T::LANES as f64) },
            );
        }
        // The most that a squared distance from the mean may be, in variances.
        let (reach, mut round) = (if is_double::<T>() { 64.0 } else { 4.0 }, 0);
        loop {
            let mut sums = TileMoments {
                total: zero,
                squares: zero,
                excess: [zero; D],
                scatter: [[zero; D]; D],
            };
            let tile = (view, blocks.clone(), &*weights, &pivot);
            // A few rows at a time keep their sums in registers.
            if const { V::IS_FREE && D > 2 } {
                self.add_rows::<V, I, D, 0, 2>(&tile, &mut sums);
                self.add_rows::<V, I, D, 2, 3>(&tile, &mut sums);
                self.add_rows::<V, I, D, 3, D>(&tile, &mut sums);
            } else {
                self.add_rows::<V, I, D, 0, D>(&tile, &mut sums);
            }
            let TileMoments { total, squares, excess, scatter } = sums;
            let mut tile = Summary::EMPTY;
            tile.weights = Weights {
                peak: peak.to_f64(),
                total: total.sum().to_f64(),
                total_of_squares: squares.sum().to_f64(),
            };
            let (nought, mut is_near) = (Wide::<T>::of(0.0), true);
            let (share, mut shift) = (widened(total.sum()).recip(), [nought; D]);
            for i in 0..D {
                shift[i] = widened(excess[i].sum()) * share;
                tile.mean[i] = (widened(Number::first_value(pivot[i])) + shift[i]).to_f64();
                for j in 0..i {
                    tile.covariance[i][j] =
                        (widened(scatter[i][j].sum()) * share - shift[i] * shift[j]).to_f64();
                }
                let variance = widened(scatter[i][i].sum()) * share - shift[i] * shift[i];
                is_near &=
                    shift[i] * shift[i] <= variance * Wide::<T>::of(reach) && variance.is_finite();
                tile.covariance[i][i] = variance.at_least(nought).to_f64();
            }
            if is_near || round == 2 || tile.weights.total == 0.0 {
                return tile;
            }
            // A wild particle without weight may have spoilt even the mean about the first pivot.
            for d in 0..D {
                pivot[d] = if round == 0 { zero } else { Lanes::of(tile.mean[d]) };
            }
            round += 1;
        }
    }

    /// Adds to the sums of the entries from `FROM` to `TO`, and with the first to those of the weights.
    #[inline(always)]
    fn add_rows<V: View<T, X, D>, I: Isa, const D: usize, const FROM: usize, const TO: usize>(
        &self,
        &(view, ref blocks, weights, pivot): &(&V, Range<usize>, &[T], &[Lanes<T, I>; D]),
        sums: &mut TileMoments<Lanes<T, I>, D>,
    ) {
        for block in blocks.clone() {
            let weight = Lanes::load(weights, block - blocks.start);
            if FROM == 0 {
                sums.total += weight;
                sums.squares = weight.mul_add(weight, sums.squares);
            }
            let (mut deviation, spread) = seen(view, &self.load::<I>(block), weight);
            for i in 0..TO {
                deviation[i] -= pivot[i];
            }
            for i in FROM..TO {
                let (weighted, scatter) = (weight * deviation[i], &mut sums.scatter[i]);
                sums.excess[i] += weighted;
                for j in 0..i + 1 {
                    scatter[j] = weighted.mul_add(deviation[j], scatter[j]);
                    if V::IS_DERIVED {
                        scatter[j] = weight.mul_add(spread[i][j], scatter[j]);
                    }
                }
            }
        }
    }
}

/// Sums over a tile: of the weights, their squares, and the weighted deviations and their products.
struct TileMoments<S, const D: usize> {
    total: S,
    squares: S,
    excess: [S; D],
    scatter: Matrix<S, D, D>,
}
