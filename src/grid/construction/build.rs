//! From a discretiser's chain to a grid.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::array::from_fn;

use super::load::Plan;
use crate::chain::Transitions;
use crate::grid::Grid;
use crate::grid::cells::Cells;
use crate::grid::discretise::{Discrete, Discretiser, Recipe};
use crate::model::{ObservationDensity, ObservationSpace, Simulate, Space, StateSpace};
use crate::{Error, Real, SimdLevel};

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// With a discretiser that the user chose.
    pub(in crate::grid) fn by<Z: Discretiser<M>>(
        model: &M,
        discretiser: &Z,
    ) -> Result<Box<Self>, Error> {
        const {
            assert!(
                Z::KNOWS_DOMAINS || !StateSpace::<M>::HAS_ANGLE && !StateSpace::<M>::HAS_WHOLE,
                "this discretiser knows no angles or whole-number states; use `grid_filter` or `EvenGrid`"
            );
            assert!(
                Z::KNOWS_DOMAINS || M::__BOUNDS.is_empty(),
                "this discretiser knows no bounds; use `grid_filter` or `EvenGrid`"
            );
        }
        Self::new(model, discretiser)
    }

    /// On the heap, since every move of a large inline matrix would take that much more stack.
    pub(in crate::grid) fn new<Z: Discretiser<M>>(
        model: &M,
        discretiser: &Z,
    ) -> Result<Box<Self>, Error> {
        const {
            assert!(
                !StateSpace::<M>::HAS_ROTATION && !ObservationSpace::<M>::HAS_ROTATION,
                "a grid cannot hold rotations; use `extended_filter`, `unscented_filter` or `particle_filter`"
            );
        }
        let (chain, mut grid) =
            (discretiser.discretise(model, X::STATES)?, Self::blank(model, Self::blank_matrix()));
        if !M::HOMOGENEOUS {
            grid.row = Z::row_function();
        }
        grid.recipe = Some(discretiser.recipe());
        grid.fill(&chain)?;
        Ok(grid)
    }

    /// A grid that is built as this one was, for another model.
    pub(in crate::grid) fn rebuilt(&self, model: &M) -> Result<Box<Self>, Error> {
        let reason = "its grid was not built by a discretiser, and so cannot be rebuilt";
        self.rebuilt_by(model, self.recipe.clone().ok_or(Error::UnsuitableModel { reason })?)
    }

    pub(in crate::grid) fn rebuilt_by(
        &self,
        model: &M,
        recipe: Recipe<M>,
    ) -> Result<Box<Self>, Error> {
        let chain = recipe.follow(model, X::STATES)?;
        let mut grid = Self::blank(model, Self::blank_matrix());
        (grid.row, grid.recipe, grid.level) = (self.row, Some(recipe), self.level);
        grid.fill(&chain)?;
        Ok(grid)
    }

    #[inline(never)]
    fn blank_matrix() -> Box<X> {
        Box::write(Box::new_uninit(), X::blank())
    }

    #[inline(never)]
    #[expect(clippy::boxed_local, reason = "the box keeps the matrix off the caller's stack")]
    fn blank(model: &M, matrix: Box<X>) -> Box<Self> {
        Box::write(
            Box::new_uninit(),
            Self {
                model: model.clone(),
                nodes: from_fn(|_| Default::default()),
                prepared: Default::default(),
                count: 0,
                row: None,
                initial: Default::default(),
                log_cells: Default::default(),
                cells: None,
                edge: Default::default(),
                edge_limit: T::zero(),
                finest: [T::zero(); D],
                surprise_floor: f64::NEG_INFINITY,
                marks: Default::default(),
                needs_logs: false,
                method: 0,
                recipe: None,
                is_simulated: false,
                residual: 0.0,
                level: SimdLevel::best(),
                transitions: *matrix,
            },
        )
    }

    fn fill(&mut self, chain: &Discrete) -> Result<(), Error> {
        let Discrete { residual, method, is_simulated, misses_values, .. } = *chain;
        let nodes = chain
            .nodes
            .iter()
            .map(|node| (from_fn(|d| node.state[d]), node.log_cell, node.on_edge));
        let lattice = chain.lattice.as_ref().map(|lattice| {
            let mut strides = lattice.strides();
            (Cells::new(lattice, M::STATE_DOMAINS), from_fn(|_| strides.next().unwrap_or(0.0)))
        });
        let edge_share =
            chain.nodes.iter().filter(|node| node.on_edge).map(|node| node.share).sum();
        let (nodes, moves) = (&nodes.collect::<Vec<_>>(), &chain.pairs);
        self.adopt(&Plan {
            nodes,
            moves,
            edge_share,
            lattice,
            method,
            residual,
            is_simulated,
            misses_values,
        })
    }
}
