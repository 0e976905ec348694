//! The belief of every Kalman recursion: a mean, and a covariance as `L diag(d) Lᵀ`.

use core::fmt::Debug;
use core::mem::MaybeUninit;

use nalgebra::{ArrayStorage, SMatrix};

use crate::checkpoint::{Archive, Kind};
use crate::engine::State;
use crate::model::local::Factor;
use crate::model::{Array, Estimate, Health, Layout, Model, Moments, Of, visitors};
use crate::numeric::matrix::{Matrix, array};
use crate::numeric::place::{Blank, build_in};
use crate::numeric::sealed::Sealed;
use crate::{Error, Number, Real};

/// The sizes are type parameters, since a filter can name its model's arrays but not their lengths.
#[derive(Clone, Copy, Debug)]
pub struct FactoredNormal<Vector, Matrix> {
    pub(crate) mean: Vector,
    pub(crate) factor: Factor<Vector, Matrix>,
}

pub type Normal<S, const D: usize> = FactoredNormal<[S; D], [[S; D]; D]>;
pub(in crate::kalman) type NormalOf<M> =
    FactoredNormal<<M as Model>::State, Of<<M as Model>::State, <M as Model>::State>>;

impl<Vector: Clone, Matrix: Clone> State for FactoredNormal<Vector, Matrix> {}

/// Nearly subnormal entries decay so slowly that it is enough to [clear](Normal::flush) them this often.
pub(in crate::kalman) const FLUSH_PERIOD: u64 = 16;

/// The layout of a [`Normal`], without the constant entries of its factor.
#[derive(Clone, Debug)]
pub enum Factored<const D: usize> {}

impl<const D: usize> Sealed for Factored<D> {}

impl<const D: usize> Layout for Factored<D> {
    type With<S: Number> = Normal<S, D>;
    const COUNT: usize = D * (D + 3) / 2;
    type Columns<C: Clone + Debug + Default> = Normal<C, D>;

    #[inline(always)]
    fn columns_in<C: Clone + Debug + Default + Blank>(
        place: &mut MaybeUninit<Normal<C, D>>,
    ) -> &mut Normal<C, D> {
        build_in!(place, FactoredNormal { ;
            mean <= Blank::blank_in,
            factor <= |factor| build_in!(factor, Factor { ; columns <= Blank::blank_in, pivots <= Blank::blank_in }),
        })
    }

    #[inline(always)]
    fn zeros<S: Number>() -> Normal<S, D> {
        Normal::independent(S::of(0.0))
    }

    visitors!(|a, b, visit, walk| {
        for i in 0..D {
            visit(&mut a.mean[i], &b.mean[i]);
            visit(&mut a.factor.pivots[i], &b.factor.pivots[i]);
            for k in 0..i {
                visit(&mut a.factor.columns[k][i], &b.factor.columns[k][i]);
            }
        }
    });
}

impl FactoredNormal<(), ()> {
    /// What a filter holds before its first step.
    #[inline(always)]
    pub(in crate::kalman) fn blank<M: Model>() -> NormalOf<M> {
        let zeros = M::State::repeat(M::Real::of(0.0));
        let mut blank =
            FactoredNormal { mean: zeros, factor: Factor::new(M::State::filled(zeros), zeros) };
        for (k, column) in blank.factor.columns.as_mut().iter_mut().enumerate() {
            column.as_mut()[k] = M::Real::of(1.0);
        }
        blank
    }
}

impl<S: Number, const D: usize> Normal<S, D> {
    /// Independent states about zero, each with this `pivot`.
    #[inline(always)]
    pub(crate) fn independent(pivot: S) -> Self {
        let identity = array![D, D; k, i => S::of(f64::from(i == k))];
        Self { mean: [S::of(0.0); D], factor: Factor::new(identity, [pivot; D]) }
    }

