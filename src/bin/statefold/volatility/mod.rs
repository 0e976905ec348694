//! `statefold volatility`

mod engines;
mod saved;
mod series;

use std::path::PathBuf;

use serde_json::json;

use crate::Result;
use crate::input::Format;
use crate::output::{self, Rows, count, say};
use crate::parameters::{self, Setting};
use crate::plot::{self, BAND, Curve, Panel};
use engines::{Engine, Results};
use series::Series;

/// Flagged steps beyond this many are only counted on stderr.
const WARNINGS: usize = 20;

#[derive(clap::Args)]
pub struct Options {
    /// A table with a column of prices; - reads stdin
    file: PathBuf,
    /// The column, by name or number; needless if there is only one with numbers
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// The column holds returns, which are used as they are
    #[arg(long)]
    returns: bool,
    /// How to estimate [default: grid, or that of the loaded model]
    #[arg(long, value_enum)]
    engine: Option<Engine>,
    /// Values for mu, phi and sigma; those left out are learned from the data
    #[arg(long, value_delimiter = ',', value_parser = parameters::parse, value_name = "NAME=VALUE,..")]
    params: Vec<Setting>,
    /// Estimate each step from the whole series, not just from its past
    #[arg(long)]
    smooth: bool,
    /// The seed of the engines that draw at random
    #[arg(long, default_value_t = 1, value_name = "N", allow_negative_numbers = true)]
    seed: u64,
    /// Draw the returns, and the volatility with its 90% band
    #[arg(long, value_name = "OUT.svg")]
    plot: Option<PathBuf>,
    /// Write the parameters, the log-likelihood and the flagged steps
    #[arg(long, value_name = "OUT.json")]
    summary: Option<PathBuf>,
    /// Save the parameters, and a trained switching model
    #[arg(long, value_name = "MODEL")]
    save: Option<PathBuf>,
    /// Use a saved model
    #[arg(long, value_name = "MODEL", conflicts_with = "params")]
    load: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(options: &Options) -> Result {
    let loaded = options.load.as_deref().map(saved::load).transpose()?;
    output::check_paths(&[&options.file], &[&options.plot, &options.summary, &options.save])?;
    output::check_paths(options.load.as_deref().as_slice(), &[&options.plot, &options.summary])?;
    let series = Series::read(options)?;
    let results =
        engines::estimate(options, loaded, &series.returns).map_err(|error| series.dated(error))?;

    let model = results.model.parameters;
    say(format_args!(
        "mu = {:.4}, phi = {:.5}, sigma = {:.4}; log-likelihood {:.3}",
        model.mu(),
        model.phi(),
        model.sigma(),
        results.log_likelihood
    ));
    for (&step, reasons) in results.flagged.iter().take(WARNINGS) {
        say(format_args!("warning: {}: {}", series.label(step), reasons.join("; ")));
    }
    if results.flagged.len() > WARNINGS {
        say(format_args!(
            "warning: {} flagged in all; --summary lists them",
            count(results.flagged.len(), "step")
        ));
    }
    if let Some(path) = &options.save {
        output::write_whole(path, &saved::text(&results.model)?)?;
    }
    if let Some(path) = &options.summary {
        output::write_whole(path, &format!("{:#}\n", summary(options, &series, &results)))?;
    }
    if let Some(path) = &options.plot {
        output::write_whole(path, &picture(options, &series, &results)?)?;
    }

    let (mut rows, mut label) = (
        Rows::new(["date", "return", "log_variance", "log_variance_sd", "volatility"])?,
        String::new(),
    );
    for (step, &(mean, sd)) in results.states.iter().enumerate() {
        label.clear();
        series.timeline.write_label(series.rows[step], &mut label);
        rows.text(&label)?;
        rows.number(series.returns[step][0])?;
        // Seven digits are more than any engine has.
        [mean, sd, (mean / 2.0).exp()]
            .into_iter()
            .try_for_each(|value| rows.number(value as f32))?;
        rows.end()?;
    }
    rows.finish()
}

fn summary(options: &Options, series: &Series, results: &Results) -> serde_json::Value {
    let flag = |(&step, reasons): (&usize, &Vec<&str>)| json!({ "date": series.label(step), "return": series.returns[step][0], "reason": reasons.join("; ") });
    let model = results.model.parameters;
    json!({
        "column": series.name,
        "engine": results.model.engine,
        "smoothed": options.smooth,
        "mu": model.mu(),
        "phi": model.phi(),
        "sigma": model.sigma(),
        "standard_errors": results.errors.as_ref().map(|errors| json!({ "mu": errors[0], "phi": errors[1], "sigma": errors[2] })),
        "log_likelihood": results.log_likelihood,
        "observations": series.returns.iter().filter(|[y]| !y.is_nan()).count(),
        "holidays": series.holidays,
        "gaps": series.gaps,
        "flagged": results.flagged.iter().map(flag).collect::<Vec<_>>(),
    })
}

fn picture(options: &Options, series: &Series, results: &Results) -> Result<String> {
    let (unit, kind) = (
        if options.returns { "" } else { ", %" },
        if options.smooth { "Smoothed" } else { "Filtered" },
    );
    let edge = |reach: f64| {
        Box::new(move |t: usize| ((results.states[t].0 + reach * results.states[t].1) / 2.0).exp())
            as Curve<'_>
    };
    let panels = [
        Panel {
            title: format!("{}: returns{unit}", series.name),
            data: Some(Box::new(|t| series.returns[t][0])),
            estimate: None,
        },
        Panel {
            title: format!("{kind} volatility per step{unit}, with its 90% band"),
            data: None,
            estimate: Some([-BAND, 0.0, BAND].map(edge)),
        },
    ];
    plot::draw(&panels, series.returns.len(), &series.timeline.ticks(&series.rows))
}
