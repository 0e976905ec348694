//! Derived slopes in running code: at the edges of domains, through users' functions, and by the
//! parameters.

use nalgebra::{RealField, UnitQuaternion, Vector3, convert};
use statefold::model::{InitialDensity, ObservationDensity, Step, TransitionDensity};
use statefold::prelude::*;

use crate::support::*;
use crate::systems::Opaque;

fn outflow<S: Number>(level: S) -> S {
    level.sqrt()
}

model! {
    /// An empty tank with its valve shut.
    struct Tank {
        state level, power;
        input valve;
        obs y;
        init { level ~ Normal(-0.1, 1); power ~ Normal(0.6, 1); }
        step {
            next(level) ~ Normal(level - max(level, 0)^0.6 - outflow(max(level, 0)) + valve^power, 1);
            next(power) = power;
        }
        observe { y ~ Normal(level, 1); }
    }
}

#[test]
fn a_power_of_zero_is_flat() {
    fn second(mut filter: impl Filter<f64, 2, 1, 1>) -> [f64; 4] {
        filter.step_with([MISSING], [0.0]).unwrap();
        let estimate = filter.step_with([MISSING], [0.0]).unwrap();
        estimate.covariance.as_slice().try_into().unwrap()
    }
    assert_all_close(&second(Tank::default().extended_filter()), &[2.0, 0.0, 0.0, 1.0], 1e-12);
    let by_duals = Opaque(Tank::default()).extended_filter();
    assert_all_close(&second(by_duals), &[2.0, 0.0, 0.0, 1.0], 1e-12);
}

/// The turn about the second axis that takes the vertical to `(lean, 0, 1)`.
fn tipped<F: RealField + Copy>(lean: F) -> F {
    let (up, leaning) = (Vector3::z(), Vector3::new(lean, F::zero(), F::one()));
    UnitQuaternion::rotation_between(&up, &leaning).unwrap().scaled_axis().y
}

fn slack<F: RealField + Copy>(x: F) -> F {
    let play = convert::<f64, F>(2e-5);
    x - x.clamp(-play, play)
}

fn cube<F: RealField + Copy>(x: F) -> F {
    x * x * x
}

model! {
    struct Lean {
        extern fn tipped(lean);
        extern fn slack(x);
        extern fn cube(x);
        state x[3];
        obs y[3];
        init { x ~ Normal(0, 1); }
        step { next(x) = x; }
        observe { y ~ Normal([tipped(x[0]), slack(x[1]), cube(x[2])], 1); }
    }
}

#[test]
fn a_special_case_that_a_cosine_finds_has_its_slope_and_a_flat_spot_has_none() {
    // A slope of 1 makes a gain of a half.
    let estimate = Lean::default().extended_filter().step([1.0; 3]).unwrap();
    assert_close(estimate.covariance[(0, 0)], 0.5, 1e-6);
    assert_all_close(&estimate.mean.as_slice()[1..], &[0.0; 2], 1e-14);
    let estimate = Lean::default().cast::<f32>().extended_filter().step([1.0; 3]).unwrap();
    assert_close(estimate.covariance[(0, 0)].into(), 0.5, 5e-3);
}

model! {
    /// Each form of density, and each function that is differentiated on dual numbers.
    struct Laws {
        param a, b;
        param spread[2, 2];
        param stay in (0, 1);
        state x, pair[2];
        state heading: Angle;
        state regime: 0..2;
        state pose: Rotation;
        input u;
        obs heavy, skewed, positive, share, count, successes, failures, mixed, capped, joint[2];
        obs bearing: Angle;
        obs seen: Rotation;
        init {
            x ~ Normal(a, b);
            pair ~ MvNormal([x * a, b], spread);
            heading ~ Normal(a, b);
            regime ~ Bernoulli(stay);
            pose ~ Normal(Rotation::from_scaled_axis([a, 0, 0]), b);
        }
        step {
            next(x) ~ Laplace(a * x + b * u * t + a * heavy, [a, b][regime]);
            next(pair) ~ MvNormal(pair * next(x) * a, b * spread);
            next(heading) ~ StudentT(4, heading + a, b);
            next(regime) ~ Categorical([stay, 1 - stay * b / 2]);
            next(pose) ~ Normal(pose, a);
        }
        observe {
            heavy ~ StudentT(3 + a, x * b, ln_gamma(3 + b));
            skewed ~ SkewT(4 + b, a / 2, x, b);
            positive ~ Gamma(1 + a, b * exp(x));
            share ~ Beta(1 + a, 2 * b);
            count ~ Poisson(a * exp(b * x));
            successes ~ Binomial(9, sigmoid(a * x));
            failures ~ NegativeBinomial(3 * a, b);
            mixed ~ Mixture([stay, 1 - stay], Normal(a, b), LogNormal(a, b));
            capped ~ Censored(Normal(a * x, b), 0, inf);
            joint ~ MvNormal(a * pair, spread);
            bearing ~ Normal(heading + a, b);
            seen ~ Normal(pose, b);
        }
    }
}

#[test]
fn scores_equal_differences_of_the_densities() {
    const WIDTH: f64 = 1e-5;
    let model = Laws::new(0.7, 1.2, [[1.5, 0.4], [0.4, 0.9]], 0.8).unwrap();
    let state = [0.3, -0.5, 0.8, 3.0, 1.0, 0.1, -0.2, 0.3];
    let point = [0.9, 0.2, -0.4, -2.9, 0.0, 0.3, 0.1, 0.2];
    let whole = [0.5, -0.7, 1.4, 0.3, 2.0, 6.0, 4.0, 0.6, 0.0, 0.2, -1.1, -3.0, 0.2, 0.1, 0.5];
    let without =
        |gaps: fn(usize) -> bool| std::array::from_fn(|p| if gaps(p) { MISSING } else { whole[p] });
    for readings in [whole, without(|p| p % 2 == 0), without(|p| p % 2 == 1), [MISSING; 15]] {
        let step = |model: &Laws| Step::new(model, 3, readings, [0.4]).unwrap();
        let densities = |model: &Laws| {
            [
                model.initial_log_density(&step(model), point),
                model.transition_log_density(&step(model), state, whole, point),
                model.observation_log_density(&step(model), state),
            ]
        };
        let scores = [
            model.__initial_score(&step(&model), point).unwrap(),
            model.__transition_score(&step(&model), state, whole, point).unwrap(),
            model.__observation_score(&step(&model), state).unwrap(),
        ];
        assert_all_close(&scores.map(|score| score.0), &densities(&model), 1e-12);
        // A covariance's mirrored entries move together.
        for moved in [&[0][..], &[1], &[2], &[3, 4], &[5], &[6]] {
            let [up, down] = [WIDTH, -WIDTH].map(|by| {
                let mut values = model.parameters();
                moved.iter().for_each(|&k| values[k] += by);
                densities(&Laws::from_parameters(values).unwrap())
            });
            let found = scores.map(|(_, slopes)| moved.iter().map(|&k| slopes[k]).sum::<f64>());
            assert_all_close(&found, &[0, 1, 2].map(|n| (up[n] - down[n]) / (2.0 * WIDTH)), 1e-6);
        }
    }
}
