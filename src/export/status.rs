//! The codes that C sees, and the causes behind them.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::fmt::{self, Display, Write};

use crate::Error;

/// Its values are the places in `CODES`.
pub type Code = c_int;

pub(super) const OK: Code = 0;
pub(super) const NULL: Code = 1;
pub(super) const MISALIGNED: Code = 2;
pub(super) const NO_FILTER: Code = 3;
pub(super) const PANIC: Code = 4;
pub(super) const BAD_SIZE: Code = 5;
#[cfg(feature = "alloc")]
pub(super) const STOPPED: Code = 11;

/// Programs hold these numbers, so a new code goes at the end.
pub(super) const CODES: [(&str, &CStr); 13] = [
    ("OK", c"no error"),
    ("NULL", c"a pointer is null"),
    ("MISALIGNED", c"a pointer is misaligned"),
    ("NO_FILTER", c"the storage holds no filter of this name; call its init"),
    ("PANIC", c"the model or the library panicked, and the filter is gone"),
    ("BAD_SIZE", c"a buffer or a list has the wrong size"),
    ("BAD_VALUE", c"a parameter, an input or an argument is out of range"),
    ("BAD_OBSERVATION", c"the observation is infinite, or impossible under the model"),
    ("NOT_FINITE", c"a result would not be finite"),
    ("BAD_CHECKPOINT", c"the checkpoint is damaged, or is another filter's"),
    ("OTHER", c"the engine refused the model or the call"),
    ("STOPPED", c"the progress callback asked to stop"),
    ("TOO_LATE", c"the reading is older than the window reaches"),
];

/// What a code means.
pub fn message(code: Code) -> &'static CStr {
    CODES.get(code as usize).map_or(c"not a code of this library", |&(_, message)| message)
}

/// Why a call failed: at the boundary, or in the library.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Boundary(Code),
    Library(Error),
}

impl From<Code> for Fault {
    fn from(code: Code) -> Self {
        Self::Boundary(code)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Library(error)
    }
}

impl Fault {
    pub fn code(&self) -> Code {
        let error = match self {
            Self::Boundary(code) => return *code,
            Self::Library(error) => error,
        };
        match error {
            Error::TooLarge { .. } | Error::LengthMismatch { .. } => BAD_SIZE,
            Error::OutOfRange { .. }
            | Error::InvalidCovariance { .. }
            | Error::UnknownName { .. }
            | Error::NonFiniteInput { .. } => 6,
            Error::InfiniteObservation { .. }
            | Error::ImpossibleObservation { .. }
            | Error::NoiselessObservation { .. } => 7,
            Error::NotFinite { .. } => 8,
            Error::InvalidCheckpoint { .. } => 9,
            Error::TooLate { .. } => 12,
            _ => 10,
        }
    }
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boundary(code) => f.write_str(message(*code).to_str().unwrap_or_default()),
            Self::Library(error) => error.fmt(f),
        }
    }
}

/// Keeps a panic from unwinding into C.
#[inline(always)]
pub(super) fn guarded(work: impl FnOnce() -> Result<(), Fault>) -> Result<(), Fault> {
    #[cfg(feature = "std")]
    return std::panic::catch_unwind(core::panic::AssertUnwindSafe(work))
        .unwrap_or(Err(PANIC.into()));
    #[cfg(not(feature = "std"))]
    work()
}

/// Refuses a pointer that could not point to a `V`.
#[inline(always)]
pub(super) fn checked<V>(pointer: *const c_void) -> Result<*mut V, Code> {
    let pointer = pointer.cast::<V>().cast_mut();
    match (size_of::<V>(), pointer.is_null(), pointer.is_aligned()) {
        (0, ..) => Ok(core::ptr::dangling_mut()),
        (_, true, _) => Err(NULL),
        (_, _, false) => Err(MISALIGNED),
        _ => Ok(pointer),
    }
}

/// # Safety
///
/// Unless null or misaligned, `pointer` is valid for writing a `V`.
#[inline(always)]
pub(super) unsafe fn put<V>(pointer: *mut c_void, value: V) -> Result<(), Fault> {
    // SAFETY: the pointer is checked, and the caller vouches for the rest.
    unsafe { checked::<V>(pointer)?.write(value) };
    Ok(())
}

/// An empty list may be null.
///
/// # Safety
///
/// Unless null or misaligned, `first` points to `count` values that outlive `'a`.
#[inline(always)]
pub(super) unsafe fn list<'a, V>(first: *const c_void, count: usize) -> Result<&'a [V], Code> {
    if size_of::<V>().checked_mul(count).is_none_or(|bytes| bytes > isize::MAX as usize) {
        return Err(BAD_SIZE);
    }
    let first = if count == 0 { core::ptr::dangling_mut() } else { checked::<V>(first)? };
    // SAFETY: the pointer and the size are checked, and the caller vouches for the rest.
    Ok(unsafe { core::slice::from_raw_parts(first, count) })
}

/// A list that C has made room for, and may not have initialised. Null means that it is not wanted.
pub(super) struct Output<V>(*mut V);

impl<V> Output<V> {
    pub fn new(first: *mut c_void) -> Result<Self, Code> {
        if first.is_null() { Ok(Self(first.cast())) } else { checked(first).map(Self) }
    }

    /// The place of an entry, if the list is wanted.
    #[inline(always)]
    pub fn at(&self, index: usize) -> Option<*mut V> {
        self.is_wanted().then(|| self.0.wrapping_add(index))
    }

    pub fn is_wanted(&self) -> bool {
        !self.0.is_null()
    }

    /// # Safety
    ///
    /// The list has room for an entry at `index`.
    #[inline(always)]
    pub unsafe fn set(&self, index: usize, value: V) {
        if self.is_wanted() {
            // SAFETY: `new` checked the pointer, and the caller vouches for the room.
            unsafe { self.0.add(index).write(value) }
        }
    }

    /// # Safety
    ///
    /// The list has room for all the `values`.
    #[cfg(feature = "alloc")]
    pub unsafe fn fill(&self, values: impl IntoIterator<Item = V>) {
        // SAFETY: the caller's promise is the one that this needs.
        values.into_iter().enumerate().for_each(|(i, value)| unsafe { self.set(i, value) });
    }
}

/// Keeps what fits.
struct Truncating<'a>(core::slice::IterMut<'a, u8>);

impl Write for Truncating<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().zip(&mut self.0).for_each(|(byte, place)| *place = byte);
        Ok(())
    }
}

/// Writes a string for C, cut to `size`.
///
/// # Safety
///
/// Unless null, `buffer` points to `size` bytes.
pub(super) unsafe fn print(buffer: *mut c_char, size: usize, text: &dyn Display) {
    if buffer.is_null() {
        return;
    }
    // SAFETY: the caller vouches for the size. The buffer is zeroed before it is lent.
    let buffer = unsafe {
        buffer.write_bytes(0, size);
        core::slice::from_raw_parts_mut(buffer.cast::<u8>(), size.saturating_sub(1))
    };
    let _ = write!(Truncating(buffer.iter_mut()), "{text}");
}
