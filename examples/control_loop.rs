//! Holding a pendulum upright from its estimated state. One declaration drives three filters.
//!
//! The gyroscope glitches, and each camera frame arrives some steps after it was taken. A gate deals
//! with the first and a window with the second, whatever the filter.
//!
//! `cargo run --release --example control_loop`

use statefold::dist::{Draws, Noise};
use statefold::prelude::*;
use statefold::running::{Gate, Gated, Late, Predict, Rewind, Verdict};

model! {
    /// The angle is from upright. A fast gyroscope reads the rate, and a slow camera the tip.
    pub struct Pendulum {
        param gravity > 0 = 9.81;
        param friction >= 0 = 0.2;
        /// Gusts, as the rate's standard deviation after one second.
        param gusts > 0 = 0.5;
        state angle, rate;
        obs gyroscope, camera;
        input dt >= 0, torque;
        init {
            angle ~ Normal(0.3, 0.2);
            rate ~ Normal(0, 0.2);
        }
        step {
            let acceleration = gravity * sin(angle) - friction * rate + torque;
            next(rate) ~ Normal(rate + dt * acceleration, gusts * sqrt(dt));
            next(angle) = angle + dt * next(rate);
        }
        observe {
            gyroscope ~ Normal(rate, 0.1);
            camera ~ Normal(sin(angle), 0.02);
        }
    }
}

const STEPS: usize = 3000;
/// The steps from one frame to the next, and those that a frame takes to arrive.
const FRAME: usize = 10;
const DELAY: usize = 6;
const GLITCH_PERIOD: usize = 97;
const NONE: f64 = f64::NAN;

type Outcome = Result<(), statefold::Error>;

fn balance<const G: usize>(
    name: &str,
    filter: impl Predict<f64, 2, 2, 2> + Rewind,
    gates: [Gate; G],
) -> Outcome {
    let mut filter = Late::new(Gated::new(filter, gates)?).with_window::<DELAY>();
    let (mut plant, mut clock) = (Pendulum::default().simulator(1), Draws::new(2));
    let (mut torque, mut frame, mut lean, mut error, mut rejected) = (0.0, NONE, 0.0, 0.0, 0);
    for step in 0..STEPS {
        // The inputs are those that applied since the last reading.
        let inputs = [0.005 + 0.01 * Noise::<f64>::uniform(&mut clock), torque];
        let truth = plant.step_with(inputs)?;
        let [gyroscope, camera] = truth.observation;
        let glitch = if (step + 1) % GLITCH_PERIOD == 0 { 1.5 } else { 0.0 };

        filter.predict_with(inputs)?;
        let mut estimate = filter.update([gyroscope + glitch, NONE])?;
        rejected += usize::from(filter.filter().verdicts().contains(&Verdict::Rejected));
        match step % FRAME {
            0 => frame = camera,
            DELAY => estimate = filter.update_late(DELAY, [NONE, frame])?,
            _ => {}
        }

        torque = (-30.0 * estimate.mean[0] - 8.0 * estimate.mean[1]).clamp(-12.0, 12.0);
        // The first frames still have the start's doubt to clear.
        let weight = if step < STEPS / 10 { 0.0 } else { 1.0 / (0.9 * STEPS as f64) };
        lean += weight * truth.state[0].powi(2);
        error += weight * (estimate.mean[0] - truth.state[0]).powi(2);
    }
    println!(
        "{name:<18} RMS lean {:.4} rad, RMS error in the angle {:.4} rad; rejected {rejected} readings, for {} glitches",
        lean.sqrt(),
        error.sqrt(),
        STEPS / GLITCH_PERIOD,
    );
    Ok(())
}

fn main() -> Outcome {
    let (model, gates) = (Pendulum::default(), || [Gate::reject(0..1, 1e-5)]);
    balance("extended, no gate", model.extended_filter(), [])?;
    balance("extended", model.extended_filter(), gates())?;
    balance("unscented", model.unscented_filter(), gates())?;
    balance("particle", model.particle_filter::<1024>(7), gates())
}
