//! The log-likelihood's gradient on nodes that stay where they are.
//!
//! By Fisher's identity it is the mean score of the path, given the whole series. The backward pass
//! gives each node's and each move's probability, and those weigh the scores of the densities.

use alloc::{vec, vec::Vec};

use nalgebra::{DMatrix, DVector};

use crate::__private::slopes::{
    INITIAL_DENSITY, INITIAL_LAW, INITIAL_REGIME, NEXT_REGIME, OBSERVATION_DENSITY, Pullback,
    TRANSITION_DENSITY, TRANSITION_LAW, has_parts, is_constant, is_same_model,
};
use crate::chain::Transitions;
use crate::grid::Grid;
use crate::grid::discretise::Recipe;
use crate::grid::recursion::belief::Slice;
use crate::model::{
    ObservationDensity, Parametric, Simulate, Step, replay_backwards, transition_moments,
};
use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Number, Real};

/// A node with a smaller probability, given the whole series, adds nothing to the slopes.
const NEGLIGIBLE: f64 = 1e-14;
/// Scores are summed in the filter's own floats for this many steps at a time.
const BATCH: usize = 128;
/// Rows that are not smooth in the parameters may be visited this many times in all.
const UNMATCHED_VISITS: f64 = 1e-5;

/// A weight for the score at each node, at a step, and for a move the node that it leaves.
struct Weighing<C> {
    step: usize,
    origin: usize,
    weights: C,
}

