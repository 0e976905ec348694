//! Readings that arrive apart, or late.

use nalgebra::{SMatrix, SVector};

use super::window::{Window, forward_learning};
use super::{Predict, Retune, Rewind, forward_predict};
use crate::model::{Estimate, Filter, FixedLag, Forecast, NoInputs};
use crate::{Error, Real};

/// A step's observation and inputs.
type Data<T, const P: usize, const U: usize> = ([T; P], [T; U]);

/// One copy of an engine's step serves every replay. Gates go on reporting the step `reported`.
#[inline(never)]
fn take<T: Real, const D: usize, const P: usize, const U: usize>(
    filter: &mut impl Filter<T, D, P, U>,
    &(observation, input): &Data<T, P, U>,
    reported: u64,
) -> Result<Estimate<T, D>, Error> {
    filter.__replay_step(observation, input, filter.steps() <= reported)
}

/// Any engine, with prediction and update as separate calls, and a window in which a reading may be
/// up to `W` steps late. The results have the same bits as if all had come in order. For readings
/// with time stamps, see [`Timed`](super::Timed).
///
/// It holds three copies of the filter, and replays steps from them. Beside a copy or two, a step
/// costs two of the engine's (one if `W` is 0), an update one, and a late reading `W + 1`.
///
/// ```
/// use statefold::{models::LocalLevel, prelude::*, running::Late};
///
/// let model = LocalLevel::new(1.0, 0.1, 0.0, 1.0)?;
/// let mut late = Late::new(model.kalman_filter()).with_window::<4>();
/// late.predict()?;
/// late.predict()?;
/// late.update([0.7])?;
/// let estimate = late.update_late(1, [0.2])?;
///
/// let mut ordered = model.kalman_filter();
/// ordered.step([0.2])?;
/// assert_eq!(estimate, ordered.step([0.7])?);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Late<F, T, const P: usize, const U: usize = 0, const W: usize = 0> {
    /// It holds up to `W + 1` steps, and has a copy of the filter before the latest.
    pub(super) window: Window<F, Data<T, P, U>, W>,
    /// The step that the latest call was about.
    pub(super) reported: u64,
}

impl<F: Rewind, T: Real, const P: usize, const U: usize> Late<F, T, P, U> {
    /// Wraps a filter in the state that it is in, with no room for late readings.
    pub fn new<const D: usize>(filter: F) -> Self
    where
        F: Filter<T, D, P, U>,
    {
        Self { window: Window::new(filter, ([T::zero(); P], [T::zero(); U])), reported: u64::MAX }
    }

    /// Makes room for readings that are up to `W` steps late.
    pub fn with_window<const W: usize>(self) -> Late<F, T, P, U, W> {
        Late { window: self.window.resized(), reported: self.reported }
    }
}

impl<F: Rewind, T: Real, const P: usize, const U: usize, const W: usize> Late<F, T, P, U, W> {
    /// The filter, with every reading so far. If it is [`Gated`](super::Gated), its verdicts and its
    /// innovation are those of the step that the latest call gave a reading to.
    pub fn filter(&self) -> &F {
        &self.window.current
    }

    /// Begins a step, and returns the belief before any of its readings.
    ///
    /// # Errors
    ///
    /// As [`Filter::step`].
    pub fn predict<const D: usize>(&mut self) -> Result<Estimate<T, D>, Error>
    where
        F: Filter<T, D, P, U>,
        [T; U]: NoInputs,
    {
        self.predict_with([T::zero(); U])
    }

    /// Like [`predict`](Self::predict), with the step's inputs.
    ///
    /// # Errors
    ///
    /// As [`Filter::step_with`].
    pub fn predict_with<const D: usize>(&mut self, input: [T; U]) -> Result<Estimate<T, D>, Error>
    where
        F: Filter<T, D, P, U>,
    {
        self.step_with([T::of(f64::NAN); P], input)
    }

    /// Adds the components that are not NaN to the latest step. The estimate's log-density is that
    /// of all of the step's readings.
    ///
    /// # Errors
    ///
    /// As [`update_late`](Self::update_late).
    pub fn update<const D: usize>(&mut self, observation: [T; P]) -> Result<Estimate<T, D>, Error>
    where
        F: Filter<T, D, P, U>,
    {
        self.update_late(0, observation)
    }

    /// Adds them to the step that is `lag` before the latest, and returns the latest step's estimate.
    ///
    /// # Errors
    ///
    /// [`Error::TooLate`] if that step has left the window, [`Error::NoEstimate`] if it was never
    /// taken or came before a retuning, and [`Error::RepeatedReading`] if it has such a component
    /// already. Also as [`Filter::step`], for that step or a later one. Nothing has then changed.
    pub fn update_late<const D: usize>(
        &mut self,
        lag: usize,
        observation: [T; P],
    ) -> Result<Estimate<T, D>, Error>
    where
        F: Filter<T, D, P, U>,
    {
        let (mut merged, input) = self.data(lag)?;
        for component in (0..P).filter(|&p| !observation[p].is_nan()) {
            if !merged[component].is_nan() {
                let step = self.window.current.steps() - 1 - lag as u64;
                return Err(Error::RepeatedReading { component, step });
            }
            merged[component] = observation[component];
        }
        self.revise(lag, None, (merged, input))
    }

