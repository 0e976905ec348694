//! The codes that C sees, and the start of a filter's storage, which says what it holds.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::fmt::{self, Write};

use crate::Error;

/// Its values are the places in `CODES`.
pub type Code = c_int;

pub(super) const OK: Code = 0;
pub(super) const NULL: Code = 1;
pub(super) const MISALIGNED: Code = 2;
pub(super) const NO_FILTER: Code = 3;
#[cfg(feature = "std")]
pub(super) const PANIC: Code = 4;

/// Programs hold these numbers, so a new code goes at the end.
pub(super) const CODES: [(&str, &CStr); 11] = [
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
];

pub(super) fn code(error: &Error) -> Code {
    match error {
        Error::TooLarge { .. } | Error::LengthMismatch { .. } => 5,
        Error::OutOfRange { .. }
        | Error::InvalidCovariance { .. }
        | Error::NonFiniteInput { .. } => 6,
        Error::InfiniteObservation { .. }
        | Error::ImpossibleObservation { .. }
        | Error::NoiselessObservation { .. } => 7,
        Error::NotFinite { .. } => 8,
        Error::InvalidCheckpoint { .. } => 9,
        _ => 10,
    }
}

/// What a code means.
pub fn message(code: Code) -> &'static CStr {
    CODES.get(code as usize).map_or(c"not a code of this library", |&(_, message)| message)
}

#[repr(C)]
pub(super) struct Status {
    /// The export's own once `init` has run, whatever came of it.
    pub tag: u64,
    pub has_filter: bool,
    pub error: Option<Error>,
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

/// Keeps what fits.
struct Truncating<'a>(core::slice::IterMut<'a, u8>);

impl Write for Truncating<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().zip(&mut self.0).for_each(|(byte, place)| *place = byte);
        Ok(())
    }
}

/// Writes the latest error's full message.
///
/// # Safety
///
/// Unless null, `storage` points to a filter's storage and `buffer` to `size` bytes apart from it.
#[allow(unsafe_code)]
pub unsafe fn last_error(
    tag: u64,
    storage: *const c_void,
    buffer: *mut c_char,
    size: usize,
) -> Code {
    let (status, buffer) = match (checked::<Status>(storage), checked::<u8>(buffer.cast())) {
        (Ok(status), Ok(buffer)) => (status, buffer),
        (Err(code), _) | (_, Err(code)) => return code,
    };
    // SAFETY: both are aligned and not null, and the caller vouches for their sizes. Any bits are a
    // `u64`, and the right tag shows that `init` wrote the rest. The buffer is zeroed before it is lent.
    let (error, buffer) = unsafe {
        if (*status).tag != tag {
            return NO_FILTER;
        }
        buffer.write_bytes(0, size);
        ((*status).error, core::slice::from_raw_parts_mut(buffer, size.saturating_sub(1)))
    };
    if let Some(error) = error {
        let _ = write!(Truncating(buffer.iter_mut()), "{error}");
    }
    OK
}
