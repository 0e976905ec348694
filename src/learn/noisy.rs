//! Judging a point by a likelihood that every evaluation estimates afresh.

use alloc::vec::Vec;

use nalgebra::{DMatrix, DVector};

use super::surface::{Spot, Surface};
use crate::{Error, Number};

/// Independent estimates of the log-likelihood at one point.
pub(super) struct Replicated {
    /// With the mean of each step's term.
    pub spot: Spot,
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

impl Surface<'_, '_> {
    pub fn replicate(&mut self, point: DVector<f64>, count: usize) -> Result<Replicated, Error> {
        let mut spot = self.try_at(point.clone())?;
        let mut heights = alloc::vec![spot.height()];
        for _ in 1..count {
            let other = self.try_at(point.clone())?;
            heights.push(other.height());
            spot.terms += other.terms;
        }
        spot.terms /= count as f64;
        let without =
            |n: usize| log_mean_exp(heights[..n].iter().chain(&heights[n + 1..]).copied());
        let (jackknife, freedom): (Vec<_>, _) =
            ((0..count).map(without).collect(), count as f64 - 1.0);
        Ok(Replicated {
            spot,
            log_likelihood: log_mean_exp(heights.iter().copied()),
            error: Number::sqrt(sum_of_squares(&jackknife) * freedom / count as f64),
            deviation: Number::sqrt(sum_of_squares(&heights) / freedom),
        })
    }

    /// For each coordinate, its standard error from a single step, were the others known. `guesses`
    /// stand where there is no effect to measure.
    pub fn units(&mut self, spot: &Spot, guesses: &[f64]) -> Vec<f64> {
        let root = Number::sqrt(self.steps as f64);
        let unit = |(k, &guess): (usize, &f64)| {
            let bounded = self.axes[k].is_bounded();
            let longest = if bounded { 1.0 } else { 1e12 * guess };
            let found = (self.reach(spot, k, (0.3 * guess, longest), 0.3 * root))
                .or_else(|| self.with(spot, k, spot.point[k] + 1.0).filter(|_| bounded));
            let unit =
                |found: Spot| (found.point[k] - spot.point[k]) * root / spot.distance_to(&found);
            let unit = found.map(unit).filter(|&unit| unit > 0.0).unwrap_or(guess);
            if bounded { unit.min(0.5 * root) } else { unit }
        };
        guesses.iter().enumerate().map(unit).collect()
    }

    /// Looks a few standard errors to each side, far enough to see past the noise. The curvature is
    /// the product of the steps' scores from two sets of runs, in which that noise cancels.
    pub fn surroundings(&mut self, centre: &Replicated, units: &[f64]) -> Option<Surroundings> {
        let (size, spot) = (units.len(), &centre.spot);
        let mut basis = DMatrix::from_diagonal(&DVector::from_row_slice(units));
        basis /= Number::sqrt(self.steps as f64);
        let mut found = Surroundings { gain: 0.0, root: Some(basis.clone()) };
        for round in 0..if size == 0 { 0 } else { 4 } {
            let mut scores = [(); 2].map(|()| DMatrix::zeros(spot.terms.len(), size));
            let mut highest = 0.0f64;
            for (j, column) in basis.column_iter().enumerate() {
                let column = column.into_owned();
                let width =
                    (2.0 * centre.deviation).max(1.5).min(self.bounded_length(&column).recip());
                let mut rises = [0.0; 2];
                for scores in &mut scores {
                    let (up, down) =
                        (self.along(spot, &column, width)?, self.along(spot, &column, -width)?);
                    rises =
                        [rises[0] + 0.5 * spot.rise_to(&up), rises[1] + 0.5 * spot.rise_to(&down)];
                    scores.set_column(j, &((up.terms - down.terms) / (2.0 * width)));
                }
                highest = highest.max(rises[0].max(rises[1]) - 2.5 * centre.deviation);
            }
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
