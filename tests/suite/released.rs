//! Each release's checkpoints open, as JSON and as bytes, and go on as they did in that release.
//!
//! A checkpoint names its model by a hash, so the models and settings here must stay as they are.

use std::array::from_fn;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs;

use serde::{Deserialize, Serialize};
use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning};
use statefold::chain::{Chain, ChainFilter, Dense};
use statefold::grid::{GridChain, MaxEntropy};
use statefold::learn::{Learning, Method};
use statefold::models::{LocalLevel, Lorenz63, ManoeuvringTarget, MixedGrowth, StochVolLeverage};
use statefold::particle::{Auxiliary, Markov, Mode, PathFilter};
use statefold::prelude::*;
use statefold::running::{Gate, Gated, Late, Predict, Rewind};
use statefold::switching::SwitchingModel;
use statefold::{Bank, Bankable, Checkpoint, Error, Heap};

use self::Stage::*;
use crate::diffuse::Trend;
use crate::learning::Noisy;
use crate::models::Tracker;
use crate::running::Gauge;
use crate::support::{CHF, ERRORS, MISSING, assert_close};
use crate::switching::follower;
use crate::systems::{Cycle, Imu, Robot};
use crate::training::EMBEDDED;

/// The steps that follow a checkpoint, and the most that any stage needs in all.
const AHEAD: usize = 3;
const STEPS: usize = 200 + AHEAD;

/// When a filter is saved.
#[derive(Clone, Copy, Debug)]
enum Stage {
    Fresh,
    Diffuse,
    Ordinary,
    AfterGap,
    Settled,
    /// The readings have jumped, and a gate has refused two of the three that it may.
    Barred,
    /// The latest reading was poor, but no surprise.
    Strained,
    /// So many steps after a wild reading.
    Wild(usize),
}

impl Stage {
    fn steps(self) -> usize {
        match self {
            Fresh => 0,
            Diffuse => 1,
            Ordinary | AfterGap | Barred | Strained => 8,
            Settled => 200,
            Wild(since) => 101 + since,
        }
    }

    /// Whether a reading was so poor that a rule of recovery may leave it out.
    fn is_in_doubt(self) -> bool {
        matches!(self, Strained | Wild(_))
    }

    /// The rows before the checkpoint and after it, with the doubtful reading off by `wild`.
    fn disturb(self, rows: &[Row], wild: f64) -> Vec<Row> {
        let offset = |t| match (self, t) {
            (Ordinary, 3) | (AfterGap, 7) => MISSING,
            (Barred, 6..) => 12.0,
            (Strained, 7) | (Wild(_), 100) => wild,
            _ => 0.0,
        };
        let rows = rows[..self.steps() + AHEAD].iter().enumerate();
        rows.map(|(t, (y, u))| (y.iter().map(|y| y + offset(t)).collect(), u.clone())).collect()
    }
}

/// A step's observation and input.
type Row = (Vec<f64>, Vec<f64>);

/// What a step or a look back said. An undetermined state has no moments.
#[derive(Debug, Default, Deserialize, PartialEq, Serialize)]
struct Seen {
    moments: Vec<Option<(f64, f64)>>,
    is_sound: bool,
    effective_size: Option<f64>,
}

impl Seen {
    fn of<T: Real, const D: usize>(estimates: &[Estimate<T, D>]) -> Self {
        let moments = |e: &Estimate<T, D>| -> [_; D] {
            from_fn(|d| (e.mean[d].to_f64(), e.covariance[(d, d)].to_f64()))
        };
        let all = estimates.iter().flat_map(moments);
        Self {
            moments: all.map(|own| own.1.is_finite().then_some(own)).collect(),
            is_sound: estimates.iter().all(|e| e.health.is_sound()),
            effective_size: estimates[0].health.effective_sample_size,
        }
    }

    /// Whether means and deviations agree within `share` of a deviation, and their own `rounding`.
    fn is_near(&self, other: &Self, share: f64, rounding: f64) -> bool {
        let is_near = |pair| match pair {
            (&Some((a, u)), &Some((b, v))) => {
                let slack = (share + rounding) * f64::sqrt(v);
                f64::abs(a - b) <= slack + rounding * f64::abs(b)
                    && (f64::sqrt(u) - f64::sqrt(v)).abs() <= slack
            }
            (a, b) => a == b,
        };
        self.moments.len() == other.moments.len()
            && self.moments.iter().zip(&other.moments).all(is_near)
    }

