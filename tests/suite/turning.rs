//! Turning the whole world turns every estimate by the same.

use std::f64::consts::{PI, TAU};

use proptest::prelude::*;
use statefold::learn::Learning;
use statefold::nalgebra::{UnitQuaternion, Vector3};
use statefold::particle::{Backward, Mode, PathModel, Paths};
use statefold::prelude::*;

use crate::joint::flat;
use crate::support::*;

model! {
    struct Compass {
        param north = 0;
        param doubt > 0 = 0.3;
        param drag in (0, 1) = 0.1 ~ Uniform(0.099, 0.101);
        state heading: Angle;
        linear state rate;
        obs reading: Angle;
        init { heading ~ Normal(north, doubt); rate ~ Normal(0, 0.2); }
        step {
            next(heading) ~ Normal(heading + rate, 0.2);
            next(rate) ~ Normal((1 - drag) * rate, 0.1);
        }
        observe { reading ~ Normal(heading + 0.5 * rate, 0.4); }
    }
}

model! {
    /// `Compass` on the line, where Kalman's filter is exact.
    struct Unrolled {
        state heading, rate;
        obs reading;
        init { heading ~ Normal(0, 0.3); rate ~ Normal(0, 0.2); }
        step {
            next(heading) ~ Normal(heading + rate, 0.2);
            next(rate) ~ Normal(0.9 * rate, 0.1);
        }
        observe { reading ~ Normal(heading + 0.5 * rate, 0.4); }
    }
}

model! {
    struct Spin {
        param start[3] = [0, 0, 0];
        state attitude: Rotation;
        obs seen: Rotation;
        init { attitude ~ Normal(Rotation::from_scaled_axis(start), [0.1, 0.2, 0.3]); }
        step { next(attitude) ~ Normal(attitude * Rotation::from_scaled_axis([0.3, 0, 0.1]), 0.1); }
        observe { seen ~ Normal(attitude, 0.4); }
    }
}

fn wrap(angle: f64) -> f64 {
    PI - (PI - angle).rem_euclid(TAU)
}

/// Everything that the engines say of a series, with the world turned back.
struct Readout<'a, const D: usize, const P: usize> {
    series: Vec<[f64; P]>,
    /// Turns back the state or the observation with which a slice starts.
    back: &'a dyn Fn(&mut [f64]),
    results: Vec<(String, Vec<f64>)>,
}

impl<const D: usize, const P: usize> Readout<'_, D, P> {
    fn note(&mut self, name: String, points: impl IntoIterator<Item = Vec<f64>>) {
        let turned = points.into_iter().flat_map(|mut point| {
            (self.back)(&mut point);
            point
        });
        self.results.push((name, turned.collect()));
    }

    fn estimates(&mut self, name: String, estimates: &[Estimate<f64, D>]) {
        assert!(estimates.iter().all(|e| e.health.is_sound()), "{name}");
        self.note(name, estimates.iter().map(|e| [flat!(e), vec![e.log_density]].concat()));
    }

    fn filter(&mut self, name: &str, filter: &mut dyn Filter<f64, D, P>) {
        let estimates: Vec<_> = self.series.iter().map(|&y| filter.step(y).unwrap()).collect();
        self.estimates(format!("{name} filter"), &estimates);
        let ahead = filter.forecast(2).unwrap();
        self.note(format!("{name} forecast"), [flat!(ahead.state), flat!(ahead.observation)]);
    }

    fn smoother(&mut self, name: &str, smoother: &dyn Smoother<f64, D, P>) {
        self.estimates(
            format!("{name} smoother"),
            &smoother.smooth(&self.series).unwrap().estimates,
        );
    }

    fn paths<K: PathModel<Model: Model<Real = f64, State = [f64; D]>>>(
        &mut self,
        name: &str,
        mut paths: Paths<'_, K>,
    ) {
        paths.improve(1);
        let found = paths.trajectories().unwrap();
        self.estimates(format!("{name} smoother"), &found.estimates);
        self.note(
            format!("{name} paths' quantile"),
            found.quantile(0.1).unwrap().into_iter().map(Vec::from),
        );
    }
}

