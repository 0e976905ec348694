//! What a model can do, and what every engine gives back.
//!
//! [`model!`](crate::model!) implements each of these traits that a declaration allows. Any of them
//! can be written by hand instead; [`Model`] has an example.

mod array;
mod bounds;
mod estimate;
mod filter;
mod layout;
mod linear;
pub(crate) mod linearised;
pub(crate) mod local;
mod moments;
mod named;
mod parameters;
#[cfg(feature = "alloc")]
mod progress;
mod regimes;
#[cfg(feature = "alloc")]
mod replay;
mod simulate;
mod space;
mod step;
mod structure;
mod wiring;

pub use array::{Array, NoInputs, Of};
pub use bounds::Bounds;
pub(crate) use estimate::NO_HORIZON;
pub use estimate::{Estimate, Forecast, Health, Moments};
#[cfg(feature = "alloc")]
pub use filter::Smoothed;
pub use filter::{Filter, FixedLag, Smoother};
pub(crate) use filter::{add_log_density, step_before};
pub use layout::{Layout, With};
#[cfg(feature = "alloc")]
pub(crate) use layout::{each, zip};
pub(crate) use layout::{read, select, visitors, write};
pub use linear::{Affine, Gaussian, LinearGaussian, LinearModel};
pub(crate) use moments::{observation_moments, transition_moments};
pub use named::{Attitude, Inputs, Marginal, Named, Observations, States};
pub use parameters::{Lanewise, Learnable, Parameter, Parametric};
#[cfg(feature = "alloc")]
pub use progress::Progress;
#[cfg(feature = "alloc")]
pub use regimes::RegimeSmoother;
pub use regimes::{ConditionallyGaussian, RegimeFilter, Regimes};
#[cfg(feature = "analog")]
pub(crate) use replay::beliefs_in_replay;
#[cfg(feature = "alloc")]
pub use simulate::Trajectory;
pub use simulate::{Sample, Simulate, Simulator};
pub(crate) use simulate::{completed, propagate};
pub use space::Domain;
pub(crate) use space::{
    Flat, ObservationSpace, Resultant, Space, StateSpace, Totals, mean_about, rotation_at,
};
pub use step::Step;
pub(crate) use step::check_observation;
pub use structure::{ConditionallyLinear, GaussianTransition, LinearLaw, MeanAndCovariance};
#[doc(hidden)]
pub use wiring::{InputUse, Wiring};
#[cfg(feature = "alloc")]
pub(crate) use {progress::Reporter, replay::replay_backwards};

use core::fmt::Debug;

use crate::{Error, Number, Real};

