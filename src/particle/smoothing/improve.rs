//! The Metropolis-Hastings improved particle smoother of Dubarry and Douc, in Nordh's marginalised form.

use alloc::vec::Vec;

use super::super::PathModel;
use super::lanewise::Lanewise;
use super::{Block, History, Paths};
use crate::dist::Noise;
use crate::model::{Layout, Model, Step, With, select, zip};
use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Number, Real};

/// A proposal for [`Paths::improve_with`]. The first step always proposes from the model.
pub trait Move<K: PathModel>: Sync {
    #[doc(hidden)]
    const IS_PREDICTION: bool = false;

    /// Proposes a sample for `step` in place of the `current` one. `future` is the next step's
    /// backward statistic, if there is a next step. Returns the proposal, and the log-density of
    /// proposing `current` from it, less that of proposing it from `current`.
    fn propose<S: Number<Real = <K::Model as Model>::Real>>(
        &self,
        step: &Step<K::Model>,
        prediction: &With<K::Prediction, S>,
        current: &With<K::Sampled, S>,
        future: Option<&With<K::Backward, S>>,
        noise: &mut impl Noise<S>,
    ) -> (With<K::Sampled, S>, S);
}

/// Stands for a draw from the model's own prediction, whose density cancels.
struct Prediction;

impl<K: PathModel> Move<K> for Prediction {
    const IS_PREDICTION: bool = true;

    fn propose<S: Number<Real = <K::Model as Model>::Real>>(
        &self,
        _: &Step<K::Model>,
        _: &With<K::Prediction, S>,
        current: &With<K::Sampled, S>,
        _: Option<&With<K::Backward, S>>,
        _: &mut impl Noise<S>,
    ) -> (With<K::Sampled, S>, S) {
        (*current, S::of(0.0))
    }
}

impl<K: PathModel<Model: Model<Real = T>>, T: Real> Paths<'_, K> {
    /// Runs `sweeps` of MHIPS: from the last step to the first, each path is offered a new sample
    /// from its prediction. The paths so leave the filter's particles behind, and with enough sweeps
    /// become independent draws from the posterior.
    pub fn improve(&mut self, sweeps: usize) {
        self.improve_with(sweeps, &Prediction);
    }

    /// Like [`improve`](Self::improve), with your own proposal.
    pub fn improve_with(&mut self, sweeps: usize, proposal: &impl Move<K>) {
        let history = self.history;
        for _ in 0..sweeps {
            let rate = self.run(
                |blocks| dispatch!(history.level, I => history.sweep::<I, _>(blocks, proposal)),
            );
            self.sweep_acceptance.push(rate.unwrap_or(0.0));
        }
    }
}

impl<K: PathModel<Model: Model<Real = T>>, T: Real> History<K> {
    #[inline(always)]
    fn sweep<I: Isa, G: Move<K>>(&self, blocks: &mut [Block<T>], proposal: &G) {
        let (model, mut predictions) =
            (Lanewise::<K, I>::new(self), Vec::with_capacity(self.len()));
        for block in blocks {
            let mut forward = K::Forward::zeros();
            predictions.clear();
            for t in 0..self.len() {
                predictions.push(model.predict(t, &forward, &mut block.draws));
                forward = model.update(t, &predictions[t], &block.load::<K::Sampled, I>(t)).0;
            }
            let mut backward = K::Backward::zeros();
            for t in (0..self.len()).rev() {
                let (step, prediction, current) =
                    (&self.steps[t], &predictions[t], block.load::<K::Sampled, I>(t));
                let future = (t + 1 < self.len()).then_some(&backward);
                let (offer, mut log_ratio) = if G::IS_PREDICTION || t == 0 {
                    (
                        self.paths.draw::<Lanes<T, I>>(step, prediction, &mut block.draws),
                        Lanes::<T, I>::of(0.0),
                    )
                } else {
                    let (offer, balance) = proposal.propose::<Lanes<T, I>>(
                        step,
                        prediction,
                        &current,
                        future,
                        &mut block.draws,
                    );
                    let gain: Lanes<T, I> = self.paths.log_prior(step, prediction, &offer);
                    (offer, balance + gain - self.paths.log_prior(step, prediction, &current))
                };
                let ((kept, old), (offered, new)) =
                    (model.update(t, prediction, &current), model.update(t, prediction, &offer));
                log_ratio += new - old;
                if let Some(future) = future {
                    log_ratio += model.log_future(
                        t + 1,
                        &model.predict(t + 1, &offered, &mut block.draws),
                        future,
                    ) - model.log_future(
                        t + 1,
                        &model.predict(t + 1, &kept, &mut block.draws),
                        future,
                    );
                }
                // A known first state is drawn again as it was, which is no move.
                let mut change = Lanes::<T, I>::first(0);
                zip::<K::Sampled, Lanes<T, I>>(
                    &mut { offer },
                    &current,
                    #[inline(always)]
                    |a, b| change = change | !a.equals(*b),
                );
                let forward = select::<K::Forward, Lanes<T, I>>(
                    block.decide::<I>(log_ratio, change),
                    &offered,
                    kept,
                );
                block.store::<K::Sampled, I>(t, self.paths.sampled::<Lanes<T, I>>(&forward));
                backward = model.retreat(t, &forward, &backward, &mut block.draws);
            }
        }
    }
}
