//! Both samplers against a conjugate posterior, and draws of the hidden path.

use std::sync::atomic::{AtomicBool, Ordering};

use statefold::Error;
use statefold::learn::{Learning, PathDraws, Sampler, Sampling};
use statefold::models::{SeasonalTrend, StochVol};
use statefold::prelude::*;

use super::fits::{Plain, sample};
use super::with_gaps;
use crate::support::*;

fn posterior_of(
    series: &[[f64; 1]],
    sampling: Sampling<'_, Plain>,
) -> Result<statefold::learn::Posterior<Plain>, Error> {
    Plain::sample_posterior(series, sampling, |model, _| Ok(model.kalman_filter()))
}

#[test]
fn both_samplers_match_the_normal_inverse_gamma_posterior() {
    // Far from the default start, and few enough that the prior and the Jacobian show.
    let series = sample(1e4, 12, 1);
    let (centre, count) = (mean(series.as_flattened()), 12.0);
    let squares: f64 = series.iter().map(|[y]| (y - centre).powi(2)).sum();
    // The prior is flat in the centre, and InverseGamma(3, 4) in the variance.
    let (shape, scale) = (3.0 + (count - 1.0) / 2.0, 4.0 + squares / 2.0);
    let variance = scale / (shape - 1.0);
    let expected = [(centre, variance / count), (variance, variance * variance / (shape - 2.0))];
    for (sampler, draws) in [(Sampler::Nuts, 2000), (Sampler::Metropolis, 8000)] {
        let prior = |model: &Plain| -4.0 * model.variance().ln() - 4.0 / model.variance();
        let sampling = Sampling::new(1).with_sampler(sampler).with_draws(draws).with_prior(prior);
        let posterior = posterior_of(&series, sampling).unwrap();
        assert!(posterior.warnings().is_empty(), "{posterior}");
        for (k, (mean, variance)) in expected.into_iter().enumerate() {
            let size =
                posterior.effective_sample_size[k].min(posterior.tail_effective_sample_size[k]);
            assert_close(posterior.mean[k], mean, ERRORS * (variance / size).sqrt());
            // The kurtoses are 3.5 and 11.
            assert_close(
                posterior.covariance[k][k] / variance,
                1.0,
                ERRORS * ([2.5, 10.0][k] / size).sqrt(),
            );
        }
    }
}

#[test]
fn short_chains_are_called_unmixed_and_a_stop_keeps_the_draws_so_far() {
    let (series, stop) = (sample(0.0, 12, 1), AtomicBool::new(false));
    let sampling =
        Sampling::new(1).with_sampler(Sampler::Metropolis).with_warm_up(0).with_stop(&stop);
    let posterior =
        posterior_of(&series, sampling.with_progress(|_| stop.store(true, Ordering::Relaxed)))
            .unwrap();
    assert_eq!(posterior.chains[0].len(), 20);
    assert!(posterior.to_string().contains("warning: the chains have not mixed"), "{posterior}");
    assert!(matches!(
        posterior_of(&series, Sampling::new(1).with_stop(&stop)),
        Err(Error::TooLittleData { .. })
    ));
}

/// Checks the mean and the variance of each state at each step.
fn assert_follows<const D: usize>(paths: &PathDraws<f64, D>, estimates: &[Estimate<f64, D>]) {
    let count = paths.states.len() as f64;
    for (t, estimate) in estimates.iter().enumerate() {
        for d in 0..D {
            let deviation = estimate.covariance[(d, d)].sqrt();
            let scores: Vec<_> = paths
                .states
                .iter()
                .map(|path| (path[t][d] - estimate.mean[d]) / deviation)
                .collect();
            assert_close(mean(&scores), 0.0, ERRORS / count.sqrt());
            assert_close(
                rms_gap(&scores, &vec![0.0; scores.len()]),
                1.0,
                ERRORS * (0.6 / count).sqrt(),
            );
        }
    }
}

#[test]
fn paths_have_the_smoothers_moments_and_obey_the_model() {
    let sales =
        with_gaps((0..20).map(|t| [50.0 + f64::from(t % 4) + f64::from(t * t).sin()]).collect());
    let smoother = SeasonalTrend::new(0.4, 0.2, 0.05, 0.1).unwrap().kalman_filter().smoother();
    let paths = smoother.draw_paths(&sales, 2000, 1).unwrap();
    assert_follows(&paths, &smoother.smooth(&sales).unwrap().estimates);
    // A season's lag is the season before, which independent draws at each step would not keep.
    paths.states.iter().for_each(|path| assert_close(path[8][3], path[7][2], 1e-9));
    assert!(smoother.draw_paths(&sales[..2], 1, 1).is_err());

    let model = StochVol::new(-1.0, 0.95, 0.2).unwrap();
    let (returns, smoother) = (
        model.simulate(20, 1).unwrap().observations,
        model.grid_filter::<64>().unwrap().smoother(),
    );
    let paths = smoother.draw_paths(&returns, 2000, 1).unwrap();
    assert_follows(&paths, &smoother.smooth(&returns).unwrap().estimates);
    let [before, after] =
        [9, 10].map(|t| paths.states.iter().map(|path| path[t][0]).collect::<Vec<_>>());
    assert!(rms_gap(&before, &after) < 0.25);
}

#[test]
fn paths_from_a_posterior_carry_the_uncertainty_of_the_parameters() {
    // Given the parameters, this state is known exactly.
    let series = sample(0.0, 12, 1);
    let posterior = posterior_of(&series, Sampling::new(1)).unwrap();
    let draw = |model: &Plain, seed| model.kalman_filter().smoother().draw_paths(&series, 1, seed);
    let paths = posterior.draw_paths(4000, 1, draw).unwrap();
    assert_close(paths.quantile(0.05).unwrap()[7][0], posterior.quantile(0.05).unwrap()[0], 1e-12);
}

model! {
    struct Drifting {
        param drift > 0 ~ Gamma(2, 0.02); param noise > 0 ~ Gamma(2, 0.5);
        state intercept, slope;
        obs y;
        input u;
        init { intercept ~ Normal(0, 10); slope ~ Normal(0, 10); }
        step { next(intercept) ~ Normal(intercept, drift); next(slope) ~ Normal(slope, drift); }
        observe { y ~ Normal(intercept + slope * u, noise); }
    }
}

#[test]
fn a_learning_filter_says_when_its_cloud_has_degenerated() {
    let inputs: Vec<_> = (0..3000).map(|t| [(1.7 * f64::from(t)).sin()]).collect();
    let model = Drifting::new(0.01, 0.3).unwrap();
    let series = model.simulate_with(&inputs, 1).unwrap().observations;
    // The exact 90% interval of the drift is [0.0078, 0.0115]. So wide a start leaves few ancestors.
    let mut filter = model.learning_filter::<4096>(Learning::new(1)).unwrap();
    let steps = series.iter().zip(&inputs).map(|(&y, &u)| filter.step_with(y, u).unwrap().health);
    let last = steps.last().unwrap();
    assert!(filter.parameter_quantile(0.05).unwrap()[0] > 0.0115 && last.collapsed, "{last:?}");

    let model = StochVol::new(-1.0, 0.95, 0.2).unwrap();
    let mut filter = model.learning_filter::<4096>(Learning::new(1)).unwrap();
    let returns = model.simulate(1000, 1).unwrap().observations;
    assert!(returns.into_iter().all(|y| !filter.step(y).unwrap().health.collapsed));
}