    /// Whether each mean is in the span of the `others`, give or take their deviations.
    fn is_among(&self, others: &[&Self]) -> bool {
        self.moments.iter().enumerate().all(|(d, own)| {
            let ends = |sign: f64| {
                let moments = others.iter().filter_map(move |other| other.moments[d]);
                moments.map(move |(mean, variance)| mean + sign * ERRORS * variance.sqrt())
            };
            own.is_some_and(|(x, _)| {
                ends(-1.0).any(|low| low <= x) && ends(1.0).any(|high| x <= high)
            })
        })
    }
}

/// What a filter says without a step or a draw, so that it tests a sampler as sharply as the rest.
#[derive(Debug, Default, Deserialize, Serialize)]
struct Standing {
    /// The steps and the log-likelihood, of each filter in a bank.
    progress: Vec<(u64, f64)>,
    quantiles: Vec<Option<f64>>,
    past: Vec<Seen>,
}

#[derive(Deserialize, Serialize)]
struct Record {
    standing: Standing,
    ahead: Vec<Seen>,
    /// Its place in the file of bytes.
    bytes: std::ops::Range<usize>,
    checkpoint: Checkpoint,
}

/// A case in one release. It keeps its readings, since a simulation's draws may change.
#[derive(Deserialize, Serialize)]
struct Recording {
    rows: Vec<Row>,
    stages: BTreeMap<String, Record>,
}

trait Subject {
    fn copy(&self) -> Box<dyn Subject>;
    fn save(&mut self) -> (Checkpoint, Vec<u8>);
    fn load(&mut self, checkpoint: &Checkpoint) -> Result<(), Error>;
    fn load_bytes(&mut self, bytes: &[u8]) -> Result<(), Error>;
    fn step(&mut self, row: &Row) -> Result<Seen, Error>;
    fn standing(&mut self) -> Standing;
}

#[derive(Clone)]
struct Driven<F>(F, fn(&mut F, &Row) -> Result<Seen, Error>, fn(&mut F) -> Standing);

impl<F: Resume + 'static> Subject for Driven<F> {
    fn copy(&self) -> Box<dyn Subject> {
        Box::new(self.clone())
    }
    fn save(&mut self) -> (Checkpoint, Vec<u8>) {
        let mut bytes = vec![0; 1 << 16];
        let length = self.0.checkpoint_into(&mut bytes).unwrap();
        (self.0.checkpoint(), bytes[..length].to_vec())
    }
    fn load(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        self.0.restore(checkpoint)
    }
    fn load_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.0.restore_from_bytes(bytes)
    }
    fn step(&mut self, row: &Row) -> Result<Seen, Error> {
        self.1(&mut self.0, row)
    }
    fn standing(&mut self) -> Standing {
        self.2(&mut self.0)
    }
}

fn array<T: Real, const N: usize>(values: &[f64]) -> [T; N] {
    from_fn(|n| T::of(values[n]))
}

/// Behind `dyn`, so that an engine's step is compiled once in the suite.
#[inline(never)]
fn step<T: Real, const D: usize, const P: usize, const U: usize>(
    filter: &mut dyn Filter<T, D, P, U>,
    (y, u): &Row,
) -> Result<Seen, Error> {
    Ok(Seen::of(&[filter.step_with(array(y), array(u))?]))
}

fn standing<F, T: Real, const D: usize, const P: usize, const U: usize>(filter: &F) -> Standing
where
    F: Predict<T, D, P, U>,
{
    let quantile = |n| filter.state_quantile(n / 2, [0.213, 0.787][n % 2]).ok().map(T::to_f64);
    Standing {
        progress: vec![(filter.steps(), filter.log_likelihood())],
        quantiles: (0..2 * D).map(quantile).collect(),
        past: vec![],
    }
}

fn plain<F, T: Real, const D: usize, const P: usize, const U: usize>(filter: F) -> Box<dyn Subject>
where
    F: Predict<T, D, P, U> + Resume + 'static,
{
    Box::new(Driven(filter, |own, row| step(own, row), |own| standing(own)))
}

