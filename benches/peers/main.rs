//! statefold against other Rust libraries, on the same work in the same run.
//!
//! After criterion's figures, it prints each workload's fastest sample and the ratios between them.
//! A shared machine's speed drifts by half within seconds, so the workloads also take turns
//! for some rounds, which gives both sides of a ratio the same chance of a quiet moment.

mod analog;
mod bank;
#[path = "../../examples/support/ecb.rs"]
mod ecb;
mod fitting;
mod grid;
mod kalman;
mod learning;
mod map;
mod nonlinear;
mod particle;
mod paths;
mod plain;
#[path = "../support/rivals.rs"]
mod rivals;
#[path = "../support/mod.rs"]
mod support;
mod switching;
mod tracking;
mod twin;

use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode};

const ROUNDS: usize = 20;
const TURN: Duration = Duration::from_millis(40);

struct Race {
    criterion: Criterion,
    /// Round 0 is criterion's, and settles which workloads run.
    round: usize,
    /// Nanoseconds per step.
    fastest: Vec<(String, f64)>,
    ratios: Vec<(String, String)>,
}

impl Race {
    /// Times `work`, which takes `steps` steps and returns a result that it cannot skip.
    fn time(&mut self, name: &str, steps: usize, mut work: impl FnMut() -> f64) {
        if self.round > 0 {
            let start = Instant::now();
            while self.fastest(name).is_some() && start.elapsed() < TURN {
                self.record(name, once(steps, &mut work));
            }
            return;
        }
        let mut fastest = f64::INFINITY;
        let mut group = self.criterion.benchmark_group("peers");
        group.sampling_mode(SamplingMode::Flat).bench_function(name, |bencher| {
            bencher.iter_custom(|runs| {
                let start = Instant::now();
                (0..runs).for_each(|_| assert!(work().is_finite()));
                let elapsed = start.elapsed();
                fastest = fastest.min(elapsed.as_secs_f64() * 1e9 / (runs as usize * steps) as f64);
                elapsed
            });
        });
        group.finish();
        if fastest.is_finite() {
            self.record(name, fastest);
        }
    }

    /// Like `time`, for work that takes too long to repeat often: it runs twice in every fifth
    /// round. `setup` makes the work, and is not timed. Criterion's filter applies to these too.
    fn time_slow<W: FnMut() -> f64>(
        &mut self,
        name: &str,
        steps: usize,
        setup: impl FnOnce() -> W,
    ) {
        let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
        let chosen = filter.is_none_or(|filter| filter.split('|').any(|part| name.contains(part)));
        if chosen && self.round.is_multiple_of(5) {
            let mut work = setup();
            self.record(name, once(steps, &mut work).min(once(steps, &mut work)));
        }
    }

    fn record(&mut self, name: &str, time: f64) {
        match self.fastest.iter_mut().find(|(own, _)| own == name) {
            Some((_, fastest)) => *fastest = fastest.min(time),
            None => self.fastest.push((name.into(), time)),
        }
    }

    fn fastest(&self, name: &str) -> Option<f64> {
        self.fastest.iter().find(|(own, _)| own == name).map(|&(_, time)| time)
    }

    /// Asks for the time of `slow` over that of `fast`.
    fn compare(&mut self, slow: &str, fast: &str) {
        if self.round == 0 {
            self.ratios.push((slow.into(), fast.into()));
        }
    }

    fn report(&self) {
        println!("\n{:<44}{:>14}", "fastest sample", "ns per step");
        self.fastest.iter().for_each(|(name, time)| println!("{name:<44}{time:>14.1}"));
        println!();
        for (slow, fast) in &self.ratios {
            if let (Some(slow_time), Some(fast_time)) = (self.fastest(slow), self.fastest(fast)) {
                println!("{:>8.2} = {slow} over {fast}", slow_time / fast_time);
            }
        }
    }
}

/// Nanoseconds per step.
fn once(steps: usize, work: &mut impl FnMut() -> f64) -> f64 {
    let start = Instant::now();
    assert!(work().is_finite());
    start.elapsed().as_secs_f64() * 1e9 / steps as f64
}

fn main() {
    let criterion = Criterion::default()
        .sample_size(25)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    let mut race = Race { criterion, round: 0, fastest: vec![], ratios: vec![] };
    while race.round <= ROUNDS {
        particle::race(&mut race);
        kalman::race(&mut race);
        nonlinear::race(&mut race);
        switching::race(&mut race);
        grid::race(&mut race);
        tracking::race(&mut race);
        map::race(&mut race);
        bank::race(&mut race);
        paths::race(&mut race);
        learning::race(&mut race);
        fitting::race(&mut race);
        analog::race(&mut race);
        race.round += 1;
    }
    race.report();
}
