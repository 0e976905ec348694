//! The choices in maximum likelihood.

use alloc::{vec, vec::Vec};

use crate::Error;
use crate::model::{Parametric, Progress, Reporter};

/// Options for [`fit_with`](super::FitExt::fit_with) and
/// [`fit_iterated_with`](super::IterateExt::fit_iterated_with).
#[derive(Debug)]
#[must_use]
pub struct Fitting<'a, M: Parametric> {
    pub(super) start: Option<M>,
    pub(super) inputs: Option<&'a [M::Input]>,
    pub(super) fixed: Vec<&'static str>,
    pub(super) starts: Option<usize>,
    pub(super) iterations: Option<usize>,
    pub(super) tolerance: Option<f64>,
    pub(super) perturbation: f64,
    pub(super) replicates: usize,
    pub(super) progress: Reporter<'a>,
}

impl<M: Parametric> Default for Fitting<'_, M> {
    fn default() -> Self {
        Self {
            start: None,
            inputs: None,
            fixed: vec![],
            starts: None,
            iterations: None,
            tolerance: None,
            perturbation: 1.0,
            replicates: 10,
            progress: Reporter::default(),
        }
    }
}

impl<'a, M: Parametric> Fitting<'a, M> {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts from this model's parameters, and keeps whatever else it holds, such as tables.
    pub fn with_start(self, model: M) -> Self {
        Self { start: Some(model), ..self }
    }

    /// Climbs from this many starts, and keeps the highest maximum. Those after the first are
    /// scattered about it, in the same way on every run.
    ///
    /// By default, a model with regimes and no [given start](Self::with_start) is climbed until
    /// three starts agree. Any other gets one start, or four if the first leaves a doubt.
    /// Iterated filtering takes one.
    pub fn with_starts(self, count: usize) -> Self {
        Self { starts: Some(count), ..self }
    }

    /// Gives the inputs of each step.
    pub fn with_inputs(self, inputs: &'a [M::Input]) -> Self {
        Self { inputs: Some(inputs), ..self }
    }

    /// Keeps these parameters at the start's values. A name may be that of a vector or of an entry.
    pub fn with_fixed(self, names: &[&'static str]) -> Self {
        Self { fixed: names.into(), ..self }
    }

    /// Stops after this many iterations from each start. The default is 200. Iterated filtering
    /// takes them all: by default 50, and up to twice as many again while the likelihood rises.
    pub fn with_iterations(self, iterations: usize) -> Self {
        Self { iterations: Some(iterations), ..self }
    }

    /// Stops when the log-likelihood has less than this left to gain. The default is 10⁻⁶.
    /// Iterated filtering judges its result by it, and by default allows 1.
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    /// For iterated filtering: makes the parameters' random walk this many times as wide as it
    /// would choose.
    pub fn with_perturbation(self, factor: f64) -> Self {
        Self { perturbation: factor, ..self }
    }

    /// For iterated filtering: estimates the final likelihood from this many filters. The default
    /// is 10.
    pub fn with_replicates(self, replicates: usize) -> Self {
        Self { replicates, ..self }
    }

    /// Calls `callback` after each iteration.
    pub fn with_progress(self, callback: impl FnMut(Progress) + 'a) -> Self {
        Self { progress: Reporter::new(callback), ..self }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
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
