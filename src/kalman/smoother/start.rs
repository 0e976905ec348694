//! A given first belief, in a form whose type does not name the model. Programs may name a smoother's
//! type without the bound `M: Model`.

#[cfg(feature = "alloc")]
use alloc::{boxed::Box, vec::Vec};

use crate::kalman::arithmetic::normal::{Normal, NormalOf};
use crate::model::Model;
use crate::{Error, Real};

/// The mean, the pivots and the columns.
#[derive(Clone, Debug)]
pub(super) struct Start(#[cfg(feature = "alloc")] Vec<f64>);

#[cfg(feature = "alloc")]
impl Start {
    pub fn new<M: Model>(belief: &NormalOf<M>) -> Self {
        let vectors = [&belief.mean, &belief.factor.pivots];
        let vectors = vectors.into_iter().chain(belief.factor.columns.as_ref());
        Self(vectors.flat_map(|vector| vector.as_ref()).map(|x| x.to_f64()).collect())
    }

    pub fn belief<T: Real, const D: usize>(&self) -> Result<Box<Normal<T, D>>, Error> {
        let mut belief = Box::new(Normal::zeros());
        let Normal { mean, factor } = &mut *belief;
        let vectors = [mean, &mut factor.pivots].into_iter().chain(&mut factor.columns);
        vectors.flatten().zip(&self.0).for_each(|(entry, &value)| *entry = T::of(value));
        Ok(belief)
    }
}

#[cfg(not(feature = "alloc"))]
impl Start {
    pub fn new<M: Model>(_: &NormalOf<M>) -> Self {
        Self()
    }

    pub fn belief<T: Real, const D: usize>(&self) -> Result<&Normal<T, D>, Error> {
        Err(Error::UnsuitableModel {
            reason: "a smoother keeps the law of `reset_to` only with the feature `alloc`; declare it in `init`",
        })
    }
}
