//! What a fit must do beyond finding one maximum.

use std::f64::consts::TAU;
use std::sync::atomic::{AtomicBool, Ordering};

use statefold::Error;
use statefold::learn::{Fitting, Series};
use statefold::models::{LocalLevel, SeasonalTrend};
use statefold::prelude::*;
use statefold::running::{Gate, Gated};

use crate::support::*;

model! {
    /// Independent normal readings, whose estimates and posterior have closed forms.
    pub struct Plain {
        param centre ~ Normal(1, 2);
        param variance > 0 ~ Gamma(2, 2);
        state x;
        obs y;
        init { x = centre; }
        step { next(x) = x; }
        observe { y ~ Normal(x, sqrt(variance)); }
    }
}

pub fn sample(centre: f64, count: usize, seed: u64) -> Vec<[f64; 1]> {
    Plain::new(centre, 2.0).unwrap().simulate(count, seed).unwrap().observations
}

fn kalman(model: &Plain) -> Result<statefold::kalman::KalmanFilter<Plain>, Error> {
    Ok(model.kalman_filter())
}

fn central_moment(series: &[[f64; 1]], power: i32) -> f64 {
    let centre = mean(series.as_flattened());
    mean(&series.iter().map(|[y]| (y - centre).powi(power)).collect::<Vec<_>>())
}

#[test]
fn series_of_different_lengths_share_some_parameters() {
    let data = [sample(0.0, 30, 1), sample(1e4, 90, 2), sample(-5.0, 60, 3)];
    let series = data.each_ref().map(|own| Series::new(own));
    let joint =
        Plain::fit_jointly(&series, Fitting::new().with_separate(&["centre"]), kalman).unwrap();
    let pooled =
        data.iter().map(|own| own.len() as f64 * central_moment(own, 2)).sum::<f64>() / 180.0;
    assert!(joint.converged, "{joint}");
    assert_close(joint.log_likelihood, -90.0 * (1.0 + (TAU * pooled).ln()), 1e-6);
    for (fit, own) in joint.fits.iter().zip(&data) {
        assert_all_close(&fit.model.parameters(), &[mean(own.as_flattened()), pooled], 1e-3);
        let errors = [(pooled / own.len() as f64).sqrt(), pooled / 90f64.sqrt()];
        assert_all_close(fit.standard_errors.as_ref().unwrap(), &errors, 1e-3);
    }
    let shared = Plain::fit_jointly(&series, Fitting::new(), kalman).unwrap();
    assert_close(shared.fits[2].model.centre(), mean(data.concat().as_flattened()), 1.0);
    let unknown = Plain::fit_jointly(&series, Fitting::new().with_separate(&["center"]), kalman);
    assert!(matches!(unknown, Err(Error::UnknownParameter { .. })));
    assert!(matches!(
        Plain::fit_jointly(&[], Fitting::new(), kalman),
        Err(Error::TooLittleData { .. })
    ));
}

#[test]
fn each_series_is_fitted_as_if_alone() {
    let data = [sample(0.0, 30, 1), vec![[1.0]; 9], sample(7.0, 50, 2)];
    let fits =
        Plain::fit_each(&data.each_ref().map(|own| Series::new(own)), Fitting::new(), kalman);
    assert_eq!(fits, data.map(|own| Plain::fit(&own, kalman)));
    assert!(fits[0].is_ok() && matches!(fits[1], Err(Error::ConstantData { .. })));
}

#[test]
fn sandwich_errors_follow_the_fourth_moment() {
    let series: Vec<_> = sample(0.0, 400, 1).iter().map(|[y]| [y * y * y]).collect();
    let fit = Plain::fit_with(&series, Fitting::new().with_robust_errors(), kalman).unwrap();
    let [second, fourth] = [2, 4].map(|power| central_moment(&series, power));
    let expected = [second, fourth - second * second].map(|variance| (variance / 400.0).sqrt());
    let errors = fit.standard_errors.unwrap();
    assert_all_close(&[errors[0] / expected[0], errors[1] / expected[1]], &[1.0; 2], 2e-3);
}

#[test]
fn a_fit_can_be_stopped_from_its_progress() {
    let stop = AtomicBool::new(false);
    let fitting =
        Fitting::new().with_stop(&stop).with_progress(|_| stop.store(true, Ordering::Relaxed));
    let fit = Plain::fit_with(&sample(1.0, 50, 1), fitting, kalman).unwrap();
    assert!(!fit.converged && fit.iterations == 1 && fit.to_string().contains("stopped"), "{fit}");
}

