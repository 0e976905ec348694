//! Training switching models, on real and awkward data, and storing them.

use proptest::prelude::*;
use statefold::Error;
use statefold::model::{NoInputs, Trajectory};
use statefold::models::StochVol;
use statefold::prelude::*;
use statefold::switching::{Start, SwitchingModel, Training, TrainingMethod, Transform};

use crate::allocation::{allocations, assert_streams_without_allocating};
use crate::conventions::{any_floats, assert_repeatable, fingerprint, singles};
use crate::support::*;

type Recording = Trajectory<[f64; 1], [f64; 1]>;

pub const EMBEDDED: SwitchingModel<f64, 1, 1, 2> = include!("../fixtures/switching_v1.rs");

fn recording(steps: usize) -> Recording {
    StochVol::new(0.0, 0.9, 0.44).unwrap().simulate(steps, 1).unwrap()
}

fn filtered<const K: usize>(
    model: &SwitchingModel<f64, 1, 1, K>,
    observations: &[[f64; 1]],
) -> Vec<Estimate<f64, 1>> {
    let mut filter = model.filter();
    observations.iter().map(|&y| filter.step(y).unwrap()).collect()
}

/// A chain of seven Rouwenhorst nodes has a gap of 0.035, and EM's model one of 0.072.
#[test]
fn the_dollar_is_tracked_as_well_as_by_a_chain() {
    let (model, returns) = (USD.model().fit_switching::<7>(7).unwrap(), USD.returns());
    let estimates = filtered(&model, &returns);
    assert!(rms_gap(&means(&estimates), &USD.expected("filtered_mean")) < 0.035);
    let smoothed = model.filter().smoother().smooth(&returns).unwrap();
    assert!(rms_gap(&means(&smoothed.estimates), &USD.expected("smoothed_mean")) < 0.05);
    // Tuning leaves the variance and the likelihood as sound as the mean.
    let sds: Vec<_> = estimates.iter().map(|estimate| estimate.covariance[0].sqrt()).collect();
    assert_close(mean(&sds) / mean(&USD.expected("filtered_sd")), 1.0, 0.05);
    assert_close(smoothed.log_likelihood, USD.log_likelihood, 5.0);
}

/// Two independent assets far from zero, which no three regimes can follow without magnitudes.
#[test]
fn tuning_follows_each_of_several_states_and_knows_its_error() {
    const STEPS: usize = 60_000;
    let path = |seed: u64| {
        let model = StochVol::new(0.0, 0.95, 0.3).unwrap();
        let [a, b] = [seed, seed + 1].map(|seed| model.simulate(STEPS, seed).unwrap());
        let states = (0..STEPS).map(|t| [a.states[t][0] + 100.0, b.states[t][0]]);
        let returns = (0..STEPS).map(|t| [a.observations[t][0], b.observations[t][0] - 1000.0]);
        Trajectory::new(states.collect(), returns.collect())
    };
    let (recording, fresh, mut calls) = (path(1), path(3), vec![]);
    let training = Training::new(1).with_progress(|progress| calls.push(progress));
    let tuned = recording.fit_switching_with::<3>(training).unwrap();
    assert_eq!(tuned.method, TrainingMethod::Tuning);
    assert!(
        calls.is_sorted_by_key(|call| call.done) && calls.last().unwrap().done == calls[0].total
    );
    let (mut filter, mut squares, mut reported) = (tuned.model.filter(), [0.0; 2], [0.0; 2]);
    for (x, &y) in fresh.states.iter().zip(&fresh.observations) {
        let estimate = filter.step(y).unwrap();
        for d in 0..2 {
            squares[d] += (estimate.mean[d] - x[d]).powi(2) / STEPS as f64;
            reported[d] += estimate.covariance[(d, d)] / STEPS as f64;
        }
    }
    // The exact filter errs by 0.32, and the best linear filter of `ln y²` by 0.45.
    assert!(squares.iter().all(|&square| square < 0.40), "{squares:?}");
    // Errors last some ten steps, so each mean square is known to √(2 · 10 / STEPS) of itself.
    assert_all_close(&reported, &squares, ERRORS * 0.36 * (40.0 / STEPS as f64).sqrt());
}

