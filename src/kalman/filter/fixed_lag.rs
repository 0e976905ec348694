//! The fixed-lag smoother of the Kalman family.

use nalgebra::{SMatrix, SVector};

use super::KalmanFilter;
use crate::engine::progress_methods;
use crate::kalman::arithmetic::backward::Link;
use crate::kalman::arithmetic::normal::{FactoredNormal, Normal, NormalOf};
use crate::kalman::linearisation::{Exact, Linearisation};
use crate::model::{Array, Estimate, Filter, FixedLag, Forecast, Health, Model, Step, step_before};
use crate::numeric::Ring;
use crate::running::{Predict, Retune, Rewind, forward_predict};
use crate::{Error, Number, Real};

/// A [`KalmanFilter`] that can also [look back](FixedLag) up to `LAG` steps.
///
/// A step adds only a copy of the belief. A look back runs the smoother over the steps since, so
/// it cannot reach across a retuning that would change them. It never drops a reading.
///
/// ```
/// use statefold::{models::LocalLevel, prelude::*};
///
/// let mut filter = LocalLevel::new(1.0, 1.0, 0.0, 1.0)?.kalman_filter().fixed_lag_smoother::<8>();
/// filter.step([f64::NAN])?;
/// filter.step([3.0])?;
/// assert_eq!(filter.look_back(1)?.mean[0], 1.0);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct KalmanFixedLag<M: Model, const LAG: usize, L = Exact> {
    pub(super) filter: KalmanFilter<M, L>,
    pub(super) slots: Ring<Slot<M>, LAG>,
}

#[derive(Clone, Debug)]
pub(super) struct Slot<M: Model> {
    pub(super) belief: NormalOf<M>,
    pub(super) observation: M::Observation,
    pub(super) input: M::Input,
    pub(super) log_density: f64,
    pub(super) health: Health,
}

impl<M: Model, L> KalmanFilter<M, L> {
    /// The same filter, back at the start, with a memory for looking back up to `LAG` steps.
    pub fn fixed_lag_smoother<const LAG: usize>(self) -> KalmanFixedLag<M, LAG, L> {
        let slots = Ring::new(|| Slot {
            belief: FactoredNormal::blank::<M>(),
            observation: Array::repeat(Number::of(0.0)),
            input: Array::repeat(Number::of(0.0)),
            log_density: 0.0,
            health: Health::default(),
        });
        let mut filter = KalmanFilter::new(self.model.clone(), false).with_simd_level(self.level);
        filter.iterations = self.iterations;
        filter.restart(self.start());
        KalmanFixedLag { filter, slots }
    }
}

impl<M: Model, const LAG: usize, L> KalmanFixedLag<M, LAG, L> {
    /// The model.
    pub fn model(&self) -> &M {
        self.filter.model()
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const LAG: usize> KalmanFixedLag<M, LAG, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    fn smoothed<const DIFFUSE: bool>(&self, first: u64) -> Result<Estimate<T, D>, Error> {
        let (engine, own) = (self.filter.recursion(), self.slots.at(first));
        let step_at = |index: u64| {
            let slot = self.slots.at(index);
            Step::new(engine.model, index, slot.observation, slot.input)
        };
        let (mut links, mut belief, mut health) = ([None; LAG], own.belief, own.health);
        for (link, index) in links.iter_mut().zip(first + 1..self.filter.track.steps) {
            let steps = [&step_at(index - 1)?, &step_at(index)?];
            engine.linked_step::<DIFFUSE>((&mut belief, link.insert(Link::blank())), steps)?;
            let later = self.slots.at(index).health;
            health.lost_track |= later.lost_track || later.surprised;
            health.imprecise |= later.imprecise;
        }
        let mut coordinates = Normal::independent(T::zero());
        coordinates.factor.pivots = belief.factor.pivots;
        for link in links.iter().rev().flatten() {
            link.retreat::<DIFFUSE>(engine.level, &mut coordinates);
        }
        let mut estimate = Estimate { log_density: own.log_density, health, ..Estimate::default() };
        engine.write_smoothed::<DIFFUSE>(
            [&own.belief, &coordinates],
            &step_at(first)?,
            &mut estimate,
        )?;
        Ok(estimate)
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const LAG: usize> FixedLag<T, D>
    for KalmanFixedLag<M, LAG, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        match step_before(self.filter.track.steps, lag, LAG)? {
            first if first < self.filter.track.since => Err(Error::NoEstimate),
            first if const { M::__DERIVATION.diffuse } => self.smoothed::<true>(first),
            first => self.smoothed::<false>(first),
        }
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize, const LAG: usize>
    Filter<T, D, P, U> for KalmanFixedLag<M, LAG, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    #[inline]
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let estimate = self.filter.step_with(observation, input)?;
        let Estimate { log_density, health, .. } = estimate;
        *self.slots.before_and_at(self.filter.track.steps - 1).1 =
            Slot { belief: self.filter.belief(), observation, input, log_density, health };
        Ok(estimate)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        self.filter.forecast_with(inputs)
    }

    progress_methods!(filter.track);

    fn reset(&mut self) {
        self.filter.reset();
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize, const LAG: usize>
    Predict<T, D, P, U> for KalmanFixedLag<M, LAG, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    forward_predict!(KalmanFilter<M, L>, filter);
}

impl<M, L, T: Real, const D: usize, const P: usize, const LAG: usize> Retune<T, D>
    for KalmanFixedLag<M, LAG, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type Model = M;
    crate::running::model_methods!(filter.model);

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        let latest = self.filter.track.steps.saturating_sub(1);
        let reach = (latest - self.filter.track.since).min(LAG as u64) as usize;
        let before = self.look_back(reach);
        self.filter.set_model(model)?;
        if self.look_back(reach) != before {
            self.filter.track.since = latest;
        }
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        self.filter.set_state(mean, covariance)?;
        self.filter.track.since = self.filter.track.steps - 1;
        let slot = self.slots.before_and_at(self.filter.track.since).1;
        (slot.belief, slot.health) = (*self.filter.track.latest(), Health::default());
        Ok(())
    }
}

impl<M: Model, L: Clone, const LAG: usize> Rewind for KalmanFixedLag<M, LAG, L> {
    fn rewind_to(&mut self, other: &Self) {
        self.filter.rewind_to(&other.filter);
        self.slots.clone_from(&other.slots);
    }
}
