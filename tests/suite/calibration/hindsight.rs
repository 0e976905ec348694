//! The IMM smoother, against enumeration of the step at which a regime begins.

use nalgebra::{DMatrix, DVector};
use statefold::calibration::Calibration;
use statefold::{Error, prelude::*};

use crate::support::{mean, rms_gap};

const STEPS: usize = 80;

model! {
    /// A level far from zero, which at some step starts to drift for good.
    struct Onset {
        state level;
        state drifting: 0..2;
        obs y;
        init { drifting = 0; level ~ Normal(1000, 1); }
        step {
            next(drifting) ~ Bernoulli([0.02, 1][drifting]);
            next(level) ~ Normal(level + 0.15 * next(drifting), 0.02);
        }
        observe { y ~ Normal(level, 1); }
    }
}

/// The exact means and deviations.
fn enumerated(readings: &[[f64; 1]]) -> (Vec<f64>, Vec<f64>) {
    let prior = DMatrix::from_fn(STEPS, STEPS, |s, t| 1.0 + 4e-4 * s.min(t) as f64);
    let precision = (&prior + DMatrix::identity(STEPS, STEPS)).try_inverse().unwrap();
    let (gain, zeros) = (&prior * &precision, DVector::zeros(STEPS));
    let (mut total, mut first, mut second) = (0.0, zeros.clone(), zeros);
    for onset in 1..=STEPS {
        let drift = DVector::from_fn(STEPS, |t, _| 0.15 * (t + 1).saturating_sub(onset) as f64);
        let miss = DVector::from_fn(STEPS, |t, _| readings[t][0] - 1000.0) - &drift;
        let chance = 0.98f64.powi(onset as i32 - 1) * if onset < STEPS { 0.02 } else { 1.0 };
        let (weight, path) =
            (chance * (-0.5 * miss.dot(&(&precision * &miss))).exp(), drift + &gain * miss);
        total += weight;
        first += &path * weight;
        second += path.component_mul(&path) * weight;
    }
    let deviation =
        |t: usize| (gain[(t, t)] + second[t] / total - (first[t] / total).powi(2)).sqrt();
    (first.iter().map(|sum| 1000.0 + sum / total).collect(), (0..STEPS).map(deviation).collect())
}

#[test]
fn an_absorbing_regime_does_not_blur_the_steps_before_it() -> Result<(), Error> {
    let model = Onset::new()?;
    let mut noise = statefold::dist::Draws::new(1);
    let reading = |t: usize| {
        [1000.0
            + 0.15 * t.saturating_sub(39) as f64
            + statefold::dist::Noise::<f64>::normal(&mut noise)]
    };
    let readings: Vec<_> = (0..STEPS).map(reading).collect();
    let (means, deviations) = enumerated(&readings);
    let (mut filter, smoothed) =
        (model.imm_filter(), model.imm_filter().smoother().smooth(&readings)?.estimates);
    for (t, estimate) in smoothed.iter().enumerate().take(30) {
        assert!(
            estimate.covariance[0] < filter.step(readings[t])?.covariance[0]
                && estimate.health.is_sound()
        );
    }
    let found: Vec<_> = smoothed.iter().map(|estimate| estimate.mean[0]).collect();
    let stated: Vec<_> = smoothed.iter().map(|estimate| estimate.covariance[0].sqrt()).collect();
    assert!(rms_gap(&found, &means).max(rms_gap(&stated, &deviations)) < 0.5 * mean(&deviations));

    let trial = Calibration::new(&model, STEPS).with_runs(20);
    let single = model.cast::<f32>().imm_filter();
    let (filtered, smoothed) =
        (trial.of_filter(single.clone())?, trial.of_smoother(single.smoother())?);
    assert!(
        smoothed.is_calibrated() && smoothed.states[0].deviation < filtered.states[0].deviation,
        "{smoothed}"
    );
    Ok(())
}
