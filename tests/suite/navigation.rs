//! The example's 24 states have an honest covariance, and its numbers do not change unseen.

#[path = "../../examples/navigation/aircraft.rs"]
mod aircraft;
#[path = "../../examples/navigation/flight.rs"]
mod flight;

use flight::{feed, flight, navigator, normalised_error, replay};

use crate::allocation::allocations;
use crate::support::{ERRORS, assert_close, assert_unbiased};

#[test]
fn the_normalised_error_is_chi_squared_before_during_and_after_an_outage() {
    const RUNS: u64 = 60;
    let (mut means, mut fixes) = ([0.0; 7], vec![]);
    for seed in 0..RUNS {
        let (mut filter, log) = (navigator().unwrap(), flight(30.0, 15.0..25.0, seed));
        fixes.reserve(log.len());
        let count = allocations(|| {
            for (message, truth) in &log {
                let found = feed(&mut filter, message).unwrap();
                let estimate = filter.estimate().unwrap();
                assert!(estimate.health.is_sound(), "{:?}", estimate.health);
                match found {
                    Some(found) if message.source == "fix" => fixes.push(found.normalised_square()),
                    None if message.time % 5.0 == 0.0 => {
                        means[message.time as usize / 5] +=
                            normalised_error(truth, estimate) / RUNS as f64;
                    }
                    _ => {}
                }
            }
        });
        assert_eq!(count, 0);
    }
    means
        .into_iter()
        .for_each(|mean| assert_close(mean, 24.0, ERRORS * (48.0 / RUNS as f64).sqrt()));
    assert_unbiased(fixes, 6.0);
}

/// The log is two simulated seconds, with a glitch put into one fix, and a barometer that sticks.
#[test]
fn the_kept_log_gives_the_kept_output() {
    let found = replay(include_str!("../data/navigation_log.csv")).unwrap();
    let expected = include_str!("../data/navigation_output.csv");
    let advice = "if that is meant: cargo run --release --example navigation \
        tests/data/navigation_log.csv > tests/data/navigation_output.csv";
    assert_eq!(found.lines().count(), expected.lines().count(), "{advice}");
    for (found, expected) in found.lines().zip(expected.lines()) {
        // Another machine may round the last printed digit the other way.
        let agree = |(a, b): (&str, &str)| match (a.parse::<f64>(), b.parse::<f64>()) {
            (Ok(a), Ok(b)) => (a - b).abs() <= 1.1e-5 * b.abs(),
            _ => a == b,
        };
        assert!(
            found.split(',').zip(expected.split(',')).all(agree),
            "{found}\nis not\n{expected}\n{advice}"
        );
    }
}
