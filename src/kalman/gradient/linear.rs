//! The gradient of a linear filter, by the disturbance smoother (Koopman and Shephard, 1992).
//!
//! Going backwards, `slope` is that of the later steps' log-density along the state's mean, and
//! `curvature` is minus its second derivative. The slope along the state's covariance is then
//! `(slope slopeᵀ - curvature) / 2`. Only the first term depends on the readings' values.

use alloc::{vec, vec::Vec};

use nalgebra::DVector;

use super::law::Law;
use super::products::{Matrix, add_scaled, applied, combined, dot};
use super::stages::{MEMORY, Stage, Stages, are_close};
use super::vague::{Coefficients, Start};
use crate::__private::slopes::{INITIAL_LAW, OBSERVATION_LAW, Pullback, TRANSITION_LAW};
use crate::model::{Model, Parametric};
use crate::numeric::Ldl;
use crate::numeric::matrix::array;
use crate::{Number, Real};

type S = f64;

/// The filtered mean, and the innovations times the inverse of their covariance.
type Filtered<const D: usize, const P: usize> = ([f64; D], [f64; P]);

/// What the forward pass leaves.
struct Tape<const D: usize, const P: usize> {
    /// For each step of the head, where the start is a regression: its stage, and the series of
    /// each direction and then of the data.
    head: Vec<(usize, Vec<Filtered<D, P>>)>,
    coefficients: Coefficients,
    /// For each step from the head's last on: its stage, and the data's series.
    tail: Vec<(usize, Filtered<D, P>)>,
}

/// The log-likelihood of a series under the filter's `own` model, which `model` is too. It adds
/// the slopes to the `gradient`.
pub(super) fn gradient<M, N, T: Real, const D: usize, const P: usize, const U: usize>(
    (own, model): (&M, &N),
    series: (&[[T; P]], &[[T; U]]),
    gradient: Option<&mut [f64]>,
) -> Option<f64>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
    N: Parametric,
{
    if series.0.is_empty() {
        return Some(0.0);
    }
    let mut stages = Stages::new(own, series);
    let mut start = Start::new(&stages)?;
    let (log_likelihood, tape) = forward(&mut stages, &mut start, gradient.is_some())?;
    if let Some(gradient) = gradient {
        backward(model, &mut stages, (&start, &tape), gradient)?;
    }
    Some(log_likelihood)
}

/// The offsets of the transition and of the observation at step `t`.
#[inline(always)]
fn offsets<M, T: Real, const D: usize, const P: usize, const U: usize>(
    stages: &Stages<'_, M, T, D, P, U>,
    (t, id): (usize, usize),
) -> Option<([f64; D], [f64; P])>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    if !M::READS_STEP || (stages.origins[id].0 == t && M::__DERIVATION.spread_inputs != Some(&[])) {
        return Some((stages.at(id).transition.mean, stages.at(id).observation.mean));
    }
    let (step, zeros) = (stages.step(t)?, [T::zero(); D]);
    let next = stages.model.__next_mean(&step, zeros, [T::zero(); P], zeros)?;
    Some((next.map(T::to_f64), stages.model.__observation_mean(&step, zeros)?.map(T::to_f64)))
}

impl<const D: usize, const P: usize> Stage<D, P> {
    /// Updates a `predicted` mean by `readings` without their offsets. Also returns the innovations.
    #[inline(always)]
    fn update(&self, predicted: [f64; D], readings: [f64; P]) -> (Filtered<D, P>, [f64; P]) {
        let gaps = combined(readings, &self.observation.columns, &predicted.map(|x| -x));
        let innovations = array![P; p => if readings[p].is_nan() { 0.0 } else { gaps[p] }];
        let (shift, scaled) = self.gain.apply(&self.observation, &innovations);
        ((array![D; i => predicted[i] + shift[i]], scaled), innovations)
    }
}

/// The sum of the head's `series`, each with its coefficient.
fn mixed<const D: usize, const P: usize>(
    series: &[Filtered<D, P>],
    weights: &[f64],
) -> Filtered<D, P> {
    let mut sum = ([0.0; D], [0.0; P]);
    for ((mean, scaled), &weight) in series.iter().zip(weights) {
        add_scaled(&mut sum.0, weight, mean);
        add_scaled(&mut sum.1, weight, scaled);
    }
    sum
}

