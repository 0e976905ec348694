//! The textbook prediction and update of a covariance, a strip of rows at a time.
//!
//! The model multiplies whole strips by its Jacobian, so each of its zeros saves a column's work.
//! Both results are symmetric to the bit, and their padding stays zero.

use core::borrow::Borrow;

use super::factor::Correction;
use super::padded::Padded;
use super::strip::Strip;
use crate::Real;
use crate::model::linearised::Linearised;
use crate::numeric::matrix::{Matrix, unrolled};

/// `for block in 0..D.div_ceil(N)`, written out if there are few.
macro_rules! for_blocks {
    ($block:ident, $body:block) => {
        if const { D.div_ceil(N) > 4 } {
            for $block in 0..D.div_ceil(N) $body
        } else {
            for_blocks!($block, $body, 0 1 2 3);
        }
    };
    ($block:ident, $body:block, $($value:literal)*) => {$(
        if const { $value * N < D } {
            let $block: usize = $value;
            $body
        }
    )*};
}

/// Sets `new` to `(old Fᵀ)ᵀ`, which for a symmetric matrix is `F old`.
#[inline(always)]
fn multiply_and_turn<T: Real, V: Strip<T, N>, const N: usize, const D: usize>(
    law: &impl Linearised<T, [T; D]>,
    old: &Padded<T, D, D>,
    new: &mut Padded<T, D, D>,
    mut across: Option<&mut Padded<T, D, D>>,
) {
    let mut product = [V::null(); D];
    for block in 0..D.div_ceil(N) {
        law.multiply(
            #[inline(always)]
            |k| old.strip::<V, N>(block, k),
            |_| true,
            &mut product,
        );
        if let Some(across) = &mut across {
            for j in 0..D {
                across.set_strip(block, j, product[j]);
            }
        }
        for_blocks!(other, {
            let mut tile = [V::null(); N];
            for i in 0..N {
                if other * N + i < D {
                    tile[i] = product[other * N + i];
                }
            }
            let tile = V::transposed(tile);
            for i in 0..N {
                if block * N + i < D {
                    new.set_strip(other, block * N + i, tile[i]);
                }
            }
        });
    }
}

/// Sets `new` to `F old Fᵀ + Q`, and any `across` to `old Fᵀ`. Returns the new diagonal.
#[inline(always)]
pub(in crate::kalman) fn predict<T: Real, V: Strip<T, N>, const N: usize, const D: usize>(
    law: &impl Linearised<T, [T; D]>,
    old: &Padded<T, D, D>,
    new: &mut Padded<T, D, D>,
    across: Option<&mut Padded<T, D, D>>,
) -> [T; D] {
    // Slopes that the compiler can see it spreads over whole vectors, which then do not fit the
    // registers. From memory, they are spread by the instruction that uses them.
    let law = if const { N > 1 && D > 8 } { core::hint::black_box(law) } else { law };
    multiply_and_turn::<T, V, N, D>(law, old, new, across);
    let mut product = [V::null(); D];
    for block in 0..D.div_ceil(N) {
        // The tiles above the diagonal will be mirrored.
        let end = (block + 1) * N;
        law.multiply(
            #[inline(always)]
            |k| new.strip::<V, N>(block, k),
            |j| j < end,
            &mut product,
        );
        for j in 0..D {
            if j < end {
                new.set_strip(block, j, product[j]);
            }
        }
    }
    let noise = law.noise();
    add_and_mirror::<T, V, N, D>(new, &law.noise_pivots(), noise.as_ref().map(Borrow::borrow))
}

/// Adds the `noise`, or else the `variances`, to the lower triangle, and copies that over the upper.
/// Returns the diagonal.
#[inline(always)]
fn add_and_mirror<T: Real, V: Strip<T, N>, const N: usize, const D: usize>(
    matrix: &mut Padded<T, D, D>,
    variances: &[T; D],
    noise: Option<&Matrix<T, D, D>>,
) -> [T; D] {
    let mut diagonal = [T::zero(); D];
    for_blocks!(block, {
        for other in 0..block {
            let tile = noisy_tile::<T, V, N, D>(matrix, noise, block, other);
            let turned = V::transposed(tile);
            for i in 0..N {
                if noise.is_some() {
                    matrix.set_strip(block, other * N + i, tile[i]);
                }
                if block * N + i < D {
                    matrix.set_strip(other, block * N + i, turned[i]);
                }
            }
        }
        let tile = noisy_tile::<T, V, N, D>(matrix, noise, block, block);
        let (turned, mut own) = (V::transposed(tile), V::null());
        for i in 0..N {
            own = own.spliced(i, tile[i]);
        }
        if noise.is_none() {
            own = own + V::load_within(variances, block * N);
        }
        for i in 0..N {
            if block * N + i < D {
                let strip = turned[i].spliced(i, own).spliced(i + 1, tile[i]);
                matrix.set_strip(block, block * N + i, strip);
            }
        }
        own.store_within(&mut diagonal, block * N);
    });
    diagonal
}

