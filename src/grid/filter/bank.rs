//! Grid filters across lanes.

use alloc::{vec, vec::Vec};

use super::shared::{Moves, PerNode};
use crate::bank::{Bankable, Taken, Tick, across, set_bits};
use crate::chain::{Transitions, reliable};
use crate::dist::Draws;
use crate::engine::{Progress, Typical};
use crate::grid::GridFilter;
use crate::grid::recursion::misfit::sharpest;
use crate::grid::recursion::summary::{LONE_WEIGHT, add_spread, is_collapsed};
use crate::model::Totals;
use crate::model::{Lanewise, Prepared, Space, StateSpace, Step};
use crate::numeric::matrix::mirrored;
use crate::numeric::{Isa, LaneMask, Lanes, Line};
use crate::{Number, Real};

#[derive(Clone, Debug)]
pub struct Block<T: Real, const D: usize, const K: usize> {
    parameters: [Line<T>; K],
    edge_limit: Line<T>,
    /// The first node. Sums about it keep their digits far from zero.
    pivot: [Line<T>; D],
    finest: [Line<T>; D],
    typical: Line<T>,
    /// One bit for each filter that can step in its lane.
    suited: u64,
    states: [PerNode<T>; D],
    prepared: Prepared<PerNode<T>>,
    /// The nodes that are on the edge in some lane, and how far.
    edges: Vec<(usize, Line<T>)>,
    moves: Moves<T>,
    weights: Vec<Line<T>>,
    /// Room for each node's log-likelihood, which becomes its likelihood and then its weight.
    work: Vec<Line<T>>,
}

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize, const K: usize> GridFilter<M, X>
where
    M: Lanewise<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Parameters = [f64; K],
        >,
    X: Transitions<Real = T>,
{
    /// Whether a lane gives this filter's results, if the block's model is `shared`.
    fn suits_a_lane(&self, shared: &M) -> bool {
        let grid = &self.grid;
        if !M::HOMOGENEOUS || grid.keeps_logs() || grid.marks.imprecise {
            return false;
        }
        // Lanes compute in `T` what the filter computes once in `f64`, which may not be enough.
        let agrees = |step: Step<M>| {
            (0..grid.count).all(|i| {
                let (parameters, prepared) = (
                    grid.model.parameters().map(T::of),
                    grid.prepared.each_ref().map(|own| own[i]),
                );
                let lane: T = shared.observation_log_density_across(
                    parameters,
                    T::zero(),
                    step.input,
                    step.observation,
                    grid.node(i),
                    prepared,
                );
                let own = grid.log_likelihood(&step, i);
                lane == own || (lane - own).abs() <= T::of(2e-4) * (T::one() + own.abs())
            })
        };
        let drawn = |step| grid.drawn_step(&step, None, grid.count / 2, &mut Draws::new(0));
        M::READS_STEP
            || grid.model.equations_hash() == shared.equations_hash()
                && Step::plausible(&grid.model, 1).and_then(drawn).is_none_or(agrees)
    }
}

impl<M, X, T: Real, const D: usize, const P: usize, const U: usize, const K: usize>
    Bankable<T, D, P, U> for GridFilter<M, X>
