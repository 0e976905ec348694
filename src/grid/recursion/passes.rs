//! Passes of the plain recursion over a whole series.

use alloc::{vec, vec::Vec};

use super::belief::Slice;
use crate::chain::Transitions;
use crate::dist::{Draws, Noise};
use crate::engine::Tick;
use crate::error::check_length;
use crate::grid::Grid;
use crate::model::{ObservationDensity, Simulate, Step, add_log_density, replay_backwards};
use crate::{Error, Real};

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// A step of the plain recursion. Returns its log-density.
    #[inline(never)]
    pub(in crate::grid) fn plain_step(
        &self,
        (observations, inputs): (&[[T; P]], &[[T; U]]),
        t: usize,
        (old, new): (&Slice<M, X::Column>, &mut Slice<M, X::Column>),
    ) -> Result<f64, Error> {
        let step = Step::new(&self.model, t as u64, observations[t], inputs[t])?;
        Ok(self
            .step(old, new, Tick { before: old.step.as_ref(), step: &step })?
            .estimate
            .log_density)
    }

    /// Shows each step's slice, and returns the log-likelihood.
    pub(in crate::grid) fn run(
        &self,
        series: (&[[T; P]], &[[T; U]]),
        visit: &mut dyn FnMut(&Slice<M, X::Column>),
    ) -> Result<f64, Error> {
        let (mut old, mut new) = (&mut Slice::default(), &mut Slice::default());
        (0..series.0.len()).try_fold(0.0, |sum, t| {
            let log_density = self.plain_step(series, t, (old, new))?;
            visit(new);
            core::mem::swap(&mut old, &mut new);
            add_log_density(sum, log_density, t as u64)
        })
    }

    /// Draws paths from the last step back, each node given the one after it.
    pub(crate) fn sample_backwards(
        &self,
        series: (&[[T; P]], &[[T; U]]),
        count: usize,
        draws: &mut Draws,
    ) -> Result<Vec<Vec<[T; D]>>, Error> {
        let (steps, mut scratch) = (series.0.len(), Default::default());
        check_length("the inputs", steps, series.1.len())?;
        let (mut paths, mut nodes) =
            (vec![vec![[T::of(f64::NAN); D]; steps]; count], vec![0; count]);
        let advance = |t, old: &_, new: &mut _| self.plain_step(series, t, (old, new));
        replay_backwards(steps, Slice::default(), advance, |t, slice, next| {
            for (path, node) in paths.iter_mut().zip(&mut nodes) {
                let mut weights = slice.belief.weights.clone();
                if let Some(next) = next {
                    weights.fill(T::zero());
                    weights[*node] = T::one();
                    self.trace_back(slice, next, &mut weights, &mut scratch);
                }
                let mut left = Noise::<f64>::uniform(draws);
                for i in (0..self.count).filter(|&i| weights[i] > T::zero()) {
                    if left > 0.0 || path[t][0].is_nan() {
                        (*node, left, path[t]) = (i, left - weights[i].to_f64(), self.node(i));
                    }
                }
            }
            Ok(())
        })?;
        Ok(paths)
    }
}
