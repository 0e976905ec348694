//! Building a large value where it will live, with no copy of it on the stack.

use core::mem::MaybeUninit;

/// A value whose default can be written in place. It returns the place that it was given.
pub trait Blank: Sized {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self;
}

impl<E: Blank, const N: usize> Blank for [E; N] {
    fn blank_in(place: &mut MaybeUninit<Self>) -> &mut Self {
        each_in(place, E::blank_in)
    }
}

/// Builds every entry of an array.
#[allow(unsafe_code)]
#[inline(always)]
pub(crate) fn each_in<E, const N: usize>(
    place: &mut MaybeUninit<[E; N]>,
    build: impl Fn(&mut MaybeUninit<E>) -> &mut E,
) -> &mut [E; N] {
    for i in 0..N {
        // SAFETY: entry `i` lies within the place, which is borrowed for the call.
        unsafe { part_in(place.as_mut_ptr().cast::<E>().add(i), &build) };
    }
    // SAFETY: `part_in` has initialised each entry.
    unsafe { place.assume_init_mut() }
}

/// Initialises `part`, or else panics.
///
/// # Safety
///
/// `part` must be aligned, valid for writes, and not otherwise in use.
#[allow(unsafe_code)]
#[inline(always)]
pub(crate) unsafe fn part_in<E>(part: *mut E, build: impl FnOnce(&mut MaybeUninit<E>) -> &mut E) {
    // SAFETY: `MaybeUninit<E>` has the layout of `E`, and the caller vouches for the rest.
    let built: *mut E = build(unsafe { &mut *part.cast() });
    // A reference to the part itself is the proof that it now holds a value.
    assert!(core::ptr::eq(built, part));
}

/// What `build` writes in place, as a value. A struct expression would also copy each large field.
#[allow(unsafe_code)]
#[inline(always)]
pub(crate) fn built<E>(build: impl FnOnce(&mut MaybeUninit<E>) -> &mut E) -> E {
    let mut place = MaybeUninit::uninit();
    // SAFETY: the place is a local, and `part_in` has initialised it if it returns.
    unsafe {
        part_in(place.as_mut_ptr(), build);
        place.assume_init()
    }
}

/// `build_in!(place, Type { field: value, ..; large <= builder, .. })` is a struct expression that writes
/// to a `&mut MaybeUninit<Type>`. Each `builder` does the same for its field.
macro_rules! build_in {
    ($place:expr, $type:ident { $($(#[$gate:meta])? $field:ident: $value:expr),* ; $($large:ident <= $build:expr),* $(,)? }) => {{
        let place = $place;
        if false {
            // This compiles only if each field is listed once.
            let $type { $($(#[$gate])? $field: _,)* $($large: _,)* } = $crate::numeric::place::never(place);
        }
        $($(#[$gate])? #[allow(clippy::redundant_locals)] let $field = $value;)*
        $(let $large = $crate::numeric::place::builder($build);)*
        // SAFETY: the fields lie within the place, which is borrowed exclusively, and all are written
        // before it is read. Nothing of the caller's is evaluated in this block.
        #[allow(unsafe_code)]
        unsafe {
            let whole = place.as_mut_ptr();
            $($(#[$gate])? (&raw mut (*whole).$field).write($field);)*
            $($crate::numeric::place::part_in(&raw mut (*whole).$large, $large);)*
            place.assume_init_mut()
        }
    }};
}
pub(crate) use build_in;

/// Gives a closure the signature of a builder.
#[inline(always)]
pub(crate) fn builder<E, F: FnOnce(&mut MaybeUninit<E>) -> &mut E>(build: F) -> F {
    build
}

/// Names a place's type, in code that never runs.
pub(crate) fn never<E>(_: &MaybeUninit<E>) -> &E {
    unreachable!()
}

/// Gives some `work` a stack frame of its own, which ends with it.
#[inline(never)]
pub(crate) fn apart<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// Lends `work` what `build` makes, which lies on the heap if it would crowd a stack.
#[inline(always)]
pub(crate) fn with_room<E, R>(build: impl FnOnce() -> E, work: impl FnOnce(&mut E) -> R) -> R {
    #[cfg(feature = "alloc")]
    if const { size_of::<E>() > 64 << 10 } {
        return work(&mut apart(|| alloc::boxed::Box::new(build())));
    }
    work(&mut build())
}
