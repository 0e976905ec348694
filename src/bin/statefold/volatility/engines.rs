//! Choosing parameters and an engine, and running it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use statefold::Heap;
use statefold::chain::Dense;
use statefold::grid::RowMatching;
use statefold::learn::{Fitting, Learning};
use statefold::model::Progress;
use statefold::models::StochVol;
use statefold::particle::Mode;
use statefold::prelude::*;
use statefold::switching::Training;

use super::Options;
use super::saved::Model;
use crate::health::complaints;
use crate::output::{progress, say};
use crate::{Result, parameters};

const PARTICLES: usize = 1024;
/// The particle smoother keeps 24 kB for each step.
const MAX_PARTICLE_SMOOTHING: usize = 100_000;
/// A return of more predicted standard deviations than this is flagged.
const SURPRISE: f64 = 10.0;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    /// A grid that is sized to be all but exact
    Grid,
    /// A switching model with 7 regimes, trained on simulations
    Switching,
    /// A guided filter with 1024 particles
    Particle,
    /// 10,000 particles that learn the parameters as they go
    Online,
}

pub struct Results {
    pub model: Model,
    /// The parameters' standard errors, or their posterior deviations.
    pub errors: Option<Vec<f64>>,
    /// The log-variance's mean and standard deviation at each step.
    pub states: Vec<(f64, f64)>,
    pub log_likelihood: f64,
    /// What is wrong at each step where something is.
    pub flagged: BTreeMap<usize, Vec<&'static str>>,
    /// Whether the filter's health said `out_of_range` at some step.
    left_range: bool,
}

fn state(estimate: &Estimate<f64, 1>) -> (f64, f64) {
    (estimate.mean[0], estimate.covariance[0].sqrt())
}

impl Results {
    fn flag(&mut self, step: usize, reasons: impl Iterator<Item = &'static str>) {
        for reason in reasons {
            let known = self.flagged.entry(step).or_default();
            known.extend((!known.contains(&reason)).then_some(reason));
        }
    }

    fn filter(&mut self, filter: &mut dyn Filter<f64, 1, 1>, returns: &[[f64; 1]]) -> Result {
        let (mut report, mut expected, mut done) =
            (progress("filtering"), f64::INFINITY, Progress::default());
        (self.states, self.flagged, self.left_range, done.total) =
            (Vec::with_capacity(returns.len()), BTreeMap::new(), false, returns.len());
        for (step, &[y]) in returns.iter().enumerate() {
            let estimate = filter.step([y])?;
            let surprise = (y * y > SURPRISE * SURPRISE * expected && estimate.health.is_sound())
                .then_some("the return is over 10 times the volatility before it");
            self.flag(step, complaints(estimate.health).chain(surprise));
            self.left_range |= estimate.health.out_of_range;
            self.states.push(state(&estimate));
            expected = (estimate.mean[0] + estimate.covariance[0] / 2.0).exp();
            if step % 1024 == 0 {
                done.done = step;
                report(done);
            }
        }
        self.log_likelihood = filter.log_likelihood();
        Ok(())
    }

    fn smooth(&mut self, smoother: &dyn Smoother<f64, 1, 1>, returns: &[[f64; 1]]) -> Result {
        let estimates = smoother.smooth(returns)?.estimates;
        self.states = estimates.iter().map(state).collect();
        for (step, estimate) in estimates.iter().enumerate() {
            self.flag(step, complaints(estimate.health));
        }
        Ok(())
    }

    /// Spaces the nodes by the shocks' size, and widens the grid while the data leans on its edge.
    fn run_grid(&mut self, returns: &[[f64; 1]], smooth: bool) -> Result {
        let model = self.model.parameters;
        let (deviation, spacing) =
            (model.sigma() / (1.0 - model.phi().powi(2)).sqrt(), (1.4 * model.sigma()).min(0.4));
        let mut smoother = None;
        for reach in [6.0, 12.0, 24.0, 48.0] {
            let nodes = (2.0 * reach * deviation / spacing) as usize + 1;
            smoother = Some(match nodes {
                ..=64 => self.on_grid::<64>(returns, 64, reach),
                65..=256 => self.on_grid::<256>(returns, nodes, reach),
                _ => self.on_grid::<1024>(returns, nodes.min(1024), reach),
            }?);
            if nodes >= 1024 || !self.left_range {
                break;
            }
        }
        smoother.filter(|_| smooth).map_or(Ok(()), |smoother| self.smooth(&*smoother, returns))
    }

