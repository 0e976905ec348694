//! Patience by the clock, excluded sensors, late verdicts, and what a rejected reading costs.

use statefold::models::LocalLevel;
use statefold::prelude::*;
use statefold::running::Verdict::{Accepted, Admitted, Excluded, Rejected};
use statefold::running::{Gate, Gated, Late, Verdict};

use super::inputs::Rover;
use super::timed::{Follower, follower, landmark, push};
use crate::support::{ERRORS, MISSING, assert_close, normal_log_density};

/// A sensor that reads every eighth of a second, and is 300 off during the `faulty` readings.
fn verdicts(gate: Gate, faulty: std::ops::Range<u32>) -> (Vec<Verdict>, Follower) {
    let build = || follower(Rover::default().kalman_filter()).with_gate(gate.clone()).unwrap();
    let (mut filter, mut verdicts) = (build(), vec![]);
    filter.set_inputs(0.0, push(0.0)).unwrap();
    for n in 0..20 {
        let (time, fault) = (f64::from(n) / 8.0, if faulty.contains(&n) { 300.0 } else { 0.0 });
        let found = filter.update_with(time, "offset", &[10.0 - time + fault], landmark(1010.0));
        verdicts.push(found.unwrap().verdict);
        let saved = filter.checkpoint();
        filter = build();
        filter.restore(&saved).unwrap();
    }
    (verdicts, filter)
}

fn runs(runs: &[(Verdict, usize)]) -> Vec<Verdict> {
    runs.iter().flat_map(|&(verdict, count)| vec![verdict; count]).collect()
}

#[test]
fn patience_is_a_time_and_then_a_sensor_is_believed_or_kept_out() {
    let gate = Gate::reject_sensor("offset", 1e-3).with_patience_time(1.0);
    assert_eq!(
        verdicts(gate.clone(), 2..20).0[..11],
        runs(&[(Accepted, 2), (Rejected, 8), (Admitted, 1)])
    );
    assert_eq!(
        verdicts(gate.clone(), 2..10).0,
        runs(&[(Accepted, 2), (Rejected, 8), (Accepted, 10)])
    );

    let (found, filter) = verdicts(gate.clone().then_exclude_until(3), 2..12);
    assert_eq!(found, runs(&[(Accepted, 2), (Rejected, 8), (Excluded, 4), (Accepted, 6)]));
    assert_eq!(filter.is_excluded("offset"), Ok(false));

    let (found, mut filter) = verdicts(gate.clone().then_exclude(), 2..12);
    assert_eq!(found, runs(&[(Accepted, 2), (Rejected, 8), (Excluded, 10)]));
    assert_eq!([0, 1].map(|sensor| filter.is_excluded(sensor).unwrap()), [false, true]);
    // A readmission outlasts a replay, and does not reach back.
    filter.readmit("offset").unwrap();
    for (time, verdict) in [(2.3, Excluded), (2.5, Accepted)] {
        assert_eq!(filter.update_with(time, 1, &[7.6], landmark(1010.0)).unwrap().verdict, verdict);
    }

    let plain = Rover::default().kalman_filter();
    assert!(Gated::new(plain.clone(), [gate.clone()]).is_err());
    let mut gated = Gated::with_clock(plain, [gate.then_exclude()], "dt").unwrap();
    let step = |gated: &mut Gated<_, f64, 3, 1>, dt| {
        let input = [dt, 0.0, MISSING, MISSING, MISSING, MISSING, 1010.0];
        gated.step_with([MISSING, MISSING, 500.0], input).map(|_| gated.verdicts()[0]).unwrap()
    };
    assert_eq!([9.0, 0.75, 0.25].map(|dt| step(&mut gated, dt)), [Rejected, Rejected, Excluded]);
    gated.readmit("offset").unwrap();
    assert_eq!(step(&mut gated, 0.1), Rejected);
}

fn level(noise: f64) -> LocalLevel {
    LocalLevel::new(noise, 0.1, 0.0, 1.0).unwrap()
}

#[test]
fn a_late_reading_gets_its_own_verdict_and_innovation() {
    let gated = Gated::new(level(1.0).kalman_filter(), [Gate::reject(0..1, 1e-3)]).unwrap();
    let mut late = Late::new(gated).with_window::<2>();
    [0.0, MISSING, MISSING, 0.5].into_iter().for_each(|y| _ = late.step([y]).unwrap());
    late.update_late(2, [1000.0]).unwrap();
    for _ in 0..2 {
        let innovation = late.filter().latest_innovation().unwrap();
        assert_eq!((late.filter().verdicts(), innovation.residual[0]), ([Rejected], 1000.0));
        assert_close(innovation.covariance[0], 0.5 + 0.1 + 1.0, 1e-12);
        late.update_late(1, [f64::INFINITY]).unwrap_err();
        late.step([f64::INFINITY]).unwrap_err();
    }
    late.step([0.2]).unwrap();
    assert_eq!(late.filter().verdicts(), [Accepted]);
}

#[test]
fn a_step_stays_open_across_a_retuning() {
    for noise in [1.0, 4.0] {
        let (mut late, mut ordered) =
            (Late::new(level(1.0).kalman_filter()).with_window::<2>(), level(1.0).kalman_filter());
        for y in [0.3, MISSING] {
            assert_eq!(late.step([y]), ordered.step([y]));
        }
        late.predict().unwrap();
        late.set_model(level(noise)).and(ordered.set_model(level(noise))).unwrap();
        assert_eq!(late.update([0.7]).unwrap(), ordered.step([0.7]).unwrap());
        assert_eq!(late.update_late(1, [0.5]).is_ok(), noise == 1.0);
        assert!(late.step([0.1]).is_ok() && late.update_late(1, [MISSING]).is_ok());
    }
}

#[test]
fn a_reading_that_is_held_back_still_counts_in_the_likelihood() {
    for gate in [Gate::reject(0..1, 1e-3), Gate::soften(0..1, 1e-3)] {
        let cost = |deviations: f64| {
            let mut gated = Gated::new(level(3.0).kalman_filter(), [gate.clone()]).unwrap();
            gated.step([2.0 * deviations]).map(|_| gated.log_likelihood()).unwrap()
        };
        // The edge is at 3.29.
        for near in [3.2, 3.4, 4.0] {
            assert_close(cost(near), normal_log_density(2.0 * near, 0.0, 2.0), 1e-9);
        }
        assert_close(cost(50.0), (1e-3 / (std::f64::consts::TAU * 2501.0)).ln(), 1e-9);
        assert!(cost(1e300).is_finite() && cost(1e300) < cost(1e100));
    }
}

#[test]
fn the_gated_likelihood_peaks_at_the_noise_of_the_good_readings() {
    let mut data = level(1e6).simulate(4000, 1).unwrap().observations;
    data.iter_mut().step_by(100).for_each(|y| y[0] += 1e6);
    let height = |noise: f64| {
        let gate = Gate::reject(0..1, 1e-3).with_patience(u32::MAX);
        let mut gated = Gated::new(level(noise).kalman_filter(), [gate]).unwrap();
        data.iter().for_each(|&y| _ = gated.step(y).unwrap());
        gated.log_likelihood()
    };
    let heights = (-300..200).map(|n| 0.05 * f64::from(n)).map(|x| (x, height(1e6 * x.exp())));
    let (best, _) = heights.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
    assert_close(best, 0.0, ERRORS * (2.0 / 4000f64).sqrt());
}