#[test]
fn a_method_is_used_or_refused_with_the_cause() {
    let train = |steps, training| recording(steps).fit_switching_with::<2>(training);
    let by = |method| Training::new(1).with_method(method);
    for method in [TrainingMethod::Em, TrainingMethod::Tuning] {
        assert_eq!(train(3000, by(method)).unwrap().method, method);
    }
    assert_eq!(
        train(3000, Training::new(1).with_iterations(2)).unwrap().method,
        TrainingMethod::Em
    );
    assert_eq!(train(500, Training::new(1)).unwrap().method, TrainingMethod::Em);
    assert!(matches!(train(500, by(TrainingMethod::Tuning)), Err(Error::TooLittleData { .. })));
    assert!(train(3000, Training::new(1).with_start(Start::Chain)).is_err());
}

/// Many short spans of few values, on which nothing may become singular or overflow.
#[test]
fn tuning_survives_repeated_values_in_short_spans() {
    let values = [[0.0], [0.0], [0.0], [0.0], [1.0], [-1.0]];
    let spans = vec![Trajectory::new(values.to_vec(), values.to_vec()); 500];
    let training = Training::new(1).with_method(TrainingMethod::Tuning);
    let model = spans.fit_switching_with::<7>(training).unwrap().model;
    assert_all_close(&means(&filtered(&model, &values)), values.as_flattened(), 0.05);
}

#[test]
fn the_franc_shock_is_flagged_and_forgotten() {
    let (model, shock) = (CHF.model().fit_switching::<7>(7).unwrap(), franc_shock());
    let (estimates, expected) = (filtered(&model, &CHF.returns()), CHF.expected("filtered_mean"));
    assert!(estimates[shock].health.out_of_range && !estimates[shock].health.is_sound());
    assert!(estimates.iter().filter(|estimate| !estimate.health.is_sound()).count() < 5);
    // Back on track: within the exact posterior's own deviation.
    let sds = CHF.expected("filtered_sd");
    (shock + 50..shock + 100).for_each(|t| assert_close(estimates[t].mean[0], expected[t], sds[t]));
    assert!(
        model.filter().smoother().smooth(&CHF.returns()).unwrap().estimates[shock]
            .health
            .out_of_range
    );
}

#[test]
fn any_outlier_leaves_a_bounded_error_and_a_falling_density() {
    let data = recording(5000);
    let model =
        data.fit_switching_with::<7>(Training::new(1).with_lagged_terms(true)).unwrap().model;
    let reach = 1.5 * data.states.iter().fold(0.0, |reach, [x]| x.abs().max(reach));
    let mut densities = vec![];
    for size in [1e2, 1e3, 1e100] {
        let estimates =
            filtered(&model, &[[[0.5], [size]], [[-size], [size]]].repeat(2000).concat());
        assert!(
            estimates
                .iter()
                .all(|e| e.mean[0].abs() < reach && e.covariance[0] < 8.0 * reach * reach)
        );
        densities.push(estimates[1].log_density);
    }
    assert!(densities.is_sorted_by(|a, b| a > b), "{densities:?}");
}

#[test]
fn em_never_lowers_its_objective_and_reports_progress() {
    for lagged in [false, true] {
        let mut calls = vec![];
        let training = Training::new(1)
            .with_lagged_terms(lagged)
            .with_iterations(40)
            .with_tolerance(0.0)
            .with_restarts(1);
        let trained = recording(20_000)
            .fit_switching_with::<7>(training.with_progress(|progress| calls.push(progress)))
            .unwrap();
        assert!(
            trained.objectives.windows(2).all(|pair| pair[1] > pair[0] - 1e-7),
            "{:?}",
            trained.objectives
        );
        assert_eq!(
            (trained.objectives.len(), trained.converged, trained.model.is_lagged()),
            (40, false, lagged)
        );
        assert!(
            calls
                .iter()
                .zip(1..)
                .all(|(call, done)| (call.done, call.total) == (done, calls.len()))
        );
    }
    assert!(
        recording(500)
            .fit_switching_with::<2>(Training::new(1).with_tolerance(0.1))
            .unwrap()
            .converged
    );
}

