//! Products of a transition matrix with a vector, whatever holds the matrix.

use crate::numeric::{GROUP, Isa, Lanes, SimdLevel, dispatch};
use crate::{Number, Real};

/// Up to this many states, straight-line code beats skipping a matrix's zeros.
const UNROLLED: usize = 32;

/// A borrowed transition matrix. Vectors are padded with zeros to a multiple of [`GROUP`].
#[derive(Clone, Copy)]
#[allow(missing_debug_implementations)]
pub enum Kernel<'a, T> {
    /// Row by row, without gaps. `bands[g]` spans the rows that reach the `g`th group of columns.
    Dense { states: usize, entries: &'a [T], bands: &'a [[u32; 2]] },
    /// By destination: the pairs into state `j` end at `ends[j]`.
    Sparse { ends: &'a [u32], origins: &'a [u32], entries: &'a [T] },
    /// Computed on demand: `row(i, buffer)` fills the buffer with row `i`.
    Rows { states: usize, row: &'a dyn Fn(usize, &mut [T]) },
}

impl<T: Real> Kernel<'_, T> {
    #[inline(always)]
    pub(crate) fn states(&self) -> usize {
        match *self {
            Self::Dense { states, .. } => states,
            Self::Sparse { ends, .. } => ends.len(),
            Self::Rows { states, .. } => states,
        }
    }

    /// [`push`](Self::push), compiled once for all callers that are not in a hurry.
    pub(crate) fn push_at(&self, level: SimdLevel, from: &[T], to: &mut [T], scratch: &mut [T]) {
        dispatch!(level, I => self.push::<I>(from, to, scratch));
    }

    /// `to = from P`. Only rows that are computed on demand need the `scratch`.
    #[inline(always)]
    pub(crate) fn push<I: Isa>(&self, from: &[T], to: &mut [T], scratch: &mut [T]) {
        match *self {
            Self::Dense { states, entries, bands } => {
                for group in 0..states.div_ceil(GROUP) {
                    let band = if states <= UNROLLED { [0, states as u32] } else { bands[group] };
                    push_group::<T, I>(states, entries, group, band, from, to);
                }
            }
            Self::Sparse { ends, origins, entries } => {
                let mut start = 0;
                for j in 0..ends.len() {
                    let (mut sum, end) = (T::zero(), ends[j] as usize);
                    for (&i, &entry) in origins[start..end].iter().zip(&entries[start..end]) {
                        sum += from[i as usize] * entry;
                    }
                    (to[j], start) = (sum, end);
                }
            }
            Self::Rows { states, row } => {
                to.fill(T::zero());
                for i in 0..states {
                    if from[i] > T::zero() {
                        row(i, scratch);
                        for block in 0..to.len() / T::LANES {
                            Lanes::<T, I>::load(scratch, block)
                                .mul_add(Lanes::splat(from[i]), Lanes::load(to, block))
                                .store(to, block);
                        }
                    }
                }
            }
        }
    }

    /// `from = weights ∘ (P to)`, entry by entry.
    #[inline(always)]
    pub(crate) fn pull<I: Isa>(&self, weights: &[T], to: &[T], from: &mut [T], scratch: &mut [T]) {
        from.fill(T::zero());
        match *self {
            Self::Dense { states, entries, .. } => {
                for i in 0..states {
                    from[i] = weights[i] * dot::<T, I>(&entries[i * states..], to);
                }
            }
            Self::Sparse { ends, .. } => {
                for j in 0..ends.len() {
                    if to[j] > T::zero() {
                        self.for_each_origin(j, |i, entry| from[i] += weights[i] * entry * to[j]);
                    }
                }
            }
            Self::Rows { states, row } => {
                for i in 0..states {
                    if weights[i] > T::zero() {
                        row(i, scratch);
                        from[i] = weights[i] * dot::<T, I>(scratch, to);
                    }
                }
            }
        }
    }

    /// Visits each state that leads to `to`, with the probability that it does. Only a stored
    /// matrix knows them.
    #[inline(always)]
    pub(crate) fn for_each_origin(&self, to: usize, mut visit: impl FnMut(usize, T)) {
        match *self {
            Self::Dense { states, entries, bands } => {
                let [first, end] = bands[to / GROUP];
                for i in first as usize..end as usize {
                    if entries[i * states + to] > T::zero() {
                        visit(i, entries[i * states + to]);
                    }
                }
            }
            Self::Sparse { ends, origins, entries } => {
                let start = if to == 0 { 0 } else { ends[to - 1] };
                for pair in start as usize..ends[to] as usize {
                    visit(origins[pair] as usize, entries[pair]);
                }
            }
            Self::Rows { .. } => {}
        }
    }
}

/// Four sums run side by side, to hide the latency of each addition.
#[inline(always)]
fn push_group<T: Real, I: Isa>(
    states: usize,
    entries: &[T],
    group: usize,
    [first, end]: [u32; 2],
    from: &[T],
    to: &mut [T],
) {
    const SUMS: usize = if cfg!(scalar_kernels) { GROUP } else { 4 };
    let (zero, blocks) = (Lanes::<T, I>::of(0.0), GROUP / T::LANES);
    let (rows, end) = (SUMS / blocks, (end as usize).min(states));
    let (mut sums, mut i) = ([Lanes::<T, I>::of(-0.0); SUMS], first as usize);
    while i + rows <= end {
        for k in 0..SUMS {
            let row = i + k / blocks;
            sums[k] = Lanes::load(&entries[row * states + group * GROUP..][..GROUP], k % blocks)
                .mul_add(Lanes::splat(from[row]), sums[k]);
        }
        i += rows;
    }
    for row in i..end {
        for k in 0..blocks {
            sums[k] = Lanes::load(&entries[row * states + group * GROUP..], k)
                .mul_add(Lanes::splat(from[row]), sums[k]);
        }
    }
    for k in 0..blocks {
        let block = group * blocks + k;
        let mut sum = if blocks == 1 {
            (sums[0] + sums[1]) + (sums[2] + sums[3])
        } else if blocks == 2 {
            sums[k] + sums[k + 2]
        } else {
            sums[k]
        };
        if !states.is_multiple_of(GROUP) {
            // These lanes read on into the next row.
            sum = Lanes::select(Lanes::first(states.saturating_sub(block * T::LANES)), sum, zero);
        }
        sum.store(to, block);
    }
}

#[inline(always)]
fn dot<T: Real, I: Isa>(row: &[T], vector: &[T]) -> T {
    let mut sum = Lanes::<T, I>::of(0.0);
    for block in 0..vector.len() / T::LANES {
        sum = Lanes::load(row, block).mul_add(Lanes::load(vector, block), sum);
    }
    sum.sum()
}
