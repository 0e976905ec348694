//! A discretised model, and the steps on it that need not be fast.

use core::cell::Cell;

use super::start::Start;
use crate::chain::{Belief, Kernel, Transitions};
use crate::engine::{State, Tick, Typical};
use crate::grid::Grid;
use crate::grid::moves::evaluated::Mass;
use crate::grid::moves::outcomes::Outcomes;
use crate::model::{Array, Model, Simulate, Space, StateSpace, Step};
use crate::numeric::{Format, Isa, Lanes};
use crate::{Error, Number, Real};

/// What a step's weights do not show of its health.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(4))]
pub(crate) struct Marks {
    /// The start or the move reaches beyond the nodes.
    pub escaped: bool,
    pub surprised: bool,
    pub imprecise: bool,
    /// The model starts from a known state, which is no collapse.
    pub known: bool,
}

/// A belief, with its step's data if the transitions depend on them.
#[derive(Clone, Debug)]
pub(crate) struct Slice<M: Model, C> {
    pub belief: Belief<C>,
    pub step: Option<Step<M>>,
    /// The latest mean, about which the next step takes its moments.
    pub centre: M::State,
    pub marks: Marks,
    pub typical: Typical<M::Real>,
}

impl<M: Model, C: Default> Default for Slice<M, C> {
    fn default() -> Self {
        let (belief, marks, typical) = Default::default();
        Self { belief, step: None, centre: Array::repeat(Number::of(0.0)), marks, typical }
    }
}

impl<M: Model, C: Clone> State for Slice<M, C> {}

impl<M: Model, X: Transitions<Real = M::Real>> Grid<M, X> {
    /// Whether every state is a whole number, so that the chain is the model itself.
    pub(in crate::grid) const IS_FINITE: bool =
        crate::grid::whole_count(M::STATE_DOMAINS) == M::State::LEN;

    #[inline(always)]
    pub(in crate::grid) fn keeps_logs(&self) -> bool {
        Self::IS_FINITE && self.needs_logs
    }

    /// The blocks of lanes that can hold weight.
    #[inline(always)]
    pub(in crate::grid) fn blocks(&self) -> usize {
        let (lanes, all) = (<M::Real as Format>::LANES, self.edge.len());
        if Self::IS_FINITE {
            StateSpace::<M>::REGIMES.min(all).div_ceil(lanes)
        } else {
            all / lanes
        }
    }
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    /// The model.
    pub fn model(&self) -> &M {
        &self.model
    }

