//! Predictive laws against exact values, for each kind of observation.

use std::f64::consts::PI;

use proptest::prelude::*;
use statefold::dist::{Cumulative, Noise, Normal};
use statefold::model::Step;
use statefold::models::TwoRegimes;
use statefold::prelude::*;
use statefold::running::Predict;

use crate::running::TAIL;
use crate::support::{ERRORS, USD, assert_all_close, assert_close, assert_unbiased, seeded};
use crate::systems::{Imu, Opaque, Robot};

/// The 1% quantile of the euro's return on the day after the last, and the mean below it.
const USD_TAIL: [f64; 2] = [-1.040501, -1.230667];

fn last_tail(mut filter: impl Predict<f64, 1, 1>, returns: &[[f64; 1]]) -> [f64; 2] {
    returns.iter().for_each(|&y| _ = filter.step(y).unwrap());
    let next = filter.predictive().unwrap();
    [next.quantile(0, 0.01).unwrap(), next.shortfall(0, 0.01).unwrap()]
}

#[test]
fn a_grid_gives_the_value_at_risk_of_the_euro() {
    let (mut filter, mut exceedances) = (USD.model().grid_filter::<64>().unwrap(), 0);
    for [y] in USD.returns() {
        exceedances += usize::from(y < filter.predictive().unwrap().quantile(0, 0.01).unwrap());
        filter.step([y]).unwrap();
    }
    assert_eq!(exceedances, 81);
    assert_all_close(&last_tail(filter, &[]), &USD_TAIL, 1e-5);
}

#[test]
fn particles_and_regimes_come_near_it() {
    // The filter forgets its start within some hundred days.
    let (model, returns) = (USD.model(), USD.returns().split_off(6000));
    let tails: Vec<_> =
        (0..20).map(|seed| last_tail(model.particle_filter::<1024>(seed), &returns)).collect();
    (0..2).for_each(|k| assert_unbiased(tails.iter().map(|tail| tail[k]), USD_TAIL[k]));
    let switching = last_tail(model.fit_switching::<7>(1).unwrap().filter(), &returns);
    // Its log-variance errs by about 0.07, and a quantile by half that share.
    assert_all_close(&switching, &USD_TAIL, 0.04);
}

model! {
    /// The state is known, so each component has the law that is written here.
    struct Kinds {
        state x;
        obs heavy, count, gauge, blend, grown, first, second;
        obs heading: Angle;
        init { x = 3; }
        step { next(x) = x; }
        observe {
            heavy ~ StudentT(2, 1000, x);
            count ~ Poisson(x);
            gauge ~ Censored(Normal(x, 1), 2, 10);
            blend ~ Mixture([0.9, 0.1], Normal(0, 1), Laplace(-50, 1));
            grown ~ LogNormal(0, 1);
            first ~ Exponential(1);
            second ~ Exponential(1);
            heading ~ Normal(x, 2);
        }
    }
}

fn known_laws_come_back<T: Real>(filter: impl Predict<T, 1, 8>, tolerance: f64) {
    let next = filter.predictive().unwrap();
    let quantile = |p: usize, level: f64| next.quantile(p, level).unwrap().to_f64();
    let shortfall = |p: usize, level: f64| next.shortfall(p, level).unwrap().to_f64();
    let cdf = |p: usize, y: f64| next.cdf(p, T::of(y)).unwrap();
    for level in [1e-4, 0.01, 0.5, 0.99f64] {
        let t = (2.0 * level - 1.0) / (2.0 * level * (1.0 - level)).sqrt();
        assert_close(quantile(0, level), 1000.0 + 3.0 * t, 1e3 * tolerance);
        assert_close(
            shortfall(0, level),
            1000.0 - 3.0 / (level * (2.0 + t * t).sqrt()),
            1e4 * tolerance,
        );
    }
    let none = (-3f64).exp();
    assert_all_close(
        &[-0.5, 0.0, 0.999_999, 1.0].map(|y| cdf(1, y)),
        &[0.0, none, none, 4.0 * none],
        tolerance,
    );
    assert_eq!([0.01, 0.1, 0.5, 0.999].map(|level| quantile(1, level)), [0.0, 1.0, 3.0, 10.0]);
    assert_close(shortfall(1, 0.1), (0.1 - none) / 0.1, 10.0 * tolerance);
    assert_eq!([quantile(2, 0.1), shortfall(2, 0.1), cdf(2, 1.999)], [2.0, 2.0, 0.0]);
    assert_close(quantile(2, 0.95), 3.0 - TAIL[0], 100.0 * tolerance);
    assert_close(quantile(3, 0.01), -50.0 + 0.2f64.ln(), 100.0 * tolerance);
    assert_close(shortfall(3, 0.01), -51.0 + 0.2f64.ln(), 100.0 * tolerance);
    assert_close(quantile(4, 0.05), TAIL[0].exp(), 10.0 * tolerance);

    // A short position turns the upper tail into the lower.
    let weighted =
        |own: [f64; 2]| next.weighted([0.0, 0.0, 0.0, 0.0, 0.0, own[0], own[1], 0.0].map(T::of));
    assert_close(
        weighted([-2.0, 0.0]).shortfall(0.01).unwrap().to_f64(),
        2.0 * (0.01f64.ln() - 1.0),
        100.0 * tolerance,
    );
    // A difference of two is Laplace's, and is integrated no worse than by random draws.
    let error = ERRORS * (0.05f64 * 0.95 / 32768.0).sqrt() / 0.05;
    assert_close(weighted([1.0, -1.0]).quantile(0.05).unwrap().to_f64(), 0.1f64.ln(), error);
    assert_close(
        weighted([1.0, -1.0]).shortfall(0.05).unwrap().to_f64(),
        0.1f64.ln() - 1.0,
        2.0 * error,
    );

    let normal = Normal::new(0.0, 2.0);
    let turn =
        |k: i32| normal.cdf(1.0 + 2.0 * PI * f64::from(k)) - normal.cdf(PI * f64::from(2 * k - 1));
    let wrapped: f64 = (-4..=4).map(turn).sum();
    assert_close(cdf(7, 4.0 - 2.0 * PI), wrapped, 0.005);
    assert_close(quantile(7, wrapped), 4.0 - 2.0 * PI, 0.02);
    assert!(
        next.weighted([T::one(); 8]).quantile(0.5).is_err()
            && next.cdf(0, T::of(f64::NAN)).is_err()
    );
}

