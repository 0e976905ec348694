//! Statistical checks allow 5 standard errors, which a sound generator exceeds once in 1.7 million.

use core::f64::consts::{FRAC_PI_2, FRAC_PI_4, SQRT_2};
use std::{vec, vec::Vec};

use fearless_simd::{SimdBase, u32x16};
use rand_core::Rng;
use rand_xoshiro::Xoshiro128PlusPlus;

use super::*;

fn normals(seed: u64, count: usize) -> Vec<f64> {
    let mut values = vec![0.0; count];
    Generator::seed_from_u64(seed).fill_normals(SimdLevel::best(), &mut values);
    values.into_iter().map(f64::from).collect()
}

#[track_caller]
fn assert_mean(values: impl ExactSizeIterator<Item = f64>, mean: f64, variance: f64) {
    let count = values.len() as f64;
    let score = (values.sum::<f64>() / count - mean) / (variance / count).sqrt();
    assert!(score.abs() < 5.0, "{score} standard errors from {mean}");
}

#[test]
fn every_lane_is_xoshiro128_plus_plus_at_every_level() {
    for level in SimdLevel::available() {
        let mut generator = Generator::seed_from_u64(1);
        let mut references: [_; WORDS] = core::array::from_fn(|lane| {
            let bytes = generator.state.map(|row| row[lane].to_le_bytes());
            Xoshiro128PlusPlus::from_seed(bytes.as_flattened().try_into().unwrap())
        });
        for _ in 0..100 {
            let words = dispatch!(level, I => generator.next_round::<I>());
            assert_eq!(words, references.each_mut().map(Rng::next_u32));
        }
    }
}

#[test]
fn normals_are_the_exact_transform_of_their_bits() {
    let mut generator = Generator::seed_from_u64(2);
    let extremes =
        [0, 1, u32::MAX, u32::MAX - 300].map(|word| ([word; WORDS], generator.next_words()));
    let random: Vec<_> =
        (0..20_000).map(|_| (generator.next_words(), generator.next_words())).collect();
    for level in SimdLevel::available() {
        let mut reach = 0f64;
        for (radial, angular) in extremes.iter().chain(&random) {
            let mut found = [0.0; NORMALS_PER_ROUND];
            dispatch!(level, I => {
                let pair = box_muller::<I>(u32x16::load_array(I::proof(), *radial), u32x16::load_array(I::proof(), *angular));
                pair.0.store(&mut found, 0);
                pair.1.store(&mut found, 1);
            });
            for lane in 0..WORDS {
                let uniform = ((radial[lane] >> 1) as f32 + 0.5) / 2f32.powi(31);
                let radius = (-2.0 * f64::from(uniform).ln()).sqrt();
                let angle =
                    FRAC_PI_4 + FRAC_PI_2 * (f64::from(angular[lane] >> 9) / 2f64.powi(23) - 0.5);
                let sign = |word: u32| 1.0 - 2.0 * f64::from(word & 1);
                let exact = [
                    sign(radial[lane]) * radius * angle.sin(),
                    sign(angular[lane]) * radius * angle.cos(),
                ];
                for (found, exact) in
                    [found[lane], found[WORDS + lane]].map(f64::from).into_iter().zip(exact)
                {
                    assert!(
                        (found - exact).abs() < 1e-6 * (1.0 + exact.abs()),
                        "{level}: {found} for {exact}"
                    );
                }
                reach = reach.max(f64::from(found[lane].hypot(found[WORDS + lane])));
            }
        }
        assert!((reach - 6.66).abs() < 0.005, "{reach}");
    }
}

#[test]
fn normals_have_normal_moments_and_tails() {
    let values = normals(3, 1 << 24);
    let moments = [1.0, 0.0, 1.0, 0.0, 3.0, 0.0, 15.0, 0.0, 105.0, 0.0, 945.0, 0.0, 10395.0f64];
    for order in 1..=6 {
        let variance = moments[2 * order] - moments[order].powi(2);
        assert_mean(values.iter().map(|z| z.powi(order as i32)), moments[order], variance);
    }
    for edge in [0.001, 0.5, 1.0, 2.0, 3.0, 4.0, 4.5] {
        let mass = 0.5 * libm::erfc(edge / SQRT_2);
        for side in [-1.0, 1.0] {
            assert_mean(
                values.iter().map(|z| f64::from(side * z > edge)),
                mass,
                mass * (1.0 - mass),
            );
        }
    }
}

#[test]
fn normals_are_independent_between_lanes_and_rounds() {
    let values = normals(4, 1 << 21);
    let (pairs_of_rounds, _) = values.as_chunks::<{ 2 * NORMALS_PER_ROUND }>();
    for i in 0..2 * NORMALS_PER_ROUND {
        for j in 0..i {
            assert_mean(pairs_of_rounds.iter().map(|z| z[i] * z[j]), 0.0, 1.0);
            assert_mean(
                pairs_of_rounds.iter().map(|z| (z[i] * z[i] - 1.0) * (z[j] * z[j] - 1.0)),
                0.0,
                4.0,
            );
        }
    }
}

#[test]
fn neighbouring_seeds_and_streams_are_unrelated() {
    let first = Generator::for_stream(0, Stream::Filter);
    let others = [
        Generator::for_stream(1, Stream::Filter),
        Generator::for_stream(0, Stream::Simulation),
        first.branch(Stream::Forecast),
    ];
    for mut other in others {
        let mut first = first.clone();
        let differing_bits =
            (0..10_000).map(|_| f64::from((first.next_u64() ^ other.next_u64()).count_ones()));
        assert_mean(differing_bits, 32.0, 16.0);
    }
}

#[test]
fn uniforms_stay_inside_the_open_interval() {
    dispatch!(SimdLevel::best(), I => {
        let [low, high] = [0, u32::MAX].map(|word| [word; WORDS]);
        assert_eq!(Lanes::<f32, I>::uniform(low).as_slice(), [f32::EPSILON / 2.0; 16]);
        assert_eq!(Lanes::<f64, I>::uniform(high).as_slice(), [1.0 - f64::EPSILON / 2.0; 8]);
    });
}
