//! A normal belief as forecasts, tails and scenarios see it.

use super::arithmetic::dense::finite_part;
use super::arithmetic::factor::Response;
use super::arithmetic::normal::Normal;
use crate::Real;
use crate::dist::{Draws, Noise};
use crate::model::Space;
use crate::model::local::{Factor, FactorOf, LocalLaw};
use crate::numeric::matrix::{Matrix, sum, transpose};
use crate::running::{Parts, Target};

/// The normal law of a reading: what the state's columns add to it, and its own noise.
#[derive(Clone, Copy, Debug)]
pub struct Expected<T, const D: usize, const P: usize> {
    pub(super) mean: [T; P],
    state: Factor<[T; D], [[T; P]; D]>,
    noise: FactorOf<T, P>,
}

impl<T: Real, const D: usize, const P: usize> Expected<T, D, P> {
    /// The law's columns are `projected` if they are slopes along the belief's own.
    pub(super) fn new(law: &LocalLaw<T, P, D>, projected: bool, belief: &Normal<T, D>) -> Self {
        let response = Response { columns: &law.columns, projected, noise: &law.noise };
        let columns = response.along::<[T; P], true>(&belief.factor);
        Self { mean: law.mean, state: Factor::new(columns, belief.factor.pivots), noise: law.noise }
    }

    /// The finite part of the covariance, and the readings that a diffuse state reaches.
    pub(super) fn covariance(&self) -> (Matrix<T, P, P>, [bool; P]) {
        let (carried, undetermined) = finite_part(&self.state.columns, &self.state.pivots);
        (sum(&carried, &finite_part(&self.noise.columns, &self.noise.pivots).0), undetermined)
    }

    pub(super) fn show(&self, weight: f64, parts: &mut Parts<'_, P>) {
        let variance = parts.spread(&self.state.columns, &self.state.pivots)
            + parts.spread(&self.noise.columns, &self.noise.pivots);
        parts.normal(weight, parts.project(&self.mean), variance);
    }
}

impl<T: Real, const D: usize> Normal<T, D> {
    pub(super) fn at(mean: [T; D]) -> Self {
        Self { mean, ..Self::independent(T::zero()) }
    }

    pub(super) fn targeted(Target { mean, factor, .. }: &Target<T, D>) -> Self {
        Self { mean: *mean, factor: Factor::new(transpose(&factor.lower), factor.pivots) }
    }

    pub(super) fn show(&self, weight: f64, parts: &mut Parts<'_, D>) {
        let variance = parts.spread(&self.factor.columns, &self.factor.pivots);
        parts.normal(weight, parts.project(&self.mean), variance);
    }

    /// NaN where it is diffuse.
    pub(super) fn draw<X: Space>(&self, draws: &mut Draws) -> [T; D] {
        let mut offset = [T::zero(); D];
        for (column, pivot) in self.factor.columns.iter().zip(self.factor.pivots) {
            let shock = Noise::<T>::normal(draws) * pivot.sqrt();
            (0..D).for_each(|d| offset[d] += column[d] * shock);
        }
        X::plus(&self.mean, &offset)
    }
}
