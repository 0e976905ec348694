//! The Kalman family where floats run short: vague priors, absent noise, and data far from zero.

use nalgebra::{Matrix1, Matrix1x2, Matrix2, Vector2};
use statefold::model::LinearModel;
use statefold::models::LocalLevel;
use statefold::prelude::*;

use crate::joint::{Joint, Law, flat};
use crate::support::*;
use crate::systems::Opaque;

const Y5: [f64; 5] = [1.0, 3.0, 2.0, 5.0, 4.0];

type Square = [[f64; 2]; 2];

/// Two states, of which the first is seen.
fn pair<T: Real>(start: Square, matrix: Square, noise: Square, blur: f64) -> LinearModel<T, 2, 1> {
    let of = |m: Square| Matrix2::from_fn(|i, j| T::of(m[i][j]));
    let sight = (Matrix1x2::new(T::one(), T::zero()), Matrix1::new(T::of(blur)));
    LinearModel::new((Vector2::zeros(), of(start)), (of(matrix), of(noise)), sight).unwrap()
}

fn by_all_three<T: Real>(model: &LinearModel<T, 2, 1>, series: &[f64]) -> [Vec<Vec<f64>>; 3] {
    let series: Vec<_> = series.iter().map(|&y| [T::of(y)]).collect();
    [
        model.kalman_filter().smoother().smooth(&series),
        model.extended_filter().smoother().smooth(&series),
        model.unscented_filter().smoother().smooth(&series),
    ]
    .map(|smoothed| {
        let wide = |estimate: &Estimate<T, 2>| flat!(estimate).into_iter().map(T::to_f64).collect();
        smoothed.unwrap().estimates.iter().map(wide).collect()
    })
}

#[test]
fn smoothing_a_line_under_a_vague_prior_is_least_squares() {
    fn check<T: Real>(prior: f64, tolerance: f64) {
        let line =
            pair::<T>([[prior, 0.0], [0.0, prior]], [[1.0, 1.0], [0.0, 1.0]], [[0.0; 2]; 2], 1.0);
        for smoothed in by_all_three(&line, &Y5) {
            assert_all_close(&smoothed[0], &[1.4, 0.8, 0.6, -0.2, -0.2, 0.1], tolerance);
            assert_all_close(&smoothed[2], &[3.0, 0.8, 0.2, 0.0, 0.0, 0.1], tolerance);
        }
    }
    check::<f32>(1e7, 1e-5);
    check::<f64>(1e16, 1e-12);
    // Beyond about 1 / ε² even the factors run out of digits, and say so.
    let line =
        pair::<f64>([[1e30, 0.0], [0.0, 1e30]], [[1.0, 1.0], [0.0, 1.0]], [[0.0; 2]; 2], 1.0);
    let mut filter = line.kalman_filter();
    assert!(Y5.iter().any(|&y| filter.step([y]).unwrap().health.imprecise));
    let smoothed = filter.smoother().smooth(&Y5.map(|y| [y])).unwrap();
    assert!(smoothed.estimates[0].health.imprecise);
}

#[test]
fn smoothers_stay_right_where_noise_is_singular_or_absent() {
    let series: Vec<_> = (0..60).map(|t| f64::from(t * t).sin()).collect();
    let (unit, none, moving) = ([[1.0, 0.0], [0.0, 1.0]], [[0.0; 2]; 2], [[1.0, 0.4], [0.4, 0.16]]);
    let cases = [
        // A moving average seen exactly, whose predictions tend to a singular covariance.
        (unit, [[0.3, 1.0], [0.0, 0.0]], moving, 0.0),
        // States that die out, so that going back multiplies every rounding error.
        (unit, [[0.5, 0.2], [0.1, 0.2]], none, 1.0),
        // A singular start and a singular transition.
        (moving, [[0.7, 0.35], [0.3, 0.15]], none, 0.5),
        (unit, [[0.7, 0.35], [0.3, 0.15]], [[0.49, 0.21], [0.21, 0.09]], 0.5),
    ];
    for (start, matrix, noise, blur) in cases {
        let laws = (0..series.len()).map(|t| {
            let covariance = if t == 0 { start } else { noise };
            (Law::new(matrix, [0.0; 2], covariance), Law::new([[1.0, 0.0]], [0.0], [[blur]]))
        });
        let joint =
            Joint::new(&laws.collect::<Vec<_>>(), &series.iter().map(|&y| [y]).collect::<Vec<_>>());
        let double =
            by_all_three(&pair::<f64>(start, matrix, noise, blur), &series).map(|s| (s, 1e-10));
        let single =
            by_all_three(&pair::<f32>(start, matrix, noise, blur), &series).map(|s| (s, 2e-5));
        for (smoothed, tolerance) in double.into_iter().chain(single) {
            (0..series.len())
                .for_each(|t| assert_all_close(&smoothed[t], &joint.state(t), tolerance));
        }
    }
}

