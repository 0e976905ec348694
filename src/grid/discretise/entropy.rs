//! The sparse transition Markov chain.

use alloc::{vec, vec::Vec};

use super::newton::{Problem, Solution};
use super::process::{Frame, Process, Stationary, eigen};
use super::smolyak::{self, MAX_LEVEL};
use super::{Discrete, Discretiser, Matrix, Node, Quadrature, Vector, normalise_logs};
use crate::error::check_capacity;
use crate::model::Simulate;
use crate::numeric::sealed::Sealed;
use crate::{Error, Number, Real};

/// The axes on which [`MaxEntropy`] lays its grid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Whitening {
    /// The columns of the long-run covariance's Cholesky factor: the default.
    Cholesky,
    /// Its principal axes.
    PrincipalAxes,
    /// The states' own axes, only scaled. Correlated states then need a higher level.
    ScaleOnly,
}

/// The method of Gorynin, Monfrini and Pieczynski, "Fast filtering with new sparse transition
/// Markov chains": pairs of consecutive states lie on a grid of quadrature nodes, and get the
/// weights of greatest entropy that have the process's joint moments.
///
/// The moments are exact for a Gaussian autoregression, and simulated otherwise. A sparse grid
/// needs a level of at least 3 for one state, and 5 for two or three.
///
/// ```
/// use statefold::{grid::MaxEntropy, models::StochVol, prelude::*};
///
/// const RULE: MaxEntropy = MaxEntropy::sparse(5);
/// let model = StochVol::new(0.0, 0.9, 0.4)?;
/// let grid = model.sparse_grid::<{ RULE.nodes(1) }, { RULE.pairs(1) }>(RULE)?;
/// assert_eq!(grid.nodes().len(), 13);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct MaxEntropy {
    level: usize,
    sparse: bool,
    order: usize,
    whitening: Whitening,
    own_marginals: bool,
    ridge: f64,
    samples: usize,
}

impl MaxEntropy {
    /// The sparse grid that mixes rules of up to `level` points: the paper's `C`.
    pub const fn sparse(level: usize) -> Self {
        let whitening = Whitening::Cholesky;
        Self {
            level,
            sparse: true,
            order: 2,
            whitening,
            own_marginals: false,
            ridge: 0.0,
            samples: 1 << 20,
        }
    }

    /// The full grid, with `level` points on every axis.
    pub const fn full(level: usize) -> Self {
        Self { sparse: false, ..Self::sparse(level) }
    }

    /// Matches the joint moments up to this order, the paper's `S`. The default is 2.
    pub const fn with_order(self, order: usize) -> Self {
        Self { order, ..self }
    }

    /// Lays the grid on these axes.
    pub const fn with_whitening(self, whitening: Whitening) -> Self {
        Self { whitening, ..self }
    }

    /// Takes each axis's rules from the state's own moments, not from the normal distribution's.
    /// That keeps the nodes of a scalar state inside its range, but the rules share no node.
    pub const fn with_own_marginals(self) -> Self {
        Self { own_marginals: true, ..self }
    }

    /// If the moments cannot be matched, settles for a fit with this penalty on the multipliers;
    /// 0.1 works well. [`Grid::moment_residual`](crate::grid::Grid::moment_residual) tells.
    pub const fn with_ridge(self, ridge: f64) -> Self {
        Self { ridge, ..self }
    }

    /// Takes simulated moments from this many steps. The default is 2²⁰.
    pub const fn with_samples(self, samples: usize) -> Self {
        Self { samples, ..self }
    }

    /// The number of nodes, for a model with this many states.
    pub const fn nodes(&self, states: usize) -> usize {
        match self.sparse {
            true => smolyak::count(self.level, states, !self.own_marginals),
            false => self.level.saturating_pow(states as u32),
        }
    }

    /// The number of possible moves, for a model with this many states.
    pub const fn pairs(&self, states: usize) -> usize {
        self.nodes(2 * states)
    }

