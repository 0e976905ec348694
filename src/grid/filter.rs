//! The streaming filter, which is also the fixed-lag smoother.

use core::ops::{Add, Mul};

use super::Grid;
use super::engine::Slice;
use super::summary::Totals;
use crate::chain::Transitions;
use crate::dist::{NoNoise, moments_over_noise};
use crate::model::{
    Domain, Estimate, Filter, FixedLag, Forecast, Model, Moments, NO_HORIZON, ObservationDensity,
    ObservationSpace, Simulate, Space, Step, add_log_density, step_before,
};
use crate::numeric::Ring;
use crate::numeric::matrix::array;
use crate::{Error, Number, Real, SimdLevel};

/// The filter of a [`Grid`], with a memory of `LAG` earlier steps.
#[derive(Clone, Debug)]
pub struct GridFilter<M: Model, X: Transitions<Real = M::Real>, const LAG: usize = 0> {
    pub(super) grid: Grid<M, X>,
    pub(super) slices: Ring<Slice<M, X::Column>, LAG>,
    pub(super) steps: u64,
    /// The earliest step that can be looked back to, after a retuning.
    pub(super) since: u64,
    pub(super) log_likelihood: f64,
}

impl<M, X, T: Real, const D: usize, const LAG: usize> GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    #[inline(always)]
    pub(super) fn new(grid: Grid<M, X>) -> Self {
        Self { grid, slices: Ring::new(Slice::default), steps: 0, since: 0, log_likelihood: 0.0 }
    }

    /// Runs on this instruction set, not on the best available.
    #[must_use]
    pub fn with_simd_level(mut self, level: SimdLevel) -> Self {
        self.grid.level = level;
        self
    }

    /// The same filter, back at the start, with a memory for looking back up to `L` steps.
    pub fn fixed_lag_smoother<const L: usize>(self) -> GridFilter<M, X, L> {
        GridFilter::new(self.grid)
    }

    /// The smoother of whole series that goes with this filter.
    #[cfg(feature = "alloc")]
    pub fn smoother(self) -> super::GridSmoother<M, X> {
        super::GridSmoother::new(self.grid)
    }

    /// The model.
    pub fn model(&self) -> &M {
        &self.grid.model
    }

    /// The grid.
    pub fn grid(&self) -> &Grid<M, X> {
        &self.grid
    }

    /// Each node's state and weight. The weights sum to one. Empty before the first step.
    pub fn nodes(&self) -> impl Iterator<Item = ([T; D], T)> {
        let weights = self.latest().map_or(&[][..], |slice| &slice.belief.weights);
        self.grid.nodes().zip(weights.iter().copied())
    }

    /// The weighted mean of `function` over the nodes. It may return a number or a matrix.
    ///
    /// # Errors
    ///
    /// Before the first step.
    pub fn expectation<R>(&self, mut function: impl FnMut([T; D]) -> R) -> Result<R, Error>
    where
        R: Add<Output = R> + Mul<T, Output = R>,
    {
        let live = self.nodes().filter(|&(_, weight)| weight > T::zero());
        live.map(|(x, weight)| function(x) * weight).reduce(Add::add).ok_or(Error::NoEstimate)
    }

    pub(super) fn latest(&self) -> Option<&Slice<M, X::Column>> {
        self.steps.checked_sub(1).map(|step| self.slices.at(step))
    }
}

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize, const LAG: usize>
    Filter<T, D, P, U> for GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    #[inline]
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let step = Step::new(&self.grid.model, self.steps, observation, input)?;
        let (old, new) = self.slices.before_and_at(self.steps);
        let estimate = self.grid.advance(old, new, &step)?;
        self.log_likelihood =
            add_log_density(self.log_likelihood, estimate.log_density, self.steps)?;
        self.steps += 1;
        Ok(estimate)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let (grid, mut last) = (&self.grid, None);
        let mut slice = self.latest().cloned().unwrap_or_default();
        for (index, &input) in (self.steps..).zip(inputs) {
            let step = last.insert(Step::unobserved(&grid.model, index, input)?);
            grid.predict(&slice.clone(), &mut slice, step)?;
            slice.belief.logs.fill(T::zero());
            slice.belief.update_in_logs(grid.level, index)?;
        }
        let (step, weights) = (last.ok_or(NO_HORIZON)?, &slice.belief.weights);
        let Estimate { mean, covariance, .. } = grid.estimate(weights, &slice, step.index)?;
        let observation = grid.observation_moments(weights, &step)?;
        Ok(Forecast { state: Moments { mean, covariance }, observation })
    }

    fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    fn steps(&self) -> u64 {
        self.steps
    }

    fn reset(&mut self) {
        (self.steps, self.since, self.log_likelihood) = (0, 0, 0.0);
    }
}

