//! A grid's predictive law.

use crate::chain::Transitions;
use crate::dist::Draws;
use crate::grid::{Grid, GridFilter};
use crate::model::{
    Domain, Model, ObservationDensity, Simulate, Space, StateSpace, Step, propagate,
};
use crate::running::{Horizon, Parts, Predict, Rewind, Visit, follow, pick};
use crate::{Error, Number, Real, SimdLevel};

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    /// The distance between a state's values: about that for irregular nodes, and 0 if it is whole.
    pub(in crate::grid) fn spacing(&self, d: usize) -> f64 {
        if let Domain::Whole(_) = StateSpace::<M>::domain(d) {
            0.0
        } else if self.cells.is_some() {
            Number::sqrt(self.finest[d].to_f64() / crate::grid::construction::load::FINEST)
        } else {
            let [low, high] = self.ends(d);
            (high - low) / Number::powf(self.count as f64, 1.0 / D as f64)
        }
    }

    pub(in crate::grid) fn ends(&self, d: usize) -> [f64; 2] {
        let values = self.nodes[d][..self.count].iter().map(|x| x.to_f64());
        values.fold([f64::MAX, f64::MIN], |[low, high], x| [low.min(x), high.max(x)])
    }
}

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize, const LAG: usize>
    Predict<T, D, P, U> for GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// The step, and the nodes' weights before its reading.
    type Ahead = (Step<M>, X::Column);
    const __DOMAINS: [&'static [Domain]; 2] = [M::STATE_DOMAINS, M::OBSERVATION_DOMAINS];
    const __WIRING: crate::model::Wiring = crate::model::Wiring::of::<M>();

    fn __level(&self) -> SimdLevel {
        self.grid.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error> {
        // A negative prior is the logarithm of a tiny one, and so counts as none.
        self.look_ahead(horizon.inputs()).map(|(step, slice)| (step, slice.belief.prior))
    }

    fn __show_observation(
        &self,
        (step, weights): &Self::Ahead,
        _: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        let Grid { model, nodes, level, count, .. } = &self.grid;
        parts.observed(
            (model, *level, step),
            nodes.each_ref().map(|column| &column[..]),
            &weights[..*count],
        );
        Ok(())
    }

    /// Each node is blurred over its cell, and drawn towards the mean by what keeps the variance.
    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        let Some(slice) = self.latest() else { return };
        let summary = self.grid.summary(&slice.belief.weights);
        let (mean, variance) = (parts.project(&summary.mean), parts.variance(&summary.covariance));
        let spacing = parts.project::<f64>(&core::array::from_fn(|d| self.grid.spacing(d)));
        let kernel_variance = (0.3 * spacing * spacing).min(variance);
        let keep = Number::sqrt(1.0 - kernel_variance / variance.max(f64::MIN_POSITIVE));
        for (node, weight) in self.nodes() {
            let gap = parts.project(&StateSpace::<M>::minus(&node, &summary.mean));
            let centre =
                if kernel_variance > 0.0 { mean + keep * gap } else { parts.project(&node) };
            parts.normal(weight.to_f64(), centre, kernel_variance);
        }
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let (model, latest) = (&self.grid.model, self.latest());
        let weights = latest.map_or(&[][..], |slice| &slice.belief.weights[..self.grid.count]);
        let mut state = self
            .grid
            .node(pick(|| weights.iter().map(|weight| weight.to_f64()).enumerate(), draws));
        follow(
            (model, self.track.steps, self.track.latest_step.as_ref()),
            inputs,
            visit,
            |before, step| {
                state = propagate(model, before, step, state, draws);
                Ok((state, model.sample_observation(step, state, draws)))
            },
        )
    }
}

impl<M: Model, X: Transitions<Real = M::Real>, const LAG: usize> Rewind for GridFilter<M, X, LAG> {
    fn rewind_to(&mut self, other: &Self) {
        self.track.rewind_to(&other.track);
    }
}
