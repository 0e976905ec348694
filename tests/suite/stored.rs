//! Checkpoints and stored models open where they should, and nowhere else.

use serde_json::{Value, json};
use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning, Sensor};
use statefold::chain::{Chain, Dense};
use statefold::dist::{Distribution, Noise, Normal};
use statefold::grid::{EvenGrid, MaxEntropy, RowMatching};
use statefold::learn::{Learning, Method};
use statefold::model::{Gaussian, ObservationDensity, Step, TransitionDensity};
use statefold::particle::Mode;
use statefold::prelude::*;
use statefold::switching::SwitchingModel;
use statefold::{Bank, Checkpoint, Error};

use crate::learning::Noisy;

const SWITCHING: &str = include_str!("../fixtures/switching_v1.json");
const CATALOG: &str = include_str!("../fixtures/catalog_v1.json");

type Switching<T = f64> = SwitchingModel<T, 1, 1, 2>;

/// A filter's checkpoint, and a way to restore into a copy of it.
type Rival = (Checkpoint, Box<dyn Fn(&Checkpoint) -> Result<(), Error>>);

fn rival(filter: impl Resume + 'static) -> Rival {
    (filter.checkpoint(), Box::new(move |checkpoint| filter.clone().restore(checkpoint)))
}

/// Each filter takes its own checkpoint, and no other's.
#[track_caller]
fn assert_all_differ(rivals: impl IntoIterator<Item = Rival>) {
    let rivals: Vec<_> = rivals.into_iter().collect();
    for (i, (checkpoint, _)) in rivals.iter().enumerate() {
        for (j, (_, restore)) in rivals.iter().enumerate() {
            match restore(checkpoint) {
                Ok(()) => assert_eq!(i, j, "one checkpoint opens in the other filter"),
                Err(error) => assert!(i != j && error.to_string().contains("another"), "{error}"),
            }
        }
    }
}

fn edited(text: &str, place: &str, value: Value) -> Value {
    let mut saved: Value = text.parse().unwrap();
    *saved.pointer_mut(place).unwrap() = value;
    saved
}

mod reformatted {
    statefold::model! {
        /// Only the words and the layout differ.
        pub struct Noisy {
            param phi in (-1, 1) = 0.7 ~ Normal(0.3, 0.6); param noise > 0 = 0.8 ~ Gamma(3, 0.3);
            state x; obs y;
            init { x ~ Normal(0,1); }
            // A comment.
            step {
                next(x) ~ Normal(phi*x, 1);
            }
            observe { y ~ Normal(x, noise); }
        }
    }
}

mod rewritten {
    statefold::model! {
        pub struct Noisy {
            param phi in (-1, 1) = 0.7 ~ Normal(0.3, 0.6);
            param noise > 0 = 0.8 ~ Gamma(3, 0.3);
            state x;
            obs y;
            init { x ~ Normal(0, 1); }
            step { next(x) ~ Normal(phi * x, 1); }
            observe { y ~ Normal(2 * x, noise); }
        }
    }
}

#[test]
fn edited_equations_are_refused_and_an_edited_layout_is_not() {
    let (own, other) = (Noisy::default(), rewritten::Noisy::default());
    assert_all_differ([
        rival(own.kalman_filter()),
        rival(other.kalman_filter()),
        rival(own.extended_filter()),
        rival(own.unscented_filter()),
        rival(own.ensemble_filter::<100>(1)),
        rival(other.ensemble_filter::<100>(1)),
        rival(own.particle_filter::<100>(1)),
        rival(own.particle_filter::<100>(1).with_proposal(Mode::new())),
        rival(other.particle_filter::<100>(1)),
        rival(own.learning_filter::<100>(Learning::new(1).with_method(Method::Apf)).unwrap()),
        rival(other.learning_filter::<100>(Learning::new(1).with_method(Method::Apf)).unwrap()),
        rival(Bank::new([own.kalman_filter()])),
        rival(Bank::new(vec![own.kalman_filter(); 2])),
        rival(Bank::new([other.kalman_filter()])),
    ]);
    let saved = own.kalman_filter().checkpoint();
    reformatted::Noisy::default().kalman_filter().restore(&saved).unwrap();
}

/// It says nothing of itself.
#[derive(Clone)]
struct Handwritten {
    shock: f64,
    gain: f64,
}

impl Model for Handwritten {
    type Real = f64;
    type State = [f64; 1];
    type Observation = [f64; 1];
    type Input = [f64; 0];
    type Terms = ();
    fn terms(&self, _: u64, _: &[f64; 0], _: &[f64; 1]) -> Result<(), Error> {
        Ok(())
    }
}

