//! Filters specialised at compile time, in lanes or with a settled gain equal the plain ones.

use nalgebra::{DMatrix, DVector, SMatrix, SVector};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use statefold::model::LinearModel;
use statefold::prelude::*;

use crate::joint::flat;
use crate::support::*;
use crate::systems::{Imu, Opaque, Robot};

#[inline(always)]
fn bent<S: Number>(v: [S; 2], k: S) -> [S; 2] {
    [v[0] * v[1].cos() * k, (v[1] + v[0] * v[0]).tanh()]
}

model! {
    /// Three independent axes, with one jerk each.
    struct Axes {
        state p[3], v[3], a[3];
        obs y[3];
        input dt >= 0;
        init { p ~ Normal(0, 2); v ~ Normal(1, 1); a ~ Normal(0, 0.5); }
        step {
            let jerk[3] ~ Normal(0, [0.1, 0.2, 0.3]);
            next(p) = p + dt * v + dt^2 / 2 * a + dt^3 / 6 * jerk;
            next(v) = v + dt * a + dt^2 / 2 * jerk;
            next(a) = a + dt * jerk;
        }
        observe { y ~ Normal(p, 0.5); }
    }
}

model! {
    /// States that are linked only by their start, only by their noise, or only by a reading.
    struct Linked {
        state a, b, c, d, e, f, g;
        obs y[3];
        input u;
        init { a ~ Normal(0, 1); b ~ Normal(a, 1); [c, d, e, f] ~ Normal(0, 1); g = 2; }
        step {
            next(a) ~ Normal(0.5 * a, 0.1);
            next(b) = b;
            [next(c), next(d)] ~ MvNormal([c, -0.3 * d], [[1, 0.5], [0.5, 1]] * u);
            next(e) ~ Normal(e + g, 1);
            next(f) ~ StudentT(5, 0.9 * f, 0.4);
            next(g) = g;
        }
        observe { y ~ Normal([b, d, e + u * f], [1, 0.3, 2]); }
    }
}

model! {
    /// Every function, a user's own, and noise that depends on the state or on other noise.
    struct Functions {
        state x[2], w;
        obs y[4];
        input u;
        init { x ~ Normal([0.3, 0], 0.1); w ~ Laplace(1, 0.05); }
        step {
            next(x) ~ Normal(bent(x, u), 0.02 * exp(w / 2));
            next(w) ~ Normal(1 + 0.1 * atan2(x[0], w) + 0.1 * sqrt(x[1]^2 * 0) + min(x[1], 0.1) * 0.2, 0.05);
        }
        observe {
            y[0] ~ Normal(sin(x[0]) * tan(x[1] / 2) + asin(x[0] / 4) - acos(x[1] / 4) + atan(w) / cosh(x[1]), 0.3);
            y[1] ~ Normal(ln(w) + ln_1p(w) * exp_m1(x[0]) + ln_gamma(w + 1) + w^x[0] + sinh(x[1]) / w^3, 0.3);
            y[2] ~ Normal(softplus(x[0]) * sigmoid(x[1]) + hypot(w, x[0]) + abs(x[1] - 2) + sqrt(w) + recip(w) + floor(w / 9), 0.3);
            y[3] ~ Poisson(20 * max(w, 0.2) + if x[0] > 5 { 1 } else { ([[2, w], [x[0], 3]].solve([1, x[1]]))[0] });
        }
    }
}

model! {
    /// A chain, with a lagged copy, correlated readings and feedback from them.
    struct Feedback {
        state x[3];
        obs y[2];
        input u;
        init { x ~ Normal(0, 1); }
        step {
            next(x[0]) ~ Normal(0.5 * sin(x[0]) + 0.1 * y[1], 0.3);
            next(x[1]) ~ Normal(0.5 * x[1] + next(x[0]) * u, 0.2);
            next(x[2]) = x[1];
        }
        observe { y ~ MvNormal([x[1], x[2]^2], [[1, 0.3], [0.3, 0.5]]); }
    }
}

