//! The switching recursions against enumeration of every regime path.

use nalgebra::{DMatrix, DVector};
use proptest::prelude::*;
use statefold::Error;
use statefold::dist::{Draws, Noise};
use statefold::model::{Affine, Gaussian, LinearModel};
use statefold::prelude::*;
use statefold::switching::{Autocovariance, Joint, Pair, SwitchingModel};

use crate::joint::{self, Law, flat};
use crate::support::*;

fn noise<const R: usize, const C: usize>(draws: &mut Draws, scale: f64) -> [[f64; C]; R] {
    [[(); C]; R].map(|row| row.map(|()| scale * Noise::<f64>::normal(draws)))
}

fn covariance<const N: usize>(draws: &mut Draws) -> [[f64; N]; N] {
    let root = nalgebra::SMatrix::<f64, N, N>::from(noise::<N, N>(draws, 0.5));
    (root * root.transpose() + nalgebra::SMatrix::<f64, N, N>::identity() * 0.3).into()
}

fn distribution<const K: usize>(draws: &mut Draws) -> [f64; K] {
    let weights = [(); K].map(|()| Noise::<f64>::uniform(draws));
    weights.map(|weight| weight / weights.iter().sum::<f64>())
}

pub fn random_model<const D: usize, const P: usize, const K: usize>(
    seed: u64,
    lagged: bool,
) -> SwitchingModel<f64, D, P, K> {
    let (draws, lag) = (&mut Draws::new(seed), if lagged { 0.3 } else { 0.0 });
    let initial = distribution::<K>(draws).map(|probability| {
        let state = Gaussian::new(noise::<1, D>(draws, 1.0)[0], covariance(draws));
        let observation = Gaussian::new(noise::<1, P>(draws, 1.0)[0], covariance(draws));
        (probability, Joint::new(state, observation, noise(draws, 0.04)))
    });
    let pairs = [(); K].map(|()| {
        distribution::<K>(draws).map(|probability| {
            let observation =
                Affine::new(noise(draws, lag), noise::<1, P>(draws, 1.0)[0], covariance(draws));
            let state =
                Affine::new(noise(draws, 0.3), noise::<1, D>(draws, 1.0)[0], covariance(draws));
            Pair::new(probability, observation, state, noise(draws, lag), noise(draws, 0.5))
        })
    });
    SwitchingModel::from_regressions(initial, pairs).unwrap()
}

fn dense<const R: usize, const C: usize>(rows: [[f64; C]; R]) -> DMatrix<f64> {
    DMatrix::from_row_slice(R, C, rows.as_flattened())
}

fn blocks(rows: &[&[DMatrix<f64>]]) -> DMatrix<f64> {
    let lines = rows.iter().flat_map(|row| {
        (0..row[0].nrows()).map(|i| {
            row.iter().flat_map(|block| block.row(i).iter().copied().collect::<Vec<_>>()).collect()
        })
    });
    let lines: Vec<Vec<f64>> = lines.collect();
    DMatrix::from_row_slice(lines.len(), lines[0].len(), &lines.concat())
}

