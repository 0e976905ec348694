//! Sampling the posterior of any model's parameters.

use alloc::{boxed::Box, vec, vec::Vec};
use core::fmt;

use super::chart::Chart;
use super::metropolis::Walker;
use super::posterior::{Posterior, Window};
use super::space::{default_start, rebuild};
use crate::dist::Draws;
use crate::kalman::Normal;
use crate::model::{Estimate, Filter, Parametric, Progress, Reporter};
use crate::numeric::matrix::from_nalgebra;
use crate::numeric::{Generator, Stream};
use crate::{Error, Real};

/// Samples parameters by adaptive Metropolis, over the likelihood of any filter.
///
/// `filter` builds one from a model and a seed. With a Kalman or a grid filter, which ignore the
/// seed, the chain is exact or nearly so. With a particle filter it is particle marginal
/// Metropolis-Hastings, which is exact for any number of particles; take enough that the
/// log-likelihood varies by about 1 between seeds. With the `rayon` feature, chains run in parallel.
/// Probabilities that have no declared prior get a uniform one.
///
/// ```
/// use statefold::{learn::Sampling, models::StochVol, prelude::*};
///
/// let returns = StochVol::new(-1.0, 0.9, 0.4)?.simulate(300, 1)?.observations;
/// let sampling = Sampling::new(7).with_chains(2).with_draws(300);
/// let posterior = StochVol::<f64>::sample_posterior(&returns, sampling, |model, _| model.grid_filter::<16>())?;
/// assert!(posterior.quantile(0.001)?[0] < -1.0);
/// println!("{posterior}");
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait SampleExt<T: Real, const D: usize, const P: usize, const U: usize>:
    Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
{
    /// Draws from the posterior.
    ///
    /// # Errors
    ///
    /// If an option is invalid, a parameter has no prior, there are no more observations than
    /// parameters or they are all equal, or the filter fails at the start.
    fn sample_posterior<F: Filter<T, D, P, U>>(
        observations: &[[T; P]],
        sampling: Sampling<'_, Self>,
        filter: impl Fn(&Self, u64) -> Result<F, Error> + Sync,
    ) -> Result<Posterior<Self>, Error> {
        let Sampling { seed, chains, draws, warm_up, start, inputs, fixed, prior, mut progress } =
            sampling;
        let (inputs, start) =
            (super::inputs_for(observations.len(), inputs)?, start.map_or_else(default_start, Ok)?);
        let chart = Chart::new(&start, &fixed, (observations, &inputs))?;
        for (quantity, found, needed) in [
            ("chains", chains, 1),
            ("draws", draws, 4),
            ("parameters that are not fixed", chart.len(), 1),
        ] {
            if found < needed {
                return Err(Error::TooLittleData { quantity, needed, found });
            }
        }
        super::check_data(observations, chart.len())?;

        let target = |point: &[f64], draws: &mut Draws| {
            let values = chart.values(point);
            let model = rebuild(&start, &values)?;
            let declared = |&k: &usize| {
                let uniform = Self::SIMPLICES.iter().any(|run| run.contains(&k)).then_some(0.0);
                Self::prior_log_density(k, values[k])
                    .or(uniform)
                    .ok_or(Error::NoPrior { name: Self::PARAMETERS[k].name })
            };
            let log_prior = prior.as_ref().map_or_else(
                || chart.learned.iter().map(declared).sum(),
                |prior| Ok(prior(&model)),
            )?;
            if !log_prior.is_finite() {
                return Err(Error::out_of_range(
                    "the prior's log-density at the start",
                    log_prior,
                    "finite",
                ));
            }
            let (mut filter, mut last) = (filter(&model, draws.bits())?, Estimate::default());
            filter.__stop_recovering();
            for (&y, &u) in observations.iter().zip(&*inputs) {
                last = filter.step_with(y, u)?;
            }
            let law = Normal::new(last.mean.into(), &from_nalgebra(&last.covariance));
            let state = law.sample_leading::<D>(draws).map(T::to_f64);
            Ok((filter.log_likelihood() + log_prior + chart.log_volume(point), state.into()))
        };

        let warm_up = warm_up.unwrap_or(draws.max(500));
        let walker = |n: usize| {
            Walker::new(
                &target,
                &chart.start(),
                warm_up,
                Generator::for_part(seed, Stream::Chain, n as u64).into(),
            )
        };
        let mut walkers = (0..chains).map(walker).collect::<Result<Vec<_>, _>>()?;
        progress.expect((warm_up + draws).div_ceil(ROUND));
        for done in (0..warm_up + draws).step_by(ROUND) {
            crate::parallel::shares(&mut walkers, &|walkers| {
                for walker in walkers {
                    (done..(warm_up + draws).min(done + ROUND))
                        .for_each(|_| walker.advance(&target));
                }
            });
            progress.advance();
        }

        let parameters = |(point, _): &(Vec<f64>, _)| {
            rebuild(&start, &chart.values(point)).map(|model| model.parameters())
        };
        let kept = walkers
            .iter()
            .map(|walker| walker.kept.iter().map(parameters).collect())
            .collect::<Result<_, _>>()?;
        let states = walkers
            .iter()
            .flat_map(|walker| &walker.kept)
            .map(|(_, x)| core::array::from_fn(|d| T::of(x[d])));
        let (last, accepted) =
            (observations.len() - 1, walkers.iter().map(|walker| walker.accepted).sum::<usize>());
        let window =
            Window { index: last as u64, observation: observations[last], input: inputs[last] };
        Ok(Posterior::new(
            kept,
            states.collect(),
            window,
            accepted as f64 / (chains * draws) as f64,
        ))
    }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize> SampleExt<T, D, P, U> for M where
    M: Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
{
}

/// Iterations between reports of progress.
const ROUND: usize = 20;

type Prior<'a, M> = dyn Fn(&M) -> f64 + Sync + 'a;

/// Options for [`sample_posterior`](SampleExt::sample_posterior).
#[must_use]
pub struct Sampling<'a, M: Parametric> {
    seed: u64,
    chains: usize,
    draws: usize,
    warm_up: Option<usize>,
    start: Option<M>,
    inputs: Option<&'a [M::Input]>,
    fixed: Vec<&'static str>,
    prior: Option<Box<Prior<'a, M>>>,
    progress: Reporter<'a>,
}

