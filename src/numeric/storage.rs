//! Columns of a fixed length, inline or on the heap.

use core::fmt::{self, Debug};
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};

use super::place::{Blank, build_in, each_in};
use super::sealed::Sealed;

/// Where an engine keeps its large arrays: [`Inline`], or `Heap` with the `alloc` feature.
pub trait Storage: Sealed + Clone + Debug + 'static {
    #[doc(hidden)]
    type Table<E: Element, const N: usize, const ROWS: usize>: DerefMut<Target = [E]>
        + Clone
        + Debug
        + Default
        + Blank
        + Send
        + Sync;
}

/// Arrays lie inside the engine, wherever that is put. Nothing is allocated.
#[derive(Clone, Copy, Debug)]
pub enum Inline {}

/// Arrays are built straight on the heap, once, and never pass through the stack.
#[cfg(feature = "alloc")]
#[derive(Clone, Copy, Debug)]
pub enum Heap {}

/// `N` elements aligned to a cache line. It dereferences to a slice that is padded to a multiple of
/// 16, so that kernels need no loop for the remainder.
pub(crate) type Column<E, const N: usize, S> = Table<E, N, 1, S>;

/// Rows of `N` elements end to end, of which the last is padded like a [`Column`].
pub(crate) type Table<E, const N: usize, const ROWS: usize, S> = <S as Storage>::Table<E, N, ROWS>;

pub trait Element: Copy + Default + Debug + Send + Sync + 'static {}

impl<E: Copy + Default + Debug + Send + Sync + 'static> Element for E {}

/// The widest block of lanes, to which columns are padded.
pub(crate) const GROUP: usize = 16;

#[inline(always)]
const fn padded(columns: usize, rows: usize) -> usize {
    match rows {
        0 => 0,
        _ => (rows - 1) * columns + columns.next_multiple_of(GROUP),
    }
}

impl Sealed for Inline {}

impl Storage for Inline {
    type Table<E: Element, const N: usize, const ROWS: usize> = InlineTable<E, N, ROWS>;
}

#[derive(Clone)]
#[repr(C, align(64))]
pub struct InlineTable<E, const N: usize, const ROWS: usize> {
    items: [[E; N]; ROWS],
    padding: [E; GROUP],
}

impl<E: Element, const N: usize, const ROWS: usize> Default for InlineTable<E, N, ROWS> {
    fn default() -> Self {
        Self { items: [[E::default(); N]; ROWS], padding: [E::default(); GROUP] }
    }
}

impl<E: Element, const N: usize, const ROWS: usize> Blank for InlineTable<E, N, ROWS> {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
        build_in!(place, InlineTable {
            padding: [E::default(); GROUP];
            items <= |rows| each_in(rows, |row| each_in(row, |entry| entry.write(E::default())))
        })
    }
}

#[allow(unsafe_code)]
impl<E, const N: usize, const ROWS: usize> Deref for InlineTable<E, N, ROWS> {
    type Target = [E];

    #[inline(always)]
    fn deref(&self) -> &[E] {
        // SAFETY: `repr(C)` puts the two arrays of `E` end to end from offset 0, so `self` starts
        // with `ROWS * N + GROUP` initialised elements, which is more than the slice takes.
        unsafe { core::slice::from_raw_parts((&raw const *self).cast(), padded(N, ROWS)) }
    }
}

#[allow(unsafe_code)]
impl<E, const N: usize, const ROWS: usize> DerefMut for InlineTable<E, N, ROWS> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [E] {
        // SAFETY: as in `deref`, and the slice inherits the exclusive borrow of `self`.
        unsafe { core::slice::from_raw_parts_mut((&raw mut *self).cast(), padded(N, ROWS)) }
    }
}

impl<E, const N: usize, const ROWS: usize> Debug for InlineTable<E, N, ROWS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[_; {N}]")
    }
}

#[cfg(feature = "alloc")]
mod heap {
    use alloc::boxed::Box;

    use super::*;

    impl Sealed for Heap {}

    impl Storage for Heap {
        type Table<E: Element, const N: usize, const ROWS: usize> = HeapTable<E, N, ROWS>;
    }

    /// The length is in the type, so that kernels check no bounds that an inline table would not.
    pub struct HeapTable<E, const N: usize, const ROWS: usize>(Box<InlineTable<E, N, ROWS>>);

    #[allow(unsafe_code)]
    impl<E: Element, const N: usize, const ROWS: usize> Default for HeapTable<E, N, ROWS> {
        fn default() -> Self {
            let mut table = Box::<InlineTable<E, N, ROWS>>::new_uninit();
            // Hidden from the compiler, so that every page is touched now and not by a step.
            let first = core::hint::black_box(table.as_mut_ptr().cast::<E>());
            // SAFETY: the table's fields are `ROWS * N + GROUP` elements, end to end from offset 0
            // by `repr(C)`. The loop writes exactly those, which initialises it.
            unsafe {
                (0..ROWS * N + GROUP).for_each(|i| first.add(i).write(E::default()));
                Self(table.assume_init())
            }
        }
    }

    impl<E: Element, const N: usize, const ROWS: usize> Blank for HeapTable<E, N, ROWS> {
        fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
            place.write(Self::default())
        }
    }

    impl<E: Element, const N: usize, const ROWS: usize> Clone for HeapTable<E, N, ROWS> {
        fn clone(&self) -> Self {
            let mut copy = Self::default();
            copy.copy_from_slice(self);
            copy
        }
    }

    impl<E, const N: usize, const ROWS: usize> Deref for HeapTable<E, N, ROWS> {
        type Target = [E];

        #[inline(always)]
        fn deref(&self) -> &[E] {
            &self.0
        }
    }

    impl<E, const N: usize, const ROWS: usize> DerefMut for HeapTable<E, N, ROWS> {
        #[inline(always)]
        fn deref_mut(&mut self) -> &mut [E] {
            &mut self.0
        }
    }

    impl<E, const N: usize, const ROWS: usize> Debug for HeapTable<E, N, ROWS> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "Box<[_; {N}]>")
        }
    }
}