impl Simulate for Handwritten {
    fn sample_initial<S: Number<Real = f64>>(
        &self,
        _: &Step<Self>,
        noise: &mut impl Noise<S>,
    ) -> [S; 1] {
        [noise.normal()]
    }
    fn sample_next<S: Number<Real = f64>>(
        &self,
        _: &Step<Self>,
        [x]: [S; 1],
        _: [S; 1],
        noise: &mut impl Noise<S>,
    ) -> [S; 1] {
        [x + S::of(self.shock) * noise.normal()]
    }
    fn sample_observation<S: Number<Real = f64>>(
        &self,
        _: &Step<Self>,
        [x]: [S; 1],
        noise: &mut impl Noise<S>,
    ) -> [S; 1] {
        [S::of(self.gain) * x + noise.normal()]
    }
}

impl TransitionDensity for Handwritten {
    fn transition_log_density<S: Number<Real = f64>>(
        &self,
        _: &Step<Self>,
        [x]: [S; 1],
        _: [S; 1],
        [next]: [S; 1],
    ) -> S {
        Normal::new(x, S::of(self.shock)).log_density(next)
    }
}

impl ObservationDensity for Handwritten {
    fn observation_log_density<S: Number<Real = f64>>(&self, step: &Step<Self>, [x]: [S; 1]) -> S {
        Normal::new(S::of(self.gain) * x, S::of(1.0)).log_density(S::splat(step.observation[0]))
    }
}

#[test]
fn another_grid_of_the_same_size_is_refused() {
    let (model, rule) = (Noisy::default(), MaxEntropy::full(7));
    let grids = [
        model.grid::<32>(EvenGrid::new()),
        model.grid(RowMatching::new().with_reach(6.0)),
        model.grid(RowMatching::new().with_reach(5.0)),
        model.grid(EvenGrid::over(&[(-8.0, 9.0)])),
        model.grid(rule),
        model.grid(rule.with_order(4)),
    ];
    assert_all_differ(grids.map(|grid| rival(grid.unwrap().filter())));
    assert_all_differ([(1.0, 1.0), (1.01, 1.0), (1.0, 1.01)].map(|(shock, gain)| {
        let grid = Handwritten { shock, gain }.grid::<32>(EvenGrid::over(&[(-8.0, 8.0)]));
        rival(grid.unwrap().filter())
    }));
}

model! {
    /// A simulation places its nodes, so they depend on how counts are drawn.
    struct Swarming {
        state x;
        obs y;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(1.2 * tanh(x), 0.4); }
        observe { y ~ Poisson(exp(x)); }
    }
}

#[test]
fn a_belief_of_version_1_is_carried_over_to_nodes_that_have_moved() {
    let saved: Checkpoint =
        serde_json::from_str(include_str!("../fixtures/simulated_grid_v1.json")).unwrap();
    let mut unbroken = Swarming::new().unwrap().grid_filter::<32>().unwrap();
    let mut resumed = unbroken.clone();
    resumed.restore(&saved).unwrap();
    [2.0, 0.0, 5.0].into_iter().for_each(|y| assert!(unbroken.step([y]).is_ok()));
    let [found, expected] = [resumed, unbroken].map(|mut filter| filter.step([1.0]).unwrap());
    assert!(
        (found.mean - expected.mean).amax() + (found.covariance - expected.covariance).amax()
            < 1e-3
    );
}

#[test]
fn another_chain_or_switching_model_of_the_same_size_is_refused() {
    let chain = |first: f64, rows: [[f64; 2]; 2]| {
        let rows = Dense::<f64, 2>::new(&rows).unwrap();
        rival(Chain::new(&[first, 1.0 - first], rows).unwrap().filter())
    };
    let (stay, leave) = ([[1.0, 0.0], [1.0, 0.0]], [[0.0, 1.0], [0.0, 1.0]]);
    assert_all_differ([chain(0.5, stay), chain(0.4, stay), chain(0.5, leave)]);

    let edits = [
        ("/version", json!(1)),
        ("/transform", json!("root_of_magnitude")),
        ("/transform", json!({"log_of_square": 0.1})),
        ("/transform", json!({"log_of_square": 0.2})),
        ("/range", json!(null)),
        ("/range/states", json!([-70, 70])),
        ("/regimes/0/state_mean", json!([0.123])),
        ("/regimes/1/pairs/0/gain", json!([0.123])),
        ("/regimes/1/pairs/0/lagged_gain", json!([0.123])),
        ("/regimes/1/pairs/1/state/matrix", json!([0.123])),
        ("/regimes/1/pairs/1/state/covariance", json!([0.123])),
        ("/regimes/0/pairs/1/observation/offset", json!([0.123])),
    ];
    assert_all_differ(edits.map(|(place, value)| {
        rival(
            serde_json::from_value::<Switching>(edited(SWITCHING, place, value)).unwrap().filter(),
        )
    }));
}

