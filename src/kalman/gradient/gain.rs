//! What an update does to a covariance, whatever the readings' values, and its adjoint.

use alloc::boxed::Box;

use super::law::Law;
use super::products::{Matrix, add_scaled, applied, combined, times, transpose_times};
use crate::Number;
use crate::dist::HALF_LN_TAU;
use crate::numeric::Ldl;
use crate::numeric::matrix::{array, mirrored, transpose};

type S = f64;

/// Collapsing loses the square of the ratio of signal to noise, and so is kept below this one.
const COLLAPSE_LIMIT: f64 = 1e4;
/// An innovation's variance must be this share of the terms that it is a difference of.
const LEAST_SHARE: f64 = 1e-10;

/// With `S` the innovations' covariance and `H` the Jacobian. A missing reading has zeros throughout.
#[derive(Clone)]
pub(super) struct Gain<const D: usize, const P: usize> {
    pub rows: Matrix<D, P>,
    pub posterior: Matrix<D, D>,
    /// `Hᵀ S⁻¹ H`
    information: Matrix<D, D>,
    /// The determinant of `S` is the product of these.
    pivots: ([f64; P], [f64; D]),
    /// The inverse of each reading's noise, if they were collapsed.
    weights: Option<[f64; P]>,
    /// Otherwise `W` and `S⁻¹ = Wᵀ W`.
    joint: Option<Box<[Matrix<P, P>; 2]>>,
}

impl<const D: usize, const P: usize> Gain<D, P> {
    pub fn blank() -> Self {
        let (square, pivots) = ([[0.0; D]; D], ([1.0; P], [1.0; D]));
        let rows = [[0.0; P]; D];
        Self { rows, posterior: square, information: square, pivots, weights: None, joint: None }
    }

    /// `None` if it would lose digits, where the `prior` came from terms as large as `scales`.
    #[inline]
    pub fn compute(
        &mut self,
        (prior, scales): (&Matrix<D, D>, &[f64; D]),
        (law, seen): (&Law<P, D>, &[bool; P]),
        may_collapse: bool,
    ) -> Option<()> {
        if P > D + 1 && may_collapse && self.collapse(prior, law, seen).is_some() {
            return Some(());
        }
        (self.weights, self.pivots) = (None, ([1.0; P], [1.0; D]));
        let (cross, mut rest) = law.spread(prior);
        let [root, inverse] = &mut **self.joint.get_or_insert_with(|| Box::new([[[0.0; P]; P]; 2]));
        *root = array![P, P; p, q => f64::from(p == q && seen[p])];
        let sizes =
            combined([0.0; P], &array![D, P; k, p => Number::powi(law.columns[k][p], 2)], scales);
        for p in (0..P).filter(|&p| seen[p]) {
            let (row, own, pivot) = (rest[p], root[p], rest[p][p]);
            if !(pivot > LEAST_SHARE * (sizes[p] + law.variances[p])) {
                return None;
            }
            let reciprocal = pivot.recip();
            for q in (p + 1..P).filter(|&q| seen[q]) {
                add_scaled(&mut rest[q], -row[q] * reciprocal, &row);
                add_scaled(&mut root[q], -row[q] * reciprocal, &own);
            }
            let scale = Number::sqrt(pivot) * reciprocal;
            (root[p], self.pivots.0[p]) = (own.map(|entry| entry * scale), pivot);
        }
        let whitened = times(root, &cross);
        let explained: Matrix<D, D> = transpose_times(&whitened, &whitened);
        self.posterior = array![D, D; i, j => prior[i][j] - explained[i][j]];
        (self.rows, *inverse) =
            (transpose(&transpose_times(root, &whitened)), transpose_times(root, root));
        self.information = times(&law.columns, &transpose(&times(&law.columns, inverse)));
        Some(())
    }

