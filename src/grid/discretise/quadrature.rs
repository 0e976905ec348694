//! Gaussian quadrature, by the method of Golub and Welsch (1969).

use alloc::{vec, vec::Vec};

use super::Matrix;
use super::process::eigen;
use crate::error::check_finite;
use crate::{Error, Number};

/// The `k` weighted nodes that share a distribution's first `2k - 1` moments.
///
/// ```
/// use statefold::grid::Quadrature;
///
/// // The exponential distribution's moments are the factorials.
/// let rule = Quadrature::from_moments(&[1.0, 2.0, 6.0])?;
/// assert!((rule.nodes[0] - (2.0 - 2f64.sqrt())).abs() < 1e-12);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Quadrature {
    /// In rising order.
    pub nodes: Vec<f64>,
    /// With a sum of one. Each is positive, unless it is too small for an `f64`.
    pub weights: Vec<f64>,
}

impl Quadrature {
    /// The Gauss-Hermite rule of `count` nodes, for the standard normal distribution.
    pub fn normal(count: usize) -> Self {
        let rule = Self::from_recurrence(
            &vec![0.0; count],
            &(0..count).map(|k| k as f64).collect::<Vec<_>>(),
        );
        // Exact symmetry puts the middle node of an odd rule at exactly zero.
        let mirrored = |values: &[f64], sign: f64| {
            values.iter().zip(values.iter().rev()).map(|(a, b)| 0.5 * (a + sign * b)).collect()
        };
        Self { nodes: mirrored(&rule.nodes, -1.0), weights: mirrored(&rule.weights, 1.0) }
    }

    /// The rule of `k` nodes, from the moments `E x`, `E x²`, ... up to order `2k - 1`. High moments
    /// are ill-conditioned, so take them of a centred and scaled variable.
    ///
    /// # Errors
    ///
    /// If their number is even, or no distribution with at least `k` points has them.
    pub fn from_moments(moments: &[f64]) -> Result<Self, Error> {
        if moments.len().is_multiple_of(2) {
            return Err(Error::out_of_range("the number of moments", moments.len() as f64, "odd"));
        }
        check_finite("every moment", moments)?;
        // Chebyshev's algorithm. Entry `l` of a row is `E[p(x) xˡ]`, for an orthogonal polynomial `p`.
        let (mut before, mut row) = (vec![0.0; moments.len() + 1], [&[1.0], moments].concat());
        let (mut centres, mut spreads) = (vec![moments[0]], vec![1.0]);
        for k in 1..moments.len().div_ceil(2) {
            let mut next = vec![0.0; row.len()];
            for l in k..row.len() - k {
                next[l] = row[l + 1] - centres[k - 1] * row[l] - spreads[k - 1] * before[l];
            }
            if !(next[k] > 1e-13 * moments[2 * k - 1]) {
                let expected = "large enough, given the lower moments, for a rule of this size";
                return Err(Error::out_of_range("an even moment", moments[2 * k - 1], expected));
            }
            centres.push(next[k + 1] / next[k] - row[k] / row[k - 1]);
            spreads.push(next[k] / row[k - 1]);
            (before, row) = (row, next);
        }
        check_finite("the moments' recurrence", &[&centres[..], &spreads].concat())?;
        Ok(Self::from_recurrence(&centres, &spreads))
    }

    /// From the polynomials `p[k+1] = (x - centres[k]) p[k] - spreads[k] p[k-1]`.
    fn from_recurrence(centres: &[f64], spreads: &[f64]) -> Self {
        let count = centres.len();
        if count == 0 {
            return Self { nodes: vec![], weights: vec![] };
        }
        let (mut nodes, vectors) =
            eigen(Matrix::from_fn(count, count, |i, j| match i.abs_diff(j) {
                0 => centres[i],
                1 => Number::sqrt(spreads[i.max(j)]),
                _ => 0.0,
            }));
        nodes.reverse();
        let weight = |(k, &node): (usize, &f64)| match Number::powi(vectors[(0, count - 1 - k)], 2)
        {
            // An eigenvector's entries are accurate only beside its largest.
            ..1e-8 => small_weight(node, centres, spreads),
            weight => weight,
        };
        Self { weights: nodes.iter().enumerate().map(weight).collect(), nodes }
    }
}

/// Christoffel's formula: the inverse of the sum of the squared orthonormal polynomials at the node.
fn small_weight(node: f64, centres: &[f64], spreads: &[f64]) -> f64 {
    let (mut before, mut value, mut sum) = (0.0, 1.0, 1.0);
    for k in 1..centres.len() {
        let next = (node - centres[k - 1]) * value - Number::sqrt(spreads[k - 1]) * before;
        (before, value) = (value, next / Number::sqrt(spreads[k]));
        sum += value * value;
        if sum > f64::MAX {
            break;
        }
    }
    1.0 / sum
}
