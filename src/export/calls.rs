//! What each exported function does: check C's pointers, call the filter, and turn the outcome into a code.

#![allow(unsafe_code)]
#![expect(missing_docs, reason = "public only for the code that `export_c!` writes")]

use core::ffi::c_void;
use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::slice::{from_raw_parts, from_raw_parts_mut};

use super::shape::{Names, Shape};
use super::status::{Code, NO_FILTER, OK, Status, checked, code};
use crate::checkpoint::Resume;
use crate::error::check_length;
use crate::model::{Array, Filter, Health, Moments, Parametric};
use crate::{Error, Real};

/// Builds a filter in its place, from the parameters that C gave, if any, and a seed.
type Build<F> = for<'a> fn(Option<&[f64]>, u64, &'a mut MaybeUninit<F>) -> Result<&'a mut F, Error>;

/// The model with these parameters, or else with its defaults.
pub fn from_parameters<M: Parametric>(given: Option<&[f64]>) -> Result<M, Error> {
    let mut values = M::Parameters::repeat(0.0);
    for (i, (value, parameter)) in values.as_mut().iter_mut().zip(M::PARAMETERS).enumerate() {
        let missing =
            Error::out_of_range(parameter.name, f64::NAN, "given, since it has no default");
        *value = given.map_or(parameter.default, |given| given.get(i).copied()).ok_or(missing)?;
    }
    M::from_parameters(values)
}

/// The calls of one export. For each, a pointer that is neither null nor misaligned must be valid for
/// what the header says, overlap no other, and be used by no other thread.
#[expect(clippy::missing_safety_doc, reason = "the trait states it for all")]
pub trait Calls {
    unsafe fn init(
        &self,
        storage: *mut c_void,
        size: usize,
        values: *const f64,
        count: usize,
        seed: u64,
    ) -> Code;
    unsafe fn step(
        &self,
        storage: *mut c_void,
        observation: *const c_void,
        input: *const c_void,
        estimate: *mut c_void,
    ) -> Code;
    unsafe fn forecast(
        &self,
        storage: *mut c_void,
        inputs: *const c_void,
        horizon: usize,
        forecast: *mut c_void,
    ) -> Code;
    unsafe fn progress(
        &self,
        storage: *mut c_void,
        steps: *mut u64,
        log_likelihood: *mut f64,
    ) -> Code;
    unsafe fn reset(&self, storage: *mut c_void) -> Code;
    unsafe fn save(
        &self,
        storage: *mut c_void,
        buffer: *mut c_void,
        size: usize,
        length: *mut usize,
    ) -> Code;
    unsafe fn restore(&self, storage: *mut c_void, bytes: *const c_void, length: usize) -> Code;
    unsafe fn destroy(&self, storage: *mut c_void) -> Code;
}

/// It hides the filter's type, which the user of the macro never has to write.
pub struct Export<C: ?Sized> {
    pub(super) shape: Shape,
    pub tag: u64,
    pub calls: C,
}

impl<C: ?Sized> fmt::Debug for Export<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shape.fmt(f)
    }
}

#[derive(Debug)]
pub struct Typed<F, T, const D: usize, const P: usize, const U: usize> {
    build: Build<F>,
    tag: u64,
    parameters: usize,
    precision: PhantomData<T>,
}

#[repr(C)]
struct Storage<F> {
    status: Status,
    filter: MaybeUninit<F>,
}

#[repr(C)]
struct CMoments<T, const N: usize>([T; N], [[T; N]; N]);

impl<T: Real, const N: usize> From<Moments<T, N>> for CMoments<T, N> {
    fn from(Moments { mean, covariance }: Moments<T, N>) -> Self {
        Self(mean.data.0[0], covariance.data.0)
    }
}

#[repr(C)]
struct CEstimate<T, const D: usize> {
    mean: [T; D],
    covariance: [[T; D]; D],
    log_density: f64,
    warnings: u32,
}

#[repr(C)]
struct CForecast<T, const D: usize, const P: usize>(CMoments<T, D>, CMoments<T, P>);

