//! Evenly spaced nodes in a box.

use alloc::vec;
use alloc::vec::Vec;

use super::process::{Frame, Process, Stationary};
use super::{Matrix, Node, Vector, normalise_logs};
use crate::error::{check_capacity, check_length};
use crate::model::Domain;
use crate::{Error, Number};

/// Simulated steps from which a lattice takes its range.
pub const SAMPLES: usize = 1 << 17;

#[derive(Clone, Copy, Debug)]
pub struct Axis {
    pub domain: Domain,
    pub low: f64,
    pub high: f64,
    pub count: usize,
}

impl Axis {
    pub fn spacing(&self) -> f64 {
        if self.count > 1 { (self.high - self.low) / (self.count - 1) as f64 } else { 1.0 }
    }

    pub fn point(&self, i: usize) -> f64 {
        let point = self.low + self.spacing() * i as f64;
        if self.domain.is_periodic() { point.min(core::f64::consts::PI) } else { point }
    }
}

/// The last axis varies fastest among the nodes.
#[derive(Debug)]
pub struct Lattice {
    pub frame: Frame,
    pub axes: Vec<Axis>,
    /// Whether each axis ends at a bound of its state, below and above. Such an end is no edge.
    pub walls: Vec<[bool; 2]>,
}

impl Clone for Lattice {
    fn clone(&self) -> Self {
        let origin = self.frame.state(&Vector::zeros(self.axes.len()));
        let frame = Frame::new(origin, self.frame.axes.clone())
            .expect("these axes have been inverted before");
        Self { frame, axes: self.axes.clone(), walls: self.walls.clone() }
    }
}

impl Lattice {
    /// Takes the given `shape`, or else spends `capacity` nodes so as to even out the spacing
    /// against the `noise` variances. `range(k, count)` gives an axis's ends.
    pub fn new(
        frame: Frame,
        noise: &Vector,
        size: (Option<&[usize]>, usize),
        range: impl Fn(usize, usize) -> (f64, f64),
    ) -> Result<Self, Error> {
        Self::over(&vec![Domain::Real; noise.len()], frame, noise, size, range)
    }

    /// Like [`new`](Self::new), for axes that need not be real. A whole one has a node for each value.
    pub fn over(
        domains: &[Domain],
        frame: Frame,
        noise: &Vector,
        (shape, capacity): (Option<&[usize]>, usize),
        range: impl Fn(usize, usize) -> (f64, f64),
    ) -> Result<Self, Error> {
        let axis = |k: usize, count: usize| {
            let (low, high) = range(k, count);
            Axis { domain: domains[k], low, high, count }
        };
        let values =
            |k: usize| if let Domain::Whole(values) = domains[k] { Some(values) } else { None };
        let fewest = || (0..domains.len()).map(|k| values(k).unwrap_or(2)).collect();
        let mut counts = shape.map_or_else(fewest, Vec::from);
        check_length("the grid's shape", noise.len(), counts.len())?;
        for (k, &count) in counts.iter().enumerate() {
            let expected = match values(k) {
                Some(values) if values != count => "the number of its state's values",
                None if count < 2 => "at least 2",
                _ => continue,
            };
            return Err(Error::out_of_range("an axis's node count", count as f64, expected));
        }
        let size = |counts: &[usize]| counts.iter().fold(1usize, |size, &n| size.saturating_mul(n));
        check_capacity("nodes", size(&counts), capacity)?;
        while shape.is_none() {
            let coarseness = |&k: &usize| axis(k, counts[k]).spacing() / Number::sqrt(noise[k]);
            let fits = |&k: &usize| size(&counts) / counts[k] * (counts[k] + 1) <= capacity;
            let candidates = (0..counts.len()).rev().filter(|&k| values(k).is_none()).filter(fits);
            match candidates.max_by(|a, b| coarseness(a).total_cmp(&coarseness(b))) {
                Some(k) => counts[k] += 1,
                None => break,
            }
        }
        let axes = counts.iter().enumerate().map(|(k, &n)| axis(k, n)).collect();
        Ok(Self { frame, axes, walls: vec![[false; 2]; counts.len()] })
    }

