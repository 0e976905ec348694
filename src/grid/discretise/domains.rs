//! The lattice of a model with angles or whole-number states. Its axes are the states' own.

use alloc::vec;
use alloc::vec::Vec;
use core::f64::consts::TAU;

use super::lattice::{Lattice, SAMPLES, limit};
use super::process::{Frame, Process};
use super::{Matrix, Vector};
use crate::error::check_length;
use crate::grid::moves::stretched::Stretched;
use crate::model::Domain;
use crate::{Error, Number};

/// The lattice, and the noise's variance along its axes if that is known. `ranges` may leave out the
/// states that are not real, and the shape those that are whole.
pub(super) fn lattice(
    process: &Process<'_>,
    ranges: Option<&[(f64, f64)]>,
    (shape, capacity): (Option<&[usize]>, usize),
) -> Result<(Lattice, Option<Vector>), Error> {
    let (d, domains) = (process.dimension, &process.domains);
    let reals: Vec<_> = (0..d).filter(|&k| domains[k] == Domain::Real).collect();
    let (mut centre, mut units, mut ends) =
        (Vector::zeros(d), Vector::repeat(d, 1.0), vec![(-1.0, 1.0); d]);
    if let Some(ranges) = ranges {
        if ranges.len() != d {
            check_length("the list of ranges", reals.len(), ranges.len())?;
        }
        for (n, &k) in reals.iter().enumerate() {
            (centre[k], units[k]) =
                super::lattice::centre_and_half(ranges[if ranges.len() == d { k } else { n }])?;
        }
    } else if !reals.is_empty() {
        let part = process.only(&reals);
        let law = part.stationary(SAMPLES)?;
        for (n, &k) in reals.iter().enumerate() {
            (centre[k], units[k]) = (law.mean[n], Number::sqrt(law.covariance[(n, n)]));
            ends[k] = (-limit(&part, &law, n, -1.0).min(6.0), limit(&part, &law, n, 1.0).min(6.0));
        }
    }
    let noise = least_noise(process, &centre)
        .map(|noise| noise.component_div(&units).component_div(&units));
    let shape = shape.map(|shape| completed(shape, domains));
    let range = |k: usize, count: usize| match domains[k] {
        Domain::Whole(values) => (0.0, values as f64 - 1.0),
        // Zero is a node, and none is beyond π.
        domain if domain.is_periodic() => (
            -(((count - 1) / 2) as f64) * TAU / count as f64,
            (count / 2) as f64 * TAU / count as f64,
        ),
        _ => ends[k],
    };
    let frame = Frame::new(centre, Matrix::from_diagonal(&units))?;
    let guide = noise.clone().filter(|noise| noise.min() > 0.0).unwrap_or(Vector::repeat(d, 1.0));
    let lattice = Lattice::over(domains, frame, &guide, (shape.as_deref(), capacity), range)?;
    Ok((lattice.within_bounds(process)?, noise))
}

/// The shape, with a count for each whole state if it has none.
fn completed(shape: &[usize], domains: &[Domain]) -> Vec<usize> {
    let mut all = shape.to_vec();
    if shape.len() == domains.iter().filter(|domain| !matches!(domain, Domain::Whole(_))).count() {
        for (k, domain) in domains.iter().enumerate() {
            if let Domain::Whole(values) = *domain {
                all.insert(k, values);
            }
        }
    }
    all
}

/// The variance of each state after a move from the `centre` into the likeliest regime, from the
/// regime in which it is least. It is infinite for the whole states.
fn least_noise(process: &Process<'_>, centre: &Vector) -> Option<Vector> {
    const RUNS: usize = 512;
    let (d, domains) = (process.dimension, &process.domains);
    let wholes: Vec<_> = (0..d)
        .filter_map(|k| if let Domain::Whole(n) = domains[k] { Some((k, n)) } else { None })
        .collect();
    if wholes.len() == d {
        return None;
    }
    let (regimes, mut least) =
        (wholes.iter().map(|whole| whole.1).product(), Vector::repeat(d, f64::INFINITY));
    let regime_of =
        |x: &Vector| wholes.iter().fold(0, |code, &(k, n)| code * n + (x[k] as usize).min(n - 1));
    for regime in 0..regimes {
        let mut from = centre.clone();
        wholes.iter().rev().fold(regime, |rest, &(k, n)| {
            from[k] = (rest % n) as f64;
            rest / n
        });
        let (mut noise, mut shares) = (Stretched::new(RUNS), vec![0.0; regimes]);
        let run = |run| {
            let (next, weight) = noise.run(run, |noise| (process.next)(&from, noise));
            Some((next?, weight))
        };
        let mut moves: Vec<_> = (0..RUNS).map(run).collect::<Option<_>>()?;
        moves.iter().for_each(|(next, weight)| shares[regime_of(next)] += weight);
        let likeliest = (0..regimes).max_by(|&a, &b| shares[a].total_cmp(&shares[b]))?;
        moves.retain(|(next, _)| regime_of(next) == likeliest);
        let pivot = &moves[moves.len() / 2].0;
        for k in (0..d).filter(|&k| !matches!(domains[k], Domain::Whole(_))) {
            let gap = |x: &Vector| domains[k].wrapped(x[k] - pivot[k]);
            let [first, second] = [1, 2].map(|power| {
                moves.iter().map(|(x, weight)| weight * Number::powi(gap(x), power)).sum::<f64>()
                    / shares[likeliest]
            });
            least[k] = least[k].min((second - first * first).max(0.0));
        }
    }
    Some(least)
}
