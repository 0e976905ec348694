//! The plain recursion drops nothing, and a warning lasts as long as the error.

use statefold::grid::EvenGrid;
use statefold::learn::Fitting;
use statefold::models::LocalLevel;
use statefold::prelude::*;
use statefold::{Bank, Checkpoint};

use crate::recovery::Moody;
use crate::support::*;

type Scalar = dyn Filter<f64, 1, 1>;

fn level(noise: f64, shock: f64) -> LocalLevel {
    LocalLevel::new(noise, shock, 0.0, 1.0).unwrap()
}

fn run<const D: usize>(
    filter: &mut dyn Filter<f64, D, 1>,
    series: &[[f64; 1]],
) -> Vec<Estimate<f64, D>> {
    series.iter().map(|&y| filter.step(y).unwrap()).collect()
}

/// The means and the log-likelihood, by the scalar Kalman algebra.
fn textbook(noise: f64, shock: f64, series: &[[f64; 1]]) -> (Vec<f64>, f64) {
    let (mut mean, mut variance, mut log_likelihood) = (0.0, 1.0, 0.0);
    let step = |&[y]: &[f64; 1]| {
        log_likelihood += normal_log_density(y, mean, f64::sqrt(variance + noise));
        let gain = variance / (variance + noise);
        (mean, variance) = (mean + gain * (y - mean), gain * noise + shock);
        mean
    };
    (series.iter().map(step).collect(), log_likelihood)
}

fn spike(steps: usize, at: usize, size: f64) -> Vec<[f64; 1]> {
    (0..steps).map(|t| [if t == at { size } else { 0.0 }]).collect()
}

#[test]
fn the_plain_recursion_keeps_a_wild_reading_and_warns_while_it_matters() {
    let (model, series) = (level(1.0, 1e-4), spike(1000, 100, 1000.0));
    let (expected, log_likelihood) = textbook(1.0, 1e-4, &series);
    assert_close(expected[300], 1.527, 1e-3);
    let filters: [&mut Scalar; 4] = [
        &mut model.kalman_filter(),
        &mut model.extended_filter().without_recovery(),
        &mut model.unscented_filter().without_recovery(),
        &mut model.extended_filter().fixed_lag_smoother::<2>(),
    ];
    for filter in filters {
        let found = run(filter, &series);
        assert_all_close(&means(&found), &expected, 1e-9);
        assert_close(filter.log_likelihood(), log_likelihood, 1e-6);
        assert!(found.iter().all(|e| e.mean[0] < 0.1 || !e.health.is_sound()));
        assert!(found[99].health.is_sound() && found[999].health.is_sound());
    }
}

#[test]
fn the_step_that_drops_a_reading_warns() {
    let (model, series) = (level(1.0, 1e-4), spike(200, 100, 1000.0));
    let expected = textbook(1.0, 1e-4, &series).0;
    let filters: [&mut Scalar; 2] =
        [&mut model.kalman_filter().with_recovery(), &mut model.extended_filter()];
    for filter in filters {
        let found = run(filter, &series);
        let dropped = (0..200).find(|&t| (found[t].mean[0] - expected[t]).abs() > 1e-9).unwrap();
        assert!(found[dropped].health.lost_track && found[dropped].mean[0] == 0.0);
        assert!(found[dropped + 1].health.is_sound());
    }
}

#[test]
fn a_fit_climbs_the_plain_likelihood_whatever_its_filter() {
    let mut series = level(1.0, 1e-4).simulate(2000, 1).unwrap().observations;
    series[20] = [60.0];
    let fitting = || {
        Fitting::new().with_start(level(1.0, 1e-7)).with_fixed(&[
            "level_variance",
            "initial_mean",
            "initial_variance",
        ])
    };
    let fit = LocalLevel::fit_with(&series, fitting(), |m| Ok(m.extended_filter())).unwrap();
    let noise = fit.model.parameters()[0];
    assert_close(fit.log_likelihood, textbook(noise, 1e-7, &series).1, 1e-6);
    let mut recovering = fit.model.extended_filter();
    run(&mut recovering, &series);
    assert!((recovering.log_likelihood() - fit.log_likelihood).abs() > 0.01);
}

/// The steps that are sound and over 5 deviations off, after the level has jumped for good.
fn silent_errors<const D: usize>(
    filter: &mut dyn Filter<f64, D, 1>,
    jump: f64,
    seed: Option<u64>,
) -> usize {
    let noise = level(1.0, 0.0).simulate(4000, seed.unwrap_or(0)).unwrap();
    let truth = |t: usize| if t < 300 { 0.0 } else { jump };
    let blur = |t: usize| seed.map_or(0.0, |_| noise.observations[t][0] - noise.states[t][0]);
    let found = run(filter, &Vec::from_iter((0..4000).map(|t| [truth(t) + blur(t)])));
    assert!(found[299].health.is_sound() && found[3999].health.is_sound());
    let is_off = |t: usize| {
        (found[t].mean[D - 1] - truth(t)).powi(2) > 25.0 * found[t].covariance[(D - 1, D - 1)]
    };
    (300..4000).filter(|&t| is_off(t) && found[t].health.is_sound()).count()
}

