//! Keeping glitches out of a filter.

use core::ops::Range;

use nalgebra::{SMatrix, SVector};

use super::predict::{Readings, checked_level, forward_predict};
use super::statistics::chi_square_limit;
use super::{Innovation, Predict, Retune, Rewind};
use crate::model::{Estimate, Filter, FixedLag, Forecast, Parametric, Space};
use crate::{Error, Number, Real};

/// What to do with the surprising readings of one sensor, which is a range of components.
///
/// A reading is surprising if its [normalised square](Innovation::normalised_square) is so large
/// that a right, linear-Gaussian model would give it with less than the gate's probability.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Gate {
    pub(super) components: Range<usize>,
    pub(super) probability: f64,
    pub(super) softens: bool,
    pub(super) patience: u32,
}

impl Gate {
    /// Treats a surprising reading as missing.
    pub const fn reject(components: Range<usize>, probability: f64) -> Self {
        Self { components, probability, softens: false, patience: 5 }
    }

    /// Pulls a surprising reading in to the gate's edge, which gives it Huber's weight in the mean.
    /// Where the model cannot take such a value, as for a count, the reading is rejected.
    pub const fn soften(components: Range<usize>, probability: f64) -> Self {
        Self { components, probability, softens: true, patience: 5 }
    }

    /// After this many surprising readings in a row the jump is taken for real, and the gate stands
    /// open until a reading is ordinary again. The default is 5.
    pub const fn with_patience(mut self, readings: u32) -> Self {
        self.patience = readings;
        self
    }
}

/// What a gate did with its sensor's reading.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    /// There was none.
    Missing,
    /// It was ordinary.
    Accepted,
    /// It counted with this weight, below 1.
    Softened(f64),
    /// It was left out.
    Rejected,
    /// It was surprising, but so were too many before it, and it was taken in whole.
    Admitted,
}

/// Any engine behind `G` [gates](Gate). Components outside every gate always pass. The log-densities
/// are those of the readings as they passed.
///
/// ```
/// use statefold::running::{Gate, Gated, Verdict};
/// use statefold::{models::LocalLevel, prelude::*};
///
/// let filter = LocalLevel::new(1.0, 0.1, 0.0, 1.0)?.kalman_filter();
/// let mut gated = Gated::new(filter, [Gate::reject(0..1, 0.001)])?;
/// gated.step([0.3])?;
/// assert!(gated.step([40.0])?.mean[0] < 1.0);
/// assert_eq!(gated.verdicts(), [Verdict::Rejected]);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Gated<F, T: Real, const P: usize, const G: usize> {
    pub(super) filter: F,
    pub(super) gates: [Gate; G],
    /// Each gate's largest ordinary square, for one component read, for two, and so on.
    limits: [[f64; P]; G],
    pub(super) record: Record<T, P, G>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Record<T: Real, const P: usize, const G: usize> {
    /// Each sensor's surprising readings in a row.
    pub(super) strikes: [u32; G],
    verdicts: [Verdict; G],
    innovation: Option<Innovation<T, P>>,
}

impl<T: Real, const P: usize, const G: usize> Record<T, P, G> {
    pub(super) const BLANK: Self =
        Self { strikes: [0; G], verdicts: [Verdict::Missing; G], innovation: None };
}

impl<F, T: Real, const P: usize, const G: usize> Gated<F, T, P, G> {
    /// Puts a filter, in the state that it is in, behind these gates.
    ///
    /// # Errors
    ///
    /// If a probability is not in (0, 1), or a gate's components are none, lie beyond the
    /// observation, overlap another's, or split a rotation.
    pub fn new<const D: usize, const U: usize>(filter: F, gates: [Gate; G]) -> Result<Self, Error>
    where
        F: Predict<T, D, P, U>,
    {
        let mut limits = [[0.0; P]; G];
        let splits = |p| Readings::<F, T, D, P, U>::domain(p).is_continuation();
        for (g, Gate { components: own, probability, .. }) in gates.iter().enumerate() {
            let overlaps =
                |other: &Gate| other.components.start < own.end && own.start < other.components.end;
            let fault = if own.is_empty() || own.end > P {
                Some("after its start, and at most the number of components")
            } else if gates[..g].iter().any(overlaps) {
                Some("such that no two gates share a component")
            } else {
                (splits(own.start) || splits(own.end)).then_some("such that no rotation is split")
            };
            if let Some(expected) = fault {
                return Err(Error::out_of_range(
                    "the end of a gate's range",
                    own.end as f64,
                    expected,
                ));
            }
            let probability = checked_level(*probability)?;
            (0..own.len()).for_each(|k| limits[g][k] = chi_square_limit(probability, k + 1));
        }
        Ok(Self { filter, gates, limits, record: Record::BLANK })
    }

    /// What each gate did at the latest step.
    pub fn verdicts(&self) -> [Verdict; G] {
        self.record.verdicts
    }

    /// The latest step's innovation, before any gate. `None` if nothing was read, or after a restore.
    pub fn latest_innovation(&self) -> Option<&Innovation<T, P>> {
        self.record.innovation.as_ref()
    }

    /// The filter behind the gates.
    pub fn filter(&self) -> &F {
        &self.filter
    }

