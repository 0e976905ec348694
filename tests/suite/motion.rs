//! Angles, rotations, loops and continuous time in a declaration, against nalgebra and closed forms.

use std::f64::consts::{PI, TAU};

use nalgebra::{Matrix2, Matrix3, Matrix4, Unit, UnitQuaternion, Vector2, Vector3};
use proptest::prelude::*;
use statefold::dist::NoNoise;
use statefold::model::{
    Inputs, LinearGaussian, ObservationDensity, Observations, States, Step, TransitionDensity,
};
use statefold::prelude::*;

use crate::joint::flat;
use crate::support::*;

model! {
    struct Compass {
        param centre;
        param sd > 0;
        state h: Angle;
        obs reading: Angle, rough: Angle;
        init { h ~ Normal(centre, sd); }
        step { next(h) ~ Normal(h, sd); }
        observe { reading ~ Normal(h, sd); rough ~ Mixture([4, 1], Laplace(h, 0.2), Uniform(-pi, pi)); }
    }
}

model! {
    struct Bearing {
        state x, y;
        obs bearing: Angle;
        init { x ~ Normal(-100, 1); y ~ Normal(0, 1); }
        step { next(x) = x; next(y) = y; }
        observe { bearing ~ Normal(atan2(y, x), 0.01); }
    }
}

#[test]
fn a_reading_across_the_cut_pulls_the_short_way() {
    let compass = Compass::new(3.13, 0.05).unwrap();
    for reading in [-3.13, TAU - 3.13, 20.0 * TAU - 3.13] {
        let y = [reading, MISSING];
        for estimate in [
            compass.extended_filter().step(y).unwrap(),
            compass.unscented_filter().step(y).unwrap(),
        ] {
            assert_close(estimate.mean[0].abs(), PI, 1e-12);
            assert_close(estimate.covariance[0], 0.00125, 1e-15);
            assert_close(
                estimate.log_density,
                normal_log_density(TAU - 6.26, 0.0, 0.005f64.sqrt()),
                1e-11,
            );
            assert!(estimate.health.is_sound() && estimate.mean[0] > -PI && estimate.mean[0] <= PI);
        }
    }
    let model = Bearing::new().unwrap();
    assert_close(model.extended_filter().step([0.01 - PI]).unwrap().mean[1], -0.5, 1e-12);
    assert_close(model.unscented_filter().step([0.01 - PI]).unwrap().mean[1], -0.5, 1e-4);
    // Sigma points beyond a half turn would fold back, and make a wide belief look narrow.
    let mut wide = Compass::new(0.0, 3.0).unwrap().unscented_filter();
    assert_close(wide.forecast(2).unwrap().state.covariance[0], 18.0, 1e-9);
    assert_close(wide.step([1.0, MISSING]).unwrap().mean[0], 0.5, 1e-12);
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn densities_on_the_circle_sum_over_all_turns(h in -PI..PI, y in -20.0..20.0, ln_sd in -2.0..2.0f64) {
        let (model, turns) = (Compass::new(0.0, ln_sd.exp()).unwrap(), || (-60..=60).map(|k| y + f64::from(k) * TAU));
        let at = |seen| Step::new(&model, 1, seen, []).unwrap();
        let normal = turns().map(|y| normal_log_density(y, h, ln_sd.exp()).exp()).sum::<f64>().ln();
        assert_close(model.observation_log_density(&at([y, MISSING]), [h]), normal, 1e-10);
        assert_close(model.transition_log_density(&at([y, y]), [h], [0.0; 2], [y]), normal, 1e-10);
        let rough = 0.8 * turns().map(|y| (-(y - h).abs() / 0.2).exp() / 0.4).sum::<f64>() + 0.2 / TAU;
        assert_close(model.observation_log_density(&at([MISSING, y]), [h]), rough.ln(), 1e-10);
    }
}

