//! `exp` on AVX-512: a table in registers, and one instruction for the power of two.

use super::{reduce, rounder};
use crate::numeric::lanes::avx512::{lanes, look_up, proof, register, scale};
use crate::numeric::number::{is_double, polynomial};
use crate::numeric::{Isa, Lanes, Number, Real};

/// `2^(j / 16)`
const POWERS: [f64; 16] = [
    1.0,
    1.0442737824274138,
    1.0905077326652577,
    1.1387886347566916,
    1.189207115002721,
    1.241857812073484,
    1.2968395546510096,
    1.3542555469368927,
    core::f64::consts::SQRT_2,
    1.4768261459394993,
    1.5422108254079407,
    1.6104903319492543,
    1.681792830507429,
    1.7562521603732995,
    1.8340080864093424,
    1.9152065613971474,
];

/// `exp(x)` for `x` within ±750 (±105 in `f32`), or NaN. The table leaves a sixteenth of the usual
/// range to the polynomial, and its own rounding adds half an ulp.
#[inline(always)]
pub(crate) fn exp<T: Real, I: Isa>(x: Lanes<T, I>) -> Lanes<T, I> {
    let (rounded, n, r) = reduce(x, rounder::<T>() / 16.0);
    // (exp r - 1 - r) / r²
    let tail = if is_double::<T>() {
        polynomial(
            r,
            [
                0.5000000000000001,
                0.16666666666666669,
                0.04166666666358317,
                0.008333333332990724,
                0.0013889063789935463,
                0.00019841464175558392,
            ],
        )
    } else {
        polynomial(r, [0.5000097944777944, 0.16666862555784012])
    };
    let mut table = [T::zero(); 32];
    for j in 0..2 * T::LANES {
        table[j] = T::of(POWERS[j % 16]);
    }
    let power = look_up([Lanes::load(&table, 0), Lanes::load(&table, 1)], rounded);
    let (mantissa, n) = (register(tail.mul_add(r * r, r).mul_add(power, power)), register(n));
    lanes(match is_double::<T>() {
        true => scale::<true>(proof::<I>(), mantissa, n),
        false => scale::<false>(proof::<I>(), mantissa, n),
    })
}
