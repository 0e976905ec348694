//! Filters the volatility of 26 years of EUR/USD returns: `cargo run --release --example volatility`.

#[path = "support/ecb.rs"]
mod ecb;

use std::time::Instant;

use statefold::SimdLevel;
use statefold::prelude::*;

model! {
    /// Returns whose log-variance follows an AR(1).
    pub struct StochVol {
        param mu;
        param phi in (-1, 1);
        param sigma > 0;
        state x;
        obs y;
        init { x ~ Normal(mu, sigma / sqrt(1 - phi * phi)); }
        step { next(x) ~ Normal(mu + phi * (x - mu), sigma); }
        observe { y ~ Normal(0, exp(x / 2)); }
    }
}

const PARTICLES: usize = 1024;
const TRADING_DAYS: f64 = 252.0;

fn main() -> Result<(), statefold::Error> {
    let returns = ecb::returns("USD");
    let model = StochVol::new(-1.3, 0.99, 0.1)?;
    let mut filter = model.particle_filter::<PARTICLES>(7);

    let start = Instant::now();
    for &(date, y) in &returns {
        if !filter.step([y])?.health.is_sound() {
            eprintln!("{date}: the cloud collapsed on a return of {y:.2}%");
        }
    }
    let microseconds = start.elapsed().as_secs_f64() * 1e6 / returns.len() as f64;

    let volatility = |[x]: [f64; 1]| (x / 2.0).exp();
    let latest = filter.expectation(volatility)?;
    let (low, high) =
        (volatility(filter.state_quantiles(0.05)?), volatility(filter.state_quantiles(0.95)?));
    println!(
        "EUR/USD: {} daily returns, {} to {}",
        returns.len(),
        returns[0].0,
        returns[returns.len() - 1].0
    );
    println!("log-likelihood: {:.2}", filter.log_likelihood());
    println!(
        "latest volatility: {latest:.3}% a day (90% within {low:.3} to {high:.3}), {:.1}% a year",
        latest * TRADING_DAYS.sqrt()
    );
    println!(
        "time per step: {microseconds:.2} µs for {PARTICLES} particles on {}",
        SimdLevel::best()
    );
    Ok(())
}
