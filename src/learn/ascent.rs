//! Climbing a log-likelihood.
//!
//! The search keeps a basis in which the curvature is about the identity, and takes its finite
//! differences along that, so neither units nor correlations cost accuracy. Far from the top the
//! curvature is the outer product of the steps' scores (Berndt, Hall, Hall and Hausman, 1974); near
//! it, BFGS updates take over. Steps are kept short, which a general optimiser's line search would
//! not do: returns of exactly zero make a volatility model's likelihood unbounded far from its
//! sensible maximum.

use alloc::{vec, vec::Vec};

use nalgebra::{DMatrix, DVector};

use super::surface::{Spot, Surface};
use crate::Number;

/// The longest step in a logarithm or a logit.
const STRIDE: f64 = 1.5;
/// The most that correlation may widen a coordinate's standard error before it counts as flat.
const WIDEST: f64 = 1e8;
/// How much wider than that of the iteration before it may be taken to be.
const WIDENING: f64 = 30.0;
/// Above this rounding error, differences are taken on both sides.
pub(super) const NOISY: f64 = 1e-8;

#[derive(Clone, Debug)]
pub(super) struct Ascent {
    pub spot: Spot,
    /// One column for each coordinate that is not held: a root of the inverse curvature.
    pub basis: DMatrix<f64>,
    /// The coordinates that stay as they are, since they have no effect or have reached a bound.
    pub held: Vec<bool>,
    /// Each coordinate's standard error, were the others known, when it was last surveyed.
    pub widths: Vec<f64>,
    /// The rounding error in a height.
    pub noise: f64,
    /// Whether the basis holds curvature that is worth keeping.
    pub informed: bool,
    pub iterations: usize,
    /// The height of the known top that the climb was heading for when it stopped.
    pub joined: Option<f64>,
}

impl Ascent {
    /// Holds the coordinates that are not `chosen`. `widths` are guesses.
    pub fn new(
        surface: &Surface<'_, '_>,
        spot: Spot,
        widths: Vec<f64>,
        chosen: impl Fn(usize) -> bool,
    ) -> Self {
        let held = (0..widths.len()).map(|k| !chosen(k)).collect();
        let (basis, noise) = (DMatrix::zeros(0, 0), surface.rounding());
        let mut ascent =
            Self { spot, basis, held, widths, noise, informed: false, iterations: 0, joined: None };
        ascent.forget();
        ascent
    }

    /// The height that the climb has reached, or would.
    pub fn height(&self) -> f64 {
        self.joined.unwrap_or_else(|| self.spot.height())
    }

    pub fn free(&self) -> Vec<usize> {
        (0..self.held.len()).filter(|&k| !self.held[k]).collect()
    }

    /// Returns to a basis along the coordinates.
    fn forget(&mut self) {
        let free = self.free();
        let entry = |k: usize, j: usize| if k == free[j] { self.widths[k] } else { 0.0 };
        (self.basis, self.informed) = (DMatrix::from_fn(self.held.len(), free.len(), entry), false);
    }

    /// Finds the unit of each coordinate without bounds, and holds those that have no effect.
    pub fn survey(&mut self, surface: &mut Surface<'_, '_>) {
        let target = self.spacing(surface).max(0.01);
        for k in self.free().into_iter().filter(|&k| !surface.axes[k].is_bounded()) {
            let first = target * self.widths[k];
            let found = [first, -first]
                .into_iter()
                .find_map(|first| surface.reach(&self.spot, k, (first, 1e100), target));
            // A long way to an effect may have led over a plateau, which shows at half the way.
            let found = found.filter(|spot| {
                let (origin, length) = (self.spot.point[k], spot.point[k] - self.spot.point[k]);
                length.abs() < 3.0
                    || (surface.with(&self.spot, k, origin + 0.5 * length))
                        .is_none_or(|half| self.spot.distance_to(&half) > 0.05 * target)
            });
            match found {
                Some(spot) => {
                    let length = (spot.point[k] - self.spot.point[k]).abs();
                    self.widths[k] = length / self.spot.distance_to(&spot);
                }
                None => self.held[k] = true,
            }
        }
        self.forget();
    }

    /// The length of a finite difference, in the basis.
    pub fn spacing(&self, surface: &Surface<'_, '_>) -> f64 {
        let usual = if self.noise > NOISY { Number::powf(self.noise, 1.0 / 3.0) } else { 1e-4 };
        // Far from the top, the terms are so large that their own rounding matters.
        usual
            .min(0.3)
            .max(5.0 * surface.roughness)
            .max(100.0 * surface.epsilon * self.spot.terms.amax())
    }

