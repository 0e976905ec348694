//! The Kalman filter: exact, extended or unscented.

#[cfg(feature = "alloc")]
mod bank;
mod checkpoint;
mod fixed_lag;
mod gated;
mod route;
mod running;
mod start;

use core::marker::PhantomData;

pub use fixed_lag::KalmanFixedLag;

use super::arithmetic::dense::finite_part;
use super::arithmetic::normal::{FactoredNormal, Normal, NormalOf, moments};
use super::expected::Expected;
use super::linearisation::{Exact, Extended, Linearisation};
use super::recursion::Recursion;
use crate::engine::{Track, progress_methods, recovery_methods};
use crate::model::{Estimate, Filter, Forecast, Model, Step};
use crate::{Error, Real, SimdLevel};
use route::{Phase, Route};

/// The exact filter for a linear-Gaussian model, and with another [`Linearisation`], an
/// approximate one for any model. Those take each noise by its mean and variance.
///
/// It keeps its covariance in factored form, so that it stays valid in `f32` and under singular
/// noise. Once that covariance has stopped changing, an exact filter updates the mean alone.
///
/// ```
/// use statefold::{models::{LocalLevel, Lorenz63}, prelude::*};
///
/// let mut filter = LocalLevel::new(1.0, 1.0, 0.0, 1.0)?.kalman_filter();
/// assert_eq!(filter.step([2.0])?.mean[0], 1.0);
/// assert_eq!(filter.step([f64::NAN])?.covariance[(0, 0)], 1.5);
///
/// let mut filter = Lorenz63::default().unscented_filter(); // or `extended_filter`
/// assert!(filter.step([5.0, f64::NAN, 20.0])?.covariance[(0, 0)] < 2.0);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct KalmanFilter<M: Model, L = Exact> {
    pub(super) model: M,
    track: Track<NormalOf<M>, Step<M>, M::Real>,
    route: Route<M>,
    /// Whether the first step starts from the track's latest belief, and not from the model's.
    is_given: bool,
    pub(super) level: SimdLevel,
    pub(super) iterations: u32,
    linearisation: PhantomData<L>,
}

impl<M: Model, L> KalmanFilter<M, L> {
    pub(super) fn new(model: M, recovers: bool) -> Self {
        let track = Track::with_recovery(FactoredNormal::blank::<M>, recovers);
        Self {
            model,
            track,
            route: Route::new(),
            is_given: false,
            level: SimdLevel::best(),
            iterations: 1,
            linearisation: PhantomData,
        }
    }

    recovery_methods!(track);

    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// Pins the instruction set.
    pub fn with_simd_level(self, level: SimdLevel) -> Self {
        Self { level, ..self }
    }

    #[inline(always)]
    fn recursion(&self) -> Recursion<'_, M, L> {
        Recursion::new(&self.model, self.level).iterating(self.iterations).given(self.is_given)
    }
}

impl<M: Model> KalmanFilter<M, Extended> {
    /// Lets each update take up to this many Gauss-Newton passes, for a prior that is too wide for
    /// one line through the readings. Where one pass is enough, it takes one. 0 counts as 1.
    #[must_use]
    pub fn with_iterations(self, most: usize) -> Self {
        Self { iterations: u32::try_from(most.max(1)).unwrap_or(u32::MAX), ..self }
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// The last of the coming steps that have these inputs, and the laws of its state and its reading.
    fn look_ahead(
        &self,
        inputs: impl IntoIterator<Item = M::Input>,
    ) -> Result<(u64, Normal<T, D>, Expected<T, D, P>), Error> {
        let mut state = self.belief();
        let step = self.track.run_ahead(&self.model, inputs, |tick| {
            self.recursion().predict(&state.clone(), &mut state, tick)?;
            self.recursion().confine(&mut state, &mut ());
            Ok(())
        })?;
        let law = L::observation(&self.model, self.level, &step, &state)?;
        Ok((step.index, state, Expected::new(&law, L::PROJECTED, &state)))
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> Filter<T, D, P, U>
    for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    #[inline]
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        self.routed_step(observation, input)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        let (step, Normal { mean, factor }, reading) = self.look_ahead(inputs.iter().copied())?;
        let spread = finite_part(&factor.columns, &factor.pivots);
        Ok(Forecast {
            state: moments(mean, &spread, "the state's forecast", step)?,
            observation: moments(
                reading.mean,
                &reading.covariance(),
                "the observation's forecast",
                step,
            )?,
        })
    }

    #[cfg(feature = "alloc")]
    fn __gradient<N: crate::model::Parametric>(
        &self,
        model: &N,
        series: (&[[T; P]], &[[T; U]]),
        gradient: Option<&mut [f64]>,
    ) -> Option<Result<f64, Error>> {
        // The passes backwards are those of the plain recursion, from the model's own first state.
        if const { Recursion::<M, L>::BOUNDED || Recursion::<M, L>::TURNS }
            || self.iterations > 1
            || self.is_given
        {
            return None;
        }
        super::gradient::of_kalman::<M, L, N, T, D, P, U>(
            (&self.model, model, self.steps()),
            series,
            gradient,
        )
    }

    progress_methods!(track);

    fn reset(&mut self) {
        self.restart(None);
    }
}
