//! From weights on the nodes to an estimate.

use super::belief::{Marks, Slice};
use crate::chain::Transitions;
use crate::grid::Grid;
use crate::model::{Estimate, Health, Moments, Simulate, Space, StateSpace, Totals};
use crate::numeric::matrix::{Matrix, mirrored};
use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Error, Mask, Number, Real};

/// A node with more weight than this stands alone.
pub(in crate::grid) const LONE_WEIGHT: f64 = 0.95;

/// Adds `weight gap gapᵀ` to a lower triangle.
#[inline(always)]
pub(in crate::grid) fn add_spread<S: Number, const D: usize>(
    sum: &mut Matrix<S, D, D>,
    weight: S,
    gap: &[S; D],
) {
    for i in 0..D {
        for j in 0..i + 1 {
            sum[i][j] = (weight * gap[i]).mul_add(gap[j], sum[i][j]);
        }
    }
}

/// Whether the weight has gathered on one node, which `lone` says, or on one value of some state.
#[inline(always)]
pub(in crate::grid) fn is_collapsed<Z: Space, S: Number, const D: usize>(
    mut lone: S::Mask,
    covariance: &Matrix<S, D, D>,
    finest: &[S; D],
) -> S::Mask {
    if const { crate::grid::whole_count(Z::DOMAINS) == D } {
        return lone & !lone;
    }
    for d in 0..if D > 1 { D } else { 0 } {
        lone = lone | covariance[d][d].less(finest[d]);
    }
    lone
}

/// What a pass over the weights finds.
pub(in crate::grid) struct Summary<T, const D: usize> {
    pub mean: [T; D],
    pub covariance: Matrix<T, D, D>,
    pub edge: T,
    pub lone: bool,
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    /// The estimate for the step of `slice`, under these weights.
    pub(in crate::grid) fn estimate(
        &self,
        weights: &X::Column,
        slice: &Slice<M, X::Column>,
        step: u64,
    ) -> Result<Estimate<T, D>, Error> {
        let summary = self.summary(weights);
        let moments =
            Moments::checked(summary.mean, &summary.covariance, "the state's estimate", step)?;
        Ok(Estimate::new(moments, slice.belief.log_density, self.health(&summary, slice.marks)))
    }

    #[inline(always)]
    pub(in crate::grid) fn is_collapsed(&self, summary: &Summary<T, D>) -> bool {
        is_collapsed::<StateSpace<M>, T, D>(summary.lone, &summary.covariance, &self.finest)
    }

    #[inline(always)]
    pub(in crate::grid) fn health(&self, summary: &Summary<T, D>, marks: Marks) -> Health {
        Health {
            collapsed: self.is_collapsed(summary) & !marks.known,
            out_of_range: summary.edge > self.edge_limit,
            lost_track: marks.escaped,
            surprised: marks.surprised,
            imprecise: marks.imprecise,
            ..Health::default()
        }
    }

    #[inline(never)]
    pub(in crate::grid) fn summary(&self, weights: &X::Column) -> Summary<T, D> {
        dispatch!(self.level, I => self.summarise::<I>(weights))
    }

    #[inline(always)]
    pub(in crate::grid) fn summarise<I: Isa>(&self, weights: &X::Column) -> Summary<T, D> {
        let (zero, first) = (Lanes::<T, I>::of(0.0), self.node(0));
        let (mut totals, mut edge, mut lone, mut pivot) =
            (Totals::new(), zero, zero.is_nan(), [zero; D]);
        for d in 0..D {
            pivot[d] = Lanes::splat(first[d]);
        }
        for block in 0..self.blocks() {
            let weight = Lanes::load(weights, block);
            edge = weight.mul_add(Lanes::load(&self.edge, block), edge);
            lone = lone | Lanes::of(LONE_WEIGHT).less(weight);
            totals.add::<StateSpace<M>>(weight, &self.load::<I>(block), &pivot);
        }
        let sums = totals.across_lanes();
        let (mean, mut scatter) = (sums.mean::<StateSpace<M>>(T::one(), &first), [[zero; D]; D]);
        for d in 0..D {
            pivot[d] = Lanes::splat(mean[d]);
        }
        for block in 0..self.blocks() {
            let gap = StateSpace::<M>::minus(&self.load::<I>(block), &pivot);
            add_spread(&mut scatter, Lanes::load(weights, block), &gap);
        }
        let mut covariance = [[T::zero(); D]; D];
        for i in 0..D {
            for j in 0..i + 1 {
                covariance[i][j] = scatter[i][j].sum();
            }
        }
        Summary { mean, covariance: mirrored(covariance), edge: edge.sum(), lone: lone.any() }
    }
}
