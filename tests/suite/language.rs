//! `model!` against code written by hand.

use std::ops::Bound;

use proptest::prelude::*;
use statefold::Error;
use statefold::dist::*;
use statefold::model::{Bounds, InitialDensity, ObservationDensity, Step, TransitionDensity};
use statefold::prelude::*;

use crate::joint::flat;
use crate::support::*;

const GRAVITY: f64 = 0.4;

#[inline(always)]
fn swing<S: Number>([angle, speed]: [S; 2], dt: S) -> [S; 2] {
    [angle + dt * speed, speed - dt * S::of(GRAVITY) * angle.sin()]
}

model! {
    /// Several states, observations and inputs, with every distribution that an argument can reach.
    struct Declared {
        param noise > 0, df > 2;
        param mix[2, 2];
        state z[2], level;
        obs reading[2], count, alarm, wait, size, jump;
        input dt > 0, u;
        let spread = noise * sqrt(dt);
        init {
            level ~ Gamma(3, 0.5);
            z ~ Normal([u, level], noise);
        }
        step {
            next(z) ~ MvNormal(swing(z, dt), spread^2 * [[1, 0.5], [0.5, 1 + level]]);
            next(level) ~ LogNormal(0.5 * ln(level) + 0.1 * count + 0.01 * t * next(z)[0], spread);
        }
        observe {
            reading ~ MvNormal(mix * z, [[1, 0.2], [0.2, dt]]);
            count ~ Poisson(level * exp(u));
            alarm ~ Bernoulli(sigmoid(z[0] - t));
            wait ~ Gamma(level, 1 / dt);
            size ~ StudentT(df, if z[1] > 0 && u < 1 { z[1] } else { 0 }, noise * exp(z[0] / 2));
            jump ~ Laplace(GRAVITY, level);
        }
    }
}

const NOISE: f64 = 0.3;
const DF: f64 = 5.0;
const MIX: [[f64; 2]; 2] = [[1.0, 0.5], [-0.2, 2.0]];

#[derive(Clone)]
struct Twin;

impl Model for Twin {
    type Real = f64;
    type State = [f64; 3];
    type Observation = [f64; 7];
    type Input = [f64; 2];
    type Terms = ();

    fn terms(&self, _: u64, _: &[f64; 2], _: &[f64; 7]) -> Result<(), Error> {
        Ok(())
    }
}

impl ObservationDensity for Twin {
    fn observation_log_density<S: Number<Real = f64>>(
        &self,
        step: &Step<Self>,
        [a, b, level]: [S; 3],
    ) -> S {
        let ([dt, u], y, of) = (step.input, step.observation.map(S::of), S::of);
        let location = if u < 1.0 { b.at_least(of(0.0)) } else { of(0.0) };
        let mean = MIX.map(|[left, right]| of(left) * a + of(right) * b);
        let terms = [
            Poisson::new(level * of(u.exp())).log_density(y[2]),
            Bernoulli::new((a - of(step.index as f64)).sigmoid()).log_density(y[3]),
            Gamma::new(level, of(1.0 / dt)).log_density(y[4]),
            StudentT::new(of(DF), location, of(NOISE) * (a / of(2.0)).exp()).log_density(y[5]),
            Laplace::new(of(GRAVITY), level).log_density(y[6]),
        ];
        let reading = MvNormal::marginal_log_density(
            mean,
            [[1.0, 0.2], [0.2, dt]].map(|row| row.map(of)),
            [y[0], y[1]],
        );
        terms
            .into_iter()
            .zip(&step.observation[2..])
            .filter(|(_, y)| !y.is_nan())
            .fold(reading, |sum, (term, _)| sum + term)
    }
}

