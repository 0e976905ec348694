//! The moments of angles and rotations, which are those of the offsets from their pivot.

use core::marker::PhantomData;

use super::summary::{Plain, Summary, View, seen};
use super::{Batch, Cloud, TILE};
use crate::model::{Layout, Moments, Space, With};
use crate::model::{Resultant, mean_about};
use crate::numeric::matrix::{Matrix, array};
use crate::numeric::{Column, Inline, Isa, Lanes, SimdLevel, Storage, dispatch};
use crate::{Error, Number, Real};

/// Sees the offset from a `pivot` of what another `view` sees.
pub(crate) struct About<'a, G, V, T, const D: usize> {
    view: &'a V,
    pivot: [T; D],
    space: PhantomData<G>,
}

impl<'a, G, V, T, const D: usize> About<'a, G, V, T, D> {
    pub fn new(view: &'a V, pivot: [T; D]) -> Self {
        Self { view, pivot, space: PhantomData }
    }
}

impl<G: Space, V: View<T, X, D>, T: Real, X: Layout, const D: usize> View<T, X, D>
    for About<'_, G, V, T, D>
{
    const IS_DERIVED: bool = V::IS_DERIVED;

    #[inline(always)]
    fn moments<S: Number<Real = T>>(&self, particle: &With<X, S>) -> ([S; D], Matrix<S, D, D>) {
        let (point, covariance) = self.view.moments(particle);
        (G::minus(&point, &array![D; d => S::splat(self.pivot[d])]), covariance)
    }
}

impl<const D: usize> Summary<D> {
    /// The moments of the points whose offsets from a `pivot` this summarises.
    #[inline]
    pub fn moments_about<G: Space, T: Real>(
        &self,
        pivot: &[T; D],
        quantity: &'static str,
        step: u64,
    ) -> Result<Moments<T, D>, Error> {
        let mut moments = self.moments(quantity, step)?;
        if const { !G::FLAT } {
            moments.mean = mean_about::<G, T, D>(pivot, &self.raw().0).into();
        }
        Ok(moments)
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Cloud<T, X, N, S> {
    /// The pivot of what `view` sees, and the summary of the offsets from it. `peak` is the largest
    /// log-weight.
    pub(crate) fn summary_in<G: Space, const D: usize>(
        &self,
        level: SimdLevel,
        view: &impl View<T, X, D>,
        peak: T,
    ) -> ([T; D], Summary<D>) {
        let (mut resultant, mut summary) = (Resultant::new(), Summary::EMPTY);
        dispatch!(level, I => self.add_to::<G, I, D>(&mut resultant, view, peak));
        let about = About::<G, _, T, D>::new(view, resultant.pivot::<G, T>());
        let mut scratch = Column::<T, TILE, Inline>::default();
        for first in (0..Self::BLOCKS).step_by(TILE / T::LANES) {
            summary.add(level, &about, self, first..first + TILE / T::LANES, peak, &mut scratch);
        }
        (about.pivot, summary)
    }

    #[inline(always)]
    fn add_to<G: Space, I: Isa, const D: usize>(
        &self,
        resultant: &mut Resultant<f64, D>,
        view: &impl View<T, X, D>,
        peak: T,
    ) {
        for first in (0..Self::BLOCKS).step_by(TILE / T::LANES) {
            let mut tile = Resultant::<Lanes<T, I>, D>::new();
            for block in first..Self::BLOCKS.min(first + TILE / T::LANES) {
                let log_weight = Lanes::load(&self.log_weights, block);
                let weight = (log_weight - Lanes::splat(peak)).exp_weight();
                tile.add::<G>(&seen(view, &self.load::<I>(block), weight).0, weight);
            }
            for d in 0..D {
                for k in 0..4 {
                    resultant.0[d][k] += tile.0[d][k].sum().to_f64();
                }
            }
        }
    }
}

/// The moments of points that come in batches. Unless their space is flat, they must all come
/// twice, with a call of [`start_again`](Self::start_again) between.
pub(crate) struct Tally<G, T, const D: usize> {
    resultant: Resultant<f64, D>,
    pivot: Option<[T; D]>,
    summary: Summary<D>,
    /// The largest log-weight of any batch.
    peak: T,
    space: PhantomData<G>,
}

impl<G: Space, T: Real, const D: usize> Tally<G, T, D> {
    pub fn new(peak: T) -> Self {
        let (resultant, summary) = (Resultant::new(), Summary::EMPTY);
        Self { resultant, pivot: None, summary, peak, space: PhantomData }
    }

    pub fn add(&mut self, level: SimdLevel, batch: &Batch<T, [T; D]>) {
        if const { G::FLAT } {
            self.summary.add_batch(level, &Plain, batch);
        } else if let Some(pivot) = self.pivot {
            self.summary.add_batch(level, &About::<G, _, T, D>::new(&Plain, pivot), batch);
        } else {
            dispatch!(level, I => batch.add_to::<G, I, D>(&mut self.resultant, &Plain, self.peak));
        }
    }

    pub fn start_again(&mut self) {
        (self.pivot, self.summary) = (Some(self.resultant.pivot::<G, T>()), Summary::EMPTY);
    }

    pub fn moments(&self, quantity: &'static str, step: u64) -> Result<Moments<T, D>, Error> {
        self.summary.moments_about::<G, T>(&self.pivot.unwrap_or([T::zero(); D]), quantity, step)
    }
}
