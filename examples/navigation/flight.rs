//! Simulated flights, their logs, and the filter that follows them.

use std::error::Error;
use std::fmt::Write;
use std::ops::Range;

use statefold::kalman::{Extended, KalmanFilter};
use statefold::model::{Inputs, Sample};
use statefold::nalgebra::{SVector, UnitQuaternion, Vector3};
use statefold::prelude::*;
use statefold::running::{Assessment, Gate, Timed};

use super::aircraft::Aircraft;

pub type Navigator = Timed<KalmanFilter<Aircraft, Extended>, f64, 24, 12, 10, 40>;

pub fn navigator() -> Result<Navigator, statefold::Error> {
    let mut filter =
        Timed::new(Aircraft::default().extended_filter(), "dt")?.with_window::<40>(0.2)?;
    // Only the satellites can correct a lost position, so they are believed in the end. Any other
    // sensor that keeps disagreeing is taken for broken.
    filter.set_gate(Gate::reject_sensor("fix", 1e-4).with_patience_time(5.0))?;
    for name in ["baro", "compass", "airspeed", "range"] {
        filter.set_gate(
            Gate::reject_sensor(name, 1e-4).with_patience_time(1.0).then_exclude_until(20),
        )?;
    }
    Ok(filter)
}

/// One line of a log. A range comes with its beacon's place, after it.
pub struct Message {
    pub time: f64,
    pub source: String,
    pub values: Vec<f64>,
}

pub fn feed(
    filter: &mut Navigator,
    Message { time, source, values }: &Message,
) -> Result<Option<Assessment<f64, 12>>, statefold::Error> {
    match (source.as_str(), values.as_slice()) {
        ("imu", &[a, b, c, p, q, r]) => {
            let felt =
                Inputs::<Aircraft> { accel: [a, b, c], gyro: [p, q, r], ..Default::default() };
            filter.set_inputs(*time, felt).map(|()| None)
        }
        ("range", &[range, east, north, up]) => {
            let place = Inputs::<Aircraft> { beacon: [east, north, up], ..Default::default() };
            filter.update_with(*time, "range", &[range], place).map(Some)
        }
        (sensor, _) => filter.update(*time, sensor, values).map(Some),
    }
}

/// Each source's name, components, period, first time and delay. Times are in milliseconds.
const SOURCES: [(&str, Range<usize>, usize, usize, usize); 6] = [
    ("imu", 0..0, 10, 0, 0),
    ("fix", 0..6, 200, 45, 120),
    ("baro", 6..7, 50, 7, 0),
    ("compass", 7..10, 20, 3, 0),
    ("airspeed", 10..11, 100, 14, 25),
    ("range", 11..12, 1000, 501, 60),
];
const BEACONS: [[f64; 3]; 2] = [[-500.0, 800.0, 0.0], [2500.0, -900.0, 30.0]];

/// A weaving flight's messages in the order of their arrival, each with the true state at its time.
/// During the `outage` there are no fixes and no ranges.
pub fn flight(seconds: f64, outage: Range<f64>, seed: u64) -> Vec<(Message, [f64; 24])> {
    let (mut simulator, mut log) = (Aircraft::default().simulator(seed), vec![]);
    let mut held =
        Inputs::<Aircraft> { dt: 0.0, accel: [0.0; 3], gyro: [0.0; 3], beacon: [0.0; 3] };
    let mut latest = 0.0;
    for tick in 0..=(1000.0 * seconds) as usize {
        let time = tick as f64 / 1000.0;
        for (source, components, _, _, delay) in SOURCES.iter().filter(|own| tick % own.2 == own.3)
        {
            for &beacon in &BEACONS[..if *source == "range" { 2 } else { 1 }] {
                (held.dt, held.beacon, latest) = (time - latest, beacon, time);
                let Sample { state, observation, .. } =
                    simulator.step_with(held.into()).expect("the inputs are valid");
                let mut values = observation[components.clone()].to_vec();
                match *source {
                    "imu" => {
                        [held.accel, held.gyro] = manoeuvre(time, &state);
                        values = [held.accel, held.gyro].concat();
                    }
                    "fix" | "range" if outage.contains(&time) => continue,
                    "range" => values.extend(beacon),
                    _ => {}
                }
                log.push((
                    tick + delay,
                    Message { time, source: source.to_string(), values },
                    state,
                ));
            }
        }
    }
    log.sort_by_key(|&(arrival, ..)| arrival);
    log.into_iter().map(|(_, message, state)| (message, state)).collect()
}

/// What the accelerometer and the gyroscope read.
fn manoeuvre(time: f64, truth: &[f64; 24]) -> [[f64; 3]; 2] {
    let part = |i: usize| Vector3::from_column_slice(&truth[i..i + 3]);
    let wave = |size: f64, rate: f64| size * (rate * time).cos();
    let turn = Vector3::new(wave(0.1, 0.7), wave(0.05, 0.4), wave(0.2, 0.1));
    let push = Vector3::new(wave(1.0, 0.3), wave(2.0, 0.2), 9.81 + wave(0.3, 0.5));
    let felt = UnitQuaternion::from_scaled_axis(part(6)).inverse() * push;
    [(felt + part(9)).into(), (turn + part(12)).into()]
}

/// The truth less the estimate, with the attitude's error in the body's frame.
pub fn error(truth: &[f64; 24], estimate: &Estimate<f64, 24>) -> SVector<f64, 24> {
    let truth = SVector::from(*truth);
    let [own, real] = [estimate.mean, truth]
        .map(|x| UnitQuaternion::from_scaled_axis(x.fixed_rows::<3>(6).into_owned()));
    let mut error = truth - estimate.mean;
    error.fixed_rows_mut::<3>(6).copy_from(&(own.inverse() * real).scaled_axis());
    error
}

/// The normalised squared error, which is chi-squared with 24 degrees if the covariance is honest.
pub fn normalised_error(truth: &[f64; 24], estimate: &Estimate<f64, 24>) -> f64 {
    let error = error(truth, estimate);
    estimate.covariance.cholesky().map_or(f64::NAN, |root| error.dot(&root.solve(&error)))
}

/// Follows a log whose lines are `time,source,values..`. The result has each reading's verdict and
/// normalised square, and the means and deviations after each fix.
pub fn replay(log: &str) -> Result<String, Box<dyn Error>> {
    let (mut filter, mut output) = (navigator()?, String::new());
    for (number, line) in (1..).zip(log.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let mut follow = || -> Result<(), Box<dyn Error>> {
            let mut cells = line.split(',').map(str::trim);
            let time = cells.next().unwrap_or_default().parse()?;
            let source = cells.next().unwrap_or_default().to_string();
            let message =
                Message { time, source, values: cells.map(str::parse).collect::<Result<_, _>>()? };
            let Some(found) = feed(&mut filter, &message)? else { return Ok(()) };
            let (source, square) = (&message.source, found.normalised_square());
            writeln!(output, "{time},{source},{:?},{square:.5e}", found.verdict)?;
            if source == "fix" {
                let Estimate { mean, covariance, .. } = *filter.estimate()?;
                for (name, values) in
                    [("mean", mean), ("deviation", covariance.diagonal().map(f64::sqrt))]
                {
                    let cells: Vec<_> = values.iter().map(|value| format!("{value:.5e}")).collect();
                    writeln!(
                        output,
                        "{},{name},{}",
                        filter.time().unwrap_or(time),
                        cells.join(",")
                    )?;
                }
            }
            Ok(())
        };
        follow().map_err(|error| format!("line {number}: {error}"))?;
    }
    Ok(output)
}
