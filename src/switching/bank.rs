//! Switching filters across lanes.

use alloc::vec;
use alloc::vec::Vec;
use core::array::from_fn;

use super::belief::{Belief, PerRegime};
use super::kernel::{Tables, mix_origins};
use super::origin::{Origin, Past, Reader};
use super::tied::{Tied, mix_tied};
use super::{SwitchingFilter, Transform};
use crate::bank::{Bankable, Taken, Tick, across, set_bits};
use crate::engine::Progress;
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

/// The pairs of a block's models, by new regime.
#[derive(Clone, Debug)]
enum Laws<T: Real, const D: usize, const P: usize, const K: usize> {
    /// The models are one, and tied. Its numbers are read from the first filter.
    Shared,
    Tied(Vec<Tied<Line<T>, D, P, K>>),
    Pairs(Vec<[Origin<Line<T>, D, P>; K]>),
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Laws<T, D, P, K> {
    /// Also returns one bit for each filter that these laws suit. The majority chooses the kind.
    fn new(filters: &[SwitchingFilter<T, D, P, K>]) -> (Self, u64) {
        let lanes = |suits: &dyn Fn(&SwitchingFilter<T, D, P, K>) -> bool| {
            filters.iter().rev().fold(0u64, |bits, filter| bits << 1 | u64::from(suits(filter)))
        };
        let tied = lanes(&|filter| matches!(filter.engine.tables, Tables::Tied(_)));
        let plain = lanes(&|filter| !filter.model().reads_magnitudes());
        let pairs = |lane: usize| (filters[lane].model().pairs(), filters[lane].model().centre());
        if tied != 0 && filters.iter().all(|filter| filter.model() == filters[0].model()) {
            (Self::Shared, tied)
        } else if tied.count_ones() >= plain.count_ones() {
            let mut laws = vec![Tied::blank(); K];
            for lane in set_bits(tied) {
                let (own, centre) = pairs(lane);
                (0..K).for_each(|j| laws[j].set(lane, own, j, &centre));
            }
            (Self::Tied(laws), tied)
        } else {
            let mut laws: Vec<[Origin<Line<T>, D, P>; K]> = vec![from_fn(|_| Origin::blank()); K];
            for lane in set_bits(plain) {
                let (own, centre) = pairs(lane);
                (0..K * K).for_each(|n| laws[n % K][n / K].set(lane, &own[n / K][n % K], &centre));
            }
            (Self::Pairs(laws), plain)
        }
    }
}

/// One regime of each instrument. Rows run across the instruments or, if `SHARED`, the regimes.
struct Instruments<T: Real, I: Isa, const SHARED: bool> {
    regime: usize,
    observed: LaneMask<T, I>,
}

impl<T: Real, I: Isa, const SHARED: bool> Reader<T, I> for Instruments<T, I, SHARED> {
    #[inline(always)]
    fn of(&self, row: &[T]) -> Lanes<T, I> {
        if SHARED { Lanes::splat(row[self.regime]) } else { Lanes::load(row, 0) }
    }

    #[inline(always)]
    fn either(&self, if_missing: &[T], if_observed: &[T]) -> Lanes<T, I> {
        Lanes::select(self.observed, self.of(if_observed), self.of(if_missing))
    }

