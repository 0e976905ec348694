//! Which of a model's parameters are learned, and where they start.

mod transform;

use alloc::{vec, vec::Vec};

pub(super) use transform::{Axis, Kind, Transform};

use crate::model::{Array, Parameter, Parametric};
use crate::{Error, Number};

/// The parameters that are learned, each mapped from its bounds onto the whole line.
#[derive(Clone, Debug)]
pub(super) struct Selection {
    parameters: &'static [Parameter],
    /// Every parameter's value at the start.
    base: Vec<f64>,
    /// The parameters that each coordinate sets: two for a covariance's mirrored entries.
    coordinates: Vec<Vec<usize>>,
}

fn array<M: Parametric>(values: &[f64]) -> M::Parameters {
    let mut array = M::Parameters::repeat(0.0);
    array.as_mut().copy_from_slice(values);
    array
}

fn build<M: Parametric>(values: &[f64]) -> Result<M, Error> {
    M::from_parameters(array::<M>(values))
}

/// `model` with other values, and with whatever else it holds.
pub(super) fn rebuild<M: Parametric>(model: &M, values: &[f64]) -> Result<M, Error> {
    model.with_parameter_values(array::<M>(values))
}

/// The model with each declared default, or else the middle of the parameter's bounds: 0 without
/// any, 1 past a single one. A matrix is half the identity, which suits covariances and dynamics.
/// Probabilities are equal, but that a chain tends to stay where it is.
pub(super) fn default_start<M: Parametric>() -> Result<M, Error> {
    completed_start(&[], &build)
}

/// The same, but with those of the `given` values that are not NaN.
pub(crate) fn completed_start<M: Parametric>(
    given: &[f64],
    build: &dyn Fn(&[f64]) -> Result<M, Error>,
) -> Result<M, Error> {
    let on_diagonal = |k: usize| entry(M::PARAMETERS[k].name).is_some_and(|(_, i, j)| i == j);
    let value = |k: usize, free: f64| {
        let Parameter { default, bounds, .. } = M::PARAMETERS[k];
        let default = given.get(k).copied().filter(|value| !value.is_nan()).or(default);
        default.unwrap_or_else(|| match M::SIMPLICES.iter().find(|run| run.contains(&k)) {
            Some(run) if run.clone().any(on_diagonal) => {
                0.4 / run.len() as f64 + if on_diagonal(k) { 0.6 } else { 0.0 }
            }
            Some(run) => 1.0 / run.len() as f64,
            None if on_diagonal(k) && bounds.contains(0.5) => 0.5,
            None if entry(M::PARAMETERS[k].name).is_some() => bounds.constrain(0.0),
            None => bounds.constrain(free),
        })
    };
    let with = |level: f64, ramp: f64| {
        let values = (0..M::PARAMETERS.len()).map(|k| value(k, level + ramp * k as f64));
        build(&values.collect::<Vec<_>>())
    };
    // The model may need a value to be positive, small, or above another, with no bound to say so.
    with(0.0, 0.0).or_else(|error| {
        let others = [(0.5, 0.0), (-2.0, 0.0), (0.1, 0.1), (0.5, -0.05), (3.0, 0.0)];
        others.into_iter().find_map(|(level, ramp)| with(level, ramp).ok()).ok_or(error)
    })
}

/// The parts of a name like `m[0, 1]`.
pub(super) fn entry(name: &str) -> Option<(&str, &str, &str)> {
    let (matrix, subscript) = name.strip_suffix(']')?.split_once('[')?;
    let (row, column) = subscript.split_once(',')?;
    Some((matrix, row.trim(), column.trim()))
}

/// Whether `name` is this parameter's, or that of the vector or matrix that it is part of.
pub(super) fn is_named(parameter: &Parameter, name: &str) -> bool {
    parameter.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
}

