//! The quantiles of a weighted cloud.

use super::centre::About;
use super::summary::View;
use super::{Cloud, TILE};
use crate::model::mean_about;
use crate::model::{Layout, Space};
use crate::numeric::{Isa, Lanes, SimdLevel, Storage, dispatch};
use crate::{Number, Real};

/// A number for each particle.
pub(crate) trait Values<T: Real> {
    fn at<I: Isa>(&self, block: usize) -> Lanes<T, I>;
}

impl<T: Real> Values<T> for [T] {
    #[inline(always)]
    fn at<I: Isa>(&self, block: usize) -> Lanes<T, I> {
        Lanes::load(self, block)
    }
}

/// One entry of what a view sees.
struct Entry<'a, C, V, const D: usize>(&'a C, &'a V, usize);

impl<T: Real, X: Layout, V: View<T, X, D>, const N: usize, S: Storage, const D: usize> Values<T>
    for Entry<'_, Cloud<T, X, N, S>, V, D>
{
    #[inline(always)]
    fn at<I: Isa>(&self, block: usize) -> Lanes<T, I> {
        self.1.moments::<Lanes<T, I>>(&self.0.load::<I>(block)).0[self.2]
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Cloud<T, X, N, S> {
    /// The quantile of one entry of what `view` sees.
    pub fn quantile_of<const D: usize>(
        &self,
        level: SimdLevel,
        view: &impl View<T, X, D>,
        entry: usize,
        probability: f64,
    ) -> T {
        self.quantile(level, &Entry::<_, _, D>(self, view, entry), probability)
    }

    /// That of each entry, in a space `G`. Angles and rotations are ranked by their offset from the
    /// mean.
    pub fn quantiles_in<G: Space, const D: usize>(
        &self,
        level: SimdLevel,
        view: &impl View<T, X, D>,
        probability: f64,
    ) -> [T; D] {
        if const { G::FLAT } {
            core::array::from_fn(|d| self.quantile_of::<D>(level, view, d, probability))
        } else {
            let (pivot, summary) = self.summary_in::<G, D>(level, view, T::of(self.weights.peak));
            let mean = curved_part::<G, T, D>(mean_about::<G, T, D>(&pivot, &summary.raw().0));
            let about = About::<G, _, T, D>::new(view, mean);
            G::plus(
                &mean,
                &core::array::from_fn(|d| self.quantile_of::<D>(level, &about, d, probability)),
            )
        }
    }

    /// The smallest of the `values` at or below which lies at least `probability` of the weight.
    pub fn quantile(
        &self,
        level: SimdLevel,
        values: &(impl Values<T> + ?Sized),
        probability: f64,
    ) -> T {
        let split = |pivot: T| dispatch!(level, I => self.split::<I>(values, pivot));
        let (all, none) = (split(T::MAX), split(T::of(f64::NEG_INFINITY)));
        let (mut low, mut high) = (none.least_above, all.greatest_below);
        // Halving the floats between the ends takes 64 rounds at most, and moving each end to a
        // particle cuts that to about log2 N.
        while low < high {
            let halves = split(midpoint_in_order(low, high));
            // Each side is summed apart, so that a far tail is not lost in the total's rounding.
            if halves.below * (1.0 - probability) >= halves.above * probability {
                high = halves.greatest_below;
            } else {
                low = halves.least_above;
            }
        }
        low
    }

    #[inline(always)]
    fn split<I: Isa>(&self, values: &(impl Values<T> + ?Sized), pivot: T) -> Split<T> {
        let (zero, lowest) = (Lanes::<T, I>::of(0.0), Lanes::of(f64::NEG_INFINITY));
        let (mut below, mut above, mut greatest, mut least_negated) = (0.0, 0.0, lowest, lowest);
        for first in (0..Self::BLOCKS).step_by(TILE / T::LANES) {
            let (mut tile_below, mut tile_above) = (zero, zero);
            for block in first..Self::BLOCKS.min(first + TILE / T::LANES) {
                let (value, weight) = (values.at::<I>(block), self.relative_weights(block));
                let (counts, is_below) =
                    (zero.less(weight), value.less_or_equal(Lanes::splat(pivot)));
                tile_below += Lanes::select(is_below, weight, zero);
                tile_above += Lanes::select(is_below, zero, weight);
                greatest = greatest.at_least(Lanes::select(counts & is_below, value, lowest));
                least_negated =
                    least_negated.at_least(Lanes::select(counts & !is_below, -value, lowest));
            }
            below += tile_below.sum().to_f64();
            above += tile_above.sum().to_f64();
        }
        Split {
            below,
            above,
            greatest_below: greatest.largest(),
            least_above: -least_negated.largest(),
        }
    }
}

/// `point`, with zero in the entries that are neither angles nor rotations.
pub(crate) fn curved_part<G: Space, T: Real, const D: usize>(point: [T; D]) -> [T; D] {
    core::array::from_fn(|d| if G::domain(d).is_curved() { point[d] } else { T::zero() })
}

/// The weight on either side of a pivot, and the values next to it.
struct Split<T> {
    below: f64,
    above: f64,
    greatest_below: T,
    least_above: T,
}

/// A value in `[low, high)` with about as many floats on either side.
fn midpoint_in_order<T: Real>(low: T, high: T) -> T {
    let reorder = |bits: i64| bits ^ ((bits >> 63) & i64::MAX);
    let rank = |value: T| reorder(value.to_f64().to_bits() as i64);
    let middle = T::of(f64::from_bits(reorder(rank(low).midpoint(rank(high))) as u64));
    if middle < high { middle } else { low }
}
