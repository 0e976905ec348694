//! The usual step: every pair of regimes at once, with the new regime across SIMD lanes.

use core::array::from_fn;
use core::ops::{Deref, DerefMut};

use super::Pair;
use super::belief::{Belief, PerRegime, Row, rows, sum_over_origins};
use crate::dist::HALF_LN_TAU;
use crate::numeric::matrix::{add_product, affine, array, dot, product, transpose};
use crate::numeric::{Isa, Lanes, Ldl};
use crate::{Number, Real};

/// The pairs that start in one regime. They are rewritten around the observation's surprise
/// `r = y' - D y - d`, so that `x' = F x + (B + C D) y + (h + C d) + C r`, and a missing `y'` is `r = 0`.
#[derive(Clone, Debug)]
pub(super) struct Origin<R, const D: usize, const P: usize> {
    lag: [[R; P]; P],
    expected: [R; P],
    /// Lower triangular, and such that `|whitener r|²` is `rᵀ Λ⁻¹ r / 2`.
    whitener: [[R; P]; P],
    matrix: [[R; D]; D],
    lagged_gain: [[R; P]; D],
    gain: [[R; P]; D],
    offset: [R; D],
    /// These two are for a missing observation, then for one that is there.
    log_peak: [R; 2],
    noise: [[[R; D]; D]; 2],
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
    pub fn set(
        &mut self,
        j: usize,
        Pair { probability, observation, state, lagged_gain, gain, .. }: &Pair<D, P>,
        (x, y): &([f64; D], [f64; P]),
    ) {
        type S = f64;
        let put = |rows: &mut [R], values: &[f64]| {
            rows.iter_mut().zip(values).for_each(|(row, &value)| row[j] = T::of(value));
        };
        let factor = Ldl::new(&observation.covariance);
        let inverse = array![P, P; p, q => f64::from(p == q)].map(|unit| factor.decorrelate(&unit));
        let whitener =
            array![P, P; p, q => inverse[q][p] * Number::sqrt(0.5 * factor.inverse_pivots[p])];
        let log_peak = -0.5 * factor.ln_determinant() - HALF_LN_TAU * P as f64;
        let unseen = add_product(
            &state.covariance,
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

/// Fills in the regimes of `new`, whose observation is `observed` whole or not at all.
#[inline(always)]
pub(super) fn advance<S: Real, I: Isa, const D: usize, const P: usize, const K: usize>(
    origins: &[Origin<Row<S, K>, D, P>; K],
    old: &Belief<S, D, P, K>,
    new: &mut Belief<S, D, P, K>,
    observed: bool,
) {
    let zero = Lanes::<S, I>::of(0.0);
    let (mut before, mut now) = ([zero; P], [zero; P]);
    for p in 0..P {
        (before[p], now[p]) = (Lanes::splat(old.observation[p]), Lanes::splat(new.observation[p]));
    }
    let Belief { log_scale, scale, mean, covariance, .. } = old;
    let past = Past { log_scale, scale, mean, covariance, observation: before };
    for block in 0..K.div_ceil(S::LANES) {
        let mut shares = [zero; K];
        let (log_scale, scale, mean, covariance) =
            mix_origins(origins, block, &past, (now, observed), &mut shares);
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
    pub mean: &'a [Q; D],
    pub covariance: &'a [[Q; D]; D],
    pub observation: [S; P],
}

/// A regime's `log_scale`, `scale`, mean, and the lower triangle of its covariance.
type Regime<S, const D: usize> = (S, S, [S; D], [[S; D]; D]);

/// A new regime in each lane, from every old one. `shares` gets the probability of each origin. The
/// observation is zeros unless it is `observed`.
#[inline(always)]
pub(super) fn mix_origins<T: Real, I: Isa, const D: usize, const P: usize, const K: usize>(
    origins: &[Origin<impl Deref<Target = [T]>, D, P>; K],
    block: usize,
    old: &Past<'_, impl PerRegime<T>, Lanes<T, I>, D, P>,
    (now, observed): ([Lanes<T, I>; P], bool),
    shares: &mut [Lanes<T, I>; K],
) -> Regime<Lanes<T, I>, D> {
    let (zero, case, before) = (Lanes::<T, I>::of(0.0), usize::from(observed), old.observation);
    let (presence, mut means) = (Lanes::<T, I>::of(f64::from(observed)), [[zero; D]; K]);
    for i in 0..K {
        let origin = &origins[i];
        let mut surprise = [zero; P];
        shares[i] = Lanes::load(&origin.log_peak[case], block) + old.log_scale.of(i);
        for p in 0..P {
            let expected =
                weighted(&origin.lag[p], block, &before, Lanes::load(&origin.expected[p], block));
            surprise[p] = (-presence).mul_add(expected, now[p]);
            let distance = weighted(&origin.whitener[p][..p + 1], block, &surprise, -zero);
            shares[i] = (-distance).mul_add(distance, shares[i]);
        }
        let mut state = [zero; D];
        for d in 0..D {
            state[d] = old.mean[d].of(i);
        }
        for d in 0..D {
            let mean = weighted(
                &origin.lagged_gain[d],
                block,
                &before,
                Lanes::load(&origin.offset[d], block),
            );
            let mean = weighted(&origin.gain[d], block, &surprise, mean);
            means[i][d] = weighted(&origin.matrix[d], block, &state, mean);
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
                row[b] = Lanes::load(&origin.matrix[a][b], block);
            }
            for b in 0..D {
                pushed[b] = dot(&row, &carried[b]);
            }
            for b in 0..a + 1 {
                let own = weighted(
                    &origin.matrix[b],
                    block,
                    &pushed,
                    Lanes::load(&origin.noise[case][a][b], block),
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
fn weighted<T: Real, I: Isa>(
    coefficients: &[impl Deref<Target = [T]>],
    block: usize,
    values: &[Lanes<T, I>],
    mut sum: Lanes<T, I>,
) -> Lanes<T, I> {
    for n in 0..coefficients.len() {
        sum = Lanes::load(&coefficients[n], block).mul_add(values[n], sum);
    }
    sum
}