/// Given its regimes, `z = (x, y)` is linear-Gaussian, and `y` is an exact reading of it.
fn path_laws<const D: usize, const P: usize, const K: usize>(
    model: &SwitchingModel<f64, D, P, K>,
    path: &[usize],
) -> (f64, Vec<(Law, Law)>) {
    let (zeros, unit) = (DMatrix::<f64>::zeros, |n| DMatrix::<f64>::identity(n, n));
    let reading = Law {
        matrix: blocks(&[&[zeros(P, D), unit(P)]]),
        offset: DVector::zeros(P),
        covariance: zeros(P, P),
    };
    let (mut probability, Joint { state, observation, cross, .. }) = model.initial()[path[0]];
    let first = Law {
        matrix: zeros(D + P, D + P),
        offset: [&state.mean[..], &observation.mean].concat().into(),
        covariance: blocks(&[
            &[dense(state.covariance), dense(cross)],
            &[dense(cross).transpose(), dense(observation.covariance)],
        ]),
    };
    let mut laws = vec![(first, reading.clone())];
    for regimes in path.windows(2) {
        let Pair { probability: chance, observation: y, state: x, lagged_gain, gain, .. } =
            model.pairs()[regimes[0]][regimes[1]];
        let feed = blocks(&[&[unit(D), dense(gain)], &[zeros(P, D), unit(P)]]);
        let noise =
            blocks(&[&[dense(x.covariance), zeros(D, P)], &[zeros(P, D), dense(y.covariance)]]);
        let law = Law {
            matrix: &feed
                * blocks(&[
                    &[dense(x.matrix), dense(lagged_gain)],
                    &[zeros(P, D), dense(y.matrix)],
                ]),
            offset: &feed * DVector::from([&x.offset[..], &y.offset].concat()),
            covariance: &feed * noise * feed.transpose(),
        };
        probability *= chance;
        laws.push((law, reading.clone()));
    }
    (probability, laws)
}

/// Every path of `steps` regimes, with its posterior probability, and the log-likelihood.
struct Enumeration {
    paths: Vec<(f64, Vec<usize>, joint::Joint)>,
    log_likelihood: f64,
}

impl Enumeration {
    fn new<const D: usize, const P: usize, const K: usize>(
        model: &SwitchingModel<f64, D, P, K>,
        observations: &[[f64; P]],
        steps: usize,
    ) -> Self {
        let paths = all_paths(K, steps).map(|path| {
            let (probability, laws) = path_laws(model, &path);
            let joint = joint::Joint::new(&laws, observations);
            (probability * joint.log_likelihood.exp(), path, joint)
        });
        let mut paths: Vec<_> = paths.collect();
        let total: f64 = paths.iter().map(|path| path.0).sum();
        paths.iter_mut().for_each(|path| path.0 /= total);
        Self { paths, log_likelihood: total.ln() }
    }

    /// The moments of `count` entries of `z`, which has `size`, from `start` on.
    fn moments(&self, t: usize, size: usize, start: usize, count: usize) -> Vec<f64> {
        let (mut mean, mut second) = (DVector::zeros(count), DMatrix::zeros(count, count));
        for (weight, _, joint) in &self.paths {
            let z = joint.state(t);
            let own = DVector::from_row_slice(&z[start..start + count]);
            let covariance = DMatrix::from_row_slice(size, size, &z[size..]);
            second += (covariance.view((start, start), (count, count)) + &own * own.transpose())
                * *weight;
            mean += own * *weight;
        }
        [mean.as_slice(), (second - &mean * mean.transpose()).as_slice()].concat()
    }

    fn regimes(&self, t: usize, count: usize) -> Vec<f64> {
        (0..count)
            .map(|k| self.paths.iter().filter(|path| path.1[t] == k).map(|path| path.0).sum())
            .collect()
    }
}

