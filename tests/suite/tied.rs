//! Switching models of the kind that tuning gives: tied laws, and gains on the surprise's size.

use std::f64::consts::FRAC_2_PI;

use proptest::prelude::*;
use statefold::model::{Affine, Gaussian};
use statefold::prelude::*;
use statefold::switching::{Joint, Pair, SwitchingModel};

use crate::joint::flat;
use crate::support::*;
use crate::switching::{assert_exact, random_model};

/// Only the probabilities and the state's offsets depend on the old regime.
pub fn tied_model(seed: u64, lagged: bool, magnitude: f64) -> SwitchingModel<f64, 2, 2, 3> {
    let free = random_model::<2, 2, 3>(seed, lagged);
    let pairs = free.pairs().map(|row| {
        std::array::from_fn(|j| {
            let mut pair = free.pairs()[0][j];
            (pair.probability, pair.state.offset) = (row[j].probability, row[j].state.offset);
            pair.observation.matrix = [[0.0; 2]; 2];
            pair.with_magnitude_gain(free.pairs()[1][j].gain.map(|row| row.map(|g| g * magnitude)))
        })
    });
    SwitchingModel::from_regressions(*free.initial(), pairs).unwrap()
}

const WHOLE: [[f64; 2]; 4] = [[0.5, 0.3], [-2.0, 0.1], [1.0, -0.5], [0.1, 3.0]];
const GAPS: [[f64; 2]; 5] = [[MISSING, 0.3], [MISSING; 2], [1.0, -0.5], [0.2, MISSING], [0.1, 0.4]];

proptest! {
    #![proptest_config(seeded(4))]

    #[test]
    fn tied_laws_equal_enumeration(seed: u64) {
        assert_exact(&tied_model(seed, true, 0.0), &WHOLE);
        assert_exact(&tied_model(seed, false, 0.0), &GAPS);
    }

    /// A change in one pair's last digits unties the laws, and sends every step pair by pair.
    #[test]
    fn magnitudes_count_alike_in_lanes_and_pair_by_pair(seed: u64, lagged: bool) {
        let tied = tied_model(seed, lagged, 2.0);
        let mut pairs = *tied.pairs();
        pairs[2][1].gain[0][0] += 1e-14;
        let untied = SwitchingModel::from_regressions(*tied.initial(), pairs).unwrap();
        let (mut fast, mut slow) = (tied.filter(), untied.filter());
        for y in WHOLE.into_iter().chain(GAPS) {
            assert_all_close(&flat!(fast.step(y).unwrap()), &flat!(slow.step(y).unwrap()), 1e-10);
        }
        assert_close(fast.log_likelihood(), slow.log_likelihood(), 1e-10);
    }
}

#[test]
fn unseen_magnitudes_add_the_noise_that_simulation_shows() {
    let model = tied_model(1, false, 4.0);
    let forecast = model.filter().forecast(3).unwrap().state;
    let ends = (0..20_000).map(|seed| model.simulate(3, seed).unwrap().trajectory.states[2]);
    let gaps: Vec<_> = ends.map(|x| [0, 1].map(|d| x[d] - forecast.mean[d])).collect();
    for (a, b) in [(0, 0), (1, 0), (1, 1)] {
        assert_unbiased(gaps.iter().map(|gap| gap[a]), 0.0);
        assert_unbiased(gaps.iter().map(|gap| gap[a] * gap[b]), forecast.covariance[(a, b)]);
    }
}

fn single() -> SwitchingModel<f64, 1, 1, 1> {
    let first = Joint::new(Gaussian::new([1.0], [[2.0]]), Gaussian::new([0.5], [[4.0]]), [[0.0]]);
    let (y, x) = (Affine::new([[0.0]], [0.5], [[4.0]]), Affine::new([[0.9]], [0.1], [[0.3]]));
    let pair = Pair::new(1.0, y, x, [[0.0]], [[0.2]]).with_magnitude_gain([[0.25]]);
    SwitchingModel::from_regressions([(1.0, first)], [[pair]]).unwrap()
}

#[test]
fn a_magnitude_moves_the_mean_by_its_excess() {
    let mut filter = single().filter();
    filter.step([0.0]).unwrap();
    let mean = 0.9 + 0.1 - 0.2 * 3.0 + 0.25 * (3.5 - 2.0 * FRAC_2_PI.sqrt());
    assert_all_close(&flat!(filter.step([-3.0]).unwrap()), &[mean, 0.81 * 2.0 + 0.3], 1e-14);
    assert!(single().to_rust_source().contains("[[0.2]]).with_magnitude_gain([[0.25]]),"));
}

#[cfg(feature = "serde")]
#[test]
fn only_a_model_with_magnitudes_is_stored_as_version_2() {
    let fixture: serde_json::Value = include_str!("../fixtures/switching_v2.json").parse().unwrap();
    assert_eq!(serde_json::to_value(single()).unwrap(), fixture);
    assert_eq!(single(), serde_json::from_value(fixture).unwrap());
    for (magnitude, version) in [(0.0, 1), (1.0, 2)] {
        let saved = serde_json::to_value(tied_model(1, true, magnitude)).unwrap();
        assert_eq!(saved["version"], version);
        assert_eq!(tied_model(1, true, magnitude), serde_json::from_value(saved).unwrap());
    }
}
