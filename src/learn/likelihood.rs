//! The log-likelihood of some series, as a function of unconstrained coordinates.

use alloc::borrow::Cow;
use alloc::{boxed::Box, vec, vec::Vec};

use super::parameters::{Axis, Transform, is_named, rebuild};
use crate::error::check_length;
use crate::model::{Filter, Health, Model, Parametric};
use crate::{Error, Number, Real};

/// One series of observations, with its inputs if the model has any.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Series<'a, M: Model> {
    observations: &'a [M::Observation],
    pub(super) inputs: Option<&'a [M::Input]>,
}

impl<'a, M: Model> Series<'a, M> {
    /// NaN marks a missing component.
    pub fn new(observations: &'a [M::Observation]) -> Self {
        Self { observations, inputs: None }
    }

    /// Gives the inputs of each step.
    pub fn with_inputs(self, inputs: &'a [M::Input]) -> Self {
        Self { inputs: Some(inputs), ..self }
    }
}

/// A series whose inputs have been checked.
pub(super) struct Data<'a, T: Real, const P: usize, const U: usize> {
    pub given: &'a [[T; P]],
    /// The same, as the filter's gates last let them pass.
    pub readings: Cow<'a, [[T; P]]>,
    pub inputs: Cow<'a, [[T; U]]>,
}

