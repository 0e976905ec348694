//! What both kernels read of an old regime: its laws into each new one, and its belief.

use core::array::from_fn;
use core::ops::{Deref, DerefMut};

use super::Pair;
use super::belief::rows;
use crate::dist::HALF_LN_TAU;
use crate::numeric::matrix::{add_product, affine, array, product, transpose};
use crate::numeric::{Isa, Lanes, Ldl};
use crate::{Number, Real};

/// The pairs that start in one regime. They are rewritten around the observation's surprise
/// `r = y' - D y - d`, so that `x' = F x + (B + C D) y + (h + C d) + C r`, and a missing `y'` is `r = 0`.
#[derive(Clone, Debug)]
pub(super) struct Origin<R, const D: usize, const P: usize> {
    pub(super) lag: [[R; P]; P],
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

/// How a row of coefficients reaches the lanes, and which of them have an observation.
pub(super) trait Reader<T: Real, I: Isa> {
    fn of(&self, row: &[T]) -> Lanes<T, I>;

    fn either(&self, if_missing: &[T], if_observed: &[T]) -> Lanes<T, I>;

    /// 1 where there is an observation, and 0 elsewhere.
    fn presence(&self) -> Lanes<T, I>;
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
