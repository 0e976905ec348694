//! Keeping glitches out of a filter.

use nalgebra::{SMatrix, SVector};

use super::gate::Standing;
use super::predict::{Manner, Readings, forward_predict};
use super::rules::{Leeway, Rules, Ruling};
use super::sensor::{find, find_input};
use super::{Gate, Innovation, Predict, Retune, Rewind, SensorKey, Verdict};
use crate::model::{Estimate, Filter, FixedLag, Forecast, Parametric, Space};
use crate::{Error, Real};

/// Any engine behind `G` [gates](Gate). Components outside every gate always pass.
///
/// An estimate's log-density is that of the readings as they passed. The log-likelihood also counts
/// what the gates held back, so that models can be compared by it: a reading far out costs the
/// logarithm of its distance.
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
    pub(super) rules: Rules<P, G>,
    pub(super) standings: [Standing; G],
    /// The log-density of all that the gates have held back.
    pub(super) uncounted: f64,
    pub(super) verdicts: [Verdict; G],
    /// The reported innovation's place, if there is one. A step writes its own beside that.
    reported: Option<usize>,
    innovations: [Innovation<T, P>; 2],
}

impl<F, T: Real, const P: usize, const G: usize> Gated<F, T, P, G> {
    /// Puts a filter, in the state that it is in, behind these gates.
    ///
    /// # Errors
    ///
    /// If a probability is not in (0, 1), the model has no sensor of a gate's name, or a gate's
    /// components are none, lie beyond the observation, overlap another's, or split a rotation.
    pub fn new<const D: usize, const U: usize>(filter: F, gates: [Gate; G]) -> Result<Self, Error>
    where
        F: Predict<T, D, P, U>,
    {
        Self::checked(filter, gates, None)
    }

    /// The same for gates whose [patience is a time](Gate::with_patience_time). `elapsed` names the
    /// input that holds the time since the step before.
    ///
    /// # Errors
    ///
    /// Also if the model has no such input.
    pub fn with_clock<const D: usize, const U: usize>(
        filter: F,
        gates: [Gate; G],
        elapsed: &str,
    ) -> Result<Self, Error>
    where
        F: Predict<T, D, P, U>,
    {
        Self::checked(filter, gates, Some(find_input(F::__WIRING, elapsed)?))
    }

    fn checked<const D: usize, const U: usize>(
        filter: F,
        mut gates: [Gate; G],
        clock: Option<usize>,
    ) -> Result<Self, Error>
    where
        F: Predict<T, D, P, U>,
    {
        let splits = |p| Readings::<F, T, D, P, U>::domain(p).is_continuation();
        for g in 0..G {
            gates[g] = gates[g].clone().resolved::<P>(F::__WIRING, clock.is_some())?;
            let own = &gates[g].components;
            let overlaps =
                |other: &Gate| other.components.start < own.end && own.start < other.components.end;
            let expected = if own.is_empty() || own.end > P {
                "after its start, and at most the number of components"
            } else if gates[..g].iter().any(overlaps) {
                "such that no two gates share a component"
            } else if splits(own.start) || splits(own.end) {
                "such that no rotation is split"
            } else {
                continue;
            };
            return Err(Error::out_of_range("the end of a gate's range", own.end as f64, expected));
        }
        Ok(Self::under(filter, Rules::new(gates, clock)))
    }

    pub(super) fn under(filter: F, rules: Rules<P, G>) -> Self {
        let (standings, verdicts) = ([Standing::CLEAR; G], [Verdict::Missing; G]);
        let innovations = [Innovation::unknown(); 2];
        Self { filter, rules, standings, uncounted: 0.0, verdicts, reported: None, innovations }
    }

    /// What each gate did at the latest step. Inside a [`Late`](super::Late), it is the step that
    /// the latest call gave a reading to, late or not.
    pub fn verdicts(&self) -> [Verdict; G] {
        self.verdicts
    }

    /// That step's innovation, before any gate. `None` if nothing was read, or after a restore.
    pub fn latest_innovation(&self) -> Option<&Innovation<T, P>> {
        self.reported.map(|place| &self.innovations[place])
    }

    /// The filter behind the gates.
    pub fn filter(&self) -> &F {
        &self.filter
    }