where
    M: Lanewise<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Parameters = [f64; K],
        >,
    X: Transitions<Real = T>,
{
    type Block = Block<T, D, K>;

    fn block(filters: &[Self]) -> Self::Block {
        let line = |value: &dyn Fn(&Self) -> T| Line::from_values(filters.iter().map(value));
        let count = filters.iter().map(|filter| filter.grid.count).max().unwrap_or(0);
        let pivot = |filter: &Self, d: usize| filter.grid.nodes[d][0];
        let per_node = |column: &dyn Fn(&Self) -> &[T]| {
            PerNode::new(&filters.iter().map(|filter| &column(filter)[..count]).collect::<Vec<_>>())
        };
        let edges = (0..count).map(|j| (j, line(&|filter| filter.grid.edge[j])));
        let kernels: Vec<_> =
            filters.iter().map(|filter| filter.grid.transitions.kernel()).collect();
        Block {
            parameters: core::array::from_fn(|k| {
                line(&|filter| T::of(filter.grid.model.parameters()[k]))
            }),
            edge_limit: line(&|filter| filter.grid.edge_limit),
            pivot: core::array::from_fn(|d| line(&|filter| pivot(filter, d))),
            finest: core::array::from_fn(|d| line(&|filter| filter.grid.finest[d])),
            typical: Line::default(),
            suited: filters.iter().rev().fold(0, |bits, filter| {
                bits << 1 | u64::from(filter.suits_a_lane(&filters[0].grid.model))
            }),
            states: core::array::from_fn(|d| per_node(&|filter| &filter.grid.nodes[d])),
            prepared: core::array::from_fn(|k| per_node(&|filter| &filter.grid.prepared[k])),
            edges: edges.filter(|(_, edge)| edge.iter().any(|&edge| edge != T::zero())).collect(),
            moves: Moves::new(&kernels, count),
            work: vec![Line::default(); count],
            weights: vec![Line::default(); count],
        }
    }

    fn export(&self, block: &mut Self::Block, lane: usize) -> Option<Progress<T>> {
        let progress = self.track.progress().filter(|_| block.suited >> lane & 1 == 1)?;
        let latest = self.track.latest();
        block
            .weights
            .iter_mut()
            .zip(&*latest.belief.weights)
            .for_each(|(line, &weight)| line[lane] = weight);
        block.typical[lane] = latest.typical.0;
        Some(progress)
    }

    fn import(&mut self, block: &Self::Block, lane: usize, progress: Progress<T>) {
        let latest = self.track.catch_up(progress);
        let own = &mut latest.belief.weights;
        own.fill(T::zero());
        own.iter_mut().zip(&block.weights).for_each(|(weight, line)| *weight = line[lane]);
        (latest.centre, latest.marks) = (self.grid.summary(own).mean, self.grid.marks);
        latest.typical = Typical(block.typical[lane]);
    }

    #[inline(always)]
    fn advance<I: Isa>(
        filters: &[Self],
        block: &mut Self::Block,
        tick: &Tick<'_, T, P, U>,
    ) -> Taken<T, I, D> {
        let (zero, model) = (Lanes::<T, I>::of(0.0), &filters[0].grid.model);
        let mut ready = LaneMask::<T, I>::from_bits(tick.wanted);
        let mut ceiling = Line::<T>::default();
        // Time and inputs need the `f64` of each filter's own terms, so each weighs its own nodes.
        for lane in set_bits(if M::READS_STEP { tick.wanted } else { 0 }) {
            let grid = &filters[lane].grid;
            let Ok(step) = Step::new(
                &grid.model,
                tick.steps[lane],
                tick.observations[lane],
                tick.inputs[lane],
            ) else {
                ready = ready & !LaneMask::from_bits(1 << lane);
                continue;
            };
            ceiling[lane] = T::of(sharpest(&step.observation));
            for (n, nodes) in block.work.chunks_mut(T::LANES).enumerate() {
                let logs =
                    if step.is_observed() { grid.log_likelihoods::<I>(&step, n) } else { zero };
                for (node, &log) in nodes.iter_mut().zip(logs.as_slice()) {
                    node[lane] = log;
                }
            }
        }
        let parameters = lanes(&block.parameters);
        let (observation, input, mut observed) =
            (across::<T, I, P>(tick.observations), across(tick.inputs), zero.is_nan());
        for y in observation {
            (observed, ready) = (observed | !y.is_nan(), ready & (y.is_finite() | y.is_nan()));
        }

        // The sum is NaN if any term is, which spares a test of each.
        let (work, mut peak, mut sum) = (&mut block.work[..], Lanes::of(f64::NEG_INFINITY), zero);
        for (j, own) in work.iter_mut().enumerate() {
            if !M::READS_STEP {
                let (state, prepared) = (at(&block.states, j), at(&block.prepared, j));
                own.set(model.observation_log_density_across(
                    parameters,
                    zero,
                    input,
                    observation,
                    state,
                    prepared,
                ));
            }
            (peak, sum) = (peak.at_least(own.get()), sum + own.get());
        }
        ready = ready & !sum.is_nan();
        for own in work.iter_mut() {
            own.set((own.get() - peak).exp_weight());
        }
        block.moves.weigh::<I>(&block.weights, work);

        let (mut total, mut heaviest, mut edge, mut totals) = (zero, zero, zero, Totals::new());
        let pivot = lanes(&block.pivot);
        for (j, own) in work.iter().enumerate() {
            (total, heaviest) = (total + own.get(), heaviest.at_least(own.get()));
            totals.add::<StateSpace<M>>(own.get(), &at(&block.states, j), &pivot);
        }
        for (j, share) in &block.edges {
            edge = work[*j].get().mul_add(share.get(), edge);
        }
        let (inverse, mut covariance) = (total.recip(), [[zero; D]; D]);
        let mean = totals.mean::<StateSpace<M>>(inverse, &pivot);
        for (j, own) in work.iter_mut().enumerate() {
            let (weight, gap) =
                (own.get() * inverse, StateSpace::<M>::minus(&at(&block.states, j), &mean));
            add_spread(&mut covariance, weight, &gap);
            own.set(weight.flushed());
        }
        let log_density = Lanes::select(observed, peak + total.ln(), zero);
        if M::READS_STEP {
            ready = ready & peak.less_or_equal(ceiling.get());
        }
        let (typical, misfit) = Typical(block.typical.get()).guess(log_density, P);
        let fit = (log_density, Lanes::select(observed, misfit, zero));
        let mut taken = Taken::new(
            tick,
            ready & Lanes::splat(reliable()).less(total),
            mean,
            mirrored(covariance),
            fit,
        );
        block.typical.set_where(taken.done & observed, typical.0);
        let lone = Lanes::of(LONE_WEIGHT).less(heaviest * inverse);
        taken.warnings.collapsed =
            is_collapsed::<StateSpace<M>, _, D>(lone, &covariance, &lanes(&block.finest)).bits();
        taken.warnings.out_of_range = block.edge_limit.get().less(edge * inverse).bits();
        if taken.done.count() as usize != filters.len() {
            for (new, old) in work.iter_mut().zip(&block.weights) {
                new.set_where(!taken.done, old.get());
            }
        }
        core::mem::swap(&mut block.weights, &mut block.work);
        taken
    }
}

#[inline(always)]
fn lanes<T: Real, I: Isa, const N: usize>(lines: &[Line<T>; N]) -> [Lanes<T, I>; N] {
    let mut lanes = [Lanes::of(0.0); N];
    for k in 0..N {
        lanes[k] = lines[k].get();
    }
    lanes
}

#[inline(always)]
fn at<T: Real, I: Isa, const N: usize>(columns: &[PerNode<T>; N], node: usize) -> [Lanes<T, I>; N] {
    let mut lanes = [Lanes::of(0.0); N];
    for k in 0..N {
        lanes[k] = columns[k].get(node);
    }
    lanes
}
