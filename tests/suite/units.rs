//! A change of origin or of units changes every result by just that.

use proptest::prelude::*;
use statefold::analog::{Analogs, Catalog, GaussianSensor};
use statefold::learn::Learning;
use statefold::particle::{Auxiliary, Mode};
use statefold::prelude::*;

use crate::support::*;

model! {
    /// Each of its two states and two observations is `origin + unit * value`, and so is its input.
    struct Pair {
        param origin[5] = [0, 0, 0, 0, 0];
        param unit[5] > 0 = [1, 1, 1, 1, 1];
        param phi in (-1, 1) = 0.6 ~ Uniform(0.4, 0.8);
        state x;
        linear state z;
        obs y[2];
        input u;
        init {
            x ~ Normal(origin[0] + 0.5 * unit[0], unit[0]);
            z ~ Normal(origin[1], unit[1]);
        }
        step {
            let a = (x - origin[0]) / unit[0];
            let b = (z - origin[1]) / unit[1];
            next(x) ~ Normal(origin[0] + unit[0] * (phi * a + 0.4 * b + (u - origin[4]) / unit[4]), 0.8 * unit[0]);
            next(z) ~ Normal(origin[1] + unit[1] * (0.7 * b - 0.3 * a), 0.5 * unit[1]);
        }
        observe {
            let c = (x - origin[0]) / unit[0];
            let d = (z - origin[1]) / unit[1];
            y[0] ~ Normal(origin[2] + unit[2] * (c + 0.5 * d), 1.5 * unit[2]);
            y[1] ~ Normal(origin[3] + unit[3] * d, 1.2 * unit[3]);
        }
    }
}

model! {
    struct Single {
        param origin = 0;
        param unit > 0 = 1;
        state x;
        obs y;
        init { x ~ Normal(origin, unit); }
        step { next(x) ~ Normal(origin + 0.7 * (x - origin), unit); }
        observe { y ~ Normal(x, 0.8 * unit); }
    }
}

/// The origin and the unit of one quantity.
type Axis = (f64, f64);

/// What an engine says of a short series, back in the plain units.
struct Readout<'a, T, const D: usize, const P: usize, const U: usize> {
    axes: &'a [Axis],
    observations: Vec<[T; P]>,
    inputs: Vec<[T; U]>,
    results: Vec<(&'static str, Vec<f64>)>,
}

impl<'a, T: Real, const D: usize, const P: usize, const U: usize> Readout<'a, T, D, P, U> {
    /// The `axes` are those of the states, the observations and the inputs.
    fn new(axes: &'a [Axis]) -> Self {
        let on = |k: usize, value: f64| T::of(axes[k].0 + axes[k].1 * value);
        let readings = [0.3, 1.5, MISSING, MISSING, -0.7, 1.0, MISSING, -0.3, 0.6, 0.1];
        let observations = (0..5).map(|t| std::array::from_fn(|p| on(D + p, readings[P * t + p])));
        let inputs = [0.0, 0.5, -1.0, 0.0, 0.3].map(|u| std::array::from_fn(|k| on(D + P + k, u)));
        Self { axes, observations: observations.collect(), inputs: inputs.into(), results: vec![] }
    }

    fn plain(&self, first: usize, mean: &[T], covariance: &[T]) -> Vec<f64> {
        let (axes, size) = (&self.axes[first..], mean.len());
        let means = mean.iter().zip(axes).map(|(x, axis)| (x.to_f64() - axis.0) / axis.1);
        let scaled = |(k, x): (usize, &T)| x.to_f64() / (axes[k / size].1 * axes[k % size].1);
        means.chain(covariance.iter().enumerate().map(scaled)).collect()
    }

    fn numbers(&self, name: &str, estimates: &[Estimate<T, D>]) -> Vec<f64> {
        let each = estimates.iter().zip(&self.observations).map(|(e, y)| {
            assert!(e.health.is_sound(), "{name}: {:?}", e.health);
            let ln_units: f64 =
                (0..P).filter(|&p| !y[p].is_nan()).map(|p| self.axes[D + p].1.ln()).sum();
            [
                self.plain(0, e.mean.as_slice(), e.covariance.as_slice()),
                vec![e.log_density + ln_units],
            ]
            .concat()
        });
        each.flatten().collect()
    }

