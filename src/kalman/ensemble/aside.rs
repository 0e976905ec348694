//! Room for a reserve belief.

use core::ops::{Deref, DerefMut};

/// On the heap if there is one: a reserve is seldom used, and would crowd a stack.
#[derive(Clone, Debug)]
pub(super) struct Aside<B>(
    #[cfg(feature = "alloc")] alloc::boxed::Box<B>,
    #[cfg(not(feature = "alloc"))] B,
);

impl<B> Aside<B> {
    /// Out of line, so that the value is in no caller's frame.
    #[inline(never)]
    pub fn new(build: impl FnOnce() -> B) -> Self {
        #[cfg(feature = "alloc")]
        return Self(alloc::boxed::Box::new(build()));
        #[cfg(not(feature = "alloc"))]
        Self(build())
    }
}

impl<B> Deref for Aside<B> {
    type Target = B;

    #[inline(always)]
    fn deref(&self) -> &B {
        core::borrow::Borrow::borrow(&self.0)
    }
}

impl<B> DerefMut for Aside<B> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut B {
        core::borrow::BorrowMut::borrow_mut(&mut self.0)
    }
}
