//! First states, against algebra in 60 digits and closed forms.

use statefold::grid::EvenGrid;
use statefold::{Error, prelude::*};

use crate::support::{ERRORS, MISSING, assert_close};

model! {
    /// An autoregression with a triple root.
    struct Clustered {
        param root;
        state x[3];
        obs y;
        init { x ~ Stationary; }
        step {
            next(x[0]) ~ Normal(3 * root * x[0] - 3 * root * root * x[1] + root * root * root * x[2], 1);
            next(x[1..3]) = x[0..2];
        }
        observe { y ~ Normal(x[0], 0.5); }
    }
}

#[test]
fn clustered_roots_keep_their_digits_and_a_unit_root_is_named() -> Result<(), Error> {
    // The roots are 1 - 2⁻ᵏ, whose coefficients are exact in floats.
    for (k, variance, log_likelihood) in
        [(7, 6.46778176907e+09, -35.6637414), (10, 2.11209395708e+14, -45.0492988)]
    {
        let mut filter = Clustered::new(1.0 - 0.5f64.powi(k))?.kalman_filter();
        assert_close(filter.clone().step([MISSING])?.covariance[0] / variance, 1.0, 1e-7);
        for t in (0..12).map(f64::from) {
            filter.step([3.0 * (0.4 * t).sin() + t])?;
        }
        assert_close(filter.log_likelihood(), log_likelihood, 1e-5);
    }
    assert!(Clustered::new(1.0 - 0.5f64.powi(15)).is_err(), "too near to tell");
    let refusal = Clustered::new(1.0).unwrap_err().to_string();
    assert!(refusal.contains("unit root") && !refusal.contains("NaN"), "{refusal}");
    Ok(())
}

model! {
    /// Two first states: one that the nodes resolve, and one that lies between two of them.
    struct Beside {
        state x, z;
        obs y[2];
        init { x ~ Normal(0, 1); z ~ Uniform(-0.4, 0.4); }
        step { next(x) ~ Normal(x, 1); next(z) ~ Normal(z, 1); }
        observe { y ~ Normal([x, z], [1, 0.1]); }
    }
}

#[test]
fn a_grid_starts_from_the_density_and_only_where_that_is() -> Result<(), Error> {
    let nodes = EvenGrid::over(&[(-6.0, 12.0), (0.0, 1.0)]).with_shape(&[40, 2]);
    let estimate = Beside::new()?.grid::<80>(nodes)?.filter().step([2.0, 1.0])?;
    assert_close(estimate.mean[0], 1.0, 1e-6);
    assert_eq!(estimate.mean[1], 0.0);
    Ok(())
}

model! {
    struct Level {
        state x;
        obs y;
        init { x ~ Stationary; }
        step { next(x) ~ Normal(100 + 0.6 * (x - 100), 0.8); }
        observe { y ~ Normal(x, 1); }
    }
}

#[test]
fn a_switching_model_starts_from_the_long_run_law() -> Result<(), Error> {
    let first = Level::new()?.fit_switching::<2>(1)?.filter().step([100.0])?;
    // The start is fitted to 6000 rows, which give a variance within 1.8%.
    assert_close(first.covariance[0], 0.5, ERRORS * 0.018 * 0.5);
    assert_close(first.log_density, -1.2655, ERRORS * 0.018 / 2.0);
    Ok(())
}
