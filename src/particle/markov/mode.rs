//! A proposal derived from the model: the Laplace approximation at each particle.

use core::f64::consts::TAU;

use crate::dist::Noise;
use crate::dist::parts::normal_parts;
use crate::model::{GaussianTransition, ObservationDensity, Simulate, Space, StateSpace, Step};
use crate::numeric::matrix::{Matrix, affine, array, dot};
use crate::numeric::{Dual, Ldl, Pruned};
use crate::particle::Proposal;
use crate::{Mask, Number, Real};

/// Proposes from the normal law that fits the top of each particle's posterior, which Newton's
/// method finds with derivatives of the model's own observation density. The transition must be
/// normal. For a linear-Gaussian model this is the optimal proposal.
///
/// Where the observation says little, only the mean is moved, which is much cheaper.
///
/// It follows an outlier or a sharp observation that the bootstrap filter would miss.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Mode {
    iterations: usize,
}

impl Default for Mode {
    fn default() -> Self {
        Self { iterations: 16 }
    }
}

/// The fit, in coordinates where the transition's noise is standard normal.
struct Laplace<S, const D: usize> {
    mean: [S; D],
    root: Matrix<S, D, D>,
    centre: [S; D],
    precision: Ldl<S, D>,
    /// The logarithm of the posterior's height, on the scale where the prior's is 1.
    height: S,
    /// Whether the precision is the identity in every lane.
    is_plain: bool,
}

impl Mode {
    /// Takes at most 16 Newton steps; an ordinary observation needs one or two.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes at most this many steps. Stopping short costs efficiency, never correctness.
    pub fn with_iterations(self, iterations: usize) -> Self {
        Self { iterations }
    }

    #[inline(always)]
    fn fit<M, S: Number, const D: usize>(
        &self,
        model: &M,
        step: &Step<M>,
        (mean, covariance): ([S; D], Matrix<S, D, D>),
    ) -> Laplace<S, D>
    where
        M: ObservationDensity<Real = S::Real, State = [S::Real; D]>,
    {
        const {
            assert!(
                !StateSpace::<M>::HAS_ROTATION,
                "`Mode` cannot propose rotations; use the bootstrap filter, or `Auxiliary(Bootstrap)`"
            );
        }
        let (zero, half, (lower, roots, ..)) = (S::of(0.0), S::of(0.5), normal_parts(covariance));
        let root = array![D, D; i, j => lower[i][j] * roots[j]];
        let identity = Ldl::new(&array![D, D; i, j => S::of(f64::from(i == j))]);
        let mut fit = Laplace {
            mean,
            root,
            centre: [zero; D],
            precision: identity,
            height: S::of(f64::NEG_INFINITY),
            is_plain: true,
        };
        if self.iterations == 0 {
            return fit;
        }
        let (mut value, mut slopes, mut bend) = derivatives(model, step, mean, &root);
        if is_gentle(&slopes, &bend) {
            // Newton's step, to first order in the bend.
            fit.centre = affine(&bend, &slopes, &slopes);
            fit.height = half.mul_add(dot(&fit.centre, &slopes), value);
            return fit;
        }
        fit.is_plain = false;
        let (mut trial, mut stride, mut gain) = ([zero; D], [zero; D], zero);
        for iteration in 1.. {
            let height = value - half * dot(&trial, &trial);
            slopes = array![D; k => slopes[k] - trial[k]];
            // Where the density is not log-concave enough, the prior's curvature stands in.
            let mut precision =
                Ldl::new(&array![D, D; i, j => S::of(f64::from(i == j)) - bend[i][j]]);
            let mut concave = zero.is_finite();
            for pivot in precision.pivots {
                concave = concave & half.less(pivot) & pivot.is_finite();
            }
            precision = Ldl::select(concave, &precision, &identity);
            let newton = precision.solve(&slopes);
            let better = fit.height.less_or_equal(height) & dot(&newton, &slopes).is_finite();

            fit.centre = array![D; k => S::select(better, trial[k], fit.centre[k])];
            fit.precision = Ldl::select(better, &precision, &fit.precision);
            fit.height = S::select(better, height, fit.height);
            stride = array![D; k => S::select(better, newton[k], half * stride[k])];
            gain = S::select(better, dot(&newton, &slopes), half * gain);
            if gain.less(S::of(0.1)).all() || iteration == self.iterations {
                break;
            }
            trial = array![D; k => fit.centre[k] + stride[k]];
            (value, slopes, bend) = derivatives(model, step, affine(&root, &trial, &mean), &root);
        }
        // A last short step needs no check.
        let short = gain.less(S::of(1.0));
        fit.centre = array![D; k => fit.centre[k] + S::select(short, stride[k], zero)];
        fit.height += S::select(short, half * gain, zero);
        fit
    }
}

/// The observation's log-density at `state`, and its derivatives along the columns of the lower
/// triangular `axes`.
#[inline(always)]
fn derivatives<M, S: Number, const D: usize>(
    model: &M,
    step: &Step<M>,
    state: [S; D],
    axes: &Matrix<S, D, D>,
) -> (S, [S; D], Matrix<S, D, D>)
where
    M: ObservationDensity<Real = S::Real, State = [S::Real; D]>,
{
    let mut point = [Dual::<Dual<Pruned<S>, D>, D>::of(0.0); D];
    for i in 0..D {
        point[i].value.value = Pruned::new(state[i]);
        for j in 0..i + 1 {
            let slope = Pruned::new(axes[i][j]);
            (point[i].value.slopes[j], point[i].slopes[j].value) = (slope, slope);
        }
    }
    let log = model.observation_log_density(step, point);
    let bend = array![D, D; i, j => log.slopes[i.max(j)].slopes[i.min(j)].value];
    (log.value.value.value, array![D; k => log.value.slopes[k].value], bend)
}

