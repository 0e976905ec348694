//! Whole states along the sampled paths, and their moments.

use alloc::vec;
use alloc::vec::Vec;

use super::super::PathModel;
use super::lanewise::Lanewise;
use super::{Block, History, Paths};
use crate::error::checked_fraction;
use crate::model::Resultant;
use crate::model::{Estimate, Layout, Model, Space, StateSpace};
use crate::numeric::matrix::all_finite;
use crate::numeric::{Isa, Lanes, dispatch};
use crate::particle::cloud::quantile::curved_part;
use crate::particle::cloud::summary::Summary;
use crate::{Error, Number, Real};

type States<K> = StateSpace<<K as PathModel>::Model>;

/// Draws from the posterior of a whole series.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trajectories<T: Real, const D: usize> {
    /// For each path, its state at each step. Marginalised states are drawn given the path.
    pub states: Vec<Vec<[T; D]>>,
    /// The moments at each step, with the filter's log-density and health. Marginalised states
    /// enter by their exact moments given each path, not by the draws.
    pub estimates: Vec<Estimate<T, D>>,
    space: Arithmetic<T, D>,
}

/// That of the model's space, which the type of the trajectories does not name.
#[derive(Clone, Copy, Debug)]
struct Arithmetic<T, const D: usize> {
    minus: fn(&[T; D], &[T; D]) -> [T; D],
    plus: fn(&[T; D], &[T; D]) -> [T; D],
    curved_part: fn([T; D]) -> [T; D],
}

/// It is no part of the data.
impl<T, const D: usize> PartialEq for Arithmetic<T, D> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T: Real, const D: usize> Trajectories<T, D> {
    /// At each step and for each state, the smallest value with at least `probability` of the
    /// paths at or below it. Angles and rotations are ranked by their offset from the mean.
    ///
    /// # Errors
    ///
    /// If `probability` is not in `[0, 1]`.
    pub fn quantile(&self, probability: f64) -> Result<Vec<[T; D]>, Error> {
        let share = checked_fraction("a quantile's probability", probability)?;
        if self.states.is_empty() {
            return Err(Error::NoEstimate);
        }
        let Arithmetic { minus, plus, curved_part } = self.space;
        let at = |(t, estimate): (usize, &Estimate<T, D>)| {
            let centre = curved_part(estimate.mean.into());
            let offsets: Vec<_> = self.states.iter().map(|path| minus(&path[t], &centre)).collect();
            let offset = core::array::from_fn(|d| {
                let mut values: Vec<_> = offsets.iter().map(|offset| offset[d].to_f64()).collect();
                T::of(crate::numeric::quantile(&mut values, share).unwrap_or(f64::NAN))
            });
            plus(&centre, &offset)
        };
        Ok(self.estimates.iter().enumerate().map(at).collect())
    }
}

/// A block of paths, and what comes of it.
struct Part<'a, T, const D: usize> {
    block: &'a Block<T>,
    states: Vec<Vec<[T; D]>>,
    summaries: Vec<Summary<D>>,
}

impl<K: PathModel<Model: Model<Real = T, State = [T; D]>>, T: Real, const D: usize> Paths<'_, K> {
    /// The paths' whole states, and their moments.
    ///
    /// # Errors
    ///
    /// If the model's arithmetic fails along a path.
    pub fn trajectories(&self) -> Result<Trajectories<T, D>, Error> {
        let history = self.history;
        let mut parts: Vec<_> = self
            .blocks
            .iter()
            .map(|block| Part { block, states: vec![], summaries: vec![] })
            .collect();
        let reveal = |parts: &mut [Part<'_, T, D>], pivots: &[[T; D]]| {
            history.share(parts, &|parts| {
                for part in parts {
                    dispatch!(history.level, I => history.reveal::<I>(part, pivots));
                }
            });
        };
        let mut pivots = vec![[T::zero(); D]; history.len()];
        reveal(&mut parts, &pivots);
        if const { !States::<K>::FLAT } {
            for (t, pivot) in pivots.iter_mut().enumerate() {
                let mut resultant = Resultant::new();
                for path in parts.iter().flat_map(|part| &part.states) {
                    resultant.add::<States<K>>(&path[t].map(T::to_f64), 1.0);
                }
                *pivot = resultant.pivot::<States<K>, T>();
            }
            reveal(&mut parts, &pivots);
        }
        let paths = parts.iter().flat_map(|part| &part.states);
        let broken = paths.filter_map(|path| path.iter().position(|x| !all_finite::<T>(x))).min();
        let estimate = |(t, &(log_density, health)): (usize, &_)| {
            if broken == Some(t) {
                return Err(Error::NotFinite { quantity: "a path's state", step: t as u64 });
            }
            let summary =
                parts.iter().fold(Summary::EMPTY, |sum, part| sum.merged(&part.summaries[t]));
            Ok(Estimate::new(
                summary.moments_about::<States<K>, T>(
                    &pivots[t],
                    "the smoothed estimate",
                    t as u64,
                )?,
                log_density,
                health,
            ))
        };
        let estimates =
            history.clouds.reports.iter().enumerate().map(estimate).collect::<Result<_, _>>()?;
        let mut states = Vec::with_capacity(self.count);
        parts.into_iter().for_each(|part| states.extend(part.states));
        let space = Arithmetic {
            minus: States::<K>::minus::<T, D>,
            plus: States::<K>::plus::<T, D>,
            curved_part: curved_part::<States<K>, T, D>,
        };
        Ok(Trajectories { states, estimates, space })
    }
}

impl<K: PathModel<Model: Model<Real = T, State = [T; D]>>, T: Real, const D: usize> History<K> {
    #[inline(always)]
    fn reveal<I: Isa>(
        &self,
        Part { block, states, summaries }: &mut Part<'_, T, D>,
        pivots: &[[T; D]],
    ) {
        let (model, mut draws) = (Lanewise::<K, I>::new(self), block.draws.clone());
        let (mut forwards, mut forward) = (Vec::with_capacity(self.len()), K::Forward::zeros());
        for t in 0..self.len() {
            forward = model
                .update(t, &model.predict(t, &forward, &mut draws), &block.load::<K::Sampled, I>(t))
                .0;
            forwards.push(forward);
        }
        *states = vec![vec![[T::zero(); D]; self.len()]; block.used];
        *summaries = vec![Summary::EMPTY; self.len()];
        let (mut backward, mut state) = (K::Backward::zeros(), [Lanes::<T, I>::of(0.0); D]);
        for t in (0..self.len()).rev() {
            let next = self.steps.get(t + 1);
            let mut moments =
                self.paths.moments::<Lanes<T, I>>(&forwards[t], next.zip(Some(&backward)));
            if const { !States::<K>::FLAT } {
                let mut pivot = state;
                for d in 0..D {
                    pivot[d] = Lanes::splat(pivots[t][d]);
                }
                moments.0 = States::<K>::minus(&moments.0, &pivot);
            }
            summaries[t] = Summary::of_lanes(&moments, block.used);
            state = self.paths.draw_state(&forwards[t], next.zip(Some(&state)), &mut draws);
            state = States::<K>::wrapped(&state);
            backward = model.retreat(t, &forwards[t], &backward, &mut draws);
            for (lane, path) in states.iter_mut().enumerate() {
                for d in 0..D {
                    path[t][d] = state[d].as_slice()[lane];
                }
            }
        }
    }
}
