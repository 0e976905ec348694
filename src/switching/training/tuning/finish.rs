//! From tuned parameters to a model in the data's own units.
//!
//! The filter's mean does not depend on the state's noise, so tuning leaves that open. It is set
//! here, so that the variance which the filter reports is that of its errors.

use alloc::vec;
use alloc::vec::Vec;
use core::array::from_fn;
use core::f64::consts::FRAC_2_PI;

use nalgebra::{DMatrix, DVector};

use super::pack::WIDTH;
use super::parameters::{Parameters, Shape};
use super::pass::{Course, Pass, Record, WINDOW};
use super::sums::{WeightedMoments, with_spectrum};
use crate::model::{Affine, Gaussian};
use crate::switching::training::count;
use crate::switching::training::data::{Column, Data};
use crate::switching::{Joint, Pair, SwitchingModel, Transform};
use crate::{Error, Number};

/// The most windows that are measured, and the steps in each.
const WINDOWS: usize = 64;
const STEPS: usize = 12;

/// A regime, in standardised units.
pub(in crate::switching::training) struct Regime {
    share: f64,
    moves: Vec<f64>,
    /// The law of the state and the observation.
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
    centre: DVector<f64>,
    observation_noise: DMatrix<f64>,
    level: DVector<f64>,
    /// The level and the drift, and what centring the magnitudes adds.
    offset: DVector<f64>,
    matrix: DMatrix<f64>,
    gains: DMatrix<f64>,
    state_noise: DMatrix<f64>,
}

/// What the filter does while a regime is likely.
#[derive(Clone)]
struct Measured {
    /// The regime's mean of the state, and the observation.
    joint: WeightedMoments,
    errors: WeightedMoments,
    /// Each regime's mean, less the filter's.
    between: WeightedMoments,
    /// Each origin's offset, less their mean.
    origins: WeightedMoments,
}

fn measure(parameters: &Parameters, course: &Course) -> Vec<Measured> {
    let (shape, mut pass) = (parameters.shape, Pass::new(parameters));
    let (Shape { regimes, states, observations, .. }, at) = (shape, pass.record);
    let ([errors, between, origins], width) =
        (from_fn(|_| WeightedMoments::new(states)), states + observations);
    let mut measured =
        vec![Measured { joint: WeightedMoments::new(width), errors, between, origins }; regimes];
    let (joint, gap, miss) =
        (&mut vec![0.0; width][..], &mut vec![0.0; states][..], &mut vec![0.0; states][..]);
    let windows = course.windows.min(WINDOWS);
    let steps = (STEPS * WINDOWS / windows).min(WINDOW);
    for window in (0..windows).map(|index| course.window(index)) {
        pass.filter(parameters, window);
        for (step, lane) in (0..steps * WIDTH).map(|n| (n / WIDTH * WINDOW / steps, n % WIDTH)) {
            let (trace, plain) = (&pass.trace[(step + 1) * regimes * at.length..], &pass.plain[..]);
            let of = |j: usize, place: usize| f64::from(trace[j * at.length + place].0[lane]);
            let mean =
                |j, d| of(j, at.offset + d) + f64::from(plain[j * shape.row + shape.level + d]);
            count!(n < width => joint[n] = window[step * (1 + width) + 1 + n].0[lane].into());
            count!(d < states => miss[d] = pass.misses[step * states + d].0[lane].into());
            let mut between = WeightedMoments::new(states);
            count!(j < regimes => {
                count!(d < states => gap[d] = mean(j, d) - (joint[d] + miss[d]));
                between.add(of(j, Record::PROBABILITY), gap);
            });
            for (j, own) in measured.iter_mut().enumerate() {
                let weight = of(j, Record::PROBABILITY);
                count!(d < states => joint[d] = mean(j, d));
                own.joint.add(weight, joint);
                own.errors.add(weight, miss);
                own.between.add_sums(weight, &between);
                count!(i < regimes => {
                    let (before, chance) = (of(i, Record::BEFORE), f64::from(plain[shape.of_move(i, j)]));
                    let weight = weight * before * chance * of(j, Record::INVERSE_PRIOR);
                    if weight > 1e-7 {
                        count!(d < states => gap[d] = of(i, at.carried + d) / before - of(j, at.mixed + d));
                        own.origins.add(weight, gap);
                    }
                });
            }
        }
    }
    measured
}

