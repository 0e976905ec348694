//! Races the Kalman family against what an expert would write in C++: SymForce's generated code, as
//! PX4 uses it, and Eigen. The peers are built when this runs, which needs g++, Python and Eigen.

#![allow(missing_docs)]

#[allow(dead_code)]
#[path = "../support/mod.rs"]
mod support;

use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use statefold::prelude::*;
use support::System;
use support::vehicles::navigation::{self, Navigation};

/// The contestants take turns this often, and each counts by its fastest run.
const ROUNDS: usize = 30;
const RUNS_IN_A_ROUND: usize = 20;

fn main() {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("by_hand");
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("by_hand/build");
    assert!(
        Command::new(script).arg(&folder).status().unwrap().success(),
        "the peers do not build"
    );
    let track = Track { folder };
    println!("{:44}{:>10}{:>10}{:>15}", "ns a step", "statefold", "peer", "times as fast");
    for period in [50, 1] {
        navigate::<f64>(&track, period, 1e-8);
        navigate::<f32>(&track, period, 1e-2);
    }
    for gaps in [false, true] {
        smooth::<6, 3>(&track, gaps);
        smooth::<2, 1>(&track, gaps);
    }
}

/// Eight seconds of flight, with a fix in each `period` steps.
fn navigate<T: Real>(track: &Track, period: usize, tolerance: f64) {
    let flight = navigation::flight(400, 0.0..0.0, 1).into_iter().enumerate();
    let fix = |t: usize, truth: [f64; 15]| match t > 0 && t.is_multiple_of(period) {
        true => [0, 1, 2].map(|i| truth[i] + 2.0 * ((3 * t * t + 17 * i) as f64).sin()),
        false => [f64::NAN; 3],
    };
    let data: Vec<_> = flight.map(|(t, (truth, _, input))| (fix(t, truth), input)).collect();
    track.write(data.iter().flat_map(|(fix, input)| fix.iter().chain(input)));
    let data: Vec<_> = data.iter().map(|(y, u)| (y.map(T::of), u.map(T::of))).collect();
    let ours = || {
        let mut filter = Navigation::default().cast::<T>().extended_filter();
        for &(fix, input) in &data {
            black_box(&filter.step_with(fix, input)).as_ref().unwrap();
        }
        filter.log_likelihood()
    };
    let precision = std::any::type_name::<T>();
    for peer in ["symforce", "eigen"] {
        let title = format!("navigation, {precision}, a fix in {period}: {peer}");
        track.race(&title, ["navigation", peer, precision], (data.len(), tolerance), &ours);
    }
}

/// A hundred series of 200 steps, with every mean and covariance kept.
fn smooth<const D: usize, const P: usize>(track: &Track, gaps: bool) {
    let system = black_box(System::<D, P>::dense());
    let mut readings = system.model().simulate(20_000, 1).unwrap().observations;
    if gaps {
        readings.iter_mut().step_by(8).for_each(|y| *y = [f64::NAN; P]);
    }
    let laws = system.f.iter().chain(&system.q).chain(&system.h).chain(&system.r);
    track.write(laws.chain(readings.as_flattened()));
    let smoother = system.model().kalman_filter().smoother();
    let ours = || {
        let all: Vec<_> = readings.chunks(200).map(|y| smoother.smooth(y).unwrap()).collect();
        let first = &black_box(&all)[0].estimates[0];
        first.mean[0] + first.covariance[(0, 0)]
    };
    let title = format!("smoothing {D} x {P}{}: eigen", if gaps { ", with gaps" } else { "" });
    track.race(&title, ["smoothing", &D.to_string(), "200"], (readings.len(), 1e-9), &ours);
}

/// Where the peers and their data are.
struct Track {
    folder: PathBuf,
}

impl Track {
    fn write<'a>(&self, numbers: impl Iterator<Item = &'a f64>) {
        let bytes: Vec<_> = numbers.flat_map(|number| number.to_ne_bytes()).collect();
        std::fs::write(self.folder.join("data"), bytes).unwrap();
    }

    /// A peer prints its least time in nanoseconds, and a result that must match ours.
    fn race(
        &self,
        title: &str,
        [program, arguments @ ..]: [&str; 3],
        (steps, tolerance): (usize, f64),
        ours: &dyn Fn() -> f64,
    ) {
        let (mut own, mut other, mut result) = (f64::INFINITY, f64::INFINITY, 0.0);
        for _ in 0..ROUNDS {
            for _ in 0..RUNS_IN_A_ROUND {
                let start = Instant::now();
                result = ours();
                own = own.min(start.elapsed().as_nanos() as f64);
            }
            let mut peer = Command::new(self.folder.join(program));
            peer.current_dir(&self.folder).args(arguments).arg(RUNS_IN_A_ROUND.to_string());
            let output = String::from_utf8(peer.output().unwrap().stdout).unwrap();
            let numbers: Vec<f64> = output.split_whitespace().flat_map(str::parse).collect();
            assert!((numbers[1] - result).abs() < tolerance, "{title}: {output} against {result}");
            other = other.min(numbers[0]);
        }
        let [own, other] = [own, other].map(|time| time / steps as f64);
        println!("{title:44}{own:10.1}{other:10.1}{:15.2}", other / own);
    }
}
