//! A catalog with a sensor, and one forward step on it.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use super::{Catalog, Pruning, Sensor};
use crate::chain::is_too_fine;
use crate::chain::pruned::{Entry, Workspace};
use crate::checkpoint::Archive;
use crate::dist::parts::marginal_parts;
use crate::engine::{Engine, Outcome, Reading, SURPRISE, State, Tick};
use crate::model::{Estimate, Flat, Health, Moments};
use crate::numeric::matrix::{array, mirrored};
use crate::numeric::mix;
use crate::{Error, Number, Real, SimdLevel};

/// The analog hidden Markov model: a [`Catalog`], a [`Sensor`], and how to run them.
///
/// Nothing is pruned before the first observation, so leading gaps cost as much as exact steps.
#[derive(Clone, Debug)]
#[must_use]
pub struct AnalogHmm<T: Real, const D: usize, const P: usize, Z> {
    pub(super) catalog: Catalog<T, D>,
    pub(super) sensor: Z,
    pub(super) pruning: Pruning,
    pub(super) seed: u64,
    pub(super) prior: Option<Arc<[f64]>>,
    pub(super) memory_limit: usize,
    pub(super) level: SimdLevel,
    loss_threshold: Option<f64>,
    restarts: bool,
}

/// The states that hold weight at one step.
#[derive(Clone, Debug, Default)]
pub(super) struct Support {
    /// Longer than `count`, to be written without allocating.
    pub entries: Vec<Entry>,
    pub count: usize,
    pub log_density: f64,
    pub lost: bool,
    pub surprised: bool,
    pub imprecise: bool,
    /// Whether this step began afresh, and so says nothing about the earlier ones.
    pub restarted: bool,
    /// Whether any step so far had an observation.
    pub informed: bool,
}

impl Support {
    pub fn with_room(states: usize) -> Self {
        Self {
            entries: vec![Entry { state: 1, ..Entry::default() }; states + 1],
            ..Self::default()
        }
    }

    pub fn live(&self) -> &[Entry] {
        &self.entries[..self.count]
    }

    pub fn compact(&self) -> Self {
        Self { entries: self.live().into(), ..*self }
    }
}

impl State for Support {
    fn copy_from(&mut self, other: &Self) {
        self.entries[..other.count].copy_from_slice(other.live());
        *self = Self { entries: core::mem::take(&mut self.entries), ..*other };
    }
}

