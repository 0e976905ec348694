//! The gradient of an extended filter and of interacting multiple models, of which that is the
//! case of one regime. It is the adjoint of the covariance form (Parellier, Barrau and Bonnabel, 2023).

use alloc::{vec, vec::Vec};

use super::gain::Gain;
use super::law::Law;
use super::products::{Matrix, add_scaled, applied, combined, dot};
use crate::__private::slopes::{
    INITIAL_LAW, INITIAL_REGIME, NEXT_REGIME, OBSERVATION_LAW, Pullback, TRANSITION_LAW,
};
use crate::model::{Domain, Model, ObservationSpace, Parametric, Space, StateSpace, Step};
use crate::numeric::matrix::array;
use crate::{Number, Real};

type S = f64;

/// A regime's law and its probability. As slopes: those along the mean and the probability, and -2
/// times that along the covariance.
#[derive(Clone, Copy)]
struct Belief<const D: usize> {
    mean: [f64; D],
    covariance: Matrix<D, D>,
    probability: f64,
}

impl<const D: usize> Belief<D> {
    const ZERO: Self = Self { mean: [0.0; D], covariance: [[0.0; D]; D], probability: 0.0 };
}

/// What a step computes for one of the new regimes.
struct Branch<const D: usize, const P: usize> {
    /// For each old regime: the chance of the move, the part that it gives to the mixture, and
    /// its transition. Unless the prediction comes first, only the first of these is used.
    sources: Vec<(f64, Belief<D>, Law<D, D>)>,
    mixed: Belief<D>,
    prior: Belief<D>,
    observation: Law<P, D>,
    gain: Gain<D, P>,
    shift: [f64; D],
    scaled: [f64; P],
    /// The reading's density here, over that in all regimes.
    ratio: f64,
}

struct Pass<'a, M, T, const D: usize, const P: usize, const U: usize> {
    model: &'a M,
    series: (&'a [[T; P]], &'a [[T; U]]),
    predicts_first: bool,
    branches: Vec<Branch<D, P>>,
}

/// As [a linear filter's](super::linear::gradient). If it `predicts_first`, a step mixes the regimes' predictions.
pub(super) fn gradient<M, N, T: Real, const D: usize, const P: usize, const U: usize>(
    (own, model): (&M, &N),
    predicts_first: bool,
    series: (&[[T; P]], &[[T; U]]),
    gradient: Option<&mut [f64]>,
) -> Option<f64>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    N: Parametric,
{
    let (count, [moves, readings]) = (StateSpace::<M>::REGIMES, M::__DERIVATION.diagonal_noises);
    let branch = |_| Branch {
        sources: vec![(1.0, Belief::ZERO, Law::zero(moves)); count],
        mixed: Belief::ZERO,
        prior: Belief::ZERO,
        observation: Law::zero(readings),
        gain: Gain::blank(),
        shift: [0.0; D],
        scaled: [0.0; P],
        ratio: 1.0,
    };
    let mut pass =
        Pass { model: own, series, predicts_first, branches: (0..count).map(branch).collect() };
    let (steps, mut log_likelihood) = (series.0.len(), 0.0);
    let mut tape = vec![Belief::ZERO; count * (steps + 1)];
    for t in 0..steps {
        let (old, new) = tape[t * count..].split_at_mut(count);
        log_likelihood += pass.forward(t, old, &mut new[..count], true)?;
    }
    let Some(gradient) = gradient else { return Some(log_likelihood) };

    let mut slopes = Slopes::<N, D, P> {
        initial: (Law::zero(false), Pullback::new(model)),
        transition: (Law::zero(moves), Pullback::new(model)),
        observation: (Law::zero(readings), Pullback::new(model)),
        regimes: (Pullback::new(model), Pullback::new(model)),
    };
    let [mut later, mut earlier, mut new] = [(); 3].map(|()| vec![Belief::ZERO; count]);
    for t in (0..steps).rev() {
        let old = &tape[t * count..][..count];
        pass.forward(t, old, &mut new, false)?;
        earlier.fill(Belief::ZERO);
        pass.backward(t, [old, &new], (&later, &mut earlier), &mut slopes);
        core::mem::swap(&mut later, &mut earlier);
    }
    slopes.initial.1.drain(gradient);
    slopes.transition.1.drain(gradient);
    slopes.observation.1.drain(gradient);
    slopes.regimes.0.drain(gradient);
    slopes.regimes.1.drain(gradient);
    Some(log_likelihood)
}

