//! Grids on whole-number states, against statsmodels and the enumeration of all paths.

use statefold::grid::EvenGrid;
use statefold::prelude::*;
use statefold::{Bank, Error};

use crate::allocation::assert_streams_without_allocating;
use crate::support::*;
use crate::systems::Cycle;

#[test]
fn two_regimes_in_growth_match_statsmodels() {
    let growth = column(include_str!("../data/us_gdp_growth.csv"), "growth");
    let series: Vec<_> = growth.into_iter().map(|y| [y]).collect();
    let mut filter = Cycle::new().unwrap().grid_filter::<2>().unwrap();
    assert_eq!(filter.regime_probabilities(), Err(Error::NoEstimate));
    let (smoother, mut bank) = (filter.clone().smoother(), Bank::new([filter.clone()]));
    let mut filtered = vec![];
    for &y in &series {
        let (estimate, [_, p]) = (filter.step(y).unwrap(), filter.regime_probabilities().unwrap());
        bank.step(&[y], &[true]).unwrap();
        for found in [estimate, bank.outcomes()[0].unwrap()] {
            assert_all_close(&[found.mean[0], found.covariance[0]], &[p, p * (1.0 - p)], 1e-12);
            assert!(found.health.is_sound());
        }
        filtered.push(p);
    }
    let (rows, smoothed) = ([0, 100, series.len() - 1], smoother.smooth_regimes(&series).unwrap());
    assert_close(filter.log_likelihood(), -238.8005646, 1e-7);
    assert_all_close(&rows.map(|t| filtered[t]), &[0.99866978, 0.98216309, 0.85935044], 1e-7);
    assert_all_close(&rows.map(|t| smoothed[t][1]), &[0.99988415, 0.82655126, 0.85935044], 1e-7);
    assert!(smoother.smooth(&series).unwrap().estimates.iter().all(|e| e.health.is_sound()));

    let error = Cycle::new().unwrap().grid::<2>(EvenGrid::new().with_shape(&[3])).unwrap_err();
    assert!(error.to_string().contains("its state's values"));
}

/// What the paths say, from the logarithm of each one's joint density with the readings.
struct Enumerated {
    log_likelihood: f64,
    /// By step and regime.
    probabilities: Vec<Vec<f64>>,
    likeliest: Vec<usize>,
}

fn enumerate(regimes: usize, steps: usize, log_joint: impl Fn(&[usize]) -> f64) -> Enumerated {
    let paths: Vec<_> = all_paths(regimes, steps).map(|path| (log_joint(&path), path)).collect();
    let (peak, likeliest) = paths.iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().clone();
    let total: f64 = paths.iter().map(|(log, _)| (log - peak).exp()).sum();
    let mut probabilities = vec![vec![0.0; regimes]; steps];
    for (log, path) in &paths {
        (0..steps).for_each(|t| probabilities[t][path[t]] += (log - peak).exp() / total);
    }
    Enumerated { log_likelihood: peak + total.ln(), probabilities, likeliest }
}

fn seen(y: f64, mean: f64, sd: f64) -> f64 {
    if y.is_nan() { 0.0 } else { normal_log_density(y, mean, sd) }
}

model! {
    struct Stages {
        param moves[3, 3] >= 0;
        state stage: 0..3;
        obs y;
        let level = [0, 1, -1];
        init {
            let late ~ Bernoulli(0.3);
            stage = late;
        }
        step { next(stage) ~ Categorical(moves[stage]); }
        observe { y ~ Normal(level[stage], 0.5); }
    }
}

/// The first outlier leaves stage 0 a weight of `exp(-2000)`, and the second brings it back.
const WILD: [[f64; 1]; 7] = [[0.2], [500.0], [MISSING], [-501.0], [0.4], [-0.8], [0.9]];

