//! Weighted particles, one column for each state, and the questions they answer.

pub(super) mod centre;
pub(super) mod quantile;
pub(super) mod resample;
pub(super) mod summary;
pub(super) mod weights;

use core::mem::MaybeUninit;

use core::ops::{Add, Mul, Range};

use crate::model::{Layout, With, read, write};
use crate::numeric::place::{Blank, build_in, built};
use crate::numeric::{Baseline, Column, Inline, Isa, Lanes, SimdLevel, Storage, dispatch};
use crate::{Number, Real};
use weights::Weights;

pub(super) const BATCH: usize = 128;

pub(super) type Batch<T, X> = Cloud<T, X, BATCH, Inline>;

/// Particles in a tile: what is moved, weighed and summarised before the next is touched.
pub(super) const TILE: usize = 1024;

/// A dead particle has a log-weight of `-∞` and a state of zero. The columns' padding is dead.
#[derive(Clone, Debug)]
pub(crate) struct Cloud<T: Real, X: Layout, const N: usize, S: Storage> {
    pub states: X::Columns<Column<T, N, S>>,
    pub log_weights: Column<T, N, S>,
    pub weights: Weights,
    /// Where each particle came from, if the step `resampled`.
    pub ancestors: Column<u32, N, S>,
    pub resampled: bool,
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Blank for Cloud<T, X, N, S> {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
        let _ = Self::BLOCKS;
        build_in!(place, Cloud {
            weights: Weights::equal(N),
            resampled: false;
            states <= X::columns_in::<Column<T, N, S>>,
            log_weights <= Blank::blank_in,
            ancestors <= Blank::blank_in,
        })
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Cloud<T, X, N, S> {
    pub const BLOCKS: usize = {
        assert!(N > 0 && N <= 1 << 28, "a particle filter takes from 1 to 2^28 particles");
        N.div_ceil(T::LANES)
    };

    #[inline(always)]
    pub fn new() -> Self {
        built(Self::blank_in)
    }

    /// Like `clone_from`, without allocating.
    pub fn copy_from(&mut self, other: &Self) {
        for block in 0..Self::BLOCKS {
            self.store::<Baseline>(block, &other.load::<Baseline>(block));
        }
        self.log_weights.copy_from_slice(&other.log_weights);
        self.ancestors.copy_from_slice(&other.ancestors);
        (self.weights, self.resampled) = (other.weights, other.resampled);
    }

    /// The place of the particle with the most weight.
    pub fn heaviest(&self) -> usize {
        let peak = T::of(self.weights.peak);
        self.log_weights[..N].iter().position(|&log| log == peak).unwrap_or(0)
    }

    pub fn particle(&self, i: usize) -> With<X, T> {
        let mut particle = X::zeros();
        read::<X, T, _>(&mut particle, &self.states, |value, column| *value = column[i]);
        particle
    }

    #[inline(always)]
    pub fn load<I: Isa>(&self, block: usize) -> With<X, Lanes<T, I>> {
        let mut particle = X::zeros();
        read::<X, Lanes<T, I>, _>(
            &mut particle,
            &self.states,
            #[inline(always)]
            |lanes, column| *lanes = Lanes::load(column, block),
        );
        particle
    }

    /// `indices` are sorted.
    #[inline(always)]
    pub fn gather<I: Isa>(&self, indices: &[u32]) -> With<X, Lanes<T, I>> {
        let mut particle = X::zeros();
        #[cfg(target_arch = "x86_64")]
        if I::IS_AVX512
            && let Some(window) = crate::numeric::Window::new(indices, self.log_weights.len())
        {
            read::<X, Lanes<T, I>, _>(
                &mut particle,
                &self.states,
                #[inline(always)]
                |lanes, column| *lanes = window.gather(column),
            );
            return particle;
        }
        read::<X, Lanes<T, I>, _>(
            &mut particle,
            &self.states,
            #[inline(always)]
            |lanes, column| *lanes = Lanes::gather(column, indices),
        );
        particle
    }

    #[inline(always)]
    pub fn store<I: Isa>(&mut self, block: usize, particle: &With<X, Lanes<T, I>>) {
        write::<X, Lanes<T, I>, _>(
            &mut self.states,
            particle,
            #[inline(always)]
            |column, lanes| lanes.store(column, block),
        );
    }

    /// A particle's index in the cloud before.
    #[inline]
    pub fn ancestor(&self, particle: usize) -> usize {
        if self.resampled { self.ancestors[particle] as usize } else { particle }
    }

    /// The weights of one block, relative to the heaviest particle's.
    #[inline(always)]
    pub fn relative_weights<I: Isa>(&self, block: usize) -> Lanes<T, I> {
        (Lanes::load(&self.log_weights, block) - Lanes::of(self.weights.peak)).exp_weight()
    }

    /// Writes `N` times each particle's share of a `total`: of its weight, or of the chance that
    /// `expected` already holds if the filter `looked_ahead`.
    pub fn expected_offspring(
        &self,
        level: SimdLevel,
        total: f64,
        looked_ahead: bool,
        expected: &mut [T],
    ) {
        dispatch!(level, I => for block in 0..Self::BLOCKS {
            let weight = if looked_ahead { Lanes::load(expected, block) } else { self.relative_weights::<I>(block) };
            (weight * Lanes::of(N as f64 / total)).store(expected, block);
        });
    }
}

impl<T: Real, const D: usize, const N: usize, S: Storage> Cloud<T, [T; D], N, S> {
    /// The particles of some blocks, with weights that sum to one over the cloud.
    pub fn particles(
        &self,
        level: SimdLevel,
        blocks: Range<usize>,
    ) -> impl Iterator<Item = ([T; D], T)> {
        let scale = T::of(1.0 / self.weights.total);
        blocks.flat_map(move |block| {
            let mut weights = [T::zero(); 16];
            dispatch!(level, I => self.relative_weights::<I>(block).store(&mut weights, 0));
            let indices = block * T::LANES..N.min((block + 1) * T::LANES);
            indices.zip(weights).map(move |(i, weight)| {
                (core::array::from_fn(|d| self.states[d][i]), weight * scale)
            })
        })
    }

    /// `None` only if no particle has weight.
    pub fn expectation<R: Add<Output = R> + Mul<T, Output = R>>(
        &self,
        level: SimdLevel,
        mut function: impl FnMut([T; D]) -> R,
    ) -> Option<R> {
        // By tiles, since one long `f32` sum would stop growing.
        let tiles = (0..Self::BLOCKS).step_by(TILE / T::LANES).filter_map(|first| {
            let particles = self.particles(level, first..Self::BLOCKS.min(first + TILE / T::LANES));
            particles
                .filter(|&(_, weight)| weight > T::zero())
                .map(|(state, weight)| function(state) * weight)
                .reduce(Add::add)
        });
        tiles.reduce(Add::add)
    }
}