/// A bit for each, in the order of `Health::WARNINGS`.
#[inline(always)]
fn warnings(health: &Health) -> u32 {
    health.raised().into_iter().rev().fold(0, |bits, raised| bits << 1 | u32::from(raised))
}

impl<F: Filter<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>
    Export<Typed<F, T, D, P, U>>
{
    pub const fn new(name: &'static str, names: Names, parameters: usize, build: Build<F>) -> Self {
        let (mut tag, mut i) = (0x5f01_d57a_7e00_0001u64, 0);
        while i < name.len() {
            (tag, i) = ((tag ^ name.as_bytes()[i] as u64).wrapping_mul(0x0100_0000_01b3), i + 1);
        }
        let (bytes, alignment) = (size_of::<Storage<F>>(), align_of::<Storage<F>>());
        let shape = Shape {
            name,
            names,
            sizes: [D, P, U, parameters],
            is_double: size_of::<T>() == 8,
            bytes,
            alignment,
        };
        Self { shape, tag, calls: Typed { build, tag, parameters, precision: PhantomData } }
    }
}

/// Runs `work`, and notes what comes of it.
#[inline(always)]
fn guarded(status: &mut Status, work: impl FnOnce() -> Result<(), Error>) -> Result<(), Code> {
    #[cfg(feature = "std")]
    let outcome = std::panic::catch_unwind(core::panic::AssertUnwindSafe(work)).map_err(|_| {
        (status.has_filter, status.error) = (false, None);
        super::status::PANIC
    })?;
    #[cfg(not(feature = "std"))]
    let outcome = work();
    outcome.map_err(|error| code(status.error.insert(error)))
}

#[inline(always)]
fn coded(call: impl FnOnce() -> Result<(), Code>) -> Code {
    call().err().unwrap_or(OK)
}

