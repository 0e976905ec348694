//! Judging a point by a likelihood that every evaluation estimates afresh.

use alloc::vec::Vec;

use nalgebra::{DMatrix, DVector};

use crate::learn::optimise::Objective;
use crate::{Error, Number};

/// Independent estimates of the log-likelihood at one point.
pub(super) struct Replicated {
    pub point: DVector<f64>,
    mean: f64,
    /// The logarithm of the mean likelihood, which unlike the mean logarithm has little bias.
    pub log_likelihood: f64,
    /// Its standard error, by the jackknife.
    pub error: f64,
    /// The standard deviation of a single estimate.
    pub deviation: f64,
}

fn log_mean_exp(logs: impl Iterator<Item = f64> + Clone) -> f64 {
    let (peak, count) = (logs.clone().fold(f64::MIN, f64::max), logs.clone().count() as f64);
    peak + Number::ln(logs.map(|log| Number::exp(log - peak)).sum::<f64>() / count)
}

fn sum_of_squares(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|value| (value - mean) * (value - mean)).sum()
}

/// What the neighbourhood of a point shows.
pub(super) struct Surroundings {
    /// An estimate of what the log-likelihood has left to gain.
    pub gain: f64,
    /// A root of the coordinates' covariance, unless some direction is flat.
    pub root: Option<DMatrix<f64>>,
}

impl Objective<'_, '_> {
    pub(super) fn replicate(
        &mut self,
        point: DVector<f64>,
        count: usize,
    ) -> Result<Replicated, Error> {
        let height = |_| self.evaluate(point.clone(), false).map(|found| found.value);
        let heights = (0..count).map(height).collect::<Result<Vec<_>, _>>()?;
        let without =
            |n: usize| log_mean_exp(heights[..n].iter().chain(&heights[n + 1..]).copied());
        let (jackknife, freedom): (Vec<_>, _) =
            ((0..count).map(without).collect(), count as f64 - 1.0);
        Ok(Replicated {
            point,
            mean: heights.iter().sum::<f64>() / count as f64,
            log_likelihood: log_mean_exp(heights.iter().copied()),
            error: Number::sqrt(sum_of_squares(&jackknife) * freedom / count as f64),
            deviation: Number::sqrt(sum_of_squares(&heights) / freedom),
        })
    }

    /// For each coordinate, its standard error from a single step, were the others known. `guesses`
    /// stand where there is no effect to measure.
    pub(super) fn units(&mut self, point: &DVector<f64>, guesses: &[f64]) -> Vec<f64> {
        /// The change in a typical step's log-density at which a unit is measured.
        const EFFECT: f64 = 0.3;
        let Ok(centre) = self.terms(point) else { return guesses.into() };
        let root = Number::sqrt(self.extent.steps as f64);
        let unit = |(k, &guess): (usize, &f64)| {
            let is_bounded = self.layout.axes[k].is_bounded();
            let (longest, mut length) =
                (if is_bounded { 1.0 } else { 1e12 * guess }, EFFECT * guess);
            let (mut short, mut long) = (0.0, f64::INFINITY);
            for _ in 0..10 {
                length = length.min(longest);
                let mut moved = point.clone();
                moved[k] += length;
                let effect =
                    self.terms(&moved).map_or(1e3, |terms| (terms - &centre).norm() / root);
                match effect / EFFECT {
                    ..0.5 if length < longest => short = length,
                    ..=2.0 => {
                        return (length / effect).min(if is_bounded {
                            0.5 * root
                        } else {
                            longest
                        });
                    }
                    _ => long = length,
                }
                length = match short > 0.0 && long.is_finite() {
                    true => Number::sqrt(short * long),
                    false => length * (EFFECT / effect).clamp(1e-6, 1e6),
                };
            }
            guess
        };
        guesses.iter().enumerate().map(unit).collect()
    }

    /// Looks a few standard errors to each side, far enough to see past the noise. The curvature is
    /// the product of the steps' scores from two sets of runs, in which that noise cancels.
    pub(super) fn surroundings(
        &mut self,
        centre: &Replicated,
        units: &[f64],
    ) -> Option<Surroundings> {
        let (size, point) = (units.len(), &centre.point);
        let mut basis = DMatrix::from_diagonal(&DVector::from_row_slice(units));
        basis /= Number::sqrt(self.extent.steps as f64);
        let mut found = Surroundings { gain: 0.0, root: Some(basis.clone()) };
        for round in 0..if size == 0 { 0 } else { 4 } {
            let mut scores = [(); 2].map(|()| Vec::new());
            let mut highest = 0.0f64;
            for column in basis.column_iter() {
                let column = column.into_owned();
                let width =
                    (2.0 * centre.deviation).max(1.5).min(self.bounded_length(&column).recip());
                let mut rises = [0.0; 2];
                for scores in &mut scores {
                    let [up, down] =
                        [width, -width].map(|by| self.terms(&(point + &column * by)).ok());
                    let (up, down) = (up?, down?);
                    rises[0] += 0.5 * (up.sum() - centre.mean);
                    rises[1] += 0.5 * (down.sum() - centre.mean);
                    scores.push((up - down) / (2.0 * width));
                }
                highest = highest.max(rises[0].max(rises[1]) - 2.5 * centre.deviation);
            }
            let scores = scores.map(|columns| DMatrix::from_columns(&columns));
            let product = scores[0].tr_mul(&scores[1]);
            let eigen = (0.5 * (product.transpose() + product))
                .try_symmetric_eigen(f64::EPSILON, 10_000)?;
            let mut axes = eigen.eigenvectors;
            for (mut axis, curvature) in axes.column_iter_mut().zip(&eigen.eigenvalues) {
                axis /= Number::sqrt(curvature.max(0.1));
            }
            let slopes = scores.map(|scores| axes.tr_mul(&scores.row_sum_tr()));
            basis *= axes;
            let settled = eigen.eigenvalues.iter().all(|curvature| (0.4..2.5).contains(curvature));
            let sharp =
                basis.column_iter().all(|axis| self.bounded_length(&axis.into_owned()) < 2.0);
            found.gain = highest.max(0.5 * slopes[0].dot(&slopes[1]));
            found.root = (settled && sharp).then(|| basis.clone());
            if (settled && round > 0) || !sharp {
                break;
            }
        }
        Some(found)
    }
}
