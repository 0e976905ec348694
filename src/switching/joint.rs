//! The algebra of a normal law over a state and its observation.

use super::Pair;
use super::pair::check_definite;
use crate::Error;
use crate::dist::MvNormal;
use crate::error::check_finite;
use crate::model::Gaussian;
use crate::numeric::matrix::{
    Matrix, add_product, affine, array, difference, mirrored, product, transpose, without_missing,
};
use crate::numeric::{Ldl, Number, check_remainder};

type S = f64;

/// A normal law over a state and its observation, in blocks.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Joint<const D: usize, const P: usize> {
    /// The state's own law.
    pub state: Gaussian<[f64; D]>,
    /// The observation's own law.
    pub observation: Gaussian<[f64; P]>,
    /// The covariance of each state (a row) with each observation.
    pub cross: [[f64; P]; D],
}

impl<const D: usize, const P: usize> Joint<D, P> {
    /// A law with these blocks.
    pub const fn new(
        state: Gaussian<[f64; D]>,
        observation: Gaussian<[f64; P]>,
        cross: [[f64; P]; D],
    ) -> Self {
        Self { state, observation, cross }
    }

    pub(super) const fn with_known_observation(state: Gaussian<[f64; D]>, y: [f64; P]) -> Self {
        Self::new(state, Gaussian::new(y, [[0.0; P]; P]), [[0.0; P]; D])
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        check_finite("a regime's state mean", &self.state.mean)?;
        check_finite("a regime's observation mean", &self.observation.mean)?;
        check_definite("a regime's observation covariance", &self.observation.covariance)?;
        let gain = Ldl::new(&self.observation.covariance).solve_rows(&self.cross);
        let explained = product(&gain, &transpose(&self.cross));
        check_remainder("a regime's covariance", &self.state.covariance, &explained).map(drop)
    }

    /// The law one step later.
    pub(super) fn after(&self, pair: &Pair<D, P>) -> Self {
        let Self { state: x, observation: y, cross } = self;
        let pair = &pair.given_surprise(&[f64::NAN; P]);
        let (f, b, c, d) =
            (&pair.state.matrix, &pair.lagged_gain, &pair.gain, &pair.observation.matrix);
        let y_mean = affine(d, &y.mean, &pair.observation.offset);
        let u_mean = affine(f, &x.mean, &affine(b, &y.mean, &pair.state.offset));
        // The covariances of u = F x + B y + noise, which makes x' = u + C y'.
        let u_x = add_product(&product(f, &x.covariance), b, &transpose(cross));
        let u_y = add_product(&product(f, cross), b, &y.covariance);
        let u_u = add_product(&pair.state.covariance, &u_x, &transpose(f));
        let u_u = add_product(&u_u, &u_y, &transpose(b));
        let u_next = product(&u_y, &transpose(d));

        let y_y =
            add_product(&pair.observation.covariance, &product(d, &y.covariance), &transpose(d));
        let x_y = add_product(&u_next, c, &y_y);
        let x_x = add_product(&add_product(&u_u, &x_y, &transpose(c)), c, &transpose(&u_next));
        Self::new(
            Gaussian::new(affine(c, &y_mean, &u_mean), mirrored(x_x)),
            Gaussian::new(y_mean, mirrored(y_y)),
            x_y,
        )
    }

    /// The log-density of the components of `seen` that are not NaN, and the law given them.
    pub(super) fn given(&self, seen: &[f64; P]) -> (f64, Self) {
        let Self { state: x, observation: y, cross } = self;
        if seen.iter().all(|y| y.is_nan()) {
            return (0.0, *self);
        }
        let if_seen = |p: usize, value: f64| if seen[p].is_nan() { 0.0 } else { value };
        let factor = Ldl::new(&without_missing(&y.covariance, seen));
        let surprise = array![P; p => if_seen(p, seen[p] - y.mean[p])];
        let x_gain = factor.solve_rows(&array![D, P; d, p => if_seen(p, cross[d][p])]);
        let y_gain = factor.solve_rows(&array![P, P; q, p => if_seen(p, y.covariance[q][p])]);
        let x_x = difference(&x.covariance, &product(&x_gain, &transpose(cross)));
        let law = Self::new(
            Gaussian::new(affine(&x_gain, &surprise, &x.mean), Ldl::new(&x_x).matrix()),
            Gaussian::new(
                affine(&y_gain, &surprise, &y.mean),
                mirrored(difference(&y.covariance, &product(&y_gain, &y.covariance))),
            ),
            difference(cross, &product(&x_gain, &y.covariance)),
        );
        (MvNormal::marginal_log_density(y.mean, y.covariance, *seen), law)
    }

    /// Merges laws with these log-weights into one with the same moments. Returns the logarithm of
    /// the total weight and that law, and each part's share.
    pub(super) fn merge<const K: usize>(parts: &[(f64, Self); K]) -> ((f64, Self), [f64; K]) {
        let peak = parts.iter().fold(f64::NEG_INFINITY, |peak, part| peak.max(part.0));
        let origin = Gaussian::new([0.0; D], [[0.0; D]; D]);
        let mut merged = Self::with_known_observation(origin, [0.0; P]);
        if peak == f64::NEG_INFINITY {
            return ((peak, merged), [0.0; K]);
        }
        let weights = array![K; i => Number::exp(parts[i].0 - peak)];
        let total: f64 = weights.iter().sum();
        let shares = weights.map(|weight| weight / total);
        let present = || parts.iter().zip(shares).filter(|&(_, share)| share != 0.0);
        let Self { state: x, observation: y, cross } = &mut merged;
        for ((_, part), share) in present() {
            x.mean = array![D; d => x.mean[d] + share * part.state.mean[d]];
            y.mean = array![P; p => y.mean[p] + share * part.observation.mean[p]];
        }
        for ((_, part), share) in present() {
            let dx = array![D; d => part.state.mean[d] - x.mean[d]];
            let dy = array![P; p => part.observation.mean[p] - y.mean[p]];
            add_spread(&mut x.covariance, share, &part.state.covariance, &dx, &dx);
            add_spread(&mut y.covariance, share, &part.observation.covariance, &dy, &dy);
            add_spread(cross, share, &part.cross, &dx, &dy);
        }
        ((peak + Number::ln(total), merged), shares)
    }
}

/// `sum += share (covariance + left rightᵀ)`
fn add_spread<const R: usize, const C: usize>(
    sum: &mut Matrix<f64, R, C>,
    share: f64,
    covariance: &Matrix<f64, R, C>,
    left: &[f64; R],
    right: &[f64; C],
) {
    *sum = array![R, C; i, j => sum[i][j] + share * (covariance[i][j] + left[i] * right[j])];
}
