//! The covariance of fifteen error states is honest.

#[path = "../../examples/support/navigation.rs"]
mod example;

use example::{Navigation, flight, normalised_error};
use statefold::prelude::*;

use crate::support::{ERRORS, assert_close};

#[test]
fn the_normalised_error_is_chi_squared_before_during_and_after_an_outage() {
    const RUNS: u64 = 200;
    let mut means = [0.0; 6];
    for seed in 0..RUNS {
        let mut filter = Navigation::default().extended_filter();
        for (n, (truth, fix, input)) in flight(3000, 30.0..50.0, seed).into_iter().enumerate() {
            let estimate = filter.step_with(fix, input).unwrap();
            assert!(estimate.health.is_sound());
            if n % 500 == 499 {
                means[n / 500] += normalised_error(&truth, &estimate) / RUNS as f64;
            }
        }
    }
    means
        .into_iter()
        .for_each(|mean| assert_close(mean, 15.0, ERRORS * (30.0 / RUNS as f64).sqrt()));
}
