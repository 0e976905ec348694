//! Values and derivatives through `RealField` code, against plain floats and their differences.

use nalgebra::{RealField, UnitQuaternion, Vector3, convert};

use super::RealFieldFn;
use crate::numeric::{Baseline, Dual, Lanes, Number};

struct Everything;

impl RealFieldFn<1, 28> for Everything {
    fn call<F: RealField + Copy>(&self, [x]: [F; 1]) -> [F; 28] {
        let (two, shifted) = (convert::<f64, F>(2.0), x + convert(2.25));
        [
            x.sin() * x.cos() / shifted,
            x.tan(),
            x.asin(),
            x.acos(),
            x.atan(),
            x.atan2(shifted),
            x.sinh() - x.cosh() + x.tanh(),
            x.asinh(),
            shifted.acosh(),
            x.atanh(),
            x.exp() + x.exp2() + x.exp_m1(),
            shifted.ln() + shifted.log2() + shifted.log10() + x.ln_1p(),
            shifted.log(shifted + two),
            shifted.sqrt(),
            (-shifted).cbrt(),
            shifted.powf(x),
            shifted.powi(-3),
            x.hypot(shifted),
            (shifted * F::pi()) % (two + x),
            (-shifted).fract(),
            shifted.floor() + shifted.ceil() + shifted.round() + (-shifted).trunc(),
            (-shifted).abs() * (-shifted).signum(),
            shifted.copysign(-two),
            x.max(convert(0.1)) + x.min(convert(-0.1)),
            x.clamp(convert(-0.5), convert(0.2)),
            x.sinc(),
            x.mul_add(x, two).recip(),
            x * x,
        ]
    }
}

#[test]
fn first_and_second_derivatives_match_differences() {
    for x in [-0.6, 0.05, 0.3] {
        let seed = Dual { value: Dual { value: x, slopes: [1.0] }, slopes: [Dual::constant(1.0)] };
        let [down, here, up] = [-1e-4, 0.0, 1e-4].map(|step| Everything.call([x + step]));
        for (k, found) in Number::through(&Everything, [seed]).into_iter().enumerate() {
            let (slope, bend) =
                ((up[k] - down[k]) / 2e-4, (up[k] - 2.0 * here[k] + down[k]) / 1e-8);
            assert!((found.value.value - here[k]).abs() < 1e-14, "value {k} at {x}");
            assert!((found.slopes[0].value - slope).abs() < 1e-6, "slope {k} at {x}");
            assert!((found.slopes[0].slopes[0] - bend).abs() < 1e-5, "bend {k} at {x}");
        }
    }
}

#[test]
fn each_lane_has_its_own_value_and_slope() {
    type Line = Lanes<f64, Baseline>;
    let points = [-0.6, -0.4, -0.2, 0.0, 0.05, 0.3, 0.5, 0.7];
    let lanes = Line::load(&points, 0);
    let plain = Number::through(&Everything, [lanes]);
    let sloped = Number::through(&Everything, [Dual { value: lanes, slopes: [Line::of(1.0)] }]);
    for (i, x) in points.into_iter().enumerate() {
        let expected = Number::through(&Everything, [Dual { value: x, slopes: [1.0] }]);
        for k in 0..expected.len() {
            assert!((plain[k].as_slice()[i] - expected[k].value).abs() < 1e-14);
            assert_eq!(sloped[k].slopes[0].as_slice()[i], expected[k].slopes[0]);
        }
    }
}

struct Turn;

impl RealFieldFn<3, 7> for Turn {
    fn call<F: RealField + Copy>(&self, x: [F; 3]) -> [F; 7] {
        let rotation = UnitQuaternion::from_scaled_axis(Vector3::from(x));
        let (turned, axis) = (rotation * Vector3::z(), rotation.scaled_axis());
        [turned.x, turned.y, turned.z, axis.x, axis.y, axis.z, x[0] * x[1]]
    }
}

#[test]
fn no_rotation_still_has_its_slopes() {
    fn assert_slopes<T: crate::Real>(tolerance: f64) {
        let unit = |i: usize| [0, 1, 2].map(|j| f64::from(i == j));
        let seeds = [0, 1, 2].map(|i| Dual { value: T::zero(), slopes: unit(i).map(T::of) });
        let expected =
            [unit(1), unit(0).map(|x| -x), [0.0; 3], unit(0), unit(1), unit(2), [0.0; 3]];
        for (found, expected) in Number::through(&Turn, seeds).into_iter().zip(expected) {
            let close = (0..3).all(|k| (found.slopes[k].to_f64() - expected[k]).abs() < tolerance);
            assert!(close, "{found:?} is not {expected:?}");
        }
    }
    assert_slopes::<f64>(1e-14);
    assert_slopes::<f32>(2e-6);
}
