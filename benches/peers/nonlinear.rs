//! The extended and unscented filters against multicalc's.

use std::hint::black_box;

use multicalc::estimation::{
    ErrorStateKalmanFilter, ExtendedKalmanFilter, ImuNoise, NominalState, NominalStateFn,
    UnscentedKalmanFilter,
};
use multicalc::linear_algebra::{Matrix, Vector};
use multicalc::scalar::{Numeric, VectorFn};
use multicalc::spatial::SO3;
use nalgebra::{SMatrix, SVector};
use statefold::SimdLevel;
use statefold::prelude::*;

use crate::Race;
use crate::kalman::{levels, matrix};
use crate::support::vehicles::navigation::Navigation;
use crate::support::vehicles::{
    STATIONS, STEPS, TURNING_NOISE, TURNING_START, Turning, data, flight, follow,
};

pub fn race(race: &mut Race) {
    turning(race);
    navigation(race);
}

fn against(
    race: &mut Race,
    name: &str,
    tolerance: f64,
    theirs: impl Fn() -> f64,
    ours: impl Fn(SimdLevel) -> f64,
) {
    let peer = format!("kalman/{name}/multicalc");
    race.time(&peer, STEPS, &theirs);
    for (label, level) in levels() {
        let (own, gap) = (format!("kalman/{name}/{label}"), (ours(level) - theirs()).abs());
        assert!(gap < tolerance, "{name} differs by {gap}");
        race.time(&own, STEPS, || ours(level));
        race.compare(&peer, &own);
    }
}

fn variances<const N: usize>(deviations: [f64; N]) -> Matrix<N, N> {
    matrix(&SMatrix::from_diagonal(&SVector::from(deviations.map(|sd| sd * sd))))
}

struct Drive;
struct Ranges;

impl VectorFn<5, 5> for Drive {
    fn eval<S: Numeric>(&self, &[x, y, speed, heading, turn]: &[S; 5]) -> [S; 5] {
        let dt = S::from_f64(0.1);
        [
            x + dt * speed * heading.cos(),
            y + dt * speed * heading.sin(),
            speed,
            heading + dt * turn,
            turn,
        ]
    }
}

impl VectorFn<5, 2> for Ranges {
    fn eval<S: Numeric>(&self, state: &[S; 5]) -> [S; 2] {
        STATIONS.map(|[x, y]| {
            let (east, north) = (state[0] - S::from_f64(x), state[1] - S::from_f64(y));
            (east * east + north * north).sqrt()
        })
    }
}

fn turning(race: &mut Race) {
    let model = Turning::default();
    let (data, noises) =
        (data(&model, false), black_box((variances(TURNING_NOISE), variances([0.1; 2]))));
    let start = (Vector::new(TURNING_START), variances([0.1; 5]));
    macro_rules! theirs {
        ($filter:expr) => {
            || {
                let mut filter = $filter;
                for &(y, _) in &data[1..] {
                    filter.predict(&Drive).unwrap();
                    filter.update(&Ranges, Vector::new(y)).unwrap();
                    black_box(&filter);
                }
                filter.state()[0]
            }
        };
    }
    let extended = theirs!(ExtendedKalmanFilter::<5, 2>::new(start.0, start.1, noises.0, noises.1));
    against(race, "extended 5 x 2", 1e-9, extended, |level| {
        follow(&mut model.extended_filter().with_simd_level(level), &data)
    });
    // The same points and weights as ours. It does not draw them again before the update, as we do.
    let unscented = theirs!(
        UnscentedKalmanFilter::<5, 2>::new(start.0, start.1, noises.0, noises.1)
            .with_scaling(1.0, 0.0, 0.0)
            .unwrap()
    );
    against(race, "unscented 5 x 2", 1e-6, unscented, |level| {
        follow(&mut model.unscented_filter().with_simd_level(level), &data)
    });
}

struct Fix;

impl NominalStateFn<3> for Fix {
    fn eval<S: Numeric>(&self, state: &NominalState<S>) -> [S; 3] {
        *state.position().as_array()
    }
}

/// The peer is a filter derived by hand for just this model.
fn navigation(race: &mut Race) {
    let (data, zeros) = (flight(), Vector::new([0.0; 3]));
    let theirs = || {
        let start =
            NominalState::new(zeros, Vector::new([10.0, 0.0, 0.0]), SO3::identity(), zeros, zeros);
        let spread = variances::<15>(std::array::from_fn(|i| [3.0, 0.5, 0.02, 0.001, 0.05][i / 3]));
        let noise = ImuNoise {
            gyroscope_noise_density: 0.001,
            accelerometer_noise_density: 0.02,
            gyroscope_bias_random_walk: 1e-5,
            accelerometer_bias_random_walk: 1e-3,
        };
        let mut filter =
            ErrorStateKalmanFilter::<3>::new(start, spread, noise, variances([1.5, 1.5, 3.0]))
                .with_gravity(Vector::new([0.0, 0.0, -9.81]));
        for &(fix, [dt, a, b, c, x, y, z]) in &data[1..] {
            filter.predict(Vector::new([x, y, z]), Vector::new([a, b, c]), dt).unwrap();
            if !fix[0].is_nan() {
                filter.update(&Fix, Vector::new(fix)).unwrap();
            }
            black_box(&filter);
        }
        filter.nominal_state().position()[0]
    };
    // Its Jacobian leaves out terms in dt², so the two agree to a hundredth of the deviation of 2 m.
    against(race, "navigation 15 x 3", 0.02, theirs, |level| {
        follow(&mut Navigation::default().extended_filter().with_simd_level(level), &data)
    });
}