    #[inline(always)]
    fn presence(&self) -> Lanes<T, I> {
        Lanes::select(self.observed, Lanes::of(1.0), Lanes::of(0.0))
    }
}

#[derive(Clone, Debug)]
pub struct Block<T: Real, const D: usize, const P: usize, const K: usize> {
    laws: Laws<T, D, P, K>,
    /// One bit for each filter that can step in its lane, and for each that can there miss a tick.
    suited: u64,
    unlagged: u64,
    transforms: Option<Vec<Transform>>,
    state_range: [[Line<T>; 2]; D],
    observation_range: [[Line<T>; 2]; P],
    /// The log-density at which a reading has no misfit.
    par: Line<T>,
    log_scale: Lines<T, K>,
    scale: Lines<T, K>,
    weights: Lines<T, K>,
    mean: [Lines<T, K>; D],
    covariance: [[Lines<T, K>; D]; D],
    observation: [Line<T>; P],
    total: Line<T>,
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Block<T, D, P, K> {
    /// Shows `visit` each number of a lane's state, beside the same number in a `belief`.
    fn pair_up(&self, belief: &mut Belief<T, D, P, K>, mut visit: impl FnMut(&Line<T>, &mut T)) {
        let lines = [&self.log_scale, &self.scale, &self.weights]
            .into_iter()
            .chain(&self.mean)
            .chain(self.covariance.as_flattened());
        let rows = [&mut belief.log_scale, &mut belief.scale, &mut belief.weights]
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
        let (laws, suited) = Laws::new(filters);
        let (transforms, blank): (Vec<_>, _) =
            (filters.iter().map(|filter| filter.model().transform).collect(), [Line::default(); K]);
        Block {
            laws,
            suited,
            unlagged: filters
                .iter()
                .rev()
                .fold(0, |bits, own| bits << 1 | u64::from(!own.engine.lagged)),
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
            par: line(&|Self { engine, .. }| {
                engine
                    .peaks
                    .iter()
                    .fold(-T::of(P as f64) - engine.dilution, |sum, &peak| sum + peak)
            }),
            log_scale: blank,
            scale: blank,
            weights: blank,
            mean: [blank; D],
            covariance: [[blank; D]; D],
            observation: [Line::default(); P],
            total: Line::default(),
        }
    }

    fn export(&self, block: &mut Self::Block, lane: usize) -> Option<Progress<T>> {
        let belief = self.track.latest();
        for j in 0..K {
            (block.log_scale[j][lane], block.scale[j][lane]) =
                (belief.log_scale[j], belief.scale[j]);
            block.weights[j][lane] = belief.weights[j];
            for a in 0..D {
                block.mean[a][j][lane] = belief.mean[a][j];
                (0..=a).for_each(|b| block.covariance[a][b][j][lane] = belief.covariance[a][b][j]);
            }
        }
        (0..P).for_each(|p| block.observation[p][lane] = belief.observation[p]);
        block.total[lane] = belief.total;
        let is_usual =
            block.suited >> lane & 1 == 1 && belief.gap.is_none() && !self.engine.imprecise;
        self.track.progress().filter(|_| is_usual)
    }

    fn import(&mut self, block: &Self::Block, lane: usize, progress: Progress<T>) {
        let belief = self.track.catch_up(progress);
        block.pair_up(belief, |line, value| *value = line[lane]);
        (belief.gap, belief.surprised) = (None, false);
    }

    #[inline(always)]
    fn advance<I: Isa>(
        filters: &[Self],
        block: &mut Self::Block,
        tick: &Tick<'_, T, P, 0>,
    ) -> Taken<T, I, D> {
        let zero = Lanes::<T, I>::of(0.0);
        let (mut now, mut before) = (across::<T, I, P>(tick.observations), [zero; P]);
        let (mut observed, mut missing) = (!zero.is_nan(), LaneMask::from_bits(block.unlagged));
        for p in 0..P {
            (observed, missing) = (observed & now[p].is_finite(), missing & now[p].is_nan());
            if let Some(transforms) = &block.transforms {
                let mut line = Line::default();
                line.set(now[p]);
                line.iter_mut().zip(transforms).for_each(|(y, transform)| *y = transform.apply(*y));
                now[p] = line.get();
            }
            let [low, high] = &block.observation_range[p];
            observed =
                observed & low.get().less_or_equal(now[p]) & now[p].less_or_equal(high.get());
            (now[p], before[p]) =
                (Lanes::select(observed, now[p], zero), block.observation[p].get());
        }
        let past = Past {
            log_scale: &block.log_scale,
            scale: &block.scale,
            weights: &block.weights,
            mean: &block.mean,
            covariance: &block.covariance,
            observation: before,
        };
        let (mut regimes, mut peak) =
            ([(zero, zero, [zero; D], [[zero; D]; D]); K], Lanes::of(f64::NEG_INFINITY));
        for j in 0..K {
            let (own, shares) =
                (Instruments::<T, I, false> { regime: j, observed }, &mut [zero; K]);
            regimes[j] = match (&block.laws, &filters[0].engine.tables) {
                (Laws::Shared, Tables::Tied(tied)) => {
                    let shared = Instruments::<T, I, true> { regime: j, observed };
                    mix_tied(tied, &shared, &past, now, shares)
                }
                (Laws::Shared, _) => unreachable!("a block is built again when a model changes"),
                (Laws::Tied(laws), _) => mix_tied(&laws[j], &own, &past, now, shares),
                (Laws::Pairs(laws), _) => mix_origins(&laws[j], &own, &past, now, shares),
            };
            peak = peak.at_least(regimes[j].0);
        }
        let mut ready = LaneMask::from_bits(tick.wanted) & (observed | missing);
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
        let log_density = Lanes::select(missing, zero, peak + (total / block.total.get()).ln());
        let misfit = Lanes::select(missing, zero, block.par.get() - log_density);
        let taken = Taken::new(tick, ready, mean, mirrored(covariance), (log_density, misfit));
        for (j, &(log_scale, scale, own, spread)) in regimes.iter().enumerate() {
            block.log_scale[j].set_where(taken.done, log_scale);
            block.scale[j].set_where(taken.done, scale);
            block.weights[j].set_where(taken.done, weights[j]);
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
