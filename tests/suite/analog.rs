//! The analog model, against a catalog built by brute force and the enumeration of every path.

use statefold::Error;
use statefold::analog::{AnalogHmm, Analogs, Catalog, GaussianSensor, Pruning, Validation};
use statefold::dist::{Draws, Noise};
use statefold::models::Lorenz63;
use statefold::prelude::*;

use crate::allocation::assert_streams_without_allocating;
use crate::joint::flat;
use crate::support::*;

fn walk(steps: usize, seed: u64) -> Vec<[f64; 2]> {
    let mut draws = Draws::new(seed);
    (0..steps).map(|_| [1.0, 3.0].map(|scale| scale * Noise::<f64>::normal(&mut draws))).collect()
}

fn lorenz(steps: usize, seed: u64) -> Vec<[f64; 3]> {
    Lorenz63::default().simulate(steps + 1000, seed).unwrap().states.split_off(1000)
}

fn sparse_readings(truth: &[[f64; 3]]) -> Vec<[f64; 1]> {
    truth.iter().enumerate().map(|(t, x)| [if t % 10 == 3 { x[0] } else { MISSING }]).collect()
}

fn lorenz_model(states: usize) -> AnalogHmm<f64, 3, 1, GaussianSensor<3, 1>> {
    Catalog::new(&[lorenz(states, 1)], Analogs::new(5))
        .unwrap()
        .hmm(GaussianSensor::independent([0], 1.0).unwrap(), 1)
}

fn matrix<const D: usize>(catalog: &Catalog<f64, D>) -> Vec<Vec<f64>> {
    let mut rows = vec![vec![0.0; catalog.states().len()]; catalog.states().len()];
    (0..rows.len()).for_each(|i| catalog.moves(i).for_each(|(j, p)| rows[i][j] += p));
    rows
}

#[test]
fn moves_follow_the_kernel_over_stacked_and_scaled_frames() {
    let trajectories = [walk(9, 1), walk(1, 2), walk(6, 3)];
    let catalog =
        Catalog::new(&trajectories, Analogs::new(4).with_delay(2).with_scaling()).unwrap();
    let variances = [0, 1].map(|d| {
        standard_error(&trajectories.concat().iter().map(|x| x[d]).collect::<Vec<_>>()).powi(2)
            * 15.0
    });
    let stacks: Vec<_> = trajectories.iter().flat_map(|frames| frames.windows(2)).collect();
    assert!(catalog.states().eq(stacks.iter().map(|stack| stack[1])));
    for (i, row) in matrix(&catalog).iter().enumerate() {
        let distance = |j: usize| {
            (0..4)
                .map(|k| {
                    (stacks[i][k / 2][k % 2] - stacks[j][k / 2][k % 2]).powi(2) / variances[k % 2]
                })
                .sum::<f64>()
                .sqrt()
        };
        let mut analogs: Vec<_> = (0..13).filter(|&j| j != 7 && j != 12).collect();
        analogs.sort_by(|&a, &b| distance(a).total_cmp(&distance(b)));
        let distances: Vec<_> = analogs[..4].iter().map(|&j| distance(j)).collect();
        let weights: Vec<_> = distances
            .iter()
            .map(|d| {
                (-(d * d - distances[0].powi(2)) / (8.0 * standard_error(&distances).powi(2))).exp()
            })
            .collect();
        let mut expected = [0.0; 13];
        (0..4).for_each(|k| expected[analogs[k] + 1] = weights[k] / weights.iter().sum::<f64>());
        assert_all_close(row, &expected, 1e-12);
    }
}

