//! A Kalman filter's checkpoint.

use super::route::{Phase, REST};
use super::{KalmanFilter, KalmanFixedLag};
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist, remembered};
use crate::kalman::arithmetic::normal::Normal;
use crate::kalman::linearisation::Linearisation;
use crate::kalman::recursion::Recursion;
use crate::kalman::recursion::curved::Opinion;
use crate::model::{Health, Model};

impl<M, L, T: Real, const D: usize, const P: usize> Persist for KalmanFilter<M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    const ENGINE: &'static str = "kalman";

    fn persist(&mut self, archive: &mut Archive) {
        let walk = |archive: &mut Archive, own: &mut Normal<T, D>| {
            own.persist(archive, M::__DERIVATION.diffuse)
        };
        self.refresh_factor();
        let mut is_unfactored = matches!(self.route.phase, Phase::Unfactored);
        let (track, route) = (&mut self.track, &mut self.route);
        let accepted = (track.steps > 0)
            .then_some((route.calm.disturbed.min(track.steps.saturating_sub(1)), route.calm.input));
        archive.model(&self.model);
        track.persist_progress(archive);
        walk(archive, track.latest_mut());
        if M::READS_OBSERVATION {
            track.persist_step(archive, &self.model);
        }
        let (steps, calm, mut is_settled) =
            (track.steps, &mut route.calm, matches!(route.phase, Phase::Settled(_)));
        if archive.version() > 1 {
            L::identify(&self.model, archive, accepted);
            route.retry = archive.word(route.retry.min(steps + REST), steps + REST);
            calm.moved = archive.word(calm.moved.min(steps), steps);
            calm.disturbed = archive.word(calm.disturbed.min(calm.moved), calm.moved);
            archive.numbers(calm.input.as_mut(), Kind::Finite);
            archive.flag(&mut is_settled);
        } else if archive.is_reading() {
            (route.retry, is_settled) = (0, false);
            calm.restart(steps, calm.input);
        }
        track.read_normal_recovery(archive, walk);
        track.persist_watch(archive, walk);
        if archive.version() > 2 {
            archive.flag(&mut is_unfactored);
            archive.flag(&mut route.is_wary);
            Opinion::persist(&mut route.opinion, archive);
            archive.flag(&mut self.is_given);
        } else {
            self.is_given &= !archive.is_reading();
            (is_unfactored, route.is_wary, route.opinion) = (false, false, None);
        }
        if is_unfactored {
            route.unfactored.persist(archive);
        }
        if archive.is_reading() {
            self.route.phase = self.unsettled_phase();
            // Another target may take another route, and then goes on from the factor.
            if is_unfactored
                && matches!(self.route.phase, Phase::Running)
                && const { Recursion::<M, L>::UNFACTORED }
            {
                self.route.phase = Phase::Unfactored;
            }
            if is_settled && matches!(self.route.phase, Phase::Running) && const { Self::SETTLES } {
                // The gain follows from the factor, and so is not stored.
                self.settle(steps, self.route.calm.input);
            }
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
        let track = &mut self.filter.track;
        track.persist_since(archive);
        for step in remembered(track.steps, LAG) {
            let slot = self.slots.at_mut(step);
            slot.belief.persist(archive, M::__DERIVATION.diffuse);
            archive.numbers(&mut slot.observation, Kind::Any);
            archive.numbers(slot.input.as_mut(), Kind::Any);
            archive.number(&mut slot.log_density, Kind::Finite);
            let Health { lost_track, surprised, imprecise, .. } = &mut slot.health;
            [lost_track, surprised, imprecise].into_iter().for_each(|flag| archive.flag(flag));
        }
    }
}