    /// Each step's score along each column, and how much the column changes the steps' terms. A
    /// column that proves far too long is shortened.
    fn scores(&mut self, surface: &mut Surface<'_, '_>) -> (DMatrix<f64>, Vec<f64>) {
        let (spacing, central) = (self.spacing(surface), self.noise > NOISY);
        let mut scores = DMatrix::zeros(self.spot.terms.len(), self.basis.ncols());
        let mut sizes = vec![0.0; self.basis.ncols()];
        for j in 0..self.basis.ncols() {
            for _ in 0..8 {
                let (column, here) = (self.basis.column(j).into_owned(), &self.spot);
                let up = surface.along(here, &column, spacing);
                let wanted = central || up.is_none();
                let down = wanted.then(|| surface.along(here, &column, -spacing)).flatten();
                let span = spacing * (f64::from(up.is_some()) + f64::from(down.is_some()));
                let [up, down] = [&up, &down].map(|side| &side.as_ref().unwrap_or(here).terms);
                let score = (up - down) / span;
                // Where the likelihood is even, the two sides cancel however far apart they are.
                let size = score.norm().max((up - &here.terms).norm() / span);
                if size <= (0.1 / spacing).max(10.0) {
                    scores.set_column(j, &score);
                    sizes[j] = size;
                    break;
                }
                self.basis.column_mut(j).scale_mut(1.0 / size.min(1e4));
                self.informed = false;
            }
        }
        (scores, sizes)
    }

    /// Changes the basis to make `curvature` the identity, and carries the gradient along.
    fn whiten(&mut self, curvature: DMatrix<f64>, gradient: &mut DVector<f64>) {
        if let Some(factor) = curvature.cholesky() {
            let mut rows = self.basis.transpose();
            factor.l_dirty().solve_lower_triangular_unchecked_mut(&mut rows);
            factor.l_dirty().solve_lower_triangular_unchecked_mut(gradient);
            self.basis = rows.transpose();
        }
    }

    /// Adds curvature along one coordinate, so that its standard error is at most `limit`.
    fn narrow(&mut self, coordinate: usize, limit: f64, gradient: &mut DVector<f64>) -> bool {
        let error = self.basis.row(coordinate).norm();
        if error > limit {
            let (row, cut) = (self.basis.row(coordinate).transpose() / error, limit / error - 1.0);
            self.basis.ger(cut, &(&self.basis * &row), &row, 1.0);
            gradient.axpy(cut * row.dot(gradient), &row, 1.0);
        }
        error > limit
    }

    /// Keeps the basis finite along flat directions.
    pub fn confine(&mut self, surface: &Surface<'_, '_>, gradient: &mut DVector<f64>) {
        let bounded = (0.3 / self.spacing(surface)).min(10.0);
        for k in self.free() {
            let limit =
                if surface.axes[k].is_bounded() { bounded } else { WIDEST * self.widths[k] };
            self.narrow(k, limit, gradient);
        }
    }

    /// Lets correlation widen no standard error more than `trust` times. Returns the most that it
    /// did before. The scores cannot tell a long straight valley from a short curved one.
    fn distrust(&mut self, trust: f64, gradient: &mut DVector<f64>) -> f64 {
        let free = self.free();
        let mut rows = self.basis.select_rows(&free);
        let errors: Vec<_> = rows.row_iter().map(|row| row.norm()).collect();
        rows.row_iter_mut().zip(&errors).for_each(|(mut row, &error)| row /= error);
        let Some(inverse) = rows.lu().try_inverse() else { return 1.0 };
        let mut most = 1.0f64;
        for (n, &k) in free.iter().enumerate() {
            let widening = inverse.column(n).norm();
            self.narrow(k, trust * errors[n] / widening, gradient);
            most = most.max(widening);
        }
        most
    }

    /// Newton's step in the basis, damped in the bounded coordinates until none moves too far.
    pub fn direction(&self, surface: &Surface<'_, '_>, gradient: &DVector<f64>) -> DVector<f64> {
        let size = gradient.len();
        let (mut step, mut inverse) = (gradient.clone(), DMatrix::<f64>::identity(size, size));
        for _ in 0..4 * size {
            let moves = &self.basis * &step;
            let longest = surface.bounded_length(&moves);
            let Some(k) = moves.iter().position(|m| m.abs() == longest && longest > 1.1 * STRIDE)
            else {
                return step;
            };
            let row = self.basis.row(k).transpose();
            let image = &inverse * &row;
            let share = (1.0 - STRIDE / longest) / row.dot(&image);
            step.axpy(-share * moves[k], &image, 1.0);
            inverse.ger(-share, &image, &image, 1.0);
        }
        &step * (STRIDE / surface.bounded_length(&(&self.basis * &step))).min(1.0)
    }

    /// Shortens a step until it gains, or doubles it while it gains more. `slope` is the gain that
    /// the gradient promises. Returns the place, and the share of the step that leads there.
    pub fn search(
        &self,
        surface: &mut Surface<'_, '_>,
        step: &DVector<f64>,
        slope: f64,
    ) -> Option<(Spot, f64)> {
        let (moves, here, mut length) = (&self.basis * step, &self.spot, 1.0);
        let mut best = loop {
            let spot = surface.along(here, &moves, length);
            let rise = spot.as_ref().map_or(f64::NEG_INFINITY, |spot| here.rise_to(spot));
            if rise > 0.0 {
                break spot?;
            }
            length *= (0.5 / (1.0 - rise / (length * slope))).max(0.15);
            if !(length > 1e-12 && length * slope > self.noise) {
                return None;
            }
        };
        // A step that went well past the top of its line is cheaper to mend than to repeat.
        let share = here.rise_to(&best) / (length * slope);
        if share < 0.3 && length * slope > 0.05 + 10.0 * self.noise {
            let shorter = 0.5 * length / (1.0 - share);
            let better =
                surface.along(here, &moves, shorter).filter(|spot| best.rise_to(spot) > 0.0);
            return Some(better.map_or((best, length), |spot| (spot, shorter)));
        }
        let longest = 2.2 * STRIDE / surface.bounded_length(&moves);
        while (1.0..1e30).contains(&length)
            && 2.0 * length <= longest
            && here.rise_to(&best) > 0.7 * length * slope / Number::sqrt(length)
            && let Some(better) = surface.along(here, &moves, 2.0 * length)
            && best.rise_to(&better) > 0.0
        {
            (best, length) = (better, 2.0 * length);
        }
        Some((best, length))
    }

