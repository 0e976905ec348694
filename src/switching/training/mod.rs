//! Training a switching model on states and observations.

mod clusters;
mod data;
mod em;
mod options;
mod regression;

use alloc::{vec, vec::Vec};

pub use options::{Start, Training};

use super::SwitchingModel;
use crate::model::{Filter, NoInputs, ObservationSpace, Simulate, Space, StateSpace, Trajectory};
use crate::{Error, Real};
use data::{Data, Span};
use em::Em;

/// Trains a [`SwitchingModel`] on a model's simulations, or on one or several recorded trajectories.
///
/// The source must be stationary: what the training data does not visit, the result does not know.
/// In recordings, a step with a NaN is left out.
///
/// ```
/// use statefold::switching::{Start, Training};
/// use statefold::{models::StochVol, prelude::*};
///
/// let recording = StochVol::new(0.0, 0.9, 0.4)?.simulate(3000, 1)?;
/// let trained = recording.fit_switching_with::<3>(Training::new(7).with_start(Start::States))?;
/// assert!(trained.objectives.last() > trained.objectives.first());
/// let smoothed = trained.model.filter().smoother().smooth(&recording.observations)?;
/// # Ok::<(), statefold::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "a switching model cannot be trained on `{Self}`",
    note = "it takes a model without inputs, a `Trajectory`, or a slice of them"
)]
pub trait SwitchingExt<T: Real, const D: usize, const P: usize> {
    /// Trains `K` regimes with the default options.
    ///
    /// # Errors
    ///
    /// If the data has an infinite value, a constant column, or fewer than `10 K` steps.
    fn fit_switching<const K: usize>(
        &self,
        seed: u64,
    ) -> Result<SwitchingModel<T, D, P, K>, Error> {
        Ok(self.fit_switching_with(Training::new(seed))?.model)
    }

    /// Trains `K` regimes, and reports how it went.
    ///
    /// # Errors
    ///
    /// Also if an option is out of range.
    fn fit_switching_with<const K: usize>(
        &self,
        training: Training<'_>,
    ) -> Result<Trained<T, D, P, K>, Error>;
}

/// A trained model, and how it came about.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trained<T: Real, const D: usize, const P: usize, const K: usize> {
    /// The model.
    pub model: SwitchingModel<T, D, P, K>,
    /// The penalised log-likelihood per step of the standardised data, before each iteration.
    pub objectives: Vec<f64>,
    /// Whether an iteration gained less than the tolerance.
    pub converged: bool,
    /// The start that was given or chosen.
    pub start: Start,
    /// If there was a choice to make, the winner's mean squared filter error on held-out data, as a
    /// share of the states' variance. Near 1, the model has learned nothing.
    pub held_out_error: Option<f64>,
}

impl<M, T: Real, const D: usize, const P: usize> SwitchingExt<T, D, P> for M
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input: NoInputs>,
{
    fn fit_switching_with<const K: usize>(
        &self,
        training: Training<'_>,
    ) -> Result<Trained<T, D, P, K>, Error> {
        const {
            assert!(
                StateSpace::<M>::FLAT && ObservationSpace::<M>::FLAT && !StateSpace::<M>::HAS_WHOLE,
                "`fit_switching` knows no angles, rotations or whole-number states; use `particle_filter`, or `grid_filter` for angles and whole numbers"
            );
        }
        self.simulate(training.samples, training.seed)?.fit_switching_with(training)
    }
}

impl<T: Real, const D: usize, const P: usize> SwitchingExt<T, D, P> for Trajectory<[T; D], [T; P]> {
    fn fit_switching_with<const K: usize>(
        &self,
        training: Training<'_>,
    ) -> Result<Trained<T, D, P, K>, Error> {
        core::slice::from_ref(self).fit_switching_with(training)
    }
}

impl<T: Real, const D: usize, const P: usize> SwitchingExt<T, D, P>
    for [Trajectory<[T; D], [T; P]>]
{
    fn fit_switching_with<const K: usize>(
        &self,
        training: Training<'_>,
    ) -> Result<Trained<T, D, P, K>, Error> {
        training.check()?;
        let (data, transform) = (Data::new(self, training.transform, K)?, training.transform);
        let outcome =
            search(&data, K, training, &|em, spans| held_out_error::<D, P, K>(&data, em, spans))?;
        let mut model = regression::model::<D, P, K>(&data, &outcome.em)?;
        model.transform = transform;
        let Outcome { objectives, converged, start, held_out_error, .. } = outcome;
        Ok(Trained { model: model.cast(), objectives, converged, start, held_out_error })
    }
}

fn held_out_error<const D: usize, const P: usize, const K: usize>(
    data: &Data,
    em: &Em,
    spans: &[Span],
) -> Result<f64, Error> {
    let (mut filter, mut sum, mut count) =
        (regression::model::<D, P, K>(data, em)?.filter(), 0.0, 0);
    for span in spans {
        filter.reset();
        for t in span.clone() {
            let estimate = filter.step(core::array::from_fn(|p| data.original(t, D + p)))?;
            for d in 0..D {
                let miss = (estimate.mean[d] - data.original(t, d)) / data.columns[d].scale;
                sum += miss * miss;
            }
            count += D;
        }
    }
    Ok(sum / count as f64)
}

struct Outcome {
    em: Em,
    objectives: Vec<f64>,
    converged: bool,
    start: Start,
    held_out_error: Option<f64>,
}

type Judge<'a> = dyn Fn(&Em, &[Span]) -> Result<f64, Error> + 'a;

/// Tries each candidate briefly on most of the data, and trains the best on all of it.
fn search(
    data: &Data,
    regimes: usize,
    mut training: Training<'_>,
    judge: &Judge<'_>,
) -> Result<Outcome, Error> {
    const TRIAL_ITERATIONS: usize = 8;
    /// Lagged terms make gaps slow and inexact, so they must earn their place.
    const LAG_HANDICAP: f64 = 1.02;

    let starts = training.start.map_or(vec![Start::States, Start::Joint], |start| vec![start]);
    let lags = training.lagged.map_or(vec![false, true], |lagged| vec![lagged]);
    let candidates = starts.len() * lags.len() * (training.restarts + 1);
    let trial_iterations = TRIAL_ITERATIONS.min(training.iterations);
    training.progress.expect(
        training.iterations + if candidates > 1 { candidates * trial_iterations } else { 0 },
    );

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
    training.progress.finish();
    Ok(Outcome { em, objectives, converged, start, held_out_error })
}
