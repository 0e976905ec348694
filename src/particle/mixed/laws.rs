//! The mixed model's laws, and conditioning them on a sample or an observation.

use super::information::{Information, Law, eliminate};
use super::{Backward, Forward, Marginalised};
use crate::dist::{HALF_LN_TAU, Noise};
use crate::kalman::Normal;
use crate::model::{ConditionallyLinear, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::Ldl;
use crate::numeric::matrix::{affine, array, dot, recip_or_zero};
use crate::{Number, Real};

impl<M, T: Real, const D: usize, const Q: usize, const L: usize> Marginalised<M>
where
    M: ConditionallyLinear<Real = T, State = [T; D], Nonlinear = [T; Q], Linear = [T; L]>,
{
    /// The whole state, in declared order.
    #[inline(always)]
    pub(super) fn join<S: Number>(nonlinear: &[S; Q], linear: &[S; L]) -> [S; D] {
        const { assert!(Q + L == D && M::ORDER.len() == D, "the two parts must make up the state") };
        const {
            assert!(
                !StateSpace::<M>::HAS_ROTATION && !ObservationSpace::<M>::HAS_ROTATION,
                "a model with rotations cannot be marginalised; use `particle_filter` or `extended_filter`"
            );
        }
        let mut state = [S::of(0.0); D];
        for k in 0..D {
            state[M::ORDER[k]] = if k < Q { nonlinear[k] } else { linear[k - Q] };
        }
        state
    }

    /// The move from these `nonlinear` states, into the regime of the `next`.
    #[inline(always)]
    pub(super) fn transition<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        nonlinear: &[S; Q],
        next: &[S; Q],
    ) -> Law<S, D, L> {
        let none = [S::of(0.0); L];
        if const { StateSpace::<M>::HAS_WHOLE } {
            self.model.__mixed_transition_given(
                step,
                Self::join(nonlinear, &none),
                Self::join(next, &none),
            )
        } else {
            self.model.mixed_transition(step, Self::join(nonlinear, &none))
        }
    }

    /// The law of the whole state after the `past`, in the regime of the `next` sample.
    #[inline(always)]
    pub(super) fn law_after<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        past: Option<&Forward<S, Q, L>>,
        next: &[S; Q],
    ) -> Normal<S, D> {
        let Some((nonlinear, linear)) = past else {
            let (mean, covariance) =
                self.model.__mixed_initial_given(step, Self::join(next, &[S::of(0.0); L]));
            return Normal::new(mean, &covariance);
        };
        let (matrix, offset, noise) = self.transition(step, nonlinear, next);
        let noise = if M::INDEPENDENT_NOISES { Ldl::of_diagonal(&noise) } else { Ldl::new(&noise) };
        linear.predict_factored(affine(&matrix, &linear.mean, &offset), &matrix, &noise)
    }

    /// Conditions a `prediction` on the leading entries of the state. Returns their log-density,
    /// and the law of the `R` entries after them.
    #[inline(always)]
    pub(super) fn given<S: Number<Real = T>, const K: usize, const R: usize>(
        &self,
        step: &Step<M>,
        prediction: &Normal<S, D>,
        known: &[S; K],
    ) -> (S, Normal<S, R>) {
        if const { StateSpace::<M>::HAS_WHOLE } {
            let (past, next) = (Self::unpacked(prediction), array![Q; k => known[k]]);
            let mut law = self.law_after(step, Some(&past).filter(|_| step.index > 0), &next);
            for k in 0..Q {
                if Self::is_whole(k) {
                    // With this variance, the density at the mean is 1.
                    law.factor.pivots[k] = S::of(1.0 / core::f64::consts::TAU);
                }
            }
            let (log_density, rest) = condition(&law, &Self::nearest(known, &law.mean));
            (log_density + self.chance(step, &past.0, &next).ln(), rest)
        } else {
            condition(prediction, &Self::nearest(known, &prediction.mean))
        }
    }

    /// The entries from `first` on of a state in the laws' order, with their angles in (-π, π].
    #[inline(always)]
    pub(super) fn wrapped<S: Number, const R: usize>(first: usize, values: [S; R]) -> [S; R] {
        if const { StateSpace::<M>::FLAT } {
            return values;
        }
        array![R; k => StateSpace::<M>::domain(M::ORDER[first + k]).wrapped(values[k])]
    }

    /// The leading entries of a state in the laws' order, with each angle at the turn that is
    /// nearest to its `expected` value.
    #[inline(always)]
    pub(super) fn nearest<S: Number, const R: usize>(values: &[S; R], expected: &[S; D]) -> [S; R] {
        if const { StateSpace::<M>::FLAT } {
            return *values;
        }
        array![R; k => StateSpace::<M>::domain(M::ORDER[k]).nearest(values[k], expected[k])]
    }

    /// Linear states as an offset from the centre of their step, which is what `Information` reads.
    #[inline(always)]
    pub(super) fn local<S: Number>(&self, _step: u64, linear: [S; L]) -> [S; L] {
        #[cfg(feature = "alloc")]
        if let Some(centre) = self.centres.as_chunks::<D>().0.get(_step as usize) {
            return Self::wrapped(Q, array![L; i => linear[i] - S::of(centre[M::ORDER[Q + i]])]);
        }
        Self::wrapped(Q, linear)
    }

    /// What the future says about the linear states beside these `nonlinear` ones, whose mean is
    /// `linear`.
    #[inline(always)]
    pub(super) fn information<S: Number<Real = T>>(
        &self,
        (nonlinear, linear): (&[S; Q], &[S; L]),
        future: Option<(&Step<M>, &Backward<S, Q, L>)>,
    ) -> Information<S, L> {
        let Some((step, &(next, omega, lambda))) = future else { return Information::none() };
        let (matrix, offset, noise) = self.transition(step, nonlinear, &next);
        let expected = affine(&matrix, linear, &offset);
        let gaps = Self::wrapped(0, array![Q; k => next[k] - expected[k]]);
        let (own, ahead) = (
            self.local(step.index.wrapping_sub(1), *linear),
            self.local(step.index, array![L; i => expected[Q + i]]),
        );
        let offset =
            array![D; k => if k < Q { S::of(0.0) } else { ahead[k - Q] } - dot(&matrix[k], &own)];
        Information { omega, lambda }.before(&gaps, &(matrix, offset, noise))
    }

    /// Takes in the observation, given a sample and the law of the `linear` states beside it.
    #[inline(always)]
    pub(super) fn take_in<S: Number<Real = T>, const P: usize>(
        &self,
        step: &Step<M>,
        sampled: &[S; Q],
        mut linear: Normal<S, L>,
    ) -> (Forward<S, Q, L>, S)
    where
        M: ConditionallyLinear<Observation = [T; P]>,
    {
        let sampled = Self::wrapped(0, *sampled);
        linear.mean = Self::wrapped(Q, linear.mean);
        let (matrix, offset, noise) =
            self.model.mixed_observation(step, Self::join(&sampled, &linear.mean));
        let expected =
            if M::OBSERVES_LINEAR { affine(&matrix, &linear.mean, &offset) } else { offset };
        let mut observation = array![P; p => S::splat(step.observation[p])];
        if const { !ObservationSpace::<M>::FLAT } {
            let gaps = ObservationSpace::<M>::minus(&observation, &expected);
            // A forecast that is NaN must not pass for a missing reading.
            observation =
                array![P; p => S::select(gaps[p].is_nan(), observation[p], expected[p] + gaps[p])];
        }
        let log_density = if M::OBSERVES_LINEAR {
            linear.update(&observation, &expected, &matrix, &noise)
        } else {
            Normal::new([], &[]).update(&observation, &expected, &[[]; P], &noise)
        };
        linear.mean = Self::wrapped(Q, linear.mean);
        ((sampled, linear), log_density)
    }

    /// Draws a sample from a `law`, and takes it in with the turns that its angles were drawn with.
    #[inline(always)]
    pub(super) fn draw_and_take_in<S: Number<Real = T>, const P: usize>(
        &self,
        step: &Step<M>,
        law: &Normal<S, D>,
        noise: &mut impl Noise<S>,
    ) -> (Forward<S, Q, L>, S)
    where
        M: ConditionallyLinear<Observation = [T; P]>,
    {
        let sampled = law.sample_leading(noise);
        self.take_in(step, &sampled, condition(law, &sampled).1)
    }
}

