//! A filter's memory of its latest steps.

use core::mem::MaybeUninit;

use super::place::{build_in, each_in};

/// Slots for the latest step, the `LAG` steps before it, and the step being attempted. A step that
/// fails has therefore overwritten nothing of value, and one that succeeds copies nothing.
#[derive(Clone, Debug)]
pub(crate) struct Ring<E, const LAG: usize> {
    // Stable Rust cannot write `[E; LAG + 2]`.
    first: [E; 2],
    rest: [E; LAG],
}

impl<E, const LAG: usize> Ring<E, LAG> {
    #[inline(always)]
    pub fn new(slot: impl Fn() -> E) -> Self {
        Self { first: [slot(), slot()], rest: core::array::from_fn(|_| slot()) }
    }

    pub fn new_in(
        place: &mut MaybeUninit<Self>,
        slot: impl Fn(&mut MaybeUninit<E>) -> &mut E,
    ) -> &mut Self {
        build_in!(place, Ring { ; first <= |first| each_in(first, &slot), rest <= |rest| each_in(rest, &slot) })
    }

    #[inline(always)]
    fn slot(step: u64) -> usize {
        (step % (LAG as u64 + 2)) as usize
    }

    #[inline(always)]
    pub fn at(&self, step: u64) -> &E {
        let slot = Self::slot(step);
        if slot < 2 { &self.first[slot] } else { &self.rest[slot - 2] }
    }

    pub fn at_mut(&mut self, step: u64) -> &mut E {
        self.before_and_at(step).1
    }

    /// The slot of the step before `step`, and that of `step`.
    #[inline(always)]
    pub fn before_and_at(&mut self, step: u64) -> (&E, &mut E) {
        let ([zero, one], rest) = (&mut self.first, &mut self.rest);
        match Self::slot(step) {
            0 => (rest.last().unwrap_or(one), zero),
            1 => (zero, one),
            slot => {
                let (before, after) = rest.split_at_mut(slot - 2);
                (before.last().unwrap_or(one), &mut after[0])
            }
        }
    }
}
