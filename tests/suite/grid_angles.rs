//! Periodic grids, against Kalman algebra on the unwound angle, and a plain filter on the circle.

use std::f64::consts::{PI, TAU};

use statefold::Bank;
use statefold::chain::Dense;
use statefold::grid::EvenGrid;
use statefold::prelude::*;

use crate::joint::flat;
use crate::support::*;

model! {
    struct Compass {
        param start, turn;
        param spread > 0;
        state heading: Angle;
        obs reading: Angle;
        init { heading ~ Normal(start, spread); }
        step { next(heading) ~ Normal(heading + turn, spread); }
        observe { reading ~ Normal(heading, spread); }
    }
}

fn wrapped(angle: f64) -> f64 {
    PI - (PI - angle).rem_euclid(TAU)
}

/// Compares means and covariances, of which the first entry is an angle.
#[track_caller]
fn assert_same(found: &[f64], expected: &[f64], tolerance: f64) {
    assert!(-PI < found[0] && found[0] <= PI);
    assert_close(wrapped(found[0] - expected[0]), 0.0, tolerance);
    assert_all_close(&found[1..], &expected[1..], tolerance);
}

#[test]
fn a_reading_across_the_cut_is_near() {
    let mut filter = Compass::new(3.13, 0.0, 0.05).unwrap().grid_filter::<160>().unwrap();
    let estimate = filter.step([-3.13]).unwrap();
    assert_same(&flat!(estimate), &[PI, 0.00125], 1e-6);
    assert!(estimate.health.is_sound());
    // A start finer than the nodes is shared between those on either side of the cut.
    let mut filter = Compass::new(-3.13, 0.0, 0.02).unwrap().grid_filter::<160>().unwrap();
    assert_same(&flat!(filter.step([MISSING]).unwrap()), &[-3.13, 4e-4], 1e-3);
    let error = Compass::new(0.0, 0.0, 0.01).unwrap().grid_filter::<160>().unwrap_err();
    assert!(error.to_string().contains("add nodes"));
}

#[test]
fn a_broad_belief_matches_a_plain_filter_on_the_circle() {
    let model = Compass::new(2.5, 0.7, 1.3).unwrap();
    let series = [[-2.9], [0.4], [MISSING], [9.0], [3.0]];
    let density = |x: f64, mean: f64| -> f64 {
        (-5..=5).map(|n| normal_log_density(x + TAU * f64::from(n), mean, 1.3).exp()).sum()
    };
    let likelihood =
        |t: usize, x| if series[t][0].is_nan() { 1.0 } else { density(series[t][0], x) };
    let (_, log_likelihood) = dense_filter(
        (0.0, TAU * 0.99, 100),
        5,
        |x| density(x, 2.5),
        |_, x, next| density(next, x + 0.7),
        likelihood,
    );
    let mut filter = model.grid_filter::<160>().unwrap();
    assert!(series.iter().all(|&y| filter.step(y).unwrap().health.is_sound()));
    assert_close(filter.log_likelihood(), log_likelihood, 1e-6);

    // However far it spreads, a symmetric law keeps its mean; in the end it is uniform.
    filter.reset();
    assert_close(wrapped(filter.forecast(2).unwrap().state.mean[0] - 3.2), 0.0, 1e-6);
    assert_close(filter.forecast(40).unwrap().state.covariance[0], PI * PI / 3.0, 1e-3);
}

#[test]
fn a_bank_follows_each_angle_round_the_circle() {
    let model = |n: i32| Compass::new(f64::from(n), 0.3 * f64::from(n - 1), 0.1).unwrap();
    let mut alone: Vec<_> =
        [0, 2, 3].iter().map(|&n| model(n).grid_filter::<160>().unwrap()).collect();
    let series = [0, 2, 3].map(|n| model(n).simulate(40, 1).unwrap().observations);
    let outcomes = Bank::new(alone.clone()).run(&series).unwrap();
    for n in 0..3 {
        for (&y, found) in series[n].iter().zip(&outcomes[n]) {
            assert_same(&flat!(found.unwrap()), &flat!(alone[n].step(y).unwrap()), 1e-10);
            assert!(found.unwrap().health.is_sound());
        }
    }
}

macro_rules! spinner {
    ($name:ident $(: $kind:ident)?) => {
        model! {
            struct $name {
                param start;
                state heading $(: $kind)?;
                state rate;
                obs reading $(: $kind)?;
                obs gyro;
                init {
                    heading ~ Normal(start, 0.25);
                    rate ~ Normal(0.5, 0.1);
                }
                step {
                    next(heading) ~ Normal(heading + rate, 0.2);
                    next(rate) ~ Normal(0.25 + 0.5 * rate, 0.1);
                }
                observe {
                    reading ~ Normal(heading, 0.3);
                    gyro ~ Normal(rate, 0.3);
                }
            }
        }
    };
}
spinner!(Spinner: Angle);
spinner!(Unwound);

#[test]
fn an_angle_beside_a_real_state_matches_kalman_wherever_the_cut_falls() {
    for (start, discretiser) in [
        (0.4, EvenGrid::new()),
        (-3.1, EvenGrid::over(&[(-0.2, 1.2)])),
        (20.0, EvenGrid::over(&[(-PI, PI), (-0.2, 1.2)]).with_shape(&[42, 19])),
    ] {
        let mut kalman = Unwound::new(start).unwrap().kalman_filter();
        let mut series = kalman.model().simulate(20, 1).unwrap().observations;
        (series[3], series[8][0]) = ([MISSING; 2], MISSING);
        // This compass reads from 0 to 2π.
        let readings: Vec<_> = series.iter().map(|&[y, gyro]| [y.rem_euclid(TAU), gyro]).collect();
        let grid = Spinner::new(start)
            .unwrap()
            .grid_in::<Dense<f64, 800, statefold::Heap>>(discretiser)
            .unwrap();
        let exact = kalman.clone().smoother().smooth(&series).unwrap();
        let smoothed = grid.filter().smoother().smooth(&readings).unwrap();
        let mut filter = grid.filter().fixed_lag_smoother::<3>();
        for t in 0..series.len() {
            let (found, expected) = (filter.forecast(1).unwrap(), kalman.forecast(1).unwrap());
            assert_same(&flat!(found.state), &flat!(expected.state), 1e-5);
            assert_same(&flat!(found.observation), &flat!(expected.observation), 1e-5);
            let estimate = filter.step(readings[t]).unwrap();
            assert_same(&flat!(estimate), &flat!(kalman.step(series[t]).unwrap()), 1e-5);
            assert_same(&flat!(smoothed.estimates[t]), &flat!(exact.estimates[t]), 1e-5);
            assert!(estimate.health.is_sound() && smoothed.estimates[t].health.is_sound());
        }
        assert_same(&flat!(filter.look_back(3).unwrap()), &flat!(exact.estimates[16]), 1e-5);
        assert_close(filter.log_likelihood(), exact.log_likelihood, 1e-5);
    }
}
