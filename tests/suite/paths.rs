//! Guided filters and particle smoothers, against Kalman algebra and the real series.

use statefold::dist::{Distribution, Noise, Normal};
use statefold::model::{Smoothed, Step};
use statefold::models::{DoubleIntegrator, LocalLevel, StochVolLeverage};
use statefold::particle::{Auxiliary, Backward, Bootstrap, Markov, Mode, Move, PathFilter};
use statefold::prelude::*;
use statefold::{Error, Heap};

use crate::allocation::{allocations, assert_streams_without_allocating};
use crate::joint::flat;
use crate::support::*;

const SEEDS: u64 = 40;

model! {
    /// Linear, so Kalman is exact; with correlated noise, an input, and `z` in both sensors.
    pub struct Split {
        param own >= 0 = 0.5;
        param doubt >= 0 = 1;
        linear state z;
        state x;
        obs y[2];
        input u;
        init { [x, z] ~ MvNormal([0.5, -0.5], [[1, 0.3 * doubt], [0.3 * doubt, 0.8 * doubt^2]]); }
        step {
            next(x) ~ Normal(0.6 * x + 0.4 * z + u, 0.8);
            next(z) ~ Normal(0.7 * z + 0.3 * next(x), own);
        }
        observe { y ~ MvNormal([x + 0.5 * z, z], [[1.5, 0.4], [0.4, 2]]); }
    }
}

const SERIES: [[f64; 2]; 5] = [[0.3, MISSING], [1.5, 0.4], [MISSING; 2], [-0.7, 1.0], [0.2, -0.3]];
const INPUTS: [[f64; 1]; 5] = [[0.0], [0.5], [-1.0], [0.0], [0.3]];

#[track_caller]
fn assert_converges(exact: &[Estimate<f64, 2>], run: impl Fn(u64) -> Vec<Estimate<f64, 2>>) {
    let runs: Vec<_> = (0..SEEDS).map(run).collect();
    for (t, exact) in exact.iter().enumerate() {
        for (k, &expected) in flat!(exact).iter().enumerate() {
            let found: Vec<_> = runs.iter().map(|run| flat!(run[t])[k]).collect();
            // The second term is for what a known state loses to rounding.
            assert_close(mean(&found), expected, ERRORS * standard_error(&found) + 1e-9);
            assert!(standard_error(&found) < 0.03, "too noisy to tell");
        }
    }
}

fn filtered(filter: &mut dyn Filter<f64, 2, 2, 1>) -> Vec<Estimate<f64, 2>> {
    SERIES.iter().zip(INPUTS).map(|(&y, u)| filter.step_with(y, u).unwrap()).collect()
}

fn smoothed(smoother: &dyn Smoother<f64, 2, 2, 1>) -> Smoothed<f64, 2> {
    smoother.smooth_with(&SERIES, &INPUTS).unwrap()
}

#[test]
fn guided_auxiliary_and_marginalised_filters_match_kalman_at_any_threshold() {
    let (model, mut kalman) = (Split::default(), Split::default().kalman_filter());
    let exact = filtered(&mut kalman);
    for (kind, threshold) in
        (0..4).flat_map(|kind| [0.0, 0.5, 1.0].map(|threshold| (kind, threshold)))
    {
        let build = |seed| -> Box<dyn Filter<f64, 2, 2, 1>> {
            let plain = model.heap_particle_filter::<2048>(seed).with_threshold(threshold).unwrap();
            match kind {
                0 => Box::new(plain.with_proposal(Mode::new())),
                1 => Box::new(plain.with_proposal(Auxiliary(Mode::new()))),
                2 => Box::new(plain.with_proposal(Auxiliary(Bootstrap))),
                _ => Box::new(
                    model
                        .heap_rao_blackwell_filter::<2048>(seed)
                        .with_threshold(threshold)
                        .unwrap(),
                ),
            }
        };
        assert_converges(&exact, |seed| filtered(&mut *build(seed)));
        let ratio = |seed| {
            filtered(&mut *build(seed)).iter().map(|e| e.log_density).sum::<f64>()
                - kalman.log_likelihood()
        };
        assert_unbiased((0..SEEDS).map(|seed| ratio(seed).exp()), 1.0);
        assert_streams_without_allocating(&mut *build(0), &SERIES, &INPUTS);
    }
}

