//! The streaming filter.

use super::Sensor;
use super::hmm::{AnalogHmm, ShiftedMoments, Stepper, Support};
use crate::chain::pruned::Workspace;
use crate::engine::{Reading, Track, progress_methods, recovery_methods};
use crate::model::{Estimate, Filter, Forecast, NO_HORIZON};
use crate::numeric::mix;
use crate::{Error, Real};

/// The filter of an [`AnalogHmm`]. A forecast is exact one step ahead; further on, it follows about
/// a thousand random walks through the catalog.
#[derive(Clone, Debug)]
pub struct AnalogFilter<T: Real, const D: usize, const P: usize, Z> {
    pub(super) model: AnalogHmm<T, D, P, Z>,
    work: Workspace,
    pub(super) track: Track<Support, Reading<T, P>, T>,
}

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> AnalogFilter<T, D, P, Z> {
    pub(super) fn new(model: AnalogHmm<T, D, P, Z>) -> Self {
        let track = Track::new(|| Support::with_room(model.states()));
        Self { work: Workspace::new(model.states()), model, track }
    }

    recovery_methods!(track);

    /// Runs on this instruction set, not on the best available.
    #[must_use]
    pub fn with_simd_level(mut self, level: crate::SimdLevel) -> Self {
        self.model.level = level;
        self
    }

    /// Each state that holds weight, by its place in the catalog. Empty before the first step.
    pub fn weights(&self) -> impl Iterator<Item = (usize, f64)> {
        let latest = self.track.current().map_or(&[][..], Support::live);
        latest.iter().map(|entry| (entry.state as usize, entry.weight))
    }

    /// Visits weighted states that stand for the law `further` steps after the next.
    pub(super) fn walk_ahead(&self, further: usize, visit: &mut impl FnMut(usize, f64)) {
        if self.track.steps == 0 {
            (0..self.model.states())
                .for_each(|i| self.walk((i, self.model.prior_of(i)), further, visit));
        }
        self.weights().for_each(|entry| self.walk(entry, further + 1, visit));
    }

    /// Visits weighted states that stand for the law `moves` steps after this one.
    fn walk(
        &self,
        (state, weight): (usize, f64),
        moves: usize,
        visit: &mut impl FnMut(usize, f64),
    ) {
        let rows = &self.model.catalog.chain.rows;
        if moves == 0 {
            return visit(state, weight);
        }
        let walkers = if moves == 1 { 1 } else { (1024.0 * weight) as u64 + 1 };
        for walker in 0..walkers {
            let key = mix(mix(mix(self.track.steps) ^ state as u64) ^ walker);
            let last = (1..moves as u64).fold(state as u32, |at, n| {
                let mut rest = self.model.uniform(key ^ n);
                let reached = rows.moves(at).find(|(_, probability)| {
                    rest -= probability;
                    rest < 0.0
                });
                reached.or(rows.moves(at).next()).map_or(at, |(j, _)| j)
            });
            rows.moves(last).for_each(|(j, p)| visit(j as usize, p * weight / walkers as f64));
        }
    }
}

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> Filter<T, D, P>
    for AnalogFilter<T, D, P, Z>
{
    fn step_with(&mut self, observation: [T; P], []: [T; 0]) -> Result<Estimate<T, D>, Error> {
        let step = Reading::new(self.track.steps, observation)?;
        self.track.step(&mut Stepper(&self.model, &mut self.work), step)
    }

    fn forecast_with(&self, inputs: &[[T; 0]]) -> Result<Forecast<T, D, P>, Error> {
        let (further, model) = (inputs.len().checked_sub(1).ok_or(NO_HORIZON)?, &self.model);
        let (frames, step) = (model.catalog.frames(), self.track.steps + further as u64);
        let origin = &frames[self.weights().next().map_or(0, |(state, _)| state)];
        let (mut state, mut seen, mut noise) = (
            ShiftedMoments::about(*origin),
            ShiftedMoments::about(model.sensor.moments(origin).mean),
            [[0.0; P]; P],
        );
        let mut visit = |i: usize, weight: f64| {
            let law = model.sensor.moments(&frames[i]);
            state.add(&frames[i], weight);
            seen.add(&law.mean, weight);
            (0..P * P).for_each(|k| noise[k / P][k % P] += weight * law.covariance[k / P][k % P]);
        };
        self.walk_ahead(further, &mut visit);
        Ok(Forecast {
            state: state.moments(&[[0.0; D]; D], step)?,
            observation: seen.moments(&noise, step)?,
        })
    }

    progress_methods!(track);

    fn reset(&mut self) {
        self.track.reset();
    }
}

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> AnalogHmm<T, D, P, Z> {
    /// The streaming filter. It takes 108 bytes for each state, and allocates nothing more.
    ///
    /// # Errors
    ///
    /// If pruning would keep no state, or the prior or the threshold is invalid.
    pub fn filter(&self) -> Result<AnalogFilter<T, D, P, Z>, Error> {
        self.check().map(|()| AnalogFilter::new(self.clone()))
    }
}
