//! `exp`, `ln`, `sin`, `cos` and `atan` in lanes: a range reduction and a polynomial each.
//!
//! Every polynomial is the Chebyshev interpolant of the function named above it, on the reduced
//! range, computed in 60 digits.

#[cfg(target_arch = "x86_64")]
mod scaled;

use core::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI, FRAC_PI_2, FRAC_PI_4, LOG2_E, SQRT_2};

use super::Bits;
use crate::numeric::number::{even_and_odd, is_double, polynomial};
use crate::numeric::{Isa, Lanes, Mask, Number, Real};

/// Adding this to a float of modest size rounds it to an integer, left in the low mantissa bits.
#[inline(always)]
pub(crate) fn rounder<T: Real>() -> f64 {
    (3u64 << (T::MANTISSA_BITS - 1)) as f64
}

/// ln 2 in two parts; the first is short enough for its product with an exponent to be exact.
#[inline(always)]
fn ln_2<T: Real>() -> [f64; 2] {
    if is_double::<T>() {
        [0.6931471806019545, -4.2009150726810846e-11]
    } else {
        [0.693115234375, 3.1946184945309415e-5]
    }
}

/// Writes `x` as `n ln 2 + r`, with `n` rounded by adding the `rounder`. Returns that sum, `n` and `r`.
#[inline(always)]
pub(crate) fn reduce<T: Real, I: Isa>(
    x: Lanes<T, I>,
    rounder: f64,
) -> (Lanes<T, I>, Lanes<T, I>, Lanes<T, I>) {
    let rounded = x.mul_add(Lanes::of(LOG2_E), Lanes::of(rounder));
    let (n, [high, low]) = (rounded - Lanes::of(rounder), ln_2::<T>());
    (rounded, n, n.mul_add(Lanes::of(-low), n.mul_add(Lanes::of(-high), x)))
}

/// Writes `exp(x)` as `(1 + m) 2ⁿ`, in `f32`. Returns `m`, and a float with `n + offset` in its low
/// bits.
#[inline(always)]
fn exp_parts<T: Real, I: Isa>(x: Lanes<T, I>, offset: u32) -> (Lanes<T, I>, Lanes<T, I>) {
    let (rounded, _, r) = reduce(x, rounder::<T>() + f64::from(offset));
    // (exp r - 1 - r) / r²
    let tail = [
        0.5,
        0.16666576989698775,
        0.041666554617204574,
        0.008363179052722578,
        0.0013926183587713494,
    ];
    (even_and_odd(r, r * r, tail).mul_add(r * r, r), rounded)
}

/// The bits of `2^(j / 256)`, less `j` where the top of the mantissa lies.
static POWERS: [u64; 256] = {
    /// ln 2, with 64 bits after the point like all that follows.
    const LN_2: u128 = 0xb172_17f7_d1cf_79ac;
    let (mut powers, mut j) = ([0; 256], 0);
    while j < 256 {
        let (x, mut k) = (LN_2 * j / 256, 1);
        let (mut term, mut fraction) = (x, 0);
        while term > 0 {
            k += 1;
            (fraction, term) = (fraction + term, ((term * x) >> 64) / k);
        }
        powers[j as usize] =
            1f64.to_bits() + ((fraction + (1 << 11)) >> 12) as u64 - ((j as u64) << 44);
        j += 1;
    }
    powers
};

/// Writes `exp(x)` as `(1 + m) 2^(k / 256)`, in `f64`, where a table halves the multiplications.
/// Returns `m`, `k`, and the bits of the power, whose exponent wraps around.
#[inline(always)]
fn exp_by_table<T: Real, I: Isa>(x: Lanes<T, I>) -> (Lanes<T, I>, Bits<T, I>, Bits<T, I>) {
    let (rounded, _, r) = reduce(x, rounder::<T>() / 256.0);
    let (square, mut entries) = (r * r, [T::zero(); 16]);
    for i in 0..T::LANES {
        entries[i] = T::from_pattern(POWERS[rounded.as_slice()[i].to_pattern() as u8 as usize]);
    }
    // (exp r - 1 - r) / r², whose slope stands in for the next term too
    let tail =
        square.mul_add(Lanes::of(1.0 / 24.0), r.mul_add(Lanes::of(0.16666667995), Lanes::of(0.5)));
    let (k, entries) = (rounded.to_bits(), Lanes::<T, I>::load(&entries, 0).to_bits());
    (tail.mul_add(square, r), k, entries + (k << (T::MANTISSA_BITS - 8)))
}

/// In `f32`, for a result that is a normal number.
#[inline(always)]
fn exp_of_modest<T: Real, I: Isa>(x: Lanes<T, I>) -> Lanes<T, I> {
    let (excess, exponent) = exp_parts(x, 0);
    Lanes::from_bits((excess + Lanes::of(1.0)).to_bits() + (exponent.to_bits() << T::MANTISSA_BITS))
}