#[inline(always)]
fn noisy_tile<T: Real, V: Strip<T, N>, const N: usize, const D: usize>(
    matrix: &Padded<T, D, D>,
    noise: Option<&Matrix<T, D, D>>,
    block: usize,
    other: usize,
) -> [V; N] {
    let mut tile = [V::null(); N];
    for i in 0..N {
        let j = other * N + i;
        if j < D {
            tile[i] = matrix.strip(block, j);
            if let Some(noise) = noise {
                // A whole load that runs into the next column is quicker than a partial one.
                let strip = V::load_within(noise.as_flattened(), j * D + block * N);
                tile[i] = tile[i] + strip.spliced(N.min(D - block * N), V::null());
            }
        }
    }
    tile
}

/// Sets each seen column of `across` to that reading's covariance with the states, and returns the
/// lower triangle of the seen readings' own covariance.
#[inline(always)]
pub(in crate::kalman) fn project<
    T: Real,
    V: Strip<T, N>,
    const N: usize,
    const D: usize,
    const P: usize,
>(
    law: &impl Linearised<T, [T; P]>,
    covariance: &Padded<T, D, D>,
    seen: &[bool; P],
    across: &mut Padded<T, D, P>,
) -> Matrix<T, P, P> {
    let mut product = [V::null(); P];
    for block in 0..D.div_ceil(N) {
        law.multiply(
            #[inline(always)]
            |k| covariance.strip::<V, N>(block, k),
            |p| seen[p],
            &mut product,
        );
        for p in 0..P {
            if seen[p] {
                across.set_strip(block, p, product[p]);
            }
        }
    }
    let (mut among, noise, variances) = ([[T::zero(); P]; P], law.noise(), law.noise_pivots());
    unrolled!(for p in 0..P {
        if seen[p] {
            let column = across.column(p);
            law.multiply(|k| column[k], |q| q >= p && seen[q], &mut among[p]);
            match &noise {
                Some(noise) => (p..P).for_each(|q| among[p][q] += noise.borrow()[p][q]),
                None => among[p][p] += variances[p],
            }
        }
    });
    among
}

/// Conditions a `covariance` on the seen readings, from what [`project`] found. Also returns the
/// product of the `noises`' shares in their variances. `None` if one of them keeps less than the
/// `least` share of its variance, given those before it.
#[inline(always)]
pub(in crate::kalman) fn update<
    T: Real,
    V: Strip<T, N>,
    const N: usize,
    const D: usize,
    const P: usize,
>(
    covariance: &mut Padded<T, D, D>,
    (across, mut among, noises): (&mut Padded<T, D, P>, Matrix<T, P, P>, &[T; P]),
    (mut surprises, seen): ([T; P], &[bool; P]),
    least: T,
) -> Option<(Correction<T, D, P>, T)> {
    let (mut correction, mut precisions) = (Correction::<T, D, P>::none(), [T::zero(); P]);
    let (mut floors, mut is_sound, mut share) = (precisions, true, T::one());
    for p in 0..P {
        floors[p] = least * among[p][p] + T::MIN_POSITIVE;
    }
    // The readings are made independent of each other, by Gaussian elimination.
    unrolled!(for p in 0..P {
        if seen[p] {
            let own = among[p];
            (correction.variances[p], precisions[p]) = (own[p], own[p].recip());
            is_sound &= own[p] > floors[p];
            share *= noises[p] * precisions[p];
            for later in p + 1..P {
                if seen[later] {
                    let pull = -own[later] * precisions[p];
                    for q in later..P {
                        among[later][q] = own[q].mul_add(pull, among[later][q]);
                    }
                    among[p][later] = pull;
                    surprises[later] = pull.mul_add(surprises[p], surprises[later]);
                }
            }
            correction.distance =
                (surprises[p] * precisions[p]).mul_add(surprises[p], correction.distance);
        }
    });
    let mut roots = precisions;
    for p in 0..P {
        if N > 1 && seen[p] {
            roots[p] = correction.variances[p].sqrt() * precisions[p];
        }
    }
    let mut strips = [V::null(); P];
    for_blocks!(block, {
        let mut shift = V::null();
        for p in 0..P {
            if seen[p] {
                let mut own: V = across.strip(block, p);
                for earlier in 0..p {
                    if seen[earlier] {
                        own = strips[earlier].times_plus(among[earlier][p], own);
                    }
                }
                strips[p] = own;
                shift = own.times_plus(surprises[p] * precisions[p], shift);
                across.set_strip(block, p, if N > 1 { own.times(roots[p]) } else { own });
            }
        }
        shift.store_within(&mut correction.shift, block * N);
    });
    if const { N > 1 } {
        subtract_squares::<T, V, N, D, P>(covariance, across, seen);
    } else {
        subtract_triangles(covariance, across, &precisions, seen);
    }
    is_sound.then_some((correction, share))
}

