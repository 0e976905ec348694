//! The storage that C owns: what says that it holds a filter, and where that filter lies.
//!
//! C may hand `init` any bytes, so `init` reads none. A filter that holds heap memory must still be
//! freed when its storage is used again. With `std`, such a filter therefore lives on the heap
//! itself, in a register that finds it by the storage's address.

use core::ffi::{c_char, c_void};
use core::mem::MaybeUninit;

use super::status::{Code, Fault, NO_FILTER, OK, PANIC, checked, guarded, print};

/// The start of the storage. Any filter that is held inline follows, as soon as it is aligned.
#[repr(C)]
pub(super) struct Status {
    /// The [`seal`] once `init` has run, whatever came of it. Then `fault` is written.
    known: u64,
    /// The seal while there is a filter. Then every field is written.
    live: u64,
    filter: *mut c_void,
    tables: *const c_void,
    fault: Option<Fault>,
}

/// It covers the address, since a copy of the storage would point into the original.
#[inline(always)]
fn seal(tag: u64, status: *mut Status) -> u64 {
    tag ^ status.addr() as u64
}

const fn is_registered<F>() -> bool {
    cfg!(feature = "std") && core::mem::needs_drop::<F>()
}

/// The size of the storage. It has slack, so that `malloc` aligns it well enough for any filter.
pub(super) const fn bytes<F>() -> usize {
    let room = size_of::<F>() + align_of::<F>().saturating_sub(align_of::<Status>());
    let room = if is_registered::<F>() { 0 } else { room };
    (size_of::<Status>() + room).next_multiple_of(align_of::<Status>())
}

/// Builds a filter. A failure leaves any earlier one as it was, unless `build` is one that
/// `overwrites` its place as it goes, and the filter is held inline.
///
/// # Safety
///
/// `status` starts [`bytes`] of storage, and `build` fills its place whenever it succeeds.
pub(super) unsafe fn init<F>(
    (tag, status): (u64, *mut Status),
    tables: *const c_void,
    overwrites: bool,
    build: impl FnOnce(&mut MaybeUninit<F>) -> Result<(), Fault>,
) -> Code {
    let seal = seal(tag, status);
    // SAFETY: the storage is aligned, and has room for the status and an aligned filter after it.
    // Each field is written, and none is read.
    unsafe {
        let outcome = guarded(|| {
            let filter = match () {
                #[cfg(feature = "std")]
                () if const { is_registered::<F>() } => {
                    if !register::holds(status.addr()) {
                        (*status).live = 0;
                    }
                    let mut place = alloc::boxed::Box::new_uninit();
                    build(&mut place)?;
                    register::adopt(status.addr(), place.assume_init())
                }
                () => {
                    let after = status.add(1);
                    let slack = after.addr().wrapping_neg() % align_of::<F>();
                    let place = after.byte_add(slack).cast::<MaybeUninit<F>>();
                    if overwrites {
                        (*status).live = 0;
                    }
                    build(&mut *place)?;
                    place.cast()
                }
            };
            status.write(Status { known: seal, live: seal, filter, tables, fault: None });
            Ok(())
        });
        outcome.map_or_else(|fault| refuse((tag, status), fault), |()| OK)
    }
}

/// Keeps the cause of a failed call, and touches no filter.
///
/// # Safety
///
/// `status` points to storage.
#[cold]
pub(super) unsafe fn refuse((tag, status): (u64, *mut Status), fault: Fault) -> Code {
    // SAFETY: both fields are only written.
    unsafe {
        (*status).known = seal(tag, status);
        (&raw mut (*status).fault).write(Some(fault));
    }
    fault.code()
}