#[test]
fn noise_finer_than_the_float_keeps_its_variance() {
    for (level, variance, is_held) in [(1e5f32, 1e-4, true), (4e6, 1e-2, false)] {
        let model =
            LocalLevel::new(variance, variance, level.into(), variance).unwrap().cast::<f32>();
        let filters: [&mut dyn Filter<f32, 1, 1>; 5] = [
            &mut model.kalman_filter(),
            &mut model.extended_filter(),
            &mut model.unscented_filter(),
            &mut Opaque(model).extended_filter(),
            &mut Opaque(model).unscented_filter(),
        ];
        for filter in filters {
            filter.step([f32::NAN]).unwrap();
            let estimate = filter.step([level]).unwrap();
            assert_close(f64::from(estimate.covariance[0]) / variance, 2.0 / 3.0, 1e-5);
            assert_eq!((estimate.mean[0], estimate.health.imprecise), (level, !is_held));
        }
    }
}

#[test]
fn corrections_that_round_away_are_flagged() {
    // The deviation is ten spacings of the float, but a step corrects by a tenth of one.
    let model = LocalLevel::new(1.0, 1e-8, 1e4, 1e-4).unwrap().cast::<f32>();
    let mut filter = model.kalman_filter();
    assert!((0..50).all(|_| filter.step([10_000.5]).unwrap().health.imprecise));
    let mut near = LocalLevel::new(1.0, 1e-8, 0.0, 1e-4).unwrap().cast::<f32>().kalman_filter();
    assert!((0..50).all(|_| near.step([0.5]).unwrap().health.is_sound()));
}

#[test]
fn an_undeclared_angle_raises_a_warning() {
    let model = LocalLevel::new(0.0025, 0.0, 3.13, 0.0025).unwrap();
    assert!(model.kalman_filter().step([-3.13]).unwrap().health.surprised);
    assert!(model.extended_filter().step([-3.13]).unwrap().health.surprised);
    assert!(model.unscented_filter().step([-3.13]).unwrap().health.surprised);
    assert!(model.kalman_filter().step([3.13 + 19.0 * 0.005f64.sqrt()]).unwrap().health.is_sound());
}

#[test]
fn a_real_jump_is_followed_exactly_and_a_glitch_taints_its_neighbours() {
    let model = LocalLevel::new(1.0, 0.1, 0.0, 1.0).unwrap();
    let (mut filter, mut mean, mut variance) = (model.kalman_filter(), 0.0, 0.9);
    for t in 0..400 {
        let y = if t < 20 { 0.0 } else { 1e6 };
        let (estimate, gain) = (filter.step([y]).unwrap(), (variance + 0.1) / (variance + 1.1));
        (mean, variance) = (mean + gain * (y - mean), gain);
        assert_close(estimate.mean[0], mean, 1e-6);
        assert!(!estimate.health.is_sound() || !(20..50).contains(&t));
        assert!(estimate.health.is_sound() || (20..100).contains(&t));
    }
    let mut series = [[0.0]; 200];
    series[100] = [1e4];
    for estimate in model.kalman_filter().smoother().smooth(&series).unwrap().estimates {
        let deviations = estimate.mean[0] / estimate.covariance[0].sqrt();
        assert!(if estimate.health.is_sound() { deviations < 5.0 } else { deviations > 0.5 });
    }
}
