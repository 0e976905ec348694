//! What only the crate can reach: look-ups in lanes at every level, and their derivatives.

use std::vec::Vec;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{Axis, Table};
use crate::numeric::{Dual, Isa, Lanes, Real, SimdLevel, dispatch};

#[inline(always)]
fn in_lanes<T: Real, I: Isa>(table: &Table<'_, 2>, [xs, ys]: &[Vec<T>; 2], found: &mut [T]) {
    for block in 0..found.len() / T::LANES {
        table.at([Lanes::<T, I>::load(xs, block), Lanes::load(ys, block)]).store(found, block);
    }
}

fn assert_lanes_match_scalars<T: Real>() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let singles: Vec<f32> = (0..35).map(|_| rng.random_range(5.0..6.0)).collect();
    let doubles: Vec<f64> = singles.iter().map(|&x| x.into()).collect();
    let axes = [Axis::even(-1.0, 2.0, 7), Axis::knots(&[-1.0, -0.75, 0.5, 1.5, 2.0])];
    let wild = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 1e30, -1e30, -1.0, 2.0];
    let points = [1, 7].map(|stride| {
        let usual = (0..207).map(|_| rng.random_range(-2.0..3.0));
        (0..49).map(|i| wild[i / stride % 7]).chain(usual).map(T::of).collect::<Vec<_>>()
    });
    for table in [Table::new(axes.clone(), &singles), Table::new(axes.clone(), &doubles)] {
        let (table, mut found) = (table.unwrap(), [T::zero(); 256]);
        for level in SimdLevel::available() {
            dispatch!(level, I => in_lanes::<T, I>(&table, &points, &mut found));
            for i in 0..256 {
                let expected = table.at([points[0][i], points[1][i]]);
                let close = (found[i] - expected).abs() <= T::of(16.0) * T::EPSILON;
                assert!(close || found[i].is_nan() && expected.is_nan(), "{level}: point {i}");
            }
        }
    }
}

#[test]
fn lanes_match_scalars_at_every_level() {
    assert_lanes_match_scalars::<f32>();
    assert_lanes_match_scalars::<f64>();
}

#[test]
fn a_map_may_have_more_cells_than_a_single_can_count() {
    const SIDE: usize = 4100;
    let values: Vec<f32> = (0..SIDE * SIDE).map(|i| (i % 7) as f32).collect();
    let axis = Axis::even(0.0, SIDE as f64 - 1.0, SIDE);
    let table = Table::new([axis.clone(), axis], &values).unwrap();
    let points = [[4099.0; 16].to_vec(), (4084..4100).map(|j| j as f32).collect()];
    for level in SimdLevel::available() {
        let mut found = [0.0; 16];
        dispatch!(level, I => in_lanes::<f32, I>(&table, &points, &mut found));
        assert_eq!(found, values[SIDE * SIDE - 16..], "{level}");
    }
}

#[test]
fn slopes_are_those_of_the_cell() {
    let axes = [Axis::even(0.0, 4.0, 3), Axis::knots(&[0.0, 1.0, 5.0])];
    // x y, which is bilinear, and far from zero in a way that an `f32` could not hold.
    let values =
        [[0.0, 0.0, 0.0], [0.0, 2.0, 10.0], [0.0, 4.0, 20.0]].map(|row| row.map(|v| v + 1e9));
    let table = Table::new(axes, &values).unwrap();
    let slopes = |table: &Table<'_, 2>, x: f32, y: f32| {
        table
            .at([Dual { value: x, slopes: [1.0, 0.0] }, Dual { value: y, slopes: [0.0, 1.0] }])
            .slopes
    };
    assert_eq!(slopes(&table, 3.0, 2.0), [2.0, 3.0]);
    assert_eq!(slopes(&table, 4.0, 5.0), [5.0, 4.0]);
    assert_eq!(slopes(&table, 6.0, 2.0), [0.0, 4.0]);
    assert_eq!(slopes(&table.extrapolating(), 6.0, 2.0), [2.0, 6.0]);
}

#[test]
fn an_end_keeps_its_slope_however_it_is_rounded() {
    for count in 2..60 {
        let (first, last) = (0.1 * count as f64, 0.7 * count as f64);
        let values: Vec<f64> = (0..count).map(|i| i as f64).collect();
        let table = Table::new([Axis::even(first, last, count)], &values).unwrap();
        for end in [first, last] {
            let found = table.at([Dual { value: end as f32, slopes: [(last - first) as f32] }]);
            assert!((0.0..=values[count - 1] as f32).contains(&found.value));
            assert!((f64::from(found.slopes[0]) - values[count - 1]).abs() < 1e-4, "{count} knots");
        }
    }
}