struct Backward<'a, M: Simulate, X: Transitions<Real = M::Real>, N> {
    grid: &'a Grid<M, X>,
    model: &'a N,
    series: (&'a [M::Observation], &'a [M::Input]),
    gradient: &'a mut [f64],
    regimes: Pullback<'a, N, NEXT_REGIME>,
    moments: Pullback<'a, N, TRANSITION_LAW>,
    moves: Vec<Weighing<X::Column>>,
    unmatched: f64,
}

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// Whether the transitions are made from what `model!` has differentiated.
    pub(in crate::grid) fn has_slopes<N: Parametric>(&self, model: &N) -> bool {
        let is_derived = match self.recipe {
            Some(Recipe::Even(..)) if Self::IS_FINITE => {
                has_parts::<N>(&[INITIAL_REGIME, NEXT_REGIME])
            }
            Some(Recipe::Even(..)) => has_parts::<N>(&[TRANSITION_DENSITY]),
            Some(Recipe::Matching(..)) => has_parts::<N>(&[TRANSITION_DENSITY, TRANSITION_LAW]),
            _ => false,
        };
        is_derived && has_parts::<N>(&[OBSERVATION_DENSITY]) && is_same_model(&self.model, model)
    }

    /// The log-likelihood. It adds the slopes to the `gradient`, or is `None` if they would not be exact.
    pub(crate) fn gradient<N: Parametric>(
        &self,
        model: &N,
        series: (&[[T; P]], &[[T; U]]),
        gradient: &mut [f64],
    ) -> Option<f64> {
        let is_guessed = M::READS_OBSERVATION && series.0.as_flattened().iter().any(|y| y.is_nan());
        (self.has_slopes(model) && !is_guessed).then_some(())?;
        let (regimes, moments, count) = (Pullback::new(model), Pullback::new(model), self.count);
        let mut pass = Backward {
            grid: self,
            model,
            series,
            gradient,
            regimes,
            moments,
            moves: vec![],
            unmatched: 0.0,
        };
        let (mut smoothed, mut row, mut scratch) =
            (X::Column::default(), X::Column::default(), Default::default());
        // Each node's probability given the series, over that given the steps before.
        let (mut ratios, mut readings, mut is_exact) = (vec![0.0; count], vec![], true);
        // The slope along each entry of a matrix that never changes.
        let mut slopes = vec![0.0; if self.row.is_none() { count * count } else { 0 }];
        let visit = |t: usize, slice: &Slice<M, X::Column>, next: Option<&Slice<M, X::Column>>| {
            match next {
                None => smoothed.clone_from(&slice.belief.weights),
                Some(next) => self.trace_back(slice, next, &mut smoothed, &mut scratch),
            }
            let weights = &slice.belief.weights;
            let origins =
                (0..count).filter(|&i| next.is_some() && smoothed[i].to_f64() > NEGLIGIBLE);
            if let (Some(fill), Some(before), Some(step)) =
                (self.row, &slice.step, next.and_then(|next| next.step.as_ref()))
            {
                for i in origins {
                    fill(self, before, step, i, &mut row);
                    pass.add_row((t + 1, i), &row, weights[i].to_f64(), &ratios);
                }
            } else if count > 16 {
                let origins: Vec<_> = origins.collect();
                dispatch!(self.level, I => add_outer(&mut slopes, (origins.iter().copied(), weights), &ratios));
            } else {
                add_outer(&mut slopes, (origins, weights), &ratios);
            }
            for j in 0..count {
                let (own, prior) = (smoothed[j].to_f64(), slice.belief.prior[j].to_f64());
                ratios[j] =
                    if own > 0.0 && (prior > 0.0 || own > NEGLIGIBLE) { own / prior } else { 0.0 };
            }
            readings.push(Weighing { step: t, origin: 0, weights: smoothed.clone() });
            if readings.len() == BATCH || t == 0 {
                pass.add_scores::<OBSERVATION_DENSITY>(&readings);
                readings.clear();
            }
            if t == 0 {
                is_exact = pass.add_start(&slice.belief.prior, &ratios).is_some();
            }
            Ok(())
        };
        let advance = |t, old: &_, new: &mut _| self.plain_step(series, t, (old, new));
        let log_likelihood =
            replay_backwards(series.0.len(), Slice::default(), advance, visit).ok()?;
        if !slopes.is_empty() && series.0.len() > 1 {
            let mut rows = vec![X::Column::default(); count];
            self.for_each_move(|i, j, chance| rows[i][j] = chance);
            (0..count)
                .for_each(|i| pass.add_row((1, i), &rows[i], 1.0, &slopes[i * count..][..count]));
        }
        let moves = core::mem::take(&mut pass.moves);
        pass.add_scores::<TRANSITION_DENSITY>(&moves);
        pass.regimes.drain(pass.gradient);
        pass.moments.drain(pass.gradient);
        let is_finite = pass.gradient.iter().all(|slope| slope.is_finite());
        (is_exact && is_finite && pass.unmatched < UNMATCHED_VISITS).then_some(log_likelihood)
    }
}

#[inline(always)]
fn add_outer<T: Real>(
    sums: &mut [f64],
    (origins, weights): (impl Iterator<Item = usize>, &[T]),
    ratios: &[f64],
) {
    for i in origins {
        let (row, weight) = (&mut sums[i * ratios.len()..][..ratios.len()], weights[i].to_f64());
        for j in 0..ratios.len() {
            row[j] += weight * ratios[j];
        }
    }
}

