//! The mean and covariance of a sampler's result, without sampling. This is the one fallback for a
//! block that has no derived law.

use super::{Distribution, Noise};
use crate::Number;
use crate::numeric::matrix::{Matrix, array};

/// Answers every draw with its mean, except one, which it moves by a standard deviation.
pub(crate) struct Probe<S> {
    chosen: usize,
    sign: S,
    seen: usize,
}

impl<S: Number> Probe<S> {
    /// Moves the `chosen` draw, counting from 1, by `sign` deviations.
    #[inline(always)]
    pub fn new(chosen: usize, sign: S) -> Self {
        Self { chosen, sign, seen: 0 }
    }

    /// How many draws it has answered.
    #[inline(always)]
    pub fn draws(&self) -> usize {
        self.seen
    }

    #[inline(always)]
    fn answer(&mut self, mean: S, variance: S) -> S {
        self.seen += 1;
        if self.seen == self.chosen { variance.sqrt().mul_add(self.sign, mean) } else { mean }
    }
}

impl<S: Number> Noise<S> for Probe<S> {
    const RANDOM: bool = false;

    #[inline(always)]
    fn normal(&mut self) -> S {
        self.answer(S::of(0.0), S::of(1.0))
    }

    #[inline(always)]
    fn uniform(&mut self) -> S {
        self.answer(S::of(0.5), S::of(1.0 / 12.0))
    }

    #[inline(always)]
    fn draw(&mut self, distribution: &impl Distribution<S>) -> S {
        self.answer(distribution.mean(), distribution.variance())
    }
}

/// Those of a sampler whose results can be subtracted.
#[inline(always)]
pub(crate) fn moments_over_noise<S: Number, const N: usize>(
    sample: impl Fn(&mut Probe<S>) -> [S; N],
) -> ([S; N], Matrix<S, N, N>) {
    let mut idle = Probe::new(0, S::of(0.0));
    let centre = sample(&mut idle);
    central_differences(
        centre,
        idle.draws(),
        #[inline(always)]
        |chosen, sign| sample(&mut Probe::new(chosen, sign)),
    )
}

/// From the result with no draw `moved`, and with each one moved either way. Exact if the result is
/// affine in the draws, and to second order in the mean otherwise.
#[inline(always)]
pub(crate) fn central_differences<S: Number, const N: usize>(
    centre: [S; N],
    draws: usize,
    moved: impl Fn(usize, S) -> [S; N],
) -> ([S; N], Matrix<S, N, N>) {
    let (mut mean, mut covariance, half) = (centre, [[S::of(0.0); N]; N], S::of(0.5));
    for chosen in 1..draws + 1 {
        let (up, down) = (moved(chosen, S::of(1.0)), moved(chosen, S::of(-1.0)));
        let slope = array![N; i => half * (up[i] - down[i])];
        mean = array![N; i => mean[i] + half * ((up[i] - centre[i]) + (down[i] - centre[i]))];
        covariance = array![N, N; i, j => slope[i].mul_add(slope[j], covariance[i][j])];
    }
    (mean, covariance)
}