/// Whether the density is so gentle that the transition's own width will do, which spares a
/// factorisation, its roots and its logarithms. A bend of 0.4 then costs a twentieth of the
/// effective size. One that all lanes share may be a linear model's, where the full fit is exact.
#[inline(always)]
fn is_gentle<S: Number, const D: usize>(slopes: &[S; D], bend: &Matrix<S, D, D>) -> bool {
    let (mut size, mut trace) = (S::of(-0.0), S::of(-0.0));
    for k in 0..D {
        (size, trace) = (size + dot(&bend[k], &bend[k]), trace + bend[k][k]);
    }
    let is_shared = size.equals(S::splat(S::first_value(size))).all();
    // A proposal that is too narrow costs far more than one that is too wide.
    let is_flat = size.less(S::of(0.4 * 0.4)) & trace.less(S::of(0.15));
    (is_flat & dot(slopes, slopes).less(S::of(1.5))).all() && !is_shared
}

impl<S: Number, const D: usize> Laplace<S, D> {
    #[inline(always)]
    fn sample<G: Space>(&self, noise: &mut impl Noise<S>) -> ([S; D], S) {
        let shocks = array![D; _k => noise.normal()];
        let (mut offset, mut twice) = (shocks, dot(&shocks, &shocks));
        if !self.is_plain {
            offset = array![D; k => shocks[k] * self.precision.inverse_pivots[k].sqrt()];
            for i in (0..D).rev() {
                for j in i + 1..D {
                    offset[i] = (-self.precision.lower[j][i]).mul_add(offset[j], offset[i]);
                }
            }
            twice -= self.precision.ln_determinant();
        }
        let point = array![D; k => offset[k] + self.centre[k]];
        twice -= dot(&point, &point);
        let mut gain = S::of(0.5) * twice;
        if const { G::HAS_ANGLE } {
            for d in 0..D {
                if G::domain(d).is_periodic() {
                    gain += self.gain_of_other_turns(d, &point, &offset);
                }
            }
        }
        (affine(&self.root, &point, &self.mean), gain)
    }

    /// Both laws also reach the same angle `d` after whole turns. That counts where the transition
    /// is wide, for the proposal then covers only one of its turns.
    #[inline(always)]
    fn gain_of_other_turns(&self, d: usize, point: &[S; D], offset: &[S; D]) -> S {
        let mut turn = [S::of(0.0); D];
        for i in d..D {
            let rest = S::of(if i == d { TAU } else { 0.0 }) - dot(&turn[..i], &self.root[i]);
            turn[i] = S::select(rest.equals(S::of(0.0)), rest, rest / self.root[i][i]);
        }
        let pull = affine(&self.precision.matrix(), &turn, &[S::of(0.0); D]);
        ln_sum_over_turns(dot(&turn, point), dot(&turn, &turn))
            - ln_sum_over_turns(dot(&pull, offset), dot(&pull, &turn))
    }
}

/// `ln Σ exp(-k slope - k² curvature / 2)`, over whole `k`. Zero if the curvature is not finite.
#[inline(always)]
fn ln_sum_over_turns<S: Number>(slope: S, curvature: S) -> S {
    let (zero, half) = (S::of(0.0), S::of(0.5));
    let counts = half.mul_add(curvature, -slope.abs()).less(S::of(20.0));
    if !counts.any() {
        return zero;
    }
    let (nearest, mut sum) = ((half - slope / curvature).floor(), zero);
    let top = -nearest * (half * nearest).mul_add(curvature, slope);
    for k in -3..4 {
        let k = nearest + S::of(k.into());
        sum += (-k * (half * k).mul_add(curvature, slope) - top).exp();
    }
    // Where seven terms are too few, the sum is its integral.
    let integral = half * (slope * slope / curvature + (S::of(TAU) / curvature).ln());
    S::select(counts, S::select(curvature.less(S::of(2.0)), integral, top + sum.ln()), zero)
}

#[diagnostic::do_not_recommend]
impl<M, T: Real, const D: usize, const P: usize> Proposal<M> for Mode
where
    M: Simulate<Real = T, State = [T; D], Observation = [T; P]>
        + ObservationDensity
        + GaussianTransition,
{
    const IS_ROUGH: bool = false;

    fn settings_hash(&self) -> u64 {
        self.iterations as u64
    }

    #[inline(always)]
    fn propose<S: Number<Real = T>>(
        &self,
        model: &M,
        step: &Step<M>,
        state: [S; D],
        observation: [S; P],
        noise: &mut impl Noise<S>,
    ) -> ([S; D], S) {
        self.fit(model, step, model.next_law(step, state, observation))
            .sample::<StateSpace<M>>(noise)
    }

    #[inline(always)]
    fn propose_initial<S: Number<Real = T>>(
        &self,
        model: &M,
        step: &Step<M>,
        noise: &mut impl Noise<S>,
    ) -> ([S; D], S) {
        let Some(law) = model.gaussian_initial(step) else {
            return (model.sample_initial(step, noise), S::of(0.0));
        };
        let mean = array![D; i => S::splat(law.mean[i])];
        self.fit(model, step, (mean, array![D, D; i, j => S::splat(law.covariance[i][j])]))
            .sample::<StateSpace<M>>(noise)
    }

    #[inline(always)]
    fn look_ahead<S: Number<Real = T>>(
        &self,
        model: &M,
        step: &Step<M>,
        state: [S; D],
        observation: [S; P],
    ) -> S {
        let fit = self.fit(model, step, model.next_law(step, state, observation));
        fit.precision.ln_determinant().mul_add(S::of(-0.5), fit.height)
    }
}
