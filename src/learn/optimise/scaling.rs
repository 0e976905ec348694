//! Bringing a start to the data's origin and units.
//!
//! From a start that is off by orders of magnitude, a climb would bend whichever parameter helps
//! first: a persistence goes to 1 to stand in for a mean. So the parameters that can carry units
//! move first, and the others wait.

use alloc::{vec, vec::Vec};

use nalgebra::DVector;

use super::{Bfgs, Objective, Point};
use crate::learn::parameters::Kind;
use crate::{Error, Number};

/// A move of logarithms by this much shows that the start was in other units.
const FAR: f64 = 2.0;
/// A logarithm that is this much above the data's dwarfs it.
const DWARFS: f64 = 8.0;
/// A scale that dwarfs a reading lowers its log-density by a half or more for each unit of its logarithm.
const LEAST_FALL: f64 = 0.2;
/// The most rounds of moving the scales and then the locations, and the iterations for those in each.
const ROUNDS: usize = 12;
const ITERATIONS: usize = 20;

impl Objective<'_, '_> {
    fn of_kind(&self, kind: Kind) -> Vec<usize> {
        (0..self.layout.axes.len()).filter(|&k| self.layout.axes[k].kind == kind).collect()
    }

    /// The layout's start. Unless that was `given`, a point in other units will do if it fails.
    pub fn feasible_start(&mut self, given: bool) -> Result<Point, Error> {
        let start = DVector::from_row_slice(&self.layout.start);
        self.evaluate(start.clone(), false).or_else(|error| {
            let (mean, deviation) = self.extent.columns.first().copied().unwrap_or((0.0, 1.0));
            let log_variance = 2.0 * Number::ln(deviation);
            let shifts = [0.0, 0.5 * log_variance, log_variance, 4.0, -4.0, 16.0, -16.0, 40.0];
            let fills = [None, Some(mean), Some(0.5), Some(log_variance), Some(deviation)];
            let trials = shifts.into_iter().flat_map(|shift| fills.map(|fill| (shift, fill)));
            let found = trials.filter(|_| !given).find_map(|(shift, fill)| {
                let coordinate = |k: usize, _| match self.layout.axes[k].kind {
                    Kind::Free => fill.unwrap_or(start[k]),
                    Kind::Scale => start[k] + shift,
                    Kind::Shape => start[k],
                };
                self.at(DVector::from_fn(start.len(), coordinate), false)
            });
            found.ok_or(error)
        })
    }

    pub fn scale_to_data(&mut self, mut point: Point) -> Point {
        let is_unusual = |column: &(f64, f64)| Number::ln(column.1).abs() > 0.5 * FAR;
        let in_other_units = self.extent.columns.iter().any(is_unusual);
        let (mut logarithms, free): (Vec<_>, Vec<_>) = (self.of_kind(Kind::Free).into_iter())
            .partition(|&k| in_other_units && self.is_logarithm(&point, k));
        let (mut scales, reports) =
            (self.of_kind(Kind::Scale), core::mem::take(&mut self.monitor.reports));
        for round in 0..ROUNDS {
            point = self.centre(point, &free);
            let moves = [&mut logarithms, &mut scales]
                .map(|own| self.rescale(&mut point, own, in_other_units));
            let is_near = moves[0].max(moves[1]) < FAR;
            if is_near && (round > 0 || !(self.extent.is_offset || in_other_units)) {
                break;
            }
            let mut bfgs = Bfgs::new(self, point, &|k| free.contains(&k));
            if self.extent.is_offset && self.roughness == 0.0 {
                bfgs.decorrelate(self);
            }
            bfgs.climb(self, 0.05, ITERATIONS);
            point = bfgs.point;
        }
        self.monitor.reports = reports;
        point
    }

    /// Tries the mean of each observation for each parameter that is far from it.
    fn centre(&mut self, mut point: Point, free: &[usize]) -> Point {
        let columns = &self.extent.columns;
        for &k in free {
            for (p, &(mean, deviation)) in columns.iter().enumerate() {
                if (point.x[k] - mean).abs() > 3.0 * deviation
                    && columns[..p].iter().all(|other| (other.0 - mean).abs() > deviation)
                    && let Some(trial) = self.with(&point, k, mean)
                    && trial.value > point.value
                    // A location, unlike whatever else gains by being huge, can overshoot.
                    && let Some(beyond) = self.with(&point, k, 2.0 * mean - point.x[k])
                    && trial.value - beyond.value > 0.3 * (trial.value - point.value)
                {
                    point = trial;
                }
            }
        }
        point
    }

    /// The fall for each step and each unit of a coordinate, if that is a straight line `from` here
    /// over twice this `length`. Such is the likelihood of a scale that dwarfs the data.
    fn straight_fall(
        &mut self,
        point: &Point,
        k: usize,
        (from, length): (f64, f64),
    ) -> Option<f64> {
        let mut value = |n: f64| Some(self.with(point, k, from + n * length)?.value);
        let (a, b, c) = (value(0.0)?, value(1.0)?, value(2.0)?);
        let slack = 0.05 * (b - c).abs() + 3.0 * self.roughness;
        ((a - b - (b - c)).abs() < slack).then(|| (b - c) / (length * self.extent.steps as f64))
    }

