//! Inertial navigation with satellite fixes, in a flat frame whose axes are east, north and up.

use statefold::model::{Inputs, Sample};
use statefold::nalgebra::{SVector, UnitQuaternion, Vector3};
use statefold::prelude::*;

model! {
    /// Fifteen error states, driven by an accelerometer and a gyroscope that both have a bias.
    pub struct Navigation {
        state position[3], velocity[3];
        state attitude: Rotation;
        state accel_bias[3], gyro_bias[3];
        obs fix[3];
        input dt >= 0, accel[3], gyro[3];
        init {
            position ~ Normal(0, 3);
            velocity ~ Normal([10, 0, 0], 0.5);
            attitude ~ Normal(Rotation::identity(), 0.02);
            accel_bias ~ Normal(0, 0.05);
            gyro_bias ~ Normal(0, 0.001);
        }
        step {
            let acceleration = attitude * (accel - accel_bias) - [0, 0, 9.81];
            let turn = Rotation::from_scaled_axis(dt * (gyro - gyro_bias));
            next(position) = position + dt * (velocity + dt / 2 * acceleration);
            next(velocity) ~ Normal(velocity + dt * acceleration, 0.02 * sqrt(dt));
            next(attitude) ~ Normal(attitude * turn, 0.001 * sqrt(dt));
            next(accel_bias) ~ Normal(accel_bias, 1e-3 * sqrt(dt));
            next(gyro_bias) ~ Normal(gyro_bias, 1e-5 * sqrt(dt));
        }
        observe { fix ~ Normal(position, [1.5, 1.5, 3]); }
    }
}

pub const DT: f64 = 0.02;

/// The truth, the fix and the inputs at each step of a weaving flight. A fix comes once a second,
/// except during the `outage`.
#[cfg(not(target_os = "none"))]
pub fn flight(
    steps: usize,
    outage: std::ops::Range<f64>,
    seed: u64,
) -> Vec<([f64; 15], [f64; 3], [f64; 7])> {
    let (mut simulator, mut truth) = (Navigation::default().simulator(seed), [0.0; 15]);
    let step = |n: usize| {
        let (time, part) = (n as f64 * DT, |i: usize| Vector3::from_column_slice(&truth[i..i + 3]));
        let turn = Vector3::new(
            0.1 * (0.7 * time).cos(),
            0.05 * (0.4 * time).cos(),
            0.3 * (0.1 * time).sin(),
        );
        let push = Vector3::new(
            (0.3 * time).sin(),
            2.0 * (0.2 * time).cos(),
            9.81 + 0.3 * (0.5 * time).cos(),
        );
        let felt = UnitQuaternion::from_scaled_axis(part(6)).inverse() * push;
        let input = Inputs::<Navigation> {
            dt: DT,
            accel: (felt + part(9)).into(),
            gyro: (turn + part(12)).into(),
        }
        .into();
        let Sample { state, observation, .. } =
            simulator.step_with(input).expect("the inputs are valid");
        truth = state;
        let has_fix = n.is_multiple_of(50) && !outage.contains(&time);
        (state, if has_fix { observation } else { [f64::NAN; 3] }, input)
    };
    (0..steps).map(step).collect()
}

/// The truth less the estimate, with the attitude's error in the body's frame.
pub fn error(truth: &[f64; 15], estimate: &Estimate<f64, 15>) -> SVector<f64, 15> {
    let truth = SVector::from(*truth);
    let [own, real] = [estimate.mean, truth]
        .map(|x| UnitQuaternion::from_scaled_axis(x.fixed_rows::<3>(6).into_owned()));
    let mut error = truth - estimate.mean;
    error.fixed_rows_mut::<3>(6).copy_from(&(own.inverse() * real).scaled_axis());
    error
}

/// The normalised squared error, which is chi-squared with 15 degrees if the covariance is honest.
pub fn normalised_error(truth: &[f64; 15], estimate: &Estimate<f64, 15>) -> f64 {
    let error = error(truth, estimate);
    estimate.covariance.cholesky().map_or(f64::NAN, |root| error.dot(&root.solve(&error)))
}
