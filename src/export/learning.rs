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
    starts: usize,
    iterations: usize,
    tolerance: f64,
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
        let given = job.parameters::<M>()?;
        let value = |(k, parameter): (usize, &model::Parameter)| {
            let simplex = M::SIMPLICES.iter().find(|run| run.contains(&k));
            let middle =
                simplex.map_or(parameter.bounds.constrain(0.0), |run| 1.0 / run.len() as f64);
            given
                .get(k)
                .copied()
                .filter(|own| !own.is_nan())
                .or(parameter.default)
                .unwrap_or(middle)
        };
        job.model_at(self, &M::PARAMETERS.iter().enumerate().map(value).collect::<Vec<_>>())
    }

    /// # Safety
    ///
    /// Unless null or misaligned, `options` is as the header says.
    unsafe fn fitting<'a>(
        &self,
        job: &'a Job,
        options: *const c_void,
    ) -> Result<Fitting<'a, M>, Fault> {
        let mut fitting = Fitting::new().with_progress(|progress| job.report(progress));
        if job.has_tables() || job.parameters::<M>()?.iter().any(|value| !value.is_nan()) {
            fitting = fitting.with_start(self.completed(job)?);
        }
        if options.is_null() {
            return Ok(fitting);
        }
        // SAFETY: the pointer is checked, and the caller vouches for the rest.
        let (CFitting { starts, iterations, tolerance, .. }, fixed) = unsafe {
            let options = checked::<CFitting>(options)?.read();
            (options, marked::<M>(options.fixed)?)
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
        Ok(fitting.with_fixed(&fixed))
    }
}

/// Checks C's result before the `search`, and fills it after.
///
/// # Safety
///
/// Unless null or misaligned, `result` is as the header says.
unsafe fn deliver<M: Parametric>(
    job: &Job,
    result: *mut c_void,
    search: impl FnOnce() -> Result<learn::Fit<M>, Error>,
) -> Result<(), Fault> {
    let (result, count) = (checked::<CFit>(result)?, M::PARAMETERS.len());
    // SAFETY: the pointer is checked. Only its arrays' addresses are read, and C vouches for their sizes.
    unsafe {
        let arrays = [(*result).parameters, (*result).standard_errors, (*result).covariance];
        let [values, errors, covariances] = arrays.map(Output::<f64>::new);
        let (values, errors, covariances) = (values?, errors?, covariances?);
        let fit = search()?;
        job.say(&fit);
        let unknown = |count| alloc::vec![f64::NAN; count];
        values.fill(fit.model.parameters().as_ref().iter().copied());
        errors.fill(fit.standard_errors.unwrap_or_else(|| unknown(count)));
        covariances
            .fill(fit.covariance.map_or_else(|| unknown(count * count), |rows| rows.concat()));
        let [parameters, standard_errors, covariance] = arrays;
        result.write(CFit {
            parameters,
            standard_errors,
            covariance,
            log_likelihood: fit.log_likelihood,
            monte_carlo_error: fit.monte_carlo_error.unwrap_or(0.0),
            iterations: fit.iterations,
            evaluations: fit.evaluations,
            converged: fit.converged.into(),
        });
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
            crate::error::check_length("the list of series", 1, count)?;
            let (observations, inputs) = series(data, count)?[0];
            let fitting = self.fitting(job, options)?.with_inputs(inputs);
            let (stop, seed) = (&job.stop, job.seed());
            let filter = |model: &M| stop.check().and_then(|()| self.filter(model.clone(), seed));
            deliver(job, result, || M::fit_with(observations, fitting, filter))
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
            deliver(job, result, || M::iterate(observations, fitting, job.seed()))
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
