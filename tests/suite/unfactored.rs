//! Steps on the covariance itself: sparse products across several tiles, and the guard of their digits.

use nalgebra::{DMatrix, DVector};
use statefold::prelude::*;
use statefold::running::{Gate, Gated, Verdict};

use crate::joint::{Joint, Law};
use crate::support::{ERRORS, MISSING, assert_all_close, assert_close};

model! {
    /// Lags, a long sum, an input, shared noise, and more readings than one pass takes.
    struct Seasons {
        state level, slope, season[17];
        obs y[5];
        input dt;
        init { [level, slope] ~ Normal(0, 2); season ~ Normal(0, 1); }
        step {
            let push ~ Normal(0, 0.2);
            next(level) ~ Normal(level + dt * slope + push, 0.3);
            next(slope) = 0.9 * slope + push;
            next(season[0]) ~ Normal(-sum(season), 0.4);
            next(season[1..17]) = season[0..16];
        }
        observe { y ~ Normal([level + season[0], slope, season[8] - season[9], 2 * season[16], level], 0.7); }
    }
}

fn seasons(t: usize, dt: f64) -> (Law, Law) {
    let (mut f, mut q, mut h) =
        (DMatrix::zeros(19, 19), DMatrix::zeros(19, 19), DMatrix::zeros(5, 19));
    (f[(0, 0)], f[(0, 1)], f[(1, 1)]) = (1.0, dt, 0.9);
    f.view_mut((2, 2), (1, 17)).fill(-1.0);
    f.view_mut((3, 2), (16, 16)).fill_diagonal(1.0);
    if t == 0 {
        q.set_diagonal(&DVector::from_fn(19, |i, _| if i < 2 { 4.0 } else { 1.0 }));
    } else {
        q.view_mut((0, 0), (2, 2)).fill(0.04);
        (q[(0, 0)], q[(2, 2)]) = (0.13, 0.16);
    }
    for (p, k, slope) in
        [(0, 0, 1), (0, 2, 1), (1, 1, 1), (2, 10, 1), (2, 11, -1), (3, 18, 2), (4, 0, 1)]
    {
        h[(p, k)] = f64::from(slope);
    }
    let noise = DMatrix::identity(5, 5) * 0.49;
    (
        Law { matrix: f, offset: DVector::zeros(19), covariance: q },
        Law { matrix: h, offset: DVector::zeros(5), covariance: noise },
    )
}

fn is_unfactored(filter: &impl std::fmt::Debug) -> bool {
    format!("{filter:?}").contains("phase: Unfactored")
}

fn check_seasons<T: Real>(tolerance: f64) {
    let inputs: Vec<_> = (0..16).map(|t| [0.5 + f64::from(t % 3) / 4.0]).collect();
    let mut series = Seasons::default().simulate_with(&inputs, 1).unwrap().observations;
    // Every count of readings, from none to all.
    for (t, y) in series.iter_mut().enumerate() {
        (0..5).filter(|p| (31 - 11 * t % 32) >> p & 1 == 0 || t == 9).for_each(|p| y[p] = MISSING);
    }
    let laws: Vec<_> = inputs.iter().enumerate().map(|(t, u)| seasons(t, u[0])).collect();
    let assert_matches = |found: &Estimate<T, 19>, joint: &Joint, t: usize| {
        let numbers: Vec<_> =
            found.mean.iter().chain(&found.covariance).map(|x| x.to_f64()).collect();
        assert_all_close(&numbers, &joint.state(t), tolerance);
        assert_eq!(found.covariance, found.covariance.transpose());
    };
    let ys: Vec<_> = series.iter().map(|y| y.map(T::of)).collect();
    let us: Vec<_> = inputs.iter().map(|u| u.map(T::of)).collect();
    let mut filter = Seasons::default().cast::<T>().kalman_filter();
    for t in 0..16 {
        let estimate = filter.step_with(ys[t], us[t]).unwrap();
        assert!(is_unfactored(&filter));
        if t % 5 == 0 {
            assert_matches(&estimate, &Joint::new(&laws[..=t], &series[..=t]), t);
        }
    }
    let (joint, likelihood) = (Joint::new(&laws, &series), filter.log_likelihood());
    assert_close(likelihood, joint.log_likelihood, 10.0 * tolerance);
    let smoothed = filter.smoother().smooth_with(&ys, &us).unwrap();
    (0..16).for_each(|t| assert_matches(&smoothed.estimates[t], &joint, t));
    assert_eq!(smoothed.log_likelihood, likelihood);
}

