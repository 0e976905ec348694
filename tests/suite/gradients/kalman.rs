//! The Kalman family's gradients, against differences of the filters' own likelihoods.

use statefold::Error;
use statefold::models::{HedgeRatio, LocalLevel, ManoeuvringTarget, SeasonalTrend};
use statefold::prelude::*;

use super::{assert_is_slope, filtered, with_gaps};
use crate::support::*;

/// Checks the gradient of `model.$filter()` on a series.
macro_rules! check {
    ($model:expr, $filter:ident, $readings:expr, $inputs:expr, $tolerance:expr) => {{
        let (model, series) = ($model, (&$readings[..], &$inputs[..]));
        let found = model.$filter().likelihood_gradient_with(series.0, series.1).unwrap();
        let plain = |model: &_| {
            let mut same = $model;
            same.clone_from(model);
            filtered(same.$filter().without_recovery(), series)
        };
        assert_is_slope(&model, &found, &plain, $tolerance);
        found
    }};
}

fn wave(steps: usize) -> Vec<[f64; 1]> {
    (0..steps).map(|t| [0.6 + 0.5 * (0.9 * t as f64).sin()]).collect()
}

model! {
    /// More readings than states, so that they are collapsed unless one has hardly any noise.
    pub struct Factors {
        param centre[2] = [3, -1];
        param a[2, 2] = [[0.8, 0.1], [-0.2, 0.6]];
        param q[2, 2] = [[0.5, 0.1], [0.1, 0.3]];
        param decay = 0.4;
        param noise[5] >= 0 = [0.1, 0.2, 0.3, 0.2, 0.4];
        state f[2];
        obs y[5];
        init { f ~ Stationary; }
        step { next(f) ~ MvNormal(centre + a * (f - centre), q); }
        observe { y ~ Normal(f[0] * [1; 5] + f[1] * exp(-decay * [0, 1, 2, 4, 8]), sqrt(noise)); }
    }
}

#[test]
fn a_stationary_start_with_collapsed_noise_free_and_missing_readings() {
    let model = Factors::default();
    let whole = model.simulate(300, 1).unwrap().observations;
    let mut quarterly = whole.clone();
    (0..300).filter(|t| t % 3 > 0).for_each(|t| quarterly[t][4] = MISSING);
    let mut values = model.parameters();
    values[11] = 0.0;
    for readings in [with_gaps(whole.clone()), quarterly, whole] {
        assert!(check!(model, kalman_filter, readings, [[]; 300], 1e-7).is_exact);
        let exact = Factors::from_parameters(values).unwrap();
        assert!(check!(exact, kalman_filter, readings, [[]; 300], 1e-4).is_exact);
    }
}

#[test]
fn single_precision_and_a_far_origin_keep_their_digits() {
    let model = Factors::default();
    let readings = with_gaps(model.simulate(300, 1).unwrap().observations);
    let plain = model.kalman_filter().likelihood_gradient(&readings).unwrap().gradient;
    let singles: Vec<_> = readings.iter().map(|y| y.map(|y| y as f32)).collect();
    let single = model.cast::<f32>().kalman_filter().likelihood_gradient(&singles).unwrap();
    assert_all_close(&single.gradient, &plain, 2e-3);

    let mut values = model.parameters();
    values[0] += 1e7;
    let far: Vec<_> = readings.iter().map(|y| y.map(|y| y + 1e7)).collect();
    let filter = Factors::<f64>::from_parameters(values).unwrap().kalman_filter();
    assert_all_close(&filter.likelihood_gradient(&far).unwrap().gradient, &plain, 1e-4);
}

model! {
    /// A damped oscillator at uneven times, with a drift, correlated sensors and an unknown level.
    struct Spring {
        param stiffness = 2; param damping = 0.4; param kick = 0.7; param push = 0.3; param gain = 1.2;
        param q[2, 2] = [[0.2, 0.05], [0.05, 0.1]];
        param first = 0.5;
        state x, v, level, twin;
        obs y[2];
        input dt >= 0;
        init { x ~ Normal(first, kick); v ~ Normal(0, 1); level ~ Diffuse; twin = gain * level; }
        step {
            flow(dt) { d(x) = v; d(v) ~ Normal(push - stiffness * x - damping * v, kick); }
            next(level) = level + 0.1 * push * dt;
            next(twin) = damping * twin;
        }
        observe { y ~ MvNormal([x + level + twin, gain * v + push * t / 50], q); }
    }
}

#[test]
fn a_flow_with_inputs_and_correlated_noise() {
    let readings =
        with_gaps((0..120).map(|t| [3.0 + f64::from(t).sin(), f64::from(t).cos()]).collect());
    for inputs in [wave(120), vec![[0.5]; 120]] {
        assert!(check!(Spring::default(), kalman_filter, readings, inputs, 1e-7).is_exact);
    }
}

