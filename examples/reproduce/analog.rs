//! Lguensat, Fablet, Ailliot and Tandeo (2016): Table 1, on the Lorenz-63 system.

use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning};
use statefold::models::Lorenz63;
use statefold::prelude::*;

use crate::report::*;

const PERIOD: usize = 40;
const VARIANCE: f64 = 2.0;

/// A path on the attractor, with the first coordinate observed every 40 steps.
fn on_attractor(steps: usize, seed: u64) -> Outcome<Path<3, 1>> {
    const SETTLING: usize = 2000;
    let path = Lorenz63::default().simulate(SETTLING + steps, seed)?;
    let seen = path.observations[SETTLING..]
        .iter()
        .enumerate()
        .map(|(t, y)| [if t % PERIOD == 0 { y[0] } else { f64::NAN }]);
    Ok(Path::new(path.states[SETTLING..].into(), seen.collect()))
}

type Method<'a> = dyn Fn(usize, &Path<3, 1>) -> Outcome<Vec<Estimate<f64, 3>>> + 'a;

fn errors(tests: &[Path<3, 1>], method: &Method<'_>) -> Outcome<Vec<f64>> {
    tests
        .iter()
        .enumerate()
        .map(|(n, path)| Ok(squared_error(&method(n, path)?, &path.states).sqrt()))
        .collect()
}

/// Prints a row, and returns its mean.
fn show(
    report: &mut Report,
    label: &str,
    paper: &str,
    errors: &[f64],
    mean: (f64, f64),
    most_median: f64,
) -> Figure {
    row(
        label,
        [
            paper.into(),
            report.within(Figure::of(errors), mean.0, mean.1),
            report.within(Figure::median(errors), 0.0, most_median),
        ],
    );
    Figure::of(errors)
}

const ANY: f64 = f64::MAX;

pub fn run(report: &mut Report) -> Outcome {
    let tests = (0..report.size(20, 8) as u64)
        .map(|n| on_attractor(1000, 1000 + n))
        .collect::<Outcome<Vec<_>>>()?;
    let sensor = GaussianSensor::independent([0], VARIANCE)?;
    heading("Table 1: RMSE over the three coordinates", ["paper", "mean", "median"]);
    let with_model = |model: Lorenz63, n: usize, path: &Path<3, 1>| {
        let seen: Vec<_> = path.observations.iter().map(|&[x]| [x, f64::NAN, f64::NAN]).collect();
        Ok(model.ensemble_filter::<100>(n as u64).smoother().smooth(&seen)?.estimates)
    };
    let blind = errors(&tests, &|n, path| with_model(Lorenz63::default(), n, path))?;
    let started = errors(&tests, &|n, path| {
        with_model(
            Lorenz63::new([10.0, 28.0, 8.0 / 3.0], 0.01, VARIANCE, path.states[0], 0.1)?,
            n,
            path,
        )
    })?;
    show(report, "ensemble, true model", "", &blind, (0.0, ANY), ANY);
    let mut best_ensemble =
        show(report, "    started near the truth", "3.7799", &started, (3.0, 4.5), ANY).value;

    for (size, paper, ensemble_paper) in
        [(10_000, "1.3183", "4.3279"), (100_000, "0.5774", "3.2788")]
    {
        let catalog =
            |seed| Ok(Catalog::new(&[on_attractor(size, seed)?.states], Analogs::new(10))?);
        let catalogs = (0..report.size(5, 2) as u64).map(catalog).collect::<Outcome<Vec<_>>>()?;
        let model = |n: usize| catalogs[n % catalogs.len()].hmm(sensor, n as u64);
        let pruned = |pruning| {
            errors(&tests, &|n, path| {
                Ok(model(n)
                    .with_pruning(pruning)
                    .filter()?
                    .smoother()
                    .smooth(&path.observations)?
                    .estimates)
            })
        };
        let small = size == 10_000;
        let pick = |for_small, for_large| if small { for_small } else { for_large };

        let ensemble = errors(&tests, &|n, path| {
            let filter =
                catalogs[n % catalogs.len()].ensemble_filter::<100, 1>(sensor, n as u64)?;
            Ok(filter.smoother().smooth(&path.observations)?.estimates)
        })?;
        let figure = show(
            report,
            &format!("M = {size}: analog ensemble"),
            ensemble_paper,
            &ensemble,
            (pick(3.8, 3.5), pick(5.3, 5.1)),
            ANY,
        );
        best_ensemble = best_ensemble.min(figure.value);
        if small || !report.quick {
            show(
                report,
                "    HMM, exact",
                "",
                &pruned(Pruning::None)?,
                (pick(1.4, 0.8), pick(2.7, 2.0).min(best_ensemble)),
                ANY,
            );
        }
        show(
            report,
            "    HMM, heaviest 1000",
            paper,
            &pruned(Pruning::Heaviest(1000))?,
            (0.0, ANY),
            pick(3.0, ANY),
        );
        show(
            report,
            "    HMM, unbiased 1000",
            "",
            &pruned(Pruning::Unbiased(1000))?,
            (0.0, pick(2.8, ANY).min(best_ensemble)),
            pick(ANY, 1.8),
        );

        let mut averages = vec![];
        for n in 0..report.size(10, 3) {
            let path = on_attractor(10_000, 2000 + n as u64)?;
            let estimates = model(n)
                .with_restart_when_lost()
                .filter()?
                .smoother()
                .smooth(&path.observations)?
                .estimates;
            averages.push(mean(
                (0..estimates.len())
                    .map(|t| squared_error(&estimates[t..=t], &path.states[t..=t]).sqrt()),
            ));
            if n == 0 && !small {
                let truth = path.states[..2000].iter().map(|x| (x[0], x[2])).collect();
                let found = estimates[..2000].iter().map(|e| (e.mean[0], e.mean[2])).collect();
                let lines = [("truth".into(), truth), ("analog smoother".into(), found)];
                report.plot(
                    "attractor",
                    "Lorenz-63 from noisy x, seen every 40 steps",
                    [("x", false), ("z", false)],
                    &lines,
                )?;
            }
        }
        show(
            report,
            "    10000 steps, time-averaged",
            paper,
            &averages,
            (0.0, pick(1.35, 0.75)),
            ANY,
        );
    }
    crate::walking::run(report)
}