#[test]
fn exact_passes_equal_enumeration() {
    for seed in 0..10 {
        let catalog = Catalog::new(
            &[walk(4, seed), walk(3, seed + 100)],
            Analogs::new(3).with_bandwidth(4.0),
        )
        .unwrap();
        let (frames, rows): (Vec<_>, _) = (catalog.states().collect(), matrix(&catalog));
        let mut series = walk(5, seed + 200);
        (series[0], series[2][1], series[3][0]) = ([MISSING; 2], MISSING, MISSING);
        let weight = |x: [f64; 2]| x[0].abs();
        let density = |t: usize, [a, b]: [f64; 2]| match series[t] {
            [u, v] if u.is_nan() => {
                if v.is_nan() {
                    0.0
                } else {
                    normal_log_density(v, a, 1.0)
                }
            }
            [u, v] if v.is_nan() => normal_log_density(u, b, 2.0),
            [u, v] => {
                normal_log_density(u, b, 2.0)
                    + normal_log_density(v, a + 0.25 * (u - b), 0.75f64.sqrt())
            }
        };
        let probability = |path: &[usize]| {
            let start = weight(frames[path[0]]) / frames.iter().map(|&x| weight(x)).sum::<f64>();
            start
                * path.windows(2).map(|pair| rows[pair[0]][pair[1]]).product::<f64>()
                * (0..5).map(|t| density(t, frames[path[t]])).sum::<f64>().exp()
        };
        let total: f64 = all_paths(7, 5).map(|path| probability(&path)).sum();
        let mut marginals = [[0.0; 7]; 5];
        all_paths(7, 5).for_each(|path| {
            (0..5).for_each(|t| marginals[t][path[t]] += probability(&path) / total)
        });
        let best =
            all_paths(7, 5).max_by(|a, b| probability(a).total_cmp(&probability(b))).unwrap();

        let model = catalog
            .hmm(GaussianSensor::new([1, 0], [[4.0, 1.0], [1.0, 1.0]]).unwrap(), 1)
            .with_prior(weight);
        for pruning in [Pruning::None, Pruning::Heaviest(7), Pruning::Unbiased(7)] {
            let model = model.clone().with_pruning(pruning);
            let (smoother, mut filter) =
                (model.filter().unwrap().smoother(), model.filter().unwrap());
            let (smoothed, peaks, path) = (
                smoother.smooth(&series).unwrap(),
                smoother.most_probable(&series).unwrap(),
                smoother.viterbi(&series).unwrap(),
            );
            assert_all_close(
                &[smoothed.log_likelihood, path.log_density],
                &[total.ln(), probability(&best).ln()],
                1e-12,
            );
            for (t, (estimate, shares)) in smoothed.estimates.iter().zip(marginals).enumerate() {
                let moment = |f: &dyn Fn([f64; 2]) -> f64| {
                    (0..7).map(|i| shares[i] * f(frames[i])).sum::<f64>()
                };
                let mean = [0, 1].map(|d| moment(&|x| x[d]));
                assert_all_close(estimate.mean.as_slice(), &mean, 1e-12);
                assert_close(
                    estimate.covariance[(0, 1)],
                    moment(&|x| (x[0] - mean[0]) * (x[1] - mean[1])),
                    1e-12,
                );
                assert_eq!(
                    (path.states[t], peaks[t]),
                    (
                        frames[best[t]],
                        frames[(0..7).max_by(|&a, &b| shares[a].total_cmp(&shares[b])).unwrap()]
                    )
                );
            }
            let last = series.iter().map(|&y| filter.step(y).unwrap()).last().unwrap();
            assert_all_close(&flat!(last), &flat!(smoothed.estimates[4]), 1e-12);
            let [near, far] = [1, 3].map(|horizon| filter.forecast(horizon).unwrap());
            let steps = [(); 3].map(|()| filter.step([MISSING; 2]).unwrap());
            assert_all_close(&flat!(near.state), &flat!(steps[0]), 1e-12);
            assert_close(
                near.observation.covariance[(0, 0)],
                steps[0].covariance[(1, 1)] + 4.0,
                1e-12,
            );
            assert_close(
                far.state.mean[1],
                steps[2].mean[1],
                ERRORS * (steps[2].covariance[(1, 1)] / 1024.0).sqrt(),
            );
        }
    }
}

#[test]
fn unbiased_pruning_keeps_the_likelihood_unbiased() {
    let (catalog, series) =
        (Catalog::new(&[walk(40, 1)], Analogs::new(4).with_bandwidth(2.0)).unwrap(), walk(6, 2));
    let run = |pruning, seed| {
        let model = catalog
            .hmm(GaussianSensor::independent([0, 1], 6.0).unwrap(), seed)
            .with_pruning(pruning);
        model.filter().unwrap().smoother().smooth(&series).unwrap().log_likelihood
    };
    let exact = run(Pruning::None, 0);
    assert_unbiased((0..2000).map(|seed| (run(Pruning::Unbiased(5), seed) - exact).exp()), 1.0);
}

#[test]
fn a_memory_limit_brings_checkpoints_and_then_a_refusal() {
    let (model, series) =
        (lorenz_model(500).with_pruning(Pruning::None), sparse_readings(&lorenz(600, 2)));
    let within =
        |bytes| model.clone().with_memory_limit(bytes).filter().unwrap().smoother().smooth(&series);
    assert_eq!(within(2_000_000).unwrap(), within(usize::MAX).unwrap());
    assert!(matches!(within(1_000_000), Err(Error::TooLarge { quantity: "bytes", .. })));
}

