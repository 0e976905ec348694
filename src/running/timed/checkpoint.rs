//! A timed filter in a checkpoint: its copies, its events and its estimate.

use super::Timed;
use super::clocked::Clocked;
use super::event::{Event, Kind as EventKind};
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};
use crate::model::{Estimate, Health};

impl<F: Persist, T: Real, const P: usize, const U: usize> Persist for Clocked<F, T, P, U> {
    const ENGINE: &'static str = "clocked";

    fn persist(&mut self, archive: &mut Archive) {
        self.gated.persist(archive);
        optional(archive, &mut self.time, |archive, time| archive.number(time, Kind::Finite));
        archive.numbers(&mut self.held, Kind::Any);
        archive.flag(&mut self.is_still);
    }
}

/// The longest delay is a setting that may differ, like the SIMD level.
impl<F: Persist, T: Real, const D: usize, const P: usize, const U: usize, const W: usize> Persist
    for Timed<F, T, D, P, U, W>
{
    const ENGINE: &'static str = "timed";

    fn persist(&mut self, archive: &mut Archive) {
        let window = &mut self.window;
        archive.sizes::<T>(&[W, window.current.clock]);
        window.persist_filters(archive);
        let marked = window.marked().map_or(0, |mark| mark - window.positions().start);
        let count = archive.word(window.len() as u64, 2 * W as u64);
        let marked = archive.word(marked, count);
        if archive.is_reading() {
            window.resume(count, marked);
        }
        for position in window.positions() {
            window.entry_mut(position).persist(archive);
        }
        optional(archive, &mut self.estimate, persist_estimate);
    }
}

impl<T: Real, const P: usize, const U: usize> Event<T, P, U> {
    fn persist(&mut self, archive: &mut Archive) {
        archive.number(&mut self.time, Kind::Finite);
        let (kind, sensor) = match self.kind {
            EventKind::Inputs => (0, 0),
            EventKind::Reading(sensor) => (1, sensor),
            EventKind::Readmission(sensor) => (2, sensor),
        };
        let (kind, sensor) =
            (archive.word(kind, 2), archive.word(sensor as u64, P as u64 - 1) as usize);
        self.kind = [EventKind::Inputs, EventKind::Reading(sensor), EventKind::Readmission(sensor)]
            [kind as usize];
        archive.numbers(&mut self.observation, Kind::Any);
        archive.numbers(&mut self.input, Kind::Any);
    }
}

fn persist_estimate<T: Real, const D: usize>(archive: &mut Archive, estimate: &mut Estimate<T, D>) {
    archive.numbers(estimate.mean.as_mut_slice(), Kind::Finite);
    archive.numbers(estimate.covariance.as_mut_slice(), Kind::Any);
    archive.number(&mut estimate.log_density, Kind::Finite);
    let Health {
        effective_sample_size,
        collapsed,
        out_of_range,
        lost_track,
        surprised,
        imprecise,
        undetermined,
        ..
    } = &mut estimate.health;
    optional(archive, effective_sample_size, |archive, size| archive.number(size, Kind::Any));
    [collapsed, out_of_range, lost_track, surprised, imprecise, undetermined]
        .into_iter()
        .for_each(|flag| archive.flag(flag));
}

fn optional<V: Default>(
    archive: &mut Archive,
    value: &mut Option<V>,
    walk: impl FnOnce(&mut Archive, &mut V),
) {
    let mut is_there = value.is_some();
    archive.flag(&mut is_there);
    match is_there {
        true => walk(archive, value.get_or_insert_default()),
        false => *value = None,
    }
}
