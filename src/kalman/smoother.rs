//! The smoother of the Kalman family. Its results are Rauch, Tung and Striebel's.

use core::marker::PhantomData;

use super::KalmanFilter;
use super::recursion::Recursion;
use super::recursion::retreat::{Retreat, Taint};
use crate::kalman::arithmetic::strip::OnStrips;
use crate::model::local::Factor;
use crate::numeric::Ldl;
use crate::numeric::matrix::transpose;
use super::recursion::checks::seen;
use crate::engine::{Engine, Outcome, Tick, Track};
use crate::error::check_length;
use crate::kalman::arithmetic::backward::Link;
use crate::kalman::arithmetic::dense::finite_part;
use crate::kalman::arithmetic::factor::Correction;
use crate::kalman::arithmetic::normal::{Normal, moments};
use crate::kalman::linearisation::{Exact, Linearisation};
use crate::model::{Estimate, Filter, Model, Moments, ObservationSpace, Smoother, Space, StateSpace, Step};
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

/// A `smoothed` estimate in the coordinates of the `filtered` belief's columns.
#[inline(never)]
fn coordinates_of<X: Space, T: Real, const D: usize>(smoothed: &Estimate<T, D>, filtered: &Normal<T, D>) -> Normal<T, D> {
    let pivots = filtered.factor.pivots;
    let basis = Ldl { lower: transpose(&filtered.factor.columns), pivots, inverse_pivots: pivots };
    let mut covariance = smoothed.covariance.data.0;
    for _ in 0..2 {
        covariance.iter_mut().for_each(|column| *column = basis.decorrelate(column));
        covariance = transpose(&covariance);
    }
    let mean = basis.decorrelate(&X::minus(&smoothed.mean.into(), &filtered.mean));
    Normal { mean, factor: Factor::of(&covariance) }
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

    /// Smooths in factors. With a `taint`, the last of the `estimates` is smoothed already.
    #[inline(never)]
    fn smooth<const DIFFUSE: bool>(
        &self,
        step_at: &dyn Fn(usize) -> Result<Step<M>, Error>,
        estimates: &mut [Estimate<T, D>],
        taint: Option<Taint>,
    ) -> Result<f64, Error> {
        let known = taint.and(estimates.last().copied());
        let log_likelihood = self.forward::<DIFFUSE>(step_at, estimates)?;
        let (count, mut coordinates, mut taint) =
            (estimates.len(), Normal::independent(T::zero()), taint.unwrap_or_default());
        for (t, estimate) in estimates.iter_mut().enumerate().rev() {
            let filtered = unstow(estimate);
            if let Some(known) = known.as_ref().filter(|_| t + 1 == count) {
                (coordinates, *estimate) = (coordinates_of::<StateSpace<M>, T, D>(known, &filtered), *known);
                continue;
            } else if t + 1 == count {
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
            estimate.health.undetermined = spread.1.contains(&true);
            let is_pulled = |k: usize| Taint::pulls(coordinates.mean[k], filtered.factor.pivots[k]);
            taint.pass(&mut estimate.health, || (0..D).any(is_pulled));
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
        let in_factors = |estimates: &mut _, taint| {
            if const { M::__DERIVATION.diffuse } {
                engine.smooth::<true>(&step_at, estimates, taint)
            } else {
                engine.smooth::<false>(&step_at, estimates, taint)
            }
        };
        if const { L::PROJECTED } {
            return in_factors(estimates, None);
        }
        let (log_likelihood, first) = self.filter_into(observations, inputs, estimates)?;
        if first == estimates.len() {
            return in_factors(estimates, None);
        }
        let (reached, taint) = retreat(
            Retreat { recursion: &engine, step_at: |t| step_at(t).ok(), estimates: &mut *estimates, first },
            self.level,
        );
        if reached > 0 {
            in_factors(&mut estimates[..=reached], Some(taint))?;
        }
        Ok(log_likelihood)
    }
}

/// Like the two passes beside it, this has a stack frame of its own.
#[inline(never)]
fn retreat<M: Model, L, S, const D: usize>(pass: Retreat<'_, M, L, S, D>, level: SimdLevel) -> (usize, Taint)
where
    for<'a> Retreat<'a, M, L, S, D>: OnStrips<M::Real, Output = (usize, Taint)>,
{
    pass.run_on_strips::<D>(level)
}

impl<M, L, T: Real, const D: usize, const P: usize, const U: usize> KalmanSmoother<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    L: Linearisation<M, D, P>,
{
    /// Returns the log-likelihood, and the step from which on no covariance is narrow.
    #[inline(never)]
    fn filter_into(&self, observations: &[[T; P]], inputs: &[[T; U]], estimates: &mut [Estimate<T, D>]) -> Result<(f64, usize), Error> {
        let mut filter = KalmanFilter::<M, L>::new(self.model.clone(), false);
        let mut first = 0;
        filter.level = self.level;
        for (t, ((&y, &u), estimate)) in observations.iter().zip(inputs).zip(estimates).enumerate() {
            *estimate = filter.step_with(y, u)?;
            if !filter.is_wide(&estimate.covariance.data.0) {
                first = t + 1;
            }
        }
        Ok((filter.log_likelihood(), first))
    }
}
