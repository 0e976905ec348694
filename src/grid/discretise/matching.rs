//! Row-wise moment matching.

use alloc::{vec, vec::Vec};

use super::even::log_row;
use super::lattice::{Axis, Lattice, SAMPLES};
use super::newton::Problem;
use super::process::{Density, Process, density};
use super::{Discrete, Discretiser, Matrix, Vector, normalise_logs};
use crate::model::{Simulate, TransitionDensity};
use crate::numeric::sealed::Sealed;
use crate::{Error, Number, Real};

/// An even grid on which each row of the transition density is tilted until it has the model's
/// conditional mean and covariance (Farmer and Toda, 2017).
///
/// It is accurate on grids far too coarse for [`EvenGrid`](super::EvenGrid), and agrees with it on
/// fine ones. An axis of `n` nodes reaches `min(√(n - 1), 6)` standard deviations. A row that the
/// grid cannot match gets the nearest moments that it can.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RowMatching {
    pub(super) shape: Option<Vec<usize>>,
    pub(super) reach: Option<f64>,
    pub(super) held: Option<Lattice>,
}

impl RowMatching {
    /// Shares the grid's nodes among the axes, giving more to the slower ones.
    pub fn new() -> Self {
        Self::default()
    }

    /// Puts this many nodes on each axis. For a Gaussian autoregression the axes are its
    /// independent directions, the slowest first; otherwise they are the states.
    pub fn with_shape(self, shape: &[usize]) -> Self {
        Self { shape: Some(shape.into()), ..self }
    }

    /// Reaches this many long-run standard deviations to either side of the mean.
    pub fn with_reach(self, deviations: f64) -> Self {
        Self { reach: Some(deviations), ..self }
    }

    fn build(
        &self,
        process: &Process<'_>,
        density: &Density<'_>,
        capacity: usize,
    ) -> Result<Discrete, Error> {
        process.require_homogeneous()?;
        if let Some(reach) = self.reach.filter(|reach| !(*reach > 0.0 && reach.is_finite())) {
            return Err(Error::out_of_range("the grid's reach", reach, "finite and above 0"));
        }
        let reach = |count: usize| self.reach.unwrap_or(Number::sqrt(count as f64 - 1.0).min(6.0));
        let (lattice, law) = match &self.held {
            Some(held) => (held.clone(), None),
            None => {
                let law = process.stationary(SAMPLES)?;
                (
                    Lattice::around(process, &law, (self.shape.as_deref(), capacity), reach)?,
                    Some(law),
                )
            }
        };
        let (nodes, points, mut pairs) = (lattice.nodes(), lattice.points(), vec![]);
        let settings = [self.reach.map_or(0, f64::to_bits)];
        if let Some(law) = law.filter(|_| process.is_autoregression()) {
            let (means, noise) =
                (law.slope_in(&lattice.frame) * points, law.noise_in(&lattice.frame));
            pairs = lattice.product(|i, k| normal_row(lattice.axes[k], means[(k, i)], noise[k]));
            return Ok(Discrete::new("row matching", &settings, nodes, pairs).on(lattice));
        }
        for i in 0..nodes.len() {
            let (mut logs, _) = log_row(&nodes, i, density)?;
            if let Some((mean, noise)) = (process.conditional)(&nodes[i].state) {
                let target = (lattice.frame.coordinates(&mean), lattice.frame.covariance(&noise));
                logs = tilted(&lattice.axes, &points, logs, target);
            }
            pairs.extend(logs.into_iter().enumerate().map(|(j, log)| (i, j, Number::exp(log))));
        }
        Ok(Discrete::new("row matching", &settings, nodes, pairs)
            .on(lattice)
            .simulated_if(self.held.is_none()))
    }
}

fn normal_row(axis: Axis, mean: f64, variance: f64) -> Vec<f64> {
    let points = Matrix::from_fn(1, axis.count, |_, j| axis.point(j));
    let centre = mean.clamp(axis.low, axis.high);
    let logs = points.iter().map(|z| -0.5 * (z - centre) * (z - centre) / variance).collect();
    let target = (Vector::from_element(1, mean), Matrix::from_element(1, 1, variance));
    tilted(&[axis], &points, logs, target).into_iter().map(Number::exp).collect()
}

/// The nearest mean and variance that a law on this axis can have, without a second mode.
fn attainable(axis: &Axis, mean: f64, variance: f64) -> (f64, f64) {
    let spacing = axis.spacing();
    let mean = mean.clamp(axis.low + 1e-6 * spacing, axis.high - 1e-6 * spacing);
    let (below, above) = (mean - axis.low, axis.high - mean);
    let (to_edge, past_node) = (below.min(above), below % spacing);
    // Beside an edge, more variance could come only from jumps to the far side of the grid.
    let most = (to_edge * (spacing + 0.5 * to_edge)).min(below * above);
    let least = past_node * (spacing - past_node);
    let margin = 1e-7 * (most - least).min(spacing * spacing);
    (mean, variance.min(most - margin).max(least + margin))
}

/// Tilts a row's `logs` to the target's mean and covariance, or failing that to its mean.
fn tilted(
    axes: &[Axis],
    points: &Matrix,
    mut logs: Vec<f64>,
    (mut mean, mut covariance): (Vector, Matrix),
) -> Vec<f64> {
    let d = axes.len();
    // A density much narrower than the spacing leaves the solver one node to start from.
    let width = |k: usize| 4.0 * covariance[(k, k)] / (axes[k].spacing() * axes[k].spacing());
    let temper = (0..d).map(width).fold(1.0, f64::min).max(1e-12);
    let mut prior: Vec<_> = logs.iter().map(|log| log * temper).collect();
    normalise_logs(&mut prior);
    for k in 0..d {
        (mean[k], covariance[(k, k)]) = attainable(&axes[k], mean[k], covariance[(k, k)]);
    }
    let units = Vector::from_fn(d, |k, _| Number::sqrt(covariance[(k, k)]).max(axes[k].spacing()));
    let second: Vec<_> = (0..d)
        .flat_map(|i| (0..=i).map(move |j| (i, j)))
        .filter(|&(i, j)| i != j || axes[i].count > 2)
        .collect();
    for second in [&second[..], &[]] {
        let features = Matrix::from_fn(d + second.len(), points.ncols(), |feature, node| {
            let gap = |k: usize| (points[(k, node)] - mean[k]) / units[k];
            match feature.checked_sub(d).map(|n| second[n]) {
                None => gap(feature),
                Some((i, j)) => gap(i) * gap(j) - covariance[(i, j)] / (units[i] * units[j]),
            }
        });
        if let Ok(solution) = Problem::new(&features, &prior).solve() {
            return solution.logs;
        }
    }
    normalise_logs(&mut logs);
    logs
}

impl Sealed for RowMatching {}

impl<M, T: Real, const D: usize, const P: usize> Discretiser<M> for RowMatching
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]> + TransitionDensity,
{
    fn recipe(&self) -> super::Recipe<M> {
        super::Recipe::Matching(self.clone(), Self::discretise)
    }

    fn discretise(&self, model: &M, capacity: usize) -> Result<Discrete, Error> {
        let process = Process::new(model)?;
        process.vetted(self.build(&process, &*density(model), capacity))
    }
}
