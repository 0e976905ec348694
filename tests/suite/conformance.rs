//! The shared conventions, on every filter and every smoother in both precisions.

use std::collections::BTreeMap;

use proptest::prelude::*;
use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning};
use statefold::chain::{Chain, Dense};
use statefold::grid::MaxEntropy;
use statefold::learn::{Learning, Method};
use statefold::particle::{Auxiliary, Markov, Mode, PathFilter};
use statefold::prelude::*;
use statefold::{Bank, Checkpoint, Error, Heap};

use crate::allocation::allocations;
use crate::conventions::any_floats;
use crate::learning::Noisy;
use crate::summed::{Parts, Summed, SwitchingParts};
use crate::support::*;
use crate::systems::Cycle;

/// A filter with the abilities that `dyn` would hide.
pub trait Streaming<T: Real, const D: usize = 1>: Filter<T, D, 1> {
    fn copy(&self) -> Box<dyn Streaming<T, D>>;
    fn save(&self) -> Checkpoint;
    fn load(&mut self, checkpoint: &Checkpoint) -> Result<(), Error>;
    fn save_bytes(&mut self, buffer: &mut [u8]) -> Result<usize, Error>;
    fn load_bytes(&mut self, bytes: &[u8]) -> Result<(), Error>;
}

impl<T: Real, const D: usize, F: Filter<T, D, 1> + Resume + 'static> Streaming<T, D> for F {
    fn copy(&self) -> Box<dyn Streaming<T, D>> {
        Box::new(self.clone())
    }
    fn save(&self) -> Checkpoint {
        self.checkpoint()
    }
    fn load(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        self.restore(checkpoint)
    }
    fn save_bytes(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        self.checkpoint_into(buffer)
    }
    fn load_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.restore_from_bytes(bytes)
    }
}

struct Engine<T: Real> {
    name: &'static str,
    filter: Box<dyn Streaming<T>>,
    smoother: Option<Box<dyn Smoother<T, 1, 1>>>,
    /// The most that its means and variances may differ from Kalman's, as a root mean square.
    tolerance: f64,
}

const N: usize = 100;

/// Every engine, on one linear model or on its state in parts. The posterior's deviation is about 0.65.
fn engines<T: Real>() -> Vec<Engine<T>> {
    seeded_engines(1)
}

