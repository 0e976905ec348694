//! Simulating, smoothing and judging whole series in one call.

use alloc::vec;
use core::ffi::c_void;

use super::calls::CEstimate;
use super::job::{Job, series};
use super::status::{Output, list};
use crate::calibration::{Calibration, StateReport};
use crate::model::{self, Estimate, Filter, Forecast, Parametric};
use crate::running::{Checks, Diagnostics, Predict};
use crate::{Error, Real};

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

#[repr(C)]
struct CCalibration {
    steps: usize,
    sound_steps: usize,
    wrong_steps: usize,
    failed_runs: usize,
    is_calibrated: core::ffi::c_int,
}

calls! {
    Calibrate where [
        M: Parametric + model::Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
        F: Filter<T, D, P, U>
    ];

    fn calibrate(&self, job: *const c_void, inputs: *const c_void, steps: usize, runs: usize, states: *mut c_void, result: *mut c_void) {
        Job::run(job, |job| {
            let (model, states, result) = (job.model(self)?, Output::new(states)?, Output::new(result)?);
            let trial = Calibration::new_with(&model, list(inputs, steps)?).with_runs(runs).with_seed(job.seed());
            let filter = self.filter(model, job.seed())?;
            let report = trial.of_filter(Watched { filter, job, done: 0, total: steps.saturating_mul(runs) })?;
            let row = |own: &StateReport| [own.error, own.deviation, own.normalised_squared_error, own.coverage, own.wrong_share];
            states.fill(report.states.iter().map(row));
            result.set(0, CCalibration {
                steps: report.steps,
                sound_steps: report.sound_steps,
                wrong_steps: report.wrong_steps,
                failed_runs: report.failed_runs,
                is_calibrated: report.is_calibrated().into(),
            });
            job.say(&report);
            Ok(())
        })
    }
}

/// A filter that reports its steps to a job, and refuses them once that is stopped.
struct Watched<'a, F> {
    filter: F,
    job: &'a Job,
    done: usize,
    total: usize,
}

impl<F: Filter<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>
    Filter<T, D, P, U> for Watched<'_, F>
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        self.job.pass(self.done, self.total)?;
        self.done += 1;
        self.filter.step_with(observation, input)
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

    fn reset(&mut self) {
        self.filter.reset();
    }
}
