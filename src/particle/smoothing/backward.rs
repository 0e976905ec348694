//! Drawing paths from the last step to the first.

use alloc::vec;
use alloc::vec::Vec;

use super::super::PathModel;
use super::lanewise::Lanewise;
use super::{Block, History, Paths};
use crate::dist::{Draws, Noise};
use crate::model::{Layout, Model, With, each, select};
use crate::numeric::{GROUP, Isa, Lanes, dispatch};
use crate::{Error, Mask, Number, Real};

/// How each path chooses its particle at the step before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backward {
    /// The particle's own ancestor. Far from the end, all paths are then the same.
    Ancestral,
    /// Forward filtering, backward simulation (FFBSi): among all particles, by their weight times
    /// the density of the path's future. Each step costs paths times particles.
    Exact,
    /// This many Metropolis-Hastings moves from the ancestor towards that same law (Bunch and
    /// Godsill, 2013). One is usually enough, and the cost does not grow with the particles.
    Mcmc(usize),
}

impl<K: PathModel<Model: Model<Real = T>>, T: Real> History<K> {
    /// Draws `count` paths.
    ///
    /// # Errors
    ///
    /// If `count` is 0, or part of what is sampled moves without noise.
    pub fn sample(&self, method: Backward, count: usize, seed: u64) -> Result<Paths<'_, K>, Error> {
        if count == 0 {
            return Err(Error::out_of_range("the number of paths", 0.0, "at least 1"));
        }
        self.check_noise()?;
        let mut paths = Paths::blank(self, count, seed);
        paths.backward_acceptance =
            paths.run(|blocks| dispatch!(self.level, I => self.trace::<I>(method, blocks)));
        Ok(paths)
    }

    /// All blocks take each step together, while its cloud is in the cache.
    #[inline(always)]
    fn trace<I: Isa>(&self, method: Backward, blocks: &mut [Block<T>]) {
        let (model, clouds) = (Lanewise::<K, I>::new(self), &self.clouds);
        let mut cursors = vec![([0; GROUP], K::Backward::zeros::<Lanes<T, I>>()); blocks.len()];
        let (mut predictions, mut logs, mut idle) =
            (Vec::new(), vec![T::zero(); clouds.width], Draws::new(0));
        for t in (0..self.len()).rev() {
            let is_last = t + 1 == self.len();
            if matches!(method, Backward::Mcmc(_)) {
                clouds.warm::<K::Forward>(t, blocks.len() * T::LANES);
            }
            if method == Backward::Exact && !is_last {
                predictions.clear();
                for block in 0..clouds.width / T::LANES {
                    predictions.push(model.predict(
                        t + 1,
                        &clouds.load::<K::Forward, I>(t, block),
                        &mut idle,
                    ));
                }
            }
            for (block, (chosen, backward)) in blocks.iter_mut().zip(&mut cursors) {
                if is_last {
                    *chosen = clouds.choose::<I>(t, block.draws.words::<I>());
                } else {
                    let ancestors = &clouds.ancestors[(t + 1) * clouds.width..];
                    for lane in 0..T::LANES {
                        chosen[lane] = ancestors[chosen[lane] as usize];
                    }
                }
                if method == Backward::Exact && !is_last {
                    for lane in 0..block.used {
                        let mut own = *backward;
                        each::<K::Backward, Lanes<T, I>>(
                            &mut own,
                            #[inline(always)]
                            |_, lanes| *lanes = Lanes::splat(lanes.as_slice()[lane]),
                        );
                        for (n, prediction) in predictions.iter().enumerate() {
                            model.log_future(t + 1, prediction, &own).store(&mut logs, n);
                        }
                        let log_weights = &clouds.log_weights[t * clouds.width..];
                        let found = pick::<T, I>(&mut logs, log_weights, block.draws.uniform());
                        chosen[lane] = found.unwrap_or(chosen[lane]);
                    }
                }
                let mut forward = clouds.gather::<K::Forward, I>(t, chosen);
                if let Backward::Mcmc(moves) = method
                    && !is_last
                {
                    self.wander::<I>(t, moves, block, (chosen, &mut forward), backward);
                }
                block.store::<K::Sampled, I>(t, self.paths.sampled::<Lanes<T, I>>(&forward));
                if method != Backward::Ancestral {
                    *backward = model.retreat(t, &forward, backward, &mut block.draws);
                }
            }
        }
    }

    /// Candidates come by their weights, so only the futures' densities are left in the ratio.
    #[inline(always)]
    fn wander<I: Isa>(
        &self,
        t: usize,
        moves: usize,
        block: &mut Block<T>,
        (chosen, forward): (&mut [u32; GROUP], &mut With<K::Forward, Lanes<T, I>>),
        backward: &With<K::Backward, Lanes<T, I>>,
    ) {
        let model = Lanewise::<K, I>::new(self);
        let mut score =
            model.log_future(t + 1, &model.predict(t + 1, forward, &mut block.draws), backward);
        for _ in 0..moves {
            let candidates = self.clouds.choose::<I>(t, block.draws.words::<I>());
            let rival = self.clouds.gather::<K::Forward, I>(t, &candidates);
            let offer =
                model.log_future(t + 1, &model.predict(t + 1, &rival, &mut block.draws), backward);
            let accepted = block.decide::<I>(offer - score, Lanes::first(GROUP));
            score = Lanes::select(accepted, offer, score);
            *forward = select::<K::Forward, Lanes<T, I>>(accepted, &rival, *forward);
            for lane in 0..T::LANES {
                let taken = accepted.bits() >> lane & 1 == 1;
                chosen[lane] =
                    core::hint::select_unpredictable(taken, candidates[lane], chosen[lane]);
            }
        }
    }
}

/// An index in proportion to `exp(logs + log_weights)`, unless those have no finite maximum.
#[inline(always)]
fn pick<T: Real, I: Isa>(logs: &mut [T], log_weights: &[T], uniform: f64) -> Option<u32> {
    let (dead, blocks) = (Lanes::<T, I>::of(f64::NEG_INFINITY), logs.len() / T::LANES);
    let (mut peak, mut broken) = (dead, dead.is_nan());
    for block in 0..blocks {
        let own = Lanes::load(log_weights, block);
        let log = Lanes::select(own.equals(dead), dead, own + Lanes::load(logs, block));
        log.store(logs, block);
        (peak, broken) = (peak.at_least(log), broken | log.is_nan());
    }
    let (peak, mut sums) = (peak.largest(), Lanes::<T, I>::of(0.0));
    if broken.any() || !peak.is_finite() {
        return None;
    }
    // Each lane keeps its own running sum: the draw picks a lane first, and then a block.
    for block in 0..blocks {
        sums += (Lanes::load(logs, block) - Lanes::splat(peak)).exp_weight();
        sums.store(logs, block);
    }
    let (totals, mut lane) = (sums.as_slice(), 0);
    let mut rest = T::of(uniform) * sums.sum();
    let last = totals.iter().rposition(|&total| total > T::zero())?;
    while lane < last && rest >= totals[lane] {
        (rest, lane) = (rest - totals[lane], lane + 1);
    }
    let reached = |&block: &usize| {
        logs[block * T::LANES + lane] > rest || logs[block * T::LANES + lane] == totals[lane]
    };
    (0..blocks).find(reached).map(|block| (block * T::LANES + lane) as u32)
}
