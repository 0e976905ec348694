//! The Kalman family where one line through the readings is not enough.

use nalgebra::{UnitQuaternion, Vector3};
use statefold::calibration::Calibration;
use statefold::{Error, prelude::*};

use super::assert_calibrated;
use super::explained::Tilt;
use crate::support::{assert_all_close, assert_close};

fn tumbling(steps: u32) -> Vec<[f64; 4]> {
    (0..steps).map(|t| [0.01, (0.02 * f64::from(t)).sin(), 0.3, -0.5]).collect()
}

#[test]
fn a_heading_that_no_sensor_sees_stays_uncertain() -> Result<(), Error> {
    let (model, inputs) = (Tilt::new()?, tumbling(500));
    let trial = Calibration::new_with(&model, &inputs).with_runs(40);
    let reports = [
        assert_calibrated(trial.of_filter(model.extended_filter()), 0.8),
        assert_calibrated(trial.of_filter(model.cast::<f32>().extended_filter()), 0.8),
        assert_calibrated(trial.of_filter(model.unscented_filter()), 0.8),
        assert_calibrated(trial.of_filter(model.extended_filter().with_iterations(10)), 1.0),
        assert_calibrated(trial.of_smoother(model.extended_filter().smoother()), 0.8),
        assert_calibrated(
            trial.of_smoother(model.extended_filter().smoother().with_iterations(10)),
            1.0,
        ),
    ];
    for report in reports {
        let variance: f64 = report.states.iter().map(|axis| axis.deviation.powi(2)).sum();
        assert_close(variance.sqrt(), 0.3, 0.01);
    }
    Ok(())
}

#[test]
fn a_board_far_from_level_is_sound_only_once_it_has_converged() -> Result<(), Error> {
    for (angle, passes) in [(1.0, 1), (2.0, 1), (3.0, 1), (3.0, 20)] {
        let up =
            UnitQuaternion::from_scaled_axis(Vector3::new(-0.6, 0.8, 0.0) * angle) * Vector3::z();
        let blank = Tilt::new()?.extended_filter().with_iterations(passes);
        let (mut filter, mut first_sound) = (blank.clone(), None);
        for t in 0..1500 {
            let mut resumed = blank.clone();
            resumed.restore(&filter.checkpoint())?;
            let estimate = filter.step_with((up * 9.81).into(), [0.01, 0.0, 0.0, 0.0])?;
            assert_eq!(resumed.step_with((up * 9.81).into(), [0.01, 0.0, 0.0, 0.0])?, estimate);
            let believed = UnitQuaternion::from_scaled_axis(estimate.mean).inverse() * Vector3::z();
            let across =
                estimate.covariance.trace() - believed.dot(&(estimate.covariance * believed));
            if estimate.health.is_sound() {
                assert!(
                    believed.angle(&up) < 3.0 * across.sqrt(),
                    "{angle}, step {t}: {estimate:?}"
                );
                first_sound.get_or_insert(t);
            }
        }
        assert!(first_sound.is_some_and(|t| (t == 0) == (passes > 1)), "{angle}: {first_sound:?}");
    }
    Ok(())
}

model! {
    /// Ranges to three anchors 20 apart, from a prior as wide as the room.
    struct Room {
        state p[2];
        obs range[3];
        init { p ~ Normal([1010, 1006], 8); }
        step { next(p) ~ Normal(p, 0.02); }
        observe { range ~ Normal([norm(p - [1000, 1000]), norm(p - [1020, 1000]), norm(p - [1010, 1017])], 0.1); }
    }
}

#[test]
fn a_poor_prior_needs_iterations_or_raises_a_warning() -> Result<(), Error> {
    let model = Room::new()?;
    let trial = Calibration::new(&model, 10).with_runs(300);
    assert_calibrated(trial.of_filter(model.extended_filter()), 0.0);
    assert_calibrated(trial.of_filter(model.unscented_filter()), 0.0);
    assert_calibrated(trial.of_smoother(model.extended_filter().smoother()), 0.0);
    let iterated = model.extended_filter().with_iterations(20);
    assert_calibrated(trial.of_filter(iterated.clone()), 0.95);
    assert_calibrated(trial.of_smoother(iterated.clone().smoother()), 0.95);

    // The result is the posterior's mode, at which its slope is zero.
    let (anchors, ranges) =
        ([[1000.0, 1000.0], [1020.0, 1000.0], [1010.0, 1017.0]], [4.1, 17.0, 16.2]);
    let estimate = iterated.clone().step(ranges)?;
    let mut slope = (estimate.mean - nalgebra::Vector2::new(1010.0, 1006.0)) / 64.0;
    for (anchor, range) in anchors.into_iter().zip(ranges) {
        let gap = estimate.mean - nalgebra::Vector2::from(anchor);
        slope += gap.normalize() * (gap.norm() - range) / 0.01;
    }
    assert_all_close((estimate.covariance * slope).as_slice(), &[0.0; 2], 1e-4);
    Ok(())
}