fn forward<M, T: Real, const D: usize, const P: usize, const U: usize>(
    stages: &mut Stages<'_, M, T, D, P, U>,
    start: &mut Start<D>,
    records: bool,
) -> Option<(f64, Tape<D, P>)>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    let (observations, size) = (stages.observations, start.directions.len());
    let (mut head, mut id, mut log_likelihood) = (Vec::new(), 0, 0.0);
    let means = start.directions.iter().map(|direction| direction.0).chain([start.mean]);
    let mut series: Vec<_> = means.map(|mean| (mean, [0.0; P])).collect();
    let (mut whitened, mut row) = (vec![[0.0; P]; size + 1], vec![0.0; size + 1]);
    let coefficients = loop {
        let t = head.len();
        stages.collapse_from = if size > 0 { t + 1 } else { 0 };
        id = stages.advance(t, id, (t == 0).then_some(&start.covariance))?;
        let (stage, (drift, offset)) = (stages.at(id), offsets(stages, (t, id))?);
        log_likelihood += stage.log_peak;
        for (j, own) in series.iter_mut().enumerate() {
            let (drift, readings) = match j == size {
                true => (drift, array![P; p => observations[t][p].to_f64() - offset[p]]),
                false => ([0.0; D], [0.0; P]),
            };
            let predicted =
                if t == 0 { own.0 } else { combined(drift, &stage.transition.columns, &own.0) };
            let innovations;
            (*own, innovations) = stage.update(predicted, readings);
            match size {
                0 => log_likelihood -= 0.5 * dot(&own.1, &innovations),
                _ => whitened[j] = stage.gain.whitened(&innovations),
            }
        }
        head.push((id, series.clone()));
        for p in 0..P {
            row.iter_mut().zip(&whitened).for_each(|(entry, own)| *entry = own[p]);
            start.regression.add(&mut row);
        }
        let is_last = head.len() == observations.len();
        if is_last || head.len().is_multiple_of(size.max(1)) {
            match start.regression.solve(is_last) {
                None if !is_last => {}
                found => break found?,
            }
        }
    };

    let mut covariance = stages.at(id).gain.posterior;
    for column in coefficients.root.column_iter() {
        let spread = mixed(&series, column.as_slice()).0;
        (0..D).for_each(|i| add_scaled(&mut covariance[i], spread[i], &spread));
    }
    let mut latest = mixed(&series, coefficients.mean.push(1.0).as_slice());
    let mut tail =
        Vec::with_capacity(if records { observations.len() + 1 - head.len() } else { 1 });
    tail.push((id, latest));
    for t in head.len()..observations.len() {
        id = stages.advance(t, id, (t == head.len() && size > 0).then_some(&covariance))?;
        let (stage, (drift, offset)) = (stages.at(id), offsets(stages, (t, id))?);
        let readings = array![P; p => observations[t][p].to_f64() - offset[p]];
        let innovations;
        (latest, innovations) =
            stage.update(combined(drift, &stage.transition.columns, &latest.0), readings);
        log_likelihood += stage.log_peak - 0.5 * dot(&latest.1, &innovations);
        if records {
            tail.push((id, latest));
        }
    }
    Some((log_likelihood + coefficients.log_likelihood, Tape { head, coefficients, tail }))
}

