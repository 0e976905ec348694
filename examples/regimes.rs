//! Finds a calm and a turbulent regime in 50 years of US growth, and plots their probabilities:
//! `cargo run --release --example regimes [plot.svg]`.

#[path = "support/gdp.rs"]
mod gdp;
#[path = "support/plot.rs"]
mod plot;

use std::path::PathBuf;

use statefold::prelude::*;

model! {
    /// Growth whose mean and variance follow a hidden Markov chain.
    pub struct Cycle {
        param moves[2, 2]: Probabilities;
        param mean[2];
        param variance[2] > 0;
        state regime: 0..2;
        obs growth;
        init { regime ~ Stationary; }
        step { next(regime) ~ Categorical(moves[regime]); }
        observe { growth ~ Normal(mean[regime], sqrt(variance[regime])); }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (years, growth): (Vec<_>, Vec<_>) =
        gdp::growth().into_iter().map(|(t, y)| (t, [y])).unzip();
    let fit = Cycle::<f64>::fit(&growth, |model| model.grid_filter::<2>())?;
    println!("{fit}\n");

    // Which regime gets which number is arbitrary.
    let model = fit.model;
    let turbulent = usize::from(model.variance()[1] > model.variance()[0]);
    for (name, k) in [("calm", 1 - turbulent), ("turbulent", turbulent)] {
        let (mean, deviation) = (model.mean()[k], model.variance()[k].sqrt());
        let quarters = 1.0 / (1.0 - model.moves()[k][k]);
        println!(
            "{name}: {mean:.2}% ± {deviation:.2} a quarter, for {quarters:.0} quarters on average"
        );
    }

    let (mut filter, mut filtered) = (model.grid_filter::<2>()?, vec![]);
    for &y in &growth {
        filter.step(y)?;
        filtered.push(filter.regime_probabilities()?);
    }
    let smoothed = filter.smoother().smooth_regimes(&growth)?;
    let lines = [("known at the time", filtered), ("with hindsight", smoothed)].map(
        |(name, probabilities)| {
            (
                name.to_string(),
                years.iter().zip(probabilities).map(|(&year, p)| (year, p[turbulent])).collect(),
            )
        },
    );

    let path = PathBuf::from(std::env::args_os().nth(1).unwrap_or_else(|| "regimes.svg".into()));
    plot::lines(
        &path,
        "The turbulent regime of US growth",
        [("year", false), ("probability", false)],
        &lines,
    )?;
    println!("wrote {}", path.display());
    Ok(())
}
