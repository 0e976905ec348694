//! Checking that a climb has ended at a maximum.
//!
//! The Hessian is measured afresh. Newton's step from it must gain nothing, and the likelihood must
//! be no higher on either side along each of its axes. Only if it also falls there as the Hessian
//! says are there standard errors.

use alloc::{vec, vec::Vec};

use nalgebra::{DMatrix, DVector};

use super::bfgs::{Bfgs, CLEAR_OF_NOISE};
use super::bounds::Active;
use super::{Objective, Point};
use crate::Number;

/// With more rounding error than this in a log-likelihood, no maximum can be checked.
pub(in crate::learn) const ROUGH: f64 = 0.02;
/// With more than this, differences of the gradient are central.
const NOISY: f64 = 1e-8;
/// What is left to gain when a climb first looks at its bounds, and when climbs are compared.
pub(super) const COARSE: f64 = 2e-3;
/// The Hessian is accurate if its eigenvalues in the basis are within this factor of 1.
const WELL_SCALED: f64 = 50.0;
/// The most measurements of it at one point. Each can lengthen the basis by `1 / √FLAT`.
const MEASUREMENTS: usize = 5;
/// A smaller eigenvalue cannot be told from zero.
const FLAT: f64 = 1e-5;
/// The basis moves no logarithm or logit by more than this.
const WIDEST: f64 = 30.0;
/// The likelihood is compared with its quadratic form this many standard errors away.
const PROBE: f64 = 0.2;
/// Along an axis that is not quadratic, a rise is sought at these lengths.
const REACHES: [f64; 7] = [3.0, 1.0, 0.3, 0.1, 0.03, 3e-3, 3e-4];

#[derive(Clone, Debug)]
pub(in crate::learn) enum Verdict {
    /// If it `is_regular`, the basis is a root of the covariance of the coordinates that are free.
    /// The likelihood is flat along some change of the `unidentified` ones.
    Maximum { active: Vec<Active>, unidentified: Vec<usize>, is_regular: bool },
    /// The iterations ran out, or the likelihood still rises where the search cannot follow.
    Unfinished,
    /// The likelihood is not smooth enough to tell.
    Rough,
}

impl Bfgs {
    /// Climbs until a maximum has been checked, for at most `limit` iterations in all.
    pub fn finish(
        &mut self,
        objective: &mut Objective<'_, '_>,
        tolerance: f64,
        limit: usize,
    ) -> Verdict {
        let (start, mut measurements) = (self.point.clone(), 0);
        self.climb(objective, tolerance.max(COARSE), limit);
        if self.iterations < limit {
            self.review_bounds(objective, tolerance);
        }
        // A round that takes no step changes the active set or the basis.
        let mut idle_rounds = MEASUREMENTS + 2 * self.held.len();
        while self.iterations <= limit && idle_rounds > 0 && !objective.monitor.is_stopped() {
            let iterations = self.iterations;
            // A long climb has the Hessian measured on its way.
            let pause = limit.min(iterations + (3 * self.held.len()).max(50));
            if measurements == 0 {
                self.climb(objective, 0.1 * tolerance, pause);
            }
            let (before, last) = (self.iterations, self.point.clone());
            let verdict = self.inspect(objective, tolerance, &mut measurements);
            if self.iterations > limit {
                (self.point, self.iterations) = (last, before);
                break;
            }
            match verdict {
                Some(_) if objective.monitor.is_stopped() => break,
                Some(verdict) if limit == 0 => {
                    self.point = start;
                    return verdict;
                }
                Some(verdict) => return verdict,
                None if self.iterations == iterations => idle_rounds -= 1,
                None => {}
            }
        }
        Verdict::Unfinished
    }

