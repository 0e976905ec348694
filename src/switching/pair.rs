//! The laws that apply when one regime follows another.

use crate::Error;
use crate::error::check_finite;
use crate::model::Affine;
use crate::numeric::matrix::Matrix;
use crate::numeric::{Ldl, check_covariance};

/// How `(x, y)` becomes `(x', y')` when one regime follows another:
///
/// ```text
/// y' ~ N(D y + d, Λ)
/// x' ~ N(F x + h + B y + C y' + G (|r| - E|r|), Π),   r = y' - D y - d
/// ```
///
/// The paper has no `G`. It lets the size of a return, whatever its sign, move a volatility.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pair<const D: usize, const P: usize> {
    /// The probability of the second regime, given the first.
    pub probability: f64,
    /// `D`, `d` and `Λ`, which must be positive definite.
    pub observation: Affine<[f64; P], [f64; P]>,
    /// `F`, `h` and `Π`.
    pub state: Affine<[f64; D], [f64; D]>,
    /// `B`, as an array of rows.
    pub lagged_gain: [[f64; P]; D],
    /// `C`, as an array of rows.
    pub gain: [[f64; P]; D],
    /// `G`, as an array of rows.
    pub magnitude_gain: [[f64; P]; D],
}

impl<const D: usize, const P: usize> Pair<D, P> {
    /// A pair with these fields, and a `G` of zero.
    pub const fn new(
        probability: f64,
        observation: Affine<[f64; P], [f64; P]>,
        state: Affine<[f64; D], [f64; D]>,
        lagged_gain: [[f64; P]; D],
        gain: [[f64; P]; D],
    ) -> Self {
        Self { probability, observation, state, lagged_gain, gain, magnitude_gain: [[0.0; P]; D] }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let Self { observation, state, .. } = self;
        for values in [
            observation.matrix.as_flattened(),
            &observation.offset,
            state.matrix.as_flattened(),
            &state.offset,
            self.lagged_gain.as_flattened(),
            self.gain.as_flattened(),
            self.magnitude_gain.as_flattened(),
        ] {
            check_finite("every coefficient of a pair of regimes", values)?;
        }
        check_covariance("a pair's state covariance", &state.covariance)?;
        check_definite("a pair's observation covariance", &observation.covariance)
    }
}

pub(super) fn check_definite<const N: usize>(
    quantity: &'static str,
    covariance: &Matrix<f64, N, N>,
) -> Result<(), Error> {
    check_covariance(quantity, covariance)?;
    if Ldl::new(covariance).pivots.contains(&0.0) {
        return Err(Error::SingularCovariance { quantity });
    }
    Ok(())
}
