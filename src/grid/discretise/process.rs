//! What the discretisers need to know about a model's state.

use alloc::{boxed::Box, vec::Vec};

use super::{Discrete, Matrix, Vector};
use crate::dist::NoNoise;
use crate::grid::moves::stretched::Stretched;
use crate::model::{
    Affine, Array, Domain, Simulate, Space, StateSpace, Step, TransitionDensity,
    observation_moments, transition_moments,
};
use crate::numeric::matrix::{all_finite, array};
use crate::numeric::stationary_law;
use crate::{Error, Number, Real};

type Simulation<'a> = dyn Fn(u64, usize) -> Result<Vec<f64>, Error> + 'a;
type Conditional<'a> = dyn Fn(&Vector) -> Option<(Vector, Matrix)> + 'a;
type Next<'a> = dyn Fn(&Vector, &mut Stretched) -> Option<Vector> + 'a;
pub type Density<'a> = dyn Fn(&Vector, &Vector) -> f64 + 'a;

pub struct Process<'a> {
    pub dimension: usize,
    pub domains: Vec<Domain>,
    pub bounds: &'static [(usize, f64, f64)],
    pub homogeneous: bool,
    has_inputs: bool,
    /// The stationary law, if the state is a Gaussian autoregression.
    autoregression: Option<Result<Stationary, Error>>,
    /// The states of one path, end to end, from a seed and a length.
    simulate: Box<Simulation<'a>>,
    /// The next state's mean and covariance; `None` outside the model's domain.
    pub conditional: Box<Conditional<'a>>,
    /// A draw of the next state. Only a model with angles or whole states gives one.
    pub next: Box<Next<'a>>,
}

/// The long-run law of two consecutive states.
#[derive(Clone)]
pub struct Stationary {
    pub mean: Vector,
    pub covariance: Matrix,
    /// The regression of the later state on the earlier.
    pub slope: Matrix,
    /// Simulated paths, one state to a column. A Gaussian autoregression needs none.
    pub paths: Vec<Matrix>,
}

fn narrowed<T: Real, const D: usize>(x: &Vector) -> [T; D] {
    core::array::from_fn(|d| T::of(x[d]))
}

/// The transition's log-density, for a model in which it never changes.
pub fn density<M, T: Real, const D: usize, const P: usize>(model: &M) -> Box<Density<'_>>
where
    M: TransitionDensity<Real = T, State = [T; D], Observation = [T; P]>,
{
    let step = Step::idle(model, 1).ok();
    Box::new(move |from, to| {
        step.as_ref().map_or(f64::NAN, |step| {
            model
                .transition_log_density(step, narrowed(from), [T::zero(); P], narrowed(to))
                .to_f64()
        })
    })
}

