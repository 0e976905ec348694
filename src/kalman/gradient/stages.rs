//! The covariances of a linear filter. They do not depend on the readings' values, and soon repeat
//! themselves, also under a regular pattern of gaps. So each distinct step is computed only once.

use alloc::vec::Vec;

use super::gain::Gain;
use super::law::Law;
use super::products::Matrix;
use crate::Real;
use crate::model::{Model, Step};

/// The longest cycle of steps that is recognised.
pub(super) const MEMORY: usize = 13;

/// Matrices are the same if they differ by no more than this share of their `scales`.
const SETTLED: f64 = 1e-13;

#[inline(always)]
pub(super) fn are_close<const D: usize>(
    a: &Matrix<D, D>,
    b: &Matrix<D, D>,
    scales: &[f64; D],
) -> bool {
    let is_close = |i: usize, j: usize| {
        let gap = a[i][j] - b[i][j];
        gap * gap <= SETTLED * SETTLED * scales[i] * scales[j]
    };
    (0..D).all(|i| (0..=i).all(|j| is_close(i, j)))
}

/// A prediction and an update.
pub(super) struct Stage<const D: usize, const P: usize> {
    id: usize,
    pub transition: Law<D, D>,
    pub observation: Law<P, D>,
    pub seen: [bool; P],
    pub gain: Gain<D, P>,
    /// The predicted variances.
    pub scales: [f64; D],
    pub log_peak: f64,
}

pub(super) struct Stages<'a, M, T, const D: usize, const P: usize, const U: usize> {
    pub model: &'a M,
    pub observations: &'a [[T; P]],
    pub inputs: &'a [[T; U]],
    /// For each stage, its first step and the covariance before that.
    pub origins: Vec<(usize, Matrix<D, D>)>,
    /// Each at its id modulo `MEMORY`.
    recent: Vec<Stage<D, P>>,
    /// The steps before this one keep their readings apart.
    pub collapse_from: usize,
}

impl<'a, M, T: Real, const D: usize, const P: usize, const U: usize> Stages<'a, M, T, D, P, U>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    pub fn new(model: &'a M, (observations, inputs): (&'a [[T; P]], &'a [[T; U]])) -> Self {
        let (origins, recent) = (Vec::new(), Vec::with_capacity(MEMORY));
        Self { model, observations, inputs, origins, recent, collapse_from: 0 }
    }

    #[inline(always)]
    pub fn step(&self, t: usize) -> Option<Step<M>> {
        Step::new(self.model, t as u64, self.observations[t], self.inputs[t]).ok()
    }

    /// The transition's and the observation's.
    pub fn blank_laws() -> (Law<D, D>, Law<P, D>) {
        let [transition, observation] = M::__DERIVATION.diagonal_noises;
        (Law::zero(transition), Law::zero(observation))
    }

    /// The laws of a step, about a state of zero.
    #[inline]
    pub fn read_laws(&self, t: usize, laws: (&mut Law<D, D>, &mut Law<P, D>)) -> Option<()> {
        let (step, zeros) = (self.step(t)?, [T::zero(); D]);
        laws.0.read(&self.model.__next_law(&step, zeros, [T::zero(); P], zeros)?);
        laws.1.read(&self.model.__observation_law(&step, zeros)?);
        Some(())
    }

    #[inline(always)]
    pub fn at(&self, id: usize) -> &Stage<D, P> {
        &self.recent[id % MEMORY]
    }

    /// The id of the stage of step `t`. It follows the `latest`, unless it is `given` a covariance.
    #[inline(always)]
    pub fn advance(
        &mut self,
        t: usize,
        latest: usize,
        given: Option<&Matrix<D, D>>,
    ) -> Option<usize> {
        if let (Some(inputs), None) = (M::__DERIVATION.spread_inputs, given) {
            let Stage { gain, scales, .. } = self.at(latest);
            let seen = self.observations[t].map(|y| !y.is_nan());
            let is_repeated = |&id: &usize| {
                let (first, before) = &self.origins[id];
                self.at(id).seen == seen
                    && *first > 0
                    && inputs.iter().all(|&k| self.inputs[*first][k] == self.inputs[t][k])
                    && are_close(before, &gain.posterior, scales)
            };
            if is_repeated(&latest) {
                return Some(latest);
            }
            let count = self.origins.len();
            if let Some(id) = (count.saturating_sub(MEMORY)..count).find(is_repeated) {
                return Some(id);
            }
        }
        self.push(t, latest, given)
    }

    #[inline(never)]
    fn push(&mut self, t: usize, latest: usize, given: Option<&Matrix<D, D>>) -> Option<usize> {
        let scales = if given.is_some() { [0.0; D] } else { self.at(latest).scales };
        self.origins.push((t, *given.unwrap_or_else(|| &self.at(latest).gain.posterior)));
        let id = self.origins.len() - 1;
        self.compute(id, &scales)?;
        let stage = &mut self.recent[id % MEMORY];
        stage.log_peak = stage.gain.log_peak(&stage.seen);
        Some(id)
    }

    /// Makes an earlier stage available again.
    #[inline(always)]
    pub fn recall(&mut self, id: usize) -> Option<()> {
        if self.at(id).id == id { Some(()) } else { self.compute(id, &[0.0; D]) }
    }

    /// `scales` are those of the stage before.
    #[inline(never)]
    fn compute(&mut self, id: usize, scales: &[f64; D]) -> Option<()> {
        let (t, is_new) = (self.origins[id].0, id % MEMORY == self.recent.len());
        let mut recent = core::mem::take(&mut self.recent);
        if is_new {
            let ((transition, observation), gain) = (Self::blank_laws(), Gain::blank());
            let (seen, scales) = ([false; P], [0.0; D]);
            recent.push(Stage { id, transition, observation, seen, gain, scales, log_peak: 0.0 });
        }
        let stage = &mut recent[id % MEMORY];
        if is_new || !matches!(M::__DERIVATION.spread_inputs, Some([])) {
            self.read_laws(t, (&mut stage.transition, &mut stage.observation))?;
        }
        let before = &self.origins[id].1;
        let prior = if t == 0 { *before } else { stage.transition.spread(before).1 };
        (stage.id, stage.seen) = (id, self.observations[t].map(|y| !y.is_nan()));
        stage.scales = core::array::from_fn(|i| prior[i][i].abs());
        let scales = core::array::from_fn(|i| stage.scales[i].max(scales[i]));
        let readings = (&stage.observation, &stage.seen);
        stage.gain.compute((&prior, &scales), readings, t >= self.collapse_from)?;
        self.recent = recent;
        Some(())
    }
}
