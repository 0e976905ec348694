//! A log-likelihood that is a sum over steps, and searches along lines on it.
//!
//! Parameters come in any units, so lengths are measured by their effect: the *distance* between
//! two points is the norm of the change in the steps' log-densities. Near a maximum, a distance of
//! 1 is about one standard error.

use alloc::vec::Vec;

use nalgebra::DVector;

use super::chart::Axis;
use crate::model::Reporter;
use crate::{Error, Number, Real};

/// Each step's log-density at a point.
pub(super) type Objective<'a> = dyn Fn(&[f64]) -> Result<Vec<f64>, Error> + 'a;

/// A point, with each step's log-density there.
#[derive(Clone, Debug)]
pub(super) struct Spot {
    pub point: DVector<f64>,
    pub terms: DVector<f64>,
}

impl Spot {
    pub fn height(&self) -> f64 {
        self.terms.sum()
    }

    fn changes_to<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = f64> + 'a {
        self.terms.as_slice().iter().zip(other.terms.as_slice()).map(|(from, to)| to - from)
    }

    /// Summed term by term, which loses less to rounding than the difference of heights.
    pub fn rise_to(&self, other: &Self) -> f64 {
        self.changes_to(other).sum()
    }

    pub fn distance_to(&self, other: &Self) -> f64 {
        Number::sqrt(self.changes_to(other).map(|change| change * change).sum::<f64>())
    }
}

pub(super) struct Surface<'a, 'b> {
    objective: &'a Objective<'a>,
    pub axes: &'a [Axis],
    /// The spacing of the filter's floats at 1.
    pub epsilon: f64,
    /// The Monte Carlo error that is expected in a height.
    pub roughness: f64,
    /// The mean and the standard deviation of each observation.
    pub columns: Vec<(f64, f64)>,
    /// The steps at which something was observed.
    pub steps: usize,
    /// The ends of earlier climbs, at which another may stop.
    pub known: Vec<Spot>,
    pub evaluations: usize,
    progress: &'a mut Reporter<'b>,
    /// The reports of progress that may still be made before the last.
    pub reports: usize,
}

impl<'a, 'b> Surface<'a, 'b> {
    /// The search may report up to `total` units of progress.
    pub fn new<T: Real, const P: usize>(
        objective: &'a Objective<'a>,
        axes: &'a [Axis],
        observations: &[[T; P]],
        (progress, total): (&'a mut Reporter<'b>, usize),
    ) -> Self {
        let moments = |p: usize| {
            let values = || observations.iter().map(|y| y[p].to_f64()).filter(|y| y.is_finite());
            let count = values().count() as f64;
            let mean = values().sum::<f64>() / count;
            let variance = values().map(|y| (y - mean) * (y - mean)).sum::<f64>() / count;
            (variance > 0.0).then(|| (mean, Number::sqrt(variance)))
        };
        progress.expect(total);
        Self {
            objective,
            axes,
            epsilon: T::EPSILON.to_f64(),
            roughness: 0.0,
            columns: (0..P).filter_map(moments).collect(),
            steps: observations.iter().filter(|y| y.iter().any(|y| !y.is_nan())).count(),
            known: Vec::new(),
            evaluations: 0,
            progress,
            reports: total.saturating_sub(1),
        }
    }

    pub fn try_at(&mut self, point: DVector<f64>) -> Result<Spot, Error> {
        self.evaluations += 1;
        let terms = DVector::from_vec((self.objective)(point.as_slice())?);
        match terms.iter().position(|term| !term.is_finite()) {
            Some(step) => Err(Error::ImpossibleObservation { step: step as u64 }),
            None => Ok(Spot { point, terms }),
        }
    }

    /// `None` out of range, or where the model or its filter is refused.
    pub fn at(&mut self, point: DVector<f64>) -> Option<Spot> {
        let inside = point.iter().zip(self.axes).all(|(&free, axis)| axis.clamp(free) == free);
        if inside { self.try_at(point).ok() } else { None }
    }