fn lagged<F, T: Real, const D: usize, const P: usize>(filter: F) -> Box<dyn Subject>
where
    F: Predict<T, D, P> + FixedLag<T, D> + Resume + 'static,
{
    let standing = |own: &mut F| {
        let past = (0..3).filter_map(|lag| Some(Seen::of(&[own.look_back(lag).ok()?])));
        Standing { past: past.collect(), ..standing(own) }
    };
    Box::new(Driven(filter, |own, row| step(own, row), standing))
}

/// The first component of each row belongs to the step before, so that every step uses the window.
fn late<F, const D: usize, const P: usize>(filter: F) -> Box<dyn Subject>
where
    F: Predict<f64, D, P> + Rewind + Resume + 'static,
{
    let step = |own: &mut Late<F, f64, P, 0, 3>, (y, _): &Row| {
        let part = |is_first| from_fn(|p| if (p == 0) == is_first { y[p] } else { MISSING });
        let estimate = own.step(part(false))?;
        Ok(Seen::of(&[if own.steps() > 1 { own.update_late(1, part(true))? } else { estimate }]))
    };
    Box::new(Driven(Late::new(filter).with_window::<3>(), step, |own| standing(own)))
}

/// Of two instruments, the first gets the readings and the second a calm constant.
fn bank<F: Bankable<T, 1, 1, 0> + 'static, T: Real>(filter: F) -> Box<dyn Subject> {
    let step = |bank: &mut Bank<F, T, 1, 1, 0>, (y, _): &Row| {
        bank.step(&[array(y), array(&[0.4])], &[true; 2])?;
        Ok(Seen::of(&[bank.outcomes()[0]?, bank.outcomes()[1]?]))
    };
    let standing = |bank: &mut Bank<F, T, 1, 1, 0>| {
        let progress =
            (0..2).filter_map(|n| bank.filter(n).map(|f| (f.steps(), f.log_likelihood())));
        Standing { progress: progress.collect(), ..Standing::default() }
    };
    Box::new(Driven(Bank::new(vec![filter; 2]), step, standing))
}

/// A reading is the first state's log-likelihood ratio.
fn chain<const LAG: usize>() -> Box<dyn Subject> {
    type Own<const LAG: usize> = ChainFilter<Dense<f64, 2>, LAG>;
    fn seen(p: &[f64]) -> Seen {
        Seen { moments: vec![Some((p[1], p[0] * p[1]))], is_sound: true, effective_size: None }
    }
    let step = |own: &mut Own<LAG>, (y, _): &Row| {
        own.step(&[if y[0].is_nan() { 0.0 } else { y[0] }, 0.0])?;
        own.probabilities().map(seen)
    };
    let standing = |own: &mut Own<LAG>| {
        let mut p = [0.0; 2];
        let past = (0..=LAG).filter_map(|lag| own.look_back(lag, &mut p).ok().map(|()| seen(&p)));
        let progress = vec![(own.steps(), own.log_likelihood())];
        Standing { progress, quantiles: vec![], past: past.collect() }
    };
    let chain = Chain::new(&[0.5, 0.5], Dense::new(&[[0.9, 0.1], [0.2, 0.8]]).unwrap()).unwrap();
    Box::new(Driven(chain.filter().fixed_lag_smoother::<LAG>(), step, standing))
}

struct Case {
    name: &'static str,
    fresh: Box<dyn Subject>,
    /// Only the writer uses these: a recording has its own readings.
    rows: Vec<Row>,
    stages: &'static [Stage],
    wild: f64,
    /// The number of particles or members.
    draws: f64,
    /// Relative. It is about the root of the precision, which any sound algebra keeps.
    rounding: f64,
    /// Whether the release's step had a wrong covariance, so that only its next mean is a reference.
    is_corrected: bool,
}

fn case(
    name: &'static str,
    rows: &[Row],
    stages: &'static [Stage],
    fresh: Box<dyn Subject>,
) -> Case {
    let rounding = if name.contains("f32") { 3e-4 } else { 1e-8 };
    Case {
        name,
        fresh,
        rows: rows.to_vec(),
        stages,
        wild: 60.0,
        draws: f64::INFINITY,
        rounding,
        is_corrected: false,
    }
}

impl Case {
    fn drawing(self, draws: usize) -> Self {
        Self { draws: draws as f64, ..self }
    }

    fn corrected(self) -> Self {
        Self { is_corrected: true, ..self }
    }

    fn wild(self, wild: f64) -> Self {
        Self { wild, ..self }
    }

    fn offset(&self, stage: Stage) -> f64 {
        if matches!(stage, Strained) { 14.0 } else { self.wild }
    }

