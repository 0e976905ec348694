//! A particle filter in a checkpoint.

use super::filter::ParticleFilter;
use super::proposal::Proposal;
use crate::checkpoint::{Archive, Persist};
use crate::model::{ObservationDensity, Simulate};
use crate::numeric::Storage;

impl<M, const N: usize, S: Storage, G, const LAG: usize> Persist for ParticleFilter<M, N, S, G, LAG>
where
    M: Simulate + ObservationDensity,
    G: Proposal<M>,
{
    const ENGINE: &'static str = "particle";

    fn persist(&mut self, archive: &mut Archive) {
        archive.model(&self.model);
        let kind = [G::IS_BOOTSTRAP, G::IS_AUXILIARY, G::IS_ROUGH].map(u64::from);
        archive.distinguish(kind.into_iter().chain([self.proposal.settings_hash()]));
        self.system.persist(archive, &self.model);
        archive.behaviour(&self.model, self.system.track.accepted());
    }
}
