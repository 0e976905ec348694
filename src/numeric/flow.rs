//! One step of a nonlinear system in continuous time, with its slopes and its noise.
//!
//! A substep is one of the classical Runge-Kutta method while the system is slow beside it, and
//! otherwise one of the exponential Rosenbrock method `exprb32` (Hochbruck, Ostermann and
//! Schweitzer, 2009), which is stable at any width and exact for linear rates. One that misses its
//! tolerance is halved. The noise is that of the system linearised along the path.
//!
//! Lanes share their substeps, so the hardest of them sets the width.

use super::continuous::discretise;
use super::matrix::{Matrix, add_product, affine, all_finite, array, mirrored, product, transpose};
use super::{Mask, Number, Real};

/// A substep's estimated error over its change. The estimates are an order below the results.
const TOLERANCE: f64 = 1e-3;
/// The width times the fastest rate up to which Runge-Kutta's slopes hold to 2 × 10⁻⁵.
const SLOW: f64 = 0.3;
/// Halving this often is cheaper than a matrix exponential.
const CHEAP_HALVINGS: u32 = 2;
/// With this many slow substeps to a step, what still misses the tolerance is a jump in the rates.
/// No width would cure that, so it passes.
const FINE: u64 = 64;
/// The bound on a step's work: substeps tried, whether they are kept or not.
const ATTEMPTS: u32 = 1024;
/// 64 substeps of this many halvings still count in a `u64`.
const HALVINGS: u32 = 56;

/// Names one of a model's flows.
#[derive(Clone, Copy, Debug)]
pub struct Nth<const K: usize>;

/// A model's `K`th flow: `N` states, `M` sources of noise, and `C` values that hold during a step.
pub trait Rates<const K: usize, const N: usize, const M: usize, const C: usize> {
    /// The entries of the Jacobian that may be other than zero.
    const PATTERN: Matrix<bool, N, N>;
    /// The rows that are entries of a unit quaternion.
    const TURNS: [bool; N];
    /// The substeps that the declaration states.
    const SUBSTEPS: u64;

    /// The rates and their Jacobian.
    fn rates<S: Number>(&self, x: [S; N], held: [S; C]) -> ([S; N], Matrix<S, N, N>);

    /// A column for each source of noise, and its variance in a unit of time.
    fn noise<S: Number>(&self, x: [S; N], held: [S; C]) -> (Matrix<S, N, M>, [S; M]);
}

/// Where the states end, their slopes in where they began, and the covariance of the noise.
type Passage<S, const N: usize> = ([S; N], Matrix<S, N, N>, Matrix<S, N, N>);

/// All three are NaN if the work that is allowed does not reach the tolerance.
#[inline(always)]
pub fn flow<F, S: Number, const K: usize, const N: usize, const M: usize, const C: usize>(
    (model, _): (&F, Nth<K>),
    start: [S; N],
    held: [S; C],
    duration: S,
) -> Passage<S, N>
where
    F: Rates<K, N, M, C>,
{
    let system = System::<F, S, K, N, M, C> { model, held };
    let mut here = system.at(start);
    // A lane that is NaN already must not hold up the others.
    let counts = all_finite(&start) & all_finite(&here.rates) & duration.is_finite();
    let (mut slopes, mut covariance) = (identity(), [[S::of(0.0); N]; N]);
    let (mut width, mut halvings, mut done) = (duration / S::of(F::SUBSTEPS as f64), 0, 0u64);
    for _ in 0..ATTEMPTS {
        let pace = here.squared_pace * width * width;
        let is_fast = (counts & S::of(SLOW * SLOW).less(pace)).any();
        let is_stiff = S::of(SLOW * SLOW * f64::from(1 << (2 * CHEAP_HALVINGS))).less(pace);
        let mut attempt = None;
        if !is_fast {
            attempt = Some(system.runge_kutta(&here, width));
        } else if halvings >= CHEAP_HALVINGS || (counts & is_stiff).any() {
            attempt = Some(system.exponential(&here, width));
        }
        let is_fine = !is_fast && F::SUBSTEPS << halvings >= FINE;
        let limit = S::of(if is_fine { f64::INFINITY } else { 1.0 });
        match attempt {
            Some(Substep { end, slopes: own, noise, error })
                if !(counts & !error.less(limit)).any() =>
            {
                if done == 0 {
                    (slopes, covariance) = (own, noise);
                } else {
                    slopes = product(&own, &slopes);
                    if M > 0 {
                        let carried = product(&own, &covariance);
                        covariance = add_product(&noise, &carried, &transpose(&own));
                    }
                }
                (here, done) = (end, done + (1 << (HALVINGS - halvings)));
                if done == F::SUBSTEPS << HALVINGS {
                    return (here.x, slopes, mirrored(covariance));
                }
                // Doubling the width multiplies the estimate by 8 at most.
                let is_easy = !(counts & S::of(0.125).less(error)).any();
                if halvings > 0 && is_easy && done.trailing_zeros() > HALVINGS - halvings {
                    (width, halvings) = (width + width, halvings - 1);
                }
            }
            _ if halvings < HALVINGS => (width, halvings) = (width * S::of(0.5), halvings + 1),
            _ => break,
        }
    }
    let failed = [S::of(f64::NAN); N];
    (failed, [failed; N], [failed; N])
}

