//! The same log, with the same gates, goes to the smoother and to `fit`.

use statefold::learn::Fitting;
use statefold::prelude::*;
use statefold::running::{Gate, Verdict};

use super::inputs::Rover;
use super::timed::{Journey, arrivals, follower, journey};
use crate::support::{assert_all_close, assert_close};

#[test]
fn a_shuffled_log_with_glitches_is_smoothed_and_fitted_like_the_clean_steps() {
    let (Journey { log, steps, .. }, model) = (journey::<f64>(150, true), Rover::default());
    let shuffled: Vec<_> = arrivals(&log).into_iter().map(|n| log[n]).collect();
    let gate = || Gate::reject_sensor("offset", 1e-9);
    let build = |model: &Rover| follower(model.kalman_filter()).with_gate(gate());
    let line = build(&model).unwrap().timeline(&shuffled).unwrap();
    for (n, verdict) in line.verdicts.iter().enumerate() {
        assert_eq!(*verdict == Verdict::Rejected, n % 35 == 13);
        assert_eq!([line.times[n], shuffled[line.events[n]].time()], [log[n].time(); 2]);
    }

    let (observations, inputs): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
    let smoother = model.kalman_filter().smoother();
    let found = smoother.smooth_with(&line.passed, &line.inputs).unwrap();
    let expected = smoother.smooth_with(&observations, &inputs).unwrap();
    for (found, expected) in found.estimates.iter().zip(&expected.estimates) {
        assert_all_close(found.mean.as_slice(), expected.mean.as_slice(), 1e-8);
    }

    let from_afar = Fitting::new().with_start(Rover::new(5.0).unwrap()).with_inputs(&line.inputs);
    let found = Rover::fit_with(&line.observations, from_afar, build).unwrap();
    let clean = Rover::fit_with(&observations, Fitting::new().with_inputs(&inputs), build).unwrap();
    // A fifth of a standard error, since each glitch has a slight say.
    assert!(found.converged, "{found}");
    assert_close(
        found.model.wander(),
        clean.model.wander(),
        0.2 * clean.standard_errors.unwrap()[0],
    );
}
