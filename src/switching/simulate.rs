//! Drawing from a switching model.

use alloc::vec::Vec;

use super::SwitchingModel;
use crate::dist::{Draws, MvNormal};
use crate::model::{Gaussian, Trajectory};
use crate::numeric::matrix::{affine, all_finite};
use crate::{Error, Real};

/// A series drawn from a [`SwitchingModel`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SwitchingPath<T, const D: usize, const P: usize> {
    /// The regime at each step.
    pub regimes: Vec<usize>,
    /// The states and the observations.
    pub trajectory: Trajectory<[T; D], [T; P]>,
}

impl<T: Real, const D: usize, const P: usize, const K: usize> SwitchingModel<T, D, P, K> {
    /// Simulates `steps` steps.
    ///
    /// # Errors
    ///
    /// If a value overflows.
    pub fn simulate(&self, steps: usize, seed: u64) -> Result<SwitchingPath<T, D, P>, Error> {
        let (mut draws, mut x, mut y) = (Draws::new(seed), [0.0; D], [0.0; P]);
        let (mut regimes, mut trajectory) =
            (Vec::<usize>::new(), Trajectory::new(Vec::new(), Vec::new()));
        for step in 0..steps as u64 {
            let (regime, state);
            if let Some(&previous) = regimes.last() {
                let pairs: &[_; K] = &self.pairs[previous];
                regime = draws.category(&pairs.map(|pair| pair.probability));
                let (pair, law) = (&pairs[regime], &pairs[regime].observation);
                let before = y;
                y = MvNormal::new(affine(&law.matrix, &y, &law.offset), law.covariance)
                    .sample(&mut draws);
                let pair = &pair.given_surprise(&pair.surprise(&before, &y));
                let carried = affine(&pair.state.matrix, &x, &pair.state.offset);
                let carried = affine(&pair.lagged_gain, &before, &carried);
                state = Gaussian::new(affine(&pair.gain, &y, &carried), pair.state.covariance);
            } else {
                regime = draws.category(&self.initial.map(|(probability, _)| probability));
                let law = &self.initial[regime].1;
                y = MvNormal::new(law.observation.mean, law.observation.covariance)
                    .sample(&mut draws);
                state = law.given(&y).1.state;
            }
            x = MvNormal::new(state.mean, state.covariance).sample(&mut draws);
            let sample = (x.map(T::of), y.map(T::of));
            if !(all_finite(&sample.0) && all_finite(&sample.1)) {
                return Err(Error::NotFinite { quantity: "a simulated value", step });
            }
            regimes.push(regime);
            trajectory.states.push(sample.0);
            trajectory.observations.push(sample.1);
        }
        Ok(SwitchingPath { regimes, trajectory })
    }
}
