//! Assertions, data and references that several tests share.

use std::f64::consts::TAU;

use proptest::test_runner::{Config, RngSeed};
use statefold::SimdLevel;

pub const MISSING: f64 = f64::NAN;

/// Statistical checks allow this many standard errors; a correct result misses once in 1.7 million.
pub const ERRORS: f64 = 5.0;

/// The levels that have kernels of their own in this build. `tests/outside/levels.rs` compares them all.
pub fn compiled_levels() -> impl Iterator<Item = SimdLevel> {
    SimdLevel::available().filter(|&level| !cfg!(avx2_only) || level == SimdLevel::best())
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

#[track_caller]
pub fn assert_close(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance,
        "{found} is not within {tolerance} of {expected}"
    );
}

#[track_caller]
pub fn assert_all_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    let close = found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(close, "{found:?} is not within {tolerance} of {expected:?}");
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn standard_error(values: &[f64]) -> f64 {
    let (centre, count) = (mean(values), values.len() as f64);
    (values.iter().map(|value| (value - centre).powi(2)).sum::<f64>() / (count - 1.0) / count)
        .sqrt()
}

/// Checks independent, unbiased estimates against their own standard error.
#[track_caller]
pub fn assert_unbiased(estimates: impl IntoIterator<Item = f64>, expected: f64) {
    let estimates: Vec<_> = estimates.into_iter().collect();
    assert_close(mean(&estimates), expected, ERRORS * standard_error(&estimates));
}

pub fn rms_gap(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    mean(&found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).collect::<Vec<_>>()).sqrt()
}

pub fn normal_log_density(x: f64, mean: f64, sd: f64) -> f64 {
    -0.5 * ((x - mean) / sd).powi(2) - sd.ln() - 0.5 * TAU.ln()
}

pub fn column(csv: &str, name: &str) -> Vec<f64> {
    let mut rows = csv.lines().map(|line| line.split(','));
    let position = rows.next().unwrap().position(|header| header == name).unwrap();
    rows.map(|mut row| row.nth(position).unwrap().parse().unwrap()).collect()
}

/// A real series with the parameters and the exact results that `tests/data` has for it.
pub struct Series {
    pub currency: &'static str,
    pub parameters: [f64; 3],
    pub log_likelihood: f64,
    expected: &'static str,
}

pub const USD: Series = Series {
    currency: "USD",
    parameters: [-1.3, 0.99, 0.1],
    log_likelihood: -5368.568,
    expected: include_str!("../data/ecb_usd_expected.csv"),
};
pub const CHF: Series = Series {
    currency: "CHF",
    parameters: [-2.9, 0.97, 0.3],
    log_likelihood: -409.351,
    expected: include_str!("../data/ecb_chf_expected.csv"),
};

impl Series {
    pub fn model(&self) -> statefold::models::StochVol {
        statefold::model::Parametric::from_parameters(self.parameters).unwrap()
    }

    pub fn returns(&self) -> Vec<[f64; 1]> {
        crate::ecb::returns(self.currency).into_iter().map(|(_, y)| [y]).collect()
    }

    pub fn expected(&self, name: &str) -> Vec<f64> {
        column(self.expected, name)
    }
}

/// The step of -15.55% on which the franc's cap ended.
pub fn franc_shock() -> usize {
    crate::ecb::returns("CHF").iter().position(|&(date, _)| date == "2015-01-15").unwrap()
}

/// Filters a scalar state on an even grid. The closures give densities, not their logarithms.
/// Returns the filtered means and the log-likelihood.
pub fn dense_filter(
    (low, high, count): (f64, f64, usize),
    steps: usize,
    initial: impl Fn(f64) -> f64,
    transition: impl Fn(usize, f64, f64) -> f64,
    likelihood: impl Fn(usize, f64) -> f64,
) -> (Vec<f64>, f64) {
    let width = (high - low) / (count - 1) as f64;
    let nodes: Vec<_> = (0..count).map(|i| low + width * i as f64).collect();
    let (mut mass, mut means, mut log_likelihood) = (Vec::<f64>::new(), vec![], 0.0);
    for t in 0..steps {
        let prior = |x| {
            if t == 0 {
                initial(x)
            } else {
                nodes.iter().zip(&mass).map(|(&from, mass)| mass * transition(t, from, x)).sum()
            }
        };
        mass = nodes.iter().map(|&x| prior(x) * likelihood(t, x) * width).collect();
        let total: f64 = mass.iter().sum();
        mass.iter_mut().for_each(|mass| *mass /= total);
        means.push(nodes.iter().zip(&mass).map(|(x, mass)| x * mass).sum());
        log_likelihood += total.ln();
    }
    (means, log_likelihood)
}

pub fn means<T: statefold::Real>(estimates: &[statefold::model::Estimate<T, 1>]) -> Vec<f64> {
    estimates.iter().map(|estimate| estimate.mean[0].to_f64()).collect()
}

/// Every sequence of `steps` of `states` states.
pub fn all_paths(states: usize, steps: usize) -> impl Iterator<Item = Vec<usize>> {
    let digit = move |code: usize, t: usize| code / states.pow(t as u32) % states;
    (0..states.pow(steps as u32)).map(move |code| (0..steps).map(|t| digit(code, t)).collect())
}
