//! Smoothing a whole series.

mod gradient;
mod regime_paths;

use alloc::vec::Vec;
use core::ops::{Add, Mul};

use crate::chain::Transitions;
use crate::engine::{Screen, Tick};
use crate::error::check_length;
use crate::grid::Grid;
use crate::grid::recursion::belief::Slice;
use crate::model::{
    Estimate, Model, NoInputs, ObservationDensity, Simulate, Smoother, Step, replay_backwards,
};
use crate::{Error, Real};

/// The smoother of a [`Grid`]. It keeps the weights of one step in 128, and recomputes the rest.
#[derive(Clone, Debug)]
pub struct GridSmoother<M: Model, X: Transitions<Real = M::Real>> {
    pub(crate) grid: Grid<M, X>,
}

impl<M: Model, X: Transitions<Real = M::Real>> GridSmoother<M, X> {
    pub(in crate::grid) fn new(grid: Grid<M, X>) -> Self {
        Self { grid }
    }
}

type Visitor<'a, M, C> = dyn FnMut(usize, &C, &Slice<M, C>) -> Result<(), Error> + 'a;

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize> GridSmoother<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// The mean of `function` at each step, given the whole series.
    ///
    /// # Errors
    ///
    /// As [`Filter::step`](crate::model::Filter::step).
    pub fn expectations<R>(
        &self,
        observations: &[[T; P]],
        function: impl FnMut([T; D]) -> R,
    ) -> Result<Vec<R>, Error>
    where
        R: Clone + Add<Output = R> + Mul<T, Output = R>,
        [T; U]: NoInputs,
    {
        self.expectations_with(observations, NoInputs::none(observations.len()), function)
    }

    /// Like [`expectations`](Self::expectations), with the inputs of each step.
    ///
    /// # Errors
    ///
    /// As [`Filter::step_with`](crate::model::Filter::step_with), or if the lengths differ.
    pub fn expectations_with<R>(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        function: impl FnMut([T; D]) -> R,
    ) -> Result<Vec<R>, Error>
    where
        R: Clone + Add<Output = R> + Mul<T, Output = R>,
    {
        let (values, mut means): (Vec<R>, _) =
            (self.grid.nodes().map(function).collect(), Vec::new());
        self.sweep(observations, inputs, &mut |_, weights, _| {
            let live = values.iter().zip(&**weights).filter(|&(_, &weight)| weight > T::zero());
            means.extend(live.map(|(value, &weight)| value.clone() * weight).reduce(Add::add));
            Ok(())
        })?;
        means.reverse();
        Ok(means)
    }

    /// Shows `visit` each step's smoothed weights and its slice. Returns the log-likelihood, and
    /// what is known of the fit.
    pub(in crate::grid) fn sweep(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        visit: &mut Visitor<'_, M, X::Column>,
    ) -> Result<(f64, Screen<T>), Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        let (grid, mut smoothed, mut scratch) =
            (&self.grid, X::Column::default(), Default::default());
        let mut screen = Screen::new();
        let log_likelihood = replay_backwards(
            observations.len(),
            Slice::default(),
            |t, old, new| {
                let step = Step::new(&grid.model, t as u64, observations[t], inputs[t])?;
                screen.step(
                    &mut { grid },
                    (old, new),
                    Tick { before: old.step.as_ref(), step: &step },
                )
            },
            |t, slice, next| {
                match next {
                    None => smoothed.clone_from(&slice.belief.weights),
                    Some(next) => grid.trace_back(slice, next, &mut smoothed, &mut scratch),
                }
                visit(t, &smoothed, slice)
            },
        )?;
        Ok((log_likelihood, screen))
    }
}

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize> Smoother<T, D, P, U>
    for GridSmoother<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        check_length("the buffer of estimates", observations.len(), estimates.len())?;
        let (log_likelihood, screen) =
            self.sweep(observations, inputs, &mut |t, weights, slice| {
                estimates[t] = self.grid.estimate(weights, slice, t as u64)?;
                Ok(())
            })?;
        screen.warn(|| self.grid.filter(), (observations, inputs), estimates)?;
        Ok(log_likelihood)
    }
}
