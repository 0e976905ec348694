//! Gates and windows of late readings in a checkpoint, after their filter's state.

use super::gate::{Gate, Gated, Record};
use super::late::Late;
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};

impl<F: Persist, T: Real, const P: usize, const G: usize> Persist for Gated<F, T, P, G> {
    const ENGINE: &'static str = "gated";

    fn persist(&mut self, archive: &mut Archive) {
        archive.label(F::ENGINE);
        self.filter.persist(archive);
        if archive.is_reading() {
            self.record = Record::BLANK;
        }
        for (gate, strikes) in self.gates.iter().zip(&mut self.record.strikes) {
            let Gate { ref components, probability, softens, patience } = *gate;
            archive.sizes::<T>(&[
                components.start,
                components.end,
                softens.into(),
                patience as usize,
            ]);
            archive.identify([probability]);
            *strikes = archive.word((*strikes).into(), patience.into()) as u32;
        }
    }
}

impl<F: Persist, T: Real, const P: usize, const U: usize, const W: usize> Persist
    for Late<F, T, P, U, W>
{
    const ENGINE: &'static str = "late";

    fn persist(&mut self, archive: &mut Archive) {
        archive.label(F::ENGINE);
        archive.sizes::<T>(&[W]);
        for filter in [&mut self.current, &mut self.previous, &mut self.settled] {
            filter.persist(archive);
        }
        let mut is_open = self.latest.is_some();
        archive.flag(&mut is_open);
        self.held = archive.word(self.held as u64, if is_open { W as u64 } else { 0 }) as usize;
        self.latest = is_open.then(|| self.latest.unwrap_or(([T::zero(); P], [T::zero(); U])));
        for (observation, input) in self.earlier[..self.held].iter_mut().chain(&mut self.latest) {
            archive.numbers(observation, Kind::Any);
            archive.numbers(input, Kind::Any);
        }
    }
}
