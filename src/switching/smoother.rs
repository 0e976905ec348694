//! The fixed-interval smoother.

use alloc::{boxed::Box, vec, vec::Vec};

use super::belief::Belief;
use super::engine::Recursion;
use crate::engine::{Reading, Screen, Tick};
use crate::error::check_length;
use crate::model::{Estimate, Smoother, replay_backwards};
use crate::{Error, Real};

/// The exact smoother of a [`SwitchingModel`](super::SwitchingModel).
///
/// It filters twice, which lets it keep only one step in 128, and costs about three filter steps for
/// each observation. Gaps are treated as by the [filter](super::SwitchingFilter).
#[derive(Clone, Debug)]
pub struct SwitchingSmoother<T: Real, const D: usize, const P: usize, const K: usize> {
    engine: Box<Recursion<T, D, P, K>>,
}

impl<T: Real, const D: usize, const P: usize, const K: usize> SwitchingSmoother<T, D, P, K> {
    pub(super) fn new(engine: Recursion<T, D, P, K>) -> Self {
        Self { engine: Box::new(engine) }
    }

    /// The probability of each regime at each step, given the whole series.
    ///
    /// # Errors
    ///
    /// As [`Filter::step`](crate::model::Filter::step).
    pub fn regime_probabilities(&self, observations: &[[T; P]]) -> Result<Vec<[T; K]>, Error> {
        let mut all = vec![[T::zero(); K]; observations.len()];
        self.sweep(observations, &mut |t, _, probabilities| {
            all[t] = *probabilities;
            Ok(())
        })?;
        Ok(all)
    }

    /// Shows `visit` each step's belief and smoothed probabilities. Returns the log-likelihood,
    /// and what is known of the fit.
    fn sweep(
        &self,
        observations: &[[T; P]],
        visit: &mut Visitor<'_, T, D, P, K>,
    ) -> Result<(f64, Screen<T>), Error> {
        let (mut traced, mut screen) = (None, Screen::new());
        let log_likelihood = replay_backwards(
            observations.len(),
            Belief::default(),
            |t, old, new| {
                let step = &Reading::new(t as u64, observations[t])?;
                screen.step(&mut &*self.engine, (old, new), Tick { before: None, step })
            },
            |t, belief, _| {
                let probabilities = traced.unwrap_or_else(|| belief.probabilities());
                traced = Some(belief.trace_back(&probabilities));
                visit(t, belief, &probabilities)
            },
        )?;
        Ok((log_likelihood, screen))
    }
}

type Visitor<'a, T, const D: usize, const P: usize, const K: usize> =
    dyn FnMut(usize, &Belief<T, D, P, K>, &[T; K]) -> Result<(), Error> + 'a;

impl<T: Real, const D: usize, const P: usize, const K: usize> Smoother<T, D, P>
    for SwitchingSmoother<T, D, P, K>
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; 0]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        check_length("the buffer of estimates", observations.len(), estimates.len())?;
        let (log_likelihood, screen) =
            self.sweep(observations, &mut |t, belief, probabilities| {
                estimates[t] = belief.estimate(probabilities, t as u64)?;
                Ok(())
            })?;
        let filter = || self.engine.model.filter().with_simd_level(self.engine.level);
        screen.warn(filter, (observations, inputs), estimates)?;
        Ok(log_likelihood)
    }
}
