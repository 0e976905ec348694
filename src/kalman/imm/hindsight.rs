//! What the later readings say of a step's state in one regime, as a likelihood.
//!
//! It is the smoothed law over the predicted one. Unlike the smoothed law itself, that holds
//! whichever regime came before, so it can be put to each of their predictions in turn. This is the
//! backward message of expectation propagation (Heskes and Zoeter, 2002), in one pass. Where the
//! smoothed law is the wider, the likelihood is taken as flat but for its slope.

use alloc::vec::Vec;

use nalgebra::{DMatrix, DVector};

use crate::Number;

/// The law of `mean + columns u`, for a standard normal `u`.
pub(super) struct Root {
    pub mean: DVector<f64>,
    pub columns: DMatrix<f64>,
}

/// The likelihood, along axes in which the prediction is standard normal and the smoothed law has
/// independent entries.
pub(super) struct Hindsight {
    axes: DMatrix<f64>,
    origin: DVector<f64>,
    /// The smoothed mean. It is also the log-likelihood's slope there.
    centre: DVector<f64>,
    deviations: DVector<f64>,
}

/// The iterations that a decomposition may take, so that NaN ends it.
const SWEEPS: usize = 1000;

impl Hindsight {
    /// From the `predictions` with their weights. `rounding` is that of each entry of their means.
    pub fn new(
        predictions: &[(f64, &Root)],
        smoothed: &Root,
        rounding: &[f64],
        epsilon: f64,
    ) -> Option<Self> {
        let size = rounding.len();
        let origin = predictions
            .iter()
            .fold(DVector::zeros(size), |sum, (weight, own)| sum + &own.mean * *weight);
        let mut entries = Vec::new();
        for (weight, own) in predictions {
            let gap = &own.mean - &origin;
            entries
                .extend(own.columns.iter().chain(&gap).map(|entry| entry * Number::sqrt(*weight)));
        }
        let spread = DMatrix::from_vec(size, entries.len() / size, entries);
        // In these units rounding is below 1 in every direction, and such a direction is dropped.
        let units = DMatrix::from_diagonal(&DVector::from_fn(size, |i, _| {
            let unit = 16.0 * epsilon * spread.row(i).norm() + 4.0 * rounding[i];
            if unit > f64::MIN_POSITIVE { unit.recip() } else { 0.0 }
        }));
        let (mut whitener, lengths) = principal_axes(&units * spread)?;
        for (k, &length) in lengths.iter().enumerate() {
            whitener.row_mut(k).scale_mut(if length > 1.0 { length.recip() } else { 0.0 });
        }
        let rank = lengths.iter().filter(|&&length| length > 1.0).count();
        let whitener = whitener.rows(0, (rank > 0).then_some(rank)?) * units;
        let (turn, deviations) = principal_axes(&whitener * &smoothed.columns)?;
        let axes = turn * whitener;
        Some(Self { centre: &axes * (&smoothed.mean - &origin), axes, origin, deviations })
    }

    /// Puts it to one prediction of this `weight`. Returns the logarithm of its new weight, up to a
    /// constant, and the law of the last `count` entries of its `u`.
    pub fn weigh(&self, (weight, prediction): (f64, &Root), count: usize) -> Option<(f64, Root)> {
        let (rank, sources) = (self.centre.len(), prediction.columns.ncols());
        let slopes = &self.axes * &prediction.columns;
        let miss = &self.axes * (&prediction.mean - &self.origin) - &self.centre;
        let (pull, narrowed) =
            (slopes.tr_mul(&self.centre), self.deviations.map(|sd| sd.clamp(f64::EPSILON, 1.0)));
        // Least squares, with the right-hand side as the last column.
        let system =
            DMatrix::from_fn(rank + sources, sources + 1, |i, j| match i.checked_sub(rank) {
                None => {
                    let sharpness = Number::sqrt(1.0 - narrowed[i] * narrowed[i]) / narrowed[i];
                    sharpness * if j < sources { slopes[(i, j)] } else { -miss[i] }
                }
                Some(k) if j < sources => f64::from(j == k),
                Some(k) => pull[k],
            });
        let reduced = system.qr().unpack_r();
        let (root, side) =
            (reduced.view((0, 0), (sources, sources)), reduced.view((0, sources), (sources, 1)));
        let inverse = root.solve_upper_triangular(&DMatrix::identity(sources, sources))?;
        let mean = (&inverse * side).column(0).into_owned();

        // The evidence, over that for the prediction of all regimes as one.
        let squares = pull.norm_squared() + self.centre.norm_squared()
            - Number::powi(reduced[(sources, sources)], 2);
        let volume: f64 =
            root.diagonal().iter().chain(&narrowed).map(|entry| Number::ln(entry.abs())).sum();
        let log_weight = Number::ln(weight) + 0.5 * squares + self.centre.dot(&miss) - volume;
        // The likelihood is known only near the smoothed law. By Chebyshev's inequality, a part that
        // lies far from that can have little of its weight.
        let most = 4.0 * self.deviations.norm_squared() / (miss + slopes * &mean).norm_squared();
        let first = sources - count;
        let law = Root {
            mean: mean.rows(first, count).into(),
            columns: inverse.view((first, first), (count, count)).into(),
        };
        Some((
            if most < 1.0 {
                log_weight.min(Number::ln(most.max(f64::MIN_POSITIVE)))
            } else {
                log_weight
            },
            law,
        ))
    }
}

/// The left singular vectors as rows, and the singular values, from the largest down.
fn principal_axes(matrix: DMatrix<f64>) -> Option<(DMatrix<f64>, DVector<f64>)> {
    let parts = matrix
        .iter()
        .all(|entry| entry.is_finite())
        .then(|| matrix.try_svd(true, false, f64::EPSILON, SWEEPS))??;
    Some((parts.u?.transpose(), parts.singular_values))
}
