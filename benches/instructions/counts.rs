//! Instructions per step, against budgets. A count more than 5% over its budget fails the run, which
//! is how CI notices lost vectorisation. After a gain, lower the budget.
//!
//! The budgets are for x86-64 with AVX2, the highest level that valgrind runs.

#![allow(missing_docs)]

#[allow(dead_code)]
#[path = "../support/mod.rs"]
mod support;

use iai_callgrind::{
    Callgrind, EventKind, LibraryBenchmarkConfig, library_benchmark, library_benchmark_group, main,
};
use statefold::Bank;
use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning};
use statefold::chain::Dense;
use statefold::grid::GridFilter;
use statefold::kalman::KalmanFilter;
use statefold::learn::{Learning, Method};
use statefold::model::LinearModel;
use statefold::models::{Lorenz63, MixedGrowth, TwoRegimes};
use statefold::particle::{Backward, Mode, ParticleFilter};
use statefold::prelude::*;
use statefold::switching::{Start, SwitchingFilter, Training};
use support::vehicles::{self, Accelerating, Data, Manoeuvring, Turning, navigation::Navigation};
use support::{STEPS, StochVol, System, returns, run};

type Work = Box<dyn FnMut() -> f64>;

fn limit(instructions: usize) -> LibraryBenchmarkConfig {
    let mut config = LibraryBenchmarkConfig::default();
    config.tool(
        Callgrind::with_args(["--cache-sim=no"])
            .hard_limits([(EventKind::Ir, instructions as u64)]),
    );
    config
}

fn budget(per_step: usize) -> LibraryBenchmarkConfig {
    limit(per_step * STEPS * 105 / 100)
}

fn streaming<T: Real, const D: usize, const P: usize>(
    mut filter: impl Filter<T, D, P> + 'static,
    observations: Vec<[T; P]>,
) -> Work {
    Box::new(move || run(&mut filter, &observations))
}

fn driven<const D: usize, const P: usize, const U: usize>(
    mut filter: impl Filter<f64, D, P, U> + 'static,
    data: Data<P, U>,
) -> Work {
    Box::new(move || vehicles::follow(&mut filter, &data))
}

/// For the Kalman family's workloads, which are shorter.
fn shorter(per_step: usize) -> LibraryBenchmarkConfig {
    limit(per_step * vehicles::STEPS * 105 / 100)
}

fn dense<const D: usize, const P: usize>(gaps: bool) -> Work {
    let filter = kalman::<D, P>();
    let data = vehicles::data(filter.model(), gaps);
    driven(filter, data)
}

macro_rules! declared {
    ($model:ident.$filter:ident, $gaps:literal) => {
        driven($model::default().$filter(), vehicles::data(&$model::default(), $gaps))
    };
}

fn bootstrap<T: Real>() -> ParticleFilter<StochVol<T>, 1024> {
    StochVol::default().cast().particle_filter(1)
}

fn kalman<const D: usize, const P: usize>() -> KalmanFilter<LinearModel<f64, D, P>> {
    System::dense().model().kalman_filter()
}

fn switching<T: Real>() -> SwitchingFilter<T, 1, 1, 7> {
    // A step's cost does not depend on how well the model was trained.
    let training = Training::new(1)
        .with_samples(1000)
        .with_iterations(1)
        .with_start(Start::States)
        .with_lagged_terms(false);
    StochVol::default().fit_switching_with(training).unwrap().model.cast().filter()
}

fn grid() -> GridFilter<StochVol, Dense<f64, 16>> {
    StochVol::default().grid_filter().unwrap()
}

fn regimes() -> TwoRegimes {
    TwoRegimes::new([[0.95, 0.05], [0.1, 0.9]], [0.1, -0.2], [0.5, 3.0]).unwrap()
}

fn learning() -> Work {
    let model = statefold::models::StochVol::new(0.0, 0.9, 0.3).unwrap();
    streaming(
        model.learning_filter::<1024>(Learning::new(1).with_method(Method::Apf)).unwrap(),
        returns(),
    )
}

fn rao_blackwell() -> Work {
    let model = MixedGrowth::default();
    streaming(model.rao_blackwell_filter::<128>(1), model.simulate(STEPS, 1).unwrap().observations)
}

fn paths() -> Work {
    let history = bootstrap::<f64>().record(&returns()).unwrap();
    Box::new(move || {
        let mut paths = history.sample(Backward::Mcmc(1), 256, 1).unwrap();
        paths.improve(1);
        paths.sweep_acceptance()[0]
    })
}

fn lorenz() -> Vec<[f64; 3]> {
    Lorenz63::default().simulate(STEPS, 2).unwrap().observations
}

fn analog() -> Work {
    let catalog =
        Catalog::new(&[Lorenz63::default().simulate(3000, 1).unwrap().states], Analogs::new(10))
            .unwrap();
    let model = catalog.hmm(GaussianSensor::independent([0, 1, 2], 50.0).unwrap(), 1);
    streaming(model.with_pruning(Pruning::Unbiased(100)).filter().unwrap(), lorenz())
}

/// Sixteen instruments.
fn bank() -> Work {
    let (mut bank, ticks) = (Bank::new(vec![switching::<f32>(); 16]), returns::<f32>());
    Box::new(move || {
        ticks.iter().map(|y| bank.step(&[y.map(f32::tanh); 16], &[true; 16]).unwrap() as f64).sum()
    })
}

