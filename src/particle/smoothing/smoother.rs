//! Recording, sampling and improving, behind the shared `Smoother` trait.

use super::super::{ParticleFilter, PathFilter, PathModel, Proposal};
use super::{Backward, History, Trajectories};
use crate::error::check_length;
use crate::model::{Estimate, Model, ObservationDensity, Simulate, Smoother, TransitionDensity};
use crate::{Error, Real, Storage};

/// Smooths a series by drawing paths through a filter's [`History`], with that filter's seed.
///
/// ```
/// use statefold::{models::StochVol, prelude::*};
///
/// let smoother = StochVol::new(-1.3, 0.95, 0.3)?.particle_filter::<256>(7).smoother().with_paths(64).with_sweeps(5);
/// assert_eq!(smoother.smooth(&[[0.3], [f64::NAN], [-1.0]])?.estimates.len(), 3);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ParticleSmoother<F> {
    pub(super) filter: F,
    paths: usize,
    method: Backward,
    sweeps: usize,
}

impl<F> ParticleSmoother<F> {
    fn new(filter: F) -> Self {
        Self { filter, paths: 256, method: Backward::Mcmc(1), sweeps: 0 }
    }

    /// Draws this many paths. The default is 256.
    pub fn with_paths(self, paths: usize) -> Self {
        Self { paths, ..self }
    }

    /// Draws the paths by this method. The default is `Mcmc(1)`.
    pub fn with_method(self, method: Backward) -> Self {
        Self { method, ..self }
    }

    /// Then [improves](super::Paths::improve) them by this many sweeps. The default is none.
    pub fn with_sweeps(self, sweeps: usize) -> Self {
        Self { sweeps, ..self }
    }

    pub(super) fn draw<K, T: Real, const D: usize>(
        &self,
        history: &History<K>,
        seed: u64,
    ) -> Result<Trajectories<T, D>, Error>
    where
        K: PathModel<Model: Model<Real = T, State = [T; D]>>,
    {
        let mut paths = history.sample(self.method, self.paths, seed)?;
        paths.improve(self.sweeps);
        paths.trajectories()
    }

    fn finish<K, T: Real, const D: usize>(
        &self,
        history: &History<K>,
        seed: u64,
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error>
    where
        K: PathModel<Model: Model<Real = T, State = [T; D]>>,
    {
        check_length("the buffer of estimates", history.len(), estimates.len())?;
        estimates.copy_from_slice(&self.draw(history, seed)?.estimates);
        Ok(history.log_likelihood())
    }
}

impl<M: Model, const N: usize, S: Storage, G> ParticleFilter<M, N, S, G> {
    /// The smoother of whole series that goes with this filter.
    pub fn smoother(self) -> ParticleSmoother<Self>
    where
        M: TransitionDensity,
    {
        ParticleSmoother::new(self)
    }
}

impl<K: PathModel, const N: usize, S: Storage> PathFilter<K, N, S> {
    /// The smoother of whole series that goes with this filter.
    pub fn smoother(self) -> ParticleSmoother<Self> {
        ParticleSmoother::new(self)
    }
}

impl<
    M,
    T: Real,
    G: Proposal<M>,
    S: Storage,
    const D: usize,
    const P: usize,
    const U: usize,
    const N: usize,
> Smoother<T, D, P, U> for ParticleSmoother<ParticleFilter<M, N, S, G>>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity
        + TransitionDensity,
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        let history = self.filter.clone().record_with(observations, inputs)?;
        self.finish(&history, self.filter.system.settings.seed, estimates)
    }
}

impl<K, T: Real, S: Storage, const D: usize, const P: usize, const U: usize, const N: usize>
    Smoother<T, D, P, U> for ParticleSmoother<PathFilter<K, N, S>>
where
    K: PathModel<Model: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>>,
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        let history = self.filter.clone().record_with(observations, inputs)?;
        self.finish(&history, self.filter.system.settings.seed, estimates)
    }
}