macro_rules! both {
    ($readout:ident, $name:literal, $filter:expr) => {{
        $readout.filter($name, &mut $filter);
        $readout.smoother($name, &$filter.smoother());
    }};
}

/// The filter, its quantile, its look back and its paths.
macro_rules! bootstrap {
    ($readout:ident, $model:ident) => {{
        let mut filter = $model.heap_particle_filter::<4096>(1).fixed_lag_smoother::<2>();
        $readout.filter("bootstrap", &mut filter);
        $readout.note("bootstrap quantile".into(), [filter.state_quantiles(0.9).unwrap().into()]);
        $readout.estimates("bootstrap look back".into(), &[filter.look_back(2).unwrap()]);
        let history = filter.record(&$readout.series).unwrap();
        $readout.paths("bootstrap", history.sample(Backward::Mcmc(2), 1024, 1).unwrap());
    }};
}

type Results = Vec<(String, Vec<f64>)>;

const READINGS: [f64; 5] = [MISSING, 0.3, -0.2, MISSING, 0.4];

/// `north` turns the world. The compass reads from `least` up.
fn with_angles(north: f64, doubt: f64, least: f64) -> Results {
    let back = |point: &mut [f64]| {
        assert!(-PI < point[0] && point[0] <= PI);
        point[0] = wrap(point[0] - north);
    };
    let series = READINGS.map(|y| [least + (north + y - least).rem_euclid(TAU)]).into();
    let mut readout = Readout::<2, 1> { series, back: &back, results: vec![] };
    let model = Compass::new(north, doubt, 0.1).unwrap();
    bootstrap!(readout, model);
    both!(readout, "ensemble", model.ensemble_filter::<1000>(1));
    both!(readout, "extended", model.extended_filter());
    both!(readout, "unscented", model.unscented_filter());
    readout.filter("guided", &mut model.heap_particle_filter::<4096>(1).with_proposal(Mode::new()));

    let mut marginalised = model.heap_rao_blackwell_filter::<4096>(1);
    readout.filter("marginalised", &mut marginalised);
    let history = marginalised.record(&readout.series).unwrap();
    readout.paths("marginalised", history.sample(Backward::Mcmc(2), 1024, 1).unwrap());

    let learning = Learning::new(1).with_fixed(&["north", "doubt"]);
    let mut learning = model.learning_filter::<4096>(learning).unwrap();
    readout.filter("learning", &mut learning);
    readout.note("learning quantile".into(), [learning.state_quantiles(0.9).unwrap().into()]);
    readout.results
}

fn with_rotations(turn: UnitQuaternion<f64>) -> Results {
    let back = |point: &mut [f64]| {
        let own = UnitQuaternion::from_scaled_axis(Vector3::from_column_slice(&point[..3]));
        point[..3].copy_from_slice((turn.inverse() * own).scaled_axis().as_slice());
    };
    let reading = |t: usize| match READINGS[t] {
        y if y.is_nan() => [MISSING; 3],
        y => (turn * UnitQuaternion::from_scaled_axis([0.3 * t as f64, y, 0.1].into()))
            .scaled_axis()
            .into(),
    };
    let mut readout =
        Readout::<3, 3> { series: (0..5).map(reading).collect(), back: &back, results: vec![] };
    let model = Spin::new(turn.scaled_axis().into()).unwrap();
    bootstrap!(readout, model);
    both!(readout, "ensemble", model.ensemble_filter::<1000>(1));
    both!(readout, "extended", model.extended_filter());
    both!(readout, "unscented", model.unscented_filter());
    readout.results
}

#[track_caller]
fn assert_same(found: Results, expected: &Results) {
    for ((name, found), (_, expected)) in found.iter().zip(expected) {
        assert!(rms_gap(found, expected) < 1e-8, "{name}: {found:?} is not {expected:?}");
    }
}

#[test]
fn angles_turn_with_the_world_however_wide_the_belief() {
    for doubt in [0.3, 1.5] {
        let expected = with_angles(0.0, doubt, -PI);
        let north = prop_oneof![Just(PI), -PI..PI, 2.8..3.5, -100.0..100.0];
        proptest!(seeded(10), |(north in north, least in prop_oneof![Just(0.0), Just(-PI)])| {
            assert_same(with_angles(north, doubt, least), &expected);
        });
    }
}

