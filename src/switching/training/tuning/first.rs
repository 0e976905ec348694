//! The law of the first step.
//!
//! Tuning sees only steps that have a past, and its regimes need not add up to the law of a step
//! without one. So they are the start of EM for a mixture of normal laws, on the data's rows.
//! Their shares stay as tuned. Otherwise the widest would swallow the rest, and the next step would
//! start from regimes that mean something else to it.

use alloc::{vec, vec::Vec};

use nalgebra::{DMatrix, DVector};

use super::sums::{WeightedMoments, with_spectrum};
use crate::Number;
use crate::switching::training::count;
use crate::switching::training::data::Data;

/// Few, so that each regime keeps its meaning.
const ROUNDS: usize = 12;
/// Enough to know a variance within 2%.
const ROWS: usize = 6000;
/// A regime's tuned law counts as this many rows, which keeps a rare one sane.
const PRIOR_ROWS: f64 = 5.0;

/// A share, a mean and a covariance.
type Component = (f64, DVector<f64>, DMatrix<f64>);

pub(super) fn refitted(data: &Data, tuned: Vec<Component>) -> Vec<Component> {
    (0..ROUNDS).fold(tuned.clone(), |mixture, _| round(data, &mixture, &tuned))
}

fn round(data: &Data, mixture: &[Component], prior: &[Component]) -> Vec<Component> {
    let (width, regimes) = (data.columns.len(), mixture.len());
    let (mut peaks, mut means, mut whiteners) = (vec![], Vec::<f64>::new(), Vec::<f64>::new());
    let mut sums = vec![WeightedMoments::new(width); regimes];
    for (j, (share, mean, covariance)) in mixture.iter().enumerate() {
        let whitener =
            with_spectrum(covariance.clone(), |value| Number::sqrt(1.0 / value.max(1e-12)));
        peaks.push(Number::ln(share * whitener.determinant()));
        means.extend(mean);
        whiteners.extend(&whitener);
        sums[j].add_law(PRIOR_ROWS, &prior[j].1, &prior[j].2);
    }
    let (means, whiteners, weights) = (&means[..], &whiteners[..], &mut vec![0.0; regimes][..]);
    for row in (0..data.rows()).step_by(data.rows().div_ceil(ROWS)).map(|t| data.row(t)) {
        let (mut peak, mut total) = (f64::NEG_INFINITY, 0.0);
        count!(j < regimes => {
            weights[j] = peaks[j];
            count!(a < width => {
                let (first, mut z) = ((j * width + a) * width, 0.0);
                count!(b < width => z += whiteners[first + b] * (row[b] - means[j * width + b]));
                weights[j] -= 0.5 * z * z;
            });
            peak = peak.max(weights[j]);
        });
        count!(j < regimes => {
            weights[j] = Number::exp(weights[j] - peak);
            total += weights[j];
        });
        count!(j < regimes => sums[j].add(weights[j] / total, row));
    }
    sums.iter()
        .zip(prior)
        .map(|(own, (share, ..))| (*share, own.mean(), own.covariance()))
        .collect()
}
