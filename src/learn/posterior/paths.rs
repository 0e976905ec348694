//! Draws of the whole hidden path.

use alloc::vec::Vec;

use super::Posterior;
use crate::chain::Transitions;
use crate::dist::Draws;
use crate::error::checked_fraction;
use crate::grid::GridSmoother;
use crate::kalman::{KalmanSmoother, Normal};
use crate::model::{
    Affine, LinearGaussian, NoInputs, ObservationDensity, Parametric, Simulate, Smoother, Step,
};
use crate::numeric::matrix::affine;
use crate::numeric::{Generator, Stream, quantile};
use crate::{Error, Real};

/// Draws of the state at every step, given a whole series.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PathDraws<T, const D: usize> {
    /// For each path, its state at each step.
    pub states: Vec<Vec<[T; D]>>,
}

impl<T: Real, const D: usize> PathDraws<T, D> {
    /// At each step and for each state, the smallest value with at least `probability` of the paths
    /// at or below it. Angles are ranked as plain numbers.
    ///
    /// # Errors
    ///
    /// If `probability` is not in `[0, 1]`, or there are no paths.
    pub fn quantile(&self, probability: f64) -> Result<Vec<[T; D]>, Error> {
        let share = checked_fraction("a quantile's probability", probability)?;
        let entry = |t: usize, d: usize| {
            let mut values: Vec<_> = self.states.iter().map(|path| path[t][d].to_f64()).collect();
            T::of(quantile(&mut values, share).unwrap_or(f64::NAN))
        };
        let steps = self.states.iter().map(Vec::len).min().ok_or(Error::NoEstimate)?;
        Ok((0..steps).map(|t| core::array::from_fn(|d| entry(t, d))).collect())
    }
}

impl<M: Parametric<Real = T, State = [T; D]>, T: Real, const D: usize> Posterior<M> {
    /// Gathers the paths that `draw` gives for `count` models, which are spread evenly over the
    /// posterior's draws. Their bands include the uncertainty of the parameters.
    ///
    /// # Errors
    ///
    /// If `draw` fails.
    pub fn draw_paths(
        &self,
        count: usize,
        seed: u64,
        mut draw: impl FnMut(&M, u64) -> Result<PathDraws<T, D>, Error>,
    ) -> Result<PathDraws<T, D>, Error> {
        let (mut draws, mut states) = (smoothing_draws(seed), Vec::new());
        for index in 0..count {
            states.extend(
                draw(&self.model(self.spread_draw(index, count)?.0)?, draws.bits())?.states,
            );
        }
        Ok(PathDraws { states })
    }
}

fn smoothing_draws(seed: u64) -> Draws {
    Generator::for_stream(seed, Stream::Smoother).into()
}

macro_rules! without_inputs {
    () => {
        /// Draws `count` independent paths of the state, given a series.
        ///
        /// # Errors
        ///
        /// As [`Smoother::smooth`], or if the series leaves a diffuse state undetermined.
        pub fn draw_paths(
            &self,
            observations: &[[T; P]],
            count: usize,
            seed: u64,
        ) -> Result<PathDraws<T, D>, Error>
        where
            [T; U]: NoInputs,
        {
            self.draw_paths_with(observations, NoInputs::none(observations.len()), count, seed)
        }
    };
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize> KalmanSmoother<M>
where
    M: LinearGaussian<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    without_inputs!();

    /// Like [`draw_paths`](Self::draw_paths), with the inputs of each step. A path is the smoothed
    /// mean plus the smoother's error on a simulated series (Durbin and Koopman, 2002).
    ///
    /// # Errors
    ///
    /// Also as [`Smoother::smooth_with`].
    pub fn draw_paths_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        count: usize,
        seed: u64,
    ) -> Result<PathDraws<T, D>, Error> {
        fn sample<T: Real, const R: usize, const D: usize>(
            law: Affine<[T; R], [T; D]>,
            x: &[T; D],
            draws: &mut Draws,
        ) -> [T; R] {
            Normal::new(affine(&law.matrix, x, &law.offset), &law.covariance).sample_leading(draws)
        }
        let (model, zeros, mut draws) = (self.model(), [T::zero(); D], smoothing_draws(seed));
        let smoothed = self.smooth_with(observations, inputs)?.estimates;
        if smoothed.iter().any(|estimate| estimate.health.undetermined) {
            return Err(Error::UnsuitableModel {
                reason: "the series leaves a diffuse state undetermined",
            });
        }
        let given = self.given_start::<T, D>()?;
        let path = |_| {
            let (mut states, mut readings) = (Vec::<[T; D]>::new(), observations.to_vec());
            for (t, (y, &u)) in readings.iter_mut().zip(inputs).enumerate() {
                let step = Step::new(model, t as u64, *y, u)?;
                let state = match (
                    states.last(),
                    (t == 0).then(|| model.__initial_law(&step, zeros)).flatten(),
                    &given,
                ) {
                    (Some(state), ..) => sample(model.transition(&step), state, &mut draws),
                    (.., Some(given)) => given.sample_leading(&mut draws),
                    // The error does not depend on where a diffuse state starts.
                    (_, Some(law), _) => {
                        Normal { mean: law.mean, factor: law.noise }.sample_leading(&mut draws)
                    }
                    _ => {
                        let law = model.initial(&step);
                        Normal::new(law.mean, &law.covariance).sample_leading(&mut draws)
                    }
                };
                let drawn = sample(model.observation(&step), &state, &mut draws);
                *y = core::array::from_fn(|p| if y[p].is_nan() { y[p] } else { drawn[p] });
                states.push(state);
            }
            let own = self.smooth_with(&readings, inputs)?.estimates;
            for ((state, own), smoothed) in states.iter_mut().zip(own).zip(&smoothed) {
                *state = core::array::from_fn(|d| smoothed.mean[d] + (state[d] - own.mean[d]));
            }
            Ok(states)
        };
        Ok(PathDraws { states: (0..count).map(path).collect::<Result<_, Error>>()? })
    }
}

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize> GridSmoother<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    without_inputs!();

    /// Like [`draw_paths`](Self::draw_paths), with the inputs of each step. The paths go through nodes.
    ///
    /// # Errors
    ///
    /// As [`Smoother::smooth_with`].
    pub fn draw_paths_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        count: usize,
        seed: u64,
    ) -> Result<PathDraws<T, D>, Error> {
        let states = self.grid.sample_backwards(
            (observations, inputs),
            count,
            &mut smoothing_draws(seed),
        )?;
        Ok(PathDraws { states })
    }
}