/// A user's sensor, with Laplace noise of this scale.
#[derive(Clone)]
struct Spiky(f64);

impl Sensor<2, 1> for Spiky {
    fn log_density(&self, [y]: [f64; 1]) -> impl Fn(&[f64; 2]) -> f64 {
        move |frame| -(y - frame[0]).abs() / self.0 - (2.0 * self.0).ln()
    }
    fn moments(&self, frame: &[f64; 2]) -> Gaussian<[f64; 1]> {
        Gaussian::new([frame[0]], [[2.0 * self.0 * self.0]])
    }
}

#[test]
fn another_catalog_or_sensor_of_the_same_size_is_refused() {
    let orbit = |pace: f64| -> Vec<_> {
        (0..60).map(|t| (pace * f64::from(t)).sin_cos().into()).collect::<Vec<[f64; 2]>>()
    };
    let catalog = |runs: &[&[[f64; 2]]]| Catalog::new(runs, Analogs::new(3)).unwrap();
    let (frames, sensor) = (orbit(0.3), |k, v| GaussianSensor::independent([k], v).unwrap());
    let (own, cut) = (catalog(&[&frames]), catalog(&[&frames[..30], &frames[30..]]));
    let (other, model) = (catalog(&[&orbit(0.4)]), own.hmm(sensor(0, 0.1), 1));
    let models = [
        model.clone(),
        model.clone().with_restart_when_lost(),
        model.clone().with_loss_threshold(3.0),
        model.clone().with_prior(|[x, _]| x.exp()),
        model.clone().with_prior(|[_, y]| y.exp()),
        model.with_pruning(Pruning::Heaviest(1000)),
        own.hmm(sensor(1, 0.1), 1),
        own.hmm(sensor(0, 0.2), 1),
        cut.hmm(sensor(0, 0.1), 1),
        other.hmm(sensor(0, 0.1), 1),
    ];
    // The first has the same moments as the normal sensor.
    let spiky =
        [0.05f64.sqrt(), 0.3].map(|scale| rival(own.hmm(Spiky(scale), 1).filter().unwrap()));
    assert_all_differ(models.map(|model| rival(model.filter().unwrap())).into_iter().chain(spiky));
    assert_all_differ(
        [(&own, 0, 0.1), (&own, 1, 0.1), (&own, 0, 0.2), (&cut, 0, 0.1), (&other, 0, 0.1)].map(
            |(catalog, k, v)| rival(catalog.ensemble_filter::<50, 1>(sensor(k, v), 1).unwrap()),
        ),
    );
}

#[test]
fn an_altered_version_or_engine_is_damage() {
    let mut filter = Noisy::default().kalman_filter();
    let new = serde_json::to_string(&filter.checkpoint()).unwrap();
    let all: Value = include_str!("../fixtures/checkpoints_v1.json").parse().unwrap();
    for altered in [
        edited(&new, "/version", json!(1)),
        edited(&new, "/engine", json!("grid")),
        edited(&all["kalman"][0].to_string(), "/version", json!(2)),
    ] {
        let error = filter.restore(&serde_json::from_value(altered).unwrap()).unwrap_err();
        assert!(error.to_string().contains("damaged"), "{error}");
    }
}

/// What each format says of a text, with `{}` for success.
fn verdicts() -> [(String, fn(&str) -> String); 3] {
    fn verdict<R>(result: serde_json::Result<R>) -> String {
        result.map_or_else(|error| error.to_string(), |_| "{}".into())
    }
    let checkpoint = serde_json::to_string(&Noisy::default().kalman_filter().checkpoint());
    [
        (SWITCHING.into(), |text| verdict(serde_json::from_str::<Switching>(text))),
        (CATALOG.into(), |text| verdict(serde_json::from_str::<Catalog<f64, 2>>(text))),
        (checkpoint.unwrap(), |text| verdict(serde_json::from_str::<Checkpoint>(text))),
    ]
}

/// The same text with `version` as its last key.
fn version_last(text: &str) -> String {
    let (version, rest) = text.trim()[1..].split_once(',').unwrap();
    format!("{{{},{version}}}", &rest[..rest.len() - 1])
}

