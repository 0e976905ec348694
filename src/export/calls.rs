//! The functions that every export has: check C's pointers, call the filter, and turn the outcome
//! into a code.

use core::ffi::{c_char, c_void};
use core::slice::from_raw_parts_mut;

use super::status::{checked, list, put};
use super::storage;
use crate::checkpoint::Resume;
use crate::model::{Estimate, Filter, Health, Moments};
use crate::{Error, Real};

#[repr(C)]
struct CMoments<T, const N: usize>([T; N], [[T; N]; N]);

impl<T: Real, const N: usize> From<Moments<T, N>> for CMoments<T, N> {
    fn from(Moments { mean, covariance }: Moments<T, N>) -> Self {
        Self(mean.data.0[0], covariance.data.0)
    }
}

#[repr(C)]
pub(super) struct CEstimate<T, const D: usize> {
    mean: [T; D],
    covariance: [[T; D]; D],
    log_density: f64,
    warnings: u32,
}

impl<T: Real, const D: usize> From<&Estimate<T, D>> for CEstimate<T, D> {
    #[inline(always)]
    fn from(Estimate { mean, covariance, log_density, health }: &Estimate<T, D>) -> Self {
        let (mean, covariance) = (mean.data.0[0], covariance.data.0);
        Self { mean, covariance, log_density: *log_density, warnings: warnings(health) }
    }
}

impl<T: Real, const D: usize> CEstimate<T, D> {
    /// Writes field by field, so that nothing is copied twice.
    ///
    /// # Safety
    ///
    /// `place` is valid for writing.
    #[inline(always)]
    pub unsafe fn write(place: *mut Self, own: &Estimate<T, D>) {
        // SAFETY: the caller's promise is the one that this needs, and no field has a destructor.
        unsafe {
            (*place).mean = own.mean.data.0[0];
            (*place).covariance = own.covariance.data.0;
            ((*place).log_density, (*place).warnings) = (own.log_density, warnings(&own.health));
        }
    }
}

#[repr(C)]
struct CForecast<T, const D: usize, const P: usize>(CMoments<T, D>, CMoments<T, P>);

/// A bit for each, in the order of `Health::WARNINGS`.
#[inline(always)]
pub(super) fn warnings(health: &Health) -> u32 {
    health.raised().into_iter().rev().fold(0, |bits, raised| bits << 1 | u32::from(raised))
}

calls! {
    Calls where [F: Filter<T, D, P, U> + Resume];

    fn init(&self, storage: *mut c_void, size: usize, values: *const f64, count: usize, seed: u64) {
        self.start((storage, size), (values, count), seed, core::ptr::null())
    }

    fn step(&self, storage: *mut c_void, observation: *const c_void, input: *const c_void, estimate: *mut c_void) {
        self.with_filter(storage, |filter| {
            let (observation, input) = (checked::<[T; P]>(observation)?, checked::<[T; U]>(input)?);
            let estimate = checked::<CEstimate<T, D>>(estimate)?;
            estimate.write((&filter.step_with(observation.read(), input.read())?).into());
            Ok(())
        })
    }

    fn forecast(&self, storage: *mut c_void, inputs: *const c_void, horizon: usize, forecast: *mut c_void) {
        self.with_filter(storage, |filter| {
            let own = filter.forecast_with(list(inputs, horizon)?)?;
            put(forecast, CForecast(own.state.into(), own.observation.into()))
        })
    }

    fn progress(&self, storage: *mut c_void, steps: *mut u64, log_likelihood: *mut f64) {
        self.with_filter(storage, |filter| {
            put(steps.cast(), filter.steps())?;
            put(log_likelihood.cast(), filter.log_likelihood())
        })
    }

    fn reset(&self, storage: *mut c_void) {
        self.with_filter(storage, |filter| {
            filter.reset();
            Ok(())
        })
    }

    fn save(&self, storage: *mut c_void, buffer: *mut c_void, size: usize, length: *mut usize) {
        self.with_filter(storage, |filter| {
            let Err(Error::TooLarge { quantity, needed, .. }) = filter.checkpoint_into(&mut []) else {
                unreachable!("a checkpoint has a header")
            };
            put(length.cast(), needed)?;
            if buffer.is_null() && size == 0 {
                return Ok(());
            }
            let buffer = checked::<u8>(buffer)?;
            crate::error::check_capacity(quantity, needed, size)?;
            // C may not have initialised the bytes that are lent.
            buffer.write_bytes(0, needed);
            filter.checkpoint_into(from_raw_parts_mut(buffer, needed))?;
            Ok(())
        })
    }

    fn restore(&self, storage: *mut c_void, bytes: *const c_void, length: usize) {
        self.with_filter(storage, |filter| {
            checked::<u8>(bytes)?;
            Ok(filter.restore_from_bytes(list(bytes, length)?)?)
        })
    }

    fn destroy(&self, storage: *mut c_void) {
        storage::destroy::<F>(self.tag, storage)
    }

    fn last_error(&self, storage: *const c_void, buffer: *mut c_char, size: usize) {
        storage::last_error(self.tag, storage, buffer, size)
    }
}
