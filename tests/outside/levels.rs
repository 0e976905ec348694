//! Every engine gives the same numbers at each SIMD level. The suite has only one level, to keep its
//! build short; this unoptimised build has them all.

use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning};
use statefold::chain::{Chain, Dense};
use statefold::grid::MaxEntropy;
use statefold::learn::{Learning, Method};
use statefold::model::LinearModel;
use statefold::models::{ManoeuvringTarget, MixedGrowth, StochVol};
use statefold::nalgebra::{SMatrix, SVector};
use statefold::particle::{Auxiliary, Mode};
use statefold::prelude::*;
use statefold::{Bank, Bankable, SimdLevel};

const STEPS: usize = 12;

/// Normals are made in `f32` for either precision, and their rounding depends on the level.
const DRAWN: f64 = f32::EPSILON as f64;

/// Allows some hundreds of roundings, each of the relative size `precision`.
#[track_caller]
fn assert_agree(precision: f64, run: &dyn Fn(SimdLevel) -> Vec<f64>) {
    let others: Vec<_> = SimdLevel::available().filter(|&l| l != SimdLevel::BASELINE).collect();
    assert!(!others.is_empty(), "there is no second level to compare");
    let expected = run(SimdLevel::BASELINE);
    for level in others {
        let found = run(level);
        assert!(!found.is_empty() && found.len() == expected.len());
        for (n, (a, b)) in found.iter().zip(&expected).enumerate() {
            let is_near = (a - b).abs() <= 300.0 * precision * (1.0 + b.abs());
            assert!(is_near, "number {n} is {a} with {level}, and {b} at the baseline");
        }
    }
}

fn wave(i: usize, j: usize) -> f64 {
    ((1 + 3 * i + 7 * j * j) as f64).sin()
}

/// One has a gap, and another lacks its first component.
fn readings<T: Real, const P: usize>(steps: usize) -> Vec<[T; P]> {
    let reading = |t, p| if t == 3 || (t, p) == (6, 0) { f64::NAN } else { wave(t, p) };
    (0..steps).map(|t| std::array::from_fn(|p| T::of(reading(t, p)))).collect()
}

fn numbers<T: Real, const D: usize>(estimates: &[Estimate<T, D>]) -> Vec<f64> {
    let all = estimates.iter().flat_map(|e| {
        e.mean.iter().chain(&e.covariance).map(|x| x.to_f64()).chain([e.log_density])
    });
    all.collect()
}

fn filtered<T: Real, const D: usize, const P: usize, const U: usize>(
    filter: &mut dyn Filter<T, D, P, U>,
    steps: usize,
) -> Vec<f64> {
    let step = |y| filter.step_with(y, [T::one(); U]).unwrap();
    numbers(&readings(steps).into_iter().map(step).collect::<Vec<_>>())
}

fn smoothed<T: Real, const D: usize, const P: usize>(own: &dyn Smoother<T, D, P>) -> Vec<f64> {
    numbers(&own.smooth(&readings(STEPS)).unwrap().estimates)
}

macro_rules! filters_agree {
    ($precision:expr, $filter:expr) => {
        assert_agree($precision, &|level| filtered(&mut $filter.with_simd_level(level), STEPS))
    };
}

macro_rules! smoothers_agree {
    ($precision:expr, $filter:expr) => {
        filters_agree!($precision, $filter);
        assert_agree($precision, &|level| smoothed(&$filter.with_simd_level(level).smoother()))
    };
}

/// More instruments than a line has lanes, each with its own readings.
fn banks_agree<F: Bankable<T, 1, 1, 0>, T: Real>(filter: F) {
    assert_agree(T::EPSILON.to_f64(), &|level| {
        let (mut bank, mut all) =
            (Bank::new(vec![filter.clone(); 19]).with_simd_level(level), vec![]);
        for row in readings(19 + STEPS).windows(19) {
            assert_eq!(bank.step(row, &[true; 19]), Ok(0));
            all.extend(bank.outcomes().iter().map(|outcome| outcome.unwrap()));
        }
        numbers(&all)
    });
}

fn linear<T: Real, const D: usize, const P: usize>() -> LinearModel<T, D, P> {
    let moves = SMatrix::<f64, D, D>::identity() * 0.6 + SMatrix::from_fn(wave) * (0.2 / D as f64);
    LinearModel::new(
        (SVector::zeros(), SMatrix::identity()),
        (moves.map(T::of), SMatrix::identity()),
        (SMatrix::<f64, P, D>::from_fn(wave).map(T::of), SMatrix::identity()),
    )
    .unwrap()
}

fn volatility<T: Real>() -> StochVol<T> {
    StochVol::new(-1.0, 0.9, 0.4).unwrap().cast()
}

