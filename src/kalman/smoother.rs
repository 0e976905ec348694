//! The smoother of the Kalman family. Its results are Rauch, Tung and Striebel's.

use core::marker::PhantomData;

use super::recursion::Recursion;
use super::recursion::checks::seen;
use crate::engine::{Engine, Outcome, Tick, Track};
use crate::error::check_length;
use crate::kalman::arithmetic::backward::Link;
use crate::kalman::arithmetic::dense::finite_part;
use crate::kalman::arithmetic::factor::Correction;
use crate::kalman::arithmetic::normal::{Normal, moments};
use crate::kalman::linearisation::{Exact, Linearisation};
use crate::model::{Estimate, Model, Moments, ObservationSpace, Smoother, Space, StateSpace, Step};
use crate::{Error, Real, SimdLevel};

/// The smoother that goes with a [`KalmanFilter`](super::KalmanFilter). It needs no memory beyond its output.
///
/// ```
/// use statefold::{models::LocalLevel, prelude::*};
///
/// let model = LocalLevel::new(1.0, 1.0, 0.0, 1.0)?;
/// let smoothed = model.kalman_filter().smoother().smooth(&[[f64::NAN], [3.0]])?;
/// assert_eq!(smoothed.estimates[0].mean[0], 1.0);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct KalmanSmoother<M, L = Exact> {
    model: M,
    level: SimdLevel,
    linearisation: PhantomData<L>,
}

impl<M, L> KalmanSmoother<M, L> {
    pub(super) fn new(model: M, level: SimdLevel) -> Self {
        Self { model, level, linearisation: PhantomData }
    }
}

/// Between the passes, an estimate's covariance holds the factor, with the pivots on its diagonal.
fn stow<T: Real, const D: usize>(
    belief: &Normal<T, D>,
    mut estimate: Estimate<T, D>,
) -> Estimate<T, D> {
    estimate.covariance.data.0 = belief.factor.columns;
    (0..D).for_each(|k| estimate.covariance[(k, k)] = belief.factor.pivots[k]);
    estimate
}

