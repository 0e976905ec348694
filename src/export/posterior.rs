//! Sampling the posterior of a model's parameters.

use core::ffi::c_void;

use super::job::{Job, series};
use super::learning::marked;
use super::status::{Output, checked};
use crate::learn::{SampleExt, Sampling};
use crate::model::{Filter, Parametric};

#[derive(Clone, Copy)]
#[repr(C)]
struct CSampling {
    fixed: *const c_void,
    chains: usize,
    draws: usize,
    warm_up: usize,
}

calls! {
    Posterior where [M: Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>, F: Filter<T, D, P, U>];

    fn sample_posterior(&self, job: *const c_void, data: *const c_void, options: *const c_void, draws: *mut f64, r_hat: *mut f64, effective_sample_size: *mut f64) {
        Job::run(job, |job| {
            let (observations, inputs) = series(data, 1)?[0];
            let options = checked::<CSampling>(options)?.read();
            let [draws, r_hat, sizes] = [draws, r_hat, effective_sample_size].map(|own| Output::new(own.cast()));
            let (draws, r_hat, sizes) = (draws?, r_hat?, sizes?);
            let mut sampling = Sampling::new(job.seed())
                .with_chains(options.chains)
                .with_draws(options.draws)
                .with_start(self.completed(job)?)
                .with_inputs(inputs)
                .with_stop(&job.stop)
                .with_fixed(&marked::<M>(options.fixed)?)
                .with_progress(|progress| job.report(progress));
            if options.warm_up > 0 {
                sampling = sampling.with_warm_up(options.warm_up);
            }
            let filter = |model: &M, seed| self.filter(model.clone(), seed);
            let posterior = M::sample_posterior(observations, sampling, filter)?;
            draws.fill(posterior.chains.iter().flatten().flat_map(|draw| draw.as_ref()).copied());
            r_hat.fill(posterior.r_hat.iter().copied());
            sizes.fill(posterior.effective_sample_size.iter().copied());
            job.say(&posterior);
            Ok(())
        })
    }
}