impl<F, T, const D: usize, const P: usize, const U: usize> Typed<F, T, D, P, U> {
    /// Lends out the filter, if the storage holds one.
    #[inline(always)]
    unsafe fn with_filter(
        &self,
        storage: *mut c_void,
        work: impl FnOnce(&mut F) -> Result<(), Error>,
    ) -> Result<(), Code> {
        let storage = checked::<Storage<F>>(storage)?;
        // SAFETY: the storage is aligned, valid and ours alone. Any bits are a `u64`; the right tag shows
        // that `init` wrote the status, and that says whether it also built the filter.
        let (status, filter) = unsafe {
            if (*storage).status.tag != self.tag || !(*storage).status.has_filter {
                return Err(NO_FILTER);
            }
            (&mut (*storage).status, (*storage).filter.assume_init_mut())
        };
        guarded(status, || work(filter))
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize> Calls for Typed<F, T, D, P, U>
where
    F: Filter<T, D, P, U> + Resume,
{
    unsafe fn init(
        &self,
        storage: *mut c_void,
        size: usize,
        values: *const f64,
        count: usize,
        seed: u64,
    ) -> Code {
        coded(|| {
            let storage = checked::<Storage<F>>(storage)?;
            let values = (count > 0).then(|| checked::<f64>(values.cast())).transpose()?;
            check_length("the storage", size_of::<Storage<F>>(), size)
                .map_err(|error| code(&error))?;
            // SAFETY: the storage is aligned and of the right size, and its status is written before it
            // is borrowed. The filter may be uninitialised.
            let Storage { status, filter } = unsafe {
                (&raw mut (*storage).status).write(Status {
                    tag: self.tag,
                    has_filter: false,
                    error: None,
                });
                &mut *storage
            };
            guarded(status, || {
                values.map_or(Ok(()), |_| {
                    check_length("the list of parameters", self.parameters, count)
                })?;
                // SAFETY: the pointer is checked, and C vouches for `count` values there.
                let values = values.map(|first| unsafe { from_raw_parts(first, count) });
                let place = filter.as_mut_ptr();
                // A reference to the place itself is the proof that it now holds a filter.
                assert!(core::ptr::eq((self.build)(values, seed, filter)?, place));
                Ok(())
            })?;
            status.has_filter = true;
            Ok(())
        })
    }

    #[inline]
    unsafe fn step(
        &self,
        storage: *mut c_void,
        observation: *const c_void,
        input: *const c_void,
        estimate: *mut c_void,
    ) -> Code {
        coded(|| {
            let (observation, input) = (checked::<[T; P]>(observation)?, checked::<[T; U]>(input)?);
            let estimate = checked::<CEstimate<T, D>>(estimate)?;
            // SAFETY: the pointers are checked, and these types have the layouts in the header.
            unsafe {
                self.with_filter(storage, |filter| {
                    let own = filter.step_with(observation.read(), input.read())?;
                    let (mean, covariance) = (own.mean.data.0[0], own.covariance.data.0);
                    estimate.write(CEstimate {
                        mean,
                        covariance,
                        log_density: own.log_density,
                        warnings: warnings(&own.health),
                    });
                    Ok(())
                })
            }
        })
    }

    unsafe fn forecast(
        &self,
        storage: *mut c_void,
        inputs: *const c_void,
        horizon: usize,
        forecast: *mut c_void,
    ) -> Code {
        coded(|| {
            let (inputs, forecast) =
                (checked::<[T; U]>(inputs)?, checked::<CForecast<T, D, P>>(forecast)?);
            // SAFETY: as in `step`, and C vouches for `horizon` rows of inputs.
            unsafe {
                self.with_filter(storage, |filter| {
                    let own = filter.forecast_with(from_raw_parts(inputs, horizon))?;
                    forecast.write(CForecast(own.state.into(), own.observation.into()));
                    Ok(())
                })
            }
        })
    }

    unsafe fn progress(
        &self,
        storage: *mut c_void,
        steps: *mut u64,
        log_likelihood: *mut f64,
    ) -> Code {
        coded(|| {
            let (steps, log_likelihood) =
                (checked::<u64>(steps.cast())?, checked::<f64>(log_likelihood.cast())?);
            // SAFETY: the pointers are checked.
            unsafe {
                self.with_filter(storage, |filter| {
                    steps.write(filter.steps());
                    log_likelihood.write(filter.log_likelihood());
                    Ok(())
                })
            }
        })
    }

    unsafe fn reset(&self, storage: *mut c_void) -> Code {
        let reset = |filter: &mut F| {
            filter.reset();
            Ok(())
        };
        // SAFETY: the caller's promise is the one that this needs.
        coded(|| unsafe { self.with_filter(storage, reset) })
    }

    unsafe fn save(
        &self,
        storage: *mut c_void,
        buffer: *mut c_void,
        size: usize,
        length: *mut usize,
    ) -> Code {
        coded(|| {
            let (buffer, length) = (checked::<u8>(buffer)?, checked::<usize>(length.cast())?);
            // SAFETY: the pointers are checked, and C vouches for `size` bytes. Those that are needed are
            // zeroed before they are lent, since C may not have initialised them.
            unsafe {
                self.with_filter(storage, |filter| {
                    let Err(Error::TooLarge { quantity, needed, .. }) =
                        filter.checkpoint_into(&mut [])
                    else {
                        unreachable!("a checkpoint has a header")
                    };
                    length.write(needed);
                    crate::error::check_capacity(quantity, needed, size)?;
                    buffer.write_bytes(0, needed);
                    filter.checkpoint_into(from_raw_parts_mut(buffer, needed)).map(drop)
                })
            }
        })
    }

    unsafe fn restore(&self, storage: *mut c_void, bytes: *const c_void, length: usize) -> Code {
        coded(|| {
            let bytes = checked::<u8>(bytes)?;
            // SAFETY: the pointer is checked, and C vouches for `length` bytes there.
            unsafe {
                self.with_filter(storage, |filter| {
                    filter.restore_from_bytes(from_raw_parts(bytes, length))
                })
            }
        })
    }

    unsafe fn destroy(&self, storage: *mut c_void) -> Code {
        // SAFETY: `with_filter` has found a filter, and the status then says that there is none, so it
        // is dropped once and never read again. A panic leaves the status so too.
        coded(|| unsafe {
            self.with_filter(storage, |filter| {
                core::ptr::drop_in_place(filter);
                Ok(())
            })?;
            (*storage.cast::<Status>()).has_filter = false;
            Ok(())
        })
    }
}