/// The slopes along the entries of the laws, on their way to the model.
struct Slopes<'a, N, const D: usize, const P: usize> {
    transition: (Law<D, D>, Pullback<'a, N, TRANSITION_LAW>),
    observation: (Law<P, D>, Pullback<'a, N, OBSERVATION_LAW>),
    /// The state about which the laws are taken. One near the data keeps the most digits.
    centre: [f64; D],
}

impl<N: Parametric, const D: usize, const P: usize> Slopes<'_, N, D, P> {
    #[inline]
    fn hand_over<T: Real, const U: usize>(&mut self, t: usize, input: &[T; U]) {
        let (input, at) = (input.map(T::to_f64), [&self.centre[..], &[], &[]]);
        // Laws that never change are handed over once, at the first step.
        if t > 0 || !N::READS_STEP {
            self.transition.0.hand_over(&mut self.transition.1, (t as u64, &input, &[0.0; P]), at);
        }
        self.observation.0.hand_over(&mut self.observation.1, (t as u64, &input, &[0.0; P]), at);
    }

    /// Takes a series' `slope` back through an update. Only the data's series `has_offsets`.
    #[inline(always)]
    fn update(
        &mut self,
        stage: &Stage<D, P>,
        ((mean, scaled), slope): (&Filtered<D, P>, &mut [f64; D]),
        kind: (f64, bool),
    ) {
        let pull = combined(*scaled, &stage.gain.rows, &slope.map(|x| -x));
        let smoothed = combined(*mean, &stage.gain.posterior, slope);
        add_terms(&mut self.observation.0, &pull, (smoothed, &self.centre), kind);
        add_scaled(slope, 1.0, &applied(&stage.observation.columns, &pull));
    }

    /// Takes it on through the prediction from this `mean` and `covariance`.
    #[inline(always)]
    fn predict(
        &mut self,
        stage: &Stage<D, P>,
        (mean, covariance, slope): (&[f64; D], &Matrix<D, D>, &mut [f64; D]),
        kind: (f64, bool),
    ) {
        let pull = core::mem::replace(slope, applied(&stage.transition.columns, slope));
        let smoothed = combined(*mean, covariance, slope);
        add_terms(&mut self.transition.0, &pull, (smoothed, &self.centre), kind);
    }

    /// Takes a `curvature` back through a stage, which is gone through `count` times.
    #[inline(never)]
    fn curve(
        &mut self,
        (stage, (first, before)): (&Stage<D, P>, &(usize, Matrix<D, D>)),
        curvature: &Matrix<D, D>,
        count: f64,
    ) -> Matrix<D, D> {
        let slopes = (count, &mut self.observation.0);
        let curvature = stage.gain.pull_curvature((&stage.observation, 1.0), curvature, slopes);
        match first {
            0 => curvature,
            _ => {
                stage.transition.pull_curvature(before, &curvature, (count, &mut self.transition.0))
            }
        }
    }
}

/// Adds one series' terms to a law's `slopes`, where `pull` is the slope along the law's mean.
#[inline(always)]
fn add_terms<const R: usize, const D: usize>(
    slopes: &mut Law<R, D>,
    pull: &[f64; R],
    (mut smoothed, centre): ([f64; D], &[f64; D]),
    (weight, has_offsets): (f64, bool),
) {
    if has_offsets {
        add_scaled(&mut slopes.mean, 1.0, pull);
        add_scaled(&mut smoothed, -1.0, centre);
    }
    slopes.add_columns(weight, pull, &smoothed);
    slopes.add_outer(0.5 * weight, pull, pull);
}

/// A curvature before and after a stage, and how many more steps have had the same.
struct Repeat<const D: usize> {
    id: usize,
    later: Matrix<D, D>,
    earlier: Matrix<D, D>,
    count: usize,
}