impl<'a> Process<'a> {
    pub fn new<M, T: Real, const D: usize, const P: usize>(model: &'a M) -> Result<Self, Error>
    where
        M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
    {
        let step = Step::idle(model, 1);
        if M::HOMOGENEOUS {
            step.clone()?;
        }
        let is_real = crate::grid::is_real::<M>();
        let law = step
            .as_ref()
            .ok()
            .filter(|_| M::HOMOGENEOUS && is_real)
            .and_then(|s| model.linear_transition(s));
        // Only a transition that ignores the inputs is simulated, but the model must accept them.
        let inputs = [0.0, 1.0, 0.5, -1.0].map(|value| Array::repeat(T::of(value)));
        let input = inputs
            .into_iter()
            .find(|&input| Step::unobserved(model, 1, input).is_ok())
            .unwrap_or(inputs[0]);
        let step = Step::unobserved(model, 1, input).or(step);
        let simulate = move |seed, steps| {
            let (mut simulator, mut states) = (model.simulator(seed), Vec::new());
            for _ in 0..steps {
                states.extend(simulator.step_with(input)?.state.map(T::to_f64));
            }
            Ok(states)
        };
        let conditional = move |x: &Vector| {
            let (step, x) = (step.as_ref().ok()?, narrowed::<T, D>(x));
            let (seen, spread) = observation_moments(model, step, x);
            let (mean, noise) = transition_moments(model, step, x, seen);
            let parts = [&seen[..], spread.as_flattened(), &mean, noise.as_flattened()];
            parts.into_iter().all(all_finite).then(|| {
                (
                    Vector::from_fn(D, |i, _| mean[i].to_f64()),
                    Matrix::from_fn(D, D, |i, j| noise[i][j].to_f64()),
                )
            })
        };
        let next = move |x: &Vector, noise: &mut Stretched| {
            if const { crate::grid::is_real::<M>() } {
                return None;
            }
            let (step, x) = (Step::plausible(model, 1)?, narrowed::<T, D>(x));
            let next = model.sample_next(
                &step,
                x,
                model.sample_observation(&step, x, &mut NoNoise),
                noise,
            );
            all_finite(&next).then(|| Vector::from_fn(D, |i, _| next[i].to_f64()))
        };
        Ok(Self {
            dimension: D,
            domains: (0..D).map(StateSpace::<M>::domain).collect(),
            next: Box::new(next),
            bounds: M::__BOUNDS,
            homogeneous: M::HOMOGENEOUS,
            has_inputs: M::Input::LEN > 0,
            autoregression: law.map(Stationary::of_autoregression),
            simulate: Box::new(simulate),
            conditional: Box::new(conditional),
        })
    }

    /// The process of some real `states`. The others are zero wherever one must be given.
    pub fn only<'b>(&'b self, states: &'b [usize]) -> Process<'b> {
        let simulate = move |seed, steps| {
            let all = (self.simulate)(seed, steps)?;
            Ok(all.chunks(self.dimension).flat_map(|x| states.iter().map(|&k| x[k])).collect())
        };
        let conditional = move |part: &Vector| {
            let mut x = Vector::zeros(self.dimension);
            states.iter().zip(part).for_each(|(&k, &value)| x[k] = value);
            let (mean, noise) = (self.conditional)(&x)?;
            Some((mean.select_rows(states), noise.select_rows(states).select_columns(states)))
        };
        Process {
            dimension: states.len(),
            domains: alloc::vec![Domain::Real; states.len()],
            bounds: &[],
            homogeneous: self.homogeneous,
            has_inputs: self.has_inputs,
            autoregression: None,
            simulate: Box::new(simulate),
            conditional: Box::new(conditional),
            next: Box::new(|_, _| None),
        }
    }

    /// Marks a chain, or explains a refusal, if a state that is declared continuous takes only
    /// separate values. A transition that changes is watched at each step instead.
    pub fn vetted(&self, built: Result<Discrete, Error>) -> Result<Discrete, Error> {
        const STEPS: usize = 64;
        let continuous =
            || (0..self.dimension).filter(|&k| !matches!(self.domains[k], Domain::Whole(_)));
        if !self.homogeneous || self.is_autoregression() || continuous().next().is_none() {
            return built;
        }
        let Ok(path) = (self.simulate)(0, STEPS + 1) else { return built };
        let is_whole = |x: f64| (x - Number::floor(x + 0.5)).abs() < 1e-9;
        let is_missed = |k: usize| {
            let mut values: Vec<_> =
                path.iter().skip(self.dimension + k).step_by(self.dimension).copied().collect();
            values.sort_by(f64::total_cmp);
            values.dedup();
            let are_counts = values.iter().all(|&x| x == Number::floor(x));
            let lattice =
                built.as_ref().ok().and_then(|built| Some((&built.nodes, built.lattice.as_ref()?)));
            let has_each_count = lattice.is_some_and(|(nodes, lattice)| {
                is_whole(nodes[0].state[k])
                    && lattice.strides().nth(k).is_some_and(|h| (h - 1.0).abs() < 1e-9)
            });
            if are_counts { !has_each_count } else { values.len() <= STEPS / 2 }
        };
        if !continuous().any(is_missed) {
            return built;
        }
        let reason = "a state takes only separate values; declare it whole, as in `state regime: 0..2;`, or give it noise";
        match built {
            Ok(built) => Ok(Discrete { misses_values: true, ..built }),
            Err(error @ (Error::TooLarge { .. } | Error::LengthMismatch { .. })) => Err(error),
            Err(_) => Err(Error::UnsuitableModel { reason }),
        }
    }

    pub fn require_homogeneous(&self) -> Result<(), Error> {
        let reason = "its state depends on time, inputs or observations; use `EvenGrid`";
        if self.homogeneous { Ok(()) } else { Err(Error::UnsuitableModel { reason }) }
    }

    pub fn is_autoregression(&self) -> bool {
        self.autoregression.is_some()
    }

    /// Exact for a Gaussian autoregression, and otherwise from about `samples` simulated steps.
    pub fn stationary(&self, samples: usize) -> Result<Stationary, Error> {
        if self.has_inputs && !self.homogeneous {
            let reason = "its state's range depends on its inputs; state one with `EvenGrid::over`";
            return Err(Error::UnsuitableModel { reason });
        }
        let steps = (2 * samples / PATHS).max(64);
        match &self.autoregression {
            Some(law) => law.clone(),
            // A slow process gets a second chance to settle.
            None => self.simulated(steps).or_else(|_| self.simulated(8 * steps)),
        }
    }

    fn simulated(&self, steps: usize) -> Result<Stationary, Error> {
        let (d, quarter) = (self.dimension, steps / 4);
        let path = |seed| match (self.simulate)(seed as u64, 4 * quarter) {
            Ok(states) => Ok(Matrix::from_vec(d, 4 * quarter, states)),
            Err(error @ Error::NotFinite { .. }) if error.step() < Some(8) => Err(error),
            Err(Error::NotFinite { .. }) => Err(Error::NotStationary),
            Err(error) => Err(error),
        };
        let paths = (0..PATHS).map(path).collect::<Result<Vec<_>, _>>()?;
        let window = |start: usize, length| -> Vec<Matrix> {
            paths.iter().map(|path| path.columns(start, length).into()).collect()
        };
        let [(early_mean, early, _), (late_mean, late, _)] =
            [1, 3].map(|n| path_moments(&window(n * quarter, quarter)));
        // A random walk's variance grows by 7/3 between these windows. Both limits are some four
        // standard errors for paths that barely move.
        let settled = |k: usize| {
            let drift = Number::abs(late_mean[k] - early_mean[k]);
            late[(k, k)] <= 1.65 * early[(k, k)] && drift * drift <= 0.125 * late[(k, k)]
        };
        if !(0..d).all(settled) {
            return Err(Error::NotStationary);
        }
        let paths = window(2 * quarter, 2 * quarter);
        let (mean, covariance, lagged) = path_moments(&paths);
        let slope = covariance.clone().cholesky().ok_or(SINGULAR)?.solve(&lagged.transpose());
        Ok(Stationary { mean, covariance, slope: slope.transpose(), paths })
    }
}

const PATHS: usize = 256;
const SINGULAR: Error = Error::SingularCovariance { quantity: "the state's long-run covariance" };

/// The mean, the covariance, and the covariance of each state with the one before.
fn path_moments(paths: &[Matrix]) -> (Vector, Matrix, Matrix) {
    let (d, steps) = paths[0].shape();
    let mean = paths.iter().fold(Vector::zeros(d), |sum, path| sum + path.column_mean())
        / paths.len() as f64;
    let product = |lag: usize| {
        Matrix::from_fn(d, d, |i, j| {
            let own = |path: &Matrix| -> f64 {
                (lag..steps)
                    .map(|t| (path[(i, t)] - mean[i]) * (path[(j, t - lag)] - mean[j]))
                    .sum()
            };
            paths.iter().map(own).sum::<f64>() / (paths.len() * (steps - lag)) as f64
        })
    };
    (mean.clone(), product(0), product(1))
}

impl Stationary {
    fn of_autoregression<T: Real, const D: usize>(
        law: Affine<[T; D], [T; D]>,
    ) -> Result<Self, Error> {
        type S = f64;
        let slope = array![D, D; i, j => law.matrix[i][j].to_f64()];
        let noise = array![D, D; i, j => law.covariance[i][j].to_f64()];
        let (mean, covariance) = stationary_law(&slope, &law.offset.map(T::to_f64), &noise)?;
        Ok(Self {
            mean: Vector::from_row_slice(&mean),
            covariance: Matrix::from_row_slice(D, D, covariance.as_flattened()),
            slope: Matrix::from_row_slice(D, D, slope.as_flattened()),
            paths: Vec::new(),
        })
    }

