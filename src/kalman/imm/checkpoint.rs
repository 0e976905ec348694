//! Each regime's law in a checkpoint.

use super::{BeliefsOf, ImmFilter};
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};
use crate::kalman::checkpoint::belief;
use crate::kalman::recovery::Reserve;
use crate::model::Regimes;

impl<M, T: Real, const D: usize, const K: usize> Persist for ImmFilter<M>
where
    M: crate::model::Simulate<Real = T, State = [T; D]> + Regimes<Probabilities = [f64; K]>,
{
    const ENGINE: &'static str = "imm";

    fn persist(&mut self, archive: &mut Archive) {
        let walk = |archive: &mut Archive, beliefs: &mut BeliefsOf<M>| {
            archive.numbers(&mut beliefs.probabilities, Kind::Nonnegative);
            beliefs.laws.iter_mut().for_each(|law| belief(archive, law, false));
        };
        archive.model(&self.model);
        archive.behaviour(&self.model);
        archive.progress(&mut self.steps, &mut self.log_likelihood);
        walk(archive, &mut self.beliefs);
        archive.require(
            self.steps == 0
                || (0.999..1.001).contains(&self.beliefs.probabilities.iter().sum::<f64>()),
        );
        self.reserve = Reserve::persist(self.reserve.take(), self.beliefs, archive, walk);
        if M::READS_OBSERVATION {
            archive.step(&self.model, self.steps, &mut self.latest);
        }
    }
}