impl<'a, T: Real, const P: usize, const U: usize> Data<'a, T, P, U> {
    /// Only a model without inputs may leave them out.
    pub fn new<M>(&Series { observations: given, inputs }: &Series<'a, M>) -> Result<Self, Error>
    where
        M: Model<Observation = [T; P], Input = [T; U]>,
    {
        let none = || vec![[T::zero(); U]; if U == 0 { given.len() } else { 0 }].into();
        let inputs = inputs.map_or_else(none, Cow::from);
        check_length("the inputs", given.len(), inputs.len())?;
        Ok(Self { given, readings: given.into(), inputs })
    }

    /// Asks a new filter's gates afresh. Returns whether any verdict has changed.
    pub fn screen<const D: usize>(
        &mut self,
        filter: &mut impl Filter<T, D, P, U>,
    ) -> Result<bool, Error> {
        if filter.__as_passed(self.given[0]).is_none() {
            return Ok(false);
        }
        filter.__stop_recovering();
        let mut has_changed = false;
        for (t, kept) in self.readings.to_mut().iter_mut().enumerate() {
            filter.step_with(self.given[t], self.inputs[t])?;
            let passed = filter.__as_passed(self.given[t]).unwrap_or(self.given[t]);
            has_changed |=
                (0..P).any(|p| passed[p] != kept[p] && !(passed[p].is_nan() && kept[p].is_nan()));
            *kept = passed;
        }
        Ok(has_changed)
    }
}

/// What the search knows of the data's size, origin and units.
#[derive(Clone)]
pub(super) struct Extent {
    /// The mean and the standard deviation of each observation, in each series.
    pub columns: Vec<(f64, f64)>,
    /// Whether an observation or an input lies far from zero, so that coefficients are nearly collinear.
    pub is_offset: bool,
    /// The steps at which something was observed, and all that was.
    pub steps: usize,
    pub readings: usize,
    /// The spacing of the filter's floats at 1.
    pub epsilon: f64,
}

impl Extent {
    /// Refuses data whose likelihood has no maximum.
    pub fn new<T: Real, const P: usize, const U: usize>(
        data: &[Data<'_, T, P, U>],
        unknowns: usize,
    ) -> Result<Self, Error> {
        let rows = || data.iter().flat_map(|data| data.given);
        let found = rows().flatten().filter(|y| !y.is_nan()).count();
        if found <= unknowns {
            return Err(Error::TooLittleData {
                quantity: "observations",
                needed: unknowns + 1,
                found,
            });
        }
        let is_constant = |&p: &usize| {
            let mut column = rows().map(|y| y[p]).filter(|y| !y.is_nan()).peekable();
            column.next().is_some_and(|first| column.peek().is_some() && column.all(|y| y == first))
        };
        if let Some(component) = (0..P).find(is_constant) {
            return Err(Error::ConstantData { quantity: "observation", component });
        }
        let moments = |values: &[T], k: usize, stride: usize| {
            let values = || {
                values.iter().skip(k).step_by(stride).map(|y| y.to_f64()).filter(|y| y.is_finite())
            };
            let count = values().count() as f64;
            let mean = values().sum::<f64>() / count;
            let variance = values().map(|y| (y - mean) * (y - mean)).sum::<f64>() / count;
            (variance > 0.0).then(|| (mean, Number::sqrt(variance)))
        };
        let steps = rows().filter(|y| y.iter().any(|y| !y.is_nan())).count();
        let columns: Vec<_> = data
            .iter()
            .flat_map(|own| (0..P).filter_map(|p| moments(own.given.as_flattened(), p, P)))
            .collect();
        let inputs = data
            .iter()
            .flat_map(|own| (0..U).filter_map(|u| moments(own.inputs.as_flattened(), u, U)));
        let is_offset =
            inputs.chain(columns.clone()).any(|(mean, deviation)| mean.abs() > 10.0 * deviation);
        Ok(Self { columns, is_offset, steps, readings: found, epsilon: T::EPSILON.to_f64() })
    }
}

/// A call of its own, so that the copies of a large filter do not pile up on the stack.
#[inline(never)]
pub(super) fn boxed<F>(build: impl FnOnce() -> Result<F, Error>) -> Result<Box<F>, Error> {
    build().map(Box::new)
}

/// Sees each step's log-density and health.
pub(super) type Visitor<'a> = &'a mut dyn FnMut(f64, &Health);

/// What one pass over a series is for.
pub(super) enum Pass<'a> {
    Value,
    /// It adds the slopes along the parameters, if they are exact.
    Slopes(&'a mut [f64]),
    /// It takes the filter's own steps.
    Steps(Visitor<'a>),
}

/// A pass over the series of this number, under these parameters. It returns the log-likelihood, and
/// whether the filter has exact slopes there.
pub(super) type Passes<'a> = dyn Fn(usize, &[f64], Pass<'_>) -> Result<(f64, bool), Error> + 'a;

/// Makes a pass with the filter that `build` gives for the `start` model with other `values`.
pub(super) fn make_pass<M: Parametric, F, T: Real, const D: usize, const P: usize, const U: usize>(
    (start, values): (&M, &[f64]),
    build: &dyn Fn(&M) -> Result<Box<F>, Error>,
    data: &Data<'_, T, P, U>,
    mut pass: Pass<'_>,
) -> Result<(f64, bool), Error>
where
    F: Filter<T, D, P, U>,
{
    let (model, series) = (rebuild(start, values)?, (&*data.readings, &*data.inputs));
    let mut filter = build(&model)?;
    filter.__stop_recovering();
    if !matches!(pass, Pass::Steps(_)) {
        let slopes = if let Pass::Slopes(slopes) = &mut pass { Some(&mut **slopes) } else { None };
        if let Some(found) = filter.__gradient(&model, series, slopes) {
            return Ok((found?, true));
        }
    }
    let mut sum = 0.0;
    for (&y, &u) in series.0.iter().zip(series.1) {
        let estimate = filter.__step_ungated(y, u)?;
        sum += estimate.log_density;
        if let Pass::Steps(visit) = &mut pass {
            visit(estimate.log_density, &estimate.health);
        }
    }
    Ok((sum, false))
}

/// The coordinates of all the series together.
pub(super) struct Layout {
    pub transform: Transform,
    /// For each series, where each of the transform's coordinates stands.
    pub places: Vec<Vec<usize>>,
    pub axes: Vec<Axis>,
    pub start: Vec<f64>,
    /// Whether the function is a density of the parameters, and so changes with the coordinates.
    pub is_density: bool,
}

impl Layout {
    /// Each series has its own values of the `separate` parameters.
    pub fn new<M: Parametric>(
        transform: Transform,
        series: usize,
        separate: &[&'static str],
    ) -> Self {
        let (first, mut axes) = (transform.start(), transform.axes.clone());
        let (mut start, mut places) = (first.clone(), vec![(0..axes.len()).collect()]);
        for _ in 1..series {
            let place = |(c, axis): (usize, &Axis)| {
                if !separate.iter().any(|name| is_named(&M::PARAMETERS[axis.parameters[0]], name)) {
                    return c;
                }
                axes.push(*axis);
                start.push(first[c]);
                axes.len() - 1
            };
            places.push(transform.axes.iter().enumerate().map(place).collect());
        }
        Self { transform, places, axes, start, is_density: false }
    }

    /// One series' coordinates.
    pub fn own(&self, series: usize, point: &[f64]) -> Vec<f64> {
        self.places[series].iter().map(|&place| point[place]).collect()
    }

    /// One series' parameters.
    pub fn values(&self, series: usize, point: &[f64]) -> Vec<f64> {
        self.transform.values(&self.own(series, point))
    }

    /// The function's value, and whether its slopes are exact. If so, they are added to `gradient`.
    pub fn evaluate(
        &self,
        passes: &Passes<'_>,
        point: &[f64],
        mut gradient: Option<&mut [f64]>,
    ) -> Result<(f64, bool), Error> {
        let (mut total, mut are_exact) = (0.0, true);
        for (series, places) in self.places.iter().enumerate() {
            let own = self.own(series, point);
            let values = self.transform.values(&own);
            let mut slopes = vec![0.0; values.len()];
            let pass = if gradient.is_some() { Pass::Slopes(&mut slopes) } else { Pass::Value };
            let (value, is_exact) = passes(series, &values, pass)?;
            (total, are_exact) = (total + value, are_exact && is_exact);
            if let Some(gradient) = gradient.as_deref_mut().filter(|_| are_exact) {
                let add = &mut |k: usize, c: usize, slope| gradient[places[c]] += slopes[k] * slope;
                self.transform.for_each_slope(&own, &values, add);
            }
        }
        if self.is_density {
            total += self.transform.log_volume(point, gradient);
        }
        Ok((total, are_exact))
    }
}
