//! Training a switching model on states and observations.

mod clusters;
mod data;
mod em;
mod options;
mod regression;
mod search;
mod tuning;

use alloc::vec::Vec;

pub use options::{Start, Training, TrainingMethod};

use super::SwitchingModel;
use crate::model::{Filter, NoInputs, ObservationSpace, Simulate, Space, StateSpace, Trajectory};
use crate::{Error, Real};
use data::{Data, Span, pair_count, split_at};
use search::Outcome;
use tuning::Tuned;

/// The steps that are simulated for each method.
const EM_SAMPLES: usize = 20_000;
const TUNING_SAMPLES: usize = 600_000;
const FEWEST_TO_TUNE: usize = 2000;

/// A loop from zero. Unoptimised, `for` makes several calls in each round.
macro_rules! count {
    ($index:ident < $end:expr => $body:expr) => {{
        let (mut $index, end) = (0, $end);
        while $index < end {
            $body;
            $index += 1;
        }
    }};
}
use count;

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
    /// The method that was given or chosen.
    pub method: TrainingMethod,
    /// For EM, the penalised log-likelihood per step of the standardised data, before each
    /// iteration. For tuning, minus the filter's mean squared error in each round.
    pub objectives: Vec<f64>,
    /// Whether an iteration of EM gained less than the tolerance. Tuning always runs to its end.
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
            assert!(
                M::__BOUNDS.is_empty(),
                "`fit_switching` cannot keep a state within bounds; use `grid_filter` or `particle_filter`"
            );
        }
        let usual =
            if training.method == Some(TrainingMethod::Em) { EM_SAMPLES } else { TUNING_SAMPLES };
        self.simulate(training.samples.unwrap_or(usual), training.seed)?
            .fit_switching_with(training)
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
        let mut training = training;
        training.check()?;
        let data = Data::new(self, training.transform, K)?;
        let trained = match training.method {
            None | Some(TrainingMethod::Tuning) if pair_count(&data.spans) >= FEWEST_TO_TUNE => {
                by_either::<D, P, K>(&data, &mut training)?
            }
            Some(TrainingMethod::Tuning) => {
                let (quantity, found) =
                    ("pairs of consecutive steps to tune on", pair_count(&data.spans));
                return Err(Error::TooLittleData { quantity, needed: FEWEST_TO_TUNE, found });
            }
            _ => {
                training.progress.expect(search::iterations(&training));
                by_em(&data, &mut training)?
            }
        };
        training.progress.finish();
        let Trained { mut model, method, objectives, converged, start, held_out_error } = trained;
        model.transform = training.transform;
        Ok(Trained { model: model.cast(), method, objectives, converged, start, held_out_error })
    }
}

fn by_em<const D: usize, const P: usize, const K: usize>(
    data: &Data,
    training: &mut Training<'_>,
) -> Result<Trained<f64, D, P, K>, Error> {
    let judge = |em: &_, spans: &_| error(&regression::model::<D, P, K>(data, em)?, data, spans);
    let Outcome { em, objectives, converged, start, held_out_error } =
        search::search(data, K, training, &judge)?;
    let model = regression::model(data, &em)?;
    Ok(Trained { model, method: TrainingMethod::Em, objectives, converged, start, held_out_error })
}

/// Tunes, and unless that was asked for, lets EM try to do better.
fn by_either<const D: usize, const P: usize, const K: usize>(
    data: &Data,
    training: &mut Training<'_>,
) -> Result<Trained<f64, D, P, K>, Error> {
    /// The pairs that a glance at EM trains on and is judged by, and those that judge the end.
    const GLANCE: [usize; 2] = [4000, 2000];
    const VERDICT: usize = 8000;
    let may_use_em = training.method.is_none();
    let iterations = if may_use_em { search::iterations(training) } else { 0 };
    training.progress.expect(tuning::ALL_ROUNDS + iterations);
    let (kept, held_out) = data.split();
    let tuned = tuning::tune(data, (&kept, &held_out), K, training.seed, &mut training.progress);
    let tuned = tuned.and_then(|Tuned { regimes, objectives, start }| {
        let model = tuning::model(data, &regimes)?;
        let held_out_error = Some(error(&model, data, &split_at(&held_out, VERDICT).0)?);
        Ok(Trained {
            model,
            method: TrainingMethod::Tuning,
            objectives,
            converged: true,
            start,
            held_out_error,
        })
    });
    let tuned = match tuned {
        Ok(tuned) if may_use_em => tuned,
        Err(_) if may_use_em => return by_em(&data.head(EM_SAMPLES), training),
        outcome => return outcome,
    };

    // With one regime EM is exact least squares, and wins a tie. With more, its filter is slower.
    let margin = if K == 1 { 1.05 } else { 0.98 };
    let (head, brief) =
        (data.head(GLANCE[0].min(pair_count(&kept))), split_at(&held_out, GLANCE[1]).0);
    let judge = |em: &_| error(&regression::model::<D, P, K>(data, em)?, data, &brief);
    let glance = search::glance(&head, K, training.seed, &judge).unwrap_or(f64::INFINITY);
    if !(glance < margin * error(&tuned.model, data, &brief)?) {
        return Ok(tuned);
    }
    let mut rival = by_em(&data.head(EM_SAMPLES.min(pair_count(&kept))), training)?;
    rival.held_out_error = Some(error(&rival.model, data, &split_at(&held_out, VERDICT).0)?);
    let wins = rival.held_out_error < tuned.held_out_error.map(|error| margin * error);
    Ok(if wins { rival } else { tuned })
}

/// The filter's mean squared error, as a share of the states' variance.
fn error<const D: usize, const P: usize, const K: usize>(
    model: &SwitchingModel<f64, D, P, K>,
    data: &Data,
    spans: &[Span],
) -> Result<f64, Error> {
    let (mut filter, mut sum, mut count) = (model.filter(), 0.0, 0);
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