model! {
    struct Algebra {
        state q: Rotation;
        obs turned: Rotation, back: Rotation, built: Rotation;
        obs v[3], w[3], euler[3], axis[3], angle;
        input r: Rotation;
        input u[3];
        init { q = r * Rotation::from_scaled_axis(0 * u); }
        step { next(q) ~ Normal(q, [0.01, 0.02, 0.03]); }
        observe {
            turned = q.slerp(&r.inverse(), 0.3) / r;
            back = Rotation::from_rotation_matrix(q.to_rotation_matrix()).rotation_to(r);
            built = Rotation::from_euler_angles(u[0], u[1], u[2]) * Rotation::from_axis_angle(u, 2) * q;
            v = (q * u).cross(u.normalize());
            w = q.inverse_transform_vector(u) + u.cross_matrix() * [1, 2, 3];
            euler = q.euler_angles();
            axis = q.scaled_axis();
            angle = q.angle_to(r.powf(0.5));
        }
    }
}

fn algebra(
    q: UnitQuaternion<f64>,
    r: UnitQuaternion<f64>,
    u: Vector3<f64>,
) -> ([UnitQuaternion<f64>; 3], Vec<f64>) {
    let built = UnitQuaternion::from_euler_angles(u.x, u.y, u.z)
        * UnitQuaternion::from_axis_angle(&Unit::new_normalize(u), 2.0)
        * q;
    let (roll, pitch, yaw) = q.euler_angles();
    let vectors = [
        (q * u).cross(&u.normalize()),
        q.inverse_transform_vector(&u) + u.cross(&Vector3::new(1.0, 2.0, 3.0)),
        Vector3::new(roll, pitch, yaw),
        q.scaled_axis(),
    ];
    let numbers = vectors.iter().flatten().copied().chain([q.angle_to(&r.powf(0.5))]);
    ([q.slerp(&r.inverse(), 0.3) / r, q.rotation_to(&r), built], numbers.collect())
}

#[test]
fn rotations_and_their_slopes_are_nalgebras_at_zero_and_near_a_half_turn() {
    let (model, u) = (Algebra::new().unwrap(), Vector3::new(0.4, -0.7, 1.1));
    let (axis, r) = (
        Vector3::new(2.0, -1.0, 2.0) / 3.0,
        UnitQuaternion::from_scaled_axis(Vector3::new(0.3, 0.9, -0.5)),
    );
    for angle in [0.0, 1e-9, 0.05, 0.49, 0.51, 2.0, PI - 1e-4] {
        let q = UnitQuaternion::from_scaled_axis(axis * angle);
        let input = |r| Inputs::<Algebra> { r: Some(r), u: u.into() }.into();
        let mut filter = model.extended_filter();
        let start = filter.step_with(Observations::<Algebra>::default().into(), input(q)).unwrap();
        assert_close(States::<Algebra>::from(&start).q.mean.angle_to(&q), 0.0, 1e-14);

        let forecast = filter.forecast_with(&[input(r)]).unwrap();
        assert_all_close(
            &States::<Algebra>::from(forecast.state).q.deviation,
            &[0.01, 0.02, 0.03],
            1e-15,
        );
        let (rotations, numbers) = algebra(q, r, u);
        let expected: Vec<_> =
            rotations.iter().flat_map(|q| q.scaled_axis().data.0[0]).chain(numbers).collect();
        assert_all_close(forecast.observation.mean.as_slice(), &expected, 1e-12);
        let error = |offset: Vector3<f64>| {
            let (moved, numbers) = algebra(q * UnitQuaternion::from_scaled_axis(offset), r, u);
            let errors =
                (0..3).flat_map(|n| (rotations[n].inverse() * moved[n]).scaled_axis().data.0[0]);
            nalgebra::DVector::from_vec(errors.chain(numbers).collect())
        };
        let covariance = (0..3).map(|k| {
            let slope = (error(Vector3::ith(k, 1e-5)) - error(Vector3::ith(k, -1e-5))) / 2e-5
                * (0.01 * (k + 1) as f64);
            &slope * slope.transpose()
        });
        assert_all_close(
            forecast.observation.covariance.as_slice(),
            covariance.sum::<nalgebra::DMatrix<_>>().as_slice(),
            1e-11,
        );
    }
}

