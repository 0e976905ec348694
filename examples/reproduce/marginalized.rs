//! Nordh: MHIPS on a double integrator and on a fifth-order mixed model.

use statefold::dist::NoNoise;
use statefold::model::{Model, Step};
use statefold::models::{DoubleIntegrator, MixedGrowth};
use statefold::particle::{Backward, History, Marginalised, PathFilter, PathModel, Resampler};
use statefold::prelude::*;

use crate::degenerate::Degenerate;
use crate::report::*;

const PATHS: usize = 10;
const THRESHOLD: f64 = 0.67;

/// The errors of two quantities, for each run.
type Errors = [Vec<f64>; 2];
type Quantities<const D: usize> = fn([f64; D]) -> [f64; 2];

fn record<const D: usize>(
    errors: &mut Errors,
    of: Quantities<D>,
    means: &[Estimate<f64, D>],
    truth: &[[f64; D]],
) {
    for k in 0..2 {
        let squares =
            means.iter().zip(truth).map(|(e, &x)| (of(e.mean.into())[k] - of(x)[k]).powi(2));
        errors[k].push(mean(squares).sqrt());
    }
}

/// One smoother's results over all runs.
#[derive(Default)]
struct Results {
    ffbsi: Errors,
    /// After each of these numbers of sweeps, from ancestral paths.
    mhips: Vec<(usize, Errors)>,
    acceptance: Vec<f64>,
}

impl Results {
    fn add<K, const D: usize>(
        &mut self,
        history: &History<K>,
        sweeps: &[usize],
        of: Quantities<D>,
        truth: &[[f64; D]],
    ) -> Outcome
    where
        K: PathModel<Model: Model<Real = f64, State = [f64; D]>>,
    {
        let seed = self.acceptance.len() as u64;
        record(
            &mut self.ffbsi,
            of,
            &history.sample(Backward::Exact, PATHS, seed)?.trajectories()?.estimates,
            truth,
        );
        let mut paths = history.sample(Backward::Ancestral, PATHS, seed)?;
        for (n, &total) in sweeps.iter().enumerate() {
            self.mhips.extend((n == self.mhips.len()).then(|| (total, Errors::default())));
            paths.improve(total - paths.sweep_acceptance().len());
            record(&mut self.mhips[n].1, of, &paths.trajectories()?.estimates, truth);
        }
        self.acceptance.push(mean(paths.sweep_acceptance().iter().copied()));
        Ok(())
    }

    fn after(&self, sweeps: usize) -> &Errors {
        &self.mhips.iter().find(|(total, _)| *total == sweeps).expect("a count that was recorded").1
    }

    /// Two lines: MHIPS against sweeps, and the level of FFBSi.
    fn lines(&self, name: &str, k: usize, summary: fn(&[f64]) -> Figure) -> [crate::plot::Line; 2] {
        let curve: Vec<_> = self
            .mhips
            .iter()
            .map(|(sweeps, errors)| (*sweeps as f64, summary(&errors[k]).value))
            .collect();
        let level =
            [curve[0].0, curve[curve.len() - 1].0].map(|x| (x, summary(&self.ffbsi[k]).value));
        [(format!("{name}: MHIPS"), curve), (format!("{name}: FFBSi"), level.into())]
    }
}

pub fn run(report: &mut Report) -> Outcome {
    integrator(report)?;
    fifth_order(report)
}

