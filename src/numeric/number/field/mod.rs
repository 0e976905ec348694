//! Calling code that is generic over simba's `RealField` with any [`Number`].

mod scalar;

use nalgebra::RealField;

use crate::numeric::Number;
use scalar::Scalar;

/// A function of `N` numbers with `R` results, which a closure cannot be: it is generic.
#[doc(hidden)]
pub trait RealFieldFn<const N: usize, const R: usize> {
    fn call<F: RealField + Copy>(&self, x: [F; N]) -> [F; R];
}

#[inline(always)]
pub(crate) fn by_lane<S: Number, const N: usize, const R: usize>(
    f: &impl RealFieldFn<N, R>,
    x: [S; N],
) -> [S; R] {
    let mut y = [S::of(0.0); R];
    for lane in 0..S::LANE_COUNT {
        let mut arguments = [Scalar(<S::Lane as Number>::of(0.0)); N];
        for i in 0..N {
            arguments[i] = Scalar(S::lane(&x[i], lane));
        }
        let results = call(f, arguments);
        for j in 0..R {
            S::set_lane(&mut y[j], lane, results[j].0);
        }
    }
    y
}

/// One copy of the user's code for each type, however many kernels call it.
#[inline(never)]
fn call<F: RealField + Copy, const N: usize, const R: usize>(
    f: &impl RealFieldFn<N, R>,
    x: [F; N],
) -> [F; R] {
    f.call(x)
}

#[cfg(test)]
mod tests;