#[test]
fn rotations_turn_with_the_world() {
    let expected = with_rotations(UnitQuaternion::identity());
    proptest!(seeded(10), |(axis in prop::array::uniform3(-1.0..1.0), angle in prop_oneof![Just(PI), 0.0..PI])| {
        let turn = UnitQuaternion::from_scaled_axis(Vector3::from(axis).normalize() * angle);
        assert_same(with_rotations(turn), &expected);
    });
}

#[test]
fn on_the_cut_every_engine_gives_kalmans_answer_on_the_line() {
    let series = READINGS.map(|y| [y]).into();
    let mut exact = Readout::<2, 1> { series, back: &|_| {}, results: vec![] };
    both!(exact, "", Unrolled::default().kalman_filter());
    let mut compared = 0;
    for (name, found) in with_angles(PI, 0.3, 0.0) {
        if let Some((_, expected)) = exact.results.iter().find(|(kind, _)| name.ends_with(kind)) {
            // No deviation is above 0.8, and each engine has at least 500 draws in effect.
            assert!(
                rms_gap(&found, expected) < 0.8 / 500f64.sqrt(),
                "{name}: {found:?} is not {expected:?}"
            );
            compared += 1;
        }
    }
    assert!(compared >= 19);
}

#[test]
fn a_rotations_covariance_is_in_the_frame_of_its_body() {
    let turn = UnitQuaternion::from_scaled_axis([2.0, -1.0, 1.5].into());
    let expected = [0.0, 0.0, 0.0, 0.01, 0.0, 0.0, 0.0, 0.04, 0.0, 0.0, 0.0, 0.09];
    let results = with_rotations(turn);
    for (_, found) in results.iter().filter(|(name, _)| name.ends_with("filter")) {
        assert_all_close(&found[..3], &expected[..3], ERRORS * 0.3 / 1000f64.sqrt());
        assert_all_close(&found[3..12], &expected[3..], ERRORS * 0.09 * 0.002f64.sqrt());
    }
    // The engines share no update, so each checks the others. No deviation is above 0.3.
    let filters: Vec<_> = results.iter().filter(|(name, _)| name.ends_with("filter")).collect();
    for (name, found) in &filters {
        assert!(rms_gap(found, &filters[0].1) < 0.3 / 100f64.sqrt(), "{name}");
    }
}

#[test]
fn a_wide_clouds_mean_is_a_function_of_its_weighted_set() {
    let mut filter = Compass::new(2.0, 2.0, 0.1)
        .unwrap()
        .heap_particle_filter::<4096>(1)
        .fixed_lag_smoother::<2>();
    let found = filter.step([MISSING]).unwrap().mean[0];
    let direction = |f: fn(f64) -> f64| filter.expectation(|[heading, _]| f(heading)).unwrap();
    let pivot = direction(f64::sin).atan2(direction(f64::cos));
    let expected = pivot + filter.expectation(|[heading, _]| wrap(heading - pivot)).unwrap();
    assert_close(found, wrap(expected), 1e-12);
    assert!(filter.particles().all(|([heading, _], _)| -PI < heading && heading <= PI));
}

#[test]
fn the_guided_filter_counts_every_turn_of_a_vague_heading() {
    for (doubt, reading) in [(1.2, 3.1), (2.5, 1.0), (30.0, -2.0)] {
        let model = Compass::new(0.0, doubt, 0.1).unwrap();
        let sd = (doubt * doubt + 0.1 * 0.1 + 0.4 * 0.4f64).sqrt();
        let turns =
            (-100..100).map(|k| normal_log_density(reading + TAU * f64::from(k), 0.0, sd).exp());
        let guided = |seed| model.heap_particle_filter::<4096>(seed).with_proposal(Mode::new());
        let found = (0..40).map(|seed| guided(seed).step([reading]).unwrap().log_density.exp());
        assert_unbiased(found, turns.sum());
    }
}