    pub fn move_to(&mut self, surface: &mut Surface<'_, '_>, spot: Spot) {
        self.spot = spot;
        self.iterations += 1;
        surface.report();
    }

    /// Whether this climb has come so close below one of the `known` tops that it would end there.
    /// Distances do not see how regimes are numbered.
    fn joins(&mut self, surface: &Surface<'_, '_>) -> bool {
        let is_near =
            |top: &&Spot| self.spot.distance_to(top) < 1.5 && self.spot.rise_to(top) > 0.0;
        self.joined = surface.known.iter().find(is_near).map(Spot::height);
        self.joined.is_some()
    }

    /// Climbs until about `tolerance` is left to gain, nothing is gained, or `limit` iterations
    /// have been taken in all. None of these proves a maximum.
    pub fn climb(&mut self, surface: &mut Surface<'_, '_>, tolerance: f64, limit: usize) {
        let tolerance = tolerance.max(self.noise);
        let (mut trust, mut misled, mut stalled) = (WIDENING, false, false);
        // The latest step and the gradient before it.
        let mut secant: Option<(DVector<f64>, DVector<f64>)> = None;
        let mut next_look = vec![0; self.held.len()];
        while self.iterations < limit && self.basis.ncols() > 0 {
            let (scores, sizes) = self.scores(surface);
            let mut gradient = scores.row_sum_tr();
            let mut widening = 1.0;
            if self.informed {
                if self.noise <= NOISY {
                    // What unit curvature takes from a one-sided difference.
                    gradient.add_scalar_mut(0.5 * self.spacing(surface));
                }
                if let Some((step, before)) = secant.take() {
                    self.whiten(updated(&step, before - &gradient), &mut gradient);
                }
            } else {
                let mut outer = scores.tr_mul(&scores);
                let floor = 1e-4 + (self.noise / self.spacing(surface)).powi(2).min(0.01);
                for (j, size) in sizes.into_iter().enumerate() {
                    outer[(j, j)] = (1.0 + 1e-6) * size * size + floor;
                }
                self.whiten(outer, &mut gradient);
                widening = self.distrust(trust, &mut gradient);
            }
            self.confine(surface, &mut gradient);
            // A valley may be longer than it has yet been trusted to be.
            let exploring = widening > trust && trust < WIDEST && !misled;
            let step = self.direction(surface, &gradient);
            let slope = gradient.dot(&step);
            secant = None;

            if slope < 2.0 && self.seek_bounds(surface, &step, &mut next_look, tolerance) {
                continue;
            }
            if !(slope > 2.0 * tolerance) {
                if !exploring {
                    return;
                }
                trust *= WIDENING;
                continue;
            }
            let found = self.search(surface, &step, slope);
            let length = found.as_ref().map_or(0.0, |found| found.1);
            if length < 0.1 && widening > 3.0 {
                (trust, misled) = ((0.1 * widening.min(trust)).max(3.0), true);
            } else if length >= 0.3 && widening > trust {
                trust *= if misled { 2.0 } else { WIDENING };
            }
            let Some((spot, _)) = found else {
                if stalled || slope < 0.01 {
                    return;
                }
                (stalled, self.informed) = (true, false);
                continue;
            };
            let gain = self.spot.rise_to(&spot);
            self.move_to(surface, spot);
            if self.joins(surface) {
                return;
            }
            if gain < 0.1 * tolerance && !exploring {
                return;
            }
            // The outer product serves until both the gain and its promise are small.
            let is_near = gain.max(0.3 * slope) < 0.15 * step.len() as f64;
            self.informed = is_near && length > 0.01 && !exploring;
            secant = Some((step * length, gradient));
        }
    }
}

/// The BFGS update of unit curvature, damped after Powell (1978) so that it stays positive.
fn updated(step: &DVector<f64>, mut fall: DVector<f64>) -> DMatrix<f64> {
    let (assumed, found) = (step.norm_squared(), step.dot(&fall));
    if found < 0.2 * assumed {
        let share = 0.8 * assumed / (assumed - found);
        fall.axpy(1.0 - share, step, share);
    }
    let mut curvature = DMatrix::identity(step.len(), step.len());
    curvature.ger(-1.0 / assumed, step, step, 1.0);
    curvature.ger(1.0 / step.dot(&fall), &fall, &fall, 1.0);
    curvature
}