#[test]
fn each_distribution_keeps_its_own_tails() {
    let model = Kinds::new().unwrap();
    known_laws_come_back(model.ensemble_filter::<2>(1), 1e-10);
    known_laws_come_back(model.cast::<f32>().ensemble_filter::<2>(1), 2e-6);
}

/// Reads the square of one normal draw, and its product with another.
#[derive(Clone)]
struct Bent;

impl Model for Bent {
    type Real = f64;
    type State = [f64; 1];
    type Observation = [f64; 2];
    type Input = [f64; 0];
    type Terms = ();
    fn terms(&self, _: u64, _: &[f64; 0], _: &[f64; 2]) -> Result<(), statefold::Error> {
        Ok(())
    }
}

impl Simulate for Bent {
    fn sample_initial<S: Number>(&self, _: &Step<Self>, _: &mut impl Noise<S>) -> [S; 1] {
        [S::of(0.0)]
    }
    fn sample_next<S: Number>(
        &self,
        _: &Step<Self>,
        x: [S; 1],
        _: [S; 2],
        _: &mut impl Noise<S>,
    ) -> [S; 1] {
        x
    }
    fn sample_observation<S: Number>(
        &self,
        _: &Step<Self>,
        _: [S; 1],
        noise: &mut impl Noise<S>,
    ) -> [S; 2] {
        let (a, b) = (noise.normal(), noise.normal());
        [a * a, a * b]
    }
}

#[test]
fn noise_that_enters_otherwise_is_not_taken_for_normal() {
    let filter = Bent.ensemble_filter::<2>(1);
    let (next, error) = (filter.predictive().unwrap(), ERRORS * (0.09f64 / 32768.0).sqrt());
    assert_close(next.cdf(0, TAIL[0] * TAIL[0]).unwrap(), 0.9, error);
    // The integral of K₀(z) / π beyond 1.
    assert_close(next.cdf(1, -1.0).unwrap(), 0.104_497, error);
}

#[test]
fn a_bearing_is_judged_across_the_cut_and_a_rotation_is_refused() {
    // The landmark is right behind the robot.
    let (model, input) = (
        Robot::new().unwrap(),
        [0.0, 0.0, 0.0, 1.3 - 99.0 * 1.5f64.cos(), -5.0 - 99.0 * 1.5f64.sin()],
    );
    let sd = (0.04 + 0.0009 + 0.25 / 9801.0f64).sqrt();
    let (extended, ensemble) = (model.extended_filter(), Opaque(model).ensemble_filter::<1000>(1));
    let exact = extended.predictive_with(input).unwrap();
    assert_close(exact.quantile(1, 0.05).unwrap(), PI + TAIL[0] * sd, 1e-9);
    assert_close(exact.shortfall(1, 0.05).unwrap(), PI + TAIL[1] * sd, 1e-9);
    assert_close(exact.cdf(1, -PI - TAIL[0] * sd).unwrap(), 0.95, 1e-9);
    let sampled = ensemble.predictive_with(input).unwrap().cdf(1, -PI - TAIL[0] * sd).unwrap();
    assert_close(sampled, 0.95, ERRORS * (0.05f64 * 0.95 / 1000.0).sqrt());
    assert_close(extended.innovation_with([99.0, 0.1 - PI], input).unwrap().residual[1], 0.1, 1e-9);

    let mut filter = Imu::new().unwrap().extended_filter();
    filter.step_with([f64::NAN; 6], [0.0; 4]).unwrap();
    assert!(filter.state_quantile(0, 0.05).is_err());
    assert_close(filter.state_quantile(3, 0.05).unwrap(), 0.01 * TAIL[0], 1e-12);
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_quantile_inverts_any_mixture(
        share in 0.001..0.999f64,
        means in [-30.0..30.0f64, -30.0..30.0],
        logs in [-6.0..3.0f64, -6.0..3.0],
        odds in -25.0..12.0f64,
    ) {
        let (row, sds, level) = ([share, 1.0 - share], logs.map(f64::exp), odds.sigmoid());
        let filter = TwoRegimes::new([row; 2], means, sds.map(|sd| sd * sd)).unwrap().imm_filter();
        let found = filter.predictive_ahead(2).unwrap().quantile(0, level).unwrap();
        let below: f64 = (0..2).map(|k| row[k] * Normal::new(means[k], sds[k]).cdf(found)).sum();
        prop_assert!((below - level).abs() < 1e-7 * level.min(1.0 - level), "{below} for {level}");
    }
}