fn declared() -> Declared {
    Declared::new(NOISE, DF, MIX).unwrap()
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_declaration_has_the_densities_of_its_twin(
        [a, b, next_a, next_b, u] in [-2.0..2.0, -2.0..2.0, -2.0..2.0, -2.0..2.0, -2.0..2.0f64],
        [level, next_level, dt] in [0.1..3.0, 0.1..3.0, 0.1..2.0f64],
        index in 1..5u64,
        missing: [bool; 7],
    ) {
        let (model, state, complete) = (declared(), [a, b, level], [0.3, -1.0, 2.0, 1.0, 0.7, -0.4, 1.5]);
        let observation = std::array::from_fn(|i| if missing[i] { MISSING } else { complete[i] });
        let step = Step::new(&model, index, observation, [dt, u]).unwrap();
        let twin = Twin.observation_log_density(&Step::new(&Twin, index, observation, [dt, u]).unwrap(), state);
        assert_close(model.observation_log_density(&step, state), twin, 1e-11);

        let (sd, mean) = (NOISE * dt.sqrt(), swing([a, b], dt));
        let log_mean = 0.5 * level.ln() + 0.2 + 0.01 * (index - 1) as f64 * next_a;
        let transition = normal_log_density(next_a, mean[0], sd)
            + normal_log_density(next_b, mean[1] + 0.5 * (next_a - mean[0]), sd * (0.75 + level).sqrt())
            + normal_log_density(next_level.ln(), log_mean, sd) - next_level.ln();
        assert_close(model.transition_log_density(&step, state, complete, [next_a, next_b, next_level]), transition, 1e-10);
        let noise_free = (log_mean + 0.01 * (index - 1) as f64 * (mean[0] - next_a) + sd * sd / 2.0).exp();
        assert_all_close(&model.sample_next(&step, state, complete, &mut NoNoise), &[mean[0], mean[1], noise_free], 1e-12);

        let initial = (4.0 * level * level).ln() - 2.0 * level + normal_log_density(a, u, NOISE) + normal_log_density(b, level, NOISE);
        assert_close(model.initial_log_density(&Step::new(&model, 0, observation, [dt, u]).unwrap(), state), initial, 1e-11);
    }
}

#[test]
fn lanes_weigh_particles_as_the_scalar_twin_does() {
    let (model, inputs) = (declared(), [[0.5, 0.2], [1.5, 1.2], [0.7, -0.3]]);
    let mut observations = model.simulate_with(&inputs, 1).unwrap().observations;
    (observations[1][0], observations[1][2], observations[2][5]) = (MISSING, MISSING, MISSING);
    for level in compiled_levels() {
        let mut filter =
            model.particle_filter::<101>(1).with_simd_level(level).with_threshold(1.0).unwrap();
        for t in 0..3 {
            let estimate = filter.step_with(observations[t], inputs[t]).unwrap();
            let step = Step::new(&Twin, t as u64, observations[t], inputs[t]).unwrap();
            for (state, weight) in filter.particles() {
                assert_close(
                    weight,
                    (Twin.observation_log_density(&step, state) - estimate.log_density).exp()
                        / 101.0,
                    1e-12,
                );
            }
        }
    }
}

/// Checks expressions of `x = 3`, `v = [1, 2, 4]` and `m = [[1, 2, 3], [4, 5, 6]]`: once as states,
/// so for each particle, and once as parameters, so when the model is built.
macro_rules! assert_values {
    ($([$($expression:tt)*] => $expected:expr,)*) => {$({
        model! {
            struct Probe {
                param fixed;
                state free;
                obs as_state, as_parameter;
                init { free = fixed; }
                step { next(free) = free; }
                observe {
                    let x = free;
                    let v = [1, 2, x + 1];
                    let m = [[1, 2, x], [4, 5, 2 * x]];
                    as_state = $($expression)*;
                    let x = fixed;
                    let v = [1, 2, x + 1];
                    let m = [[1, 2, x], [4, 5, 2 * x]];
                    as_parameter = $($expression)*;
                }
            }
        }
        assert_all_close(&Probe::new(3.0).unwrap().simulator(0).step().unwrap().observation, &[$expected; 2], 1e-12);
    })*};
}

#[test]
fn expressions_mean_what_they_do_on_paper() {
    assert_values! {
        [1 + 2 * x ^ 2] => 19.0,
        [-x ^ 2 + 2 ^ -1 + 2 ^ x ^ 2] => 503.5,
        [(-x) ^ x + pow(x, 1.5)] => 27f64.sqrt() - 27.0,
        [x - 1 - 1 + 12 / x / 2] => 3.0,
        [(x + 46) % 49 + -x % 7 + ceil(x / 2) + floor(-x / 2)] => 4.0,
        [if x < 3 { 1 } else if !(x != 3) && (x >= 4 || x <= 3) { 2 } else { 3 }] => 2.0,
        [min(x, 2) + max(x, 2) + clamp(x, 0, 1) + abs(-x) + sign(-x)] => 8.0,
        [ln(2 * exp(x)) + sqrt(x * exp(x)) + 1 / exp(x) + log(x)] => 6f64.ln() + 3.0 + (3.0 * 3f64.exp()).sqrt() + (-3f64).exp(),
        [atan2(x, -x) + hypot(x, 4) + cos(pi * x) + std::f64::consts::E] => 0.75 * std::f64::consts::PI + 4.0 + 1f64.exp(),
        [(m * v)[1] + ([1, x] * m)[2] + (m * transpose(m))[0, 1] + m[1][0]] => 38.0 + 21.0 + 32.0 + 4.0,
        [dot(v, v) + sum(hadamard(v, m[0]) / 2) + norm(v[1..3] + 1)] => 21.0 + 8.5 + 34f64.sqrt(),
        [((diag(v) + identity(3) + outer(v, [x; 3])) * concat(v[0..2], x))[2]] => 12.0 * 3.0 + 17.0 * 3.0,
    }
}