fn seeded_engines<T: Real>(seed: u64) -> Vec<Engine<T>> {
    macro_rules! engine {
        ($name:literal, $filter:expr, $tolerance:expr $(, $smoother:ident)?) => {{
            let filter = $filter;
            let smoother = None$(.or(Some(Box::new(filter.clone().$smoother()) as Box<dyn Smoother<T, 1, 1>>)))?;
            Engine { name: $name, filter: Box::new(filter), smoother, tolerance: $tolerance }
        }};
    }
    macro_rules! summed {
        ($name:literal, $states:literal, $filter:expr, $tolerance:expr) => {{
            let filter = $filter;
            let smoother: Box<dyn Smoother<T, $states, 1>> = Box::new(filter.clone().smoother());
            let filter: Box<dyn Streaming<T, $states>> = Box::new(filter);
            Engine {
                name: concat!($name, ", summed"),
                filter: Box::new(Summed::<_, $states>(filter)),
                smoother: Some(Box::new(Summed::<_, $states>(smoother))),
                tolerance: $tolerance,
            }
        }};
    }
    let (model, parts) = (Noisy::default().cast::<T>(), Parts::new().unwrap().cast::<T>());
    // Twice the Monte Carlo error of a cloud whose effective size is a third of N.
    let (exact, sampled) = (1e-5, 2.0 * 0.65 * (3.0 / N as f64).sqrt());
    let particles = model.particle_filter::<N>(seed);
    let recording = Noisy::default()
        .simulate(1000, 2)
        .unwrap()
        .states
        .iter()
        .map(|x| x.map(T::of))
        .collect::<Vec<_>>();
    let analog = Catalog::new(&[recording], Analogs::new(20).with_bandwidth(1.0))
        .unwrap()
        .hmm(GaussianSensor::independent([0], 0.64).unwrap(), 1);
    let learning = Learning::new(seed).with_method(Method::Apf).with_fixed(&["phi", "noise"]);
    vec![
        engine!("kalman", model.kalman_filter(), exact, smoother),
        engine!("extended", model.extended_filter(), exact, smoother),
        engine!("unscented", model.unscented_filter(), exact, smoother),
        engine!("ensemble", model.ensemble_filter::<N>(seed), sampled, smoother),
        engine!("bootstrap", particles.clone(), sampled, smoother),
        engine!(
            "guided",
            particles.with_proposal(Auxiliary(Mode::new())).fixed_lag_smoother::<1>(),
            sampled
        ),
        engine!("path", PathFilter::<_, N, Heap>::new(Markov::new(model), seed), sampled, smoother),
        engine!("learning", model.learning_filter::<N>(learning).unwrap(), sampled),
        engine!("grid", model.grid_filter::<32>().unwrap(), 1e-3, smoother),
        // These three approximate the model itself: a third of the posterior's deviation.
        engine!(
            "sparse grid",
            model
                .sparse_grid::<25, { MaxEntropy::sparse(7).pairs(1) }>(MaxEntropy::sparse(7))
                .unwrap()
                .filter()
                .fixed_lag_smoother::<1>(),
            0.22
        ),
        engine!(
            "trained switching",
            Noisy::default()
                .simulate(3000, 2)
                .unwrap()
                .fit_switching::<3>(1)
                .unwrap()
                .cast::<T>()
                .filter(),
            0.22,
            smoother
        ),
        engine!(
            "analog",
            analog.with_pruning(Pruning::Unbiased(N)).filter().unwrap(),
            0.22,
            smoother
        ),
        summed!("kalman", 2, parts.kalman_filter(), exact),
        summed!("unscented", 2, parts.unscented_filter(), exact),
        summed!("ensemble", 2, parts.ensemble_filter::<N>(seed), sampled),
        summed!("rao-blackwell", 2, parts.rao_blackwell_filter::<N>(seed), sampled),
        // Its smoother mixes the regimes' parts only approximately.
        summed!("imm", 3, SwitchingParts::default().cast::<T>().imm_filter(), 2e-3),
    ]
}

/// Runs a generic check on each engine in each precision.
macro_rules! everywhere {
    ($check:ident $(, $argument:expr)*) => {{
        engines::<f64>().into_iter().for_each(|engine| $check(engine $(, $argument)*));
        engines::<f32>().into_iter().for_each(|engine| $check(engine $(, $argument)*));
    }};
}

/// It opens with a gap, and has others.
fn series<T: Real>(steps: usize) -> Vec<[T; 1]> {
    let observations = Noisy::default().simulate(steps, 1).unwrap().observations;
    observations
        .iter()
        .enumerate()
        .map(|(t, &[y])| [T::of(if t % 13 < 2 { MISSING } else { y })])
        .collect()
}

fn run<T: Real>(filter: &mut dyn Filter<T, 1, 1>, series: &[[T; 1]]) -> Vec<Estimate<T, 1>> {
    series.iter().map(|&y| filter.step(y).unwrap()).collect()
}

#[track_caller]
fn assert_near<T: Real, R: Real>(
    name: &str,
    found: &[Estimate<T, 1>],
    expected: &[Estimate<R, 1>],
    tolerance: f64,
) {
    fn numbers<T: Real>(estimates: &[Estimate<T, 1>]) -> Vec<f64> {
        estimates.iter().flat_map(|e| [e.mean[0].to_f64(), e.covariance[0].to_f64()]).collect()
    }
    let gap = rms_gap(&numbers(found), &numbers(expected));
    assert!(
        gap <= tolerance,
        "{name} in {}: {gap} is above {tolerance}",
        std::any::type_name::<T>()
    );
}

