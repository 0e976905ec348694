//! Fits that must be trusted: in any units, on bounds, along narrow valleys and off saddles.

use proptest::prelude::*;
use statefold::learn::{Fit, Fitting};
use statefold::models::LocalLevel;
use statefold::prelude::*;

use crate::support::{assert_all_close, assert_close, column, mean, seeded};

model! {
    /// A stationary AR(1) with a mean, seen without noise.
    struct Autoregression {
        param mu;
        param phi in (-1, 1);
        param sigma > 0;
        state x;
        obs y;
        init { x ~ Normal(mu, sigma / sqrt(1 - phi * phi)); }
        step { next(x) ~ Normal(mu + phi * (x - mu), sigma); }
        observe { y = x; }
    }
}

#[test]
fn five_numbers_get_the_same_fit_in_any_units() {
    for (unit, origin) in [(1.0, 0.0), (1e5, 0.0), (1e7, 0.0), (1e-9, 0.0), (1.0, 1e7), (1e30, 0.0)]
    {
        let series = [1.0, 3.0, 2.0, 5.0, 4.0].map(|y| [origin + unit * y]);
        let fit = Autoregression::<f64>::fit(&series, |model| Ok(model.kalman_filter())).unwrap();
        let [mu, phi, sigma] = fit.model.parameters();
        assert!(fit.converged && fit.standard_errors.is_some(), "{fit}");
        assert_all_close(
            &[(mu - origin) / unit, phi, sigma / unit],
            &[3.0, 0.0, 2f64.sqrt()],
            1e-3,
        );
    }
}

fn fit_level(series: &[[f64; 1]], vague: f64) -> Fit<LocalLevel> {
    let fitting = Fitting::new()
        .with_start(LocalLevel::new(1.0, 1.0, 0.0, vague).unwrap())
        .with_fixed(&["initial_mean", "initial_variance"]);
    LocalLevel::fit_with(series, fitting, |model| Ok(model.kalman_filter())).unwrap()
}

#[test]
fn a_variance_on_its_bound_is_named_and_has_no_error_of_its_own() {
    for unit in [1.0, 1e-6, 1e6] {
        let series: Vec<_> = (0..10).map(|t| [unit * f64::from(1 - t % 2 * 2)]).collect();
        let fit = fit_level(&series, 1e9 * unit * unit);
        let errors = fit.standard_errors.as_ref().unwrap_or_else(|| panic!("{fit}"));
        assert!(fit.converged && errors[1] == 0.0, "{fit}");
        assert_close(errors[0] / (unit * unit), 10.0 / 9.0 * (2.0f64 / 9.0).sqrt(), 1e-3);
        assert_close(fit.model.observation_variance() / (unit * unit), 10.0 / 9.0, 1e-3);
        assert_eq!(fit.model.level_variance(), 0.0);
        assert!(fit.to_string().contains("0.00000e0 on its bound"), "{fit}");
    }
}

#[test]
fn a_variance_that_starts_on_a_plateau_leaves_it() {
    let flow = column(include_str!("../data/nile.csv"), "volume");
    let flow: Vec<_> = flow.into_iter().map(|y| [y]).collect();
    for (noise, drift) in [(2e4, 1e-30), (1e-30, 2e4), (0.0, 1.0), (1e20, 1e-20)] {
        let fitting = Fitting::new()
            .with_start(LocalLevel::new(noise, drift, 0.0, 1e10).unwrap())
            .with_fixed(&["initial_mean", "initial_variance"]);
        let fit = LocalLevel::fit_with(&flow, fitting, |model| Ok(model.kalman_filter())).unwrap();
        assert!(fit.converged, "{fit}");
        assert_all_close(&fit.model.parameters()[..2], &[15098.5, 1469.2], 3.0);
    }
}

#[test]
fn a_likelihood_without_a_top_is_not_called_converged() {
    // The line fits without error, so the likelihood grows for ever as the noise shrinks.
    let inputs: Vec<_> = (0..20).map(|t| [0.1 * f64::from(t)]).collect();
    let series: Vec<_> = inputs.iter().map(|[u]| [1.0 + 3.0 * u]).collect();
    let fit = fit_regression::<f64>(&series, &inputs, &["loading", "phi"]);
    assert!(!fit.converged && fit.standard_errors.is_none(), "{fit}");
    assert!(fit.to_string().contains("no maximum"), "{fit}");
}