impl<T: Real, const D: usize> Catalog<T, D> {
    /// The hidden Markov model with this sensor. It starts from all states alike, and keeps 1000 by
    /// unbiased pruning, which the `seed` drives.
    pub fn hmm<const P: usize, Z: Sensor<D, P>>(
        &self,
        sensor: Z,
        seed: u64,
    ) -> AnalogHmm<T, D, P, Z> {
        let (catalog, pruning) = (self.clone(), Pruning::Unbiased(1000));
        AnalogHmm {
            catalog,
            sensor,
            pruning,
            seed,
            prior: None,
            memory_limit: 1 << 30,
            level: SimdLevel::best(),
            loss_threshold: None,
            restarts: false,
        }
    }
}

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> AnalogHmm<T, D, P, Z> {
    /// Prunes in this way.
    pub fn with_pruning(self, pruning: Pruning) -> Self {
        Self { pruning, ..self }
    }

    /// Gives each state a weight at the first observation, from its frame. Any scale will do.
    pub fn with_prior(self, weight: impl FnMut([T; D]) -> f64) -> Self {
        let weights: Vec<_> = self.catalog.states().map(weight).collect();
        let total = weights.iter().map(|weight| weight.abs()).sum::<f64>();
        Self { prior: Some(weights.iter().map(|weight| weight / total).collect()), ..self }
    }

    /// Reports a [lost track](Health::lost_track) when an observation's log-density is this far below
    /// that of a perfect match. The default is 6, plus 2 for each component that was seen.
    pub fn with_loss_threshold(self, shortfall: f64) -> Self {
        Self { loss_threshold: Some(shortfall), ..self }
    }

    /// On losing the track, starts again from all states alike. Such a step costs as much as an
    /// exact one, and the smoother does not look back across it.
    pub fn with_restart_when_lost(self) -> Self {
        Self { restarts: true, ..self }
    }

    /// The same as [`with_restart_when_lost`](Self::with_restart_when_lost).
    #[deprecated(note = "use `with_restart_when_lost`, since `with_restarts` elsewhere is a count")]
    pub fn with_restarts(self) -> Self {
        self.with_restart_when_lost()
    }

    /// Lets the smoother use this many bytes; the default is 2³⁰. It keeps 24 for each state of each
    /// step if those fit, or else recomputes from checkpoints, or else refuses at once.
    pub fn with_memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: bytes, ..self }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if let Pruning::Heaviest(0) | Pruning::Unbiased(0) = self.pruning {
            return Err(Error::out_of_range("the number of states to keep", 0.0, "at least 1"));
        }
        if let Some(threshold) = self.loss_threshold.filter(|threshold| !(*threshold > 0.0)) {
            return Err(Error::out_of_range(
                "the threshold for a lost track",
                threshold,
                "above 0",
            ));
        }
        let prior = self.prior.as_ref().map(|prior| prior.iter().copied());
        prior.map_or(Ok(()), |prior| {
            crate::error::check_probabilities("the prior over the states", prior)
        })
    }

    pub(super) fn states(&self) -> usize {
        self.catalog.frames().len()
    }

    pub(super) fn prior_of(&self, state: usize) -> f64 {
        self.prior.as_ref().map_or(1.0 / self.states() as f64, |prior| prior[state])
    }

    /// Adds what version 1 of a checkpoint left out of the identity. The sensor and the prior may be
    /// the user's code, so they are known by what they give at a few frames.
    pub(super) fn distinguish(&self, archive: &mut Archive) {
        self.catalog.distinguish(archive);
        let threshold = self.loss_threshold.map_or(0, f64::to_bits);
        archive.distinguish([threshold, self.restarts.into(), self.prior.is_some().into()]);
        if let Some(prior) = &self.prior {
            let sign = |i: usize| if mix(i as u64) & 1 == 1 { 1.0 } else { -1.0 };
            archive.resemble(&[1.0, prior.iter().enumerate().map(|(i, p)| p * sign(i)).sum()]);
        }
        let frames = self.catalog.frames();
        let chosen = [0, 1, 2, 3].map(|n| &frames[n * (frames.len() - 1) / 3]);
        for frame in chosen {
            let law = self.sensor.moments(frame);
            archive.resemble(&law.mean);
            archive.resemble(law.covariance.as_flattened());
            archive.resemble(&chosen.map(self.sensor.log_density(law.mean)));
        }
    }

    /// A uniform that depends only on the seed and `key`, so that a replay prunes alike.
    pub(super) fn uniform(&self, key: u64) -> f64 {
        (mix(mix(self.seed) ^ key) >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Writes `new` from the `old` support of the step before, and returns the misfit.
    fn advance(
        &self,
        work: &mut Workspace,
        (old, new): (&Support, &mut Support),
        &Reading { index: step, observation }: &Reading<T, P>,
    ) -> Result<f64, Error> {
        let (seen, frames) = (observation.map(T::to_f64), self.catalog.frames());
        let present = seen.iter().filter(|y| !y.is_nan()).count();
        let density = (present > 0).then(|| self.sensor.log_density(seen));
        let weigh = density.as_ref().map(|density| |state: u32| density(&frames[state as usize]));
        match step {
            0 => work.spread(self.prior.as_deref()),
            _ => work.predict(&self.catalog.chain.rows, old.live()),
        }
        let mut found = work.update(self.level, weigh.as_ref(), step);
        let typical = if step == 0 { 0 } else { old.entries[0].state as usize };
        let (mut perfect, mut imprecise) = (0.0, false);
        if present > 0 {
            let noise = self.sensor.moments(&frames[typical]).covariance;
            perfect = marginal_parts(noise, seen).3;
            imprecise = (0..P).any(|p| noise[p][p] > 0.0 && is_too_fine::<T>(noise[p][p], seen[p]));
        }
        let threshold = self.loss_threshold.unwrap_or(6.0 + 2.0 * present as f64);
        new.lost = match found {
            Ok(log_density) => log_density < perfect - threshold,
            Err(error) => matches!(error, Error::ImpossibleObservation { .. }),
        };
        new.surprised = found.map_or(new.lost, |log| log < perfect - SURPRISE);
        (new.lost, new.imprecise) = (new.lost || new.surprised, imprecise);
        new.restarted = new.lost && self.restarts && step > 0;
        if new.restarted {
            work.spread(None);
            found = work.update(self.level, weigh.as_ref(), step);
        }
        (new.log_density, new.informed) = (found?, present > 0 || step > 0 && old.informed);
        let pruning = if new.informed { self.pruning } else { Pruning::None };
        new.count = work.prune(pruning, self.uniform(step), &mut new.entries);
        Ok(if present > 0 { perfect - threshold - new.log_density } else { 0.0 })
    }

    /// The moments of a support's frames under these `weights`.
    pub(super) fn estimate(
        &self,
        support: &Support,
        weights: impl Iterator<Item = f64>,
        step: u64,
    ) -> Result<Estimate<T, D>, Error> {
        let frames = self.catalog.frames();
        let mut sums = ShiftedMoments::about(frames[support.entries[0].state as usize]);
        support
            .live()
            .iter()
            .zip(weights)
            .for_each(|(entry, weight)| sums.add(&frames[entry.state as usize], weight));
        let Support { lost: lost_track, surprised, imprecise, .. } = *support;
        let health = Health { lost_track, surprised, imprecise, ..Health::default() };
        Ok(Estimate::new(sums.moments(&[[0.0; D]; D], step)?, support.log_density, health))
    }
}

/// A model, with the room that its steps work in.
pub(super) struct Stepper<'a, T: Real, const D: usize, const P: usize, Z>(
    pub &'a AnalogHmm<T, D, P, Z>,
    pub &'a mut Workspace,
);

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> Engine<T, D>
    for Stepper<'_, T, D, P, Z>
{
    type State = Support;
    type Step = Reading<T, P>;
    type Space = Flat;
    const READS_BEFORE: bool = false;

    #[inline(never)]
    fn advance(
        &mut self,
        old: &Support,
        new: &mut Support,
        tick: Tick<'_, Reading<T, P>>,
    ) -> Result<Outcome<T, D>, Error> {
        let misfit = T::of(self.0.advance(self.1, (old, new), tick.step)?);
        let estimate =
            self.0.estimate(new, new.live().iter().map(|entry| entry.weight), tick.step.index)?;
        Ok(Outcome { estimate, misfit, wild: new.surprised && !new.restarted })
    }

    fn blank(&self, _: &Reading<T, P>, index: u64) -> Result<Reading<T, P>, Error> {
        Ok(Reading::missing(index))
    }
}

