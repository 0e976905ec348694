//! How a particle filter moves its particles.

use crate::Number;
use crate::dist::{NoNoise, Noise};
use crate::model::{ObservationDensity, Of, Simulate, Step};

/// Draws each particle's next state with the coming observation in view. It is not asked about a
/// step without any observation.
///
/// ```
/// use statefold::dist::{Distribution, Noise, Normal};
/// use statefold::model::{Step, TransitionDensity};
/// use statefold::{models::LocalLevel, particle::Proposal, prelude::*};
///
/// /// Halfway between the old level and the new reading.
/// #[derive(Clone)]
/// struct Halfway;
///
/// impl Proposal<LocalLevel> for Halfway {
///     #[inline(always)]
///     fn propose<S: Number<Real = f64>>(
///         &self, model: &LocalLevel, step: &Step<LocalLevel>, [x]: [S; 1], y: [S; 1], noise: &mut impl Noise<S>,
///     ) -> ([S; 1], S) {
///         let law = Normal::new(S::of(0.5) * (x + S::splat(step.observation[0])), S::of(0.8));
///         let next = noise.draw(&law);
///         ([next], model.transition_log_density(step, [x], y, [next]) - law.log_density(next))
///     }
/// }
///
/// let mut filter = LocalLevel::new(1.0, 1.0, 0.0, 1.0)?.particle_filter::<1024>(7).with_proposal(Halfway);
/// filter.step([0.0])?;
/// assert!((filter.step([5.0])?.mean[0] - 3.0).abs() < 0.3);
/// # Ok::<(), statefold::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a proposal for `{M}`",
    note = "`Mode` needs a normal transition, without rotations or regimes; `Bootstrap` and `Auxiliary(Bootstrap)` take any model"
)]
pub trait Proposal<M: Simulate + ObservationDensity>: Clone {
    #[doc(hidden)]
    const IS_BOOTSTRAP: bool = false;
    #[doc(hidden)]
    const IS_AUXILIARY: bool = false;
    #[doc(hidden)]
    const IS_ROUGH: bool = true;

    /// Draws the state at `step`, from the state and the complete observation before. Returns it
    /// with its log-density under the model's transition, less that under this proposal.
    fn propose<S: Number<Real = M::Real>>(
        &self,
        model: &M,
        step: &Step<M>,
        state: Of<M::State, S>,
        observation: Of<M::Observation, S>,
        noise: &mut impl Noise<S>,
    ) -> (Of<M::State, S>, S);

    /// Tells this proposal and its settings from others, so that their checkpoints are refused.
    fn settings_hash(&self) -> u64 {
        0
    }

    /// Like [`propose`](Self::propose), for the first state. By default it is drawn from the model.
    #[inline(always)]
    fn propose_initial<S: Number<Real = M::Real>>(
        &self,
        model: &M,
        step: &Step<M>,
        noise: &mut impl Noise<S>,
    ) -> (Of<M::State, S>, S) {
        (model.sample_initial(step, noise), S::of(0.0))
    }

    /// For [`Auxiliary`]: roughly the log-density of the observation at `step`, given the state
    /// before. By default it is taken at the transition's mean.
    #[inline(always)]
    fn look_ahead<S: Number<Real = M::Real>>(
        &self,
        model: &M,
        step: &Step<M>,
        state: Of<M::State, S>,
        observation: Of<M::Observation, S>,
    ) -> S {
        model.observation_log_density(
            step,
            model.sample_next(step, state, observation, &mut NoNoise),
        )
    }
}

/// The model's own transition.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bootstrap;

impl<M: Simulate + ObservationDensity> Proposal<M> for Bootstrap {
    const IS_BOOTSTRAP: bool = true;

    #[inline(always)]
    fn propose<S: Number<Real = M::Real>>(
        &self,
        model: &M,
        step: &Step<M>,
        state: Of<M::State, S>,
        observation: Of<M::Observation, S>,
        noise: &mut impl Noise<S>,
    ) -> (Of<M::State, S>, S) {
        (model.sample_next(step, state, observation, noise), S::of(0.0))
    }
}

/// Makes a filter auxiliary (Pitt and Shephard, 1999): it resamples by each particle's weight times
/// the inner proposal's [look ahead](Proposal::look_ahead), and divides that out again afterwards.
///
/// Except under [`Mode`](crate::particle::Mode), no look ahead counts for less than a quarter of their mean.
/// One that is too sharp would otherwise give a few children all the weight.
#[derive(Clone, Copy, Debug, Default)]
pub struct Auxiliary<G>(pub G);

impl<M: Simulate + ObservationDensity, G: Proposal<M>> Proposal<M> for Auxiliary<G> {
    const IS_BOOTSTRAP: bool = G::IS_BOOTSTRAP;
    const IS_AUXILIARY: bool = true;
    const IS_ROUGH: bool = G::IS_ROUGH;

    fn settings_hash(&self) -> u64 {
        self.0.settings_hash()
    }

    #[inline(always)]
    fn propose<S: Number<Real = M::Real>>(
        &self,
        model: &M,
        step: &Step<M>,
        state: Of<M::State, S>,
        observation: Of<M::Observation, S>,
        noise: &mut impl Noise<S>,
    ) -> (Of<M::State, S>, S) {
        self.0.propose(model, step, state, observation, noise)
    }

    #[inline(always)]
    fn propose_initial<S: Number<Real = M::Real>>(
        &self,
        model: &M,
        step: &Step<M>,
        noise: &mut impl Noise<S>,
    ) -> (Of<M::State, S>, S) {
        self.0.propose_initial(model, step, noise)
    }

    #[inline(always)]
    fn look_ahead<S: Number<Real = M::Real>>(
        &self,
        model: &M,
        step: &Step<M>,
        state: Of<M::State, S>,
        observation: Of<M::Observation, S>,
    ) -> S {
        self.0.look_ahead(model, step, state, observation)
    }
}