#[test]
fn on_a_linear_model_the_derived_proposal_is_the_optimal_one() {
    let filter =
        Split::default().heap_particle_filter::<2048>(1).with_proposal(Auxiliary(Mode::new()));
    for estimate in filtered(&mut filter.with_threshold(1.0).unwrap()) {
        assert_close(estimate.health.effective_sample_size.unwrap(), 2048.0, 1e-6);
    }
}

#[test]
fn the_marginalised_filter_forecasts_like_kalman() {
    let (model, mut kalman) = (Split::default(), Split::default().kalman_filter());
    filtered(&mut kalman);
    let expected = kalman.forecast_with(&[[1.0]; 2]).unwrap();
    let forecasts = (0..SEEDS).map(|seed| {
        let mut filter = model.heap_rao_blackwell_filter::<2048>(seed);
        filtered(&mut filter);
        flat!(filter.forecast_with(&[[1.0]; 2]).unwrap().observation)
    });
    let forecasts: Vec<_> = forecasts.collect();
    (0..6).for_each(|k| {
        assert_unbiased(forecasts.iter().map(|found| found[k]), flat!(expected.observation)[k])
    });
}

#[test]
fn every_smoother_converges_to_rts() {
    let (model, exact) =
        (Split::default(), smoothed(&Split::default().kalman_filter().smoother()).estimates);
    for (method, sweeps) in [
        (Backward::Ancestral, 0),
        (Backward::Exact, 0),
        (Backward::Mcmc(2), 0),
        (Backward::Ancestral, 10),
        (Backward::Exact, 3),
    ] {
        let plain = |seed| {
            model
                .heap_particle_filter::<2048>(seed)
                .smoother()
                .with_paths(203)
                .with_method(method)
                .with_sweeps(sweeps)
        };
        assert_converges(&exact, |seed| smoothed(&plain(seed)).estimates);
        let marginal = |seed| model.heap_rao_blackwell_filter::<2048>(seed);
        assert_converges(&exact, |seed| {
            smoothed(
                &marginal(seed).smoother().with_paths(203).with_method(method).with_sweeps(sweeps),
            )
            .estimates
        });
        assert_converges(&exact, |seed| {
            let history =
                marginal(seed).record_with(&SERIES, &INPUTS).unwrap().partly_marginalised();
            let mut paths = history.sample(method, 203, seed).unwrap();
            paths.improve(sweeps);
            paths.trajectories().unwrap().estimates
        });
    }
}

#[test]
fn marginalised_paths_hold_draws_also_of_a_noise_free_state() {
    const PATHS: usize = 4000;
    let model = Split::new(0.0, 1.0).unwrap();
    let exact = smoothed(&model.kalman_filter().smoother()).estimates;
    let history = model.heap_rao_blackwell_filter::<2048>(1).record_with(&SERIES, &INPUTS).unwrap();
    let mut paths = history.sample(Backward::Mcmc(1), PATHS, 1).unwrap();
    paths.improve(100);
    let found = paths.trajectories().unwrap();
    assert!(found.states.iter().all(|x| (x[3][0] - 0.7 * x[2][0] - 0.3 * x[3][1]).abs() < 1e-5));
    for (upper, exact) in found.quantile(0.8413).unwrap().iter().zip(exact) {
        // This quantile's standard error is 1.51 standard deviations over the root of the count.
        let sd = exact.covariance[(0, 0)].sqrt();
        assert_close(upper[0], exact.mean[0] + sd, ERRORS * 1.51 * sd / (PATHS as f64).sqrt());
    }
    assert!(found.quantile(1.5).is_err() && history.sample(Backward::Exact, 0, 1).is_err());
}

