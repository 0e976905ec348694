//! The streaming filter, which is also the fixed-lag smoother.

#[cfg(feature = "alloc")]
mod bank;
#[cfg(feature = "alloc")]
mod carry;
mod checkpoint;
mod regimes;
#[cfg(feature = "alloc")]
mod retune;
mod running;
#[cfg(feature = "alloc")]
mod shared;

use core::ops::{Add, Mul};

use crate::chain::Transitions;
use crate::engine::{Track, progress_methods, recovery_methods};
use crate::grid::Grid;
use crate::grid::recursion::belief::Slice;
use crate::model::Totals;
use crate::model::{
    Estimate, Filter, FixedLag, Forecast, Model, Moments, ObservationDensity, ObservationSpace,
    Simulate, Space, Step, observation_moments,
};
use crate::numeric::matrix::array;
use crate::{Error, Number, Real, SimdLevel};

/// The filter of a [`Grid`], with a memory of `LAG` earlier steps.
#[derive(Clone, Debug)]
pub struct GridFilter<M: Model, X: Transitions<Real = M::Real>, const LAG: usize = 0> {
    pub(in crate::grid) grid: Grid<M, X>,
    pub(in crate::grid) track: Track<Slice<M, X::Column>, Step<M>, M::Real, LAG>,
}

impl<M, X, T: Real, const D: usize, const LAG: usize> GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    #[inline(always)]
    pub(in crate::grid) fn new(grid: Grid<M, X>) -> Self {
        Self { grid, track: Track::new(Slice::default) }
    }

    recovery_methods!(track, LAG);

    /// Runs on this instruction set, not on the best available.
    #[must_use]
    pub fn with_simd_level(mut self, level: SimdLevel) -> Self {
        self.grid.level = level;
        self
    }

    /// The same filter, back at the start, with a memory for looking back up to `L` steps. It
    /// never drops a reading.
    pub fn fixed_lag_smoother<const L: usize>(self) -> GridFilter<M, X, L> {
        GridFilter::new(self.grid).without_recovery()
    }

    /// The smoother of whole series that goes with this filter.
    #[cfg(feature = "alloc")]
    pub fn smoother(self) -> crate::grid::GridSmoother<M, X> {
        crate::grid::GridSmoother::new(self.grid)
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

    pub(in crate::grid) fn latest(&self) -> Option<&Slice<M, X::Column>> {
        self.track.current().ok()
    }

    /// The last of the coming steps that have these inputs, and a slice that holds its prior.
    pub(in crate::grid) fn look_ahead(
        &self,
        inputs: impl IntoIterator<Item = M::Input>,
    ) -> Result<(Step<M>, Slice<M, X::Column>), Error> {
        let (grid, mut ahead) = (&self.grid, Slice::default());
        let step = self.track.run_ahead(&grid.model, inputs, |tick| {
            if tick.step.index == self.track.steps {
                return grid.predict(self.track.latest(), &mut ahead, tick);
            }
            ahead.belief.pass(grid.level, tick.step.index - 1)?;
            grid.predict(&ahead.clone(), &mut ahead, tick)
        })?;
        Ok((step, ahead))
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
        let step = Step::new(&self.grid.model, self.track.steps, observation, input)?;
        self.track.step(&mut &self.grid, step)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let (step, mut slice) = self.look_ahead(inputs.iter().copied())?;
        slice.belief.pass(self.grid.level, step.index)?;
        let (grid, weights) = (&self.grid, &slice.belief.weights);
        let Estimate { mean, covariance, .. } = grid.estimate(weights, &slice, step.index)?;
        let observation = grid.observation_moments(weights, &step)?;
        Ok(Forecast { state: Moments { mean, covariance }, observation })
    }

    #[cfg(feature = "alloc")]
    fn __gradient<N: crate::model::Parametric>(
        &self,
        model: &N,
        series: (&[[T; P]], &[[T; U]]),
        gradient: Option<&mut [f64]>,
    ) -> Option<Result<f64, Error>> {
        // Where the nodes follow the parameters, these slopes are not those of the filters' likelihoods.
        (self.steps() == 0 && self.grid.is_held() && self.grid.has_slopes(model)).then_some(())?;
        match gradient {
            Some(gradient) => self.grid.gradient(model, series, gradient).map(Ok),
            None => Some(self.grid.run(series, &mut |_| ())),
        }
    }

    #[cfg(feature = "alloc")]
    fn __take_nodes(&mut self, other: &Self) -> Result<bool, Error> {
        self.grid.take_nodes(&other.grid)
    }

    #[cfg(feature = "alloc")]
    fn __widen(&mut self, series: (&[[T; P]], &[[T; U]])) -> Result<bool, Error> {
        self.grid.widen(series)
    }

    progress_methods!(track);

    fn reset(&mut self) {
        self.track.reset();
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
            let (mean, noise) = observation_moments(&self.model, step, self.node(i));
            (mean.map(T::to_f64), noise)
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
        let skew = array![P; p => if ObservationSpace::<M>::domain(p).is_periodic() { centre[p] } else { 0.0 }];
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
        let first = self.track.step_before(lag)?;
        let mut smoothed = self.track.latest().belief.weights.clone();
        let mut scratch = Default::default();
        for step in (first..self.track.steps - 1).rev() {
            let (slice, next) = (self.track.at(step), self.track.at(step + 1));
            self.grid.trace_back(slice, next, &mut smoothed, &mut scratch);
        }
        let mut estimate = self.grid.estimate(&smoothed, self.track.at(first), first)?;
        estimate.health.lost_track = self.track.was_lost_since(first);
        Ok(estimate)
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
