//! Linear states that are integrated out in the filter, but sampled on the way back.

use super::{Backward, Forward, Marginalised};
use crate::dist::Noise;
use crate::kalman::{Factored, Normal};
use crate::model::{ConditionallyLinear, Step};
use crate::numeric::matrix::{Matrix, array};
use crate::particle::{History, PathModel};
use crate::{Number, Real};

/// Like [`Marginalised`], except that backward sampling and MHIPS condition on draws of the linear
/// states. That mixes more slowly, and needs every state to be uncertain given the past.
#[derive(Clone, Debug)]
pub struct PartlyMarginalised<M>(Marginalised<M>);

impl<M, T: Real, const D: usize, const P: usize, const Q: usize, const L: usize>
    History<Marginalised<M>>
where
    M: ConditionallyLinear<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Nonlinear = [T; Q],
            Linear = [T; L],
        >,
{
    /// The same history, for smoothers that sample the linear states.
    pub fn partly_marginalised(self) -> History<PartlyMarginalised<M>> {
        self.map(PartlyMarginalised)
    }
}

/// Methods that are those of the inner model.
macro_rules! delegate {
    ($($method:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[inline(always)]
        fn $method<S: Number<Real = T>>(&self, $($argument: $type),*) -> $output {
            self.0.$method($($argument),*)
        }
    )*};
}

/// The full statistic still serves the final moments.
type Drawn<S, const D: usize, const Q: usize, const L: usize> = ([S; D], Backward<S, Q, L>);

impl<M, T: Real, const D: usize, const P: usize, const Q: usize, const L: usize> PathModel
    for PartlyMarginalised<M>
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
    type Backward = ([T; D], <Marginalised<M> as PathModel>::Backward);

    #[inline(always)]
    fn model(&self) -> &M {
        self.0.model()
    }

    delegate! {
        predict(step: &Step<M>, past: Option<(&Step<M>, &Forward<S, Q, L>)>, noise: &mut impl Noise<S>) -> Normal<S, D>;
        draw(step: &Step<M>, prediction: &Normal<S, D>, noise: &mut impl Noise<S>) -> [S; Q];
        log_prior(step: &Step<M>, prediction: &Normal<S, D>, sampled: &[S; Q]) -> S;
        update(step: &Step<M>, prediction: &Normal<S, D>, sampled: &[S; Q]) -> (Forward<S, Q, L>, S);
        sampled(forward: &Forward<S, Q, L>) -> [S; Q];
        draw_state(forward: &Forward<S, Q, L>, next: Option<(&Step<M>, &[S; D])>, noise: &mut impl Noise<S>) -> [S; D];
    }

    #[inline(always)]
    fn retreat<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        forward: &Forward<S, Q, L>,
        future: Option<(&Step<M>, &Drawn<S, D, Q, L>)>,
        noise: &mut impl Noise<S>,
    ) -> Drawn<S, D, Q, L> {
        let (next, rest) =
            future.map(|(step, (state, rest))| ((step, state), (step, rest))).unzip();
        (self.0.draw_state(forward, next, noise), self.0.retreat(step, forward, rest, noise))
    }

    #[inline(always)]
    fn log_future<S: Number<Real = T>>(
        &self,
        step: &Step<M>,
        prediction: &Normal<S, D>,
        (next, _): &Drawn<S, D, Q, L>,
    ) -> S {
        self.0.given::<S, D, 0>(step, prediction, &array![D; k => next[M::ORDER[k]]]).0
    }

    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        forward: &Forward<S, Q, L>,
        future: Option<(&Step<M>, &Drawn<S, D, Q, L>)>,
    ) -> ([S; D], Matrix<S, D, D>) {
        self.0.moments(forward, future.map(|(step, (_, rest))| (step, rest)))
    }
}