pub(super) fn regimes(parameters: &Parameters, course: &Course) -> Vec<Regime> {
    /// A rare regime borrows this many steps of the others' errors.
    const BORROWED: f64 = 100.0;
    let (shape, plain, measured) =
        (parameters.shape, parameters.plain(), measure(parameters, course));
    let Shape { states, observations, features, .. } = shape;
    let total: f64 = measured.iter().map(|own| own.errors.weight).sum();
    let unexplained = |own: &Measured| own.errors.products() - own.between.products();
    let usual = measured.iter().map(unexplained).sum::<DMatrix<f64>>() / total;
    let regime = |(j, own): (usize, &Measured)| {
        let row = &plain[j * shape.row..];
        let vector = |at: usize, length: usize| DVector::from_column_slice(&row[at..][..length]);
        let block =
            |at: usize, r: usize, c: usize| DMatrix::from_row_slice(r, c, &row[at..][..r * c]);
        let (level, centre) = (vector(shape.level, states), vector(shape.centre, observations));
        let (matrix, gains) =
            (block(shape.matrix, states, states), block(shape.gains, states, features));
        let whitener = block(shape.whitener, observations, observations);
        let observation_noise = with_spectrum(whitener.tr_mul(&whitener), |value| 1.0 / value);
        let surplus = DVector::from_fn(observations, |p, _| {
            Number::sqrt(FRAC_2_PI * observation_noise[(p, p)])
                - f64::from(parameters.usual[j * observations + p])
        });

        let positive = |matrix| with_spectrum(matrix, |value| value.max(1e-10));
        let weight = own.errors.weight + BORROWED;
        let within = positive((unexplained(own) + &usual * BORROWED) / weight);
        let carried = &within + own.origins.products() / weight;
        let state_noise = positive(&within - &matrix * carried * matrix.transpose());

        let (mut joint, width) = (own.joint.clone(), states + observations);
        let mut alone = DMatrix::zeros(width, width);
        alone.view_range_mut(states.., states..).copy_from(&observation_noise);
        joint.add_law(
            1.0,
            &DVector::from_iterator(width, level.iter().chain(&centre).copied()),
            &alone,
        );
        let mut covariance = joint.covariance();
        covariance.view_range_mut(..states, ..states).zip_apply(&within, |sum, more| *sum += more);
        Regime {
            share: joint.weight / (total + shape.regimes as f64),
            moves: plain[shape.of_move(j, 0)..][..shape.regimes].into(),
            mean: joint.mean(),
            covariance,
            offset: &level
                + vector(shape.drift, states)
                + gains.columns(observations, observations) * surplus,
            centre,
            observation_noise,
            level,
            matrix,
            gains,
            state_noise,
        }
    };
    measured.iter().enumerate().map(regime).collect()
}

pub(in crate::switching::training) fn model<const D: usize, const P: usize, const K: usize>(
    data: &Data,
    regimes: &[Regime],
) -> Result<SwitchingModel<f64, D, P, K>, Error> {
    let (x, y) = data.columns.split_at(D);
    let tuned = regimes.iter().map(|own| (own.share, own.mean.clone(), own.covariance.clone()));
    let first = super::first::refitted(data, tuned.collect());
    let initial = from_fn(|j| {
        let (share, mean, covariance) = &first[j];
        let state = Gaussian::new(located(x, mean.as_slice()), spread(x, x, covariance, (0, 0)));
        let observation =
            Gaussian::new(located(y, &mean.as_slice()[D..]), spread(y, y, covariance, (D, D)));
        (*share, Joint::new(state, observation, spread(x, y, covariance, (0, D))))
    });
    let pair = |from: &Regime, j: usize| {
        let to = &regimes[j];
        let (matrix, gain) = (slopes(x, x, &to.matrix, 0), slopes(x, y, &to.gains, 0));
        let (level, centre): ([f64; D], [f64; P]) =
            (located(x, from.level.as_slice()), located(y, to.centre.as_slice()));
        let lagged_gain = slopes(x, y, &to.gains, 2 * P);
        let mut offset: [f64; D] = located(x, to.offset.as_slice());
        for d in 0..D {
            offset[d] -= (0..D).map(|b| matrix[d][b] * level[b]).sum::<f64>();
            offset[d] -= (0..P)
                .map(|p| gain[d][p] * centre[p] + lagged_gain[d][p] * y[p].centre)
                .sum::<f64>();
        }
        let observation =
            Affine::new([[0.0; P]; P], centre, spread(y, y, &to.observation_noise, (0, 0)));
        let state = Affine::new(matrix, offset, spread(x, x, &to.state_noise, (0, 0)));
        Pair::new(from.moves[j], observation, state, lagged_gain, gain)
            .with_magnitude_gain(slopes(x, y, &to.gains, P))
    };
    let range = (from_fn(|d| x[d].range), from_fn(|p| y[p].range));
    let pairs = from_fn(|i| from_fn(|j| pair(&regimes[i], j)));
    SwitchingModel::embedded(initial, pairs, Transform::Identity, Some(range)).checked()
}

fn located<const N: usize>(columns: &[Column], values: &[f64]) -> [f64; N] {
    from_fn(|n| columns[n].centre + columns[n].scale * values[n])
}

fn spread<const R: usize, const C: usize>(
    rows: &[Column],
    columns: &[Column],
    covariance: &DMatrix<f64>,
    (row, column): (usize, usize),
) -> [[f64; C]; R] {
    from_fn(|a| from_fn(|b| rows[a].scale * columns[b].scale * covariance[(row + a, column + b)]))
}

/// Zero beyond the last column of the `matrix`.
fn slopes<const R: usize, const C: usize>(
    rows: &[Column],
    columns: &[Column],
    matrix: &DMatrix<f64>,
    first: usize,
) -> [[f64; C]; R] {
    let entry = |a: usize, b: usize| matrix.get((a, first + b)).copied().unwrap_or(0.0);
    from_fn(|a| from_fn(|b| rows[a].scale / columns[b].scale * entry(a, b)))
}
