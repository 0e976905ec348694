//! Reading a table at a different place in each lane.

use crate::numeric::number::entries::Entries;
use crate::numeric::number::is_double;
use crate::numeric::{Isa, Lanes, Number, Real};

impl<V: Real> Entries<'_, V> {
    #[inline(always)]
    pub(crate) fn in_lanes<T: Real, I: Isa>(
        &self,
        row: Lanes<T, I>,
        column: Lanes<T, I>,
    ) -> [Lanes<T, I>; 2] {
        // Adding this leaves a whole number in the mantissa.
        let shift = Lanes::of((1u64 << T::MANTISSA_BITS) as f64);
        let mut indices = [[0; 8]; 2];
        if is_double::<T>() {
            let index = row.mul_add(Lanes::of(self.stride.into()), column + shift);
            for i in 0..8 {
                indices[0][i] = index.as_slice()[i].to_pattern();
            }
        } else {
            let (row, column) = (row + shift, column + shift);
            for i in 0..T::LANES {
                let row = row.as_slice()[i].to_pattern() as u32 % Entries::MOST_ALONG;
                let column = column.as_slice()[i].to_pattern() as u32 % Entries::MOST_ALONG;
                indices[i / 8][i % 8] = row.wrapping_mul(self.stride).wrapping_add(column).into();
            }
        }
        let mut pair = [[T::zero(); 16]; 2];
        for group in 0..T::LANES / 8 {
            let found = pairs::<V, I>(self.values, indices[group]);
            for i in 0..8 {
                pair[0][8 * group + i] = self.shifted(found[0][i]);
                pair[1][8 * group + i] = self.shifted(found[1][i]);
            }
        }
        [Lanes::load(&pair[0], 0), Lanes::load(&pair[1], 0)]
    }
}

/// The values at the low 32 bits of `indices`, and those after them.
#[inline(always)]
fn pairs<V: Real, I: Isa>(values: &[V], indices: [u64; 8]) -> [[V; 8]; 2] {
    let mut found = [[V::zero(); 8]; 2];
    #[cfg(target_arch = "x86_64")]
    if I::IS_AVX2 || I::IS_AVX512 {
        // One word holds both of two `f32`s, which halves the loads.
        let (first, second) = if is_double::<V>() {
            let last = values.len() - 1;
            (
                words::<V, I, 8>(&values[..last], indices),
                Some(words::<V, I, 8>(&values[1..], indices)),
            )
        } else {
            (words::<V, I, 4>(values, indices), None)
        };
        for i in 0..8 {
            found[0][i] = V::from_pattern(first[i]);
            found[1][i] = V::from_pattern(if let Some(second) = &second {
                second[i]
            } else {
                first[i] >> 32
            });
        }
        return found;
    }
    let last = values.len().checked_sub(2).expect("a table has two values");
    for i in 0..8 {
        let pair = &values[(indices[i] as u32 as usize).min(last)..][..2];
        (found[0][i], found[1][i]) = (pair[0], pair[1]);
    }
    found
}

/// The eight bytes that start at each of `indices`, or else the last eight. A `V` takes `SIZE`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
#[allow(unsafe_code)]
fn words<V: Real, I: Isa, const SIZE: i32>(values: &[V], indices: [u64; 8]) -> [u64; 8] {
    use core::arch::x86_64::*;
    use core::mem::transmute;

    assert!((I::IS_AVX2 || I::IS_AVX512) && SIZE as usize == size_of::<V>());
    let last = values.len().checked_sub(8 / size_of::<V>()).expect("a table has two values");
    let (start, last) = (values.as_ptr().cast::<i64>(), last.min(Entries::MOST) as i64);
    // SAFETY: code for an `Isa` runs only on a CPU that has it, and both of these include AVX2.
    // The minimum of 32-bit halves clears the upper half of each index and clamps the lower one to
    // `last`, so its eight bytes lie within `values`, which are plain floats. Gathers need no
    // alignment. Each transmute is between integers of one total size.
    unsafe {
        if I::IS_AVX512 {
            let at =
                _mm512_min_epu32(transmute::<[u64; 8], __m512i>(indices), _mm512_set1_epi64(last));
            transmute::<__m512i, [u64; 8]>(_mm512_i64gather_epi64::<SIZE>(at, start))
        } else {
            let ([low, high], last) =
                (transmute::<[u64; 8], [__m256i; 2]>(indices), _mm256_set1_epi64x(last));
            transmute::<[__m256i; 2], [u64; 8]>([
                _mm256_i64gather_epi64::<SIZE>(start, _mm256_min_epu32(low, last)),
                _mm256_i64gather_epi64::<SIZE>(start, _mm256_min_epu32(high, last)),
            ])
        }
    }
}