    /// Clears the nearly subnormal entries that constant readings leave, which would be slow to compute with. What is
    /// cleared is far below the rounding of the state's deviation.
    #[inline(always)]
    pub(in crate::kalman) fn flush(&mut self) {
        let (zero, tiny) = (S::of(0.0), S::splat(S::Real::MIN_POSITIVE));
        for i in 0..D {
            let pivot = &mut self.factor.pivots[i];
            *pivot = S::select(pivot.abs().less(tiny), zero, *pivot);
            let least = least_entry(*pivot);
            for k in 0..i {
                let entry = &mut self.factor.columns[k][i];
                *entry = S::select(entry.abs().less(least), zero, *entry);
            }
        }
        self.mean = flushed(self.mean, &self.factor.pivots);
    }
}

#[inline(always)]
fn least_entry<S: Number>(pivot: S) -> S {
    let tiny = S::splat(S::Real::MIN_POSITIVE);
    (tiny.sqrt() * S::of(1e4) * pivot.at_most(S::of(1e-4))).at_least(tiny * S::of(1e8))
}

/// A `mean` without its nearly subnormal entries.
#[inline(always)]
pub(in crate::kalman) fn flushed<S: Number, const D: usize>(
    mean: [S; D],
    pivots: &[S; D],
) -> [S; D] {
    array![D; i => S::select(mean[i].abs().less(least_entry(pivots[i])), S::of(0.0), mean[i])]
}

impl<T: Real, const D: usize> Normal<T, D> {
    /// Room for a belief, whose factor is yet to be written.
    #[inline(always)]
    pub(in crate::kalman) fn zeros() -> Self {
        Self { mean: [T::zero(); D], factor: Factor::new([[T::zero(); D]; D], [T::zero(); D]) }
    }

    pub(in crate::kalman) fn is_diffuse(&self) -> bool {
        self.factor.pivots.iter().any(|&pivot| pivot < T::zero())
    }

    /// That of state `i`, if none is diffuse.
    pub(in crate::kalman) fn variance(&self, i: usize) -> T {
        let Factor { columns, pivots } = &self.factor;
        (0..=i).fold(T::zero(), |sum, k| sum + columns[k][i] * pivots[k] * columns[k][i])
    }

    /// Every state's, if none is diffuse.
    pub(in crate::kalman) fn variances(&self) -> Option<[T; D]> {
        (!self.is_diffuse()).then(|| core::array::from_fn(|i| self.variance(i)))
    }

    /// Walks the mean, the pivots, and the entries below the diagonal, row by row.
    pub(in crate::kalman) fn persist(&mut self, archive: &mut Archive, may_be_diffuse: bool) {
        archive.numbers(&mut self.mean, Kind::Finite);
        let kind = if may_be_diffuse { Kind::Finite } else { Kind::Nonnegative };
        archive.numbers(&mut self.factor.pivots, kind);
        for i in 0..D {
            (0..i).for_each(|k| archive.number(&mut self.factor.columns[k][i], Kind::Finite));
        }
    }
}

/// An estimate whose `covariance` is symmetric, and known to be finite.
#[inline(always)]
pub(in crate::kalman) fn estimate<T: Real, const D: usize>(
    mean: [T; D],
    covariance: Matrix<T, D, D>,
    log_density: f64,
    lost_track: bool,
) -> Estimate<T, D> {
    let covariance = SMatrix::from_array_storage(ArrayStorage(covariance));
    Estimate::new(
        Moments { mean: mean.into(), covariance },
        log_density,
        Health { lost_track, ..Health::default() },
    )
}

/// Checks the moments, and then gives the `undetermined` entries an infinite variance.
pub(in crate::kalman) fn moments<T: Real, const N: usize>(
    mean: [T; N],
    (covariance, undetermined): &(Matrix<T, N, N>, [bool; N]),
    quantity: &'static str,
    step: u64,
) -> Result<Moments<T, N>, Error> {
    let mut moments = Moments::checked(mean, covariance, quantity, step)?;
    for i in (0..N).filter(|&i| undetermined[i]) {
        moments.covariance.fill_row(i, T::zero());
        moments.covariance.fill_column(i, T::zero());
        moments.covariance[(i, i)] = T::of(f64::INFINITY);
    }
    Ok(moments)
}