pub fn assert_exact<const D: usize, const P: usize, const K: usize>(
    model: &SwitchingModel<f64, D, P, K>,
    observations: &[[f64; P]],
) {
    let (mut filter, smoother) =
        (model.filter().fixed_lag_smoother::<2>(), model.filter().smoother());
    for (t, &y) in observations.iter().enumerate() {
        let before = Enumeration::new(model, &observations[..t], t + 1);
        let forecast = filter.forecast(1).unwrap();
        assert_all_close(&flat!(forecast.state), &before.moments(t, D + P, 0, D), 1e-10);
        assert_all_close(&flat!(forecast.observation), &before.moments(t, D + P, D, P), 1e-10);

        let exact = Enumeration::new(model, &observations[..=t], t + 1);
        assert_all_close(&flat!(filter.step(y).unwrap()), &exact.moments(t, D + P, 0, D), 1e-10);
        assert_all_close(&filter.regime_probabilities().unwrap(), &exact.regimes(t, K), 1e-10);
        assert_close(filter.log_likelihood(), exact.log_likelihood, 1e-10);
        for lag in 0..=t.min(2) {
            assert_all_close(
                &flat!(filter.look_back(lag).unwrap()),
                &exact.moments(t - lag, D + P, 0, D),
                1e-10,
            );
        }
        assert!(filter.look_back(t.min(2) + 1).is_err());
    }
    let exact = Enumeration::new(model, observations, observations.len());
    let (smoothed, regimes) = (
        smoother.smooth(observations).unwrap(),
        smoother.regime_probabilities(observations).unwrap(),
    );
    assert_close(smoothed.log_likelihood, exact.log_likelihood, 1e-10);
    for t in 0..observations.len() {
        assert_all_close(&flat!(smoothed.estimates[t]), &exact.moments(t, D + P, 0, D), 1e-10);
        assert_all_close(&regimes[t], &exact.regimes(t, K), 1e-10);
    }
}

fn sample<const D: usize, const P: usize, const K: usize>(
    model: &SwitchingModel<f64, D, P, K>,
    steps: usize,
) -> Vec<[f64; P]> {
    model.simulate(steps, 1).unwrap().trajectory.observations
}

proptest! {
    #![proptest_config(seeded(4))]

    #[test]
    fn every_result_equals_enumeration(seed: u64) {
        let (scalar, vector) = (random_model::<1, 1, 2>(seed, true), random_model::<2, 2, 3>(seed, true));
        assert_exact(&scalar, &sample(&scalar, 7));
        assert_exact(&vector, &sample(&vector, 4));
    }

    #[test]
    fn more_regimes_than_lanes_equal_enumeration(seed: u64) {
        let model = random_model::<1, 1, 12>(seed, true);
        assert_exact(&model, &sample(&model, 2));
    }

    #[test]
    fn gaps_are_exact_without_lagged_terms(seed: u64) {
        let observations = [[MISSING, 0.3], [MISSING; 2], [1.0, -0.5], [0.2, MISSING], [0.1, 0.4]];
        assert_exact(&random_model::<2, 2, 3>(seed, false), &observations);
    }

    /// With one regime there is no mixture to merge, so the filter is exact across any gap.
    #[test]
    fn lagged_terms_carry_a_normal_law_over_a_gap(seed: u64) {
        let observations = [[0.5, MISSING], [MISSING; 2], [MISSING, -0.5], [0.2, 0.1], [0.1, 0.4]];
        let model = random_model::<2, 2, 1>(seed, true);
        let mut filter = model.filter();
        for (t, &y) in observations.iter().enumerate() {
            let exact = Enumeration::new(&model, &observations[..=t], t + 1);
            assert_all_close(&flat!(filter.step(y).unwrap()), &exact.moments(t, 4, 0, 2), 1e-10);
            assert_close(filter.log_likelihood(), exact.log_likelihood, 1e-10);
        }
    }
}

#[test]
fn a_long_series_smooths_alike_by_checkpoints_and_by_a_long_lag() {
    let model = random_model::<1, 1, 2>(1, true);
    for steps in [0, 1, 128, 129, 256, 300] {
        let mut observations = sample(&model, steps);
        observations.iter_mut().skip(127).step_by(64).for_each(|y| *y = [MISSING]);
        let (smoothed, mut filter) = (
            model.filter().smoother().smooth(&observations).unwrap(),
            Box::new(model.filter().fixed_lag_smoother::<299>()),
        );
        observations.iter().for_each(|&y| assert!(filter.step(y).is_ok()));
        assert_close(smoothed.log_likelihood, filter.log_likelihood(), 1e-10);
        for (lag, estimate) in smoothed.estimates.iter().rev().enumerate() {
            assert_eq!(Ok(*estimate), filter.look_back(lag));
        }
    }
}

