//! A given start is the same as declaring it.

use statefold::prelude::*;

use super::inputs::Rover;
use super::timed::journey;
use crate::support::{assert_all_close, assert_close};

model! {
    /// A rover whose start is declared.
    struct Placed {
        state x, v;
        obs gauge[2], offset;
        input dt >= 0, push, noise[2, 2], landmark;
        init { [x, v] ~ MvNormal([1003, -2], [[9, -1], [-1, 0.5]]); }
        step { flow(dt) { d(x) = v; d(v) ~ Normal(push, 0.5); } }
        observe { gauge ~ MvNormal([x, v], noise); offset ~ Normal(landmark - x, 0.5); }
    }
}

fn assert_same(found: &Estimate<f64, 2>, expected: &Estimate<f64, 2>) {
    assert_all_close(found.mean.as_slice(), expected.mean.as_slice(), 1e-9);
    assert_all_close(found.covariance.as_slice(), expected.covariance.as_slice(), 1e-9);
    assert_close(found.log_density, expected.log_density, 1e-9);
}

#[test]
fn a_given_start_reaches_the_filter_its_checkpoint_and_its_smoothers() {
    // The first of these has a reading, and an elapsed time that must not count.
    let (ys, us): (Vec<_>, Vec<_>) = journey::<f64>(3, false).steps.into_iter().skip(1).unzip();
    let (fresh, mut declared) =
        (Rover::default().kalman_filter(), Placed::new().unwrap().kalman_filter());
    let mut given = fresh.clone();
    given.step_with(ys[0], us[0]).unwrap();
    assert!(given.reset_to([0.0; 2], [[1.0, 2.0], [2.0, 1.0]]).is_err() && given.steps() == 1);
    given.reset_to([1003.0, -2.0], [[9.0, -1.0], [-1.0, 0.5]]).unwrap();

    let expected = declared.clone().smoother().smooth_with(&ys, &us).unwrap().estimates;
    let found = given.clone().smoother().smooth_with(&ys, &us).unwrap().estimates;
    found.iter().zip(&expected).for_each(|(found, expected)| assert_same(found, expected));
    let gradient = given.likelihood_gradient_with(&ys, &us).unwrap();

    let (mut restored, mut lagged) = (fresh.clone(), given.clone().fixed_lag_smoother::<1>());
    restored.restore(&given.checkpoint()).unwrap();
    for (&y, &u) in ys.iter().zip(&us) {
        let expected = declared.step_with(y, u).unwrap();
        for found in [given.step_with(y, u), restored.step_with(y, u), lagged.step_with(y, u)] {
            assert_same(&found.unwrap(), &expected);
        }
    }
    assert_close(gradient.log_likelihood, declared.log_likelihood(), 1e-9);
    let height = |wander: f64| {
        let mut filter = Rover::new(wander).unwrap().kalman_filter();
        filter.reset_to([1003.0, -2.0], [[9.0, -1.0], [-1.0, 0.5]]).unwrap();
        ys.iter().zip(&us).map(|(&y, &u)| filter.step_with(y, u).unwrap().log_density).sum::<f64>()
    };
    assert_close(gradient.gradient[0], (height(0.5001) - height(0.4999)) / 2e-4, 1e-4);
    given.reset();
    assert_eq!(given.step_with(ys[0], us[0]), fresh.clone().step_with(ys[0], us[0]));
}
