//! An input that only a missing reading uses may be missing.

use statefold::Error;
use statefold::prelude::*;
use statefold::running::{Gate, Gated, Late};

use crate::support::MISSING;

model! {
    /// A place on a line, seen directly with a reported noise, and from a landmark.
    pub struct Rover {
        param wander > 0 = 0.5;
        state x, v;
        obs gauge[2], offset;
        input dt >= 0, push, noise[2, 2];
        input landmark >= 500;
        init { x ~ Normal(1000, 2); v ~ Normal(1, 1); }
        step { flow(dt) { d(x) = v; d(v) ~ Normal(push, wander); } }
        observe { gauge ~ MvNormal([x, v], noise); offset ~ Normal(landmark - x, 0.5); }
    }
}

const M: f64 = MISSING;

fn leaves_out_what_is_unread<F: Filter<f64, 2, 3, 7> + Resume>(mut filter: F) {
    let mut told = filter.clone();
    let all = [0.5, 0.1, 2.0, 0.3, 0.3, 1.0, 1010.0];
    let steps = [
        ([M, M, 10.0], [0.5, 0.1, M, M, M, M, 1010.0]),
        ([M, M, M], [0.5, 0.1, M, M, M, M, M]),
        ([1001.0, M, M], [0.5, 0.1, 2.0, 0.3, 0.3, 1.0, M]),
    ];
    for (y, u) in steps.into_iter().flat_map(|step| [step; 3]) {
        let (found, expected) = (filter.step_with(y, u).unwrap(), told.step_with(y, all).unwrap());
        assert!((found.mean - expected.mean).norm() < 1e-9);
        filter.restore(&filter.checkpoint()).unwrap();
    }
    let error = filter.step_with([M, M, 10.0], steps[1].1).unwrap_err();
    assert_eq!(error.to_string(), "step 9: input `landmark` is missing or not finite");
    for (k, value, name) in [(1, M, "push"), (3, f64::INFINITY, "noise[0, 1]")] {
        let mut u = all;
        u[k] = value;
        let error = filter.step_with([M; 3], u).unwrap_err();
        assert!(matches!(error, Error::NonFiniteInput { name: Some(own), .. } if own == name));
    }
    assert!(filter.forecast_with(&[steps[0].1]).is_err());
}

#[test]
fn an_unread_input_may_be_missing_and_a_needed_one_is_named() {
    let model = Rover::default();
    leaves_out_what_is_unread(model.kalman_filter());
    leaves_out_what_is_unread(model.kalman_filter().fixed_lag_smoother::<1>());
    leaves_out_what_is_unread(model.heap_particle_filter::<200>(1));
    let gated = Gated::new(model.kalman_filter(), [Gate::reject(2..3, 1e-9)]).unwrap();
    leaves_out_what_is_unread(Late::new(gated).with_window::<2>());
}
