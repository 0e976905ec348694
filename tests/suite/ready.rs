//! The ready models, against statsmodels 0.15, filterpy and a dense grid.

use statefold::models::{
    HedgeRatio, ManoeuvringTarget, NelsonSiegel, SeasonalTrend, StochVolJumps,
};
use statefold::prelude::*;

use crate::regime_fits::growth;
use crate::support::{
    CHF, assert_all_close, assert_close, dense_filter, franc_shock, normal_log_density,
};

#[test]
fn the_yield_curve_is_that_of_statsmodels() {
    let years: [f64; 8] = [0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0];
    let model =
        NelsonSiegel::new(0.6, [5.0, -1.5, 0.5], [0.98, 0.95, 0.85], [0.25, 0.4, 0.7], [0.1; 8]);
    let mut filter = model.unwrap().kalman_filter();
    let step = |t: f64| {
        let yields =
            years.map(|a| 4.0 + a.ln() / 2.0 + (0.3 * t + a).sin() / 10.0 + (0.2 * t).cos());
        filter.step_with(yields, years).unwrap()
    };
    let estimates: Vec<_> = (0..40).map(f64::from).map(step).collect();
    assert_all_close(estimates[39].mean.as_slice(), &[5.62223476, -2.3734966, 0.4857484], 1e-7);
    assert_close(filter.log_likelihood(), 104.5838231061, 1e-7);
}

#[test]
fn a_jump_is_weighed_as_on_a_dense_grid_and_spares_the_volatility() {
    let returns = &CHF.returns()[franc_shock() - 40..franc_shock() + 1];
    let ([mu, phi, sigma], chance, size) = (CHF.parameters, 0.01, 30.0);
    let normal = |x, mean, sd| normal_log_density(x, mean, sd).exp();
    let (means, log_likelihood) = dense_filter(
        (-12.0, 6.0, 200),
        returns.len(),
        |x| normal(x, mu, sigma / (1.0 - phi * phi).sqrt()),
        |_, from, x| normal(x, mu + phi * (from - mu), sigma),
        |t, x| {
            let [plain, jump] = [0.0, size * size * mu.exp()]
                .map(|extra| normal(returns[t][0], 0.0, (x.exp() + extra).sqrt()));
            (1.0 - chance) * plain + chance * jump
        },
    );
    let mut filter =
        StochVolJumps::new(mu, phi, sigma, chance, size).unwrap().grid_filter::<64>().unwrap();
    let found: Vec<_> = returns.iter().map(|&y| filter.step(y).unwrap().mean[0]).collect();
    assert_all_close(&found, &means, 0.01);
    assert_close(filter.log_likelihood(), log_likelihood, 0.01);
    assert!(found[40] < found[39] + 0.2);
}

/// The level of output, in per cent above the first quarter's.
fn output() -> Vec<f64> {
    let add = |sum: &mut f64, [y]: [f64; 1]| {
        *sum += y;
        Some(*sum)
    };
    growth().into_iter().scan(0.0, add).collect()
}

#[test]
fn the_seasonal_trend_is_that_of_statsmodels_with_a_gap_in_its_diffuse_phase() {
    let mut series: Vec<_> = output().into_iter().map(|y| [y]).collect();
    (series[2], series[50]) = ([f64::NAN], [f64::NAN]);
    let model = SeasonalTrend::new(0.1, 0.5, 0.02, 0.01).unwrap();
    let smoothed = model.kalman_filter().smoother().smooth(&series).unwrap();
    assert_close(smoothed.log_likelihood, -279.0536975152, 1e-8);
    let expected = [3.502130213, 0.65931573, -0.373911943, 0.010413662, 0.14034365];
    assert_all_close(smoothed.estimates[2].mean.as_slice(), &expected, 1e-8);
}

#[test]
fn the_hedge_ratio_is_that_of_statsmodels() {
    let mut filter = HedgeRatio::new(2.0, 1e-4, 0.01).unwrap().kalman_filter();
    let step = |(x, t): (f64, u32)| {
        filter.step_with([0.5 * x + 3.0 * (0.3 * f64::from(t)).sin()], [x]).unwrap()
    };
    let estimates: Vec<_> = output().into_iter().zip(0..).map(step).collect();
    assert_all_close(estimates[201].mean.as_slice(), &[0.480023379, 1.847401778], 1e-8);
    assert_close(filter.log_likelihood(), -382.0870240717, 1e-8);
}

#[test]
fn the_manoeuvring_target_is_that_of_filterpy() {
    let mut filter = ManoeuvringTarget::default().imm_filter();
    let step = |t: f64| {
        filter.step_with([2.0 * t + t.sin(), 0.3 * (t - 20.0).max(0.0).powi(2)], [0.5]).unwrap()
    };
    let estimates: Vec<_> = (0..30).map(f64::from).map(step).collect();
    let expected = [57.704453886, 23.910723897, 2.942402013, 9.272806554, 0.633229567];
    assert_all_close(estimates[29].mean.as_slice(), &expected, 1e-8);
}
