//! Maximising a log-likelihood by BFGS, and checking that the result is a maximum.
//!
//! Parameters come in any units, so the optimiser keeps a *basis* in which the Hessian is about minus
//! the identity. A length of 1 in it is a standard error, and every tolerance is a log-likelihood.

mod bfgs;
mod bounds;
mod maximum;
mod scaling;
mod starts;

use alloc::{vec, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering};

use nalgebra::{DMatrix, DVector};

pub(super) use bfgs::Bfgs;
pub(super) use maximum::{ROUGH, Verdict};
pub(super) use starts::{Starts, search};

use super::likelihood::{Extent, Layout, Pass, Passes};
use crate::model::{Health, Reporter};
use crate::{Error, Number};

/// What outlives an objective: its count of work, and its ties to the caller.
#[derive(Debug, Default)]
pub(super) struct Monitor<'a> {
    pub progress: Reporter<'a>,
    pub stop: Option<&'a AtomicBool>,
    pub evaluations: usize,
    /// The reports of progress that may still be made before the last.
    reports: usize,
}

impl Monitor<'_> {
    pub fn expect(&mut self, total: usize) {
        self.progress.expect(total);
        self.reports = total.saturating_sub(1);
    }

    pub fn report(&mut self) {
        if self.reports > 0 {
            self.reports -= 1;
            self.progress.advance();
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Point {
    pub x: DVector<f64>,
    pub value: f64,
    /// Whether there is an exact gradient to be had.
    is_exact: bool,
    gradient: Option<DVector<f64>>,
}

pub(super) struct Objective<'a, 'b> {
    pub layout: &'a Layout,
    pub passes: &'a Passes<'a>,
    pub extent: &'a Extent,
    pub monitor: &'a mut Monitor<'b>,
    /// The Monte Carlo error that is expected in a value.
    pub roughness: f64,
}

impl Objective<'_, '_> {
    pub fn evaluate(&mut self, x: DVector<f64>, with_gradient: bool) -> Result<Point, Error> {
        self.monitor.evaluations += 1;
        let mut gradient = with_gradient.then(|| DVector::zeros(x.len()));
        let slopes = gradient.as_mut().map(|gradient| gradient.as_mut_slice());
        let (value, is_exact) = self.layout.evaluate(self.passes, x.as_slice(), slopes)?;
        if !value.is_finite() {
            return Err(Error::out_of_range("the log-likelihood", value, "finite"));
        }
        Ok(Point { x, value, is_exact, gradient: gradient.filter(|_| is_exact) })
    }

    /// `None` out of range, where the model or its filter is refused, or after a request to stop.
    pub fn at(&mut self, x: DVector<f64>, with_gradient: bool) -> Option<Point> {
        (self.contains(&x) && !self.monitor.is_stopped()).then_some(())?;
        self.evaluate(x, with_gradient).ok()
    }

    pub fn contains(&self, x: &DVector<f64>) -> bool {
        x.iter().zip(&self.layout.axes).all(|(&x, axis)| axis.clamp(x) == x)
    }

    pub fn along(&mut self, from: &Point, direction: &DVector<f64>, length: f64) -> Option<Point> {
        self.at(&from.x + direction * length, false)
    }

    /// `from`, with one coordinate changed.
    pub fn with(&mut self, from: &Point, k: usize, coordinate: f64) -> Option<Point> {
        let mut x = from.x.clone();
        x[k] = self.layout.axes[k].clamp(coordinate);
        self.at(x, false)
    }

    /// Each step's log-density.
    pub fn terms(&mut self, x: &DVector<f64>) -> Result<DVector<f64>, Error> {
        self.monitor.evaluations += 1;
        let mut terms = vec![];
        for series in 0..self.layout.places.len() {
            let visit = &mut |term, _: &Health| terms.push(term);
            (self.passes)(series, &self.layout.values(series, x.as_slice()), Pass::Steps(visit))?;
        }
        Ok(terms.into())
    }

    /// The slope along each column of the `basis`: exact, or by differences in spite of this `noise`.
    pub fn slopes(
        &mut self,
        point: &mut Point,
        basis: &DMatrix<f64>,
        noise: f64,
    ) -> Option<DVector<f64>> {
        if point.is_exact && point.gradient.is_none() {
            *point = self.at(point.x.clone(), true)?;
        }
        if let Some(gradient) = &point.gradient {
            return Some(basis.tr_mul(gradient));
        }
        let spacing = Number::powf(noise, 1.0 / 3.0).clamp(1e-4, 0.3).max(5.0 * self.roughness);
        let slope = |column: nalgebra::DVectorView<'_, f64>| {
            let column = column.into_owned();
            let spacing = spacing.min(self.bounded_length(&column).recip());
            let sides = [spacing, -spacing].map(|length| self.along(point, &column, length));
            let span = spacing * sides.iter().flatten().count() as f64;
            let [up, down] = sides.map(|side| side.map_or(point.value, |side| side.value));
            (span > 0.0).then(|| (up - down) / span)
        };
        basis.column_iter().map(slope).collect::<Option<Vec<_>>>().map(DVector::from)
    }

    /// The largest move that a step makes in a logarithm or a logit.
    pub fn bounded_length(&self, step: &DVector<f64>) -> f64 {
        let bounded = step.iter().zip(&self.layout.axes).filter(|(_, axis)| axis.is_bounded());
        bounded.fold(0.0, |longest, (step, _)| step.abs().max(longest))
    }

    /// A guess at the error in a value of this size, from the data alone.
    pub fn rounding(&self, value: f64) -> f64 {
        let Extent { columns, steps, epsilon, .. } = self.extent;
        let offsets = columns.iter().map(|(mean, deviation)| mean.abs() / deviation);
        let (offset, root) = (offsets.fold(1.0, f64::max), Number::sqrt(*steps as f64));
        epsilon * (offset * root + value.abs() / root) + f64::EPSILON * value.abs() + self.roughness
    }
}
