//! Where tuning starts: from a Markov chain along one direction of the state, or from clusters.

use alloc::vec;
use alloc::vec::Vec;
use core::f64::consts::FRAC_2_PI;

use nalgebra::{DMatrix, DVector};

use super::parameters::{Parameters, Shape};
use super::sums::{WeightedMoments, regress, with_spectrum};
use crate::switching::training::data::{Data, Span, pair_count};
use crate::{Error, Number};

/// Enough steps to place a start.
const POINTS: usize = 30_000;

/// What least squares finds in the data as a whole.
pub(super) struct Survey<'a> {
    data: &'a Data,
    /// Steps that have one before them, spread evenly over the spans.
    steps: Vec<usize>,
    pub shape: Shape,
    /// The moments of the states and the observations.
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
    /// The state regressed on the one before, and the deviations that this leaves.
    matrix: DMatrix<f64>,
    shocks: Vec<f64>,
    /// The combination of the states that the observations tell most about, of unit variance.
    direction: DVector<f64>,
}

impl<'a> Survey<'a> {
    pub fn new(data: &'a Data, spans: &[Span], regimes: usize) -> Self {
        let (d, width) = (data.states, data.columns.len());
        let stride = pair_count(spans).div_ceil(POINTS);
        let steps: Vec<_> =
            spans.iter().flat_map(|span| span.start + 1..span.end).step_by(stride).collect();
        let p = width - d;
        let (mut motion, mut emission) =
            (WeightedMoments::new(width + d), WeightedMoments::new(width + p));
        let mut vector = vec![];
        for &t in &steps {
            let (x, y) = data.row(t).split_at(d);
            vector.clear();
            [data.row(t - 1), x].iter().for_each(|part| vector.extend_from_slice(part));
            motion.add(1.0, &vector);
            vector.clear();
            vector.extend(y.iter().map(|y| Number::sqrt(y.abs())));
            [y, x].iter().for_each(|part| vector.extend_from_slice(part));
            emission.add(1.0, &vector);
        }
        let (mean, motion) = (motion.mean().rows(0, width).into_owned(), motion.covariance());
        let covariance = motion.view_range(..width, ..width).into_owned();
        let (matrix, left) = regress(&motion.clone().remove_rows(d, p).remove_columns(d, p), d);
        // Lagged terms make gaps slow and inexact, so they must earn their place.
        let left_with_lag = regress(&motion, width).1;
        let lagged = (0..d).any(|a| left[(a, a)] > 1.03 * left_with_lag[(a, a)] + 1e-8);

        let emission = emission.covariance();
        let states = emission.view_range(2 * p.., 2 * p..).into_owned();
        let whitener = with_spectrum(states.clone(), |value| 1.0 / Number::sqrt(value.max(1e-6)));
        let explained = &whitener * (states - regress(&emission, 2 * p).1) * &whitener;
        let direction = explained.try_symmetric_eigen(f64::EPSILON, 1000).map_or_else(
            || DVector::zeros(d),
            |parts| whitener * parts.eigenvectors.column(parts.eigenvalues.imax()),
        );
        Self {
            data,
            steps,
            shape: Shape::new(regimes, d, p, lagged),
            mean,
            covariance,
            matrix,
            shocks: (0..d).map(|a| Number::sqrt(left[(a, a)].max(1e-8))).collect(),
            direction: &direction * 1f64.copysign(direction[direction.iamax()]),
        }
    }

    /// Rouwenhorst's chain for the `direction`. Each regime has the laws that hold near its node,
    /// and until the gains move, its state is the mean there.
    pub fn chain(&self) -> Result<Parameters, Error> {
        let Shape { regimes, states, .. } = self.shape;
        let along = |x: &[f64]| -> f64 {
            (0..states).map(|d| self.direction[d] * (x[d] - self.mean[d])).sum()
        };
        let places: Vec<_> = self.steps.iter().map(|&t| along(self.data.row(t))).collect();
        // The mean square of the changes keeps the digits that a correlation near 1 would lose.
        let changes =
            self.steps.iter().zip(&places).map(|(&t, now)| now - along(self.data.row(t - 1)));
        let squares = changes.map(|change| change * change).sum::<f64>();
        let flip = (squares / places.len() as f64 / 4.0).clamp(1e-6, 1.0 - 1e-6);

        let (mut parameters, coins) = (Parameters::zeros(self.shape), regimes - 1);
        for (j, share) in heads(&vec![0.5; coins]).into_iter().enumerate() {
            let node = (2.0 * j as f64 - coins as f64) / Number::sqrt(coins.max(1) as f64);
            let width = if regimes > 1 { 0.3 } else { 1e3 };
            let mut near = WeightedMoments::new(self.mean.len());
            near.add_law(1e-3, &self.mean, &self.covariance);
            for (&t, place) in self.steps.iter().zip(&places) {
                let distance = (place - node) / width;
                let weight = 1.0 / (1.0 + distance * distance * distance * distance);
                if weight > 0.03 {
                    near.add(weight * weight, self.data.row(t));
                }
            }
            near.add_law(near.weight.min(1.0), &near.mean(), &self.covariance);
            let probabilities: Vec<_> =
                (0..coins).map(|n| if n < j { 1.0 - flip } else { flip }).collect();
            self.set_regime(&mut parameters, j, share, &heads(&probabilities), &near)?;
            self.set_rows(&mut parameters, j, self.shape.matrix, states, &(0.9 * &self.matrix));
        }
        Ok(parameters)
    }

