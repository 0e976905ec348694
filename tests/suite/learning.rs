//! MCMC and the learning filters, against a posterior by quadrature.

use statefold::Error;
use statefold::learn::{Learning, Method, Posterior, Sampling};
use statefold::models::{LocalLevel, StochVol};
use statefold::prelude::*;

use crate::allocation::{allocations, assert_streams_without_allocating};
use crate::support::*;

model! {
    /// Linear, stationary and with priors, so that every engine can run it.
    pub struct Noisy {
        param phi in (-1, 1) = 0.7 ~ Normal(0.3, 0.6);
        param noise > 0 = 0.8 ~ Gamma(3, 0.3);
        state x;
        obs y;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(phi * x, 1); }
        observe { y ~ Normal(x, noise); }
    }
}

fn series() -> Vec<[f64; 1]> {
    let mut series = Noisy::default().simulate(60, 1).unwrap().observations;
    series[17] = [MISSING];
    series
}

/// The two parameters' means and standard deviations, by the midpoint rule and scalar Kalman algebra.
fn quadrature(series: &[[f64; 1]]) -> [(f64, f64); 2] {
    let mut sums = [0.0; 5];
    for (phi, noise) in
        (0..200 * 200).map(|k| ((k / 200) as f64 * 0.01 - 0.995, (k % 200) as f64 * 0.015 + 0.0075))
    {
        let (mut mean, mut variance, mut log) =
            (0.0, 1.0, normal_log_density(phi, 0.3, 0.6) + 2.0 * f64::ln(noise) - noise / 0.3);
        for &[y] in series {
            if !y.is_nan() {
                let total: f64 = variance + noise * noise;
                log += normal_log_density(y, mean, total.sqrt());
                (mean, variance) =
                    (mean + variance / total * (y - mean), variance * noise * noise / total);
            }
            (mean, variance) = (phi * mean, phi * phi * variance + 1.0);
        }
        sums.iter_mut()
            .zip([1.0, phi, noise, phi * phi, noise * noise])
            .for_each(|(sum, term)| *sum += term * log.exp());
    }
    [1, 2]
        .map(|k| (sums[k] / sums[0], (sums[k + 2] / sums[0] - (sums[k] / sums[0]).powi(2)).sqrt()))
}

fn by_kalman(
    series: &[[f64; 1]],
    sampling: Sampling<'_, Noisy>,
) -> Result<Posterior<Noisy>, Error> {
    Noisy::sample_posterior(series, sampling, |model, _| Ok(model.kalman_filter()))
}

#[test]
fn exact_and_particle_chains_match_quadrature() {
    let (series, sampling) = (series(), || Sampling::new(1).with_draws(4000).with_warm_up(1000));
    let particle = Noisy::sample_posterior(&series, sampling(), |model, seed| {
        Ok(model.particle_filter::<256>(seed))
    });
    for posterior in [by_kalman(&series, sampling()).unwrap(), particle.unwrap()] {
        for (k, (mean, sd)) in quadrature(&series).into_iter().enumerate() {
            let error = sd / posterior.effective_sample_size[k].sqrt();
            assert!(posterior.r_hat[k] < 1.03 && error < sd / 15.0, "{posterior}");
            assert_close(posterior.mean[k], mean, ERRORS * error);
            assert_close(posterior.covariance[k][k].sqrt(), sd, ERRORS * error);
            assert!(posterior.quantile(0.05).unwrap()[k] < mean - sd);
        }
    }
}

