//! `Diffuse` starts whose first readings are collinear, or nearly, against generalised least squares.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector};
use statefold::{Error, prelude::*};

use crate::support::{MISSING, assert_close};

model! {
    /// A level, a slope, and four cycles with these numbers of turns in a year.
    struct Yearly {
        param turns[4];
        state level, slope, wave[4], quarter[4];
        obs y;
        init { [level, slope] ~ Diffuse; wave ~ Diffuse; quarter ~ Diffuse; }
        step {
            next(level) ~ Normal(level + slope, 0.01);
            next(slope) = slope;
            let angle = 2 * pi * turns / 365.25;
            next(wave) = hadamard(cos(angle), wave) + hadamard(sin(angle), quarter);
            next(quarter) = hadamard(cos(angle), quarter) - hadamard(sin(angle), wave);
        }
        observe { y ~ Normal(level + sum(wave), 0.3); }
    }
}

fn series(every: usize) -> Vec<[f64; 1]> {
    let reading =
        |t: f64| 50.0 + 0.01 * t + 3.0 * (TAU * t / 365.25 + 1.0).sin() + 0.4 * (t * t).sin();
    (0..400).map(|t| [if t % every == 0 { reading(t as f64) } else { MISSING }]).collect()
}

/// The log-likelihood, and the mean and the variance of the first level.
fn least_squares(series: &[[f64; 1]]) -> [f64; 3] {
    let times: Vec<_> = (0..series.len()).filter(|&t| !series[t][0].is_nan()).collect();
    let noise = DMatrix::from_fn(times.len(), times.len(), |a, b| {
        1e-4 * times[a.min(b)] as f64 + 0.09 * f64::from(a == b)
    });
    let columns = DMatrix::from_fn(times.len(), 11, |a, k| match (k, times[a] as f64) {
        (0, _) => 1.0,
        (1, t) => t,
        (2..6, t) => (TAU * t * (k - 1) as f64 / 365.25).cos(),
        (6..10, t) => (TAU * t * (k - 5) as f64 / 365.25).sin(),
        _ => series[times[a]][0],
    });
    let root = noise.cholesky().unwrap().unpack();
    let reduced = root.solve_lower_triangular(&columns).unwrap().qr().unpack_r();
    let ln = |diagonal: DVector<f64>| diagonal.map(|entry| entry.abs().ln()).sum();
    let (own, side) = (reduced.view((0, 0), (10, 10)).into_owned(), reduced.view((0, 10), (10, 1)));
    let misfit = 0.5 * (times.len() as f64 * TAU.ln() + reduced[(10, 10)].powi(2));
    let inverse = own.clone().try_inverse().unwrap();
    [
        -misfit - ln(root.diagonal()) - ln(own.diagonal()),
        (&inverse * side)[0],
        inverse.row(0).norm_squared(),
    ]
}

#[test]
fn a_slow_season_has_the_likelihood_of_least_squares() -> Result<(), Error> {
    let model = Yearly::new([1.0, 2.0, 3.0, 4.0])?;
    for series in [series(1), series(16)] {
        let [log_likelihood, level, variance] = least_squares(&series);
        let (mut filter, mut readings) = (model.kalman_filter(), 0);
        for &y in &series {
            readings += usize::from(!y[0].is_nan());
            let health = filter.step(y)?.health;
            assert!(if readings < 10 {
                health.undetermined
            } else {
                readings < 100 || health.is_sound()
            });
        }
        let smoothed = model.kalman_filter().smoother().smooth(&series)?;
        assert_close(filter.log_likelihood(), log_likelihood, 1e-3);
        assert_close(smoothed.log_likelihood, log_likelihood, 1e-3);
        assert!(smoothed.estimates.iter().all(|estimate| !estimate.health.undetermined));
        assert_close(smoothed.estimates[0].mean[0], level, 1e-3 * variance.sqrt());
        assert_close(smoothed.estimates[0].covariance[0] / variance, 1.0, 1e-3);
    }
    Ok(())
}

#[test]
fn two_cycles_of_one_period_stay_undetermined() -> Result<(), Error> {
    for turns in [[1.0, 2.0, 3.0, 3.0], [30.0, 70.0, 110.0, 70.0]] {
        let model = Yearly::new(turns)?;
        let (mut double, mut single) = (model.kalman_filter(), model.cast::<f32>().kalman_filter());
        for [y] in series(1) {
            assert!(
                double.step([y])?.health.undetermined
                    && single.step([y as f32])?.health.undetermined
            );
        }
        let last = double.step([MISSING])?.covariance;
        // Beside slow cycles, rounding lets the unknown direction touch the level too.
        assert!(last[(5, 5)].is_infinite() && (turns[0] == 1.0 || last[(0, 0)].is_finite()));
    }
    Ok(())
}
