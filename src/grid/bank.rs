//! Grid filters across lanes.

use alloc::{vec, vec::Vec};

use super::GridFilter;
use crate::bank::{Bankable, Taken, Tick, across};
use crate::chain::{Transitions, reliable};
use crate::model::{Lanewise, Prepared, Step};
use crate::numeric::matrix::mirrored;
use crate::numeric::{Isa, LaneMask, Lanes, Line};
use crate::{Number, Real};

#[derive(Clone, Debug)]
pub struct Block<T: Real, const D: usize, const K: usize> {
    parameters: [Line<T>; K],
    edge_limit: Line<T>,
    nodes: Vec<Node<T, D>>,
    /// By destination: the band of origins that reach it in any lane.
    moves: Vec<Line<T>>,
    weights: Vec<Line<T>>,
}

#[derive(Clone, Debug)]
struct Node<T: Real, const D: usize> {
    state: [Line<T>; D],
    prepared: Prepared<Line<T>>,
    edge: Line<T>,
    /// Room for a step's work.
    log: Line<T>,
    weight: Line<T>,
    origins: (usize, usize),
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
        let (count, mut moves) =
            (filters.iter().map(|filter| filter.grid.count).max().unwrap_or(0), vec![]);
        let node = |j: usize| {
            let (mut column, mut band) = (vec![Line::default(); count], (count, 0));
            for (lane, filter) in filters.iter().enumerate() {
                filter.grid.transitions.kernel().for_each_origin(j, |i, entry| {
                    column[i][lane] = entry;
                    band = (band.0.min(i), band.1.max(i + 1));
                });
            }
            let origins = (band.0.min(band.1), band.1);
            moves.extend_from_slice(&column[origins.0..origins.1]);
            let state = core::array::from_fn(|d| line(&|filter| filter.grid.nodes[d][j]));
            Node {
                state,
                prepared: core::array::from_fn(|k| line(&|filter| filter.grid.prepared[k][j])),
                edge: line(&|filter| filter.grid.edge[j]),
                log: Line::default(),
                weight: Line::default(),
                origins,
            }
        };
        Block {
            parameters: core::array::from_fn(|k| {
                line(&|filter| T::of(filter.grid.model.parameters()[k]))
            }),
            edge_limit: line(&|filter| filter.grid.edge_limit),
            nodes: (0..count).map(node).collect(),
            moves,
            weights: vec![Line::default(); count],
        }
    }

    fn export(&self, block: &mut Self::Block, lane: usize) -> bool {
        let own = &self.slices.at(self.steps - 1).belief.weights;
        block.weights.iter_mut().zip(&**own).for_each(|(line, &weight)| line[lane] = weight);
        M::HOMOGENEOUS
    }

    fn import(&mut self, block: &Self::Block, lane: usize, steps: u64, log_likelihood: f64) {
        let own = &mut self.slices.at_mut(steps - 1).belief.weights;
        own.fill(T::zero());
        own.iter_mut().zip(&block.weights).for_each(|(weight, line)| *weight = line[lane]);
        let centre = |d: usize| crate::numeric::matrix::dot(own, &self.grid.nodes[d]);
        self.slices.at_mut(steps - 1).centre = core::array::from_fn(centre);
        (self.steps, self.log_likelihood) = (steps, log_likelihood);
    }

    #[inline(always)]
    fn advance<I: Isa>(
        filters: &[Self],
        block: &mut Self::Block,
        tick: &Tick<'_, T, P, U>,
    ) -> Taken<T, I, D> {
        let (zero, model) = (Lanes::<T, I>::of(0.0), &filters[0].grid.model);
        let (mut ready, mut time) = (LaneMask::<T, I>::from_bits(tick.wanted), Line::default());
        if M::READS_STEP {
            for (lane, filter) in filters.iter().enumerate() {
                let step = Step::new(
                    &filter.grid.model,
                    tick.steps[lane],
                    tick.observations[lane],
                    tick.inputs[lane],
                );
                ready = ready & !LaneMask::from_bits(u64::from(step.is_err()) << lane);
                time[lane] = T::of(tick.steps[lane] as f64);
            }
        }
        let parameters = lanes(&block.parameters);
        let (observation, input, mut observed) =
            (across::<T, I, P>(tick.observations), across(tick.inputs), zero.is_nan());
        for y in observation {
            (observed, ready) = (observed | !y.is_nan(), ready & (y.is_finite() | y.is_nan()));
        }

        let (mut peak, mut moves) = (Lanes::of(f64::NEG_INFINITY), &block.moves[..]);
        for node in &mut block.nodes {
            let log = model.observation_log_density_across(
                parameters,
                time.get(),
                input,
                observation,
                lanes(&node.state),
                lanes(&node.prepared),
            );
            let (own, rest) = moves.split_at(node.origins.1 - node.origins.0);
            let mut prior = zero;
            for (entry, weight) in own.iter().zip(&block.weights[node.origins.0..]) {
                prior = entry.get::<I>().mul_add(weight.get(), prior);
            }
            node.log.set(log);
            node.weight.set(prior.flushed());
            (peak, ready, moves) = (peak.at_least(log), ready & !log.is_nan(), rest);
        }
        let (mut total, mut heaviest, mut edge, mut mean) = (zero, zero, zero, [zero; D]);
        for node in &mut block.nodes {
            let weight = node.weight.get() * (node.log.get() - peak).exp_weight();
            node.weight.set(weight);
            (total, heaviest, edge) =
                (total + weight, heaviest.at_least(weight), weight.mul_add(node.edge.get(), edge));
            for d in 0..D {
                mean[d] = weight.mul_add(node.state[d].get(), mean[d]);
            }
        }
        let (inverse, mut covariance) = (total.recip(), [[zero; D]; D]);
        for d in 0..D {
            mean[d] *= inverse;
        }
        for node in &block.nodes {
            let (weight, mut gap) = (node.weight.get() * inverse, lanes(&node.state));
            for i in 0..D {
                gap[i] -= mean[i];
                for j in 0..i + 1 {
                    covariance[i][j] = (weight * gap[i]).mul_add(gap[j], covariance[i][j]);
                }
            }
        }
        let log_density = Lanes::select(observed, peak + total.ln(), zero);
        let mut taken = Taken::new(
            ready & Lanes::splat(reliable()).less(total),
            mean,
            mirrored(covariance),
            log_density,
        );
        taken.warnings.collapsed =
            Lanes::of(super::engine::LONE_WEIGHT).less(heaviest * inverse).bits();
        taken.warnings.out_of_range = block.edge_limit.get().less(edge * inverse).bits();
        for (line, node) in block.weights.iter_mut().zip(&block.nodes) {
            line.set_where(taken.done, (node.weight.get() * inverse).flushed());
        }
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
