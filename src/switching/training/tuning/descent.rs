//! Adam (Kingma and Ba, 2015), with steps that the regimes take together.

use alloc::{vec, vec::Vec};

use super::parameters::Parameters;
use crate::Number;

const MOMENTUM: f64 = 0.8;
const MEMORY: f64 = 0.98;
/// Of a regime's own step, beside the shared ones.
const OWN_SHARE: f64 = 0.25;

/// Each column moves in three ways: alike in all regimes, in proportion to the regime's rank, and
/// in each regime alone. So a rare regime learns from the others, and little from its own noise.
#[derive(Clone)]
pub(super) struct Descent {
    /// The running mean of each slope, in its parameter's unit.
    means: Vec<f64>,
    /// For each column, the running mean squares of the slopes along the three ways.
    squares: Vec<[f64; 3]>,
    /// What the squares' weights sum to so far.
    mass: f64,
}

impl Descent {
    pub fn new(parameters: &Parameters) -> Self {
        let squares = vec![[0.0; 3]; parameters.shape.row];
        Self { means: vec![0.0; parameters.values.len()], squares, mass: 0.0 }
    }

    /// Moves each parameter by about `rate` of its unit. Slopes that are not finite move nothing.
    pub fn step(&mut self, parameters: &mut Parameters, slopes: &[f64], rate: f64) {
        if !slopes.iter().all(|slope| slope.is_finite()) {
            return;
        }
        let Parameters { shape, values, units, .. } = parameters;
        let count = shape.regimes as f64;
        let rank = |j: usize| (2.0 * j as f64 + 1.0) / count - 1.0;
        self.mass += (1.0 - MEMORY) * (1.0 - self.mass);
        for (column, squares) in self.squares.iter_mut().enumerate() {
            let (mut now, mut mean) = ([0.0; 3], [0.0; 2]);
            for j in 0..shape.regimes {
                let n = j * shape.row + column;
                let slope = slopes[n] * units[n];
                self.means[n] += (1.0 - MOMENTUM) * (slope - self.means[n]);
                now = [now[0] + slope, now[1] + slope * rank(j), now[2] + slope * slope];
                mean = [mean[0] + self.means[n], mean[1] + self.means[n] * rank(j)];
            }
            let (now, mut strides) = ([now[0] * now[0], now[1] * now[1], now[2] / count], [0.0; 3]);
            for way in 0..3 {
                squares[way] += (1.0 - MEMORY) * (now[way] - squares[way]);
                strides[way] = rate / (Number::sqrt(squares[way] / self.mass) + 1e-12);
            }
            for j in 0..shape.regimes {
                let n = j * shape.row + column;
                let shared = strides[0] * mean[0] + strides[1] * mean[1] * rank(j);
                values[n] -= units[n] * (shared + OWN_SHARE * strides[2] * self.means[n]);
            }
        }
    }
}
