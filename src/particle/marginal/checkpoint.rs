//! A path filter in a checkpoint.

use super::filter::PathFilter;
use crate::checkpoint::{Archive, Persist};
use crate::model::{Layout, Simulate};
use crate::numeric::Storage;
use crate::particle::PathModel;

impl<K: PathModel<Model: Simulate>, const N: usize, S: Storage> Persist for PathFilter<K, N, S> {
    const ENGINE: &'static str = "path";

    fn persist(&mut self, archive: &mut Archive) {
        archive.model(self.paths.model());
        archive.distinguish(
            [K::Sampled::COUNT, K::Prediction::COUNT, K::Backward::COUNT].map(|n| n as u64),
        );
        self.system.persist(archive, self.paths.model());
        archive.behaviour(self.paths.model(), self.system.track.accepted());
    }
}