impl<M, X, T: Real, const D: usize, const P: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
    X: Transitions<Real = T>,
{
    /// The moments of the observation at `step`, if the nodes have these weights.
    fn observation_moments(&self, weights: &[T], step: &Step<M>) -> Result<Moments<T, P>, Error> {
        type S = f64;
        let live = || (0..self.count).filter(|&i| weights[i] > T::zero());
        let law = |i: usize| {
            // Angles are probed as offsets, or the cut would look like a slope.
            let base = match ObservationSpace::<M>::FLAT {
                true => [T::zero(); P],
                false => self.model.sample_observation(step, self.node(i), &mut NoNoise),
            };
            let (offset, noise) = moments_over_noise(|probe| {
                ObservationSpace::<M>::minus(
                    &self.model.sample_observation(step, self.node(i), probe),
                    &base,
                )
            });
            (array![P; p => (base[p] + offset[p]).to_f64()], noise)
        };
        let mut totals = Totals::new();
        for i in live().filter(|_| ObservationSpace::<M>::HAS_ANGLE) {
            totals.add::<ObservationSpace<M>>(weights[i].to_f64(), &law(i).0, &[0.0; P]);
        }
        let pivot = totals.mean::<ObservationSpace<M>>(1.0, &[0.0; P]);

        let (mut total, mut centre, mut scatter) = (0.0, [0.0; P], [[0.0; P]; P]);
        for i in live() {
            let (own, noise) = law(i);
            total += weights[i].to_f64();
            let (share, own) =
                (weights[i].to_f64() / total, ObservationSpace::<M>::minus(&own, &pivot));
            let gap = array![P; p => own[p] - centre[p]];
            centre = array![P; p => centre[p] + share * gap[p]];
            scatter = array![P, P; p, q => (1.0 - share) * (scatter[p][q] + share * gap[p] * gap[q])
                + share * noise[p][q].to_f64()];
        }
        // An angle's mean is the circular one, and its spread is about that.
        let skew = array![P; p => if ObservationSpace::<M>::domain(p) == Domain::Angle { centre[p] } else { 0.0 }];
        let mean = array![P; p => pivot[p] + (centre[p] - skew[p])];
        let scatter = array![P, P; p, q => scatter[p][q] + skew[p] * skew[q]];
        let moments =
            Moments::<T, P>::rounded(mean, &scatter, "the observation's forecast", step.index)?;
        Ok(Moments {
            mean: ObservationSpace::<M>::wrapped::<T, P>(&moments.mean.into()).into(),
            ..moments
        })
    }
}

impl<M, X, T: Real, const D: usize, const LAG: usize> FixedLag<T, D> for GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        let first = step_before(self.steps, lag, LAG)?;
        if first < self.since {
            return Err(Error::NoEstimate);
        }
        let mut smoothed = self.slices.at(self.steps - 1).belief.weights.clone();
        let mut scratch = Default::default();
        for step in (first..self.steps - 1).rev() {
            let (slice, next) = (self.slices.at(step), self.slices.at(step + 1));
            self.grid.trace_back(slice, next, &mut smoothed, &mut scratch);
        }
        self.grid.estimate(&smoothed, self.slices.at(first), first)
    }
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    /// The forward filter.
    pub fn filter(&self) -> GridFilter<M, X> {
        GridFilter::new(self.clone())
    }
}