    /// Whether a parameter without bounds is the logarithm of a scale.
    fn is_logarithm(&mut self, point: &Point, k: usize) -> bool {
        let columns = &self.extent.columns;
        let size =
            columns.iter().fold(1.0, |size, (mean, deviation)| (mean.abs() + deviation).max(size));
        let from = point.x[k].max(2.0 * Number::ln(size)) + DWARFS - FAR;
        self.straight_fall(point, k, (from, 3.0))
            .is_some_and(|fall| (LEAST_FALL..2.0 * columns.len() as f64).contains(&fall))
    }

    /// The top of the nearest hill as some coordinates move together, to within 1, and how far that is.
    fn shift(&mut self, from: &Point, coordinates: &[usize]) -> (Point, f64) {
        let direction = DVector::from_fn(from.x.len(), |k, _| f64::from(coordinates.contains(&k)));
        let least = (0.01 * Number::sqrt(self.extent.steps as f64)).max(3.0 * self.roughness);
        let (mut best, mut total) = (from.clone(), 0.0);
        let mut advance = |length: f64| {
            let found = self
                .along(&best, &direction, length)
                .filter(|point| point.value > best.value + least);
            found.map(|point| (best, total) = (point, total + length)).is_some()
        };
        if let Some(sign) =
            [1.0, -1.0].into_iter().find(|&sign| !coordinates.is_empty() && advance(sign))
        {
            let mut length = 1.0;
            while advance(sign * length) {
                length *= 2.0;
            }
            while length > 1.0 {
                length *= 0.5;
                let _ = advance(sign * length) || advance(-sign * length);
            }
        }
        (best, total.abs())
    }

    /// Moves the `scales` together, and drops those that prove to be none. Returns how far they moved.
    fn rescale(&mut self, point: &mut Point, scales: &mut Vec<usize>, in_other_units: bool) -> f64 {
        let (mut best, mut shift) = self.shift(point, scales);
        if shift >= FAR {
            self.keep_true_scales(scales, [point, &best], shift);
            (best, shift) = self.shift(point, scales);
        }
        *point = best;
        // A deviation that has moved as far as the variances is lost on a plateau.
        for &k in if self.roughness == 0.0 && shift >= FAR { &scales[..] } else { &[] } {
            let rises = (1..(shift + DWARFS) as usize)
                .map(|rise| self.with(point, k, point.x[k] + rise as f64));
            let level = rises.map_while(|next| next.filter(|next| next.value > point.value - 1.0));
            if let Some(wider) =
                level.reduce(|best, next| if next.value > best.value - 0.1 { next } else { best })
            {
                *point = wider;
            }
        }
        // Particles miss a reading whose noise is too small, so each scale is widened until it hurts.
        for &k in if self.roughness > 0.0 && shift >= FAR { &scales[..] } else { &[] } {
            let (end, mut top) = (point.x[k] + 2.0 * shift, point.value);
            while let Some(next) = self.with(point, k, point.x[k] + FAR)
                && (point.x[k] + 1.0..end + FAR).contains(&next.x[k])
                && next.value > top - 0.3 * self.extent.steps as f64
            {
                (top, *point) = (top.max(next.value), next);
            }
        }
        // Those that are still far too large belong to a series in smaller units.
        let mut large = if in_other_units || shift >= FAR { scales.clone() } else { vec![] };
        large.retain(|&k| {
            self.straight_fall(point, k, (point.x[k] - 1.0, 0.5))
                .is_some_and(|fall| fall > LEAST_FALL)
        });
        let fall;
        (*point, fall) = self.shift(point, &large);
        shift.max(fall)
    }

    /// Keeps the scales that lower the likelihood without end as they grow. What is positive need not
    /// have units, and a rate of decay, say, merely ceases to matter.
    fn keep_true_scales(
        &mut self,
        scales: &mut Vec<usize>,
        [before, after]: [&Point; 2],
        shift: f64,
    ) {
        let far = |k: usize| after.x[k] + shift + DWARFS;
        let mut falls = |k: usize, others: &[usize], place: &dyn Fn(usize) -> f64| {
            let mut from = after.clone();
            others
                .iter()
                .for_each(|&other| from.x[other] = self.layout.axes[other].clamp(place(other)));
            let [far, farther] = [0.0, 1.0].map(|more| self.with(&from, k, far(k) + more));
            far.zip(farther).is_none_or(|(far, farther)| far.value - farther.value > LEAST_FALL)
        };
        let suspects: Vec<_> = scales.iter().copied().filter(|&k| !falls(k, &[], &far)).collect();
        // A rate that is out of place may silence a scale, and one regime may stand in for another.
        scales.retain(|&k| {
            !suspects.contains(&k)
                || falls(k, &suspects, &|other| far(other) + DWARFS)
                || falls(k, &suspects, &|other| before.x[other])
        });
    }
}
