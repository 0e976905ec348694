//! `statefold simulate`

use statefold::dist::{Draws, Noise};
use statefold::model::NoInputs;
use statefold::models::{
    LocalLevel, Lorenz63, NonlinearGrowth, StochVol, StochVolLeverage, StochVolT,
};
use statefold::prelude::*;

use crate::Result;
use crate::output::Rows;
use crate::parameters::{self, Setting};

#[derive(clap::Args)]
pub struct Options {
    /// The model
    #[arg(value_enum, default_value = "volatility")]
    model: Ready,
    /// The number of rows
    #[arg(long, default_value_t = 1000, value_name = "N", allow_negative_numbers = true)]
    steps: u64,
    /// Parameters in place of the defaults
    #[arg(long, value_delimiter = ',', value_parser = parameters::parse, value_name = "NAME=VALUE,..")]
    params: Vec<Setting>,
    /// Leave this share of the cells empty, at random
    #[arg(long, default_value_t = 0.0, value_name = "FRACTION", allow_hyphen_values = true)]
    missing: f64,
    /// The seed of the random draws
    #[arg(long, default_value_t = 1, value_name = "N", allow_negative_numbers = true)]
    seed: u64,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Ready {
    /// Stochastic volatility
    Volatility,
    /// The same, with Student-t returns
    VolatilityT,
    /// The same, with leverage
    VolatilityLeverage,
    /// A random walk seen through noise
    LocalLevel,
    /// The nonlinear growth model
    Growth,
    /// The Lorenz-63 system's three coordinates, without noise
    Lorenz,
}

pub fn run(options: &Options) -> Result {
    if !(0.0..=1.0).contains(&options.missing) {
        return Err("--missing must be from 0 to 1".into());
    }
    let (market, mut price) = (["price", "return", "log_variance"], 100.0);
    let priced = |[x]: [f64; 1], [y]: [f64; 1]| {
        price *= (y / 100.0).exp();
        [price, y, x]
    };
    let plain = |[x]: [f64; 1], [y]: [f64; 1]| [y, x];
    match options.model {
        Ready::Volatility => write(options, StochVol::new(-1.3, 0.99, 0.1)?, market, priced),
        Ready::VolatilityT => write(options, StochVolT::new(-1.3, 0.99, 0.1, 6.0)?, market, priced),
        Ready::VolatilityLeverage => {
            write(options, StochVolLeverage::new(-1.3, 0.99, 0.1, -0.5)?, market, priced)
        }
        Ready::LocalLevel => {
            write(options, LocalLevel::new(1.0, 0.1, 0.0, 1.0)?, ["observation", "state"], plain)
        }
        Ready::Growth => {
            write(options, NonlinearGrowth::default(), ["observation", "state"], plain)
        }
        Ready::Lorenz => write(options, Lorenz63::default(), ["x", "y", "z"], |state, _| state),
    }
}

fn write<M: Simulate<Input: NoInputs> + Parametric, const N: usize>(
    options: &Options,
    base: M,
    names: [&str; N],
    mut cells: impl FnMut(M::State, M::Observation) -> [f64; N],
) -> Result {
    let mut simulator = parameters::apply(&base, &options.params)?.0.simulator(options.seed);
    let (mut rows, mut erasures) =
        (Rows::new(["step"].into_iter().chain(names))?, Draws::new(!options.seed));
    for step in 1..=options.steps {
        let sample = simulator.step()?;
        let values = cells(sample.state, sample.observation);
        if !values.iter().all(|value| value.is_finite()) {
            return Err(format!(
                "step {step}: the price overflows; take fewer steps or a lower mu"
            )
            .into());
        }
        rows.text(&step.to_string())?;
        for value in values {
            rows.number(if Noise::<f64>::uniform(&mut erasures) < options.missing {
                f64::NAN
            } else {
                value
            })?;
        }
        rows.end()?;
    }
    rows.finish()
}
