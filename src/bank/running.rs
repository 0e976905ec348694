//! Asking about one instrument, retuning it, and changing which are in the bank.

use nalgebra::{SMatrix, SVector};

use super::{Bank, Bankable, Group};
use crate::model::NoInputs;
use crate::running::{Predict, Predictive, Retune};
use crate::{Error, Real};

impl<F: Bankable<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>
    Bank<F, T, D, P, U>
{
    /// The number of instruments.
    pub fn len(&self) -> usize {
        self.filters.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.filters.is_empty()
    }

    /// The law of an instrument's next observation. Its [`filter`](Self::filter) answers the other
    /// questions of [`Predict`].
    ///
    /// # Errors
    ///
    /// If there is no such instrument, or as [`Predict::predictive`].
    pub fn predictive(&mut self, instrument: usize) -> Result<Predictive<'_, F, T, D, P, U>, Error>
    where
        F: Predict<T, D, P, U>,
        [T; U]: NoInputs,
    {
        self.predictive_with(instrument, [T::zero(); U])
    }

    /// Like [`predictive`](Self::predictive), with the next step's inputs.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    pub fn predictive_with(
        &mut self,
        instrument: usize,
        input: [T; U],
    ) -> Result<Predictive<'_, F, T, D, P, U>, Error>
    where
        F: Predict<T, D, P, U>,
    {
        self.refreshed(instrument)?.predictive_with(input)
    }

    /// Gives one instrument another model. The lanes of its block are laid out again, which may
    /// allocate.
    ///
    /// # Errors
    ///
    /// If there is no such instrument, or as [`Retune::set_model`].
    pub fn set_model(&mut self, instrument: usize, model: F::Model) -> Result<(), Error>
    where
        F: Retune<T, D>,
    {
        self.refreshed(instrument)?;
        let group = instrument / T::LANES;
        self.refresh_group(group);
        self.filters[instrument].set_model(model)?;
        self.rebuild_group(group);
        Ok(())
    }

    /// Replaces one instrument's belief. Its outcome stays that of its latest tick.
    ///
    /// # Errors
    ///
    /// If there is no such instrument, or as [`Retune::set_state`].
    pub fn set_state(
        &mut self,
        instrument: usize,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error>
    where
        F: Retune<T, D>,
    {
        self.refreshed(instrument)?.set_state(mean, covariance)?;
        self.groups[instrument / T::LANES].admit(instrument % T::LANES, &self.filters[instrument]);
        Ok(())
    }

    /// Adds an instrument in the state that it is in, and returns its number, which is the last.
    pub fn push(&mut self, filter: F) -> usize {
        let instrument = self.len();
        self.refresh_group(instrument / T::LANES);
        self.filters.push(filter);
        self.outcomes.push(Err(Error::NoEstimate));
        self.rebuild_group(instrument / T::LANES);
        instrument
    }

    /// Takes an instrument out, up to date. The last one gets its number, and the others keep theirs.
    ///
    /// # Errors
    ///
    /// If there is no such instrument.
    pub fn swap_remove(&mut self, instrument: usize) -> Result<F, Error> {
        self.refreshed(instrument)?;
        let groups = [instrument / T::LANES, self.groups.len() - 1];
        groups.into_iter().for_each(|group| self.refresh_group(group));
        let (filter, _) =
            (self.filters.swap_remove(instrument), self.outcomes.swap_remove(instrument));
        groups.into_iter().for_each(|group| self.rebuild_group(group));
        Ok(filter)
    }

    fn refreshed(&mut self, instrument: usize) -> Result<&mut F, Error> {
        let absent = Error::out_of_range("the instrument", instrument as f64, "one of the bank's");
        let filter = self.filters.get_mut(instrument).ok_or(absent)?;
        self.groups[instrument / T::LANES].refresh(instrument % T::LANES, filter);
        Ok(filter)
    }

    fn refresh_group(&mut self, group: usize) {
        let filters = self.filters.iter_mut().skip(group * T::LANES).take(T::LANES);
        filters.enumerate().for_each(|(lane, filter)| self.groups[group].refresh(lane, filter));
    }

    /// From filters that are up to date.
    fn rebuild_group(&mut self, group: usize) {
        match self.filters.chunks(T::LANES).nth(group).map(Group::of) {
            Some(new) if group < self.groups.len() => self.groups[group] = new,
            Some(new) => self.groups.push(new),
            None => self.groups.truncate(group),
        }
    }
}
