//! Choosing the ancestors of a new, equally weighted cloud.
//!
//! Each scheme works out where every particle's run of offspring starts and writes the particle's
//! index there. One without offspring is overwritten by the next, and a running maximum then fills
//! in the runs. So the result is `N` sorted indices, whatever rounding does to the weights' sum.

use fearless_simd::{SimdBase, u32x16};

use crate::dist::{Draws, Noise};
use crate::numeric::{Isa, Lanes, SimdLevel, dispatch, is_double, mix};
use crate::{Number, Real};

/// How a particle filter draws offspring. Under every scheme a particle's expected number of
/// offspring is `N` times its weight, and the cost is linear in `N`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resampler {
    /// Evenly spaced draws from one uniform: the fastest, and usually the least noisy.
    #[default]
    Systematic,
    /// One independent draw from each `N`th of the weight. Never noisier than multinomial.
    Stratified,
    /// The whole part of each expected count, and multinomial draws for the rest.
    Residual,
    /// Independent draws: the noisiest.
    Multinomial,
}

impl Resampler {
    /// Fills `ancestors` from each particle's `expected` offspring, which sum to about `count`.
    /// The three slices have one length, `count` padded to a multiple of 16 with zero weights.
    pub(crate) fn choose<T: Real>(
        self,
        level: SimdLevel,
        expected: &[T],
        count: usize,
        draws: &mut Draws,
        scratch: &mut [T],
        ancestors: &mut [u32],
    ) {
        ancestors.fill(0);
        match self {
            Self::Systematic => {
                let offset = draws.uniform();
                dispatch!(level, _I => mark_by_position(expected, offset, ancestors, |_, _| false));
            }
            Self::Stratified => {
                // A hash gives each stratum its uniform without storing any.
                let key = draws.bits();
                let passed = |stratum: u64, fraction: u64| {
                    mix(key.wrapping_add(stratum.wrapping_mul(0x9e37_79b9_7f4a_7c15))) < fraction
                };
                dispatch!(level, _I => mark_by_position(expected, 0.0, ancestors, passed));
            }
            Self::Residual | Self::Multinomial => {
                dispatch!(level, I => for block in 0..scratch.len() / T::LANES {
                    let uniform: Lanes<T, I> = draws.uniform();
                    (-uniform.ln()).store(scratch, block);
                });
                let last_gap = -Number::ln(Noise::<f64>::uniform(draws));
                mark_by_merging(
                    &expected[..count],
                    self == Self::Residual,
                    scratch,
                    last_gap,
                    ancestors,
                );
            }
        }
        // A sum that falls short would give the last slot to a trailing particle of no weight.
        let last = expected.iter().rposition(|&weight| weight > T::zero()).unwrap_or(0);
        dispatch!(level, I => fill_runs::<I>(ancestors, last as u32));
    }
}

/// Starts each run at `offset` plus the offspring expected before it, rounded down, or up where
/// `passed(whole part, fraction in 64 bits)`. Fixed point makes the running sum one integer add.
#[inline(always)]
fn mark_by_position<T: Real>(
    expected: &[T],
    offset: f64,
    marks: &mut [u32],
    passed: impl Fn(u64, u64) -> bool,
) {
    let anchor = 2 * expected.len().next_power_of_two();
    let fraction_bits = 52 - anchor.ilog2();
    let fixed = |value: f64| (value + anchor as f64).to_bits() - (anchor as f64).to_bits();
    let (mut position, mut index) = (fixed(offset).min(fixed(1.0) - 1), 0);
    for group in expected.as_chunks::<16>().0 {
        let mut strides = [0; 16];
        for i in 0..16 {
            strides[i] = match cfg!(soft_doubles) && !is_double::<T>() {
                true => fixed_single(f32::from_bits(group[i].to_pattern() as u32), fraction_bits),
                false => fixed(group[i].to_f64()),
            };
        }
        for stride in strides {
            let whole = position >> fraction_bits;
            let start = whole + u64::from(passed(whole, position << (64 - fraction_bits)));
            if let Some(mark) = marks.get_mut(start as usize) {
                *mark = index;
            }
            position += stride;
            index += 1;
        }
    }
}