    pub fn along(&mut self, from: &Spot, direction: &DVector<f64>, length: f64) -> Option<Spot> {
        self.at(from.point.zip_map(direction, |free, step| free + length * step))
    }

    /// `from`, with one coordinate changed.
    pub fn with(&mut self, from: &Spot, coordinate: usize, free: f64) -> Option<Spot> {
        let mut point = from.point.clone();
        point[coordinate] = self.axes[coordinate].clamp(free);
        self.at(point)
    }

    pub fn unit(&self, coordinate: usize) -> DVector<f64> {
        DVector::from_fn(self.axes.len(), |k, _| f64::from(k == coordinate))
    }

    /// The largest move that a step makes in a logarithm or a logit.
    pub fn bounded_length(&self, step: &DVector<f64>) -> f64 {
        let bounded = step.iter().zip(self.axes).filter(|(_, axis)| axis.is_bounded());
        bounded.fold(0.0, |longest, (step, _)| step.abs().max(longest))
    }

    pub fn report(&mut self) {
        if self.reports > 0 {
            self.reports -= 1;
            self.progress.advance();
        }
    }

    /// A guess at the rounding error in a height, from the data alone.
    pub fn rounding(&self) -> f64 {
        let offsets = self.columns.iter().map(|(mean, deviation)| mean.abs() / deviation);
        let offset = offsets.filter(|offset| offset.is_finite()).fold(1.0, f64::max);
        self.epsilon * offset * Number::sqrt(self.steps as f64) + self.roughness
    }

    /// Moves one coordinate until the distance is within a factor of 2 of `target`, beginning with
    /// the signed length `first`. `None` if no move up to `longest` does that.
    pub fn reach(
        &mut self,
        from: &Spot,
        coordinate: usize,
        (first, longest): (f64, f64),
        target: f64,
    ) -> Option<Spot> {
        let (axis, origin) = (self.axes[coordinate], from.point[coordinate]);
        let room = if first > 0.0 { axis.range.1 - origin } else { origin - axis.range.0 };
        let longest = longest.min(room);
        let (mut short, mut long, mut length) = (0.0, f64::INFINITY, first.abs().min(longest));
        for _ in 0..if self.roughness > 0.0 { 10 } else { 60 } {
            let spot = self.with(from, coordinate, origin + length.copysign(first));
            let ratio = spot.as_ref().map_or(1e3, |spot| from.distance_to(spot) / target);
            match ratio {
                0.5..=2.0 => return spot,
                ..0.5 => short = length,
                _ => long = length,
            }
            if short >= longest
                || long
                    < short + if axis.is_bounded() { 0.01 * short.min(1.0) } else { 1e-9 * short }
            {
                return None;
            }
            // The effect of a logarithm may grow exponentially.
            let growth = if axis.is_bounded() { (1.0 / length).max(3.0) } else { 1e6 };
            length = match short > 0.0 && long.is_finite() {
                true => Number::sqrt(short) * Number::sqrt(long),
                false => (length * ratio.recip().clamp(1e-6, growth)).min(longest),
            };
        }
        None
    }

    /// The top of the nearest hill on a line, to within one `step`, and how many steps away it is.
    /// A move must gain more than `least`.
    pub fn stride(&mut self, from: &Spot, step: &DVector<f64>, least: f64) -> (Spot, f64) {
        let (mut best, mut total) = (from.clone(), 0.0);
        let mut advance = |length: f64| {
            let found = self.along(&best, step, length).filter(|spot| best.rise_to(spot) > least);
            found.map(|spot| (best, total) = (spot, total + length)).is_some()
        };
        if let Some(sign) = [1.0, -1.0].into_iter().find(|&sign| advance(sign)) {
            let mut length = 1.0;
            while length < 1e30 && advance(sign * length) {
                length *= 2.0;
            }
            while length > 1.0 {
                length *= 0.5;
                let _ = advance(sign * length) || advance(-sign * length);
            }
        }
        (best, total)
    }
}
