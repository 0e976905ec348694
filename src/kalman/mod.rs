//! Filters that keep one normal law, or one for each regime, and their smoothers.
//!
//! [`KalmanFilter`], [`EnsembleFilter`] and [`ImmFilter`] each have an example.

mod arithmetic;
mod ensemble;
mod expected;
mod explain;
mod filter;
#[cfg(feature = "alloc")]
mod gradient;
mod imm;
mod linearisation;
mod recursion;
mod smoother;

pub(crate) use arithmetic::normal::{Factored, Normal};
#[cfg(feature = "alloc")]
pub use ensemble::EnsembleSmoother;
pub use ensemble::{Declared, Dynamics, EnsembleFilter};
pub use explain::Linearised;
#[cfg(feature = "alloc")]
pub use explain::{Direction, Observability};
pub use filter::{KalmanFilter, KalmanFixedLag};
#[cfg(feature = "alloc")]
pub use imm::ImmSmoother;
pub use imm::{ImmExt, ImmFilter};
pub use linearisation::{Exact, Extended, Linearisation, Unscented};
pub use smoother::KalmanSmoother;

use crate::model::{LinearGaussian, Model, ObservationSpace, Simulate, Space, StateSpace};

/// Stops the build if one normal law cannot stand for the model's state and noise.
const fn require_one_normal<M: Model>() {
    assert!(
        !StateSpace::<M>::HAS_WHOLE,
        "this filter would blur a whole-number state; use `imm_filter`, `grid_filter` or `particle_filter`"
    );
    require_moments::<M>();
}

const fn require_moments<M: Model>() {
    assert!(
        M::__DERIVATION.has_moments,
        "this filter needs the variance of each noise, which rand_distr does not give; use `particle_filter`"
    );
}

/// Builds the Kalman engines from a model.
pub trait KalmanExt: Model {
    /// A Kalman filter over a copy of this model. It is the textbook recursion, whatever it reads,
    /// unless it is asked [`with_recovery`](KalmanFilter::with_recovery).
    fn kalman_filter(&self) -> KalmanFilter<Self>
    where
        Self: LinearGaussian,
    {
        const {
            require_one_normal::<Self>();
            assert!(
                StateSpace::<Self>::FLAT && ObservationSpace::<Self>::FLAT,
                "an angle or a rotation is not linear; use `extended_filter`"
            );
        };
        KalmanFilter::new(self.clone(), false)
    }

    /// An extended Kalman filter, with Jacobians derived from the model.
    fn extended_filter(&self) -> KalmanFilter<Self, Extended>
    where
        Self: Simulate,
    {
        const { require_one_normal::<Self>() };
        KalmanFilter::new(self.clone(), true)
    }

    /// An unscented Kalman filter.
    fn unscented_filter(&self) -> KalmanFilter<Self, Unscented>
    where
        Self: Simulate,
    {
        const { require_one_normal::<Self>() };
        KalmanFilter::new(self.clone(), true)
    }

    /// An ensemble Kalman filter that holds its `N` members inline.
    fn ensemble_filter<const N: usize>(&self, seed: u64) -> EnsembleFilter<Self, N>
    where
        Self: Simulate,
    {
        EnsembleFilter::new(self.clone(), Declared, seed)
    }
}

impl<M: Model> KalmanExt for M {}
