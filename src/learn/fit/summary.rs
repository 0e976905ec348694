//! The result of maximum likelihood, and its printed form.

use alloc::{vec, vec::Vec};
use core::fmt;

use crate::model::{Health, Parametric};

/// A fitted model, and how far to trust it. It displays as a small table, with every warning.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit<M> {
    /// The model with the best parameters found.
    pub model: M,
    /// Its log-likelihood.
    pub log_likelihood: f64,
    /// The standard error of that, if it was estimated with particles.
    pub monte_carlo_error: Option<f64>,
    /// One for each parameter, in declared order, and zero for one that is fixed or on its bound.
    /// `None` if the search did not converge, or the likelihood is flat or not smooth in some direction.
    pub standard_errors: Option<Vec<f64>>,
    /// The parameters' covariance: the inverse of the observed information, or a sandwich on request.
    pub covariance: Option<Vec<Vec<f64>>>,
    /// Whether the search reached a maximum, and checked it.
    pub converged: bool,
    /// The steps that the search took from the start that won.
    pub iterations: usize,
    /// The passes that it made over the data, from all starts.
    pub evaluations: usize,
    /// The log-likelihood that each start led to. Only the winner's is climbed to the last digit.
    /// One that is higher than the winner's led to no maximum, or to one that rests on a handful of
    /// readings.
    pub starts: Vec<f64>,
    /// For iterated filtering, each pass's log-likelihood and the parameters after it.
    pub trace: Vec<(f64, Vec<f64>)>,
    /// The parameters that ended on a bound, or that grow without limit.
    pub on_bounds: Vec<&'static str>,
    /// The parameters that the data cannot tell apart, or says nothing about: some change of them
    /// leaves the likelihood as it is.
    pub unidentified: Vec<&'static str>,
    /// Where the filter's health raised a warning, under the fitted model.
    pub flagged_steps: Vec<usize>,
    /// Each of those warnings, as [`Health::warnings`] names it, with its steps. Also `gated`,
    /// where a gate rejected or softened a reading, and `missed`, where all particles missed one.
    pub warnings: Vec<(&'static str, Vec<usize>)>,
    /// Why the search did not converge, or gives no standard errors.
    pub(in crate::learn) remark: Option<&'static str>,
    pub(super) is_widened: bool,
    /// The length of the series.
    steps: usize,
}

/// The fit of several series with shared parameters. It displays as each series' table.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct JointFit<M> {
    /// For each series: its model, its own log-likelihood and warnings, and the standard errors from
    /// all of the series.
    pub fits: Vec<Fit<M>>,
    /// The sum over the series.
    pub log_likelihood: f64,
    /// Whether the search reached a maximum of that, and checked it.
    pub converged: bool,
}

impl<M: Parametric> fmt::Display for JointFit<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fits.iter().enumerate().try_for_each(|(n, fit)| writeln!(f, "series {n}\n{fit}"))?;
        write!(f, "joint log-likelihood {:.3}", self.log_likelihood)
    }
}

impl<M> Fit<M> {
    /// A result that claims nothing yet.
    pub(in crate::learn) fn new(model: M) -> Self {
        Self {
            model,
            log_likelihood: 0.0,
            monte_carlo_error: None,
            standard_errors: None,
            covariance: None,
            converged: false,
            iterations: 0,
            evaluations: 0,
            starts: vec![],
            trace: vec![],
            on_bounds: vec![],
            unidentified: vec![],
            flagged_steps: vec![],
            warnings: vec![],
            remark: None,
            is_widened: false,
            steps: 0,
        }
    }

    /// Keeps the warnings of the next step.
    pub(in crate::learn) fn note(&mut self, health: &Health) {
        self.flagged_steps.extend((!health.is_sound()).then_some(self.steps));
        health.warnings().for_each(|name| self.warn(name, self.steps));
        self.steps += 1;
    }

    pub(in crate::learn) fn warn(&mut self, name: &'static str, step: usize) {
        match self.warnings.iter_mut().find(|warning| warning.0 == name) {
            Some((_, steps)) => steps.push(step),
            None => self.warnings.push((name, vec![step])),
        }
    }

    /// Sets the covariance to `root rootᵀ`.
    pub(in crate::learn) fn set_errors(&mut self, root: &nalgebra::DMatrix<f64>) {
        let covariance = root * root.transpose();
        self.standard_errors = Some(root.row_iter().map(|row| row.norm()).collect());
        self.covariance = Some(covariance.column_iter().map(|row| row.as_slice().into()).collect());
    }
}

impl<M: Parametric> fmt::Display for Fit<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = M::PARAMETERS.iter().map(|p| p.name.len()).max().unwrap_or(0);
        for (k, value) in self.model.parameters().as_ref().iter().enumerate() {
            let name = M::PARAMETERS[k].name;
            write!(f, "{name:width$} {value:>13.5e}")?;
            match &self.standard_errors {
                _ if self.on_bounds.contains(&name) => writeln!(f, " on its bound")?,
                Some(errors) => writeln!(f, " ± {:.1e}", errors[k])?,
                None => writeln!(f)?,
            }
        }
        write!(f, "log-likelihood {:.3}", self.log_likelihood)?;
        if let Some(error) = self.monte_carlo_error {
            write!(f, " ± {error:.3}")?;
        }
        let verdict = if self.converged { "converged" } else { "not converged" };
        write!(f, ", {verdict} after {} iterations", self.iterations)?;
        if self.starts.len() > 1 {
            let slack = 0.05 + 3.0 * self.monte_carlo_error.unwrap_or(0.0);
            let count = |low: f64, high: f64| {
                let gaps = self.starts.iter().map(|height| height - self.log_likelihood);
                gaps.filter(|gap| (low..high).contains(gap)).count()
            };
            write!(
                f,
                "\n{} of {} starts ended at this height",
                count(-slack, slack),
                self.starts.len()
            )?;
            if let higher @ 1.. = count(slack, f64::INFINITY) {
                write!(f, "; {higher} went higher, with no top or on a few readings")?;
            }
        }
        if let Some(remark) = self.remark {
            write!(f, "\n{remark}")?;
        }
        if !self.unidentified.is_empty() {
            write!(
                f,
                "\nthe data cannot determine `{}`: hold some of them fixed",
                self.unidentified.join("`, `")
            )?;
        }
        if self.is_widened {
            f.write_str(
                "\nnote: the grid was widened for this fit, since weight reached its edge",
            )?;
        }
        for (name, steps) in &self.warnings {
            let (Some(&first), Some(&last)) = (steps.first(), steps.last()) else { continue };
            // A diffuse start that the data has settled is what the user asked for.
            let normal =
                *name == "undetermined" && last + 1 == steps.len() && last + 1 < self.steps;
            write!(f, "\n{}: `{name}` at ", if normal { "note" } else { "warning" })?;
            match steps.len() {
                1 => write!(f, "step {first}")?,
                count => write!(f, "{count} steps from {first} to {last}")?,
            }
            f.write_str(match *name {
                _ if normal => ", as is normal while the first readings settle a diffuse start",
                "undetermined" => ": the data does not settle a diffuse state",
                "collapsed" => ": the weight fell on a few particles or nodes",
                "out_of_range" => ": the data left the range that the engine covers",
                "lost_track" => ": the belief was far from the data",
                "surprised" => ": a reading was absurdly far from its forecast",
                "imprecise" => ": the belief was finer than the engine can resolve",
                "gated" => ": a gate rejected or softened a reading, and it counts as it passed",
                "missed" => ": no particle could have given a reading, and it was left out",
                _ => "",
            })?;
        }
        Ok(())
    }
}
