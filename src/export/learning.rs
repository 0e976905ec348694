//! Fitting a model's parameters.

use alloc::vec::Vec;
use core::ffi::{c_int, c_void};

use super::job::{Job, series};
use super::shape::Typed;
use super::status::{Fault, Output, checked, list};
use crate::learn::{self, FitExt, Fitting, IterateExt};
use crate::model::{self, Filter, Learnable, ObservationDensity, Parametric};
use crate::{Error, Real};

#[derive(Clone, Copy)]
#[repr(C)]
struct CFitting {
    fixed: *const c_void,
    separate: *const c_void,
    starts: usize,
    iterations: usize,
    tolerance: f64,
    is_robust: c_int,
}

#[repr(C)]
struct CFit {
    parameters: *mut c_void,
    standard_errors: *mut c_void,
    covariance: *mut c_void,
    log_likelihood: f64,
    monte_carlo_error: f64,
    iterations: usize,
    evaluations: usize,
    converged: c_int,
}

/// The names of the parameters that C has marked.
///
/// # Safety
///
/// Unless null, `marks` points to a byte for each parameter.
pub(super) unsafe fn marked<M: Parametric>(
    marks: *const c_void,
) -> Result<Vec<&'static str>, Fault> {
    // SAFETY: the caller's promise is the one that this needs.
    let marks =
        unsafe { list::<u8>(marks, if marks.is_null() { 0 } else { M::PARAMETERS.len() })? };
    Ok(M::PARAMETERS.iter().zip(marks).filter(|own| *own.1 != 0).map(|own| own.0.name).collect())
}

impl<M: Parametric, F, T: Real, const D: usize, const P: usize, const U: usize>
    Typed<M, F, T, D, P, U>
{
    /// The model at the job's parameters, with the library's own start for those that are left open.
    pub(super) fn completed(&self, job: &Job) -> Result<M, Fault> {
        let build = |values: &[f64]| {
            job.model_at(self, values).map_err(|fault| match fault {
                Fault::Library(error) => error,
                Fault::Boundary(_) => crate::__private::NEEDS_TABLES,
            })
        };
        Ok(learn::completed_start(job.parameters::<M>()?, &build)?)
    }

    /// # Safety
    ///
    /// Unless null or misaligned, `options` is as the header says.
    unsafe fn fitting<'a>(
        &self,
        job: &'a Job,
        options: *const c_void,
    ) -> Result<Fitting<'a, M>, Fault> {
        let (start, given) = (self.completed(job)?, job.parameters::<M>()?);
        let fitting =
            Fitting::new().with_progress(|progress| job.report(progress)).with_stop(&job.stop);
        let mut fitting = match given.is_empty() || given.iter().any(|value| value.is_nan()) {
            true => fitting.with_rough_start(start),
            false => fitting.with_start(start),
        };
        if options.is_null() {
            return Ok(fitting);
        }
        // SAFETY: the pointer is checked, and the caller vouches for the rest.
        let (CFitting { starts, iterations, tolerance, is_robust, .. }, fixed, separate) = unsafe {
            let options = checked::<CFitting>(options)?.read();
            (options, marked::<M>(options.fixed)?, marked::<M>(options.separate)?)
        };
        if starts > 0 {
            fitting = fitting.with_starts(starts);
        }
        if iterations > 0 {
            fitting = fitting.with_iterations(iterations);
        }
        if tolerance != 0.0 {
            fitting = fitting.with_tolerance(tolerance);
        }
        if is_robust != 0 {
            fitting = fitting.with_robust_errors();
        }
        Ok(fitting.with_fixed(&fixed).with_separate(&separate))
    }
}