/// A state-space model's precision and sizes. The other traits add its abilities.
///
/// Their methods are generic over [`Number`], so one body serves a single state and SIMD lanes of
/// particles. Mark them `#[inline(always)]`.
///
/// ```
/// use statefold::dist::{Distribution, Noise, Normal};
/// use statefold::model::{ObservationDensity, Step};
/// use statefold::prelude::*;
///
/// /// A random walk, seen through unit noise.
/// #[derive(Clone)]
/// struct Walk;
///
/// impl Model for Walk {
///     type Real = f64;
///     type State = [f64; 1];
///     type Observation = [f64; 1];
///     type Input = [f64; 0];
///     type Terms = ();
///     fn terms(&self, _: u64, _: &[f64; 0], _: &[f64; 1]) -> Result<(), statefold::Error> {
///         Ok(())
///     }
/// }
///
/// impl Simulate for Walk {
///     #[inline(always)]
///     fn sample_initial<S: Number<Real = f64>>(&self, _: &Step<Self>, noise: &mut impl Noise<S>) -> [S; 1] {
///         [noise.normal()]
///     }
///     #[inline(always)]
///     fn sample_next<S: Number<Real = f64>>(
///         &self, _: &Step<Self>, [x]: [S; 1], _: [S; 1], noise: &mut impl Noise<S>,
///     ) -> [S; 1] {
///         [x + noise.normal()]
///     }
///     #[inline(always)]
///     fn sample_observation<S: Number<Real = f64>>(
///         &self, _: &Step<Self>, [x]: [S; 1], noise: &mut impl Noise<S>,
///     ) -> [S; 1] {
///         [x + noise.normal()]
///     }
/// }
///
/// impl ObservationDensity for Walk {
///     #[inline(always)]
///     fn observation_log_density<S: Number<Real = f64>>(&self, step: &Step<Self>, [x]: [S; 1]) -> S {
///         Normal::new(x, S::of(1.0)).log_density(S::splat(step.observation[0]))
///     }
/// }
///
/// let estimate = Walk.particle_filter::<4096>(7).step([2.0])?;
/// assert!((estimate.mean[0] - 1.0).abs() < 0.1);
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait Model: Clone + Send + Sync {
    /// `f64` or `f32`.
    type Real: Real;
    /// The hidden state, as `[Self::Real; D]`.
    type State: Array<Item = Self::Real> + Layout;
    /// One observation, as `[Self::Real; P]`.
    type Observation: Array<Item = Self::Real>;
    /// One step's inputs, as `[Self::Real; U]`; `U` may be 0.
    type Input: Array<Item = Self::Real>;
    /// Whatever is worth computing once a step instead of once a particle.
    type Terms: Copy + Debug + Send + Sync;

    /// Whether the transition reads the previous observation. If it does not, saying so spares the
    /// engines from drawing the ones that were missing.
    const READS_OBSERVATION: bool = true;

    /// Whether the model has inputs, or reads the step's index. If not, saying so lets a bank skip
    /// [`terms`](Self::terms) and any check made there, and keep linear laws from step to step.
    const READS_STEP: bool = true;

    /// Whether the first state and the transition ignore time, inputs and observations. If they do,
    /// saying so lets a grid compute its transitions once.
    const HOMOGENEOUS: bool = false;

    /// What kind of number each state is. Entries that the list does not reach are real.
    ///
    /// Samplers must return angles in (-π, π], and densities must be periodic in them.
    const STATE_DOMAINS: &'static [Domain] = &[];

    /// The same for each observation.
    const OBSERVATION_DOMAINS: &'static [Domain] = &[];

    /// The first state's law, if it is normal.
    #[inline(always)]
    fn gaussian_initial(&self, _step: &Step<Self>) -> Option<Gaussian<Self::State>> {
        None
    }

    /// The first state's log-density, if it has one. A grid starts from it.
    fn known_initial_log_density(
        &self,
        _step: &Step<Self>,
        _state: Self::State,
    ) -> Option<Self::Real> {
        None
    }

    /// The name and the first index of each state, observation, input and parameter.
    #[doc(hidden)]
    const __NAMES: [&'static [(&'static str, usize)]; 4] = [&[]; 4];

    /// What reads each entry of the inputs.
    #[doc(hidden)]
    const __INPUTS: &'static [InputUse] = &[];

    /// Each entry of the state that has bounds, with its least and its greatest value.
    #[doc(hidden)]
    const __BOUNDS: &'static [(usize, f64, f64)] = &[];

    /// Whether some reading is censored. Its derived law is then the plain one inside its range.
    #[doc(hidden)]
    const __CENSORS: bool = false;

    /// Whether the slopes of the observation's mean may depend on the state.
    #[doc(hidden)]
    const __CURVED_READINGS: bool = true;

    /// Whether the observation may depend on a state that is a rotation.
    #[doc(hidden)]
    const __READS_ROTATION: bool = true;

    local::derived_methods!();

    /// The transition, if it is linear with normal noise. A grid then needs no simulation.
    #[inline(always)]
    fn linear_transition(&self, _step: &Step<Self>) -> Option<Affine<Self::State, Self::State>> {
        None
    }

    /// The terms of a step without inputs or observation, unchecked: for the parts that read neither.
    #[doc(hidden)]
    fn idle_terms(&self) -> Result<Self::Terms, Error> {
        let missing = Array::repeat(Number::of(f64::NAN));
        let with = |input: f64| self.terms(1, &Array::repeat(Number::of(input)), &missing);
        with(0.0).or_else(|_| with(1.0))
    }

    /// Shows `visit` the numbers that tell this model from others of its type, so that a checkpoint
    /// of another can be refused.
    fn identify(&self, _visit: &mut dyn FnMut(f64)) {}

    /// A hash of all else that makes this model: its equations, and the constants and tables that
    /// they read. Change it when you edit a hand-written model, and older checkpoints are refused.
    fn equations_hash(&self) -> u64 {
        0
    }

    /// Computes [`Step::terms`], or refuses the step, say for a negative time difference.
    ///
    /// # Errors
    ///
    /// Usually [`Error::out_of_range`]; the engine adds the step to it.
    fn terms(
        &self,
        index: u64,
        input: &Self::Input,
        observation: &Self::Observation,
    ) -> Result<Self::Terms, Error>;
}