fn backward<M, N: Parametric, T: Real, const D: usize, const P: usize, const U: usize>(
    model: &N,
    stages: &mut Stages<'_, M, T, D, P, U>,
    (start, Tape { head, coefficients, tail }): (&Start<D>, &Tape<D, P>),
    gradient: &mut [f64],
) -> Option<()>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    let ((transition, observation), inputs) =
        (Stages::<M, T, D, P, U>::blank_laws(), stages.inputs);
    let mut slopes = Slopes {
        transition: (transition, Pullback::new(model)),
        observation: (observation, Pullback::new(model)),
        centre: tail[tail.len() / 2].1.0,
    };
    let settle = |repeat: &Repeat<D>,
                  stages: &mut Stages<'_, M, T, D, P, U>,
                  slopes: &mut Slopes<'_, N, D, P>| {
        if repeat.count > 0 {
            stages.recall(repeat.id)?;
            let origin = &stages.origins[repeat.id];
            slopes.curve((stages.at(repeat.id), origin), &repeat.later, repeat.count as f64);
            slopes.hand_over(origin.0, &inputs[origin.0]);
        }
        Some(())
    };

    let zeros = [[0.0; D]; D];
    let mut repeats = vec![Repeat { id: usize::MAX, later: zeros, earlier: zeros, count: 0 }];
    let (mut slope, mut latest, mut made) = ([0.0; D], 0, 1);
    for n in (1..tail.len()).rev() {
        let (t, (id, filtered)) = (head.len() - 1 + n, &tail[n]);
        let curvature = &repeats[latest].earlier;
        let scales = array![D; i => curvature[i][i]];
        let is_same =
            |&k: &usize| repeats[k].id == *id && are_close(&repeats[k].later, curvature, &scales);
        if let Some(k) = Some(latest).filter(is_same).or_else(|| (0..repeats.len()).find(is_same)) {
            (latest, repeats[k].count) = (k, repeats[k].count + 1);
            stages.recall(*id)?;
        } else {
            let later = *curvature;
            (latest, made) = (made % MEMORY, made + 1);
            repeats.get(latest).map_or(Some(()), |old| settle(old, stages, &mut slopes))?;
            stages.recall(*id)?;
            let earlier = slopes.curve((stages.at(*id), &stages.origins[*id]), &later, 1.0);
            let repeat = Repeat { id: *id, later, earlier, count: 0 };
            if latest < repeats.len() { repeats[latest] = repeat } else { repeats.push(repeat) }
        }
        let stage = stages.at(*id);
        slopes.update(stage, (filtered, &mut slope), (1.0, true));
        slopes.predict(stage, (&tail[n - 1].1.0, &stages.origins[*id].1, &mut slope), (1.0, true));
        if M::READS_STEP {
            slopes.hand_over(t, &inputs[t]);
        }
    }
    repeats.iter().try_for_each(|repeat| settle(repeat, stages, &mut slopes))?;

    // Through the head go several series, each with its coefficients, its slope and its weight: the
    // data's, one for each part of the coefficients' covariance, and one for each of the curvature.
    let (mut curvature, root) = (repeats[latest].earlier, &coefficients.root);
    let revised = |slope: &[f64; D]| {
        let ends = &head[head.len() - 1].1;
        root * root.tr_mul(&DVector::from_fn(root.nrows(), |j, _| dot(&ends[j].0, slope)))
    };
    let mut series = vec![((&coefficients.mean + revised(&slope)).push(1.0), slope, 1.0)];
    if !root.is_empty() {
        series.extend(root.column_iter().map(|column| (column.into_owned(), [0.0; D], 1.0)));
        let Ldl { lower, pivots, .. } = Ldl::new(&core::mem::replace(&mut curvature, zeros));
        let columns = (0..D).map(|k| (array![D; i => lower[i][k]], pivots[k]));
        series.extend(columns.map(|(column, pivot)| (revised(&column), column, -pivot)));
    }
    for (t, (id, filtered)) in head.iter().enumerate().rev() {
        stages.recall(*id)?;
        let (stage, origin) = (stages.at(*id), &stages.origins[*id]);
        curvature = slopes.curve((stage, origin), &curvature, 1.0);
        for (n, (weights, slope, weight)) in series.iter_mut().enumerate() {
            let (weights, kind) = (weights.as_slice(), (*weight, n == 0));
            slopes.update(stage, (&mixed(filtered, weights), slope), kind);
            if t > 0 {
                slopes.predict(stage, (&mixed(&head[t - 1].1, weights).0, &origin.1, slope), kind);
            }
        }
        if t > 0 && M::READS_STEP {
            slopes.hand_over(t, &inputs[t]);
        }
    }
    slopes.hand_over(0, &inputs[0]);

    let (mut first, mut pullback) =
        (Law::<D, D>::zero(false), Pullback::<N, INITIAL_LAW>::new(model));
    first.add_noise(-0.5, &curvature);
    for (n, (weights, slope, weight)) in series.iter().enumerate() {
        let mut diffuse = [0.0; D];
        for ((_, state), &coefficient) in start.directions.iter().zip(weights) {
            state.iter().for_each(|&k| diffuse[k] = coefficient);
        }
        add_terms(&mut first, slope, (diffuse, &[0.0; D]), (*weight, n == 0));
    }
    first.hand_over(
        &mut pullback,
        (0, &inputs[0].map(T::to_f64), &[0.0; P]),
        [&[0.0; D], &[], &[]],
    );
    pullback.drain(gradient);
    slopes.transition.1.drain(gradient);
    slopes.observation.1.drain(gradient);
    Some(())
}
