//! A timed filter as a filter of steps, which is how `fit` runs it.

use nalgebra::{SMatrix, SVector};

use super::Timed;
use crate::model::{Estimate, Filter, FixedLag, Forecast, Health};
use crate::running::window::forward_learning;
use crate::running::{Predict, Retune, Rewind, forward_predict};
use crate::{Error, Real};

/// A step here has all of its inputs, as in a [`Timeline`](super::Timeline). It passes the gates,
/// moves the time on by its elapsed time, from 0 if it is the first, and closes the window.
impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Filter<T, D, P, U>
    for Timed<F, T, D, P, U, W>
where
    F: Predict<T, D, P, U> + Rewind,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let clocked = &mut self.window.current;
        clocked.step(observation, input, Some(&mut self.estimate))?;
        clocked.time = Some(clocked.time.map_or(0.0, |time| time + input[clocked.clock].to_f64()));
        clocked.hold(&input);
        self.window.close();
        self.estimate().copied()
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        self.filter().forecast_with(inputs)
    }

    fn log_likelihood(&self) -> f64 {
        self.window.current.gated.log_likelihood()
    }

    fn steps(&self) -> u64 {
        self.filter().steps()
    }

    forward_learning!(gated);

    fn reset(&mut self) {
        self.window.current.reset();
        self.window.close();
        self.estimate = None;
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Predict<T, D, P, U>
    for Timed<F, T, D, P, U, W>
where
    F: Predict<T, D, P, U> + Rewind,
{
    forward_predict!(F, window.current.gated);
}

/// Both methods act at the latest time, and close the window on the events before it. `set_model`
/// also clones the filter, but a declared model with the same parameters changes nothing.
impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Retune<T, D>
    for Timed<F, T, D, P, U, W>
where
    F: Retune<T, D> + Rewind,
{
    type Model = F::Model;

    fn set_model(&mut self, model: F::Model) -> Result<(), Error> {
        if !self.__has_model(&model) {
            self.window.current.gated.set_model(model)?;
            self.window.current.is_still = false;
            self.window.renew();
        }
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let (mean, covariance) = (mean.into(), covariance.into());
        self.window.current.gated.set_state(mean, covariance)?;
        self.window.close();
        self.estimate =
            Some(Estimate { mean, covariance, log_density: 0.0, health: Health::default() });
        Ok(())
    }

    fn __model(&self) -> Option<F::Model> {
        self.window.current.gated.__model()
    }

    fn __has_model(&self, model: &F::Model) -> bool {
        self.window.current.gated.__has_model(model)
    }
}

/// The lag counts steps, of which each reading is one.
impl<F: FixedLag<T, D>, T: Real, const D: usize, const P: usize, const U: usize, const W: usize>
    FixedLag<T, D> for Timed<F, T, D, P, U, W>
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        self.window.current.gated.look_back(lag)
    }
}
