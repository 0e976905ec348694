//! The optional functions of a running filter. None of them needs an allocator.

use core::ffi::c_void;

use super::calls::CEstimate;
use super::shape::{Export, Typed};
use super::status::{Output, checked, list, put};
use super::storage;
use crate::Real;
use crate::model::{Array, Filter, RegimeFilter};
use crate::numeric::matrix::to_nalgebra;
use crate::running::{Predict, Retune};

calls! {
    Run where [F: Filter<T, D, P, U>];

    fn run(&self, storage: *mut c_void, observations: *const c_void, inputs: *const c_void, steps: usize, estimates: *mut c_void, warnings: *mut u32) {
        self.with_filter(storage, |filter| {
            let (observations, inputs) = (list(observations, steps)?, list(inputs, steps)?);
            let (estimates, warnings) = (Output::<CEstimate<T, D>>::new(estimates)?, Output::new(warnings.cast())?);
            let mut raised = 0;
            for (t, (&y, &u)) in observations.iter().zip(inputs).enumerate() {
                // By reference, since a copy of the estimate would cost as much as a settled step.
                let outcome = filter.step_with(y, u);
                let own = outcome.as_ref().map_err(|error| *error)?;
                raised |= super::calls::warnings(&own.health);
                if let Some(place) = estimates.at(t) {
                    CEstimate::write(place, own);
                }
            }
            warnings.set(0, raised);
            Ok(())
        })
    }
}

calls! {
    SetState where [F: Retune<T, D>];

    fn set_state(&self, storage: *mut c_void, mean: *const c_void, covariance: *const c_void) {
        self.with_filter(storage, |filter| {
            let (mean, covariance) = (checked::<[T; D]>(mean)?, checked::<[[T; D]; D]>(covariance)?);
            Ok(filter.set_state(mean.read(), to_nalgebra(&covariance.read()))?)
        })
    }
}

calls! {
    SetParameters where [F: Retune<T, D, Model = M>];

    fn set_parameters(&self, storage: *mut c_void, values: *const f64, count: usize) {
        storage::lend(self.tag, storage, |filter: &mut F, tables| {
            Ok(filter.set_model(self.model((values, count), tables)?)?)
        })
    }
}

calls! {
    Tails where [F: Predict<T, D, P, U>];

    fn quantile(&self, storage: *mut c_void, inputs: *const c_void, horizon: usize, weights: *const c_void, probability: f64, value: *mut c_void) {
        self.with_filter(storage, |filter| {
            let law = filter.predictive_ahead_with(list(inputs, horizon)?)?;
            put(value, law.weighted(checked::<[T; P]>(weights)?.read()).quantile(probability)?)
        })
    }

    fn shortfall(&self, storage: *mut c_void, inputs: *const c_void, horizon: usize, weights: *const c_void, probability: f64, value: *mut c_void) {
        self.with_filter(storage, |filter| {
            let law = filter.predictive_ahead_with(list(inputs, horizon)?)?;
            put(value, law.weighted(checked::<[T; P]>(weights)?.read()).shortfall(probability)?)
        })
    }

    fn cdf(&self, storage: *mut c_void, inputs: *const c_void, horizon: usize, weights: *const c_void, value: f64, probability: *mut f64) {
        self.with_filter(storage, |filter| {
            let law = filter.predictive_ahead_with(list(inputs, horizon)?)?;
            put(probability.cast(), law.weighted(checked::<[T; P]>(weights)?.read()).cdf(T::of(value))?)
        })
    }

    fn quantile_of_state(&self, storage: *mut c_void, component: usize, probability: f64, value: *mut c_void) {
        self.with_filter(storage, |filter| put(value, filter.state_quantile(component, probability)?))
    }
}

calls! {
    Regimes where [F: RegimeFilter<Probabilities: Array<Item = f64>>];

    fn regime_probabilities(&self, storage: *mut c_void, probabilities: *mut f64) {
        self.with_filter(storage, |filter| put(probabilities.cast(), filter.regime_probabilities()?))
    }
}

impl<M, F, T: Real, const D: usize, const P: usize, const U: usize> Export<Typed<M, F, T, D, P, U>>
where
    F: RegimeFilter<Probabilities: Array>,
{
    pub const fn with_regimes(mut self) -> Self {
        self.shape.regimes = F::Probabilities::LEN;
        self
    }
}
