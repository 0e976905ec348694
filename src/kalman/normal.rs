//! One filter's belief: a mean, and a factored covariance.

use nalgebra::{ArrayStorage, SMatrix};

use crate::model::local::Factor;
use crate::model::{Array, Estimate, Health, Model, Moments, Of};
use crate::numeric::matrix::{Matrix, array};
use crate::{Error, Number, Real};

/// The sizes are type parameters, since a filter can name its model's arrays but not their lengths.
#[derive(Clone, Copy, Debug)]
pub struct FactoredNormal<Vector, Matrix> {
    pub(super) mean: Vector,
    pub(super) factor: Factor<Vector, Matrix>,
}

pub type Normal<S, const D: usize> = FactoredNormal<[S; D], [[S; D]; D]>;
pub(super) type NormalOf<M> =
    FactoredNormal<<M as Model>::State, Of<<M as Model>::State, <M as Model>::State>>;

impl FactoredNormal<(), ()> {
    /// What a filter holds before its first step.
    pub(super) fn blank<M: Model>() -> NormalOf<M> {
        let zeros = M::State::repeat(M::Real::of(0.0));
        let unit = |k| {
            let mut column = zeros;
            column.as_mut()[k] = M::Real::of(1.0);
            column
        };
        FactoredNormal { mean: zeros, factor: Factor::new(M::State::build(unit), zeros) }
    }
}

impl<S: Number, const D: usize> Normal<S, D> {
    /// Independent states about zero, each with this `pivot`.
    #[inline(always)]
    pub(super) fn independent(pivot: S) -> Self {
        let identity = array![D, D; k, i => S::of(f64::from(i == k))];
        Self { mean: [S::of(0.0); D], factor: Factor::new(identity, [pivot; D]) }
    }

    /// Clears the specks that a long calm leaves, which would be slow to compute with. What is
    /// cleared is far below the rounding of the state's deviation.
    #[inline(always)]
    pub(super) fn flush(&mut self) {
        let (zero, tiny) = (S::of(0.0), S::splat(S::Real::MIN_POSITIVE));
        for i in 0..D {
            let pivot = &mut self.factor.pivots[i];
            *pivot = S::select(pivot.abs().less(tiny), zero, *pivot);
            let least =
                (tiny.sqrt() * S::of(1e4) * pivot.at_most(S::of(1e-4))).at_least(tiny * S::of(1e8));
            self.mean[i] = S::select(self.mean[i].abs().less(least), zero, self.mean[i]);
            for k in 0..i {
                let entry = &mut self.factor.columns[k][i];
                *entry = S::select(entry.abs().less(least), zero, *entry);
            }
        }
    }
}

impl<T: Real, const D: usize> Normal<T, D> {
    pub(super) fn is_diffuse(&self) -> bool {
        self.factor.pivots.iter().any(|&pivot| pivot < T::zero())
    }
}

/// Whether floats near `mean` are close enough for this `variance` to need no second look. False
/// for NaN.
#[inline(always)]
pub(super) fn is_well_resolved<S: Number>(mean: S, variance: S) -> S::Mask {
    let spacings = mean * S::splat(S::Real::EPSILON) * S::of(64.0);
    (spacings * spacings).less_or_equal(variance)
}

/// Whether floats near `value` are further apart than its deviation.
#[inline(always)]
pub(super) fn is_unresolved<S: Number>(value: S, variance: S) -> S::Mask {
    let spacing = value * S::splat(S::Real::EPSILON) * S::of(0.5);
    S::of(0.0).less(variance) & variance.less(spacing * spacing)
}

/// The second look: whether the float cannot hold the forecast, or rounds away the corrections.
pub(super) fn is_imprecise<T: Real>(mean: T, predicted: T, updated: T) -> bool {
    let gained = predicted - updated;
    let stalls =
        gained > T::of(8.0) * T::EPSILON * predicted && is_unresolved(mean, T::of(4.0) * gained);
    is_unresolved(mean, predicted) || (stalls && !is_well_resolved(mean, updated))
}

/// An estimate whose `covariance` is symmetric, and known to be finite.
#[inline(always)]
pub(super) fn estimate<T: Real, const D: usize>(
    mean: [T; D],
    covariance: Matrix<T, D, D>,
    log_density: f64,
) -> Estimate<T, D> {
    let covariance = SMatrix::from_array_storage(ArrayStorage(covariance));
    Estimate::new(Moments { mean: mean.into(), covariance }, log_density, Health::default())
}

/// Checks the moments, and then gives the `undetermined` entries an infinite variance.
pub(super) fn moments<T: Real, const N: usize>(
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
