//! The forward filter, which is also the fixed-lag smoother.

use core::ops::DerefMut;

use super::belief::Belief;
use super::kernel::Kernel;
use super::{Chain, Transitions};
use crate::error::check_length;
use crate::model::{NO_HORIZON, add_log_density, step_before};
use crate::numeric::Ring;
use crate::{Error, Real, SimdLevel};

/// Filters a [`Chain`], with a memory of `LAG` earlier steps. No method allocates.
#[derive(Clone, Debug)]
pub struct ChainFilter<X: Transitions, const LAG: usize = 0> {
    pub(super) chain: Chain<X>,
    pub(super) beliefs: Ring<Belief<X::Column>, LAG>,
    pub(super) steps: u64,
    pub(super) log_likelihood: f64,
    level: SimdLevel,
}

impl<T: Real, X: Transitions<Real = T>> Chain<X> {
    /// Writes the belief at `step` from the one before, and returns the step's log-density.
    pub(super) fn advance(
        &self,
        level: SimdLevel,
        (old, new): (&Belief<X::Column>, &mut Belief<X::Column>),
        step: u64,
        log_likelihoods: &[T],
    ) -> Result<f64, Error> {
        check_length("the log-likelihoods", X::STATES, log_likelihoods.len())?;
        new.logs[..X::STATES].copy_from_slice(log_likelihoods);
        new.advance_exactly(level, &self.transitions.kernel(), &self.initial, old, step)
    }
}

impl<T: Real, C: DerefMut<Target = [T]>> Belief<C> {
    /// Predicts and updates with the log-likelihoods in `logs`, losing nothing to underflow.
    pub(crate) fn advance_exactly(
        &mut self,
        level: SimdLevel,
        kernel: &Kernel<'_, T>,
        initial: &[T],
        before: &Self,
        step: u64,
    ) -> Result<f64, Error> {
        if step == 0 {
            self.prior.copy_from_slice(initial);
        } else {
            kernel.push_at(level, &before.weights, &mut self.prior, &mut []);
            self.repair(kernel, before);
        }
        self.update_in_logs(level, step)?;
        Ok(self.log_density)
    }
}

impl<T: Real, X: Transitions<Real = T>, const LAG: usize> ChainFilter<X, LAG> {
    pub(super) fn new(chain: Chain<X>) -> Self {
        let beliefs = Ring::new(Belief::default);
        Self { chain, beliefs, steps: 0, log_likelihood: 0.0, level: SimdLevel::best() }
    }

    /// Runs on this instruction set, not on the best available.
    #[must_use]
    pub fn with_simd_level(mut self, level: SimdLevel) -> Self {
        self.level = level;
        self
    }

    /// The same filter, back at the start, with a memory for looking back up to `L` steps.
    pub fn fixed_lag_smoother<const L: usize>(self) -> ChainFilter<X, L> {
        ChainFilter::new(self.chain).with_simd_level(self.level)
    }

    /// Takes in the next observation's log-likelihood under each state, and returns its
    /// log-density given the earlier ones.
    ///
    /// # Errors
    ///
    /// If the length is wrong, a possible state has NaN or `+∞`, or all of them have `-∞`. The
    /// filter is then exactly as it was.
    pub fn step(&mut self, log_likelihoods: &[T]) -> Result<f64, Error> {
        let beliefs = self.beliefs.before_and_at(self.steps);
        let log_density = self.chain.advance(self.level, beliefs, self.steps, log_likelihoods)?;
        self.log_likelihood = add_log_density(self.log_likelihood, log_density, self.steps)?;
        self.steps += 1;
        Ok(log_density)
    }

    /// The probability of each state at the latest step.
    ///
    /// # Errors
    ///
    /// Before the first step.
    pub fn probabilities(&self) -> Result<&[T], Error> {
        Ok(&self.beliefs.at(step_before(self.steps, 0, LAG)?).weights[..X::STATES])
    }

    /// Writes the probabilities `lag` steps before the latest, given every observation so far.
    ///
    /// # Errors
    ///
    /// If `lag` is above `LAG` or reaches back before the first step, or the length is wrong.
    pub fn look_back(&self, lag: usize, probabilities: &mut [T]) -> Result<(), Error> {
        check_length("the buffer of probabilities", X::STATES, probabilities.len())?;
        let first = step_before(self.steps, lag, LAG)?;
        let (kernel, mut scratch) = (self.chain.transitions.kernel(), Default::default());
        let mut smoothed = self.beliefs.at(self.steps - 1).weights.clone();
        for step in (first..self.steps - 1).rev() {
            let (belief, next) = (self.beliefs.at(step), self.beliefs.at(step + 1));
            belief.trace_back(self.level, &kernel, next, &mut smoothed, &mut scratch);
        }
        probabilities.copy_from_slice(&smoothed[..X::STATES]);
        Ok(())
    }

    /// Writes the probabilities `horizon` steps ahead; 1 is the next.
    ///
    /// # Errors
    ///
    /// If `horizon` is 0, or the length is wrong.
    pub fn forecast(&self, horizon: usize, probabilities: &mut [T]) -> Result<(), Error> {
        check_length("the buffer of probabilities", X::STATES, probabilities.len())?;
        let further = horizon.checked_sub(1).ok_or(NO_HORIZON)?;
        let (mut now, moves) = match self.steps.checked_sub(1) {
            Some(step) => (self.beliefs.at(step).weights.clone(), horizon),
            None => (self.chain.initial.clone(), further),
        };
        for _ in 0..moves {
            self.chain.transitions.kernel().push_at(self.level, &now.clone(), &mut now, &mut []);
        }
        probabilities.copy_from_slice(&now[..X::STATES]);
        Ok(())
    }

    /// The log-density of all observations so far.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    /// The number of steps taken.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// Returns to the start.
    pub fn reset(&mut self) {
        (self.steps, self.log_likelihood) = (0, 0.0);
    }
}