    /// A box about the long-run mean, which reaches `reach(count)` standard deviations. For a
    /// Gaussian autoregression the axes are those along which its noise is independent, slowest
    /// first. Otherwise they are the state's own, and end where the state no longer goes.
    pub(super) fn around(
        process: &Process<'_>,
        law: &Stationary,
        size: (Option<&[usize]>, usize),
        reach: impl Fn(usize) -> f64,
    ) -> Result<Self, Error> {
        let frame = if process.is_autoregression() {
            let white = law.whitened()?;
            let slope = law.slope_in(&white);
            white.turned(&slope * slope.transpose())?
        } else {
            law.scaled()?
        };
        let limits: Vec<_> = (0..process.dimension)
            .map(|k| [-1.0, 1.0].map(|side| limit(process, law, k, side)))
            .collect();
        let noise = law.noise_in(&frame);
        Self::new(frame, &noise, size, |k, count| {
            (-limits[k][0].min(reach(count)), limits[k][1].min(reach(count)))
        })
        .and_then(|lattice| lattice.within_bounds(process))
    }

    /// Ends each axis that reaches a bound of its state half a spacing inside it, so that the cells
    /// fill the range. A model with bounds has its own axes.
    pub(super) fn within_bounds(mut self, process: &Process<'_>) -> Result<Self, Error> {
        let origin = self.frame.state(&Vector::zeros(self.axes.len()));
        for &(k, low, high) in process.bounds {
            let [low, high] = [low, high].map(|end| (end - origin[k]) / self.frame.axes[(k, k)]);
            let axis = &mut self.axes[k];
            let margin = 0.5 * axis.spacing();
            self.walls[k] = [axis.low - margin <= low, axis.high + margin >= high];
            let [below, above] = self.walls[k].map(|is_wall| 0.5 * f64::from(is_wall));
            let (low, high) = (
                if below > 0.0 { low } else { axis.low },
                if above > 0.0 { high } else { axis.high },
            );
            let spacing =
                2.0 * centre_and_half((low, high))?.1 / (axis.count as f64 - 1.0 + below + above);
            (axis.low, axis.high) = (low + below * spacing, high - above * spacing);
        }
        Ok(self)
    }

    /// A lattice with these `counts` of nodes from the `first`, where `inverse` takes an offset in
    /// the state to one in nodes. Angles and whole states keep their own units.
    pub fn through(
        first: &[f64],
        inverse: &[f64],
        counts: &[f64],
        domains: &[Domain],
    ) -> Option<Self> {
        let mut steps =
            Matrix::from_row_slice(first.len(), first.len(), inverse).lu().try_inverse()?;
        let (mut origin, mut axes) = (Vector::from_row_slice(first), vec![]);
        for (k, &count) in counts.iter().enumerate() {
            let (domain, half) =
                (domains.get(k).copied().unwrap_or(Domain::Real), 0.5 * (count - 1.0));
            let (mut low, mut high) = (-half, half);
            if domain == Domain::Real {
                origin += steps.column(k) * half;
            } else {
                (low, high) = (first[k], first[k] + 2.0 * half * steps[(k, k)]);
                (origin[k], steps[(k, k)]) = (0.0, 1.0);
            }
            axes.push(Axis { domain, low, high, count: count as usize });
        }
        Some(Self {
            frame: Frame::new(origin, steps).ok()?,
            axes,
            walls: vec![[false; 2]; first.len()],
        })
    }

    pub fn len(&self) -> usize {
        self.axes.iter().map(|axis| axis.count).product()
    }

    /// The logarithm of the volume that a node stands for.
    pub fn log_volume(&self) -> f64 {
        let spacings: f64 = self.axes.iter().map(|axis| Number::ln(axis.spacing())).sum();
        let pivots = self.frame.axes.clone().lu().u().diagonal();
        spacings + pivots.iter().map(|pivot| Number::ln(pivot.abs())).sum::<f64>()
    }

