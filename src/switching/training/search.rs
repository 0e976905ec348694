//! Choosing among EM's starts, and running it to the end.

use alloc::{vec, vec::Vec};

use super::data::{Data, Span};
use super::em::Em;
use super::{Start, Training, clusters};
use crate::Error;

pub(super) struct Outcome {
    pub em: Em,
    pub objectives: Vec<f64>,
    pub converged: bool,
    pub start: Start,
    pub held_out_error: Option<f64>,
}

type Judge<'a> = dyn Fn(&Em, &[Span]) -> Result<f64, Error> + 'a;

const TRIAL_ITERATIONS: usize = 8;

fn choices(training: &Training<'_>) -> (Vec<Start>, Vec<bool>, usize) {
    let starts = training.start.map_or(vec![Start::States, Start::Joint], |start| vec![start]);
    let lags = training.lagged.map_or(vec![false, true], |lagged| vec![lagged]);
    let candidates = starts.len() * lags.len() * (training.restarts + 1);
    (starts, lags, candidates)
}

/// The most iterations that [`search`] takes.
pub(super) fn iterations(training: &Training<'_>) -> usize {
    let (.., candidates) = choices(training);
    let trials = if candidates > 1 { candidates } else { 0 };
    training.iterations + trials * TRIAL_ITERATIONS.min(training.iterations)
}

/// The least error that a glance at EM finds: a few iterations from each start.
pub(super) fn glance(
    data: &Data,
    regimes: usize,
    seed: u64,
    judge: &dyn Fn(&Em) -> Result<f64, Error>,
) -> Result<f64, Error> {
    let mut least = f64::INFINITY;
    for columns in [data.states, data.columns.len()] {
        let labels = clusters::label(data, columns, regimes, seed);
        let mut em = Em::start(data, &data.spans, &labels, regimes, true);
        for _ in 0..3 {
            em.iterate(data, &data.spans)?;
        }
        least = least.min(judge(&em)?);
    }
    Ok(least)
}

/// Tries each candidate briefly on most of the data, and trains the best on all of it.
pub(super) fn search(
    data: &Data,
    regimes: usize,
    training: &mut Training<'_>,
    judge: &Judge<'_>,
) -> Result<Outcome, Error> {
    /// Lagged terms make gaps slow and inexact, so they must earn their place.
    const LAG_HANDICAP: f64 = 1.02;

    let (starts, lags, candidates) = choices(training);
    let trial_iterations = TRIAL_ITERATIONS.min(training.iterations);
    let (kept, held_out) = data.split();
    let mut best: Option<(f64, _, _, _, _)> = None;
    for (start, restart) in
        starts.iter().flat_map(|&start| (0..=training.restarts).map(move |n| (start, n)))
    {
        let columns = if start == Start::States { data.states } else { data.columns.len() };
        let labels =
            clusters::label(data, columns, regimes, training.seed.wrapping_add(restart as u64));
        for &lagged in &lags {
            let mut error = None;
            if candidates > 1 {
                let mut em = Em::start(data, &kept, &labels, regimes, lagged);
                for _ in 0..trial_iterations {
                    em.iterate(data, &kept)?;
                    training.progress.advance();
                }
                error = Some(judge(&em, &held_out)?);
            }
            let score = error.unwrap_or(0.0) * if lagged { LAG_HANDICAP } else { 1.0 };
            if best.as_ref().is_none_or(|&(least, ..)| score < least) {
                best = Some((score, error, start, lagged, labels.clone()));
            }
        }
    }
    let (_, held_out_error, start, lagged, labels) = best.ok_or(Error::NoEstimate)?;

    let mut em = Em::start(data, &data.spans, &labels, regimes, lagged);
    let (mut objectives, mut converged) = (Vec::<f64>::new(), false);
    while objectives.len() < training.iterations && !converged {
        let objective = em.iterate(data, &data.spans)?;
        converged =
            objectives.last().is_some_and(|last| (objective - last).abs() < training.tolerance);
        objectives.push(objective);
        training.progress.advance();
    }
    Ok(Outcome { em, objectives, converged, start, held_out_error })
}