impl<'a, M: Parametric> Sampling<'a, M> {
    /// Four chains of 1000 draws, under the declared priors.
    pub fn new(seed: u64) -> Self {
        let (fixed, progress) = (vec![], Reporter::default());
        Self {
            seed,
            chains: 4,
            draws: 1000,
            warm_up: None,
            start: None,
            inputs: None,
            fixed,
            prior: None,
            progress,
        }
    }

    /// Runs this many chains.
    pub fn with_chains(self, chains: usize) -> Self {
        Self { chains, ..self }
    }

    /// Keeps this many draws from each chain.
    pub fn with_draws(self, draws: usize) -> Self {
        Self { draws, ..self }
    }

    /// First tunes each chain for this many iterations: by default as many as it keeps, or 500.
    pub fn with_warm_up(self, iterations: usize) -> Self {
        Self { warm_up: Some(iterations), ..self }
    }

    /// Starts around this model's parameters, and not around the declared defaults.
    pub fn with_start(self, model: M) -> Self {
        Self { start: Some(model), ..self }
    }

    /// Gives the inputs of each step.
    pub fn with_inputs(self, inputs: &'a [M::Input]) -> Self {
        Self { inputs: Some(inputs), ..self }
    }

    /// Keeps these parameters at the start's values. A name may be that of a vector or of an entry.
    pub fn with_fixed(self, names: &[&'static str]) -> Self {
        Self { fixed: names.into(), ..self }
    }

    /// Takes the prior's log-density, up to a constant, from this function and not the declaration.
    pub fn with_prior(self, log_density: impl Fn(&M) -> f64 + Sync + 'a) -> Self {
        Self { prior: Some(Box::new(log_density)), ..self }
    }

    /// Calls `callback` after every 20 iterations.
    pub fn with_progress(self, callback: impl FnMut(Progress) + 'a) -> Self {
        Self { progress: Reporter::new(callback), ..self }
    }
}

impl<M: Parametric> fmt::Debug for Sampling<'_, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} chains of {} draws from seed {}", self.chains, self.draws, self.seed)
    }
}
