//! A block as its regression on sigma points.
//!
//! The points are offsets from the mean, and so are the results, which keeps their digits far from
//! zero. Slopes are along the belief's columns, as the kernels want them.

use super::sampler::{Sampler, apart, around, probe};
use crate::kalman::arithmetic::covariance::noise_matrix;
use crate::kalman::arithmetic::dense::sum_of_squares;
use crate::kalman::arithmetic::normal::Normal;
use crate::model::local::{Factor, Local, LocalLaw};
use crate::model::{Domain, Space};
use crate::numeric::matrix::{Matrix, array};
use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Number, Real, SimdLevel};

/// The squared number of deviations at which the points lie. Each pair has its inverse for weight.
#[inline(always)]
const fn spread(states: usize) -> f64 {
    if states > 3 { states as f64 } else { 3.0 }
}

/// How far the points lie along each column. They stay well within a half turn of the mean, and
/// within any bounds that it is within.
#[inline(always)]
fn reaches<X: Space, S: Real, const D: usize>(belief: &Normal<S, D>) -> [S; D] {
    let mut reaches = array![D; k => (S::of(spread(D)) * belief.factor.pivots[k]).sqrt()];
    if const { !X::FLAT } {
        for k in 0..D {
            for i in (k..D).filter(|&i| X::domain(i) != Domain::Real) {
                let lean = belief.factor.columns[k][i].abs();
                if lean * reaches[k] > S::of(1.5) {
                    reaches[k] = S::of(1.5) / lean;
                }
            }
        }
    }
    for &(i, low, high) in X::BOUNDS {
        let room =
            S::of(0.99) * (belief.mean[i] - S::of(low)).at_most(S::of(high) - belief.mean[i]);
        for k in (0..=i).filter(|_| room > S::zero()) {
            reaches[k] = reaches[k].at_most(room / belief.factor.columns[k][i].abs());
        }
    }
    reaches
}

/// The slope and the bend through the results at two points that are `reach` to either side.
#[inline(always)]
fn slope_and_bend<S: Number>(up: S, down: S, reach: S) -> (S, S) {
    let scale = S::select(S::of(0.0).less(reach), S::of(0.5) / reach, S::of(0.0));
    ((up - down) * scale, (up + down) * S::of(0.5))
}

/// A block's mean, its slopes along the belief's columns, and the covariance that those leave.
#[derive(Clone, Copy, Debug)]
pub struct Regression<S, const R: usize, const D: usize> {
    pub(in crate::kalman) mean: [S; R],
    pub(in crate::kalman) slopes: Matrix<S, D, R>,
    pub(in crate::kalman) noise: Matrix<S, R, R>,
}

impl<S: Real, const R: usize, const D: usize> Regression<S, R, D> {
    fn factored(&self) -> LocalLaw<S, R, D> {
        Local::new(self.mean, self.slopes, Factor::of(&self.noise))
    }
}

/// Adds to the `noise` what the line leaves unexplained, as a sum of squares.
#[inline(always)]
fn regression<Y: Space, S: Real, const D: usize, const R: usize>(
    centre: [S; R],
    (slopes, bends): (Matrix<S, D, R>, &Matrix<S, D, R>),
    noise: &Matrix<S, R, R>,
) -> Regression<S, R, D> {
    // Measuring each bend from this share of the mean's shift takes in the central point's term.
    let lean = S::of(match D {
        1 => 0.550_510_257_216_821_9,
        2 => 0.633_974_596_215_561_4,
        _ => 1.0,
    });
    let (share, mut shift) = (S::of(1.0 / spread(D)), [S::of(-0.0); R]);
    for bend in bends {
        shift = array![R; i => bend[i].mul_add(share, shift[i])];
    }
    let rest = sum_of_squares(&array![D, R; k, i => bends[k][i] - lean * shift[i]], &[share; D]);
    Regression {
        mean: Y::plus(&centre, &shift),
        slopes,
        noise: array![R, R; i, j => noise[i][j] + rest[i][j]],
    }
}

/// The weighted mean of a covariance over the points, given its sum over all but the central one.
#[inline(always)]
fn averaged<S: Real, const D: usize, const R: usize>(
    own: &Matrix<S, R, R>,
    others: &Matrix<S, R, R>,
) -> Matrix<S, R, R> {
    let (rest, share) = (S::of(1.0 - D as f64 / spread(D)), S::of(0.5 / spread(D)));
    array![R, R; i, j => rest * own[i][j] + share * others[i][j]]
}