    /// A filter that has taken `rows` without a break.
    fn after(&self, rows: &[Row]) -> Box<dyn Subject> {
        let mut filter = self.fresh.copy();
        rows.iter().for_each(|row| _ = filter.step(row).expect(self.name));
        filter
    }
}

macro_rules! rows {
    ($model:expr, $input:expr) => {{
        let series = $model.simulate_with(&[$input; STEPS], 1).unwrap().observations;
        series.iter().map(|y| (y.to_vec(), $input.to_vec())).collect::<Vec<Row>>()
    }};
}

/// Lorenz's flow by Euler's rule, which gives the same bits everywhere, as a catalog's hash needs.
fn orbit() -> Vec<[f64; 3]> {
    let next = |&[x, y, z]: &[f64; 3]| {
        Some([x + 0.1 * (y - x), y + 0.01 * (x * (28.0 - z) - y), z + 0.01 * (x * y - 2.67 * z)])
    };
    std::iter::successors(Some([-6.0, -8.0, 22.0]), next).step_by(5).take(2000 + STEPS).collect()
}

const USUAL: &[Stage] = &[Ordinary, Wild(1)];
const BOTH: &[Stage] = &[Ordinary, Wild(0), Wild(1)];
const EVERY: &[Stage] = &[Fresh, Ordinary, AfterGap, Strained, Wild(0), Wild(1)];