fn integrator(report: &mut Report) -> Outcome {
    let (model, both): (_, Quantities<2>) = (DoubleIntegrator::default(), |x| x);
    let (mut short, mut long, mut exact) =
        (Results::default(), Results::default(), Errors::default());
    let mut degenerate = Results::default();
    for (run, path) in paths(&model, report.size(10_000, 600), 100)?.iter().enumerate() {
        let filter =
            PathFilter::<_, 50>::new(model, run as u64).with_resampler(Resampler::Multinomial);
        let history = filter.with_threshold(THRESHOLD)?.record(&path.observations)?;
        short.add(&history, &(0..=20).collect::<Vec<_>>(), both, &path.states)?;
        let filter = PathFilter::<_, 50>::new(Degenerate(model), run as u64)
            .with_resampler(Resampler::Multinomial);
        let rigid = filter.with_threshold(THRESHOLD)?.record(&path.observations)?;
        degenerate.add(&rigid, &[0, 9], both, &path.states)?;
        if run < report.size(1000, 40) {
            long.add(&history, &[100, 1000], both, &path.states)?;
        }
        record(
            &mut exact,
            both,
            &model.kalman_filter().smoother().smooth(&path.observations)?.estimates,
            &path.states,
        );
    }
    heading("Double integrator: RMSE (the paper gives only curves)", ["position", "velocity"]);
    let limit = [0.616, 0.559].map(|exact| exact * (1.0 + 1.0 / PATHS as f64).sqrt());
    let (mean, median): (fn(&_) -> _, fn(&_) -> _) = (Figure::of, Figure::median);
    let rows = [
        ("exact (RTS), mean", mean, &exact, [0.616, 0.559], [0.01; 2]),
        ("ancestral paths, median", median, short.after(0), [1.143, 0.886], [0.06, 0.02]),
        ("degenerate MHIPS, median", median, degenerate.after(9), [1.143, 0.886], [0.06, 0.02]),
        ("FFBSi, median", median, &short.ffbsi, [1.011, 0.779], [0.06, 0.02]),
        ("MHIPS, 9 sweeps, median", median, short.after(9), [0.956, 0.812], [0.05, 0.02]),
        ("MHIPS, 100 sweeps, mean", mean, long.after(100), [0.746, 0.663], [0.025, 0.015]),
        (
            "MHIPS, 1000 sweeps, mean",
            mean,
            long.after(1000),
            limit,
            limit.map(|limit| 0.03 * limit),
        ),
    ];
    for (label, summary, errors, known, tolerance) in rows {
        row(label, [0, 1].map(|k| report.near(summary(&errors[k]), known[k], tolerance[k])));
    }
    // Only the last velocity can move, and no position depends on that.
    let moved = [0, 1].map(|k| {
        let runs = degenerate.after(0)[k].iter().zip(&degenerate.after(9)[k]);
        runs.filter(|(before, after)| before != after).count()
    });
    let expected = [0, degenerate.acceptance.len()];
    row(
        "runs that degenerate MHIPS moves",
        [0, 1].map(|k| report.require(moved[k], moved[k] == expected[k])),
    );
    let passing = [(0, 2, 5), (1, 8, 14)].map(|(k, first, last)| {
        let lead = |sweeps: usize| Figure::excess(&short.after(sweeps)[k], &short.ffbsi[k]);
        let sweeps = (0..=20).find(|&n| lead(n).value < 0.0).unwrap_or(21);
        // The crossing has no standard error, but the gaps on either side of its range do.
        let is_behind = (0..first).all(|n| report.holds(lead(n), 0.0, f64::MAX));
        let has_passed = (first..=last).any(|n| report.holds(lead(n), f64::MIN, 0.0));
        report.require(sweeps, is_behind && has_passed)
    });

    row("sweeps to pass FFBSi (paper: 9)", passing);
    row("acceptance", [report.near(Figure::of(&long.acceptance), 0.16, 0.01)]);
    let lines = [short.lines("position", 0, mean), short.lines("velocity", 1, mean)].concat();
    report.plot(
        "integrator",
        "Double integrator",
        [("sweeps", false), ("mean RMSE", false)],
        &lines,
    )
}

/// The smoothed state given the true nonlinear path: the least error that the gain can have.
fn given_the_path(model: &MixedGrowth, path: &Path<5, 1>) -> Outcome<Vec<Estimate<f64, 5>>> {
    let steps = (0..)
        .zip(&path.observations)
        .map(|(t, &y)| Step::new(model, t, y, []))
        .collect::<Result<Vec<_>, _>>()?;
    let (paths, mut forwards, mut backward) = (Marginalised::new(*model), vec![], None);
    for (t, step) in steps.iter().enumerate() {
        let prediction = paths.predict::<f64>(
            step,
            steps.get(t.wrapping_sub(1)).zip(forwards.last()),
            &mut NoNoise,
        );
        forwards.push(paths.update(step, &prediction, &[path.states[t][0]]).0);
    }
    let mut estimates = vec![Estimate::default(); steps.len()];
    for t in (0..steps.len()).rev() {
        let future = steps.get(t + 1).zip(backward.as_ref());
        estimates[t].mean = paths.moments::<f64>(&forwards[t], future).0.into();
        backward = Some(paths.retreat(&steps[t], &forwards[t], future, &mut NoNoise));
    }
    Ok(estimates)
}