    /// The frame in which the state is white, by the covariance's Cholesky factor.
    pub fn whitened(&self) -> Result<Frame, Error> {
        Frame::new(self.mean.clone(), self.covariance.clone().cholesky().ok_or(SINGULAR)?.unpack())
    }

    /// The frame with the state's own axes, in units of their standard deviations.
    pub fn scaled(&self) -> Result<Frame, Error> {
        let deviations = self.covariance.diagonal().map(Number::sqrt);
        Frame::new(self.mean.clone(), Matrix::from_diagonal(&deviations))
    }

    /// The regression's matrix in a frame.
    pub fn slope_in(&self, frame: &Frame) -> Matrix {
        &frame.inverse * &self.slope * &frame.axes
    }

    /// The variance that the regression leaves along each axis of a frame.
    pub fn noise_in(&self, frame: &Frame) -> Vector {
        let noise = &self.covariance - &self.slope * &self.covariance * self.slope.transpose();
        frame.covariance(&noise).diagonal().map(|variance| variance.max(1e-12))
    }
}

/// Coordinates `z` for the state `origin + axes z`.
#[derive(Debug)]
pub struct Frame {
    origin: Vector,
    pub axes: Matrix,
    pub inverse: Matrix,
}

impl Frame {
    pub fn new(origin: Vector, axes: Matrix) -> Result<Self, Error> {
        let inverse = axes.clone().lu().try_inverse().filter(|m| all_finite(m.as_slice()));
        Ok(Self { origin, axes, inverse: inverse.ok_or(SINGULAR)? })
    }

