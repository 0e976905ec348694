//! The numbers of a block of grids, with what its lanes have in common stored once. A large bank
//! waits on memory, so these sizes are its speed.

use alloc::{vec, vec::Vec};

use crate::chain::Kernel;
use crate::numeric::{Isa, Lanes, Line};
use crate::{Number, Real};

/// One number for each node and lane.
#[derive(Clone, Debug)]
pub(in crate::grid) enum PerNode<T: Real> {
    Shared(Vec<T>),
    Own(Vec<Line<T>>),
}

impl<T: Real> PerNode<T> {
    /// From one column for each lane.
    pub fn new(columns: &[&[T]]) -> Self {
        if columns.iter().all(|column| *column == columns[0]) {
            return Self::Shared(columns[0].into());
        }
        let line = |j: usize| Line::from_values(columns.iter().map(|column| column[j]));
        Self::Own((0..columns[0].len()).map(line).collect())
    }

    /// It cannot panic, so that a column which the model does not use costs nothing.
    #[inline(always)]
    pub fn get<I: Isa>(&self, node: usize) -> Lanes<T, I> {
        match self {
            Self::Shared(values) if node < values.len() => Lanes::splat(values[node]),
            Self::Own(lines) if node < lines.len() => lines[node].get(),
            _ => Lanes::of(0.0),
        }
    }
}

/// The transitions, four destinations at a time, since one sum would wait on itself. The four are
/// two neighbours and their mirror images, whose origins are mirrored too.
#[derive(Clone, Debug)]
pub(in crate::grid) struct Moves<T: Real> {
    /// For each four, the band of origins that reach the first two in any lane.
    bands: Vec<(usize, usize)>,
    entries: Entries<T>,
}

/// For each origin of each band.
#[derive(Clone, Debug)]
enum Entries<T: Real> {
    /// The lanes have one matrix, as autoregressions do that differ only in level and scale.
    Shared(Vec<[T; 4]>),
    /// Each matrix is its own mirror image, as a symmetric process's is.
    Mirrored(Vec<[Line<T>; 2]>),
    Own(Vec<[Line<T>; 4]>),
}

/// The destinations of a group. Some are repeated if `count` is no multiple of four.
#[inline(always)]
fn destinations(group: usize, count: usize) -> [usize; 4] {
    let (first, second) = (2 * group, (2 * group + 1).min((count - 1) / 2));
    [first, second, count - 1 - first, count - 1 - second]
}

impl<T: Real> Moves<T> {
    /// From the transitions of each lane, among `count` nodes.
    pub fn new(kernels: &[Kernel<'_, T>], count: usize) -> Self {
        let (mut bands, mut own) = (vec![], Vec::<[Line<T>; 4]>::new());
        for group in 0..count.div_ceil(4) {
            let (mut rows, mut band) = (vec![[Line::default(); 4]; count], (count, 0));
            for (k, to) in destinations(group, count).into_iter().enumerate() {
                for (lane, kernel) in kernels.iter().enumerate() {
                    kernel.for_each_origin(to, |from, entry| {
                        let i = if k < 2 { from } else { count - 1 - from };
                        rows[i][k][lane] = entry;
                        band = (band.0.min(i), band.1.max(i + 1));
                    });
                }
            }
            bands.push((band.0.min(band.1), band.1));
            own.extend_from_slice(&rows[band.0.min(band.1)..band.1]);
        }
        // Equal but for the rounding of the discretiser.
        let is_same = |a: T, b: T| (a - b).abs() <= T::of(2.0) * T::EPSILON * a;
        let everywhere = |holds: &dyn Fn(&[Line<T>; 4], usize, usize) -> bool| {
            own.iter().all(|row| (0..4).all(|k| (0..kernels.len()).all(|lane| holds(row, k, lane))))
        };
        let entries = if everywhere(&|row, k, lane| is_same(row[k][lane], row[k][0])) {
            Entries::Shared(own.iter().map(|row| row.map(|line| line[0])).collect())
        } else if everywhere(&|row, k, lane| is_same(row[k][lane], row[k % 2][lane])) {
            Entries::Mirrored(own.iter().map(|row| [row[0], row[1]]).collect())
        } else {
            Entries::Own(own)
        };
        Self { bands, entries }
    }

    /// Multiplies each of the `likelihoods` by the prior that the old `weights` give its node.
    #[inline(always)]
    pub fn weigh<I: Isa>(&self, weights: &[Line<T>], likelihoods: &mut [Line<T>]) {
        match &self.entries {
            Entries::Shared(rows) => self.weigh_by::<I>(rows, weights, likelihoods),
            Entries::Mirrored(rows) => self.weigh_by::<I>(rows, weights, likelihoods),
            Entries::Own(rows) => self.weigh_by::<I>(rows, weights, likelihoods),
        }
    }

    #[inline(always)]
    fn weigh_by<I: Isa>(&self, mut rows: &[impl Row<T>], weights: &[Line<T>], out: &mut [Line<T>]) {
        let count = weights.len();
        for (group, &(start, end)) in self.bands.iter().enumerate() {
            let (own, mut sums);
            ((own, rows), sums) = (rows.split_at(end - start), [Lanes::<T, I>::of(0.0); 4]);
            let (near, far) =
                (&weights[start..][..own.len()], &weights[count - end..][..own.len()]);
            for (row, (near, far)) in own.iter().zip(near.iter().zip(far.iter().rev())) {
                for k in 0..4 {
                    let weight = if k < 2 { near.get() } else { far.get() };
                    sums[k] = row.entry(k).mul_add(weight, sums[k]);
                }
            }
            let places = destinations(group, count);
            for k in 0..4 {
                sums[k] = sums[k].flushed() * out[places[k]].get();
            }
            for k in 0..4 {
                out[places[k]].set(sums[k]);
            }
        }
    }
}

trait Row<T: Real> {
    fn entry<I: Isa>(&self, k: usize) -> Lanes<T, I>;
}

impl<T: Real> Row<T> for [T; 4] {
    #[inline(always)]
    fn entry<I: Isa>(&self, k: usize) -> Lanes<T, I> {
        Lanes::splat(self[k])
    }
}

impl<T: Real, const N: usize> Row<T> for [Line<T>; N] {
    #[inline(always)]
    fn entry<I: Isa>(&self, k: usize) -> Lanes<T, I> {
        self[k % N].get()
    }
}