model! {
    struct Tracked {
        state q: Rotation;
        obs seen: Rotation;
        init { q ~ Normal(Rotation::from_scaled_axis([0, 0, 3.1]), 0.1); }
        step { next(q) = q; }
        observe { seen ~ Normal(q, 0.5); }
    }
}

#[test]
fn an_observed_rotation_has_a_density_on_rotations_and_crosses_the_half_turn() {
    let model = Tracked::new().unwrap();
    // Haar's measure about any centre, by the angle alone.
    let mass = (0..400).map(|k| (f64::from(k) + 0.5) * PI / 400.0).map(|angle| {
        let step = Step::new(&model, 0, [0.0, 0.0, 1.0 + angle], []).unwrap();
        model.observation_log_density(&step, [0.0, 0.0, 1.0]).exp()
            * 8.0
            * PI
            * (1.0 - angle.cos())
            * PI
            / 400.0
    });
    assert_close(mass.sum(), 1.0, 1e-7);
    let filters: [&mut dyn Filter<f64, 3, 3>; 2] =
        [&mut model.extended_filter(), &mut model.unscented_filter()];
    for filter in filters {
        let estimate = filter.step([0.0, 0.0, 4.4 - TAU]).unwrap();
        assert_all_close(estimate.mean.as_slice(), &[0.0, 0.0, 3.15 - TAU], 1e-12);
        assert_all_close(
            estimate.covariance.as_slice(),
            (Matrix3::identity() / 104.0).as_slice(),
            1e-12,
        );
        assert_eq!(filter.step([0.0, MISSING, 1.0]).unwrap().log_density, 0.0);
    }
}

model! {
    struct Linear {
        param stiffness, damping;
        state spring[2], chain[3];
        obs y;
        input dt >= 0, force;
        init { spring ~ Normal(0, 1); chain ~ Normal(0, 1); }
        step {
            flow(dt) {
                d(spring[0]) = spring[1];
                d(spring[1]) ~ Normal(force - stiffness * spring[0] - damping * spring[1], 0.5);
                for i in 0..2 { d(chain[i]) = chain[i + 1]; }
                d(chain[2]) ~ Normal(force, 2);
            }
        }
        observe {
            let mut total = spring[0];
            for i in 1..=3 { total += i * chain[i - 1]; }
            y ~ Normal(total, 1);
        }
    }
}

#[test]
fn a_linear_flow_gets_its_exact_discretisation() {
    for (stiffness, damping, dt) in
        [(4.0, 0.3, 0.7), (0.0, 0.0, 2.0), (30.0, 1.0, 5.0), (1.0, 2.0, 1e-4), (1.0, 1.0, 0.0)]
    {
        let model = Linear::new(stiffness, damping).unwrap();
        let step = Step::new(&model, 1, [0.0], [dt, 3.0]).unwrap();
        let law = model.transition(&step);
        assert_eq!(model.observation(&step).matrix, [[1.0, 0.0, 1.0, 2.0, 3.0]]);

        // Van Loan's block exponential, and another for the forcing.
        let (a, mut block, mut forced) =
            (Matrix2::new(0.0, 1.0, -stiffness, -damping), Matrix4::zeros(), Matrix3::zeros());
        block.fixed_view_mut::<2, 2>(0, 0).copy_from(&-a);
        block.fixed_view_mut::<2, 2>(2, 2).copy_from(&a.transpose());
        forced.fixed_view_mut::<2, 2>(0, 0).copy_from(&a);
        (block[(1, 3)], forced[(1, 2)]) = (0.25, 3.0);
        let (block, forced) = ((block * dt).exp(), (forced * dt).exp());
        let covariance = forced.fixed_view::<2, 2>(0, 0) * block.fixed_view::<2, 2>(0, 2);
        for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let found = [law.matrix[i][j], law.covariance[i][j], law.offset[i]];
            assert_all_close(&found, &[forced[(i, j)], covariance[(i, j)], forced[(i, 2)]], 1e-11);
        }
        assert_all_close(&law.matrix[2], &[0.0, 0.0, 1.0, dt, dt * dt / 2.0], 1e-14);
        assert_all_close(&law.offset[2..], &[dt.powi(3) / 2.0, 1.5 * dt * dt, 3.0 * dt], 1e-13);
        assert_all_close(
            &law.covariance[2],
            &[0.0, 0.0, dt.powi(5) / 5.0, dt.powi(4) / 2.0, dt.powi(3) / 1.5],
            1e-12,
        );
    }
}

