//! A model's blocks as functions of the state, and their slopes and noise where none were derived.

use crate::dist::{NoNoise, Noise, Probe, central_differences};
use crate::kalman::arithmetic::normal::Normal;
use crate::model::local::{Factor, Local, LocalLaw};
use crate::model::{Model, ObservationSpace, Simulate, Space, StateSpace, Step, propagate};
use crate::numeric::matrix::{Matrix, array};
use crate::numeric::{Dual, Offset};
use crate::{Number, Real, SimdLevel};

/// One of a model's blocks, from `D` states to `R` results.
pub(super) trait Sampler<T: Real, const D: usize, const R: usize> {
    type From: Space;
    type To: Space;
    const NOISE_VARIES: bool;
    const NOISE_IS_DIAGONAL: bool;

    fn sample<S: Number<Real = T>>(&self, state: [S; D], noise: &mut impl Noise<S>) -> [S; R];
    /// Only for a block with a derived law.
    fn law(&self, state: [T; D]) -> LocalLaw<T, R, D>;
    /// Likewise.
    fn mean<S: Number<Real = T>>(&self, state: [S; D]) -> [S; R];
}

/// With the step before, and the new one.
pub(super) struct Next<'a, M: Model>(pub &'a M, pub [&'a Step<M>; 2]);
pub(super) struct Reading<'a, M: Model>(pub &'a M, pub &'a Step<M>);

impl<M, T: Real, const D: usize, const P: usize> Sampler<T, D, D> for Next<'_, M>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    type From = StateSpace<M>;
    type To = StateSpace<M>;
    const NOISE_VARIES: bool = M::__DERIVATION.transition_noise_varies;
    const NOISE_IS_DIAGONAL: bool = M::__DERIVATION.diagonal_noises[0];

    #[inline(always)]
    fn sample<S: Number<Real = T>>(&self, state: [S; D], noise: &mut impl Noise<S>) -> [S; D] {
        propagate(self.0, Some(self.1[0]), self.1[1], state, noise)
    }

    #[inline(always)]
    fn law(&self, state: [T; D]) -> LocalLaw<T, D, D> {
        self.0.__next_law(self.1[1], state, self.1[0].observation, state).expect("derived")
    }

    #[inline(always)]
    fn mean<S: Number<Real = T>>(&self, state: [S; D]) -> [S; D] {
        self.0
            .__next_mean(
                self.1[1],
                state,
                array![P; i => S::splat(self.1[0].observation[i])],
                state,
            )
            .expect("derived")
    }
}

impl<M, T: Real, const D: usize, const P: usize> Sampler<T, D, P> for Reading<'_, M>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>,
{
    type From = StateSpace<M>;
    type To = ObservationSpace<M>;
    const NOISE_VARIES: bool = M::__DERIVATION.observation_noise_varies;
    const NOISE_IS_DIAGONAL: bool = M::__DERIVATION.diagonal_noises[1];

    #[inline(always)]
    fn sample<S: Number<Real = T>>(&self, state: [S; D], noise: &mut impl Noise<S>) -> [S; P] {
        self.0.sample_observation(self.1, state, noise)
    }

    #[inline(always)]
    fn law(&self, state: [T; D]) -> LocalLaw<T, P, D> {
        self.0.__observation_law(self.1, state).expect("derived")
    }

    #[inline(always)]
    fn mean<S: Number<Real = T>>(&self, state: [S; D]) -> [S; P] {
        self.0.__observation_mean(self.1, state).expect("derived")
    }
}

#[inline(always)]
pub(super) fn at_mean<T: Real, const D: usize, const R: usize>(
    sampler: &impl Sampler<T, D, R>,
    _: SimdLevel,
    belief: &Normal<T, D>,
) -> LocalLaw<T, R, D> {
    sampler.law(belief.mean)
}

/// The points that are `offsets` from `mean`, each about that mean.
#[inline(always)]
pub(super) fn around<X: Space, S: Number, const D: usize>(
    mean: &[S::Real; D],
    offsets: &[S; D],
) -> [Offset<S>; D] {
    let (mut centres, mut moves) = ([Offset::of(0.0); D], [Offset::of(0.0); D]);
    for i in 0..D {
        centres[i] = Offset::splat(mean[i]);
        moves[i] = Offset { centre: Number::of(-0.0), point: offsets[i], shift: offsets[i] };
    }
    X::plus(&centres, &moves)
}

/// The centre of some `results`, and their offsets from it.
#[inline(always)]
pub(super) fn apart<Y: Space, S: Number, const R: usize>(
    results: &[Offset<S>; R],
) -> ([S::Real; R], [S; R]) {
    let (mut centre, mut centres) = ([Number::of(0.0); R], *results);
    for i in 0..R {
        (centre[i], centres[i]) = (results[i].centre, Offset::splat(results[i].centre));
    }
    let offsets = if const { Y::FLAT } { *results } else { Y::minus(results, &centres) };
    (centre, array![R; i => offsets[i].shift])
}

/// A result without noise, the offset of its mean from there, and its covariance.
pub(super) type Probed<T, const R: usize> = ([T; R], [T; R], Matrix<T, R, R>);

/// Offsets keep the digits of a noise that is small beside the result.
#[inline(always)]
pub(super) fn probe<Y: Space, S: Real, const R: usize>(
    sample: impl Fn(&mut Probe<Offset<S>>) -> [Offset<S>; R],
) -> Probed<S, R> {
    let mut idle = Probe::new(0, Offset::of(0.0));
    let (centre, base) = apart::<Y, S, R>(&sample(&mut idle));
    let (mean, covariance) = central_differences(base, idle.draws(), |chosen, sign| {
        apart::<Y, S, R>(&sample(&mut Probe::new(chosen, Offset::new(S::zero(), sign)))).1
    });
    (centre, mean, covariance)
}

pub(super) fn initial<M, T: Real, const D: usize>(model: &M, step: &Step<M>) -> LocalLaw<T, D, D>
where
    M: Simulate<Real = T, State = [T; D]>,
{
    let (centre, shift, covariance) =
        probe::<StateSpace<M>, T, D>(|noise| model.sample_initial(step, noise));
    Local::new(StateSpace::<M>::plus(&centre, &shift), [[T::zero(); D]; D], Factor::of(&covariance))
}

#[inline]
pub(super) fn by_duals<F: Sampler<S, D, R>, S: Real, const D: usize, const R: usize>(
    sampler: &F,
    belief: &Normal<S, D>,
) -> LocalLaw<S, R, D> {
    let seeds = core::array::from_fn(|i| Dual::<S, D>::variable(S::of(-0.0), i));
    let result =
        sampler.sample(F::From::plus(&belief.mean.map(Dual::constant), &seeds), &mut NoNoise);
    let error = F::To::minus(&result, &result.map(|y| Dual::constant(y.value)));
    let state = belief.mean.map(Offset::splat);
    let noise = probe::<F::To, S, R>(|noise| sampler.sample(state, noise)).2;
    Local::new(
        result.map(|y| y.value),
        array![D, R; k, i => error[i].slopes[k]],
        Factor::of(&noise),
    )
}