/// Subtracts `c cᵀ` for each seen column `c`, a few in each pass. Both halves round alike.
#[inline(always)]
fn subtract_squares<T: Real, V: Strip<T, N>, const N: usize, const D: usize, const P: usize>(
    covariance: &mut Padded<T, D, D>,
    columns: &Padded<T, D, P>,
    seen: &[bool; P],
) {
    let (group, mut next) = (if P <= 4 { P } else { 3 }, 0);
    while next < P {
        let (mut chosen, mut count) = ([0; 4], 0);
        while next < P && count < group {
            (chosen[count], count, next) = (next, count + usize::from(seen[next]), next + 1);
        }
        if count == 0 {
            return;
        }
        let mut scalars = [columns.column(chosen[0]); 4];
        for n in 1..group {
            scalars[n] = columns.column(chosen[if n < count { n } else { 0 }]);
        }
        for block in 0..D.div_ceil(N) {
            let mut strips = [V::null(); 4];
            for n in 0..group {
                if n < count {
                    strips[n] = V::null() - columns.strip(block, chosen[n]);
                }
            }
            for j in 0..D {
                let mut own: V = covariance.strip(block, j);
                for n in 0..group {
                    own = strips[n].times_plus(scalars[n][j], own);
                }
                covariance.set_strip(block, j, own);
            }
        }
    }
}

/// The same in scalars, with `weights`: half of the entries, and no roots.
#[inline(always)]
fn subtract_triangles<T: Real, const D: usize, const P: usize>(
    covariance: &mut Padded<T, D, D>,
    columns: &Padded<T, D, P>,
    weights: &[T; P],
    seen: &[bool; P],
) {
    unrolled!(for j in 0..D {
        for p in 0..P {
            if seen[p] {
                let (column, own) = (columns.column(p), covariance.column_mut(j));
                let pull = -column[j] * weights[p];
                for i in j..D {
                    own[i] = column[i].mul_add(pull, own[i]);
                }
            }
        }
        for i in j + 1..D {
            covariance.column_mut(i)[j] = covariance.column(j)[i];
        }
    });
}

/// Multiplies `matrix` from the right by the inverse of a `covariance`, which is spent. Returns the
/// least share that a pivot has of its entry in the diagonal `variances`.
#[inline(always)]
pub(in crate::kalman) fn divide<T: Real, V: Strip<T, N>, const N: usize, const D: usize>(
    matrix: &mut Padded<T, D, D>,
    covariance: &mut Padded<T, D, D>,
    variances: &[T; D],
) -> T {
    let (mut inverses, mut pulls, mut worst) = ([T::zero(); D], [T::zero(); D], T::one());
    unrolled!(for j in 0..D {
        for k in 0..j {
            pulls[k] = -covariance.column(k)[j] * inverses[k];
        }
        for block in 0..D.div_ceil(N) {
            let (mut own, mut other): (V, V) = (covariance.strip(block, j), matrix.strip(block, j));
            for k in 0..j {
                own = covariance.strip::<V, N>(block, k).times_plus(pulls[k], own);
                other = matrix.strip::<V, N>(block, k).times_plus(pulls[k], other);
            }
            covariance.set_strip(block, j, own);
            matrix.set_strip(block, j, other);
        }
        // A state without variance has no weight.
        inverses[j] = covariance.column(j)[j].at_least(T::MIN_POSITIVE).recip();
        worst = (variances[j] * inverses[j]).at_least(worst);
    });
    unrolled!(for back in 0..D {
        let j = D - 1 - back;
        for block in 0..D.div_ceil(N) {
            let mut own: V = matrix.strip(block, j);
            for k in (j + 1..D).rev() {
                own = matrix.strip::<V, N>(block, k).times_plus(-covariance.column(j)[k], own);
            }
            matrix.set_strip(block, j, own.times(inverses[j]));
        }
    });
    worst.recip()
}

/// Whether each of the `pivots` is at least the `least` share of its variance, with room besides for
/// the square of `spacings` floats at its `mean`. False if any of those is not finite.
#[inline(always)]
pub(in crate::kalman) fn has_room<T: Real, V: Strip<T, N>, const N: usize, const D: usize>(
    pivots: &[T; D],
    (variances, least): (&[T; D], T),
    (mean, spacings): (&[T; D], T),
) -> bool {
    let mut has_room = true;
    for_blocks!(block, {
        let gap = V::load_within(mean, block * N).times(spacings * T::EPSILON);
        let needed = V::load_within(variances, block * N).times_plus(least, gap * gap);
        has_room &= (needed - V::load_within(pivots, block * N)).is_nonpositive();
    });
    has_room
}
