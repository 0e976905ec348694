//! Readings with time stamps, and their verdicts.

use core::ffi::{CStr, c_char, c_int, c_void};

use super::calls::CEstimate;
use super::status::{Fault, Output, checked, list};
use crate::running::{Assessment, Gate, Predict, Rewind, Timed, Verdict};
use crate::{Error, Real};

#[derive(Clone, Copy)]
#[repr(C)]
struct CGate {
    probability: f64,
    patience_time: f64,
    patience: u32,
    readmission: u32,
    softens: c_int,
    excludes: c_int,
}

#[repr(C)]
struct CAssessment<T, const P: usize> {
    verdict: c_int,
    weight: f64,
    normalised_square: f64,
    residual: [T; P],
    expected: [T; P],
    covariance: [[T; P]; P],
}

/// Its number in the header, and the weight that the reading got.
fn verdict(verdict: Verdict) -> (c_int, f64) {
    match verdict {
        Verdict::Missing => (0, 0.0),
        Verdict::Accepted => (1, 1.0),
        Verdict::Softened(weight) => (2, weight),
        Verdict::Rejected => (3, 0.0),
        Verdict::Admitted => (4, 1.0),
        Verdict::Excluded => (5, 0.0),
    }
}

impl<T: Real, const P: usize> From<Assessment<T, P>> for CAssessment<T, P> {
    fn from(own: Assessment<T, P>) -> Self {
        let padded = |entry: &dyn Fn(usize) -> Option<T>| {
            core::array::from_fn(|i| entry(i).unwrap_or(T::of(f64::NAN)))
        };
        let (verdict, weight) = verdict(own.verdict);
        Self {
            verdict,
            weight,
            normalised_square: own.normalised_square(),
            residual: padded(&|i| own.residual().get(i).copied()),
            expected: padded(&|i| own.expected().get(i).copied()),
            covariance: core::array::from_fn(|i| {
                padded(&|j| own.covariance().get((i, j)).copied())
            }),
        }
    }
}

/// A name that is not UTF-8 is no sensor's, and neither is the empty one.
///
/// # Safety
///
/// Unless null, `name` points to a string that outlives `'a`.
unsafe fn named<'a>(name: *const c_char) -> Result<&'a str, Fault> {
    // SAFETY: the pointer is checked, and the caller vouches for the rest.
    Ok(unsafe { CStr::from_ptr(checked(name.cast())?) }.to_str().unwrap_or_default())
}

/// Null gives none of them.
///
/// # Safety
///
/// Unless null or misaligned, `inputs` points to `U` numbers.
unsafe fn given<T: Real, const U: usize>(inputs: *const c_void) -> Result<[T; U], Fault> {
    if inputs.is_null() {
        return Ok([T::of(f64::NAN); U]);
    }
    // SAFETY: the pointer is checked, and the caller vouches for the rest.
    Ok(unsafe { checked::<[T; U]>(inputs)?.read() })
}

calls! {
    Sensors on [F, const W: usize] Timed<F, T, D, P, U, W> where [F: Predict<T, D, P, U> + Rewind];

    fn set_inputs(&self, storage: *mut c_void, time: f64, inputs: *const c_void) {
        self.with_filter(storage, |filter| Ok(filter.set_inputs(time, checked::<[T; U]>(inputs)?.read())?))
    }

    fn update(&self, storage: *mut c_void, time: f64, sensor: *const c_char, values: *const c_void, count: usize, inputs: *const c_void, assessment: *mut c_void) {
        self.with_filter(storage, |filter| {
            let assessment = Output::<CAssessment<T, P>>::new(assessment)?;
            let own = filter.update_with(time, named(sensor)?, list(values, count)?, given::<T, U>(inputs)?)?;
            if assessment.is_wanted() {
                assessment.set(0, own.into());
            }
            Ok(())
        })
    }

    fn predict_to(&self, storage: *mut c_void, time: f64) {
        self.with_filter(storage, |filter| Ok(filter.predict_to(time).map(drop)?))
    }

    fn latest(&self, storage: *mut c_void, estimate: *mut c_void, time: *mut f64) {
        self.with_filter(storage, |filter| {
            let (estimate, time) = (Output::<CEstimate<T, D>>::new(estimate)?, Output::new(time.cast())?);
            estimate.set(0, filter.estimate()?.into());
            time.set(0, filter.time().ok_or(Error::NoEstimate)?);
            Ok(())
        })
    }

    fn set_window(&self, storage: *mut c_void, delay: f64) {
        self.with_filter(storage, |filter| Ok(filter.set_window(delay)?))
    }

    fn set_gate(&self, storage: *mut c_void, sensor: *const c_char, gate: *const c_void) {
        self.with_filter(storage, |filter| {
            let (components, own) = (filter.components(named(sensor)?)?, checked::<CGate>(gate)?.read());
            let mut gate = if own.softens == 0 { Gate::reject } else { Gate::soften }(components, own.probability);
            if own.patience_time != 0.0 {
                gate = gate.with_patience_time(own.patience_time);
            } else if own.patience != 0 {
                gate = gate.with_patience(own.patience);
            }
            Ok(filter.set_gate(match (own.excludes, own.readmission) {
                (0, _) => gate,
                (_, 0) => gate.then_exclude(),
                (_, readings) => gate.then_exclude_until(readings),
            })?)
        })
    }

    fn readmit(&self, storage: *mut c_void, sensor: *const c_char) {
        self.with_filter(storage, |filter| Ok(filter.readmit(named(sensor)?)?))
    }
}

#[cfg(feature = "alloc")]
#[repr(C)]
struct CEvent {
    time: f64,
    sensor: *const c_char,
    values: *const c_void,
    count: usize,
    inputs: *const c_void,
}

#[cfg(feature = "alloc")]
#[derive(Clone, Copy)]
#[repr(C)]
struct CTimeline {
    events: *mut c_void,
    observations: *mut c_void,
    passed: *mut c_void,
    inputs: *mut c_void,
    verdicts: *mut c_void,
}

#[cfg(feature = "alloc")]
calls! {
    Timeline on [F, const W: usize] Timed<F, T, D, P, U, W> where [
        M: crate::model::Model<Real = T, Observation = [T; P], Input = [T; U]>,
        F: Predict<T, D, P, U> + Rewind
    ];

    fn timeline(&self, storage: *mut c_void, log: *const c_void, count: usize, timeline: *const c_void, steps: *mut usize) {
        use crate::running::Event;
        self.with_filter(storage, |filter| {
            let event = |own: &CEvent| {
                let event = match own.sensor.is_null() {
                    true => Event::at(own.time),
                    false => Event::reading::<M>(own.time, named(own.sensor)?, list(own.values, own.count)?)?,
                };
                Ok(event.with_inputs(given::<T, U>(own.inputs)?))
            };
            let log: Result<alloc::vec::Vec<_>, Fault> = list(log, count)?.iter().map(event).collect();
            let (arrays, found) = (checked::<CTimeline>(timeline)?.read(), filter.timeline(&log?)?);
            super::status::put(steps.cast(), found.events.len())?;
            Output::new(arrays.events)?.fill(found.events);
            Output::new(arrays.observations)?.fill(found.observations);
            Output::new(arrays.passed)?.fill(found.passed);
            Output::new(arrays.inputs)?.fill(found.inputs);
            Output::new(arrays.verdicts)?.fill(found.verdicts.into_iter().map(|own| verdict(own).0));
            Ok(())
        })
    }
}
