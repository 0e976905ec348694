//! A particle with parameters of its own: how it is seen, and how it moves.

use crate::dist::{Draws, NoNoise, Noise};
use crate::model::{Estimate, Learnable, Parametric, Step};
use crate::numeric::matrix::{Matrix, array};
use crate::numeric::{Isa, Lanes};
use crate::particle::{Examined, Mutation, Propagator, View, imagined};
use crate::precision::is_imprecise;
use crate::{Number, Real};

/// Where a parameter's value comes from.
#[derive(Clone, Copy, Debug)]
pub(super) enum Source {
    Fixed(f64),
    /// From the column of this parameter: itself, or its mirror in a covariance. A probability's
    /// column is its logarithm, up to a term that it shares with the rest of its simplex.
    Column(usize),
}

pub(super) struct States;
pub(super) struct Free;

impl<T: Real, const D: usize, const K: usize> View<T, ([T; D], [f64; K]), D> for States {
    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        particle: &([S; D], [S; K]),
    ) -> ([S; D], Matrix<S, D, D>) {
        (particle.0, [[S::of(0.0); D]; D])
    }
}

impl<T: Real, const D: usize, const K: usize> View<T, ([T; D], [f64; K]), K> for Free {
    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        particle: &([S; D], [S; K]),
    ) -> ([S; K], Matrix<S, K, K>) {
        (particle.1, [[S::of(0.0); K]; K])
    }
}

/// The model under a particle's own parameters.
pub(super) struct Natural<'a, M, const K: usize> {
    pub model: &'a M,
    pub sources: &'a [Source; K],
}

impl<M: Learnable<Parameters = [f64; K]>, const K: usize> Natural<'_, M, K> {
    #[inline(always)]
    pub fn values<S: Number>(&self, free: &[S; K]) -> [S; K] {
        let mut values = array![K; k => match self.sources[k] {
            Source::Fixed(value) => S::of(value),
            Source::Column(c) => M::PARAMETERS[k].bounds.constrain(if c == k { free[k] } else { free[c] }),
        }];
        for run in M::SIMPLICES {
            let (mut left, mut peak, mut total) = (1.0, S::of(f64::NEG_INFINITY), S::of(0.0));
            for k in run.clone() {
                match self.sources[k] {
                    Source::Fixed(value) => left -= value,
                    Source::Column(_) => peak = peak.at_least(free[k]),
                }
            }
            for k in run.clone() {
                if let Source::Column(_) = self.sources[k] {
                    values[k] = (free[k] - peak).exp();
                    total += values[k];
                }
            }
            let scale = S::of(left.max(0.0)) / total;
            for k in run.clone() {
                if let Source::Column(_) = self.sources[k] {
                    values[k] *= scale;
                }
            }
        }
        values
    }

    #[inline(always)]
    pub fn propagate<S: Number, const D: usize, const P: usize>(
        &self,
        values: [S; K],
        (before, step): (Option<&Step<M>>, &Step<M>),
        state: [S; D],
        noise: &mut impl Noise<S>,
    ) -> [S; D]
    where
        M: Learnable<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
    {
        let Some(before) = before else {
            return self.model.sample_initial_given(values, step, noise);
        };
        let mut observation = [S::of(0.0); P];
        if M::READS_OBSERVATION && !before.is_complete() {
            observation = self.model.sample_observation_given(values, before, state, noise);
        }
        before.overwrite_observed(&mut observation);
        self.model.sample_next_given(values, step, state, observation, noise)
    }
}

impl<M, T: Real, const D: usize, const K: usize> View<T, ([T; D], [f64; K]), K>
    for Natural<'_, M, K>
where
    M: Learnable<Parameters = [f64; K]>,
{
    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        particle: &([S; D], [S; K]),
    ) -> ([S; K], Matrix<S, K, K>) {
        (self.values(&particle.1), [[S::of(0.0); K]; K])
    }
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize>
    Propagator<M, ([T; D], [f64; K]), D> for Natural<'_, M, K>