#[inline(always)]
pub(crate) fn exp<T: Real, I: Isa>(x: Lanes<T, I>) -> Lanes<T, I> {
    // A scalar can branch around the cases that overflow or underflow.
    if const { cfg!(scalar_kernels) && !is_double::<T>() } && x.abs().less(Lanes::of(86.0)).all() {
        return exp_of_modest(x);
    }
    let limit = if is_double::<T>() { 750.0 } else { 105.0 };
    let x = x.at_least(Lanes::of(-limit)).at_most(Lanes::of(limit));
    #[cfg(target_arch = "x86_64")]
    if I::IS_AVX512 {
        return scaled::exp(x);
    }
    // The power goes on in two halves, so that the last product overflows or underflows as it should.
    let (excess, first, second) = if const { is_double::<T>() } {
        let (excess, k, power) = exp_by_table(x);
        let half = (k >> 9) << T::MANTISSA_BITS;
        (excess, power - half, half + Lanes::<T, I>::of(1.0).to_bits())
    } else {
        let (excess, exponent) = exp_parts(x, 2 * T::EXPONENT_BIAS);
        let half = (exponent.to_bits() >> 1) << T::MANTISSA_BITS;
        (excess, half, (exponent.to_bits() << T::MANTISSA_BITS) - half)
    };
    excess.mul_add(Lanes::from_bits(first), Lanes::from_bits(first)) * Lanes::from_bits(second)
}

#[inline(always)]
pub(crate) fn exp_weight<T: Real, I: Isa>(x: Lanes<T, I>) -> Lanes<T, I> {
    let cutoff = Lanes::of(if is_double::<T>() { -300.0 } else { -40.0 });
    #[cfg(target_arch = "x86_64")]
    if I::IS_AVX512 {
        // The floor keeps subnormal results, which are slow, out of the lanes that are dropped.
        let power = scaled::exp(x.at_least(cutoff));
        return Lanes::select(cutoff.less(x), power, Lanes::of(0.0));
    }
    let power = if const { is_double::<T>() } {
        // As above.
        let (excess, _, power) = exp_by_table(x.at_least(cutoff));
        excess.mul_add(Lanes::from_bits(power), Lanes::from_bits(power))
    } else {
        exp_of_modest(x)
    };
    Lanes::select(cutoff.less(x), power, Lanes::of(0.0))
}

/// Writes a positive, normal `x` as `(1 + f) 2ⁿ` with `1 + f` in [√½, √2). Returns `f` and `n`.
#[inline(always)]
fn ln_parts<T: Real, I: Isa>(x: Lanes<T, I>) -> (Lanes<T, I>, Lanes<T, I>) {
    let (mantissa, exponent) = split_exponent(x);
    (mantissa - Lanes::of(1.0), exponent)
}

#[inline(always)]
pub(crate) fn split_exponent<T: Real, I: Isa>(x: Lanes<T, I>) -> (Lanes<T, I>, Lanes<T, I>) {
    let (one, root_half) = (Lanes::<T, I>::of(1.0), Lanes::<T, I>::of(FRAC_1_SQRT_2).to_bits());
    let shifted = x.to_bits() + (one.to_bits() - root_half);
    let mantissa = (shifted & Lanes::<T, I>::pattern((1 << T::MANTISSA_BITS) - 1)) + root_half;
    let rounder = rounder::<T>();
    let exponent =
        Lanes::from_bits((shifted >> T::MANTISSA_BITS) | Lanes::<T, I>::of(rounder).to_bits());
    (Lanes::from_bits(mantissa), exponent - Lanes::of(rounder + f64::from(T::EXPONENT_BIAS)))
}

#[inline(always)]
pub(crate) fn ln<T: Real, I: Isa>(x: Lanes<T, I>) -> Lanes<T, I> {
    let zero = Lanes::of(0.0);
    let subnormal = x.less(Lanes::splat(T::MIN_POSITIVE));
    let (f, n) = ln_parts(Lanes::select(subnormal, x * Lanes::of((1u64 << 60) as f64), x));
    let n = n - Lanes::select(subnormal, Lanes::of(60.0), zero);
    // ln(1 + f) = 2 atanh s = f - s (f - s² tail), and tail is (2 atanh(s) / s - 2) / s² in s².
    let s = f / (f + Lanes::of(2.0));
    let square = s * s;
    let tail = if is_double::<T>() {
        polynomial(
            square,
            [
                0.666666666666667,
                0.39999999999899444,
                0.2857142862600327,
                0.22222211130259878,
                0.18182889455674947,
                0.15331710618210773,
                0.14616585424888623,
            ],
        )
    } else {
        polynomial(square, [0.6666668504515603, 0.39988778282162807, 0.2958005304318844])
    };
    let [high, low] = ln_2::<T>();
    let small = s.mul_add(square.mul_add(tail, -f), n * Lanes::of(low));
    let ln = n.mul_add(Lanes::of(high), f + small);
    let of_positive = Lanes::select(x.less(Lanes::of(f64::INFINITY)), ln, x);
    let of_other = Lanes::select(x.equals(zero), Lanes::of(f64::NEG_INFINITY), Lanes::of(f64::NAN));
    Lanes::select(zero.less(x), of_positive, of_other)
}

