//! The ways to discretise a model.

use alloc::boxed::Box;

use super::{Discretiser, EvenGrid, Grid, GridFilter, RowMatching, is_real};
use crate::chain::{Dense, Sparse, Transitions};
use crate::model::{Model, ObservationDensity, Simulate};
use crate::{Error, Real};

/// A call of its own, so that its copies of the grid do not add to those made in building it.
#[inline(never)]
fn unboxed<G, R>(grid: Result<Box<G>, Error>, finish: impl FnOnce(G) -> R) -> Result<R, Error> {
    Ok(finish(*grid?))
}

/// Builds grids from a model. `N` is the most nodes that the discretiser may use.
pub trait GridExt<T: Real, const D: usize>: Model<Real = T, State = [T; D]> {
    /// A filter on `N` nodes: by [`RowMatching`], or on an [`EvenGrid`] if the transition changes
    /// from step to step or a state is an angle or a whole number. It is exact if all are whole.
    ///
    /// # Errors
    ///
    /// If a real state is not stationary, or the transition reads inputs beside one;
    /// [`EvenGrid::over`] serves those. Also if `N` is too few for the whole states' values, or for
    /// the noise of an even grid.
    fn grid_filter<const N: usize>(&self) -> Result<GridFilter<Self, Dense<T, N>>, Error>
    where
        Self: Simulate + ObservationDensity,
        RowMatching: Discretiser<Self>,
        EvenGrid: Discretiser<Self>,
    {
        let grid = if const { Self::HOMOGENEOUS && is_real::<Self>() } {
            Grid::new(self, &RowMatching::new())
        } else {
            Grid::new(self, &EvenGrid::new())
        };
        unboxed(grid, GridFilter::new)
    }

    /// A grid with an inline, dense matrix of `N²` floats.
    ///
    /// # Errors
    ///
    /// If the discretiser does not suit the model, or needs more than `N` nodes.
    fn grid<const N: usize>(
        &self,
        discretiser: impl Discretiser<Self>,
    ) -> Result<Grid<Self, Dense<T, N>>, Error>
    where
        Self: Simulate + ObservationDensity,
    {
        self.grid_in(discretiser)
    }

    /// A grid with an inline, sparse matrix. [`MaxEntropy`](super::MaxEntropy) says how large `N` and `PAIRS` must be.
    ///
    /// # Errors
    ///
    /// Also if the chain has more than `PAIRS` possible moves.
    fn sparse_grid<const N: usize, const PAIRS: usize>(
        &self,
        discretiser: impl Discretiser<Self>,
    ) -> Result<Grid<Self, Sparse<T, N, PAIRS>>, Error>
    where
        Self: Simulate + ObservationDensity,
    {
        self.grid_in(discretiser)
    }

    /// A grid with any kind of matrix. Beyond some 200 nodes, choose `Dense<f64, N, Heap>`.
    ///
    /// # Errors
    ///
    /// If the discretiser does not suit the model, or its chain does not fit in `X`.
    fn grid_in<X: Transitions<Real = T>>(
        &self,
        discretiser: impl Discretiser<Self>,
    ) -> Result<Grid<Self, X>, Error>
    where
        Self: Simulate + ObservationDensity,
    {
        unboxed(Grid::by(self, &discretiser), |grid| grid)
    }
}

impl<M: Model<Real = T, State = [T; D]>, T: Real, const D: usize> GridExt<T, D> for M {}
