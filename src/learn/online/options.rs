//! The choices in learning on line, and the first cloud.

use alloc::{vec, vec::Vec};
use core::ops::Range;

use crate::dist::{Draws, Noise};
use crate::learn::Posterior;
use crate::learn::parameters::Selection;
use crate::model::{Array, Parametric, Step};
use crate::numeric::{Generator, Stream};
use crate::{Error, Number};

/// How a [`LearningFilter`](super::LearningFilter) chooses each particle's parent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// R-SIS: it never resamples, and so degenerates within some tens of steps. For comparison only.
    Sis,
    /// R-SIR: by weight.
    #[default]
    Sir,
    /// R-APF (Liu and West, 2001): by weight and a look at the coming observation. It is about as
    /// accurate as R-SIR, and slower.
    Apf,
}

#[derive(Clone, Copy, Debug)]
enum Kernel {
    Default,
    Discount(f64),
    Optimal,
}

/// Options for [`learning_filter`](super::LearnExt::learning_filter).
#[derive(Clone, Debug)]
#[must_use]
pub struct Learning<'a, M: Parametric> {
    pub(super) seed: u64,
    pub(super) method: Method,
    pub(super) fixed: Vec<&'static str>,
    kernel: Kernel,
    start: Option<&'a Posterior<M>>,
}

impl<'a, M: Parametric> Learning<'a, M> {
    /// R-SIR from the declared priors, with a discount of `1 - 10 / N` but at least 0.95: the fewer
    /// the particles, the sooner resampling wears their variety down.
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            method: Method::default(),
            fixed: vec![],
            kernel: Kernel::Default,
            start: None,
        }
    }

    /// Chooses parents by this method.
    pub fn with_method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Keeps these parameters at the model's values. A name may be that of a vector or of an entry.
    pub fn with_fixed(self, names: &[&'static str]) -> Self {
        Self { fixed: names.into(), ..self }
    }

    /// Shrinks by `(3 discount - 1) / (2 discount)`. A discount of 1 leaves the parameters still.
    pub fn with_discount(self, discount: f64) -> Self {
        Self { kernel: Kernel::Discount(discount), ..self }
    }

    /// Jitters by the bandwidth that is best for estimating a normal density from `N` points:
    /// `(4 / ((d + 2) N))^(1 / (d + 4))` for `d` parameters. That is much more than the default.
    pub fn with_optimal_bandwidth(self) -> Self {
        Self { kernel: Kernel::Optimal, ..self }
    }

    /// Starts from MCMC on a first window of the series, and expects the observation after it.
    ///
    /// The cloud hardly reaches values that the window made improbable. With vague priors, a
    /// persistent volatility needs some 500 observations; 100 can mislead it for thousands of steps.
    pub fn with_start(self, posterior: &'a Posterior<M>) -> Self {
        Self { start: Some(posterior), ..self }
    }

    pub(super) fn shrinkage(&self, parameters: usize, particles: usize) -> Result<f64, Error> {
        match self.kernel {
            Kernel::Default => Ok(1.5 - 0.5 / (1.0 - 10.0 / particles as f64).max(0.95)),
            Kernel::Discount(discount) if (1.0 / 3.0..=1.0).contains(&discount) => {
                Ok(1.5 - 0.5 / discount)
            }
            Kernel::Discount(other) => {
                Err(Error::out_of_range("the discount", other, "from 1/3 to 1"))
            }
            Kernel::Optimal => {
                let d = parameters as f64;
                let square = Number::powf(4.0 / ((d + 2.0) * particles as f64), 2.0 / (d + 4.0));
                Ok(Number::sqrt(1.0 - square.min(1.0)))
            }
        }
    }

    pub(super) fn draws(&self) -> Draws {
        Generator::for_stream(self.seed, Stream::Training).into()
    }

    pub(super) fn last_step(&self, model: &M) -> Result<Option<Step<M>>, Error> {
        self.start
            .map(|Posterior { window, .. }| {
                Step::new(model, window.index, window.observation, window.input)
            })
            .transpose()
    }

    /// The parameters and the state of one of `count` first particles.
    pub(super) fn particle(
        &self,
        model: &M,
        selection: &Selection,
        (index, count): (usize, usize),
        draws: &mut Draws,
    ) -> Result<(M::Parameters, M::State), Error> {
        if let Some(posterior) = self.start {
            return posterior.spread_draw(index, count);
        }
        // Rejection cuts the priors down to the bounds, and to what the model accepts.
        const ATTEMPTS: usize = 10_000;
        let mut refusal = Error::NoEstimate;
        for _ in 0..ATTEMPTS {
            let mut draw = |c: usize| {
                let (k, parameter) = (selection.column(c), selection.parameter(c));
                if is_probability::<M>(k) {
                    let reason = "a learning filter starts probabilities from a uniform prior; \
                        drop theirs, hold them fixed, or start from a posterior";
                    let declared = M::sample_prior(k, draws);
                    return declared.map_or(Ok(0.0), |_| Err(Error::UnsuitableModel { reason }));
                }
                let tries = (0..ATTEMPTS).map(|_| {
                    M::sample_prior(k, draws).ok_or(Error::NoPrior { name: parameter.name })
                });
                let inside = |value: &Result<f64, Error>| {
                    value.is_ok_and(|v| parameter.bounds.contains(v)) || value.is_err()
                };
                let lost = Error::out_of_range(
                    "a prior's share inside its parameter's bounds",
                    0.0,
                    "above 0.001",
                );
                { tries }
                    .find(inside)
                    .unwrap_or(Err(lost))
                    .map(|value| parameter.bounds.unconstrain(value))
            };
            let point = (0..selection.len()).map(&mut draw).collect::<Result<Vec<_>, _>>()?;
            let mut values = model.parameters();
            values.as_mut().copy_from_slice(&selection.values(&point));
            for run in M::SIMPLICES {
                draw_shares(selection, run.clone(), values.as_mut(), draws);
            }
            match model.with_parameter_values(values) {
                Ok(model) => return Ok((model.parameters(), Array::repeat(Number::of(0.0)))),
                Err(error) => refusal = error,
            }
        }
        Err(refusal)
    }
}

pub(super) fn is_probability<M: Parametric>(parameter: usize) -> bool {
    M::SIMPLICES.iter().any(|run| run.contains(&parameter))
}

/// Shares out, uniformly, what the fixed probabilities of a `run` leave.
fn draw_shares(selection: &Selection, run: Range<usize>, values: &mut [f64], draws: &mut Draws) {
    let (free, fixed): (Vec<_>, Vec<_>) = run.partition(|&k| selection.coordinate_of(k).is_some());
    let left = (1.0 - fixed.iter().map(|&k| values[k]).sum::<f64>()).max(0.0);
    free.iter().for_each(|&k| values[k] = -Number::ln(Noise::<f64>::uniform(draws)));
    let total: f64 = free.iter().map(|&k| values[k]).sum();
    free.iter().for_each(|&k| values[k] = left * (values[k] / total));
}
