//! A block's local law as a filter on covariances needs it: something to multiply by.
//!
//! `model!` writes the product out without its zeros. [`Dense`] serves every other model.

#![expect(missing_docs, reason = "public only for the code that `model!` writes")]

use core::borrow::Borrow;
use core::ops::{Add, Sub};

use super::local::{Factor, LocalLaw};
use super::{Array, Of};
use crate::Real;
use crate::numeric::matrix::{Matrix, array};

/// What a Jacobian multiplies: a float, or several in one vector.
pub trait Operand<T>: Copy + Add<Output = Self> + Sub<Output = Self> {
    fn null() -> Self;
    fn times(self, factor: T) -> Self;
    fn times_plus(self, factor: T, sum: Self) -> Self;
}

impl<T: Real> Operand<T> for T {
    #[inline(always)]
    fn null() -> T {
        T::zero()
    }

    #[inline(always)]
    fn times(self, factor: T) -> T {
        self * factor
    }

    #[inline(always)]
    fn times_plus(self, factor: T, sum: T) -> T {
        self.mul_add(factor, sum)
    }
}

/// The law of a `Y` near one state.
pub trait Linearised<T, Y: Array> {
    fn mean(&self) -> Y;

    /// Sets `y` to the Jacobian times `x`. It may leave the entries that are not wanted.
    fn multiply<V: Operand<T>>(
        &self,
        x: impl Fn(usize) -> V,
        is_wanted: impl Fn(usize) -> bool,
        y: &mut [V],
    );

    /// For a transition: what each state passes on of these `variances` to the one that succeeds it.
    fn inherited(&self, variances: &Y) -> Y;

    /// Each entry's variance of noise, given the entries before it.
    fn noise_pivots(&self) -> Y;

    /// The noise's covariance, or `None`, always, if the pivots are all of it.
    fn noise(&self) -> Option<impl Borrow<Of<Y, Y>>>;
}

/// The law that a model does not have.
#[derive(Debug)]
pub enum Absent {}

impl<T, Y: Array> Linearised<T, Y> for Absent {
    fn mean(&self) -> Y {
        match *self {}
    }

    fn multiply<V>(&self, _: impl Fn(usize) -> V, _: impl Fn(usize) -> bool, _: &mut [V]) {}

    fn inherited(&self, _: &Y) -> Y {
        match *self {}
    }

    fn noise_pivots(&self) -> Y {
        match *self {}
    }

    fn noise(&self) -> Option<impl Borrow<Of<Y, Y>>> {
        None::<Of<Y, Y>>
    }
}

/// A law with no known zeros.
pub(crate) struct Dense<'a, T, const R: usize, const D: usize> {
    mean: [T; R],
    /// The Jacobian's columns, and the distance from each to the next.
    slopes: (&'a [T], usize),
    noise: &'a Matrix<T, R, R>,
    noise_pivots: [T; R],
}

impl<'a, S: Real, const R: usize, const D: usize> Dense<'a, S, R, D> {
    /// A `law` at another `mean`, with its `noise` as a matrix.
    #[inline(always)]
    pub fn new(mean: [S; R], law: &'a LocalLaw<S, R, D>, noise: &'a Matrix<S, R, R>) -> Self {
        let Factor { columns, pivots } = &law.noise;
        let noise_pivots = array![R; i => columns[i][i] * pivots[i] * columns[i][i]];
        Self { mean, slopes: (law.columns.as_flattened(), R), noise, noise_pivots }
    }

    /// For its covariance alone.
    #[inline(always)]
    pub fn of_slopes(slopes: (&'a [S], usize), noise: &'a Matrix<S, R, R>) -> Self {
        Self { mean: [S::zero(); R], slopes, noise, noise_pivots: [S::zero(); R] }
    }

    #[inline(always)]
    fn column(&self, k: usize) -> &[S] {
        &self.slopes.0[k * self.slopes.1..][..R]
    }

    /// As many sums as stay in registers.
    const GROUP: usize = if R <= 12 { R } else { 8 };

    #[inline(always)]
    fn multiply_group<V: Operand<S>>(&self, x: &impl Fn(usize) -> V, first: usize, y: &mut [V]) {
        let (count, mut sums) = (y.len(), [V::null(); 12]);
        for i in 0..count {
            sums[i] = x(0).times(self.column(0)[first + i]);
        }
        for k in 1..D {
            let (x, slopes) = (x(k), &self.column(k)[first..first + count]);
            for i in 0..count {
                sums[i] = x.times_plus(slopes[i], sums[i]);
            }
        }
        y.copy_from_slice(&sums[..count]);
    }
}

impl<S: Real, const R: usize, const D: usize> Linearised<S, [S; R]> for Dense<'_, S, R, D> {
    #[inline(always)]
    fn mean(&self) -> [S; R] {
        self.mean
    }

    #[inline(always)]
    fn multiply<V: Operand<S>>(
        &self,
        x: impl Fn(usize) -> V,
        is_wanted: impl Fn(usize) -> bool,
        y: &mut [V],
    ) {
        let whole = R - R % Self::GROUP;
        for group in 0..R / Self::GROUP {
            let first = group * Self::GROUP;
            if Self::GROUP == R || (first..first + Self::GROUP).any(&is_wanted) {
                self.multiply_group(&x, first, &mut y[first..][..Self::GROUP]);
            }
        }
        if whole < R && (whole..R).any(&is_wanted) {
            self.multiply_group(&x, whole, &mut y[whole..R]);
        }
    }

    #[inline(always)]
    fn inherited(&self, variances: &[S; R]) -> [S; R] {
        array![R; i => self.column(i)[i] * self.column(i)[i] * variances[i]]
    }

    #[inline(always)]
    fn noise_pivots(&self) -> [S; R] {
        self.noise_pivots
    }

    #[inline(always)]
    fn noise(&self) -> Option<impl Borrow<Matrix<S, R, R>>> {
        Some(self.noise)
    }
}