#[test]
fn learning_filters_come_close_to_quadrature_from_either_start() {
    const SEEDS: u64 = 25;
    // In posterior deviations, one run's mean errs by up to 0.25, and its deviation by 0.15.
    let assert_errs_by = |error: f64, gaps: Vec<f64>| {
        let zeros = [0.0; SEEDS as usize];
        assert_all_close(&gaps, &zeros, ERRORS * error);
        assert_close(rms_gap(&gaps, &zeros), 0.0, 1.6 * error);
        assert_close(mean(&gaps), 0.0, ERRORS * error / (SEEDS as f64).sqrt());
    };
    let (series, exact) = (series(), quadrature(&series()));
    let run = |method, first: usize, seed| {
        let mut learning = Learning::new(seed).with_method(method);
        let start;
        if first > 0 {
            let sampling = Sampling::new(seed).with_draws(5000).with_warm_up(500);
            start = by_kalman(&series[..first], sampling).unwrap();
            learning = learning.with_start(&start);
        }
        let mut filter = Noisy::default().learning_filter::<20_000>(learning).unwrap();
        assert_eq!((filter.steps(), filter.diversity()), (first as u64, 1.0));
        series[first..].iter().for_each(|&y| assert!(filter.step(y).is_ok()));
        (filter.parameters().unwrap(), filter.diversity())
    };
    for method in [Method::Sir, Method::Apf] {
        for first in [0, 25] {
            let runs: Vec<_> = (0..SEEDS).map(|seed| run(method, first, seed)).collect();
            for (k, (centre, sd)) in exact.into_iter().enumerate() {
                let found = || runs.iter().map(|run| (run.0.mean[k], run.0.covariance[(k, k)]));
                assert_errs_by(0.25, found().map(|own| (own.0 - centre) / sd).collect());
                assert_errs_by(0.15, found().map(|own| own.1.sqrt() / sd - 1.0).collect());
            }
            assert!(runs.iter().all(|(_, diversity)| (0.15..0.95).contains(diversity)));
        }
    }
}

#[test]
fn with_every_parameter_fixed_it_is_a_particle_filter() {
    let (model, series) = (Noisy::default(), series());
    let (mut filter, mut kalman) = (
        model.learning_filter::<20_000>(Learning::new(1).with_fixed(&["phi", "noise"])).unwrap(),
        model.kalman_filter(),
    );
    for &y in &series[..20] {
        let (found, expected) = (filter.step(y).unwrap(), kalman.step(y).unwrap());
        assert_close(
            found.mean[0],
            expected.mean[0],
            ERRORS * (2.0 / found.health.effective_sample_size.unwrap()).sqrt(),
        );
    }
    let (found, expected) =
        (filter.forecast(2).unwrap().observation, kalman.forecast(2).unwrap().observation);
    assert_close(found.mean[0], expected.mean[0], ERRORS * (6.0f64 / 20_000.0).sqrt());
    assert_eq!(filter.parameter_quantile(0.1), Ok([0.7, 0.8]));
}

#[test]
fn parameters_stay_inside_their_bounds_under_the_roughest_kernel() {
    let mut filter = Noisy::default()
        .learning_filter::<20_000>(Learning::new(1).with_discount(1.0 / 3.0))
        .unwrap();
    for y in [0.0; 30].into_iter().chain((0..30).map(f64::from)) {
        filter.step([y]).unwrap();
        let (low, high) =
            (filter.parameter_quantile(0.0).unwrap(), filter.parameter_quantile(1.0).unwrap());
        assert!(low[0] > -1.0 && high[0] < 1.0 && low[1] > 0.0);
    }
}

#[test]
fn a_collapsed_cloud_goes_on_and_says_so() {
    let mut filter = Noisy::default()
        .learning_filter::<50>(Learning::new(1).with_discount(1.0))
        .unwrap()
        .with_threshold(1.0)
        .unwrap();
    let series = Noisy::default().simulate(3000, 1).unwrap().observations;
    series.iter().for_each(|&y| assert!(filter.step(y).is_ok()));
    assert!(filter.diversity() < 1e-6);
    assert_streams_without_allocating(&mut filter, &series[..5], &[[]; 5]);
    assert_eq!(
        allocations(|| assert!(filter.parameters().is_ok() && filter.diversity() == 1.0)),
        0
    );
}