#[inline(always)]
fn identity<S: Number, const N: usize>() -> Matrix<S, N, N> {
    array![N, N; i, j => S::of(f64::from(i == j))]
}

#[derive(Clone, Copy)]
struct Point<S, const N: usize> {
    x: [S; N],
    rates: [S; N],
    jacobian: Matrix<S, N, N>,
    /// About the square of the largest eigenvalue, whatever the states' units.
    squared_pace: S,
}

struct Substep<S, const N: usize> {
    end: Point<S, N>,
    slopes: Matrix<S, N, N>,
    noise: Matrix<S, N, N>,
    /// As a share of the tolerance. It is not finite if the substep is of no use.
    error: S,
}

struct System<'a, F, S, const K: usize, const N: usize, const M: usize, const C: usize> {
    model: &'a F,
    held: [S; C],
}

impl<F, S: Number, const K: usize, const N: usize, const M: usize, const C: usize>
    System<'_, F, S, K, N, M, C>
where
    F: Rates<K, N, M, C>,
{
    #[inline(always)]
    fn at(&self, x: [S; N]) -> Point<S, N> {
        let (rates, jacobian) = self.model.rates(x, self.held);
        let mut squared_pace = S::of(0.0);
        for i in 0..N {
            let mut loops = S::of(0.0);
            for j in 0..N {
                if F::PATTERN[i][j] && F::PATTERN[j][i] {
                    loops += (jacobian[i][j] * jacobian[j][i]).abs();
                }
            }
            // A root has no slope at zero, and still has a path from there.
            squared_pace = squared_pace.at_least(S::select(loops.is_finite(), loops, S::of(0.0)));
        }
        Point { x, rates, jacobian, squared_pace }
    }

    /// `jacobian * columns`
    #[inline(always)]
    fn apply<const L: usize>(
        jacobian: &Matrix<S, N, N>,
        columns: &Matrix<S, N, L>,
    ) -> Matrix<S, N, L> {
        let mut sum = [[S::of(-0.0); L]; N];
        for i in 0..N {
            for k in 0..N {
                if F::PATTERN[i][k] {
                    sum[i] = array![L; j => jacobian[i][k].mul_add(columns[k][j], sum[i][j])];
                }
            }
        }
        sum
    }

    /// The next stage, `reach` along the rates of the one `before`, and the slopes of its rates.
    #[inline(always)]
    fn stage(
        &self,
        from: &Point<S, N>,
        (before, slopes): (&Point<S, N>, &Matrix<S, N, N>),
        reach: S,
    ) -> (Point<S, N>, Matrix<S, N, N>) {
        let point = self.at(array![N; i => before.rates[i].mul_add(reach, from.x[i])]);
        let bent = Self::apply(&point.jacobian, slopes);
        (point, array![N, N; i, j => bent[i][j].mul_add(reach, point.jacobian[i][j])])
    }

    #[inline(always)]
    fn runge_kutta(&self, from: &Point<S, N>, width: S) -> Substep<S, N> {
        let (half, sixth, two) = (width * S::of(0.5), width * S::of(1.0 / 6.0), S::of(2.0));
        let (second, b) = self.stage(from, (from, &from.jacobian), half);
        let (third, c) = self.stage(from, (&second, &b), half);
        let (fourth, d) = self.stage(from, (&third, &c), width);
        let end = self.at(array![N; i => {
            let sum = (second.rates[i] + third.rates[i]).mul_add(two, from.rates[i] + fourth.rates[i]);
            sum.mul_add(sixth, from.x[i])
        }]);
        let slopes = array![N, N; i, j => {
            let sum = (b[i][j] + c[i][j]).mul_add(two, from.jacobian[i][j] + d[i][j]);
            sum.mul_add(sixth, S::of(f64::from(i == j)))
        }];
        // The rates at the end, in place of the last stage's, make a method of third order.
        let errors = array![N; i => (fourth.rates[i] - end.rates[i]) * sixth];
        let changes = array![N; i => from.rates[i].abs().at_least(end.rates[i].abs()) * width];
        let pace = third.squared_pace.at_least(end.squared_pace) * half * half;
        let error = S::select(
            S::of(SLOW * SLOW).less(pace),
            S::of(f64::INFINITY),
            share_of_tolerance(&errors, &changes, &end.x),
        );
        Substep { end, slopes, noise: self.short_noise(&third, width), error }
    }

    /// The noise of a slow substep, by Gauss-Legendre quadrature. That is a sum of squares, and
    /// exact for up to three integrators in a chain.
    #[inline(always)]
    fn short_noise(&self, middle: &Point<S, N>, width: S) -> Matrix<S, N, N> {
        const NODES: [(f64, f64); 3] = [
            (0.112_701_665_379_258_3, 5.0 / 18.0),
            (0.5, 8.0 / 18.0),
            (0.887_298_334_620_741_7, 5.0 / 18.0),
        ];
        let (columns, variances) = self.model.noise(middle.x, self.held);
        let once = Self::apply(&middle.jacobian, &columns);
        let twice = Self::apply(&middle.jacobian, &once);
        let thrice = Self::apply(&middle.jacobian, &twice);
        let mut sum = [[S::of(0.0); N]; N];
        for (node, weight) in NODES {
            let [a, b, c] =
                [width * S::of(node), width * S::of(node / 2.0), width * S::of(node / 3.0)];
            let carried = array![N, M; i, k => {
                thrice[i][k].mul_add(c, twice[i][k]).mul_add(b, once[i][k]).mul_add(a, columns[i][k])
            }];
            let weighted =
                array![M, N; k, i => carried[i][k] * (variances[k] * width * S::of(weight))];
            sum = add_product(&sum, &carried, &weighted);
        }
        sum
    }

    #[cold]
    #[inline(never)]
    fn exponential(&self, from: &Point<S, N>, width: S) -> Substep<S, N> {
        let (zeros, jacobian) = ([S::of(0.0); N], finite_or_zero(&from.jacobian));
        let [over_third, third, _] = linear_step(jacobian, [zeros; N], width * S::of(1.0 / 3.0));
        let first = affine(&third, &from.rates, &zeros);
        let shift = affine(&over_third, &affine(&over_third, &first, &first), &first);
        let linear = self.at(array![N; i => from.x[i] + shift[i]]);
        // The integral over a third stands for `2 h φ₃(h J)`, with its limits for slow and fast modes.
        let correction = affine(&third, &remainder(from, &jacobian, &linear), &zeros);
        let end = self.at(array![N; i => linear.x[i] + correction[i]]);
        // A slow mode errs by less than its correction. For a fast one that is a step of Newton's
        // method, and it errs by about the next such step.
        let slow = affine(&over_third, &correction, &zeros);
        let next = affine(&third, &remainder(from, &jacobian, &end), &zeros);
        let errors = array![N; i => slow[i].abs() + (next[i] - correction[i]).abs()];
        let mut error = share_of_tolerance(&errors, &shift, &end.x);
        // The noise of a rotation turns with it, which one matrix cannot follow far.
        for i in 0..N {
            if M > 0 && F::TURNS[i] {
                error = error.at_least((from.rates[i] * width * S::of(2.0 / SLOW)).powi(4));
            }
        }

        let middle = self.at(array![N; i => (from.x[i] + end.x[i]) * S::of(0.5)]);
        let (columns, variances) = self.model.noise(middle.x, self.held);
        let intensity = product(&columns, &array![M, N; k, i => columns[i][k] * variances[k]]);
        let [slopes, _, noise] = linear_step(finite_or_zero(&middle.jacobian), intensity, width);
        Substep { end, slopes, noise, error }
    }
}