/// The declared name of one entry of the state, such as `z[2]`, or else its place.
#[cfg(feature = "alloc")]
pub(crate) fn entry_name<M: Model>(entry: usize) -> alloc::string::String {
    let names = M::__NAMES[0];
    let end = names.iter().map(|&(_, start)| start).find(|&start| start > entry);
    match names.iter().rfind(|&&(_, start)| start <= entry) {
        Some(&(name, start)) if end.unwrap_or(M::State::LEN) == start + 1 => name.into(),
        Some(&(name, start)) => alloc::format!("{name}[{}]", entry - start),
        None => alloc::format!("state[{entry}]"),
    }
}

/// A model whose observations have a density given the state.
#[diagnostic::on_unimplemented(
    message = "the observations of `{Self}` have no density",
    label = "this engine weighs states by the density of each observation",
    note = "in `observe`, draw every observation with `~`; one that is set with `=` has no density"
)]
pub trait ObservationDensity: Model {
    /// The log-density of `step.observation` given `state`, leaving out the components that are
    /// NaN. Engines do not call it when all of them are.
    fn observation_log_density<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
    ) -> S;

    /// Parts of that density which are the same at every step. A grid computes them once a node.
    #[inline(always)]
    fn prepare<S: Number<Real = Self::Real>>(
        &self,
        _step: &Step<Self>,
        _state: Of<Self::State, S>,
    ) -> Prepared<S> {
        [S::of(0.0); _]
    }

    /// The same log-density, with the help of those parts.
    #[inline(always)]
    fn prepared_log_density<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        _prepared: Prepared<S>,
    ) -> S {
        self.observation_log_density(step, state)
    }
}

/// Room for what [`ObservationDensity::prepare`] computes.
pub type Prepared<S> = [S; 6];

/// A model whose first state has a density.
#[diagnostic::on_unimplemented(
    message = "the first state of `{Self}` has no density",
    note = "in `init`, draw every state with `~`; one that is set with `=` has no density"
)]
pub trait InitialDensity: Model {
    /// The log-density of `state` at step 0, before its observation.
    fn initial_log_density<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
    ) -> S;
}

/// A model whose transition has a density.
#[diagnostic::on_unimplemented(
    message = "the transition of `{Self}` has no density",
    note = "in `step`, draw every state with `~`; one that is set with `=` has no density",
    note = "to smooth a model with noise-free states, marginalise them: declare them `linear`, and use `rao_blackwell_filter`"
)]
pub trait TransitionDensity: Model {
    /// The log-density of the state `next` at `step`, given the state and the complete observation
    /// of the step before.
    fn transition_log_density<S: Number<Real = Self::Real>>(
        &self,
        step: &Step<Self>,
        state: Of<Self::State, S>,
        observation: Of<Self::Observation, S>,
        next: Of<Self::State, S>,
    ) -> S;
}