#[test]
fn an_unknown_field_is_named_wherever_it_is() {
    for (text, open) in verdicts() {
        for text in [version_last(&text), text] {
            assert_eq!(open(&text), "{}");
            // Misspells each key in turn, at any depth.
            for (end, _) in text.match_indices("\":") {
                let key = text[..end].rsplit('"').next().unwrap();
                let verdict = open(&format!("{}x{}", &text[..end], &text[end..]));
                let is_named = verdict.contains(&format!("`{key}x`"));
                assert!(is_named || verdict.contains("missing field `version`"), "{verdict}");
            }
        }
    }
}

#[test]
fn a_newer_version_is_named_whatever_else_has_changed() {
    for (text, open) in verdicts() {
        let (_, rest) = text.split_once(',').unwrap();
        // A new field, and an old one with a new type.
        let changed = rest.replacen(':', ":{\"new\":[]},\"novel\":", 1);
        let newer = format!("{{\"version\":7,{changed}");
        // Formats without names hold the fields as a sequence.
        for text in [&version_last(&newer), &newer, "[7, {}]"] {
            assert!(open(text).contains("version is 7"), "{}", open(text));
        }
        assert!(open(&format!("{{{rest}")).contains("missing field `version`"));
    }
    serde_json::from_str::<Catalog<f64, 1>>("[1, 1, 1, 1, false, null, [[0, 1]]]").unwrap();
}

#[test]
fn what_single_precision_cannot_hold_does_not_open_in_it() {
    let huge = edited(CATALOG, "/trajectories/0/3", json!(1e60));
    assert!(serde_json::from_value::<Catalog<f64, 2>>(huge.clone()).is_ok());
    let error = serde_json::from_value::<Catalog<f32, 2>>(huge).unwrap_err();
    assert!(error.to_string().contains("precision"), "{error}");

    for (place, value) in [
        ("/regimes/0/state_mean", 1e60),
        ("/regimes/1/pairs/0/state/offset", -1e60),
        ("/regimes/1/pairs/0/observation/covariance", 1e-90),
    ] {
        let saved = edited(SWITCHING, place, json!([value]));
        let double = serde_json::from_value::<Switching>(saved.clone()).unwrap();
        let error = serde_json::from_value::<Switching<f32>>(saved).unwrap_err();
        assert!(error.to_string().contains("precision"), "{error}");
        let outcome = double.cast::<f32>().filter().step([0.5]);
        assert!(outcome.is_err() || outcome.unwrap().health.imprecise);
    }
}

/// It says nothing of itself, and refuses every input below 2.
#[derive(Clone)]
struct Picky(f64);

impl Model for Picky {
    type Real = f64;
    type State = [f64; 1];
    type Observation = [f64; 1];
    type Input = [f64; 1];
    type Terms = ();
    fn terms(&self, _: u64, &[input]: &[f64; 1], _: &[f64; 1]) -> Result<(), Error> {
        if input < 2.0 { Err(Error::NoEstimate) } else { Ok(()) }
    }
}

impl Simulate for Picky {
    fn sample_initial<S: Number<Real = f64>>(
        &self,
        _: &Step<Self>,
        noise: &mut impl Noise<S>,
    ) -> [S; 1] {
        [noise.normal()]
    }
    fn sample_next<S: Number<Real = f64>>(
        &self,
        _: &Step<Self>,
        [x]: [S; 1],
        _: [S; 1],
        noise: &mut impl Noise<S>,
    ) -> [S; 1] {
        [x + S::of(self.0) * noise.normal()]
    }
    fn sample_observation<S: Number<Real = f64>>(
        &self,
        _: &Step<Self>,
        [x]: [S; 1],
        noise: &mut impl Noise<S>,
    ) -> [S; 1] {
        [x + noise.normal()]
    }
}

#[test]
fn a_model_that_refuses_the_likely_inputs_is_still_told_from_another() {
    let mut filter = Picky(1.0).extended_filter();
    filter.step_with([0.3], [5.0]).unwrap();
    let (saved, mut bytes) = (filter.checkpoint(), [0; 1024]);
    filter.checkpoint_into(&mut bytes).unwrap();
    for (shock, opens) in [(1.0, true), (1.1, false)] {
        let mut other = Picky(shock).extended_filter();
        assert_eq!(other.restore_from_bytes(&bytes).is_ok(), opens);
        assert_eq!(other.restore(&saved).is_ok(), opens);
    }
}