#[test]
fn diffuse_and_vague_starts() {
    let sales: Vec<_> = (0..150)
        .map(|t| [50.0 + 0.3 * f64::from(t) + f64::from(t % 4) + f64::from(t * t).sin()])
        .collect();
    for readings in [with_gaps(sales.clone()), sales.clone()] {
        for (noise, tolerance) in [(0.4, 1e-7), (0.0, 1e-4)] {
            let model = SeasonalTrend::new(noise, 0.2, 0.05, 0.1).unwrap();
            assert!(check!(model, kalman_filter, readings, [[]; 150], tolerance).is_exact);
        }
    }
    // The regressor is nearly constant, and so nearly collinear with the offset.
    let prices: Vec<_> = wave(150).iter().map(|[u]| [300.0 + u]).collect();
    let hedge = HedgeRatio::new(0.5, 1e-3, 0.1).unwrap();
    assert!(check!(hedge, kalman_filter, sales, prices, 1e-3).is_exact);
    let level = LocalLevel::new(0.4, 0.2, 0.0, 1e17).unwrap();
    assert!(check!(level, kalman_filter, sales, [[]; 150], 1e-7).is_exact);
    // No covariance moves from zero, but its slope grows at every step.
    let known = LocalLevel::new(90.0, 0.0, 70.0, 0.0).unwrap();
    assert!(check!(known, kalman_filter, sales, [[]; 150], 1e-4).is_exact);
}

model! {
    /// Its Jacobians and its noises depend on the state, and it reads the previous observation.
    struct Swing {
        param pull = 0.8; param noise = 0.2; param lever = 1.1; param first = 2.9; param df = 7;
        state heading: Angle;
        state rate;
        obs bearing: Angle;
        obs height;
        input dt;
        init { heading ~ Normal(first, noise); rate ~ Normal(0.3, 0.2); }
        step {
            next(rate) ~ Normal(0.9 * rate - dt * pull * sin(heading) + 0.05 * height, noise * exp(0.1 * rate));
            next(heading) = heading + dt * next(rate);
        }
        observe {
            bearing ~ Normal(heading, noise);
            height ~ StudentT(df, lever * cos(heading), 0.2 + noise * rate * rate);
        }
    }
}

#[test]
fn the_extended_filter_and_differences_where_there_is_no_backward_pass() {
    let (model, inputs) = (Swing::default(), wave(80));
    let readings = model.simulate_with(&inputs, 1).unwrap().observations;
    assert!(check!(model, extended_filter, readings, inputs, 1e-7).is_exact);
    assert!(!check!(model, extended_filter, with_gaps(readings.clone()), inputs, 1e-6).is_exact);
    let factors = with_gaps(Factors::default().simulate(50, 1).unwrap().observations);
    assert!(check!(Factors::default(), extended_filter, factors, [[]; 50], 1e-7).is_exact);
}

model! {
    /// Its step reads the old regime, so each regime is predicted before they are mixed.
    struct Lagged {
        param moves[2, 2]: Probabilities = [[0.9, 0.1], [0.3, 0.7]];
        param drift[2] = [0.5, -0.4]; param noise[2] = [0.3, 0.9]; param phi = 0.7;
        state regime: 0..2;
        state x;
        obs y;
        init { regime ~ Stationary; x ~ Normal(drift[regime], 1); }
        step {
            next(regime) ~ Categorical(moves[regime]);
            next(x) ~ Normal(drift[regime] + phi * sin(x), noise[next(regime)]);
        }
        observe { y ~ Normal(x, 0.5 * noise[regime]); }
    }
}

#[test]
fn interacting_multiple_models() {
    let (model, inputs) = (ManoeuvringTarget::default(), wave(60));
    let readings = with_gaps(model.simulate_with(&inputs, 1).unwrap().observations);
    assert!(check!(model, imm_filter, readings, inputs, 1e-5).is_exact);
    let readings = with_gaps(Lagged::default().simulate(60, 1).unwrap().observations);
    assert!(check!(Lagged::default(), imm_filter, readings, [[]; 60], 1e-7).is_exact);
}

#[test]
fn a_gradient_ignores_what_the_filter_has_read_and_refuses_what_it_would() {
    let mut filter = LocalLevel::new(1.0, 1.0, 0.0, 1.0).unwrap().kalman_filter();
    let fresh = filter.likelihood_gradient(&[[2.0]]).unwrap();
    assert_all_close(&fresh.gradient, &[0.25, 0.0, 1.0, 0.25], 1e-14);
    filter.step([7.0]).unwrap();
    assert_eq!(filter.likelihood_gradient(&[[2.0]]), Ok(fresh));
    assert_eq!(filter.likelihood_gradient(&[]).unwrap().gradient, [0.0; 4]);
    let infinite = filter.likelihood_gradient(&[[1.0], [f64::INFINITY]]);
    assert!(matches!(infinite, Err(Error::InfiniteObservation { step: 1, .. })));
    let short = filter.likelihood_gradient_with(&[[1.0]], &[]);
    assert!(matches!(short, Err(Error::LengthMismatch { .. })));
}
