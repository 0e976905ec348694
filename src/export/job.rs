//! What the calls on whole series share: the model, the data, progress and a message.

use alloc::vec::Vec;
use core::ffi::{c_char, c_int, c_void};
use core::fmt::Display;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::shape::Typed;
use super::status::{Code, Fault, OK, STOPPED, checked, guarded, list, print};
use crate::model::{Parametric, Progress};
use crate::{Error, Real};

#[derive(Clone, Copy)]
#[repr(C)]
struct CJob {
    parameters: *const f64,
    tables: *const c_void,
    seed: u64,
    progress: Option<unsafe extern "C" fn(*mut c_void, usize, usize) -> c_int>,
    context: *mut c_void,
    message: *mut c_char,
    message_size: usize,
}

#[repr(C)]
struct CSeries {
    observations: *const c_void,
    inputs: *const c_void,
    steps: usize,
}

/// The observations and the inputs of one series.
pub(super) type Series<'a, T, const P: usize, const U: usize> = (&'a [[T; P]], &'a [[T; U]]);

/// # Safety
///
/// Unless null or misaligned, `first` points to `count` series, which are as the header says.
pub(super) unsafe fn series<'a, T, const P: usize, const U: usize>(
    first: *const c_void,
    count: usize,
) -> Result<Vec<Series<'a, T, P, U>>, Code> {
    // SAFETY: the caller's promise is the one that these need.
    unsafe {
        let read =
            |own: &CSeries| Ok((list(own.observations, own.steps)?, list(own.inputs, own.steps)?));
        list(first, count)?.iter().map(read).collect()
    }
}

/// A job whose pointers C has vouched for.
pub(super) struct Job {
    given: CJob,
    /// Whether C has asked to stop.
    pub stop: AtomicBool,
}

impl Job {
    /// Runs `work`, and writes the cause of any failure to the job's message.
    ///
    /// # Safety
    ///
    /// Unless null or misaligned, `job` points to a job that is as the header says.
    pub unsafe fn run(job: *const c_void, work: impl FnOnce(&Self) -> Result<(), Fault>) -> Code {
        let job = match checked::<CJob>(job) {
            // SAFETY: the pointer is checked.
            Ok(job) => Self { given: unsafe { job.read() }, stop: AtomicBool::new(false) },
            Err(code) => return code,
        };
        job.say(&"");
        let outcome = guarded(|| work(&job));
        let Err(fault) = (if job.is_stopped() { Err(STOPPED.into()) } else { outcome }) else {
            return OK;
        };
        job.say(&fault);
        fault.code()
    }

    pub fn seed(&self) -> u64 {
        self.given.seed
    }

    fn is_stopped(&self) -> bool {
        self.stop.load(Relaxed)
    }

    pub fn say(&self, text: &dyn Display) {
        // SAFETY: C vouched for the buffer when the job was made.
        unsafe { print(self.given.message, self.given.message_size, text) }
    }

    pub fn report(&self, Progress { done, total }: Progress) {
        let CJob { progress: Some(callback), context, .. } = self.given else { return };
        // SAFETY: C vouched for the callback when the job was made.
        if !self.is_stopped() && unsafe { callback(context, done, total) } != 0 {
            self.stop.store(true, Relaxed);
        }
    }

    /// Reports now and then in a pass over a series, and fails if C asks to stop.
    pub fn pass(&self, done: usize, total: usize) -> Result<(), Error> {
        /// Steps between reports.
        const STRIDE: usize = 1024;
        if done.is_multiple_of(STRIDE) {
            self.report(Progress { done, total });
        }
        let reason = "the work was stopped";
        if self.is_stopped() { Err(Error::UnsuitableModel { reason }) } else { Ok(()) }
    }

    /// The job's parameters; none if it leaves them to their defaults.
    pub fn parameters<M: Parametric>(&self) -> Result<&[f64], Code> {
        let count = if self.given.parameters.is_null() { 0 } else { M::PARAMETERS.len() };
        // SAFETY: C vouched for them when the job was made.
        unsafe { list(self.given.parameters.cast(), count) }
    }

    /// The model with the job's tables, and these parameters or else the defaults.
    pub fn model_at<M, F, T: Real, const D: usize, const P: usize, const U: usize>(
        &self,
        export: &Typed<M, F, T, D, P, U>,
        values: &[f64],
    ) -> Result<M, Fault> {
        // SAFETY: C vouched for the tables when the job was made.
        unsafe { export.model((values.as_ptr(), values.len()), self.given.tables) }
    }

    pub fn model<M: Parametric, F, T: Real, const D: usize, const P: usize, const U: usize>(
        &self,
        export: &Typed<M, F, T, D, P, U>,
    ) -> Result<M, Fault> {
        self.model_at(export, self.parameters::<M>()?)
    }
}
