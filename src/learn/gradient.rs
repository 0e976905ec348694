//! The log-likelihood of a series, and its slope along each parameter.

use alloc::{boxed::Box, vec, vec::Vec};

use super::parameters::{Selection, rebuild};
use crate::chain::Transitions;
use crate::error::check_length;
use crate::grid::GridFilter;
use crate::kalman::{ImmFilter, KalmanFilter, Linearisation};
use crate::model::{ConditionallyGaussian, Filter, NoInputs, Parametric};
use crate::model::{ObservationDensity, Simulate};
use crate::running::Retune;
use crate::{Error, Number, Real};

/// A series' log-likelihood under the plain recursion of a filter, with its slopes.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LikelihoodGradient {
    /// The log-density of the whole series.
    pub log_likelihood: f64,
    /// Its slope along each of the model's `parameters()`, in their own units. For a matrix that
    /// must stay symmetric, entries (i, j) and (j, i) sum to the slope along a symmetric change.
    pub gradient: Vec<f64>,
    /// Whether the slopes came from a backward pass. If not, they are differences, which take a few
    /// passes for each parameter.
    pub is_exact: bool,
}

/// The filters of one model, with other parameters.
type Build<'a, M, F> = &'a dyn Fn(M) -> Result<Box<F>, Error>;