#[test]
fn a_markov_smoother_refuses_a_noise_free_state() {
    let model = Split::new(0.0, 0.0).unwrap();
    let plain = model
        .heap_particle_filter::<2048>(1)
        .smoother()
        .with_paths(8)
        .smooth_with(&SERIES, &INPUTS)
        .unwrap_err();
    assert!(
        matches!(plain, Error::UnsuitableModel { .. }) && plain.to_string().contains("marginalise")
    );
    let history = model.heap_rao_blackwell_filter::<2048>(1).record_with(&SERIES, &INPUTS).unwrap();
    assert_eq!(history.partly_marginalised().sample(Backward::Exact, 8, 1).err(), Some(plain));
}

#[test]
fn sweeps_take_the_integrator_from_a_poor_filter_to_the_posterior() {
    let (model, series) =
        (DoubleIntegrator::default(), [[-9.0], [-8.0], [MISSING], [-3.0], [-2.5], [1.0]]);
    assert_converges(
        &model.kalman_filter().smoother().smooth(&series).unwrap().estimates,
        |seed| {
            PathFilter::<_, 3, Heap>::new(model, seed)
                .smoother()
                .with_paths(512)
                .with_sweeps(300)
                .smooth(&series)
                .unwrap()
                .estimates
        },
    );
}

/// Drifts upwards on purpose, so that only the right correction gives the right answer.
struct Lopsided;

impl Move<Markov<Split>> for Lopsided {
    fn propose<S: Number<Real = f64>>(
        &self,
        _: &Step<Split>,
        _: &([S; 2], [S; 2], S),
        current: &[S; 2],
        _: Option<&[S; 2]>,
        noise: &mut impl Noise<S>,
    ) -> ([S; 2], S) {
        let from = |x: S| Normal::new(x + S::of(0.2), S::of(0.5));
        let offer = current.map(|x| noise.draw(&from(x)));
        let balance = |d: usize| {
            from(offer[d]).log_density(current[d]) - from(current[d]).log_density(offer[d])
        };
        (offer, balance(0) + balance(1))
    }
}

#[test]
fn a_users_move_keeps_the_posterior() {
    assert_converges(&smoothed(&Split::default().kalman_filter().smoother()).estimates, |seed| {
        let history = Split::default()
            .heap_particle_filter::<2048>(seed)
            .record_with(&SERIES, &INPUTS)
            .unwrap();
        let mut paths = history.sample(Backward::Mcmc(1), 256, seed).unwrap();
        paths.improve_with(10, &Lopsided);
        assert!(
            paths.backward_acceptance().unwrap() > 0.2
                && paths.sweep_acceptance().iter().all(|&rate| rate > 0.2)
        );
        paths.trajectories().unwrap().estimates
    });
}

#[test]
fn the_fixed_lag_smoother_converges_to_rts_without_allocating() {
    assert_converges(
        &smoothed(&Split::default().kalman_filter().smoother()).estimates[1..],
        |seed| {
            let mut filter = Split::default()
                .heap_particle_filter::<2000>(seed)
                .with_threshold(0.7)
                .unwrap()
                .fixed_lag_smoother::<3>();
            filtered(&mut filter);
            assert_eq!(
                allocations(|| assert!(
                    filter.look_back(3).is_ok() && filter.look_back(4).is_err()
                )),
                0
            );
            (0..=3).rev().map(|lag| filter.look_back(lag).unwrap()).collect()
        },
    );
}

#[test]
fn a_missing_return_that_the_transition_reads_is_integrated_out() {
    let (model, series) =
        (StochVolLeverage::new(0.0, 0.8, 0.6, -0.7).unwrap(), [[-1.5], [MISSING], [2.5], [0.1]]);
    let exact = model
        .grid::<64>(statefold::grid::EvenGrid::new())
        .unwrap()
        .filter()
        .smoother()
        .smooth(&series)
        .unwrap();
    let runs: Vec<_> = (0..SEEDS)
        .map(|seed| {
            model
                .heap_particle_filter::<2048>(seed)
                .smoother()
                .with_sweeps(3)
                .smooth(&series)
                .unwrap()
        })
        .collect();
    for t in 0..4 {
        let found: Vec<_> = runs.iter().map(|run| run.estimates[t].mean[0]).collect();
        // The grid's own 64 draws, over some 8 rows, add their error.
        assert_close(
            mean(&found),
            exact.estimates[t].mean[0],
            ERRORS * standard_error(&found).hypot(0.42 / 512f64.sqrt()),
        );
    }
}