fn fifth_order(report: &mut Report) -> Outcome {
    const SWEEPS: [usize; 9] = [0, 2, 5, 10, 20, 30, 50, 75, 100];
    let (model, both): (_, Quantities<5>) =
        (MixedGrowth::default(), |x| [x[0], 0.04 * x[2] + 0.044 * x[3] + 0.008 * x[4]]);
    let ([mut a, mut b, mut c], [mut floor, mut plain, mut marginal]): ([Results; 3], [Errors; 3]) =
        Default::default();
    for (run, path) in (0..).zip(paths(&model, report.size(1000, 24), 100)?) {
        let (observations, truth) = (&path.observations, &path.states);
        record(&mut floor, both, &given_the_path(&model, &path)?, truth);
        let mut filter = model
            .particle_filter::<100>(run)
            .with_resampler(Resampler::Multinomial)
            .with_threshold(THRESHOLD)?;
        record(&mut plain, both, &filtered(&mut filter, observations)?, truth);
        a.add(&filter.record(observations)?, &SWEEPS, both, truth)?;
        let mut filter = model
            .rao_blackwell_filter::<100>(run)
            .with_resampler(Resampler::Multinomial)
            .with_threshold(THRESHOLD)?;
        record(&mut marginal, both, &filtered(&mut filter, observations)?, truth);
        let history = filter.record(observations)?;
        c.add(&history, &SWEEPS, both, truth)?;
        b.add(&history.partly_marginalised(), &SWEEPS, both, truth)?;
    }
    heading(
        "Fifth-order model: median RMSE. A samples all, B marginalises in the filter, C throughout",
        ["xi", "theta"],
    );
    row(
        "given the true xi, mean",
        [String::new(), report.near(Figure::of(&floor[1]), 0.134, 0.005)],
    );
    let (wide, narrow) = ([0.03, 0.07], [0.02, 0.04]);
    let rows = [
        ("five-state filter", &plain, [0.500, 0.977], [0.08, 0.06]),
        ("Rao-Blackwellised filter", &marginal, [0.471, 0.878], [0.07, 0.05]),
        ("A: FFBSi", &a.ffbsi, [0.253, 0.808], wide),
        ("A: MHIPS, 100 sweeps", a.after(100), [0.242, 0.807], wide),
        ("marginalised ancestral paths", c.after(0), [0.219, 0.661], narrow),
        ("B: FFBSi", &b.ffbsi, [0.188, 0.587], narrow),
        ("B: MHIPS, 10 sweeps", b.after(10), [0.207, 0.627], narrow),
        ("B: MHIPS, 100 sweeps", b.after(100), [0.190, 0.575], narrow),
        ("C: FFBSi", &c.ffbsi, [0.185, 0.575], narrow),
        ("C: MHIPS, 10 sweeps", c.after(10), [0.199, 0.590], narrow),
        ("C: MHIPS, 100 sweeps", c.after(100), [0.183, 0.544], narrow),
    ];
    for (label, errors, known, tolerance) in rows {
        row(label, [0, 1].map(|k| report.near(Figure::median(&errors[k]), known[k], tolerance[k])));
    }
    heading("Moves", ["A", "B", "C"]);
    row(
        "acceptance",
        [(&a, 0.099), (&b, 0.506), (&c, 0.564)]
            .map(|(r, known)| report.near(Figure::of(&r.acceptance), known, 0.01)),
    );
    heading("Paired differences in theta's RMSE", ["mean"]);
    let claims = [
        ("FFBSi: B - A", &b.ffbsi, &a.ffbsi, 0.0),
        ("FFBSi: C - B", &c.ffbsi, &b.ffbsi, 0.005),
        ("10 sweeps: C - B", c.after(10), b.after(10), -0.02),
        ("C: 100 sweeps - FFBSi", c.after(100), &c.ffbsi, 0.0),
    ];
    for (label, better, worse, most) in claims {
        row(label, [report.within(Figure::excess(&better[1], &worse[1]), f64::MIN, most)]);
    }
    for (k, name) in ["xi", "theta"].into_iter().enumerate() {
        let lines = [("A", &a), ("B", &b), ("C", &c)]
            .map(|(label, results)| results.lines(label, k, Figure::median))
            .concat();
        report.plot(
            &format!("mixed-{name}"),
            &format!("Fifth-order model: {name}"),
            [("sweeps", false), ("median RMSE", false)],
            &lines,
        )?;
    }
    Ok(())
}
