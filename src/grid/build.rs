//! From a discretiser's chain to a grid.

use alloc::boxed::Box;

use super::cells::Cells;
use super::discretise::{Discrete, Discretiser};
use super::engine::Grid;
use crate::chain::{Transitions, is_too_fine, reliable};
use crate::dist::moments_over_noise;
use crate::error::check_capacity;
use crate::model::{
    Array, Domain, ObservationDensity, ObservationSpace, Simulate, Space, StateSpace, Step,
};
use crate::{Error, Number, Real, SimdLevel};

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]> + ObservationDensity,
    X: Transitions<Real = T>,
{
    /// With a discretiser that the user chose.
    pub(super) fn by<Z: Discretiser<M>>(model: &M, discretiser: &Z) -> Result<Box<Self>, Error> {
        const {
            assert!(
                Z::KNOWS_DOMAINS || !StateSpace::<M>::HAS_ANGLE && !StateSpace::<M>::HAS_WHOLE,
                "this discretiser knows no angles or whole-number states; use `grid_filter` or `EvenGrid`"
            );
        }
        Self::new(model, discretiser)
    }

    /// On the heap, since every move of a large inline matrix would take that much more stack.
    pub(super) fn new<Z: Discretiser<M>>(model: &M, discretiser: &Z) -> Result<Box<Self>, Error> {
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
    pub(super) fn rebuilt(&self, model: &M) -> Result<Box<Self>, Error> {
        let reason = "its grid was not built by a discretiser, and so cannot be rebuilt";
        let chain = self
            .recipe
            .as_ref()
            .ok_or(Error::UnsuitableModel { reason })?
            .follow(model, X::STATES)?;
        let mut grid = Self::blank(model, Self::blank_matrix());
        (grid.row, grid.recipe, grid.level) = (self.row, self.recipe.clone(), self.level);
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
                nodes: core::array::from_fn(|_| Default::default()),
                prepared: Default::default(),
                count: 0,
                row: None,
                initial: Default::default(),
                log_cells: Default::default(),
                cells: None,
                edge: Default::default(),
                edge_limit: T::zero(),
                finest: [T::zero(); D],
                limits: Default::default(),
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
        let Discrete { nodes, pairs, lattice, .. } = chain;
        check_capacity("nodes", nodes.len(), X::STATES)?;
        (self.count, self.method, self.residual) = (nodes.len(), chain.method, chain.residual);
        self.is_simulated = chain.is_simulated;
        // A product of two entries must not be subnormal, or steps would slow down.
        self.transitions
            .fill(pairs.iter().copied().filter(|pair| T::of(pair.2).flushed() > T::zero()))?;
        // If every move is at least this likely, the weights that underflow are soon outweighed.
        let least = if T::LANES == 8 { 1e-30 } else { 1e-4 };
        self.needs_logs =
            pairs.iter().filter(|pair| pair.2 >= least).count() < nodes.len() * nodes.len();

        let step = Step::idle(&self.model, 0)?;
        for i in 0..self.edge.len() {
            let node = nodes.get(i).unwrap_or(&nodes[0]);
            (0..D).for_each(|d| self.nodes[d][i] = T::of(node.state[d]));
            (self.log_cells[i], self.edge[i]) = (T::of(node.log_cell), T::of(node.on_edge.into()));
            let parts = self.model.prepare(&step, self.node(i));
            self.prepared.iter_mut().zip(parts).for_each(|(column, part)| column[i] = part);
        }
        let edge_share: f64 = nodes.iter().filter(|n| n.on_edge).map(|n| n.share).sum();
        self.edge_limit = T::of(edge_share.sqrt().max(0.02));
        let mut strides = [0.0; D];
        if let Some(lattice) = lattice {
            strides.iter_mut().zip(lattice.strides()).for_each(|(own, stride)| *own = stride);
            self.cells = Some(Cells::new(lattice, M::STATE_DOMAINS));
        }
        self.finest = strides.map(|stride| T::of(0.05 * stride * stride));
        self.limits = self.find_limits();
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
