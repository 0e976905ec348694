//! Each regime's law in a checkpoint.

use super::{BeliefsOf, ImmFilter};
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};
use crate::model::Regimes;

impl<M, T: Real, const D: usize, const K: usize> Persist for ImmFilter<M>
where
    M: crate::model::Simulate<Real = T, State = [T; D]> + Regimes<Probabilities = [f64; K]>,
{
    const ENGINE: &'static str = "imm";

    fn persist(&mut self, archive: &mut Archive) {
        let walk = |archive: &mut Archive, beliefs: &mut BeliefsOf<M>| {
            archive.numbers(&mut beliefs.probabilities, Kind::Nonnegative);
            beliefs.laws.iter_mut().for_each(|law| law.persist(archive, false));
        };
        archive.model(&self.model);
        let track = &mut self.track;
        archive.behaviour(&self.model, track.accepted());
        track.persist_progress(archive);
        walk(archive, track.latest_mut());
        let total = track.latest().probabilities.iter().sum::<f64>();
        archive.require(track.steps == 0 || (0.999..1.001).contains(&total));
        track.read_normal_recovery(archive, walk);
        if M::READS_OBSERVATION {
            track.persist_step(archive, &self.model);
        } else {
            track.persist_unread_step(archive, &self.model);
        }
        track.persist_watch(archive, walk);
    }
}
