//! What the engines return.

use nalgebra::{SMatrix, SVector};

use crate::numeric::matrix::{Matrix, all_finite, to_nalgebra};
use crate::{Error, Real};

/// The belief about the state at one step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate<T: Real, const D: usize> {
    /// The mean, with the states in their declared order.
    pub mean: SVector<T, D>,
    /// The covariance.
    pub covariance: SMatrix<T, D, D>,
    /// The log-density of this step's observation given the earlier ones; 0 if it was missing.
    pub log_density: f64,
    /// Whether to trust the above.
    pub health: Health,
}

impl<T: Real, const D: usize> Estimate<T, D> {
    #[inline(always)]
    pub(crate) fn new(
        Moments { mean, covariance }: Moments<T, D>,
        log_density: f64,
        health: Health,
    ) -> Self {
        Self { mean, covariance, log_density, health }
    }
}

/// All zeros, to fill a buffer with.
impl<T: Real, const D: usize> Default for Estimate<T, D> {
    fn default() -> Self {
        Self {
            mean: SVector::zeros(),
            covariance: SMatrix::zeros(),
            log_density: 0.0,
            health: Health::default(),
        }
    }
}

/// Signs that an estimate is poor, although it could be computed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Health {
    /// How many equally weighted particles would be as informative as the weighted cloud. `None`
    /// for engines without particles.
    pub effective_sample_size: Option<f64>,
    /// The weight fell on a handful of particles: fewer than 10 in effect, and under a quarter of
    /// them. The covariance and the log-density are then probably too low.
    pub collapsed: bool,
    /// The data has left the region that the engine covers: an observation lies outside a switching
    /// model's training range, or weight is piling up on a grid's edge. The estimate is then held
    /// back at that limit.
    pub out_of_range: bool,
    /// The belief is far from the data: the recent readings are together as unlikely as a surprise,
    /// a wild one still shows or has just been dropped, or an analog catalog has nothing like this.
    pub lost_track: bool,
    /// This step's reading is absurdly far from its forecast: as unlikely as a normal one at 20
    /// standard deviations.
    pub surprised: bool,
    /// The engine cannot resolve the belief: it is finer than the spacing of floats of that size, or
    /// than a grid's nodes. Or a Kalman filter has not yet got over an update whose linearisation did
    /// not hold.
    pub imprecise: bool,
    /// Some state with a `Diffuse` start is not yet determined by the data. Its variance is infinite,
    /// and its mean is arbitrary.
    pub undetermined: bool,
}

impl Health {
    /// The squared number of standard deviations beyond which a reading is a surprise.
    pub(crate) const SURPRISE: f64 = 400.0;

    /// C programs hold their places, so a new one goes at the end.
    pub(crate) const WARNINGS: [&str; 6] =
        ["collapsed", "out_of_range", "lost_track", "surprised", "imprecise", "undetermined"];

    #[inline]
    pub(crate) fn raised(&self) -> [bool; 6] {
        [
            self.collapsed,
            self.out_of_range,
            self.lost_track,
            self.surprised,
            self.imprecise,
            self.undetermined,
        ]
    }

    /// Whether no warning is raised.
    #[inline]
    pub fn is_sound(&self) -> bool {
        self.warnings().next().is_none()
    }

    /// The names of the warnings that are raised, as the fields spell them.
    #[inline]
    pub fn warnings(&self) -> impl Iterator<Item = &'static str> + use<> {
        Self::WARNINGS
            .into_iter()
            .zip(self.raised())
            .filter_map(|(name, raised)| raised.then_some(name))
    }
}

/// A mean and a covariance.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Moments<T: Real, const N: usize> {
    /// The mean.
    pub mean: SVector<T, N>,
    /// The covariance.
    pub covariance: SMatrix<T, N, N>,
}

impl<T: Real, const N: usize> Moments<T, N> {
    /// The gate through which results leave an engine: what is not finite becomes an error.
    #[inline(always)]
    pub(crate) fn checked(
        mean: [T; N],
        covariance: &Matrix<T, N, N>,
        quantity: &'static str,
        step: u64,
    ) -> Result<Self, Error> {
        if all_finite(&mean) & all_finite(covariance.as_flattened()) {
            Ok(Self { mean: mean.into(), covariance: to_nalgebra(covariance) })
        } else {
            Err(Error::NotFinite { quantity, step })
        }
    }

    /// The same gate, for results that were computed in `f64`.
    #[inline(always)]
    pub(crate) fn rounded(
        mean: [f64; N],
        covariance: &Matrix<f64, N, N>,
        quantity: &'static str,
        step: u64,
    ) -> Result<Self, Error> {
        Self::checked(mean.map(T::of), &covariance.map(|row| row.map(T::of)), quantity, step)
    }
}

/// The belief about a step that has not been observed yet.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Forecast<T: Real, const D: usize, const P: usize> {
    /// The state at that step.
    pub state: Moments<T, D>,
    /// Its observation, noise included.
    pub observation: Moments<T, P>,
}

pub(crate) const NO_HORIZON: Error =
    Error::out_of_range("the forecast's horizon", 0.0, "at least 1");