#[test]
fn a_variance_at_zero_leaves_the_others_their_errors() {
    let level = LocalLevel::new(1.0, 0.5, 0.0, 1.0).unwrap().simulate(120, 1).unwrap().observations;
    // A season that swings back and forth from year to year is steadier than any that wanders.
    let season = |t: usize| {
        [2.0, -1.0, 0.5, -1.5][t % 4] * if (t / 4).is_multiple_of(2) { 1.2 } else { 0.8 }
    };
    let sales: Vec<_> = level.iter().enumerate().map(|(t, [y])| [y + season(t)]).collect();
    let fit = |fitting| {
        SeasonalTrend::fit_with(&sales, fitting, |model| Ok(model.kalman_filter())).unwrap()
    };
    let free = fit(Fitting::new());
    assert!(
        free.converged && free.on_bounds.contains(&"season_variance") && free.starts.len() == 1,
        "{free}"
    );
    let held = fit(Fitting::new().with_start(free.model).with_fixed(&free.on_bounds));
    assert_all_close(&free.standard_errors.unwrap(), &held.standard_errors.unwrap(), 1e-3);
}

model! {
    /// Only the ratios of the first three parameters matter.
    struct Motor {
        param inertia > 0; param friction > 0; param torque > 0; param noise > 0;
        state speed;
        obs y;
        input volts;
        init { speed = 0; }
        step { next(speed) ~ Normal(speed + 0.1 * (torque * volts - friction * speed) / inertia, 0.05); }
        observe { y ~ Normal(speed, noise); }
    }
}

#[test]
fn parameters_that_enter_only_as_ratios_are_named() {
    let inputs: Vec<_> = (0..300).map(|t| [(0.1 * f64::from(t)).sin().signum()]).collect();
    let series =
        Motor::new(0.5, 0.8, 2.0, 0.1).unwrap().simulate_with(&inputs, 1).unwrap().observations;
    let fit = Motor::<f64>::fit_with(&series, Fitting::new().with_inputs(&inputs), |m| {
        Ok(m.kalman_filter())
    })
    .unwrap();
    assert!(fit.converged && fit.standard_errors.is_none(), "{fit}");
    assert_eq!(fit.unidentified, ["inertia", "friction", "torque"], "{fit}");
    assert!(fit.to_string().contains("cannot determine `inertia`, `friction`, `torque`"));
}

model! {
    struct Cycle {
        param w in (0, 3.14159); param damping in (0, 1);
        param drift > 0; param shock > 0; param noise > 0;
        state level, c[2];
        obs y;
        init { level ~ Normal(0, 10); c ~ Stationary; }
        step {
            next(level) ~ Normal(level, drift);
            next(c) ~ Normal(damping * [[cos(w), sin(w)], [-sin(w), cos(w)]] * c, shock);
        }
        observe { y ~ Normal(level + c[0], noise); }
    }
}

#[test]
fn a_cycle_is_found_at_any_period() {
    for (seed, period) in (1..).zip([3.0, 4.5, 7.0, 12.0, 24.0, 40.0, 60.0]) {
        let truth = Cycle::new(TAU / period, 0.97, 0.1, 0.3, 0.5).unwrap();
        let series = truth.simulate(240, seed).unwrap().observations;
        let fit =
            |fitting| Cycle::fit_with(&series, fitting, |model| Ok(model.kalman_filter())).unwrap();
        let (found, near) = (fit(Fitting::new()), fit(Fitting::new().with_start(truth)));
        assert!(
            found.converged && found.log_likelihood > near.log_likelihood - 1e-3,
            "{found}\n{near}"
        );
    }
}

#[test]
fn a_gate_keeps_out_glitches_and_leaves_clean_data_its_fit() {
    let clean: Vec<_> = sample(0.0, 2000, 1).iter().map(|[y]| [700.0 * y]).collect();
    let plain = Plain::fit(&clean, kalman).unwrap().model.variance();
    let mut dirty = clean.clone();
    (10..2000).step_by(100).for_each(|t| dirty[t] = [1e5]);
    for (series, glitches) in [(clean, 0), (dirty, 20)] {
        let gated = |model: &Plain| Gated::new(model.kalman_filter(), [Gate::reject(0..1, 1e-3)]);
        let fit = Plain::fit(&series, gated).unwrap();
        // Some 2 ± 1.4 ordinary readings are rejected too, and each takes 0.6% off the variance.
        assert_close(fit.model.variance() / plain, 0.988, ERRORS * 1.4 * 0.006);
        let rejected = fit
            .warnings
            .iter()
            .find(|warning| warning.0 == "gated")
            .map_or(0, |warning| warning.1.len());
        assert!(fit.converged && (glitches..glitches + 9).contains(&rejected), "{fit}");
    }
}

model! {
    struct Bounded {
        param phi in (-1, 1) = 0.5;
        state x;
        obs y;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(phi * x, 0.5); }
        observe { y ~ Uniform(x - 1, x + 1); }
    }
}

#[test]
fn iterated_filtering_goes_on_past_a_reading_that_all_particles_miss() {
    let mut series = Bounded::new(0.8).unwrap().simulate(200, 1).unwrap().observations;
    series[60] = [50.0];
    let fit = Bounded::<f64>::fit_iterated::<256>(&series, 1).unwrap();
    assert_close(fit.model.phi(), 0.8, ERRORS * (0.36f64 / 200.0).sqrt());
    assert!(fit.warnings.contains(&("missed", vec![60])), "{fit}");
}
