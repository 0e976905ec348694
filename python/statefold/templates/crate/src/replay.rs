//! A stretch of data, and what the filter made of it in Python.

use statefold::{Error, Number, model::Filter};

use crate::{INPUTS, OBSERVATIONS, Real, STATES};

/// The largest gap that rounding explains.
pub const TOLERANCE: f64 = @tolerance@;

/// The largest gap from Python's means and deviations, as a share of the deviation. It is 0 if all bits agree.
#[allow(clippy::useless_conversion, clippy::unnecessary_cast)]
pub fn largest_gap() -> Result<f64, Error> {
    let (mut filter, mut largest) = (crate::filter()?, 0.0f64);
    for t in 0..STEPS {
        let estimate = filter.step_with(READINGS[t].map(|y| y as Real), APPLIED[t].map(|u| u as Real))?;
        for k in 0..STATES {
            let (mean, variance) = (f64::from(estimate.mean[k]), f64::from(estimate.covariance[(k, k)]));
            // Until a diffuse start is settled, the variance is infinite and the mean is arbitrary.
            if variance == VARIANCES[t][k] && (mean == MEANS[t][k] || variance.is_infinite()) {
                continue;
            }
            let deviation = Number::sqrt(VARIANCES[t][k]);
            let gap = (mean - MEANS[t][k]).abs() + (Number::sqrt(variance) - deviation).abs();
            // A state that is known exactly still has the rounding of its mean.
            let rounding = 64.0 * f64::from(Real::EPSILON) * MEANS[t][k].abs() / TOLERANCE;
            let share = gap / deviation.max(rounding);
            largest = largest.max(if share.is_nan() { f64::INFINITY } else { share });
        }
    }
    Ok(largest)
}

pub const STEPS: usize = @steps@;

pub static READINGS: [[f64; OBSERVATIONS]; STEPS] = @observations@;

pub static APPLIED: [[f64; INPUTS]; STEPS] = @inputs@;

pub static MEANS: [[f64; STATES]; STEPS] = @means@;

pub static VARIANCES: [[f64; STATES]; STEPS] = @variances@;