    /// Takes many readings with independent noise through as many sums as there are states
    /// (Jungbacker and Koopman, 2015), so that the cost is linear in their number.
    #[inline]
    fn collapse(&mut self, prior: &Matrix<D, D>, law: &Law<P, D>, seen: &[bool; P]) -> Option<()> {
        let noises = array![P; p => if seen[p] { law.variances[p] } else { 1.0 }];
        let weights = array![P; p => f64::from(seen[p]) / noises[p]];
        let weighted = array![D, P; k, p => law.columns[k][p] * weights[p]];
        let total: Matrix<D, D> = core::array::from_fn(|k| applied(&law.columns, &weighted[k]));
        // With the prior as `Lᵀ L`, the posterior is `Lᵀ (I + L total Lᵀ)⁻¹ L`.
        let Ldl { lower, pivots, .. } = Ldl::new(prior);
        let deviations = pivots.map(Number::sqrt);
        let root = array![D, D; k, i => lower[i][k] * deviations[k]];
        let mut inner = times(&root, &transpose(&times(&root, &total)));
        let ratio: f64 = (0..D).map(|k| inner[k][k]).sum();
        (law.covariance.is_empty() && ratio < COLLAPSE_LIMIT).then_some(())?;
        (0..D).for_each(|k| inner[k][k] += 1.0);
        let (inner, mut solved) = (Ldl::new(&inner), root);
        for i in 0..D {
            for k in 0..i {
                let earlier = solved[k];
                add_scaled(&mut solved[i], -inner.lower[i][k], &earlier);
            }
        }
        let scaled = array![D, D; k, i => solved[k][i] * inner.inverse_pivots[k]];
        self.posterior = mirrored(transpose_times(&solved, &scaled));
        self.rows = times(&self.posterior, &weighted);
        let known = times(&total, &times(&self.posterior, &total));
        self.information = array![D, D; i, j => total[i][j] - known[i][j]];
        (self.weights, self.pivots) = (Some(weights), (noises, inner.pivots));
        Some(())
    }

    /// The log-density at the forecast itself.
    #[inline]
    pub fn log_peak(&self, seen: &[bool; P]) -> f64 {
        let (mut product, mut sum) = (1.0, 0.0);
        for &pivot in self.pivots.0.iter().chain(&self.pivots.1) {
            match product * pivot {
                next if next.is_normal() => product = next,
                _ => sum += Number::ln(pivot),
            }
        }
        let count = seen.iter().filter(|&&seen| seen).count();
        -0.5 * (sum + Number::ln(product)) - HALF_LN_TAU * count as f64
    }

    /// The mean's shift and `S⁻¹ innovations`.
    #[inline(always)]
    pub fn apply(&self, law: &Law<P, D>, innovations: &[f64; P]) -> ([f64; D], [f64; P]) {
        let shift = applied(&self.rows, innovations);
        let scaled = match (&self.weights, &self.joint) {
            (Some(weights), _) if P > D + 1 => {
                let residuals = combined(*innovations, &law.columns, &shift.map(|x| -x));
                array![P; p => residuals[p] * weights[p]]
            }
            (_, Some(joint)) => combined([-0.0; P], &joint[1], innovations),
            _ => [f64::NAN; P],
        };
        (shift, scaled)
    }

    /// Independent innovations of unit variance, unless the readings were collapsed.
    pub fn whitened(&self, innovations: &[f64; P]) -> [f64; P] {
        self.joint.as_ref().map_or([f64::NAN; P], |joint| applied(&joint[0], innovations))
    }

    /// Goes back through the update, as [`Law::pull_curvature`] does through a prediction, where
    /// the step's own log-determinant has this `weight`.
    #[inline]
    pub fn pull_curvature(
        &self,
        (law, weight): (&Law<P, D>, f64),
        curvature: &Matrix<D, D>,
        (count, slopes): (f64, &mut Law<P, D>),
    ) -> Matrix<D, D> {
        let pulled = times(curvature, &self.rows);
        let carried = times(&self.posterior, &pulled);
        for k in 0..D {
            add_scaled(&mut slopes.columns[k], count, &carried[k]);
            add_scaled(&mut slopes.columns[k], -count * weight, &self.rows[k]);
            slopes.variances =
                array![P; p => slopes.variances[p] - 0.5 * count * self.rows[k][p] * pulled[k][p]];
        }
        if !slopes.covariance.is_empty() {
            let whole: Matrix<P, P> = transpose_times(&self.rows, &pulled);
            slopes
                .covariance
                .iter_mut()
                .zip(&whole)
                .for_each(|(sum, row)| add_scaled(sum, -0.5 * count, row));
        }
        if let Some(weights) = &self.weights {
            let mut left = [1.0; P];
            for k in 0..D {
                left = array![P; p => left[p] - law.columns[k][p] * self.rows[k][p]];
            }
            add_scaled(
                &mut slopes.variances,
                -0.5 * count * weight,
                &array![P; p => weights[p] * left[p]],
            );
        } else if let Some(joint) = &self.joint {
            slopes.add_noise(-0.5 * count * weight, &joint[1]);
        }
        // The transpose of `I - K H`.
        let mut kept = times(&law.columns, &transpose(&self.rows));
        kept = array![D, D; i, j => f64::from(i == j) - kept[i][j]];
        let later = times(&kept, &transpose(&times(&kept, curvature)));
        mirrored(array![D, D; i, j => later[i][j] + weight * self.information[i][j]])
    }
}
