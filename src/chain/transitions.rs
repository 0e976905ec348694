//! Transition matrices, dense and sparse.

use core::fmt::Debug;
use core::mem::MaybeUninit;
use core::ops::DerefMut;

use super::kernel::Kernel;
use crate::error::{check_capacity, check_probabilities};
use crate::numeric::place::{Blank, build_in};
use crate::numeric::sealed::Sealed;
use crate::numeric::{Column, GROUP, Table};
use crate::{Error, Inline, Real, Storage};

/// A move's origin, its destination and its probability.
type Pair = (usize, usize, f64);

/// A transition matrix: [`Dense`] or [`Sparse`].
pub trait Transitions: Sealed + Clone + Debug + Send + Sync {
    /// `f64` or `f32`.
    type Real: Real;
    /// The number of states.
    const STATES: usize;

    /// One value for each state.
    #[doc(hidden)]
    type Column: DerefMut<Target = [Self::Real]> + Clone + Debug + Default + Send + Sync;

    #[doc(hidden)]
    fn kernel(&self) -> Kernel<'_, Self::Real>;

    /// A matrix without any move.
    #[doc(hidden)]
    fn blank() -> Self;

    /// Stores moves between states that exist in a blank matrix, without checking their sums.
    #[doc(hidden)]
    fn fill(&mut self, pairs: impl Iterator<Item = Pair> + Clone) -> Result<(), Error>;
}

/// A full matrix over `N` states, multiplied in SIMD lanes. Bands of zeros are skipped.
///
/// It takes `N²` floats, so beyond some hundreds of states choose `Heap` for `S`.
#[derive(Clone, Debug)]
pub struct Dense<T: Real, const N: usize, S: Storage = Inline> {
    entries: Table<T, N, N, S>,
    bands: Column<[u32; 2], N, S>,
}

impl<T: Real, const N: usize, S: Storage> Dense<T, N, S> {
    /// `rows[i][j]` is the probability of moving from state `i` to state `j`.
    ///
    /// # Errors
    ///
    /// If there are not `N` rows, or one is not a distribution.
    pub fn new(rows: &[[f64; N]]) -> Result<Self, Error> {
        crate::error::check_length("the list of rows", N, rows.len())?;
        normalised((0..N).flat_map(|i| (0..N).map(move |j| (i, j, rows[i][j]))), [0.0; N])
    }
}

impl<T: Real, const N: usize, S: Storage> Sealed for Dense<T, N, S> {}

impl<T: Real, const N: usize, S: Storage> Blank for Dense<T, N, S> {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
        build_in!(place, Dense { ; entries <= Blank::blank_in, bands <= Blank::blank_in })
    }
}

impl<T: Real, const N: usize, S: Storage> Transitions for Dense<T, N, S> {
    type Real = T;
    const STATES: usize = N;
    type Column = Column<T, N, Inline>;

    #[inline(always)]
    fn kernel(&self) -> Kernel<'_, T> {
        Kernel::Dense { states: N, entries: &self.entries, bands: &self.bands }
    }

    #[inline(always)]
    fn blank() -> Self {
        const { assert!(N > 0, "a chain needs a state") };
        Self { entries: Default::default(), bands: Default::default() }
    }

    fn fill(&mut self, pairs: impl Iterator<Item = Pair> + Clone) -> Result<(), Error> {
        self.bands.fill([N as u32, 0]);
        for (i, j, probability) in pairs.filter(|pair| T::of(pair.2) > T::zero()) {
            self.entries[i * N + j] += T::of(probability);
            let [first, end] = &mut self.bands[j / GROUP];
            (*first, *end) = ((i as u32).min(*first), (i as u32 + 1).max(*end));
        }
        Ok(())
    }
}

/// A matrix over `N` states with at most `PAIRS` possible moves. A step costs a multiplication for
/// each, so it beats [`Dense`] when fewer than about a tenth of the entries are not zero.
#[derive(Clone, Debug)]
pub struct Sparse<T: Real, const N: usize, const PAIRS: usize, S: Storage = Inline> {
    ends: Column<u32, N, S>,
    origins: Column<u32, PAIRS, S>,
    entries: Column<T, PAIRS, S>,
}

impl<T: Real, const N: usize, const PAIRS: usize, S: Storage> Sparse<T, N, PAIRS, S> {
    /// From `(origin, destination, probability)` triples in any order. Repeats add up.
    ///
    /// # Errors
    ///
    /// If a state is not below `N`, the moves out of one are not a distribution, or there are more
    /// than `PAIRS`.
    pub fn new(pairs: &[(usize, usize, f64)]) -> Result<Self, Error> {
        normalised(pairs.iter().copied(), [0.0; N])
    }
}

impl<T: Real, const N: usize, const PAIRS: usize, S: Storage> Sealed for Sparse<T, N, PAIRS, S> {}

impl<T: Real, const N: usize, const PAIRS: usize, S: Storage> Transitions
    for Sparse<T, N, PAIRS, S>
{
    type Real = T;
    const STATES: usize = N;
    type Column = Column<T, N, Inline>;

    #[inline(always)]
    fn kernel(&self) -> Kernel<'_, T> {
        Kernel::Sparse { ends: &self.ends[..N], origins: &self.origins, entries: &self.entries }
    }

    #[inline(always)]
    fn blank() -> Self {
        const { assert!(N > 0 && PAIRS <= u32::MAX as usize, "a chain's size is out of range") };
        Self { ends: Default::default(), origins: Default::default(), entries: Default::default() }
    }

    fn fill(&mut self, pairs: impl Iterator<Item = Pair> + Clone) -> Result<(), Error> {
        let pairs = pairs.filter(|pair| T::of(pair.2) > T::zero());
        check_capacity("pairs", pairs.clone().count(), PAIRS)?;
        // A counting sort: each end begins as its start, and moves up as its pairs arrive.
        pairs.clone().for_each(|(_, j, _)| self.ends[j] += 1);
        self.ends.iter_mut().fold(0, |start, end| start + core::mem::replace(end, start));
        for (i, j, probability) in pairs {
            let place = self.ends[j] as usize;
            (self.origins[place], self.entries[place]) = (i as u32, T::of(probability));
            self.ends[j] += 1;
        }
        Ok(())
    }
}

/// Checks each row, and takes the rounding out of its sum.
fn normalised<X: Transitions, const N: usize>(
    pairs: impl Iterator<Item = Pair> + Clone,
    mut totals: [f64; N],
) -> Result<X, Error> {
    const QUANTITY: &str = "the probabilities of leaving a state";
    for (i, j, probability) in pairs.clone() {
        if i.max(j) >= N {
            return Err(Error::out_of_range("a state", i.max(j) as f64, "below the state count"));
        }
        if !(probability >= 0.0) {
            return Err(Error::out_of_range(QUANTITY, probability, "at least 0 in each entry"));
        }
        totals[i] += probability;
    }
    totals.iter().try_for_each(|&total| check_probabilities(QUANTITY, [total]))?;
    let mut matrix = X::blank();
    matrix.fill(pairs.map(|(i, j, probability)| (i, j, probability / totals[i])))?;
    Ok(matrix)
}