    /// Turned to the eigenvectors of a `symmetric` matrix in this frame, largest eigenvalue first.
    pub fn turned(&self, symmetric: Matrix) -> Result<Self, Error> {
        let (_, vectors) = eigen(symmetric);
        Self::new(self.origin.clone(), &self.axes * vectors)
    }

    pub fn state(&self, z: &Vector) -> Vector {
        &self.origin + &self.axes * z
    }

    pub fn coordinates(&self, state: &Vector) -> Vector {
        &self.inverse * (state - &self.origin)
    }

    /// The coordinates of each column.
    pub fn path(&self, states: &Matrix) -> Matrix {
        &self.inverse
            * Matrix::from_fn(states.nrows(), states.ncols(), |i, t| {
                states[(i, t)] - self.origin[i]
            })
    }

    pub fn covariance(&self, of_state: &Matrix) -> Matrix {
        &self.inverse * of_state * self.inverse.transpose()
    }
}

/// The eigenvalues of a finite, symmetric matrix from the largest down, and their vectors.
pub fn eigen(symmetric: Matrix) -> (Vec<f64>, Matrix) {
    let eigen = symmetric.symmetric_eigen();
    let mut order: Vec<_> = (0..eigen.eigenvalues.len()).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    (
        order.iter().map(|&k| eigen.eigenvalues[k]).collect(),
        eigen.eigenvectors.select_columns(&order),
    )
}
