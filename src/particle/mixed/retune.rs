//! Retuning a Rao-Blackwellised filter.

use nalgebra::{SMatrix, SVector};

use super::Marginalised;
use super::laws::condition;
use crate::kalman::Normal;
use crate::model::{ConditionallyLinear, StateSpace};
use crate::numeric::Storage;
use crate::particle::PathFilter;
use crate::running::{Retune, Target};
use crate::{Error, Real};

impl<
    M,
    T: Real,
    const D: usize,
    const P: usize,
    const Q: usize,
    const L: usize,
    const N: usize,
    S: Storage,
> Retune<T, D> for PathFilter<Marginalised<M>, N, S>
where
    M: ConditionallyLinear<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Nonlinear = [T; Q],
            Linear = [T; L],
        >,
{
    type Model = M;
    crate::running::model_methods!(paths.model);

    fn set_model(&mut self, model: M) -> Result<(), Error> {
        self.system.track.restate(&model).map(|()| self.paths.model = model)
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let target =
            Target::new::<StateSpace<M>>(self.system.track.steps, mean.into(), covariance.into())?;
        let order: [usize; D] = core::array::from_fn(|k| M::ORDER[k]);
        let covariance = order.map(|a| order.map(|b| target.covariance[a][b]));
        let law = Normal::new(order.map(|d| target.mean[d]), &covariance);
        self.system.renew(|_, draws| {
            let state = target.draw::<StateSpace<M>>(draws);
            let sampled: [T; Q] = core::array::from_fn(|k| state[order[k]]);
            (sampled, condition(&law, &Marginalised::<M>::nearest(&sampled, &law.mean)).1)
        });
        Ok(())
    }
}
