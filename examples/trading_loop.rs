//! 1024 instruments in one bank: stream ticks, price the risk, refit what stops fitting, and restart.
//!
//! `cargo run --release --example trading_loop`

use std::time::{Duration, Instant};

use statefold::models::StochVol;
use statefold::prelude::*;
use statefold::running::Coverage;
use statefold::{Bank, Checkpoint};

const INSTRUMENTS: usize = 1024;
const TICKS: usize = 4000;
/// The ticks from one review of the models to the next.
const REVIEW: usize = 1000;
/// The share of returns that the value-at-risk should be exceeded by.
const RISK: f64 = 0.01;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Instruments fall into eight classes, from calm and slow to wild and quick.
fn class(instrument: usize) -> Outcome<StochVol> {
    let rank = (instrument % 8) as f64;
    Ok(StochVol::new(-2.0 + 0.4 * rank, 0.99 - 0.005 * rank, 0.1 + 0.02 * rank)?)
}

fn main() -> Outcome {
    let mut models = (0..INSTRUMENTS).map(class).collect::<Outcome<Vec<_>>>()?;
    let new_bank = |models: &[StochVol]| -> Outcome<_> {
        let filters = models.iter().map(|model| model.cast::<f32>().grid_filter::<16>());
        Ok(Bank::new(filters.collect::<Result<Vec<_>, _>>()?))
    };
    let mut bank = new_bank(&models)?;
    let mut markets: Vec<_> =
        (1000..).zip(&models).map(|(seed, model)| model.simulator(seed)).collect();

    let (mut returns, mut ticked) = ([[0.0]; INSTRUMENTS], [false; INSTRUMENTS]);
    let (mut overall, mut recent) =
        (Coverage::new(RISK)?, vec![(Coverage::new(RISK)?, vec![]); INSTRUMENTS]);
    let (mut pricing, mut stepping) = (Duration::ZERO, Duration::ZERO);
    for tick in 1..=TICKS {
        let start = Instant::now();
        let limits = (0..INSTRUMENTS)
            .map(|n| bank.predictive(n)?.quantile(0, RISK))
            .collect::<Result<Vec<_>, _>>()?;
        pricing += start.elapsed();
        for (n, (coverage, history)) in recent.iter_mut().enumerate() {
            ticked[n] = (tick + n) % 10 != 0;
            if ticked[n] {
                let [y] = markets[n].step()?.observation;
                returns[n] = [y as f32];
                history.push([y]);
                coverage.record(returns[n][0] < limits[n]);
                overall.record(returns[n][0] < limits[n]);
            }
        }
        if tick == 500 {
            returns[3] = [f32::INFINITY];
        } else if tick == 1000 {
            markets[8] = StochVol::new(1.0, 0.95, 0.3)?.simulator(1);
            println!("tick {tick}: unknown to the bank, instrument 8 turns wild");
        }

        let start = Instant::now();
        let refused = bank.step(&returns, &ticked)?;
        stepping += start.elapsed();
        for (n, outcome) in
            bank.outcomes().iter().enumerate().filter(|&(n, _)| refused > 0 && ticked[n])
        {
            if let Err(error) = outcome {
                println!("tick {tick}, instrument {n}, {error}; the others went on");
            }
        }

        for (n, (coverage, history)) in recent.iter_mut().enumerate().filter(|_| tick % REVIEW == 0)
        {
            // So many tests need a strict level.
            if coverage.kupiec().p_value < 1e-6 {
                models[n] = StochVol::<f64>::fit(history, |model| model.grid_filter::<32>())?.model;
                bank.set_model(n, models[n].cast())?;
                println!(
                    "tick {tick}, instrument {n}: {coverage}; refitted as {:.2?}",
                    models[n].parameters()
                );
            } else if n == 8 {
                println!("tick {tick}, instrument {n}: {coverage}");
            }
            (*coverage, *history) = (Coverage::new(RISK)?, vec![]);
        }
        if tick == 2500 {
            // A checkpoint belongs to the models as they are now.
            let stored = serde_json::to_string(&bank.checkpoint())?;
            bank = new_bank(&models)?;
            bank.restore(&serde_json::from_str::<Checkpoint>(&stored)?)?;
            println!("tick {tick}: restarted from a checkpoint of {} kB", stored.len() / 1000);
        }
    }

    for n in [0, 7, 8] {
        let next = bank.predictive(n)?;
        let (risk, shortfall) = (next.quantile(0, RISK)?, next.shortfall(0, RISK)?);
        println!("instrument {n}: value-at-risk {risk:.2}%, shortfall {shortfall:.2}%");
    }
    let covered = 100.0 * (1.0 - overall.exceedances() as f64 / overall.steps() as f64);
    println!(
        "the {}% value-at-risk covered {covered:.2}% of {} returns",
        100.0 * (1.0 - RISK),
        overall.steps()
    );
    let [stepping, pricing] = [stepping, pricing].map(|time| time / TICKS as u32);
    println!(
        "each round of {INSTRUMENTS} instruments took {stepping:.1?} to step and {pricing:.1?} to price"
    );
    Ok(())
}