#[rustfmt::skip]
fn cases() -> Vec<Case> {
    const NONE: [f64; 0] = [];
    let (noisy, single) = (Noisy::default(), Noisy::default().cast::<f32>());
    let (gauge, trend, tracker) = (Gauge::default(), Trend::new().unwrap(), Tracker::default());
    let (slow, lorenz) = (LocalLevel::new(1.0, 1e-4, 0.0, 1.0).unwrap(), Lorenz63::default());
    let leverage = StochVolLeverage::new(-1.3, 0.99, 0.1, -0.6).unwrap();
    let (robot, imu, cycle) = (Robot::new().unwrap(), Imu::new().unwrap(), Cycle::new().unwrap());
    let (target, growth) = (ManoeuvringTarget::default(), MixedGrowth::default());
    let (ys, pairs, returns) = (rows!(noisy, NONE), rows!(gauge, NONE), rows!(leverage, NONE));
    let (levels, tracks, flow) = (rows!(slow, NONE), rows!(tracker, [0.5, 0.1]), rows!(lorenz, NONE));

    let orbit = orbit();
    let catalog = Catalog::new(&[&orbit[..2000]], Analogs::new(10)).unwrap();
    let frames: Vec<Row> = orbit[2000..].iter().map(|x| (x.to_vec(), vec![])).collect();
    let sensor = GaussianSensor::independent([0, 1, 2], 2.0).unwrap();
    let analog = |pruning| catalog.hmm(sensor, 1).with_pruning(pruning).filter().unwrap();
    let particles = noisy.particle_filter::<100>(1);
    let learning = |method| noisy.learning_filter::<100>(Learning::new(1).with_method(method)).unwrap();
    let sparse = noisy.sparse_grid::<25, { MaxEntropy::sparse(7).pairs(1) }>(MaxEntropy::sparse(7));
    let gates = || [Gate::reject(0..1, 1e-3).with_patience(3), Gate::soften(1..2, 1e-3)];
    // It watches one sensor, so that a wild reading of the other gets through.
    let half = || [Gate::reject(0..1, 1e-3).with_patience(3)];

    vec![
        case("kalman", &ys, EVERY, plain(noisy.kalman_filter())),
        case("kalman, two sensors", &pairs, &[Ordinary, Settled, Wild(1)], plain(gauge.kalman_filter())),
        case("kalman, f32", &ys, &[Ordinary, Settled, Wild(1)], plain(single.kalman_filter())),
        case("kalman, slow", &levels, &[Wild(0), Wild(2), Wild(60)], plain(slow.kalman_filter())).wild(1e3),
        case("kalman, inputs", &tracks, USUAL, plain(tracker.kalman_filter())).wild(1e3),
        case("kalman, trend", &ys, &[Fresh, Diffuse, Ordinary, Wild(1)], plain(trend.kalman_filter())).wild(1e5),
        case("kalman, lag", &pairs, &[Fresh, Ordinary, AfterGap, Settled, Wild(0), Wild(1)], lagged(gauge.kalman_filter().fixed_lag_smoother::<2>())),
        case("kalman, lag, trend", &ys, &[Diffuse, Ordinary], lagged(trend.kalman_filter().fixed_lag_smoother::<2>())),
        case("extended", &ys, BOTH, plain(noisy.extended_filter())),
        case("extended, slow", &levels, &[Wild(0), Wild(2)], plain(slow.extended_filter())).wild(1e3),
        case("extended, leverage", &returns, EVERY, plain(leverage.extended_filter())),
        case("extended, chaos", &flow, USUAL, plain(lorenz.extended_filter())),
        case("extended, angles", &rows!(robot, [0.1, 1.0, 0.2, 3.0, 4.0]), &[Ordinary], plain(robot.extended_filter())),
        case("extended, rotation", &rows!(imu, [0.01, 0.1, 0.2, 0.3]), &[Ordinary], plain(imu.extended_filter())).corrected(),
        case("unscented", &ys, BOTH, plain(noisy.unscented_filter())),
        case("unscented, leverage", &returns, BOTH, plain(leverage.unscented_filter())),
        case("unscented, lag, f32", &pairs, BOTH, lagged(gauge.cast::<f32>().unscented_filter().fixed_lag_smoother::<2>())),
        case("imm, regimes alone", &rows!(cycle, NONE), BOTH, plain(cycle.imm_filter())),
        case("imm", &rows!(target, [1.0]), EVERY, plain(target.imm_filter())).wild(1e3),
        case("ensemble", &ys, EVERY, plain(noisy.ensemble_filter::<100>(1))).drawing(100),
        case("ensemble, leverage, f32", &returns, USUAL, plain(leverage.cast::<f32>().ensemble_filter::<100>(1))).drawing(100),
        case("particle", &ys, EVERY, plain(particles.clone())).drawing(100),
        case("particle, f32", &ys, USUAL, plain(single.particle_filter::<100>(1))).drawing(100),
        case("particle, leverage", &returns, BOTH, plain(leverage.particle_filter::<50>(1))).drawing(50),
        case("guided, lag", &ys, USUAL, lagged(particles.clone().with_proposal(Auxiliary(Mode::new())).fixed_lag_smoother::<1>())).drawing(100),
        case("path", &ys, USUAL, plain(PathFilter::<_, 100, Heap>::new(Markov::new(noisy), 1))).drawing(100),
        case("rao-blackwell", &rows!(growth, NONE), USUAL, plain(growth.rao_blackwell_filter::<32>(1))).drawing(32).wild(1e3),
        case("learning", &ys, BOTH, plain(learning(Method::Sir))).drawing(100),
        case("learning, auxiliary", &ys, USUAL, plain(learning(Method::Apf))).drawing(100),
        case("grid", &ys, EVERY, plain(noisy.grid_filter::<32>().unwrap())),
        case("grid, f32", &ys, USUAL, plain(single.grid_filter::<32>().unwrap())),
        case("grid, leverage", &returns, BOTH, plain(leverage.grid_filter::<32>().unwrap())).wild(1e4),
        case("grid, regimes", &rows!(cycle, NONE), BOTH, plain(cycle.grid_filter::<2>().unwrap())),
        case("grid, sparse, lag", &ys, USUAL, lagged(sparse.unwrap().filter().fixed_lag_smoother::<1>())),
        case("chain", &ys, &[Fresh, Ordinary], chain::<0>()),
        case("chain, lag", &ys, &[Ordinary], chain::<2>()),
        case("switching", &levels, EVERY, plain(follower(0.0, 0.4).filter())),
        case("switching, f32", &levels, BOTH, plain(EMBEDDED.cast::<f32>().filter())),
        case("switching, lag", &levels, &[Ordinary, AfterGap, Wild(0)], lagged(follower(0.0, 0.4).filter().fixed_lag_smoother::<2>())),
        case("analog", &frames, BOTH, plain(analog(Pruning::Heaviest(50)))),
        case("analog, unbiased", &frames, USUAL, plain(analog(Pruning::Unbiased(50)))).drawing(50),
        case("analog ensemble", &frames, USUAL, plain(catalog.ensemble_filter::<20, 3>(sensor, 1).unwrap())).drawing(20),
        case("bank, kalman", &ys, &[Fresh, Ordinary, Settled, Wild(0), Wild(1)], bank(noisy.kalman_filter())),
        case("bank, kalman, f32", &ys, &[Ordinary, Settled, Wild(1)], bank(single.kalman_filter())),
        case("bank, grid", &ys, USUAL, bank(noisy.grid_filter::<32>().unwrap())),
        case("bank, switching, f32", &levels, BOTH, bank(follower(0.0, 0.4).cast::<f32>().filter())),
        case("gated", &pairs, &[Fresh, Ordinary, Settled, Barred], plain(Gated::new(gauge.kalman_filter(), gates()).unwrap())),
        case("gated, half", &pairs, &[Wild(0), Wild(1)], plain(Gated::new(gauge.kalman_filter(), half()).unwrap())),
        case("gated, trend", &ys, &[Diffuse], plain(Gated::new(trend.kalman_filter(), half()).unwrap())),
        case("gated, particle", &ys, &[Ordinary], plain(Gated::new(particles.clone(), half()).unwrap())).drawing(100),
        case("late", &pairs, &[Fresh, Ordinary, Settled, Wild(0), Wild(1), Wild(4)], late(gauge.kalman_filter())),
        case("late, trend", &ys, &[Diffuse], late(trend.kalman_filter())),
        case("late, extended", &ys, &[Ordinary, Wild(0), Wild(3)], late(noisy.extended_filter())),
        case("late, particle", &ys, USUAL, late(particles)).drawing(100),
        case("late, gated", &pairs, &[Ordinary, Wild(1)], late(Gated::new(gauge.kalman_filter(), half()).unwrap())),
        case("gated, late", &pairs, &[Ordinary, Barred, Wild(1)], plain(Gated::new(Late::new(gauge.kalman_filter()).with_window::<3>(), half()).unwrap())),
    ]
}

