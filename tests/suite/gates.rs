//! Gates keep glitches out, and let real jumps in.

use statefold::models::LocalLevel;
use statefold::prelude::*;
use statefold::running::{Gate, Gated, Late, Verdict};

use crate::allocation::allocations;
use crate::models::unit;
use crate::running::Gauge;
use crate::support::{MISSING, assert_close, assert_unbiased};

#[test]
fn a_rejected_sensor_is_as_if_missing_and_the_other_counts() {
    let (model, gates) = (Gauge::default(), [Gate::reject(0..1, 1e-4), Gate::reject(1..2, 1e-4)]);
    let (mut gated, mut plain) =
        (Gated::new(model.kalman_filter(), gates).unwrap(), model.kalman_filter());
    let count = allocations(|| {
        assert_eq!(gated.step([51.0, 1e300]), plain.step([51.0, MISSING]));
        assert_eq!(gated.verdicts(), [Verdict::Accepted, Verdict::Rejected]);
        assert_eq!(gated.latest_innovation().unwrap().residual[0], 1.0);
        assert!(gated.step([f64::INFINITY, 0.0]).is_err());
        assert_eq!(gated.step([MISSING, 101.0]), plain.step([MISSING, 101.0]));
        assert_eq!(gated.verdicts(), [Verdict::Missing, Verdict::Accepted]);
    });
    assert_eq!(count, 0);
    for ranges in [[0..0, 1..2], [0..1, 1..3], [0..2, 1..2]] {
        assert!(
            Gated::new(model.kalman_filter(), ranges.map(|own| Gate::reject(own, 0.01))).is_err()
        );
    }
    assert!(Gated::new(model.kalman_filter(), [Gate::reject(0..1, 0.0)]).is_err());
}

#[test]
fn a_gate_closes_at_its_stated_rate() {
    let (model, mut squares, mut closed) = (Gauge::default(), vec![], vec![]);
    let mut filter = model.kalman_filter();
    for y in model.simulate(4000, 1).unwrap().observations {
        let mut gated = Gated::new(filter.clone(), [Gate::reject(0..2, 0.1)]).unwrap();
        gated.step(y).unwrap();
        closed.push(f64::from(gated.verdicts() == [Verdict::Rejected]));
        squares.push(filter.innovation(y).unwrap().normalised_square());
        filter.step(y).unwrap();
    }
    assert_unbiased(closed, 0.1);
    assert_unbiased(squares, 2.0);
}

#[test]
fn a_softened_reading_counts_as_one_at_the_edge() {
    let mut gated = Gated::new(unit().kalman_filter(), [Gate::soften(0..1, 0.05)]).unwrap();
    let edge = 1.959_963_984_540_054 * 2f64.sqrt();
    assert_close(gated.step([-100.0]).unwrap().mean[0], -edge / 2.0, 1e-9);
    assert!(
        matches!(gated.verdicts(), [Verdict::Softened(weight)] if (weight - edge / 100.0).abs() < 1e-9)
    );
}

#[test]
fn a_real_jump_opens_the_gate_which_then_closes_again() {
    let model = LocalLevel::new(1.0, 0.01, 0.0, 1.0).unwrap();
    let build = || {
        Late::new(
            Gated::new(model.kalman_filter(), [Gate::reject(0..1, 1e-3).with_patience(3)]).unwrap(),
        )
    };
    let (mut filter, mut verdicts) = (build(), vec![]);
    for t in 0..400 {
        filter.predict().unwrap();
        filter.update([if t < 100 { 0.0 } else { 500.0 }]).unwrap();
        verdicts.push(filter.filter().verdicts()[0]);
        let saved = filter.checkpoint();
        filter = build();
        filter.restore(&saved).unwrap();
    }
    assert_eq!(
        verdicts[99..104],
        [
            Verdict::Accepted,
            Verdict::Rejected,
            Verdict::Rejected,
            Verdict::Rejected,
            Verdict::Admitted
        ]
    );
    assert_close(filter.step([0.0]).unwrap().mean[0], 500.0, 0.01);
    assert_eq!(filter.filter().verdicts(), [Verdict::Rejected]);
}