#[test]
fn a_jump_is_reported_and_a_restart_recovers_from_it() {
    let circle = |phase: f64| {
        (0..400).map(move |t| (0.05 * f64::from(t) + phase).sin_cos()).map(|(s, c)| [c, s])
    };
    let catalog = Catalog::new(&[circle(0.0).collect::<Vec<_>>()], Analogs::new(3)).unwrap();
    let series: Vec<_> = circle(0.0).take(20).chain(circle(4.0).take(20)).collect();
    let model = catalog
        .hmm(GaussianSensor::independent([0, 1], 0.01).unwrap(), 1)
        .with_pruning(Pruning::Heaviest(10));
    let stuck = model.filter().unwrap().smoother().smooth(&series).unwrap().estimates;
    assert!((0..30).all(|t| stuck[t].health.lost_track == (t >= 20)));
    let smoother = model.with_restart_when_lost().filter().unwrap().smoother();
    let (restarted, path) =
        (smoother.smooth(&series).unwrap().estimates, smoother.viterbi(&series).unwrap().states);
    for t in 0..40 {
        assert_eq!(restarted[t].health.lost_track, t == 20);
        assert_all_close(
            &[restarted[t].mean.as_slice(), &path[t]].concat(),
            &series[t].repeat(2),
            0.1,
        );
    }
}

#[test]
fn a_glitch_on_an_orbit_is_flagged_and_leaves_no_trace() {
    let orbit: Vec<[f64; 2]> = (0..2000).map(|t| (0.05 * f64::from(t)).sin_cos().into()).collect();
    let model = Catalog::new(&[&orbit], Analogs::new(8))
        .unwrap()
        .hmm(GaussianSensor::independent([0, 1], 0.01).unwrap(), 1);
    for wild in [-5.0, 1e9] {
        let mut filter = model.filter().unwrap();
        for (t, &frame) in orbit[..40].iter().enumerate() {
            let estimate = filter.step(if t == 1 { [wild, 0.0] } else { frame }).unwrap();
            assert_eq!(estimate.health.surprised, t == 1);
            assert!(estimate.health.is_sound() || (1..5).contains(&t), "{t}");
            if t > 0 && estimate.health.is_sound() {
                assert_all_close(estimate.mean.as_slice(), &frame, 0.03);
            }
        }
    }
}

#[test]
fn a_filter_that_has_lost_its_track_resumes_as_it_was() {
    let (model, far) = (lorenz_model(500), [[1e4]; 2]);
    let (mut unbroken, mut resumed) = (model.filter().unwrap(), model.filter().unwrap());
    unbroken.step(far[0]).unwrap();
    resumed.restore(&unbroken.clone().checkpoint()).unwrap();
    assert_eq!(resumed.step(far[1]), unbroken.step(far[1]));
}

#[test]
fn a_sensor_finer_than_the_floats_is_reported() {
    let frames: Vec<_> = walk(50, 1).iter().map(|x| x.map(|x| (1e6 + x) as f32)).collect();
    let catalog = Catalog::new(&[&frames], Analogs::new(3)).unwrap();
    for (variance, lost) in [(4.0, false), (1e-3, true)] {
        let model = catalog.hmm(GaussianSensor::independent([0, 1], variance).unwrap(), 1);
        assert_eq!(model.filter().unwrap().step(frames[7]).unwrap().health.imprecise, lost);
    }
}

#[test]
fn streaming_does_not_allocate() {
    let (series, catalog) = (
        sparse_readings(&lorenz(30, 2)),
        Catalog::new(&[lorenz(3000, 1)], Analogs::new(5)).unwrap(),
    );
    for pruning in [Pruning::None, Pruning::Heaviest(50), Pruning::Unbiased(50)] {
        let filter =
            lorenz_model(3000).with_pruning(pruning).with_restart_when_lost().filter().unwrap();
        assert_streams_without_allocating(&mut filter.clone(), &series, &[[]; 30]);
    }
    let mut ensemble = catalog
        .ensemble_filter::<50, 1>(GaussianSensor::independent([0], 1.0).unwrap(), 1)
        .unwrap();
    assert_streams_without_allocating(&mut ensemble, &series, &[[]; 30]);
}

#[test]
fn both_analog_smoothers_recover_the_hidden_coordinates() {
    let (truth, catalog) =
        (lorenz(400, 2), Catalog::new(&[lorenz(10_000, 1)], Analogs::new(10)).unwrap());
    let sensor = GaussianSensor::independent([0], 0.5).unwrap();
    let smoothers: [&dyn Smoother<f64, 3, 1>; 2] = [
        &catalog.hmm(sensor, 1).filter().unwrap().smoother(),
        &catalog.ensemble_filter::<50, 1>(sensor, 1).unwrap().smoother(),
    ];
    for smoother in smoothers {
        let heights: Vec<_> = smoother
            .smooth(&sparse_readings(&truth))
            .unwrap()
            .estimates
            .iter()
            .map(|e| e.mean[2])
            .collect();
        // A quarter of the height's own deviation.
        assert_close(
            rms_gap(&heights, &truth.iter().map(|x| x[2]).collect::<Vec<_>>()),
            0.0,
            8.6 / 4.0,
        );
    }
}

