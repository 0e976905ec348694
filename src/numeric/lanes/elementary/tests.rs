//! Every lane function against the platform's, at every level, with the bounds that `Number` states.

use std::vec::Vec;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::numeric::{Isa, Lanes, Number, Real, SimdLevel, dispatch};

/// Special values, random bit patterns (so every exponent), the usual ranges, and the hard spots:
/// around 1, near multiples of π/2, and where `exp` overflows and underflows.
fn arguments<T: Real>(seed: u64) -> Vec<T> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let edges = [0.0, 1.0, 2.0, 0.5, f64::INFINITY, f64::NAN].map(T::of);
    let edges = edges.into_iter().chain([
        T::MAX,
        T::MIN_POSITIVE,
        T::from_pattern(1),
        T::from_pattern(12345),
    ]);
    let mut values: Vec<T> = edges.flat_map(|x| [x, -x]).collect();
    for _ in 0..20_000 {
        values.push(T::from_pattern(rng.random()));
        values.push(T::from_pattern(rng.random_range(0..1 << T::MANTISSA_BITS)));
        values.extend(
            [1.0, 4.0, 110.0, 760.0, 5e3, 2e6].map(|reach| T::of(rng.random_range(-reach..reach))),
        );
        values.push(T::of(1.0 + rng.random_range(-1.0..1.0f64).powi(9)));
        values.extend(
            [3_000, 700_000]
                .map(|n| T::of(f64::from(rng.random_range(0..n)) * core::f64::consts::FRAC_PI_2)),
        );
    }
    values.truncate(values.len() / 16 * 16);
    values
}

/// The distance from `found` to `exact`, once rounded, in units of its last place.
fn ulps<T: Real>(found: T, exact: f64) -> f64 {
    let (found, exact) = (found.to_f64(), T::of(exact).to_f64());
    if found == exact || (found.is_nan() && exact.is_nan()) {
        return 0.0;
    }
    let binade =
        f64::from_bits(exact.abs().max(T::MIN_POSITIVE.to_f64()).to_bits() & (0x7ff << 52));
    let distance = (found - exact).abs() / binade / T::EPSILON.to_f64();
    if distance.is_nan() { f64::INFINITY } else { distance }
}

macro_rules! accuracy {
    ($($name:ident($($y:ident)?): $exact:expr, within $bound:expr;)*) => {$(
        #[test]
        fn $name() {
            #[inline(always)]
            fn apply<T: Real, I: Isa>(xs: &[T], _ys: &[T], results: &mut [T]) {
                for block in 0..xs.len() / T::LANES {
                    $(let $y = Lanes::load(_ys, block);)?
                    Lanes::<T, I>::load(xs, block).$name($($y)?).store(results, block);
                }
            }
            fn check<T: Real>() {
                let (xs, mut ys) = (arguments::<T>(1), arguments::<T>(2));
                ys[20..].rotate_left(1);
                let mut results = xs.clone();
                for level in SimdLevel::available() {
                    dispatch!(level, I => apply::<T, I>(&xs, &ys, &mut results));
                    for ((&x, &_y), &found) in xs.iter().zip(&ys).zip(&results) {
                        $(let $y = _y.to_f64();)?
                        let exact: f64 = $exact(x.to_f64(), $($y)?);
                        let error = ulps(found, exact);
                        assert!(error <= $bound(exact), "{level}: ({x:?}, {_y:?}) gave {found:?}, {error} ulps from {exact:?}");
                    }
                }
            }
            check::<f32>();
            check::<f64>();
        }
    )*};
}

fn flat(bound: f64) -> impl Fn(f64) -> f64 {
    move |_| bound
}

accuracy! {
    sqrt(): f64::sqrt, within flat(0.0);
    floor(): f64::floor, within flat(0.0);
    exp(): f64::exp, within flat(1.1);
    ln(): f64::ln, within flat(1.0);
    sin(): f64::sin, within flat(2.0);
    cos(): f64::cos, within flat(2.0);
    atan(): f64::atan, within flat(3.0);
    tan(): f64::tan, within flat(6.0);
    asin(): f64::asin, within flat(6.0);
    acos(): f64::acos, within flat(6.0);
    sinh(): f64::sinh, within flat(6.0);
    cosh(): f64::cosh, within flat(6.0);
    tanh(): f64::tanh, within flat(6.0);
    exp_m1(): f64::exp_m1, within flat(6.0);
    ln_1p(): f64::ln_1p, within flat(6.0);
    sigmoid(): |x: f64| if x < -40.0 { x.exp() } else { 1.0 / (1.0 + (-x).exp()) }, within flat(6.0);
    softplus(): |x: f64| if x > 40.0 { x } else { x.exp().ln_1p() }, within flat(6.0);
    atan2(y): f64::atan2, within flat(6.0);
    hypot(y): |x: f64, y: f64| if x.is_nan() || y.is_nan() { f64::NAN } else { x.hypot(y) }, within flat(6.0);
    maximum_with(y): |x: f64, y: f64| if y.is_nan() || x < y { y } else { x }, within flat(0.0);
    minimum_with(y): |x: f64, y: f64| if y.is_nan() || x > y { y } else { x }, within flat(0.0);
    powf(y): f64::powf, within |power: f64| 2.0 * (1.0 + power.abs().ln().abs().min(750.0));
    ln_gamma(): |x: f64| if x < 0.0 { f64::NAN } else { libm::lgamma(x) },
        within |value: f64| 128.0 / value.abs().min(1.0);
}

#[test]
fn weights_are_exponentials_or_exactly_zero() {
    fn check<T: Real>(cutoff: f64) {
        let logs: Vec<T> = arguments::<T>(3)
            .iter()
            .map(|x| if x.is_nan() { T::zero() } else { -x.abs() })
            .collect();
        let mut weights = logs.clone();
        for level in SimdLevel::available() {
            dispatch!(level, I => for block in 0..logs.len() / T::LANES {
                Lanes::<T, I>::load(&logs, block).exp_weight().store(&mut weights, block);
            });
            for (log, &weight) in logs.iter().map(|x| x.to_f64()).zip(&weights) {
                let exact = if log > cutoff { log.exp() } else { 0.0 };
                assert!(ulps(weight, exact) <= 1.1, "{level}: {log} gave {weight}");
                assert!(weight == T::zero() || weight * weight >= T::MIN_POSITIVE);
            }
        }
    }
    check::<f32>(-40.0);
    check::<f64>(-300.0);
}