/// `x = (u, v)`: `u` is read exactly, and drives `v`, which is never read.
#[test]
fn one_regime_and_identical_regimes_equal_kalman() {
    fn switching<const K: usize>() -> SwitchingModel<f64, 1, 1, K> {
        let first =
            Joint::new(Gaussian::new([0.0], [[2.0]]), Gaussian::new([0.0], [[1.0]]), [[0.5]]);
        let (u, v) = (Affine::new([[0.8]], [0.0], [[1.0]]), Affine::new([[0.6]], [0.0], [[0.25]]));
        let pair = Pair::new(1.0 / K as f64, u, v, [[0.3]], [[0.5]]);
        SwitchingModel::from_regressions([(1.0 / K as f64, first); K], [[pair; K]; K]).unwrap()
    }
    let matrix = nalgebra::Matrix2::new;
    let linear = LinearModel::new(
        ([0.0; 2].into(), matrix(1.0, 0.5, 0.5, 2.0)),
        (matrix(0.8, 0.0, 0.3 + 0.5 * 0.8, 0.6), matrix(1.0, 0.5, 0.5, 0.5)),
        (nalgebra::Matrix1x2::new(1.0, 0.0), nalgebra::Matrix1::new(0.0)),
    )
    .unwrap();
    let observations = linear.simulate(200, 1).unwrap().observations;
    let expected = linear.kalman_filter().smoother().smooth(&observations).unwrap();
    let found = [
        switching::<1>().filter().smoother().smooth(&observations),
        switching::<2>().filter().smoother().smooth(&observations),
    ];
    let (mut kalman, mut filter) = (linear.kalman_filter(), switching::<1>().filter());
    for (t, &y) in observations.iter().enumerate() {
        let v = |estimate: &Estimate<f64, 2>| [estimate.mean[1], estimate.covariance[(1, 1)]];
        assert_all_close(&flat!(filter.step(y).unwrap()), &v(&kalman.step(y).unwrap()), 1e-10);
        for smoothed in found.iter().map(|smoothed| smoothed.as_ref().unwrap()) {
            assert_all_close(&flat!(smoothed.estimates[t]), &v(&expected.estimates[t]), 1e-10);
            assert_close(smoothed.log_likelihood, expected.log_likelihood, 1e-9);
        }
    }
}

/// Two regimes about `origin`, in which the state follows the readings slowly.
pub fn follower(origin: f64, lag: f64) -> SwitchingModel<f64, 1, 1, 2> {
    let law = Gaussian::new([origin], [[1.0]]);
    let pair = |stays: bool, noise: f64| {
        let observation = Affine::new([[lag]], [origin * (1.0 - lag)], [[noise]]);
        let state = Affine::new([[0.9]], [origin * (0.1 - lag - 0.3)], [[0.2]]);
        Pair::new(if stays { 0.9 } else { 0.1 }, observation, state, [[lag]], [[0.3]])
    };
    let pairs = [0, 1].map(|i| [0, 1].map(|j| pair(i == j, [1.0, 0.5][j])));
    SwitchingModel::from_regressions([(0.5, Joint::new(law, law, [[0.0]])); 2], pairs).unwrap()
}

#[test]
fn a_wild_reading_is_flagged_until_it_is_forgotten() {
    for model in [follower(0.0, 0.0), follower(0.0, 0.4)] {
        let series = model.simulate(420, 1).unwrap().trajectory.observations;
        let singles: Vec<_> = series.iter().map(|y| y.map(|y| y as f32)).collect();
        for wild in [30.0, -1e6, 1e15, 1e18, 1e150] {
            crate::grid_health::assert_forgets(&model.filter(), &series, wild);
            crate::grid_health::assert_forgets(&model.cast().filter(), &singles, wild);
        }
    }
}

