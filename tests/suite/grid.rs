//! Grid filters and smoothers, against real series, Kalman algebra and a plain dense filter.

use proptest::prelude::*;
use statefold::chain::Dense;
use statefold::grid::{EvenGrid, RowMatching};
use statefold::model::LinearModel;
use statefold::models::{LocalLevel, NonlinearGrowth, StochVolLeverage};
use statefold::nalgebra::{Matrix2, Vector2};
use statefold::prelude::*;
use statefold::{Error, Heap};

use crate::allocation::{allocations, assert_streams_without_allocating};
use crate::conventions::{any_floats, assert_repeatable, singles};
use crate::joint::flat;
use crate::support::*;

fn run<T: Real>(filter: &mut dyn Filter<T, 1, 1>, series: &[[f64; 1]]) -> Vec<Estimate<T, 1>> {
    series.iter().map(|y| filter.step(y.map(T::of)).unwrap()).collect()
}

#[test]
fn sixteen_nodes_follow_the_dollar_in_either_precision() {
    let (returns, expected) = (USD.returns(), USD.expected("filtered_mean"));
    for level in compiled_levels() {
        let double =
            run(&mut USD.model().grid_filter::<16>().unwrap().with_simd_level(level), &returns);
        let single = USD.model().cast::<f32>().grid_filter::<16>().unwrap();
        let single = run(&mut single.with_simd_level(level), &returns);
        assert_close(rms_gap(&means(&double), &expected), 0.0, 0.012);
        assert_all_close(&means(&single), &means(&double), 1e-3);
        assert!(double.iter().all(|estimate| !estimate.health.collapsed));
    }
}

#[test]
fn sixty_four_nodes_follow_the_franc_through_its_shock() {
    let (returns, model) = (CHF.returns(), CHF.model());
    for grid in [model.grid::<64>(RowMatching::new()), model.grid::<64>(EvenGrid::new())] {
        let (mut filter, smoother) =
            grid.map(|grid| (grid.filter(), grid.filter().smoother())).unwrap();
        let (filtered, smoothed) = (run(&mut filter, &returns), smoother.smooth(&returns).unwrap());
        assert_close(filter.log_likelihood(), CHF.log_likelihood, 0.1);
        assert_close(smoothed.log_likelihood, filter.log_likelihood(), 1e-9);
        assert_close(rms_gap(&means(&filtered), &CHF.expected("filtered_mean")), 0.0, 0.005);
        assert_close(
            rms_gap(&means(&smoothed.estimates), &CHF.expected("smoothed_mean")),
            0.0,
            0.005,
        );
    }
}

#[test]
fn a_narrow_grid_reports_the_shock_and_little_else() {
    let estimates = run(&mut CHF.model().grid_filter::<16>().unwrap(), &CHF.returns());
    assert!(estimates[franc_shock()].health.out_of_range);
    assert!(estimates[..1000].iter().all(|estimate| estimate.health.is_sound()));
}

#[test]
fn a_sharp_observation_on_a_coarse_grid_is_reported() {
    let model = LocalLevel::new(1e-4, 1.0, 0.0, 1.0).unwrap();
    let mut filter = model.grid::<16>(EvenGrid::over(&[(-7.5, 7.5)])).unwrap().filter();
    assert!(run(&mut filter, &[[0.4], [1.6]])[1].health.collapsed);
}

/// Not reversible, not centred, and with correlated noise.
pub fn spiral() -> LinearModel<f64, 2, 2> {
    LinearModel::new(
        (Vector2::new(0.5, -0.5), Matrix2::new(1.0, 0.2, 0.2, 0.8)),
        (Matrix2::new(0.6, 0.3, -0.2, 0.5), Matrix2::new(1.0, 0.3, 0.3, 0.7)),
        (Matrix2::new(1.0, 0.5, 0.0, 1.0), Matrix2::new(2.0, 0.4, 0.4, 1.5)),
    )
    .unwrap()
}

