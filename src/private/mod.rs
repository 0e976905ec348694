//! What the code that `model!` writes needs. None of it is for direct use, and all of it may change.

mod foreign;
pub mod slopes;

/// For `export_c!`.
pub mod export {
    pub use crate::export::*;
}

use core::ops::RangeBounds;

pub use crate::dist::parts::*;
pub use crate::dist::wrapped::{wrapped_log_density, wrapped_normal_log_density};
pub use crate::dist::{
    Bernoulli, Beta, Binomial, Categorical, Censored, Constant, Exponential, Gamma, Laplace,
    LogNormal, Mixture, MvMixture, MvNormal, NegativeBinomial, Normal, Poisson, Rounded, Sampled,
    Scale, SkewT, StudentT, Uniform,
};
pub use crate::model::linearised::{Linearised, Operand};
pub use crate::model::local::{Absorbed, Derivation, Factor, FactorOf, Local, LocalLaw};
pub use crate::numeric::flow::{Nth, Rates, flow};
pub use crate::numeric::matrix::inverse;
pub use crate::numeric::rotation::{
    half_angle_parts, logarithm_factor, quaternion_of_matrix, wrap,
};
pub use crate::numeric::{
    Dual, RealFieldFn, Wide, check_covariance, discretise, stationary, stationary_chain,
};
pub use foreign::{AsMatrix, AsRotation, AsVector};

use crate::dist::Distribution;
use crate::model::Bounds;
use crate::numeric::matrix::{Matrix, array, recip_or_zero};
use crate::numeric::place::apart;
use crate::numeric::rotation::Quaternion;
use crate::numeric::{Ldl, mix};
use crate::{Error, Number, Real};

pub const NEEDS_TABLES: Error = Error::UnsuitableModel {
    reason: "it holds tables, and so is not built from parameters alone; give a model to start from",
};

pub fn hash(declaration: u64, contents: &[u64]) -> u64 {
    contents.iter().fold(declaration, |hash, word| mix(hash ^ word))
}

#[inline(always)]
pub fn log_density<S: Number>(law: impl Distribution<S>, x: S) -> S {
    law.log_density(x)
}

#[inline(always)]
pub fn normal_log_density<S: Number>(x: S, mean: S, sd: S, inverse: S, ln: S) -> S {
    Normal::with_scale(mean, Scale::from_parts(sd, inverse, ln)).log_density(x)
}

#[inline(always)]
pub fn moments<S: Number>(law: impl Distribution<S>) -> [S; 2] {
    [law.mean(), law.variance()]
}

#[inline(always)]
pub fn variance_and_inverse<S: Number>(variance: S) -> [S; 2] {
    recip_or_zero(variance, S::of(0.0)).into()
}

/// The unit lower factor and the pivots of what is known to be a covariance.
#[inline(always)]
pub fn factor_of<S: Number, const N: usize>(
    covariance: Matrix<S, N, N>,
) -> (Matrix<S, N, N>, [S; N]) {
    let Ldl { lower, pivots, .. } = Ldl::new(&covariance);
    (lower, pivots)
}

/// The same, with NaN for pivots if it is not one.
#[inline(always)]
pub fn checked_factor_of<S: Number, const N: usize>(
    covariance: Matrix<S, N, N>,
) -> (Matrix<S, N, N>, [S; N]) {
    let factor = Ldl::new(&covariance);
    let valid = factor.reproduces(&covariance);
    (factor.lower, array![N; i => S::select(valid, factor.pivots[i], S::of(f64::NAN))])
}

#[inline]
pub fn rotation_vector<T: Real>(rotation: &Option<nalgebra::UnitQuaternion<T>>) -> [T; 3] {
    let Some(rotation) = rotation else { return [T::of(f64::NAN); 3] };
    let [[x, y, z, scalar]] = rotation.as_ref().coords.data.0;
    Quaternion { scalar, vector: [x, y, z] }.scaled_axis()
}

/// A missing value passes.
#[inline(always)]
pub fn check_whole<T: Real>(
    quantity: &'static str,
    value: T,
    count: usize,
    expected: &'static str,
) -> Result<(), Error> {
    if value.is_nan()
        || (value == value.floor() && (T::zero()..T::of(count as f64)).contains(&value))
    {
        Ok(())
    } else {
        Err(Error::out_of_range(quantity, value.to_f64(), expected))
    }
}

#[inline(always)]
pub fn check_count<T: Real>(quantity: &'static str, value: T) -> Result<(), Error> {
    if count(value).is_nan() {
        Err(Error::out_of_range(quantity, value.to_f64(), "a whole number from 0"))
    } else {
        Ok(())
    }
}

#[inline(always)]
pub fn check_range<T: Real>(
    quantity: &'static str,
    value: T,
    bounds: Bounds,
    expected: &'static str,
) -> Result<(), Error> {
    if value.is_finite() && (bounds.lower.map(T::of), bounds.upper.map(T::of)).contains(&value) {
        Ok(())
    } else {
        Err(Error::out_of_range(quantity, value.to_f64(), expected))
    }
}

/// Each of the `checks` has the arguments of [`check_range`], with a place among the `values`.
pub fn check_ranges(
    values: &[f64],
    checks: &[(&'static str, usize, Bounds, &'static str)],
) -> Result<(), Error> {
    checks.iter().try_for_each(|&(quantity, i, bounds, expected)| {
        check_range(quantity, values[i], bounds, expected)
    })
}

#[inline]
pub fn joined<const N: usize>(parts: &[&[f64]]) -> [f64; N] {
    let mut whole = [0.0; N];
    whole.iter_mut().zip(parts.iter().copied().flatten()).for_each(|(own, &value)| *own = value);
    whole
}

/// `start + Σ values[k] factors[k]`, for a long sum.
#[inline(always)]
pub fn add_products<S: Number, const N: usize>(
    start: S,
    values: &[S; N],
    factors: &[S::Real],
) -> S {
    #[inline(always)]
    fn sum<S: Number>(mut sum: S, values: &[S], factors: &[S::Real]) -> S {
        let factors = &factors[..values.len()];
        for k in 0..values.len() {
            sum = values[k].mul_add(S::splat(factors[k]), sum);
        }
        sum
    }
    // Lanes have their instructions only where they are inlined.
    if const { S::LANE_COUNT == 1 } {
        apart(|| sum(start, values, factors))
    } else {
        sum(start, values, factors)
    }
}

/// For the benchmarks: a bootstrap step's random draws and exponentials, and nothing else.
pub fn floor<T: Real>(draws: &mut crate::dist::Draws, values: &mut [T]) {
    use crate::numeric::{Lanes, dispatch};
    let level = crate::SimdLevel::best();
    *draws = crate::dist::Draws::for_lanes(draws.generator().clone(), level, values.len());
    dispatch!(level, I => {
        for block in 0..values.len() / T::LANES {
            crate::dist::Noise::<Lanes<T, I>>::normal(draws).exp().store(values, block);
        }
        for block in 0..values.len() / T::LANES {
            (-Lanes::<T, I>::load(values, block)).exp_weight().store(values, block);
        }
    });
}