    fn filter(&mut self, name: &'static str, filter: &mut dyn Filter<T, D, P, U>) {
        let steps = self.observations.iter().zip(&self.inputs);
        let estimates: Vec<_> = steps.map(|(&y, &u)| filter.step_with(y, u).expect(name)).collect();
        let ahead = filter.forecast_with(&self.inputs[..2]).expect(name).observation;
        let forecast = self.plain(D, ahead.mean.as_slice(), ahead.covariance.as_slice());
        self.results.push((name, [self.numbers(name, &estimates), forecast].concat()));
    }

    fn smoother(&mut self, name: &'static str, smoother: &dyn Smoother<T, D, P, U>) {
        let smoothed = smoother.smooth_with(&self.observations, &self.inputs).expect(name);
        self.results.push((name, self.numbers(name, &smoothed.estimates)));
    }
}

macro_rules! both {
    ($readout:ident, $name:literal, $filter:expr) => {{
        let filter = $filter;
        $readout.filter($name, &mut filter.clone());
        $readout.smoother(concat!($name, " smoother"), &filter.smoother());
    }};
}

type Results = Vec<(&'static str, Vec<f64>)>;

fn pair<T: Real>(axes: &[Axis; 5]) -> Pair<T> {
    Pair::new(axes.map(|axis| axis.0), axes.map(|axis| axis.1), 0.6).unwrap().cast()
}

/// Nothing is resampled, since rounding would then change which particles live.
fn samplers<T: Real>(axes: &[Axis; 5]) -> Results {
    let (model, mut readout) = (pair::<T>(axes), Readout::<T, 2, 2, 1>::new(axes));
    let particles = model.particle_filter::<1024>(1).with_threshold(0.0).unwrap();
    both!(readout, "ensemble", model.ensemble_filter::<100>(1));
    both!(readout, "bootstrap", particles.clone());
    both!(
        readout,
        "marginalised",
        model.rao_blackwell_filter::<1024>(1).with_threshold(0.0).unwrap()
    );
    readout.filter("guided", &mut particles.with_proposal(Auxiliary(Mode::new())));
    let learning = model.learning_filter::<1024>(Learning::new(1).with_fixed(&["origin", "unit"]));
    readout.filter("learning", &mut learning.unwrap().with_threshold(0.0).unwrap());
    readout.results
}

fn kalman_family<T: Real>(axes: &[Axis; 5]) -> Results {
    let (model, mut readout) = (pair::<T>(axes), Readout::<T, 2, 2, 1>::new(axes));
    both!(readout, "kalman", model.kalman_filter());
    both!(readout, "extended", model.extended_filter());
    both!(readout, "unscented", model.unscented_filter());
    readout.results
}

fn finite_states<T: Real>(&[axis, ..]: &[Axis; 5]) -> Results {
    let (model, axes) = (Single::new(axis.0, axis.1).unwrap(), [axis; 2]);
    let (recording, mut readout) =
        (model.simulate(1000, 2).unwrap(), Readout::<T, 1, 1, 0>::new(&axes));
    let frames: Vec<_> = recording.states.iter().map(|x| x.map(T::of)).collect();
    let catalog = Catalog::new(&[frames], Analogs::new(20)).unwrap();
    let sensor = GaussianSensor::independent([0], 0.64 * axis.1 * axis.1).unwrap();
    both!(readout, "grid", model.cast::<T>().grid_filter::<32>().unwrap());
    both!(readout, "switching", recording.fit_switching::<3>(1).unwrap().cast::<T>().filter());
    both!(readout, "analog", catalog.hmm(sensor, 1).filter().unwrap());
    readout.results
}

/// Units span `decades` either way, and origins lie up to `reach` units from zero.
fn check<T: Real>(engines: fn(&[Axis; 5]) -> Results, decades: f64, reach: f64) {
    let expected = engines(&[(0.0, 1.0); 5]);
    let axis = (-reach..reach, -decades..decades)
        .prop_map(|(at, power)| (at * 10f64.powf(power), 10f64.powf(power)));
    // Some tens of roundings at the size of the origin, and those of the normals, which are `f32`.
    let rounding = 20.0 * reach * T::EPSILON.to_f64() + 1e-6;
    proptest!(seeded(8), |(axes in prop::array::uniform5(axis))| {
        for ((name, found), (_, expected)) in engines(&axes).into_iter().zip(&expected) {
            // In `f32`, a close call may send a few of 256 paths, or a frame's neighbours, elsewhere.
            let is_discrete = ["bootstrap s", "marginalised s", "analog"].iter().any(|start| name.starts_with(start));
            let tolerance = rounding + if is_discrete && size_of::<T>() == 4 { 8.0 / 256.0 } else { 0.0 };
            let gap = rms_gap(&found, expected);
            prop_assert!(gap <= tolerance, "{name}: {gap} is above {tolerance}");
        }
    });
}

macro_rules! in_both_precisions {
    ($($test:ident: $engines:ident;)*) => {$(
        #[test]
        fn $test() {
            check::<f64>($engines::<f64>, 40.0, 1e9);
            check::<f32>($engines::<f32>, 6.0, 2e3);
        }
    )*};
}

in_both_precisions! {
    samplers_follow_a_change_of_units: samplers;
    the_kalman_family_follows_a_change_of_units: kalman_family;
    finite_states_follow_a_change_of_units: finite_states;
}

#[test]
fn samplers_say_when_floats_are_too_coarse() {
    // A state, and then an observation, whose deviation is about one float's spacing or far less.
    for (k, axis) in [(0, (1e5, 0.01)), (0, (4e6, 1e-3)), (2, (1e5, 0.01)), (0, (0.0, 1e-20))] {
        let mut axes = [(0.0, 1.0); 5];
        axes[k] = axis;
        let (model, readout) = (pair::<f32>(&axes), Readout::<f32, 2, 2, 1>::new(&axes));
        let learning = Learning::new(1).with_fixed(&["origin", "unit"]);
        for filter in [
            &mut model.ensemble_filter::<100>(1) as &mut dyn Filter<f32, 2, 2, 1>,
            &mut model.particle_filter::<1024>(1),
            &mut model.rao_blackwell_filter::<1024>(1),
            &mut model.learning_filter::<1024>(learning).unwrap(),
        ] {
            for (&y, &u) in readout.observations.iter().zip(&readout.inputs) {
                assert!(filter.step_with(y, u).unwrap().health.imprecise, "{k}: {axis:?}");
            }
        }
    }
}

#[test]
fn a_known_state_is_not_imprecise() {
    let model = statefold::models::LocalLevel::new(1.0, 0.0, 1234.567, 0.0).unwrap();
    for filter in [
        &mut model.heap_particle_filter::<2048>(1) as &mut dyn Filter<f64, 1, 1>,
        &mut model.ensemble_filter::<100>(1),
    ] {
        for y in [1234.0, 1236.0, 1235.0] {
            let estimate = filter.step([y]).unwrap();
            assert!(estimate.health.is_sound() && estimate.mean[0] == 1234.567);
        }
    }
}

#[test]
fn the_ensemble_knows_its_noise_far_from_zero_in_f32() {
    // The deviation is 10.24 spacings, so differences of floats would give 10, and lose 5%.
    let mut axes = [(0.0, 1.0); 5];
    axes[3] = (1e4, 0.01 / 1.2);
    let spread = |axes: &[Axis; 5]| {
        let forecast = pair::<f32>(axes).ensemble_filter::<100>(1).forecast_with(&[[0.0]]).unwrap();
        f64::from(forecast.observation.covariance[(1, 1)]) / axes[3].1.powi(2)
    };
    // Rounding the members' own expected readings changes their variance by about 0.007.
    assert_close(spread(&axes), spread(&[(0.0, 1.0); 5]), ERRORS * 0.007);
}
