//! The numbers that tuning moves. In standardised units, and with `u = x - level[i]`:
//!
//! ```text
//! y' ~ N(centre[j], (Lᵀ L)⁻¹),   r = y' - centre[j]
//! x' = level[j] + drift[j] + matrix[j] u + gains[j] (r, |r| - usual[j], y)
//! ```

use alloc::{vec, vec::Vec};

use crate::Number;

/// No move is rarer than this, so that no regime's prior underflows.
const RAREST: f64 = 1e-7;
/// The logarithm of the sharpest whitener. Without a limit, repeated values would draw it on.
const SHARPEST: f64 = 7.0;

/// The sizes, and where each part lies in a regime's row. Matrices lie row by row.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub regimes: usize,
    pub states: usize,
    pub observations: usize,
    /// What the gains multiply: two for each observation, or three with lagged terms.
    pub features: usize,
    pub centre: usize,
    /// Lower triangular, with logarithms on the diagonal.
    pub whitener: usize,
    pub level: usize,
    pub drift: usize,
    pub matrix: usize,
    pub gains: usize,
    pub row: usize,
}

impl Shape {
    pub fn new(regimes: usize, states: usize, observations: usize, lagged: bool) -> Self {
        let (features, centre) = ((2 + usize::from(lagged)) * observations, 2 * regimes - 1);
        let whitener = centre + observations;
        let level = whitener + observations * observations;
        let (drift, matrix) = (level + states, level + 2 * states);
        let gains = matrix + states * states;
        let row = gains + states * features;
        Self {
            regimes,
            states,
            observations,
            features,
            centre,
            whitener,
            level,
            drift,
            matrix,
            gains,
            row,
        }
    }

    /// Where the log-odds of a move lie. Moves of one length share a column.
    #[inline(always)]
    pub fn of_move(&self, from: usize, to: usize) -> usize {
        from * self.row + self.regimes - 1 + to - from
    }

    #[inline(always)]
    pub fn of_sharpness(&self, regime: usize, observation: usize) -> usize {
        regime * self.row + self.whitener + observation * (self.observations + 1)
    }
}

#[derive(Clone)]
pub(super) struct Parameters {
    pub shape: Shape,
    pub values: Vec<f64>,
    /// For each value, a change that would matter.
    pub units: Vec<f64>,
    /// The mean of `|r|` in each regime at the start.
    pub usual: Vec<f32>,
    /// The regimes' probabilities at the start of a span.
    pub shares: Vec<f32>,
}

impl Parameters {
    pub fn zeros(shape: Shape) -> Self {
        let zeros = vec![0.0; shape.regimes * shape.row];
        let usual = vec![0.0; shape.regimes * shape.observations];
        Self { shape, values: zeros.clone(), units: zeros, usual, shares: vec![0.0; shape.regimes] }
    }

    /// The values, with probabilities for the log-odds, and whiteners for their logarithms.
    pub fn plain(&self) -> Vec<f64> {
        let (shape, mut plain) = (&self.shape, self.values.clone());
        for i in 0..shape.regimes {
            let moves = &mut plain[shape.of_move(i, 0)..][..shape.regimes];
            let peak = moves.iter().copied().fold(f64::MIN, f64::max);
            moves.iter_mut().for_each(|odds| *odds = Number::exp(*odds - peak) + RAREST);
            let total: f64 = moves.iter().sum();
            moves.iter_mut().for_each(|odds| *odds /= total);
            for place in (0..shape.observations).map(|p| shape.of_sharpness(i, p)) {
                plain[place] = Number::exp(plain[place].min(SHARPEST));
            }
        }
        plain
    }

    /// Turns slopes in the `plain` values into slopes in the values.
    pub fn chain_rule(&self, plain: &[f32], slopes: &mut [f64]) {
        let shape = &self.shape;
        for i in 0..shape.regimes {
            let moves = shape.of_move(i, 0)..shape.of_move(i, 0) + shape.regimes;
            let mean: f64 = moves.clone().map(|n| f64::from(plain[n]) * slopes[n]).sum();
            moves.for_each(|n| slopes[n] = f64::from(plain[n]) * (slopes[n] - mean));
            for place in (0..shape.observations).map(|p| shape.of_sharpness(i, p)) {
                slopes[place] *= f64::from(plain[place]);
            }
        }
    }
}