#[test]
fn a_surprise_starts_at_twenty_deviations_alone_and_in_a_bank() {
    let mut fresh = follower(0.0, 0.0).filter();
    fresh.step([0.0]).unwrap();
    let mut bank = statefold::Bank::new([fresh.clone(), fresh.clone()]);
    bank.step(&[[19.0], [21.0]], &[true; 2]).unwrap();
    for (n, y) in [19.0, 21.0].into_iter().enumerate() {
        let mut filter = fresh.clone();
        let health = filter.step([y]).unwrap().health;
        assert_eq!((health.surprised, bank.outcomes()[n].unwrap().health), (n == 1, health));
        let mut resumed = fresh.clone();
        resumed.restore(&filter.checkpoint()).unwrap();
        assert_eq!(resumed.step([0.0]).unwrap().health.lost_track, n == 1);
    }
    bank.step(&[[0.0]; 2], &[true; 2]).unwrap();
    assert_eq!([0, 1].map(|n| bank.outcomes()[n].unwrap().health.lost_track), [false, true]);
}

#[test]
fn single_precision_holds_a_far_origin_or_says_that_it_cannot() {
    let series = follower(0.0, 0.4).simulate(2000, 1).unwrap().trajectory.observations;
    let run = |origin: f64| {
        let mut filter = follower(origin, 0.4).cast::<f32>().filter();
        series.iter().map(|[y]| filter.step([(origin + y) as f32]).unwrap()).collect::<Vec<_>>()
    };
    let (near, far) = (run(0.0), run(1e4));
    assert!(far.iter().all(|estimate| estimate.health.is_sound()));
    // Floats near 1e4 are 0.001 apart, and the state sums ten steps' errors.
    assert_all_close(&means(&far).iter().map(|x| x - 1e4).collect::<Vec<_>>(), &means(&near), 0.01);
    assert!(run(1e7).iter().all(|estimate| estimate.health.imprecise));
    let mut bank = statefold::Bank::new([follower(1e7, 0.4).cast::<f32>().filter()]);
    assert!(bank.run(&[[[1e7]; 3]]).unwrap()[0][2].unwrap().health.imprecise);
}

/// Regimes N(0, 1) and N(0, 4) that never change.
#[test]
fn an_outlier_makes_one_regime_certain_without_losing_the_other() {
    let variances = [1.0, 4.0];
    let initial = variances.map(|v| {
        (0.5, Joint::new(Gaussian::new([v], [[0.0]]), Gaussian::new([0.0], [[v]]), [[0.0]]))
    });
    let pair = |i: usize, j: usize| {
        let (y, x) =
            (Affine::new([[0.0]], [0.0], [[variances[j]]]), Affine::new([[1.0]], [0.0], [[0.0]]));
        Pair::new(f64::from(i == j), y, x, [[0.0]], [[0.0]])
    };
    let model =
        SwitchingModel::from_regressions(initial, [0, 1].map(|i| [0, 1].map(|j| pair(i, j))))
            .unwrap();
    let mut filter = model.filter();
    for y in [0.0, 100.0, 0.0] {
        filter.step([y]).unwrap();
    }
    assert_eq!(filter.regime_probabilities(), Ok([0.0, 1.0]));
    assert_close(
        filter.log_likelihood(),
        0.5f64.ln() + 3.0 * normal_log_density(0.0, 0.0, 2.0) - 1250.0,
        1e-10,
    );
    // Each zero doubles the odds of the first regime, which start from 8 exp(-3750).
    (0..5500).for_each(|_| assert!(filter.step([0.0]).is_ok()));
    assert_close(filter.regime_probabilities().unwrap()[0], 1.0, 1e-12);
}

