//! Putting a belief on a grid.

use core::array::from_fn;

use nalgebra::{SMatrix, SVector};

use crate::chain::Transitions;
use crate::grid::{Grid, GridFilter};
use crate::model::{Domain, ObservationDensity, Simulate, Space, StateSpace};
use crate::numeric::Ldl;
use crate::numeric::matrix::Matrix;
use crate::running::{Retune, Target, tilt};
use crate::{Error, Number, Real};

/// The part of a belief that lies in one regime. Only the lower triangle of `covariance` is read.
pub(in crate::grid) struct Share<const D: usize> {
    pub regime: usize,
    pub total: f64,
    pub mean: [f64; D],
    pub covariance: Matrix<f64, D, D>,
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    /// The places and the states of a regime's nodes.
    pub(in crate::grid) fn nodes_in(
        &self,
        regime: usize,
    ) -> impl Iterator<Item = (usize, [f64; D])> {
        let all = self.nodes().map(|node| node.map(T::to_f64)).enumerate();
        all.filter(move |(_, node)| StateSpace::<M>::regime(node) as usize == regime)
    }

    /// Writes the weights of a `share`, whose shape is that of some weighted `offsets` from its mean.
    /// Each is smoothed by a normal kernel with the fraction `kernel_share` of the covariance, and drawn in to make up for that.
    pub(in crate::grid) fn place(
        &self,
        share: &Share<D>,
        offsets: &[([f64; D], f64)],
        kernel_share: f64,
        weights: &mut X::Column,
    ) {
        let spacings: [f64; D] = from_fn(|d| self.spacing(d));
        let mut kernel = share.covariance.map(|row| row.map(|entry| entry * kernel_share));
        // A kernel must reach the nodes around it. The tilt takes back what that adds.
        (0..D).for_each(|d| kernel[d][d] = kernel[d][d].max(0.16 * spacings[d] * spacings[d]));
        let mut factor = Ldl::new(&kernel);
        for d in (0..D).filter(|&d| spacings[d] > 0.0) {
            factor.inverse_pivots[d] =
                factor.pivots[d].max(0.01 * spacings[d] * spacings[d]).recip();
        }
        let (keep, mut peak) = (Number::sqrt(1.0 - kernel_share), f64::NEG_INFINITY);
        let gap = |node: &[f64; D]| {
            let gap = StateSpace::<M>::minus(node, &share.mean);
            from_fn(|d| if spacings[d] > 0.0 { gap[d] } else { 0.0 })
        };
        let log_weight = |i: usize, node: &[f64; D]| {
            let own: [f64; D] = gap(node);
            let logs = offsets.iter().map(|(offset, log)| {
                let miss = StateSpace::<M>::wrapped(&from_fn(|d| own[d] - keep * offset[d]));
                log - 0.5 * factor.squared_distance(&miss)
            });
            let most = logs.clone().fold(f64::MIN, f64::max);
            most + Number::ln(logs.map(|log| Number::exp(log - most)).sum::<f64>().max(1.0))
                + self.log_cells[i].to_f64()
        };
        self.nodes_in(share.regime).for_each(|(i, node)| peak = peak.max(log_weight(i, &node)));
        for (i, node) in self.nodes_in(share.regime) {
            weights[i] = T::of(Number::exp(log_weight(i, &node) - peak));
        }

        let variances: [f64; D] =
            from_fn(|d| share.covariance[d][d].min(StateSpace::<M>::domain(d).greatest_variance()));
        let units: [f64; D] =
            from_fn(|d| Number::sqrt(variances[d]).max(0.4 * spacings[d]).max(1e-300));
        if spacings.iter().any(|&spacing| spacing > 0.0) {
            tilt::<D>(from_fn(|d| variances[d] / units[d] / units[d]), &mut |visit| {
                for (i, node) in self.nodes_in(share.regime) {
                    let (own, mut weight): ([f64; D], _) = (gap(&node), weights[i].to_f64());
                    visit(from_fn(|d| (own[d] / units[d]).clamp(-1e6, 1e6)), &mut weight);
                    weights[i] = T::of(weight);
                }
            });
        }
        self.nodes_in(share.regime)
            .for_each(|(i, _)| weights[i] = (weights[i] * T::of(share.total)).flushed());
    }
}

impl<M, X, T: Real, const D: usize, const LAG: usize> Retune<T, D> for GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    type Model = M;
    crate::running::model_methods!(grid.model);

    #[cfg(feature = "alloc")]
    fn set_model(&mut self, model: M) -> Result<(), Error> {
        self.move_to(model)
    }

    #[cfg(not(feature = "alloc"))]
    fn set_model(&mut self, _: M) -> Result<(), Error> {
        Err(Error::UnsuitableModel { reason: "a grid is rebuilt only with the feature `alloc`" })
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let (grid, target) = (
            &self.grid,
            Target::new::<StateSpace<M>>(self.track.steps, mean.into(), covariance.into())?,
        );
        let (mean, covariance) =
            (target.mean.map(T::to_f64), target.covariance.map(|row| row.map(T::to_f64)));
        for d in (0..D).filter(|&d| StateSpace::<M>::domain(d) == Domain::Real) {
            let ([low, high], slack) = (grid.ends(d), 0.5 * grid.spacing(d));
            if !(low - slack..=high + slack).contains(&mean[d]) {
                return Err(Error::out_of_range("the state's mean", mean[d], "within the grid"));
            }
        }
        self.track.since = self.track.steps - 1;
        self.track.clear_warnings();
        let slice = self.track.latest_mut();
        slice.belief.weights.fill(T::zero());
        for regime in 0..StateSpace::<M>::REGIMES {
            let total =
                target.chance::<StateSpace<M>>(&StateSpace::<M>::in_regime(target.mean, regime));
            if total > 0.0 {
                let share = Share { regime, total, mean, covariance };
                grid.place(&share, &[([0.0; D], 0.0)], 1.0, &mut slice.belief.weights);
            }
        }
        slice.marks = grid.marks;
        grid.complete(slice);
        Ok(())
    }
}
