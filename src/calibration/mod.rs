//! Whether an engine's error bars are true, on simulations of a model.
//!
//! ```
//! use statefold::{calibration::Calibration, models::NonlinearGrowth, prelude::*};
//!
//! let model = NonlinearGrowth::default();
//! let trial = Calibration::new(&model, 50).with_runs(40);
//! assert!(!trial.of_filter(model.extended_filter())?.is_calibrated());
//! let report = trial.of_filter(model.particle_filter::<2048>(1))?;
//! assert!(report.states[0].coverage > 0.9);
//! println!("{report}");
//! # Ok::<(), statefold::Error>(())
//! ```

mod report;

use alloc::{vec, vec::Vec};
use core::time::Duration;

use rand_core::SeedableRng;

use crate::model::{Estimate, Filter, NoInputs, Simulate, Smoother, Space, StateSpace, entry_name};
use crate::{Error, Generator, Real};
use report::Tally;
pub use report::{Report, StateReport};

/// A seeded set of simulations. Every engine that it is given sees the same ones.
///
/// The engine's model need not be the one that is simulated. That shows what a wrong parameter or
/// `f32` costs, and lets a model with a `Diffuse` start be tried on a twin that has a proper one.
#[derive(Clone, Debug)]
pub struct Calibration<M: Simulate> {
    model: M,
    inputs: Vec<M::Input>,
    /// For each step and each entry of its observation.
    is_missing: Vec<bool>,
    runs: usize,
    seed: u64,
    limit: f64,
}

impl<M, S: Real, const D: usize, const P: usize, const U: usize> Calibration<M>
where
    M: Simulate<Real = S, State = [S; D], Observation = [S; P], Input = [S; U]>,
{
    /// 100 runs of this many `steps`.
    pub fn new(model: &M, steps: usize) -> Self
    where
        [S; U]: NoInputs,
    {
        Self::new_with(model, NoInputs::none(steps))
    }

    /// 100 runs, each with one step for each of `inputs`.
    pub fn new_with(model: &M, inputs: &[[S; U]]) -> Self {
        let is_missing = vec![false; inputs.len() * P];
        Self {
            model: model.clone(),
            inputs: inputs.into(),
            is_missing,
            runs: 100,
            seed: 0,
            limit: 5.0,
        }
    }

    /// Sets the number of runs. Errors within one are correlated, so many short ones say the most.
    #[must_use]
    pub fn with_runs(self, runs: usize) -> Self {
        Self { runs, ..self }
    }

    /// Seeds the simulations. The default is 0.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Hides the readings for which `is_missing(step, entry)` holds, as for a slow sensor.
    #[must_use]
    pub fn with_gaps(mut self, mut is_missing: impl FnMut(usize, usize) -> bool) -> Self {
        for (n, gap) in self.is_missing.iter_mut().enumerate() {
            *gap = is_missing(n / P, n % P);
        }
        self
    }

    /// Sets the number of deviations beyond which an estimate is wrong. The default is 5, which a
    /// normal error passes with a probability of 5.7 × 10⁻⁷. For errors with heavier tails, give
    /// the distance that has the same probability.
    #[must_use]
    pub fn with_limit(self, deviations: f64) -> Self {
        Self { limit: deviations, ..self }
    }

    /// Runs a filter on each simulation, from its [`reset`](Filter::reset). A step that it refuses
    /// ends that run, and is counted.
    ///
    /// # Errors
    ///
    /// If there are no steps or no runs, the limit is not positive, or a simulation fails.
    pub fn of_filter<T: Real>(&self, mut filter: impl Filter<T, D, P, U>) -> Result<Report, Error> {
        self.run(&mut |observations, inputs, estimates| {
            filter.reset();
            for (&observation, &input) in observations.iter().zip(inputs) {
                estimates.push(filter.step_with(observation, input)?);
            }
            Ok(())
        })
    }

    /// Runs a smoother on each simulation.
    ///
    /// # Errors
    ///
    /// As for [`of_filter`](Self::of_filter).
    pub fn of_smoother<T: Real>(
        &self,
        smoother: impl Smoother<T, D, P, U>,
    ) -> Result<Report, Error> {
        self.run(&mut |observations, inputs, estimates| {
            estimates.resize(observations.len(), Estimate::default());
            let outcome = smoother.smooth_into_with(observations, inputs, estimates);
            outcome.map(drop).inspect_err(|_| estimates.clear())
        })
    }

    /// The `engine` is not a type parameter, so that this is compiled once for a model.
    fn run<T: Real>(
        &self,
        engine: &mut dyn FnMut(&[[T; P]], &[[T; U]], &mut Vec<Estimate<T, D>>) -> Result<(), Error>,
    ) -> Result<Report, Error> {
        self.check()?;
        let names = (0..D).map(|i| (entry_name::<M>(i), StateSpace::<M>::domain(i)));
        let mut tally = Tally::new(names, self.limit, T::EPSILON.to_f64());
        let inputs: Vec<_> = self.inputs.iter().map(|input| input.map(cast)).collect();
        let (mut seeds, mut estimates) = (Generator::seed_from_u64(self.seed), Vec::new());
        estimates.reserve(inputs.len());
        for _ in 0..self.runs {
            let path = self.model.simulator_from_rng(&mut seeds).run(&self.inputs)?;
            let mut observations: Vec<_> = path.observations.iter().map(|y| y.map(cast)).collect();
            let readings = observations.as_flattened_mut().iter_mut().zip(&self.is_missing);
            readings.filter(|(_, gap)| **gap).for_each(|(y, _)| *y = T::of(f64::NAN));
            estimates.clear();
            let (outcome, time) = timed(|| engine(&observations, &inputs, &mut estimates));
            tally.add_run(outcome.err(), time);
            for (truth, estimate) in path.states.iter().zip(&estimates) {
                let mean = <[T; D]>::from(estimate.mean).map(T::to_f64);
                let errors = StateSpace::<M>::minus(&truth.map(S::to_f64), &mean);
                let variances: [f64; D] =
                    core::array::from_fn(|i| estimate.covariance[(i, i)].to_f64());
                tally.add_step(estimate.health, &mean, &errors, &variances);
            }
        }
        Ok(tally.report())
    }

    fn check(&self) -> Result<(), Error> {
        for (quantity, found) in [("steps", self.inputs.len()), ("runs", self.runs)] {
            if found == 0 {
                return Err(Error::TooLittleData { quantity, needed: 1, found });
            }
        }
        if self.limit > 0.0 {
            Ok(())
        } else {
            Err(Error::out_of_range("the limit", self.limit, "above 0"))
        }
    }
}

fn cast<S: Real, T: Real>(value: S) -> T {
    T::of(value.to_f64())
}

/// Without an operating system there is no clock.
fn timed<R>(work: impl FnOnce() -> R) -> (R, Option<Duration>) {
    #[cfg(all(feature = "std", not(target_os = "unknown")))]
    {
        let start = std::time::Instant::now();
        (work(), Some(start.elapsed()))
    }
    #[cfg(not(all(feature = "std", not(target_os = "unknown"))))]
    (work(), None)
}
