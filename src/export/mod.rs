//! A filter as `extern "C"` functions.
//!
//! Each part of the interface is a trait over untyped pointers, which [`Typed`](shape::Typed)
//! implements. The macro names the parts that are wanted, so no other is compiled.

#![allow(unsafe_code)]
#![expect(missing_docs, reason = "public only for the code that `export_c!` writes")]

/// Writes a part's trait and its one implementation. For each call, a pointer that is neither null
/// nor misaligned must be valid for what the header says, overlap no other, and be used by no other
/// thread.
macro_rules! calls {
    ($part:ident $(<$size:ident>)? where $($rest:tt)*) => {
        calls!($part $(<$size>)? on [F] F where $($rest)*);
    };
    ($part:ident $(<$size:ident>)? on [$($generic:tt)*] $filter:ty where [$($bound:tt)*];
     $(fn $call:ident(&$this:ident $(, $argument:ident: $kind:ty)*) $body:block)*) => {
        pub trait $part $(<const $size: usize>)? {
            $(
                /// # Safety
                ///
                /// The pointers are as the header says.
                #[allow(clippy::too_many_arguments, reason = "C passes each by itself")]
                unsafe fn $call(&self $(, $argument: $kind)*) -> $crate::export::Code;
            )*
        }

        impl<M, $($generic)*, T: $crate::Real, const D: usize, const P: usize, const U: usize $(, const $size: usize)?>
            $part $(<$size>)? for $crate::export::shape::Typed<M, $filter, T, D, P, U>
        where
            $($bound)*
        {
            $(
                #[inline]
                unsafe fn $call(&$this $(, $argument: $kind)*) -> $crate::export::Code {
                    // SAFETY: each pointer is checked before it is used, as a type that has the
                    // layout which the header gives it. C vouches for the rest.
                    unsafe { $body }
                }
            )*
        }
    };
}

mod calls;
pub mod declarations;
mod header;
#[cfg(feature = "alloc")]
mod job;
#[cfg(feature = "alloc")]
mod learning;
#[cfg(feature = "alloc")]
mod posterior;
mod running;
mod sensors;
#[cfg(feature = "alloc")]
mod series;
mod shape;
mod status;
mod storage;
mod symbols;
mod tables;

pub use calls::Calls;
pub use running::{Regimes, Run, SetParameters, SetState, Tails};
pub use sensors::Sensors;
pub use shape::Export;
pub use status::{Code, message};
pub use tables::{Lent, Tabled, Tables};
#[cfg(feature = "alloc")]
pub use {
    learning::{Fit, FitIterated, Gradient},
    posterior::Posterior,
    sensors::Timeline,
    series::{Calibrate, Diagnose, Simulate, Smooth},
};

/// Exports a model and an engine to C and C++, as functions whose names start with the given one.
///
/// ```
/// use statefold::{export_c, models::{LocalLevel, StochVol}, prelude::*};
///
/// export_c!(level: LocalLevel<f32> => |model| model.kalman_filter());
/// // With optional parts.
/// export_c!(coarse: StochVol<f64> => |model| model.grid_filter::<16>()?, with Tails + SetParameters);
/// export_c!(cloud: StochVol<f64> => |model, seed| model.particle_filter::<256>(seed));
/// // Built straight in its place, with no copy on the stack.
/// export_c!(large: StochVol<f64> => |model, seed, place| model.particle_filter_in::<65536>(place, seed));
/// // No parameters come from C.
/// export_c!(fixed => LocalLevel::new(1.0, 0.1, 0.0, 1.0)?.kalman_filter());
/// ```
///
/// The library then holds its own header, with the sizes of the target that it was built for.
/// `NAME_header()` returns it, and `statefold header libmine.a` writes it from a library for any target.
///
/// The header describes each function, and the manual's page `docs/c.md` lists the parts. The caller
/// owns the storage, and errors are codes. With `std`, in a build that unwinds, a panic becomes a
/// code too. Otherwise it ends the program, or runs its panic handler.
#[macro_export]
macro_rules! export_c {
    ($name:ident: $model:ty => |$own:pat_param| $filter:expr $(, with $($parts:tt)+)?) => {
        $crate::export_c!($name: $model => |$own, _| $filter $(, with $($parts)+)?);
    };
    ($name:ident: $model:ty => |$own:pat_param, $seed:pat_param| $filter:expr $(, with $($parts:tt)+)?) => {
        $crate::__export_symbols!($name, of_model(false, |$own: $model, $seed, place| {
            ::core::result::Result::Ok(place.write($filter))
        }), $($($parts)+)?);
    };
    ($name:ident: $model:ty => |$own:pat_param, $seed:pat_param, $place:pat_param| $filter:expr $(, with $($parts:tt)+)?) => {
        $crate::__export_symbols!($name, of_model(true, |$own: $model, $seed, $place| {
            ::core::result::Result::Ok($filter)
        }), $($($parts)+)?);
    };
    ($name:ident => $filter:expr $(, with $($parts:tt)+)?) => {
        $crate::__export_symbols!($name, fixed(|(), _, place| {
            ::core::result::Result::Ok(place.write($filter))
        }), $($($parts)+)?);
    };
}