    fn check(&self) -> Result<(), Error> {
        if !(2..=MAX_LEVEL).contains(&self.level) {
            Err(Error::out_of_range("the grid's level", self.level as f64, "from 2 to 32"))
        } else if !(1..2 * self.level).contains(&self.order) {
            Err(Error::out_of_range(
                "the moments' order",
                self.order as f64,
                "at least 1 and below twice the level",
            ))
        } else if !(self.ridge >= 0.0 && self.ridge.is_finite()) {
            Err(Error::out_of_range("the ridge", self.ridge, "finite and at least 0"))
        } else {
            Ok(())
        }
    }

    fn build(&self, process: &Process<'_>, capacity: usize) -> Result<Discrete, Error> {
        self.check()?;
        process.require_homogeneous()?;
        let d = process.dimension;
        check_capacity("nodes", self.nodes(d), capacity)?;
        let law = process.stationary(self.samples)?;
        let frame = self.frame(&law)?;
        let targets = Targets::new(&law, &frame);
        let rules = (0..d).map(|k| self.rules(&targets, k)).collect::<Result<Vec<_>, _>>()?;
        let points = match self.sparse {
            true => smolyak::sparse(&rules, self.level, !self.own_marginals),
            false => smolyak::full(&rules),
        };
        let all = (0..points.len()).flat_map(|i| (0..points.len()).map(move |j| (i, j)));
        let moves: Vec<_> = all.filter(|&(i, j)| points[i].1 + points[j].1 < self.level).collect();

        let monomials = monomials(2 * d, self.order);
        let means: Vec<_> = monomials.iter().map(|factors| targets.mean(factors)).collect();
        let features = Matrix::from_fn(monomials.len(), moves.len(), |m, pair| {
            let (from, to) = (&points[moves[pair].0].0, &points[moves[pair].1].0);
            monomials[m].iter().map(|&k| if k < d { from[k] } else { to[k - d] }).product::<f64>()
                - means[m]
        });
        let Solution { mut logs, residual } = self.weigh(&features, &moves, points.len())?;

        // Moves are in order of origin. Normalising in logarithms keeps rows of very little weight.
        let (mut nodes, mut rest) = (vec![], &mut logs[..]);
        let precision = frame.covariance(&law.covariance).lu();
        for (row, (point, _)) in moves.chunk_by(|a, b| a.0 == b.0).zip(&points) {
            let log_share = normalise_logs(rest.split_off_mut(..row.len()).unwrap_or_default());
            let z = Vector::from_row_slice(point);
            let extreme = |k: usize| {
                points.iter().all(|(p, _)| p[k] <= z[k]) || points.iter().all(|(p, _)| p[k] >= z[k])
            };
            nodes.push(Node {
                state: frame.state(&z),
                share: Number::exp(log_share),
                log_cell: log_share + precision.solve(&z).map_or(0.0, |pull| 0.5 * pull.dot(&z)),
                on_edge: (0..d).any(extreme),
            });
        }
        let pairs = moves.iter().zip(logs).map(|(&(i, j), log)| (i, j, Number::exp(log))).collect();
        let Self { level, sparse, order, whitening, own_marginals, ridge, samples } = *self;
        let settings =
            [level, sparse.into(), order, whitening as usize, own_marginals.into(), samples];
        let settings = [&settings.map(|setting| setting as u64)[..], &[ridge.to_bits()]].concat();
        Ok(Discrete { residual, ..Discrete::new("maximum entropy", &settings, nodes, pairs) }
            .simulated_if(!process.is_autoregression()))
    }

    fn frame(&self, law: &Stationary) -> Result<Frame, Error> {
        match self.whitening {
            Whitening::Cholesky => law.whitened(),
            Whitening::ScaleOnly => law.scaled(),
            Whitening::PrincipalAxes => {
                let (variances, vectors) = eigen(law.covariance.clone());
                let deviations = Vector::from_vec(variances).map(Number::sqrt);
                Frame::new(law.mean.clone(), vectors * Matrix::from_diagonal(&deviations))
            }
        }
    }

    /// An axis's rules of 1 to `level` points.
    fn rules(&self, targets: &Targets, axis: usize) -> Result<Vec<Quadrature>, Error> {
        if !self.own_marginals {
            return Ok((1..=self.level).map(Quadrature::normal).collect());
        }
        let moments: Vec<_> = (1..2 * self.level).map(|n| targets.mean(&vec![axis; n])).collect();
        (1..=self.level).map(|count| Quadrature::from_moments(&moments[..2 * count - 1])).collect()
    }

