//! A grid's chain as a constant, for a program that has no allocator to discretise with.

use core::mem::MaybeUninit;

use super::cells::CellsOf;
use super::construction::load::Plan;
use super::recursion::belief::Slice;
use super::{Grid, GridFilter};
use crate::chain::Dense;
use crate::checkpoint::hash;
use crate::engine::Track;
use crate::model::{Model, ObservationDensity, Simulate};
use crate::numeric::place::{Blank, build_in};
use crate::{Error, Real, SimdLevel};

/// The nodes and the moves of a [`Grid`] with `D` states and `N` nodes, as `Grid::to_rust_source` writes
/// them on a host.
///
/// ```text
/// const CHAIN: GridChain<1, 16> = include!("chain.rs");
/// let mut filter = CHAIN.filter(&model.cast::<f32>())?;
/// ```
#[derive(Clone, Copy, Debug)]
pub struct GridChain<const D: usize, const N: usize> {
    model: u64,
    plan: Plan<'static, D>,
}

/// A hash of the equations and the parameters.
fn fingerprint(model: &impl Model) -> u64 {
    let mut sum = model.equations_hash();
    model.identify(&mut |value| sum = hash(sum, [value.to_bits()]));
    sum
}

impl<const D: usize, const N: usize> GridChain<D, N> {
    /// Version 1 of the source calls this, so its arguments never change.
    #[doc(hidden)]
    pub const fn version_1(
        [model, method]: [u64; 2],
        [edge_share, residual]: [f64; 2],
        [is_simulated, misses_values]: [bool; 2],
        lattice: Option<([f64; D], [[f64; D]; D], [f64; D], f64, [f64; D])>,
        nodes: &'static [([f64; D], f64, bool)],
        moves: &'static [(usize, usize, f64)],
    ) -> Self {
        let mut n = 0;
        while n < moves.len() {
            assert!(moves[n].0 < N && moves[n].1 < N, "a move's nodes must exist");
            n += 1;
        }
        assert!(nodes.len() == N && N > 0, "a chain must have as many nodes as its type says");
        let lattice = match lattice {
            Some((first, inverse, counts, log_volume, strides)) => {
                Some((CellsOf { first, inverse, counts, domains: &[], log_volume }, strides))
            }
            None => None,
        };
        Self {
            model,
            plan: Plan {
                nodes,
                moves,
                edge_share,
                lattice,
                method,
                residual,
                is_simulated,
                misses_values,
            },
        }
    }

    /// The filter, in the precision of `model`. It needs no allocator.
    ///
    /// # Errors
    ///
    /// If the chain was written for other equations or parameters.
    pub fn filter<M, T: Real>(&self, model: &M) -> Result<GridFilter<M, Dense<T, N>>, Error>
    where
        M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    {
        let mut place = MaybeUninit::uninit();
        self.filter_in(&mut place, model)?;
        // SAFETY: `filter_in` has built the filter there.
        #[allow(unsafe_code)]
        Ok(unsafe { place.assume_init() })
    }

    /// The same, built in `place`, such as a `static`, with no copy of its matrix on the stack.
    ///
    /// # Errors
    ///
    /// As [`filter`](Self::filter).
    pub fn filter_in<'a, M, T: Real>(
        &self,
        place: &'a mut MaybeUninit<GridFilter<M, Dense<T, N>>>,
        model: &M,
    ) -> Result<&'a mut GridFilter<M, Dense<T, N>>, Error>
    where
        M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    {
        const {
            assert!(
                M::HOMOGENEOUS,
                "a constant chain cannot follow a transition that changes; use `particle_filter`"
            )
        };
        if self.model != fingerprint(model) {
            return Err(Error::UnsuitableModel {
                reason: "the chain was written for other equations or parameters",
            });
        }
        let filter = build_in!(place, GridFilter {
            track: Track::new(Slice::default);
            grid <= |place| Grid::blank_in(place, model)
        });
        filter.grid.adopt(&self.plan)?;
        Ok(filter)
    }
}

impl<M: Model<Real = T, State = [T; D]>, T: Real, const D: usize, const N: usize>
    Grid<M, Dense<T, N>>
{
    fn blank_in<'a>(place: &'a mut MaybeUninit<Self>, model: &M) -> &'a mut Self {
        build_in!(place, Grid {
            model: model.clone(),
            count: 0,
            row: None,
            initial: Default::default(),
            cells: None,
            edge_limit: T::zero(),
            finest: [T::zero(); D],
            surprise_floor: f64::NEG_INFINITY,
            marks: Default::default(),
            needs_logs: false,
            method: 0,
            #[cfg(feature = "alloc")]
            recipe: None,
            is_simulated: false,
            residual: 0.0,
            level: SimdLevel::best();
            nodes <= Blank::blank_in,
            prepared <= Blank::blank_in,
            transitions <= Blank::blank_in,
            log_cells <= Blank::blank_in,
            edge <= Blank::blank_in,
        })
    }
}

#[cfg(feature = "alloc")]
impl<M, X, const D: usize> Grid<M, X>
where
    M: Simulate<Real = f64, State = [f64; D]>,
    X: crate::chain::Transitions<Real = f64>,
{
    /// A constant expression for this grid's [`GridChain`]. A program without an allocator embeds it.
    pub fn to_rust_source(&self) -> alloc::string::String {
        use alloc::format;

        const {
            assert!(
                M::HOMOGENEOUS,
                "a constant chain cannot follow a transition that changes; use `particle_filter`"
            )
        };
        let strides = self
            .finest
            .map(|finest| crate::Number::sqrt(finest / super::construction::load::FINEST));
        let lattice = self
            .cells
            .as_ref()
            .map(|cells| (cells.first, cells.inverse, cells.counts, cells.log_volume, strides));
        let mut source = format!(
            "// Written by `Grid::to_rust_source`.\n::statefold::grid::GridChain::<{D}, {}>::version_1(\n    {:?},\n    {:?},\n    {:?},\n    {lattice:?},\n    &[\n",
            self.count,
            [fingerprint(&self.model), self.method],
            [self.edge_limit * self.edge_limit, self.residual],
            [self.is_simulated, self.marks.imprecise],
        );
        for i in 0..self.count {
            source +=
                &format!("        {:?},\n", (self.node(i), self.log_cells[i], self.edge[i] > 0.0));
        }
        source += "    ],\n    &[\n";
        self.for_each_move(|from, to, chance| {
            source += &format!("        {:?},\n", (from, to, chance))
        });
        source + "    ],\n)\n"
    }
}
