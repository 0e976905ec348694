//! Declarations that several tests share.

use statefold::prelude::*;

model! {
    pub struct Robot {
        state x, y;
        state heading: Angle;
        obs range;
        obs bearing: Angle;
        input dt >= 0, speed, turn, landmark[2];
        init { x ~ Normal(1.3, 0.5); y ~ Normal(-5, 0.5); heading ~ Normal(1.5, 0.2); }
        step {
            next(x) ~ Normal(x + dt * speed * cos(heading), 0.05 * sqrt(dt));
            next(y) ~ Normal(y + dt * speed * sin(heading), 0.05 * sqrt(dt));
            next(heading) ~ Normal(heading + dt * turn, 0.2 * sqrt(dt));
        }
        observe {
            range ~ Normal(hypot(landmark[0] - x, landmark[1] - y), 0.1);
            bearing ~ Normal(atan2(landmark[1] - y, landmark[0] - x) - heading, 0.03);
        }
    }
}

model! {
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

model! {
    pub struct Cycle {
        state regime: 0..2;
        obs growth;
        let moves = [[0.95, 0.05], [0.05, 0.95]];
        let level = [0.8, 0.7];
        let variance = [0.16, 1.2];
        init { regime ~ Categorical([1, 1]); }
        step { next(regime) ~ Categorical(moves[regime]); }
        observe { growth ~ Normal(level[regime], sqrt(variance[regime])); }
    }
}
