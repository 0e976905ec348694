//! The smoother of the Kalman family. Its results are Rauch, Tung and Striebel's.

use core::marker::PhantomData;

use super::backward::Link;
use super::dense::finite_part;
use super::engine::{Engine, assess, seen};
use super::factor::Correction;
use super::linearisation::{Exact, Linearisation};
use super::normal::{Normal, moments};
use super::recovery::{Advance, Outcome, agree};
use crate::error::check_length;
use crate::model::{
    Estimate, Model, Moments, ObservationSpace, Smoother, Space, StateSpace, Step, add_log_density,
};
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
    Outcome { belief, mut estimate }: Outcome<Normal<T, D>, T, D>,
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

impl<M, L, T: Real, const D: usize, const P: usize> Engine<'_, M, L>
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
        let (mut belief, mut log_likelihood) = (Normal::independent(T::zero()), 0.0);
        // After a surprise, a belief that left it out shows how long its effect lasts.
        let (mut before, mut reserve) = (None, None::<(Normal<T, D>, Step<M>)>);
        for (t, estimate) in estimates.iter_mut().enumerate() {
            let step = step_at(t)?;
            let mut own = match &before {
                None => self.advance(&belief, None, &step)?,
                Some(before) => {
                    let ([prior, belief], correction, _) =
                        self.linked_step::<DIFFUSE>(&belief, [before, &step])?;
                    let estimate = assess(
                        &prior,
                        &belief,
                        &correction,
                        &step.observation,
                        &seen(&step),
                        step.index,
                    )?;
                    Outcome { belief, estimate }
                }
            };
            log_likelihood = add_log_density(log_likelihood, own.estimate.log_density, step.index)?;
            let is_wild = own.estimate.health.surprised;
            reserve = match reserve {
                Some((spare, before)) => {
                    self.advance(&spare, Some(&before), &step).ok().and_then(|spare| {
                        own.estimate.health.lost_track =
                            !agree::<M, T, D>(&own.estimate, &spare.estimate);
                        own.estimate.health.lost_track.then(|| (spare.belief, step.clone()))
                    })
                }
                None if is_wild => {
                    let blank = self.blank(&step)?;
                    self.advance(&belief, before.as_ref(), &blank)
                        .ok()
                        .map(|spare| (spare.belief, blank))
                }
                None => None,
            };
            (belief, before, *estimate) = (own.belief, Some(step), stow(own));
        }
        Ok(log_likelihood)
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
        let engine = Engine::<M, L>::new(&self.model, self.level);
        let step_at = |t: usize| Step::new(&self.model, t as u64, observations[t], inputs[t]);
        if const { M::__DERIVATION.diffuse } {
            engine.smooth::<true>(&step_at, estimates)
        } else {
            engine.smooth::<false>(&step_at, estimates)
        }
    }
}
