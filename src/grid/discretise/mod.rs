//! Turning a model's state into a Markov chain. All of it runs off line, in `f64`, and with sizes
//! known only at run time, so that it is compiled once and not for every model.

mod domains;
mod entropy;
mod even;
mod lattice;
mod matching;
mod newton;
mod process;
mod quadrature;
mod rouwenhorst;
mod smolyak;

use alloc::vec::Vec;

pub use entropy::{MaxEntropy, Whitening};
pub use even::EvenGrid;
pub(super) use lattice::Lattice;
pub use matching::RowMatching;
pub use quadrature::Quadrature;
pub use rouwenhorst::Rouwenhorst;

use super::moves::evaluated::RowFunction;
use crate::Error;
use crate::chain::Transitions;
use crate::checkpoint::hash;
use crate::model::Model;
use crate::numeric::sealed::Sealed;

type Vector = nalgebra::DVector<f64>;
type Matrix = nalgebra::DMatrix<f64>;

/// A way to place nodes and choose the transitions between them. See the [module](super)'s table.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot discretise `{M}`",
    note = "`RowMatching` and `EvenGrid` need a transition density: in `step`, draw every state with `~`",
    note = "`MaxEntropy` needs only a model that can be simulated"
)]
pub trait Discretiser<M: Model>: Sealed {
    /// Whether it knows angles and whole-number states.
    #[doc(hidden)]
    const KNOWS_DOMAINS: bool = false;

    #[doc(hidden)]
    fn discretise(&self, model: &M, capacity: usize) -> Result<Discrete, Error>;

    #[doc(hidden)]
    fn recipe(&self) -> Recipe<M>;

    /// Only a discretiser that has one accepts transitions that change from step to step.
    #[doc(hidden)]
    fn row_function<X: Transitions<Real = M::Real>>() -> Option<RowFunction<M, X>> {
        None
    }
}

/// A discretiser without its type, and without the bounds that it puts on the model.
#[derive(Clone, Debug)]
pub enum Recipe<M> {
    Entropy(MaxEntropy, Method<MaxEntropy, M>),
    Even(EvenGrid, Method<EvenGrid, M>),
    Matching(RowMatching, Method<RowMatching, M>),
    Rouwenhorst(Rouwenhorst, Method<Rouwenhorst, M>),
}

type Method<Z, M> = fn(&Z, &M, usize) -> Result<Discrete, Error>;

impl<M> Recipe<M> {
    /// The same, on a lattice that no model moves. `None` if the method needs nodes of its own.
    pub(super) fn on(&self, lattice: Lattice) -> Option<Self> {
        let held = Some(lattice);
        match self {
            Self::Even(own, method) => Some(Self::Even(EvenGrid { held, ..own.clone() }, *method)),
            Self::Matching(own, method) => {
                Some(Self::Matching(RowMatching { held, ..own.clone() }, *method))
            }
            _ => None,
        }
    }

    pub(super) fn is_held(&self) -> bool {
        match self {
            Self::Even(own, _) => own.held.is_some() || own.ranges.is_some(),
            Self::Matching(own, _) => own.held.is_some(),
            _ => false,
        }
    }

    /// Whether the user left the range to the discretiser.
    pub(super) fn chooses_range(&self) -> bool {
        matches!(
            self,
            Self::Even(EvenGrid { ranges: None, .. }, _)
                | Self::Matching(RowMatching { reach: None, .. }, _)
        )
    }

    pub(super) fn follow(&self, model: &M, capacity: usize) -> Result<Discrete, Error> {
        match self {
            Self::Entropy(own, method) => method(own, model, capacity),
            Self::Even(own, method) => method(own, model, capacity),
            Self::Matching(own, method) => method(own, model, capacity),
            Self::Rouwenhorst(own, method) => method(own, model, capacity),
        }
    }
}

#[derive(Debug)]
pub struct Discrete {
    pub nodes: Vec<Node>,
    /// Origin, destination and probability.
    pub pairs: Vec<(usize, usize, f64)>,
    pub residual: f64,
    /// Where the nodes lie, if they are evenly spaced.
    pub lattice: Option<Lattice>,
    /// A hash of the discretiser and its settings, for checkpoints.
    pub method: u64,
    /// Whether a simulation placed the nodes.
    pub is_simulated: bool,
    /// Whether some state takes only separate values, which the nodes do not follow.
    pub misses_values: bool,
}

impl Discrete {
    fn new(
        name: &str,
        settings: &[u64],
        nodes: Vec<Node>,
        pairs: Vec<(usize, usize, f64)>,
    ) -> Self {
        let method = hash(0, name.bytes().map(u64::from).chain(settings.iter().copied()));
        Self {
            nodes,
            pairs,
            residual: 0.0,
            lattice: None,
            method,
            is_simulated: false,
            misses_values: false,
        }
    }

    fn simulated_if(self, is_simulated: bool) -> Self {
        Self { is_simulated, ..self }
    }

    fn on(self, lattice: Lattice) -> Self {
        Self { lattice: Some(lattice), ..self }
    }
}

#[derive(Debug)]
pub struct Node {
    pub state: Vector,
    /// Its stationary probability, roughly; zero if there is none.
    pub share: f64,
    pub log_cell: f64,
    pub on_edge: bool,
}

/// Shifts logarithms so that their exponentials sum to one, and returns the shift.
fn normalise_logs(logs: &mut [f64]) -> f64 {
    use crate::Number;
    let peak = logs.iter().fold(f64::NEG_INFINITY, |peak, &log| peak.maximum_with(log));
    let total: f64 =
        logs.iter().filter(|&log| log - peak > -40.0).map(|log| Number::exp(log - peak)).sum();
    let shift = peak + Number::ln(total);
    logs.iter_mut().for_each(|log| *log -= shift);
    shift
}
