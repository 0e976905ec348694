//! Switching filters across lanes.

use alloc::{vec, vec::Vec};
use core::array::from_fn;

use super::belief::{Belief, PerRegime};
use super::kernel::{Origin, Past, mix_origins};
use super::{SwitchingFilter, Transform};
use crate::bank::{Bankable, Taken, Tick, across};
use crate::model::Health;
use crate::numeric::matrix::mirrored;
use crate::numeric::{Isa, LaneMask, Lanes, Line};
use crate::{Number, Real};

type Lines<T, const K: usize> = [Line<T>; K];

impl<T: Real, const K: usize> PerRegime<T> for Lines<T, K> {
    #[inline(always)]
    fn of<I: Isa>(&self, regime: usize) -> Lanes<T, I> {
        self[regime].get()
    }
}

#[derive(Clone, Debug)]
pub struct Block<T: Real, const D: usize, const P: usize, const K: usize> {
    /// By new regime, then by old.
    pairs: Vec<[Origin<Line<T>, D, P>; K]>,
    transforms: Option<Vec<Transform>>,
    state_range: [[Line<T>; 2]; D],
    observation_range: [[Line<T>; 2]; P],
    /// The log-density below which a reading is a surprise.
    floor: Line<T>,
    log_scale: Lines<T, K>,
    scale: Lines<T, K>,
    mean: [Lines<T, K>; D],
    covariance: [[Lines<T, K>; D]; D],
    observation: [Line<T>; P],
    total: Line<T>,
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Block<T, D, P, K> {
    /// Shows `visit` each number of a lane's state, beside the same number in a `belief`.
    fn pair_up(&self, belief: &mut Belief<T, D, P, K>, mut visit: impl FnMut(&Line<T>, &mut T)) {
        let lines = [&self.log_scale, &self.scale]
            .into_iter()
            .chain(&self.mean)
            .chain(self.covariance.as_flattened());
        let rows = [&mut belief.log_scale, &mut belief.scale]
            .into_iter()
            .chain(&mut belief.mean)
            .chain(belief.covariance.as_flattened_mut());
        lines.zip(rows).for_each(|(lines, row)| (0..K).for_each(|j| visit(&lines[j], &mut row[j])));
        (0..P).for_each(|p| visit(&self.observation[p], &mut belief.observation[p]));
        visit(&self.total, &mut belief.total);
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Bankable<T, D, P, 0>
    for SwitchingFilter<T, D, P, K>
{
    type Block = Block<T, D, P, K>;

    fn block(filters: &[Self]) -> Self::Block {
        let line = |value: &dyn Fn(&Self) -> T| Line::from_values(filters.iter().map(value));
        let mut pairs: Vec<[Origin<Line<T>, D, P>; K]> = vec![from_fn(|_| Origin::blank()); K];
        for (lane, filter) in filters.iter().enumerate() {
            let (own, centre) = (filter.model().pairs(), filter.model().centre());
            (0..K * K).for_each(|n| pairs[n % K][n / K].set(lane, &own[n / K][n % K], &centre));
        }
        let (transforms, blank): (Vec<_>, _) =
            (filters.iter().map(|filter| filter.model().transform).collect(), [Line::default(); K]);
        Block {
            pairs,
            transforms: transforms
                .iter()
                .any(|&transform| transform != Transform::Identity)
                .then_some(transforms),
            state_range: from_fn(|d| {
                from_fn(|end| line(&|filter| filter.engine.state_range[d][end]))
            }),
            observation_range: from_fn(|p| {
                from_fn(|end| line(&|filter| filter.engine.observation_range[p][end]))
            }),
            floor: line(&|filter| {
                T::of(filter.engine.peaks.iter().sum::<f64>() - 0.5 * Health::SURPRISE)
            }),
            log_scale: blank,
            scale: blank,
            mean: [blank; D],
            covariance: [[blank; D]; D],
            observation: [Line::default(); P],
            total: Line::default(),
        }
    }

    fn export(&self, block: &mut Self::Block, lane: usize) -> bool {
        let belief = self.beliefs.at(self.steps - 1);
        for j in 0..K {
            (block.log_scale[j][lane], block.scale[j][lane]) =
                (belief.log_scale[j], belief.scale[j]);
            for a in 0..D {
                block.mean[a][j][lane] = belief.mean[a][j];
                (0..=a).for_each(|b| block.covariance[a][b][j][lane] = belief.covariance[a][b][j]);
            }
        }
        (0..P).for_each(|p| block.observation[p][lane] = belief.observation[p]);
        block.total[lane] = belief.total;
        belief.gap.is_none() && belief.shock.is_none() && !self.engine.imprecise
    }

    fn import(&mut self, block: &Self::Block, lane: usize, steps: u64, log_likelihood: f64) {
        let belief = self.beliefs.at_mut(steps - 1);
        block.pair_up(belief, |line, value| *value = line[lane]);
        (0..K).for_each(|j| {
            belief.weights[j] = (belief.log_scale[j].exp() * belief.scale[j]).flushed()
        });
        (belief.gap, belief.shock, belief.surprised) = (None, None, false);
        (self.steps, self.log_likelihood) = (steps, log_likelihood);
    }

    #[inline(always)]
    fn advance<I: Isa>(
        _: &[Self],
        block: &mut Self::Block,
        tick: &Tick<'_, T, P, 0>,
    ) -> Taken<T, I, D> {
        let (zero, mut ready) = (Lanes::<T, I>::of(0.0), LaneMask::<T, I>::from_bits(tick.wanted));
        let (mut now, mut before) = (across::<T, I, P>(tick.observations), [zero; P]);
        for p in 0..P {
            ready = ready & now[p].is_finite();
            for (y, transform) in
                now[p].as_mut_slice().iter_mut().zip(block.transforms.iter().flatten())
            {
                *y = transform.apply(*y);
            }
            let [low, high] = &block.observation_range[p];
            ready = ready & low.get().less_or_equal(now[p]) & now[p].less_or_equal(high.get());
            before[p] = block.observation[p].get();
        }
        let past = Past {
            log_scale: &block.log_scale,
            scale: &block.scale,
            mean: &block.mean,
            covariance: &block.covariance,
            observation: before,
        };
        let (mut regimes, mut peak) =
            ([(zero, zero, [zero; D], [[zero; D]; D]); K], Lanes::of(f64::NEG_INFINITY));
        for j in 0..K {
            regimes[j] = mix_origins(&block.pairs[j], 0, &past, (now, true), &mut [zero; K]);
            peak = peak.at_least(regimes[j].0);
        }
        let (mut weights, mut total, mut mean, mut covariance) =
            ([zero; K], zero, [zero; D], [[zero; D]; D]);
        for (j, (log_scale, scale, own, spread)) in regimes.iter_mut().enumerate() {
            *log_scale -= peak;
            weights[j] = log_scale.exp_weight() * *scale;
            total += weights[j];
            for d in 0..D {
                let (low, high) = (block.state_range[d][0].get(), block.state_range[d][1].get());
                own[d] = own[d].at_least(low).at_most(high);
                ready = ready & spread[d][d].less_or_equal((high - low) * (high - low));
                mean[d] = weights[j].mul_add(own[d], mean[d]);
            }
        }
        let inverse = total.recip();
        for a in 0..D {
            mean[a] *= inverse;
            for b in 0..a + 1 {
                for (j, (_, _, own, spread)) in regimes.iter().enumerate() {
                    covariance[a][b] = weights[j].mul_add(
                        (own[a] - mean[a]).mul_add(own[b] - mean[b], spread[a][b]),
                        covariance[a][b],
                    );
                }
                covariance[a][b] *= inverse;
            }
        }
        let log_density = peak + (total / block.total.get()).ln();
        ready = ready & block.floor.get().less(log_density);
        let taken = Taken::new(ready, mean, mirrored(covariance), log_density);
        for (j, &(log_scale, scale, own, spread)) in regimes.iter().enumerate() {
            block.log_scale[j].set_where(taken.done, log_scale);
            block.scale[j].set_where(taken.done, scale);
            for a in 0..D {
                block.mean[a][j].set_where(taken.done, own[a]);
                for b in 0..a + 1 {
                    block.covariance[a][b][j].set_where(taken.done, spread[a][b]);
                }
            }
        }
        for p in 0..P {
            block.observation[p].set_where(taken.done, now[p]);
        }
        block.total.set_where(taken.done, total);
        taken
    }
}