impl<M, X, N: Parametric, T: Real, const D: usize, const P: usize, const U: usize>
    Backward<'_, M, X, N>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// A step's inputs and readings, and the readings before them.
    #[inline(always)]
    fn data(&self, t: usize) -> ([f64; U], [f64; P], [f64; P]) {
        let (readings, inputs) = self.series;
        (
            inputs[t].map(T::to_f64),
            readings[t].map(T::to_f64),
            readings[t.saturating_sub(1)].map(T::to_f64),
        )
    }

    /// `None` if the first weights are neither constant nor in proportion to a density.
    fn add_start(&mut self, prior: &[T], ratios: &[f64]) -> Option<()> {
        let (grid, (input, readings, previous)) = (self.grid, self.data(0));
        if const { Grid::<M, X>::IS_FINITE } {
            let mut pullback = Pullback::<N, INITIAL_REGIME>::new(self.model);
            for (j, &ratio) in ratios.iter().enumerate() {
                let node = grid.node(j).map(T::to_f64);
                pullback.add(
                    (0, &input, &readings),
                    [&node, &previous, &node],
                    [&[ratio], &[], &[], &[]],
                    &mut [],
                );
            }
            pullback.drain(self.gradient);
        } else if !is_constant::<N>(INITIAL_DENSITY) && !is_constant::<N>(INITIAL_LAW) {
            has_parts::<N>(&[INITIAL_DENSITY]).then_some(())?;
            let step = Step::new(&grid.model, 0, self.series.0[0], self.series.1[0]).ok()?;
            let log =
                |j: usize| grid.model.known_initial_log_density(&step, grid.node(j)).map(T::to_f64);
            let logs = (0..grid.count).map(log).collect::<Option<Vec<_>>>()?;
            let peak = logs.iter().copied().fold(f64::MIN, f64::max);
            let total: f64 = logs.iter().map(|log| Number::exp(log - peak)).sum();
            let mut weights = X::Column::default();
            for j in 0..grid.count {
                let gap = Number::exp(logs[j] - peak) / total - prior[j].to_f64();
                (gap.abs() < Number::sqrt(T::EPSILON.to_f64())).then_some(())?;
                weights[j] = prior[j] * T::of(ratios[j] - 1.0);
            }
            self.add_scores::<INITIAL_DENSITY>(&[Weighing { step: 0, origin: 0, weights }]);
        }
        Some(())
    }

    /// Takes in the moves from a node at step `t`, whose probabilities are the `row`. The slope along
    /// each of those is `factor` times its entry of `slopes`.
    fn add_row(&mut self, (t, origin): (usize, usize), row: &[T], factor: f64, slopes: &[f64]) {
        let (grid, (input, readings, previous)) = (self.grid, self.data(t));
        let from = grid.node(origin).map(T::to_f64);
        if const { Grid::<M, X>::IS_FINITE } {
            for (j, slope) in slopes.iter().enumerate() {
                let at = [&from[..], &previous, &grid.node(j).map(T::to_f64)];
                self.regimes.add(
                    (t as u64, &input, &readings),
                    at,
                    [&[factor * slope], &[], &[], &[]],
                    &mut [],
                );
            }
            return;
        }
        let chances = DVector::from_fn(grid.count, |j, _| row[j].to_f64());
        let mut counts = DVector::from_fn(grid.count, |j, _| factor * slopes[j] * chances[j]);
        let visits = counts.sum();
        // The row is normalised, so what moves all of its entries alike has no effect.
        counts.axpy(-visits, &chances, 1.0);
        let is_smooth = match grid.recipe {
            Some(Recipe::Matching(..)) => {
                visits == 0.0 || self.match_moments(origin, &chances, &mut counts).is_some()
            }
            // So narrow a move is not the density's.
            _ => !(grid.row.is_some() && D == 1 && chances.max() > 0.48),
        };
        self.unmatched += if is_smooth { 0.0 } else { visits };
        let mut weights = X::Column::default();
        weights.iter_mut().zip(&counts).for_each(|(weight, &count)| *weight = T::of(count));
        self.moves.push(Weighing { step: t, origin, weights });
        if self.moves.len() == BATCH {
            let moves = core::mem::take(&mut self.moves);
            self.add_scores::<TRANSITION_DENSITY>(&moves);
        }
    }

    /// A tilted row moves with the model's mean and covariance, and with only that part of the
    /// density's score which is no quadratic. This takes the first part out of the `counts`.
    fn match_moments(
        &mut self,
        origin: usize,
        chances: &DVector<f64>,
        counts: &mut DVector<f64>,
    ) -> Option<()> {
        let (grid, step) = (self.grid, Step::idle(&self.grid.model, 1).ok()?);
        let (mean, noise) =
            transition_moments(&grid.model, &step, grid.node(origin), [T::zero(); P]);
        let units: [f64; D] = core::array::from_fn(|d| Number::sqrt(noise[d][d].to_f64()));
        let pairs: Vec<_> = (0..D).flat_map(|i| (0..=i).map(move |j| (i, j))).collect();
        let features = DMatrix::from_fn(D + pairs.len(), grid.count, |feature, node| {
            let gap = |d: usize| (grid.nodes[d][node] - mean[d]).to_f64() / units[d];
            let second = |&(i, j): &(usize, usize)| {
                gap(i) * gap(j) - noise[i][j].to_f64() / (units[i] * units[j])
            };
            feature.checked_sub(D).map_or_else(|| gap(feature), |n| second(&pairs[n]))
        });
        ((&features * chances).amax() < 1e-6 + 1e3 * T::EPSILON.to_f64()).then_some(())?;
        let weighted = DMatrix::from_fn(grid.count, features.nrows(), |node, n| {
            chances[node] * features[(n, node)]
        });
        let slopes = (&features * &weighted).cholesky()?.solve(&(&features * &*counts));
        *counts -= weighted * &slopes;
        let (mut variances, mut covariances) = ([0.0; D], [[0.0; D]; D]);
        for (n, &(i, j)) in pairs.iter().enumerate() {
            let slope = slopes[D + n] / (units[i] * units[j]);
            if i == j { variances[i] = slope } else { covariances[i][j] = 0.5 * slope }
        }
        let (means, from): ([f64; D], _) =
            (core::array::from_fn(|d| slopes[d] / units[d]), grid.node(origin).map(T::to_f64));
        let weights =
            [&means, [[0.0; D]; D].as_flattened(), &variances, covariances.as_flattened()];
        self.moments.add(
            (1, &[0.0; U], &[0.0; P]),
            [&from, &[0.0; P], &from],
            weights,
            &mut [0.0; D],
        );
        Some(())
    }

    fn add_scores<const PART: usize>(&mut self, weighings: &[Weighing<X::Column>]) {
        if const { PART == OBSERVATION_DENSITY || !Grid::<M, X>::IS_FINITE } {
            dispatch!(self.grid.level, I => self.add_scores_in_lanes::<PART, I>(weighings));
        }
    }

    #[inline(always)]
    fn add_scores_in_lanes<const PART: usize, I: Isa>(
        &mut self,
        weighings: &[Weighing<X::Column>],
    ) {
        type S<T, I> = Lanes<T, I>;
        let (grid, zero) = (self.grid, S::<T, I>::of(0.0));
        let mut pullback = Pullback::<N, PART, S<T, I>>::new(self.model);
        for Weighing { step, origin, weights } in weighings {
            let (input, readings, before) = self.data(*step);
            let (mut from, mut previous) = ([zero; D], [zero; P]);
            for d in 0..D {
                from[d] = S::splat(grid.nodes[d][*origin]);
            }
            for p in 0..P {
                previous[p] = S::of(before[p]);
            }
            for block in 0..grid.blocks() {
                let (weight, mut nodes) = (S::<T, I>::load(weights, block), grid.load::<I>(block));
                let counts = S::of(NEGLIGIBLE).less(weight.abs());
                if counts.bits() == 0 {
                    continue;
                }
                // A node without weight may have no finite score, and so takes the place of one with.
                let other = block * T::LANES + counts.bits().trailing_zeros() as usize;
                for d in 0..D {
                    nodes[d] = S::select(counts, nodes[d], S::splat(grid.nodes[d][other]));
                }
                let at = [
                    if PART == TRANSITION_DENSITY { &from[..] } else { &nodes },
                    &previous,
                    &nodes,
                ];
                let weight = [S::select(counts, weight, zero)];
                pullback.add(
                    (*step as u64, &input, &readings),
                    at,
                    [&weight, &[], &[], &[]],
                    &mut [],
                );
            }
        }
        pullback.drain(self.gradient);
    }
}
