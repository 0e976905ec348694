//! Transitions that change from step to step, and so are computed as they are needed.

use super::stretched::Stretched;
use crate::chain::Transitions;
use crate::dist::NoNoise;
use crate::grid::Grid;
use crate::model::{
    Model, Simulate, Space, StateSpace, Step, TransitionDensity, transition_moments,
};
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
    pub(in crate::grid) fn is_nothing(self) -> bool {
        self.peak < T::of(-1e4)
    }

    /// Whether the nodes hold the whole move, within this share of it.
    pub(in crate::grid) fn is_one(self, log_volume: f64, slack: f64) -> bool {
        let mass = self.total.to_f64() * Number::exp(self.peak.to_f64() + log_volume);
        // The peak of a move without noise that lands on a node, or of one that was rematched.
        self.peak == T::MAX || (mass - 1.0).abs() <= slack
    }
}

#[cfg_attr(not(feature = "alloc"), expect(dead_code, reason = "only a discretiser sets it"))]
pub(in crate::grid) fn row<M, X, T: Real, const D: usize, const P: usize>(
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
            // The densities of a move that spans several nodes sum to more than twice their peak.
            let is_narrow = D == 1 && !Grid::<M, X>::IS_FINITE && mass.total < T::of(2.05);
            return if is_narrow {
                rematch(grid, step, (state, observation), mass, row)
            } else {
                mass
            };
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

/// Sampled at the nodes, a move of one state that is narrower than half their spacing would hardly
/// leave its node. This puts it on three nodes, with its mean and as nearly as can be its variance.
#[inline(never)]
fn rematch<M, X, T: Real, const D: usize, const P: usize>(
    grid: &Grid<M, X>,
    step: &Step<M>,
    (state, observation): ([T; D], [T; P]),
    mass: Mass<T>,
    row: &mut [T],
) -> Mass<T>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
    X: Transitions<Real = T>,
{
    let Some(cells) = grid.cells.as_ref().filter(|cells| !mass.is_one(cells.log_volume, 1e-5))
    else {
        return mass;
    };
    let (mean, noise) = transition_moments(&grid.model, step, state, observation);
    let (place, is_outside) = cells.place(mean.map(T::to_f64));
    let variance = Number::powi(cells.scaled(noise[0].map(|v| v.sqrt().to_f64()))[0], 2);
    if is_outside || !(variance < 0.25 && place[0].is_finite()) {
        return mass;
    }
    let (nearest, count) = (cells.nearest(place), grid.count);
    let neighbour = |by: isize| match StateSpace::<M>::HAS_ANGLE {
        true => Some((nearest as isize + by).rem_euclid(count as isize) as usize),
        false => nearest.checked_add_signed(by).filter(|&node| node < count),
    };
    // Three nodes would lose heavy tails.
    if [-4, 4].into_iter().filter_map(neighbour).any(|node| row[node] > T::of(1e-9)) {
        return mass;
    }
    let shift = place[0] - Number::floor(place[0] + 0.5);
    let square = (variance + shift * shift).max(shift.abs());
    // A ramp keeps likelihoods continuous in the parameters.
    let share = (20.0 * (0.25 - variance)).min(1.0);
    row.iter_mut().for_each(|entry| *entry *= T::of(1.0 - share));
    for (by, chance) in
        [(-1, 0.5 * (square - shift)), (0, 1.0 - square), (1, 0.5 * (square + shift))]
    {
        row[neighbour(by).unwrap_or(nearest)] += T::of(share * chance).flushed();
    }
    let is_faithful = square - shift * shift <= 3.0 * variance + 1e-4;
    Mass { peak: if is_faithful { T::MAX } else { T::zero() }, total: T::zero() }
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
