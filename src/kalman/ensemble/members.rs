//! The algebra of an ensemble: its mean, its offsets from that, and its shift by a gain.

use crate::model::{Moments, Space};
use crate::model::{Resultant, mean_about};
use crate::numeric::matrix::{Matrix, array, dot, mirrored};
use crate::numeric::{Column, Inline};
use crate::{Error, Number, Real};

/// One column of `N` members for each of `R` quantities.
pub(super) type Members<T, const R: usize, const N: usize> = [Column<T, N, Inline>; R];

pub(super) fn blank<T: Real, const R: usize, const N: usize>() -> Members<T, R, N> {
    core::array::from_fn(|_| Default::default())
}

#[inline(always)]
pub(super) fn member<T: Real, const R: usize, const N: usize>(
    members: &Members<T, R, N>,
    i: usize,
) -> [T; R] {
    let mut point = [T::zero(); R];
    for r in 0..R {
        point[r] = members[r][i];
    }
    point
}

#[inline(always)]
pub(super) fn set_member<T: Real, const R: usize, const N: usize>(
    members: &mut Members<T, R, N>,
    i: usize,
    point: [T; R],
) {
    for r in 0..R {
        members[r][i] = point[r];
    }
}

/// Four sums run side by side.
#[inline(always)]
fn sum<const N: usize>(term: impl Fn(usize) -> f64) -> f64 {
    let mut sums = [0.0; 4];
    for group in 0..N / 4 {
        for k in 0..4 {
            sums[k] += term(4 * group + k);
        }
    }
    for i in N / 4 * 4..N {
        sums[i % 4] += term(i);
    }
    sums.iter().sum()
}

/// Members as offsets from a pivot, with their mean.
pub(super) struct Spread<'a, T: Real, const R: usize, const N: usize> {
    pivot: [T; R],
    mean: [f64; R],
    offsets: &'a Members<T, R, N>,
}

/// Lends `read` the spread of some members, which in a flat space takes no copy of them.
#[inline]
pub(super) fn with_spread<G: Space, T: Real, const R: usize, const N: usize, A>(
    members: &Members<T, R, N>,
    read: impl FnOnce(&Spread<'_, T, R, N>) -> A,
) -> A {
    if const { G::FLAT } {
        read(&Spread::new([T::zero(); R], members))
    } else {
        let (mut resultant, mut offsets) = (Resultant::new(), blank::<T, R, N>());
        for i in 0..N {
            resultant.add::<G>(&member::<T, R, N>(members, i).map(T::to_f64), 1.0);
        }
        let pivot = resultant.pivot::<G, T>();
        for i in 0..N {
            let offset = G::minus(&member::<T, R, N>(members, i), &pivot);
            set_member::<T, R, N>(&mut offsets, i, offset);
        }
        read(&Spread::new(pivot, &offsets))
    }
}

impl<'a, T: Real, const R: usize, const N: usize> Spread<'a, T, R, N> {
    fn new(pivot: [T; R], offsets: &'a Members<T, R, N>) -> Self {
        // About the first member, so that equal members have no spread at all.
        let mean = offsets.each_ref().map(|column| {
            let first = column[0].to_f64();
            first + sum::<N>(|i| column[i].to_f64() - first) / N as f64
        });
        Self { pivot, mean, offsets }
    }

    pub fn centre<G: Space>(&self) -> [f64; R] {
        G::plus(&self.pivot.map(T::to_f64), &self.mean)
    }

    #[inline(always)]
    fn product<const C: usize>(&self, r: usize, other: &Spread<'_, T, C, N>, c: usize) -> f64 {
        let (left, right) = (&self.offsets[r], &other.offsets[c]);
        sum::<N>(|i| (left[i].to_f64() - self.mean[r]) * (right[i].to_f64() - other.mean[c]))
            / (N - 1) as f64
    }

    pub fn cross<const C: usize>(&self, other: &Spread<'_, T, C, N>) -> Matrix<f64, R, C> {
        type S = f64;
        array![R, C; r, c => self.product(r, other, c)]
    }

    /// With the covariance of some independent `noise` added.
    pub fn covariance(&self, noise: &Matrix<f64, R, R>) -> Matrix<f64, R, R> {
        type S = f64;
        mirrored(
            array![R, R; r, c => if c > r { 0.0 } else { self.product(r, self, c) + noise[r][c] }],
        )
    }

    pub fn moments<G: Space>(
        &self,
        noise: &Matrix<f64, R, R>,
        quantity: &'static str,
        step: u64,
    ) -> Result<Moments<T, R>, Error> {
        let covariance = self.covariance(noise).map(|row| row.map(T::of));
        Moments::checked(
            mean_about::<G, T, R>(&self.pivot, &self.mean),
            &covariance,
            quantity,
            step,
        )
    }
}

pub(super) fn summary<G: Space, T: Real, const D: usize, const N: usize>(
    members: &Members<T, D, N>,
    quantity: &'static str,
    step: u64,
) -> Result<Moments<T, D>, Error> {
    with_spread::<G, T, D, N, _>(members, |spread| {
        spread.moments::<G>(&[[0.0; D]; D], quantity, step)
    })
}

/// Moves each member by `gain` times its own entries of `by`.
pub(super) fn shift<G: Space, T: Real, const R: usize, const C: usize, const N: usize>(
    members: &mut Members<T, R, N>,
    gain: &Matrix<f64, R, C>,
    by: &Members<T, C, N>,
) {
    type S = f64;
    for i in 0..N {
        let (own, mut offset) = (array![C; c => by[c][i].to_f64()], [T::zero(); R]);
        for r in 0..R {
            offset[r] = T::of(dot(&gain[r], &own));
        }
        let moved = G::clamped(G::plus(&member::<T, R, N>(members, i), &offset));
        set_member::<T, R, N>(members, i, moved);
    }
}