#[test]
fn a_level_shift_is_flagged_until_the_estimate_has_arrived() {
    // The grid's transition matrix alone takes 2 MiB.
    std::thread::Builder::new().stack_size(64 << 20).spawn(level_shifts).unwrap().join().unwrap();
}

fn level_shifts() {
    let model = level(1.0, 1e-4);
    for seed in [None, Some(1), Some(2)] {
        for jump in [8.0, 15.0, 30.0] {
            let counts = [
                silent_errors(&mut model.kalman_filter(), jump, seed),
                silent_errors(&mut model.extended_filter(), jump, seed),
                silent_errors(&mut model.ensemble_filter::<100>(1), jump, seed),
                silent_errors(&mut Moody::default().imm_filter(), 2.0 * jump, seed),
            ];
            assert!(counts.iter().all(|&count| count <= 10), "{counts:?} for {jump}, {seed:?}");
        }
        let particles = model.particle_filter::<1024>(1);
        let grid = model.grid::<512>(EvenGrid::over(&[(-4.0, 6.0)])).unwrap();
        let counts = [
            silent_errors(&mut particles.clone(), 5.0, seed),
            silent_errors(&mut particles.without_recovery(), 5.0, seed),
            silent_errors(&mut grid.filter(), 5.0, seed),
        ];
        assert!(counts.iter().all(|&count| count <= 50), "{counts:?} for {seed:?}");
    }
}

#[test]
fn readings_lose_the_track_when_together_they_are_as_unlikely_as_a_surprise() {
    // Each adds 12² / 2 - 1 = 71, and the state cannot follow.
    let mut filter = LocalLevel::new(1.0, 0.0, 0.0, 0.0).unwrap().kalman_filter();
    let mut bank = Bank::new([filter.clone()]);
    let mut resumed = filter.clone();
    for (t, y) in [0.0, 12.0, -12.0, MISSING, 12.0].into_iter().chain([0.0; 10]).enumerate() {
        let saved: Checkpoint = filter.checkpoint();
        resumed.restore(&saved).unwrap();
        bank.step(&[[y]], &[true]).unwrap();
        let found = [filter.step([y]), resumed.step([y]), bank.outcomes()[0]];
        assert_eq!(found.map(|e| e.unwrap().health.lost_track), [(4..12).contains(&t); 3], "{t}");
    }
}

#[test]
fn a_right_model_never_loses_its_track() {
    fn check<const D: usize>(filter: &mut dyn Filter<f64, D, 1>, series: &[[f64; 1]]) {
        assert_eq!(series.iter().position(|&y| filter.step(y).unwrap().health.lost_track), None);
    }
    let model = crate::learning::Noisy::default();
    let series = model.simulate(1_000_000, 1).unwrap().observations;
    check(&mut model.kalman_filter(), &series);
    check(&mut model.unscented_filter(), &series);
    check(&mut model.ensemble_filter::<100>(1), &series[..200_000]);
    check(&mut model.particle_filter::<100>(1), &series);
    check(&mut model.grid_filter::<32>().unwrap(), &series);
    check(
        &mut Moody::default().imm_filter(),
        &Moody::default().simulate(1_000_000, 1).unwrap().observations,
    );

    let model = USD.model();
    let switching = model.fit_switching::<3>(1).unwrap();
    for series in [model.simulate(200_000, 1).unwrap().observations, USD.returns()] {
        check(&mut model.particle_filter::<50>(1), &series);
        check(&mut model.grid_filter::<16>().unwrap(), &series);
        check(&mut switching.filter(), &series);
    }
}

model! {
    struct Arma {
        state z[2];
        obs y;
        init { z ~ Stationary; }
        step { next(z[0]) ~ Normal(0.7 * z[0], 1); next(z[1]) = z[0]; }
        observe { y = z[0] + 0.3 * z[1]; }
    }
}

#[test]
fn a_state_that_becomes_known_is_not_imprecise() {
    let model = Arma::default();
    let mut series = model.simulate(1000, 1).unwrap().observations;
    series[500] = [MISSING];
    assert!(run(&mut model.kalman_filter(), &series).iter().all(|e| e.health.is_sound()));
    let smoothed = model.kalman_filter().smoother().smooth(&series).unwrap();
    assert!(smoothed.estimates.iter().all(|e| e.health.is_sound()));
}
