//! Readings that arrive apart, or late.

use nalgebra::{SMatrix, SVector};

use super::{Predict, Retune, forward_predict};
use crate::model::{Estimate, Filter, FixedLag, Forecast, NoInputs};
use crate::{Error, Real};

/// A filter that can take on the state of a copy of itself. Every engine can, without allocating.
pub trait Rewind: Clone {
    /// Takes on the state of `other`, which has the same model and settings.
    fn rewind_to(&mut self, other: &Self) {
        self.clone_from(other);
    }
}

/// A step's observation and inputs.
type Data<T, const P: usize, const U: usize> = ([T; P], [T; U]);

/// One copy of an engine's step serves every replay.
#[inline(never)]
fn take<T: Real, const D: usize, const P: usize, const U: usize>(
    filter: &mut impl Filter<T, D, P, U>,
    observation: [T; P],
    input: [T; U],
) -> Result<Estimate<T, D>, Error> {
    filter.step_with(observation, input)
}

/// Any engine, with prediction and update as separate calls, and a window in which a reading may be
/// up to `W` steps late. The results have the same bits as if all had come in order.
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
    pub(super) current: F,
    /// The filter before the latest step, and that step, unless the window is closed.
    pub(super) previous: F,
    pub(super) latest: Option<Data<T, P, U>>,
    /// The filter before the first `held` of the `earlier` steps, which lead up to `previous`.
    pub(super) settled: F,
    pub(super) earlier: [Data<T, P, U>; W],
    pub(super) held: usize,
}

impl<F: Rewind, T: Real, const P: usize, const U: usize> Late<F, T, P, U> {
    /// Wraps a filter in the state that it is in, with no room for late readings.
    pub fn new<const D: usize>(filter: F) -> Self
    where
        F: Filter<T, D, P, U>,
    {
        let (previous, settled) = (filter.clone(), filter.clone());
        Self { current: filter, previous, latest: None, settled, earlier: [], held: 0 }
    }

    /// Makes room for readings that are up to `W` steps late.
    pub fn with_window<const W: usize>(self) -> Late<F, T, P, U, W> {
        let Self { current, previous, latest, settled, .. } = self;
        let earlier = [([T::zero(); P], [T::zero(); U]); W];
        Late { current, previous, latest, settled, earlier, held: 0 }
    }
}

impl<F: Rewind, T: Real, const P: usize, const U: usize, const W: usize> Late<F, T, P, U, W> {
    /// The filter, with every reading so far.
    pub fn filter(&self) -> &F {
        &self.current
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
                let step = self.current.steps() - 1 - lag as u64;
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
        match self.latest {
            _ if lag > W => Err(Error::TooLate { lag, limit: W }),
            Some(latest) if lag == 0 => Ok(latest),
            Some(_) if lag <= self.held => Ok(self.earlier[self.held - lag]),
            Some(_) if (lag as u64) < self.current.steps() => {
                Err(Error::TooLate { lag, limit: self.held })
            }
            _ => Err(Error::NoEstimate),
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
        let (latest, place) = (self.latest.ok_or(Error::NoEstimate)?, self.held - lag);
        let Self { current, previous, settled, earlier, held, .. } = self;
        if lag == 0 && inserted.is_none() {
            current.rewind_to(previous);
            let outcome = take(current, revised.0, revised.1);
            match outcome {
                Ok(_) => self.latest = Some(revised),
                Err(_) => drop(take(current, latest.0, latest.1)?),
            }
            return outcome;
        }
        if *held == 0 {
            settled.rewind_to(previous);
        }
        let old = *earlier;
        let old = || old[..*held].iter().copied().chain([latest]);
        let new =
            || old().take(place).chain(inserted).chain([revised]).chain(old().skip(place + 1));
        let mut replay = |steps: &mut dyn Iterator<Item = Data<T, P, U>>, count: usize| {
            previous.rewind_to(settled);
            (&mut *steps).take(count).try_for_each(|(y, u)| take(previous, y, u).map(drop))?;
            current.rewind_to(previous);
            steps.next().map_or(Err(Error::NoEstimate), |(y, u)| take(current, y, u))
        };
        let count = *held + usize::from(inserted.is_some());
        let estimate = match replay(&mut new(), count) {
            Ok(estimate) => estimate,
            Err(error) => return replay(&mut old(), *held).and(Err(error)),
        };
        let (mut steps, kept) = (new(), count.min(W));
        steps.by_ref().take(count - kept).try_for_each(|(y, u)| take(settled, y, u).map(drop))?;
        earlier[..kept].iter_mut().zip(steps.by_ref()).for_each(|(slot, data)| *slot = data);
        (self.latest, self.held) = (steps.next(), kept);
        Ok(estimate)
    }

    /// No reading can go to a step before this.
    fn close_window(&mut self) {
        (self.latest, self.held) = (None, 0);
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Filter<T, D, P, U>
    for Late<F, T, P, U, W>
where
    F: Filter<T, D, P, U> + Rewind,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        // While the window holds no earlier step, `settled` is free to keep `previous` safe.
        if self.held == 0 && self.latest.is_some() {
            self.settled.rewind_to(&self.previous);
        }
        self.previous.rewind_to(&self.current);
        let estimate = match take(&mut self.current, observation, input) {
            Ok(estimate) => estimate,
            Err(error) => {
                self.previous.rewind_to(&self.settled);
                for &(y, u) in &self.earlier[..self.held] {
                    take(&mut self.previous, y, u)?;
                }
                return Err(error);
            }
        };
        if let (Some(before), Some(&(y, u))) =
            (self.latest.replace((observation, input)), self.earlier.first())
        {
            if self.held == W {
                take(&mut self.settled, y, u)?;
                self.earlier.copy_within(1.., 0);
                self.held -= 1;
            }
            self.earlier[self.held] = before;
            self.held += 1;
        }
        Ok(estimate)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        self.current.forecast_with(inputs)
    }

    fn log_likelihood(&self) -> f64 {
        self.current.log_likelihood()
    }

    fn steps(&self) -> u64 {
        self.current.steps()
    }

    fn __stop_recovering(&mut self) {
        [&mut self.current, &mut self.previous, &mut self.settled]
            .into_iter()
            .for_each(F::__stop_recovering);
    }

    fn reset(&mut self) {
        self.current.reset();
        self.close_window();
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Predict<T, D, P, U>
    for Late<F, T, P, U, W>
where
    F: Predict<T, D, P, U> + Rewind,
{
    forward_predict!(F, current);
}

/// Both methods close the window: the steps so far take no more readings. `set_model` also clones
/// the filter.
impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Retune<T, D>
    for Late<F, T, P, U, W>
where
    F: Retune<T, D> + Rewind,
{
    type Model = F::Model;

    fn set_model(&mut self, model: F::Model) -> Result<(), Error> {
        self.current.set_model(model)?;
        self.previous.clone_from(&self.current);
        self.settled.clone_from(&self.current);
        self.close_window();
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        self.current.set_state(mean, covariance).map(|()| self.close_window())
    }
}

impl<F: FixedLag<T, D>, T: Real, const D: usize, const P: usize, const U: usize, const W: usize>
    FixedLag<T, D> for Late<F, T, P, U, W>
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        self.current.look_back(lag)
    }
}
