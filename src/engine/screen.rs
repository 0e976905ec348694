//! Warnings for a smoother, which runs the bare recursion and keeps no reserve.

use super::{Engine, Strain, Tick};
use crate::model::{Estimate, Filter};
use crate::{Error, Real};

/// Finds out whether a filter would have lost its track. Only then is a pass of the filter paid for.
pub(crate) struct Screen<T> {
    strain: Strain<T>,
    is_clear: bool,
}

impl<T: Real> Screen<T> {
    pub fn new() -> Self {
        Self { strain: Strain::none(), is_clear: true }
    }

    /// Takes a step of the `engine`, and returns its log-density.
    #[inline(always)]
    pub fn step<E: Engine<T, D>, const D: usize>(
        &mut self,
        engine: &mut E,
        (old, new): (&E::State, &mut E::State),
        tick: Tick<'_, E::Step>,
    ) -> Result<f64, Error> {
        let mut outcome = engine.advance(old, new, tick)?;
        if self.strain.hinges_on(outcome.misfit) {
            engine.examine(old, new, tick, &mut outcome);
        }
        if self.strain.add(outcome.misfit) || outcome.wild {
            (self.strain, self.is_clear) = (Strain::none(), false);
        }
        Ok(outcome.estimate.log_density)
    }

    /// Raises `lost_track` on the smoothed `estimates` wherever the plain filter does.
    pub fn warn<F: Filter<T, D, P, U>, const D: usize, const P: usize, const U: usize>(
        self,
        filter: impl FnOnce() -> F,
        (observations, inputs): (&[[T; P]], &[[T; U]]),
        estimates: &mut [Estimate<T, D>],
    ) -> Result<(), Error> {
        if !self.is_clear {
            let mut filter = filter();
            filter.__stop_recovering();
            for ((&y, &u), estimate) in observations.iter().zip(inputs).zip(estimates) {
                estimate.health.lost_track |= filter.step_with(y, u)?.health.lost_track;
            }
        }
        Ok(())
    }
}