/// With one regime, EM is least squares, whose coefficients have errors of about `1 / √n` here.
#[test]
fn regressions_are_recovered_for_vectors() {
    const STEPS: usize = 100_000;
    let truth = crate::switching::random_model::<2, 2, 1>(3, true);
    let found = truth.simulate(STEPS, 1).unwrap().trajectory.fit_switching::<1>(1).unwrap();
    let numbers = |model: &SwitchingModel<f64, 2, 2, 1>| {
        let (pair, x, y) =
            (model.pairs()[0][0], model.pairs()[0][0].state, model.pairs()[0][0].observation);
        [
            &x.matrix[..],
            &x.covariance,
            &[x.offset, y.offset],
            &y.matrix,
            &y.covariance,
            &pair.gain,
            &pair.lagged_gain,
        ]
        .concat()
        .concat()
    };
    assert_all_close(&numbers(&found), &numbers(&truth), ERRORS * 3.0 / (STEPS as f64).sqrt());
}

#[test]
fn units_do_not_matter() {
    let data = recording(3000);
    let scaled = Trajectory::new(
        data.states.iter().map(|[x]| [1e6 * x + 1e9]).collect(),
        data.observations.iter().map(|[y]| [1e-12 * y]).collect(),
    );
    let [plain, other] = [&data, &scaled]
        .map(|data| means(&filtered(&data.fit_switching::<2>(1).unwrap(), &data.observations)));
    assert_all_close(&other.iter().map(|x| (x - 1e9) / 1e6).collect::<Vec<_>>(), &plain, 1e-6);
}

#[test]
fn a_transform_applies_in_training_and_in_filtering() {
    let data = recording(3000);
    let cases: [(_, fn(f64) -> f64); 2] = [
        (Transform::RootOfMagnitude, |y| y.abs().sqrt()),
        (Transform::LogOfSquare(0.01), |y| (y * y + 0.01).ln()),
    ];
    for (transform, function) in cases {
        let by_hand = Trajectory::new(
            data.states.clone(),
            data.observations.iter().map(|y| y.map(function)).collect(),
        );
        let model =
            data.fit_switching_with::<2>(Training::new(1).with_transform(transform)).unwrap().model;
        let expected = filtered(&by_hand.fit_switching::<2>(1).unwrap(), &by_hand.observations);
        assert_all_close(&means(&filtered(&model, &data.observations)), &means(&expected), 1e-8);
    }
    assert!(
        data.fit_switching_with::<2>(Training::new(1).with_transform(Transform::LogOfSquare(0.0)))
            .is_err()
    );
}

#[test]
fn a_nan_splits_a_recording_in_two() {
    let (mut gapped, options) = (recording(1001), || Training::new(1).with_start(Start::States));
    let halves = [0..500, 501..1001].map(|part| {
        Trajectory::new(gapped.states[part.clone()].into(), gapped.observations[part].into())
    });
    gapped.observations[500] = [MISSING];
    assert_eq!(
        gapped.fit_switching_with::<2>(options()).unwrap(),
        halves.fit_switching_with::<2>(options()).unwrap()
    );
}

#[test]
fn hopeless_data_is_refused_with_its_cause() {
    let message = |change: fn(&mut Recording)| {
        let mut data = recording(100);
        change(&mut data);
        data.fit_switching::<2>(1).unwrap_err().to_string()
    };
    assert_eq!(
        message(|data| data.states.fill([3.0])),
        "state 0 is constant in the data; leave it out"
    );
    assert_eq!(
        message(|data| data.observations.fill([0.0])),
        "observation 0 is constant in the data; leave it out"
    );
    assert_eq!(
        message(|data| data.states[7] = [f64::INFINITY]),
        "step 7: a training value is NaN or infinite"
    );
    assert_eq!(
        message(|data| data.states[6..].fill([MISSING])),
        "this needs at least 20 pairs of consecutive training steps, but there are 5"
    );
    assert_eq!(
        message(|data| data.states.truncate(99)),
        "the length of a trajectory's observations must be 99, but is 100"
    );
    assert!(matches!(
        USD.model().fit_switching_with::<7>(Training::new(1).with_samples(0)),
        Err(Error::TooLittleData { .. })
    ));
}