#[test]
fn health_looks_at_each_state_and_each_reading() {
    let first = |noise: Matrix2<f64>, y: [f64; 2]| {
        let unit = Matrix2::identity();
        let model = LinearModel::new((Vector2::zeros(), unit), (0.5 * unit, unit), (unit, noise));
        let grid =
            model.unwrap().grid_in::<Dense<f64, 900, Heap>>(EvenGrid::over(&[(-7.0, 7.0); 2]));
        grid.unwrap().filter().step(y).unwrap().health
    };
    // One state falls on a single value, while the other stays spread over many nodes.
    assert!(first(Matrix2::new(1e-3, 0.0, 0.0, 9.0), [0.25, 0.0]).collapsed);
    // What is typical of a reading depends on which of its parts are there. From the last node,
    // the log-densities of 25 and 27 fall short by about (7² + 18²) / 2 = 187 and (7² + 20²) / 2 = 225.
    for other in [1e-300, 1e300] {
        let surprised = |y| first(Matrix2::new(1.0, 0.0, 0.0, other), [y, MISSING]).surprised;
        assert_eq!([0.5, 25.0, 27.0].map(surprised), [false, false, true], "{other}");
    }
}

/// At this spacing, a Gaussian's sum over the nodes errs by less than `exp(-2π²)`.
#[test]
fn two_states_with_gaps_match_kalman() {
    let model = spiral();
    let mut series = model.simulate(12, 1).unwrap().observations;
    (series[0][1], series[4], series[7][0]) = (MISSING, [MISSING; 2], MISSING);
    let exact = model.kalman_filter().smoother().smooth(&series).unwrap();
    for grid in [
        model.grid_in::<Dense<f64, 900, Heap>>(EvenGrid::new()),
        model.grid_in(RowMatching::new().with_reach(6.0)),
    ] {
        let grid = grid.unwrap();
        let (mut filter, mut kalman) =
            (grid.filter().fixed_lag_smoother::<3>(), model.kalman_filter());
        for &y in &series {
            let (found, expected) = (filter.forecast(2).unwrap(), kalman.forecast(2).unwrap());
            assert_all_close(&flat!(found.state), &flat!(expected.state), 1e-5);
            assert_all_close(&flat!(found.observation), &flat!(expected.observation), 1e-5);
            assert_all_close(
                &flat!(filter.step(y).unwrap()),
                &flat!(kalman.step(y).unwrap()),
                1e-5,
            );
        }
        assert_close(filter.log_likelihood(), exact.log_likelihood, 1e-5);
        assert_all_close(&flat!(filter.look_back(3).unwrap()), &flat!(exact.estimates[8]), 1e-5);
        let smoothed = grid.filter().smoother().smooth(&series).unwrap().estimates;
        let means = grid.filter().smoother().expectations(&series, Vector2::from).unwrap();
        for t in 0..series.len() {
            assert_all_close(&flat!(smoothed[t]), &flat!(exact.estimates[t]), 1e-5);
            assert_all_close(means[t].as_slice(), smoothed[t].mean.as_slice(), 1e-12);
        }
        let Estimate { mean, covariance, .. } = smoothed[11];
        let square =
            filter.expectation(|x| Vector2::from(x) * Vector2::from(x).transpose()).unwrap();
        assert_all_close(
            square.as_slice(),
            (covariance + mean * mean.transpose()).as_slice(),
            1e-12,
        );
    }
}

