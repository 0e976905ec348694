//! Filters that keep one normal law, or one for each regime, and their smoothers.
//!
//! [`KalmanFilter`], [`EnsembleFilter`] and [`ImmFilter`] each have an example.

mod backward;
#[cfg(feature = "alloc")]
mod bank;
mod belief;
mod checkpoint;
mod column;
mod covariance;
mod dense;
mod direct;
mod engine;
mod ensemble;
mod factor;
mod filter;
mod fixed_lag;
mod imm;
mod lanewise;
mod linearisation;
mod normal;
mod recovery;
mod running;
mod sampler;
mod settled;
mod smoother;
mod unscented;
mod usual;

pub(crate) use belief::{Belief, Factored};
#[cfg(feature = "alloc")]
pub use ensemble::EnsembleSmoother;
pub use ensemble::{Declared, Dynamics, EnsembleFilter};
pub use filter::KalmanFilter;
pub use fixed_lag::KalmanFixedLag;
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
    /// A Kalman filter over a copy of this model.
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
        KalmanFilter::new(self.clone())
    }

    /// An extended Kalman filter, with Jacobians derived from the model.
    fn extended_filter(&self) -> KalmanFilter<Self, Extended>
    where
        Self: Simulate,
    {
        const { require_one_normal::<Self>() };
        KalmanFilter::new(self.clone())
    }

    /// An unscented Kalman filter.
    fn unscented_filter(&self) -> KalmanFilter<Self, Unscented>
    where
        Self: Simulate,
    {
        const { require_one_normal::<Self>() };
        KalmanFilter::new(self.clone())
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
