//! Choosing parameters and an engine, and running it.

use std::collections::BTreeMap;

use statefold::Heap;
use statefold::chain::Dense;
use statefold::learn::Fitting;
use statefold::model::Progress;
use statefold::prelude::*;
use statefold::running::{Coverage, Diagnostics, Report};

use super::Options;
use super::family::{Engine, Family, Gridded, Kind, Member, each};
use super::running::{self, Running};
use super::saved::Model;
use crate::Result;
use crate::health::complaints;
use crate::output::{progress, say};

/// The particle smoother keeps 24 kB for each step.
const MAX_PARTICLE_SMOOTHING: usize = 100_000;

pub struct Results {
    pub model: Model,
    /// The parameters' standard errors, or their posterior deviations.
    pub errors: Option<Vec<f64>>,
    /// The log-variance's mean and standard deviation at each step.
    pub states: Vec<(f64, f64)>,
    pub log_likelihood: f64,
    /// What is wrong at each step where something is.
    pub flagged: BTreeMap<usize, Vec<&'static str>>,
    pub risk: Option<Risk>,
    pub report: Option<Report<1>>,
    /// Whether the filter's health said `out_of_range` at some step.
    left_range: bool,
}

pub struct Risk {
    /// The quantile and the shortfall that were forecast for each return, and for the one to come.
    pub tails: Vec<[f64; 2]>,
    pub coverage: Coverage,
}

pub fn state(estimate: &Estimate<f64, 1>) -> (f64, f64) {
    (estimate.mean[0], estimate.covariance[0].sqrt())
}

impl Results {
    fn flag(&mut self, step: usize, reasons: impl Iterator<Item = &'static str>) {
        for reason in reasons {
            let known = self.flagged.entry(step).or_default();
            known.extend((!known.contains(&reason)).then_some(reason));
        }
    }

    fn filter(
        &mut self,
        filter: &mut dyn Running,
        returns: &[[f64; 1]],
        options: &Options,
    ) -> Result {
        let (mut report, mut variance, mut done) =
            (progress("filtering"), None, Progress::default());
        (self.states, self.flagged, self.left_range, done.total) =
            (Vec::with_capacity(returns.len()), BTreeMap::new(), false, returns.len());
        let start = |level| {
            Result::Ok(Risk { tails: vec![filter.tail(level)?], coverage: Coverage::new(level)? })
        };
        self.risk = options.risk.map(start).transpose()?;
        let mut diagnostics =
            options.diagnose.then(|| Diagnostics::new(options.risk.unwrap_or(0.01))).transpose()?;
        for (step, &[y]) in returns.iter().enumerate() {
            let estimate = filter.step(y, diagnostics.as_mut())?;
            self.flag(step, running::faults(y, variance, &estimate));
            self.left_range |= estimate.health.out_of_range;
            self.states.push(state(&estimate));
            variance = Some(running::variance(&estimate));
            if let Some(Risk { tails, coverage }) = &mut self.risk {
                if !y.is_nan() {
                    coverage.record(y < tails[step][0]);
                }
                tails.push(filter.tail(coverage.level())?);
            }
            if step % 64 == 0 {
                done.done = step;
                report(done);
            }
        }
        (self.log_likelihood, self.report) =
            (filter.log_likelihood(), diagnostics.map(|own| own.report()));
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

    /// Widens the grid while the data leans on its edge.
    fn run_grid(&mut self, returns: &[[f64; 1]], options: &Options) -> Result<Box<dyn Running>> {
        let mut reach = 6.0;
        loop {
            let mut filter = running::grid(self.model.family, reach)?;
            self.filter(&mut *filter, returns, options)?;
            if !self.left_range
                || reach >= 48.0
                || running::nodes_for(self.model.family, reach)
                    == running::most_nodes(self.model.family)
            {
                return Ok(filter);
            }
            reach *= 2.0;
        }
    }

    fn fit(&mut self, returns: &[[f64; 1]], fixed: &[&'static str]) -> Result {
        let converged;
        (self.model.family, self.errors, converged) = each!(self.model.family, start => {
            let fitting = Fitting::new().with_start(start).with_fixed(fixed).with_progress(progress("fitting"));
            let fit = FitExt::fit_with(returns, fitting, |model| {
                Ok(model.grid_in::<Dense<f64, 64, Heap>>(model.discretiser(None))?.filter())
            })?;
            (fit.model.into_family(), fit.standard_errors, fit.converged && fit.model.sigma() <= 5.0)
        });
        if !converged {
            return Err("the likelihood has no sensible maximum, as when many returns are exactly zero or there are very few; give --params".into());
        }
        Ok(())
    }
}

/// The model as the flags give it, and the names of the parameters that they fix.
pub fn given(options: &Options, loaded: Option<Model>) -> Result<(Model, Vec<&'static str>)> {
    let Some(model) = loaded else {
        let (family, fixed) = Family::new(options.model.unwrap_or(Kind::Normal), &options.params)?;
        return Ok((
            Model { engine: options.engine.unwrap_or(Engine::Grid), family, switching: None },
            fixed,
        ));
    };
    let fixed = model.family.values().iter().map(|&(name, _)| name).collect();
    Ok((Model { engine: options.engine.unwrap_or(model.engine), ..model }, fixed))
}

pub fn estimate(options: &Options, loaded: Option<Model>, returns: &[[f64; 1]]) -> Result<Results> {
    let (model, fixed) = given(options, loaded)?;
    let (engine, unknown) = (model.engine, model.family.values().len() - fixed.len());
    if engine == Engine::Particle && options.smooth && returns.len() > MAX_PARTICLE_SMOOTHING {
        return Err(format!("the particle smoother takes at most {MAX_PARTICLE_SMOOTHING} returns; use --engine grid").into());
    }
    let mut results = Results {
        model,
        errors: None,
        states: vec![],
        log_likelihood: 0.0,
        flagged: BTreeMap::new(),
        risk: None,
        report: None,
        left_range: false,
    };
    if unknown > 0 && engine != Engine::Online {
        results.fit(returns, &fixed)?;
    }

    let mut filter = if engine == Engine::Grid {
        results.run_grid(returns, options)?
    } else {
        let mut filter = running::start(&mut results.model, &fixed, options.seed, 0.0)?;
        results.filter(&mut *filter, returns, options)?;
        filter
    };
    if let Some((family, deviations)) = filter.learned().transpose()? {
        (results.model.family, results.errors) = (family, Some(deviations));
        if options.smooth {
            say("smoothing on a grid, with the parameters that were learned by the end");
            // A back-test must not know those.
            let honest = (results.risk.take(), results.report);
            filter = results.run_grid(returns, options)?;
            (results.risk, results.report) = honest;
        }
    }
    if let Some(smoother) = filter.into_smoother().filter(|_| options.smooth) {
        results.smooth(&*smoother, returns)?;
    }
    Ok(results)
}