struct Slopes<'a, N, const D: usize, const P: usize> {
    initial: (Law<D, D>, Pullback<'a, N, INITIAL_LAW>),
    transition: (Law<D, D>, Pullback<'a, N, TRANSITION_LAW>),
    observation: (Law<P, D>, Pullback<'a, N, OBSERVATION_LAW>),
    regimes: (Pullback<'a, N, INITIAL_REGIME>, Pullback<'a, N, NEXT_REGIME>),
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize> Pass<'_, M, T, D, P, U>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    const SWITCHES: bool = StateSpace::<M>::HAS_WHOLE;

    /// The offset of the real states.
    #[inline(always)]
    fn offset(point: &[f64; D], origin: &[f64; D]) -> [f64; D] {
        let gap = StateSpace::<M>::minus(point, origin);
        array![D; i => if matches!(StateSpace::<M>::domain(i), Domain::Whole(_)) { 0.0 } else { gap[i] }]
    }

    #[inline(always)]
    fn previous(&self, t: usize) -> [T; P] {
        if M::READS_OBSERVATION && t > 0 { self.series.0[t - 1] } else { [T::zero(); P] }
    }

    /// Fills the branches and the `new` beliefs. Returns the log-density if it `is_wanted`.
    #[inline(never)]
    fn forward(
        &mut self,
        t: usize,
        old: &[Belief<D>],
        new: &mut [Belief<D>],
        is_wanted: bool,
    ) -> Option<f64> {
        let (model, readings, previous) = (self.model, self.series.0[t], self.previous(t));
        let step = Step::new(model, t as u64, readings, self.series.1[t]).ok()?;
        // The filters guess at a missing reading that the transition reads, each in its own way.
        previous.iter().all(|y| !y.is_nan()).then_some(())?;
        let (seen, mut peak) = (readings.map(|y| !y.is_nan()), f64::NEG_INFINITY);
        for (j, (branch, new)) in self.branches.iter_mut().zip(&mut *new).enumerate() {
            let point = StateSpace::<M>::in_regime([T::zero(); D], j);
            let predict = |belief: &Belief<D>, law: &mut Law<D, D>| {
                law.read(&model.__next_law(&step, belief.mean.map(T::of), previous, point)?);
                Some(Belief {
                    mean: law.mean,
                    covariance: law.spread(&belief.covariance).1,
                    ..*belief
                })
            };
            let chance = |state: [T; D]| match Self::SWITCHES {
                true => model.__regime_probability(&step, state, previous, point).map(T::to_f64),
                false => Some(1.0),
            };
            if t == 0 {
                let mut law = Law::<D, D>::zero(false);
                law.read(&model.__initial_law(&step, point)?);
                let covariance = core::array::from_fn(|i| law.covariance[i]);
                branch.prior = Belief { mean: law.mean, covariance, probability: chance(point)? };
                branch.mixed = branch.prior;
            } else if !Self::SWITCHES {
                branch.mixed = old[0];
                branch.prior = predict(&old[0], &mut branch.sources[0].2)?;
            } else {
                for ((moves, part, law), old) in branch.sources.iter_mut().zip(old) {
                    *moves = chance(old.mean.map(T::of))?;
                    *part = if self.predicts_first { predict(old, law)? } else { *old };
                }
                branch.mixed = Self::mixture(&branch.sources);
                branch.prior = match self.predicts_first {
                    true => branch.mixed,
                    false => predict(&branch.mixed, &mut branch.sources[0].2)?,
                };
            }
            branch.prior.mean = StateSpace::<M>::in_regime(branch.prior.mean, j);
            (*new, branch.ratio) = (branch.prior, 0.0);
            if new.probability == 0.0 {
                branch.ratio = f64::NEG_INFINITY;
            } else if seen.contains(&true) {
                let Branch { prior, mixed, observation: law, gain, .. } = branch;
                law.read(&model.__observation_law(&step, prior.mean.map(T::of))?);
                let scales = array![D; i => prior.covariance[i][i].max(mixed.covariance[i][i])];
                gain.compute((&prior.covariance, &scales), (law, &seen), true)?;
                let gaps = ObservationSpace::<M>::minus(&readings.map(T::to_f64), &law.mean);
                let innovations = array![P; p => if seen[p] { gaps[p] } else { 0.0 }];
                (branch.shift, branch.scaled) = gain.apply(law, &innovations);
                (new.mean, new.covariance) =
                    (StateSpace::<M>::plus(&prior.mean, &branch.shift), gain.posterior);
                if is_wanted || Self::SWITCHES {
                    branch.ratio = gain.log_peak(&seen) - 0.5 * dot(&branch.scaled, &innovations);
                }
            }
            peak = peak.maximum_with(branch.ratio);
        }
        if !Self::SWITCHES {
            self.branches[0].ratio = 1.0;
            return Some(peak);
        }
        let mut total = 0.0;
        for branch in &mut self.branches {
            branch.ratio = Number::exp(branch.ratio - peak);
            total += branch.ratio * branch.prior.probability;
        }
        for (branch, new) in self.branches.iter_mut().zip(new) {
            branch.ratio /= total;
            new.probability *= branch.ratio;
        }
        Some(peak + Number::ln(total))
    }

    #[inline(always)]
    fn mixture(sources: &[(f64, Belief<D>, Law<D, D>)]) -> Belief<D> {
        let weights = || sources.iter().map(|(moves, part, _)| (moves * part.probability, part));
        let probability: f64 = weights().map(|(weight, _)| weight).sum();
        let heaviest = weights().reduce(|a, b| if b.0 > a.0 { b } else { a });
        let origin = *heaviest.map_or(&Belief::ZERO, |(_, part)| part);
        let (mut shift, mut covariance) = ([0.0; D], [[0.0; D]; D]);
        let shares =
            || weights().filter(|part| part.0 > 0.0).map(|(w, part)| (w / probability, part));
        shares().for_each(|(share, part)| {
            add_scaled(&mut shift, share, &Self::offset(&part.mean, &origin.mean))
        });
        let mean = StateSpace::<M>::plus(&origin.mean, &shift);
        for (share, part) in shares() {
            let gap = Self::offset(&part.mean, &mean);
            covariance = array![D, D; i, k => covariance[i][k] + share * (part.covariance[i][k] + gap[i] * gap[k])];
        }
        Belief { mean, covariance, probability }
    }

    /// Adds to the `earlier` slopes, along the `old` beliefs, from the `later` ones along the `new`.
    #[inline(never)]
    fn backward<N: Parametric>(
        &self,
        t: usize,
        [old, new]: [&[Belief<D>]; 2],
        (later, earlier): (&[Belief<D>], &mut [Belief<D>]),
        slopes: &mut Slopes<'_, N, D, P>,
    ) {
        let (input, previous) = (self.series.1[t].map(T::to_f64), self.previous(t).map(T::to_f64));
        let readings = self.series.0[t].map(T::to_f64);
        let step = (t as u64, &input[..], &readings[..]);
        let usual: f64 =
            later.iter().zip(new).map(|(own, new)| own.probability * new.probability).sum();
        for (j, branch) in self.branches.iter().enumerate().filter(|(_, branch)| branch.ratio > 0.0)
        {
            let point = StateSpace::<M>::in_regime([0.0; D], j);
            let mut own = later[j];
            own.probability = branch.ratio * (1.0 + own.probability - usual);
            if self.series.0[t].iter().any(|y| !y.is_nan()) {
                let (law, pullback) = &mut slopes.observation;
                branch.pull_update(&mut own, law);
                let through = law.hand_over(pullback, step, [&branch.prior.mean, &[], &[]]);
                add_scaled(&mut own.mean, 1.0, &through);
            }
            if t == 0 {
                let ((law, pullback), at) = (&mut slopes.initial, [&point[..], &previous, &point]);
                law.mean = own.mean;
                law.add_noise(-0.5, &own.covariance);
                law.hand_over(pullback, step, at);
                slopes.regimes.0.add(step, at, [&[own.probability], &[], &[], &[]], &mut []);
                continue;
            }
            let mut pull_prediction =
                |own: &mut Belief<D>, before: &Belief<D>, transition: &Law<D, D>| {
                    let (law, pullback) = &mut slopes.transition;
                    own.covariance =
                        transition.pull_curvature(&before.covariance, &own.covariance, (1.0, law));
                    (law.mean, own.mean) = (own.mean, applied(&transition.columns, &own.mean));
                    let through = law.hand_over(pullback, step, [&before.mean, &previous, &point]);
                    add_scaled(&mut own.mean, 1.0, &through);
                };
            if !(Self::SWITCHES && self.predicts_first) {
                pull_prediction(&mut own, &branch.mixed, &branch.sources[0].2);
            }
            if !Self::SWITCHES {
                earlier[0] = Belief { probability: 0.0, ..own };
                continue;
            }
            let mixed = &branch.mixed;
            for (((moves, part, law), old), sum) in
                branch.sources.iter().zip(old).zip(&mut *earlier)
            {
                let gap = Self::offset(&part.mean, &mixed.mean);
                let share = moves * part.probability / mixed.probability;
                let mut along_share = dot(&own.mean, &gap);
                for i in 0..D {
                    let excess = array![D; k => part.covariance[i][k] + gap[i] * gap[k] - mixed.covariance[i][k]];
                    along_share -= 0.5 * dot(&own.covariance[i], &excess);
                }
                let along_weight = own.probability + along_share / mixed.probability;
                sum.probability += along_weight * moves;
                let (at, weight) =
                    ([&old.mean[..], &previous, &point], along_weight * old.probability);
                slopes.regimes.1.add(step, at, [&[weight], &[], &[], &[]], &mut []);
                let mut back = Belief {
                    mean: combined(own.mean, &own.covariance, &gap.map(|x| -x)).map(|x| share * x),
                    covariance: array![D, D; i, k => share * own.covariance[i][k]],
                    probability: 0.0,
                };
                if self.predicts_first && share > 0.0 {
                    pull_prediction(&mut back, old, law);
                }
                add_scaled(&mut sum.mean, 1.0, &back.mean);
                (0..D).for_each(|i| add_scaled(&mut sum.covariance[i], 1.0, &back.covariance[i]));
            }
        }
    }
}

impl<const D: usize, const P: usize> Branch<D, P> {
    /// Takes the regime's `own` slopes back through its update, and adds to those along the law.
    #[inline(always)]
    fn pull_update(&self, own: &mut Belief<D>, slopes: &mut Law<P, D>) {
        let (Self { observation: law, gain, scaled, .. }, weight) =
            (self, own.probability * self.prior.probability);
        let through_gain = combined([0.0; P], &gain.rows, &own.mean);
        slopes.mean = array![P; p => weight * scaled[p] - through_gain[p]];
        let pull = slopes.mean;
        slopes.add_columns(1.0, scaled, &applied(&gain.posterior, &own.mean));
        slopes.add_columns(1.0, &pull, &self.shift);
        slopes.add_outer(0.5, &pull, scaled);
        slopes.add_outer(-0.5, scaled, &through_gain);
        let curvature = gain.pull_curvature((law, weight), &own.covariance, (1.0, slopes));
        let seen = applied(&law.columns, scaled);
        add_scaled(&mut own.mean, 1.0, &applied(&law.columns, &pull));
        let slope = own.mean;
        own.covariance = array![D, D; i, k =>
            curvature[i][k] + weight * seen[i] * seen[k] - slope[i] * seen[k] - seen[i] * slope[k]];
    }
}
