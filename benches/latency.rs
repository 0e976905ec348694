//! The spread of the time that single steps take, for each streaming engine.
//!
//! Each step is timed on its own, so the clock's cost, shown first, is in every figure. One step in
//! a hundred is missing and one is an outlier. The maximum is mostly the operating system's.
//!
//! A second table has the mean cost of each ability of a running filter, timed in batches.

#[allow(dead_code)]
mod support;

use std::hint::black_box;
use std::time::Instant;

use statefold::analog::{Analogs, Catalog, GaussianSensor};
use statefold::learn::Learning;
use statefold::models::{Lorenz63, MixedGrowth, StochVol};
use statefold::particle::Mode;
use statefold::prelude::*;
use statefold::running::{Diagnostics, Gate, Gated, Late, Predict, Retune, Rewind};
use support::{Ranged, System};

fn percentiles(steps: usize, mut work: impl FnMut(usize)) -> [u128; 4] {
    let time = |t: usize| {
        let start = Instant::now();
        work(t);
        start.elapsed().as_nanos()
    };
    let mut times: Vec<_> = (0..steps).map(time).collect();
    times.sort_unstable();
    [0.5, 0.99, 0.999, 1.0].map(|share| times[((steps - 1) as f64 * share) as usize])
}

fn measure<T: Real, const D: usize, const P: usize>(
    name: &str,
    mut filter: impl Filter<T, D, P>,
    data: &[[f64; P]],
) {
    let disturbed = |(t, y): (usize, &[f64; P])| {
        y.map(|y| T::of([f64::NAN, 8.0 * y].get((t + 50) % 100).copied().unwrap_or(y)))
    };
    let data: Vec<_> = data.iter().enumerate().map(disturbed).collect();
    filter.step(data[0]).unwrap();
    let mut run = |steps, observation: &dyn Fn(usize) -> [T; P]| {
        percentiles(steps, |t| assert!(black_box(filter.step(observation(t))).is_ok()))
    };
    let [p50, p99, p999, most] = run(data.len() - 1, &|t| data[t + 1]);
    let [calm, missing] = [0.0, f64::NAN].map(|y| run(data.len() / 5, &|_| [T::of(y); P])[0]);
    println!(
        "{name:<28}{p50:>8}{p99:>8}{p999:>8}{most:>9}{calm:>8}{missing:>9}{:>9}",
        size_of_val(&filter)
    );
}

const ABILITIES: [&str; 14] = [
    "step",
    "1% quantile",
    "1% shortfall",
    "cdf",
    "state quantile",
    "scenario, 10 steps",
    "innovation",
    "set_state",
    "set_model",
    "gated step",
    "predict and update",
    "step, window of 8",
    "step, reading 8 late",
    "diagnosed step",
];

/// The mean time of a call, in the fastest of some batches.
fn cost<R>(mut work: impl FnMut(usize) -> Result<R, statefold::Error>) -> f64 {
    let (mut best, mut batch, mut t, end) = (f64::INFINITY, 1, 0, Instant::now());
    while end.elapsed().as_millis() < 40 {
        let start = Instant::now();
        for _ in 0..batch {
            t += 1;
            assert!(black_box(work(t)).is_ok());
        }
        match start.elapsed().as_nanos() {
            ..200_000 => batch *= 2,
            time => best = best.min(time as f64 / batch as f64),
        }
    }
    best
}

/// The cost of each of the `ABILITIES`. Each question comes after a step, whose cost is taken off,
/// and includes `predictive`. The step that takes a late reading is left in.
fn abilities<F, const D: usize>(
    mut filter: F,
    models: [F::Model; 2],
    data: &[[f64; 1]],
) -> [f64; 14]
where
    F: Predict<f64, D, 1> + Retune<f64, D, Model: Clone> + Rewind,
{
    let y = |t: usize| data[t % data.len()];
    let Estimate { mean, covariance, .. } =
        (0..100).map(|t| filter.step(y(t)).unwrap()).last().unwrap();
    let mut own = filter.clone();
    let step = cost(|t| own.step(y(t)));
    let mut after_a_step = |ask: &dyn Fn(&F, usize) -> Result<f64, statefold::Error>| {
        cost(|t| own.step(y(t)).and_then(|_| ask(&own, t))) - step
    };
    let (mut set, mut diagnosed) =
        (filter.clone(), (filter.clone(), Diagnostics::new(0.01).unwrap()));
    let mut gated = Gated::new(filter.clone(), [Gate::reject(0..1, 1e-6)]).unwrap();
    let (mut apart, mut late) = (Late::new(filter.clone()), Late::new(filter).with_window::<8>());
    [
        step,
        after_a_step(&|filter, _| filter.predictive()?.quantile(0, 0.01)),
        after_a_step(&|filter, _| filter.predictive()?.shortfall(0, 0.01)),
        after_a_step(&|filter, t| filter.predictive()?.cdf(0, y(t + 1)[0])),
        after_a_step(&|filter, _| filter.state_quantile(0, 0.01)),
        after_a_step(&|filter, t| {
            filter.scenario(10, t as u64, |own| _ = black_box(own)).map(|()| 0.0)
        }),
        after_a_step(&|filter, t| Ok(filter.innovation(y(t + 1))?.normalised_square())),
        cost(|_| set.set_state(black_box(mean), black_box(covariance))),
        cost(|t| set.set_model(models[t % 2].clone())),
        cost(|t| gated.step(y(t))),
        cost(|t| apart.predict().and_then(|_| apart.update(y(t)))),
        cost(|t| late.step(y(t))),
        {
            (0..8).for_each(|_| _ = late.predict().unwrap());
            cost(|t| late.predict().and_then(|_| late.update_late(8, y(t))))
        },
        cost(|t| diagnosed.1.step(&mut diagnosed.0, y(t))),
    ]
}