/// Checks C's `count` results before the `search`, and fills them after.
///
/// # Safety
///
/// Unless null or misaligned, `results` points to so many, which are as the header says.
unsafe fn deliver<M: Parametric>(
    (results, count): (*mut c_void, usize),
    search: impl FnOnce() -> Result<Vec<learn::Fit<M>>, Error>,
) -> Result<(), Fault> {
    let (results, size) = (checked::<CFit>(results)?, M::PARAMETERS.len());
    // SAFETY: the pointer is checked. Only the arrays' addresses are read, and C vouches for their sizes.
    unsafe {
        let outputs = |own: *mut CFit| {
            let array = Output::<f64>::new;
            Ok((
                own,
                [
                    array((*own).parameters)?,
                    array((*own).standard_errors)?,
                    array((*own).covariance)?,
                ],
            ))
        };
        let outputs: Result<Vec<_>, Fault> = (0..count).map(|n| outputs(results.add(n))).collect();
        for ((own, [values, errors, covariances]), fit) in outputs?.into_iter().zip(search()?) {
            let unknown = |count| alloc::vec![f64::NAN; count];
            values.fill(fit.model.parameters().as_ref().iter().copied());
            errors.fill(fit.standard_errors.unwrap_or_else(|| unknown(size)));
            covariances
                .fill(fit.covariance.map_or_else(|| unknown(size * size), |rows| rows.concat()));
            (*own).log_likelihood = fit.log_likelihood;
            (*own).monte_carlo_error = fit.monte_carlo_error.unwrap_or(0.0);
            ((*own).iterations, (*own).evaluations) = (fit.iterations, fit.evaluations);
            (*own).converged = fit.converged.into();
        }
    }
    Ok(())
}

calls! {
    Gradient where [M: Parametric];

    fn likelihood_gradient(&self, job: *const c_void, data: *const c_void, log_likelihood: *mut f64, gradient: *mut f64) {
        Job::run(job, |job| {
            let (observations, inputs) = series(data, 1)?[0];
            let (total, gradient) = (Output::new(log_likelihood.cast())?, Output::new(gradient.cast())?);
            let differentiate = self.differentiate.expect("the macro gives a gradient with this trait");
            let filter = self.filter(job.model(self)?, job.seed())?;
            let show = &mut |slopes: &[f64]| gradient.fill(slopes.iter().take(M::PARAMETERS.len()).copied());
            total.set(0, differentiate(&filter, observations, inputs, show)?);
            Ok(())
        })
    }
}

calls! {
    Fit where [M: Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>, F: Filter<T, D, P, U>];

    fn fit(&self, job: *const c_void, data: *const c_void, count: usize, options: *const c_void, result: *mut c_void) {
        Job::run(job, |job| {
            let own = |(observations, inputs)| learn::Series::new(observations).with_inputs(inputs);
            let several: Vec<_> = series(data, count)?.into_iter().map(own).collect();
            let fitting = self.fitting(job, options)?;
            deliver((result, count), || {
                let joint = M::fit_jointly(&several, fitting, |model| self.filter(model.clone(), job.seed()))?;
                job.say(if let [fit] = &joint.fits[..] { fit } else { &joint });
                Ok(joint.fits)
            })
        })
    }
}

calls! {
    FitIterated<N> where [
        M: Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]> + Iterable<N>
    ];

    fn fit_iterated(&self, job: *const c_void, data: *const c_void, options: *const c_void, result: *mut c_void) {
        Job::run(job, |job| {
            let (observations, inputs) = series(data, 1)?[0];
            let fitting = self.fitting(job, options)?.with_inputs(inputs);
            deliver((result, 1), || {
                let fit = M::iterate(observations, fitting, job.seed())?;
                job.say(&fit);
                Ok(alloc::vec![fit])
            })
        })
    }
}

/// [`IterateExt`], without its count of parameters.
pub trait Iterable<const N: usize>: Parametric {
    fn iterate(
        observations: &[Self::Observation],
        fitting: Fitting<'_, Self>,
        seed: u64,
    ) -> Result<learn::Fit<Self>, Error>;
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize, const N: usize>
    Iterable<N> for M
where
    M: Learnable<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Parameters = [f64; K],
        > + model::Simulate
        + ObservationDensity,
{
    fn iterate(
        observations: &[[T; P]],
        fitting: Fitting<'_, Self>,
        seed: u64,
    ) -> Result<learn::Fit<Self>, Error> {
        Self::fit_iterated_with::<N>(observations, fitting, seed)
    }
}
