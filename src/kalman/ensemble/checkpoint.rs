//! An ensemble in a checkpoint.

use super::members::Members;
use super::{Dynamics, Ensemble, EnsembleFilter};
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
        let track = &mut self.track;
        archive.behaviour(&self.model, track.accepted());
        archive.sizes::<T>(&[N]);
        self.dynamics.identify(archive);
        track.persist_progress(archive);
        track.persist_step(archive, &self.model);
        self.seed = archive.word(self.seed, u64::MAX);
        archive.generator(&mut track.latest_mut().generator);
        let walk = |archive: &mut Archive, members: &mut Members<T, D, N>| {
            for column in members {
                archive.numbers(&mut column[..N], Kind::Finite);
                // The spare lanes take part in rejection sampling, and so in the order of the draws.
                archive.numbers(&mut column[N..], Kind::Any);
            }
        };
        walk(archive, &mut track.latest_mut().members);
        let generator = track.latest().generator.clone();
        track.read_sample_recovery(archive, |archive, reserve| {
            walk(archive, &mut reserve.members);
            reserve.generator = generator;
        });
        if archive.version() > 1 {
            archive.flag(&mut track.latest_mut().imprecise);
        }
        track.persist_watch(archive, |archive, Ensemble { members, generator, imprecise }| {
            walk(archive, members);
            archive.generator(generator);
            archive.flag(imprecise);
        });
    }
}
