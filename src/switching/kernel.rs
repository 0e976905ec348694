//! The usual step: every pair of regimes at once, with the new regime across SIMD lanes.

use core::array::from_fn;
use core::ops::Deref;

use super::SwitchingModel;
use super::belief::{Belief, PerRegime, Row, sum_over_origins};
use super::origin::{Origin, Past, Reader, Regime, weighted};
use super::tied::{Tied, is_tied, mix_tied};
use crate::numeric::matrix::dot;
use crate::numeric::{Isa, Lanes};
use crate::{Number, Real};

/// A model's pairs, laid out for the step that suits them.
#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant)]
pub(super) enum Tables<T: Real, const D: usize, const P: usize, const K: usize> {
    Tied(Tied<Row<T, K>, D, P, K>),
    Pairs([Origin<Row<T, K>, D, P>; K]),
    /// Magnitudes are read and the laws are not tied, so every step goes pair by pair.
    None,
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Tables<T, D, P, K> {
    pub fn new(model: &SwitchingModel<T, D, P, K>) -> Self {
        let centre = model.centre();
        if is_tied(&model.pairs) {
            let mut tied = Tied::blank();
            (0..K).for_each(|j| tied.set(j, &model.pairs, j, &centre));
            Self::Tied(tied)
        } else if model.reads_magnitudes() {
            Self::None
        } else {
            Self::Pairs(from_fn(|i| Origin::new(&model.pairs[i], &centre)))
        }
    }
}

/// One block of a single filter's regimes.
struct Regimes {
    block: usize,
    observed: bool,
}

impl<T: Real, I: Isa> Reader<T, I> for Regimes {
    #[inline(always)]
    fn of(&self, row: &[T]) -> Lanes<T, I> {
        Lanes::load(row, self.block)
    }

    #[inline(always)]
    fn either(&self, if_missing: &[T], if_observed: &[T]) -> Lanes<T, I> {
        self.of(if self.observed { if_observed } else { if_missing })
    }

    #[inline(always)]
    fn presence(&self) -> Lanes<T, I> {
        Lanes::splat(if self.observed { T::one() } else { T::zero() })
    }
}

/// Fills in the regimes of `new`, whose observation is `observed` whole or not at all.
#[inline(always)]
pub(super) fn advance<S: Real, I: Isa, const D: usize, const P: usize, const K: usize>(
    tables: &Tables<S, D, P, K>,
    old: &Belief<S, D, P, K>,
    new: &mut Belief<S, D, P, K>,
    observed: bool,
) {
    let zero = Lanes::<S, I>::of(0.0);
    let (mut before, mut now) = ([zero; P], [zero; P]);
    for p in 0..P {
        (before[p], now[p]) = (Lanes::splat(old.observation[p]), Lanes::splat(new.observation[p]));
    }
    let Belief { log_scale, scale, weights, mean, covariance, .. } = old;
    let past = Past { log_scale, scale, weights, mean, covariance, observation: before };
    for block in 0..K.div_ceil(S::LANES) {
        let (mut shares, reader) = ([zero; K], Regimes { block, observed });
        let (log_scale, scale, mean, covariance) = match tables {
            Tables::Tied(tied) => mix_tied(tied, &reader, &past, now, &mut shares),
            Tables::Pairs(origins) => mix_origins(origins, &reader, &past, now, &mut shares),
            Tables::None => return,
        };
        log_scale.store(&mut new.log_scale, block);
        scale.store(&mut new.scale, block);
        for i in 0..K {
            shares[i].store(&mut new.origins[i], block);
        }
        for a in 0..D {
            mean[a].store(&mut new.mean[a], block);
            for b in 0..a + 1 {
                covariance[a][b].store(&mut new.covariance[a][b], block);
            }
        }
    }
}

/// A new regime in each lane, from every old one. `shares` gets the probability of each origin. The
/// observation is zeros where it is missing.
#[inline(always)]
pub(super) fn mix_origins<T: Real, I: Isa, const D: usize, const P: usize, const K: usize>(
    origins: &[Origin<impl Deref<Target = [T]>, D, P>; K],
    reader: &impl Reader<T, I>,
    old: &Past<'_, impl PerRegime<T>, Lanes<T, I>, D, P>,
    now: [Lanes<T, I>; P],
    shares: &mut [Lanes<T, I>; K],
) -> Regime<Lanes<T, I>, D> {
    let (zero, before) = (Lanes::<T, I>::of(0.0), old.observation);
    let (presence, mut means) = (reader.presence(), [[zero; D]; K]);
    for i in 0..K {
        let origin = &origins[i];
        let mut surprise = [zero; P];
        shares[i] = reader.either(&origin.log_peak[0], &origin.log_peak[1]) + old.log_scale.of(i);
        for p in 0..P {
            let expected =
                weighted(&origin.lag[p], reader, &before, reader.of(&origin.expected[p]));
            surprise[p] = (-presence).mul_add(expected, now[p]);
            let distance = weighted(&origin.whitener[p][..p + 1], reader, &surprise, -zero);
            shares[i] = (-distance).mul_add(distance, shares[i]);
        }
        let mut state = [zero; D];
        for d in 0..D {
            state[d] = old.mean[d].of(i);
        }
        for d in 0..D {
            let mean =
                weighted(&origin.lagged_gain[d], reader, &before, reader.of(&origin.offset[d]));
            let mean = weighted(&origin.gain[d], reader, &surprise, mean);
            means[i][d] = weighted(&origin.matrix[d], reader, &state, mean);
        }
    }
    let (log_scale, scale) = sum_over_origins(shares, old.scale);

    let mut mean = [-zero; D];
    for i in 0..K {
        for d in 0..D {
            mean[d] = shares[i].mul_add(means[i][d], mean[d]);
        }
    }
    // About the new mean: the paper's second moments would cancel.
    let mut covariance = [[-zero; D]; D];
    for i in 0..K {
        let (origin, mut carried) = (&origins[i], [[zero; D]; D]);
        for a in 0..D {
            for b in 0..D {
                carried[a][b] = old.covariance[a.max(b)][a.min(b)].of(i);
            }
        }
        for a in 0..D {
            let (mut row, mut pushed) = ([zero; D], [zero; D]);
            for b in 0..D {
                row[b] = reader.of(&origin.matrix[a][b]);
            }
            for b in 0..D {
                pushed[b] = dot(&row, &carried[b]);
            }
            for b in 0..a + 1 {
                let own = weighted(
                    &origin.matrix[b],
                    reader,
                    &pushed,
                    reader.either(&origin.noise[0][a][b], &origin.noise[1][a][b]),
                );
                let spread = (means[i][a] - mean[a]).mul_add(means[i][b] - mean[b], own);
                covariance[a][b] = shares[i].mul_add(spread, covariance[a][b]);
            }
        }
    }
    (log_scale, scale, mean, covariance)
}