#[test]
fn zeros_an_unvisited_regime_and_outliers_leave_a_chain_exact() {
    fn check<T: Real>(moves: [[f64; 3]; 3], tolerance: f64) {
        let log_joint = |path: &[usize]| {
            let term = |t: usize| {
                let chance = if t == 0 { [0.7, 0.3, 0.0] } else { moves[path[t - 1]] }[path[t]];
                chance.ln() + seen(WILD[t][0], [0.0, 1.0, -1.0][path[t]], 0.5)
            };
            (0..path.len()).map(term).sum::<f64>()
        };
        let fresh = Stages::new(moves).unwrap().cast::<T>().grid_filter::<20>().unwrap();
        let (series, mut filter) = (WILD.map(|y| y.map(T::of)), fresh.clone());
        for t in 0..series.len() {
            let (saved, exact) = (filter.checkpoint(), enumerate(3, t + 1, log_joint));
            filter = fresh.clone();
            filter.restore(&saved).unwrap();
            assert_eq!(filter.step(series[t]).unwrap().health.surprised, t == 1 || t == 3);
            assert_all_close(
                &filter.regime_probabilities().unwrap(),
                &exact.probabilities[t],
                tolerance,
            );
            assert_close(filter.log_likelihood() / exact.log_likelihood, 1.0, tolerance);
        }
        let mut bank = Bank::new([fresh.clone()]);
        bank.run(&[series]).unwrap();
        let banked = bank.filter(0).unwrap().regime_probabilities().unwrap();
        assert_all_close(&banked, &filter.regime_probabilities().unwrap(), tolerance);
        let (smoother, exact) = (fresh.smoother(), enumerate(3, series.len(), log_joint));
        let smoothed = smoother.smooth_regimes(&series).unwrap();
        assert_all_close(smoothed.as_flattened(), &exact.probabilities.concat(), tolerance);
        assert_eq!(smoother.likeliest_regimes(&series).unwrap(), exact.likeliest);
    }
    for moves in [
        [[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0.2, 0.3, 0.5]],
        [[0.9, 0.1, 0.0], [0.0, 1.0, 0.0], [0.0, 0.5, 0.5]],
        [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]],
    ] {
        check::<f64>(moves, 1e-9);
        // The outliers' log-likelihoods are near 5e5, and so are rounded by up to 0.03.
        check::<f32>(moves, 0.03);
    }
}

model! {
    /// It remembers the regime before, which inputs and the last reading make it leave.
    struct Driven {
        state regime: 0..2, last: 0..2;
        obs y;
        input open in [0, 1];
        init {
            regime ~ Categorical([1, 3]);
            last = 0;
        }
        step {
            let leave = open * sigmoid(0.01 * y^3 - regime);
            next(regime) ~ Categorical([[1 - leave, leave], [leave, 1 - leave]][regime]);
            next(last) = regime;
        }
        observe { y ~ Normal(regime - 0.3 * last, 0.5); }
    }
}

#[test]
fn inputs_and_the_last_reading_may_drive_the_regimes() {
    let series = [[0.2], [1.5], [MISSING], [-0.3], [700.0], [-699.5], [0.6]];
    let inputs = [[1.0], [0.7], [1.0], [0.9], [0.0], [0.0], [0.5]];
    let log_joint = |path: &[usize]| {
        let mean = |t: usize| path[t] as f64 - if t == 0 { 0.0 } else { 0.3 * path[t - 1] as f64 };
        let term = |t: usize| {
            let Some(before) = t.checked_sub(1) else { return [0.25f64, 0.75][path[0]].ln() };
            let leave = |y: f64| inputs[t][0] * (0.01 * y.powi(3) - path[before] as f64).sigmoid();
            let over_gap = (-800..=800)
                .map(|n| f64::from(n) * 0.01)
                .map(|y| 0.01 * leave(y) * normal_log_density(y, mean(before), 0.5).exp());
            let leave =
                if series[before][0].is_nan() { over_gap.sum() } else { leave(series[before][0]) };
            f64::ln(if path[t] == path[before] { 1.0 - leave } else { leave })
        };
        (0..path.len()).map(|t| term(t) + seen(series[t][0], mean(t), 0.5)).sum::<f64>()
    };
    let first = |p: [f64; 4]| [p[0] + p[1], p[2] + p[3]];
    let fresh = Driven::new().unwrap().grid_filter::<4>().unwrap();
    let mut filter = fresh.clone();
    for t in 0..series.len() {
        let health = filter.step_with(series[t], inputs[t]).unwrap().health;
        let exact = enumerate(2, t + 1, log_joint);
        assert!(t > 3 || health.is_sound());
        assert_all_close(
            &first(filter.regime_probabilities().unwrap()),
            &exact.probabilities[t],
            1e-9,
        );
        assert_close(filter.log_likelihood(), exact.log_likelihood, 1e-8);
    }
    let (smoother, exact) = (fresh.clone().smoother(), enumerate(2, series.len(), log_joint));
    let smoothed = smoother.smooth_regimes_with(&series, &inputs).unwrap();
    assert_all_close(
        &smoothed.into_iter().flat_map(first).collect::<Vec<_>>(),
        &exact.probabilities.concat(),
        1e-9,
    );
    let path = smoother.likeliest_regimes_with(&series, &inputs).unwrap();
    assert_eq!(path.iter().map(|regime| regime / 2).collect::<Vec<_>>(), exact.likeliest);
    assert_streams_without_allocating(&mut fresh.clone(), &series, &inputs);
    assert!(matches!(
        Driven::new().unwrap().grid_filter::<3>(),
        Err(Error::TooLarge { needed: 4, .. })
    ));
}