#[test]
fn estimates_likelihoods_and_forecasts_follow_kalman() {
    fn check<T: Real>(Engine { name, mut filter, smoother, tolerance }: Engine<T>) {
        let (mut kalman, ours, theirs) =
            (Noisy::default().kalman_filter(), series::<T>(200), series::<f64>(200));
        let filtered = run(&mut *filter, &ours);
        assert_near(name, &filtered, &run(&mut kalman, &theirs), tolerance);
        assert!(
            filtered.iter().zip(&theirs).all(|(e, [y])| (e.log_density == 0.0) == y.is_nan()),
            "{name}"
        );
        assert_eq!(
            (filter.steps(), filter.log_likelihood()),
            (200, filtered.iter().map(|e| e.log_density).sum()),
            "{name}"
        );
        assert_close(
            filter.log_likelihood() / 200.0,
            kalman.log_likelihood() / 200.0,
            tolerance / 2.0,
        );
        let (found, expected) =
            (filter.forecast(2).unwrap().observation, kalman.forecast(2).unwrap().observation);
        // The observation's deviation is 2.4 times the posterior's.
        assert_close(found.mean[0].to_f64(), expected.mean[0], 2.4 * tolerance);
        assert_close(
            found.covariance[0].to_f64().sqrt(),
            expected.covariance[0].sqrt(),
            2.4 * tolerance,
        );

        let Some(smoother) = smoother else { return };
        let smoothed = smoother.smooth(&ours).unwrap();
        assert_near(
            name,
            &smoothed.estimates,
            &kalman.smoother().smooth(&theirs).unwrap().estimates,
            tolerance,
        );
        // A Kalman filter takes shorter routes than its smoother, which round differently.
        let is_kalman = ["kalman", "extended", "unscented"].iter().any(|own| name.starts_with(own));
        let rounding = if is_kalman { 4.0 * 200.0 * T::EPSILON.to_f64() } else { 0.0 };
        assert!((smoothed.log_likelihood - filter.log_likelihood()).abs() <= rounding, "{name}");
        assert!(smoother.smooth(&[]).unwrap().estimates.is_empty());
        assert!(
            matches!(smoother.smooth_into(&ours, &mut []), Err(Error::LengthMismatch { .. })),
            "{name}"
        );
        assert!(matches!(
            smoother.smooth(&[[T::zero()], [T::of(f64::INFINITY)]]),
            Err(Error::InfiniteObservation { step: 1, .. })
        ));
    }
    everywhere!(check);
}

#[test]
fn the_first_step_updates_without_predicting() {
    const SEEDS: u64 = 25;
    fn check<T: Real>() {
        let log_density = |prior: f64| normal_log_density(0.0, 0.0, (prior + 0.64f64).sqrt());
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for Engine { name, mut filter, tolerance, .. } in
            (0..SEEDS).flat_map(|seed| seeded_engines::<T>(seed))
        {
            let first = filter.step([T::zero()]).unwrap().log_density;
            // The two that learn from recordings know only the long-run law, which a prediction keeps.
            match name {
                "trained switching" => assert_close(first, log_density(1.0 / 0.51), tolerance),
                _ => found.entry(name).or_default().push(first),
            }
        }
        // With 100 particles the log-density errs by 0.055. Predicting first would move it by 0.13.
        let tolerance = ERRORS * 0.055 / (SEEDS as f64).sqrt();
        assert!(log_density(1.0) - log_density(1.49) > 2.0 * tolerance);
        for (name, found) in found {
            let prior = if name == "analog" { 1.0 / 0.51 } else { 1.0 };
            assert!((mean(&found) - log_density(prior)).abs() < tolerance, "{name}: {found:?}");
        }
    }
    check::<f64>();
    check::<f32>();
}

#[test]
fn no_streaming_call_allocates() {
    fn check<T: Real>(Engine { name, mut filter, .. }: Engine<T>) {
        let series = series::<T>(30);
        let count = allocations(|| {
            for y in series.iter().copied().chain([[T::of(30.0)]]) {
                assert!(
                    filter.step(y).is_ok()
                        && filter.step([T::of(f64::INFINITY)]).is_err()
                        && filter.forecast(2).is_ok()
                );
            }
            filter.reset();
        });
        assert_eq!(count, 0, "{name}");
    }
    everywhere!(check);
}

#[test]
fn any_float_gives_a_finite_estimate_or_an_error_that_changes_nothing() {
    fn check<T: Real>(Engine { name, filter: fresh, .. }: Engine<T>) {
        proptest!(seeded(60), |(values in any_floats())| {
            let mut filter = fresh.copy();
            for y in values.into_iter().map(T::of) {
                let before = filter.save();
                assert!(matches!(filter.forecast(0), Err(Error::OutOfRange { .. })));
                let _ = filter.forecast(3);
                match filter.step([y]) {
                    Ok(Estimate { mean, covariance, .. }) => {
                        let sound = mean[0].is_finite() && covariance[0].is_finite() && covariance[0] >= T::zero();
                        assert!(sound && filter.log_likelihood().is_finite() && (y.is_finite() || y.is_nan()), "{name}");
                    }
                    Err(error) => assert_eq!((error.step(), filter.save()), (Some(filter.steps()), before), "{name}"),
                }
            }
            filter.reset();
            assert_eq!(run(&mut *filter, &series(5)), run(&mut *fresh.copy(), &series(5)), "{name}");
        });
    }
    everywhere!(check);
}

