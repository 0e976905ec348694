//! Smoothing in factors, which is safe however narrow or diffuse a belief is.

use super::unfactored::Taint;
use crate::engine::{Engine, Outcome, Tick, Track};
use crate::kalman::arithmetic::backward::Link;
use crate::kalman::arithmetic::factor::Correction;
use crate::kalman::arithmetic::normal::{Normal, moments};
use crate::kalman::arithmetic::turn::turn_factor;
use crate::kalman::linearisation::Linearisation;
use crate::kalman::recursion::Recursion;
use crate::kalman::recursion::curved::Opinion;
use crate::model::local::Factor;
use crate::model::{Estimate, Model, Moments, Space, StateSpace, Step};
use crate::numeric::Ldl;
use crate::numeric::matrix::transpose;
use crate::numeric::place::with_room;
use crate::{Error, Real};

type Steps<'a, M> = &'a dyn Fn(usize) -> Result<Step<M>, Error>;

/// Between the passes, an estimate's covariance holds the factor, with the pivots on its diagonal.
fn stow<T: Real, const D: usize>(belief: &Normal<T, D>, estimate: &mut Estimate<T, D>) {
    estimate.covariance.data.0 = belief.factor.columns;
    (0..D).for_each(|k| estimate.covariance[(k, k)] = belief.factor.pivots[k]);
}

fn unstow<T: Real, const D: usize>(estimate: &Estimate<T, D>, belief: &mut Normal<T, D>) {
    belief.mean = estimate.mean.into();
    belief.factor.columns = estimate.covariance.data.0;
    for k in 0..D {
        belief.factor.pivots[k] = core::mem::replace(&mut belief.factor.columns[k][k], T::one());
    }
}

/// What the backward pass works in.
struct Room<T, const D: usize> {
    link: Link<T, D>,
    filtered: Normal<T, D>,
    /// The smoothed belief about that one's coordinates.
    coordinates: Normal<T, D>,
}

