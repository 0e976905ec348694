//! Time-stamped events give the ordered run's results, however they arrive.

use statefold::Error;
use statefold::kalman::KalmanFilter;
use statefold::model::Inputs;
use statefold::prelude::*;
use statefold::running::{Event, Gate, Predict, Rewind, Timed, Verdict};

use super::inputs::Rover;
use crate::allocation::allocations;
use crate::support::{MISSING, assert_all_close, assert_close};

pub type Follower = Timed<KalmanFilter<Rover>, f64, 2, 3, 7, 8>;
const NOISE: [[f64; 2]; 2] = [[2.0, 0.3], [0.3, 1.0]];
/// A Unix time, at which an `f32` could not tell one minute from the next.
const EPOCH: f64 = 1.8e9;

pub fn follower<F: Predict<T, 2, 3, 7> + Rewind, T: Real>(filter: F) -> Timed<F, T, 2, 3, 7, 8> {
    let gate = Gate::reject_sensor("offset", 1e-3).with_patience_time(1.0);
    Timed::new(filter, "dt").unwrap().with_window::<8>(0.5).unwrap().with_gate(gate).unwrap()
}

pub fn landmark(landmark: f64) -> Inputs<Rover> {
    Inputs::<Rover> { landmark, ..Default::default() }
}

pub fn push(push: f64) -> Inputs<Rover> {
    Inputs::<Rover> { push, ..Default::default() }
}

/// An ordered log, and the steps that it stands for, without the glitches.
pub struct Journey<T> {
    pub log: Vec<Event<T, 3, 7>>,
    pub steps: Vec<([f64; 3], [f64; 7])>,
    pub states: Vec<[f64; 2]>,
}

/// Each second has two pushes, a gauge's reading, and two landmarks at one instant.
pub fn journey<T: Real>(seconds: usize, has_glitches: bool) -> Journey<T> {
    let (mut simulator, mut journey) =
        (Rover::default().simulator(3), Journey { log: vec![], steps: vec![], states: vec![] });
    let (mut latest, mut held) = (0.0, 0.0);
    for n in 0..5 * seconds {
        let time = (n / 5) as f64 + [0.0, 0.25, 0.5, 0.875, 0.875][n % 5];
        let place = 1100.0 + n as f64;
        let input =
            Inputs::<Rover> { dt: time - latest, push: held, noise: NOISE, landmark: place }.into();
        let sample = simulator.step_with(input).unwrap();
        let ([a, b, offset], mut seen) = (sample.observation, [MISSING; 3]);
        let narrow = |own: Inputs<Rover>| <[f64; 7]>::from(own).map(T::of);
        let read = |sensor: &str, values: &[T], own| {
            Event::reading::<Rover<T>>(EPOCH + time, sensor, values)
                .unwrap()
                .with_inputs(narrow(own))
        };
        journey.log.push(match n % 5 {
            0 | 2 => {
                held = (0.7 * time).sin();
                Event::inputs(EPOCH + time, narrow(push(held)))
            }
            1 => {
                seen = [a, b, MISSING];
                read(
                    "gauge",
                    &[a, b].map(T::of),
                    Inputs::<Rover> { noise: NOISE, ..Default::default() },
                )
            }
            _ if has_glitches && n % 35 == 13 => {
                read("offset", &[T::of(offset + 300.0)], landmark(place))
            }
            _ => {
                seen[2] = offset;
                read("offset", &[T::of(offset)], landmark(place))
            }
        });
        journey.steps.push((seen, input));
        journey.states.push(sample.state);
        latest = time;
    }
    journey
}

/// The places of a log's events as they arrive. Pushes and readings are all late at times.
pub fn arrivals<T: Real>(log: &[Event<T, 3, 7>]) -> Vec<usize> {
    let delay = |n: usize| [0.0, 0.5, 0.125, 0.3, 0.0, 0.0, 0.45][n * n % 11 % 7];
    // Two readings of one instant come together, and the first push is on time.
    let arrival = |n: usize| log[n].time() + delay(n - usize::from(n % 5 == 4));
    let mut order: Vec<_> = (0..log.len()).collect();
    order.sort_by(|&a, &b| arrival(a).total_cmp(&arrival(b)));
    order
}