#[test]
fn the_papers_form_gives_back_the_regressions_it_came_from() {
    let source = random_model::<2, 2, 1>(3, true);
    let (_, laws) = path_laws(&source, &[0, 0]);
    let (step, mut mean, mut own) = (&laws[1].0, DVector::zeros(4), DMatrix::zeros(4, 4));
    for _ in 0..2000 {
        (mean, own) = (
            &step.matrix * mean + &step.offset,
            &step.matrix * own * step.matrix.transpose() + &step.covariance,
        );
    }
    let block =
        |m: &DMatrix<f64>, r: usize, c: usize| [0, 1].map(|i| [0, 1].map(|j| m[(r + i, c + j)]));
    let (x, y) = (
        Gaussian::new([mean[0], mean[1]], block(&own, 0, 0)),
        Gaussian::new([mean[2], mean[3]], block(&own, 2, 2)),
    );
    let (regime, lagged) = (Joint::new(x, y, block(&own, 0, 2)), &own * step.matrix.transpose());
    let autocovariance = Autocovariance::new(
        (block(&lagged, 0, 0), block(&lagged, 0, 2)),
        (block(&lagged, 2, 0), block(&lagged, 2, 2)),
    );
    let build =
        |c, autocovariance| SwitchingModel::from_moments(c, [regime; 3], [[autocovariance; 3]; 3]);

    let c = [[0.3, 0.1, 0.0], [0.1, 0.5, 0.0], [0.0; 3]];
    let model = build(c, autocovariance).unwrap();
    assert_all_close(&model.initial().map(|regime| regime.0), &[0.4, 0.6, 0.0], 1e-15);
    assert_close(model.pairs()[0][1].probability, 0.25, 1e-15);
    let found = &path_laws(&model, &[0, 1]).1[1].0;
    assert_all_close(found.matrix.as_slice(), step.matrix.as_slice(), 1e-10);
    assert_all_close(found.offset.as_slice(), step.offset.as_slice(), 1e-10);
    assert_all_close(found.covariance.as_slice(), step.covariance.as_slice(), 1e-10);
    assert_exact(&model, &sample(&model, 3));

    let (mut leaky, mut too_strong) = (autocovariance, autocovariance);
    leaky.state.1[0][1] += 0.01;
    too_strong.state.0[0][0] += 100.0;
    assert!(build(c, leaky).unwrap_err().to_string().contains("a state with the next observation"));
    assert!(matches!(build(c, too_strong), Err(Error::InvalidCovariance { .. })));
    assert_eq!(
        build([[0.25; 3]; 3], autocovariance).unwrap_err().to_string(),
        "the pairs' probabilities must be 1 in sum, but is 2.25"
    );
}

#[test]
fn simulation_follows_the_forecast() {
    let model = random_model::<2, 2, 3>(5, true);
    let paths: Vec<_> =
        (0..20_000).map(|seed| model.simulate(3, seed).unwrap().trajectory).collect();
    for t in [0, 2] {
        let forecast = model.filter().forecast(t + 1).unwrap();
        for (moments, of_states) in [(forecast.state, true), (forecast.observation, false)] {
            let values = || {
                paths
                    .iter()
                    .map(|path| if of_states { path.states[t] } else { path.observations[t] })
            };
            for (a, b) in [(0, 0), (0, 1), (1, 1)] {
                assert_unbiased(values().map(|v| v[b]), moments.mean[b]);
                assert_unbiased(
                    values().map(|v| (v[a] - moments.mean[a]) * (v[b] - moments.mean[b])),
                    moments.covariance[(a, b)],
                );
            }
        }
    }
}

#[test]
fn precisions_agree() {
    let model = random_model::<2, 2, 3>(7, true);
    for level in compiled_levels() {
        let (mut double, mut single) =
            (model.filter(), model.cast::<f32>().filter().with_simd_level(level));
        for y in sample(&model, 200) {
            let expected = flat!(double.step(y).unwrap());
            let found = flat!(single.step(y.map(|y| y as f32)).unwrap());
            assert_all_close(
                &found.into_iter().map(f64::from).collect::<Vec<_>>(),
                &expected,
                1e-4,
            );
        }
    }
}
