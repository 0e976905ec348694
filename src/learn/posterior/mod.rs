//! Draws of a model's parameters, and whether to believe them.

mod chain;
mod diagnostics;
mod gibbs;
mod nuts;
mod paths;
mod sampling;

use alloc::{format, string::String, vec::Vec};
use core::fmt;

pub use chain::Sampler;
use diagnostics::diagnose;
pub use paths::PathDraws;
pub use sampling::{SampleExt, Sampling};

use crate::error::checked_fraction;
use crate::model::{Array, Model, Parametric};
use crate::{Error, Number};

/// Chains have mixed if no R-hat is above this, and no effective size below the next.
const MIXED: f64 = 1.01;
const ENOUGH_DRAWS: f64 = 400.0;

/// The result of MCMC. Lists of parameters are in declared order. It displays as a small table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Posterior<M: Parametric> {
    /// Each chain's draws after its warm-up.
    pub chains: Vec<Vec<M::Parameters>>,
    /// The mean over all chains.
    pub mean: Vec<f64>,
    /// The covariance over all chains.
    pub covariance: Vec<Vec<f64>>,
    /// Rank-normalised split R-hat: near 1 if the chains' halves agree in location and in spread.
    pub r_hat: Vec<f64>,
    /// How many independent draws would give as good a centre: the bulk effective size.
    pub effective_sample_size: Vec<f64>,
    /// The same for the worse of the 5% and the 95% quantile.
    pub tail_effective_sample_size: Vec<f64>,
    /// The trajectories of NUTS that diverged after the warm-up.
    pub divergences: usize,
    /// The share of proposals accepted after the warm-up.
    pub acceptance: f64,
    /// For each draw, one of the state at the window's last step.
    states: Vec<M::State>,
    pub(super) window: Window<M>,
    /// What the draws leave out of a model, such as its tables.
    template: Option<M>,
}

/// The last step of the series that was sampled.
#[derive(Clone, Debug)]
pub(crate) struct Window<M: Model> {
    pub index: u64,
    pub observation: M::Observation,
    pub input: M::Input,
}

impl<M: Parametric> Posterior<M> {
    /// `states` follows the `chains` end to end.
    pub(crate) fn new(
        chains: Vec<Vec<M::Parameters>>,
        states: Vec<M::State>,
        window: Window<M>,
        acceptance: f64,
    ) -> Self {
        let column = |k: usize| -> Vec<Vec<f64>> {
            chains.iter().map(|chain| chain.iter().map(|draw| draw.as_ref()[k]).collect()).collect()
        };
        let columns: Vec<_> = (0..M::Parameters::LEN).map(column).collect();
        let (r_hat, effective_sample_size, tail_effective_sample_size) =
            columns.iter().map(|chains| diagnose(chains)).collect();
        let (pooled, count): (Vec<_>, _) =
            (columns.iter().map(|chains| chains.concat()).collect(), states.len() as f64);
        // About the first draw, so that a fixed parameter has exactly its value and no variance.
        let mean: Vec<f64> =
            pooled.iter().map(|x| x[0] + x.iter().map(|v| v - x[0]).sum::<f64>() / count).collect();
        let entry = |i: usize, j: usize| {
            pooled[i]
                .iter()
                .zip(&pooled[j])
                .map(|(a, b)| (a - mean[i]) * (b - mean[j]))
                .sum::<f64>()
                / count
        };
        let covariance =
            (0..mean.len()).map(|i| (0..mean.len()).map(|j| entry(i, j)).collect()).collect();
        Self {
            chains,
            mean,
            covariance,
            r_hat,
            effective_sample_size,
            tail_effective_sample_size,
            divergences: 0,
            acceptance,
            states,
            window,
            template: None,
        }
    }

    fn model(&self, values: M::Parameters) -> Result<M, Error> {
        self.template
            .as_ref()
            .map_or_else(|| M::from_parameters(values), |own| own.with_parameter_values(values))
    }

