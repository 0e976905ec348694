//! Error against time per step on the EUR/USD returns, for every engine that can follow volatility
//! and for the peers; then on simulated volatility with several states. It redraws
//! `docs/frontier.svg` and `docs/frontier-factors.svg`.

#[path = "../examples/support/ecb.rs"]
mod ecb;
#[path = "support/factors.rs"]
mod factors;
#[path = "../examples/support/plot.rs"]
mod plot;
#[allow(dead_code)]
#[path = "support/rivals.rs"]
mod rivals;
#[allow(dead_code)]
mod support;

use std::time::Instant;

use statefold::grid::EvenGrid;
use statefold::learn::Learning;
use statefold::particle::Mode;
use statefold::prelude::*;
use support::StochVol;

struct Course {
    returns: Vec<[f64; 1]>,
    exact: Vec<f64>,
}

impl Course {
    /// Nanoseconds per step at best, and the RMS gap to the exact means.
    fn point(&self, mut run: impl FnMut(&mut Vec<f64>)) -> (f64, f64) {
        let (mut means, mut fastest) = (Vec::with_capacity(self.exact.len()), f64::MAX);
        for _ in 0..5 {
            means.clear();
            let start = Instant::now();
            run(&mut means);
            fastest = fastest.min(start.elapsed().as_secs_f64() * 1e9 / means.len() as f64);
        }
        let squares: f64 = means.iter().zip(&self.exact).map(|(a, b)| (a - b).powi(2)).sum();
        (fastest, (squares / means.len() as f64).sqrt())
    }

    fn of<T: Real>(&self, mut filter: impl Filter<T, 1, 1>) -> (f64, f64) {
        self.point(|means| {
            filter.reset();
            means.extend(
                self.returns.iter().map(|y| filter.step(y.map(T::of)).unwrap().mean[0].to_f64()),
            );
        })
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let model = StochVol::new(-1.3, 0.99, 0.1)?;
    let returns: Vec<_> = ecb::returns("USD").into_iter().map(|(_, y)| [y]).collect();
    let mut fine = model.grid::<160>(EvenGrid::over(&[(-7.0, 4.4)]))?.filter();
    let exact = returns
        .iter()
        .map(|&y| Ok(fine.step(y)?.mean[0]))
        .collect::<Result<_, statefold::Error>>()?;
    let course = Course { returns, exact };
    macro_rules! line {
        ($name:literal, $size:ident in [$($value:literal),*] => $point:expr) => {
            ($name.to_string(), vec![$({ const $size: usize = $value; $point }),*])
        };
    }
    let with_priors = statefold::models::StochVol::<f64>::from_parameters(model.parameters())?;
    let lines = [
        line!("grid: 8-32 nodes", N in [8, 16, 24, 32] => course.of(model.grid_filter::<N>()?)),
        line!("switching: 3-12 regimes", K in [3, 7, 12] => course.of(model.fit_switching::<K>(7)?.filter())),
        line!("bootstrap: 256-4096", N in [256, 1024, 4096] => course.of(model.particle_filter::<N>(1))),
        line!("bootstrap in f32", N in [256, 1024, 4096] => course.of(model.cast::<f32>().particle_filter::<N>(1))),
        line!("guided: 256-1024", N in [256, 1024] => course.of(model.particle_filter::<N>(1).with_proposal(Mode::new()))),
        line!("learning the parameters", N in [10_000] => course.of(with_priors.learning_filter::<N>(Learning::new(1))?)),
        line!("smelly: 256-4096", N in [256, 1024, 4096] => course.point(|means| _ = rivals::smelly::<N>(&model, &course.returns, |mean| means.push(mean)))),
        line!("multicalc: 256-4096", N in [256, 1024, 4096] => course.point(|means| _ = rivals::multicalc::<N>(&model, &course.returns, |mean| means.push(mean)))),
    ];
    draw("frontier.svg", "Volatility of EUR/USD, 1999-2024: error against time", &lines)?;
    draw(
        "frontier-factors.svg",
        "Volatility with several factors: regimes against particles",
        &factors::lines()?,
    )
}

fn draw(file: &str, title: &str, lines: &[plot::Line]) -> Result<(), Box<dyn std::error::Error>> {
    for (name, points) in lines {
        println!(
            "{name:<26}{}",
            points.iter().map(|(time, gap)| format!("{time:>9.0} ns {gap:.4}")).collect::<String>()
        );
    }
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(file);
    let axes = [("nanoseconds per step", true), ("RMS error of the log-variance", true)];
    plot::lines(&path, title, axes, lines)
}
