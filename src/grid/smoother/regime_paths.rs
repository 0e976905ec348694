//! Smoothed regimes on a grid, and their likeliest path.

use alloc::{vec, vec::Vec};

use crate::chain::{Transitions, best};
use crate::engine::Tick;
use crate::error::check_length;
use crate::grid::GridSmoother;
use crate::grid::recursion::belief::Slice;
use crate::model::{
    Array, ObservationDensity, RegimeSmoother, Regimes, Simulate, Space, StateSpace, Step,
};
use crate::{Error, Number, Real};

/// Beside other states, the likeliest sequence is found by keeping one path into each regime, with
/// those states summed out along it. That can miss a path that only later readings favour.
impl<M, X, T: Real, const D: usize, const P: usize, const U: usize> RegimeSmoother<T, P, U>
    for GridSmoother<M, X>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity
        + Regimes,
    X: Transitions<Real = T>,
{
    type Probabilities = M::Probabilities;

    fn smooth_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<M::Probabilities>, Error> {
        let mut all = vec![Array::repeat(0.0); observations.len()];
        self.sweep(observations, inputs, &mut |t, weights, _| {
            all[t] = self.grid.regime_probabilities(weights);
            Ok(())
        })?;
        Ok(all)
    }

    fn likeliest_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<usize>, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        let grid = &self.grid;
        let mut paths = Survivors::new(
            (0..grid.count).map(|i| grid.regime(i)).collect(),
            StateSpace::<M>::REGIMES,
        );
        let (mut before, mut first) = (None, Slice::default());
        let [mut from, mut to, mut scratch]: [X::Column; 3] = Default::default();
        for (t, (&y, &u)) in observations.iter().zip(inputs).enumerate() {
            let step = Step::new(&grid.model, t as u64, y, u)?;
            let logs: Vec<_> =
                (0..grid.count).map(|i| grid.log_likelihood(&step, i).to_f64()).collect();
            if t == 0 {
                grid.predict(&Slice::default(), &mut first, Tick { before: None, step: &step })?;
            }
            paths.extend(step.index, &logs, &mut |weights, prior| {
                if t == 0 {
                    to.clone_from(&first.belief.prior);
                } else {
                    from.iter_mut()
                        .zip(weights)
                        .for_each(|(own, &weight)| *own = T::of(weight).flushed());
                    grid.with_kernel(before.as_ref(), Some(&step), &|_, _| (), |kernel| {
                        kernel.push_at(grid.level, &from, &mut to, &mut scratch);
                    });
                }
                prior.iter_mut().zip(&*to).for_each(|(prior, own)| *prior = own.to_f64());
            })?;
            before = Some(step);
        }
        Ok(paths.likeliest())
    }
}

/// The best sequence of regimes that ends in each regime.
struct Survivors {
    /// Each node's regime.
    regimes: Vec<usize>,
    /// The logarithm of each sequence's probability, up to a constant.
    scores: Vec<f64>,
    /// Each node's probability, given the sequence that ends in its regime.
    weights: Vec<f64>,
    /// For each step and regime, the regime before.
    origins: Vec<u32>,
}

impl Survivors {
    fn new(regimes: Vec<usize>, count: usize) -> Self {
        Self {
            weights: vec![0.0; regimes.len()],
            regimes,
            scores: vec![0.0; count],
            origins: vec![],
        }
    }

    /// Takes in a step's log-likelihoods. `predict` turns weights into the prior a step later.
    fn extend(
        &mut self,
        step: u64,
        logs: &[f64],
        predict: &mut dyn FnMut(&[f64], &mut [f64]),
    ) -> Result<(), Error> {
        let (Self { regimes, .. }, count) = (&*self, self.scores.len());
        let (mut scores, mut origins) = (vec![f64::NEG_INFINITY; count], vec![0; count]);
        let [mut weights, mut own, mut joint] = [(); 3].map(|()| vec![0.0; logs.len()]);
        // Taking the largest likelihood out keeps a huge one from swallowing the scores.
        let shift = logs.iter().copied().filter(|log| log.is_finite()).fold(f64::MIN, f64::max);
        for origin in (0..count).filter(|&origin| self.scores[origin].is_finite()) {
            (0..logs.len())
                .for_each(|i| own[i] = if regimes[i] == origin { self.weights[i] } else { 0.0 });
            predict(&own, &mut joint);
            let (mut peaks, mut totals) = (vec![f64::MIN; count], vec![0.0; count]);
            for i in 0..logs.len() {
                joint[i] = if joint[i] == 0.0 {
                    f64::NEG_INFINITY
                } else {
                    Number::ln(joint[i]) + (logs[i] - shift)
                };
                if joint[i].is_nan() {
                    return Err(Error::NotFinite { quantity: "a state's density", step });
                } else if joint[i] == f64::INFINITY {
                    return Err(Error::NoiselessObservation { step });
                }
                peaks[regimes[i]] = peaks[regimes[i]].max(joint[i]);
            }
            for i in 0..logs.len() {
                joint[i] = Number::exp(joint[i] - peaks[regimes[i]]);
                totals[regimes[i]] += joint[i];
            }
            for regime in 0..count {
                let score = self.scores[origin] + peaks[regime] + Number::ln(totals[regime]);
                if score > scores[regime] {
                    (scores[regime], origins[regime]) = (score, origin as u32);
                }
            }
            for (i, &regime) in regimes.iter().enumerate() {
                if origins[regime] == origin as u32 && totals[regime] > 0.0 {
                    weights[i] = joint[i] / totals[regime];
                }
            }
        }
        let (_, peak) = best((0..).zip(scores.iter().copied()));
        if !peak.is_finite() {
            return Err(Error::ImpossibleObservation { step });
        }
        (self.scores, self.weights) = (scores.iter().map(|score| score - peak).collect(), weights);
        self.origins.extend(origins);
        Ok(())
    }

    fn likeliest(&self) -> Vec<usize> {
        let mut regime = best((0..).zip(self.scores.iter().copied())).0 as usize;
        let steps = self.origins.chunks(self.scores.len()).rev();
        let mut path: Vec<_> = steps
            .map(|origins| {
                let earlier = origins[regime] as usize;
                core::mem::replace(&mut regime, earlier)
            })
            .collect();
        path.reverse();
        path
    }
}