fn likelihood_gradient<M, F, T: Real, const D: usize, const P: usize, const U: usize>(
    (model, build): (&M, Build<'_, M, F>),
    exact: &dyn Fn(&mut [f64]) -> Option<f64>,
    (observations, inputs): (&[[T; P]], &[[T; U]]),
) -> Result<LikelihoodGradient, Error>
where
    M: Parametric<Real = T>,
    F: Filter<T, D, P, U>,
{
    check_length("the inputs", observations.len(), inputs.len())?;
    let mut gradient = vec![0.0; M::PARAMETERS.len()];
    if let Some(log_likelihood) = exact(&mut gradient) {
        return Ok(LikelihoodGradient { log_likelihood, gradient, is_exact: true });
    }
    let terms = |values: &[f64]| {
        let mut filter = build(rebuild(model, values)?)?;
        filter.__stop_recovering();
        let term = |(&y, &u)| filter.step_with(y, u).map(|estimate| estimate.log_density);
        observations.iter().zip(inputs).map(term).collect::<Result<Vec<_>, _>>()
    };
    let (values, space) = (model.parameters(), Selection::new(model, &[])?);
    let centre = terms(values.as_ref())?;
    gradient.fill(0.0);
    for coordinate in 0..space.len() {
        let moved = |by: f64| {
            let mut values = values.as_ref().to_vec();
            space.places(coordinate).iter().for_each(|&k| values[k] += by);
            terms(&values).ok()
        };
        let k = space.column(coordinate);
        gradient[k] = difference(&centre, &moved, values.as_ref()[k], T::EPSILON.to_f64()).ok_or(
            Error::UnsuitableModel { reason: "its likelihood has no slope at these parameters" },
        )?;
    }
    Ok(LikelihoodGradient { log_likelihood: centre.iter().sum(), gradient, is_exact: false })
}

/// The slope of the sum of some terms, which are the `centre` at `value`. The spacing is found by
/// its effect, since a parameter has any units. Beside a bound the difference is one-sided.
fn difference(
    centre: &[f64],
    moved: &dyn Fn(f64) -> Option<Vec<f64>>,
    value: f64,
    epsilon: f64,
) -> Option<f64> {
    // This change in a typical term balances rounding against the third derivative.
    let target = Number::powf(epsilon, 1.0 / 3.0);
    let change = |by: f64| {
        let terms = moved(by)?;
        let gaps = || terms.iter().zip(centre).map(|(new, old)| new - old);
        let size = Number::sqrt(gaps().map(|gap| gap * gap).sum::<f64>() / centre.len() as f64);
        Some((gaps().sum::<f64>(), size))
    };
    let (mut spacing, mut slope) = (target * if value == 0.0 { 1.0 } else { value.abs() }, None);
    for _ in 0..8 {
        let (rise, size) = match (change(spacing), change(-spacing)) {
            (Some(up), Some(down)) => (up.0 - down.0, up.1.max(down.1)),
            (Some((near, size)), None) => (4.0 * near - change(2.0 * spacing)?.0, size),
            (None, Some((near, size))) => (change(-2.0 * spacing)?.0 - 4.0 * near, size),
            (None, None) if slope.is_some() => break,
            (None, None) => (f64::NAN, f64::INFINITY),
        };
        slope = Some(0.5 * rise / spacing).filter(|slope| slope.is_finite());
        // A wider spacing could leave the range in which the parameter acts in proportion.
        if size <= 10.0 * target && (size >= 1e-3 * target || (size == 0.0 && value != 0.0)) {
            break;
        }
        spacing *= (0.1 * target / size).clamp(1e-4, 1e2);
    }
    slope
}

macro_rules! gradient_methods {
    (|$filter:ident, $series:ident, $gradient:ident| $exact:expr) => {
        /// The log-likelihood of a whole series and its slope along each parameter, at the cost of
        /// a few passes however many there are. The filter does not change, and what it has read so
        /// far plays no part.
        ///
        /// # Errors
        ///
        /// As [`Filter::step`].
        pub fn likelihood_gradient<const U: usize>(
            &self,
            observations: &[[T; P]],
        ) -> Result<LikelihoodGradient, Error>
        where
            M: Parametric<Input = [T; U]>,
            [T; U]: NoInputs,
        {
            self.likelihood_gradient_with(observations, NoInputs::none(observations.len()))
        }

        /// Like [`likelihood_gradient`](Self::likelihood_gradient), with the inputs of each step.
        ///
        /// # Errors
        ///
        /// As [`Filter::step_with`], or if the lengths differ.
        pub fn likelihood_gradient_with<const U: usize>(
            &self,
            observations: &[[T; P]],
            inputs: &[[T; U]],
        ) -> Result<LikelihoodGradient, Error>
        where
            M: Parametric<Input = [T; U]>,
        {
            let fresh = || {
                let mut filter = Box::new(self.clone());
                // One that has taken no step may have been given a start.
                if filter.steps() > 0 {
                    filter.reset();
                }
                filter
            };
            let build = |model: M| {
                let mut filter = fresh();
                filter.__take_nodes(self)?;
                filter.set_model(model).map(|()| filter)
            };
            let stepped = (self.steps() > 0).then(fresh);
            let ($filter, $series) = (stepped.as_deref().unwrap_or(self), (observations, inputs));
            likelihood_gradient((self.model(), &build), &|$gradient| $exact, $series)
        }
    };
}

impl<M, L, T: Real, const D: usize, const P: usize> KalmanFilter<M, L>
where
    M: Parametric<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    gradient_methods!(|filter, series, gradient| filter
        .__gradient(filter.model(), series, Some(gradient))?
        .ok());
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize> ImmFilter<M>
where
    M: Parametric<Real = T, State = [T; D], Observation = [T; P]>
        + ConditionallyGaussian<Probabilities = [f64; K]>,
{
    gradient_methods!(|filter, series, gradient| filter
        .__gradient(filter.model(), series, Some(gradient))?
        .ok());
}

/// The nodes count as fixed, except those of `Rouwenhorst` and `MaxEntropy`.
impl<M, X, T: Real, const D: usize, const P: usize> GridFilter<M, X>
where
    M: Parametric<Real = T, State = [T; D], Observation = [T; P]> + Simulate + ObservationDensity,
    X: Transitions<Real = T>,
{
    gradient_methods!(|filter, series, gradient| filter.grid().gradient(
        filter.model(),
        series,
        gradient
    ));
}
