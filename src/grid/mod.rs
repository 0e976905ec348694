//! Grid filters, which replace a model's state by a small Markov chain and filter that exactly.
//!
//! For one or two states nothing is faster at the same accuracy, and the likelihood is a smooth,
//! deterministic function of the parameters. Discretising allocates; a step does not, nor does a
//! filter that is built from a [`GridChain`].
//!
//! ```
//! use statefold::{grid::Rouwenhorst, models::StochVol, prelude::*};
//!
//! let model = StochVol::new(-1.3, 0.99, 0.1)?;
//! let mut filter = model.grid_filter::<16>()?;
//! assert!(filter.step([1.5])?.mean[0] > -1.3);
//! let volatility = filter.expectation(|[x]| (x / 2.0).exp())?;
//!
//! let grid = model.grid::<32>(Rouwenhorst::new())?;
//! let smoothed = grid.filter().smoother().smooth(&[[1.5], [f64::NAN], [-0.2]])?;
//! # Ok::<(), statefold::Error>(())
//! ```
//!
//! | Discretiser | The model's transition must | Use it for |
//! |---|---|---|
//! | [`RowMatching`] | be stationary, with a density | most models: the default |
//! | [`Rouwenhorst`] | be a Gaussian autoregression that decouples | very few nodes |
//! | [`EvenGrid`] | have a density | angles, whole numbers, inputs, time, leverage, random walks |
//! | [`MaxEntropy`] | be stationary | models without a density; sparse grids |

mod cells;
mod construction;
#[cfg(feature = "alloc")]
mod discretise;
mod embedded;
mod filter;
#[cfg(feature = "alloc")]
mod methods;
mod moves;
mod recursion;
#[cfg(feature = "alloc")]
mod smoother;

pub use embedded::GridChain;
pub use filter::GridFilter;
#[cfg(feature = "alloc")]
pub use {
    discretise::{
        Discretiser, EvenGrid, MaxEntropy, Quadrature, Rouwenhorst, RowMatching, Whitening,
    },
    methods::GridExt,
    smoother::GridSmoother,
};

use crate::SimdLevel;
use crate::chain::Transitions;
use crate::model::{Domain, Model, Of, Prepared, Space, StateSpace};
use cells::Cells;
use moves::evaluated::RowFunction;
use recursion::belief::Marks;

/// Whether every state is a real number.
const fn is_real<M: Model>() -> bool {
    StateSpace::<M>::FLAT && !StateSpace::<M>::HAS_WHOLE
}

const fn whole_count(domains: &[Domain]) -> usize {
    match domains {
        [] => 0,
        [first, rest @ ..] => matches!(first, Domain::Whole(_)) as usize + whole_count(rest),
    }
}

/// A model whose state has been replaced by a Markov chain over nodes.
///
/// | An estimate's health is | When |
/// |---|---|
/// | `out_of_range` | the outermost nodes hold over 2% of the weight, and more than the square root of their usual share |
/// | `collapsed` | one node, or one value of a continuous state, holds some 95%: the grid is too coarse for the observation |
/// | `imprecise` | the start or the move is finer than the nodes, or the nodes are finer than the floats |
/// | `lost_track` | as for any engine, and after a start or a move that reaches beyond the nodes |
#[derive(Clone, Debug)]
pub struct Grid<M: Model, X: Transitions<Real = M::Real>> {
    model: M,
    /// Unused places repeat the first node, so that their densities are harmless.
    nodes: Of<M::State, X::Column>,
    prepared: Prepared<X::Column>,
    count: usize,
    transitions: X,
    /// Takes the place of `transitions` if they change from step to step.
    row: Option<RowFunction<M, X>>,
    /// The first prior and its marks, unless the transitions change.
    initial: (X::Column, Marks),
    /// The logarithm of the volume that each node stands for, up to a constant.
    log_cells: X::Column,
    cells: Option<Cells<Of<M::State, f64>, Of<M::State, Of<M::State, f64>>>>,
    /// One at the outermost nodes.
    edge: X::Column,
    edge_limit: M::Real,
    /// The variance of each state, below which it has gathered on one value.
    finest: M::State,
    surprise_floor: f64,
    /// What every step starts with.
    marks: Marks,
    /// Whether a weight too small for a float could matter again, so that logarithms must be kept.
    needs_logs: bool,
    method: u64,
    /// How to build it again for another model.
    #[cfg(feature = "alloc")]
    recipe: Option<discretise::Recipe<M>>,
    is_simulated: bool,
    residual: f64,
    level: SimdLevel,
}