#[test]
fn a_resumed_filter_gives_the_same_bits() {
    fn check<T: Real>(Engine { name, filter: fresh, .. }: Engine<T>) {
        let series = series::<T>(40);
        for cut in [0, 1, 14, 21] {
            let (mut unbroken, mut resumed) = (fresh.copy(), fresh.copy());
            run(&mut *unbroken, &series[..cut]);
            run(&mut *resumed, &series[30..]);
            let text = serde_json::to_string(&unbroken.save()).unwrap();
            resumed.load(&serde_json::from_str(&text).unwrap()).unwrap();
            assert_eq!(resumed.forecast(2), unbroken.forecast(2), "{name}");
            assert_eq!(
                run(&mut *resumed, &series[cut..]),
                run(&mut *unbroken, &series[cut..]),
                "{name}"
            );
            assert_eq!(resumed.save(), unbroken.save(), "{name}");
        }
    }
    everywhere!(check);
}

#[test]
fn bytes_resume_with_the_same_bits_and_a_torn_write_changes_nothing() {
    fn check<T: Real>(Engine { name, filter: fresh, .. }: Engine<T>) {
        let (series, mut old, mut new) =
            (series::<T>(30), vec![0xff; 1 << 15], vec![0xff; 1 << 15]);
        let (mut unsaved, mut saved, mut resumed) = (fresh.copy(), fresh.copy(), fresh.copy());
        run(&mut *resumed, &series[..20]);
        resumed.save_bytes(&mut old).unwrap();
        assert_eq!(run(&mut *unsaved, &series[..10]), run(&mut *saved, &series[..10]));
        let Err(Error::TooLarge { needed, .. }) = saved.save_bytes(&mut new[..40]) else {
            panic!("{name}")
        };
        assert!(new[0] == 0xff && saved.save_bytes(&mut new) == Ok(needed), "{name}");

        let before = resumed.save();
        for cut in [0, 7, 48, needed / 2, needed - 9, needed - 1] {
            // Over erased flash, over an older checkpoint, and at the end of a file.
            let tails = [&vec![0xff; needed][..], &old[cut..], &[]];
            for torn in tails.map(|tail| [&new[..cut], tail].concat()) {
                let is_whole = torn == old || torn.starts_with(&new[..needed]);
                assert!(is_whole || resumed.load_bytes(&torn).is_err(), "{name} at {cut}");
            }
        }
        assert_eq!(resumed.save(), before, "{name}");
        resumed.load_bytes(&new).unwrap();
        let expected = run(&mut *unsaved, &series[10..]);
        assert_eq!(
            [saved, resumed].map(|mut own| run(&mut *own, &series[10..])),
            [expected.clone(), expected],
            "{name}"
        );
    }
    everywhere!(check);

    let mut all = engines::<f64>();
    let mut bytes = vec![0; 1 << 15];
    for n in 0..all.len() {
        all[n].filter.save_bytes(&mut bytes).unwrap();
        for (m, Engine { name, filter, .. }) in all.iter_mut().enumerate() {
            assert_eq!(filter.load_bytes(&bytes).is_ok(), m == n, "{name} from {n}");
        }
    }
}

const BYTES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/checkpoint_v2.bin");

#[test]
fn bytes_of_version_2_still_resume() {
    let [mut resumed, mut own] = [(); 2].map(|()| Noisy::default().extended_filter());
    let bytes = std::fs::read(BYTES).unwrap();
    resumed.restore_from_bytes(&bytes).unwrap();
    run(&mut own, &series(5));
    assert_near("resumed", &run(&mut resumed, &series(3)), &run(&mut own, &series(3)), 1e-6);
    let other = Noisy::new(0.5, 0.8).unwrap().extended_filter().restore_from_bytes(&bytes);
    assert!(other.unwrap_err().to_string().contains("another model"));
}

