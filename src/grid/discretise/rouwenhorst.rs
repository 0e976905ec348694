//! Rouwenhorst's chain, and products of them.

use alloc::{vec, vec::Vec};

use super::lattice::Lattice;
use super::process::Process;
use super::{Discrete, Discretiser, Matrix};
use crate::model::Simulate;
use crate::numeric::sealed::Sealed;
use crate::{Error, Number, Real};

/// The sum of `n - 1` two-state chains on each axis (Rouwenhorst, 1995). It has a Gaussian
/// autoregression's conditional mean and variance at every node, however few there are.
///
/// The autoregression must split into independent scalar ones, as every reversible one does. The
/// nodes reach `√(n - 1)` standard deviations, so past some 40 to an axis most are wasted.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Rouwenhorst {
    shape: Option<Vec<usize>>,
}

impl Rouwenhorst {
    /// Shares the grid's nodes among the axes, giving more to the slower ones.
    pub fn new() -> Self {
        Self::default()
    }

    /// Puts this many nodes on each axis, the slowest first.
    pub fn with_shape(self, shape: &[usize]) -> Self {
        Self { shape: Some(shape.into()) }
    }

    fn build(&self, process: &Process<'_>, capacity: usize) -> Result<Discrete, Error> {
        let unsuitable = |reason| Err(Error::UnsuitableModel { reason });
        process.require_homogeneous()?;
        if !process.is_autoregression() {
            return unsuitable("its state is not a Gaussian autoregression; use `RowMatching`");
        }
        let law = process.stationary(0)?;
        let white = law.whitened()?;
        let slope = law.slope_in(&white);
        let frame = white.turned(&slope + slope.transpose())?;
        let slope = law.slope_in(&frame);
        if (&slope - Matrix::from_diagonal(&slope.diagonal())).amax() > 1e-5 {
            return unsuitable("its states do not decouple; use `RowMatching`");
        }
        let noise = law.noise_in(&frame);
        let lattice =
            Lattice::new(frame, &noise, (self.shape.as_deref(), capacity), |_, count| {
                (-Number::sqrt(count as f64 - 1.0), Number::sqrt(count as f64 - 1.0))
            })?;
        let pairs = lattice.product(|i, k| {
            let (up, stay) = (lattice.digits(i)[k], 0.5 + 0.5 * slope[(k, k)]);
            successes(lattice.axes[k].count - 1, |trial| if trial < up { stay } else { 1.0 - stay })
        });
        let binomials: Vec<_> =
            lattice.axes.iter().map(|a| successes(a.count - 1, |_| 0.5)).collect();
        let mut nodes = lattice.nodes();
        for (i, node) in nodes.iter_mut().enumerate() {
            node.share = lattice.digits(i).iter().zip(&binomials).map(|(&n, law)| law[n]).product();
            node.log_cell = Number::ln(node.share) + 0.5 * lattice.coordinates(i).norm_squared();
        }
        Ok(Discrete::new("Rouwenhorst", &[], nodes, pairs).on(lattice))
    }
}

/// The law of the number of successes in independent trials.
fn successes(trials: usize, chance: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut law = vec![0.0; trials + 1];
    law[0] = 1.0;
    for trial in 0..trials {
        let chance = chance(trial);
        for n in (0..=trial).rev() {
            law[n + 1] += law[n] * chance;
            law[n] = (law[n] * (1.0 - chance)).flushed();
        }
    }
    law
}

impl Sealed for Rouwenhorst {}

impl<M, T: Real, const D: usize, const P: usize> Discretiser<M> for Rouwenhorst
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    fn recipe(&self) -> super::Recipe<M> {
        super::Recipe::Rouwenhorst(self.clone(), Self::discretise)
    }

    fn discretise(&self, model: &M, capacity: usize) -> Result<Discrete, Error> {
        self.build(&Process::new(model)?, capacity)
    }
}