    /// The state at each node.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = [T; D]> {
        (0..self.count).map(|i| self.node(i))
    }

    /// Visits each possible move as `(origin, destination, probability)`. There are none to visit
    /// if the transitions change from step to step.
    pub fn for_each_move(&self, mut visit: impl FnMut(usize, usize, T)) {
        for j in 0..self.count {
            self.transitions.kernel().for_each_origin(j, |i, entry| visit(i, j, entry));
        }
    }

    /// The largest error in a whitened moment that [`MaxEntropy`](crate::grid::MaxEntropy) was asked to
    /// match: above 10⁻⁹ only if it fell back on its ridge. Zero for the other discretisers.
    pub fn moment_residual(&self) -> f64 {
        self.residual
    }

    #[inline(always)]
    pub(in crate::grid) fn node(&self, i: usize) -> [T; D] {
        core::array::from_fn(|d| self.nodes[d][i])
    }

    #[inline(always)]
    pub(in crate::grid) fn load<I: Isa>(&self, block: usize) -> [Lanes<T, I>; D] {
        let mut state = [Lanes::of(0.0); D];
        for d in 0..D {
            state[d] = Lanes::load(&self.nodes[d], block);
        }
        state
    }

    /// The first state's law over the nodes. It is marked if it reaches beyond them.
    pub(in crate::grid) fn start(&self, step: &Step<M>) -> Result<(X::Column, Marks), Error> {
        let count = |noise: &mut Outcomes| self.model.sample_initial::<T>(step, noise);
        let start = Start {
            normal: self.model.gaussian_initial(step).filter(|_| crate::grid::is_real::<M>()),
            log_density: &|state| self.model.known_initial_log_density(step, state),
            sample: &|noise| self.model.sample_initial::<T>(step, noise),
            node: &|i| self.node(i),
            log_cells: &self.log_cells,
            cells: self.cells.as_ref(),
            count: if const { Self::IS_FINITE } { Some(&count) } else { None },
        };
        let (mut weights, mut room): (X::Column, [X::Column; 3]) = Default::default();
        let is_imprecise = start
            .weigh(&mut weights[..self.count], room.each_mut().map(|own| &mut own[..self.count]))?;
        let summary = self.summary(&weights);
        let (known, escaped) = (self.is_collapsed(&summary), summary.edge > self.edge_limit);
        Ok((
            weights,
            Marks { known, escaped, imprecise: self.marks.imprecise || is_imprecise, ..self.marks },
        ))
    }

    /// Lends out the matrix that leads from the step `before` to `step`. If its rows are
    /// computed, `watch` is shown the mass of each.
    pub(in crate::grid) fn with_kernel<R>(
        &self,
        before: Option<&Step<M>>,
        step: Option<&Step<M>>,
        watch: &dyn Fn(usize, Mass<T>),
        borrower: impl FnOnce(&Kernel<'_, T>) -> R,
    ) -> R {
        match (self.row, before, step) {
            (Some(row), Some(before), Some(step)) => borrower(&Kernel::Rows {
                states: self.count,
                row: &|i, buffer| watch(i, row(self, before, step, i, buffer)),
            }),
            _ => borrower(&self.transitions.kernel()),
        }
    }

    /// Writes the prior at any step, by the general route.
    #[inline(never)]
    pub(in crate::grid) fn predict(
        &self,
        old: &Slice<M, X::Column>,
        new: &mut Slice<M, X::Column>,
        Tick { before, step }: Tick<'_, Step<M>>,
    ) -> Result<(), Error> {
        new.step = self.row.map(|_| step.clone());
        if step.index == 0 {
            (new.belief.prior, new.marks) =
                if self.row.is_some() { self.start(step)? } else { self.initial.clone() };
            return Ok(());
        }
        let weights = &old.belief.weights;
        let heavy =
            T::of(0.5) * weights.iter().fold(T::zero(), |most, &weight| most.at_least(weight));
        let log_volume = self.cells.as_ref().map_or(0.0, |cells| cells.log_volume);
        let [judged, rough, escaped] = [0.0; 3].map(Cell::new);
        let watch = |i: usize, mass: Mass<T>| {
            let add = |sum: &Cell<f64>| sum.set(sum.get() + weights[i].to_f64());
            if mass.is_nothing() {
                add(&escaped);
            } else if weights[i] >= heavy {
                add(&judged);
                if !mass.is_one(log_volume, if Self::IS_FINITE { 1e-4 } else { 0.25 }) {
                    add(&rough);
                }
            }
        };
        self.with_kernel(before, Some(step), &watch, |kernel| {
            kernel.push_at(self.level, weights, &mut new.belief.prior, &mut new.belief.weights);
        });
        if self.keeps_logs() {
            self.with_kernel(before, Some(step), &|_, _| (), |kernel| {
                new.belief.repair(kernel, &old.belief)
            });
        }
        let imprecise =
            self.marks.imprecise || escaped.get() > 0.02 || rough.get() > 0.3 * judged.get();
        new.marks = Marks { imprecise, escaped: escaped.get() > 0.5, ..self.marks };
        Ok(())
    }

    /// Makes the rest of a slice agree with its weights.
    pub(in crate::grid) fn complete(&self, slice: &mut Slice<M, X::Column>) {
        let belief = &mut slice.belief;
        belief.logs.iter_mut().zip(&*belief.weights).for_each(|(log, weight)| *log = weight.ln());
        slice.centre = self.summary(&belief.weights).mean;
    }

    /// Turns the `smoothed` weights of the `next` step into those of `slice`.
    pub(in crate::grid) fn trace_back(
        &self,
        slice: &Slice<M, X::Column>,
        next: &Slice<M, X::Column>,
        smoothed: &mut [T],
        scratch: &mut [X::Column; 3],
    ) {
        self.with_kernel(slice.step.as_ref(), next.step.as_ref(), &|_, _| (), |kernel| {
            slice.belief.trace_back(self.level, kernel, &next.belief, smoothed, scratch);
        });
    }
}
