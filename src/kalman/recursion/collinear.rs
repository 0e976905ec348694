//! Diffuse states whose first readings are nearly collinear.
//!
//! The exact limit needs to know whether each reading sees a new direction. With a slow season, what
//! is new in a reading soon falls below rounding, and either answer is wrong. So where several diffuse
//! columns are all but unseen, they get a finite variance, so wide that the data swamps it. The
//! factors hold that without harm, and no rank need be judged. States count as undetermined for as
//! long as some of that variance is left.

use super::Recursion;
use crate::Real;
use crate::kalman::arithmetic::dense::{finite_part, sum_of_squares};
use crate::kalman::arithmetic::factor::Response;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::linearisation::Linearisation;
use crate::model::local::FactorOf;
use crate::model::{Model, Step};
use crate::numeric::is_double;
use crate::numeric::matrix::{Matrix, array};

/// Each is a compromise between the width of a prior and the digits that it costs.
struct Limits {
    /// A slope is weak if less than this share of its terms is left.
    weak: f64,
    /// The variance that such a column gets, over the reading's.
    wide: f64,
    /// It is spent once it has fallen to this.
    spent: f64,
    /// The share of a reading's square that is added to its variance there, for data far from zero.
    level: f64,
}

const fn limits<T: Real>() -> Limits {
    match is_double::<T>() {
        true => Limits { weak: 1e-3, wide: 1e20, spent: 1e16, level: 1e-12 },
        false => Limits { weak: 1e-2, wide: 1e8, spent: 1e6, level: 1e-6 },
    }
}

fn scale<T: Real>(noise: T, reading: T) -> T {
    if reading.is_nan() { noise } else { noise + reading * reading * T::of(limits::<T>().level) }
}

/// Gives the weakly seen columns their finite variance. Returns the logarithm of the factor by which
/// the readings' variances then exceed those of the exact limit.
pub(super) fn widen<T: Real, const D: usize, const P: usize>(
    factor: &mut FactorOf<T, D>,
    response: Response<'_, T, P, D>,
    readings: &[T; P],
) -> T {
    let (slopes, mut excess) = (response.along::<[T; P], true>(factor), T::zero());
    for p in (0..P).filter(|&p| !readings[p].is_nan()) {
        let pivots = factor.pivots;
        let seen = (0..D).filter(|&k| pivots[k] < T::zero() && slopes[k][p] != T::zero());
        let reach = |k: usize| response.reach(&factor.columns[k], p);
        let is_weak = |k: usize| slopes[k][p].abs() < T::of(limits::<T>().weak) * reach(k);
        let wide = T::of(limits::<T>().wide) * scale(response.noise.pivots[p], readings[p]);
        if seen.clone().count() > 1 && seen.clone().all(is_weak) && wide > T::zero() {
            for k in seen {
                factor.pivots[k] = wide / reach(k) / reach(k);
                excess += factor.pivots[k].ln() - (-pivots[k]).ln();
            }
        }
    }
    excess
}

impl<M, L, S: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = S, State = [S; D], Observation = [S; P]>,
    L: Linearisation<M, D, P>,
{
    /// With two states, no rank is left to judge once one is known.
    pub const WIDENS: bool = M::__DERIVATION.diffuse && D > 2;

    /// The finite part of a belief's covariance, and the states that are undetermined.
    pub fn spread(&self, belief: &Normal<S, D>, step: &Step<M>) -> (Matrix<S, D, D>, [bool; D]) {
        let factor = &belief.factor;
        let (covariance, mut undetermined) = finite_part(&factor.columns, &factor.pivots);
        if const { Self::WIDENS }
            && let Ok(law) = L::observation(self.model, self.level, step, belief)
        {
            let (response, finite) =
                (Self::response(&law), factor.pivots.map(|pivot| pivot.at_least(S::zero())));
            let seen = sum_of_squares(&response.along::<[S; P], false>(factor), &finite);
            // What the readings see of a column is no measure of it, if they have no noise.
            let is_wide = |k: usize, p: usize| {
                let least =
                    S::of(limits::<S>().spent) * scale(law.noise.pivots[p], step.observation[p]);
                let unseen = seen[p][p] / S::of(limits::<S>().weak).powi(2);
                finite[k] * response.reach(&factor.columns[k], p).powi(2) > least.at_least(unseen)
                    && law.noise.pivots[p] + seen[p][p] > S::zero()
            };
            let wide =
                array![D; k => if (0..P).any(|p| is_wide(k, p)) { finite[k] } else { S::zero() }];
            for i in 0..D {
                let part =
                    (0..=i).fold(S::zero(), |sum, k| sum + wide[k] * factor.columns[k][i].powi(2));
                undetermined[i] |= part > S::of(0.99) * covariance[i][i];
            }
        }
        (covariance, undetermined)
    }
}
