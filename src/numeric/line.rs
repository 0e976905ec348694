//! Lanes at rest, tied to no instruction set.

use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};

use super::place::Blank;
use super::{Isa, LaneMask, Lanes, Number, Real};

/// One cache line of floats.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(not(scalar_kernels), repr(align(64)))]
pub struct Line<T: Real>(T::Line);

impl<T: Real> Blank for Line<T> {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
        place.write(Self::default())
    }
}

impl<T: Real> Line<T> {
    /// Lanes beyond the `values` are zero.
    pub(crate) fn from_values(values: impl Iterator<Item = T>) -> Self {
        let mut line = Self::default();
        line.iter_mut().zip(values).for_each(|(lane, value)| *lane = value);
        line
    }

    #[inline(always)]
    pub(crate) fn get<I: Isa>(&self) -> Lanes<T, I> {
        Lanes::load(self, 0)
    }

    #[inline(always)]
    pub(crate) fn set<I: Isa>(&mut self, lanes: Lanes<T, I>) {
        lanes.store(self, 0);
    }

    #[inline(always)]
    pub(crate) fn set_where<I: Isa>(&mut self, condition: LaneMask<T, I>, lanes: Lanes<T, I>) {
        self.set(Lanes::select(condition, lanes, self.get()));
    }
}

impl<T: Real> Deref for Line<T> {
    type Target = [T];
    #[inline(always)]
    fn deref(&self) -> &[T] {
        self.0.as_ref()
    }
}

impl<T: Real> DerefMut for Line<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        self.0.as_mut()
    }
}
