//! The `max` and `min` instructions of x86-64, called by name. The architecture defines what they
//! do with NaN, where the portable operations leave it open.

use core::arch::x86_64::*;

use fearless_simd::{SimdCombine, SimdInto, SimdSplit, kernel, u8x16, u8x32, u8x64};

use crate::numeric::number::is_double;
use crate::numeric::{Isa, Lanes, Real};

macro_rules! define {
    ($name:ident, $set:ident, $register:ident, $doubles:tt, $singles:tt) => {
        kernel!(
            #[inline(always)]
            fn $name<const DOUBLE: bool, const MAX: bool>(set: $set, a: $register, b: $register) -> $register {
                if DOUBLE { define!(@ MAX, a, b, $doubles) } else { define!(@ MAX, a, b, $singles) }
            }
        );
    };
    (@ $larger:ident, $a:ident, $b:ident, [$floats:ident, $max:ident, $min:ident, $bits:ident]) => {
        $bits(if $larger { $max($floats($a), $floats($b)) } else { $min($floats($a), $floats($b)) })
    };
}

define!(
    of_quarter,
    Sse2,
    __m128i,
    [_mm_castsi128_pd, _mm_max_pd, _mm_min_pd, _mm_castpd_si128],
    [_mm_castsi128_ps, _mm_max_ps, _mm_min_ps, _mm_castps_si128]
);
define!(
    of_half,
    Avx2,
    __m256i,
    [_mm256_castsi256_pd, _mm256_max_pd, _mm256_min_pd, _mm256_castpd_si256],
    [_mm256_castsi256_ps, _mm256_max_ps, _mm256_min_ps, _mm256_castps_si256]
);
define!(
    of_line,
    Avx512,
    __m512i,
    [_mm512_castsi512_pd, _mm512_max_pd, _mm512_min_pd, _mm512_castpd_si512],
    [_mm512_castsi512_ps, _mm512_max_ps, _mm512_min_ps, _mm512_castps_si512]
);

/// `a` where it is the larger (or, unless `MAX`, the smaller), and otherwise `b`: so `b` if either
/// is NaN. Callers test [`Isa::IS_X86`] first.
#[inline(always)]
pub(crate) fn extreme<T: Real, I: Isa, const MAX: bool>(
    a: Lanes<T, I>,
    b: Lanes<T, I>,
) -> Lanes<T, I> {
    let (a, b, level) = (a.to_bytes(), b.to_bytes(), I::proof().level());
    macro_rules! apply {
        ($function:ident, $set:ident, $bytes:ident, $a:expr, $b:expr) => {{
            let set = level.$set().expect("the level that `I` names");
            let register = if const { is_double::<T>() } {
                $function::<true, MAX>(set, $a.into(), $b.into())
            } else {
                $function::<false, MAX>(set, $a.into(), $b.into())
            };
            let bytes: $bytes<I> = register.simd_into(I::proof());
            bytes
        }};
    }
    macro_rules! in_halves {
        ($a:ident, $b:ident => $half:expr) => {{
            let (first, second) = ($a.split(), $b.split());
            let ($a, $b) = (first.0, second.0);
            let low = $half;
            let ($a, $b) = (first.1, second.1);
            low.combine($half)
        }};
    }
    Lanes::from_bytes(if const { I::IS_AVX512 } {
        apply!(of_line, as_avx512, u8x64, a, b)
    } else if const { I::IS_AVX2 } {
        in_halves!(a, b => apply!(of_half, as_avx2, u8x32, a, b))
    } else {
        in_halves!(a, b => in_halves!(a, b => apply!(of_quarter, as_sse2, u8x16, a, b)))
    })
}
