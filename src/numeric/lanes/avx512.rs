//! What AVX-512 does in one instruction and the other sets cannot: look up a table that is held in
//! registers, and scale by a power of two.
//!
//! Callers test [`Isa::IS_AVX512`] first. That is a constant, so other sets compile none of this.

use core::arch::x86_64::*;

use fearless_simd::{Avx512, SimdInto, kernel, u8x64};

use crate::numeric::number::is_double;
use crate::numeric::{Isa, Lanes, Real};

#[inline(always)]
pub(crate) fn proof<I: Isa>() -> Avx512 {
    I::proof().level().as_avx512().expect("callers test `IS_AVX512`")
}

#[inline(always)]
pub(crate) fn register<T: Real, I: Isa>(lanes: Lanes<T, I>) -> __m512i {
    lanes.to_bytes().into()
}

#[inline(always)]
pub(crate) fn lanes<T: Real, I: Isa>(register: __m512i) -> Lanes<T, I> {
    let bytes: u8x64<I> = register.simd_into(I::proof());
    Lanes::from_bytes(bytes)
}

kernel!(
    #[inline(always)]
    fn permute<const DOUBLE: bool>(
        set: Avx512,
        low: __m512i,
        high: __m512i,
        at: __m512i,
    ) -> __m512i {
        match DOUBLE {
            true => _mm512_permutex2var_epi64(low, at, high),
            false => _mm512_permutex2var_epi32(low, at, high),
        }
    }
);

kernel!(
    #[inline(always)]
    pub(crate) fn scale<const DOUBLE: bool>(set: Avx512, x: __m512i, n: __m512i) -> __m512i {
        match DOUBLE {
            true => _mm512_castpd_si512(_mm512_scalef_pd(
                _mm512_castsi512_pd(x),
                _mm512_castsi512_pd(n),
            )),
            false => _mm512_castps_si512(_mm512_scalef_ps(
                _mm512_castsi512_ps(x),
                _mm512_castsi512_ps(n),
            )),
        }
    }
);

/// For each lane, the one of the `table`'s `2 LANES` entries that the low bits of `at` name.
#[inline(always)]
pub(crate) fn look_up<T: Real, I: Isa>(table: [Lanes<T, I>; 2], at: Lanes<T, I>) -> Lanes<T, I> {
    let (low, high, at) = (register(table[0]), register(table[1]), register(at));
    lanes(match is_double::<T>() {
        true => permute::<true>(proof::<I>(), low, high, at),
        false => permute::<false>(proof::<I>(), low, high, at),
    })
}

/// Sorted indices that lie within two lines of each other, so that one look-up gathers them.
pub(crate) struct Window<T: Real, I: Isa> {
    start: usize,
    offsets: Lanes<T, I>,
}

impl<T: Real, I: Isa> Window<T, I> {
    /// For the first `T::LANES` of the sorted `indices`, into columns of this `length`.
    #[inline(always)]
    pub fn new(indices: &[u32], length: usize) -> Option<Self> {
        let indices = &indices[..T::LANES];
        let start = (indices[0] as usize).min(length.checked_sub(2 * T::LANES)?);
        let mut offsets = [T::zero(); 16];
        for i in 0..T::LANES {
            offsets[i] = T::from_pattern(indices[i].wrapping_sub(start as u32).into());
        }
        let window = Self { start, offsets: Lanes::load(&offsets, 0) };
        ((indices[T::LANES - 1] as usize) < start + 2 * T::LANES).then_some(window)
    }

    #[inline(always)]
    pub fn gather(&self, column: &[T]) -> Lanes<T, I> {
        let values = &column[self.start..];
        look_up([Lanes::load(values, 0), Lanes::load(values, 1)], self.offsets)
    }
}
