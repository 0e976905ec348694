//! Models of several states whose first two add up to the state of `Noisy`, and a view of that sum.
//!
//! The readings tie the two parts closely, so the sum's variance tests their covariance too.

use statefold::model::Forecast;
use statefold::prelude::*;
use statefold::{Checkpoint, Error};

use crate::conformance::Streaming;
use crate::learning::Noisy;

model! {
    /// Each part hands on 0.7 of itself in all, and their variances add up to 1.
    pub struct Parts {
        state a;
        linear state b;
        obs y;
        init { a ~ Normal(0, 0.6); b ~ Normal(0, 0.8); }
        step {
            next(a) ~ Normal(0.5 * a + 0.6 * b, 0.6);
            next(b) ~ Normal(0.2 * a + 0.1 * b, 0.8);
        }
        observe { y ~ Normal(a + b, 0.8); }
    }
}

model! {
    /// The regime decides which part moves more, and the sum cannot tell.
    pub struct SwitchingParts {
        param moves[2, 2]: Probabilities = [[0.9, 0.1], [0.3, 0.7]];
        param share[2] in (0, 1) = [0.1, 0.8];
        state a, b;
        state regime: 0..2;
        obs y;
        init { regime ~ Stationary; a ~ Normal(0, 0.6); b ~ Normal(0, 0.8); }
        step {
            next(regime) ~ Categorical(moves[regime]);
            next(a) ~ Normal(0.5 * a + 0.6 * b, sqrt(share[next(regime)]));
            next(b) ~ Normal(0.2 * a + 0.1 * b, sqrt(1 - share[next(regime)]));
        }
        observe { y ~ Normal(a + b, 0.8); }
    }
}

fn sum<T: Real, const D: usize>(parts: &Estimate<T, D>) -> Estimate<T, 1> {
    let mut sum = Estimate::default();
    (sum.log_density, sum.health) = (parts.log_density, parts.health);
    sum.mean[0] = parts.mean[0] + parts.mean[1];
    // A wild reading can drive the parts so far apart that their sum's variance is lost in rounding.
    let block = parts.covariance.fixed_view::<2, 2>(0, 0);
    let rounding = T::of(16.0) * T::EPSILON * block.trace();
    sum.covariance[0] = if block.sum().abs() < rounding { T::zero() } else { block.sum() };
    sum
}

pub struct Summed<E: ?Sized, const D: usize>(pub Box<E>);

impl<T: Real, const D: usize> Filter<T, 1, 1> for Summed<dyn Streaming<T, D>, D> {
    fn step_with(&mut self, y: [T; 1], input: [T; 0]) -> Result<Estimate<T, 1>, Error> {
        self.0.step_with(y, input).map(|parts| sum(&parts))
    }
    fn forecast_with(&self, inputs: &[[T; 0]]) -> Result<Forecast<T, 1, 1>, Error> {
        let Forecast { state, observation, .. } = self.0.forecast_with(inputs)?;
        // Only a filter can make a forecast.
        let mut sum = Noisy::default().cast::<T>().kalman_filter().forecast(1)?;
        sum.state.mean[0] = state.mean[0] + state.mean[1];
        sum.state.covariance[0] = state.covariance.fixed_view::<2, 2>(0, 0).sum();
        sum.observation = observation;
        Ok(sum)
    }
    fn log_likelihood(&self) -> f64 {
        self.0.log_likelihood()
    }
    fn steps(&self) -> u64 {
        self.0.steps()
    }
    fn reset(&mut self) {
        self.0.reset();
    }
}

impl<T: Real, const D: usize> Streaming<T> for Summed<dyn Streaming<T, D>, D> {
    fn copy(&self) -> Box<dyn Streaming<T>> {
        Box::new(Self(self.0.copy()))
    }
    fn save(&self) -> Checkpoint {
        self.0.save()
    }
    fn load(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        self.0.load(checkpoint)
    }
    fn save_bytes(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        self.0.save_bytes(buffer)
    }
    fn load_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.0.load_bytes(bytes)
    }
}

impl<T: Real, const D: usize> Smoother<T, 1, 1> for Summed<dyn Smoother<T, D, 1>, D> {
    fn smooth_into_with(
        &self,
        observations: &[[T; 1]],
        inputs: &[[T; 0]],
        estimates: &mut [Estimate<T, 1>],
    ) -> Result<f64, Error> {
        let mut parts = vec![Estimate::default(); estimates.len()];
        let log_likelihood = self.0.smooth_into_with(observations, inputs, &mut parts)?;
        estimates.iter_mut().zip(&parts).for_each(|(own, parts)| *own = sum(parts));
        Ok(log_likelihood)
    }
}
