//! Starts that are diffuse or stationary.

use statefold::prelude::*;

use crate::joint::{Joint, Law, flat};
use crate::support::*;

model! {
    struct Level {
        state level;
        obs y;
        init { level ~ Diffuse; }
        step { next(level) ~ Normal(level, sqrt(1469.1)); }
        observe { y ~ Normal(level, sqrt(15099)); }
    }
}

model! {
    pub struct Trend {
        state level, slope;
        obs y;
        init { [level, slope] ~ Diffuse; }
        step { next(level) ~ Normal(level + slope, sqrt(1500)); next(slope) ~ Normal(slope, sqrt(10)); }
        observe { y ~ Normal(level, sqrt(15000)); }
    }
}

#[test]
fn the_nile_matches_statsmodels() {
    let flows: Vec<_> =
        column(include_str!("../data/nile.csv"), "volume").into_iter().map(|y| [y]).collect();
    let level = Level::new().unwrap().kalman_filter().smoother().smooth(&flows).unwrap();
    assert_close(level.log_likelihood, -633.4645636, 5e-8);
    assert_all_close(&flat!(level.estimates[0]), &[1111.668319, 4032.157942], 5e-7);

    let mut filter = Trend::new().unwrap().kalman_filter();
    let trend = filter.clone().smoother().smooth(&flows).unwrap();
    let Estimate { mean, covariance, health, .. } = trend.estimates[0];
    let found = [mean[0], mean[1], covariance[0], covariance[3]];
    assert_all_close(&found, &[1124.125718, -4.490507, 4826.034085, 141.302224], 5e-7);
    assert!(health.is_sound());

    let estimates: Vec<_> = flows.iter().map(|&y| filter.step(y).unwrap()).collect();
    assert_all_close(&[filter.log_likelihood(), trend.log_likelihood], &[-633.1307409; 2], 5e-8);
    assert_eq!(
        estimates[0].covariance.as_slice(),
        [15000f64.sqrt().powi(2), 0.0, 0.0, f64::INFINITY]
    );
    assert!(estimates[0].health.undetermined && estimates[1..].iter().all(|e| e.health.is_sound()));
}

model! {
    /// A diffuse level, cycle and coefficient beside a stationary pair, under correlated readings.
    struct Structure {
        state level, cycle[2], beta, lag[2];
        obs y[2];
        input x;
        init { level ~ Diffuse; cycle ~ Diffuse; beta ~ Diffuse; lag ~ Stationary; }
        step {
            next(level) ~ Normal(level, 0.5);
            next(cycle) = [[0.6, 0.8], [-0.8, 0.6]] * cycle;
            next(beta) = beta;
            next(lag[0]) ~ Normal(1 + 0.5 * lag[0] + 0.2 * lag[1], 1);
            next(lag[1]) = lag[0];
        }
        observe { y ~ MvNormal([level + cycle[0] + x * beta, 0.3 * (level + cycle[0]) + lag[0]], [[1, 0.4], [0.4, 2]]); }
    }
}

/// The limit of a wide prior, by Richardson's rule from two widths. The last entry is the
/// log-likelihood, without the terms that grow with the width.
fn limit(series: &[[f64; 2]], inputs: &[[f64; 1]], t: usize) -> Vec<f64> {
    // Yule and Walker's equations for the pair.
    let (own, lagged) = (0.8 / (1.2 * 0.39), 0.5 / (1.2 * 0.39));
    let [near, far] = [1e4, 2e4].map(|width: f64| {
        let laws = inputs.iter().enumerate().map(|(t, &[x])| {
            let (mut matrix, mut noise, mut offset) = ([[0.0; 6]; 6], [[0.0; 6]; 6], [0.0; 6]);
            (matrix[0][0], matrix[3][3], matrix[4][4], matrix[4][5], matrix[5][4]) =
                (1.0, 1.0, 0.5, 0.2, 1.0);
            (matrix[1][1], matrix[1][2], matrix[2][1], matrix[2][2]) = (0.6, 0.8, -0.8, 0.6);
            (noise[0][0], noise[4][4], offset[4]) = (0.25, 1.0, 1.0);
            if t == 0 {
                (0..4).for_each(|i| noise[i][i] = width);
                (noise[4][4], noise[5][5], noise[4][5], noise[5][4]) = (own, own, lagged, lagged);
                offset[4..].fill(1.0 / 0.3);
            }
            let sight = [[1.0, 1.0, 0.0, x, 0.0, 0.0], [0.3, 0.3, 0.0, 0.0, 1.0, 0.0]];
            (Law::new(matrix, offset, noise), Law::new(sight, [0.0; 2], [[1.0, 0.4], [0.4, 2.0]]))
        });
        let joint = Joint::new(&laws.collect::<Vec<_>>(), series);
        [joint.state(t), vec![joint.log_likelihood + 2.0 * width.ln()]].concat()
    });
    near.iter().zip(far).map(|(near, far)| 2.0 * far - near).collect()
}

