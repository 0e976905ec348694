//! A Kalman filter's checkpoint.

use super::filter::{KalmanFilter, Phase};
use super::fixed_lag::KalmanFixedLag;
use super::linearisation::Linearisation;
use super::normal::Normal;
use super::recovery::Reserve;
use super::usual::REST;
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist, remembered};
use crate::model::{Health, Model};

/// The mean, the pivots, and the entries below the diagonal, row by row.
pub(super) fn belief<T: Real, const D: usize>(
    archive: &mut Archive,
    belief: &mut Normal<T, D>,
    may_be_diffuse: bool,
) {
    archive.numbers(&mut belief.mean, Kind::Finite);
    archive.numbers(
        &mut belief.factor.pivots,
        if may_be_diffuse { Kind::Finite } else { Kind::Nonnegative },
    );
    for i in 0..D {
        (0..i).for_each(|k| archive.number(&mut belief.factor.columns[k][i], Kind::Finite));
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> Persist for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    const ENGINE: &'static str = "kalman";

    fn persist(&mut self, archive: &mut Archive) {
        archive.model(&self.model);
        archive.progress(&mut self.steps, &mut self.log_likelihood);
        belief(archive, &mut self.belief, M::__DERIVATION.diffuse);
        if M::READS_OBSERVATION {
            archive.step(&self.model, self.steps, &mut self.latest);
        }
        let is_starting = self.steps == 0 || self.belief.is_diffuse();
        let phase = core::mem::replace(
            &mut self.phase,
            if is_starting { Phase::Starting } else { Phase::Running },
        );
        if archive.version() == 1 {
            self.retry = 0;
            return self.calm.restart(self.steps, self.calm.input);
        }
        L::identify(&self.model, archive);
        self.retry = archive.word(self.retry.min(self.steps + REST), self.steps + REST);
        self.calm.moved = archive.word(self.calm.moved.min(self.steps), self.steps);
        self.calm.disturbed =
            archive.word(self.calm.disturbed.min(self.calm.moved), self.calm.moved);
        archive.numbers(self.calm.input.as_mut(), Kind::Finite);
        let mut is_settled = matches!(phase, Phase::Settled(_));
        archive.flag(&mut is_settled);
        let reserve = if let Phase::Recovering(reserve) = phase { Some(reserve) } else { None };
        let walk =
            |archive: &mut Archive, own: &mut _| belief(archive, own, M::__DERIVATION.diffuse);
        if let Some(reserve) = Reserve::persist(reserve, self.belief, archive, walk) {
            self.phase = Phase::Recovering(reserve);
        } else if is_settled && !is_starting && const { Self::SETTLES } {
            // The gain follows from the factor, and so is not stored.
            self.settle(self.steps, self.calm.input);
        }
    }
}

impl<M, L, T: Real, const D: usize, const P: usize, const LAG: usize> Persist
    for KalmanFixedLag<M, LAG, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    const ENGINE: &'static str = "kalman with a lag";

    fn persist(&mut self, archive: &mut Archive) {
        archive.sizes::<T>(&[LAG]);
        self.filter.persist(archive);
        self.since = archive.word(self.since, self.filter.steps.saturating_sub(1));
        for step in remembered(self.filter.steps, LAG) {
            let slot = self.slots.at_mut(step);
            belief(archive, &mut slot.belief, M::__DERIVATION.diffuse);
            archive.numbers(&mut slot.observation, Kind::Any);
            archive.numbers(slot.input.as_mut(), Kind::Finite);
            archive.number(&mut slot.log_density, Kind::Finite);
            let Health { lost_track, surprised, imprecise, .. } = &mut slot.health;
            [lost_track, surprised, imprecise].into_iter().for_each(|flag| archive.flag(flag));
        }
    }
}
