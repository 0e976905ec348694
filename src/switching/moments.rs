//! From the paper's form, in means and covariances, to regressions.

use super::pair::check_definite;
use super::{Joint, Pair, SwitchingModel};
use crate::error::check_probabilities;
use crate::model::Affine;
use crate::numeric::matrix::{add_product, affine, array, difference, product, transpose};
use crate::numeric::{Ldl, check_remainder};
use crate::{Error, Number};

/// The covariance of `(x, y)` with the next step's `(x', y')`, in blocks: the paper's `Σ`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Autocovariance<const D: usize, const P: usize> {
    /// Of `x` (the rows) with `x'`, and with `y'`.
    pub state: ([[f64; D]; D], [[f64; P]; D]),
    /// Of `y` (the rows) with `x'`, and with `y'`.
    pub observation: ([[f64; D]; P], [[f64; P]; P]),
}

impl<const D: usize, const P: usize> Autocovariance<D, P> {
    /// The matrix with these two rows of blocks.
    pub const fn new(
        state: ([[f64; D]; D], [[f64; P]; D]),
        observation: ([[f64; D]; P], [[f64; P]; P]),
    ) -> Self {
        Self { state, observation }
    }
}

impl<const D: usize, const P: usize, const K: usize> SwitchingModel<f64, D, P, K> {
    /// A model in the paper's form. `probabilities[i][j]` is `c`, the chance of regime `i` followed
    /// by `j`. `regimes[i]` holds the mean `M` and the covariance `S`, which with
    /// `autocovariances[i][j]` make up the law of two consecutive steps.
    ///
    /// # Errors
    ///
    /// If the probabilities do not sum to one, the covariance of two steps is invalid, or `y'`
    /// depends on `x` given `y`, which would make the recursions inexact.
    pub fn from_moments(
        probabilities: [[f64; K]; K],
        regimes: [Joint<D, P>; K],
        autocovariances: [[Autocovariance<D, P>; K]; K],
    ) -> Result<Self, Error> {
        check_probabilities("the pairs' probabilities", probabilities.into_iter().flatten())?;
        regimes.iter().try_for_each(Joint::check)?;
        let initial = core::array::from_fn(|i| (probabilities[i].iter().sum::<f64>(), regimes[i]));
        let mut pairs = [[regress(&regimes[0], &regimes[0], &autocovariances[0][0])?; K]; K];
        for (i, j) in (0..K).flat_map(|i| (0..K).map(move |j| (i, j))) {
            pairs[i][j] = regress(&regimes[i], &regimes[j], &autocovariances[i][j])?;
            let visited = initial[i].0;
            pairs[i][j].probability =
                if visited > 0.0 { probabilities[i][j] / visited } else { initial[j].0 };
        }
        Self::from_regressions(initial, pairs)
    }
}

/// Regresses `x'` on three uncorrelated parts: `y`, what `y` leaves of `x`, and what it leaves of `y'`.
fn regress<const D: usize, const P: usize>(
    from: &Joint<D, P>,
    to: &Joint<D, P>,
    &Autocovariance { state: (x_x, x_y), observation: (y_x, y_y) }: &Autocovariance<D, P>,
) -> Result<Pair<D, P>, Error> {
    type S = f64;
    const COVARIANCE: &str = "the covariance of two consecutive steps";
    let on_y = Ldl::new(&from.observation.covariance);
    let (x_slope, lag) = (on_y.solve_rows(&from.cross), on_y.solve_rows(&transpose(&y_y)));
    let noise = check_remainder(COVARIANCE, &to.observation.covariance, &product(&lag, &y_y))?;
    check_definite("the covariance of an observation given the one before", &noise)?;

    let leak = difference(&x_y, &product(&x_slope, &y_y));
    for (d, p) in (0..D).flat_map(|d| (0..P).map(move |p| (d, p))) {
        let scale = Number::sqrt(from.state.covariance[d][d] * to.observation.covariance[p][p]);
        if !(leak[d][p].abs() <= 1e-9 * scale) {
            let quantity = "the covariance of a state with the next observation, given its own";
            return Err(Error::out_of_range(quantity, leak[d][p], "0"));
        }
    }

    let x_rest = difference(&from.state.covariance, &product(&x_slope, &transpose(&from.cross)));
    let with_x_rest = difference(&x_x, &product(&x_slope, &y_x));
    let with_y_rest = difference(&transpose(&to.cross), &product(&lag, &y_x));
    let slope = on_y.solve_rows(&transpose(&y_x));
    let matrix = Ldl::new(&x_rest).solve_rows(&transpose(&with_x_rest));
    let gain = Ldl::new(&noise).solve_rows(&transpose(&with_y_rest));
    let explained = add_product(&product(&slope, &y_x), &matrix, &with_x_rest);
    let explained = add_product(&explained, &gain, &with_y_rest);
    let covariance = check_remainder(COVARIANCE, &to.state.covariance, &explained)?;
    let lagged_gain = difference(&slope, &add_product(&product(&matrix, &x_slope), &gain, &lag));

    let y_part = affine(&lag, &from.observation.mean, &[0.0; P]);
    let x_part = affine(&matrix, &from.state.mean, &affine(&gain, &to.observation.mean, &[0.0; D]));
    let x_part = affine(&lagged_gain, &from.observation.mean, &x_part);
    Ok(Pair::new(
        0.0,
        Affine::new(lag, array![P; p => to.observation.mean[p] - y_part[p]], noise),
        Affine::new(matrix, array![D; d => to.state.mean[d] - x_part[d]], covariance),
        lagged_gain,
        gain,
    ))
}
