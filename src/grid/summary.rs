//! From weights on the nodes to an estimate.

use super::Grid;
use super::engine::{Marks, Slice};
use crate::chain::Transitions;
use crate::model::{Domain, Estimate, Health, Moments, Simulate, Space, StateSpace};
use crate::numeric::matrix::{Matrix, array, mirrored};
use crate::numeric::rotation::wrap;
use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Error, Mask, Number, Real};

/// A node with more weight than this stands alone.
pub(super) const LONE_WEIGHT: f64 = 0.95;

/// The weighted sums that give a mean: of each state less a pivot, or of an angle's sine and cosine.
pub(super) struct Totals<S, const D: usize>([S; D], [S; D]);

impl<S: Number, const D: usize> Totals<S, D> {
    #[inline(always)]
    pub fn new() -> Self {
        Self([S::of(0.0); D], [S::of(0.0); D])
    }

    #[inline(always)]
    pub fn add<Z: Space>(&mut self, weight: S, point: &[S; D], pivot: &[S; D]) {
        for d in 0..D {
            if const { Z::HAS_ANGLE } && Z::domain(d) == Domain::Angle {
                let (sin, cos) = point[d].sin_cos();
                (self.0[d], self.1[d]) =
                    (weight.mul_add(sin, self.0[d]), weight.mul_add(cos, self.1[d]));
            } else {
                self.0[d] = weight.mul_add(point[d] - pivot[d], self.0[d]);
            }
        }
    }

    /// The mean, if `inverse` is that of the total weight.
    #[inline(always)]
    pub fn mean<Z: Space>(&self, inverse: S, pivot: &[S; D]) -> [S; D] {
        array![D; d => if const { Z::HAS_ANGLE } && Z::domain(d) == Domain::Angle {
            wrap(self.0[d].atan2(self.1[d]))
        } else {
            self.0[d].mul_add(inverse, pivot[d])
        }]
    }
}

/// Adds `weight gap gapᵀ` to a lower triangle.
#[inline(always)]
pub(super) fn add_spread<S: Number, const D: usize>(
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
pub(super) fn is_collapsed<Z: Space, S: Number, const D: usize>(
    mut lone: S::Mask,
    covariance: &Matrix<S, D, D>,
    finest: &[S; D],
) -> S::Mask {
    if const { super::whole_count(Z::DOMAINS) == D } {
        return lone & !lone;
    }
    for d in 0..if D > 1 { D } else { 0 } {
        lone = lone | covariance[d][d].less(finest[d]);
    }
    lone
}

/// What a pass over the weights finds.
pub(super) struct Summary<T, const D: usize> {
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
    pub(super) fn estimate(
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
    pub(super) fn is_collapsed(&self, summary: &Summary<T, D>) -> bool {
        is_collapsed::<StateSpace<M>, T, D>(summary.lone, &summary.covariance, &self.finest)
    }

    #[inline(always)]
    pub(super) fn health(&self, summary: &Summary<T, D>, marks: Marks) -> Health {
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
    pub(super) fn summary(&self, weights: &X::Column) -> Summary<T, D> {
        dispatch!(self.level, I => self.summarise::<I>(weights))
    }

    #[inline(always)]
    pub(super) fn summarise<I: Isa>(&self, weights: &X::Column) -> Summary<T, D> {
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
        let mut sums = Totals::<T, D>::new();
        for d in 0..D {
            (sums.0[d], sums.1[d]) = (totals.0[d].sum(), totals.1[d].sum());
        }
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
