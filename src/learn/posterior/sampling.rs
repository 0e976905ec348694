//! Sampling the posterior of any model's parameters.

use alloc::{boxed::Box, vec, vec::Vec};
use core::cell::RefCell;
use core::fmt;
use core::sync::atomic::AtomicBool;

use nalgebra::DMatrix;

use super::chain::{Chain, Draw, Sampler, Transition};
use super::{Posterior, Window};
use crate::dist::Draws;
use crate::kalman::Normal;
use crate::learn::fit::{REVISIONS, default_iterations};
use crate::learn::likelihood::{Data, Extent, Layout, Pass, Series, boxed, make_pass};
use crate::learn::optimise::{Monitor, Objective, Starts, Verdict, search};
use crate::learn::parameters::{Selection, Transform, default_start, rebuild};
use crate::model::{Estimate, Filter, Health, Parametric, Progress, Reporter};
use crate::numeric::matrix::from_nalgebra;
use crate::numeric::{Generator, Stream};
use crate::{Error, Real};

/// Samples parameters over the likelihood of any filter: by NUTS if that has exact gradients, and
/// otherwise by Metropolis. Unless the filter is random, the chains start from the posterior's mode
/// and its curvature.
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
        let Sampling {
            seed,
            chains,
            draws,
            warm_up,
            start,
            inputs,
            fixed,
            prior,
            sampler,
            mut monitor,
        } = sampling;
        let mut series = Series::<Self>::new(observations);
        series.inputs = inputs;
        let (data, is_given) = ([Data::new(&series)?], start.is_some());
        let start = start.map_or_else(default_start, Ok)?;
        let transform = Transform::new(&start, &fixed, (observations, &data[0].inputs))?;
        let layout = Layout { is_density: true, ..Layout::new::<Self>(transform, 1, &[]) };
        let (size, free) = (layout.axes.len(), Selection::new(&start, &fixed)?);
        for (quantity, found, needed) in
            [("chains", chains, 1), ("draws", draws, 4), ("parameters that are not fixed", size, 1)]
        {
            if found < needed {
                return Err(Error::TooLittleData { quantity, needed, found });
            }
        }
        let extent = Extent::new(&data, size)?;
        let posterior = |data: &Data<'_, T, P, U>,
                         values: &[f64],
                         seed: u64,
                         mut pass: Pass<'_>| {
            let slopes =
                if let Pass::Slopes(slopes) = &mut pass { Some(&mut **slopes) } else { None };
            let prior = log_prior(
                (&start, prior.as_deref()),
                (&layout.transform.learned, &free),
                values,
                slopes,
            )?;
            let (value, is_exact) =
                make_pass((&start, values), &|model| boxed(|| filter(model, seed)), data, pass)?;
            Ok::<_, Error>((value + prior, is_exact))
        };

        let ([data], mut own) = (data.map(RefCell::new), Monitor::default());
        let passes = |_, values: &[f64], pass: Pass<'_>| posterior(&data.borrow(), values, 0, pass);
        own.stop = monitor.stop;
        let objective = &mut Objective {
            layout: &layout,
            passes: &passes,
            extent: &extent,
            monitor: &mut own,
            roughness: 0.0,
        };
        let (mut centre, mut root) = (objective.feasible_start(is_given)?, None);
        let values = layout.values(0, centre.x.as_slice());
        let [a, b] = [0, 1].map(|seed| {
            posterior(&data.borrow(), &values, seed, Pass::Steps(&mut |_, _: &Health| ()))
        });
        if a != b && !is_given {
            objective.roughness = 1.0;
            centre = objective.scale_to_data(centre);
        }
        for _ in 0..if a == b { REVISIONS } else { 0 } {
            let (mode, verdict, _) =
                search(objective, centre.clone(), Starts::Given, (1e-3, default_iterations(size)));
            // Without a mode, as under a flat prior, the search may have gone anywhere.
            if !matches!(verdict, Verdict::Maximum { .. }) {
                break;
            }
            let is_regular = matches!(verdict, Verdict::Maximum { is_regular: true, .. })
                && mode.basis.is_square();
            let diagonal = || DMatrix::from_diagonal(&mode.widths.clone().into());
            (root, centre) =
                (Some(if is_regular { mode.basis.clone() } else { diagonal() }), mode.point);
            let model = rebuild(&start, &layout.values(0, centre.x.as_slice()))?;
            if !data.borrow_mut().screen(&mut *boxed(|| filter(&model, 0))?)? {
                break;
            }
            centre = objective.evaluate(centre.x, false)?;
        }
        let data = &*data.borrow();
        let evaluate = |point: &[f64], seed: u64, gradient: Option<&mut [f64]>| {
            layout.evaluate(&|_, values, pass| posterior(data, values, seed, pass), point, gradient)
        };
        let sampler = match (
            sampler,
            evaluate(centre.x.as_slice(), 0, Some(&mut vec![0.0; size]))?.1,
        ) {
            (Some(Sampler::Nuts), false) => {
                return Err(Error::UnsuitableModel {
                    reason: "NUTS needs a filter with exact gradients; use `Sampler::Metropolis`",
                });
            }
            (chosen, is_exact) => {
                chosen.unwrap_or(if is_exact { Sampler::Nuts } else { Sampler::Metropolis })
            }
        };
        let warm_up =
            warm_up.unwrap_or(if sampler == Sampler::Nuts { 300 } else { draws.max(500) });
        let target = |point: &[f64], seed, gradient: Option<&mut [f64]>| {
            evaluate(point, seed, gradient).map(|found| found.0)
        };
        let chain = |n: usize| {
            let draws = Generator::for_part(seed, Stream::Chain, n as u64).into();
            Ok((
                Chain::new(&target, (&centre.x, root.as_ref()), (sampler, warm_up), draws)?,
                vec![],
            ))
        };
        let mut chains = (0..chains).map(chain).collect::<Result<Vec<(_, Vec<_>)>, Error>>()?;

        // A draw's parameters, and the belief about the last state that its own filter has.
        let complete = |Draw { point, seed, .. }: &Draw| {
            let model = rebuild(&start, &layout.values(0, point.as_slice()))?;
            let (mut filter, mut last) = (boxed(|| filter(&model, *seed))?, Estimate::default());
            filter.__stop_recovering();
            for (&y, &u) in data.readings.iter().zip(&*data.inputs) {
                last = filter.__step_ungated(y, u)?;
            }
            Ok::<_, Error>((
                model.parameters(),
                Normal::new(last.mean.into(), &from_nalgebra(&last.covariance)),
            ))
        };
        let transition: Transition = match sampler {
            Sampler::Metropolis => Chain::walk,
            Sampler::Nuts => super::nuts::transition,
        };
        monitor.progress.expect((warm_up + draws).div_ceil(ROUND));
        for done in (0..warm_up + draws).step_by(ROUND) {
            if monitor.is_stopped() {
                break;
            }
            crate::parallel::shares(&mut chains, &|chains| {
                for (chain, completed) in chains {
                    (done..(warm_up + draws).min(done + ROUND))
                        .for_each(|_| chain.advance(&target, transition));
                    for n in completed.len()..chain.kept.len() {
                        let is_repeated = n > 0 && chain.kept[n] == chain.kept[n - 1];
                        completed.push(if is_repeated {
                            Clone::clone(&completed[n - 1])
                        } else {
                            complete(&chain.kept[n])
                        });
                    }
                }
            });
            monitor.progress.advance();
        }
        if let found @ ..4 = chains[0].1.len() {
            return Err(Error::TooLittleData {
                quantity: "draws before the stop",
                needed: 4,
                found,
            });
        }

        let (mut kept, mut states, mut accepted, mut divergences) = (vec![], vec![], 0.0, 0);
        let mut noise = Draws::from(Generator::for_stream(seed, Stream::Smoother));
        for (chain, completed) in chains {
            let (values, laws): (Vec<_>, Vec<_>) =
                completed.into_iter().collect::<Result<_, _>>()?;
            states.extend(laws.iter().map(|law| law.sample_leading::<D>(&mut noise)));
            kept.push(values);
            (accepted, divergences) = (accepted + chain.accepted, divergences + chain.divergences);
        }
        let (last, acceptance) = (observations.len() - 1, accepted / states.len() as f64);
        let window = Window {
            index: last as u64,
            observation: observations[last],
            input: data.inputs[last],
        };
        Ok(Posterior {
            divergences,
            template: Some(start.clone()),
            ..Posterior::new(kept, states, window, acceptance)
        })
    }
}

