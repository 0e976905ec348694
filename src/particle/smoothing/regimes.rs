//! The regimes along sampled paths.

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use super::super::{Markov, ParticleFilter, PathFilter, PathModel, Proposal};
use super::{History, ParticleSmoother, Trajectories};
use crate::model::{
    Array, Domain, Model, ObservationDensity, RegimeSmoother, Regimes, Simulate, Space, StateSpace,
    TransitionDensity, each,
};
use crate::{Error, Number, Real, Storage};

fn regime<M: Model, const D: usize>(state: &[M::Real; D]) -> usize {
    (StateSpace::<M>::regime(state).to_f64() as usize).min(StateSpace::<M>::REGIMES - 1)
}

impl<T: Real, const D: usize> Trajectories<T, D> {
    /// At each step, the share of the paths that is in each regime.
    fn shares<M: Regimes<Real = T>>(&self) -> Vec<M::Probabilities> {
        let mut shares = vec![M::Probabilities::repeat(0.0); self.estimates.len()];
        for (t, shares) in shares.iter_mut().map(AsMut::as_mut).enumerate() {
            self.states.iter().for_each(|path| shares[regime::<M, D>(&path[t])] += 1.0);
            shares.iter_mut().for_each(|share| *share /= self.states.len() as f64);
        }
        shares
    }

    /// The likeliest sequence of the Markov chain that moves between regimes as these paths do.
    fn likeliest<M: Regimes<Real = T>>(&self) -> Vec<usize> {
        let shares = self.shares::<M>();
        let first = shares.first().map_or(vec![], |first| first.as_ref().into());
        viterbi(first.into_iter().map(Number::ln).collect(), shares.len(), |t| {
            let mut moves = BTreeMap::new();
            for path in &self.states {
                let pair = [t - 1, t].map(|t| regime::<M, D>(&path[t]));
                *moves.entry(pair).or_insert(0.0) += 1.0 / self.states.len() as f64;
            }
            let given = |([from, to], share): ([usize; 2], f64)| {
                (from, to, Number::ln(share / shares[t - 1].as_ref()[from]))
            };
            moves.into_iter().map(given).collect()
        })
    }
}

/// The best sequence of `steps` regimes. `moves(t)` lists each move into step `t` with its score.
fn viterbi(
    mut scores: Vec<f64>,
    steps: usize,
    moves: impl Fn(usize) -> Vec<(usize, usize, f64)>,
) -> Vec<usize> {
    let (count, mut sources) = (scores.len(), vec![vec![0; scores.len()]; steps]);
    for t in 1..steps {
        let before = core::mem::replace(&mut scores, vec![f64::NEG_INFINITY; count]);
        for (from, to, score) in moves(t) {
            if before[from] + score > scores[to] {
                (scores[to], sources[t][to]) = (before[from] + score, from);
            }
        }
    }
    let mut last = (0..count).max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(0);
    let mut path = vec![0; steps];
    for t in (0..steps).rev() {
        (path[t], last) = (last, sources[t][last]);
    }
    path
}

impl<M, T: Real, const D: usize, const P: usize> History<Markov<M>>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>
        + ObservationDensity
        + TransitionDensity,
{
    /// By the model's own densities, if every state is whole and no transition reads a missing value.
    fn likeliest_by_densities(&self) -> Option<Vec<usize>> {
        let (model, count) = (self.paths.model(), StateSpace::<M>::REGIMES);
        let is_whole = |d| matches!(StateSpace::<M>::domain(d), Domain::Whole(_));
        let is_known = !M::READS_OBSERVATION || self.steps.iter().all(|step| step.is_complete());
        if self.is_empty() || !is_known || !(0..D).all(is_whole) || count > self.clouds.width {
            return None;
        }
        let logs = &self.clouds.log_weights[..self.clouds.width];
        let peak = logs.iter().fold(f64::NEG_INFINITY, |peak, log| peak.max(log.to_f64()));
        let (mut first, mut state) = (vec![0.0; count], [T::zero(); D]);
        for (i, log) in logs.iter().enumerate() {
            each::<[T; D], T>(&mut state, |d, x| *x = self.clouds.column::<[T; D]>(0, d)[i]);
            first[regime::<M, D>(&state)] += Number::exp(log.to_f64() - peak);
        }
        let state = |regime| StateSpace::<M>::in_regime([T::zero(); D], regime);
        Some(viterbi(first.into_iter().map(Number::ln).collect(), self.len(), |t| {
            let (read, step) = (self.steps[t - 1].observation, &self.steps[t]);
            let into = |to: usize| {
                let seen =
                    step.is_observed().then(|| model.observation_log_density(step, state(to)));
                (0..count).map(move |from| {
                    let moved = model.transition_log_density(step, state(from), read, state(to));
                    (from, to, moved.to_f64() + seen.map_or(0.0, T::to_f64))
                })
            };
            (0..count).flat_map(into).collect()
        }))
    }
}

/// The probabilities are shares of the paths. If all states are whole, the likeliest sequence is by
/// the model's densities, with only the first step's weights taken from the particles. Otherwise it
/// is that of the Markov chain which moves between regimes as the paths do.
impl<
    M,
    T: Real,
    G: Proposal<M>,
    S: Storage,
    const D: usize,
    const P: usize,
    const U: usize,
    const N: usize,
> RegimeSmoother<T, P, U> for ParticleSmoother<ParticleFilter<M, N, S, G>>
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
        + ObservationDensity
        + TransitionDensity
        + Regimes,
{
    type Probabilities = M::Probabilities;

    fn smooth_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<M::Probabilities>, Error> {
        let history = self.filter.clone().record_with(observations, inputs)?;
        Ok(self.draw(&history, self.filter.system.settings.seed)?.shares::<M>())
    }

    fn likeliest_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<usize>, Error> {
        let history = self.filter.clone().record_with(observations, inputs)?;
        match history.likeliest_by_densities() {
            Some(regimes) => Ok(regimes),
            None => Ok(self.draw(&history, self.filter.system.settings.seed)?.likeliest::<M>()),
        }
    }
}

/// The probabilities are shares of the paths. The likeliest sequence is that of the Markov chain
/// which moves between regimes as the paths do.
impl<K, T: Real, S: Storage, const D: usize, const P: usize, const U: usize, const N: usize>
    RegimeSmoother<T, P, U> for ParticleSmoother<PathFilter<K, N, S>>
where
    K: PathModel<
        Model: Simulate<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]> + Regimes,
    >,
{
    type Probabilities = <K::Model as Regimes>::Probabilities;

    fn smooth_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<Self::Probabilities>, Error> {
        let history = self.filter.clone().record_with(observations, inputs)?;
        Ok(self.draw(&history, self.filter.system.settings.seed)?.shares::<K::Model>())
    }

    fn likeliest_regimes_with(
        &self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Vec<usize>, Error> {
        let history = self.filter.clone().record_with(observations, inputs)?;
        Ok(self.draw(&history, self.filter.system.settings.seed)?.likeliest::<K::Model>())
    }
}