    /// Adds a step for a reading that was taken between two others: just before the step that is
    /// `lag` before the latest. `inputs` are those of the new step, and the new ones of that step,
    /// as when a time difference is split in two.
    ///
    /// # Errors
    ///
    /// As [`update_late`](Self::update_late).
    pub fn insert_late<const D: usize>(
        &mut self,
        lag: usize,
        observation: [T; P],
        inputs: [[T; U]; 2],
    ) -> Result<Estimate<T, D>, Error>
    where
        F: Filter<T, D, P, U>,
    {
        let (following, _) = self.data(lag)?;
        self.revise(lag, Some((observation, inputs[0])), (following, inputs[1]))
    }

    fn data<const D: usize>(&self, lag: usize) -> Result<Data<T, P, U>, Error>
    where
        F: Filter<T, D, P, U>,
    {
        let (held, steps) = (self.window.len(), self.window.current.steps());
        if lag < held {
            Ok(*self.window.entry(self.window.positions().end - 1 - lag as u64))
        } else if lag > W {
            Err(Error::too_late(lag, W))
        } else if held > 0 && (lag as u64) < steps {
            Err(Error::too_late(lag, held - 1))
        } else {
            Err(Error::NoEstimate)
        }
    }

    /// Replaces a step's data, after any `inserted` step.
    fn revise<const D: usize>(
        &mut self,
        lag: usize,
        inserted: Option<Data<T, P, U>>,
        revised: Data<T, P, U>,
    ) -> Result<Estimate<T, D>, Error>
    where
        F: Filter<T, D, P, U>,
    {
        let place = self.window.positions().end - 1 - lag as u64;
        let (original, step) =
            (*self.window.entry(place), self.window.current.steps() - 1 - lag as u64);
        self.window.replace(place, revised);
        if let Some(inserted) = inserted {
            self.window.insert(place, inserted);
        }
        let outcome = self.replay(step);
        if outcome.is_ok() {
            self.keep_to_window(step)?;
        } else {
            if inserted.is_some() {
                self.window.remove(place);
            }
            self.window.replace(place, original);
            self.replay(self.reported)?;
        }
        outcome
    }

    fn replay<const D: usize>(&mut self, reported: u64) -> Result<Estimate<T, D>, Error>
    where
        F: Filter<T, D, P, U>,
    {
        let latest = self.window.positions().end - 1;
        self.window.replay(latest, |filter, _, data| take(filter, data, reported))
    }

    /// Ends a call about the step `reported`.
    fn keep_to_window<const D: usize>(&mut self, reported: u64) -> Result<(), Error>
    where
        F: Filter<T, D, P, U>,
    {
        self.reported = reported;
        let earliest = self.window.positions().end.saturating_sub(W as u64 + 1);
        self.window.forget_before(earliest, |filter, _, data| take(filter, data, reported))
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Filter<T, D, P, U>
    for Late<F, T, P, U, W>
where
    F: Filter<T, D, P, U> + Rewind,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let step = self.window.current.steps();
        self.window.mark();
        let outcome = take(&mut self.window.current, &(observation, input), step);
        if outcome.is_ok() {
            self.window.push((observation, input));
            self.keep_to_window(step)?;
        } else if let Some(latest) = self.window.positions().next_back() {
            // The copy from before the latest step has been overwritten.
            self.window.replace(latest, *self.window.entry(latest));
            self.replay(self.reported)?;
        }
        outcome
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        self.window.current.forecast_with(inputs)
    }

    fn log_likelihood(&self) -> f64 {
        self.window.current.log_likelihood()
    }

    fn steps(&self) -> u64 {
        self.window.current.steps()
    }

    forward_learning!();

    fn reset(&mut self) {
        self.window.current.reset();
        self.window.close();
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Predict<T, D, P, U>
    for Late<F, T, P, U, W>
where
    F: Predict<T, D, P, U> + Rewind,
{
    forward_predict!(F, window.current);
}

/// `set_state` closes the window: the steps so far take no more readings. `set_model` clones the
/// filter and leaves only the latest step open, which a reading then takes again under the new
/// model. A declared model with the same parameters changes nothing.
impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Retune<T, D>
    for Late<F, T, P, U, W>
where
    F: Retune<T, D> + Rewind,
{
    type Model = F::Model;

    fn set_model(&mut self, model: F::Model) -> Result<(), Error> {
        if self.window.current.__has_model(&model) {
            return Ok(());
        }
        self.window.current.set_model(model)?;
        if let Some(latest) = self.window.positions().next_back() {
            // There is a copy at that step, so nothing is taken.
            self.window.forget_before(latest, |_, _, _| Ok(()))?;
            let [current, previous, spare] = self.window.filters();
            if current.__model().is_some_and(|model| previous.set_model(model).is_ok()) {
                spare.clone_from(current);
                return Ok(());
            }
        }
        self.window.renew();
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        self.window.current.set_state(mean, covariance).map(|()| self.window.close())
    }

    fn __model(&self) -> Option<F::Model> {
        self.window.current.__model()
    }

    fn __has_model(&self, model: &F::Model) -> bool {
        self.window.current.__has_model(model)
    }
}

impl<F: FixedLag<T, D>, T: Real, const D: usize, const P: usize, const U: usize, const W: usize>
    FixedLag<T, D> for Late<F, T, P, U, W>
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        self.window.current.look_back(lag)
    }
}
