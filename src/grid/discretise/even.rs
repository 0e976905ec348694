//! The transition density, sampled on an even grid.

use alloc::vec;
use alloc::vec::Vec;

use super::lattice::{Lattice, SAMPLES, centre_and_half};
use super::process::{Density, Frame, Process, density};
use super::{Discrete, Discretiser, Matrix, Node, Vector, domains, normalise_logs};
use crate::chain::Transitions;
use crate::error::check_length;
use crate::grid::moves::evaluated;
use crate::grid::moves::evaluated::RowFunction;
use crate::model::{Domain, Simulate, TransitionDensity};
use crate::numeric::sealed::Sealed;
use crate::{Error, Number, Real};

/// Evenly spaced nodes, with transitions in proportion to the model's density.
///
/// Its error falls exponentially once the spacing is below the noise's standard deviation; a
/// spacing of more than two is refused. If the transition depends on time, inputs or observations,
/// every step computes `N²` densities, and is `imprecise` if the spacing is too wide for its move. A
/// single state's narrow move is put on three nodes, and is `imprecise` if that triples its variance.
/// After a missing observation that the transition reads, the step integrates over it, at 64 points
/// or more.
///
/// A whole-number state has a node for each value, and an angle has nodes all round the circle.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct EvenGrid {
    pub(super) shape: Option<Vec<usize>>,
    pub(super) ranges: Option<Vec<(f64, f64)>>,
    pub(super) held: Option<Lattice>,
}

impl EvenGrid {
    /// Covers six long-run standard deviations to either side of the mean.
    pub fn new() -> Self {
        Self::default()
    }

    /// Covers a range for each state, so the model need not be stationary. Angles and whole-number
    /// states are always covered whole: leave them all out, or give them any range.
    pub fn over(ranges: &[(f64, f64)]) -> Self {
        Self { ranges: Some(ranges.into()), ..Self::default() }
    }

    /// Puts this many nodes on each axis. Without ranges, the axes are those of
    /// [`RowMatching`](super::RowMatching::with_shape). Whole-number states may be left out.
    pub fn with_shape(self, shape: &[usize]) -> Self {
        Self { shape: Some(shape.into()), ..self }
    }

    fn build(
        &self,
        process: &Process<'_>,
        density: &Density<'_>,
        capacity: usize,
    ) -> Result<Discrete, Error> {
        let size = (self.shape.as_deref(), capacity);
        let is_real = process.domains.iter().all(|&domain| domain == Domain::Real);
        let (lattice, noise) = if let Some(held) = &self.held {
            (held.clone(), central_noise(process, &held.frame).filter(|_| is_real))
        } else if is_real {
            let lattice = match &self.ranges {
                Some(ranges) => boxed(process, ranges, size)?,
                None => Lattice::around(process, &process.stationary(SAMPLES)?, size, |_| 6.0)?,
            };
            let noise = central_noise(process, &lattice.frame);
            (lattice, noise)
        } else {
            domains::lattice(process, self.ranges.as_deref(), size)?
        };
        let (mut nodes, mut pairs) = (lattice.nodes(), vec![]);
        if self.ranges.is_some() || self.held.is_some() {
            nodes.iter_mut().for_each(|node| node.share = 0.0);
        }
        if process.homogeneous {
            noise.map_or(Ok(()), |noise| check_spacing(&lattice, &noise))?;
            let is_finite = lattice.strides().all(|stride| stride == 0.0);
            let (log_volume, slack) = (lattice.log_volume(), if is_finite { 1e-4 } else { 0.5 });
            for i in 0..nodes.len() {
                let (logs, log_sum) = log_row(&nodes, i, density)?;
                let row = logs.into_iter().map(Number::exp).enumerate();
                pairs.extend(row.filter(|&(_, p)| p > 0.0).map(|(j, p)| (i, j, p)));
                // Where much of a move leaves the grid or falls between nodes, the grid ends too.
                if !nodes[i].on_edge && (log_sum + log_volume).abs() > slack {
                    (nodes[i].on_edge, nodes[i].share) = (true, 0.0);
                }
            }
        }
        let is_simulated = self.ranges.is_none()
            && self.held.is_none()
            && !process.is_autoregression()
            && process.domains.contains(&Domain::Real);
        Ok(Discrete::new("even grid", &[self.ranges.is_some().into()], nodes, pairs)
            .on(lattice)
            .simulated_if(is_simulated))
    }
}

