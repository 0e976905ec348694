//! Smoothing: paths drawn backwards through a recorded filter, and improved by Metropolis-Hastings.
//!
//! Paths go in blocks, one to a SIMD lane. Each block has its own generator, so results do not
//! depend on how the blocks are shared among threads.

mod backward;
mod history;
mod improve;
mod lanewise;
mod record;
mod regimes;
mod smoother;
mod trajectories;

use alloc::vec;
use alloc::vec::Vec;

use super::PathModel;
use crate::Real;
use crate::dist::Draws;
use crate::model::{Layout, Model};
use crate::numeric::{Generator, Stream};

pub use backward::Backward;
pub use history::History;
pub use improve::Move;
pub use smoother::ParticleSmoother;
pub use trajectories::Trajectories;

/// Paths of the sampled part of a model, from [`History::sample`].
#[derive(Clone, Debug)]
pub struct Paths<'a, K: PathModel> {
    history: &'a History<K>,
    count: usize,
    blocks: Vec<Block<<K::Model as Model>::Real>>,
    backward_acceptance: Option<f64>,
    sweep_acceptance: Vec<f64>,
}

#[derive(Clone, Debug)]
struct Block<T> {
    /// By step, then by number of the sample, then by lane.
    sampled: Vec<T>,
    /// The lanes that hold paths which were asked for.
    used: usize,
    draws: Draws,
    accepted: f64,
    proposed: f64,
}

impl<'a, K: PathModel<Model: Model<Real = T>>, T: Real> Paths<'a, K> {
    fn blank(history: &'a History<K>, count: usize, seed: u64) -> Self {
        let block = |n: usize| Block {
            sampled: vec![T::zero(); history.len() * K::Sampled::COUNT * T::LANES],
            used: (count - n * T::LANES).min(T::LANES),
            draws: Draws::for_lanes(
                Generator::for_part(seed, Stream::Smoother, n as u64),
                history.level,
                usize::MAX,
            ),
            accepted: 0.0,
            proposed: 0.0,
        };
        let blocks = (0..count.div_ceil(T::LANES)).map(block).collect();
        Self { history, count, blocks, backward_acceptance: None, sweep_acceptance: vec![] }
    }

    /// The share of proposed ancestors that [`Backward::Mcmc`] accepted.
    pub fn backward_acceptance(&self) -> Option<f64> {
        self.backward_acceptance
    }

    /// The share of proposed moves that each sweep of [`improve`](Self::improve) accepted.
    pub fn sweep_acceptance(&self) -> &[f64] {
        &self.sweep_acceptance
    }

    /// Runs `work` over all blocks. Returns the share of its proposals that it accepted.
    fn run(&mut self, work: impl Fn(&mut [Block<T>]) + Sync) -> Option<f64> {
        self.blocks.iter_mut().for_each(|block| (block.accepted, block.proposed) = (0.0, 0.0));
        self.history.share(&mut self.blocks, &work);
        let (accepted, proposed) =
            self.blocks.iter().fold((0.0, 0.0), |sum, b| (sum.0 + b.accepted, sum.1 + b.proposed));
        (proposed > 0.0).then(|| accepted / proposed)
    }
}