model! {
    /// The reaction 2A → B, of which only the total pressure is read.
    struct Reactor {
        state a >= 0, b >= 0;
        obs total;
        init { a ~ Normal(0.1, 6); b ~ Normal(4.5, 6); }
        step { flow(0.1, 1) { d(a) ~ Normal(-0.32 * a^2, 0.003); d(b) ~ Normal(0.16 * a^2, 0.003); } }
        observe { total ~ Normal(a + b, 0.1); }
    }
}

#[test]
fn a_concentration_is_never_negative() -> Result<(), Error> {
    let model = Reactor::new()?;
    let truth = |t: usize| 3.0 / (1.0 + 0.096 * t as f64);
    let readings: Vec<_> = (0..100).map(|t| [2.5 + truth(t) / 2.0]).collect();
    let (mut extended, mut unscented) = (model.extended_filter(), model.unscented_filter());
    let series = [
        readings.iter().map(|&y| extended.step(y)).collect::<Result<_, _>>()?,
        readings.iter().map(|&y| unscented.step(y)).collect::<Result<_, _>>()?,
        model.extended_filter().smoother().smooth(&readings)?.estimates,
    ];
    for estimates in series {
        assert!(estimates.iter().all(|estimate| estimate.mean.min() >= 0.0));
        assert_all_close(estimates[99].mean.as_slice(), &[truth(99), 2.5 - truth(99) / 2.0], 0.02);
    }
    assert!(extended.forecast(500)?.state.mean.min() >= 0.0);
    Ok(())
}

#[test]
fn a_belief_beyond_its_bounds_is_cut_to_them() -> Result<(), Error> {
    use super::bounds::{Cell, integral};
    for (centre, reading) in [(0.9, 1.5), (0.1, -3.0)] {
        let variance: f64 = 1.0 / (1.0 / 0.04 + 1.0 / 0.09);
        let moment = |power| {
            integral(variance * (centre / 0.04 + reading / 0.09), variance.sqrt(), |x| {
                x.powi(power)
            })
        };
        let (mean, estimate) =
            (moment(1) / moment(0), Cell::new(centre)?.extended_filter().step([reading])?);
        assert_all_close(
            &[estimate.mean[0], estimate.covariance[0]],
            &[mean, moment(2) / moment(0) - mean * mean],
            1e-5,
        );
    }
    let (model, trial) = (Cell::new(0.8)?, Calibration::new(&Cell::new(0.8)?, 50));
    assert_calibrated(trial.of_filter(model.extended_filter()), 1.0);
    assert_calibrated(trial.of_smoother(model.extended_filter().smoother()), 1.0);
    Ok(())
}

model! {
    struct Cruise {
        param start;
        state position, speed;
        obs fix;
        init { position ~ Normal(start, 1); speed ~ Normal(1, 0.1); }
        step { flow(0.001) { d(position) = speed; d(speed) ~ Normal(0, 0.01); } }
        observe { fix ~ Normal(position, 1); }
    }
}

#[test]
fn an_increment_that_f32_rounds_is_never_sound() -> Result<(), Error> {
    for (start, should_warn) in [(5000.0, true), (0.0, false)] {
        let (mut filter, mut has_warned) =
            (Cruise::new(start)?.cast::<f32>().kalman_filter(), false);
        for t in 0..60_000 {
            let estimate = filter.step([if t % 100 == 0 {
                (start + 0.001 * f64::from(t)) as f32
            } else {
                f32::NAN
            }])?;
            has_warned |= estimate.health.imprecise;
            assert!(
                estimate.health.imprecise
                    || (estimate.mean[1] - 1.0).abs() < 3.0 * estimate.covariance[3].sqrt()
            );
        }
        assert_eq!(has_warned, should_warn);
    }
    Ok(())
}
