//! A switching filter's predictive law, and its retuning.

use core::array::from_fn;

use nalgebra::{SMatrix, SVector};

use super::belief::Belief;
use super::engine::{Recursion, Regimes};
use super::{Joint, SwitchingFilter, SwitchingModel, Transform};
use crate::dist::{Draws, MvNormal};
use crate::model::{Domain, Flat, Gaussian, Sample};
use crate::numeric::Ldl;
use crate::numeric::matrix::{add_product, affine, product, transpose};
use crate::running::{Horizon, Parts, Predict, Retune, Rewind, Target, Visit, pick};
use crate::{Error, Number, Real, SimdLevel};

fn shares<const D: usize, const P: usize, const K: usize>(regimes: &Regimes<D, P, K>) -> [f64; K] {
    normalised(regimes.each_ref().map(|regime| regime.0))
}

fn normalised<const K: usize>(logs: [f64; K]) -> [f64; K] {
    let peak = logs.into_iter().fold(f64::MIN, f64::max);
    let weights = logs.map(|log| Number::exp(log - peak));
    let total: f64 = weights.iter().sum();
    weights.map(|weight| weight / total)
}

impl<T: Real, const D: usize, const P: usize, const K: usize, const LAG: usize> Predict<T, D, P>
    for SwitchingFilter<T, D, P, K, LAG>
{
    /// The regimes at the step before, if there is one.
    type Ahead = Option<[(f64, Joint<D, P>); K]>;
    const __DOMAINS: [&'static [Domain]; 2] = [&[]; 2];

    fn __level(&self) -> SimdLevel {
        self.engine.level
    }

    fn __look_ahead(&self, horizon: Horizon<'_, T, 0>) -> Result<Self::Ahead, Error> {
        if self.model().transform != Transform::Identity {
            let reason = "it knows only the law of its transformed observations; train it without a transform";
            return Err(Error::UnsuitableModel { reason });
        }
        let pass =
            |old: Self::Ahead, _| Some(self.engine.next_regimes(old.as_ref(), &[f64::NAN; P]).0);
        Ok(horizon.earlier.iter().fold(self.latest().map(|belief| belief.regimes()), pass))
    }

    fn __show_observation(
        &self,
        ahead: &Self::Ahead,
        _: Horizon<'_, T, 0>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error> {
        let Some(regimes) = ahead else {
            for (share, Joint { observation: y, .. }) in &self.model().initial {
                parts.gaussian(*share, &y.mean, &y.covariance);
            }
            return Ok(());
        };
        for ((share, (_, Joint { observation: y, .. })), pairs) in
            shares(regimes).into_iter().zip(regimes).zip(&self.model().pairs)
        {
            for pair in pairs {
                let law = &pair.observation;
                let covariance = add_product(
                    &law.covariance,
                    &product(&law.matrix, &y.covariance),
                    &transpose(&law.matrix),
                );
                parts.gaussian(
                    share * pair.probability,
                    &affine(&law.matrix, &y.mean, &law.offset),
                    &covariance,
                );
            }
        }
        Ok(())
    }

    fn __show_state(&self, parts: &mut Parts<'_, D>) {
        let Some(regimes) = self.latest().map(|belief| belief.regimes()) else { return };
        for (share, (_, Joint { state: x, .. })) in shares(&regimes).into_iter().zip(&regimes) {
            parts.gaussian(share, &x.mean, &x.covariance);
        }
    }

    fn __scenario(
        &self,
        inputs: &[[T; 0]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error> {
        let draw = |law: &Joint<D, P>, draws: &mut Draws| {
            let sample = |law: &Gaussian<[f64; D]>, draws: &mut Draws| {
                MvNormal::new(law.mean, law.covariance).sample(draws)
            };
            let y =
                MvNormal::new(law.observation.mean, Ldl::new(&law.observation.covariance).matrix())
                    .sample(draws);
            Joint::with_known_observation(
                Gaussian::new(sample(&law.given(&y).1.state, draws), [[0.0; D]; D]),
                y,
            )
        };
        let mut now = self.latest().map(|belief| {
            let regimes = belief.regimes();
            let regime = pick(|| shares(&regimes).into_iter().enumerate(), draws);
            (regime, draw(&regimes[regime].1, draws))
        });
        let SwitchingModel { initial, pairs, .. } = self.model();
        for _ in inputs {
            let chance = |j: usize| {
                (j, now.as_ref().map_or(initial[j].0, |(i, _)| pairs[*i][j].probability))
            };
            let j = pick(|| (0..K).map(chance), draws);
            let point =
                draw(&now.map_or(initial[j].1, |(i, point)| point.after(&pairs[i][j])), draws);
            visit(Sample {
                state: point.state.mean.map(T::of),
                observation: point.observation.mean.map(T::of),
            });
            now = Some((j, point));
        }
        Ok(())
    }

    fn __transformed(&self, observation: [T; P]) -> Option<[T; P]> {
        let transform = self.model().transform;
        (transform != Transform::Identity).then(|| observation.map(|y| transform.apply(y)))
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> SwitchingModel<T, D, P, K> {
    /// Shares a law out among the regimes, by how typical of each its states are. The parts together
    /// keep its moments.
    fn divide(&self, law: &Joint<D, P>) -> Regimes<D, P, K> {
        const REACH: i32 = 8;
        let nodes =
            || (-REACH..=REACH).map(|n| 0.5 * f64::from(n)).map(|z| (z, Number::exp(-0.5 * z * z)));
        let (total, square) =
            nodes().fold((0.0, 0.0), |(total, square), (z, w)| (total + w, square + w * z * z));
        let typical = self.initial.each_ref().map(|(share, Joint { state, .. })| {
            // A trace of the law's own spread gives a density to a regime that has none.
            let blurred = from_fn(|a| {
                from_fn(|b| state.covariance[a][b] + 1e-6 * law.state.covariance[a][b])
            });
            (Number::ln(*share), MvNormal::new(state.mean, blurred))
        });
        let (factor, mut parts) = (Ldl::new(&law.state.covariance), [(f64::NEG_INFINITY, *law); K]);
        for (k, (z, weight)) in (0..D).flat_map(|k| nodes().map(move |node| (k, node))) {
            let length = z * Number::sqrt(factor.pivots[k] * D as f64 * total / square);
            let x = from_fn(|d| law.state.mean[d] + length * factor.lower[d][k]);
            let point = Joint::new(Gaussian::new(x, [[0.0; D]; D]), law.observation, [[0.0; P]; D]);
            let logs = typical
                .each_ref()
                .map(|(log, own)| (log + own.log_density(x)).clamp(-1e300, 1e300));
            for (part, share) in parts
                .iter_mut()
                .zip(normalised(logs.map(|log| if log.is_nan() { 0.0 } else { log })))
            {
                // No regime is ruled out, so each keeps a sane law.
                let log = Number::ln(share.max(1e-30) * weight / (total * D as f64));
                *part = Joint::merge(&[*part, (log, point)]).0;
            }
        }
        parts
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Recursion<T, D, P, K> {
    /// Makes a belief that of these `regimes`. A trained model's regimes are no more than
    /// regions of the state, numbered by chance, so there the state says which is which.
    fn adopt(&self, belief: &mut Belief<T, D, P, K>, regimes: &Regimes<D, P, K>) {
        let parts: [Regimes<D, P, K>; K] = from_fn(|i| match self.model.range {
            Some(_) => self.model.divide(&regimes[i].1).map(|(log, law)| (log + regimes[i].0, law)),
            None => {
                from_fn(|j| (if i == j { regimes[i].0 } else { f64::NEG_INFINITY }, regimes[i].1))
            }
        });
        let merged: [_; K] = from_fn(|j| Joint::merge::<K>(&from_fn(|i| parts[i][j])));
        let peak = merged.iter().fold(f64::MIN, |peak, own| peak.max(own.0.0));
        let regimes = merged.map(|((log, law), _)| (log - peak, law));

        let old = belief.clone();
        belief.set_regimes(&regimes);
        belief.total = T::zero();
        for j in 0..K {
            belief.weights[j] = belief.log_scale[j].exp();
            belief.total += belief.weights[j];
            for i in 0..K {
                belief.origins[i][j] =
                    T::of((0..K).map(|k| old.origins[i][k].to_f64() * merged[j].1[k]).sum());
            }
        }
        belief.gap = old.gap.is_some().then(|| regimes.map(|(_, law)| law));
        (belief.log_density, belief.imprecise) = (old.log_density, self.imprecise);
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize, const LAG: usize> Retune<T, D>
    for SwitchingFilter<T, D, P, K, LAG>
{
    type Model = SwitchingModel<T, D, P, K>;

    fn __model(&self) -> Option<Self::Model> {
        Some(self.engine.model.clone())
    }

    fn __has_model(&self, model: &Self::Model) -> bool {
        *model == self.engine.model
    }

    fn set_model(&mut self, model: Self::Model) -> Result<(), Error> {
        if model.transform != self.model().transform && self.track.steps > 0 {
            let reason = "it transforms its observations otherwise than the running model";
            return Err(Error::UnsuitableModel { reason });
        } else if model == self.engine.model {
            return Ok(());
        }
        self.engine.level = core::mem::replace(&mut self.engine, Recursion::new(&model)).level;
        if model.range.is_some() && self.track.steps > 0 {
            self.track.for_each_belief(|belief| self.engine.adopt(belief, &belief.regimes()));
        }
        Ok(())
    }

    fn set_state(
        &mut self,
        mean: impl Into<SVector<T, D>>,
        covariance: impl Into<SMatrix<T, D, D>>,
    ) -> Result<(), Error> {
        let target = Target::new::<Flat>(self.track.steps, mean.into(), covariance.into())?;
        for (&mean, [low, high]) in target.mean.iter().zip(self.engine.state_range) {
            if mean < low || mean > high {
                return Err(Error::out_of_range(
                    "the state's mean",
                    mean.to_f64(),
                    "within the range of the training data",
                ));
            }
        }
        let state = Gaussian::new(
            target.mean.map(T::to_f64),
            target.covariance.map(|row| row.map(T::to_f64)),
        );
        let belief = self.latest().ok_or(Error::NoEstimate)?;
        let regimes = belief
            .regimes()
            .map(|(log, law)| (log, Joint::new(state, law.observation, [[0.0; P]; D])));
        self.engine.adopt(self.track.latest_mut(), &regimes);
        self.track.clear_warnings();
        Ok(())
    }
}

impl<T: Real, const D: usize, const P: usize, const K: usize, const LAG: usize> Rewind
    for SwitchingFilter<T, D, P, K, LAG>
{
    fn rewind_to(&mut self, other: &Self) {
        self.track.rewind_to(&other.track);
    }
}