    /// `None` if it has moved on, or must measure again. It counts the `measurements` at this point.
    fn inspect(
        &mut self,
        objective: &mut Objective<'_, '_>,
        tolerance: f64,
        measurements: &mut usize,
    ) -> Option<Verdict> {
        let earlier = core::mem::take(measurements);
        self.noise = self.measure_noise(objective).max(0.1 * objective.rounding(self.point.value));
        if self.noise > ROUGH {
            return Some(Verdict::Rough);
        }
        let before = self.basis.clone();
        let Some((slopes, curvatures)) = self.diagonalise(objective) else {
            return self.review_bounds(objective, tolerance).map(|_| Verdict::Unfinished);
        };
        let least = tolerance.max(CLEAR_OF_NOISE * self.noise);
        if 0.5 * slopes.norm_squared() > least
            && let Some((point, _)) = self.line_search(objective, &slopes)
            && point.value > self.point.value + 0.1 * least
        {
            self.move_to(objective, point);
            self.review_bounds(objective, tolerance);
            return None;
        }
        let active = self.review_bounds(objective, tolerance)?;
        let has_widened = |k: usize| self.basis.row(k).norm() > 2.0 * before.row(k).norm();
        let is_blurred = curvatures.iter().any(|c| c.abs() > WELL_SCALED)
            || curvatures.iter().any(|c| c.abs() < 1.0 / WELL_SCALED)
                && (0..before.nrows()).any(has_widened);
        if is_blurred && earlier + 1 < MEASUREMENTS {
            *measurements = earlier + 1;
            return None;
        }

        let mut irregular = vec![];
        for (j, &curvature) in curvatures.iter().enumerate() {
            let axis = self.basis.column(j).into_owned();
            let longest = objective.bounded_length(&axis).recip();
            let length = (10.0 * Number::sqrt(self.noise)).clamp(PROBE, 1.0).min(0.3 * longest);
            let (fall, mut higher) = self.either_side(objective, &axis, length, least);
            let error = (fall - length * length).abs() - 2.0 * CLEAR_OF_NOISE * self.noise;
            if !(curvature > 10.0 * FLAT && error < 0.5 * length * length) {
                irregular.push((axis.clone(), fall < length * length));
                // A saddle, or a plateau that tilts only further out.
                let further = |reach: f64| {
                    self.either_side(objective, &axis, reach * longest.min(1.0), 100.0 * least).1
                };
                higher = higher.or_else(|| REACHES.into_iter().find_map(further));
            }
            if let Some(point) = higher {
                self.move_to(objective, point);
                return None;
            }
        }
        // The likelihood still rises where floats end.
        let is_at_end = |k: usize| {
            [-1.0, 1.0].into_iter().any(|by| {
                objective.layout.axes[k].clamp(self.point.x[k] + by) != self.point.x[k] + by
            })
        };
        if self.free().into_iter().any(is_at_end) {
            return Some(Verdict::Unfinished);
        }
        let is_idle = |&k: &usize| self.held[k] && active.iter().all(|active| active.0 != k);
        let mut unidentified: Vec<_> = (0..self.held.len()).filter(is_idle).collect();
        let is_regular = irregular.is_empty() && unidentified.is_empty();
        unidentified.extend(self.movers(&irregular));
        // The last of the gain is too small to count as an iteration, but doubles the right digits.
        let floor = self.point.value - CLEAR_OF_NOISE * self.noise;
        if irregular.is_empty()
            && let Some(last) = objective.along(&self.point, &(&self.basis * slopes), 1.0)
            && last.value > floor
        {
            self.point = last;
        }
        Some(Verdict::Maximum { active, unidentified, is_regular })
    }

    /// Takes the basis from the Hessian, which BFGS is slow to learn where coordinates are nearly collinear.
    pub(super) fn decorrelate(&mut self, objective: &mut Objective<'_, '_>) {
        for _ in 1..MEASUREMENTS {
            let Some((_, curvatures)) = self.diagonalise(objective) else { return };
            if curvatures.iter().all(|curvature| curvature.abs() > 100.0 * FLAT) {
                return;
            }
        }
    }

    /// The rounding error in a value, from a fourth difference, in which little else is left.
    fn measure_noise(&self, objective: &mut Objective<'_, '_>) -> f64 {
        let direction = self.basis.column_sum() / Number::sqrt(self.basis.ncols().max(1) as f64);
        let guess = objective.rounding(self.point.value);
        let (mut spacing, mut noise) =
            (Number::powf(guess, 1.0 / 3.0).clamp(1e-3, 0.3), f64::INFINITY);
        // Unlike rounding, the likelihood's own shape fades fast as the spacing shrinks.
        while noise > 10.0 * guess && spacing > 1e-9 {
            let term = |(place, weight): (f64, f64)| {
                let found = objective.along(&self.point, &direction, place * spacing)?;
                Some(weight * (found.value - self.point.value))
            };
            let sum = [(-2.0, 1.0), (-1.0, -4.0), (1.0, -4.0), (2.0, 1.0)]
                .into_iter()
                .map(term)
                .sum::<Option<f64>>();
            let found = sum.map_or(f64::INFINITY, |sum| sum.abs() / Number::sqrt(70.0));
            if found > 0.05 * noise || found == 0.0 {
                break;
            }
            (spacing, noise) = (0.1 * spacing, found);
        }
        if noise.is_finite() { noise } else { guess }
    }

