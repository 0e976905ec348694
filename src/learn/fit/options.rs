//! The choices in maximum likelihood.

use alloc::{vec, vec::Vec};
use core::sync::atomic::AtomicBool;

use crate::Error;
use crate::learn::optimise::Monitor;
use crate::model::{Parametric, Progress, Reporter};

/// Options for [`fit_with`](super::FitExt::fit_with), its forms for several series, and
/// [`fit_iterated_with`](crate::learn::IterateExt::fit_iterated_with).
#[derive(Debug)]
#[must_use]
pub struct Fitting<'a, M: Parametric> {
    pub(in crate::learn) options: Options<M>,
    pub(in crate::learn) inputs: Option<&'a [M::Input]>,
    pub(in crate::learn) monitor: Monitor<'a>,
}

/// Those that threads can share.
#[derive(Debug)]
pub(in crate::learn) struct Options<M> {
    pub start: Option<M>,
    /// Whether the start is meant to be near the maximum.
    pub is_given: bool,
    pub fixed: Vec<&'static str>,
    pub separate: Vec<&'static str>,
    pub starts: Option<usize>,
    pub iterations: Option<usize>,
    pub tolerance: Option<f64>,
    pub is_robust: bool,
    pub perturbation: f64,
    pub replicates: usize,
}

impl<M: Parametric> Default for Fitting<'_, M> {
    fn default() -> Self {
        let options = Options {
            start: None,
            is_given: false,
            fixed: vec![],
            separate: vec![],
            starts: None,
            iterations: None,
            tolerance: None,
            is_robust: false,
            perturbation: 1.0,
            replicates: 10,
        };
        Self { options, inputs: None, monitor: Monitor::default() }
    }
}

impl<'a, M: Parametric> Fitting<'a, M> {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts from this model's parameters, and keeps whatever else it holds, such as tables.
    pub fn with_start(mut self, model: M) -> Self {
        (self.options.start, self.options.is_given) = (Some(model), true);
        self
    }

    /// The same, but the search treats it as it does the default start.
    #[allow(dead_code, reason = "for the C interface")]
    pub(crate) fn with_rough_start(mut self, model: M) -> Self {
        (self.options.start, self.options.is_given) = (Some(model), false);
        self
    }

    /// Climbs from this many starts, and keeps the highest maximum. Those after the first are
    /// scattered about it, in the same way on every run.
    ///
    /// By default, a model with regimes and no [given start](Self::with_start) is climbed until
    /// three starts agree. Any other gets one start, or four if the first leaves a doubt.
    /// Iterated filtering takes one.
    pub fn with_starts(mut self, count: usize) -> Self {
        self.options.starts = Some(count);
        self
    }

    /// Gives the inputs of each step.
    pub fn with_inputs(self, inputs: &'a [M::Input]) -> Self {
        Self { inputs: Some(inputs), ..self }
    }

    /// Keeps these parameters at the start's values. A name may be that of a vector or of an entry.
    pub fn with_fixed(mut self, names: &[&'static str]) -> Self {
        self.options.fixed = names.into();
        self
    }

    /// For [`fit_jointly`](super::FitExt::fit_jointly): gives each series its own values of these
    /// parameters. A name may be that of a vector or of an entry.
    pub fn with_separate(mut self, names: &[&'static str]) -> Self {
        self.options.separate = names.into();
        self
    }

    /// Gives sandwich standard errors (White, 1982), which stay right if the noise does not have
    /// the declared distribution. They cost two passes for each parameter.
    pub fn with_robust_errors(mut self) -> Self {
        self.options.is_robust = true;
        self
    }

    /// Stops after this many iterations from each start. The default is 200, and 10 more for each
    /// parameter. Iterated filtering takes them all: by default 50, and up to twice as many again
    /// while the likelihood rises.
    pub fn with_iterations(mut self, iterations: usize) -> Self {
        self.options.iterations = Some(iterations);
        self
    }

    /// Stops when the log-likelihood has less than this left to gain. The default is 10⁻⁶.
    /// Iterated filtering judges its result by it, and by default allows 1.
    pub fn with_tolerance(mut self, tolerance: f64) -> Self {
        self.options.tolerance = Some(tolerance);
        self
    }

    /// For iterated filtering: makes the parameters' random walk this many times as wide as it
    /// would choose.
    pub fn with_perturbation(mut self, factor: f64) -> Self {
        self.options.perturbation = factor;
        self
    }

    /// For iterated filtering: estimates the final likelihood from this many filters. The default
    /// is 10.
    pub fn with_replicates(mut self, replicates: usize) -> Self {
        self.options.replicates = replicates;
        self
    }

    /// Calls `callback` after each iteration.
    pub fn with_progress(mut self, callback: impl FnMut(Progress) + 'a) -> Self {
        self.monitor.progress = Reporter::new(callback);
        self
    }

    /// Ends the work soon after `flag` is set, from any thread or from the progress callback. The
    /// result is the best so far, and has not `converged`.
    pub fn with_stop(mut self, flag: &'a AtomicBool) -> Self {
        self.monitor.stop = Some(flag);
        self
    }
}

impl<M> Options<M> {
    pub fn check(&self) -> Result<(), Error> {
        if let Some(tolerance) = self.tolerance.filter(|&tolerance| !(tolerance > 0.0)) {
            return Err(Error::out_of_range("the tolerance", tolerance, "above 0"));
        }
        if !(self.perturbation > 0.0 && self.perturbation.is_finite()) {
            return Err(Error::out_of_range(
                "the perturbation",
                self.perturbation,
                "finite and above 0",
            ));
        }
        let counts = [("starts", self.starts.unwrap_or(1), 1), ("replicates", self.replicates, 2)];
        match counts.into_iter().find(|(_, found, needed)| found < needed) {
            Some((quantity, found, needed)) => {
                Err(Error::TooLittleData { quantity, needed, found })
            }
            None => Ok(()),
        }
    }
}
