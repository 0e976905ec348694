//! Inertial navigation with 24 states, five sensors, and a satellite fix that is 120 ms late.
//!
//! `cargo run --release --example navigation` checks the filter on simulated flights through an
//! outage. With the path of a log, such as `tests/data/navigation_log.csv`, it follows that instead.
//! With `--simulate` it prints such a log.

mod aircraft;
mod flight;
#[path = "../support/plot.rs"]
mod plot;

use std::ops::Range;

use aircraft::Aircraft;
use flight::{Message, error, feed, flight, navigator, normalised_error, replay};
use statefold::model::States;
use statefold::running::Verdict;

const SECONDS: usize = 120;
const OUTAGE: Range<f64> = 60.0..90.0;
const RUNS: u64 = 50;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let Some(path) = std::env::args().nth(1) {
        if path == "--simulate" {
            for (Message { time, source, values }, _) in flight(2.0, OUTAGE, 1) {
                let cells: Vec<_> = values.iter().map(|value| format!("{value:.5}")).collect();
                println!("{time},{source},{}", cells.join(","));
            }
            return Ok(());
        }
        let log = std::fs::read_to_string(&path).map_err(|error| format!("{path}: {error}"))?;
        print!("{}", replay(&log)?);
        return Ok(());
    }

    let [mut misses, mut claims, mut scores] = [[0.0; SECONDS + 1]; 3];
    let (mut readings, mut rejected) = (0, 0);
    for seed in 0..RUNS {
        let mut filter = navigator()?;
        for (message, truth) in flight(SECONDS as f64, OUTAGE, seed) {
            if let Some(found) = feed(&mut filter, &message)? {
                readings += 1;
                rejected += usize::from(found.verdict != Verdict::Accepted);
            } else if message.time.fract() == 0.0 {
                let (n, estimate) = (message.time as usize, filter.estimate()?);
                let position = States::<Aircraft>::from(estimate).position;
                misses[n] += error(&truth, estimate).fixed_rows::<3>(0).norm_squared();
                claims[n] += position.iter().map(|axis| axis.deviation.powi(2)).sum::<f64>();
                scores[n] += normalised_error(&truth, estimate) / RUNS as f64;
            }
        }
    }
    let [misses, claims] = [misses, claims].map(|sums| sums.map(|sum| (sum / RUNS as f64).sqrt()));

    let margin = 2.58 * (2.0 * 24.0 / RUNS as f64).sqrt();
    println!("{RUNS} flights; an honest normalised error is 24 ± {margin:.1}, 99 times in 100");
    println!("{:<22}{:>16}{:>12}{:>18}", "", "position error", "claimed", "normalised error");
    let moments =
        [("before the outage", OUTAGE.start), ("at its end", OUTAGE.end), ("30 s later", 120.0)];
    for (moment, n) in moments.map(|(moment, time)| (moment, time as usize)) {
        println!("{moment:<22}{:>14.1} m{:>10.1} m{:>18.1}", misses[n], claims[n], scores[n]);
    }
    println!("the gates, set to 1 in 10,000, closed on {rejected} of {readings} readings");

    let line = |name: &str, metres: &[f64]| {
        (name.into(), metres.iter().enumerate().map(|(n, &x)| (n as f64, x)).collect())
    };
    let (path, axes) =
        (std::env::temp_dir().join("navigation.svg"), [("seconds", false), ("metres, RMS", false)]);
    let lines = [line("error", &misses), line("claimed", &claims)];
    plot::lines(&path, "Position through an outage", axes, &lines)?;
    println!("plot: {}", path.display());
    Ok(())
}
