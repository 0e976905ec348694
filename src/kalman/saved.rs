//! A Kalman filter's checkpoint.

use super::filter::{KalmanFilter, Phase};
use super::linearisation::Linearisation;
use super::normal::Normal;
use super::recovery::Reserve;
use super::usual::REST;
use crate::Real;
use crate::checkpoint::{Exchange, Kind, Tape};
use crate::model::Model;

/// The mean, the pivots, and the entries below the diagonal, row by row.
pub(super) fn belief<T: Real, const D: usize>(
    tape: &mut Tape,
    belief: &mut Normal<T, D>,
    may_be_diffuse: bool,
) {
    tape.numbers(&mut belief.mean, Kind::Finite);
    tape.numbers(
        &mut belief.factor.pivots,
        if may_be_diffuse { Kind::Finite } else { Kind::Nonnegative },
    );
    for i in 0..D {
        (0..i).for_each(|k| tape.number(&mut belief.factor.columns[k][i], Kind::Finite));
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> Exchange for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    const ENGINE: &'static str = "kalman";

    fn exchange(&mut self, tape: &mut Tape) {
        tape.model(&self.model);
        tape.progress(&mut self.steps, &mut self.log_likelihood);
        belief(tape, &mut self.belief, M::__DERIVATION.diffuse);
        if M::READS_OBSERVATION {
            tape.step(&self.model, self.steps, &mut self.latest);
        }
        let is_starting = self.steps == 0 || self.belief.is_diffuse();
        let phase = core::mem::replace(
            &mut self.phase,
            if is_starting { Phase::Starting } else { Phase::Running },
        );
        if tape.version() == 1 {
            self.retry = 0;
            return self.calm.restart(self.steps, self.calm.input);
        }
        L::identify(&self.model, tape);
        self.retry = tape.word(self.retry.min(self.steps + REST), self.steps + REST);
        self.calm.moved = tape.word(self.calm.moved.min(self.steps), self.steps);
        self.calm.disturbed = tape.word(self.calm.disturbed.min(self.calm.moved), self.calm.moved);
        tape.numbers(self.calm.input.as_mut(), Kind::Finite);
        let mut is_settled = matches!(phase, Phase::Settled(_));
        tape.flag(&mut is_settled);
        let reserve = if let Phase::Recovering(reserve) = phase { Some(reserve) } else { None };
        let walk = |tape: &mut Tape, own: &mut _| belief(tape, own, M::__DERIVATION.diffuse);
        if let Some(reserve) = Reserve::exchange(reserve, self.belief, tape, walk) {
            self.phase = Phase::Recovering(reserve);
        } else if is_settled && !is_starting && const { Self::SETTLES } {
            // The gain follows from the factor, and so is not stored.
            self.settle(self.steps, self.calm.input);
        }
    }
}