#[test]
fn a_sparse_model_of_several_tiles_matches_the_joint_normal() {
    // Some hundreds of roundings, of numbers up to 20.
    check_seasons::<f64>(1e-11);
    check_seasons::<f32>(1e-3);
}

#[test]
fn a_gate_sees_the_forecast_and_passes_on_a_plain_step() {
    let mut plain = Seasons::default().kalman_filter();
    let mut gated =
        Gated::new(plain.clone(), [Gate::reject(0..2, 1e-6), Gate::reject(2..5, 1e-6)]).unwrap();
    let series = Seasons::default().simulate_with(&[[1.0]; 9], 1).unwrap().observations;
    for (t, mut y) in series.into_iter().enumerate() {
        let (forecast, clean) = (plain.forecast_with(&[[1.0]]).unwrap().observation, y);
        y[1] += if t % 3 == 2 { 50.0 } else { 0.0 };
        let (found, asked) =
            (gated.step_with(y, [1.0]).unwrap(), plain.innovation_with(y, [1.0]).unwrap());
        assert_eq!(gated.latest_innovation(), Some(&asked));
        assert_all_close(asked.covariance.as_slice(), forecast.covariance.as_slice(), 1e-12);
        assert_all_close(asked.expected.as_slice(), forecast.mean.as_slice(), 1e-12);
        assert_eq!(plain.further_innovation(&asked, clean), plain.innovation_with(clean, [1.0]));
        if t % 3 == 2 {
            assert_eq!(gated.verdicts()[0], Verdict::Rejected);
            y[..2].fill(MISSING);
        }
        let expected = plain.step_with(y, [1.0]).unwrap();
        assert_eq!((found.mean, found.covariance), (expected.mean, expected.covariance));
    }
}

model! {
    /// Odometry by a copy of an earlier position, which is far less certain than the way since.
    struct Cloned {
        state position, copy, others[2];
        obs way;
        input keeps;
        init { [position, copy] ~ Normal(0, 1000); others ~ Normal(0, 1); }
        step {
            next(position) ~ Normal(position, 0.01);
            next(copy) = keeps * copy + (1 - keeps) * position;
            next(others) ~ Normal(0.5 * others, 1);
        }
        observe { way ~ Normal(position - copy, 0.01); }
    }
}

#[test]
fn a_prediction_that_ties_two_states_together_is_taken_in_factors() {
    let mut filter = Cloned::default().cast::<f32>().kalman_filter();
    for _ in 0..3 {
        filter.step_with([f32::NAN], [1.0]).unwrap();
    }
    assert!(is_unfactored(&filter));
    filter.step_with([f32::NAN], [0.0]).unwrap();
    assert!(!is_unfactored(&filter));
    // Two moves and the reading's noise, beside variances that are 10¹⁰ times as large.
    let found = filter.step_with([0.02], [1.0]).unwrap().log_density;
    assert_close(found, crate::support::normal_log_density(0.02, 0.0, 3e-4f64.sqrt()), 1e-3);
}

model! {
    /// No noise ever widens the belief, and the readings are nearly collinear.
    struct Regression {
        state weights[4];
        obs y;
        input x[4];
        init { weights ~ Normal(0, 1); }
        step { next(weights) = weights; }
        observe { y ~ Normal(x.dot(weights), 1); }
    }
}

#[test]
fn a_belief_that_narrows_slowly_leaves_the_covariance_in_time() {
    let mut filter = Regression::default().cast::<f32>().kalman_filter();
    let (mut precision, mut estimate) = (DMatrix::<f64>::identity(4, 4), Estimate::default());
    for t in 0..20_000 {
        let x = [1.0, 2.0, 3.0, 4.0].map(|k: f32| 1.0 + 0.003 * (k * t as f32).sin());
        let column = DVector::from_iterator(4, x.map(f64::from));
        precision += &column * column.transpose();
        estimate = filter.step_with([0.0], x).unwrap();
        assert!(t != 10 || is_unfactored(&filter));
    }
    assert!(!is_unfactored(&filter) && estimate.health.is_sound());
    // The forecast of the sum has all of its variance from the narrowest direction.
    let ones = DVector::repeat(4, 10_000.0);
    let expected = ones.dot(&(precision.try_inverse().unwrap() * &ones)) + 1.0;
    let found = filter.forecast_with(&[[10_000.0; 4]]).unwrap().observation.covariance[0];
    // Some 500 steps are unfactored, and each rounds it by at most 512 spacings.
    assert_close(f64::from(found) / expected, 1.0, ERRORS * 500f64.sqrt() * 512.0 * 1.2e-7);
}
