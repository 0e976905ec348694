//! Increments that `f32` rounds the same way at every step.
//!
//! A position that gains a few spacings of its float in a step gains a wrong amount each time, and
//! the filter takes that for speed. No variance is small, so the other checks do not see it.

use super::Recursion;
use crate::Real;
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::linearisation::Linearisation;
use crate::model::{Model, Space, StateSpace, Step};
use crate::numeric::is_double;

/// An ordinary step's deviations are 64 spacings or more, so this many steps cannot err by one.
pub(in crate::kalman) const ROUNDING_PERIOD: u64 = 64;
/// The deviations of error that raise the warning.
const HARM: f64 = 3.0;
/// A filter is taken to remember no more steps than this, which spares most of them the check.
const MEMORY: u64 = 1 << 16;

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    pub const ROUNDS: bool = !is_double::<T>();

    /// Whether rounding the prediction from `belief` may cost more than its uncertainty allows.
    #[inline(never)]
    pub fn rounds_increments(&self, belief: &Normal<T, D>, step: &Step<M>) -> bool {
        let steps = T::of(f64::from(step.index.min(MEMORY) as u32));
        let rounding = |i: usize| belief.mean[i].abs() * T::EPSILON * T::of(0.5);
        let adds_up =
            |i: usize, error: T| (error * steps).powi(2) > T::of(HARM * HARM) * belief.variance(i);
        let is_suspect = |&i: &usize| {
            !StateSpace::<M>::domain(i).is_curved()
                && belief.variance(i) > T::zero()
                && adds_up(i, rounding(i))
        };
        let mut suspects = (0..D).filter(is_suspect).peekable();
        if belief.is_diffuse() || suspects.peek().is_none() {
            return false;
        }
        let law_at =
            |belief: &Normal<T, D>| L::transition(self.model, self.level, [step; 2], belief);
        let Ok(law) = law_at(belief) else { return false };
        let (columns, factor) =
            (Self::response(&law).along::<[T; D], false>(&belief.factor), &belief.factor);
        suspects.any(|i| {
            let sum = |term: &dyn Fn(usize) -> T| (0..D).fold(T::zero(), |sum, k| sum + term(k));
            let carried =
                sum(&|k| (columns[k][i] - factor.columns[k][i]).powi(2) * factor.pivots[k]);
            let noise = sum(&|k| law.noise.columns[k][i].powi(2) * law.noise.pivots[k]);
            // A steady error hides in what is not known of the increment, or in the noise of the
            // steps that the filter remembers.
            let allowed = T::of(HARM) * (carried.sqrt() + noise / belief.variance(i).sqrt());
            rounding(i) > allowed && {
                // From zero, an increment that is otherwise swallowed shows whole.
                let mut origin = *belief;
                origin.mean[i] = T::zero();
                let whole = law_at(&origin).map_or(T::zero(), |law| law.mean[i].abs());
                let error =
                    (law.mean[i] - belief.mean[i]).abs().at_least(whole).at_most(rounding(i));
                error > allowed && adds_up(i, error)
            }
        })
    }
}