/// Conditions on the first entries of a `prediction`. Returns their log-density, and the law of the
/// `L` entries after them.
#[inline(always)]
pub(super) fn condition<S: Number, const D: usize, const Q: usize, const L: usize>(
    prediction: &Normal<S, D>,
    known: &[S; Q],
) -> (S, Normal<S, L>) {
    let (mean, lower, pivots) = (&prediction.mean, &prediction.lower(), &prediction.factor.pivots);
    let mut gaps = array![D; i => if i < Q { known[i] - mean[i] } else { -mean[i] }];
    eliminate(lower, Q, &mut [[]; D], &mut gaps);
    let mut twice = S::of(-0.0);
    for k in 0..Q {
        // A pivot that is only the rounding of what the earlier entries explain is zero.
        let mut explained = S::of(0.0);
        for j in 0..k {
            explained = (lower[k][j] * lower[k][j]).mul_add(pivots[j], explained);
        }
        let (pivot, inverse) = recip_or_zero(pivots[k], explained * S::splat(S::Real::EPSILON));
        twice += (gaps[k] * inverse).mul_add(gaps[k], pivot.ln());
    }
    let rest = prediction.block(Q, array![L; i => -gaps[Q + i]]);
    (twice.mul_add(S::of(-0.5), S::of(-HALF_LN_TAU * Q as f64)), rest)
}