#[test]
fn inputs_drive_the_filter_and_the_smoother() {
    let model = crate::models::Brownian::default();
    let series = [[0.0], [2.5], [MISSING], [1.0]];
    let inputs = [[0.0, 0.0], [1.0, 2.0], [0.5, -1.0], [2.0, 0.0]];
    let grid = model.grid::<61>(EvenGrid::over(&[(-12.0, 14.0)])).unwrap();
    let found = grid.filter().smoother().smooth_with(&series, &inputs).unwrap();
    let expected = model.kalman_filter().smoother().smooth_with(&series, &inputs).unwrap();
    for t in 0..4 {
        assert_all_close(&flat!(found.estimates[t]), &flat!(expected.estimates[t]), 1e-6);
    }
    assert_streams_without_allocating(&mut grid.filter(), &series, &inputs);
    let error = model.grid_filter::<61>().unwrap_err();
    assert!(error.to_string().ends_with("state one with `EvenGrid::over`"));
}

#[test]
fn time_varying_transitions_match_a_plain_dense_filter() {
    let model = NonlinearGrowth::default();
    let series = model.simulate(15, 1).unwrap().observations;
    let (expected, log_likelihood) = dense_filter(
        (-45.0, 45.0, 1500),
        series.len(),
        |x| normal_log_density(x, 0.0, 2f64.sqrt()).exp(),
        |t, x, next| {
            let mean = x / 2.0 + 25.0 * x / (1.0 + x * x) + 8.0 * (1.2 * (t - 1) as f64).cos();
            normal_log_density(next, mean, 10f64.sqrt()).exp()
        },
        |t, x| normal_log_density(series[t][0], 0.05 * x * x, 1.0).exp(),
    );
    let mut filter = model.grid_in::<Dense<f64, 900, Heap>>(EvenGrid::new()).unwrap().filter();
    assert_all_close(&means(&run(&mut filter, &series)), &expected, 1e-3);
    assert_close(filter.log_likelihood(), log_likelihood, 1e-3);
}

#[test]
fn leverage_reads_the_return_and_averages_over_a_missing_one() {
    let (phi, sigma, rho) = (0.9, 0.4, -0.6);
    let model = StochVolLeverage::new(0.0, phi, sigma, rho).unwrap();
    let series = [[-2.0], [0.3], [1.5], [MISSING], [-0.4]];
    let (expected, _) = dense_filter(
        (-7.0, 7.0, 400),
        series.len(),
        |x| normal_log_density(x, 0.0, sigma / (1.0 - phi * phi).sqrt()).exp(),
        |t, x, next| match series[t - 1][0] {
            y if y.is_nan() => normal_log_density(next, phi * x, sigma).exp(),
            y => {
                let mean = phi * x + sigma * rho * y / (x / 2.0).exp();
                normal_log_density(next, mean, sigma * (1.0 - rho * rho).sqrt()).exp()
            }
        },
        |t, x| normal_log_density(series[t][0], 0.0, (x / 2.0).exp()).exp().min(1e9),
    );
    let found = means(&run(&mut model.grid_filter::<64>().unwrap(), &series));
    assert_all_close(&found[..4], &expected[..4], 1e-5);
    // Each row averages 64 draws, and some 8 rows share the weight.
    assert_close(found[4], expected[4], ERRORS * sigma * rho.abs() / (64.0 * 8.0f64).sqrt());
}

#[test]
fn streaming_does_not_allocate() {
    let mut filter =
        USD.model().grid::<16>(RowMatching::new()).unwrap().filter().fixed_lag_smoother::<2>();
    assert_streams_without_allocating(&mut filter, &[[0.1], [MISSING], [40.0]], &[[]; 3]);
    assert_eq!(filter.expectation(|[x]| x), Err(Error::NoEstimate));
    let count = allocations(|| {
        (0..3).for_each(|_| assert!(filter.step([0.1]).is_ok()));
        assert!(filter.look_back(2).is_ok() && filter.look_back(3).is_err());
        filter.expectation(|[x]| x).unwrap();
    });
    assert_eq!(count, 0);
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn any_float_gives_a_finite_estimate_or_an_error_that_changes_nothing(values in any_floats()) {
        assert_repeatable(&USD.model().grid_filter::<16>().unwrap(), &values);
        assert_repeatable(&USD.model().cast().grid_filter::<16>().unwrap(), &singles(&values));
    }
}
