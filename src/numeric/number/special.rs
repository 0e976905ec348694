//! Functions composed from the elementary ones, for any [`Number`].

use core::f64::consts::PI;

use super::{Number, is_double, polynomial};

#[inline(always)]
pub(crate) fn powf<S: Number>(base: S, exponent: S) -> S {
    let (zero, one) = (S::of(0.0), S::of(1.0));
    let magnitude = (exponent * base.abs().ln()).exp();
    let half = S::of(0.5) * exponent;
    let signed = S::select(half.floor().equals(half), magnitude, -magnitude);
    let of_negative = S::select(exponent.floor().equals(exponent), signed, S::of(f64::NAN));
    let power = S::select(base.less(zero), of_negative, magnitude);
    S::select(exponent.equals(zero) | base.equals(one), one, power)
}

#[inline(always)]
pub(crate) fn exp_m1<S: Number>(x: S) -> S {
    /// 1/2!, 1/3!, ...: enough of the series for |x| < 0.7.
    const SERIES: [f64; 16] = {
        let mut terms = [0.5; 16];
        let mut k = 1;
        while k < terms.len() {
            terms[k] = terms[k - 1] / (k + 2) as f64;
            k += 1;
        }
        terms
    };
    let near_zero = (x * x).mul_add(polynomial(x, SERIES), x);
    S::select(x.abs().less(S::of(0.7)), near_zero, x.exp() - S::of(1.0))
}

#[inline(always)]
pub(crate) fn ln_1p<S: Number>(x: S) -> S {
    // The logarithm of the rounded sum, corrected to first order for what rounding lost.
    let one = S::of(1.0);
    let sum = one + x;
    let lost = (x - (sum - one)) / sum;
    sum.ln() + S::select(lost.is_finite(), lost, S::of(0.0))
}

/// Stirling's series in 1/z², which reaches double precision from z = 8 on.
pub(crate) const STIRLING: [f64; 7] =
    [1. / 12., -1. / 360., 1. / 1260., -1. / 1680., 1. / 1188., -691. / 360360., 1. / 156.];

#[inline(always)]
pub(crate) fn ln_gamma<S: Number>(x: S) -> S {
    let (one, eight) = (S::of(1.0), S::of(8.0));
    let small = x.less(eight);
    let mut rising = x;
    for k in 1..8 {
        rising *= x + S::of(f64::from(k));
    }
    let z = S::select(small, x + eight, x);
    let inverse = z.recip();
    let series =
        inverse.mul_add(polynomial(inverse * inverse, STIRLING), S::of(0.418_938_533_204_672_7));
    let shifted = (z - S::of(0.5)).mul_add(z.ln() - one, series);
    S::select(x.less(S::of(0.0)), S::of(f64::NAN), shifted - S::select(small, rising, one).ln())
}

#[inline(always)]
pub(crate) fn atan2<S: Number>(y: S, x: S) -> S {
    let (zero, one) = (S::of(0.0), S::of(1.0));
    // Equal magnitudes are settled apart, since 0/0 and ∞/∞ have no quotient.
    let slope = S::select(y.abs().equals(x.abs()), y.abs().sign(), y.abs() / x.abs());
    let angle = slope.atan();
    S::select(one.copysign(x).less(zero), S::of(PI) - angle, angle).copysign(y)
}

#[inline(always)]
pub(crate) fn hypot<S: Number>(x: S, y: S) -> S {
    // A power of two scales exactly; this one brings either end of the range to where squares fit.
    let limit = f64::from_bits((1023 + if is_double::<S>() { 300 } else { 45 }) << 52);
    let (size, big) = (x.abs() + y.abs(), limit * limit);
    let up = S::select(size.less(S::of(1.0 / limit)), S::of(big), S::of(1.0));
    let scale = S::select(S::of(limit).less(size), S::of(1.0 / big), up);
    let (x, y) = (x * scale, y * scale);
    x.mul_add(x, y * y).sqrt() / scale
}
