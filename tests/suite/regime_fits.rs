//! Learning models with regimes: against statsmodels' `MarkovRegression`, and closed forms.

use statefold::Error;
use statefold::learn::{Fit, Fitting, Sampling};
use statefold::models::{MarkovRegression, TwoRegimes};
use statefold::prelude::*;

use crate::support::{ERRORS, assert_all_close, assert_close, column};

pub fn growth() -> Vec<[f64; 1]> {
    let csv = include_str!("../../examples/data/us_gdp_growth.csv");
    column(csv, "growth").into_iter().map(|y| [y]).collect()
}

const MAXIMUM: f64 = -238.33343;

fn fit_growth(series: &[[f64; 1]], fitting: Fitting<'_, TwoRegimes>) -> Fit<TwoRegimes> {
    TwoRegimes::fit_with(series, fitting, |model| model.grid_filter::<2>()).unwrap()
}

#[test]
fn us_growth_gets_its_two_regimes_in_any_units() {
    for (unit, origin) in
        [(1.0, 0.0), (0.01, 0.0), (1e-7, 0.0), (1e6, 0.0), (1.0, 100.0), (1e-3, -1e6)]
    {
        let series: Vec<_> = growth().iter().map(|[y]| [unit * (origin + y)]).collect();
        let fit = fit_growth(&series, Fitting::new());
        assert!(fit.converged && fit.warnings.is_empty() && fit.evaluations < 1000, "{fit:?}");
        assert_close(fit.log_likelihood + series.len() as f64 * unit.ln(), MAXIMUM, 1e-5);

        let (model, errors) = (fit.model, fit.standard_errors.unwrap());
        let calm = usize::from(model.variance()[1] < model.variance()[0]);
        let expected = [
            (calm, [0.94095, 0.81684, 0.15775], [0.031502, 0.052187, 0.032330]),
            (1 - calm, [0.96389, 0.74725, 1.19438], [0.023501, 0.101892, 0.170603]),
        ];
        for (k, values, deviations) in expected {
            let (stay, variance) = (model.moves()[k][k], model.variance()[k] / (unit * unit));
            assert_all_close(&[stay, model.mean()[k] / unit - origin, variance], &values, 2e-4);
            let found = [errors[2 * k], errors[4 + k] / unit, errors[6 + k] / (unit * unit)];
            assert_all_close(&found, &deviations, 5e-4);
            assert_close(errors[2 * k + 1], errors[2 * k], 1e-12);
            assert_close(model.moves()[k].iter().sum(), 1.0, 1e-15);
        }
    }
}

#[test]
fn identical_regimes_are_a_saddle_and_not_the_top() {
    // At the sample's own mean and variance, every slope is zero.
    for stay in [0.5, 0.9] {
        let moves = [[stay, 1.0 - stay], [1.0 - stay, stay]];
        let start = TwoRegimes::new(moves, [0.775806; 2], [0.770144; 2]).unwrap();
        let fit = fit_growth(&growth(), Fitting::new().with_start(start));
        assert!(fit.converged, "{fit}");
        assert_close(fit.log_likelihood, MAXIMUM, 1e-5);
    }
}

model! {
    /// The same model, as someone else might spell it.
    struct Stays {
        param p in (0, 1) = 0.9;
        param q in (0, 1) = 0.9;
        param level[2];
        param deviation[2] > 0;
        state regime: 0..2;
        obs y;
        let moves = [[p, 1 - p], [1 - q, q]];
        init { regime ~ Categorical([1 - q, 1 - p]); }
        step { next(regime) ~ Categorical(moves[regime]); }
        observe { y ~ Normal(level[regime], deviation[regime]); }
    }
}

#[test]
fn the_spelling_of_a_model_does_not_matter() {
    let fit = Stays::<f64>::fit(&growth(), |model| model.grid_filter::<2>()).unwrap();
    assert!(fit.converged, "{fit}");
    assert_close(fit.log_likelihood, MAXIMUM, 1e-5);
}