/// Simulates with inputs below `largest`, and blanks a third of the readings.
fn sample<M, const P: usize, const U: usize>(
    model: &M,
    seed: u64,
    largest: f64,
) -> Vec<([f64; P], [f64; U])>
where
    M: Simulate<Real = f64, Observation = [f64; P], Input = [f64; U]>,
{
    let (mut rng, mut simulator) =
        (rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed), model.simulator(seed));
    let step = |_| {
        let input = std::array::from_fn(|_| rng.random_range(0.0..largest));
        let observation = simulator.step_with(input).unwrap().observation;
        (observation.map(|y| if rng.random_ratio(1, 3) { MISSING } else { y }), input)
    };
    (0..20).map(step).collect()
}

#[track_caller]
fn assert_same<const D: usize, const P: usize, const U: usize>(
    own: &mut dyn Filter<f64, D, P, U>,
    plain: &mut dyn Filter<f64, D, P, U>,
    data: &[([f64; P], [f64; U])],
) {
    for &(y, u) in data {
        let [own, plain] = [own.step_with(y, u), plain.step_with(y, u)].map(Result::unwrap);
        assert_all_close(&flat!(own), &flat!(plain), 1e-8);
        assert_close(own.log_density, plain.log_density, 1e-8);
        assert_eq!(own.covariance, own.covariance.transpose());
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn derived_laws_and_unrolled_steps_equal_duals_and_dense_kernels(seed: u64) {
        macro_rules! check {
            ($($model:ident $method:ident, $largest:expr;)*) => {$(
                let model = $model::new().unwrap();
                assert_same(&mut model.$method(), &mut Opaque(model).extended_filter(), &sample(&model, seed, $largest));
            )*};
        }
        check! {
            Axes kalman_filter, 1.0;
            Linked extended_filter, 1.0;
            Functions extended_filter, 1.0;
            Feedback extended_filter, 1.0;
            Robot extended_filter, 1.0;
            Imu extended_filter, 0.9;
        }
    }

    #[test]
    fn sigma_points_in_lanes_equal_those_taken_one_by_one(seed: u64) {
        let model = Feedback::new().unwrap();
        assert_same(&mut model.unscented_filter(), &mut Opaque(model).unscented_filter(), &sample(&model, seed, 1.0));
        let model = Robot::new().unwrap();
        assert_same(&mut model.unscented_filter(), &mut Opaque(model).unscented_filter(), &sample(&model, seed, 1.0));
        // More states than lanes, and no bend.
        let model = Axes::new().unwrap();
        assert_same(&mut model.unscented_filter(), &mut model.kalman_filter(), &sample(&model, seed, 1.0));
    }
}

/// The textbook's covariance form, with one reading at a time left out or not.
struct Textbook {
    laws: [DMatrix<f64>; 4],
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
}

impl Textbook {
    fn step(&mut self, y: &[f64], is_first: bool) -> f64 {
        let [f, q, h, r] = &self.laws;
        if !is_first {
            (self.mean, self.covariance) =
                (f * &self.mean, f * &self.covariance * f.transpose() + q);
        }
        let seen: Vec<_> = (0..y.len()).filter(|&p| !y[p].is_nan()).collect();
        if seen.is_empty() {
            return 0.0;
        }
        let (h, r) = (h.select_rows(&seen), r.select_rows(&seen).select_columns(&seen));
        let spread = &h * &self.covariance * h.transpose() + r;
        let (surprise, precision) = (
            DVector::from_column_slice(y).select_rows(&seen) - &h * &self.mean,
            spread.clone().try_inverse().unwrap(),
        );
        let gain = &self.covariance * h.transpose() * &precision;
        self.mean += &gain * &surprise;
        self.covariance -= &gain * &spread * gain.transpose();
        self.covariance = (&self.covariance + self.covariance.transpose()) / 2.0;
        -0.5 * ((spread * std::f64::consts::TAU).determinant().ln()
            + surprise.dot(&(precision * &surprise)))
    }
}

/// Runs through two calms and the gaps that end them. With a `tie` near 1, the noise moves all the
/// states together, which leaves the predictions nearly singular.
fn check_dense<T: Real, const D: usize, const P: usize>(tie: f64, tolerance: f64) {
    let wave = |i: usize, j: usize| ((1 + 3 * i + 7 * j * j) as f64).sin();
    let decay = |tie: f64| move |i: usize, j: usize| tie.powi(i.abs_diff(j) as i32);
    let f = SMatrix::<f64, D, D>::identity() * 0.7
        + SMatrix::from_fn(wave) * ((1.0 - tie) * 0.2 / D as f64);
    let (q, h, r) = (
        SMatrix::<_, D, D>::from_fn(decay(tie)),
        SMatrix::<_, P, D>::from_fn(wave),
        SMatrix::<_, P, P>::from_fn(decay(0.4)),
    );
    let start = (SVector::zeros(), SMatrix::identity());
    let model = LinearModel::new(start, (f.map(T::of), q.map(T::of)), (h.map(T::of), r.map(T::of)))
        .unwrap();
    let mut series = model.simulate(300, 1).unwrap().observations;
    (series[130], series[131][0], series[290][P - 1]) =
        ([T::of(MISSING); P], T::of(MISSING), T::of(MISSING));
    let dynamic =
        |values: &[f64], rows| DMatrix::from_column_slice(rows, values.len() / rows, values);
    for level in compiled_levels() {
        let laws = [
            dynamic(f.as_slice(), D),
            dynamic(q.as_slice(), D),
            dynamic(h.as_slice(), P),
            dynamic(r.as_slice(), P),
        ];
        let mut book =
            Textbook { laws, mean: DVector::zeros(D), covariance: DMatrix::identity(D, D) };
        let mut filter = model.kalman_filter().with_simd_level(level);
        for (t, &y) in series.iter().enumerate() {
            let mut resumed = model.kalman_filter().with_simd_level(level);
            resumed.restore(&filter.checkpoint()).unwrap();
            let (estimate, log_density) =
                (filter.step(y).unwrap(), book.step(&y.map(T::to_f64), t == 0));
            assert_all_close(
                &flat!(estimate).into_iter().map(T::to_f64).collect::<Vec<_>>(),
                &flat!(book),
                tolerance,
            );
            assert_close(estimate.log_density, log_density, tolerance * 10.0);
            assert_eq!(resumed.step(y).unwrap(), estimate);
            assert_eq!(estimate.covariance, estimate.covariance.transpose());
            assert_eq!(
                is_settled(&filter),
                [129, 289].contains(&t) || (is_settled(&filter) && ![130, 131, 290].contains(&t))
            );
        }
    }
}

fn is_settled(filter: &impl std::fmt::Debug) -> bool {
    format!("{filter:?}").contains("Settled")
}

#[test]
fn dense_kernels_and_settled_gains_equal_the_textbook_at_every_level() {
    for tie in [0.3, 0.9999] {
        check_dense::<f64, 3, 2>(tie, 1e-11);
        check_dense::<f64, 6, 3>(tie, 1e-11);
        check_dense::<f64, 12, 2>(tie, 1e-11);
        check_dense::<f32, 6, 3>(tie, 1e-4);
    }
}

#[test]
fn a_changed_time_step_leaves_the_settled_gain_at_once() {
    let model = Axes::new().unwrap();
    let (mut filter, mut plain) = (model.kalman_filter(), Opaque(model).extended_filter());
    for (dt, steps) in [(1.0, 200), (0.5, 1), (1.0, 200)] {
        let data: Vec<_> = (0..steps).map(|t| ([f64::from(t).sin(); 3], [dt])).collect();
        assert_same(&mut filter, &mut plain, &data);
        assert_eq!(is_settled(&filter), steps > 1);
    }
}

#[test]
fn a_slow_filter_does_not_settle_before_it_arrives() {
    let (noise, mut variance) = (1e-6f64, 1.0);
    let mut filter = statefold::models::LocalLevel::new(1.0, noise, 0.0, 1.0 + noise)
        .unwrap()
        .cast::<f32>()
        .kalman_filter();
    let mut found = 0.0;
    for _ in 0..20_000 {
        (found, variance) = (
            filter.step([0.0]).unwrap().covariance[0],
            (variance + noise) / (variance + noise + 1.0),
        );
    }
    // Rounding alone stops the recursion about ε / gain from its limit.
    assert_close(f64::from(found) / variance, 1.0, 1.2e-7 / 1e-3);
}