/// Three distinct values leave four of seven regimes without a single visit.
#[test]
fn partly_constant_data_and_unvisited_regimes_give_a_sound_model() {
    fn check<const K: usize>() {
        let values = [[0.0], [0.0], [0.0], [0.0], [1.0], [-1.0]].repeat(20);
        let training = Training::new(1).with_iterations(50).with_tolerance(0.0);
        let model = Trajectory::new(values.clone(), values.clone())
            .fit_switching_with::<K>(training)
            .unwrap()
            .model;
        assert!(
            model
                .pairs()
                .as_flattened()
                .iter()
                .all(|pair| pair.observation.covariance[0][0] > 1e-11)
        );
        assert_all_close(&means(&filtered(&model, &values)), values.as_flattened(), 1e-3);
    }
    check::<2>();
    check::<7>();
}

#[test]
fn streaming_allocates_nothing() {
    let mut observations = recording(30).observations;
    observations[9] = [MISSING];
    let count = allocations(|| {
        let mut smoother = EMBEDDED.filter().fixed_lag_smoother::<2>();
        observations.iter().for_each(|&y| assert!(smoother.step(y).is_ok()));
        smoother.look_back(2).unwrap();
    });
    assert_eq!(count, 0);
    assert_streams_without_allocating(&mut EMBEDDED.filter(), &observations, NoInputs::none(30));
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn any_float_gives_a_finite_estimate_or_an_error_that_changes_nothing(values in any_floats()) {
        assert_repeatable(&EMBEDDED.filter(), &values);
        assert_repeatable(&EMBEDDED.cast().filter(), &singles(&values));
        assert_repeatable(&crate::switching::random_model::<1, 1, 2>(1, true).filter().fixed_lag_smoother::<2>(), &values);
    }
}

#[test]
fn rust_source_holds_the_model_exactly() {
    assert_eq!(EMBEDDED.to_rust_source(), include_str!("../fixtures/switching_v1.rs"));
    assert!(!fingerprint(&mut EMBEDDED.filter()).contains("Err"));
}

#[cfg(feature = "serde")]
mod saved {
    use super::*;

    const FIXTURE: &str = include_str!("../fixtures/switching_v1.json");

    #[test]
    fn version_1_opens_and_models_survive_a_round_trip() {
        assert_eq!(
            serde_json::from_str::<SwitchingModel<f64, 1, 1, 2>>(FIXTURE).unwrap(),
            EMBEDDED
        );
        let model = crate::switching::random_model::<2, 2, 3>(1, true);
        assert_eq!(model, serde_json::from_str(&serde_json::to_string(&model).unwrap()).unwrap());
    }

    #[test]
    fn a_damaged_or_newer_model_is_refused_with_the_cause() {
        let cases = [
            ("/version", "3", "the format's version is 3"),
            ("/version", "2", "as the format's version is 2, must be 2, but is 1"),
            ("/states", "3", "state must be 1, but is 3"),
            ("/regimes", "[]", "regimes must be 2, but is 0"),
            ("/regimes/0/probability", "7", "must be 1 in sum"),
            ("/regimes/1/pairs/0/gain", "[1, 2]", "gain must be 1, but is 2"),
            ("/regimes/1/pairs/0/state/covariance", "[-1]", "positive semidefinite"),
            ("/regimes/1/pairs/0/observation/covariance", "[0]", "must not be singular"),
            ("/regimes/0/cross_covariance", "[100]", "a regime's covariance"),
            ("/range/states", "[1, -1]", "a range's width"),
        ];
        for (place, value, cause) in cases {
            let mut saved: serde_json::Value = FIXTURE.parse().unwrap();
            *saved.pointer_mut(place).unwrap() = value.parse().unwrap();
            let error = serde_json::from_value::<SwitchingModel<f64, 1, 1, 2>>(saved).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}

#[test]
fn the_first_steps_are_as_close_to_exact_as_later_ones() {
    let model = StochVol::new(-1.3, 0.99, 0.1).unwrap();
    let trained = model.fit_switching::<7>(7).unwrap();
    let grid = model.grid_filter::<16>().unwrap();
    let mut squares = [0.0; 5];
    for seed in 0..100 {
        let (mut found, mut exact) = (trained.filter(), grid.clone());
        for (sum, y) in squares.iter_mut().zip(model.simulate(5, seed).unwrap().observations) {
            *sum += (found.step(y).unwrap().mean[0] - exact.step(y).unwrap().mean[0]).powi(2);
        }
    }
    // A tenth of the filtered deviation, which is about 0.5.
    assert!(squares.iter().all(|sum| (sum / 100.0).sqrt() < 0.05), "{squares:?}");
}