impl<T: Real, const D: usize> Room<T, D> {
    #[inline(never)]
    fn start_from<X: Space>(&mut self, smoothed: &Estimate<T, D>) {
        let Normal { mean, factor: Factor { columns, pivots } } = &self.filtered;
        let basis = Ldl { lower: transpose(columns), pivots: *pivots, inverse_pivots: *pivots };
        let mut covariance = smoothed.covariance.data.0;
        for _ in 0..2 {
            covariance.iter_mut().for_each(|column| *column = basis.decorrelate(column));
            covariance = transpose(&covariance);
        }
        self.coordinates.mean = basis.decorrelate(&X::minus(&smoothed.mean.into(), mean));
        self.coordinates.factor = Factor::of(&covariance);
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// Gives an `estimate` the moments of a `filtered` belief whose `coordinates` are smoothed.
    #[inline(never)]
    pub(in crate::kalman) fn write_smoothed<const DIFFUSE: bool>(
        &self,
        [filtered, coordinates]: [&Normal<T, D>; 2],
        step: &Step<M>,
        estimate: &mut Estimate<T, D>,
    ) -> Result<(), Error> {
        let (shift, factor) = coordinates.about::<DIFFUSE>(&filtered.factor);
        let mut belief = Normal { mean: StateSpace::<M>::plus(&filtered.mean, &shift), factor };
        if const { Self::TURNS } {
            turn_factor::<StateSpace<M>, T, D>(&mut belief.factor, None, &shift);
        }
        // The filtered belief has been cut already, and is cut again only if it was pulled outside.
        if const { Self::BOUNDED } && StateSpace::<M>::clamped(belief.mean) != belief.mean {
            self.confine(&mut belief, &mut ());
        }
        let spread = self.spread(&belief, step);
        Moments { mean: estimate.mean, covariance: estimate.covariance } =
            moments(belief.mean, &spread, "the smoothed estimate", step.index)?;
        estimate.health.undetermined = spread.1.contains(&true);
        Ok(())
    }

    /// Moves a `belief` a step on, and sets the `link` to it. Returns the predicted variances too.
    /// Both passes call this one function, since coordinates mean nothing unless the columns agree
    /// to the bit.
    #[inline(never)]
    pub(in crate::kalman) fn linked_step<const DIFFUSE: bool>(
        &self,
        (belief, link): (&mut Normal<T, D>, &mut Link<T, D>),
        steps @ [_, step]: [&Step<M>; 2],
    ) -> Result<(Option<[T; D]>, Correction<T, D, P>), Error> {
        let law = L::transition(self.model, self.level, steps, belief);
        let law = law.as_ref().map_err(Error::clone)?;
        link.predict::<DIFFUSE>(self.level, &mut belief.factor, Self::response(law));
        belief.mean = law.mean;
        Ok((belief.variances(), self.update_carrying(belief, step, link)?))
    }

    /// Stows every filtered belief, and returns the log-likelihood.
    #[inline(never)]
    fn forward<const DIFFUSE: bool>(
        &self,
        (start, step_at): (Option<&Normal<T, D>>, Steps<'_, M>),
        link: &mut Link<T, D>,
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        let mut engine = Linked::<M, L, D, DIFFUSE>(self, link, None);
        with_room(
            || Track::<_, _, T>::new(Normal::zeros),
            |track| {
                track.set_recovery(false);
                if let Some(start) = start {
                    *track.latest_mut() = *start;
                }
                for (t, estimate) in estimates.iter_mut().enumerate() {
                    *estimate = track.careful_step(&mut engine, step_at(t)?)?;
                    stow(track.latest(), estimate);
                }
                Ok(track.log_likelihood)
            },
        )
    }

    /// With a `taint`, the last of the `estimates` is smoothed already.
    #[inline(never)]
    pub(super) fn smooth_in_factors<const DIFFUSE: bool>(
        &self,
        (start, step_at): (Option<&Normal<T, D>>, Steps<'_, M>),
        estimates: &mut [Estimate<T, D>],
        taint: Option<Taint>,
    ) -> Result<f64, Error> {
        let Some(&known) = estimates.last() else { return Ok(0.0) };
        let blank = || Room {
            link: Link::blank(),
            filtered: Normal::zeros(),
            coordinates: Normal::zeros(),
        };
        with_room(blank, |room| {
            let log_likelihood =
                self.forward::<DIFFUSE>((start, step_at), &mut room.link, estimates)?;
            let (last, is_known, mut taint) =
                (estimates.len() - 1, taint.is_some(), taint.unwrap_or_default());
            for (t, estimate) in estimates.iter_mut().enumerate().rev() {
                unstow(estimate, &mut room.filtered);
                if t < last {
                    let steps = [&step_at(t)?, &step_at(t + 1)?];
                    self.linked_step::<DIFFUSE>((&mut room.filtered, &mut room.link), steps)?;
                    room.link.retreat::<DIFFUSE>(self.level, &mut room.coordinates);
                    unstow(estimate, &mut room.filtered);
                } else if is_known {
                    room.start_from::<StateSpace<M>>(&known);
                    *estimate = known;
                    continue;
                } else {
                    (0..D).for_each(|k| room.coordinates.factor.columns[k][k] = T::one());
                    room.coordinates.factor.pivots = room.filtered.factor.pivots;
                }
                let Room { filtered, coordinates, .. } = &*room;
                self.write_smoothed::<DIFFUSE>([filtered, coordinates], &step_at(t)?, estimate)?;
                let is_pulled =
                    |k: usize| Taint::pulls(coordinates.mean[k], filtered.factor.pivots[k]);
                taint.pass(&mut estimate.health, || (0..D).any(is_pulled));
            }
            Ok(log_likelihood)
        })
    }
}

/// The recursion of the forward pass, whose columns the backward pass can reproduce.
struct Linked<'a, M: Model, L, const D: usize, const DIFFUSE: bool>(
    &'a Recursion<'a, M, L>,
    &'a mut Link<M::Real, D>,
    Option<Opinion<Normal<M::Real, D>>>,
);

impl<M, L, T: Real, const D: usize, const P: usize, const DIFFUSE: bool> Engine<T, D>
    for Linked<'_, M, L, D, DIFFUSE>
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
        let Self(recursion, link, opinion) = self;
        let (predicted, correction) = if let Some(before) = tick.before {
            *new = *old;
            recursion.linked_step::<DIFFUSE>((new, link), [before, tick.step])?
        } else {
            recursion.predict(old, new, tick)?;
            (new.variances(), recursion.update(new, tick.step)?)
        };
        let mut outcome =
            recursion.assess([old, new], predicted.as_ref(), &correction, tick.step)?;
        if const { Recursion::<M, L>::CURVED }
            && (opinion.is_some()
                || tick.before.is_none()
                || !recursion.holds(tick.step, &new.mean, &correction))
        {
            recursion.consult(opinion, [old, new], tick, &mut outcome.estimate);
        }
        Ok(outcome)
    }

    fn blank(&self, step: &Step<M>, index: u64) -> Result<Step<M>, Error> {
        self.0.blank(step, index)
    }
}
