//! The backward passes, which run over the supports that the forward pass kept.

use alloc::{vec, vec::Vec};

use super::hmm::{AnalogHmm, Stepper, Support};
use super::{AnalogFilter, Pruning, Sensor};
use crate::chain::pruned::{Entry, Workspace};
use crate::chain::{BestPath, best};
use crate::engine::{Reading, Screen, Tick};
use crate::error::{check_capacity, check_length};
use crate::model::{Estimate, Smoother, add_log_density, beliefs_in_replay, replay_backwards};
use crate::{Error, Real};

/// The smoother of an [`AnalogHmm`].
#[derive(Clone, Debug)]
pub struct AnalogSmoother<T: Real, const D: usize, const P: usize, Z> {
    pub(super) model: AnalogHmm<T, D, P, Z>,
}

type Visitor<'a> = dyn FnMut(usize, &Support, Option<&Support>) -> Result<(), Error> + 'a;
type Smoothed<'a> = dyn FnMut(usize, &Support, &[f64]) -> Result<(), Error> + 'a;

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> AnalogFilter<T, D, P, Z> {
    /// The smoother of whole series that goes with this filter.
    pub fn smoother(self) -> AnalogSmoother<T, D, P, Z> {
        AnalogSmoother { model: self.model }
    }
}

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> AnalogSmoother<T, D, P, Z> {
    /// At each step, the frame with the highest smoothed probability.
    ///
    /// # Errors
    ///
    /// As [`Smoother::smooth`], or if the memory limit is too low.
    pub fn most_probable(&self, observations: &[[T; P]]) -> Result<Vec<[T; D]>, Error> {
        let (frames, mut found) =
            (self.model.catalog.frames(), vec![[T::zero(); D]; observations.len()]);
        self.weigh(observations, &mut |t, support, weights| {
            let (state, _) =
                best(support.live().iter().map(|entry| entry.state).zip(weights.iter().copied()));
            found[t] = frames[state as usize].map(T::of);
            Ok(())
        })?;
        Ok(found)
    }

    /// The most probable path through the states that pruning kept. It takes 8 more bytes for each.
    ///
    /// # Errors
    ///
    /// As [`Smoother::smooth`], or if the memory limit is too low.
    pub fn viterbi(&self, observations: &[[T; P]]) -> Result<BestPath<[T; D]>, Error> {
        let (model, frames) = (&self.model, self.model.catalog.frames());
        let rows = &model.catalog.chain.rows;
        let logs: Vec<_> = rows.probabilities.iter().map(|probability| probability.ln()).collect();
        // Going backwards, each state's best score over its future, and its place in its support.
        let (mut scores, mut fresh) = (vec![(u32::MAX, f64::NEG_INFINITY); frames.len()], vec![]);
        let (mut links, mut opening) = (vec![vec![]; observations.len()], (0, 0.0));
        self.sweep(observations, 8, &mut |t, support, next| {
            let seen = observations[t].map(T::to_f64);
            let density = seen.iter().any(|y| !y.is_nan()).then(|| model.sensor.log_density(seen));
            fresh.clear();
            for &Entry { state, .. } in support.live() {
                let offers = rows.moves(state).zip(&logs[state as usize * rows.width..]);
                let (link, future) =
                    match next {
                        Some(next) if !next.restarted => best(offers.map(|((j, _), log)| {
                            (scores[j as usize].0, scores[j as usize].1 + log)
                        })),
                        _ => opening,
                    };
                links[t].push((state, link));
                fresh.push(
                    future
                        + density.as_ref().map_or(0.0, |density| density(&frames[state as usize])),
                );
            }
            next.iter()
                .flat_map(|next| next.live())
                .for_each(|entry| scores[entry.state as usize].1 = f64::NEG_INFINITY);
            for (place, (entry, &score)) in (0..).zip(support.live().iter().zip(&fresh)) {
                scores[entry.state as usize] = (place, score);
            }
            if t == 0 || support.restarted {
                opening = best(
                    (0..).zip(
                        support
                            .live()
                            .iter()
                            .zip(&fresh)
                            .map(|(entry, score)| entry.prior.ln() + score),
                    ),
                );
            }
            Ok(())
        })?;
        let mut place = opening.0;
        let follow = |links: &Vec<(u32, u32)>| {
            let state;
            (state, place) = links[place as usize];
            frames[state as usize].map(T::of)
        };
        Ok(BestPath { states: links.iter().map(follow).collect(), log_density: opening.1 })
    }

    /// Shows `visit` each support with its smoothed weights. Returns what `sweep` does.
    fn weigh(
        &self,
        observations: &[[T; P]],
        visit: &mut Smoothed<'_>,
    ) -> Result<(f64, Screen<T>), Error> {
        let (rows, mut smoothed) = (&self.model.catalog.chain.rows, vec![]);
        let mut dense = vec![0.0; rows.states()];
        self.sweep(observations, 0, &mut |t, support, next| {
            match next.filter(|next| !next.restarted) {
                Some(next) => {
                    rows.trace_back(support.live(), next.live(), &mut smoothed, &mut dense)
                }
                None => smoothed = support.live().iter().map(|entry| entry.weight).collect(),
            }
            visit(t, support, &smoothed)
        })
    }

    /// Filters, and shows `visit` the supports from the last to the first. It will keep `extra`
    /// bytes for each of their states. Returns the log-likelihood, and what is known of the fit.
    fn sweep(
        &self,
        observations: &[[T; P]],
        extra: usize,
        visit: &mut Visitor<'_>,
    ) -> Result<(f64, Screen<T>), Error> {
        let (model, states, steps) = (&self.model, self.model.states(), observations.len());
        let whole = match model.pruning {
            Pruning::None => steps,
            _ => observations.iter().take_while(|y| y.iter().all(|y| y.is_nan())).count(),
        };
        let kept = match model.pruning {
            Pruning::Heaviest(limit) | Pruning::Unbiased(limit) => limit.min(states),
            Pruning::None => states,
        };
        let total =
            whole.saturating_mul(states).saturating_add((steps - whole).saturating_mul(kept));
        let bytes = |entries: usize| {
            let own = states * (Workspace::BYTES_PER_STATE + 16);
            entries
                .saturating_mul(size_of::<Entry>())
                .saturating_add(total.saturating_mul(extra))
                .saturating_add(own)
        };
        let (stored, replayed) = (
            bytes(total.saturating_add(2 * states)),
            bytes(beliefs_in_replay(steps).saturating_mul(states)),
        );
        check_capacity("bytes", stored.min(replayed), model.memory_limit)?;

        let (mut work, mut screen) = (Workspace::new(states), Screen::new());
        let mut advance = |t: usize, old: &Support, new: &mut Support| {
            let step = &Reading::new(t as u64, observations[t])?;
            screen.step(&mut Stepper(model, &mut work), (old, new), Tick { before: None, step })
        };
        if stored > model.memory_limit {
            return Ok((
                replay_backwards(steps, Support::with_room(states), advance, visit)?,
                screen,
            ));
        }
        let (mut supports, mut new, mut log_likelihood) =
            (vec![Support::default()], Support::with_room(states), 0.0);
        for t in 0..steps {
            log_likelihood =
                add_log_density(log_likelihood, advance(t, &supports[t], &mut new)?, t as u64)?;
            supports.push(new.compact());
        }
        (0..steps).rev().try_for_each(|t| visit(t, &supports[t + 1], supports.get(t + 2)))?;
        Ok((log_likelihood, screen))
    }
}

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> Smoother<T, D, P>
    for AnalogSmoother<T, D, P, Z>
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; 0]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        check_length("the buffer of estimates", observations.len(), estimates.len())?;
        let (log_likelihood, screen) = self.weigh(observations, &mut |t, support, weights| {
            estimates[t] = self.model.estimate(support, weights.iter().copied(), t as u64)?;
            Ok(())
        })?;
        screen.warn(|| AnalogFilter::new(self.model.clone()), (observations, inputs), estimates)?;
        Ok(log_likelihood)
    }
}