    /// Lets a sensor in again that was [excluded](Gate::then_exclude), and renews its gate's patience.
    ///
    /// # Errors
    ///
    /// If the model has no such sensor.
    pub fn readmit<const D: usize, const U: usize>(
        &mut self,
        sensor: impl SensorKey,
    ) -> Result<(), Error>
    where
        F: Predict<T, D, P, U>,
    {
        let (_, own) = find::<P>(F::__WIRING, sensor)?;
        for (gate, standing) in self.rules.gates.iter().zip(&mut self.standings) {
            if gate.components.start < own.end && own.start < gate.components.end {
                *standing = Standing::CLEAR;
            }
        }
        Ok(())
    }

    pub(super) fn clear_report(&mut self) {
        (self.verdicts, self.reported) = ([Verdict::Missing; G], None);
    }

    /// A step, whose estimate is lent to `keep`, since a copy of a large one takes time. Unless the
    /// step `is_reported`, the verdicts and the innovation stay those of an earlier one.
    #[inline]
    pub(super) fn judged_step<R, const D: usize, const U: usize>(
        &mut self,
        (observation, input): ([T; P], [T; U]),
        (manner, is_reported): (Manner, bool),
        keep: impl FnOnce(&Estimate<T, D>) -> R,
    ) -> Result<R, Error>
    where
        F: Predict<T, D, P, U>,
    {
        if observation.iter().all(|y| y.is_nan()) {
            let outcome = self.filter.step_with(observation, input);
            let (estimate, elapsed) =
                (outcome.as_ref().map_err(|error| *error)?, self.rules.elapsed(&input));
            self.standings.iter_mut().for_each(|standing| standing.wait(elapsed));
            if is_reported {
                self.clear_report();
            }
            return Ok(keep(estimate));
        }
        let is_transformed = self.filter.__transformed(observation).is_some();
        let mut leeway = if is_transformed { Leeway::NoSoftening } else { Leeway::Full };
        let spare = usize::from(self.reported == Some(0));
        loop {
            let mut ruling = Ruling::new(self.standings);
            let outcome = self.filter.__gated_step(observation, input, manner, |innovation| {
                self.rules.judge(&mut ruling, (innovation, &input), leeway);
                self.innovations[spare] = *innovation;
                self.rules.passed::<Readings<F, T, D, P, U>, T>(
                    observation,
                    innovation,
                    &ruling.verdicts,
                )
            });
            match &outcome {
                Ok(estimate) => {
                    self.standings = ruling.standings;
                    self.uncounted += ruling.uncounted;
                    if is_reported {
                        (self.verdicts, self.reported) = (ruling.verdicts, Some(spare));
                    }
                    return Ok(keep(estimate));
                }
                Err(Error::ImpossibleObservation { .. }) if leeway != Leeway::None => {
                    leeway = Leeway::None
                }
                Err(error) => return Err(*error),
            }
        }
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const G: usize> Filter<T, D, P, U>
    for Gated<F, T, P, G>
where
    F: Predict<T, D, P, U>,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        self.__replay_step(observation, input, true)
    }

    fn __replay_step(
        &mut self,
        observation: [T; P],
        input: [T; U],
        is_reported: bool,
    ) -> Result<Estimate<T, D>, Error> {
        let manner = Manner { is_instant: false, forecasts_unread: true };
        self.judged_step((observation, input), (manner, is_reported), |estimate| *estimate)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        self.filter.forecast_with(inputs)
    }

    fn log_likelihood(&self) -> f64 {
        self.filter.log_likelihood() + self.uncounted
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
        let passed = |innovation| {
            self.rules.passed::<Readings<F, T, D, P, U>, T>(observation, innovation, &self.verdicts)
        };
        Some(self.latest_innovation().map_or(observation, passed))
    }

    fn reset(&mut self) {
        self.filter.reset();
        (self.standings, self.uncounted) = ([Standing::CLEAR; G], 0.0);
        self.clear_report();
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const G: usize> Predict<T, D, P, U>
    for Gated<F, T, P, G>
where
    F: Predict<T, D, P, U>,
{
    forward_predict!(F, filter);
}

/// `set_state` renews each gate's patience. An excluded sensor stays so.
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
        self.filter.set_state(mean, covariance)?;
        self.standings =
            self.standings.map(|own| Standing { excluded: own.excluded, ..Standing::CLEAR });
        Ok(())
    }

    fn __model(&self) -> Option<F::Model> {
        self.filter.__model()
    }

    fn __has_model(&self, model: &F::Model) -> bool {
        self.filter.__has_model(model)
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
        (self.standings, self.uncounted) = (other.standings, other.uncounted);
        (self.verdicts, self.reported) = (other.verdicts, other.reported);
        if let Some(place) = other.reported {
            self.innovations[place] = other.innovations[place];
        }
    }
}
