//! A log as a series of steps, for the smoother and for learning.

use alloc::vec::Vec;

use super::Timed;
use super::event::{Event, Kind};
use crate::model::Filter;
use crate::running::{Predict, Rewind, Verdict};
use crate::{Error, Real};

/// The steps that a [`Timed`] filter takes through a log. Each field has an entry for each step.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Timeline<T, const P: usize, const U: usize> {
    /// The times, in order. Several steps may share one.
    pub times: Vec<f64>,
    /// The place in the log of the step's event.
    pub events: Vec<usize>,
    /// The readings as they came, for `fit` through the same gates.
    pub observations: Vec<[T; P]>,
    /// The readings as the gates let them pass, for a smoother.
    pub passed: Vec<[T; P]>,
    /// The inputs, with the elapsed time filled in. One that was neither given nor needed has a
    /// harmless value.
    pub inputs: Vec<[T; U]>,
    /// What the gate did, or `Missing` at a step without a reading.
    pub verdicts: Vec<Verdict>,
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const W: usize>
    Timed<F, T, D, P, U, W>
where
    F: Predict<T, D, P, U> + Rewind,
{
    /// Sorts a log by time, however late its events came, and runs a copy of this filter through it.
    /// If this one has had any event, the copy is reset first.
    ///
    /// # Errors
    ///
    /// As [`feed`](Self::feed), but no event is too late.
    pub fn timeline(&self, log: &[Event<T, P, U>]) -> Result<Timeline<T, P, U>, Error> {
        let mut clocked = self.window.current.clone();
        if clocked.time.is_some() {
            clocked.reset();
        }
        log.iter().try_for_each(|event| clocked.check(event))?;
        let mut order: Vec<_> = (0..log.len()).collect();
        // Adding 0 makes one time of the two zeros.
        order.sort_by(|&a, &b| (log[a].time + 0.0).total_cmp(&(log[b].time + 0.0)));
        let mut timeline = Timeline {
            times: Vec::new(),
            events: Vec::new(),
            observations: Vec::new(),
            passed: Vec::new(),
            inputs: Vec::new(),
            verdicts: Vec::new(),
        };
        for place in order {
            let event @ Event { time, kind, observation, .. } = log[place];
            let input = clocked.inputs_to(&event);
            clocked.take(&event, None)?;
            let Some(input) = input else { continue };
            timeline.times.push(time);
            timeline.events.push(place);
            timeline.observations.push(observation);
            timeline.passed.push(clocked.gated.__as_passed(observation).unwrap_or(observation));
            timeline.inputs.push(input);
            timeline.verdicts.push(match kind {
                Kind::Reading(sensor) => clocked.gated.verdicts[sensor],
                _ => Verdict::Missing,
            });
        }
        Ok(timeline)
    }
}