where
    M: Learnable<Real = T, State = [T; D], Observation = [T; P], Parameters = [f64; K]>,
{
    #[inline(always)]
    fn state<I: Isa>(
        &self,
        particle: &([Lanes<T, I>; D], [Lanes<T, I>; K]),
        _: &mut Draws,
    ) -> [Lanes<T, I>; D] {
        particle.0
    }

    #[inline(always)]
    fn carry<I: Isa>(
        &self,
        steps: (Option<&Step<M>>, &Step<M>),
        particle: &([Lanes<T, I>; D], [Lanes<T, I>; K]),
        state: &mut [Lanes<T, I>; D],
        wanted: Option<&mut [Lanes<T, I>]>,
        draws: &mut Draws,
    ) {
        let values = self.values(&particle.1);
        *state = self.propagate(values, steps, *state, draws);
        if let Some(observation) = wanted {
            observation.copy_from_slice(
                &self.model.sample_observation_given(values, steps.1, *state, draws),
            );
        }
    }
}

pub(super) struct Mover<'a, M: Parametric, const K: usize> {
    pub natural: Natural<'a, M, K>,
    pub before: Option<Step<M>>,
    pub step: Step<M>,
    pub auxiliary: bool,
    /// A child's parameters go the share `pull` of the way to their `mean`, plus `root` times noise.
    pub mean: [M::Real; K],
    pub pull: M::Real,
    pub root: Matrix<M::Real, K, K>,
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize> Mutation<T, ([T; D], [f64; K])>
    for Mover<'_, M, K>
where
    M: Learnable<Real = T, State = [T; D], Observation = [T; P], Parameters = [f64; K]>,
{
    const INHERITS: bool = true;

    #[inline(always)]
    fn looks_ahead(&self) -> bool {
        self.auxiliary
    }

    #[inline(always)]
    fn look_ahead<I: Isa>(
        &self,
        (state, free): &([Lanes<T, I>; D], [Lanes<T, I>; K]),
    ) -> Lanes<T, I> {
        let values = self.natural.values(free);
        let mean = self.natural.propagate(
            values,
            (self.before.as_ref(), &self.step),
            *state,
            &mut NoNoise,
        );
        self.natural.model.observation_log_density_given(values, &self.step, mean)
    }

    #[inline(always)]
    fn advance<I: Isa>(
        &self,
        &(state, mut free): &([Lanes<T, I>; D], [Lanes<T, I>; K]),
        draws: &mut Draws,
    ) -> (([Lanes<T, I>; D], [Lanes<T, I>; K]), Lanes<T, I>) {
        for k in 0..K {
            free[k] =
                (Lanes::splat(self.mean[k]) - free[k]).mul_add(Lanes::splat(self.pull), free[k]);
        }
        for j in 0..K {
            if self.root[j][j] > T::zero() {
                let shock: Lanes<T, I> = draws.normal();
                for i in j..K {
                    free[i] = shock.mul_add(Lanes::splat(self.root[i][j]), free[i]);
                }
            }
        }
        // The child's parameters move the parent's state.
        let values = self.natural.values(&free);
        let state =
            self.natural.propagate(values, (self.before.as_ref(), &self.step), state, draws);
        let gain = self.natural.model.observation_log_density_given(values, &self.step, state);
        let valid = crate::numeric::matrix::all_finite(&state) & !gain.is_nan();
        ((state, free), Lanes::select(valid, gain, Lanes::of(f64::NEG_INFINITY)))
    }
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize> Examined<M, ([T; D], [f64; K]), D>
    for Mover<'_, M, K>
where
    M: Learnable<Real = T, State = [T; D], Observation = [T; P], Parameters = [f64; K]>,
{
    const HAS_PARAMETERS: bool = true;

    fn rehearse(
        &self,
        (state, free): &([T; D], [T; K]),
        blank: &Step<M>,
        draws: &mut Draws,
    ) -> Option<T> {
        let (model, values) = (self.natural.model, self.natural.values(free));
        let state =
            self.natural.propagate(values, (self.before.as_ref(), &self.step), *state, draws);
        let reading = model.sample_observation_given(values, blank, state, draws);
        Some(model.observation_log_density_given(
            values,
            &imagined(model, &self.step, &reading)?,
            state,
        ))
    }

    fn log_likelihood(&self, (state, free): &([T; D], [T; K])) -> Option<T> {
        Some(self.natural.model.observation_log_density_given(
            self.natural.values(free),
            &self.step,
            *state,
        ))
    }

    fn is_imprecise(&self, estimate: &Estimate<T, D>, blank: &Step<M>) -> bool {
        let values = self.natural.values(&self.mean).map(Number::splat);
        let steps = (self.before.as_ref(), &self.step);
        is_imprecise::<M, T, D, P>(
            estimate,
            |state, noise| self.natural.propagate(values, steps, state, noise),
            |state, noise| self.natural.model.sample_observation_given(values, blank, state, noise),
        )
    }
}