    /// A regime for each of the `labels`, with the regressions that least squares finds in it.
    pub fn clusters(&self, labels: &dyn Fn(usize) -> usize) -> Result<Parameters, Error> {
        let (Shape { regimes, states, features, .. }, width) = (self.shape, self.mean.len());
        let pairs: Vec<_> = self.steps.iter().map(|&t| (t, labels(t - 1), labels(t))).collect();
        let (mut within, mut moves) =
            (vec![WeightedMoments::new(width); regimes], vec![0.1; regimes * regimes]);
        for &(t, i, j) in &pairs {
            within[j].add(1.0, self.data.row(t));
            moves[i * regimes + j] += 1.0;
        }
        within.iter_mut().for_each(|sums| sums.add_law(0.1, &self.mean, &self.covariance));
        let (means, mut vector): (Vec<_>, _) =
            (within.iter().map(WeightedMoments::mean).collect(), vec![]);
        let (size, mut parameters) = (width + states, Parameters::zeros(self.shape));
        let mut motions = vec![WeightedMoments::new(size); regimes];
        for &(t, i, j) in &pairs {
            let (old, new) = (means[i].as_slice(), means[j].as_slice());
            vector.clear();
            vector.extend((0..states).map(|d| self.data.row(t - 1)[d] - old[d]));
            vector.extend((states..width).chain(0..states).map(|n| self.data.row(t)[n] - new[n]));
            motions[j].add(1.0, &vector);
        }
        for (j, motion) in motions.iter_mut().enumerate() {
            let share = within[j].weight / (pairs.len() as f64 + 0.1 * regimes as f64);
            self.set_regime(
                &mut parameters,
                j,
                share,
                &moves[j * regimes..][..regimes],
                &within[j],
            )?;
            motion.add_law(0.01, &DVector::zeros(size), &DMatrix::identity(size, size));
            let (slopes, mean) = (regress(&motion.covariance(), width).0, motion.mean());
            let drift = mean.rows(width, states) - &slopes * mean.rows(0, width);
            parameters.values[j * self.shape.row + self.shape.drift..][..states]
                .copy_from_slice(drift.as_slice());
            let (matrix, gain) =
                (slopes.columns(0, states), slopes.columns(states, width - states));
            self.set_rows(&mut parameters, j, self.shape.matrix, states, &matrix.into_owned());
            self.set_rows(&mut parameters, j, self.shape.gains, features, &gain.into_owned());
        }
        Ok(parameters)
    }

    fn set_rows(
        &self,
        to: &mut Parameters,
        j: usize,
        at: usize,
        stride: usize,
        rows: &DMatrix<f64>,
    ) {
        for (a, b) in (0..rows.nrows()).flat_map(|a| (0..rows.ncols()).map(move |b| (a, b))) {
            to.values[j * self.shape.row + at + a * stride + b] = rows[(a, b)];
        }
    }

    /// Sets a regime's moves, level, law of the observation, and units.
    fn set_regime(
        &self,
        parameters: &mut Parameters,
        j: usize,
        share: f64,
        moves: &[f64],
        within: &WeightedMoments,
    ) -> Result<(), Error> {
        let (shape, mean) = (&self.shape, within.mean());
        let Shape { states, observations, features, .. } = *shape;
        let noise = within.covariance().view_range(states.., states..)
            + DMatrix::identity(observations, observations) * 1e-6;
        let spreads: Vec<_> = (0..observations).map(|p| Number::sqrt(noise[(p, p)])).collect();
        let whitener = crate::switching::training::em::inverse_root(noise)?;
        parameters.shares[j] = share as f32;
        let mut set = |place: usize, value: f64, unit: f64| {
            (parameters.values[place], parameters.units[place]) = (value, unit);
        };
        for (to, &chance) in moves.iter().enumerate() {
            set(shape.of_move(j, to), Number::ln(chance.max(1e-9)), 1.0);
        }
        let row = j * shape.row;
        for p in 0..observations {
            set(row + shape.centre + p, mean[states + p], 0.2 * spreads[p]);
            for q in 0..p {
                let place = row + shape.whitener + p * observations + q;
                set(place, whitener[(p, q)], 0.2 / spreads[q]);
            }
            set(shape.of_sharpness(j, p), Number::ln(whitener[(p, p)]), 0.2);
            parameters.usual[j * observations + p] = (Number::sqrt(FRAC_2_PI) * spreads[p]) as f32;
        }
        for (a, &shock) in self.shocks.iter().enumerate() {
            set(row + shape.level + a, mean[a], 0.3);
            set(row + shape.drift + a, 0.0, 0.1 * shock);
            (0..states).for_each(|b| set(row + shape.matrix + a * states + b, 0.0, 0.3 * shock));
            for n in 0..features {
                let spread = if n < 2 * observations { spreads[n % observations] } else { 1.0 };
                set(row + shape.gains + a * features + n, 0.0, 0.6 * shock / spread);
            }
        }
        Ok(())
    }
}

/// The law of the number of heads, among coins with these probabilities.
fn heads(probabilities: &[f64]) -> Vec<f64> {
    probabilities.iter().fold(vec![1.0], |law, chance| {
        let at = |n: usize| law.get(n).copied().unwrap_or(0.0);
        (0..=law.len()).map(|n| at(n) * (1.0 - chance) + at(n.wrapping_sub(1)) * chance).collect()
    })
}
