//! Nonlinear continuous time, against closed forms and published values.

use statefold::calibration::Calibration;
use statefold::dist::NoNoise;
use statefold::model::{Step, TransitionDensity};
use statefold::{Error, prelude::*};

use crate::support::{assert_all_close, assert_close};

model! {
    /// A decay and a chain of integrators, each with a term that changes nothing.
    struct NearlyLinear {
        param rate;
        state x, p, v, push;
        obs y;
        input dt >= 0;
        init { x ~ Normal(1, 1); [p, v] = 0; push ~ Normal(0, 2); }
        step {
            next(push) = push;
            flow(dt, 4) {
                d(x) ~ Normal(-rate * x - 1e-9 * x^3, 1);
                d(p) = v;
                d(v) ~ Normal(push - 1e-9 * v^3, 1);
            }
        }
        observe { y ~ Normal(x, 1); }
    }
}

#[test]
fn a_negligible_term_changes_nothing() {
    for (rate, dt) in [(1.0, 0.1), (1.0, 3.0), (1.0, 10.0), (20.0, 1.0), (1e7, 10.0)] {
        let filter = NearlyLinear::new(rate).unwrap().extended_filter();
        let state = filter.forecast_with(&[[0.0], [dt]]).unwrap().state;
        let (decay, moments) = (f64::exp(-rate * dt), state.covariance);
        let ratios = [
            moments[(0, 0)] / (decay * decay + (1.0 - decay * decay) / (2.0 * rate)),
            moments[(1, 1)] / (dt.powi(3) / 3.0 + dt.powi(4)),
            moments[(1, 2)] / (dt * dt / 2.0 + 2.0 * dt.powi(3)),
            moments[(1, 3)] / (2.0 * dt * dt),
        ];
        assert_all_close(&ratios, &[1.0; 4], 1e-4);
        assert_close(state.mean[0], decay, 2e-4 * decay + 1e-15);
    }
}

model! {
    /// Robertson's kinetics, a blow-up at time `1 / z`, and dry friction.
    struct Hard {
        state a, b, c, z, v;
        obs y;
        input dt >= 0;
        init { [a, b, c, z, v] = 0; }
        step {
            flow(dt, 1) {
                d(a) = -0.04 * a + 1e4 * b * c;
                d(b) = 0.04 * a - 1e4 * b * c - 3e7 * b^2;
                d(c) = 3e7 * b^2;
            }
            flow(dt, 2) { d(z) = z^2; d(v) = -sign(v); }
        }
        observe { y ~ Normal(a, 1); }
    }
}

fn advanced<T: Real>(start: [f64; 5], dt: f64, steps: usize) -> [f64; 5] {
    let model = Hard::new().unwrap().cast::<T>();
    let step = Step::new(&model, 1, [T::of(0.0)], [T::of(dt)]).unwrap();
    let next = |x, _| model.sample_next(&step, x, [T::of(0.0)], &mut NoNoise);
    (0..steps).fold(start.map(T::of), next).map(T::to_f64)
}

#[test]
fn stiff_kinetics_reach_their_published_values() {
    let start = [1.0, 0.0, 0.0, 0.0, 0.0];
    for [a, b, c, ..] in [
        advanced::<f64>(start, 0.1, 400),
        advanced::<f64>(start, 40.0, 1),
        advanced::<f32>(start, 0.1, 400),
    ] {
        assert_all_close(&[a, 1e4 * b, c], &[0.715827, 0.0918553, 0.284164], 1e-4);
    }
}

#[test]
fn a_jump_in_the_rates_passes_and_a_blow_up_does_not() {
    let [.., z, v] = advanced::<f64>([0.0, 0.0, 0.0, 1.0, 0.3], 0.9, 1);
    assert_close(z, 10.0, 1e-2);
    assert_close(v, 0.0, 0.9 / 64.0);
    assert!(advanced::<f64>([0.0, 0.0, 0.0, 1.0, 0.3], 1.1, 1)[3].is_nan());
}

model! {
    /// Noise reaches the attitude through the rate of turn.
    struct Spinning {
        state q: Rotation;
        state spin[3];
        obs y[3];
        input dt >= 0;
        init { q = Rotation::from_scaled_axis([1, -2, 0.5]); spin = [0, 0, 2]; }
        step { flow(dt, 4) { d(q) ~ Normal(spin, 0.01); d(spin) ~ Normal(0, 0.02); } }
        observe { y ~ Normal(spin, 1); }
    }
}

#[test]
fn noise_reaches_a_rotation_in_its_own_frame() -> Result<(), Error> {
    let (model, dt) = (Spinning::new()?, 1.5);
    let state = model.extended_filter().forecast_with(&[[0.0], [dt]])?.state;
    // Across the spin, the response to a kick `s` ago has the length `sin s`.
    let across = 1e-4 * dt + 4e-4 * (dt / 2.0 - f64::sin(2.0 * dt) / 4.0);
    let expected = [across, across, 1e-4 * dt + 4e-4 * dt.powi(3) / 3.0, 4e-4 * dt * dt / 2.0];
    let found = [(0, 0), (1, 1), (2, 2), (2, 5)].map(|entry| state.covariance[entry]);
    // The noise is of second order in a substep's turn, which is 0.19 here.
    assert_all_close(&found, &expected, 0.19 * 0.19 / 4.0 * across);

    let (step, mean) = (Step::new(&model, 1, [0.0; 3], [dt])?, state.mean.into());
    let peak = model.transition_log_density(&step, [1.0, -2.0, 0.5, 0.0, 0.0, 2.0], [0.0; 3], mean);
    assert_close(peak, -0.5 * (state.covariance * std::f64::consts::TAU).determinant().ln(), 1e-6);
    Ok(())
}

model! {
    struct Pendulum {
        state angle, rate;
        obs offset;
        input dt >= 0;
        init { angle ~ Normal(1, 0.1); rate ~ Normal(0, 0.1); }
        step { flow(dt, 4) { d(angle) = rate; d(rate) ~ Normal(-9.81 * sin(angle), 0.1); } }
        observe { offset ~ Normal(sin(angle), 0.05); }
    }
}

#[test]
fn every_kind_of_engine_follows_a_flow() -> Result<(), Error> {
    let model = Pendulum::new()?;
    let trial = Calibration::new_with(&model, &[[0.3]; 30]).with_runs(10);
    let reports = [
        trial.of_smoother(model.extended_filter().smoother())?,
        trial.of_filter(model.unscented_filter())?,
        trial.of_filter(model.particle_filter::<512>(1))?,
    ];
    for report in reports {
        assert!(report.is_calibrated() && report.states[0].coverage > 0.85, "{report}");
    }
    Ok(())
}