#[test]
fn several_starts_find_a_maximum_that_one_misses() {
    // From its own start, statsmodels stops at -235.049; with 20 random ones, at -228.820075.
    let series = growth();
    let fit = |fitting: Fitting<'_, _>| {
        let fitting = fitting.with_inputs(&series[..series.len() - 1]);
        MarkovRegression::<f64>::fit_with(&series[1..], fitting, |model| model.grid_filter::<2>())
    };
    let moves = [[0.34, 0.66], [0.12, 0.88]];
    let lesser = MarkovRegression::new(moves, [0.73, 0.5], [0.085, 0.335], [0.0063, 0.81]).unwrap();
    assert_close(fit(Fitting::new().with_start(lesser)).unwrap().log_likelihood, -235.048919, 1e-5);
    let several = fit(Fitting::new().with_start(lesser).with_starts(12)).unwrap();
    assert_eq!(several.starts.len(), 12);
    assert_close(several.starts[0], -235.048919, 0.05);
    for found in [several, fit(Fitting::new()).unwrap()] {
        assert!(found.converged && found.to_string().contains("starts ended at this height"));
        assert_close(found.log_likelihood, -228.820075, 1e-5);
    }
    assert!(matches!(fit(Fitting::new().with_starts(0)), Err(Error::TooLittleData { .. })));
}

model! {
    /// Independent draws from four values, which the readings give away.
    struct Die {
        param chance[4]: Probabilities;
        state face: 0..4;
        obs y;
        init { face ~ Categorical(chance); }
        step { next(face) ~ Categorical(chance); }
        observe { y ~ Normal(face, 0.05); }
    }
}

fn throws(counts: [usize; 4]) -> Vec<[f64; 1]> {
    (0..4).flat_map(|face| vec![[face as f64]; counts[face]]).collect()
}

#[test]
fn probabilities_get_the_multinomial_estimates_and_covariance() {
    let fit = |counts, fitting| {
        Die::<f64>::fit_with(&throws(counts), fitting, |m| m.grid_filter::<4>()).unwrap()
    };
    let (found, shares) = (fit([5, 20, 10, 15], Fitting::new()), [0.1, 0.4, 0.2, 0.3]);
    assert_all_close(&found.model.chance(), &shares, 1e-5);
    for (i, row) in found.covariance.unwrap().iter().enumerate() {
        let expected = [0, 1, 2, 3].map(|j| shares[i] * (f64::from(i == j) - shares[j]) / 50.0);
        assert_all_close(row, &expected, 2e-5);
    }

    let start = Die::new([0.2, 0.1, 0.3, 0.4]).unwrap();
    let held = fit([5, 20, 10, 15], Fitting::new().with_start(start).with_fixed(&["chance[1]"]));
    assert_all_close(&held.model.chance(), &[0.15, 0.1, 0.3, 0.45], 1e-5);
    assert_eq!(held.standard_errors.unwrap()[1], 0.0);

    for (counts, name) in [([10, 0, 20, 20], "chance[1]"), ([10, 20, 20, 0], "chance[3]")] {
        let edge = fit(counts, Fitting::new());
        assert!(
            edge.converged && edge.standard_errors.is_some() && edge.on_bounds == [name],
            "{edge}"
        );
        assert_all_close(&edge.model.chance(), &counts.map(|count| count as f64 / 50.0), 1e-4);
    }
}

#[test]
fn sampled_probabilities_follow_the_dirichlet_posterior() {
    // So few throws that a wrong Jacobian would show.
    let (counts, sampling) = ([1, 4, 0, 2], Sampling::new(1).with_draws(5000));
    let posterior =
        Die::<f64>::sample_posterior(&throws(counts), sampling, |m, _| m.grid_filter::<4>())
            .unwrap();
    for k in 0..4 {
        let (mean, size) = ((counts[k] + 1) as f64 / 11.0, posterior.effective_sample_size[k]);
        let variance = mean * (1.0 - mean) / 12.0;
        assert!(size > 500.0);
        assert_close(posterior.mean[k], mean, ERRORS * (variance / size).sqrt());
        // A beta law's kurtosis is at most 6 here.
        assert_close(posterior.covariance[k][k] / variance, 1.0, ERRORS * (5.0 / size).sqrt());
    }
    let valid = |draw: &[f64; 4]| (draw.iter().sum::<f64>() - 1.0).abs() < 1e-14;
    assert!(posterior.chains.iter().flatten().all(valid));
}
