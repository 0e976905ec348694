//! Hidden Markov chains over finitely many states.
//!
//! You supply each step's log-likelihood of every state, so observations can be of any kind. The
//! passes are exact even where probabilities underflow: a state that has sunk to `exp(-5000)` comes
//! back if later evidence calls for it. A log-likelihood of `-∞` rules a state out, and all zeros
//! stand for a missing observation.
//!
//! ```
//! use statefold::chain::{Chain, Dense};
//!
//! let sticky = Dense::<f64, 2>::new(&[[0.9, 0.1], [0.2, 0.8]])?;
//! let chain = Chain::new(&[0.5, 0.5], sticky)?;
//! let series = [[0.0, -3.0], [-1.0, -0.5], [0.0, -3.0]];
//!
//! let mut filter = chain.filter();
//! filter.step(&series[0])?;
//! assert!(filter.probabilities()?[0] > 0.95);
//! assert_eq!(chain.viterbi(&series)?.states, [0, 0, 0]);
//! # Ok::<(), statefold::Error>(())
//! ```

mod belief;
mod checkpoint;
mod filter;
mod kernel;
#[cfg(feature = "analog")]
pub(crate) mod pruned;
#[cfg(feature = "alloc")]
mod series;
mod transitions;

pub use filter::ChainFilter;
#[cfg(feature = "alloc")]
pub(crate) use series::best;
#[cfg(feature = "alloc")]
pub use series::{BestPath, Marginals};
pub use transitions::{Dense, Sparse, Transitions};
pub(crate) use {
    belief::{Belief, reliable},
    kernel::Kernel,
};

use crate::error::{check_length, check_probabilities};
use crate::{Error, Number, Real};

/// Whether a spread with this `variance` is lost in the rounding of `T` around `value`, or underflows.
#[inline]
pub(crate) fn is_too_fine<T: Real>(variance: f64, value: f64) -> bool {
    let rounding = 8.0 * T::EPSILON.to_f64() * value;
    variance < rounding * rounding || variance < T::MIN_POSITIVE.to_f64()
}

/// A Markov chain: the law of its first state, and its transitions.
#[derive(Clone, Debug)]
pub struct Chain<X: Transitions> {
    initial: X::Column,
    transitions: X,
}

impl<X: Transitions> Chain<X> {
    /// A chain whose state has the probabilities `initial` at the first observation.
    ///
    /// # Errors
    ///
    /// If `initial` is not a distribution over the states.
    pub fn new(initial: &[f64], transitions: X) -> Result<Self, Error> {
        check_length("the initial probabilities", X::STATES, initial.len())?;
        check_probabilities("the initial probabilities", initial.iter().copied())?;
        let (mut column, total) = (X::Column::default(), initial.iter().sum::<f64>());
        for i in 0..X::STATES {
            column[i] = Number::of(initial[i] / total);
        }
        Ok(Self { initial: column, transitions })
    }

    /// The forward filter.
    pub fn filter(&self) -> ChainFilter<X> {
        ChainFilter::new(self.clone())
    }
}
