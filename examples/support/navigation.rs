//! Inertial navigation with satellite fixes, in a flat frame whose axes are east, north and up.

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