fn equals_the_ordered_run<F: Predict<T, 2, 3, 7> + Rewind + Resume, T: Real>(fresh: F) {
    let (Journey { log, .. }, fresh) = (journey::<T>(16, true), follower(fresh));
    let (mut filter, order, mut late) = (fresh.clone(), arrivals(&log), 0);
    for (count, &n) in order.iter().enumerate() {
        late += usize::from(filter.time().is_some_and(|time| log[n].time() < time));
        let mut found = None;
        let allocated = allocations(|| {
            // These fail at their own step, and before any.
            filter.update(log[n].time(), "offset", &[T::one()]).unwrap_err();
            filter.update(f64::NAN, 0, &[T::one(); 2]).unwrap_err();
            found = filter.feed(&log[n]).unwrap();
        });
        assert_eq!(allocated, 0);

        let (mut known, mut ordered) = (order[..=count].to_vec(), fresh.clone());
        known.sort_unstable();
        for other in known {
            let expected = ordered.feed(&log[other]).unwrap();
            if other == n {
                let [found, expected] = [&found, &expected]
                    .map(|own| own.as_ref().map(|own| (own.verdict, own.residual().to_vec())));
                assert_eq!(found, expected);
            }
        }
        assert_eq!(filter.estimate(), ordered.estimate(), "after {count} events");
        assert_eq!(filter.log_likelihood(), ordered.log_likelihood());
        if count % 3 == 0 {
            let saved = filter.checkpoint();
            filter = fresh.clone();
            filter.restore(&saved).unwrap();
            assert_eq!(filter.estimate(), ordered.estimate());
        }
    }
    assert!(late >= 10, "{late}");
}

#[test]
fn late_events_give_the_bits_of_the_ordered_run() {
    equals_the_ordered_run(Rover::default().kalman_filter());
    equals_the_ordered_run(Rover::default().cast::<f32>().extended_filter());
    equals_the_ordered_run(Rover::default().heap_particle_filter::<200>(1));
}

#[test]
fn the_ordered_run_is_the_plain_filter_without_the_glitches() {
    let Journey { log, steps, .. } = journey(16, true);
    let (mut timed, mut plain) =
        (follower(Rover::default().kalman_filter()), Rover::default().kalman_filter());
    for (n, (event, &(y, u))) in log.iter().zip(&steps).enumerate() {
        let (candidate, innovation) =
            (timed.assess(event).ok(), plain.innovation_with(y, u).unwrap());
        let (found, expected) = (timed.feed(event).unwrap(), plain.step_with(y, u).unwrap());
        assert_all_close(timed.estimate().unwrap().mean.as_slice(), expected.mean.as_slice(), 1e-9);
        assert_eq!(found.as_ref().map(|own| own.verdict), candidate.map(|own| own.verdict));
        match found {
            Some(found) if n % 35 == 13 => assert_eq!(found.verdict, Verdict::Rejected),
            Some(found) => {
                let own = if n % 5 == 1 { 0..2 } else { 2..3 };
                let covariance = innovation.covariance.view_range(own.clone(), own.clone());
                let residual = innovation.residual.rows_range(own);
                assert!((found.covariance() - covariance).norm() < 1e-9);
                assert_all_close(found.residual(), residual.as_slice(), 1e-9);
                let square = residual.dot(&(covariance.try_inverse().unwrap() * residual));
                assert_close(found.normalised_square(), square, 1e-8);
            }
            None => assert_eq!(y.map(f64::is_nan), [true; 3]),
        }
    }
}

#[test]
fn readings_of_one_instant_are_weighed_by_their_precisions() {
    let mut filter = follower(Rover::default().kalman_filter());
    for (place, offset) in [(1010.0, 9.0), (900.0, -102.0), (1010.0, 8.5)] {
        filter.update_with(7.0, "offset", &[offset], landmark(place)).unwrap();
    }
    let (estimate, precision) = (filter.estimate().unwrap(), 0.25 + 3.0 * 4.0);
    assert_close(estimate.mean[0], 1000.0 + 4.0 * (1.0 + 2.0 + 1.5) / precision, 1e-10);
    assert_close(estimate.covariance[(0, 0)], 1.0 / precision, 1e-12);
}

