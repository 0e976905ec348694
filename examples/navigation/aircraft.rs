//! An aircraft's inertial navigation, in a flat frame whose axes are east, north and up.

use statefold::prelude::*;

model! {
    /// Twenty-four states, driven by an accelerometer and a gyroscope, and corrected by five sensors.
    pub struct Aircraft {
        state position[3], velocity[3];
        state attitude: Rotation;
        state accel_bias[3], gyro_bias[3];
        /// The earth's magnetic field, and the airframe's own, in gauss.
        state earth_field[3], body_field[3];
        state wind[2], baro_bias;
        /// A satellite receiver's position and velocity.
        obs fix[6];
        obs baro, compass[3], airspeed;
        /// The distance to whichever radio `beacon` has answered.
        obs range;
        input dt >= 0, accel[3], gyro[3], beacon[3];
        init {
            position ~ Normal([0, 0, 100], 3);
            velocity ~ Normal([20, 0, 0], 0.5);
            attitude ~ Normal(Rotation::identity(), 0.02);
            accel_bias ~ Normal(0, 0.05);
            gyro_bias ~ Normal(0, 0.001);
            earth_field ~ Normal([0, 0.2, -0.4], 0.01);
            body_field ~ Normal(0, 0.01);
            wind ~ Normal(0, 1);
            baro_bias ~ Normal(0, 2);
        }
        step {
            let acceleration = attitude * (accel - accel_bias) - [0, 0, 9.81];
            let turn = Rotation::from_scaled_axis(dt * (gyro - gyro_bias));
            next(position) = position + dt * (velocity + dt / 2 * acceleration);
            next(velocity) ~ Normal(velocity + dt * acceleration, 0.02 * sqrt(dt));
            next(attitude) ~ Normal(attitude * turn, 0.001 * sqrt(dt));
            next(accel_bias) ~ Normal(accel_bias, 1e-3 * sqrt(dt));
            next(gyro_bias) ~ Normal(gyro_bias, 1e-5 * sqrt(dt));
            next(earth_field) ~ Normal(earth_field, 1e-4 * sqrt(dt));
            next(body_field) ~ Normal(body_field, 1e-4 * sqrt(dt));
            next(wind) ~ Normal(wind, 0.05 * sqrt(dt));
            next(baro_bias) ~ Normal(baro_bias, 0.02 * sqrt(dt));
        }
        observe {
            fix ~ Normal(concat(position, velocity), [1.5, 1.5, 3, 0.2, 0.2, 0.3]);
            baro ~ Normal(position[2] + baro_bias, 0.5);
            compass ~ Normal(attitude.inverse() * earth_field + body_field, 0.01);
            airspeed ~ Normal(norm(velocity - [wind[0], wind[1], 0]), 0.5);
            range ~ Normal(norm(position - beacon), 1);
        }
    }
}