/// What the rates at `point` have beyond their line through `from`.
fn remainder<S: Number, const N: usize>(
    from: &Point<S, N>,
    jacobian: &Matrix<S, N, N>,
    point: &Point<S, N>,
) -> [S; N] {
    let line = affine(jacobian, &array![N; i => point.x[i] - from.x[i]], &from.rates);
    array![N; i => {
        // At rest, fast rates cancel, and what is left of them is rounding.
        let size = (0..N).fold(S::of(0.0), |sum, j| sum + (jacobian[i][j] * from.x[j]).abs());
        let gap = point.rates[i] - line[i];
        S::select(gap.abs().less(size * rounding()), S::of(0.0), gap)
    }]
}

#[inline(never)]
fn linear_step<S: Number, const N: usize>(
    matrix: Matrix<S, N, N>,
    intensity: Matrix<S, N, N>,
    duration: S,
) -> [Matrix<S, N, N>; 3] {
    discretise(matrix, intensity, duration)
}

#[inline(always)]
fn rounding<S: Number>() -> S {
    S::splat(S::Real::EPSILON) * S::of(16.0)
}

#[inline(always)]
fn finite_or_zero<S: Number, const N: usize>(matrix: &Matrix<S, N, N>) -> Matrix<S, N, N> {
    array![N, N; i, j => S::select(matrix[i][j].is_finite(), matrix[i][j], S::of(0.0))]
}

/// The largest of the `errors` over what is allowed. Rounding is always allowed: a state's own,
/// and for a state at zero, that of the others.
#[inline(always)]
fn share_of_tolerance<S: Number, const N: usize>(
    errors: &[S; N],
    changes: &[S; N],
    x: &[S; N],
) -> S {
    let epsilon = S::splat(S::Real::EPSILON);
    let (mut floor, mut share) = (S::splat(S::Real::MIN_POSITIVE), S::of(0.0));
    for value in x {
        floor = floor.at_least(value.abs() * epsilon);
    }
    for i in 0..N {
        let least = x[i].abs().mul_add(rounding(), floor);
        share =
            share.maximum_with(errors[i].abs() / changes[i].abs().mul_add(S::of(TOLERANCE), least));
    }
    S::select(all_finite(x), share, S::of(f64::INFINITY))
}
