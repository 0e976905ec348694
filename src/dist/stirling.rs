//! Log-densities whose huge terms are cancelled by hand, after Loader (2000).
//!
//! A count's log-probability is a small difference of terms of size `k ln k`. Written with the two
//! functions here, no term is much larger than the result.

use super::HALF_LN_TAU;
use crate::numeric::{STIRLING, is_double, polynomial};
use crate::{Mask, Number, Real};

/// Whether a textbook formula with terms of this `size` loses too much to rounding: more than about
/// 10⁻¹¹, or 3·10⁻⁵ in `f32`. Below that it is used, because it is cheaper.
#[inline(always)]
pub(super) fn cancels<S: Number>(size: S) -> S::Mask {
    S::of(if is_double::<S>() { 16384.0 } else { 96.0 }).less(size)
}

/// `ln x! - x ln x + x` for `x >= 8`.
#[inline(always)]
pub(super) fn large_factorial_excess<S: Number>(x: S, ln_x: S) -> S {
    let inverse = x.recip();
    let series = inverse.mul_add(polynomial(inverse * inverse, STIRLING), S::of(HALF_LN_TAU));
    ln_x.mul_add(S::of(0.5), series)
}

/// `ln x! - x ln x + x` for any real `x >= 0`.
#[inline(always)]
pub(super) fn factorial_excess<S: Number>(x: S) -> S {
    let (zero, one, ln_x) = (S::of(0.0), S::of(1.0), x.ln());
    let (small, excess) = (x.less(S::of(8.0)), large_factorial_excess(x, ln_x));
    if !small.any() {
        return excess;
    }
    let direct = x.mul_add(one - ln_x, (x + one).ln_gamma());
    S::select(x.equals(zero), zero, S::select(small, direct, excess))
}

/// `ln (a + b)! - ln a! - ln b!`, less the terms that the deviances of `a` and `b` hold.
#[inline(always)]
pub(super) fn choice_excess<S: Number>(a: S, b: S) -> S {
    factorial_excess(a + b) - factorial_excess(a) - factorial_excess(b)
}

/// `x ln(x / mean) - surplus`, where `surplus` is `x - mean`, as exactly as the caller knows it.
#[inline(always)]
pub(super) fn deviance<S: Number>(x: S, mean: S, surplus: S) -> S {
    // Where the ratio underflows, the surplus is all that counts.
    let ratio = (x / mean).at_least(S::splat(S::Real::MIN_POSITIVE));
    S::select(x.equals(S::of(0.0)), mean, deviance_from_parts(x, mean, surplus, ratio.ln()))
}

/// The same for `x > 0`, with `ln(x / mean)` at hand.
#[inline(always)]
pub(super) fn deviance_from_parts<S: Number>(x: S, mean: S, surplus: S, ln_ratio: S) -> S {
    // With v = surplus / (x + mean), the logarithm is 2 atanh v.
    let half = S::of(0.5);
    let v = half * surplus / half.mul_add(x, half * mean);
    let square = v * v;
    let series = if is_double::<S>() {
        polynomial(square, const { atanh_series::<16>() })
    } else {
        polynomial(square, const { atanh_series::<7>() })
    };
    let near = v * (x * square).mul_add(series, surplus);
    S::select(square.less(S::of(1.0 / 9.0)), near, x.mul_add(ln_ratio, -surplus))
}

/// 2/3, 2/5, ...: `2 (atanh v - v) / v³` in `v²`.
const fn atanh_series<const N: usize>() -> [f64; N] {
    let mut terms = [0.0; N];
    let mut k = 0;
    while k < N {
        terms[k] = 2.0 / (2 * k + 3) as f64;
        k += 1;
    }
    terms
}

/// The two deviances of `a` successes and `b` failures, at the probabilities `p` and `q = 1 - p`.
#[inline(always)]
pub(super) fn split_deviance<S: Number>(a: S, b: S, p: S, q: S) -> S {
    let (total, surplus) = (a + b, a.mul_add(q, -b * p));
    deviance(a, total * p, surplus) + deviance(b, total * q, -surplus)
}

/// The part of a beta log-density that depends on the shapes alone.
#[inline(always)]
pub fn beta_part<S: Number>(a: S, b: S) -> S {
    choice_excess(a, b) - (a.recip() + b.recip()).ln()
}
