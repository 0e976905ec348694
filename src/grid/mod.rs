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

#[cfg(feature = "alloc")]
mod bank;
#[cfg(feature = "alloc")]
mod build;
#[cfg(feature = "alloc")]
mod carry;
mod cells;
#[cfg(feature = "alloc")]
mod discretise;
mod embedded;
mod engine;
mod evaluated;
mod filter;
mod load;
#[cfg(feature = "alloc")]
mod methods;
mod outcomes;
#[cfg(feature = "alloc")]
mod regime_paths;
mod regimes;
#[cfg(feature = "alloc")]
mod retune;
mod running;
mod saved;
#[cfg(feature = "alloc")]
mod shared;
#[cfg(feature = "alloc")]
mod smoother;
mod start;
mod step;
mod stretched;
mod summary;
mod surprise;

pub use embedded::GridChain;
pub use engine::Grid;
pub use filter::GridFilter;
#[cfg(feature = "alloc")]
pub use {
    discretise::{
        Discretiser, EvenGrid, MaxEntropy, Quadrature, Rouwenhorst, RowMatching, Whitening,
    },
    methods::GridExt,
    smoother::GridSmoother,
};

use crate::model::{Domain, Model, Space, StateSpace};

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
