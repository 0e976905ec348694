//! Derived slopes in running code: at the edges of domains, and through users' functions.

use nalgebra::{RealField, UnitQuaternion, Vector3, convert};
use statefold::prelude::*;

use crate::support::*;
use crate::systems::Opaque;

fn outflow<S: Number>(level: S) -> S {
    level.sqrt()
}

model! {
    /// An empty tank with its valve shut.
    struct Tank {
        state level, power;
        input valve;
        obs y;
        init { level ~ Normal(-0.1, 1); power ~ Normal(0.6, 1); }
        step {
            next(level) ~ Normal(level - max(level, 0)^0.6 - outflow(max(level, 0)) + valve^power, 1);
            next(power) = power;
        }
        observe { y ~ Normal(level, 1); }
    }
}

#[test]
fn a_power_of_zero_is_flat() {
    fn second(mut filter: impl Filter<f64, 2, 1, 1>) -> [f64; 4] {
        filter.step_with([MISSING], [0.0]).unwrap();
        let estimate = filter.step_with([MISSING], [0.0]).unwrap();
        estimate.covariance.as_slice().try_into().unwrap()
    }
    assert_all_close(&second(Tank::default().extended_filter()), &[2.0, 0.0, 0.0, 1.0], 1e-12);
    let by_duals = Opaque(Tank::default()).extended_filter();
    assert_all_close(&second(by_duals), &[2.0, 0.0, 0.0, 1.0], 1e-12);
}

/// The turn about the second axis that takes the vertical to `(lean, 0, 1)`.
fn tipped<F: RealField + Copy>(lean: F) -> F {
    let (up, leaning) = (Vector3::z(), Vector3::new(lean, F::zero(), F::one()));
    UnitQuaternion::rotation_between(&up, &leaning).unwrap().scaled_axis().y
}

fn slack<F: RealField + Copy>(x: F) -> F {
    let play = convert::<f64, F>(2e-5);
    x - x.clamp(-play, play)
}

fn cube<F: RealField + Copy>(x: F) -> F {
    x * x * x
}

model! {
    struct Lean {
        extern fn tipped(lean);
        extern fn slack(x);
        extern fn cube(x);
        state x[3];
        obs y[3];
        init { x ~ Normal(0, 1); }
        step { next(x) = x; }
        observe { y ~ Normal([tipped(x[0]), slack(x[1]), cube(x[2])], 1); }
    }
}

#[test]
fn a_special_case_that_a_cosine_finds_has_its_slope_and_a_flat_spot_has_none() {
    // A slope of 1 makes a gain of a half.
    let estimate = Lean::default().extended_filter().step([1.0; 3]).unwrap();
    assert_close(estimate.covariance[(0, 0)], 0.5, 1e-6);
    assert_all_close(&estimate.mean.as_slice()[1..], &[0.0; 2], 1e-14);
    let estimate = Lean::default().cast::<f32>().extended_filter().step([1.0; 3]).unwrap();
    assert_close(estimate.covariance[(0, 0)].into(), 0.5, 5e-3);
}