fn unstow<T: Real, const D: usize>(estimate: &Estimate<T, D>) -> Normal<T, D> {
    let mut belief = Normal::independent(T::zero());
    (belief.mean, belief.factor.columns) = (estimate.mean.into(), estimate.covariance.data.0);
    for k in 0..D {
        belief.factor.pivots[k] = core::mem::replace(&mut belief.factor.columns[k][k], T::one());
    }
    belief
}

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// The prior, the new belief, and the link to it. Both passes call this one function, since
    /// coordinates mean nothing unless the columns agree to the bit.
    #[inline(never)]
    pub(super) fn linked_step<const DIFFUSE: bool>(
        &self,
        belief: &Normal<T, D>,
        steps @ [_, step]: [&Step<M>; 2],
    ) -> Result<([Normal<T, D>; 2], Correction<T, D, P>, Link<T, D>), Error> {
        let law = L::transition(self.model, self.level, steps, belief)?;
        let (factor, mut link) = Link::predict::<DIFFUSE>(
            self.level,
            &belief.factor,
            Self::response(&law),
            &[T::zero(); D],
        );
        let prior = Normal { mean: law.mean, factor };
        let (mut belief, mut correction) = (prior, Correction::none());
        if step.is_observed() {
            let law = L::observation(self.model, self.level, step, &prior)?;
            let data = (&ObservationSpace::<M>::minus(&step.observation, &law.mean), &seen(step));
            correction = link.update::<P, DIFFUSE>(
                self.level,
                &mut belief.factor,
                Self::response(&law),
                data,
            );
            belief.mean = StateSpace::<M>::plus(&prior.mean, &correction.shift);
        }
        Ok(([prior, belief], correction, link))
    }

    /// Stows every filtered belief, and returns the log-likelihood.
    fn forward<const DIFFUSE: bool>(
        &self,
        step_at: &dyn Fn(usize) -> Result<Step<M>, Error>,
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        let mut track = Track::<_, _, T>::new(|| Normal::independent(T::zero()));
        track.set_recovery(false);
        let mut engine = Linked::<M, L, DIFFUSE>(Recursion::new(self.model, self.level));
        for (t, estimate) in estimates.iter_mut().enumerate() {
            let filtered = track.step(&mut engine, step_at(t)?)?;
            *estimate = stow(track.latest(), filtered);
        }
        Ok(track.log_likelihood)
    }

    fn smooth<const DIFFUSE: bool>(
        &self,
        step_at: &dyn Fn(usize) -> Result<Step<M>, Error>,
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        let log_likelihood = self.forward::<DIFFUSE>(step_at, estimates)?;
        let (count, mut coordinates, mut is_tainted) =
            (estimates.len(), Normal::independent(T::zero()), false);
        let mut was_imprecise = false;
        for (t, estimate) in estimates.iter_mut().enumerate().rev() {
            let filtered = unstow(estimate);
            if t + 1 == count {
                coordinates.factor.pivots = filtered.factor.pivots;
            } else {
                let link =
                    self.linked_step::<DIFFUSE>(&filtered, [&step_at(t)?, &step_at(t + 1)?])?.2;
                coordinates = link.retreat::<DIFFUSE>(self.level, &coordinates);
            }
            let (shift, factor) = coordinates.about::<DIFFUSE>(&filtered.factor);
            let spread = finite_part(&factor.columns, &factor.pivots);
            let mean = StateSpace::<M>::plus(&filtered.mean, &shift);
            Moments { mean: estimate.mean, covariance: estimate.covariance } =
                moments(mean, &spread, "the smoothed estimate", t as u64)?;
            // A wild reading reaches back for as long as it pulls the state far from the filter's.
            let is_pulled =
                |k: usize| coordinates.mean[k].powi(2) > T::of(9.0) * filtered.factor.pivots[k];
            let health = &mut estimate.health;
            health.undetermined = spread.1.contains(&true);
            health.lost_track |= is_tainted
                && (0..D).any(|k| filtered.factor.pivots[k] != T::zero() && is_pulled(k));
            // An early state is known only through the later ones.
            (health.imprecise, was_imprecise) =
                (health.imprecise || was_imprecise, health.imprecise);
            is_tainted = health.surprised || health.lost_track;
        }
        Ok(log_likelihood)
    }
}

/// The recursion of the forward pass, whose columns the backward pass can reproduce.
struct Linked<'a, M, L, const DIFFUSE: bool>(Recursion<'a, M, L>);

impl<M, L, T: Real, const D: usize, const P: usize, const DIFFUSE: bool> Engine<T, D>
    for Linked<'_, M, L, DIFFUSE>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type State = Normal<T, D>;
    type Step = Step<M>;
    type Space = StateSpace<M>;
    const READS_BEFORE: bool = true;

    fn advance(
        &mut self,
        old: &Normal<T, D>,
        new: &mut Normal<T, D>,
        tick: Tick<'_, Step<M>>,
    ) -> Result<Outcome<T, D>, Error> {
        let Some(before) = tick.before else { return self.0.advance(old, new, tick) };
        let ([prior, belief], correction, _) =
            self.0.linked_step::<DIFFUSE>(old, [before, tick.step])?;
        *new = belief;
        self.0.assess([old, &prior, new], &correction, tick.step)
    }

    fn blank(&self, step: &Step<M>, index: u64) -> Result<Step<M>, Error> {
        self.0.blank(step, index)
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> Smoother<T, D, P, U>
    for KalmanSmoother<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        check_length("the buffer of estimates", observations.len(), estimates.len())?;
        let engine = Recursion::<M, L>::new(&self.model, self.level);
        let step_at = |t: usize| Step::new(&self.model, t as u64, observations[t], inputs[t]);
        if const { M::__DERIVATION.diffuse } {
            engine.smooth::<true>(&step_at, estimates)
        } else {
            engine.smooth::<false>(&step_at, estimates)
        }
    }
}
