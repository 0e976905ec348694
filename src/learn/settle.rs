//! Bringing a start to the data's origin and units.
//!
//! From a start that is off by orders of magnitude, a climb would bend whichever parameter helps
//! first: a persistence goes to 1 to stand in for a mean. So the parameters that can carry units
//! move first, and the others wait.

use alloc::{vec, vec::Vec};

use nalgebra::DVector;

use super::ascent::Ascent;
use super::chart::Kind;
use super::surface::{Spot, Surface};
use crate::{Error, Number};

/// A move of logarithms by this much shows that the start was in other units.
const FAR: f64 = 2.0;

impl Surface<'_, '_> {
    fn of_kind(&self, kind: Kind) -> Vec<usize> {
        (0..self.axes.len()).filter(|&k| self.axes[k].kind == kind).collect()
    }

    fn together(&self, coordinates: &[usize]) -> DVector<f64> {
        DVector::from_fn(self.axes.len(), |k, _| f64::from(coordinates.contains(&k)))
    }

    /// The start, or if the filter fails there, a point in other units where it does not.
    pub fn foothold(&mut self, start: DVector<f64>) -> Result<Spot, Error> {
        self.try_at(start.clone()).or_else(|error| {
            let (mean, deviation) = self.columns.first().copied().unwrap_or((0.0, 1.0));
            let log_variance = 2.0 * Number::ln(deviation);
            let shifts = [0.0, 0.5 * log_variance, log_variance, 4.0, -4.0, 16.0, -16.0, 40.0];
            let fills = [None, Some(mean), Some(0.5), Some(log_variance), Some(deviation)];
            let mut trials = shifts.into_iter().flat_map(|shift| fills.map(|fill| (shift, fill)));
            let found = trials.find_map(|(shift, fill)| {
                self.at(DVector::from_fn(start.len(), |k, _| match self.axes[k].kind {
                    Kind::Free => fill.unwrap_or(start[k]),
                    Kind::Scale => start[k] + shift,
                    Kind::Shape => start[k],
                }))
            });
            found.ok_or(error)
        })
    }

    /// Returns the new start, and a guess at each coordinate's standard error.
    pub fn settle(&mut self, mut spot: Spot, mut widths: Vec<f64>) -> (Spot, Vec<f64>) {
        let in_other_units =
            self.columns.iter().any(|column| Number::ln(column.1).abs() > 0.5 * FAR);
        let (mut logarithms, free): (Vec<_>, Vec<_>) = (self.of_kind(Kind::Free).into_iter())
            .partition(|&k| in_other_units && self.is_logarithm(&spot, k));
        let mut scales = self.of_kind(Kind::Scale);
        for round in 0..12 {
            spot = self.centre(spot, &free);
            let moved =
                self.rescale(&mut spot, &mut logarithms).max(self.rescale(&mut spot, &mut scales));
            if round > 0 && moved < FAR {
                break;
            }
            let mut ascent = Ascent::new(self, spot, widths, |k| free.contains(&k));
            let reports = core::mem::take(&mut self.reports);
            ascent.survey(self);
            let height = ascent.spot.height();
            ascent.climb(self, 0.05, 20);
            (spot, widths, self.reports) = (ascent.spot, ascent.widths, reports);
            if moved < FAR && spot.height() - height < 0.2 * self.steps as f64 {
                break;
            }
        }
        (spot, widths)
    }

    /// Tries the mean of each observation for each parameter that is far from it.
    fn centre(&mut self, mut spot: Spot, free: &[usize]) -> Spot {
        for &k in free {
            for p in 0..self.columns.len() {
                let (mean, deviation) = self.columns[p];
                if (spot.point[k] - mean).abs() > 3.0 * deviation
                    && let Some(trial) = self.with(&spot, k, mean)
                    && spot.rise_to(&trial) > 0.0
                    // A location, unlike whatever else gains by being huge, can overshoot.
                    && let Some(beyond) = self.with(&spot, k, 2.0 * mean - spot.point[k])
                    && beyond.rise_to(&trial) > 0.3 * spot.rise_to(&trial)
                {
                    spot = trial;
                }
            }
        }
        spot
    }

