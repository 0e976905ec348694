//! The predictive law of a filter whose particles carry statistics.

use crate::dist::Draws;
use crate::model::{Domain, Simulate, Step, propagate};
use crate::numeric::Storage;
use crate::particle::{PathFilter, PathModel};
use crate::running::{Horizon, Parts, Predict, Rewind, Visit, follow, is_normal};
use crate::{Error, Real, SimdLevel};

impl<K, M, T: Real, const D: usize, const P: usize, const U: usize, const N: usize, S: Storage>
    Predict<T, D, P, U> for PathFilter<K, N, S>
where
    K: PathModel<Model = M>,
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    type Ahead = Step<M>;
    const __DOMAINS: [&'static [Domain]; 2] = [M::STATE_DOMAINS, M::OBSERVATION_DOMAINS];
    const __WIRING: crate::model::Wiring = crate::model::Wiring::of::<M>();

    fn __level(&self) -> SimdLevel {
        self.system.settings.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Step<M>, Error> {
        horizon.last_step(self.model(), self.system.track.steps)
    }

    fn __show_observation(
        &self,
        last: &Step<M>,
        horizon: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        let (paths, model, draws) = (&self.paths, self.model(), &mut self.system.side_draws());
        for (i, share) in self.system.shares().filter(|&(_, share)| share > 0.0) {
            let (mut forward, mut before) =
                (self.system.latest().particle(i), self.system.latest_step().cloned());
            for step in horizon.steps(model, self.system.track.steps) {
                let step = step?;
                let prediction =
                    paths.predict::<T>(&step, before.as_ref().zip(Some(&forward)), draws);
                forward = paths
                    .update::<T>(&step, &prediction, &paths.draw::<T>(&step, &prediction, draws))
                    .0;
                before = Some(step);
            }
            if const { is_normal::<M>() } {
                // What is left uncertain enters linearly, so it stays integrated out.
                let (mean, covariance) = paths.moments::<T>(&forward, None);
                let law = model.__observation_law(last, mean).expect("derived");
                let slopes = law.columns.each_ref().map(|column| parts.project(column));
                let entries = (0..D * D)
                    .map(|n| (n / D, n % D))
                    .filter(|&(a, b)| covariance[a][b] != T::zero());
                let carried: f64 =
                    entries.map(|(a, b)| slopes[a] * covariance[a][b].to_f64() * slopes[b]).sum();
                let noise = parts.spread(&law.noise.columns, &law.noise.pivots);
                parts.normal(share, parts.project(&law.mean), carried + noise);
            } else {
                let state = paths.draw_state::<T>(&forward, None, draws);
                parts.emitted::<M, T>(share, |noise| model.sample_observation(last, state, noise));
            }
        }
        Ok(())
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        for (i, share) in self.system.shares() {
            let (mean, covariance) =
                self.paths.moments::<T>(&self.system.latest().particle(i), None);
            parts.gaussian(share, &mean, &covariance);
        }
    }

    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let (model, forward) = (self.model(), self.system.draw_particle(draws));
        let mut state = self.paths.draw_state::<T>(&forward, None, draws);
        follow(
            (model, self.system.track.steps, self.system.latest_step()),
            inputs,
            visit,
            |before, step| {
                state = propagate(model, before, step, state, draws);
                Ok((state, model.sample_observation(step, state, draws)))
            },
        )
    }
}

impl<K: PathModel, const N: usize, S: Storage> Rewind for PathFilter<K, N, S>
where
    Self: Clone,
{
    fn rewind_to(&mut self, other: &Self) {
        self.system.rewind_to(&other.system);
    }
}