    fn weigh(
        &self,
        features: &Matrix,
        moves: &[(usize, usize)],
        nodes: usize,
    ) -> Result<Solution, Error> {
        let prior = vec![-Number::ln(moves.len() as f64); moves.len()];
        let solve = |ridge: f64| {
            let mut problem = Problem::new(features, &prior);
            problem.ridge = ridge;
            let solution = problem.solve()?;
            // A reversible process balances by symmetry. Any other would drift from its moments.
            let mut flows = Vector::zeros(nodes);
            for (&(i, j), &log) in moves.iter().zip(&solution.logs) {
                flows[i] += Number::exp(log);
                flows[j] -= Number::exp(log);
            }
            problem.moves = moves;
            if flows.amax() < 1e-9 { Ok(solution) } else { problem.solve() }
        };
        solve(0.0).or_else(|error| if self.ridge > 0.0 { solve(self.ridge) } else { Err(error) })
    }
}

/// Each product of 1 to `order` of the variables, as a sorted list of its factors.
fn monomials(variables: usize, order: usize) -> Vec<Vec<usize>> {
    let mut all: Vec<Vec<usize>> = (0..variables).map(|k| vec![k]).collect();
    let mut next = 0;
    while let Some(stem) = all.get(next).filter(|stem| stem.len() < order).cloned() {
        all.extend((stem[stem.len() - 1]..variables).map(|k| [&stem[..], &[k]].concat()));
        next += 1;
    }
    all
}

/// The joint moments of a state's coordinates, followed by the next state's.
struct Targets {
    covariance: Matrix,
    paths: Vec<Matrix>,
}

impl Targets {
    fn new(law: &Stationary, frame: &Frame) -> Self {
        let (own, d) = (frame.covariance(&law.covariance), law.mean.len());
        let lagged = law.slope_in(frame) * &own;
        let covariance = Matrix::from_fn(2 * d, 2 * d, |i, j| match (i < d, j < d) {
            (false, true) => lagged[(i - d, j)],
            (true, false) => lagged[(j - d, i)],
            _ => own[(i % d, j % d)],
        });
        Self { covariance, paths: law.paths.iter().map(|path| frame.path(path)).collect() }
    }

    fn mean(&self, factors: &[usize]) -> f64 {
        let Some((d, steps)) = self.paths.first().map(Matrix::shape) else {
            return self.normal_mean(factors);
        };
        // Both states must have the very same marginal moments, or no chain could balance.
        let shift = if factors[0] >= d { d } else { 0 };
        let sum = |path: &Matrix| -> f64 {
            let pairs = path.as_slice().windows(2 * d).step_by(d);
            pairs.map(|pair| factors.iter().map(|&k| pair[k - shift]).product::<f64>()).sum()
        };
        self.paths.iter().map(sum).sum::<f64>() / (self.paths.len() * (steps - 1)) as f64
    }

    /// Isserlis's theorem: the first factor pairs off with each other one in turn.
    fn normal_mean(&self, factors: &[usize]) -> f64 {
        let Some((&first, rest)) = factors.split_first() else { return 1.0 };
        let (mut sum, mut start) = (0.0, 0);
        for run in rest.chunk_by(|a, b| a == b) {
            let others = [&rest[..start], &rest[start + 1..]].concat();
            sum += run.len() as f64 * self.covariance[(first, run[0])] * self.normal_mean(&others);
            start += run.len();
        }
        sum
    }
}

impl Sealed for MaxEntropy {}

impl<M, T: Real, const D: usize, const P: usize> Discretiser<M> for MaxEntropy
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    fn recipe(&self) -> super::Recipe<M> {
        super::Recipe::Entropy(*self, Self::discretise)
    }

    fn discretise(&self, model: &M, capacity: usize) -> Result<Discrete, Error> {
        let process = Process::new(model)?;
        process.vetted(self.build(&process, capacity))
    }
}
