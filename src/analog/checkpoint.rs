//! An analog filter in a checkpoint.

use super::filter::AnalogFilter;
use super::hmm::Support;
use super::{Pruning, Sensor};
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> Persist
    for AnalogFilter<T, D, P, Z>
{
    const ENGINE: &'static str = "analog";

    fn persist(&mut self, archive: &mut Archive) {
        let (states, model) = (self.model.states(), &mut self.model);
        let (kind, limit) = match model.pruning {
            Pruning::None => (0, 0),
            Pruning::Heaviest(limit) => (1, limit),
            Pruning::Unbiased(limit) => (2, limit),
        };
        let options = model.catalog.analogs();
        archive.sizes::<T>(&[
            D,
            P,
            kind,
            limit,
            options.neighbours,
            options.delay,
            options.scaled.into(),
        ]);
        archive.identify(
            model.catalog.frames().as_flattened().iter().copied().chain(options.bandwidth),
        );
        model.distinguish(archive);
        self.track.persist_progress(archive);
        model.seed = archive.word(model.seed, u64::MAX);
        let walk = |archive: &mut Archive, support: &mut Support| {
            archive.flag(&mut support.informed);
            if archive.version() == 2 {
                // Whether the track was lost, which no later step reads.
                archive.flag(&mut false);
            }
            support.count = archive.word(support.count as u64, states as u64) as usize;
            for entry in &mut support.entries[..support.count] {
                entry.state = archive.word(entry.state.into(), states as u64 - 1) as u32;
                archive.number(&mut entry.weight, Kind::Finite);
                archive.require(entry.weight >= 1e-151);
            }
            archive.require(
                (support.live().iter().map(|entry| entry.weight).sum::<f64>() - 1.0).abs() < 0.5,
            );
        };
        if self.track.steps > 0 {
            walk(archive, self.track.latest_mut());
        }
        self.track.persist_watch(archive, walk);
    }
}
