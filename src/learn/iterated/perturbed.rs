//! A particle filter whose particles carry parameters on a random walk: one pass of IF2.

use alloc::vec;
use alloc::vec::Vec;

use crate::dist::{Draws, Noise};
use crate::learn::parameters::Transform;
use crate::model::{Flat, Learnable, Step};
use crate::numeric::matrix::{Matrix, all_finite};
use crate::numeric::{Isa, Lanes};
use crate::particle::{Generation, Mutation, Plan, Room, Settings, View};
use crate::{Error, Heap, Number, Real};

/// A state, and the coordinates' offsets from a centre. Being small, offsets keep their digits in
/// `f32`. There may be fewer coordinates than `K`.
type Particle<T, const D: usize, const K: usize> = ([T; D], [f64; K]);

pub(super) struct Swarm<T: Real, const D: usize, const K: usize, const N: usize> {
    /// What the next pass starts from.
    latest: Generation<T, Particle<T, D, K>, N, Heap>,
    room: Room<T, N, Heap>,
    centre: Vec<f64>,
    /// The log-density of a reading that every particle misses.
    penalty: f64,
}

impl<T: Real, const D: usize, const K: usize, const N: usize> Swarm<T, D, K, N> {
    /// With every particle at `point`.
    pub fn new(point: &[f64], penalty: f64) -> Self {
        let mut latest = Generation::<T, Particle<T, D, K>, N, Heap>::new(0);
        latest.cloud.log_weights[N..].fill(T::of(f64::NEG_INFINITY));
        Self { latest, room: Room::new(), centre: point.into(), penalty }
    }

    /// Filters the series, with these standard deviations for the coordinates' steps. Returns the
    /// log-likelihood of that perturbed model, and the coordinates' mean over the pass: their last
    /// values would favour the end of the series.
    pub fn pass<M, const P: usize>(
        &mut self,
        (model, transform): (&M, &Transform),
        (observations, inputs): (&[[T; P]], &[M::Input]),
        deviations: &[f64],
        seed: u64,
    ) -> Result<(f64, Vec<f64>), Error>
    where
        M: Learnable<Real = T, State = [T; D], Observation = [T; P], Parameters = [f64; K]>,
    {
        let padded =
            |values: &[f64]| core::array::from_fn(|k| T::of(*values.get(k).unwrap_or(&0.0)));
        let mut mover = Mover {
            model,
            transform,
            values: model.parameters().map(T::of),
            centre: padded(&self.centre),
            deviations: padded(deviations),
            before: None,
            step: Step::new(model, 0, observations[0], inputs[0])?,
        };
        let (settings, mut old, mut new) =
            (Settings::new(seed), self.latest.clone(), Generation::new(seed));
        old.restart(seed);
        let mut mean = vec![0.0; transform.len()];
        // A step takes the weights before a first step to be equal, and these are not.
        let mut log_likelihood = match mover.step.is_observed() {
            true => Number::ln(N as f64 / old.cloud.weights.total),
            false => 0.0,
        };
        let stride = observations.len().div_ceil(64);
        for (t, (&y, &u)) in observations.iter().zip(inputs).enumerate() {
            if t > 0 {
                let step = Step::new(model, t as u64, y, u)?;
                mover.before = Some(core::mem::replace(&mut mover.step, step));
            }
            let mut advance = |mover: &Mover<'_, M, K>| {
                let plan =
                    Plan { index: t as u64, first: t == 0, observed: mover.step.is_observed() };
                let clouds = (&old, &mut new);
                self.room.advance::<Flat, _, _, 0>(
                    (&settings, plan),
                    clouds,
                    (mover, &|_| None),
                    &Nothing,
                )
            };
            log_likelihood += match advance(&mover) {
                Err(Error::ImpossibleObservation { .. }) => {
                    mover.step = Step::unobserved(model, t as u64, u)?;
                    advance(&mover).map(|_| self.penalty)?
                }
                found => found?.log_density,
            };
            core::mem::swap(&mut old, &mut new);
            if t % stride == 0 {
                let (offsets, _) = old.cloud.summary(settings.level, &Offsets).raw();
                mean.iter_mut().zip(offsets).for_each(|(sum, offset)| *sum += offset);
            }
        }
        self.latest = old;
        for (k, mean) in mean.iter_mut().enumerate() {
            let shift = *mean / observations.len().div_ceil(stride) as f64;
            *mean = transform.axes[k].clamp(self.centre[k] + shift);
        }
        Ok((log_likelihood, mean))
    }
}

/// No moments are wanted of a step.
struct Nothing;
struct Offsets;

impl<T: Real, const D: usize, const K: usize> View<T, Particle<T, D, K>, 0> for Nothing {
    #[inline(always)]
    fn moments<S: Number<Real = T>>(&self, _: &([S; D], [S; K])) -> ([S; 0], Matrix<S, 0, 0>) {
        ([], [])
    }
}

impl<T: Real, const D: usize, const K: usize> View<T, Particle<T, D, K>, K> for Offsets {
    #[inline(always)]
    fn moments<S: Number<Real = T>>(
        &self,
        particle: &([S; D], [S; K]),
    ) -> ([S; K], Matrix<S, K, K>) {
        (particle.1, [[S::of(0.0); K]; K])
    }
}

struct Mover<'a, M: Learnable, const K: usize> {
    model: &'a M,
    transform: &'a Transform,
    /// The model's own parameters, of which the fixed ones count.
    values: [M::Real; K],
    centre: [M::Real; K],
    deviations: [M::Real; K],
    before: Option<Step<M>>,
    step: Step<M>,
}

impl<M, T: Real, const D: usize, const P: usize, const K: usize> Mutation<T, Particle<T, D, K>>
    for Mover<'_, M, K>
where
    M: Learnable<Real = T, State = [T; D], Observation = [T; P], Parameters = [f64; K]>,
{
    const INHERITS: bool = true;

    #[inline(always)]
    fn advance<I: Isa>(
        &self,
        &(state, mut offsets): &([Lanes<T, I>; D], [Lanes<T, I>; K]),
        draws: &mut Draws,
    ) -> (([Lanes<T, I>; D], [Lanes<T, I>; K]), Lanes<T, I>) {
        let (mut point, mut values) = (offsets, offsets);
        for k in 0..K {
            values[k] = Lanes::splat(self.values[k]);
        }
        for k in 0..self.transform.len().min(K) {
            let shock: Lanes<T, I> = draws.normal();
            offsets[k] = shock.mul_add(Lanes::splat(self.deviations[k]), offsets[k]);
            point[k] = offsets[k] + Lanes::splat(self.centre[k]);
        }
        self.transform.write(&point, &mut values);

        let (model, step) = (self.model, &self.step);
        let state = match &self.before {
            None => model.sample_initial_given(values, step, draws),
            Some(before) => {
                let mut observation = [Lanes::of(0.0); P];
                if M::READS_OBSERVATION && !before.is_complete() {
                    observation = model.sample_observation_given(values, before, state, draws);
                }
                before.overwrite_observed(&mut observation);
                model.sample_next_given(values, step, state, observation, draws)
            }
        };
        let gain = model.observation_log_density_given(values, step, state);
        let valid = all_finite(&state) & gain.is_finite();
        ((state, offsets), Lanes::select(valid, gain, Lanes::of(f64::NEG_INFINITY)))
    }
}