/// For a derived law, whose noise needs no points of its own.
#[inline(never)]
pub(super) fn across_lanes<F: Sampler<S, D, R>, S: Real, const D: usize, const R: usize>(
    sampler: &F,
    level: SimdLevel,
    belief: &Normal<S, D>,
) -> LocalLaw<S, R, D> {
    regress(sampler, level, belief).factored()
}

#[inline(never)]
pub(super) fn regress<F: Sampler<S, D, R>, S: Real, const D: usize, const R: usize>(
    sampler: &F,
    level: SimdLevel,
    belief: &Normal<S, D>,
) -> Regression<S, R, D> {
    let noise_at = |state| noise_matrix(&sampler.law(state).noise, F::NOISE_IS_DIAGONAL);
    let (reaches, mut noise) = (reaches::<F::From, S, D>(belief), noise_at(belief.mean));
    if const { F::NOISE_VARIES } {
        let mut sum = [[S::zero(); R]; R];
        for (k, sign) in (0..D).flat_map(|k| [(k, S::one()), (k, -S::one())]) {
            let offset = array![D; i => sign * reaches[k] * belief.factor.columns[k][i]];
            let there = noise_at(F::From::plus(&belief.mean, &offset));
            sum = array![R, R; i, j => sum[i][j] + there[i][j]];
        }
        noise = averaged::<S, D, R>(&noise, &sum);
    }
    dispatch!(level, I => in_lanes::<F, S, I, D, R>(sampler, belief, &reaches, &noise))
}

/// Each lane takes one column.
#[inline(always)]
fn in_lanes<F: Sampler<T, D, R>, T: Real, I: Isa, const D: usize, const R: usize>(
    sampler: &F,
    belief: &Normal<T, D>,
    reaches: &[T; D],
    noise: &Matrix<T, R, R>,
) -> Regression<T, R, D> {
    let (zero, mut centre) = (Lanes::<T, I>::of(0.0), [T::zero(); R]);
    let (mut slopes, mut bends) = ([centre; D], [centre; D]);
    for block in 0..D.div_ceil(T::LANES) {
        let (first, mut reach, mut offsets) = (block * T::LANES, zero, [zero; D]);
        let count = T::LANES.min(D - first);
        reach.as_mut_slice()[..count].copy_from_slice(&reaches[first..first + count]);
        for i in 0..D {
            for lane in 0..count {
                offsets[i].as_mut_slice()[lane] = belief.factor.columns[first + lane][i];
            }
            offsets[i] *= reach;
        }
        let (mut up, mut down) = ([zero; R], [zero; R]);
        for _ in 0..2 {
            up = down;
            (centre, down) = apart::<F::To, _, R>(
                &sampler.mean(around::<F::From, _, D>(&belief.mean, &offsets)),
            );
            for offset in &mut offsets {
                *offset = -*offset;
            }
        }
        for i in 0..R {
            let (slope, bend) = slope_and_bend(up[i], down[i], reach);
            for lane in 0..count {
                (slopes[first + lane][i], bends[first + lane][i]) =
                    (slope.as_slice()[lane], bend.as_slice()[lane]);
            }
        }
    }
    regression::<F::To, T, D, R>(centre, (slopes, &bends), noise)
}

/// For any sampler: its noise is probed at each point.
#[inline(never)]
pub(super) fn one_by_one<F: Sampler<S, D, R>, S: Real, const D: usize, const R: usize>(
    sampler: &F,
    belief: &Normal<S, D>,
) -> LocalLaw<S, R, D> {
    let at = |offset: [S; D]| {
        let state = around::<F::From, S, D>(&belief.mean, &offset);
        probe::<F::To, S, R>(|noise| sampler.sample(state, noise))
    };
    let (reaches, (centre, base, own)) = (reaches::<F::From, S, D>(belief), at([S::zero(); D]));
    let (mut slopes, mut bends, mut sum) = ([base; D], [base; D], [[S::zero(); R]; R]);
    for (k, column) in belief.factor.columns.iter().enumerate() {
        let [(_, up, above), (_, down, below)] =
            [reaches[k], -reaches[k]].map(|reach| at(column.map(|x| x * reach)));
        for i in 0..R {
            (slopes[k][i], bends[k][i]) =
                slope_and_bend(up[i] - base[i], down[i] - base[i], reaches[k]);
        }
        sum = array![R, R; i, j => sum[i][j] + (above[i][j] + below[i][j])];
    }
    regression::<F::To, S, D, R>(
        F::To::plus(&centre, &base),
        (slopes, &bends),
        &averaged::<S, D, R>(&own, &sum),
    )
    .factored()
}