    /// Measures the Hessian by differences of the gradient, and turns the basis to its axes. Returns
    /// the slopes in the new basis, and the curvature that each axis had in the old.
    fn diagonalise(
        &mut self,
        objective: &mut Objective<'_, '_>,
    ) -> Option<(DVector<f64>, DVector<f64>)> {
        let (size, noise) =
            (self.basis.ncols(), if self.noise > 0.0 { self.noise } else { self.noise(objective) });
        let slopes = objective.slopes(&mut self.point, &self.basis, noise)?;
        if size == 0 {
            return Some((slopes.clone(), slopes));
        }
        let usual = match self.point.is_exact {
            true => 10.0 * Number::sqrt(noise),
            false => 2.0 * Number::powf(noise, 0.25),
        };
        let mut hessian = DMatrix::zeros(size, size);
        for j in 0..size {
            let column = self.basis.column(j).into_owned();
            let spacing = usual.clamp(1e-4, 0.7).min(0.2 / objective.bounded_length(&column));
            let mut side = |length: f64| {
                let mut point = objective.at(&self.point.x + &column * length, true)?;
                Some((&slopes - objective.slopes(&mut point, &self.basis, noise)?) / length)
            };
            let up = side(spacing);
            let down = if noise > NOISY || up.is_none() { side(-spacing) } else { None };
            hessian.set_column(j, &up.into_iter().chain(down).reduce(|a, b| 0.5 * (a + b))?);
        }
        let eigen = (0.5 * (hessian.transpose() + hessian))
            .try_symmetric_eigen(f64::EPSILON, 1000 * size)?;
        let (mut turn, mut axes) = (eigen.eigenvectors.clone(), &self.basis * &eigen.eigenvectors);
        for (j, curvature) in eigen.eigenvalues.iter().enumerate() {
            let widest = WIDEST / objective.bounded_length(&axes.column(j).into_owned());
            let length = Number::sqrt(curvature.abs().max(FLAT)).recip().min(widest);
            turn.column_mut(j).scale_mut(length);
            axes.column_mut(j).scale_mut(length);
        }
        self.basis = axes;
        Some((turn.tr_mul(&slopes), eigen.eigenvalues))
    }

    /// The sum of the falls to both sides, and the higher side if it gains more than `least`.
    fn either_side(
        &self,
        objective: &mut Objective<'_, '_>,
        axis: &DVector<f64>,
        length: f64,
        least: f64,
    ) -> (f64, Option<Point>) {
        let sides = [length, -length].map(|length| objective.along(&self.point, axis, length));
        let rise = |side: &Option<Point>| {
            side.as_ref().map_or(f64::NEG_INFINITY, |side| side.value - self.point.value)
        };
        let (fall, higher) =
            (-rise(&sides[0]) - rise(&sides[1]), usize::from(rise(&sides[1]) > rise(&sides[0])));
        (fall, sides[higher].clone().filter(|_| rise(&sides[higher]) > least))
    }

    /// The coordinates that move much, beside their errors were the others known, along those of the
    /// `irregular` axes that are level or long. The rest cross a kink.
    fn movers(&self, irregular: &[(DVector<f64>, bool)]) -> Vec<usize> {
        let (free, mut movers) = (self.free(), vec![]);
        let inverse =
            (!irregular.is_empty()).then(|| self.basis.select_rows(&free).lu().try_inverse());
        let Some(inverse) = inverse.flatten() else { return movers };
        for (axis, is_level) in irregular {
            let moves =
                DVector::from_fn(free.len(), |n, _| axis[free[n]].abs() * inverse.column(n).norm());
            if *is_level || moves.max() > WIDEST {
                movers.extend(
                    (0..free.len()).filter(|&n| moves[n] > 0.02 * moves.max()).map(|n| free[n]),
                );
            }
        }
        movers
    }
}