#[library_benchmark]
#[bench::bootstrap_f64(args = (streaming(bootstrap::<f64>(), returns())), config = budget(46_414))]
#[bench::bootstrap_f32(args = (streaming(bootstrap::<f32>(), returns())), config = budget(26_039))]
#[bench::guided(args = (streaming(bootstrap::<f64>().with_proposal(Mode::new()), returns())), config = budget(81_670))]
#[bench::marginalised(args = (rao_blackwell()), config = budget(35_556))]
#[bench::particle_paths(args = (paths()), config = budget(55_922))]
#[bench::regularised(args = (learning()), config = budget(218_200))]
#[bench::kalman_2(args = (dense::<2, 1>(true)), config = shorter(325))]
#[bench::kalman_6(args = (dense::<6, 3>(true)), config = shorter(1_854))]
#[bench::kalman_12(args = (dense::<12, 4>(true)), config = shorter(5_580))]
#[bench::kalman_settling(args = (dense::<6, 3>(false)), config = shorter(709))]
#[bench::kalman_declared(args = (declared!(Accelerating.kalman_filter, true)), config = shorter(2_407))]
#[bench::extended_turning(args = (declared!(Turning.extended_filter, false)), config = shorter(963))]
#[bench::unscented_turning(args = (declared!(Turning.unscented_filter, false)), config = shorter(2_986))]
#[bench::navigation(args = (driven(Navigation::default().extended_filter(), vehicles::flight())), config = shorter(3_581))]
#[bench::imm(args = (declared!(Manoeuvring.imm_filter, true)), config = shorter(5_532))]
#[bench::regime_grid(args = (streaming(regimes().grid_filter::<2>().unwrap(), returns())), config = budget(484))]
#[bench::extended(args = (streaming(Lorenz63::default().extended_filter(), lorenz())), config = budget(1_650))]
#[bench::unscented(args = (streaming(Lorenz63::default().unscented_filter(), lorenz())), config = budget(3_550))]
#[bench::ensemble(args = (streaming(Lorenz63::default().ensemble_filter::<100>(1), lorenz())), config = budget(22_508))]
#[bench::switching_7(args = (streaming(switching::<f64>(), returns())), config = budget(1_535))]
#[bench::grid_16(args = (streaming(grid(), returns())), config = budget(727))]
#[bench::analog_hmm(args = (analog()), config = budget(61_444))]
#[bench::switching_bank(args = (bank()), config = budget(9_155))]
fn steps(mut work: Work) -> Work {
    assert!(work().is_finite());
    work
}

/// One step on `y`, after one on `before`.
fn single<const D: usize>(
    mut filter: impl Filter<f64, D, 1> + 'static,
    before: f64,
    y: f64,
) -> Work {
    run(&mut filter, &[[0.5], [before]]);
    Box::new(move || run(&mut filter, &[[y]]))
}

// What the usual step takes, which bounds the unusual ones. A Kalman or particle filter that is
// surprised takes its careful route, and steps a reserve too.
const KALMAN: usize = 365;
const SWITCHING: usize = 1_585;
const GRID: usize = 759;
const BOOTSTRAP: usize = 42_461;

#[library_benchmark]
#[bench::kalman_usual(args = (single(kalman::<2, 1>(), 0.5, 0.5)), config = limit(KALMAN * 105 / 100))]
#[bench::kalman_outlier(args = (single(kalman::<2, 1>(), 0.5, 1000.0)), config = limit(KALMAN * 62 / 10))]
#[bench::kalman_missing(args = (single(kalman::<2, 1>(), 0.5, f64::NAN)), config = limit(KALMAN * 11 / 10))]
#[bench::switching_usual(args = (single(switching(), 0.5, 0.5)), config = limit(SWITCHING * 105 / 100))]
#[bench::switching_outlier(args = (single(switching(), 0.5, 1000.0)), config = limit(SWITCHING * 11 / 10))]
#[bench::switching_missing(args = (single(switching(), 0.5, f64::NAN)), config = limit(SWITCHING * 11 / 10))]
#[bench::grid_usual(args = (single(grid(), 0.5, 0.5)), config = limit(GRID * 105 / 100))]
#[bench::grid_outlier(args = (single(grid(), 0.5, 1000.0)), config = limit(GRID * 135 / 100))]
#[bench::grid_missing(args = (single(grid(), 0.5, f64::NAN)), config = limit(GRID * 11 / 10))]
#[bench::bootstrap_usual(args = (single(bootstrap(), 0.5, 0.5)), config = limit(BOOTSTRAP * 105 / 100))]
#[bench::bootstrap_resampling(args = (single(bootstrap(), 6.0, 1000.0)), config = limit(BOOTSTRAP * 37 / 10))]
#[bench::bootstrap_missing(args = (single(bootstrap(), 6.0, f64::NAN)), config = limit(BOOTSTRAP * 3 / 2))]
fn step(mut work: Work) -> Work {
    assert!(work().is_finite());
    work
}

library_benchmark_group!(name = engines; benchmarks = steps, step);
main!(library_benchmark_groups = engines);
