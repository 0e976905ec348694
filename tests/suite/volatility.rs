//! The particle filter on real returns, and the ready models against a dense grid.

use statefold::SimdLevel;
use statefold::model::ObservationDensity;
use statefold::models::{NonlinearGrowth, StochVol, StochVolLeverage, StochVolT};
use statefold::prelude::*;

use crate::support::*;

fn filter_series<T: Real>(
    series: &Series,
    seed: u64,
    level: SimdLevel,
) -> (Vec<Estimate<T, 1>>, f64) {
    let mut filter =
        series.model().cast::<T>().particle_filter::<1024>(seed).with_simd_level(level);
    (
        series.returns().iter().map(|y| filter.step(y.map(T::of)).unwrap()).collect(),
        filter.log_likelihood(),
    )
}

#[test]
fn the_dollar_matches_the_exact_posterior() {
    fn check<T: Real>() {
        let (expected_means, expected_sds) =
            (USD.expected("filtered_mean"), USD.expected("filtered_sd"));
        let levels: Vec<_> = compiled_levels().collect();
        let (mut likelihoods, mut gaps) = (vec![], vec![]);
        for seed in 0..20 {
            let (estimates, log_likelihood) =
                filter_series::<T>(&USD, seed, levels[seed as usize % levels.len()]);
            let sds: Vec<_> =
                estimates.iter().map(|estimate| estimate.covariance[0].to_f64().sqrt()).collect();
            assert!(rms_gap(&sds, &expected_sds) <= 0.02);
            gaps.push(rms_gap(&means(&estimates), &expected_means));
            likelihoods.push(log_likelihood);
        }
        assert_close(mean(&likelihoods), USD.log_likelihood, 1.5);
        assert!(rms_gap(&gaps, &[0.0; 20]) <= 0.02, "{gaps:?}");
    }
    check::<f64>();
    check::<f32>();
}

#[test]
fn the_franc_shock_is_survived_and_reported() {
    fn check<T: Real>() {
        let (estimates, log_likelihood) = filter_series::<T>(&CHF, 1, SimdLevel::best());
        assert!(
            log_likelihood.is_finite()
                && estimates.iter().all(|e| e.mean[0].is_finite() && e.covariance[0].is_finite())
        );
        let health = estimates[franc_shock()].health;
        assert!(
            health.collapsed && !health.is_sound() && health.effective_sample_size.unwrap() < 2.0
        );
        assert!(estimates.iter().filter(|estimate| estimate.health.collapsed).count() < 20);
    }
    check::<f64>();
    check::<f32>();
}

/// The product of a particle filter's likelihood and its mean is unbiased, as is the likelihood.
fn assert_matches_grid<M>(
    model: &M,
    observations: &[[f64; 1]],
    (grid_means, grid_likelihood): (Vec<f64>, f64),
) where
    M: Simulate<Real = f64, State = [f64; 1], Observation = [f64; 1], Input = [f64; 0]>
        + ObservationDensity,
{
    let runs = (0..200).map(|seed| {
        let mut filter = model.particle_filter::<1024>(seed);
        let last = observations.iter().map(|&y| filter.step(y).unwrap().mean[0]).last().unwrap();
        ((filter.log_likelihood() - grid_likelihood).exp(), last - grid_means[grid_means.len() - 1])
    });
    let runs: Vec<_> = runs.collect();
    assert_unbiased(runs.iter().map(|run| run.0), 1.0);
    assert_unbiased(runs.iter().map(|run| run.0 * run.1), 0.0);
}

fn normal(x: f64, mean: f64, sd: f64) -> f64 {
    normal_log_density(x, mean, sd).exp()
}

const RETURNS: [[f64; 1]; 8] =
    [[0.4], [-2.5], [MISSING], [1.8], [0.0], [MISSING], [MISSING], [-3.0]];
const GRID: (f64, f64, usize) = (-8.0, 8.0, 321);

fn return_density(t: usize, density: impl Fn(f64) -> f64) -> f64 {
    if RETURNS[t][0].is_nan() { 1.0 } else { density(RETURNS[t][0]) }
}

#[test]
fn student_t_volatility_matches_a_grid() {
    // The t density with 4 degrees of freedom is 3/8 (1 + z²/4)^(-5/2), and its variance is 2.
    let student = |y: f64, scale: f64| 0.375 * (1.0 + (y / scale).powi(2) / 4.0).powf(-2.5) / scale;
    let likelihood = |t, x: f64| return_density(t, |y| student(y, (x.exp() / 2.0).sqrt()));
    let grid = dense_filter(
        GRID,
        8,
        |x| normal(x, 0.0, 1.0),
        |_, from, to| normal(to, 0.8 * from, 0.6),
        likelihood,
    );
    assert_matches_grid(&StochVolT::new(0.0, 0.8, 0.6, 4.0).unwrap(), &RETURNS, grid);
}

#[test]
fn leverage_matches_a_grid_also_after_missing_returns() {
    // A missing return integrates out to the transition without leverage.
    let transition = |t: usize, from: f64, to| match RETURNS[t - 1][0] {
        y if y.is_nan() => normal(to, 0.8 * from, 0.6),
        y => normal(to, 0.8 * from - 0.6 * 0.8 * y * (-from / 2.0).exp(), 0.6 * 0.6),
    };
    let likelihood = |t, x: f64| return_density(t, |y| normal(y, 0.0, (x / 2.0).exp()));
    let grid = dense_filter(GRID, 8, |x| normal(x, 0.0, 1.0), transition, likelihood);
    assert_matches_grid(&StochVolLeverage::new(0.0, 0.8, 0.6, -0.8).unwrap(), &RETURNS, grid);
}

#[test]
fn nonlinear_growth_matches_a_grid() {
    let observations = NonlinearGrowth::default().simulate(8, 1).unwrap().observations;
    let transition = |t: usize, x: f64, to| {
        normal(
            to,
            x / 2.0 + 25.0 * x / (1.0 + x * x) + 8.0 * (1.2 * (t - 1) as f64).cos(),
            10f64.sqrt(),
        )
    };
    let likelihood = |t: usize, x: f64| normal(observations[t][0], x * x / 20.0, 1.0);
    let grid = dense_filter(
        (-40.0, 40.0, 1201),
        8,
        |x| normal(x, 0.0, 2f64.sqrt()),
        transition,
        likelihood,
    );
    assert_matches_grid(&NonlinearGrowth::default(), &observations, grid);
}

#[test]
fn a_simulation_has_the_declared_law() {
    let path = StochVolLeverage::new(-1.0, 0.9, 0.3, -0.6).unwrap().simulate(100_000, 1).unwrap();
    let shocks = path.states.windows(2).zip(&path.observations).map(|(x, y)| {
        ((x[1][0] + 1.0 - 0.9 * (x[0][0] + 1.0)) / 0.3, y[0] * (-x[0][0] / 2.0).exp())
    });
    let shocks: Vec<_> = shocks.collect();
    assert_unbiased(shocks.iter().map(|(a, _)| a * a), 1.0);
    assert_unbiased(shocks.iter().map(|(_, b)| b * b), 1.0);
    assert_unbiased(shocks.iter().map(|(a, b)| a * b), -0.6);

    let model = StochVol::new(2.0, 0.8, 0.6).unwrap();
    assert_unbiased(
        (0..4000).map(|seed| (model.simulator(seed).step().unwrap().state[0] - 2.0).powi(2)),
        1.0,
    );
}
