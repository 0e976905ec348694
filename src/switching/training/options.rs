//! The choices in training.

use crate::Error;
use crate::model::{Progress, Reporter};
use crate::switching::Transform;

/// How a switching model is fitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TrainingMethod {
    /// Gradient descent on the filter's own error. The result also has the faster filter.
    Tuning,
    /// The paper's expectation-maximisation, of the likelihood of the states and the observations.
    Em,
}

/// Where the regimes come from at first. Columns are standardised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// k-means on the states alone, which suits volatility.
    States,
    /// k-means on the states and the observations.
    Joint,
    /// A Markov chain along the direction of the state that the observations tell most about.
    /// Tuning tries it unasked; EM cannot start from it.
    Chain,
}

/// Options for [`fit_switching_with`](super::SwitchingExt::fit_switching_with).
///
/// Whatever is left open among the method, the start, the lagged terms and the restarts is settled
/// by the filter's error on the last fifth of the data. An option of EM's chooses that method.
#[derive(Debug)]
#[must_use]
pub struct Training<'a> {
    pub(super) seed: u64,
    pub(super) method: Option<TrainingMethod>,
    pub(super) samples: Option<usize>,
    pub(super) iterations: usize,
    pub(super) tolerance: f64,
    pub(super) restarts: usize,
    pub(super) start: Option<Start>,
    pub(super) lagged: Option<bool>,
    pub(super) transform: Transform,
    pub(super) progress: Reporter<'a>,
}

impl<'a> Training<'a> {
    /// The defaults. `seed` drives the simulation and the clustering.
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            method: None,
            samples: None,
            iterations: 20,
            tolerance: 1e-6,
            restarts: 0,
            start: None,
            lagged: None,
            transform: Transform::Identity,
            progress: Reporter::default(),
        }
    }

    /// Uses only this method.
    pub fn with_method(self, method: TrainingMethod) -> Self {
        Self { method: Some(method), ..self }
    }

    /// Simulates this many steps of a model. The default is 600,000, or 20,000 for EM, which needs
    /// more beyond ten regimes.
    pub fn with_samples(self, samples: usize) -> Self {
        Self { samples: Some(samples), ..self }
    }

    /// Stops after this many iterations of EM. The default is 20.
    pub fn with_iterations(self, iterations: usize) -> Self {
        Self { iterations, ..self.with_method(TrainingMethod::Em) }
    }

    /// Stops EM when the objective per step changes by less than this. The default is 10⁻⁶.
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self.with_method(TrainingMethod::Em) }
    }

    /// Has EM also try this many other clusterings for each start. The default is 0.
    pub fn with_restarts(self, restarts: usize) -> Self {
        Self { restarts, ..self.with_method(TrainingMethod::Em) }
    }

    /// Has EM use only this start.
    pub fn with_start(self, start: Start) -> Self {
        Self { start: Some(start), ..self.with_method(TrainingMethod::Em) }
    }

    /// Includes or leaves out EM's regressions on the previous observation.
    pub fn with_lagged_terms(self, lagged: bool) -> Self {
        Self { lagged: Some(lagged), ..self.with_method(TrainingMethod::Em) }
    }

    /// Transforms the observations, in training and in the trained model's filters.
    pub fn with_transform(self, transform: Transform) -> Self {
        Self { transform, ..self }
    }

    /// Calls `callback` after each iteration or round.
    pub fn with_progress(self, callback: impl FnMut(Progress) + 'a) -> Self {
        Self { progress: Reporter::new(callback), ..self }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if !(self.tolerance >= 0.0) {
            return Err(Error::out_of_range("the tolerance", self.tolerance, "at least 0"));
        }
        if self.start == Some(Start::Chain) {
            return Err(Error::UnsuitableModel {
                reason: "EM cannot start from a chain; leave the start open, and tuning tries it",
            });
        }
        self.transform.check()
    }
}