fn running() {
    let volatility = [0.3, 0.32].map(|sigma| StochVol::new(0.0, 0.95, sigma).unwrap());
    let returns = volatility[0].simulate(4096, 1).unwrap().observations;
    let switching = volatility.map(|model| model.fit_switching::<7>(1).unwrap());
    let linear = [(); 2].map(|()| System::<2, 1>::dense().model());
    let readings = linear[0].simulate(4096, 1).unwrap().observations;
    let mut lagged = linear[0].kalman_filter().fixed_lag_smoother::<8>();
    let columns = [
        abilities(linear[0].kalman_filter(), linear.clone(), &readings),
        abilities(volatility[0].grid_filter::<16>().unwrap(), volatility, &returns),
        abilities(switching[0].filter(), switching.clone(), &returns),
        abilities(volatility[0].particle_filter::<1024>(1), volatility, &returns),
    ];
    println!(
        "\n{:<24}{:>12}{:>12}{:>14}{:>17}",
        "mean ns", "Kalman, 2", "grid, 16", "switching, 7", "bootstrap, 1024"
    );
    for (k, name) in ABILITIES.iter().enumerate() {
        let [kalman, grid, switching, particles] = columns.map(|column| column[k]);
        println!("{name:<24}{kalman:>12.0}{grid:>12.0}{switching:>14.0}{particles:>17.0}");
    }
    println!("{:<24}{:>12.0}", "step, lag of 8", cost(|t| lagged.step(readings[t % 4096])));
    println!("{:<24}{:>12.0}", "look_back(8)", cost(|_| black_box(&lagged).look_back(8)));
    println!("the grid's quantile takes {:.1} times its step", columns[1][1] / columns[1][0]);
}

fn main() {
    if !std::env::args().any(|argument| argument == "running") {
        steps();
    }
    running();
}

fn steps() {
    const STEPS: usize = 100_000;
    println!(
        "{:<28}{:>8}{:>8}{:>8}{:>9}{:>8}{:>9}{:>9}",
        "ns", "p50", "p99", "p99.9", "max", "calm", "missing", "bytes"
    );
    println!("{:<28}{:>8}", "the clock", percentiles(STEPS, drop)[0]);
    let linear = System::<2, 1>::dense().model();
    measure(
        "Kalman, 2 states",
        linear.kalman_filter(),
        &linear.simulate(STEPS, 1).unwrap().observations,
    );

    let model = StochVol::new(0.0, 0.95, 0.3).unwrap();
    let returns = model.simulate(STEPS, 1).unwrap().observations;
    measure("grid, 16 nodes", model.grid_filter::<16>().unwrap(), &returns);
    measure("switching, 7 regimes", model.fit_switching::<7>(1).unwrap().filter(), &returns);
    measure("bootstrap, 1024", model.particle_filter::<1024>(1), &returns);
    measure("bootstrap, 1024, f32", model.cast::<f32>().particle_filter::<1024>(1), &returns);
    measure("guided, 1024", model.particle_filter::<1024>(1).with_proposal(Mode::new()), &returns);
    measure(
        "learning, 10000 (heap)",
        model.learning_filter::<10_000>(Learning::new(1)).unwrap(),
        &returns[..10_000],
    );
    let mixed = MixedGrowth::default();
    measure(
        "Rao-Blackwellised, 100",
        mixed.rao_blackwell_filter::<100>(1),
        &mixed.simulate(STEPS, 1).unwrap().observations,
    );

    let target = Ranged::default();
    let ranges = target.simulate(STEPS, 1).unwrap().observations;
    measure("extended, 4 states", target.extended_filter(), &ranges);
    measure("unscented, 4 states", target.unscented_filter(), &ranges);
    measure("ensemble, 100, 4 states", target.ensemble_filter::<100>(1), &ranges);

    let (lorenz, path) = (Lorenz63::default(), Lorenz63::default().simulate(STEPS, 1).unwrap());
    let catalog =
        Catalog::new(&[lorenz.simulate(STEPS, 2).unwrap().states], Analogs::new(10)).unwrap();
    let analog = catalog.hmm(GaussianSensor::independent([0, 1, 2], 2.0).unwrap(), 1);
    measure("analog, 1000 (heap)", analog.filter().unwrap(), &path.observations[..10_000]);
}