model! {
    struct Jumpy {
        state x;
        state regime: 0..2;
        obs y;
        let moves = [[0.9, 0.1], [0.3, 0.7]];
        let shock = [0.4, 1];
        init {
            regime ~ Categorical([2, 1]);
            x ~ Normal(regime, 0.8);
        }
        step {
            next(regime) ~ Categorical(moves[regime]);
            next(x) ~ Normal(0.6 * x + next(regime), shock[next(regime)]);
        }
        observe { y ~ Normal(x, 0.7); }
    }
}

#[test]
fn a_regime_beside_a_real_state_matches_a_kalman_filter_on_every_path() {
    let series = [[0.1], [-0.3], [MISSING], [2.9], [3.2], [1.2], [0.2], [0.0]];
    // A path's log-density, and its last mean.
    let kalman = |path: &[usize]| {
        let (mut mean, mut variance) = (path[0] as f64, 0.64);
        let mut log = f64::ln([2.0, 1.0][path[0]] / 3.0);
        for (t, &regime) in path.iter().enumerate() {
            if t > 0 {
                (mean, variance) =
                    (0.6 * mean + regime as f64, 0.36 * variance + [0.16, 1.0][regime]);
                log += f64::ln([[0.9, 0.1], [0.3, 0.7]][path[t - 1]][regime]);
            }
            if let [y] = series[t]
                && !y.is_nan()
            {
                let total: f64 = variance + 0.49;
                log += normal_log_density(y, mean, total.sqrt());
                (mean, variance) = (mean + variance / total * (y - mean), variance * 0.49 / total);
            }
        }
        (log, mean)
    };
    let (model, exact) = (Jumpy::new().unwrap(), enumerate(2, series.len(), |path| kalman(path).0));
    let paths = all_paths(2, series.len()).map(|path| kalman(&path));
    let mean: f64 = paths.map(|(log, mean)| (log - exact.log_likelihood).exp() * mean).sum();
    for mut filter in [
        model.grid_filter::<100>().unwrap(),
        model.grid(EvenGrid::over(&[(-6.0, 9.0)]).with_shape(&[50])).unwrap().filter(),
    ] {
        let estimates = series.map(|y| filter.step(y).unwrap());
        assert!(estimates.iter().all(|estimate| estimate.health.is_sound()));
        assert_close(estimates[7].mean[0], mean, 1e-5);
        assert_close(filter.log_likelihood(), exact.log_likelihood, 1e-5);
        let smoother = filter.smoother();
        let smoothed = smoother.smooth_regimes(&series).unwrap();
        assert_all_close(smoothed.as_flattened(), &exact.probabilities.concat(), 1e-5);
        assert_eq!(smoother.likeliest_regimes(&series).unwrap(), exact.likeliest);
    }
}
