//! From a chain's nodes and moves to a grid that is ready to step.

use crate::chain::{Transitions, is_too_fine, reliable};
use crate::dist::moments_over_noise;
use crate::error::check_capacity;
use crate::grid::Grid;
use crate::grid::cells::{Cells, CellsOf};
use crate::model::{Array, Domain, ObservationDensity, Simulate, Space, StateSpace, Step};
use crate::numeric::is_double;
use crate::{Error, Number, Real};

/// The share of a squared stride below which a variance has gathered on one value.
pub(in crate::grid) const FINEST: f64 = 0.05;

/// A chain, from a discretiser or from a constant.
#[derive(Clone, Copy, Debug)]
pub(in crate::grid) struct Plan<'a, const D: usize> {
    /// Each state, the logarithm of its cell's volume, and whether it is on the edge.
    pub nodes: &'a [([f64; D], f64, bool)],
    /// Origin, destination and probability.
    pub moves: &'a [(usize, usize, f64)],
    /// The long-run weight on the edge.
    pub edge_share: f64,
    /// Where evenly spaced nodes lie, and each state's stride.
    pub lattice: Option<(CellsOf<D>, [f64; D])>,
    pub method: u64,
    pub residual: f64,
    pub is_simulated: bool,
    pub misses_values: bool,
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    pub(in crate::grid) fn adopt(&mut self, chain: &Plan<'_, D>) -> Result<(), Error> {
        let Plan { nodes, moves: pairs, lattice, .. } = *chain;
        check_capacity("nodes", nodes.len(), X::STATES)?;
        (self.count, self.method, self.residual) = (nodes.len(), chain.method, chain.residual);
        self.is_simulated = chain.is_simulated;
        // A product of two entries must not be subnormal, or steps would slow down.
        self.transitions
            .fill(pairs.iter().copied().filter(|pair| T::of(pair.2).flushed() > T::zero()))?;
        // If every move is at least this likely, the weights that underflow are soon outweighed.
        let least = if is_double::<T>() { 1e-30 } else { 1e-4 };
        self.needs_logs =
            pairs.iter().filter(|pair| pair.2 >= least).count() < nodes.len() * nodes.len();

        let step = Step::idle(&self.model, 0)?;
        for i in 0..self.edge.len() {
            let &(state, log_cell, on_edge) = nodes.get(i).unwrap_or(&nodes[0]);
            (0..D).for_each(|d| self.nodes[d][i] = T::of(state[d]));
            (self.log_cells[i], self.edge[i]) = (T::of(log_cell), T::of(on_edge.into()));
            let parts = self.model.prepare(&step, self.node(i));
            self.prepared.iter_mut().zip(parts).for_each(|(column, part)| column[i] = part);
        }
        self.edge_limit = T::of(Number::sqrt(chain.edge_share).max(0.02));
        let strides = lattice.map_or([0.0; D], |(_, strides)| strides);
        self.cells = lattice.map(|(cells, _)| Cells { domains: M::STATE_DOMAINS, ..cells });
        self.finest = strides.map(|stride| T::of(FINEST * stride * stride));
        self.surprise_floor = self.find_surprise_floor();
        self.marks.imprecise = chain.misses_values || self.exceeds_precision(strides);
        if self.row.is_none() {
            self.initial = self.start(&step)?;
        }
        Ok(())
    }

    /// Whether floats are too coarse for the nodes' spacing, or for the observation's noise.
    fn exceeds_precision(&self, strides: [f64; D]) -> bool {
        let state = |d: usize| {
            let values = self.nodes[d][..self.count].iter().map(|x| x.to_f64());
            let (low, high) =
                values.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x)));
            let stride =
                if self.cells.is_some() { strides[d] } else { (high - low) / self.count as f64 };
            // A step multiplies squared strides by weights as small as `reliable`.
            let least = Number::sqrt((T::MIN_POSITIVE / reliable::<T>()).to_f64());
            let is_whole = matches!(StateSpace::<M>::domain(d), Domain::Whole(_));
            !is_whole && (stride < least || is_too_fine::<T>(4.0 * stride * stride, high.max(-low)))
        };
        let observation = |step: Step<M>| {
            let (mut is_lost, node) = (false, self.node(self.count / 2));
            for p in 0..M::Observation::LEN {
                let ([mean], [[variance]]) = moments_over_noise(|probe| {
                    [self.model.sample_observation::<T>(&step, node, probe).as_ref()[p]]
                });
                // A count may well be certain, and small ones are exact.
                let is_count = variance == T::zero()
                    && mean == mean.floor()
                    && mean.abs() * T::EPSILON < T::of(1e-4);
                is_lost |= !is_count && is_too_fine::<T>(variance.to_f64(), mean.to_f64());
            }
            is_lost
        };
        (0..D).any(state)
            || !M::READS_STEP && Step::plausible(&self.model, 1).is_some_and(observation)
    }
}
