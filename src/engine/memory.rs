//! The states of the latest steps, and a spare one for the step being attempted.

use core::mem::MaybeUninit;

use crate::numeric::Ring;
use crate::numeric::place::build_in;

#[derive(Clone, Debug)]
pub(super) struct Memory<S, const LAG: usize> {
    slots: Ring<Slot<S>, LAG>,
    /// The spare slot's place in the ring. It starts a lap in, so that looking back cannot wrap.
    spare: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Slot<S> {
    pub state: S,
    /// Whether its step raised `lost_track`.
    pub lost: bool,
}

impl<S, const LAG: usize> Memory<S, LAG> {
    const LAP: u64 = LAG as u64 + 2;

    #[inline(always)]
    pub fn new(state: impl Fn() -> S) -> Self {
        Self { slots: Ring::new(|| Slot { state: state(), lost: false }), spare: Self::LAP }
    }

    pub fn new_in(
        place: &mut MaybeUninit<Self>,
        state: impl Fn(&mut MaybeUninit<S>) -> &mut S + Copy,
    ) -> &mut Self {
        build_in!(place, Memory {
            spare: Self::LAP;
            slots <= |slots| Ring::new_in(slots, |slot| build_in!(slot, Slot { lost: false; state <= state }))
        })
    }

    #[inline(always)]
    pub fn back(&self, lag: u64) -> &Slot<S> {
        self.slots.at(self.spare - 1 - lag)
    }

    #[inline(always)]
    pub fn back_mut(&mut self, lag: u64) -> &mut Slot<S> {
        self.slots.at_mut(self.spare - 1 - lag)
    }

    #[inline(always)]
    pub fn latest_and_spare(&mut self) -> (&S, &mut S) {
        let (latest, spare) = self.slots.before_and_at(self.spare);
        (&latest.state, &mut spare.state)
    }

    /// Makes the spare slot the latest.
    #[inline(always)]
    pub fn turn(&mut self) {
        self.slots.at_mut(self.spare).lost = false;
        self.spare += 1;
    }
}