    /// The reading as the `verdicts` let it pass.
    fn passed<Y: Space>(
        &self,
        mut reading: [T; P],
        innovation: &Innovation<T, P>,
        verdicts: &[Verdict; G],
    ) -> [T; P] {
        for (gate, verdict) in self.gates.iter().zip(verdicts) {
            let own = gate.components.clone();
            match *verdict {
                Verdict::Rejected => reading[own].fill(T::of(f64::NAN)),
                Verdict::Softened(weight) => {
                    let offset =
                        innovation.residual.data.0[0].map(|gap| T::of(gap.to_f64() * weight));
                    let pulled = Y::plus::<T, P>(&innovation.expected.into(), &offset);
                    reading[own.clone()].copy_from_slice(&pulled[own]);
                }
                _ => {}
            }
        }
        reading
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const G: usize> Filter<T, D, P, U>
    for Gated<F, T, P, G>
where
    F: Predict<T, D, P, U>,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let mut record = Record { strikes: self.record.strikes, ..Record::BLANK };
        if observation.iter().all(|y| y.is_nan()) {
            return self.filter.step_with(observation, input).inspect(|_| self.record = record);
        }
        let innovation = self.filter.innovation_with(observation, input)?;
        let can_soften = self.filter.__transformed(observation).is_none();
        for (g, gate) in self.gates.iter().enumerate() {
            let (square, count) = innovation.square_within(&gate.components);
            let (limit, strikes) = (self.limits[g][count.max(1) - 1], record.strikes[g]);
            (record.verdicts[g], record.strikes[g]) =
                if gate.components.clone().all(|p| innovation.residual[p].is_nan()) {
                    (Verdict::Missing, strikes)
                } else if square <= limit {
                    (Verdict::Accepted, 0)
                } else if strikes >= gate.patience {
                    (Verdict::Admitted, strikes)
                } else if gate.softens && can_soften && square.is_finite() {
                    (Verdict::Softened(Number::sqrt(limit / square)), strikes + 1)
                } else {
                    (Verdict::Rejected, strikes + 1)
                };
        }
        let mut attempt = |verdicts: &[Verdict; G]| {
            let passed = self.passed::<Readings<F, T, D, P, U>>(observation, &innovation, verdicts);
            self.filter.step_with(passed, input)
        };
        let mut outcome = attempt(&record.verdicts);
        if let Err(Error::ImpossibleObservation { .. }) = outcome {
            let is_doubted = |verdict: &&mut Verdict| {
                matches!(verdict, Verdict::Softened(_) | Verdict::Admitted)
            };
            record.verdicts.iter_mut().filter(is_doubted).for_each(|own| *own = Verdict::Rejected);
            outcome = attempt(&record.verdicts);
        }
        outcome.inspect(|_| self.record = Record { innovation: Some(innovation), ..record })
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        self.filter.forecast_with(inputs)
    }

    fn log_likelihood(&self) -> f64 {
        self.filter.log_likelihood()
    }

    fn steps(&self) -> u64 {
        self.filter.steps()
    }

    fn __stop_recovering(&mut self) {
        self.filter.__stop_recovering();
    }

    fn __gradient<N: Parametric>(
        &self,
        model: &N,
        series: (&[[T; P]], &[[T; U]]),
        gradient: Option<&mut [f64]>,
    ) -> Option<Result<f64, Error>> {
        self.filter.__gradient(model, series, gradient)
    }

    fn __take_nodes(&mut self, other: &Self) -> Result<bool, Error> {
        self.filter.__take_nodes(&other.filter)
    }

    fn __widen(&mut self, series: (&[[T; P]], &[[T; U]])) -> Result<bool, Error> {
        self.filter.__widen(series)
    }

    fn __step_ungated(
        &mut self,
        observation: [T; P],
        input: [T; U],
    ) -> Result<Estimate<T, D>, Error> {
        self.filter.__step_ungated(observation, input)
    }

    fn __as_passed(&self, observation: [T; P]) -> Option<[T; P]> {
        let Record { innovation, verdicts, .. } = &self.record;
        let passed =
            |innovation| self.passed::<Readings<F, T, D, P, U>>(observation, innovation, verdicts);
        Some(innovation.as_ref().map_or(observation, passed))
    }

    fn reset(&mut self) {
        self.filter.reset();
        self.record = Record::BLANK;
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const G: usize> Predict<T, D, P, U>
    for Gated<F, T, P, G>
where
    F: Predict<T, D, P, U>,
{
    forward_predict!(F, filter);
}

impl<F: Retune<T, D>, T: Real, const D: usize, const P: usize, const G: usize> Retune<T, D>
    for Gated<F, T, P, G>
{
    type Model = F::Model;

    fn set_model(&mut self, model: F::Model) -> Result<(), Error> {
        self.filter.set_model(model)
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        self.filter.set_state(mean, covariance).map(|()| self.record.strikes = [0; G])
    }
}

impl<F: FixedLag<T, D>, T: Real, const D: usize, const P: usize, const G: usize> FixedLag<T, D>
    for Gated<F, T, P, G>
{
    fn look_back(&self, lag: usize) -> Result<Estimate<T, D>, Error> {
        self.filter.look_back(lag)
    }
}

impl<F: Rewind, T: Real, const P: usize, const G: usize> Rewind for Gated<F, T, P, G> {
    fn rewind_to(&mut self, other: &Self) {
        self.filter.rewind_to(&other.filter);
        self.record = other.record;
    }
}