/// Runs a check in both precisions, with room for unoptimised kernels' frames.
fn both(checks: [fn(); 2]) {
    for check in checks {
        std::thread::Builder::new().stack_size(1 << 26).spawn(check).unwrap().join().unwrap();
    }
}

#[test]
fn the_kalman_family_agrees() {
    // The sizes choose between the kernels' widths, and 80 steps let the gain settle.
    fn dense<T: Real, const D: usize, const P: usize>() {
        let filter = linear::<T, D, P>().kalman_filter();
        assert_agree(T::EPSILON.to_f64(), &|l| {
            filtered(&mut filter.clone().with_simd_level(l), 80)
        });
    }
    fn check<T: Real>() {
        dense::<T, 6, 3>();
        smoothers_agree!(T::EPSILON.to_f64(), linear::<T, 3, 2>().kalman_filter());
        smoothers_agree!(DRAWN, linear::<T, 3, 2>().ensemble_filter::<50>(1));
        banks_agree(linear::<T, 1, 1>().kalman_filter());
    }
    both([check::<f64>, check::<f32>]);
    both([dense::<f64, 12, 2>, || {
        let target = ManoeuvringTarget::new([[0.9, 0.1], [0.2, 0.8]], [0.1, 3.0], 1.0, 2.0, 1.0);
        filters_agree!(f64::EPSILON, target.unwrap().imm_filter());
    }]);
}

/// Rounding could move a particle across a boundary of resampling, so none of these resample. The
/// unit tests compare the resamplers.
#[test]
fn clouds_agree() {
    fn check<T: Real>() {
        let particles = volatility::<T>().particle_filter::<50>(1).with_threshold(0.0).unwrap();
        filters_agree!(DRAWN, particles.clone());
        filters_agree!(DRAWN, particles.clone().with_proposal(Auxiliary(Mode::new())));
    }
    both([check::<f64>, check::<f32>]);
    both([
        || {
            let learning = Learning::new(1).with_method(Method::Sir);
            let filter = volatility::<f64>().learning_filter::<50>(learning).unwrap();
            filters_agree!(DRAWN, filter.clone().with_threshold(0.0).unwrap());
        },
        || {
            let filter = MixedGrowth::default().rao_blackwell_filter::<20>(1);
            let filter = filter.with_threshold(0.0).unwrap();
            // It is chaotic, so rounding grows with each step.
            assert_agree(DRAWN, &|level| filtered(&mut filter.clone().with_simd_level(level), 2));
        },
    ]);
}

#[test]
fn grids_and_chains_agree() {
    fn check<T: Real>() {
        let (model, precision) = (volatility::<T>(), T::EPSILON.to_f64());
        let grid = model.grid_filter::<20>().unwrap();
        smoothers_agree!(precision, grid.clone());
        banks_agree(grid);
        let sparse =
            model.sparse_grid::<25, { MaxEntropy::sparse(7).pairs(1) }>(MaxEntropy::sparse(7));
        let sparse = sparse.unwrap().filter();
        filters_agree!(precision, sparse.clone());

        let rows: [_; 19] =
            std::array::from_fn(|i| std::array::from_fn(|j| [0.64, 0.02][usize::from(i != j)]));
        let chain = Chain::new(&[1.0 / 19.0; 19], Dense::<T, 19>::new(&rows).unwrap()).unwrap();
        assert_agree(precision, &|level| {
            let mut filter = chain.filter().fixed_lag_smoother::<4>().with_simd_level(level);
            let (mut past, evidence) =
                ([T::zero(); 19], |t| (0..19).map(move |j| T::of(wave(t, j))));
            (0..STEPS).for_each(|t| _ = filter.step(&evidence(t).collect::<Vec<_>>()).unwrap());
            filter.look_back(4, &mut past).unwrap();
            past.map(T::to_f64).into_iter().chain([filter.log_likelihood()]).collect()
        });
    }
    both([check::<f64>, check::<f32>]);
}

#[test]
fn switching_and_analog_filters_agree() {
    fn check<T: Real>() {
        let recording = volatility::<f64>().simulate(300, 1).unwrap();
        let switching = recording.fit_switching::<3>(1).unwrap().cast::<T>();
        smoothers_agree!(T::EPSILON.to_f64(), switching.filter());
        banks_agree(switching.filter());

        let frames: Vec<_> = recording.states.iter().map(|x| x.map(T::of)).collect();
        let catalog = Catalog::new(&[frames], Analogs::new(10)).unwrap();
        let model = catalog.hmm(GaussianSensor::independent([0], 0.64).unwrap(), 1);
        let analog = model.with_pruning(Pruning::None).filter().unwrap();
        smoothers_agree!(T::EPSILON.to_f64(), analog.clone());
    }
    both([check::<f64>, check::<f32>]);
}