/// Weighted sums about a point near the data, where their squares do not cancel.
pub(super) struct ShiftedMoments<const N: usize> {
    origin: [f64; N],
    total: f64,
    first: [f64; N],
    second: [[f64; N]; N],
}

impl<const N: usize> ShiftedMoments<N> {
    pub fn about(origin: [f64; N]) -> Self {
        Self { origin, total: 0.0, first: [0.0; N], second: [[0.0; N]; N] }
    }

    #[inline(always)]
    pub fn add(&mut self, point: &[f64; N], weight: f64) {
        type S = f64;
        let gap = array![N; i => point[i] - self.origin[i]];
        self.total += weight;
        for i in 0..N {
            self.first[i] += weight * gap[i];
            (0..=i).for_each(|j| self.second[i][j] += weight * gap[i] * gap[j]);
        }
    }

    pub fn moments<T: Real>(
        &self,
        noise: &[[f64; N]; N],
        step: u64,
    ) -> Result<Moments<T, N>, Error> {
        type S = f64;
        let shift = self.first.map(|sum| sum / self.total);
        let covariance = mirrored(
            array![N, N; i, j => self.second[i][j] / self.total - shift[i] * shift[j] + noise[i][j]],
        );
        let covariance = crate::numeric::Ldl::new(&covariance).matrix();
        Moments::rounded(
            array![N; i => self.origin[i] + shift[i]],
            &covariance,
            "the estimate",
            step,
        )
    }
}
