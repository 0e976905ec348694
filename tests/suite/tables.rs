//! Tables, against interpolation written out by hand.

use std::sync::Arc;

use proptest::prelude::*;
use statefold::Error;
use statefold::table::{Axis, Table};

use crate::support::*;

fn by_hand(knots: &[f64], values: &[f64], x: f64, extrapolates: bool) -> f64 {
    let x = if extrapolates { x } else { x.clamp(knots[0], knots[knots.len() - 1]) };
    let i = knots[1..knots.len() - 1].iter().filter(|&&knot| knot <= x).count();
    values[i] + (values[i + 1] - values[i]) * (x - knots[i]) / (knots[i + 1] - knots[i])
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_look_up_interpolates_along_each_axis(
        gaps in prop::collection::vec(0.01..2.0, 2..20),
        rows in 2..9usize,
        values in prop::collection::vec(-5.0..5.0, 200),
        (x, y) in (-4.0..6.0, -3.0..20.0),
        extrapolates: bool,
    ) {
        let knots: Vec<f64> = (1..=gaps.len()).map(|i| gaps[..i].iter().sum()).collect();
        let even: Vec<_> = (0..rows).map(|i| -2.0 + 6.0 * i as f64 / (rows - 1) as f64).collect();
        let values: &[f64] = &values[..rows * knots.len()];
        let mut surface = Table::new([Axis::even(-2.0, 4.0, rows), Axis::knots(&knots)], values)?;
        let mut curve = Table::new([Axis::knots(&knots)], &values[..knots.len()])?;
        if extrapolates {
            (surface, curve) = (surface.extrapolating(), curve.extrapolating());
        }
        let along: Vec<_> =
            values.chunks(knots.len()).map(|row| by_hand(&knots, row, y, extrapolates)).collect();
        assert_close(curve.at([y]), along[0], 1e-9);
        assert_close(surface.at([x, y]), by_hand(&even, &along, x, extrapolates), 1e-9);
        assert!(curve.at([MISSING]).is_nan() && surface.at([MISSING, y]).is_nan());
    }

    #[test]
    fn single_precision_is_as_exact_at_any_origin(origin in -5e6..5e6f64, offset in 0.0..30.0f64) {
        // Neither the origin nor the step is an `f32`.
        let knots: Vec<_> = (0..101).map(|i| origin + 0.3 * f64::from(i)).collect();
        let values: Vec<_> = knots.iter().map(|knot| (knot - origin).sin()).collect();
        let x = (origin + offset) as f32;
        prop_assume!((knots[0] + 0.5..knots[100] - 0.5).contains(&x.into()));
        for axis in [Axis::even(knots[0], knots[100], 101), Axis::knots(&knots)] {
            let found = Table::new([axis], &values)?.at([x]);
            assert_close(found.into(), by_hand(&knots, &values, x.into(), false), 1e-5);
        }
    }
}

#[test]
fn a_bad_table_is_refused_with_its_cause() {
    let curve = |axis, values: &[f64]| Table::new([axis], values).unwrap_err().to_string();
    let (unit, plane) =
        (Axis::even(0.0, 1.0, 2), [Axis::even(0.0, 1.0, 2), Axis::even(0.0, 1.0, 3)]);
    let cases = [
        (curve(unit.clone(), &[1.0; 3]), "length of a table's values must be 2, but is 3"),
        (curve(unit.clone(), &[1.0, MISSING]), "a value of a table must be finite"),
        (curve(unit, &[f64::INFINITY, 1.0]), "a value of a table must be finite"),
        (curve(Axis::even(0.0, 1.0, 1), &[1.0]), "at least 2 knots"),
        (curve(Axis::knots(&[0.0; 0]), &[]), "at least 2 knots"),
        (curve(Axis::even(1.0, 1.0, 2), &[1.0; 2]), "above the one before it"),
        (curve(Axis::even(-1e308, 1e308, 2), &[1.0; 2]), "axis must be finite"),
        (curve(Axis::even(0.0, 1.0, usize::MAX), &[1.0; 2]), "there is room for 8388608"),
        (curve(Axis::knots(&[0.0, 2.0, 1.0]), &[1.0; 3]), "above the one before it, but is 1"),
        (curve(Axis::knots(&[0.0, MISSING, 1.0]), &[1.0; 3]), "a knot of a table must be finite"),
    ];
    for (message, cause) in cases {
        assert!(message.contains(cause), "{message}");
    }
    let transposed = Table::new(plane, &[[0.0; 2]; 3]);
    assert!(matches!(transposed, Err(Error::LengthMismatch { expected: 3, found: 2, .. })));
}

#[test]
fn a_table_is_known_by_its_contents_and_is_never_copied() {
    let (axis, shared) = ([Axis::even(0.0, 1.0, 3)], Arc::<[f32]>::from([1.0, 2.0, 4.0]));
    let held: Table<'static, 1> = Table::new(axis.clone(), shared.clone()).unwrap();
    let clone = held.clone();
    assert_eq!(Arc::strong_count(&shared), 3);
    let borrowed = Table::new(axis.clone(), &[1.0, 2.0, 4.0f64]).unwrap();
    assert!(borrowed == clone && borrowed.contents_hash() == clone.contents_hash());
    // Checkpoints hold this number.
    assert_eq!(held.contents_hash(), 0x298f_4985_24b7_ca51);

    let others = [
        Table::new(axis, &[1.0, 4.0, 2.0]).unwrap(),
        Table::new([Axis::even(0.0, 2.0, 3)], shared.clone()).unwrap(),
        Table::new([Axis::knots(&[0.0, 0.25, 1.0])], shared).unwrap(),
        clone.extrapolating(),
    ];
    assert!(
        others.iter().all(|other| *other != held && other.contents_hash() != held.contents_hash())
    );
}
