//! What only the crate can reach: tails in lanes, and their derivatives.

use super::*;
use crate::numeric::{Dual, Isa, Lanes, SimdLevel, dispatch};

#[inline(always)]
fn extreme_results<S: Number>(size: S, z: S) -> [S; 4] {
    let count = z.mul_add(size.sqrt(), size).floor().at_least(S::of(0.0));
    [
        Normal::new(S::of(0.0), S::of(1.0)).log_tail(z, Tail::Upper),
        Poisson::new(size).log_density(count),
        Poisson::new(size).log_tail(count, Tail::Lower),
        Gamma::new(size, S::of(1.0)).log_density(count + S::of(0.5)),
    ]
}

#[test]
fn lanes_that_need_different_methods_agree_with_scalars() {
    #[inline(always)]
    fn in_lanes<I: Isa>(sizes: &[f32], distances: &[f32]) -> [[f32; 16]; 4] {
        let lanes = extreme_results(Lanes::<f32, I>::load(sizes, 0), Lanes::load(distances, 0));
        lanes.map(|lanes| lanes.as_slice().try_into().unwrap())
    }
    // Squares, and distances in halves, so that every level finds the same counts.
    let sizes: [f32; 16] = core::array::from_fn(|i| [0.25, 16.0, 900.0, 1e6][i / 4]);
    let distances: [f32; 16] = core::array::from_fn(|i| [-20.0, -0.5, 1.0, 8.0][i % 4]);
    for level in SimdLevel::available() {
        let found = dispatch!(level, I => in_lanes::<I>(&sizes, &distances));
        for i in 0..16 {
            let expected = extreme_results(f64::from(sizes[i]), distances[i].into());
            for k in 0..4 {
                let gap = (f64::from(found[k][i]) - expected[k]).abs();
                assert!(gap < 3e-5 * (1.0 + expected[k].abs()), "{level}: result {k}, lane {i}");
            }
        }
    }
}

#[inline(always)]
fn smooth_results<S: Number>(x: S) -> [S; 8] {
    let [zero, one, two] = [S::of(0.0), S::of(1.0), S::of(2.0)];
    [
        Normal::new(x, one).log_tail(zero, Tail::Lower),
        StudentT::new(S::of(3.0), x, one).log_tail(zero, Tail::Upper),
        Laplace::new(x, one).log_tail(zero, Tail::Lower),
        // At zero the shape is whole, which ends the continued fraction early.
        Gamma::new(two + x, one).log_tail(S::of(5.0), Tail::Upper),
        Binomial::new(S::of(9.0), x.sigmoid()).log_density(zero),
        NegativeBinomial::new(x.exp(), two).log_density(one),
        Censored::new(Normal::new(x, one), zero, S::of(f64::INFINITY)).mean(),
        Mixture::new([x.exp(), one], (Normal::new(x, one), (Uniform::new(one, two), ())))
            .log_density(zero),
    ]
}

#[test]
fn derivatives_match_differences() {
    for x in [-0.7, 0.0, 0.4] {
        let found = smooth_results(Dual { value: x, slopes: [1.0] });
        let (up, down) = (smooth_results(x + 1e-6), smooth_results(x - 1e-6));
        for k in 0..found.len() {
            let slope = (up[k] - down[k]) / 2e-6;
            assert!((found[k].slopes[0] - slope).abs() < 1e-5, "result {k} at {x}");
        }
    }
}
