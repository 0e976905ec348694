//! Moving and weighing the particles of a cloud.

use core::ops::Range;

use crate::dist::Draws;
use crate::model::{Layout, With, select};
use crate::numeric::{Column, Isa, Lanes, Storage};
use crate::particle::cloud::weights::Weights;
use crate::particle::cloud::{Cloud, TILE};
use crate::{Mask, Number, Real};

/// What one step does to each particle, whose numbers have the layout `X`.
pub(crate) trait Mutation<T: Real, X: Layout> {
    /// Whether a first step has old particles too. Otherwise they are all zeros.
    const INHERITS: bool = false;

    /// Whether [`weigh`](Self::weigh) adds to the log-weight. It has a loop of its own, because the
    /// processor overlaps two short chains of operations better than one long one.
    const WEIGHS_APART: bool = false;

    /// Whether this is an auxiliary filter.
    #[inline(always)]
    fn looks_ahead(&self) -> bool {
        false
    }

    /// Whether the look ahead may be far too sharp, as one from a single point is.
    #[inline(always)]
    fn is_rough(&self) -> bool {
        true
    }

    /// Roughly the log-density of the coming observation, given a particle of the old cloud.
    #[inline(always)]
    fn look_ahead<I: Isa>(&self, _: &With<X, Lanes<T, I>>) -> Lanes<T, I> {
        Lanes::of(0.0)
    }

    /// The new particle, and what to add to its log-weight.
    fn advance<I: Isa>(
        &self,
        particle: &With<X, Lanes<T, I>>,
        draws: &mut Draws,
    ) -> (With<X, Lanes<T, I>>, Lanes<T, I>);

    /// What else to add to the new particle's log-weight.
    #[inline(always)]
    fn weigh<I: Isa>(&self, _: &With<X, Lanes<T, I>>) -> Lanes<T, I> {
        Lanes::of(-0.0)
    }
}

/// Writes the `adjustments`, and into `first_stage` the weights times their exponentials.
#[inline(always)]
pub(crate) fn look_ahead<T: Real, X: Layout, I: Isa, const N: usize, S: Storage>(
    old: &Cloud<T, X, N, S>,
    mutation: &impl Mutation<T, X>,
    adjustments: &mut [T],
    first_stage: &mut [T],
) -> Weights {
    /// An adjustment is only a guess, so it may not rule a particle out.
    const FLOOR: f64 = -30.0;
    /// No rough adjustment falls below this share of their mean, which bounds the weight that a child
    /// of a slighted parent can get.
    const DEFENCE: f64 = 0.25;
    let (lowest, blocks) = (Lanes::<T, I>::splat(-T::MAX), N.div_ceil(T::LANES));
    let mut best = lowest;
    for block in 0..blocks {
        let adjustment = mutation.look_ahead::<I>(&old.load::<I>(block));
        let counts =
            adjustment.is_finite() & Lanes::<T, I>::load(&old.log_weights, block).is_finite();
        let adjustment = Lanes::select(counts, adjustment, lowest);
        adjustment.store(adjustments, block);
        best = best.at_least(adjustment);
    }
    let (best, old_peak) = (Lanes::splat(best.largest()), Lanes::of(old.weights.peak));
    let (mut floor, mut weights) = (FLOOR, Weights::equal(0));
    // A rough adjustment takes two rounds: the first finds its mean, and so the floor.
    for round in usize::from(!mutation.is_rough())..2 {
        weights = Weights::equal(0);
        for first in (0..blocks).step_by(TILE / T::LANES) {
            let (mut total, mut squares) = (Lanes::<T, I>::of(0.0), Lanes::<T, I>::of(0.0));
            for block in first..blocks.min(first + TILE / T::LANES) {
                let adjustment =
                    (Lanes::load(adjustments, block) - best).at_least(Lanes::of(floor));
                let weight =
                    (Lanes::load(&old.log_weights, block) - old_peak + adjustment).exp_weight();
                if round == 1 {
                    adjustment.store(adjustments, block);
                    weight.store(first_stage, block);
                }
                (total, squares) = (total + weight, weight.mul_add(weight, squares));
            }
            weights.total += total.sum().to_f64();
            weights.total_of_squares += squares.sum().to_f64();
        }
        floor = Number::ln(DEFENCE * weights.total / old.weights.total).max(FLOOR);
    }
    weights
}

/// A dead particle stays dead, whatever its gain.
#[inline(always)]
fn add<S: Number>(log_weight: S, gain: S) -> S {
    S::select(log_weight.equals(S::of(f64::NEG_INFINITY)), log_weight, log_weight + gain)
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Cloud<T, X, N, S> {
    /// Writes these blocks from the `old` cloud. Returns their largest log-weight, or NaN if any is.
    /// `priors` is room for the log-weights before they are weighed.
    #[inline(always)]
    pub(crate) fn move_and_weigh<K: Mutation<T, X>, I: Isa>(
        &mut self,
        mutation: &K,
        old: Option<&Self>,
        (adjustments, priors): (Option<&[T]>, &mut Column<T, N, S>),
        blocks: Range<usize>,
        draws: &mut Draws,
    ) -> T {
        let (zero, dead) = (Lanes::<T, I>::of(0.0), Lanes::of(f64::NEG_INFINITY));
        let (mut peak, mut sum, resampled) = (dead, zero, self.resampled);
        let old_peak = Lanes::of(old.map_or(0.0, |old| old.weights.peak));
        let (first, end) = (blocks.start, blocks.end.min(N.div_ceil(T::LANES)));
        for block in first..end {
            let mut log_weight = match N % T::LANES {
                0 => zero,
                _ => Lanes::select(Lanes::first(N - block * T::LANES), zero, dead),
            };
            let particle = match old {
                Some(old) if resampled => {
                    let ancestors = &self.ancestors[block * T::LANES..];
                    if let Some(adjustments) = adjustments.filter(|_| mutation.looks_ahead()) {
                        log_weight -= Lanes::gather(adjustments, ancestors);
                    }
                    old.gather::<I>(ancestors)
                }
                Some(old) => {
                    log_weight = Lanes::load(&old.log_weights, block) - old_peak;
                    old.load::<I>(block)
                }
                None => X::zeros(),
            };
            let (particle, gain) = mutation.advance::<I>(&particle, draws);
            self.store::<I>(block, &particle);
            add(log_weight, gain).store(priors, block);
        }
        for block in first..end {
            let mut log_weight = Lanes::<T, I>::load(priors, block);
            if K::WEIGHS_APART {
                log_weight += mutation.weigh::<I>(&self.load::<I>(block));
            }
            log_weight.store(&mut self.log_weights, block);
            peak = peak.at_least(log_weight);
            sum += match N % T::LANES {
                0 => log_weight,
                _ => Lanes::select(Lanes::first(N - block * T::LANES), log_weight, zero),
            };
        }
        // Deaths and NaN are rare, and any of them shows in the sum. Only then are they looked for.
        let padded = usize::from(end * T::LANES > N);
        let (start, mut any_nan) =
            (if sum.is_finite().all() { end - padded } else { first }, zero.is_nan());
        for block in start..end {
            let was_dead = Lanes::load(priors, block).equals(dead);
            let log_weight = Lanes::select(was_dead, dead, Lanes::load(&self.log_weights, block));
            log_weight.store(&mut self.log_weights, block);
            self.store::<I>(
                block,
                &select::<X, _>(log_weight.equals(dead), &X::zeros(), self.load::<I>(block)),
            );
            any_nan = any_nan | log_weight.is_nan();
        }
        if any_nan.any() { T::of(f64::NAN) } else { peak.largest() }
    }
}
