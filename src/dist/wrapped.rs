//! Densities on the circle.

use core::f64::consts::{PI, TAU};

use super::{Distribution, HALF_LN_TAU};
use crate::numeric::rotation::wrap;
use crate::{Mask, Number, Real};

/// That of a normal's value `gap` from its mean, summed over all turns. It takes the deviation with
/// its inverse and its logarithm.
#[inline(always)]
pub fn wrapped_normal_log_density<S: Number>(gap: S, sd: S, inverse: S, ln: S) -> S {
    let (zero, one, gap) = (S::of(0.0), S::of(1.0), wrap(gap));
    let (exact, distance) = (gap.equals(zero), gap.abs());
    let z = S::select(exact, gap, gap * inverse);
    let ceiling = S::select(exact, S::of(f64::INFINITY), S::splat(S::Real::MAX));
    let nearest = (S::of(-0.5) * z).mul_add(z, (S::of(-HALF_LN_TAU) - ln).at_most(ceiling));
    // The turn `k` has `exp(-rate k (π k ± distance))` of the nearest one's density.
    let rate = (S::of(TAU) * inverse * inverse).at_most(S::splat(S::Real::MAX));
    let back = rate * (distance - S::of(PI));
    if back.less(S::of(-37.0)).all() {
        return nearest;
    }
    let mut others = back.exp();
    if S::of(0.7).less(sd).any() {
        let (behind, ahead, whole) =
            (others, (-rate * (distance + S::of(PI))).exp(), (-rate * S::of(TAU)).exp());
        let (mut left, mut right, mut ratio) = (behind, ahead, one);
        others += ahead;
        for _ in 0..2 {
            ratio *= whole;
            (left, right) = (left * behind * ratio, right * ahead * ratio);
            others += left + right;
        }
    }
    let (narrow, wide) = (nearest + others.ln_1p(), S::of(2.0).less(sd));
    if !wide.any() {
        return narrow;
    }
    // There the Fourier series is the shorter.
    let (decay, first) = ((S::of(-0.5) * sd * sd).exp(), gap.cos());
    let second = (first + first).mul_add(first, -one);
    let third = (first + first).mul_add(second, -first);
    let ripple = decay * first + decay.powi(4) * second + decay.powi(9) * third;
    S::select(wide, (ripple + ripple).ln_1p() - S::of(2.0 * HALF_LN_TAU), narrow)
}

/// That of any law, summed over the seven turns nearest to its mean.
#[inline(always)]
pub fn wrapped_log_density<S: Number>(law: impl Distribution<S>, angle: S) -> S {
    let centre = law.mean();
    let nearest = centre + wrap(angle - centre);
    let (mut terms, mut largest) = ([nearest; 7], S::splat(-S::Real::MAX));
    for k in 0..7 {
        terms[k] = law.log_density(nearest + S::of((k as f64 - 3.0) * TAU));
        largest = largest.maximum_with(terms[k]);
    }
    let mut sum = S::of(0.0);
    for term in terms {
        sum += (term - largest).exp();
    }
    largest + sum.ln()
}
