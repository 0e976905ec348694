//! The `statefold` command. Data goes to stdout as CSV, and everything else to stderr.

mod fill;
mod header;
mod health;
mod input;
mod output;
mod parameters;
mod plot;
mod simulate;
mod volatility;

use std::io;
use std::process::ExitCode;

use clap::Parser;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Estimates the hidden state of a time series.
#[derive(Parser)]
#[command(name = "statefold", version)]
enum Command {
    /// Estimate the volatility of a column of prices or returns
    Volatility(volatility::Options),
    /// Fill the empty cells of a series from recordings of the same system
    Fill(fill::Options),
    /// Write a sample path of a ready model, to try the other commands on
    Simulate(simulate::Options),
    /// Write the C header of each filter that a library exports
    Header(header::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Volatility(options) => volatility::run(&options),
        Command::Fill(options) => fill::run(&options),
        Command::Simulate(options) => simulate::run(&options),
        Command::Header(options) => header::run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            output::say(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
    }
}