#[test]
fn gaps_and_partial_readings_in_the_diffuse_phase_give_the_limit_of_a_wide_prior() {
    let mut series: Vec<_> =
        (0..14).map(|t| [f64::from(t * t).sin(), 3.0 + f64::from(t).cos()]).collect();
    (series[0], series[2][0], series[3], series[4][1]) =
        ([MISSING; 2], MISSING, [MISSING; 2], MISSING);
    let inputs: Vec<_> = (0..14).map(|t| [if t < 8 { 0.0 } else { f64::from(t - 6) }]).collect();
    let model = Structure::new().unwrap();
    let smoothed = model.kalman_filter().smoother().smooth_with(&series, &inputs).unwrap();
    let single = model.cast::<f32>().kalman_filter().smoother();
    let narrow = |x: f64| x as f32;
    let single = single
        .smooth_with(
            &series.iter().map(|y| y.map(narrow)).collect::<Vec<_>>(),
            &inputs.iter().map(|u| u.map(narrow)).collect::<Vec<_>>(),
        )
        .unwrap();
    let mut filter = model.kalman_filter();
    for t in 0..14 {
        let expected = limit(&series, &inputs, t);
        assert_all_close(
            &[flat!(smoothed.estimates[t]), vec![smoothed.log_likelihood]].concat(),
            &expected,
            2e-5,
        );
        let wide: Vec<_> = flat!(single.estimates[t]).into_iter().map(f64::from).collect();
        assert_all_close(&[wide, vec![single.log_likelihood]].concat(), &expected, 1e-4);

        let mut resumed = model.kalman_filter();
        resumed.restore(&filter.checkpoint()).unwrap();
        let estimate = filter.step_with(series[t], inputs[t]).unwrap();
        assert_eq!(resumed.step_with(series[t], inputs[t]).unwrap(), estimate);
        // The coefficient waits for its regressor, long after the rest is known.
        assert_eq!(
            (estimate.health.undetermined, estimate.covariance[(3, 3)].is_infinite()),
            (t < 8, t < 8)
        );
        assert_eq!(estimate.covariance[(0, 0)].is_infinite(), t < 4);
        if t > 8 {
            let expected = limit(&series[..=t], &inputs, t);
            assert_all_close(
                &[flat!(estimate), vec![filter.log_likelihood()]].concat(),
                &expected,
                2e-5,
            );
        }
    }
    let short = model.kalman_filter().smoother().smooth_with(&series[..8], &inputs[..8]).unwrap();
    let is_open = |e: &Estimate<f64, 6>| {
        e.covariance[(3, 3)].is_infinite() && e.covariance[(0, 0)].is_finite()
    };
    assert!(short.estimates.iter().all(|e| e.health.undetermined && is_open(e)));
    let forecast = model.kalman_filter().forecast_with(&[[0.0]]).unwrap();
    assert!(
        forecast.observation.covariance[0].is_infinite()
            && forecast.state.covariance[(4, 4)].is_finite()
    );
}

model! {
    struct Reverting {
        param rate;
        state x;
        obs y;
        input dt >= 0;
        init { x ~ Stationary; }
        step { flow(dt) { d(x) ~ Normal(rate * (5 - x), 2); } }
        observe { y ~ Normal(x, 1); }
    }
}

#[test]
fn a_stationary_start_stays_put_and_an_unstable_one_is_refused() {
    let mut filter = Reverting::new(0.25).unwrap().kalman_filter();
    for dt in [0.3, 2.0, 0.0, 50.0] {
        assert_all_close(&flat!(filter.step_with([MISSING], [dt]).unwrap()), &[5.0, 8.0], 1e-12);
    }
    let refusal =
        Reverting::new(-0.1).unwrap().kalman_filter().step_with([0.0], [1.0]).unwrap_err();
    assert!(refusal.to_string().contains("long-run variance of `x`"), "{refusal}");
}
