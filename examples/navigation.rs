//! Inertial navigation through a satellite outage: `cargo run --release --example navigation`.

#[path = "support/navigation.rs"]
mod navigation;
#[path = "support/plot.rs"]
mod plot;

use navigation::{DT, Navigation, error, flight, normalised_error};
use statefold::model::States;
use statefold::prelude::*;

const STEPS: usize = 9000;
const OUTAGE: std::ops::Range<f64> = 90.0..120.0;
const RUNS: u64 = 50;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (mut misses, mut claims, mut scores) =
        (vec![0.0; STEPS], vec![0.0; STEPS], vec![0.0; STEPS]);
    for seed in 0..RUNS {
        let mut filter = Navigation::default().extended_filter();
        for (n, (truth, fix, input)) in flight(STEPS, OUTAGE, seed).into_iter().enumerate() {
            let estimate = filter.step_with(fix, input)?;
            let position = States::<Navigation>::from(&estimate).position;
            misses[n] += error(&truth, &estimate).fixed_rows::<3>(0).norm_squared() / RUNS as f64;
            claims[n] +=
                position.iter().map(|axis| axis.deviation.powi(2)).sum::<f64>() / RUNS as f64;
            scores[n] += normalised_error(&truth, &estimate) / RUNS as f64;
        }
    }

    let margin = 2.58 * (2.0 * 15.0 / RUNS as f64).sqrt();
    println!("{RUNS} flights; an honest normalised error is 15 ± {margin:.1}, 99 times in 100");
    println!("{:<22}{:>16}{:>12}{:>18}", "", "position error", "claimed", "normalised error");
    for (moment, time) in
        [("before the outage", OUTAGE.start), ("at its end", OUTAGE.end), ("a minute later", 180.0)]
    {
        let n = (time / DT) as usize - 1;
        println!(
            "{moment:<22}{:>14.1} m{:>10.1} m{:>18.1}",
            misses[n].sqrt(),
            claims[n].sqrt(),
            scores[n]
        );
    }

    let line = |name: &str, squares: &[f64]| {
        (
            name.into(),
            squares
                .iter()
                .enumerate()
                .step_by(10)
                .map(|(n, x)| (n as f64 * DT, x.sqrt()))
                .collect(),
        )
    };
    let (path, axes) =
        (std::env::temp_dir().join("navigation.svg"), [("seconds", false), ("metres, RMS", false)]);
    plot::lines(
        &path,
        "Position through an outage",
        axes,
        &[line("error", &misses), line("claimed", &claims)],
    )?;
    println!("plot: {}", path.display());
    Ok(())
}