    /// A sentence for each reason to distrust the draws. The printed summary ends with them.
    pub fn warnings(&self) -> Vec<String> {
        let moving = || (0..self.mean.len()).filter(|&k| self.covariance[k][k] > 0.0);
        let size = |k: usize| self.effective_sample_size[k].min(self.tail_effective_sample_size[k]);
        let (mut warnings, name) = (Vec::new(), |k: usize| M::PARAMETERS[k].name);
        match moving().max_by(|&a, &b| self.r_hat[a].total_cmp(&self.r_hat[b])) {
            None => warnings.push("the chains have not mixed: they never moved".into()),
            Some(k) if self.r_hat[k] > MIXED => warnings.push(format!(
                "the chains have not mixed: R-hat is {:.3} for `{}`, above {MIXED}; take more draws",
                self.r_hat[k],
                name(k)
            )),
            _ => {}
        }
        if let Some(k) = moving()
            .min_by(|&a, &b| size(a).total_cmp(&size(b)))
            .filter(|&k| size(k) < ENOUGH_DRAWS)
        {
            warnings.push(format!(
                "the draws of `{}` are worth only {:.0} independent ones, below {ENOUGH_DRAWS}; take more draws",
                name(k),
                size(k)
            ));
        }
        if self.divergences > 0 {
            warnings.push(format!(
                "{} trajectories diverged, so part of the posterior may be missing; try tighter priors",
                self.divergences
            ));
        }
        warnings
    }

    /// For each parameter, the smallest value with at least `probability` of the draws at or below.
    ///
    /// # Errors
    ///
    /// If `probability` is not in `[0, 1]`.
    pub fn quantile(&self, probability: f64) -> Result<Vec<f64>, Error> {
        let probability = checked_fraction("a quantile's probability", probability)?;
        let column = |k: usize| {
            self.chains.iter().flatten().map(|draw| draw.as_ref()[k]).collect::<Vec<_>>()
        };
        (0..M::Parameters::LEN)
            .map(|k| crate::numeric::quantile(&mut column(k), probability).ok_or(Error::NoEstimate))
            .collect()
    }

    /// The same draws for another parameterisation of the model.
    pub fn map<R>(&self, convert: impl Fn(M::Parameters) -> R::Parameters) -> Posterior<R>
    where
        R: Parametric<State = M::State, Observation = M::Observation, Input = M::Input>,
    {
        let chains = self.chains.iter().map(|chain| chain.iter().copied().map(&convert).collect());
        let Window { index, observation, input } = self.window;
        let mapped = Posterior::new(
            chains.collect(),
            self.states.clone(),
            Window { index, observation, input },
            self.acceptance,
        );
        Posterior { divergences: self.divergences, ..mapped }
    }

    /// One of `count` draws that are spread evenly over all there are.
    pub(super) fn spread_draw(
        &self,
        index: usize,
        count: usize,
    ) -> Result<(M::Parameters, M::State), Error> {
        let place = (index as u128 * self.states.len() as u128 / count as u128) as usize;
        let draw = self.chains.iter().flatten().nth(place).ok_or(Error::NoEstimate)?;
        self.model(*draw)?;
        Ok((*draw, self.states[place]))
    }
}

impl<M: Parametric> fmt::Display for Posterior<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = M::PARAMETERS.iter().map(|parameter| parameter.name.len()).max().unwrap_or(0);
        for (k, parameter) in M::PARAMETERS.iter().enumerate() {
            let (sd, size) = (Number::sqrt(self.covariance[k][k]), self.effective_sample_size[k]);
            write!(f, "{:width$} {:>13.5e} ± {sd:.1e}", parameter.name, self.mean[k])?;
            writeln!(f, "  R-hat {:.3}, worth {size:.0} draws", self.r_hat[k])?;
        }
        write!(
            f,
            "{} chains accepted {:.0}% of their proposals",
            self.chains.len(),
            100.0 * self.acceptance
        )?;
        self.warnings().iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}
