//! The mean and covariance of a sampler's result, without sampling.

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

/// By central differences: exact if the result is affine in the draws, and to second order in the
/// mean otherwise.
#[inline(always)]
pub(crate) fn moments_over_noise<S: Number, const N: usize>(
    sample: impl Fn(&mut Probe<S>) -> [S; N],
) -> ([S; N], Matrix<S, N, N>) {
    let mut probe = Probe { chosen: 0, sign: S::of(0.0), seen: 0 };
    let (centre, half) = (sample(&mut probe), S::of(0.5));
    let (mut mean, mut covariance) = (centre, [[S::of(0.0); N]; N]);
    for chosen in 1..probe.seen + 1 {
        let up = sample(&mut Probe { chosen, sign: S::of(1.0), seen: 0 });
        let down = sample(&mut Probe { chosen, sign: S::of(-1.0), seen: 0 });
        let slope = array![N; i => half * (up[i] - down[i])];
        mean = array![N; i => mean[i] + half * ((up[i] - centre[i]) + (down[i] - centre[i]))];
        covariance = array![N, N; i, j => slope[i].mul_add(slope[j], covariance[i][j])];
    }
    (mean, covariance)
}
