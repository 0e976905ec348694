//! The particle filter for models that carry statistics of their path.

use crate::dist::{Draws, Noise};
use crate::engine::progress_methods;
use crate::model::{
    Estimate, Filter, Forecast, Model, RegimeFilter, Regimes, Simulate, Step, With, propagate,
};
use crate::numeric::matrix::Matrix;
use crate::numeric::{Inline, Isa, Lanes, Storage};
use crate::particle::PathModel;
use crate::particle::cloud::summary::View;
use crate::particle::system::engine::{Examined, imagined};
use crate::particle::system::forecast::{self, Reveal};
use crate::particle::system::mutation::Mutation;
use crate::particle::system::{ParticleSystem, settings, step::Settings};
use crate::precision::is_imprecise;
use crate::{Error, Number, Real};

/// The bootstrap filter of a [`PathModel`]: each particle holds a forward statistic. On a model
/// with `linear` states, this is the Rao-Blackwellised filter.
///
/// ```
/// use statefold::{models::MixedGrowth, prelude::*};
///
/// let model = MixedGrowth::default();
/// let mut filter = model.rao_blackwell_filter::<100>(7);
/// for y in model.simulate(20, 1)?.observations {
///     let estimate = filter.step(y)?; // of all five states
///     assert!(estimate.covariance[(4, 4)] > 0.0);
/// }
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct PathFilter<K: PathModel, const N: usize, S: Storage = Inline> {
    pub(crate) paths: K,
    pub(crate) system: ParticleSystem<K::Model, K::Forward, N, S>,
}

impl<K: PathModel, const N: usize, S: Storage> PathFilter<K, N, S> {
    /// A filter with `N` particles.
    pub fn new(model: K, seed: u64) -> Self {
        // With nothing to drop on the way, inline clouds are built in place, and not on the stack first.
        let model = core::mem::ManuallyDrop::new(model);
        let system = ParticleSystem::new(Settings::new(seed));
        Self { paths: core::mem::ManuallyDrop::into_inner(model), system }
    }

    settings!("0.5");

    /// The model.
    pub fn model(&self) -> &K::Model {
        self.paths.model()
    }
}

impl<K, T: Real, const D: usize, const P: usize, const U: usize, const N: usize, S: Storage>
    Filter<T, D, P, U> for PathFilter<K, N, S>
where
    K: PathModel<Model: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>>,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        let paths = &self.paths;
        self.system.step(paths.model(), (observation, input), &Whole(paths), |_, before, step| {
            Mover { paths, before, step }
        })
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let propagator = forecast::Markov { model: self.model(), view: Whole(&self.paths) };
        forecast::run(self.model(), &self.system, inputs, &propagator)
    }

    progress_methods!(system.track);

    fn reset(&mut self) {
        self.system.reset();
    }
}

impl<K, T: Real, const D: usize, const N: usize, S: Storage> RegimeFilter for PathFilter<K, N, S>
where
    K: PathModel<Model: Regimes<Real = T, State = [T; D]>>,
{
    type Probabilities = <K::Model as Regimes>::Probabilities;

    fn regime_probabilities(&self) -> Result<Self::Probabilities, Error> {
        self.system.regime_probabilities::<D>(&Whole(&self.paths))
    }
}

struct Mover<'a, K: PathModel> {
    paths: &'a K,
    before: Option<Step<K::Model>>,
    step: Step<K::Model>,
}

impl<K: PathModel<Model: Model<Real = T>>, T: Real> Mutation<T, K::Forward> for Mover<'_, K> {
    #[inline(always)]
    fn advance<I: Isa>(
        &self,
        forward: &With<K::Forward, Lanes<T, I>>,
        draws: &mut Draws,
    ) -> (With<K::Forward, Lanes<T, I>>, Lanes<T, I>) {
        self.paths.extend(&self.step, self.before.as_ref().zip(Some(forward)), draws)
    }
}

impl<K, T: Real, const D: usize, const P: usize> Examined<K::Model, K::Forward, D> for Mover<'_, K>
where
    K: PathModel<Model: Simulate<Real = T, State = [T; D], Observation = [T; P]>>,
{
    fn rehearse(
        &self,
        forward: &With<K::Forward, T>,
        blank: &Step<K::Model>,
        draws: &mut Draws,
    ) -> Option<T> {
        let Self { paths, ref before, ref step } = *self;
        let prediction = paths.predict::<T>(step, before.as_ref().zip(Some(forward)), draws);
        let sampled = paths.draw::<T>(step, &prediction, draws);
        let state =
            paths.draw_state::<T>(&paths.update::<T>(blank, &prediction, &sampled).0, None, draws);
        let reading = paths.model().sample_observation(blank, state, draws);
        Some(paths.update(&imagined(paths.model(), step, &reading)?, &prediction, &sampled).1)
    }

    fn is_imprecise(&self, estimate: &Estimate<T, D>, blank: &Step<K::Model>) -> bool {
        let model = self.paths.model();
        is_imprecise::<K::Model, T, D, P>(
            estimate,
            |state, noise| propagate(model, self.before.as_ref(), &self.step, state, noise),
            |state, noise| model.sample_observation(blank, state, noise),
        )
    }
}

/// Sees the whole state in a forward statistic.
struct Whole<'a, K>(&'a K);

impl<K, T: Real, const D: usize> View<T, K::Forward, D> for Whole<'_, K>
where
    K: PathModel<Model: Model<Real = T, State = [T; D]>>,
{
    const IS_DERIVED: bool = true;

    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        forward: &With<K::Forward, S>,
    ) -> ([S; D], Matrix<S, D, D>) {
        self.0.moments(forward, None)
    }
}

impl<K, T: Real, const D: usize> Reveal<K::Model, K::Forward, D> for Whole<'_, K>
where
    K: PathModel<Model: Model<Real = T, State = [T; D]>>,
{
    #[inline(always)]
    fn reveal<S: Number<Real = T>>(
        &self,
        forward: &With<K::Forward, S>,
        noise: &mut impl Noise<S>,
    ) -> [S; D] {
        self.0.draw_state(forward, None, noise)
    }
}
