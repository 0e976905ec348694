//! Whole fits from default starts. `benches/markov_regression.py` times statsmodels on the first.

use statefold::models::TwoRegimes;
use statefold::prelude::*;

use crate::Race;

#[path = "../../examples/support/gdp.rs"]
mod gdp;

pub fn race(race: &mut Race) {
    let growth: Vec<_> = gdp::growth().into_iter().map(|(_, y)| [y]).collect();
    race.time("fitting/two regimes in US growth, whole", 1, || {
        let fit = TwoRegimes::<f64>::fit(&growth, |model| model.grid_filter::<2>()).unwrap();
        assert!(fit.converged && (fit.log_likelihood + 238.33343).abs() < 1e-5);
        fit.log_likelihood
    });
}