/// The log-density of the `given` prior, or else of those declared for the `learned` parameters. Its
/// slopes are differences, which cost no pass over the data.
fn log_prior<M: Parametric>(
    (start, given): (&M, Option<&Prior<'_, M>>),
    (learned, free): (&[usize], &Selection),
    values: &[f64],
    slopes: Option<&mut [f64]>,
) -> Result<f64, Error> {
    let part = |values: &[f64], parameters: &[usize]| match given {
        Some(prior) => rebuild(start, values).map(|model| prior(&model)),
        None => (parameters.iter())
            .map(|&k| {
                let uniform = || M::SIMPLICES.iter().any(|run| run.contains(&k)).then_some(0.0);
                M::prior_log_density(k, values[k])
                    .or_else(uniform)
                    .ok_or(Error::NoPrior { name: M::PARAMETERS[k].name })
            })
            .sum(),
    };
    let value = part(values, learned)?;
    if !value.is_finite() {
        return Err(Error::out_of_range("the prior's log-density at the start", value, "finite"));
    }
    let (Some(slopes), mut moved) = (slopes, values.to_vec()) else { return Ok(value) };
    for &k in learned {
        let (spacing, places) =
            (1e-7 * values[k].abs(), free.coordinate_of(k).map_or(&[][..], |c| free.places(c)));
        let [up, down, _] = [spacing, -spacing, 0.0].map(|by| {
            places.iter().for_each(|&place| moved[place] = values[place] + by);
            if by == 0.0 { 0.0 } else { part(&moved, &[k]).unwrap_or(f64::NAN) }
        });
        // Any slope that depends on the point alone leaves a chain exact.
        slopes[k] +=
            Some((up - down) / (2.0 * spacing)).filter(|slope| slope.is_finite()).unwrap_or(0.0);
    }
    Ok(value)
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
    sampler: Option<Sampler>,
    monitor: Monitor<'a>,
}

impl<'a, M: Parametric> Sampling<'a, M> {
    /// Four chains of 1000 draws, under the declared priors.
    pub fn new(seed: u64) -> Self {
        let (fixed, monitor) = (vec![], Monitor::default());
        Self {
            seed,
            chains: 4,
            draws: 1000,
            warm_up: None,
            start: None,
            inputs: None,
            fixed,
            prior: None,
            sampler: None,
            monitor,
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

    /// First tunes each chain for this many iterations: by default 300 for NUTS, and for Metropolis
    /// as many as it keeps, or 500.
    pub fn with_warm_up(self, iterations: usize) -> Self {
        Self { warm_up: Some(iterations), ..self }
    }

    /// Looks for the mode from this model's parameters, and not from the declared defaults.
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
    pub fn with_progress(mut self, callback: impl FnMut(Progress) + 'a) -> Self {
        self.monitor.progress = Reporter::new(callback);
        self
    }

    /// Ends the work soon after `flag` is set, from any thread or from the progress callback. The
    /// result has the draws so far, and is an error if there are fewer than 4.
    pub fn with_stop(mut self, flag: &'a AtomicBool) -> Self {
        self.monitor.stop = Some(flag);
        self
    }

    /// Moves by this sampler.
    pub fn with_sampler(self, sampler: Sampler) -> Self {
        Self { sampler: Some(sampler), ..self }
    }
}

impl<M: Parametric> fmt::Debug for Sampling<'_, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} chains of {} draws from seed {}", self.chains, self.draws, self.seed)
    }
}