    /// For each state, the most that it changes between neighbours. It is zero for a whole one.
    pub fn strides(&self) -> impl Iterator<Item = f64> {
        let axes = || {
            self.axes
                .iter()
                .enumerate()
                .filter(|(_, axis)| !matches!(axis.domain, Domain::Whole(_)))
        };
        (0..self.axes.len()).map(move |d| {
            axes()
                .map(|(k, axis)| (self.frame.axes[(d, k)] * axis.spacing()).abs())
                .fold(0.0, f64::max)
        })
    }

    /// A node's place along each axis.
    pub fn digits(&self, mut node: usize) -> Vec<usize> {
        let mut digits = vec![0; self.axes.len()];
        for (digit, axis) in digits.iter_mut().zip(&self.axes).rev() {
            (*digit, node) = (node % axis.count, node / axis.count);
        }
        digits
    }

    pub fn coordinates(&self, node: usize) -> Vector {
        let digits = self.digits(node);
        Vector::from_fn(digits.len(), |k, _| self.axes[k].point(digits[k]))
    }

    /// The nodes, with the shares that a standard normal along the real axes gives them.
    pub fn nodes(&self) -> Vec<Node> {
        let node = |i: usize| {
            let (digits, z) = (self.digits(i), self.coordinates(i));
            let reals = || (0..digits.len()).filter(|&k| self.axes[k].domain == Domain::Real);
            let on_edge = reals().any(|k| {
                let [below, above] = self.walls[k];
                digits[k] == 0 && !below || digits[k] + 1 == self.axes[k].count && !above
            });
            let node = Node { state: self.frame.state(&z), share: 0.0, log_cell: 0.0, on_edge };
            (node, reals().map(|k| -0.5 * z[k] * z[k]).sum::<f64>())
        };
        let (mut nodes, mut logs): (Vec<_>, Vec<_>) = (0..self.len()).map(node).unzip();
        normalise_logs(&mut logs);
        nodes.iter_mut().zip(logs).for_each(|(node, log)| node.share = Number::exp(log));
        nodes
    }

    /// The moves of independent chains along the axes. `row(origin, k)` is that of axis `k`.
    pub fn product(
        &self,
        mut row: impl FnMut(usize, usize) -> Vec<f64>,
    ) -> Vec<(usize, usize, f64)> {
        let mut pairs = Vec::new();
        for i in 0..self.len() {
            let joint = (0..self.axes.len()).fold(vec![1.0], |joint, k| {
                let own = row(i, k);
                joint.iter().flat_map(|p| own.iter().map(move |q| p * q)).collect()
            });
            pairs.extend(
                joint.into_iter().enumerate().filter(|&(_, p)| p > 0.0).map(|(j, p)| (i, j, p)),
            );
        }
        pairs
    }

    /// Each node's coordinates, as a column.
    pub fn points(&self) -> Matrix {
        Matrix::from_columns(&(0..self.len()).map(|i| self.coordinates(i)).collect::<Vec<_>>())
    }
}

/// How many standard deviations a state may reach on one `side`: half as far again as it was seen
/// to go, unless the model has no meaning there.
pub(super) fn limit(process: &Process<'_>, law: &Stationary, k: usize, side: f64) -> f64 {
    if process.is_autoregression() {
        return f64::INFINITY;
    }
    let farthest = |path: &Matrix| {
        path.row(k).iter().fold(0.0, |far: f64, x| far.max(side * (x - law.mean[k])))
    };
    let seen = law.paths.iter().map(farthest).fold(0.0, f64::max);
    let mut beyond = law.mean.clone();
    beyond[k] += side * 1.5 * seen;
    let factor = if (process.conditional)(&beyond).is_some() { 1.5 } else { 1.0 };
    factor * seen / Number::sqrt(law.covariance[(k, k)])
}

pub fn centre_and_half((low, high): (f64, f64)) -> Result<(f64, f64), Error> {
    match 0.5 * (high - low) {
        half if half > 0.0 && half.is_finite() => Ok((low + half, half)),
        half => Err(Error::out_of_range("a range's width", 2.0 * half, "finite and above 0")),
    }
}
