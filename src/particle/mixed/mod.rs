//! The mixed linear/nonlinear Gaussian model, with its linear states integrated out.
//!
//! The prediction is one factored normal law over the whole state, nonlinear part first. Its leading
//! block is then the law of the sample, and its trailing block the linear states' law given that.

mod information;
mod laws;
#[cfg(feature = "alloc")]
mod partly;
mod regimes;
mod retune;

#[cfg(feature = "alloc")]
pub use partly::PartlyMarginalised;

use super::PathModel;
use crate::dist::Noise;
use crate::kalman::{Factored, Normal};
use crate::model::{ConditionallyLinear, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::matrix::{Matrix, affine, array, dot};
use crate::{Number, Real};
use information::Information;

/// A model whose `linear` states are integrated out in filtering and in smoothing (Lindsten, Bunch,
/// Godsill and Schön, 2013). Covariances may be singular, and noises correlated.
///
/// To be smoothed, each observation and each sampled state that depends on the linear states needs
/// some noise of its own. The reading of an angle is taken at the turn nearest to its forecast,
/// and so, in a smoother, is an angle's move. That is exact unless their deviation nears a radian.
#[derive(Clone, Debug)]
pub struct Marginalised<M> {
    model: M,
    /// In a smoother, the filter's mean at each step.
    #[cfg(feature = "alloc")]
    centres: alloc::vec::Vec<f64>,
}

impl<M> Marginalised<M> {
    /// Marginalises this model's `linear` states.
    pub const fn new(model: M) -> Self {
        Self {
            model,
            #[cfg(feature = "alloc")]
            centres: alloc::vec::Vec::new(),
        }
    }
}

type Forward<S, const Q: usize, const L: usize> = ([S; Q], Normal<S, L>);
type Backward<S, const Q: usize, const L: usize> = ([S; Q], Matrix<S, L, L>, [S; L]);

impl<M, T: Real, const D: usize, const P: usize, const Q: usize, const L: usize> PathModel
    for Marginalised<M>
where
    M: ConditionallyLinear<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Nonlinear = [T; Q],
            Linear = [T; L],
        >,
{
    type Model = M;
    type Sampled = [T; Q];
    type Prediction = Factored<D>;
    type Forward = ([T; Q], Factored<L>);
    /// A step's sample, and `Ω` and `λ` for its linear states, its own observation included.
    /// In a recorded history, those states are measured from the filter's mean.
    type Backward = ([T; Q], [[T; L]; L], [T; L]);

    #[inline(always)]
    fn model(&self) -> &M {
        &self.model
    }

    #[inline(always)]
    fn predict<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        past: Option<(&Step<M>, &Forward<S, Q, L>)>,
        _: &mut impl Noise<S>,
    ) -> Normal<S, D> {
        let past = past.unzip().1;
        if const { StateSpace::<M>::HAS_WHOLE } {
            Self::packed(past)
        } else {
            self.law_after(step, past, &[S::of(0.0); Q])
        }
    }

    #[inline(always)]
    fn draw<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        prediction: &Normal<S, D>,
        noise: &mut impl Noise<S>,
    ) -> [S; Q] {
        if const { StateSpace::<M>::HAS_WHOLE } {
            let past = Self::unpacked(prediction);
            let law = self.law_in_drawn_regime(step, Some(&past).filter(|_| step.index > 0), noise);
            Self::wrapped(0, law.sample_leading(noise))
        } else {
            Self::wrapped(0, prediction.sample_leading(noise))
        }
    }

    #[inline(always)]
    fn log_prior<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        prediction: &Normal<S, D>,
        sampled: &[S; Q],
    ) -> S {
        self.given::<S, Q, L>(step, prediction, sampled).0
    }

    #[inline(always)]
    fn update<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        prediction: &Normal<S, D>,
        sampled: &[S; Q],
    ) -> (Forward<S, Q, L>, S) {
        self.take_in(step, sampled, self.given(step, prediction, sampled).1)
    }

    #[inline(always)]
    fn extend<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        past: Option<(&Step<M>, &Forward<S, Q, L>)>,
        noise: &mut impl Noise<S>,
    ) -> (Forward<S, Q, L>, S) {
        let past = past.unzip().1;
        if const { !StateSpace::<M>::HAS_WHOLE } {
            self.draw_and_take_in(step, &self.law_after(step, past, &[S::of(0.0); Q]), noise)
        } else if const { StateSpace::<M>::REGIMES <= regimes::FEW } {
            self.try_every_regime(step, past, noise)
        } else {
            self.draw_and_take_in(step, &self.law_in_drawn_regime(step, past, noise), noise)
        }
    }

    #[cfg(feature = "alloc")]
    fn centre_on(&mut self, means: &[T]) {
        self.centres = means.iter().map(|mean| mean.to_f64()).collect();
    }

    #[inline(always)]
    fn sampled<S: Number<Real = T>>(&self, forward: &Forward<S, Q, L>) -> [S; Q] {
        forward.0
    }

    #[inline(always)]
    fn retreat<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        (nonlinear, linear): &Forward<S, Q, L>,
        future: Option<(&Step<M>, &Backward<S, Q, L>)>,
        _: &mut impl Noise<S>,
    ) -> Backward<S, Q, L> {
        let mut information = self.information((nonlinear, &linear.mean), future);
        let (matrix, offset, noise) =
            self.model.mixed_observation(step, Self::join(nonlinear, &linear.mean));
        let observation = array![P; p => S::splat(step.observation[p])];
        let gaps =
            ObservationSpace::<M>::minus(&observation, &affine(&matrix, &linear.mean, &offset));
        let own = self.local(step.index, linear.mean);
        information.observe(&gaps, &(matrix, array![P; p => -dot(&matrix[p], &own)], noise));
        (*nonlinear, information.omega, information.lambda)
    }

    #[inline(always)]
    fn log_future<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        prediction: &Normal<S, D>,
        &(next, omega, lambda): &Backward<S, Q, L>,
    ) -> S {
        let (log_prior, mut linear) = self.given(step, prediction, &next);
        linear.mean = self.local(step.index, linear.mean);
        log_prior + Information { omega, lambda }.log_mean(&linear)
    }

    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        (nonlinear, linear): &Forward<S, Q, L>,
        future: Option<(&Step<M>, &Backward<S, Q, L>)>,
    ) -> ([S; D], Matrix<S, D, D>) {
        let (mean, spread) = match future {
            Some((next, _)) => {
                let own =
                    Normal { mean: self.local(next.index.wrapping_sub(1), linear.mean), ..*linear };
                let (mean, spread) =
                    self.information((nonlinear, &linear.mean), future).posterior(&own);
                (Self::wrapped(Q, array![L; i => linear.mean[i] + (mean[i] - own.mean[i])]), spread)
            }
            None => (linear.mean, linear.covariance()),
        };
        let mut covariance = [[S::of(0.0); D]; D];
        for i in 0..L {
            covariance[M::ORDER[Q + i]] = Self::join(&[S::of(0.0); Q], &spread[i]);
        }
        (Self::join(nonlinear, &mean), covariance)
    }

    #[inline(always)]
    fn draw_state<S: Number<Real = T>>(
        &self,
        &(nonlinear, mut linear): &Forward<S, Q, L>,
        next: Option<(&Step<M>, &[S; D])>,
        noise: &mut impl Noise<S>,
    ) -> [S; D] {
        if let Some((step, next)) = next {
            let next = array![D; k => next[M::ORDER[k]]];
            let (matrix, offset, mut noise_covariance) =
                self.transition(step, &nonlinear, &array![Q; k => next[k]]);
            let own = linear.covariance();
            // Without a trace of noise, rounding could pass for an exact reading.
            for i in 0..D {
                let mut size = noise_covariance[i][i];
                for j in 0..L {
                    size = (matrix[i][j] * matrix[i][j]).mul_add(own[j][j], size);
                }
                noise_covariance[i][i] += size * S::of(16.0) * S::splat(T::EPSILON);
            }
            let expected = affine(&matrix, &linear.mean, &offset);
            linear.update(&Self::nearest(&next, &expected), &expected, &matrix, &noise_covariance);
        }
        Self::join(&nonlinear, &Self::wrapped(Q, linear.sample_leading(noise)))
    }
}
