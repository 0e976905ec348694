//! Models in which a step depends on the whole sampled path, and Markov models as their simplest case.

use crate::dist::Noise;
use crate::model::{
    Layout, MeanAndCovariance, Model, ObservationDensity, Of, Simulate, Step, TransitionDensity,
    With, completed,
};
use crate::{Number, Real};

type RealOf<K> = <<K as PathModel>::Model as Model>::Real;
type StateOf<K> = <<K as PathModel>::Model as Model>::State;

/// A neighbouring step, with a statistic of layout `L`; `None` past either end of the series.
pub type Neighbour<'a, K, L, S> = Option<(&'a Step<<K as PathModel>::Model>, &'a With<L, S>)>;

/// A model of which only a part is sampled. The rest follows from the sampled path through
/// statistics that are carried forward and backward, in constant time per step.
///
/// [`PathFilter`](crate::particle::PathFilter) filters one, and the particle smoothers are written for this
/// trait alone. [`Markov`] and [`Marginalised`](crate::particle::Marginalised) implement it for declared
/// models; [`DoubleIntegrator`](crate::models::DoubleIntegrator) shows how to do so by hand. Mark
/// every method `#[inline(always)]`.
pub trait PathModel: Clone + Send + Sync {
    /// The model that gives the sizes, and checks each step's data.
    type Model: Model;
    /// What is sampled at each step.
    type Sampled: Layout;
    /// What the earlier samples and observations say about a step.
    type Prediction: Layout;
    /// The same, once the step's own sample and observation are in.
    type Forward: Layout;
    /// What the samples and observations from a step onwards say about its prediction.
    type Backward: Layout;

    /// The model.
    fn model(&self) -> &Self::Model;

    /// Predicts `step` from the one before.
    fn predict<S: Number<Real = RealOf<Self>>>(
        &self,
        step: &Step<Self::Model>,
        past: Neighbour<'_, Self, Self::Forward, S>,
        noise: &mut impl Noise<S>,
    ) -> With<Self::Prediction, S>;

    /// Draws a step's sample.
    fn draw<S: Number<Real = RealOf<Self>>>(
        &self,
        step: &Step<Self::Model>,
        prediction: &With<Self::Prediction, S>,
        noise: &mut impl Noise<S>,
    ) -> With<Self::Sampled, S>;

    /// The log-density of such a draw. It is never asked for at step 0.
    fn log_prior<S: Number<Real = RealOf<Self>>>(
        &self,
        step: &Step<Self::Model>,
        prediction: &With<Self::Prediction, S>,
        sampled: &With<Self::Sampled, S>,
    ) -> S;

    /// Takes in a sample and the observation. Also returns the observation's log-density, or 0 if
    /// it is missing.
    fn update<S: Number<Real = RealOf<Self>>>(
        &self,
        step: &Step<Self::Model>,
        prediction: &With<Self::Prediction, S>,
        sampled: &With<Self::Sampled, S>,
    ) -> (With<Self::Forward, S>, S);

    /// The filter's step: predicts, draws and updates.
    #[doc(hidden)]
    #[inline(always)]
    fn extend<S: Number<Real = RealOf<Self>>>(
        &self,
        step: &Step<Self::Model>,
        past: Neighbour<'_, Self, Self::Forward, S>,
        noise: &mut impl Noise<S>,
    ) -> (With<Self::Forward, S>, S) {
        let prediction = self.predict::<S>(step, past, noise);
        self.update(step, &prediction, &self.draw::<S>(step, &prediction, noise))
    }

    /// Tells a smoother's copy of the model the filter's mean at each step, end to end. Backward
    /// statistics that are taken about those do not cancel far from zero.
    #[cfg(feature = "alloc")]
    #[doc(hidden)]
    fn centre_on(&mut self, _means: &[RealOf<Self>]) {}

    /// The latest sample that a forward statistic took in.
    fn sampled<S: Number<Real = RealOf<Self>>>(
        &self,
        forward: &With<Self::Forward, S>,
    ) -> With<Self::Sampled, S>;

    /// The backward statistic at `step`, from its sample and the statistic of the step after.
    fn retreat<S: Number<Real = RealOf<Self>>>(
        &self,
        step: &Step<Self::Model>,
        forward: &With<Self::Forward, S>,
        future: Neighbour<'_, Self, Self::Backward, S>,
        noise: &mut impl Noise<S>,
    ) -> With<Self::Backward, S>;

