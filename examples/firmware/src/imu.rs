//! Attitude from a gyroscope, an accelerometer and a magnetometer.

use statefold::prelude::*;

model! {
    /// The world's axes are east, north and up.
    pub struct Imu {
        state attitude: Rotation;
        state bias[3];
        obs accel[3], field[3];
        input dt >= 0, gyro[3];
        init { attitude ~ Normal(Rotation::identity(), 0.3); bias ~ Normal(0, 0.01); }
        step {
            next(attitude) ~ Normal(attitude * Rotation::from_scaled_axis(dt * (gyro - bias)), 0.002 * sqrt(dt));
            next(bias) ~ Normal(bias, 1e-4 * sqrt(dt));
        }
        observe {
            accel ~ Normal(attitude.inverse() * [0, 0, 9.81], 3);
            field ~ Normal(attitude.inverse() * [0, 15.6, -41], 10);
        }
    }
}
