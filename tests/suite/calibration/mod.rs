//! Whether the stated uncertainty is true.

mod bounds;
mod collinear;
mod curved;
mod explained;
mod flows;
mod hindsight;
mod manual;
mod ready;
mod report;
mod starts;

use statefold::{Error, calibration::Report};

/// At least this share of the steps must be sound, so that a standing warning does not pass.
#[track_caller]
fn assert_calibrated(report: Result<Report, Error>, least_sound: f64) -> Report {
    let report = report.unwrap();
    assert!(report.is_calibrated(), "{report}");
    assert!(report.sound_steps as f64 >= least_sound * report.steps as f64, "{report}");
    report
}
