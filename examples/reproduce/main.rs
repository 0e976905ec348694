//! Repeats the papers' experiments, and checks them against the ranges of an independent study.
//!
//! `cargo run --release --example reproduce -- [PAPER..] [--quick] [--out FOLDER] [--mocap FILE]`

mod analog;
mod degenerate;
mod dimensions;
mod marginalized;
mod regularized;
mod report;
mod sparse_grid;
mod switching;
mod walking;

#[path = "../support/ecb.rs"]
mod ecb;
#[path = "../support/plot.rs"]
mod plot;

use std::process::ExitCode;

use report::{Outcome, Report};

type Experiment = fn(&mut Report) -> Outcome;

const PAPERS: &[(&str, Experiment)] = &[
    ("switching", switching::run),
    ("sparse-grid", sparse_grid::run),
    ("marginalized", marginalized::run),
    ("regularized", regularized::run),
    ("analog", analog::run),
];

fn main() -> ExitCode {
    match run() {
        Ok(0) => return ExitCode::SUCCESS,
        Ok(misses) => eprintln!("{misses} figures, marked with !, are outside their ranges"),
        Err(error) => eprintln!("error: {error}"),
    }
    ExitCode::FAILURE
}

/// Returns the number of figures that missed.
fn run() -> Outcome<usize> {
    let (mut report, mut chosen) = (Report::default(), vec![]);
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        let mut value = || arguments.next().ok_or(format!("{argument} needs a path"));
        match argument.as_str() {
            "--quick" => report.quick = true,
            "--out" => report.folder = Some(value()?.into()),
            "--mocap" => report.mocap = Some(value()?.into()),
            name => chosen.push(PAPERS.iter().find(|paper| paper.0 == name).ok_or_else(|| {
                let names: Vec<_> = PAPERS.iter().map(|paper| paper.0).collect();
                format!("`{name}` is not one of {}, --quick, --out, --mocap", names.join(", "))
            })?),
        }
    }
    for (name, experiment) in if chosen.is_empty() { PAPERS.iter().collect() } else { chosen } {
        let start = std::time::Instant::now();
        println!("# {name}");
        experiment(&mut report)?;
        println!("\n{name} took {:.0} s\n", start.elapsed().as_secs_f64());
    }
    Ok(report.misses)
}

fn dollar() -> Vec<[f64; 1]> {
    ecb::returns("USD").into_iter().map(|(_, y)| [y]).collect()
}
