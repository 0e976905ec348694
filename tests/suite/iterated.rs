//! Iterated filtering, against the exact likelihoods of a grid.

use statefold::Error;
use statefold::learn::{Fitting, IterateExt};
use statefold::models::{StochVol, TwoRegimes};
use statefold::prelude::*;

use crate::support::{ERRORS, USD, assert_close};

fn exact(model: &StochVol, returns: &[[f64; 1]]) -> f64 {
    let mut filter = model.grid_filter::<64>().unwrap();
    returns.iter().map(|&y| filter.step(y).unwrap().log_density).sum()
}

#[test]
fn eur_usd_ends_within_two_units_of_the_exact_maximum() {
    let returns = USD.returns();
    let fit = StochVol::<f64>::fit_iterated::<1024>(&returns, 1).unwrap();
    let (reached, error) = (exact(&fit.model, &returns), fit.monte_carlo_error.unwrap());
    assert!(fit.converged && reached > -5366.09 - 2.0, "{reached} from {fit}");
    assert!(error > 0.0 && error < 1.0);
    assert_close(fit.log_likelihood, reached, ERRORS * error);
    assert_eq!(fit.trace.len(), fit.iterations);
    assert!(fit.trace[0].1[1] < 0.9 && fit.trace[fit.iterations - 1].1[1] > 0.98);
    assert!(fit.to_string().contains(&format!("± {error:.3}, converged")), "{fit}");
}

fn short_series(unit: f64) -> Vec<[f64; 1]> {
    let truth = StochVol::new(2.0 * unit.ln(), 0.9, 0.5).unwrap();
    truth.simulate(400, 1).unwrap().observations
}

#[test]
fn estimates_and_errors_are_those_of_the_exact_fit_in_any_units() {
    for unit in [1e-5, 1e3] {
        let returns = short_series(unit);
        let best = StochVol::<f64>::fit(&returns, |model| model.grid_filter::<64>()).unwrap();
        let fit = StochVol::<f64>::fit_iterated::<1024>(&returns, 1).unwrap();
        assert!(fit.converged && exact(&fit.model, &returns) > best.log_likelihood - 1.0, "{fit}");
        for (found, expected) in
            fit.standard_errors.unwrap().iter().zip(best.standard_errors.unwrap())
        {
            assert!((0.5..2.0).contains(&(found / expected)), "{found} against {expected}");
        }
    }
}

#[test]
fn a_search_that_stops_short_says_so_and_a_seed_repeats_itself() {
    let (returns, start) = (short_series(1.0), StochVol::new(0.0, 0.3, 0.5).unwrap());
    let options = || Fitting::new().with_start(start).with_fixed(&["mu"]).with_iterations(3);
    let fit = |fitting, seed| StochVol::fit_iterated_with::<1024>(&returns, fitting, seed);
    let timid = fit(options().with_perturbation(0.01).with_starts(2), 1).unwrap();
    assert!(!timid.converged && timid.standard_errors.is_none(), "{timid}");
    assert!(timid.trace.len() == 3 && timid.starts.len() == 2 && timid.model.mu() == 0.0);
    assert_eq!(fit(options(), 1), fit(options(), 1));
    assert_ne!(fit(options(), 1), fit(options(), 2));
    assert!(matches!(fit(options().with_replicates(1), 1), Err(Error::TooLittleData { .. })));
    assert!(matches!(fit(options().with_perturbation(0.0), 1), Err(Error::OutOfRange { .. })));
}

#[test]
fn transition_probabilities_stay_valid_on_the_way_to_the_maximum() {
    let series = crate::regime_fits::growth();
    let fit = TwoRegimes::<f64>::fit_iterated::<1024>(&series, 1).unwrap();
    let mut filter = fit.model.grid_filter::<2>().unwrap();
    let reached: f64 = series.iter().map(|&y| filter.step(y).unwrap().log_density).sum();
    assert!(reached > -238.33343 - 2.0, "{reached} from {fit}");
    assert!(fit.trace.iter().all(|(_, values)| (values[0] + values[1] - 1.0).abs() < 1e-14));
}

model! {
    /// A count that grows or dies out, so that a wrong rate loses the data at once.
    struct Outbreak {
        param growth > 0 = 3;
        state cases;
        obs reports;
        init { cases ~ Normal(5, 0.05); }
        step { next(cases) ~ Normal(cases + ln(growth), 0.02); }
        observe { reports ~ Normal(cases, 0.1); }
    }
}

#[test]
fn a_start_at_which_the_filter_is_lost_still_leads_to_the_maximum() {
    let reports = Outbreak::new(1.1).unwrap().simulate(40, 1).unwrap().observations;
    let best = Outbreak::<f64>::fit(&reports, |model| Ok(model.kalman_filter())).unwrap();
    let fitting = Fitting::new().with_start(Outbreak::default());
    let fit = Outbreak::fit_iterated_with::<1024>(&reports, fitting, 1).unwrap();
    let mut exact = fit.model.kalman_filter();
    let reached: f64 = reports.iter().map(|&y| exact.step(y).unwrap().log_density).sum();
    assert!(fit.converged && reached > best.log_likelihood - 1.0, "{fit}");
}
