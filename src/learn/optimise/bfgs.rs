//! The BFGS method in product form (Brodlie, Gourlay and Greenstadt, 1973), with Powell's damping.

use alloc::{vec, vec::Vec};

use nalgebra::{DMatrix, DVector};

use super::{Objective, Point};
use crate::Number;
use crate::dist::{Draws, Noise};

/// The most that one step moves a logarithm or a logit. Steps are kept short because a likelihood
/// may be unbounded far from its sensible maximum, as a volatility model's is if returns are zero.
const LONGEST_STEP: f64 = 2.0;
/// A step must gain this share of what its slope promises: Armijo's condition.
const SUFFICIENT_GAIN: f64 = 1e-4;
/// One that gains more than this share is too short.
const LINEAR_GAIN: f64 = 0.75;
/// An update keeps at least this share of the curvature along the step.
const DAMPING: f64 = 0.1;
/// A difference of values means something from this many times their noise.
pub(super) const CLEAR_OF_NOISE: f64 = 4.0;

#[derive(Clone, Debug)]
pub(in crate::learn) struct Bfgs {
    pub point: Point,
    /// One column for each coordinate that is not held: a root of the inverse of minus the Hessian.
    pub basis: DMatrix<f64>,
    /// The coordinates that stay as they are, since they have no effect or have reached a bound.
    pub(super) held: Vec<bool>,
    /// Each coordinate's standard error, were the others known, when the basis was last reset.
    pub widths: Vec<f64>,
    /// The error in a value, where it has been measured.
    pub noise: f64,
    pub iterations: usize,
}

impl Bfgs {
    /// Holds the coordinates that are not `chosen`, and those without effect.
    pub fn new(
        objective: &mut Objective<'_, '_>,
        point: Point,
        chosen: &dyn Fn(usize) -> bool,
    ) -> Self {
        let (size, basis) = (point.x.len(), DMatrix::zeros(0, 0));
        let widths = vec![Number::sqrt(objective.extent.steps as f64).recip(); size];
        let held = (0..size).map(|k| !chosen(k)).collect();
        let mut bfgs = Self { point, basis, held, widths, noise: 0.0, iterations: 0 };
        bfgs.reset(objective);
        bfgs
    }

    pub(super) fn free(&self) -> Vec<usize> {
        (0..self.held.len()).filter(|&k| !self.held[k]).collect()
    }

    pub(super) fn noise(&self, objective: &Objective<'_, '_>) -> f64 {
        self.noise.max(objective.rounding(self.point.value))
    }

    /// Returns to a basis along the coordinates, and finds the unit of each that has no bounds.
    fn reset(&mut self, objective: &mut Objective<'_, '_>) {
        let (mut idle, mut off_saddle, mut draws) = (vec![], self.point.x.clone(), Draws::new(0));
        for k in self.free().into_iter().filter(|&k| !objective.layout.axes[k].is_bounded()) {
            match self.width(objective, k) {
                None => idle.push(k),
                // No slope leads away from loadings of zero, say.
                Some(true) => {
                    off_saddle[k] += 3.0 * self.widths[k] * Noise::<f64>::normal(&mut draws)
                }
                Some(false) => {}
            }
        }
        if off_saddle != self.point.x
            && let Some(point) = objective.at(off_saddle, false)
        {
            self.point = point;
            idle.retain(|&k| self.width(objective, k).is_none());
        }
        idle.into_iter().for_each(|k| self.held[k] = true);
        let free = self.free();
        let entry = |k: usize, j: usize| if k == free[j] { self.widths[k] } else { 0.0 };
        self.basis = DMatrix::from_fn(self.held.len(), free.len(), entry);
    }

