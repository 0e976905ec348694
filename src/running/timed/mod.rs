//! Sensors by name and by time.

mod checkpoint;
mod clocked;
mod event;
mod filter;
#[cfg(feature = "alloc")]
mod timeline;

use core::ops::Range;

pub use event::{Assessment, Event};
#[cfg(feature = "alloc")]
pub use timeline::Timeline;

use super::rules::{Leeway, Rules, Ruling};
use super::sensor::{find, find_input};
use super::window::Window;
use super::{Gate, Gated, Predict, Rewind, SensorKey};
use crate::model::Estimate;
use crate::{Error, Real};
use clocked::Clocked;
use event::Kind;

/// Any engine, fed by sensors that report at their own times, perhaps late, each through its gate.
///
/// A sensor is a declared `obs`. Each reading is a step of its own, and the filter works out the
/// model's elapsed time from the time stamps. The results have the same bits as if the events had
/// come in the order of their times, with equal times in the order of arrival.
///
/// It holds three copies of the filter, and allocates nothing. An event that is in order costs one
/// gated step. A late one replays up to `2 W` steps.
///
/// ```
/// use statefold::prelude::*;
/// use statefold::running::{Gate, Timed, Verdict};
///
/// model! {
///     struct Tank {
///         state level;
///         obs gauge, sonar;
///         input dt >= 0;
///         init { level ~ Normal(9, 1); }
///         step { next(level) ~ Normal(level, 0.1 * sqrt(dt)); }
///         observe { gauge ~ Normal(level, 1); sonar ~ Normal(level, 0.1); }
///     }
/// }
///
/// let mut filter = Timed::new(Tank::new()?.kalman_filter(), "dt")?
///     .with_window::<8>(0.5)?
///     .with_gate(Gate::reject_sensor("sonar", 1e-4))?;
/// filter.update(10.0, "gauge", &[9.4])?;
/// filter.update(10.3, "gauge", &[8.8])?;
/// assert_eq!(filter.update(10.1, "sonar", &[70.0])?.verdict, Verdict::Rejected);
/// assert!((filter.estimate()?.mean[0] - 9.07).abs() < 0.01);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Timed<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize = 0> {
    window: Window<Clocked<F, T, P, U>, Event<T, P, U>, W>,
    /// The longest delay that is allowed.
    reach: f64,
    estimate: Option<Estimate<T, D>>,
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize> Timed<F, T, D, P, U>
where
    F: Predict<T, D, P, U> + Rewind,
{
    /// Wraps a filter, with no gates and no room for late events. `elapsed` names the model's input
    /// for the time since the step before. The filter's present belief, or the model's `init`, is
    /// taken to hold at the time of the earliest event.
    ///
    /// # Errors
    ///
    /// If the model has no such input, or its bounds leave out 0.
    #[inline(never)]
    pub fn new(filter: F, elapsed: &str) -> Result<Self, Error> {
        let clock = find_input(F::__WIRING, elapsed)?;
        if !F::__WIRING.inputs[clock].allows(0.0) {
            let reason =
                "its elapsed time cannot be 0, as it is at the first event; declare it `>= 0`";
            return Err(Error::UnsuitableModel { reason });
        }
        let open =
            |g: usize| Gate::reject(find::<P>(F::__WIRING, g).map_or(0..0, |own| own.1), 0.0);
        let gated = Gated::under(filter, Rules::new(core::array::from_fn(open), Some(clock)));
        let clocked =
            Clocked { gated, clock, time: None, held: [T::of(f64::NAN); U], is_still: false };
        Ok(Self { window: Window::new(clocked, Event::at(0.0)), reach: 0.0, estimate: None })
    }

    /// Makes room for events that are up to `delay` older than the latest, with up to `W` others
    /// after them. So `W` should be at least the delay times the sum of all rates, inputs included.
    ///
    /// # Errors
    ///
    /// If `delay` is negative or NaN.
    #[inline(never)]
    pub fn with_window<const W: usize>(self, delay: f64) -> Result<Timed<F, T, D, P, U, W>, Error> {
        let mut timed =
            Timed { window: self.window.resized(), reach: 0.0, estimate: self.estimate };
        timed.set_window(delay).map(|()| timed)
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize>
    Timed<F, T, D, P, U, W>
where
    F: Predict<T, D, P, U> + Rewind,
{
    /// Changes the longest delay that is allowed.
    ///
    /// # Errors
    ///
    /// If it is negative or NaN.
    pub fn set_window(&mut self, delay: f64) -> Result<(), Error> {
        if !(delay >= 0.0) {
            return Err(Error::out_of_range("the window", delay, "at least 0"));
        }
        self.reach = delay;
        Ok(())
    }

    /// Gives a sensor this gate, in place of any other.
    ///
    /// # Errors
    ///
    /// If the gate is not for one whole sensor of the model, or has an invalid probability or patience.
    pub fn with_gate(mut self, gate: Gate) -> Result<Self, Error> {
        self.set_gate(gate).map(|()| self)
    }

    /// The same in place, which spares a large filter a copy on the stack. On a running filter it
    /// readmits the sensor, and closes the window on the events so far.
    ///
    /// # Errors
    ///
    /// As [`with_gate`](Self::with_gate).
    pub fn set_gate(&mut self, gate: Gate) -> Result<(), Error> {
        let gate = gate.resolved::<P>(F::__WIRING, true)?;
        let (gates, own) = (&self.window.current.gated.rules.gates, &gate.components);
        let Some(sensor) =
            gates.iter().position(|other| other.components == *own && !own.is_empty())
        else {
            let expected = "such that the gate has one whole sensor";
            return Err(Error::out_of_range("the end of a gate's range", own.end as f64, expected));
        };
        self.window.close();
        let [current, copies @ ..] = self.window.filters();
        current.gated.rules.set(sensor, gate);
        copies.into_iter().for_each(|copy| copy.gated.rules.clone_from(&current.gated.rules));
        current.gated.readmit(sensor)
    }

    /// Moves on to `time`, and holds these inputs from then until others replace them. Entries that
    /// are NaN stay as they were, and the elapsed time must be one of those.
    ///
    /// # Errors
    ///
    /// As [`feed`](Self::feed).
    pub fn set_inputs(&mut self, time: f64, inputs: impl Into<[T; U]>) -> Result<(), Error> {
        self.admit(&Event::inputs(time, inputs), |_| ())
    }

    /// Moves on to `time` under the inputs that are held, and returns the estimate.
    ///
    /// # Errors
    ///
    /// As [`feed`](Self::feed).
    pub fn predict_to(&mut self, time: f64) -> Result<&Estimate<T, D>, Error> {
        self.admit(&Event::at(time), |_| ())?;
        self.estimate()
    }

    /// Takes a sensor's reading, with NaN for any missing component and a rotation as its rotation
    /// vector. A sensor may report any number of times at one instant.
    ///
    /// # Errors
    ///
    /// If the model has no such sensor, or that has another number of components. Also as
    /// [`feed`](Self::feed).
    pub fn update(
        &mut self,
        time: f64,
        sensor: impl SensorKey,
        values: &[T],
    ) -> Result<Assessment<T, P>, Error> {
        self.update_with(time, sensor, values, [T::of(f64::NAN); U])
    }

    /// The same with inputs that hold for this reading alone, such as a landmark's place. All other
    /// entries are NaN, as they are in [`Inputs::default`](crate::model::Inputs).
    ///
    /// # Errors
    ///
    /// Also if one of them moves the state.
    pub fn update_with(
        &mut self,
        time: f64,
        sensor: impl SensorKey,
        values: &[T],
        inputs: impl Into<[T; U]>,
    ) -> Result<Assessment<T, P>, Error> {
        let (sensor, _) = find::<P>(F::__WIRING, sensor)?;
        let event = Event::reading_in(F::__WIRING, time, sensor, values)?.with_inputs(inputs);
        self.admit(&event, |clocked| clocked.assessment(sensor))
    }

    /// Takes any event, and assesses it if it is a reading.
    ///
    /// # Errors
    ///
    /// [`Error::TooLate`] if its delay is beyond the window, and [`Error::TooLarge`] if more than `W`
    /// events come after it. Also if its time is not finite, an input is out of bounds, a needed
    /// input has not been given, or the model's state moves while no time passes; and as
    /// [`Filter::step_with`](crate::model::Filter::step_with), for its own step or a later one.
    /// Nothing has then changed.
    pub fn feed(&mut self, event: &Event<T, P, U>) -> Result<Option<Assessment<T, P>>, Error> {
        match event.kind {
            Kind::Reading(sensor) => self.admit(event, |clocked| Some(clocked.assessment(sensor))),
            _ => self.admit(event, |_| None),
        }
    }

    /// What [`feed`](Self::feed) would say of a reading, without taking it. That is how to choose
    /// among several candidates.
    ///
    /// # Errors
    ///
    /// As `feed`, or if the event is no reading, or is before the latest.
    pub fn assess(&self, reading: &Event<T, P, U>) -> Result<Assessment<T, P>, Error> {
        let clocked @ Clocked { gated, .. } = &self.window.current;
        clocked.check(reading)?;
        if clocked.time.is_some_and(|time| reading.time < time) {
            let (quantity, expected) = ("the time of a candidate", "at least the latest event's");
            return Err(Error::out_of_range(quantity, reading.time, expected));
        }
        let (Kind::Reading(sensor), Some(input)) = (reading.kind, clocked.inputs_to(reading))
        else {
            return Err(Error::TooLittleData { quantity: "readings", needed: 1, found: 0 });
        };
        let innovation = gated.filter.innovation_with(reading.observation, input)?;
        let mut ruling = Ruling::new(gated.standings);
        gated.rules.judge(&mut ruling, (&innovation, &input), Leeway::Full);
        Ok(Assessment::new(ruling.verdicts[sensor], self.components(sensor)?, Some(&innovation)))
    }

    /// The belief at [`time`](Self::time), given every event so far.
    ///
    /// # Errors
    ///
    /// Before the first event.
    pub fn estimate(&self) -> Result<&Estimate<T, D>, Error> {
        self.estimate.as_ref().ok_or(Error::NoEstimate)
    }

    /// The latest time of any event so far.
    pub fn time(&self) -> Option<f64> {
        self.window.current.time
    }

    /// The filter inside, with every reading so far.
    pub fn filter(&self) -> &F {
        &self.window.current.gated.filter
    }

    /// A sensor's place in the model's observation.
    ///
    /// # Errors
    ///
    /// If the model has no such sensor, as for the next two.
    pub fn components(&self, sensor: impl SensorKey) -> Result<Range<usize>, Error> {
        find::<P>(F::__WIRING, sensor).map(|(_, components)| components)
    }

    /// Whether its gate [keeps a sensor out](Gate::then_exclude).
    pub fn is_excluded(&self, sensor: impl SensorKey) -> Result<bool, Error> {
        let (sensor, _) = find::<P>(F::__WIRING, sensor)?;
        Ok(self.window.current.gated.standings[sensor].excluded.is_some())
    }

    /// Lets a sensor in again from the latest time on, and renews its gate's patience.
    pub fn readmit(&mut self, sensor: impl SensorKey) -> Result<(), Error> {
        let kind = Kind::Readmission(find::<P>(F::__WIRING, sensor)?.0);
        self.time().map_or(Ok(()), |time| self.admit(&Event { kind, ..Event::at(time) }, |_| ()))
    }

    /// Takes an event at its place, and returns what `look` sees just after it.
    #[inline]
    fn admit<R>(
        &mut self,
        event: &Event<T, P, U>,
        look: impl Fn(&Clocked<F, T, P, U>) -> R,
    ) -> Result<R, Error> {
        self.window.current.check(event)?;
        match self.time() {
            Some(latest) if event.time < latest => {
                let mut seen = None;
                self.insert(event, latest, &mut |clocked| seen = Some(look(clocked)))?;
                seen.ok_or(Error::NoEstimate)
            }
            _ => self.append(event).map(|()| look(&self.window.current)),
        }
    }

    /// While events come in order, a copy is made after every `W`, and takes over `W` later.
    fn append(&mut self, event: &Event<T, P, U>) -> Result<(), Error> {
        let window = &mut self.window;
        if W == 0 {
            return window.current.take(event, Some(&mut self.estimate));
        }
        if window.len() >= 2 * W {
            let Range { start, end } = window.positions();
            let ripe = window.marked().filter(|mark| mark + W as u64 <= end);
            window
                .forget_before(ripe.unwrap_or(start + 1), |own, _, event| own.take(event, None))?;
        }
        if window.marked().is_none() && !(1..W).contains(&window.len()) {
            window.mark();
        }
        window.current.take(event, Some(&mut self.estimate)).map(|()| window.push(*event))
    }

    /// A late event leaves a copy behind it, since its sensor's next will likely come just after.
    #[inline(never)]
    fn insert(
        &mut self,
        event: &Event<T, P, U>,
        latest: f64,
        look: &mut dyn FnMut(&Clocked<F, T, P, U>),
    ) -> Result<(), Error> {
        let place = self.place_of(event.time, latest)?;
        let (window, estimate) = (&mut self.window, &mut self.estimate);
        let earliest = window.positions().end.saturating_sub(W as u64);
        if window.marked().is_none_or(|mark| mark > place || mark <= earliest)
            || window.len() >= 2 * W
        {
            window.forget_before(earliest, |own, _, event| own.take(event, None))?;
        }
        window.insert(place, *event);
        let outcome = window.replay(place + 1, |own, position, event| {
            own.take(event, Some(estimate)).inspect(|()| {
                if position == place {
                    look(own);
                }
            })
        });
        if outcome.is_err() {
            window.remove(place);
            window.replay(place, |own, _, event| own.take(event, Some(estimate)))?;
        }
        outcome
    }

    /// The position of a late event, after all that are not later.
    fn place_of(&self, time: f64, latest: f64) -> Result<u64, Error> {
        let window = &self.window;
        let lag = window.positions().rev().take_while(|&own| window.entry(own).time > time).count();
        let too_late = |reach| Error::TooLate {
            lag,
            limit: W,
            delay: Some(latest - time),
            window: Some(reach),
        };
        // A delay that is the window itself must pass, however the two stamps were rounded.
        let rounding = 2.0 * f64::EPSILON * latest.abs().max(time.abs());
        let forgotten = window.origin().time.filter(|&origin| origin > time);
        if latest - time > self.reach + rounding {
            Err(too_late(self.reach))
        } else if lag + usize::from(forgotten.is_some()) > W {
            Err(Error::TooLarge {
                quantity: "or more places in the window",
                needed: W + 1,
                limit: W,
            })
        } else if let Some(origin) = forgotten {
            // Retuning has closed the window.
            Err(too_late(latest - origin))
        } else {
            Ok(window.positions().end - lag as u64)
        }
    }
}