    /// Whether a parameter without bounds is the logarithm of a spread: once that dwarfs the data,
    /// the likelihood falls along a straight line, by about a half for each reading.
    fn is_logarithm(&mut self, spot: &Spot, k: usize) -> bool {
        let size = self
            .columns
            .iter()
            .fold(1.0, |size, (mean, deviation)| (mean.abs() + deviation).max(size));
        let first = spot.point[k].max(2.0 * Number::ln(size)) + 6.0;
        let [Some(a), Some(b), Some(c)] =
            [0.0, 3.0, 6.0].map(|more| self.with(spot, k, first + more))
        else {
            return false;
        };
        let [near, far] = [b.rise_to(&a), c.rise_to(&b)].map(|fall| fall / (3 * self.steps) as f64);
        (0.2..2.0 * self.columns.len() as f64).contains(&far) && (near - far).abs() < 0.05 * far
    }

    /// Moves the `scales` together, and drops those that prove to be none. Returns how far they moved.
    fn rescale(&mut self, spot: &mut Spot, scales: &mut Vec<usize>) -> f64 {
        if scales.is_empty() {
            return 0.0;
        }
        let least = (0.01 * Number::sqrt(self.steps as f64)).max(3.0 * self.roughness);
        let (mut best, mut shift) = self.stride(spot, &self.together(scales), least);
        if shift.abs() >= FAR {
            let count = scales.len();
            self.sift(scales, [spot, &best], shift.abs());
            if scales.len() < count {
                (best, shift) = self.stride(spot, &self.together(scales), least);
            }
        }
        *spot = best;
        // Particles miss a reading whose noise is too small, so each scale is widened until it hurts.
        for &k in if self.roughness > 0.0 && shift.abs() >= FAR { &scales[..] } else { &[] } {
            let (mut wider, mut top) = (spot.clone(), spot.height());
            while wider.point[k] < spot.point[k] + 2.0 * shift.abs()
                && let Some(next) = self.with(&wider, k, wider.point[k] + 2.0)
                && next.point[k] > wider.point[k]
                && next.height() > top - 0.3 * self.steps as f64
            {
                (top, wider) = (top.max(next.height()), next);
            }
            *spot = wider;
        }
        // Those that every step finds too large belong to a series in smaller units.
        let mut large = vec![];
        for &k in &*scales {
            let Some(lower) = self.with(spot, k, spot.point[k] - 0.5) else { continue };
            let distance = spot.distance_to(&lower);
            if spot.rise_to(&lower) > 0.9 * distance * Number::sqrt(self.steps as f64) {
                large.push(k);
            } else if distance < 0.02 {
                self.revive(spot, k);
            }
        }
        if large.is_empty() {
            return shift.abs();
        }
        let (lowered, fall) = self.stride(spot, &self.together(&large), least);
        *spot = lowered;
        shift.abs().max(fall.abs())
    }

    /// Keeps the true scales: those that lower the likelihood without end as they grow. What is
    /// positive need not have units, and a rate of decay, say, merely ceases to matter.
    fn sift(&mut self, scales: &mut Vec<usize>, [before, after]: [&Spot; 2], shift: f64) {
        let far = |k: usize| after.point[k] + shift + 8.0;
        let mut falls = |k: usize, others: &[usize], place: &dyn Fn(usize) -> f64| {
            let mut from = after.clone();
            others
                .iter()
                .for_each(|&other| from.point[other] = self.axes[other].clamp(place(other)));
            let [far, farther] = [0.0, 1.0].map(|more| self.with(&from, k, far(k) + more));
            far.zip(farther).is_none_or(|(far, farther)| farther.rise_to(&far) > 0.2)
        };
        let suspects: Vec<_> = scales.iter().copied().filter(|&k| !falls(k, &[], &far)).collect();
        // A rate that is out of place may silence a scale, and one regime may stand in for another.
        scales.retain(|&k| {
            !suspects.contains(&k)
                || falls(k, &suspects, &|other| far(other) + 8.0)
                || falls(k, &suspects, &|other| before.point[other])
        });
    }

    /// Moves a logarithm that is lost on a plateau to where it has an effect.
    fn revive(&mut self, spot: &mut Spot, k: usize) {
        let found =
            [3.0, -3.0].into_iter().find_map(|first| self.reach(spot, k, (first, 1e3), 1.0));
        if let Some(found) = found {
            *spot = found;
        }
    }
}