    /// Measures a coordinate's width by a second difference, at whatever spacing suits it. Returns
    /// whether the point is a symmetric minimum along it, or `None` if it has no effect.
    pub(super) fn width(&mut self, objective: &mut Objective<'_, '_>, k: usize) -> Option<bool> {
        let (noise, here) = (self.noise(objective), &self.point);
        let target = (30.0 * noise).max(1.0);
        let (mut short, mut long) = (0.0, f64::INFINITY);
        let resolved = 100.0 * objective.extent.epsilon * here.x[k].abs();
        let mut spacing = resolved.max(self.widths[k] * Number::sqrt(target));
        while spacing < 1e100 && long > 1.5 * short && here.x[k] + spacing > here.x[k] {
            let [up, down] = [spacing, -spacing].map(|by| objective.with(here, k, here.x[k] + by));
            let rises = [up, down].map(|side| Some(side?.value - here.value));
            let (bend, tilt) = match rises {
                [Some(up), Some(down)] => (up + down, up - down),
                // Beside an unstated bound, the slope stands in.
                [Some(rise), None] | [None, Some(rise)] => (-rise * rise, rise),
                [None, None] => (f64::INFINITY, 0.0),
            };
            // Where the likelihood is straight, a width is the move that gains a unit at each reading.
            let size = bend.abs().max(Number::powi(tilt / objective.extent.readings as f64, 2));
            if (0.03 * target..30.0 * target).contains(&size) {
                self.widths[k] = spacing / Number::sqrt(size);
                return Some(bend > 0.0 && tilt.abs() <= 1e-6 * bend + CLEAR_OF_NOISE * noise);
            }
            (short, long) = if size < target { (spacing, long) } else { (short, spacing) };
            spacing = match short > 0.0 && long.is_finite() {
                true => Number::sqrt(short) * Number::sqrt(long),
                false => spacing * Number::sqrt(target / size).clamp(1e-4, 1e6),
            };
        }
        None
    }

    /// Backtracks from the quasi-Newton `step` in the basis, or lengthens it. Returns the place, and
    /// the share of the step that leads there.
    pub(super) fn line_search(
        &self,
        objective: &mut Objective<'_, '_>,
        step: &DVector<f64>,
    ) -> Option<(Point, f64)> {
        let (moves, slope, here) = (&self.basis * step, step.norm_squared(), &self.point);
        let (longest, noise) =
            (LONGEST_STEP / objective.bounded_length(&moves), self.noise(objective));
        let mut trial = |length: f64| objective.at(&here.x + &moves * length, true);
        let share = |point: &Point, length: f64| (point.value - here.value) / (length * slope);
        let mut length = longest.min(1.0);
        let mut best = loop {
            let found = trial(length);
            let share = found.as_ref().map_or(f64::NEG_INFINITY, |point| share(point, length));
            if share > SUFFICIENT_GAIN {
                break found?;
            }
            length *= (0.5 / (1.0 - share)).max(0.1);
            (length * slope > noise).then_some(())?;
        };
        while share(&best, length) > LINEAR_GAIN && 2.0 * length <= longest && length >= 1.0 {
            let longer = (length * (0.5 / (1.0 - share(&best, length)).max(0.05))).min(longest);
            let Some(better) = trial(longer).filter(|point| point.value > best.value) else {
                break;
            };
            (best, length) = (better, longer);
        }
        Some((best, length))
    }

    pub(super) fn move_to(&mut self, objective: &mut Objective<'_, '_>, point: Point) {
        self.point = point;
        self.iterations += 1;
        objective.monitor.report();
    }

    /// Climbs until about `tolerance` is left to gain, nothing is gained, or `limit` iterations
    /// have been taken in all. None of these proves a maximum.
    pub fn climb(
        &mut self,
        objective: &mut Objective<'_, '_>,
        tolerance: f64,
        limit: usize,
    ) -> Option<()> {
        let (mut base, mut noise) = (self.point.value, self.noise(objective));
        let mut slopes = objective.slopes(&mut self.point, &self.basis, noise)?;
        while self.iterations < limit && 0.5 * slopes.norm_squared() > tolerance.max(noise) {
            let (point, length) = self.line_search(objective, &slopes)?;
            self.move_to(objective, point);
            noise = self.noise(objective);
            // After such a gain, the units of the start mean nothing.
            let is_far = self.point.value - base > objective.extent.readings as f64;
            if is_far {
                self.reset(objective);
                base = self.point.value;
            }
            let before = core::mem::replace(
                &mut slopes,
                objective.slopes(&mut self.point, &self.basis, noise)?,
            );
            if is_far {
                continue;
            }
            let (step, mut fall) = (&before * length, before - &slopes);
            let (assumed, found) = (step.norm_squared(), step.dot(&fall));
            if found < DAMPING * assumed {
                let share = (1.0 - DAMPING) * assumed / (assumed - found);
                fall.axpy(1.0 - share, &step, share);
            }
            let found = step.dot(&fall);
            let change = (&step * Number::sqrt(found / assumed) - fall) / found;
            self.basis.ger(1.0, &(&self.basis * &step), &change, 1.0);
            slopes.axpy(step.dot(&slopes), &change, 1.0);
        }
        Some(())
    }
}