#[test]
fn awkward_catalogs_give_a_sound_chain_or_a_clear_error() {
    let quantised: Vec<_> = walk(3000, 1).iter().map(|x| [x[0].round(), 7.0]).collect();
    let mut gappy = walk(20, 1);
    gappy[10][1] = MISSING;
    for (frames, states) in [(quantised, 3000), (vec![[1.0, 2.0]; 500], 500), (gappy, 19)] {
        let catalog = Catalog::new(&[frames, walk(0, 1)], Analogs::new(6).with_scaling()).unwrap();
        assert_eq!(catalog.states().len(), states);
        (0..states).for_each(|i| assert_close(catalog.moves(i).map(|(_, p)| p).sum(), 1.0, 1e-12));
        assert!((0..9).all(|i| catalog.moves(i).any(|(j, _)| j == i + 1)));
        assert!(states != 19 || (0..19).all(|i| catalog.moves(i).all(|(j, _)| j != 10)));
        assert!(
            catalog
                .hmm(GaussianSensor::independent([0], 1.0).unwrap(), 1)
                .filter()
                .unwrap()
                .smoother()
                .smooth(&[[0.3]; 5])
                .is_ok()
        );
    }
    let cases = [
        (vec![], 1, "at least 1 frames with a successor, but there are 0"),
        (vec![walk(1, 1); 5], 1, "but there are 0"),
        (vec![walk(5, 1)], 5, "at least 5 frames with a successor, but there are 4"),
        (vec![walk(5, 1)], 0, "the number of neighbours"),
        (vec![vec![[f64::INFINITY, 0.0]; 5]], 1, "a value in the catalog"),
    ];
    for (trajectories, neighbours, cause) in cases {
        let error = Catalog::new(&trajectories, Analogs::new(neighbours)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert!(
        GaussianSensor::<2, 1>::independent([2], 1.0).is_err()
            && GaussianSensor::<2, 1>::independent([0], 0.0).is_err()
    );
    assert!(
        lorenz_model(50).with_prior(|_| 0.0).filter().is_err()
            && lorenz_model(50).with_pruning(Pruning::Unbiased(0)).filter().is_err()
    );
}

#[test]
fn validation_finds_that_one_coordinate_of_an_oscillator_needs_a_delay() {
    let waves: Vec<Vec<_>> = (0..4)
        .map(|n| (0..300).map(|t| [(0.23 * f64::from(t) + f64::from(n)).sin()]).collect())
        .collect();
    let (target, mut calls): (Vec<_>, _) =
        ((0..30).map(|t| [if t < 10 { 0.0 } else { MISSING }]).collect(), 0);
    let validation = Validation::new(Analogs::new(8), 1)
        .with_delays(&[1, 2])
        .with_inflations(&[0.0, 50.0])
        .with_progress(|_| calls += 1);
    let trials =
        validation.run(&waves, GaussianSensor::independent([0], 0.01).unwrap(), &target).unwrap();
    assert_eq!(
        (trials[0].analogs.delay(), trials[0].inflation, trials.len(), calls),
        (2, 0.0, 4, 16)
    );
    assert!(trials[0].error < 0.5 * trials[1].error);
    assert!(
        Validation::new(Analogs::new(8), 1)
            .run(&waves[..1], GaussianSensor::independent([0], 0.01).unwrap(), &target)
            .is_err()
    );
}

#[test]
fn the_saved_fixture_opens_and_damage_is_refused() {
    const FIXTURE: &str = include_str!("../fixtures/catalog_v1.json");
    let open = |text: &str| {
        serde_json::from_str::<Catalog<f64, 2>>(text).map_err(|error| error.to_string())
    };
    let frames = [
        vec![[0.0, 1.0], [1.0, 2.5], [2.0, 0.5], [0.25, 1.0]],
        vec![[1.0, 2.0], [2.5, 0.0], [0.0, 0.5]],
    ];
    let built =
        Catalog::new(&frames, Analogs::new(2).with_delay(2).with_scaling().with_bandwidth(1.5))
            .unwrap();
    assert_eq!(serde_json::to_string(&built).unwrap(), FIXTURE.trim());
    assert_eq!(matrix(&open(FIXTURE).unwrap()), matrix(&built));
    for (from, to, cause) in [
        ("\"version\":1", "\"version\":2", "version is 2"),
        ("\"dimension\":2", "\"dimension\":3", "frames"),
        (",0.5]]", "]]", "trajectory"),
    ] {
        assert!(open(&FIXTURE.replace(from, to)).unwrap_err().contains(cause));
    }
}