#[test]
fn a_foreign_or_damaged_checkpoint_is_refused_and_changes_nothing() {
    let mut filter = Noisy::default().particle_filter::<N>(1);
    run(&mut filter, &series(5));
    let own = filter.checkpoint();
    let text = serde_json::to_string(&own).unwrap();
    let cases = [
        (Noisy::default().kalman_filter().checkpoint(), "another kind of filter"),
        (Noisy::new(0.5, 0.8).unwrap().particle_filter::<N>(1).checkpoint(), "another model"),
        (Noisy::default().cast::<f32>().particle_filter::<N>(1).checkpoint(), "precision"),
        (filter.clone().with_threshold(0.9).unwrap().checkpoint(), "setting"),
        (serde_json::from_str(&text.replace("\"words\":[5,", "\"words\":[6,")).unwrap(), "damaged"),
    ];
    for (checkpoint, cause) in cases {
        assert!(filter.restore(&checkpoint).unwrap_err().to_string().contains(cause), "{cause}");
        assert_eq!(filter.checkpoint(), own);
    }
    let newer = serde_json::from_str::<Checkpoint>(&text.replace("\"version\":3", "\"version\":4"));
    assert!(newer.unwrap_err().to_string().contains("version is 4"));
}

/// Without a checkpoint it takes four steps and saves one; with one it restores that. It also
/// returns a number from the fifth step.
type Resumer = Box<dyn FnMut(Option<&Checkpoint>) -> (Checkpoint, f64)>;

fn resumers() -> BTreeMap<&'static str, Resumer> {
    const USUAL: [f64; 4] = [1.0, -0.5, 2.0, MISSING];
    const WILD: [f64; 4] = [1.0, -0.5, 300.0, MISSING];
    macro_rules! resumer {
        ($filter:expr, $readings:expr, $save:ident, $load:ident, |$own:ident, $y:ident| $step:expr) => {{
            let mut $own = $filter;
            Box::new(move |stored: Option<&Checkpoint>| {
                match stored {
                    Some(checkpoint) => $own.$load(checkpoint).unwrap(),
                    None => $readings.into_iter().for_each(|$y: f64| _ = $step),
                }
                let (saved, $y) = ($own.$save(), 0.5);
                (saved, $step)
            }) as Resumer
        }};
    }
    let streaming = |filter: Box<dyn Streaming<f64>>, readings: [f64; 4]| {
        resumer!(filter, readings, save, load, |filter, y| filter.step([y]).unwrap().mean[0])
    };
    let (model, chain) =
        (Noisy::default(), Dense::<f64, 2>::new(&[[0.9, 0.1], [0.2, 0.8]]).unwrap());
    let mixed = statefold::models::MixedGrowth::default().rao_blackwell_filter::<128>(1);
    let others = [
        // Training depends on the CPU's rounding, so the switching models here are fixed ones.
        (
            "switching",
            streaming(
                Box::new(crate::training::EMBEDDED.filter().fixed_lag_smoother::<2>()),
                USUAL,
            ),
        ),
        (
            "lost switching",
            streaming(Box::new(crate::switching::follower(0.0, 0.4).filter()), WILD),
        ),
        ("lost grid", streaming(Box::new(model.grid_filter::<32>().unwrap()), WILD)),
        (
            "regime grid",
            streaming(Box::new(Cycle::new().unwrap().grid_filter::<2>().unwrap()), USUAL),
        ),
        ("imm", streaming(Box::new(Cycle::new().unwrap().imm_filter()), USUAL)),
        (
            "marginalised",
            resumer!(mixed, USUAL, checkpoint, restore, |filter, y| filter.step([y]).unwrap().mean
                [0]),
        ),
        (
            "chain",
            resumer!(
                Chain::new(&[0.5, 0.5], chain).unwrap().filter(),
                [1.0, -0.5, 2.0, 0.0],
                checkpoint,
                restore,
                |filter, y| filter.step(&[y, 0.0]).unwrap()
            ),
        ),
        (
            "bank",
            resumer!(
                Bank::new(vec![model.kalman_filter(); 2]),
                USUAL,
                checkpoint,
                restore,
                |bank, y| {
                    bank.step(&[[y], [-y]], &[true; 2]).unwrap();
                    bank.outcomes()[1].unwrap().mean[0]
                }
            ),
        ),
    ];
    // `released` has checkpoints of several states.
    let is_stored = |e: &Engine<f64>| e.name != "trained switching" && !e.name.ends_with("summed");
    let engines = engines::<f64>().into_iter().filter(is_stored);
    engines.map(|e| (e.name, streaming(e.filter, USUAL))).chain(others).collect()
}