    /// The log-density of all samples and observations from `step` onwards, up to a term that does
    /// not depend on the prediction. Where it is `+∞`, the smoothers keep the step before as it is.
    fn log_future<S: Number<Real = RealOf<Self>>>(
        &self,
        step: &Step<Self::Model>,
        prediction: &With<Self::Prediction, S>,
        backward: &With<Self::Backward, S>,
    ) -> S;

    /// The moments of the whole state, given the path so far and, if there is one, its future.
    fn moments<S: Number<Real = RealOf<Self>>>(
        &self,
        forward: &With<Self::Forward, S>,
        future: Neighbour<'_, Self, Self::Backward, S>,
    ) -> MeanAndCovariance<StateOf<Self>, S>;

    /// Draws the whole state, given the path so far and the whole state of the next step. The
    /// default suits a model in which the path leaves nothing uncertain.
    #[inline(always)]
    fn draw_state<S: Number<Real = RealOf<Self>>>(
        &self,
        forward: &With<Self::Forward, S>,
        _next: Neighbour<'_, Self, StateOf<Self>, S>,
        _noise: &mut impl Noise<S>,
    ) -> Of<StateOf<Self>, S> {
        self.moments(forward, None).0
    }
}

/// A model with a transition density, of which the whole state is sampled.
///
/// Its backward statistic is a step's state. Its prediction is the state and the observation before,
/// and 1 or 0 as the transition from them has a density or reads a value that was missing. In that
/// last case, paths keep their ancestry across the step.
#[derive(Clone, Debug)]
pub struct Markov<M>(M);

impl<M> Markov<M> {
    /// Samples the whole of this model's state.
    pub const fn new(model: M) -> Self {
        Self(model)
    }
}

impl<M, T: Real, const D: usize, const P: usize> PathModel for Markov<M>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>
        + ObservationDensity
        + TransitionDensity,
{
    type Model = M;
    type Sampled = [T; D];
    type Prediction = ([T; D], [T; P], T);
    type Forward = [T; D];
    type Backward = [T; D];

    #[inline(always)]
    fn model(&self) -> &M {
        &self.0
    }

    #[inline(always)]
    fn predict<S: Number<Real = T>>(
        &self,
        _: &Step<M>,
        past: Option<(&Step<M>, &[S; D])>,
        noise: &mut impl Noise<S>,
    ) -> ([S; D], [S; P], S) {
        let Some((before, &state)) = past else { return Self::Prediction::zeros() };
        let known = !M::READS_OBSERVATION || before.is_complete();
        (state, completed(&self.0, before, state, noise), S::of(known.into()))
    }

    #[inline(always)]
    fn draw<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        &(state, observation, _): &([S; D], [S; P], S),
        noise: &mut impl Noise<S>,
    ) -> [S; D] {
        match step.index {
            0 => self.0.sample_initial(step, noise),
            _ => self.0.sample_next(step, state, observation, noise),
        }
    }

    #[inline(always)]
    fn log_prior<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        &(state, observation, known): &([S; D], [S; P], S),
        &next: &[S; D],
    ) -> S {
        let log_density = self.0.transition_log_density(step, state, observation, next);
        match M::READS_OBSERVATION {
            true => S::select(known.equals(S::of(0.0)), S::of(f64::INFINITY), log_density),
            false => log_density,
        }
    }

    #[inline(always)]
    fn update<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        _: &([S; D], [S; P], S),
        &state: &[S; D],
    ) -> ([S; D], S) {
        (
            state,
            if step.is_observed() {
                self.0.observation_log_density(step, state)
            } else {
                S::of(0.0)
            },
        )
    }

    #[inline(always)]
    fn sampled<S: Number<Real = T>>(&self, state: &[S; D]) -> [S; D] {
        *state
    }

    #[inline(always)]
    fn retreat<S: Number<Real = T>>(
        &self,
        _: &Step<M>,
        state: &[S; D],
        _: Option<(&Step<M>, &[S; D])>,
        _: &mut impl Noise<S>,
    ) -> [S; D] {
        *state
    }

    #[inline(always)]
    fn log_future<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        prediction: &([S; D], [S; P], S),
        next: &[S; D],
    ) -> S {
        self.log_prior(step, prediction, next)
    }

    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        state: &[S; D],
        _: Option<(&Step<M>, &[S; D])>,
    ) -> ([S; D], [[S; D]; D]) {
        (*state, [[S::of(0.0); D]; D])
    }
}
