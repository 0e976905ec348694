//! A gated filter that knows the time, and takes events in their order.

use super::event::{Assessment, Event, Kind};
use crate::model::{Estimate, Filter, Space};
use crate::running::gate::Standing;
use crate::running::predict::{Manner, States};
use crate::running::{Gated, Predict, Rewind};
use crate::{Error, Real};

/// All that a replay must take back. Gate `g` is that of sensor `g`.
#[derive(Clone, Debug)]
pub(super) struct Clocked<F, T: Real, const P: usize, const U: usize> {
    pub gated: Gated<F, T, P, P>,
    /// The input that is the elapsed time.
    pub clock: usize,
    /// That of the latest event.
    pub time: Option<f64>,
    /// NaN where none has been given.
    pub held: [T; U],
    /// Whether the state has been seen to stay as it is while no time passes.
    pub is_still: bool,
}

const MOVES: Error = Error::UnsuitableModel {
    reason: "its state moves even if no time passes, so two steps cannot share an instant; scale each change by the elapsed time, and each noise by the root of that",
};

impl<F, T: Real, const P: usize, const U: usize> Clocked<F, T, P, U> {
    /// Refuses what would otherwise be held, and spoil later steps.
    pub fn check<const D: usize>(&self, event: &Event<T, P, U>) -> Result<(), Error>
    where
        F: Predict<T, D, P, U>,
    {
        if !event.time.is_finite() {
            return Err(Error::out_of_range("the time", event.time, "finite"));
        }
        for (k, (value, own)) in event.input.iter().zip(F::__WIRING.inputs).enumerate() {
            let expected = if value.is_nan() {
                continue;
            } else if k == self.clock {
                "left out (NaN), since the time stamps give it"
            } else if own.drives && event.kind != Kind::Inputs {
                "given by `set_inputs`, since it moves the state"
            } else if !own.allows(value.to_f64()) {
                own.expected
            } else {
                continue;
            };
            return Err(Error::out_of_range(own.quantity, value.to_f64(), expected));
        }
        Ok(())
    }

    /// The inputs of the step to an event, unless it needs no step.
    #[inline]
    pub fn inputs_to<const D: usize>(&self, event: &Event<T, P, U>) -> Option<[T; U]>
    where
        F: Predict<T, D, P, U>,
    {
        let (is_reading, is_first) = (matches!(event.kind, Kind::Reading(_)), self.time.is_none());
        let elapsed = self.time.map_or(0.0, |time| event.time - time);
        if elapsed == 0.0 && !is_reading && !is_first {
            return None;
        }
        // New inputs hold from their time on, so the way there is under the old.
        let mut input =
            if is_reading || is_first { overlaid(self.held, &event.input) } else { self.held };
        for (value, own) in input.iter_mut().zip(F::__WIRING.inputs) {
            let is_needed = own.drives && elapsed > 0.0
                || own.starts && self.gated.filter.steps() == 0
                || own.is_read_by(&event.observation);
            if value.is_nan() && !is_needed {
                *value = T::of(own.stand_in);
            }
        }
        input[self.clock] = T::of(elapsed);
        Some(input)
    }

    /// Takes an event that is not before the latest. If that is a step, it gives its `estimate`.
    #[inline(never)]
    pub fn take<const D: usize>(
        &mut self,
        event: &Event<T, P, U>,
        estimate: Option<&mut Option<Estimate<T, D>>>,
    ) -> Result<(), Error>
    where
        F: Predict<T, D, P, U>,
    {
        if let Some(input) = self.inputs_to(event) {
            self.step(event.observation, input, estimate)?;
        }
        self.time = Some(event.time);
        match event.kind {
            Kind::Inputs => self.hold(&event.input),
            Kind::Readmission(sensor) => self.gated.standings[sensor] = Standing::CLEAR,
            Kind::Reading(_) => {}
        }
        Ok(())
    }

    pub fn reset<const D: usize>(&mut self)
    where
        F: Predict<T, D, P, U>,
    {
        self.gated.reset();
        (self.time, self.held, self.is_still) = (None, [T::of(f64::NAN); U], false);
    }

    pub fn hold(&mut self, input: &[T; U]) {
        self.held = overlaid(self.held, input);
    }

    /// A step with all of its inputs. It leaves the time to the caller.
    #[inline(never)]
    pub fn step<const D: usize>(
        &mut self,
        observation: [T; P],
        input: [T; U],
        estimate: Option<&mut Option<Estimate<T, D>>>,
    ) -> Result<(), Error>
    where
        F: Predict<T, D, P, U>,
    {
        let takes_no_time = input[self.clock] == T::zero() && self.gated.filter.steps() > 0;
        if takes_no_time && !self.is_still {
            self.is_still = self.stays_still(&observation, input)?;
        }
        let manner = Manner { is_instant: takes_no_time && self.is_still, forecasts_unread: false };
        self.gated.judged_step((observation, input), (manner, true), |found| match estimate {
            // Through an `Option`, it would be copied twice.
            Some(Some(estimate)) => *estimate = *found,
            Some(estimate) => *estimate = Some(*found),
            None => {}
        })
    }

    /// Draws a few steps that take no time. It is `false` if none can be drawn, as after a diffuse start.
    #[cold]
    #[inline(never)]
    fn stays_still<const D: usize>(
        &self,
        observation: &[T; P],
        input: [T; U],
    ) -> Result<bool, Error>
    where
        F: Predict<T, D, P, U>,
    {
        /// What a trip through an engine's arithmetic may round away, in units of the last place.
        const ROUNDING: f64 = 64.0;
        let filter = &self.gated.filter;
        let input = F::__WIRING.completed(input, observation, filter.steps())?;
        let (mut before, mut has_moved) = (None, false);
        let drawn = filter.scenario_with(&[input; 4], 0, |sample| {
            let Some(before) = before.replace(sample.state) else { return };
            let moves = States::<F, T, D, P, U>::minus(&sample.state, &before);
            has_moved |= (0..D).any(|d| {
                let is_curved = States::<F, T, D, P, U>::domain(d).is_curved();
                let size = if is_curved { T::of(core::f64::consts::PI) } else { before[d].abs() };
                moves[d].abs() > T::of(ROUNDING) * T::EPSILON * size
            });
        });
        if has_moved { Err(MOVES) } else { Ok(drawn.is_ok()) }
    }

    /// That of a sensor's reading at the latest step.
    #[inline]
    pub fn assessment(&self, sensor: usize) -> Assessment<T, P> {
        let Gated { rules, verdicts, .. } = &self.gated;
        Assessment::new(
            verdicts[sensor],
            rules.gates[sensor].components.clone(),
            self.gated.latest_innovation(),
        )
    }
}

fn overlaid<T: Real, const U: usize>(held: [T; U], given: &[T; U]) -> [T; U] {
    core::array::from_fn(|k| if given[k].is_nan() { held[k] } else { given[k] })
}

impl<F: Rewind, T: Real, const P: usize, const U: usize> Rewind for Clocked<F, T, P, U> {
    fn rewind_to(&mut self, other: &Self) {
        self.gated.rewind_to(&other.gated);
        (self.time, self.held, self.is_still) = (other.time, other.held, other.is_still);
    }
}