fn require(holds: bool, found: &dyn Debug, expected: &dyn Debug) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("{found:?} is not {expected:?}")) }
}

/// A restored `filter` holds the belief that was saved.
fn check_standing(
    case: &Case,
    stage: Stage,
    expected: &Standing,
    filter: &mut dyn Subject,
) -> Result<(), String> {
    let (found, rounding) = (filter.standing(), case.rounding);
    let quantiles = found.quantiles.iter().zip(&expected.quantiles).all(|pair| match pair {
        (Some(a), Some(b)) => (a - b).abs() <= rounding * (1.0 + b.abs()),
        (a, b) => a == b,
    });
    // Whether a look back leaves out a doubtful reading is up to the rule of recovery.
    let past = found.past.iter().zip(&expected.past).all(|(a, b)| a.is_near(b, 0.0, rounding));
    let past = stage.is_in_doubt() || past && found.past.len() == expected.past.len();
    require(found.progress == expected.progress && quantiles && past, &found, expected)
}

/// A restored `filter` goes on as the release did. The rule of recovery may change, so after a doubtful
/// reading it may instead go on as an unbroken filter does, with that reading or without it. While it
/// warns, it may also be on its way between those.
fn check_steps(
    case: &Case,
    stage: Stage,
    recording: &Recording,
    record: &Record,
    filter: &mut dyn Subject,
) -> Result<(), String> {
    let rows = stage.disturb(&recording.rows, case.offset(stage));
    let (before, ahead) = rows.split_at(stage.steps());
    let mut unbroken = vec![];
    if stage.is_in_doubt() {
        let spared = stage.disturb(&recording.rows, MISSING);
        unbroken = vec![case.after(before), case.after(&spared[..stage.steps()])];
    }
    let mut variance = 0.0;
    for (row, released) in ahead.iter().zip(&record.ahead) {
        let found = filter.step(row).map_err(|error| format!("a step fails: {error}"))?;
        if case.is_corrected {
            // That mean depends on the whole of the restored covariance, through the gain.
            let agree = |pair: (&Option<(f64, f64)>, &Option<(f64, f64)>)| matches!(pair, (Some(a), Some(b)) if (a.0 - b.0).abs() <= case.rounding * b.1.sqrt());
            return require(
                found.moments.iter().zip(&released.moments).all(agree),
                &found,
                released,
            );
        }
        let others: Vec<_> = unbroken.iter_mut().map(|own| own.step(row).unwrap()).collect();
        let right: Vec<_> = [released].into_iter().chain(&others).collect();
        // Each step's draws add their error to both runs.
        variance += 2.0 / released.effective_size.unwrap_or(case.draws);
        let is_near =
            |other: &&Seen| found.is_near(other, ERRORS * f64::sqrt(variance), case.rounding);
        let is_on_its_way = stage.is_in_doubt() && !found.is_sound && found.is_among(&right);
        require(right.iter().any(is_near) || is_on_its_way, &found, &right)?;
    }
    Ok(())
}