    fn on_grid<const N: usize>(
        &mut self,
        returns: &[[f64; 1]],
        nodes: usize,
        reach: f64,
    ) -> Result<Box<dyn Smoother<f64, 1, 1>>> {
        let grid = self.model.parameters.grid_in::<Dense<f64, N, Heap>>(
            RowMatching::new().with_shape(&[nodes]).with_reach(reach),
        )?;
        self.filter(&mut grid.filter(), returns)?;
        Ok(Box::new(grid.filter().smoother()))
    }
}

pub fn estimate(options: &Options, loaded: Option<Model>, returns: &[[f64; 1]]) -> Result<Results> {
    let engine =
        options.engine.or(loaded.as_ref().map(|model| model.engine)).unwrap_or(Engine::Grid);
    if engine == Engine::Particle && options.smooth && returns.len() > MAX_PARTICLE_SMOOTHING {
        return Err(format!("the particle smoother takes at most {MAX_PARTICLE_SMOOTHING} returns; use --engine grid").into());
    }
    let ((parameters, fixed), switching) = match loaded {
        Some(model) => ((model.parameters, vec!["mu", "phi", "sigma"]), model.switching),
        None => (parameters::apply(&StochVol::new(0.0, 0.9, 0.3)?, &options.params)?, None),
    };
    let mut results = Results {
        model: Model { engine, parameters, switching },
        errors: None,
        states: vec![],
        log_likelihood: 0.0,
        flagged: BTreeMap::new(),
        left_range: false,
    };
    if fixed.len() < 3 && engine != Engine::Online {
        let fitting = Fitting::new()
            .with_start(parameters)
            .with_fixed(&fixed)
            .with_progress(progress("fitting"));
        let fit = StochVol::fit_with(returns, fitting, |model| {
            Ok(model.grid_in::<Dense<f64, 64, Heap>>(RowMatching::new())?.filter())
        })?;
        if !fit.converged || fit.model.sigma() > 5.0 {
            return Err("the likelihood has no sensible maximum, as when many returns are exactly zero or there are very few; give --params".into());
        }
        (results.model.parameters, results.errors) = (fit.model, fit.standard_errors);
    }

    let model = results.model.parameters;
    match engine {
        Engine::Grid => results.run_grid(returns, options.smooth)?,
        Engine::Switching => {
            let train = || {
                model
                    .fit_switching_with(
                        Training::new(options.seed).with_progress(progress("training")),
                    )
                    .map(|trained| trained.model)
            };
            let switching = results.model.switching.take().map_or_else(train, Ok)?;
            results.filter(&mut switching.filter(), returns)?;
            if options.smooth {
                results.smooth(&switching.filter().smoother(), returns)?;
            }
            results.model.switching = Some(switching);
        }
        Engine::Particle => {
            let mut filter =
                model.heap_particle_filter::<PARTICLES>(options.seed).with_proposal(Mode::new());
            results.filter(&mut filter, returns)?;
            if options.smooth {
                results.smooth(&filter.smoother(), returns)?;
            }
        }
        Engine::Online => {
            let mut filter =
                model.learning_filter::<10_000>(Learning::new(options.seed).with_fixed(&fixed))?;
            results.filter(&mut filter, returns)?;
            let learned = filter.parameters()?;
            results.model.parameters = StochVol::from_parameters(learned.mean.into())?;
            results.errors = Some(
                learned.covariance.diagonal().iter().map(|variance| variance.sqrt()).collect(),
            );
            if options.smooth {
                say("smoothing on a grid, with the parameters that were learned by the end");
                results.run_grid(returns, true)?;
            }
        }
    }
    Ok(results)
}
