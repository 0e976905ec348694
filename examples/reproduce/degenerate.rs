//! The double integrator as a standard smoother sees it: a Markov model whose position has no noise.

use statefold::Number;
use statefold::dist::Noise;
use statefold::model::Step;
use statefold::models::DoubleIntegrator;
use statefold::particle::PathModel;

type Inner = DoubleIntegrator<f64>;
type Neighbour<'a, S> = Option<(&'a Step<Inner>, &'a [S; 2])>;

/// It filters as the marginalised model does. Backwards it holds the next state fixed, which only
/// one velocity can reach.
#[derive(Clone)]
pub struct Degenerate(pub Inner);

impl PathModel for Degenerate {
    type Model = Inner;
    type Sampled = f64;
    type Prediction = [f64; 2];
    type Forward = [f64; 2];
    type Backward = [f64; 2];

    #[inline(always)]
    fn model(&self) -> &Inner {
        &self.0
    }

    #[inline(always)]
    fn predict<S: Number<Real = f64>>(
        &self,
        step: &Step<Inner>,
        past: Neighbour<'_, S>,
        noise: &mut impl Noise<S>,
    ) -> [S; 2] {
        self.0.predict::<S>(step, past, noise)
    }

    #[inline(always)]
    fn draw<S: Number<Real = f64>>(
        &self,
        step: &Step<Inner>,
        prediction: &[S; 2],
        noise: &mut impl Noise<S>,
    ) -> S {
        self.0.draw::<S>(step, prediction, noise)
    }

    #[inline(always)]
    fn log_prior<S: Number<Real = f64>>(
        &self,
        step: &Step<Inner>,
        prediction: &[S; 2],
        velocity: &S,
    ) -> S {
        self.0.log_prior::<S>(step, prediction, velocity)
    }

    #[inline(always)]
    fn update<S: Number<Real = f64>>(
        &self,
        step: &Step<Inner>,
        prediction: &[S; 2],
        velocity: &S,
    ) -> ([S; 2], S) {
        self.0.update::<S>(step, prediction, velocity)
    }

    #[inline(always)]
    fn sampled<S: Number<Real = f64>>(&self, state: &[S; 2]) -> S {
        self.0.sampled::<S>(state)
    }

    #[inline(always)]
    fn retreat<S: Number<Real = f64>>(
        &self,
        _: &Step<Inner>,
        state: &[S; 2],
        _: Neighbour<'_, S>,
        _: &mut impl Noise<S>,
    ) -> [S; 2] {
        *state
    }

    #[inline(always)]
    fn log_future<S: Number<Real = f64>>(
        &self,
        step: &Step<Inner>,
        prediction: &[S; 2],
        &[position, velocity]: &[S; 2],
    ) -> S {
        let log_prior = self.0.log_prior::<S>(step, prediction, &velocity);
        S::select(prediction[0].equals(position), log_prior, S::of(f64::NEG_INFINITY))
    }

    #[inline(always)]
    fn moments<S: Number<Real = f64>>(
        &self,
        state: &[S; 2],
        _: Neighbour<'_, S>,
    ) -> ([S; 2], [[S; 2]; 2]) {
        self.0.moments::<S>(state, None)
    }
}
