//! The usual step: every pair of regimes at once, with the new regime across SIMD lanes.

use core::array::from_fn;
use core::ops::{Deref, DerefMut};

use super::belief::{Belief, PerRegime, Row, rows, sum_over_origins};
use super::tied::{Tied, is_tied, mix_tied};
use super::{Pair, SwitchingModel};
use crate::dist::HALF_LN_TAU;
use crate::numeric::matrix::{add_product, affine, array, dot, product, transpose};
use crate::numeric::{Isa, Lanes, Ldl};
use crate::{Number, Real};

/// The pairs that start in one regime. They are rewritten around the observation's surprise
/// `r = y' - D y - d`, so that `x' = F x + (B + C D) y + (h + C d) + C r`, and a missing `y'` is `r = 0`.
#[derive(Clone, Debug)]
pub(super) struct Origin<R, const D: usize, const P: usize> {
    lag: [[R; P]; P],
    pub expected: [R; P],
    /// Lower triangular, and such that `|whitener r|²` is `rᵀ Λ⁻¹ r / 2`.
    pub whitener: [[R; P]; P],
    pub matrix: [[R; D]; D],
    pub lagged_gain: [[R; P]; D],
    pub gain: [[R; P]; D],
    pub offset: [R; D],
    /// These two are for a missing observation, then for one that is there.
    pub log_peak: [R; 2],
    pub noise: [[[R; D]; D]; 2],
}

impl<R: DerefMut<Target = [T]> + Default, T: Real, const D: usize, const P: usize> Origin<R, D, P> {
    pub fn new(pairs: &[Pair<D, P>], centre: &([f64; D], [f64; P])) -> Self {
        let mut origin = Self::blank();
        pairs.iter().enumerate().for_each(|(j, pair)| origin.set(j, pair, centre));
        origin
    }

    /// Every lane is a pair that never happens.
    pub fn blank() -> Self {
        let mut origin = Self {
            lag: from_fn(|_| rows()),
            expected: rows(),
            whitener: from_fn(|_| rows()),
            matrix: from_fn(|_| rows()),
            lagged_gain: from_fn(|_| rows()),
            gain: from_fn(|_| rows()),
            offset: rows(),
            log_peak: rows(),
            noise: from_fn(|_| from_fn(|_| rows())),
        };
        origin.log_peak.iter_mut().for_each(|row| row.fill(T::of(f64::NEG_INFINITY)));
        origin
    }

    /// The offsets make up for the rounding of the coefficients at the `centre` of the states and the
    /// observations. Far from zero, that would be a bias.
    pub fn set(&mut self, j: usize, pair: &Pair<D, P>, (x, y): &([f64; D], [f64; P])) {
        type S = f64;
        let Pair { probability, observation, state, lagged_gain, gain, .. } = pair;
        let put = |rows: &mut [R], values: &[f64]| {
            rows.iter_mut().zip(values).for_each(|(row, &value)| row[j] = T::of(value));
        };
        let factor = Ldl::new(&observation.covariance);
        let inverse = array![P, P; p, q => f64::from(p == q)].map(|unit| factor.decorrelate(&unit));
        let whitener =
            array![P, P; p, q => inverse[q][p] * Number::sqrt(0.5 * factor.inverse_pivots[p])];
        let log_peak = -0.5 * factor.ln_determinant() - HALF_LN_TAU * P as f64;
        let unseen = add_product(
            &pair.given_surprise(&[f64::NAN; P]).state.covariance,
            &product(gain, &observation.covariance),
            &transpose(gain),
        );
        let lagged_gain = add_product(lagged_gain, gain, &observation.matrix);
        let lost = |value: f64| value - T::of(value).to_f64();
        let expected = affine(&observation.matrix.map(|row| row.map(lost)), y, &observation.offset);
        let offset = affine(gain, &observation.offset, &state.offset);
        let offset = affine(&state.matrix.map(|row| row.map(lost)), x, &offset);
        let offset = affine(&lagged_gain.map(|row| row.map(lost)), y, &offset);

        put(self.lag.as_flattened_mut(), observation.matrix.as_flattened());
        put(&mut self.expected, &expected);
        put(self.whitener.as_flattened_mut(), whitener.as_flattened());
        put(self.matrix.as_flattened_mut(), state.matrix.as_flattened());
        put(self.lagged_gain.as_flattened_mut(), lagged_gain.as_flattened());
        put(self.gain.as_flattened_mut(), gain.as_flattened());
        put(&mut self.offset, &offset);
        put(&mut self.log_peak, &[0.0, log_peak].map(|peak| peak + Number::ln(*probability)));
        put(self.noise[0].as_flattened_mut(), unseen.as_flattened());
        put(self.noise[1].as_flattened_mut(), state.covariance.as_flattened());
    }
}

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

/// How a row of coefficients reaches the lanes, and which of them have an observation.
pub(super) trait Reader<T: Real, I: Isa> {
    fn of(&self, row: &[T]) -> Lanes<T, I>;

    fn either(&self, if_missing: &[T], if_observed: &[T]) -> Lanes<T, I>;

    /// 1 where there is an observation, and 0 elsewhere.
    fn presence(&self) -> Lanes<T, I>;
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

/// The old regimes. `Q` holds one number for each.
pub(super) struct Past<'a, Q, S, const D: usize, const P: usize> {
    pub log_scale: &'a Q,
    pub scale: &'a Q,
    pub weights: &'a Q,
    pub mean: &'a [Q; D],
    pub covariance: &'a [[Q; D]; D],
    pub observation: [S; P],
}

/// A regime's `log_scale`, `scale`, mean, and the lower triangle of its covariance.
pub(super) type Regime<S, const D: usize> = (S, S, [S; D], [[S; D]; D]);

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

/// `sum + Σ coefficients[n] values[n]`, over the length of `coefficients`.
#[inline(always)]
pub(super) fn weighted<T: Real, I: Isa>(
    coefficients: &[impl Deref<Target = [T]>],
    reader: &impl Reader<T, I>,
    values: &[Lanes<T, I>],
    mut sum: Lanes<T, I>,
) -> Lanes<T, I> {
    for n in 0..coefficients.len() {
        sum = reader.of(&coefficients[n]).mul_add(values[n], sum);
    }
    sum
}
