//! The calibration's own figures, against what algebra says of a right and of a wrong filter.

use statefold::calibration::Calibration;
use statefold::models::LocalLevel;
use statefold::{Error, prelude::*};

use crate::support::{ERRORS, assert_close};

const RUNS: usize = 4000;

/// With one step to a run, the errors are independent.
fn first_steps() -> Calibration<LocalLevel> {
    Calibration::new(&LocalLevel::new(1.0, 1.0, 1e3, 1.0).unwrap(), 1).with_runs(RUNS)
}

fn assert_share(found: f64, expected: f64) {
    assert_close(found, expected, ERRORS * (expected * (1.0 - expected) / RUNS as f64).sqrt());
}

#[test]
fn a_right_filter_has_the_figures_of_a_normal_law() {
    let filter = LocalLevel::new(1.0, 1.0, 1e3, 1.0).unwrap().cast::<f32>().kalman_filter();
    let report = first_steps().of_filter(filter.clone()).unwrap();
    let level = &report.states[0];
    assert!(report.is_calibrated() && report.sound_steps == RUNS && level.name == "level");
    assert_close(level.deviation, 0.5f64.sqrt(), 1e-6);
    assert_close(level.normalised_squared_error, 1.0, ERRORS * (2.0 / RUNS as f64).sqrt());
    assert_share(level.coverage, 0.95);
    let blind = first_steps().with_gaps(|_, _| true).of_filter(filter).unwrap();
    assert_close(blind.states[0].deviation, 1.0, 1e-6);
}

#[test]
fn a_filter_that_is_too_sure_is_found_out() {
    // The same gain and a fifth of the deviation, so the limit is one true deviation.
    let filter = LocalLevel::new(0.04, 1.0, 1e3, 0.04).unwrap().kalman_filter();
    let report = first_steps().of_smoother(filter.smoother()).unwrap();
    assert!(!report.is_calibrated() && report.to_string().contains("not calibrated"));
    assert_share(report.wrong_share(), 0.3173);
}

#[test]
fn warnings_and_failures_are_counted_and_not_judged() {
    let lost =
        first_steps().of_filter(LocalLevel::new(1.0, 1.0, 0.0, 1.0).unwrap().kalman_filter());
    let lost = lost.unwrap();
    assert_eq!((lost.steps, lost.sound_steps, lost.is_calibrated()), (RUNS, 0, false));
    let filter = LocalLevel::new(0.0, 0.0, 0.0, 0.0).unwrap().kalman_filter();
    let failed = first_steps().of_filter(filter.clone()).unwrap();
    assert_eq!(failed.failed_runs, RUNS);
    assert!(matches!(failed.first_error, Some(Error::NoiselessObservation { .. })));
    assert!(matches!(
        first_steps().with_runs(0).of_filter(filter),
        Err(Error::TooLittleData { .. })
    ));
}
