//! An unscented step on the covariance itself, for as long as that loses no digits.
//!
//! It takes half the operations of the steps in `factor`, and few of them wait for each other. It ends
//! by factoring its result. A pivot is what the reading and the earlier states leave of a predicted
//! variance: while each is a fair share of that, the subtractions have cost a few bits at most.
//! Otherwise the result is dropped, and the step is taken in factors.

use super::Recursion;
use super::checks::seen;
use crate::Real;
use crate::kalman::arithmetic::column::Rows;
use crate::kalman::arithmetic::covariance::{Readings, conclude, spread};
use crate::kalman::arithmetic::factor::{Correction, load};
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::arithmetic::turn::{turn_covariance, turn_factor};
use crate::kalman::linearisation::Linearisation;
use crate::model::{Model, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::matrix::Matrix;

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// Whether a step is first tried so.
    pub const REGRESSED: bool = L::PROJECTED
        && M::__DERIVATION.transition
        && M::__DERIVATION.observation
        && !M::READS_OBSERVATION;

    /// An ordinary step, unless it would lose digits. Its sigma points need the predicted covariance
    /// factored too.
    #[inline(always)]
    pub fn step_by_regressions<V: Rows<T, D>, W: Rows<T, P>>(
        &self,
        before: &Normal<T, D>,
        steps @ [_, step]: [&Step<M>; 2],
        belief: &mut Normal<T, D>,
        covariance: &mut Matrix<T, D, D>,
    ) -> Option<Correction<T, D, P>> {
        let moves = L::regress_transition(self.model, self.level, steps, before)?;
        let mut predicted =
            spread::<T, V, D>(&mut load(&moves.slopes), &before.factor.pivots, &moves.noise);
        let mut correction = conclude::<T, V, W, D, P>(&mut predicted, None, &mut belief.factor)?;
        belief.mean = moves.mean;
        if step.is_observed() {
            let (measurement, prior) =
                (L::regress_observation(self.model, self.level, step, belief)?, belief.factor);
            let (innovations, seen) =
                (&ObservationSpace::<M>::minus(&step.observation, &measurement.mean), &seen(step));
            let readings = Readings {
                columns: &measurement.slopes,
                basis: Some(&prior),
                noise: &measurement.noise,
                innovations,
                seen,
            };
            correction =
                conclude::<T, V, W, D, P>(&mut predicted, Some(readings), &mut belief.factor)?;
            belief.mean = StateSpace::<M>::plus(&belief.mean, &correction.shift);
        }
        for j in 0..D {
            covariance[j] = predicted[j].store();
        }
        if const { Self::TURNS } && step.is_observed() {
            turn_factor::<StateSpace<M>, T, D>(&mut belief.factor, None, &correction.shift);
            turn_covariance::<StateSpace<M>, T, D>(
                covariance.as_flattened_mut(),
                D,
                &correction.shift,
            );
        }
        Some(correction)
    }
}
