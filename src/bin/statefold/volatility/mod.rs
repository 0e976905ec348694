//! `statefold volatility`

mod checksum;
mod engines;
mod family;
mod row;
mod running;
mod saved;
mod series;
mod stream;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::Result;
use crate::input::Format;
use crate::output::{self, Rows, count, say};
use crate::parameters::{self, Setting};
use crate::plot::{self, BAND, Curve, Panel};
use engines::{Results, Risk};
use family::{Engine, Kind};
use series::Series;

/// Flagged steps beyond this many are only counted on stderr.
const WARNINGS: usize = 20;

#[derive(clap::Args)]
pub struct Options {
    /// A table with a column of prices; - reads stdin
    #[arg(required_unless_present = "stream")]
    file: Option<PathBuf>,
    /// The column, by name or number; needless if there is only one with numbers
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// The column holds returns, which are used as they are
    #[arg(long)]
    returns: bool,
    /// How to estimate [default: grid, or that of the loaded model]
    #[arg(long, value_enum)]
    engine: Option<Engine>,
    /// The law of the returns [default: normal]
    #[arg(long, value_enum, conflicts_with = "load")]
    model: Option<Kind>,
    /// Values for mu, phi, sigma, and df or rho; those left out are learned from the data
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
    /// Add the value-at-risk and the shortfall at this level, such as 0.01, and test them
    #[arg(long, value_parser = level, value_name = "LEVEL")]
    risk: Option<f64>,
    /// Report whether the model fits, and what to try if it does not
    #[arg(long)]
    diagnose: bool,
    /// Answer each line as it comes, in constant memory; without FILE, read stdin
    #[arg(long, conflicts_with_all = ["smooth", "plot", "summary", "save", "diagnose"])]
    stream: bool,
    /// Keep the stream's state in this file, and go on from it if it is there
    #[arg(long, requires = "stream", value_name = "STATE.json")]
    checkpoint: Option<PathBuf>,
    /// The input starts again from its first line: pass over what the checkpoint has seen
    #[arg(long, requires = "checkpoint")]
    replay: bool,
    #[command(flatten)]
    format: Format,
}

impl Options {
    fn file(&self) -> &Path {
        self.file.as_deref().unwrap_or(Path::new("-"))
    }
}

fn level(text: &str) -> std::result::Result<f64, &'static str> {
    let level = text.parse().ok().filter(|&level| level > 0.0 && level < 0.5);
    level.ok_or("expected the probability of the lower tail, as in 0.01 for a confidence of 99%")
}

pub fn run(options: &Options) -> Result {
    let loaded = options.load.as_deref().map(saved::load).transpose()?;
    let outputs = [&options.plot, &options.summary, &options.checkpoint, &options.save];
    output::check_paths(&[options.file()], &outputs)?;
    output::check_paths(options.load.as_deref().as_slice(), &outputs[..3])?;
    if options.stream {
        return stream::run(options, loaded);
    }
    let series = Series::read(options)?;
    let results =
        engines::estimate(options, loaded, &series.returns).map_err(|error| series.dated(error))?;

    let value = |(name, value): (&str, f64)| {
        format!("{name} = {value:.*}", if name == "phi" { 5 } else { 4 })
    };
    let values: Vec<_> = results.model.family.values().into_iter().map(value).collect();
    say(format_args!("{}; log-likelihood {:.3}", values.join(", "), results.log_likelihood));
    if let Some(Risk { tails, coverage }) = &results.risk {
        let [quantile, shortfall] = tails[series.returns.len()];
        say(format_args!(
            "the next return has a value-at-risk of {quantile:.6} and a shortfall of {shortfall:.6}"
        ));
        say(coverage);
    }
    if let Some(report) = &results.report {
        report.to_string().lines().for_each(say);
        let [aic, bic] = [report.aic(values.len()), report.bic(values.len())];
        say(format_args!("AIC {aic:.1} and BIC {bic:.1}, with {} parameters", values.len()));
    }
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

    let (mut rows, mut label) = (Rows::new(row::header(options.risk.is_some()))?, String::new());
    for (step, &state) in results.states.iter().enumerate() {
        label.clear();
        series.timeline.write_label(series.rows[step], &mut label);
        let tails = results.risk.as_ref().map(|risk| [risk.tails[step], risk.tails[step + 1]]);
        row::write(&mut rows, &label, series.returns[step][0], state, tails)?;
    }
    rows.finish()
}

fn summary(options: &Options, series: &Series, results: &Results) -> serde_json::Value {
    let flag = |(&step, reasons): (&usize, &Vec<&str>)| json!({ "date": series.label(step), "return": series.returns[step][0], "reason": reasons.join("; ") });
    let values = results.model.family.values();
    let named = |errors: &Vec<f64>| {
        values
            .iter()
            .zip(errors)
            .map(|(&(name, _), &error)| (name, error))
            .collect::<BTreeMap<_, _>>()
    };
    let mut summary = json!({
        "column": series.name,
        "engine": results.model.engine,
        "smoothed": options.smooth,
        "standard_errors": results.errors.as_ref().map(named),
        "log_likelihood": results.log_likelihood,
        "observations": series.returns.iter().filter(|[y]| !y.is_nan()).count(),
        "holidays": series.holidays,
        "gaps": series.gaps,
        "flagged": results.flagged.iter().map(flag).collect::<Vec<_>>(),
    });
    values.iter().for_each(|&(name, value)| summary[name] = value.into());
    if let Some(Risk { tails, coverage }) = &results.risk {
        let [quantile, shortfall] = tails[series.returns.len()];
        summary["risk"] = json!({
            "level": coverage.level(),
            "next_value_at_risk": quantile,
            "next_shortfall": shortfall,
            "exceedances": coverage.exceedances(),
            "kupiec_p_value": coverage.kupiec().p_value,
            "independence_p_value": coverage.independence().p_value,
            "christoffersen_p_value": coverage.christoffersen().p_value,
        });
    }
    summary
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