#[test]
fn gibbs_agrees_with_metropolis_over_a_grid() {
    // Long enough that the flat prior's far tails hold no weight.
    let mut returns = StochVol::new(-1.0, 0.7, 0.8).unwrap().simulate(600, 1).unwrap().observations;
    returns[5] = [MISSING];
    let gibbs = StochVol::gibbs(&returns, 3000, 1).unwrap();
    let sampling =
        Sampling::new(1).with_chains(2).with_draws(1500).with_warm_up(500).with_prior(|_| 0.0);
    let metropolis =
        StochVol::<f64>::sample_posterior(&returns, sampling, |model, _| model.grid_filter::<16>())
            .unwrap();
    for k in 0..3 {
        let variance =
            [&gibbs, &metropolis].map(|p| p.covariance[k][k] / p.effective_sample_size[k]);
        assert_close(
            gibbs.mean[k],
            metropolis.mean[k],
            ERRORS * (variance[0] + variance[1]).sqrt(),
        );
    }
}

#[test]
fn the_dollar_is_learned_and_the_francs_shock_is_flagged() {
    let run = |series: &Series, method| {
        let mut filter =
            series.model().learning_filter::<10_000>(Learning::new(1).with_method(method)).unwrap();
        (
            series.returns().into_iter().map(|y| filter.step(y).unwrap()).collect::<Vec<_>>(),
            filter.parameters().unwrap(),
        )
    };
    let (estimates, parameters) = run(&USD, Method::Sir);
    assert_close(parameters.mean[1], 0.99265, 0.01);
    assert_close(
        rms_gap(&means(&estimates[1000..]), &USD.expected("filtered_mean")[1000..]),
        0.0,
        0.12,
    );
    for method in [Method::Sir, Method::Apf] {
        assert!(run(&CHF, method).0[franc_shock()].health.collapsed);
    }
}

#[test]
fn refusals_name_their_cause() {
    let level = LocalLevel::new(1.0, 1.0, 0.0, 1.0).unwrap();
    let mostly_zero: Vec<_> = (0..100).map(|t| [if t % 9 == 0 { 1.0 } else { 0.0 }]).collect();
    let cases = [
        (
            level.learning_filter::<50>(Learning::new(1)).err(),
            "`observation_variance` has no prior",
        ),
        (
            LocalLevel::<f64>::sample_posterior(&series(), Sampling::new(1), |m, _| {
                Ok(m.kalman_filter())
            })
            .err(),
            "has no prior",
        ),
        (
            Noisy::default().learning_filter::<50>(Learning::new(1).with_discount(1.1)).err(),
            "the discount",
        ),
        (by_kalman(&series(), Sampling::new(1).with_chains(0)).err(), "at least 1 chains"),
        (by_kalman(&[[0.0]; 50], Sampling::new(1)).err(), "constant"),
        (by_kalman(&[[1.0], [2.0]], Sampling::new(1)).err(), "at least 3 observations"),
        (StochVol::gibbs(&[[0.0]; 100], 10, 1).err(), "10 nonzero returns, but there are 0"),
        (StochVol::gibbs(&[[1.0], [-1.0]], 10, 1).err(), "10 nonzero returns, but there are 2"),
        (StochVol::gibbs(&mostly_zero, 10, 1).err(), "exactly zero"),
    ];
    for (error, cause) in cases {
        assert!(error.is_some_and(|error| error.to_string().contains(cause)), "{error:?}: {cause}");
    }
}

#[test]
fn the_kernel_moves_the_parameters_and_keeps_their_spread() {
    // So noisy that the readings teach nothing.
    let learning = Learning::new(1).with_discount(0.5).with_fixed(&["noise"]);
    let mut filter = Noisy::new(0.7, 1e9).unwrap().learning_filter::<20_000>(learning).unwrap();
    let before = filter.parameter_quantile(1.0).unwrap();
    (0..10).for_each(|_| _ = filter.step([0.0]).unwrap());
    assert_ne!(filter.parameter_quantile(1.0).unwrap(), before);
    // Each step adds at most the error of a deviation from 20,000 normal draws.
    assert_close(filter.diversity(), 1.0, ERRORS * (10.0f64 / 40_000.0).sqrt());
}
