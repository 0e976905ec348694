//! Declarations that several tests share.

use statefold::dist::Noise;
use statefold::model::{Domain, Of, Step};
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

/// A declaration seen only through its samplers, as a hand-written model is. Nothing is derived for
/// it, so filters use dual numbers, probes and the dense kernels.
#[derive(Clone)]
pub struct Opaque<M>(pub M);

impl<M: Model> Opaque<M> {
    #[inline(always)]
    fn inner(&self, step: &Step<Self>) -> Step<M> {
        Step::new(&self.0, step.index, step.observation, step.input).unwrap()
    }
}

impl<M: Model> Model for Opaque<M> {
    type Real = M::Real;
    type State = M::State;
    type Observation = M::Observation;
    type Input = M::Input;
    type Terms = ();
    const READS_OBSERVATION: bool = M::READS_OBSERVATION;
    const STATE_DOMAINS: &[Domain] = M::STATE_DOMAINS;
    const OBSERVATION_DOMAINS: &[Domain] = M::OBSERVATION_DOMAINS;

    fn terms(&self, _: u64, _: &M::Input, _: &M::Observation) -> Result<(), statefold::Error> {
        Ok(())
    }
}

impl<M: Simulate> Simulate for Opaque<M> {
    fn sample_initial<S: Number<Real = M::Real>>(
        &self,
        step: &Step<Self>,
        noise: &mut impl Noise<S>,
    ) -> Of<M::State, S> {
        self.0.sample_initial(&self.inner(step), noise)
    }

    fn sample_next<S: Number<Real = M::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<M::State, S>,
        observation: Of<M::Observation, S>,
        noise: &mut impl Noise<S>,
    ) -> Of<M::State, S> {
        self.0.sample_next(&self.inner(step), state, observation, noise)
    }

    fn sample_observation<S: Number<Real = M::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<M::State, S>,
        noise: &mut impl Noise<S>,
    ) -> Of<M::Observation, S> {
        self.0.sample_observation(&self.inner(step), state, noise)
    }
}
