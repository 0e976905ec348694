//! The same log, with the same gates, goes to the smoother and to `fit`.

use statefold::learn::Fitting;
use statefold::models::LocalLevel;
use statefold::prelude::*;
use statefold::running::{Gate, Gated, Verdict};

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

#[test]
fn a_fit_through_a_gate_is_the_plain_fit_on_clean_data() {
    let data = LocalLevel::new(1e6, 1e4, 0.0, 1.0).unwrap().simulate(1000, 1).unwrap().observations;
    let fit = |probability: f64| {
        let fitting = Fitting::new().with_fixed(&[
            LocalLevel::<f64>::PARAMETERS[2].name,
            LocalLevel::<f64>::PARAMETERS[3].name,
        ]);
        let build = |model: &LocalLevel| {
            Gated::new(model.kalman_filter(), [Gate::reject(0..1, probability)])
        };
        LocalLevel::fit_with(&data, fitting, build).unwrap().model.parameters()[0]
    };
    // A gate that never closes gives the plain fit, whose standard error is about 5%.
    assert_close(fit(1e-3) / fit(1e-300), 1.0, 0.05);
}