#[test]
fn short_series_are_smoothed() {
    let smoother = LocalLevel::new(1.0, 1.0, 0.0, 1.0)
        .unwrap()
        .heap_particle_filter::<2048>(1)
        .smoother()
        .with_paths(1000)
        .with_sweeps(2);
    assert!(smoother.smooth(&[]).unwrap().estimates.is_empty());
    assert_close(
        smoother.smooth(&[[2.0]]).unwrap().estimates[0].mean[0],
        1.0,
        ERRORS * (1.0f64 / 1000.0).sqrt(),
    );
}

#[test]
fn the_dollar_is_smoothed_to_its_expected_means() {
    let smoothed =
        USD.model().heap_particle_filter::<1024>(1).smoother().smooth(&USD.returns()).unwrap();
    assert_close(rms_gap(&means(&smoothed.estimates), &USD.expected("smoothed_mean")), 0.0, 0.04);
}

#[test]
fn the_guided_filter_follows_the_franc_through_its_shock() {
    let mut filter = CHF.model().heap_particle_filter::<1024>(1).with_proposal(Mode::new());
    let estimates: Vec<_> = CHF.returns().into_iter().map(|y| filter.step(y).unwrap()).collect();
    assert!(filter.log_likelihood() > -600.0, "{}", filter.log_likelihood());
    assert_close(rms_gap(&means(&estimates), &CHF.expected("filtered_mean")), 0.0, 0.07);
}

#[cfg(feature = "rayon")]
#[test]
fn paths_do_not_depend_on_the_number_of_threads() {
    let [one, three] = [1, 3].map(|threads| {
        let smoother = Split::default()
            .heap_particle_filter::<2048>(1)
            .smoother()
            .with_paths(4000)
            .with_method(Backward::Exact)
            .with_sweeps(2);
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
            .install(|| smoothed(&smoother))
    });
    assert_eq!(one, three);
}

#[test]
fn the_ensemble_filter_and_smoother_converge_to_kalman() {
    let model = Split::default();
    assert_converges(&filtered(&mut model.kalman_filter()), |seed| {
        filtered(&mut model.ensemble_filter::<1000>(seed))
    });
    let exact = smoothed(&model.kalman_filter().smoother());
    let run = |seed| smoothed(&model.ensemble_filter::<1000>(seed).smoother());
    assert_converges(&exact.estimates, |seed| run(seed).estimates);
    assert_unbiased((0..SEEDS).map(|seed| run(seed).log_likelihood), exact.log_likelihood);
    assert_streams_without_allocating(&mut model.ensemble_filter::<1000>(1), &SERIES, &INPUTS);
}

#[test]
fn an_ensembles_estimate_is_the_sample_moments_of_its_members() {
    let mut filter = Split::default().ensemble_filter::<1000>(1);
    let estimate = filtered(&mut filter)[4];
    let [z, x] = [0, 1].map(|d| filter.members().map(|member| member[d]).collect::<Vec<_>>());
    assert_all_close(estimate.mean.as_slice(), &[mean(&z), mean(&x)], 1e-12);
    assert_close(estimate.covariance[(1, 1)], 1000.0 * standard_error(&x).powi(2), 1e-12);
}

#[test]
fn a_look_back_warns_while_a_wild_reading_is_within_its_lag() {
    let mut filter = Split::default().heap_particle_filter::<2000>(1).fixed_lag_smoother::<3>();
    filtered(&mut filter);
    assert!(filter.step_with([1e3; 2], [0.0]).unwrap().health.lost_track);
    let sound = (0..30).find(|_| filter.step_with([0.0; 2], [0.0]).unwrap().health.is_sound());
    assert!(sound.is_some() && filter.look_back(0).unwrap().health.is_sound());
    assert!(filter.look_back(1).unwrap().health.lost_track);
}
