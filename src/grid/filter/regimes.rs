//! What a grid filter says of a model's whole-number states.

use crate::chain::Transitions;
use crate::grid::{Grid, GridFilter};
use crate::model::{Array, RegimeFilter, Regimes, Simulate, Space, StateSpace};
use crate::{Error, Real};

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + Regimes,
    X: Transitions<Real = T>,
{
    pub(in crate::grid) fn regime(&self, node: usize) -> usize {
        StateSpace::<M>::regime(&self.node(node)).to_f64() as usize
    }

    pub(in crate::grid) fn regime_probabilities(&self, weights: &[T]) -> M::Probabilities {
        let mut probabilities = M::Probabilities::repeat(0.0);
        (0..self.count).for_each(|i| probabilities.as_mut()[self.regime(i)] += weights[i].to_f64());
        let total: f64 = probabilities.as_ref().iter().sum();
        probabilities.as_mut().iter_mut().for_each(|probability| *probability /= total);
        probabilities
    }
}

impl<M, X, T: Real, const D: usize, const LAG: usize> RegimeFilter for GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D]> + Regimes,
    X: Transitions<Real = T>,
{
    type Probabilities = M::Probabilities;

    fn regime_probabilities(&self) -> Result<M::Probabilities, Error> {
        let latest = self.latest().ok_or(Error::NoEstimate)?;
        Ok(self.grid.regime_probabilities(&latest.belief.weights))
    }
}
