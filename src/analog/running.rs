//! An analog filter's predictive law, and its retuning.

use alloc::vec::Vec;
use core::array::from_fn;

use nalgebra::{SMatrix, SVector};

use super::hmm::Support;
use super::{AnalogFilter, AnalogHmm, Sensor};
use crate::chain::pruned::Entry;
use crate::dist::{Draws, MvNormal};
use crate::model::{Domain, Flat, Sample};
use crate::numeric::Ldl;
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, pick, tilt};
use crate::{Error, Real, SimdLevel};

/// A sensor's noise counts as normal, with the moments that it states.
impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> Predict<T, D, P>
    for AnalogFilter<T, D, P, Z>
{
    type Ahead = ();
    const __DOMAINS: [&'static [Domain]; 2] = [&[]; 2];

    fn __level(&self) -> SimdLevel {
        self.model.level
    }

    fn __look_ahead(&self, _: Horizon<'_, T, 0>) -> Result<(), Error> {
        Ok(())
    }

    fn __show_observation(
        &self,
        (): &(),
        horizon: Horizon<'_, T, 0>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        self.walk_ahead(horizon.earlier.len(), &mut |state, weight| {
            let law = self.model.sensor.moments(&self.model.catalog.frames()[state]);
            parts.gaussian(weight, &law.mean, &law.covariance);
        });
        Ok(())
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        self.weights()
            .for_each(|(state, weight)| parts.point(weight, &self.model.catalog.frames()[state]));
    }

    fn __scenario(
        &self,
        inputs: &[[T; 0]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let model = &self.model;
        let mut now = (self.track.steps > 0).then(|| pick(|| self.weights(), draws));
        for _ in inputs {
            let state = match now {
                Some(state) => pick(|| model.catalog.moves(state), draws),
                None => pick(|| (0..model.states()).map(|i| (i, model.prior_of(i))), draws),
            };
            let frame = &model.catalog.frames()[*now.insert(state)];
            let law = model.sensor.moments(frame);
            let observation = MvNormal::new(law.mean, law.covariance).sample(draws);
            visit(Sample { state: frame.map(T::of), observation: observation.map(T::of) });
        }
        Ok(())
    }
}

/// The least and the greatest value of each coordinate.
fn ends<const D: usize>(frames: &[[f64; D]]) -> [[f64; 2]; D] {
    from_fn(|d| {
        frames.iter().fold([f64::MAX, f64::MIN], |[low, high], x| [low.min(x[d]), high.max(x[d])])
    })
}

impl Support {
    /// Keeps the first `count` entries that have weight, with a sum of one.
    fn compact_weights(&mut self, count: usize) {
        let total: f64 = self.entries[..count].iter().map(|entry| entry.weight).sum();
        self.count = 0;
        for i in 0..count {
            let weight = self.entries[i].weight / total;
            if weight > 1e-100 {
                self.entries[self.count] = Entry { weight, prior: weight, ..self.entries[i] };
                self.count += 1;
            }
        }
    }
}

/// In another catalog, each state's weight goes to the nearest frame.
impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> Retune<T, D>
    for AnalogFilter<T, D, P, Z>
{
    type Model = AnalogHmm<T, D, P, Z>;

    fn __model(&self) -> Option<Self::Model> {
        Some(self.model.clone())
    }

    fn set_model(&mut self, model: Self::Model) -> Result<(), Error> {
        let mut new = model.filter()?.with_simd_level(self.model.level);
        new.track.set_recovery(self.track.recovers());
        let (old, frames) = (self.model.catalog.frames(), model.catalog.frames());
        if old == frames {
            new.rewind_to(self);
            new.model.seed = model.seed;
        } else if self.track.steps > 0 {
            let scales =
                ends(frames).map(|[low, high]| if high > low { (high - low).recip() } else { 0.0 });
            let mut weights: Vec<f64> = alloc::vec![0.0; frames.len()];
            for (state, weight) in self.weights() {
                let distance = |x: &[f64; D]| {
                    (0..D).map(|d| ((x[d] - old[state][d]) * scales[d]).powi(2)).sum::<f64>()
                };
                let nearest =
                    frames.iter().map(distance).enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
                weights[nearest.map_or(0, |(i, _)| i)] += weight;
            }
            let (before, support) = (self.track.latest(), new.track.latest_mut());
            for (state, (entry, weight)) in (0..).zip(support.entries.iter_mut().zip(weights)) {
                *entry = Entry { state, prior: weight, weight };
            }
            support.compact_weights(frames.len());
            support.informed = before.informed;
            new.track.go_on_from(&self.track);
        }
        *self = new;
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let (target, frames) = (
            Target::new::<Flat>(self.track.steps, mean.into(), covariance.into())?,
            self.model.catalog.frames(),
        );
        let (mean, mut covariance) =
            (target.mean.map(T::to_f64), target.covariance.map(|row| row.map(T::to_f64)));
        for (d, [low, high]) in ends(frames).into_iter().enumerate() {
            if !(2.0 * low - high..=2.0 * high - low).contains(&mean[d]) {
                return Err(Error::out_of_range(
                    "the state's mean",
                    mean[d],
                    "near the catalog's frames",
                ));
            }
            // No frame matches exactly.
            covariance[d][d] += 1e-8 * (high - low).powi(2);
        }
        let (factor, support) = (Ldl::new(&covariance), self.track.latest_mut());
        let gap = |state: u32| from_fn::<_, D, _>(|d| frames[state as usize][d] - mean[d]);
        let states = 0..frames.len() as u32;
        let least = states
            .clone()
            .map(|state| factor.squared_distance(&gap(state)))
            .fold(f64::MAX, f64::min);
        for (entry, state) in support.entries.iter_mut().zip(states) {
            let excess = factor.squared_distance(&gap(state)) - least;
            *entry = Entry {
                state,
                prior: 0.0,
                weight: if excess < 50.0 { (-0.5 * excess).exp() } else { 0.0 },
            };
        }
        support.compact_weights(frames.len());
        // The frames are denser in some places than in others.
        let units: [f64; D] = from_fn(|d| covariance[d][d].sqrt().max(f64::MIN_POSITIVE));
        tilt::<D>(from_fn(|d| f64::from(covariance[d][d] > 0.0)), &mut |visit| {
            for entry in &mut support.entries[..support.count] {
                let own = gap(entry.state);
                visit(from_fn(|d| own[d] / units[d]), &mut entry.weight);
            }
        });
        support.compact_weights(support.count);
        support.informed = true;
        self.track.clear_warnings();
        Ok(())
    }
}

impl<T: Real, const D: usize, const P: usize, Z: Sensor<D, P>> Rewind for AnalogFilter<T, D, P, Z> {
    fn rewind_to(&mut self, other: &Self) {
        self.track.rewind_to(&other.track);
        self.model.seed = other.model.seed;
    }
}