/// The noise's variance along each axis, at the frame's origin.
fn central_noise(process: &Process<'_>, frame: &Frame) -> Option<Vector> {
    let (_, noise) = (process.conditional)(&frame.state(&Vector::zeros(process.dimension)))?;
    Some(frame.covariance(&noise).diagonal())
}

fn boxed(
    process: &Process<'_>,
    ranges: &[(f64, f64)],
    size: (Option<&[usize]>, usize),
) -> Result<Lattice, Error> {
    let d = process.dimension;
    check_length("the list of ranges", d, ranges.len())?;
    let parts = ranges.iter().copied().map(centre_and_half).collect::<Result<Vec<_>, _>>()?;
    let (centre, halves) =
        (Vector::from_fn(d, |k, _| parts[k].0), Vector::from_fn(d, |k, _| parts[k].1));
    let frame = Frame::new(centre, Matrix::from_diagonal(&halves))?;
    let noise = central_noise(process, &frame).filter(|noise| noise.min() > 0.0);
    Lattice::new(frame, &noise.unwrap_or(Vector::repeat(d, 1.0)), size, |_, _| (-1.0, 1.0))?
        .within_bounds(process)
}

fn check_spacing(lattice: &Lattice, noise: &Vector) -> Result<(), Error> {
    let ratios = lattice.axes.iter().zip(noise).map(|(a, &v)| a.spacing() / Number::sqrt(v));
    match ratios.fold(0.0, f64::max) {
        ..=2.0 => Ok(()),
        ratio => Err(Error::out_of_range(
            "an even grid's spacing, in standard deviations of the noise,",
            ratio,
            match lattice.axes.iter().all(|axis| axis.domain == Domain::Real) {
                true => "at most 2 (add nodes, narrow the range, or use `RowMatching`)",
                false => "at most 2 (add nodes, or use `particle_filter`)",
            },
        )),
    }
}

/// The logarithms of the probabilities of leaving a node, from the density at each node, and that of
/// the densities' sum.
pub fn log_row(
    nodes: &[Node],
    origin: usize,
    density: &Density<'_>,
) -> Result<(Vec<f64>, f64), Error> {
    let mut logs: Vec<_> =
        nodes.iter().map(|to| density(&nodes[origin].state, &to.state)).collect();
    if logs.iter().all(|&log| log == f64::NEG_INFINITY) {
        // The state would leave the grid, or fall between nodes. It stays.
        logs[origin] = 0.0;
        return Ok((logs, f64::NEG_INFINITY));
    }
    let reason = "its transition has no finite density at a node; keep the grid inside the \
        state's domain with `EvenGrid::over`, and give every state some noise";
    let log_sum = normalise_logs(&mut logs);
    if log_sum.is_finite() { Ok((logs, log_sum)) } else { Err(Error::UnsuitableModel { reason }) }
}

impl Sealed for EvenGrid {}

impl<M, T: Real, const D: usize, const P: usize> Discretiser<M> for EvenGrid
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]> + TransitionDensity,
{
    const KNOWS_DOMAINS: bool = true;

    fn recipe(&self) -> super::Recipe<M> {
        super::Recipe::Even(self.clone(), Self::discretise)
    }

    fn discretise(&self, model: &M, capacity: usize) -> Result<Discrete, Error> {
        let process = Process::new(model)?;
        process.vetted(self.build(&process, &*density(model), capacity))
    }

    fn row_function<X: Transitions<Real = T>>() -> Option<RowFunction<M, X>> {
        Some(evaluated::row)
    }
}
