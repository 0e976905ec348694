//! An ensemble in a checkpoint.

use super::members::Members;
use super::{Dynamics, EnsembleFilter};
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};
use crate::model::Simulate;

impl<M, Y: Dynamics<M>, T: Real, const D: usize, const N: usize> Persist for EnsembleFilter<M, N, Y>
where
    M: Simulate<Real = T, State = [T; D]>,
{
    const ENGINE: &'static str = "ensemble";

    fn persist(&mut self, archive: &mut Archive) {
        archive.model(&self.model);
        archive.behaviour(&self.model);
        archive.sizes::<T>(&[N]);
        self.dynamics.identify(archive);
        let mut steps = self.latest.as_ref().map_or(0, |step| step.index + 1);
        archive.progress(&mut steps, &mut self.log_likelihood);
        archive.step(&self.model, steps, &mut self.latest);
        self.seed = archive.word(self.seed, u64::MAX);
        archive.generator(&mut self.generator);
        let walk = |archive: &mut Archive, members: &mut Members<T, D, N>| {
            for column in members {
                archive.numbers(&mut column[..N], Kind::Finite);
                // The spare lanes take part in rejection sampling, and so in the order of the draws.
                archive.numbers(&mut column[N..], Kind::Any);
            }
        };
        walk(archive, &mut self.members);
        if self.watch.persist(archive) {
            walk(archive, &mut self.reserve);
        }
        match archive.version() {
            1 => self.imprecise = false,
            _ => archive.flag(&mut self.imprecise),
        }
    }
}
