//! One Markov chain, and the warm-up that both samplers share.

use alloc::{vec, vec::Vec};

use nalgebra::{DMatrix, DVector};

use crate::dist::{Draws, Noise};
use crate::{Error, Number};

/// How a chain moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sampler {
    /// Adaptive random-walk Metropolis, which takes any filter. It is slow beyond some ten parameters.
    Metropolis,
    /// The No-U-Turn sampler, which needs a filter with exact gradients.
    Nuts,
}

/// Moves a chain. Returns the chance of acceptance, and whether the move diverged.
pub(super) type Transition = fn(&mut Chain, &Target<'_>) -> (f64, bool);

/// The log-posterior at a point, by a filter with this seed. It adds any exact gradient to the slice.
pub(super) type Target<'a> =
    dyn Fn(&[f64], u64, Option<&mut [f64]>) -> Result<f64, Error> + Sync + 'a;

/// A point, the seed of its filter, and the log-posterior there.
#[derive(Clone, PartialEq)]
pub(super) struct Draw {
    pub point: DVector<f64>,
    pub seed: u64,
    pub value: f64,
}

pub(super) struct Chain {
    pub draws: Draws,
    pub latest: Draw,
    /// A root of the posterior's covariance, as far as that is known.
    pub root: DMatrix<f64>,
    /// The size of a step, in the root's coordinates.
    pub scale: f64,
    sampler: Sampler,
    /// How many of the chain's own points the first root is worth.
    confidence: f64,
    /// The points since the root was last estimated.
    window: Vec<DVector<f64>>,
    iteration: usize,
    warm_up: usize,
    pub kept: Vec<Draw>,
    /// Over the draws that are kept: the sum of the chances of acceptance, and the divergences.
    pub accepted: f64,
    pub divergences: usize,
}

impl Chain {
    /// Begins wider of the `centre` than the posterior is, so that R-hat can tell whether the chains
    /// have met. Without a `root` from the curvature, it knows nothing of that width.
    pub fn new(
        target: &Target<'_>,
        (centre, root): (&DVector<f64>, Option<&DMatrix<f64>>),
        (sampler, warm_up): (Sampler, usize),
        mut draws: Draws,
    ) -> Result<Self, Error> {
        let size = centre.len();
        let confidence = match (root, sampler) {
            (None, _) => 5,
            (_, Sampler::Nuts) => 5 * size,
            // A random walk needs some `3 size` steps for each independent point.
            (_, Sampler::Metropolis) => 5 + 3 * size * size,
        };
        let root = root.cloned().unwrap_or_else(|| DMatrix::identity(size, size) * 0.2);
        let shift = &root * DVector::from_fn(size, |_, _| Noise::<f64>::normal(&mut draws));
        let mut attempt = |share: f64| {
            let (point, seed) = (centre + &shift * share, draws.bits());
            target(point.as_slice(), seed, None).map(|value| Draw { point, seed, value })
        };
        let latest = attempt(1.5).or_else(|_| attempt(0.1)).or_else(|_| attempt(0.0))?;
        Ok(Self {
            draws,
            latest,
            root,
            scale: 0.5 * usual_scale(sampler, size),
            sampler,
            confidence: confidence as f64,
            window: vec![],
            iteration: 0,
            warm_up,
            kept: vec![],
            accepted: 0.0,
            divergences: 0,
        })
    }

    pub fn normals(&mut self) -> DVector<f64> {
        DVector::from_fn(self.root.ncols(), |_, _| Noise::<f64>::normal(&mut self.draws))
    }

    /// Whether something with this logarithm of a chance happens.
    pub fn happens(&mut self, log_chance: f64) -> bool {
        Number::ln(Noise::<f64>::uniform(&mut self.draws)) < log_chance
    }

    /// A step of random-walk Metropolis.
    pub fn walk(&mut self, target: &Target<'_>) -> (f64, bool) {
        let shocks = self.normals();
        let (point, seed) =
            (&self.latest.point + &self.root * shocks * self.scale, self.draws.bits());
        let Ok(value) = target(point.as_slice(), seed, None) else { return (0.0, false) };
        let gain = value - self.latest.value;
        if self.happens(gain) {
            self.latest = Draw { point, seed, value };
        }
        (Number::exp(gain.min(0.0)), false)
    }

    /// Only the warm-up adapts, so the draws that are kept come from an ordinary Markov chain.
    pub fn advance(&mut self, target: &Target<'_>, transition: Transition) {
        let (chance, has_diverged) = transition(self, target);
        self.iteration += 1;
        if self.iteration <= self.warm_up {
            return self.adapt(target, chance);
        }
        self.kept.push(self.latest.clone());
        self.accepted += chance;
        self.divergences += usize::from(has_diverged);
    }

    /// Tunes the scale by stochastic approximation, and the root in windows that double, after
    /// Haario, Saksman and Tamminen (2001).
    fn adapt(&mut self, target: &Target<'_>, chance: f64) {
        let (size, walks) = (self.root.nrows(), self.sampler == Sampler::Metropolis);
        let (usual, (wanted, gain)) =
            (usual_scale(self.sampler, size), if walks { (0.25, 2.0) } else { (0.85, 1.0) });
        self.window.push(self.latest.point.clone());
        self.scale *=
            Number::exp((chance - wanted) * gain / Number::sqrt(self.window.len() as f64 + 10.0));
        if walks && 2 * self.iteration > self.warm_up {
            // A noisy likelihood caps the acceptance rate, and would shrink the steps for ever.
            self.scale = self.scale.max(0.3 * usual);
        }
        if walks && self.iteration.is_multiple_of(16) {
            // Nor may one lucky estimate hold the warm-up still.
            let seed = self.draws.bits();
            if let Ok(value) = target(self.latest.point.as_slice(), seed, None) {
                (self.latest.seed, self.latest.value) = (seed, value);
            }
        }
        if [16, 8, 4, 2, 1].map(|part| self.warm_up * 4 / (5 * part)).contains(&self.iteration) {
            // The old root counts as some points, as far as its steps have been accepted.
            let recent = DMatrix::from_columns(&self.window[self.window.len() / 4..]);
            let (mean, count) = (recent.column_mean(), recent.ncols() as f64);
            let old = &self.root
                * (Number::sqrt(self.confidence) * if walks { self.scale / usual } else { 1.0 });
            let entry = |n: usize, k: usize| {
                if n < size { old[(k, n)] } else { recent[(k, n - size)] - mean[k] }
            };
            let triangle = DMatrix::from_fn(size + recent.ncols(), size, entry).qr().r();
            self.root = triangle.transpose() / Number::sqrt(count + self.confidence);
            self.scale = if walks { usual } else { self.scale };
            self.window.clear();
        }
    }
}

/// What suits a standard normal law of this size.
fn usual_scale(sampler: Sampler, size: usize) -> f64 {
    match sampler {
        Sampler::Metropolis => 2.38 / Number::sqrt(size as f64),
        Sampler::Nuts => Number::powf(size as f64, -0.25),
    }
}
