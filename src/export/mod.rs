//! A filter as `extern "C"` functions.

mod calls;
mod header;
mod shape;
mod status;

pub use calls::{Calls, Export, from_parameters};
pub use header::Text;
pub use shape::Names;
pub use status::{Code, last_error, message};

/// Exports a model and an engine to C and C++, as functions whose names start with the given one.
///
/// ```
/// use statefold::{export_c, models::{LocalLevel, StochVol}, prelude::*};
///
/// export_c!(level: LocalLevel<f32> => |model| model.kalman_filter());
/// export_c!(coarse: StochVol<f64> => |model| model.grid_filter::<16>()?);
/// export_c!(cloud: StochVol<f64> => |model, seed| model.particle_filter::<256>(seed));
/// // Built straight in the caller's storage, with no copy on the stack.
/// export_c!(large: StochVol<f64> => |model, seed, place| model.particle_filter_in::<65536>(place, seed));
/// // No parameters come from C.
/// export_c!(fixed => LocalLevel::new(1.0, 0.1, 0.0, 1.0)?.kalman_filter());
/// ```
///
/// The library then holds its own header, with the sizes of the target that it was built for. `NAME_header()`
/// returns it, and this takes it from a library for any target:
///
/// ```sh
/// LC_ALL=C grep -azo -m1 '/\* The filter level,.*' libmine.a | tr -d '\0' > level.h
/// ```
///
/// The header describes each function. The caller owns the storage, and errors are codes. With `std` a
/// panic becomes a code too; without it, the program's panic handler runs, and never returns.
#[macro_export]
macro_rules! export_c {
    ($name:ident: $model:ty => |$own:pat_param| $filter:expr) => {
        $crate::export_c!($name: $model => |$own, _| $filter);
    };
    ($name:ident: $model:ty => |$own:pat_param, $seed:pat_param| $filter:expr) => {
        $crate::export_c!($name: $model => |$own, $seed, place| place.write($filter));
    };
    ($name:ident: $model:ty => |$own:pat_param, $seed:pat_param, $place:pat_param| $filter:expr) => {
        $crate::export_c!(@all $name, <$model as $crate::model::Model>::__NAMES, <$model as $crate::model::Parametric>::PARAMETERS.len(), |values, $seed, $place| {
            let $own: $model = $crate::__private::export::from_parameters(values)?;
            ::core::result::Result::Ok($filter)
        });
    };
    ($name:ident => $filter:expr) => {
        $crate::export_c!(@all $name, [&[]; 4], 0, |_, _, place| ::core::result::Result::Ok(place.write($filter)));
    };
    (@all $name:ident, $names:expr, $count:expr, $build:expr) => {
        #[allow(unsafe_code)]
        const _: () = {
            use ::core::ffi::{c_char, c_void};
            use $crate::__private::export::{self as __export, Code as __Code};

            const __EXPORT: &__export::Export<dyn __export::Calls> = &__export::Export::new(::core::stringify!($name), $names, $count, $build);
            const __LENGTH: usize = __EXPORT.header::<0>().length;
            static __HEADER: [u8; __LENGTH] = __EXPORT.header().bytes;

            #[unsafe(export_name = ::core::concat!(::core::stringify!($name), "_header"))]
            extern "C" fn __header() -> *const c_char {
                __HEADER.as_ptr().cast()
            }

            #[unsafe(export_name = ::core::concat!(::core::stringify!($name), "_message"))]
            extern "C" fn __message(code: __Code) -> *const c_char {
                __export::message(code).as_ptr()
            }

            $crate::export_c!(@call $name, __EXPORT.calls.init(storage: *mut c_void, size: usize, values: *const f64, count: usize, seed: u64));
            $crate::export_c!(@call $name, __EXPORT.calls.step(storage: *mut c_void, observation: *const c_void, input: *const c_void, estimate: *mut c_void));
            $crate::export_c!(@call $name, __EXPORT.calls.forecast(storage: *mut c_void, inputs: *const c_void, horizon: usize, forecast: *mut c_void));
            $crate::export_c!(@call $name, __EXPORT.calls.progress(storage: *mut c_void, steps: *mut u64, log_likelihood: *mut f64));
            $crate::export_c!(@call $name, __EXPORT.calls.reset(storage: *mut c_void));
            $crate::export_c!(@call $name, __EXPORT.calls.save(storage: *mut c_void, buffer: *mut c_void, size: usize, length: *mut usize));
            $crate::export_c!(@call $name, __EXPORT.calls.restore(storage: *mut c_void, bytes: *const c_void, length: usize));
            $crate::export_c!(@call $name, __EXPORT.calls.destroy(storage: *mut c_void));

            #[unsafe(export_name = ::core::concat!(::core::stringify!($name), "_last_error"))]
            unsafe extern "C" fn __last_error(storage: *const c_void, buffer: *mut c_char, size: usize) -> __Code {
                // SAFETY: the header asks of C what this call needs.
                unsafe { __export::last_error(__EXPORT.tag, storage, buffer, size) }
            }
        };
    };
    (@call $name:ident, $export:ident.calls.$call:ident($($argument:ident: $kind:ty),*)) => {
        const _: () = {
            #[unsafe(export_name = ::core::concat!(::core::stringify!($name), "_", ::core::stringify!($call)))]
            unsafe extern "C" fn __call($($argument: $kind),*) -> $crate::__private::export::Code {
                // SAFETY: the header asks of C what this call needs.
                unsafe { $export.calls.$call($($argument),*) }
            }
        };
    };
}
