//! What a calibration found.

use alloc::{string::String, vec::Vec};
use core::fmt;
use core::time::Duration;

use crate::dist::tails::ln_normal_tail;
use crate::model::{Domain, Health};
use crate::{Error, Number};

/// The greatest share of sound steps that may be wrong.
const TOLERATED: f64 = 1e-3;

/// How an engine's estimates compare with the simulated states. It prints as a table.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// One for each entry of the state.
    pub states: Vec<StateReport>,
    /// The estimates of all runs.
    pub steps: usize,
    /// Those without a warning.
    pub sound_steps: usize,
    /// Those of the sound ones in which some state is beyond the limit.
    pub wrong_steps: usize,
    /// The runs that an error ended.
    pub failed_runs: usize,
    /// The first of those errors.
    pub first_error: Option<Error>,
    /// The engine's mean time for a step, if there is a clock.
    pub step_time: Option<Duration>,
}

/// One entry of the state, over the sound steps. If there are none, its figures are NaN.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StateReport {
    /// As declared, such as `velocity[1]`.
    pub name: String,
    /// The root mean square of the error.
    pub error: f64,
    /// The root mean of the stated variance. If that is true, this is close to `error`.
    pub deviation: f64,
    /// The mean of the squared error over the stated variance, which is then close to 1.
    pub normalised_squared_error: f64,
    /// The share of steps within 1.96 deviations: 0.95 for a true normal law.
    pub coverage: f64,
    /// The share of steps beyond the limit.
    pub wrong_share: f64,
}

impl Report {
    /// The share of the sound steps that were wrong; 0 if none was sound.
    pub fn wrong_share(&self) -> f64 {
        self.wrong_steps as f64 / self.sound_steps.max(1) as f64
    }

    /// Whether no run failed, some steps were sound, and at most 1 in 1000 of those was wrong.
    pub fn is_calibrated(&self) -> bool {
        self.failed_runs == 0 && self.sound_steps > 0 && self.wrong_share() <= TOLERATED
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.states.iter().map(|state| state.name.len()).fold(5, usize::max);
        writeln!(f, "{:width$}      error  deviation  normalised  coverage    wrong", "state")?;
        for state in &self.states {
            let StateReport { name, error, deviation, normalised_squared_error: square, .. } =
                state;
            let (coverage, wrong) = (100.0 * state.coverage, 100.0 * state.wrong_share);
            writeln!(
                f,
                "{name:width$}  {error:9.2e}  {deviation:9.2e}  {square:10.2}  {coverage:7.1}%  {wrong:6.2}%"
            )?;
        }
        let Self { steps, sound_steps, wrong_steps, failed_runs, .. } = self;
        let verdict = if self.is_calibrated() { "calibrated" } else { "not calibrated" };
        write!(
            f,
            "{verdict}: {sound_steps} of {steps} steps were sound, and {wrong_steps} of those wrong"
        )?;
        if let Some(time) = self.step_time {
            write!(f, "\na step took {time:.0?}")?;
        }
        if let Some(error) = self.first_error {
            write!(f, "\n{failed_runs} of the runs failed, the first with: {error}")?;
        }
        Ok(())
    }
}

/// A report whose figures are still sums.
pub(super) struct Tally {
    sums: Report,
    /// For each state, the squared number of deviations beyond which it is wrong.
    limits: Vec<f64>,
    epsilon: f64,
}

impl Tally {
    pub fn new(states: impl Iterator<Item = (String, Domain)>, limit: f64, epsilon: f64) -> Self {
        // A regime of probability p is rightly 1/√p deviations off once in 1/p steps. So for whole
        // numbers the limit is where Chebyshev's bound reaches the normal tail's probability.
        let of_whole = 0.5 * Number::exp(-ln_normal_tail(limit));
        let blank = |(name, domain)| {
            let state = StateReport {
                name,
                error: 0.0,
                deviation: 0.0,
                normalised_squared_error: 0.0,
                coverage: 0.0,
                wrong_share: 0.0,
            };
            (state, if matches!(domain, Domain::Whole(_)) { of_whole } else { limit * limit })
        };
        let (states, limits) = states.map(blank).unzip();
        let sums = Report {
            states,
            steps: 0,
            sound_steps: 0,
            wrong_steps: 0,
            failed_runs: 0,
            first_error: None,
            step_time: None,
        };
        Self { sums, limits, epsilon }
    }

    pub fn add_run(&mut self, error: Option<Error>, time: Option<Duration>) {
        let sums = &mut self.sums;
        sums.failed_runs += usize::from(error.is_some());
        sums.first_error = sums.first_error.or(error);
        sums.step_time = time.map(|time| time + sums.step_time.unwrap_or_default());
    }

    pub fn add_step(&mut self, health: Health, means: &[f64], errors: &[f64], variances: &[f64]) {
        self.sums.steps += 1;
        if !health.is_sound() {
            return;
        }
        let mut is_wrong = false;
        for (i, state) in self.sums.states.iter_mut().enumerate() {
            // A state that is known exactly has no variance, and still has its rounding.
            let rounding = 64.0 * self.epsilon * means[i];
            let square = errors[i] * errors[i];
            let normalised = square / variances[i].max(rounding * rounding).max(f64::MIN_POSITIVE);
            state.error += square;
            state.deviation += variances[i];
            state.normalised_squared_error += normalised;
            state.coverage += f64::from(normalised <= 1.96 * 1.96);
            state.wrong_share += f64::from(normalised > self.limits[i]);
            is_wrong |= normalised > self.limits[i];
        }
        self.sums.sound_steps += 1;
        self.sums.wrong_steps += usize::from(is_wrong);
    }

    pub fn report(self) -> Report {
        let (mut report, count) = (self.sums.clone(), self.sums.sound_steps as f64);
        for state in &mut report.states {
            state.error = Number::sqrt(state.error / count);
            state.deviation = Number::sqrt(state.deviation / count);
            state.normalised_squared_error /= count;
            state.coverage /= count;
            state.wrong_share /= count;
        }
        let steps = report.steps;
        report.step_time =
            report.step_time.filter(|_| steps > 0).map(|time| time.div_f64(steps as f64));
        report
    }
}