#[test]
fn a_refused_event_names_its_fault_and_loses_nothing() {
    let mut filter: Follower = follower(Rover::default().kalman_filter());
    filter.predict_to(1.0).unwrap();
    let error = filter.predict_to(1.1).unwrap_err().to_string();
    assert_eq!(error, "step 1: input `push` is missing or not finite");
    filter.set_inputs(1.0, push(0.0)).unwrap();
    (0..10).for_each(|n| _ = filter.predict_to(2.0 + 0.01 * f64::from(n)).unwrap());
    let before = (*filter.estimate().unwrap(), filter.steps());

    let mut read =
        |time, sensor: &str, inputs| filter.update_with(time, sensor, &[9.0], inputs).unwrap_err();
    assert!(matches!(read(1.5, "offset", landmark(1e3)), Error::TooLate { window: Some(0.5), .. }));
    assert!(matches!(read(2.005, "offset", landmark(1e3)), Error::TooLarge { limit: 8, .. }));
    let elapsed = Inputs::<Rover> { dt: 0.1, ..landmark(1e3) };
    for (sensor, inputs, words) in [
        ("ofset", landmark(1e3), "no such sensor; it declares `gauge`, `offset`"),
        ("gauge", landmark(1e3), "must be 2, but is 1"),
        ("offset", landmark(3.0), "input `landmark` must be finite and at least 500, but is 3"),
        ("offset", push(1.0), "input `push` must be given by `set_inputs`"),
        ("offset", elapsed, "input `dt` must be left out"),
        ("offset", Inputs::<Rover>::default(), "input `landmark` is missing"),
    ] {
        let error = read(2.055, sensor, inputs).to_string();
        assert!(error.contains(words), "{error}");
    }
    assert!(
        filter.update(2.1, 2, &[9.0]).is_err() && filter.set_inputs(2.1, landmark(3.0)).is_err()
    );
    assert!(filter.set_gate(Gate::reject(0..1, 0.01)).is_err() && filter.set_window(-1.0).is_err());
    assert!(Timed::new(Rover::default().kalman_filter(), "time").is_err());
    assert_eq!((*filter.estimate().unwrap(), filter.steps()), before);

    // The same model changes nothing. Another closes the window, but not the latest instant.
    filter.set_model(Rover::default()).unwrap();
    filter.update_with(2.015, 1, &[9.0], landmark(1010.0)).unwrap();
    filter.set_model(Rover::new(0.1).unwrap()).unwrap();
    let latest = filter.time().unwrap();
    let mut read =
        |time| filter.update_with(time, 1, &[9.0], landmark(1010.0)).map(|own| own.verdict);
    assert!(matches!(read(2.085), Err(Error::TooLate { .. })));
    assert_eq!(read(latest), Ok(Verdict::Accepted));
}

model! {
    /// Its noise does not shrink with the elapsed time.
    struct Restless {
        state x;
        obs y;
        input dt;
        init { x ~ Normal(0, 1000); }
        step { next(x) ~ Normal(x + dt, 1e-3); }
        observe { y ~ Normal(x, 1); }
    }
}

#[test]
fn a_model_that_moves_in_no_time_cannot_share_an_instant() {
    let mut filter = Timed::new(Restless::new().unwrap().kalman_filter(), "dt").unwrap();
    [0.0, 1.0].into_iter().for_each(|time| _ = filter.update(time, "y", &[5.0]).unwrap());
    assert!(matches!(filter.update(1.0, "y", &[5.0]), Err(Error::UnsuitableModel { .. })));
    assert!(matches!(filter.update(0.5, "y", &[5.0]), Err(Error::TooLate { .. })));
    assert_eq!(filter.steps(), 2);
}
