//! Prediction and update without a branch, so that each lane can hold a belief of its own: for
//! banks, regimes and marginalised particles.

use super::factor::{Correction, Response, absorb};
use super::normal::Normal;
use crate::Number;
use crate::dist::Noise;
use crate::model::local::Factor;
use crate::numeric::Ldl;
use crate::numeric::matrix::{
    Matrix, array, dot, recip_or_zero, recompose, transpose, unrolled, without_missing,
};

impl<S: Number, const D: usize> Normal<S, D> {
    #[inline(always)]
    pub(crate) fn new(mean: [S; D], covariance: &Matrix<S, D, D>) -> Self {
        Self { mean, factor: Factor::of(covariance) }
    }

    #[inline(always)]
    pub(crate) fn covariance(&self) -> Matrix<S, D, D> {
        recompose(&self.lower(), &self.factor.pivots)
    }

    /// `L`, by rows. Its zeros and ones are constants, which the compiler can then fold.
    #[inline(always)]
    pub(crate) fn lower(&self) -> Matrix<S, D, D> {
        array![D, D; i, k => if i > k { self.factor.columns[k][i] } else { S::of(f64::from(i == k)) }]
    }

    /// The law of the `R` entries from `first` on, given those before, about this `mean`.
    #[inline(always)]
    pub(crate) fn block<const R: usize>(&self, first: usize, mean: [S; R]) -> Normal<S, R> {
        let Factor { columns, pivots } = &self.factor;
        let columns = array![R, R; k, i => columns[first + k][first + i]];
        Normal { mean, factor: Factor::new(columns, array![R; k => pivots[first + k]]) }
    }

    /// `L √d`
    #[inline(always)]
    pub(crate) fn root(&self) -> Matrix<S, D, D> {
        let roots = array![D; k => self.factor.pivots[k].sqrt()];
        array![D, D; i, k => if i > k { self.factor.columns[k][i] * roots[k] } else if i == k { roots[k] } else { S::of(0.0) }]
    }

    /// Draws the first `Q` entries.
    #[inline(always)]
    pub(crate) fn sample_leading<const Q: usize>(&self, noise: &mut impl Noise<S>) -> [S; Q] {
        let shocks = array![Q; k => noise.normal() * self.factor.pivots[k].sqrt()];
        let lower = self.lower();
        array![Q; i => self.mean[i] + shocks[i] + dot(&shocks[..i], &lower[i])]
    }

    /// `row L`
    #[inline(always)]
    fn project(&self, row: &[S; D]) -> [S; D] {
        let mut projected = *row;
        for k in 1..D {
            for j in 0..k {
                projected[j] = row[k].mul_add(self.factor.columns[j][k], projected[j]);
            }
        }
        projected
    }

    /// The belief about a vector that has this `mean` and varies as `matrix x` plus `noise`.
    #[inline(always)]
    pub(crate) fn predict_factored<const R: usize>(
        &self,
        mean: [S; R],
        matrix: &Matrix<S, R, D>,
        noise: &Ldl<S, R>,
    ) -> Normal<S, R> {
        // Gram-Schmidt on the rows of [matrix L | noise's L], weighted by both sets of pivots.
        let (mut carried, mut fresh) = (*matrix, noise.lower);
        unrolled!(for i in 0..R {
            carried[i] = self.project(&matrix[i]);
        });
        let mut next = Normal { mean, ..Normal::independent(S::of(0.0)) };
        unrolled!(for j in 0..R {
            let weighted = array![D; k => carried[j][k] * self.factor.pivots[k]];
            let weighted_fresh = array![R; k => fresh[j][k] * noise.pivots[k]];
            let pivot = dot(&weighted, &carried[j]) + dot(&weighted_fresh[..j + 1], &fresh[j]);
            let inverse;
            (next.factor.pivots[j], inverse) = recip_or_zero(pivot, S::of(0.0));

            for i in j + 1..R {
                let share = (dot(&weighted, &carried[i])
                    + dot(&weighted_fresh[..j + 1], &fresh[i]))
                    * inverse;
                next.factor.columns[j][i] = share;
                for k in 0..D {
                    carried[i][k] = (-share).mul_add(carried[j][k], carried[i][k]);
                }
                for k in 0..j + 1 {
                    fresh[i][k] = (-share).mul_add(fresh[j][k], fresh[i][k]);
                }
            }
        });
        next
    }

    /// Conditions on the components of `observation` that are not NaN. It varies about `expected`
    /// as `matrix x` plus `noise`. Returns its log-density.
    #[inline(always)]
    pub(crate) fn update<const P: usize>(
        &mut self,
        observation: &[S; P],
        expected: &[S; P],
        matrix: &Matrix<S, P, D>,
        noise: &Matrix<S, P, P>,
    ) -> S {
        let innovations = array![P; i => observation[i] - expected[i]];
        let correction = self.correct(observation, &innovations, &transpose(matrix), noise);
        self.mean = array![D; j => self.mean[j] + correction.shift[j]];
        correction.log_density(observation)
    }

    /// The same for the covariance, with the mean left to the caller.
    #[inline(always)]
    pub(super) fn correct<const P: usize>(
        &mut self,
        observation: &[S; P],
        innovations: &[S; P],
        columns: &Matrix<S, D, P>,
        noise: &Matrix<S, P, P>,
    ) -> Correction<S, D, P> {
        // A missing component becomes a reading of nothing, with unit noise, that came out zero.
        let (zero, noise) = (S::of(0.0), &Factor::of(&without_missing(noise, observation)));
        let columns =
            &array![D, P; j, p => S::select(observation[p].is_nan(), zero, columns[j][p])];
        let innovations = array![P; p => S::select(observation[p].is_nan(), zero, innovations[p])];
        let (response, data) =
            (Response { columns, projected: false, noise }, (&innovations, &[true; P]));
        absorb::<S, [S; D], [S; P], (), D, P, false>(&mut self.factor, &mut [(); D], response, data)
            .0
    }
}
