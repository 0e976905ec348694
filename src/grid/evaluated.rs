//! Transitions that change from step to step, and so are computed as they are needed.

use super::Grid;
use super::stretched::Stretched;
use crate::chain::Transitions;
use crate::dist::NoNoise;
use crate::model::{Model, Simulate, Step, TransitionDensity};
use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Number, Real};

/// Fills a buffer with the probabilities of leaving a node, between the two steps.
pub type RowFunction<M, X> = fn(
    &Grid<M, X>,
    &Step<M>,
    &Step<M>,
    usize,
    &mut [<M as Model>::Real],
) -> Mass<<M as Model>::Real>;

/// The sum of a move's density over the nodes: `total exp(peak)`.
#[derive(Clone, Copy, Debug)]
pub struct Mass<T> {
    peak: T,
    total: T,
}

impl<T: Real> Mass<T> {
    /// Whether no node is anywhere near the move, in any units.
    pub(super) fn is_nothing(self) -> bool {
        self.peak < T::of(-1e4)
    }

    /// Whether the nodes hold the whole move, within this share of it.
    pub(super) fn is_one(self, log_volume: f64, slack: f64) -> bool {
        let mass = self.total.to_f64() * Number::exp(self.peak.to_f64() + log_volume);
        // A move without noise that lands on a node is exact.
        self.peak == T::MAX || (mass - 1.0).abs() <= slack
    }
}

pub(super) fn row<M, X, T: Real, const D: usize, const P: usize>(
    grid: &Grid<M, X>,
    before: &Step<M>,
    step: &Step<M>,
    origin: usize,
    row: &mut [T],
) -> Mass<T>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]> + TransitionDensity,
    X: Transitions<Real = T>,
{
    let state = grid.node(origin);
    let given = |observation: [T; P], row: &mut [T]| {
        let mass = dispatch!(grid.level, I => fill::<M, X, T, I, D, P>(grid, step, state, observation, row));
        // The observation has been accepted, so an error because of it would never end.
        if !(mass.is_nothing() && !mass.total.is_nan()
            || M::READS_OBSERVATION && mass.total.is_nan())
        {
            return mass;
        }
        let next: [T; D] = grid.model.sample_next(step, state, observation, &mut NoNoise);
        let nearest = grid.cells.as_ref().and_then(|cells| {
            let (place, _) = cells.place(next.map(T::to_f64));
            place.iter().all(|x| x.is_finite()).then(|| cells.nearest(place))
        });
        row.fill(T::zero());
        row[nearest.unwrap_or(origin)] = T::one();
        Mass { peak: -T::MAX, total: T::zero() }
    };
    if !M::READS_OBSERVATION || before.is_complete() {
        return given(before.observation, row);
    }
    let completed = |noise: &mut Stretched| {
        let mut drawn: [T; P] = grid.model.sample_observation(before, state, noise);
        before.overwrite_observed(&mut drawn);
        drawn
    };
    let (typical, is_multiple) = Stretched::typical(completed);
    let runs = if Grid::<M, X>::IS_FINITE {
        1024
    } else if is_multiple {
        256
    } else {
        64
    };
    let (mut noise, mut part, mut total) = (Stretched::new(runs), X::Column::default(), 0.0);
    row.fill(T::zero());
    for run in 0..runs {
        let (observation, weight) = noise.run(run, completed);
        given(observation, &mut part);
        row.iter_mut().zip(&*part).for_each(|(sum, &p)| *sum += T::of(weight) * p);
        total += weight;
    }
    row.iter_mut().for_each(|sum| *sum = (*sum / T::of(total)).flushed());
    given(typical, &mut part)
}

#[inline(always)]
fn fill<M, X, T: Real, I: Isa, const D: usize, const P: usize>(
    grid: &Grid<M, X>,
    step: &Step<M>,
    state: [T; D],
    observation: [T; P],
    row: &mut [T],
) -> Mass<T>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]> + TransitionDensity,
    X: Transitions<Real = T>,
{
    let (zero, dead) = (Lanes::<T, I>::of(0.0), Lanes::<T, I>::of(f64::NEG_INFINITY));
    let (mut from, mut seen, blocks) = ([zero; D], [zero; P], row.len() / T::LANES);
    for d in 0..D {
        from[d] = Lanes::splat(state[d]);
    }
    for p in 0..P {
        seen[p] = Lanes::splat(observation[p]);
    }
    // Finite bounds let a move without noise, or one that leaves the grid, share the usual path.
    let mut peak = Lanes::splat(-T::MAX);
    for block in 0..blocks {
        let log = grid.model.transition_log_density(step, from, seen, grid.load::<I>(block));
        let used = Lanes::<T, I>::first(grid.count.saturating_sub(block * T::LANES));
        let log = Lanes::select(used, log.at_most(Lanes::splat(T::MAX)), dead);
        log.store(row, block);
        peak = peak.at_least(log);
    }
    let (peak, mut total) = (peak.largest(), zero);
    for block in 0..blocks {
        let log = Lanes::<T, I>::load(row, block) - Lanes::splat(peak);
        let weight = Lanes::select(log.is_nan(), log, log.exp_weight());
        weight.store(row, block);
        total += weight;
    }
    let total = total.sum();
    let scale = Lanes::splat(total.at_least(T::one()).recip());
    for block in 0..blocks {
        (Lanes::<T, I>::load(row, block) * scale).flushed().store(row, block);
    }
    Mass { peak, total }
}
