//! The ensemble's pass from the last step back.

use alloc::vec;

use super::members::{member, set_member, shift, summary, with_spread};
use super::{Declared, Dynamics, EnsembleFilter};
use crate::error::check_length;
use crate::model::{Estimate, Filter, Model, Moments, Simulate, Smoother, Space, StateSpace};
use crate::numeric::Ldl;
use crate::{Error, Real};

/// The ensemble Rauch-Tung-Striebel smoother. It keeps two ensembles for each step.
#[derive(Clone, Debug)]
pub struct EnsembleSmoother<M: Model, const N: usize, Y = Declared> {
    pub(super) filter: EnsembleFilter<M, N, Y>,
}

impl<M, Y, T: Real, const D: usize, const P: usize, const U: usize, const N: usize>
    Smoother<T, D, P, U> for EnsembleSmoother<M, N, Y>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    Y: Dynamics<M>,
{
    fn smooth_into_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        estimates: &mut [Estimate<T, D>],
    ) -> Result<f64, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        check_length("the buffer of estimates", observations.len(), estimates.len())?;
        let (mut filter, mut forecasts, mut analyses) = (self.filter.clone(), vec![], vec![]);
        filter.reset();
        for t in 0..observations.len() {
            estimates[t] = filter.advance(observations[t], inputs[t], &mut |members| {
                if forecasts.len() == t {
                    forecasts.push(members.clone());
                }
            })?;
            analyses.push(filter.track.latest().members.clone());
        }
        for t in (0..observations.len()).rev() {
            if let Some(forecast) = forecasts.get(t + 1) {
                let gain = with_spread::<StateSpace<M>, T, D, N, _>(forecast, |ahead| {
                    let cross = with_spread::<StateSpace<M>, T, D, N, _>(&analyses[t], |own| {
                        own.cross(ahead)
                    });
                    Ldl::new(&ahead.covariance(&[[0.0; D]; D])).solve_rows(&cross)
                });
                let mut corrections = analyses[t + 1].clone();
                for i in 0..N {
                    let [to, from] =
                        [&corrections, forecast].map(|members| member::<T, D, N>(members, i));
                    set_member::<T, D, N>(&mut corrections, i, StateSpace::<M>::minus(&to, &from));
                }
                shift::<StateSpace<M>, T, D, D, N>(&mut analyses[t], &gain, &corrections);
            }
            let estimate = &mut estimates[t];
            Moments { mean: estimate.mean, covariance: estimate.covariance } =
                summary::<StateSpace<M>, T, D, N>(&analyses[t], "the smoothed estimate", t as u64)?;
        }
        Ok(filter.track.log_likelihood)
    }
}
