//! Following a wild reading through the state, until its effect has died down.

use super::belief::{Belief, Shock};
use super::engine::Engine;
use crate::numeric::matrix::{array, dot};
use crate::{Error, Number, Real};

impl<S: Real, const D: usize, const P: usize, const K: usize> Engine<S, D, P, K> {
    /// Starts or carries on `new.shock`. The reading's log-density is `excess` below a surprise's.
    #[cold]
    #[inline(never)]
    pub(super) fn follow_shock(
        &self,
        old: Option<&Belief<S, D, P, K>>,
        new: &mut Belief<S, D, P, K>,
        excess: f64,
        step: u64,
    ) -> Result<(), Error> {
        // Such a reading would leave nothing of the belief, and could make every later step overflow.
        if 2.0 * excess * Number::powi(S::EPSILON.to_f64(), 2) > 1.0 {
            return Err(Error::ImpossibleObservation { step });
        }
        let probabilities = new.probabilities();
        let covariance = new.estimate(&probabilities, step)?.covariance;
        let mut shock = match old.and_then(|old| old.shock.clone()) {
            Some(shock) => shock,
            None if new.surprised => self.before_shock(old, step)?,
            None => return Ok(()),
        };
        // Lagged terms take the reading in once more.
        let is_struck = new.surprised || self.lagged && old.is_some_and(|old| old.surprised);
        let carried = |j: usize, d: usize| {
            let from = |i: usize| {
                dot(&self.model.pairs[i][j].state.matrix[d].map(S::of), &shock.effects[i])
            };
            (0..K).fold(S::zero(), |sum, i| sum + new.origins[i][j] * from(i))
        };
        shock.effects = array![K, D; j, d => if is_struck { new.mean[d][j] - shock.mean[d] } else { carried(j, d) }];
        let matters = |d: usize| {
            let square = dot(&probabilities, &shock.effects.map(|effect| effect[d] * effect[d]));
            // The reading swells the present variance, which only stands in for one that was zero.
            square > S::of(0.1) * shock.variances[d].at_least(S::of(1e-2) * covariance[(d, d)])
        };
        new.shock = (new.surprised || (0..D).any(matters)).then_some(shock);
        Ok(())
    }

    fn before_shock(
        &self,
        old: Option<&Belief<S, D, P, K>>,
        step: u64,
    ) -> Result<Shock<S, D, K>, Error> {
        let state = self.forecast(old, step, 1)?.state;
        Ok(Shock {
            mean: state.mean.into(),
            variances: array![D; d => state.covariance[(d, d)]],
            effects: [[S::zero(); D]; K],
        })
    }
}
