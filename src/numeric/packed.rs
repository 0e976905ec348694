//! Arithmetic on a short array, in vectors of 32 bytes, then one of 16, and then scalars.
//!
//! A column of a Kalman filter is much shorter than a cloud. Padding it to whole lines would double
//! the work and spill the registers.

use fearless_simd::{Select, SimdBase, SimdFloat};

use super::{Isa, Real, shared};

/// Runs `$vector` on each part, with `$V` its type and `$at` its rows, and `$scalar` on each row left.
macro_rules! by_parts {
    (|$V:ident, $at:ident| $vector:expr, |$row:ident| $scalar:expr) => {
        shared!({
            let (half, quarter) = (32 / size_of::<T>(), 16 / size_of::<T>());
            let (halves, quarters) = (N - N % half, N - N % quarter);
            let mut first = 0;
            while first < halves {
                type $V<T, I> = <T as super::number::Format>::Half<I>;
                let $at = first..first + half;
                $vector;
                first += half;
            }
            if halves < quarters {
                type $V<T, I> = <T as super::number::Format>::Quarter<I>;
                let $at = halves..quarters;
                $vector;
            }
            for $row in quarters..N {
                $scalar;
            }
        })
    };
}

/// Adds `other * factor`. It may skip the rows above `from`.
#[inline(always)]
pub(crate) fn add_scaled<T: Real, I: Isa, const N: usize>(
    sum: &mut [T; N],
    other: &[T; N],
    factor: T,
    from: usize,
) {
    by_parts!(
        |V, at| if from < at.end {
            let own = V::<T, I>::from_slice(I::proof(), &sum[at.clone()]);
            let term = V::<T, I>::from_slice(I::proof(), &other[at.clone()]);
            term.mul_add(V::<T, I>::splat(I::proof(), factor), own).store_slice(&mut sum[at]);
        },
        // Fused if the vectors are, or a covariance would lose its symmetry.
        |row| {
            let own = T::Quarter::<I>::splat(I::proof(), sum[row]);
            let term = T::Quarter::<I>::splat(I::proof(), other[row]);
            sum[row] = term.mul_add(T::Quarter::<I>::splat(I::proof(), factor), own).as_slice()[0];
        }
    );
}

#[inline(always)]
pub(crate) fn scale<T: Real, I: Isa, const N: usize>(values: &mut [T; N], factor: T) {
    by_parts!(
        |V, at| {
            let own = V::<T, I>::from_slice(I::proof(), &values[at.clone()]);
            (own * V::<T, I>::splat(I::proof(), factor)).store_slice(&mut values[at]);
        },
        |row| values[row] *= factor
    );
}

/// Puts a one at `row`, and zeros above it. A vector could not be loaded quickly after a scalar store.
#[inline(always)]
pub(crate) fn start_at<T: Real, I: Isa, const N: usize>(values: &mut [T; N], row: usize) {
    let places = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0].map(T::of);
    by_parts!(
        |V, at| {
            let own = V::<T, I>::from_slice(I::proof(), &values[at.clone()]);
            let places = V::<T, I>::from_slice(I::proof(), &places[..at.len()]);
            let start =
                V::<T, I>::splat(I::proof(), T::of(f64::from(row as i32 - at.start as i32)));
            let (zero, one) =
                (V::<T, I>::splat(I::proof(), T::zero()), V::<T, I>::splat(I::proof(), T::one()));
            let head = places.simd_eq(start).select(one, zero);
            start.simd_lt(places).select(own, head).store_slice(&mut values[at]);
        },
        |i| values[i] = if i > row { values[i] } else { T::of(f64::from(i == row)) }
    );
}
