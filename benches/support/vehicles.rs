//! The Kalman family's workloads.

#[allow(dead_code)]
#[path = "navigation.rs"]
pub mod navigation;

use statefold::prelude::*;

model! {
    /// Constant acceleration on three axes, under white jerk.
    pub struct Accelerating {
        param jerk > 0 = 0.3;
        param blur > 0 = 0.5;
        state position[3], velocity[3], acceleration[3];
        obs fix[3];
        input dt >= 0;
        init { position ~ Normal(0, 1); velocity ~ Normal(0, 1); acceleration ~ Normal(0, 1); }
        step {
            flow(dt) { d(position) = velocity; d(velocity) = acceleration; d(acceleration) ~ Normal(0, jerk); }
        }
        observe { fix ~ Normal(position, blur); }
    }
}

pub const STATIONS: [[f64; 2]; 2] = [[-30.0, -20.0], [40.0, -25.0]];
pub const TURNING_START: [f64; 5] = [0.0, 0.0, 1.0, 0.3, 0.1];
pub const TURNING_NOISE: [f64; 5] = [0.02, 0.02, 0.03, 0.01, 0.01];

model! {
    /// A vehicle with a steady speed and rate of turn, ranged from two stations.
    pub struct Turning {
        state x, y, speed, heading, turn;
        obs range[2];
        init { [x, y, speed, heading, turn] ~ Normal([0, 0, 1, 0.3, 0.1], 0.1); }
        step {
            next(x) ~ Normal(x + 0.1 * speed * cos(heading), 0.02);
            next(y) ~ Normal(y + 0.1 * speed * sin(heading), 0.02);
            next(speed) ~ Normal(speed, 0.03);
            next(heading) ~ Normal(heading + 0.1 * turn, 0.01);
            next(turn) ~ Normal(turn, 0.01);
        }
        observe { range ~ Normal([norm([x + 30, y + 20]), norm([x - 40, y + 25])], 0.1); }
    }
}

model! {
    /// A target that flies straight, or turns either way.
    pub struct Manoeuvring {
        state regime: 0..3;
        state position[2], velocity[2];
        obs fix[2];
        init { regime ~ Categorical([1, 1, 1]); position ~ Normal(0, 1); velocity ~ Normal(1, 1); }
        step {
            next(regime) ~ Categorical([[18, 1, 1], [2, 18, 0], [2, 0, 18]][regime]);
            let turn = [0, 0.1, -0.1][next(regime)];
            next(position) ~ Normal(position + velocity, 0.05);
            next(velocity) ~ Normal([[cos(turn), -sin(turn)], [sin(turn), cos(turn)]] * velocity, 0.05);
        }
        observe { fix ~ Normal(position, 0.5); }
    }
}

model! {
    /// One regime of the above.
    pub struct Circling {
        param turn = 0.1;
        state position[2], velocity[2];
        obs fix[2];
        init { position ~ Normal(0, 1); velocity ~ Normal(1, 1); }
        step {
            next(position) ~ Normal(position + velocity, 0.05);
            next(velocity) ~ Normal([[cos(turn), -sin(turn)], [sin(turn), cos(turn)]] * velocity, 0.05);
        }
        observe { fix ~ Normal(position, 0.5); }
    }
}

pub const STEPS: usize = 400;

/// Readings with their inputs.
pub type Data<const P: usize, const U: usize> = Vec<([f64; P], [f64; U])>;

/// With `gaps`, one step in eight is missing, so that no gain settles. The first always is, since
/// peers start by predicting.
pub fn data<M, const P: usize, const U: usize>(model: &M, gaps: bool) -> Data<P, U>
where
    M: Simulate<Real = f64, Observation = [f64; P], Input = [f64; U]>,
{
    let inputs: Vec<_> = (0..STEPS).map(|t| [0.1 + 0.02 * (t as f64).sin(); U]).collect();
    let mut readings = model.simulate_with(&inputs, 1).unwrap().observations;
    readings.iter_mut().step_by(if gaps { 8 } else { STEPS }).for_each(|y| *y = [f64::NAN; P]);
    readings.into_iter().zip(inputs).collect()
}

/// Eight seconds of inertial readings, with a fix in each.
pub fn flight() -> Data<3, 7> {
    navigation::flight(STEPS, 0.0..0.01, 1)
        .into_iter()
        .map(|(_, fix, input)| (fix, input))
        .collect()
}

/// Consumes every step's whole estimate, and returns the last mean's first entry.
#[inline(always)]
pub fn follow<const D: usize, const P: usize, const U: usize>(
    filter: &mut impl Filter<f64, D, P, U>,
    data: &Data<P, U>,
) -> f64 {
    data.iter().fold(0.0, |_, &(y, u)| {
        std::hint::black_box(&filter.step_with(y, u)).as_ref().unwrap().mean[0]
    })
}