/// The same fixed point, without doubles.
#[inline(always)]
fn fixed_single(value: f32, fraction_bits: u32) -> u64 {
    let whole = value as u32;
    let fraction = ((value - whole as f32) * (1u64 << 32) as f32) as u32;
    u64::from(whole) << fraction_bits | (u64::from(fraction) << 32) >> (64 - fraction_bits)
}

/// Multinomial draws in order: the partial sums of exponential `gaps` are sorted uniforms.
fn mark_by_merging<T: Real>(
    expected: &[T],
    keep_whole: bool,
    gaps: &[T],
    last_gap: f64,
    marks: &mut [u32],
) {
    let split = |expected: &T| {
        let whole = if keep_whole { expected.to_f64() as usize } else { 0 };
        (whole, expected.to_f64() - whole as f64)
    };
    let (kept, mass) =
        expected.iter().map(split).fold((0, 0.0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
    let gaps = &gaps[..expected.len().saturating_sub(kept)];
    let scale = mass / (gaps.iter().map(|gap| gap.to_f64()).sum::<f64>() + last_gap);
    let mut gaps = gaps.iter().map(|gap| gap.to_f64() * scale);
    let (mut start, mut to_next_draw) = (0, gaps.next().unwrap_or(f64::INFINITY));
    for (index, (whole, rest)) in expected.iter().map(split).enumerate() {
        if let Some(mark) = marks.get_mut(start) {
            *mark = index as u32;
        }
        start += whole;
        to_next_draw -= rest;
        while to_next_draw < 0.0 {
            start += 1;
            to_next_draw += gaps.next().unwrap_or(f64::INFINITY);
        }
    }
}

/// Replaces each mark by the largest so far, capped at `last`.
#[inline(always)]
fn fill_runs<I: Isa>(marks: &mut [u32], last: u32) {
    let mut carried = 0;
    if cfg!(scalar_kernels) {
        return marks.iter_mut().for_each(|mark| {
            carried = carried.max(*mark);
            *mark = carried.min(last);
        });
    }
    for group in marks.as_chunks_mut::<16>().0 {
        let mut run = u32x16::load_array(I::proof(), *group);
        run = run.max(run.shift_elements_right::<1>(0));
        run = run.max(run.shift_elements_right::<2>(0));
        run = run.max(run.shift_elements_right::<4>(0));
        run = run.max(run.shift_elements_right::<8>(0));
        *group = *run.max(carried).min(last);
        carried = carried.max(run[15]);
    }
}

#[cfg(test)]
mod tests {
    use std::{vec, vec::Vec};

    use proptest::prelude::*;

    use super::{Resampler::*, *};

    const SCHEMES: [Resampler; 4] = [Systematic, Stratified, Residual, Multinomial];

    fn padded<T: Real>(weights: &[f64]) -> Vec<T> {
        let scale = weights.len() as f64 / weights.iter().sum::<f64>();
        let mut expected: Vec<T> = weights.iter().map(|weight| T::of(weight * scale)).collect();
        expected.resize(weights.len().next_multiple_of(16), T::zero());
        expected
    }

    fn offspring<T: Real>(
        scheme: Resampler,
        level: SimdLevel,
        weights: &[f64],
        draws: &mut Draws,
    ) -> Vec<f64> {
        let expected = padded::<T>(weights);
        let mut ancestors = vec![u32::MAX; expected.len()];
        scheme.choose(
            level,
            &expected,
            weights.len(),
            draws,
            &mut expected.clone(),
            &mut ancestors,
        );
        let mut counts = vec![0.0; weights.len()];
        ancestors[..weights.len()].iter().for_each(|&ancestor| counts[ancestor as usize] += 1.0);
        counts
    }

    #[test]
    fn zero_and_tiny_weights_get_no_offspring() {
        let mut draws = Draws::new(1);
        for scheme in SCHEMES {
            for level in SimdLevel::available().flat_map(|level| [level; 100]) {
                assert_eq!(
                    offspring::<f64>(scheme, level, &[0.0, 1.0, 0.0, 1e-300], &mut draws),
                    [0.0, 4.0, 0.0, 0.0]
                );
            }
        }
    }

    #[test]
    fn offspring_have_the_mean_and_the_variance_of_their_scheme() {
        const RUNS: usize = 40_000;
        let weights = [0.5, 0.3, 0.15, 0.05];
        // Expected counts are (2, 1.2, 0.6, 0.2), so the first three schemes have one free draw.
        let one_free_draw = [0.0, 0.2 * 0.8, 0.6 * 0.4, 0.2 * 0.8];
        let mut draws = Draws::new(2);
        for scheme in SCHEMES {
            let runs: Vec<_> = (0..RUNS)
                .map(|_| offspring::<f32>(scheme, SimdLevel::best(), &weights, &mut draws))
                .collect();
            for (i, weight) in weights.into_iter().enumerate() {
                let variance = if scheme == Multinomial {
                    4.0 * weight * (1.0 - weight)
                } else {
                    one_free_draw[i]
                };
                let moment = |order| {
                    runs.iter().map(|counts| (counts[i] - 4.0 * weight).powi(order)).sum::<f64>()
                        / RUNS as f64
                };
                assert!(
                    moment(1).abs() <= 5.0 * (variance / RUNS as f64).sqrt(),
                    "{scheme:?}: mean of {i}"
                );
                assert!(
                    (moment(2) - variance).abs() <= 5.0 * (moment(4) / RUNS as f64).sqrt(),
                    "{scheme:?}: variance of {i}"
                );
            }
        }
    }

    #[test]
    fn strata_are_drawn_independently() {
        // The middle particle spans half of two strata: one offspring always, if they shared a draw.
        let mut draws = Draws::new(3);
        let ones = (0..10_000).filter(|_| {
            offspring::<f64>(Stratified, SimdLevel::best(), &[0.5, 1.0, 1.5], &mut draws)[1] == 1.0
        });
        assert!(ones.count().abs_diff(5_000) < 5 * 50);
    }

    #[test]
    fn extreme_offsets_stay_in_range_when_the_sum_is_off() {
        for (offset, error) in [
            (1.0 - f64::EPSILON / 2.0, 1e-9),
            (0.0, -1e-9),
            (1.0 - f64::EPSILON / 2.0, 0.0),
            (0.0, 0.0),
        ] {
            let expected: Vec<_> =
                padded::<f64>(&[0.1; 10]).iter().map(|e| e * (1.0 + error)).collect();
            let mut marks = [0; 16];
            dispatch!(SimdLevel::best(), I => {
                mark_by_position(&expected, offset, &mut marks, |_, _| false);
                fill_runs::<I>(&mut marks, 9);
            });
            assert!(
                marks[..10]
                    .iter()
                    .zip(0..)
                    .all(|(&ancestor, slot)| ancestor < 10 && ancestor.abs_diff(slot) <= 1)
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn counts_keep_the_bounds_of_their_scheme(
            mut weights in prop::collection::vec(prop_oneof![Just(0.0), 0.0..1.0, 0.0..1e-12], 1..200),
            heavy: prop::sample::Index,
            seed: u64,
        ) {
            *heavy.get_mut(&mut weights) += 1.0;
            for (scheme, level) in SCHEMES.into_iter().flat_map(|scheme| SimdLevel::available().map(move |level| (scheme, level))) {
                let counts = offspring::<f32>(scheme, level, &weights, &mut Draws::new(seed));
                for (count, expected) in counts.into_iter().zip(padded::<f64>(&weights)) {
                    prop_assert!(expected > 0.0 || count == 0.0);
                    let within = match scheme {
                        Systematic => (count - expected).abs() < 1.001,
                        Stratified => (count - expected).abs() < 2.001,
                        Residual => count > expected - 1.001,
                        Multinomial => true,
                    };
                    prop_assert!(within, "{:?}: {} for {}", scheme, count, expected);
                }
            }
        }
    }
}