/// Lends out the filter and the address of its tables, if the storage holds one.
///
/// # Safety
///
/// Unless null or misaligned, `storage` is ours alone, and `tag` is used with no type but `F`.
#[inline(always)]
pub(super) unsafe fn lend<F>(
    tag: u64,
    storage: *mut c_void,
    work: impl FnOnce(&mut F, *const c_void) -> Result<(), Fault>,
) -> Code {
    let status = match checked::<Status>(storage) {
        Ok(status) => status,
        Err(code) => return code,
    };
    // SAFETY: any bits are a `u64`, and the seal shows that `init` built an `F` and wrote the rest.
    unsafe {
        if (*status).live != seal(tag, status) {
            return NO_FILTER;
        }
        let Err(fault) = guarded(|| work(&mut *(*status).filter.cast(), (*status).tables)) else {
            return OK;
        };
        if fault.code() == PANIC {
            (*status).live = 0;
        }
        refuse((tag, status), fault)
    }
}

/// # Safety
///
/// As for [`lend`].
pub(super) unsafe fn destroy<F>(tag: u64, storage: *mut c_void) -> Code {
    // SAFETY: `lend` has found a filter, and the status then says that there is none, so it is
    // dropped once and never read again.
    unsafe {
        let code = lend(tag, storage, |filter: &mut F, _| {
            if const { !is_registered::<F>() } {
                core::ptr::drop_in_place(filter);
            }
            Ok(())
        });
        if code == OK {
            (*storage.cast::<Status>()).live = 0;
        }
        // A filter that panicked is no longer live, but is still in the register.
        #[cfg(feature = "std")]
        if const { is_registered::<F>() }
            && checked::<Status>(storage).is_ok_and(|own| (*own).known == seal(tag, own))
        {
            (*storage.cast::<Status>()).live = 0;
            register::release(storage.addr());
        }
        code
    }
}

/// Writes the latest error's full message.
///
/// # Safety
///
/// Unless null, `storage` points to a filter's storage and `buffer` to `size` bytes apart from it.
pub(super) unsafe fn last_error(
    tag: u64,
    storage: *const c_void,
    buffer: *mut c_char,
    size: usize,
) -> Code {
    let status = match checked::<u8>(buffer.cast()).and(checked::<Status>(storage)) {
        Ok(status) => status,
        Err(code) => return code,
    };
    // SAFETY: any bits are a `u64`, and the seal shows that the fault is written.
    unsafe {
        if (*status).known != seal(tag, status) {
            return NO_FILTER;
        }
        match (*status).fault {
            Some(fault) => print(buffer, size, &fault),
            None => print(buffer, size, &""),
        }
    }
    OK
}

#[cfg(feature = "std")]
mod register {
    use alloc::boxed::Box;
    use alloc::collections::BTreeMap;
    use core::ffi::c_void;
    use std::sync::{Mutex, MutexGuard, PoisonError};

    /// A boxed filter, without its type.
    struct Owned(*mut c_void, unsafe fn(*mut c_void));

    // SAFETY: the register only frees a filter on the thread that is using its storage, and C may
    // use a filter from any one thread.
    unsafe impl Send for Owned {}

    impl Drop for Owned {
        fn drop(&mut self) {
            // SAFETY: `adopt` paired the pointer with its own destructor.
            unsafe { self.1(self.0) }
        }
    }

    fn filters() -> MutexGuard<'static, BTreeMap<usize, Owned>> {
        static FILTERS: Mutex<BTreeMap<usize, Owned>> = Mutex::new(BTreeMap::new());
        FILTERS.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn holds(address: usize) -> bool {
        filters().contains_key(&address)
    }

    /// Frees the filter that the storage had.
    pub fn adopt<F>(address: usize, filter: Box<F>) -> *mut c_void {
        let filter = Box::into_raw(filter).cast();
        // SAFETY: it is called once, with the pointer above.
        let free = |filter: *mut c_void| drop(unsafe { Box::from_raw(filter.cast::<F>()) });
        filters().insert(address, Owned(filter, free));
        filter
    }

    pub fn release(address: usize) {
        let mut filters = filters();
        filters.remove(&address);
        if filters.is_empty() {
            // An emptied map keeps its root, which a leak checker would report.
            filters.clear();
        }
    }
}
