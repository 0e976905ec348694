//! Gradients, fits and posteriors.

mod fits;
mod grids;
mod kalman;
mod posteriors;

use statefold::learn::LikelihoodGradient;
use statefold::prelude::*;

use crate::support::{MISSING, assert_close};

/// A series' log-likelihood by a filter's own steps.
fn filtered<const D: usize, const P: usize, const U: usize>(
    mut filter: impl Filter<f64, D, P, U>,
    (readings, inputs): (&[[f64; P]], &[[f64; U]]),
) -> f64 {
    readings.iter().zip(inputs).map(|(&y, &u)| filter.step_with(y, u).unwrap().log_density).sum()
}

/// Leaves out about one reading in seven, and all of step 5.
fn with_gaps<const P: usize>(mut readings: Vec<[f64; P]>) -> Vec<[f64; P]> {
    let places = readings.as_flattened_mut().iter_mut().enumerate();
    places.filter(|(n, _)| n * n % 47 < 6 || n / P == 5).for_each(|(_, y)| *y = MISSING);
    readings
}

/// Compares with differences of the `likelihood`, of fourth order. The entries of the matrix `q` move
/// with their mirror images, and the last of some probabilities makes up for the others.
fn assert_is_slope<M: Parametric>(
    model: &M,
    found: &LikelihoodGradient,
    likelihood: &dyn Fn(&M) -> f64,
    tolerance: f64,
) {
    assert_close(found.log_likelihood, likelihood(model), 0.01 * tolerance);
    for (k, parameter) in M::PARAMETERS.iter().enumerate() {
        let mirror = parameter.name.strip_prefix("q[").and_then(|rest| rest.split_once(", "));
        let mirror = mirror.map(|(i, j)| format!("q[{}, {i}]", j.trim_end_matches(']')));
        let mirror = M::PARAMETERS.iter().position(|other| Some(other.name) == mirror.as_deref());
        let last = M::SIMPLICES.iter().find(|run| run.contains(&k)).map(|run| run.end - 1);
        let mut moves = vec![(k, 1.0)];
        moves.extend(mirror.filter(|&other| other != k).map(|other| (other, 1.0)));
        moves.extend(last.map(|last| (last, -1.0)));
        let at = |by: f64| {
            let mut values = model.parameters();
            moves.iter().for_each(|&(k, sign)| values.as_mut()[k] += sign * by);
            model.with_parameter_values(values).map(|model| likelihood(&model))
        };
        let stencil = |h: f64, points: &[(f64, f64)]| {
            points.iter().map(|(place, weight)| Ok(weight * at(place * h)? / (12.0 * h))).sum()
        };
        let central = [(-2.0, 1.0), (-1.0, -8.0), (1.0, 8.0), (2.0, -1.0)];
        let forward = [(0.0, -25.0), (1.0, 48.0), (2.0, -36.0), (3.0, 16.0), (4.0, -3.0)];
        let expected: Result<f64, statefold::Error> = stencil(1e-4, &central);
        let expected = expected.or_else(|_| stencil(1e-8, &forward)).unwrap();
        let slope: f64 = moves.iter().map(|&(k, sign)| sign * found.gradient[k]).sum();
        assert!(
            (slope - expected).abs() <= tolerance * (1.0 + expected.abs()),
            "{}: {slope} is not {expected}",
            parameter.name
        );
    }
}