model! {
    /// Logistic growth, and a body that spins about an axis which is fixed in the world.
    struct Curved {
        state size;
        state q: Rotation;
        obs y;
        input dt >= 0;
        init { size = 0.1; q = Rotation::from_scaled_axis([1, 0, 0]); }
        step {
            let room = 1 - size;
            flow(dt, 2) {
                d(size) ~ Normal(size * room, 0.3);
                d(q) = q.inverse() * [0, size, 0] + [0, 0, 1];
            }
        }
        observe { y ~ Normal(size, 1); }
    }
}

#[test]
fn runge_kutta_is_of_fourth_order_and_its_noise_scales_with_time() {
    let model = Curved::new().unwrap();
    let errors = |steps: u32| {
        let step = Step::new(&model, 1, [0.0], [2.0 / f64::from(steps)]).unwrap();
        let end = (0..steps)
            .fold([0.1, 1.0, 0.0, 0.0], |x, _| model.sample_next(&step, x, [0.0], &mut NoNoise));
        let (growth, turn) = (0.9 + 0.1 * 2f64.exp(), UnitQuaternion::from_scaled_axis);
        let expected =
            turn(Vector3::y() * growth.ln()) * turn(Vector3::x()) * turn(Vector3::z() * 2.0);
        Vector2::new(
            (end[0] - 1.0 + 0.9 / growth).abs(),
            turn(Vector3::new(end[1], end[2], end[3])).angle_to(&expected),
        )
    };
    let ratios = errors(8).component_div(&errors(16));
    assert!(errors(16).max() < 1e-6 && ratios.min() > 14.0 && ratios.max() < 18.0, "{ratios}");
    let forecast = model.extended_filter().forecast_with(&[[0.0], [0.25]]).unwrap();
    // Noise that comes at time `s` has grown by the ratio of the rates at the end and at `s`.
    let rate = |s: f64| 9.0 * s.exp() / (9.0 + s.exp()).powi(2);
    let grown = (0..100).map(|k| (rate(0.25) / rate(0.0025 * (f64::from(k) + 0.5))).powi(2));
    // The slopes are taken at each substep's middle, which is of second order in its width.
    let expected = 0.09 * 0.0025 * grown.sum::<f64>();
    assert_close(flat!(forecast.state)[4], expected, expected * 0.125 * 0.125 / 12.0);
}

/// Words of the language that a program may have taken for itself.
mod own_names {
    use statefold::prelude::*;

    struct Rotation;

    impl Rotation {
        fn identity<S: Number>() -> S {
            S::of(5.0)
        }
    }

    fn cross<S: Number>(a: S, b: S) -> S {
        a + b
    }

    #[allow(non_snake_case)]
    fn Beta<S: Number>(a: S) -> S {
        a * a
    }

    model! {
        struct Own {
            param table, flow, inf;
            state d, Angle;
            obs wrap;
            init { d = cross(table, flow) + Beta(inf); Angle = Rotation::identity(); }
            step { next(d) = d; next(Angle) = Angle; }
            observe { wrap ~ Normal(d, 1); }
        }
    }

    #[test]
    fn stay_their_own() {
        let estimate = Own::new(1.0, 2.0, 3.0).unwrap().kalman_filter().step([0.0]).unwrap();
        assert_eq!(estimate.mean.as_slice(), [12.0, 5.0]);
    }
}