model! {
    /// One shock drives two states, and the reading is exact.
    struct Shared {
        state p, v;
        obs y;
        init { [p, v] = [0, 1]; }
        step {
            let shock ~ Normal(0, 2);
            next(p) = p + v + shock / 2;
            next(v) = if t == 0 { v + shock } else { 0 };
        }
        observe { y = p; }
    }
}

#[test]
fn a_shared_shock_gives_a_singular_covariance() {
    let mut filter = Shared::default().kalman_filter();
    assert_eq!(flat!(filter.forecast(2).unwrap().state), [1.0, 1.0, 1.0, 2.0, 2.0, 4.0]);
    filter.step([MISSING]).unwrap();
    assert_eq!(flat!(filter.step([2.0]).unwrap()), [2.0, 3.0, 0.0, 0.0, 0.0, 0.0]);
    let state = Shared::default().simulate(2, 1).unwrap().states[1];
    assert_close(state[1] - 1.0, 2.0 * (state[0] - 1.0), 1e-12);
}

#[test]
fn parameters_are_listed_read_back_and_checked() {
    let model = declared();
    assert_eq!((model.noise(), model.mix()), (NOISE, MIX));
    assert_eq!(Declared::from_parameters(model.parameters()), Ok(model));
    let listed = <Declared>::PARAMETERS;
    assert_eq!((listed[3].name, listed[1].bounds.lower), ("mix[0, 1]", Bound::Excluded(2.0)));
    assert_eq!(format!("{:?}", USD.model()), "StochVol { mu: -1.3, phi: 0.99, sigma: 0.1 }");

    let message = |result: Result<(), Error>| result.unwrap_err().to_string();
    let volatility =
        |mu, phi, sigma| message(statefold::models::StochVol::new(mu, phi, sigma).map(drop));
    assert_eq!(volatility(0.0, 1.0, 0.1), "parameter `phi` must be above -1 and below 1, but is 1");
    assert_eq!(volatility(f64::NAN, 0.5, 0.1), "parameter `mu` must be finite, but is NaN");
    assert_eq!(volatility(0.0, 0.5, 0.0), "parameter `sigma` must be finite and above 0, but is 0");
    assert_eq!(
        message(crate::models::Tracker::new(0.1, [[1.0, 2.0], [2.0, 1.0]]).map(drop)),
        "the covariance of `y[0], y[1]` in `observe` must be finite, symmetric and positive semidefinite"
    );
    assert_eq!(
        message(model.simulate_with(&[[1.0, 0.0], [0.0, 0.0]], 1).map(drop)),
        "step 1: input `dt` must be finite and above 0, but is 0"
    );
}

model! {
    struct NegativeSpread {
        state x;
        obs y;
        init { x = -1; }
        step { next(x) ~ Normal(0, x); }
        observe { y ~ Normal(0, 1); }
    }
}

#[test]
fn a_spread_that_a_state_makes_negative_is_an_error() {
    assert_eq!(
        NegativeSpread::default().simulate(2, 1).unwrap_err().to_string(),
        "step 1: the simulated state is NaN or infinite"
    );
    let mut filter = NegativeSpread::default().particle_filter::<16>(1);
    filter.step([0.0]).unwrap();
    assert_eq!(
        filter.step([0.0]).unwrap_err().to_string(),
        "step 1: a particle's state is NaN or infinite"
    );
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_unconstrained_form_inverts_and_never_leaves_the_bounds(low in prop::option::of(-2.0..0.0), high in prop::option::of(0.5..3.0), free in -8.0..8.0f64) {
        let end = |end: Option<f64>| end.map_or(Bound::Unbounded, Bound::Excluded);
        let bounds = Bounds::new(end(low), end(high));
        assert_close(bounds.unconstrain(bounds.constrain(free)), free, 1e-10);
        prop_assert!(bounds.contains(bounds.constrain(free * 1e3)) && bounds.contains(bounds.constrain(free as f32 * 1e3).into()));
    }
}