#[inline(always)]
pub(crate) fn sin_cos<T: Real, I: Isa>(x: Lanes<T, I>) -> (Lanes<T, I>, Lanes<T, I>) {
    let rounder = Lanes::of(rounder::<T>());
    let rounded = x.mul_add(Lanes::of(FRAC_2_PI), rounder);
    let quarters = rounded - rounder;
    // π/2 in parts whose products with `quarters` are exact up to `reach`.
    let (parts, reach): (&[f64], _) = if is_double::<T>() {
        (&[1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21], 1e6)
    } else {
        (
            &[1.57080078125, -4.453584551811218e-6, -8.706138032721356e-10, 6.223372171896613e-14],
            4096.0,
        )
    };
    let mut r = x;
    for &part in parts {
        r = quarters.mul_add(Lanes::of(-part), r);
    }
    let square = r * r;
    // (sin(r) / r - 1) / r² and (cos r - 1 + r²/2) / r⁴, in r²
    let (sin_tail, cos_tail) = if is_double::<T>() {
        (
            polynomial(
                square,
                [
                    -0.16666666666666666,
                    0.008333333333330827,
                    -0.0001984126983657571,
                    2.755731600817155e-6,
                    -2.5051112272573243e-8,
                    1.5916726193889336e-10,
                ],
            ),
            polynomial(
                square,
                [
                    0.041666666666666664,
                    -0.0013888888888887322,
                    2.4801587298651292e-5,
                    -2.755731721268659e-7,
                    2.0876134024090145e-9,
                    -1.1381754653662937e-11,
                ],
            ),
        )
    } else {
        (
            polynomial(square, [-0.16666664601754114, 0.00833273655917713, -0.0001958537320669302]),
            polynomial(
                square,
                [0.04166666459882798, -0.0013888291300556933, 2.4545419078353295e-5],
            ),
        )
    };
    let sin = (r * square).mul_add(sin_tail, r).to_bits();
    let cos = square.mul_add(square.mul_add(cos_tail, Lanes::of(-0.5)), Lanes::of(1.0)).to_bits();

    // An odd count of quarter turns swaps the two; its second bit gives the sign.
    let (turns, one) = (rounded.to_bits(), Lanes::<T, I>::pattern(1));
    let swap = (sin ^ cos) & !((turns & one) - one);
    let sign_bit = 8 * size_of::<T>() as u32 - 1;
    let sin = Lanes::from_bits(sin ^ swap ^ ((turns >> 1) << sign_bit));
    let cos = Lanes::from_bits(cos ^ swap ^ (((turns + one) >> 1) << sign_bit));

    let (mut sin, mut cos) = (sin, cos);
    if (!x.abs().less_or_equal(Lanes::of(reach))).any() {
        let (mut far_sin, mut far_cos, far_x) = (sin, cos, x);
        sin_cos_beyond(
            T::of(reach),
            far_x.as_slice(),
            far_sin.as_mut_slice(),
            far_cos.as_mut_slice(),
        );
        (sin, cos) = (far_sin, far_cos);
    }
    (sin, cos)
}

#[cold]
#[inline(never)]
fn sin_cos_beyond<T: Real>(reach: T, angles: &[T], sines: &mut [T], cosines: &mut [T]) {
    for ((angle, sin), cos) in angles.iter().zip(sines).zip(cosines) {
        if !(angle.abs() <= reach) {
            // An `f32`'s own may be the polynomial above.
            let (own_sin, own_cos) = Number::sin_cos(angle.to_f64());
            (*sin, *cos) = (T::of(own_sin), T::of(own_cos));
        }
    }
}

#[inline(always)]
pub(crate) fn atan<T: Real, I: Isa>(x: Lanes<T, I>) -> Lanes<T, I> {
    // Turn by 0, π/4 or π/2, whichever leaves an angle of at most π/8.
    let (one, slope) = (Lanes::of(1.0), x.abs());
    let (shallow, steep) =
        (slope.less(Lanes::of(SQRT_2 - 1.0)), Lanes::of(SQRT_2 + 1.0).less(slope));
    let turn = Lanes::select(steep, Lanes::of(FRAC_PI_2), Lanes::of(FRAC_PI_4));
    let turn = Lanes::select(shallow, Lanes::of(0.0), turn);
    let turned = Lanes::select(steep, -one, slope - one) / Lanes::select(steep, slope, slope + one);
    let r = Lanes::select(shallow, slope, turned);
    let square = r * r;
    // (atan(r) / r - 1) / r², in r²
    let tail = if is_double::<T>() {
        polynomial(
            square,
            [
                -0.3333333333333333,
                0.19999999999995516,
                -0.14285714284665682,
                0.11111111015187018,
                -0.0909090457530649,
                0.07692183125376892,
                -0.06664510525508936,
                0.05858140904866328,
                -0.050854078345894844,
                0.03923044778479309,
                -0.019175404711104935,
            ],
        )
    } else {
        polynomial(
            square,
            [
                -0.33333331760434554,
                0.1999954031495797,
                -0.14263949753605723,
                0.10743668324830098,
                -0.06451718869358958,
            ],
        )
    };
    (turn + (r * square).mul_add(tail, r)).copysign(x)
}

#[cfg(test)]
mod tests;
