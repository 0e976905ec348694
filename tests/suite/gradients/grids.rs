//! Gradients on grids, against differences on the same nodes, and fits that hold and widen them.

use statefold::Heap;
use statefold::chain::Dense;
use statefold::grid::EvenGrid;
use statefold::learn::Fitting;
use statefold::models::{StochVol, StochVolLeverage, TwoRegimes};
use statefold::prelude::*;

use super::{assert_is_slope, filtered, with_gaps};
use crate::support::*;

#[test]
fn regimes() {
    let model = TwoRegimes::new([[0.9, 0.1], [0.3, 0.7]], [0.5, -1.0], [0.3, 1.5]).unwrap();
    let readings = with_gaps(model.simulate(300, 1).unwrap().observations);
    let found = model.grid_filter::<2>().unwrap().likelihood_gradient(&readings).unwrap();
    let plain = |model: &TwoRegimes| {
        filtered(model.grid_filter::<2>().unwrap().without_recovery(), (&readings, &[[]; 300]))
    };
    assert_is_slope(&model, &found, &plain, 1e-7);
    assert!(found.is_exact);
}

#[test]
fn transitions_that_change_at_each_step() {
    let model = StochVolLeverage::new(-1.0, 0.8, 0.5, -0.4).unwrap();
    let returns = model.simulate(200, 1).unwrap().observations;
    let filter = |model: &StochVolLeverage| {
        model.grid::<64>(EvenGrid::over(&[(-6.5, 4.5)])).unwrap().filter().without_recovery()
    };
    let found = filter(&model).likelihood_gradient(&returns).unwrap();
    assert_is_slope(&model, &found, &|model| filtered(filter(model), (&returns, &[[]; 200])), 1e-6);
    assert!(found.is_exact);
}

#[test]
fn matched_rows_count_their_nodes_as_fixed() {
    // The nodes are 1.6 deviations of the noise apart, so that matching tilts each row.
    let model = StochVol::new(-1.0, 0.993, 0.1).unwrap();
    let returns = with_gaps(model.simulate(300, 1).unwrap().observations);
    let filter = model.grid_filter::<64>().unwrap().without_recovery();
    let found = filter.likelihood_gradient(&returns).unwrap();
    let on_same_nodes = |model: &StochVol| {
        let mut other = model.grid_filter::<64>().unwrap().without_recovery();
        other.__take_nodes(&filter).unwrap();
        assert!(
            other.grid().nodes().zip(filter.grid().nodes()).all(|([a], [b])| (a - b).abs() < 1e-12)
        );
        filtered(other, (&returns, &[[]; 300]))
    };
    assert_is_slope(&model, &found, &on_same_nodes, 1e-4);
    assert!(found.is_exact);
}

model! {
    /// Heston's variance by Euler's method, in daily steps. Its law has a long right tail.
    struct Heston {
        param kappa > 0 = 5; param theta > 0 = 0.04; param xi > 0 = 0.3;
        state v;
        obs y;
        init { v ~ Gamma(2 * kappa * theta / xi^2, xi^2 / (2 * kappa)); }
        step { next(v) ~ Normal(v + kappa * (theta - v) / 252, xi * sqrt(max(v, 1e-3) / 252)); }
        observe { y ~ Normal(0, sqrt(max(v, 1e-3) / 252)); }
    }
}

fn stormy_returns(strength: f64) -> Vec<[f64; 1]> {
    let calm = StochVol::new(-9.0, 0.98, 0.15).unwrap().simulate(1500, 1).unwrap().observations;
    let storm = |t: usize| 1.0 + strength * (-((t as f64 - 700.0) / 40.0).powi(2)).exp();
    calm.iter().enumerate().map(|(t, [y])| [y * storm(t)]).collect()
}

#[test]
fn a_grid_is_widened_for_a_storm_beyond_its_range() {
    let (returns, start) = (stormy_returns(60.0), StochVol::new(-9.0, 0.95, 0.25).unwrap());
    let fitting = || Fitting::new().with_start(start).with_fixed(&["phi", "sigma"]);
    let fit = StochVol::fit_with(&returns, fitting(), |model| model.grid_filter::<64>()).unwrap();
    let fixed = |model: &StochVol| Ok(model.grid::<64>(EvenGrid::over(&[(-13.0, 2.0)]))?.filter());
    let wide = StochVol::fit_with(&returns, fitting(), fixed).unwrap();
    assert!(fit.converged && fit.to_string().contains("the grid was widened"), "{fit}");
    // A loss of 0.05 in log-likelihood, below which a grid stays as it is, is a third of a standard error.
    assert_close(fit.model.mu(), wide.model.mu(), wide.standard_errors.unwrap()[0] / 3.0);
    assert_close(fit.log_likelihood, wide.log_likelihood, 0.05);
}

#[test]
#[ignore = "each pass simulates the grid's range afresh, which takes half a minute in all"]
fn a_simulated_range_gives_the_fit_of_a_fixed_wide_grid() {
    let returns = stormy_returns(4.0);
    let fitting = || Fitting::new().with_start(Heston::default()).with_fixed(&["theta", "xi"]);
    let fit = Heston::fit_with(&returns, fitting(), |model| model.grid_filter::<128>()).unwrap();
    let fixed = |model: &Heston| {
        Ok(model.grid_in::<Dense<f64, 400, Heap>>(EvenGrid::over(&[(1e-3, 0.8)]))?.filter())
    };
    let wide = Heston::fit_with(&returns, fitting(), fixed).unwrap();
    let [found, expected] =
        [&fit, &wide].map(|fit| fit.standard_errors.as_ref().unwrap_or_else(|| panic!("{fit}"))[0]);
    assert_close(fit.model.kappa(), wide.model.kappa(), expected / 3.0);
    assert_close(found, expected, 0.2 * expected);
}
