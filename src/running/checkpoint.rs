//! Gates and windows of late readings in a checkpoint, after their filter's state.

use super::gate::{Gate, Patience, Sequel, Standing};
use super::{Gated, Late};
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};

impl<F: Persist, T: Real, const P: usize, const G: usize> Persist for Gated<F, T, P, G> {
    const ENGINE: &'static str = "gated";

    fn persist(&mut self, archive: &mut Archive) {
        archive.label(F::ENGINE);
        self.filter.persist(archive);
        if archive.is_reading() {
            (self.standings, self.uncounted) = ([Standing::CLEAR; G], 0.0);
            self.clear_report();
        }
        for (gate, standing) in self.rules.gates.iter().zip(&mut self.standings) {
            persist_gate::<T>(archive, gate, standing);
        }
        if archive.version() > 2 {
            archive.number(&mut self.uncounted, Kind::Finite);
        }
    }
}

/// What version 2 lacked is walked only for a gate that has it.
fn persist_gate<T: Real>(archive: &mut Archive, gate: &Gate, standing: &mut Standing) {
    let Gate { ref components, probability, softens, patience, sequel, .. } = *gate;
    let strikes = if let Patience::Readings(readings) = patience { readings } else { u32::MAX };
    let sizes = [components.start, components.end, softens.into(), strikes as usize];
    archive.sizes::<T>(&sizes);
    archive.identify([probability]);
    standing.strikes = archive.word(standing.strikes.into(), strikes.into()) as u32;
    if let Patience::Time(duration) = patience {
        archive.identify([duration]);
        archive.number(&mut standing.waited, Kind::Nonnegative);
    }
    if let Sequel::Exclude(probation) = sequel {
        archive.distinguish([probation.map_or(u64::MAX, u64::from)]);
        let run = archive.word(standing.excluded.map_or(0, |run| u64::from(run) + 1), 1 << 32);
        standing.excluded = run.checked_sub(1).map(|run| run as u32);
    }
}

impl<F: Persist, T: Real, const P: usize, const U: usize, const W: usize> Persist
    for Late<F, T, P, U, W>
{
    const ENGINE: &'static str = "late";

    fn persist(&mut self, archive: &mut Archive) {
        let window = &mut self.window;
        archive.label(F::ENGINE);
        archive.sizes::<T>(&[W]);
        window.persist_filters(archive);
        let (mut is_open, earlier) = (window.len() > 0, window.len().saturating_sub(1));
        archive.flag(&mut is_open);
        let earlier = archive.word(earlier as u64, if is_open { W as u64 } else { 0 });
        if archive.is_reading() {
            window.resume(earlier + u64::from(is_open), earlier);
            self.reported = u64::MAX;
        }
        for position in window.positions() {
            let (observation, input) = window.entry_mut(position);
            archive.numbers(observation, Kind::Any);
            archive.numbers(input, Kind::Any);
        }
    }
}
