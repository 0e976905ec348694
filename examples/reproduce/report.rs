//! Figures with standard errors, their ranges, and tables of them.

use std::fmt::{self, Display};
use std::path::PathBuf;

use statefold::prelude::*;

use crate::plot;

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

#[derive(Default)]
pub struct Report {
    pub quick: bool,
    pub folder: Option<PathBuf>,
    pub mocap: Option<PathBuf>,
    pub misses: usize,
}

impl Report {
    pub fn size(&self, full: usize, quick: usize) -> usize {
        if self.quick { quick } else { full }
    }

    /// The ranges are for full runs, so a quick one may miss them by three of its own standard
    /// errors. One wild run makes the error as large as the mean, so that slack has a limit.
    pub fn holds(&self, figure: Figure, low: f64, high: f64) -> bool {
        let ends = [low.abs(), high.abs()].into_iter().filter(|&end| 0.0 < end && end < f64::MAX);
        let limit = 10.0 * ends.reduce(f64::max).unwrap_or(1.0);
        let slack = if self.quick { (3.0 * figure.error).min(limit) } else { 0.0 };
        (low - slack..=high + slack).contains(&figure.value)
    }

    /// The figure as a cell, marked if it is outside its range.
    pub fn within(&mut self, figure: Figure, low: f64, high: f64) -> String {
        self.require(figure, self.holds(figure, low, high))
    }

    pub fn near(&mut self, figure: Figure, centre: f64, tolerance: f64) -> String {
        self.within(figure, centre - tolerance, centre + tolerance)
    }

    pub fn plot(
        &self,
        name: &str,
        title: &str,
        axes: [plot::Axis<'_>; 2],
        lines: &[plot::Line],
    ) -> Outcome {
        let folder = self.folder.clone().unwrap_or("target/reproduce".into());
        std::fs::create_dir_all(&folder)?;
        let path = folder.join(format!("{name}.svg"));
        plot::lines(&path, title, axes, lines)?;
        println!("  drew {}", path.display());
        Ok(())
    }

    pub fn require(&mut self, cell: impl Display, holds: bool) -> String {
        self.misses += usize::from(!holds);
        format!("{cell}{}", if holds { "" } else { " !" })
    }
}

/// A mean or a median over independent runs, and its standard error.
#[derive(Clone, Copy)]
pub struct Figure {
    pub value: f64,
    pub error: f64,
}

impl Figure {
    pub fn of(runs: &[f64]) -> Self {
        let (count, value) = (runs.len() as f64, mean(runs.iter().copied()));
        let scatter: f64 = runs.iter().map(|run| (run - value).powi(2)).sum();
        Self { value, error: (scatter / (count * (count - 1.0)).max(1.0)).sqrt() }
    }

    /// The error comes from the ranks that lie one binomial deviation to either side.
    pub fn median(runs: &[f64]) -> Self {
        let mut sorted = runs.to_vec();
        sorted.sort_by(f64::total_cmp);
        let (middle, reach) = ((runs.len() - 1) as f64 / 2.0, (runs.len() as f64).sqrt() / 2.0);
        let at = |rank: f64| sorted[(rank as usize).min(runs.len() - 1)];
        let value = (at(middle.floor()) + at(middle.ceil())) / 2.0;
        Self { value, error: (at((middle + reach).ceil()) - at((middle - reach).floor())) / 2.0 }
    }

    /// How far `runs` lie above `baseline` on the same data.
    pub fn excess(runs: &[f64], baseline: &[f64]) -> Self {
        Self::of(&runs.iter().zip(baseline).map(|(a, b)| a - b).collect::<Vec<_>>())
    }
}

/// As in `0.1035(11)`, with the standard error in units of the last digit.
impl Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = (1.0 - (2.0 * self.error).log10().floor()).clamp(0.0, 5.0);
        write!(f, "{:.*}({:.0})", digits as usize, self.value, self.error * 10f64.powf(digits))
    }
}

pub fn heading(title: &str, columns: impl IntoIterator<Item = impl Display>) {
    println!("\n{title}");
    row("", columns);
}

pub fn row(label: &str, cells: impl IntoIterator<Item = impl Display>) {
    let cells: String = cells.into_iter().map(|cell| format!("{:>17}", cell.to_string())).collect();
    println!("  {label:<32}{cells}");
}

pub fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

pub type Path<const D: usize, const P: usize> = statefold::model::Trajectory<[f64; D], [f64; P]>;

/// Test data. Training never uses these seeds.
pub fn paths<M, const D: usize, const P: usize>(
    model: &M,
    count: usize,
    steps: usize,
) -> Outcome<Vec<Path<D, P>>>
where
    M: Simulate<Real = f64, State = [f64; D], Observation = [f64; P], Input = [f64; 0]>,
{
    (0..count).map(|n| Ok(model.simulate(steps, 1000 + n as u64)?)).collect()
}

pub fn filtered<const D: usize, const P: usize>(
    filter: &mut dyn Filter<f64, D, P>,
    observations: &[[f64; P]],
) -> Outcome<Vec<Estimate<f64, D>>> {
    filter.reset();
    observations.iter().map(|&y| Ok(filter.step(y)?)).collect()
}

/// The mean over steps and states.
pub fn squared_error<const D: usize>(estimates: &[Estimate<f64, D>], states: &[[f64; D]]) -> f64 {
    mean(estimates.iter().zip(states).flat_map(|(e, x)| (0..D).map(|d| (e.mean[d] - x[d]).powi(2))))
}

pub fn filter_errors<const D: usize, const P: usize>(
    filter: &mut dyn Filter<f64, D, P>,
    paths: &[Path<D, P>],
) -> Outcome<Vec<f64>> {
    paths
        .iter()
        .map(|path| Ok(squared_error(&filtered(filter, &path.observations)?, &path.states)))
        .collect()
}

pub fn smoother_errors<const D: usize, const P: usize>(
    smoother: &dyn Smoother<f64, D, P>,
    paths: &[Path<D, P>],
) -> Outcome<Vec<f64>> {
    let error = |path: &Path<D, P>| {
        Ok(squared_error(&smoother.smooth(&path.observations)?.estimates, &path.states))
    };
    paths.iter().map(error).collect()
}

/// The root mean square of the distance between two series of means.
pub fn gap(found: &[Estimate<f64, 1>], exact: &[Estimate<f64, 1>]) -> f64 {
    mean(found.iter().zip(exact).map(|(a, b)| (a.mean[0] - b.mean[0]).powi(2))).sqrt()
}