fn fixture(version: u32) -> String {
    format!("{}/tests/fixtures/checkpoints_v{version}.json", env!("CARGO_MANIFEST_DIR"))
}

/// Returns the engines that the fixture lacks.
fn resume_all(version: u32) -> Vec<&'static str> {
    let stored: BTreeMap<String, (Checkpoint, f64)> =
        serde_json::from_slice(&std::fs::read(fixture(version)).unwrap()).unwrap();
    let mut resumers = resumers();
    for (name, (checkpoint, expected)) in &stored {
        let found = resumers.remove(&**name).unwrap()(Some(checkpoint)).1;
        assert!((found - expected).abs() < 1e-5, "{name}: {found} is not {expected}");
    }
    resumers.into_keys().collect()
}

#[test]
fn checkpoints_of_version_1_still_resume() {
    assert_eq!(resume_all(1).len() + 12, resumers().len());
}

#[test]
fn checkpoints_of_version_2_resume_in_every_engine() {
    assert_eq!(resume_all(2), [""; 0]);
}

/// A fixture is never rewritten once it is released, so this keeps the entries that there are.
#[test]
#[ignore = "adds to tests/fixtures/checkpoints_v2.json"]
fn add_new_engines_to_the_checkpoints_of_version_2() {
    let text = std::fs::read_to_string(fixture(2)).unwrap_or("{}".into());
    let mut stored: BTreeMap<String, (Checkpoint, f64)> = serde_json::from_str(&text).unwrap();
    for (name, mut resumer) in resumers() {
        stored.entry(name.into()).or_insert_with(|| resumer(None));
    }
    std::fs::write(fixture(2), serde_json::to_string(&stored).unwrap() + "\n").unwrap();
    assert_eq!(resume_all(2), [""; 0]);
    if !std::fs::exists(BYTES).unwrap() {
        let (mut filter, mut bytes) = (Noisy::default().extended_filter(), [0; 512]);
        run(&mut filter, &series(5));
        let length = filter.checkpoint_into(&mut bytes).unwrap();
        std::fs::write(BYTES, &bytes[..length]).unwrap();
    }
}

/// Blocks of 1000 steps. Each opens with an outlier and a gap, and some are all calm or all missing.
fn endure<T: Real>(Engine { name, mut filter, tolerance, .. }: Engine<T>, blocks: usize) {
    let (mut kalman, mut simulator) =
        (Noisy::default().kalman_filter(), Noisy::default().simulator(3));
    let (mut found, mut expected) = (vec![], vec![]);
    for (block, t) in (0..blocks).flat_map(|block| (0..1000).map(move |t| (block, t))) {
        let y = match (block % 20, t) {
            (4..8, _) => 0.0,
            (10..14, _) | (_, 1..20) => MISSING,
            (_, 0) => 25.0,
            _ => simulator.step().unwrap().observation[0],
        };
        let (estimate, exact) = (filter.step([T::of(y)]).unwrap(), kalman.step([y]).unwrap());
        let normal = |value: T| value == T::zero() || value.abs() >= T::MIN_POSITIVE;
        assert!(normal(estimate.mean[0]) && normal(estimate.covariance[0]), "{name} is subnormal");
        if block + 3 >= blocks && t >= 100 {
            found.push(estimate);
            expected.push(exact);
        }
    }
    assert_near(name, &found, &expected, tolerance);
    // Restoring checks that the weights are still normalised.
    filter.copy().load(&filter.save()).unwrap();
}

#[test]
fn outliers_gaps_and_calm_leave_every_engine_accurate() {
    everywhere!(endure, 20);
}

#[test]
#[ignore = "takes minutes: cargo test --test suite -- --ignored"]
fn ten_million_steps_leave_every_engine_accurate() {
    everywhere!(endure, 10_000);
}
