//! The ready models, against statsmodels 0.15, filterpy and a dense grid.

use statefold::models::{
    HedgeRatio, ManoeuvringTarget, NelsonSiegel, SeasonalTrend, StochVolJumps,
};
use statefold::prelude::*;

use crate::regime_fits::growth;
use crate::support::{
    CHF, assert_all_close, assert_close, column, dense_filter, franc_shock, normal_log_density,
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