fn fixture(release: &str, extension: &str) -> String {
    format!("{}/tests/fixtures/released_{release}.{extension}", env!("CARGO_MANIFEST_DIR"))
}

fn assert_resumes(release: &str) {
    let recordings: BTreeMap<String, Recording> =
        serde_json::from_slice(&fs::read(fixture(release, "json")).unwrap()).unwrap();
    let (bytes, cases, mut faults) = (fs::read(fixture(release, "bin")).unwrap(), cases(), vec![]);
    assert!(!recordings.is_empty());
    // A case may be younger than the release, but every record needs its case.
    for (name, recording) in &recordings {
        let case = cases.iter().find(|case| case.name == name).expect(name);
        for (label, record) in &recording.stages {
            let stage = *case.stages.iter().find(|s| format!("{s:?}") == *label).expect(label);
            for form in ["JSON", "bytes"] {
                let mut filter = case.fresh.copy();
                let opened = match form {
                    "JSON" => filter.load(&record.checkpoint),
                    _ => filter.load_bytes(&bytes[record.bytes.clone()]),
                };
                let outcome = opened
                    .map_err(|error| error.to_string())
                    .and_then(|()| check_standing(case, stage, &record.standing, &mut *filter))
                    .and_then(|()| check_steps(case, stage, recording, record, &mut *filter));
                faults
                    .extend(outcome.err().map(|why| format!("{name}, {label}, as {form}: {why}")));
            }
        }
    }
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn every_checkpoint_of_7203446_resumes() {
    assert_resumes("7203446");
}

#[test]
fn the_rust_sources_of_7203446_hold_their_models() {
    const SWITCHING: SwitchingModel<f64, 1, 1, 1> = include!("../fixtures/switching_7203446.rs");
    let saved = serde_json::from_str(include_str!("../fixtures/switching_v2.json"));
    assert_eq!(SWITCHING, saved.unwrap());

    const CHAIN: GridChain<1, 16> = include!("../fixtures/grid_7203446.rs");
    let model = CHF.model();
    let (mut kept, mut own) = (CHAIN.filter(&model).unwrap(), model.grid_filter::<16>().unwrap());
    for &y in &CHF.returns()[..300] {
        assert_close(kept.step(y).unwrap().mean[0], own.step(y).unwrap().mean[0], 1e-9);
    }
}

#[test]
#[ignore = "at a release, with RELEASE set to its name, adds that release's checkpoints"]
fn add_new_release() {
    let release = std::env::var("RELEASE").unwrap();
    assert!(!fs::exists(fixture(&release, "json")).unwrap(), "a fixture is never rewritten");
    let (mut lines, mut all) = (vec![], vec![]);
    for case in cases() {
        let length = case.stages.iter().map(|stage| stage.steps() + AHEAD).max().unwrap();
        let brief = |(y, u): &Row| (y.iter().map(|y| (y * 1e3).round() / 1e3).collect(), u.clone());
        let rows = case.rows[..length].iter().map(brief).collect();
        let mut recording = Recording { rows, stages: BTreeMap::new() };
        for &stage in case.stages {
            let rows = stage.disturb(&recording.rows, case.offset(stage));
            let (before, ahead) = rows.split_at(stage.steps());
            let mut filter = case.after(before);
            let ((checkpoint, bytes), standing) = (filter.save(), filter.standing());
            let ahead = ahead.iter().map(|row| filter.step(row).expect(case.name)).collect();
            let place = all.len()..all.len() + bytes.len();
            let record = Record { standing, ahead, bytes: place, checkpoint };
            recording.stages.insert(format!("{stage:?}"), record);
            all.extend(bytes);
        }
        lines.push(format!("{:?}:{}", case.name, serde_json::to_string(&recording).unwrap()));
    }
    fs::write(fixture(&release, "json"), format!("{{\n{}\n}}\n", lines.join(",\n"))).unwrap();
    fs::write(fixture(&release, "bin"), all).unwrap();
    assert_resumes(&release);
}
