//! Simulating, smoothing and judging a whole series in one call.

use alloc::vec;
use core::ffi::c_void;

use super::calls::CEstimate;
use super::job::{Job, series};
use super::status::{Output, list};
use crate::model::{self, Estimate, Parametric};
use crate::running::{Checks, Diagnostics, Predict};

calls! {
    Simulate where [M: Parametric + model::Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>];

    fn simulate(&self, job: *const c_void, inputs: *const c_void, steps: usize, states: *mut c_void, observations: *mut c_void) {
        Job::run(job, |job| {
            let (states, observations) = (Output::new(states)?, Output::new(observations)?);
            let mut simulator = job.model(self)?.simulator(job.seed());
            for (t, &input) in list::<[T; U]>(inputs, steps)?.iter().enumerate() {
                job.pass(t, steps)?;
                let sample = simulator.step_with(input)?;
                states.set(t, sample.state);
                observations.set(t, sample.observation);
            }
            Ok(())
        })
    }
}

calls! {
    Smooth where [M: Parametric];

    fn smooth(&self, job: *const c_void, data: *const c_void, estimates: *mut c_void, log_likelihood: *mut f64) {
        Job::run(job, |job| {
            let (observations, inputs) = series(data, 1)?[0];
            let (estimates, total) = (Output::new(estimates)?, Output::new(log_likelihood.cast())?);
            let smooth = self.smooth.expect("the macro gives a smoother with this trait");
            let filter = self.filter(job.model(self)?, job.seed())?;
            let mut own = vec![Estimate::default(); observations.len()];
            total.set(0, smooth(filter, observations, inputs, &mut own)?);
            estimates.fill(own.iter().map(CEstimate::from));
            Ok(())
        })
    }
}

#[repr(C)]
struct CChecks {
    readings: u64,
    mean: f64,
    mean_square: f64,
    autocorrelation: f64,
    p_values: [f64; 7],
}

impl From<&Checks> for CChecks {
    fn from(own: &Checks) -> Self {
        let Checks { readings, mean, mean_square, autocorrelation, coverage, .. } = *own;
        let (kupiec, independence) = (coverage.kupiec(), coverage.independence());
        let tests = [
            own.bias,
            own.spread,
            own.uniformity,
            own.whiteness,
            own.clustering,
            kupiec,
            independence,
        ];
        Self {
            readings,
            mean,
            mean_square,
            autocorrelation,
            p_values: tests.map(|test| test.p_value),
        }
    }
}

calls! {
    Diagnose where [M: Parametric, F: Predict<T, D, P, U>];

    fn diagnose(&self, job: *const c_void, data: *const c_void, level: f64, transforms: *mut f64, checks: *mut c_void, is_sound: *mut core::ffi::c_int) {
        Job::run(job, |job| {
            let (observations, inputs) = series::<T, P, U>(data, 1)?[0];
            let (transforms, checks) = (Output::new(transforms.cast())?, Output::new(checks)?);
            let is_sound = Output::<core::ffi::c_int>::new(is_sound.cast())?;
            let mut filter = self.filter(job.model(self)?, job.seed())?;
            let mut diagnostics = Diagnostics::new(level)?;
            for (t, (&y, &u)) in observations.iter().zip(inputs).enumerate() {
                job.pass(t, observations.len())?;
                diagnostics.step_with(&mut filter, y, u)?;
                transforms.set(t, diagnostics.transforms());
            }
            let report = diagnostics.report();
            checks.fill(report.components.iter().map(CChecks::from));
            is_sound.set(0, report.is_sound().into());
            job.say(&report);
            Ok(())
        })
    }
}