pub(super) fn check_names<M: Parametric>(names: &[&'static str]) -> Result<(), Error> {
    let unknown = names.iter().find(|name| !M::PARAMETERS.iter().any(|p| is_named(p, name)));
    unknown.map_or(Ok(()), |&name| Err(Error::UnknownParameter { name }))
}

/// The geometric mean of the two diagonal entries that go with a matrix's entry `k`, or else 1.
fn diagonal_size(parameters: &[Parameter], values: &[f64], k: usize) -> f64 {
    let root = |matrix, i| {
        let place = parameters.iter().position(|p| entry(p.name) == Some((matrix, i, i)))?;
        Some(Number::sqrt(values[place].abs()))
    };
    let size = entry(parameters[k].name).and_then(|(m, i, j)| Some(root(m, i)? * root(m, j)?));
    size.filter(|&size| size > 0.0).unwrap_or(1.0)
}

impl Selection {
    /// All parameters but the `fixed` ones, which keep the values that they have in `start`.
    pub fn new<M: Parametric>(start: &M, fixed: &[&'static str]) -> Result<Self, Error> {
        Self::with_check(start, fixed, &|values| rebuild(start, values).map(drop))
    }

    /// The same. Where the model does not state which entries are mirrored, `check` tries it out.
    pub fn with_check<M: Parametric>(
        start: &M,
        fixed: &[&'static str],
        check: &dyn Fn(&[f64]) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let (parameters, base) = (M::PARAMETERS, start.parameters());
        let base = base.as_ref();
        check_names::<M>(fixed)?;
        let mut coordinates: Vec<Vec<usize>> = vec![];
        for (k, parameter) in parameters.iter().enumerate() {
            let mirror = entry(parameter.name).and_then(|(matrix, i, j)| {
                parameters[..k].iter().position(|other| entry(other.name) == Some((matrix, j, i)))
            });
            let refuses_asymmetry = || {
                // So small a change upsets nothing but symmetry.
                let mut lopsided = base.to_vec();
                lopsided[k] += 0.01 * diagonal_size(parameters, base, k);
                matches!(check(&lopsided), Err(Error::InvalidCovariance { .. }))
            };
            let stated = M::__MIRRORED.get(k).copied().flatten();
            let tied = mirror.filter(|&other| {
                base[k] == base[other] && stated.unwrap_or_else(refuses_asymmetry)
            });
            match coordinates.iter_mut().find(|set| Some(set[0]) == tied) {
                Some(set) => set.push(k),
                None => coordinates.push(vec![k]),
            }
        }
        coordinates.retain(|set| {
            !set.iter().any(|&k| fixed.iter().any(|name| is_named(&parameters[k], name)))
        });
        Ok(Self { parameters, base: base.into(), coordinates })
    }

    pub fn len(&self) -> usize {
        self.coordinates.len()
    }

    pub fn parameter(&self, coordinate: usize) -> &Parameter {
        &self.parameters[self.coordinates[coordinate][0]]
    }

    /// The coordinate that sets a parameter, unless it is fixed.
    pub fn coordinate_of(&self, parameter: usize) -> Option<usize> {
        self.coordinates.iter().position(|set| set.contains(&parameter))
    }

    /// The parameters that a coordinate sets.
    pub fn places(&self, coordinate: usize) -> &[usize] {
        &self.coordinates[coordinate]
    }

    /// The first parameter that a coordinate sets.
    pub fn column(&self, coordinate: usize) -> usize {
        self.coordinates[coordinate][0]
    }

    /// The coordinates of these `values`. One on the end of its range is moved a little inside.
    pub fn point(&self, values: &[f64]) -> Vec<f64> {
        let free = |c: usize| match self.parameter(c).bounds.unconstrain(values[self.column(c)]) {
            free if free.is_finite() => free,
            end => end.clamp(-5.0, 5.0),
        };
        (0..self.len()).map(free).collect()
    }

    /// Every parameter's value at a point.
    pub fn values(&self, point: &[f64]) -> Vec<f64> {
        let mut values = self.base.clone();
        for (set, &free) in self.coordinates.iter().zip(point) {
            set.iter().for_each(|&k| values[k] = self.parameters[k].bounds.constrain(free));
        }
        values
    }
}