model! {
    /// A regression with an AR(1) in its errors. The loading starts at 0, which is a saddle.
    struct Regression {
        param intercept, slope, loading;
        param phi in (-1, 1);
        param variance > 0;
        state x;
        obs y;
        input u;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(phi * x, sqrt(1 - phi * phi)); }
        observe { y ~ Normal(intercept + slope * u + loading * x, sqrt(variance)); }
    }
}

fn fit_regression<T: Real>(
    series: &[[f64; 1]],
    inputs: &[[f64; 1]],
    fixed: &[&'static str],
) -> Fit<Regression<T>> {
    let [series, inputs] =
        [series, inputs].map(|rows| rows.iter().map(|row| row.map(T::of)).collect::<Vec<_>>());
    let fitting = Fitting::new().with_inputs(&inputs).with_fixed(fixed);
    Regression::<T>::fit_with(&series, fitting, |model| Ok(model.kalman_filter())).unwrap()
}

fn regression_data(loading: f64, seed: u64) -> (Vec<[f64; 1]>, Vec<[f64; 1]>) {
    let inputs: Vec<_> = (0..300).map(|t| [(1.7 * f64::from(t)).sin()]).collect();
    let truth = Regression::new(0.5, 2.0, loading, 0.8, 0.5).unwrap();
    (truth.simulate_with(&inputs, seed).unwrap().observations, inputs)
}

#[test]
fn a_regression_on_an_input_far_from_zero_is_least_squares() {
    let (series, inputs) = regression_data(0.0, 1);
    let (y, u, count) = (series.as_flattened(), inputs.as_flattened(), series.len() as f64);
    let product = |a: &[f64], b: &[f64]| {
        a.iter().zip(b).map(|(x, y)| x * y).sum::<f64>() - count * mean(a) * mean(b)
    };
    let slope = product(u, y) / product(u, u);
    let variance = (product(y, y) - slope * product(u, y)) / count;
    let error = (variance / product(u, u)).sqrt();
    for origin in [0.0, 1e3, 1e6, -1e7] {
        let shifted: Vec<_> = u.iter().map(|u| [origin + u]).collect();
        let fit = fit_regression::<f64>(&series, &shifted, &["loading", "phi"]);
        assert!(fit.converged && fit.evaluations < 300, "{fit:?}");
        assert_close(fit.model.slope(), slope, 2e-3 * error);
        assert_close(fit.model.variance(), variance, 1e-4);
        let (errors, centre) = (fit.standard_errors.unwrap(), origin + mean(u));
        assert_close(errors[1] / error, 1.0, 0.01);
        assert_close(errors[0] / (variance / count + (centre * error).powi(2)).sqrt(), 1.0, 0.01);
    }
}

/// Fits in other units, and compares with the plain fit in `f64` to within `slack` standard errors.
fn assert_equivariant<T: Real>(seed: u64, [unit, origin, step, zero]: [f64; 4], slack: f64) {
    let (series, inputs) = regression_data(1.0, seed);
    let plain = fit_regression::<f64>(&series, &inputs, &[]);
    let moved = fit_regression::<T>(
        &series.iter().map(|[y]| [unit * (origin + y)]).collect::<Vec<_>>(),
        &inputs.iter().map(|[u]| [step * (zero + u)]).collect::<Vec<_>>(),
        &[],
    );
    assert!(plain.converged && moved.converged, "{plain}\n{moved}");
    let shift = series.len() as f64 * unit.ln();
    assert_close(moved.log_likelihood + shift, plain.log_likelihood, slack);
    let [intercept, slope, loading, phi, variance] = moved.model.parameters();
    let slope = slope * step / unit;
    let found = [
        intercept / unit - origin + slope * zero,
        slope,
        (loading / unit).copysign(plain.model.loading()),
        phi,
        variance / (unit * unit),
    ];
    let errors = plain.standard_errors.unwrap();
    for (k, expected) in plain.model.parameters().into_iter().enumerate() {
        assert_close(found[k], expected, slack * errors[k]);
    }
    let moved_errors = moved.standard_errors.as_ref().unwrap_or_else(|| panic!("{moved}"));
    assert_close(moved_errors[1] * step / unit / errors[1], 1.0, 3.0 * slack);
    assert_close(moved_errors[3] / errors[3], 1.0, 3.0 * slack);
}

#[test]
fn a_bump_on_a_plateau_is_not_the_end_of_the_search() {
    // The first climb ends 42 below the top, with hardly any loading and `phi` near -1.
    let change =
        [1.546517735624058e-5, -1.8757244306792262, 0.49106395566267735, -38.41244963598725];
    assert_equivariant::<f32>(998, change, 0.05);
}

/// A power of ten, up to `digits` either way.
fn unit(digits: f64) -> impl Strategy<Value = f64> {
    (-digits..digits).prop_map(|power| 10f64.powf(power))
}

/// A number of up to `digits` digits, of either sign.
fn origin(digits: f64) -> impl Strategy<Value = f64> {
    (-digits..digits).prop_map(|power| 10f64.powf(power.abs()).copysign(power))
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn origin_and_units_change_a_fit_only_by_themselves(
        seed in 0..1000u64, change in (unit(12.0), origin(7.0), unit(12.0), origin(6.0)),
    ) {
        assert_equivariant::<f64>(seed, change.into(), 0.01);
    }

    #[test]
    fn in_single_precision_too_as_far_as_it_holds_the_numbers(
        seed in 0..1000u64, change in (unit(6.0), origin(2.0), unit(6.0), origin(2.0)),
    ) {
        assert_equivariant::<f32>(seed, change.into(), 0.05);
    }
}

#[test]
fn a_likelihood_that_is_lost_in_rounding_says_so() {
    let (series, inputs) = regression_data(1.0, 1);
    let series: Vec<_> = series.iter().map(|[y]| [y + 4e6]).collect();
    let fit = fit_regression::<f32>(&series, &inputs, &[]);
    assert!(!fit.converged && fit.to_string().contains("no maximum can be checked"), "{fit}");
}

const MATURITIES: [f64; 8] = [0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0];

model! {
    /// A dynamic Nelson-Siegel curve, with no defaults.
    struct Curve {
        param decay > 0;
        param centre[3];
        param phi[3] in (-1, 1);
        param shock[3] > 0;
        param noise[8] > 0;
        state factor[3];
        obs rate[8];
        let age = decay * [0.25, 0.5, 1, 2, 3, 5, 10, 20];
        let slope = hadamard(-exp_m1(-age), recip(age));
        init { factor ~ Normal(centre, hadamard(shock, recip(sqrt([1; 3] - hadamard(phi, phi))))); }
        step { next(factor) ~ Normal(centre + hadamard(phi, factor - centre), shock); }
        observe {
            rate ~ Normal(factor[0] * [1; 8] + factor[1] * slope + factor[2] * (slope - exp(-age)), sqrt(noise));
        }
    }
}

#[test]
fn a_yield_curve_is_fitted_from_the_default_start() {
    let noise = MATURITIES.map(|years| 0.004 + 0.002 / years);
    let truth =
        Curve::new(0.6, [5.0, -1.5, 0.5], [0.98, 0.95, 0.85], [0.25, 0.4, 0.7], noise).unwrap();
    let rates = truth.simulate(120, 1).unwrap().observations;
    let fit = |rates: &[[f64; 8]], fitting| {
        Curve::<f64>::fit_with(rates, fitting, |model| Ok(model.kalman_filter())).unwrap()
    };
    let best = fit(&rates, Fitting::new().with_start(truth));
    for (k, error) in best.standard_errors.unwrap().into_iter().enumerate() {
        assert_close(best.model.parameters()[k], truth.parameters()[k], 5.0 * error);
    }
    for unit in [1.0, 0.01, 1e-6, 1e4] {
        let rates: Vec<_> = rates.iter().map(|row| row.map(|rate| rate * unit)).collect();
        let found = fit(&rates, Fitting::new());
        assert!(found.converged && found.evaluations < 2500, "{found:?}");
        assert_close(found.log_likelihood + 960.0 * unit.ln(), best.log_likelihood, 1e-4);
    }
}

#[test]
fn the_summary_names_each_warning() {
    let mut series =
        LocalLevel::new(1.0, 0.1, 0.0, 1.0).unwrap().simulate(2000, 1).unwrap().observations;
    assert!(!fit_level(&series, 1e6).to_string().contains("warning"));
    series[700] = [1e4];
    let fit = fit_level(&series, 1e6);
    let mut filter = fit.model.kalman_filter();
    let raised: Vec<_> =
        series.iter().flat_map(|&y| filter.step(y).unwrap().health.warnings()).collect();
    assert!(raised.contains(&"surprised") && fit.flagged_steps.contains(&700));
    for name in raised {
        assert!(fit.to_string().contains(&format!("warning: `{name}` at")), "{fit}");
    }
}
