//! Gorynin, Derrode, Monfrini and Pieczynski (2015): Table 1, and models beyond it.

use statefold::Heap;
use statefold::chain::Dense;
use statefold::grid::{EvenGrid, Grid};
use statefold::model::LinearModel;
use statefold::models::StochVol;
use statefold::nalgebra::{Matrix2, Vector2};
use statefold::prelude::*;
use statefold::switching::{Start, Training, TrainingMethod};

use crate::report::*;

pub const PERSISTENCES: [f64; 4] = [0.99, 0.9, 0.8, 0.5];

/// The optimal filter's mean squared error at each of them, and how near a run must come.
pub const OPTIMAL_FILTER: ([f64; 4], f64) = ([0.1814, 0.4623, 0.5681, 0.7002], 0.012);

/// The papers' model, with μ = β = 0.5 and unit variance. β only shifts the state.
pub fn volatility(phi: f64) -> Outcome<StochVol> {
    Ok(StochVol::new(0.5 + 0.25f64.ln(), phi, (1.0 - phi * phi).sqrt())?)
}

/// A grid so fine that its results are exact to about 10⁻⁸.
pub fn optimum(model: &StochVol) -> Outcome<Grid<StochVol, Dense<f64, 141, Heap>>> {
    let reach = 7.0 * model.sigma() / (1.0 - model.phi().powi(2)).sqrt();
    Ok(model.grid_in(EvenGrid::over(&[(model.mu() - reach, model.mu() + reach)]))?)
}

pub fn run(report: &mut Report) -> Outcome {
    table_one(report)?;
    other_models(report)?;
    dollar()
}

struct Column {
    model: StochVol,
    paths: Vec<Path<1, 1>>,
    optimal: Vec<f64>,
}

fn table_one(report: &mut Report) -> Outcome {
    let column = |phi| -> Outcome<_> {
        let model = volatility(phi)?;
        let paths = paths(&model, report.size(200, 60), 1000)?;
        Ok(Column {
            optimal: smoother_errors(&optimum(&model)?.filter().smoother(), &paths)?,
            model,
            paths,
        })
    };
    let columns = PERSISTENCES.into_iter().map(column).collect::<Outcome<Vec<_>>>()?;
    heading(
        "Table 1: the smoother's mean squared error",
        PERSISTENCES.map(|phi| format!("phi = {phi}")),
    );
    row("paper: particles, lag 5", [0.12, 0.33, 0.46, 0.66]);
    let optima = columns.iter().zip([0.1035, 0.3342, 0.4609, 0.6597]);
    row(
        "optimum (dense grid)",
        optima.map(|(c, known)| report.near(Figure::of(&c.optimal), known, 0.012)),
    );
    let mut cells = vec![];
    for (Column { model, paths, .. }, known) in columns.iter().zip(OPTIMAL_FILTER.0) {
        let errors = filter_errors(&mut optimum(model)?.filter(), paths)?;
        cells.push(report.near(Figure::of(&errors), known, OPTIMAL_FILTER.1));
    }
    row("the optimal filter's", cells);
    regimes::<2>(report, &columns, [0.39, 0.48, 0.56, 0.70], 0.05, [1.0; 4])?;
    regimes::<3>(report, &columns, [0.23, 0.39, 0.50, 0.67], 0.025, [1.0; 4])?;
    regimes::<5>(report, &columns, [0.14, 0.35, 0.47, 0.66], 0.02, [0.055, 0.024, 0.014, 0.007])?;
    regimes::<7>(report, &columns, [0.13, 0.34, 0.47, 0.66], 0.02, [0.028, 0.014, 0.008, 0.005])
}

fn regimes<const K: usize>(
    report: &mut Report,
    columns: &[Column],
    paper: [f64; 4],
    first_tolerance: f64,
    most_excess: [f64; 4],
) -> Outcome {
    let (mut cells, mut excesses) = (vec![], vec![]);
    for (n, Column { model, paths, optimal }) in columns.iter().enumerate() {
        let mut errors = vec![];
        for (seed, paths) in paths.chunks(paths.len() / report.size(4, 1)).enumerate() {
            let training =
                Training::new(seed as u64).with_start(Start::States).with_lagged_terms(true);
            let training = training.with_iterations(report.size(100, 20)).with_tolerance(0.0);
            errors.extend(smoother_errors(
                &model.fit_switching_with::<K>(training)?.model.filter().smoother(),
                paths,
            )?);
        }
        cells.push(report.near(
            Figure::of(&errors),
            paper[n],
            if n == 0 { first_tolerance } else { 0.02 },
        ));
        excesses.push(report.within(Figure::excess(&errors, optimal), 0.0, most_excess[n]));
    }
    row(&format!("K = {K}: paper"), paper);
    row("       measured", cells);
    row("       above the optimum", excesses);
    Ok(())
}

model! {
    /// Two returns, with correlated shocks to their log-variances.
    struct TwoAssets {
        state x[2];
        obs y[2];
        init { x ~ MvNormal([0; 2], [[1, 0.7], [0.7, 1]]); }
        step { next(x) ~ MvNormal(0.95 * x, 0.0975 * [[1, 0.7], [0.7, 1]]); }
        observe { y ~ Normal(0, exp(x / 2)); }
    }
}

fn em(seed: u64) -> Training<'static> {
    Training::new(seed).with_method(TrainingMethod::Em)
}

fn other_models(report: &mut Report) -> Outcome {
    heading(
        "EM's defaults: the filter's mean squared error above a reference's",
        ["reference", "K = 1", "K = 3", "K = 7", "K = 12"],
    );
    let assets = TwoAssets::new()?;
    excess(
        report,
        "two assets; 8192 particles",
        &assets,
        &mut assets.heap_particle_filter::<8192>(1),
    )?;
    let linear = LinearModel::new(
        (Vector2::zeros(), Matrix2::identity()),
        (Matrix2::new(0.9, 0.2, -0.1, 0.8), Matrix2::new(0.2, 0.05, 0.05, 0.3)),
        (Matrix2::new(1.0, 0.0, 0.5, 1.0), Matrix2::identity()),
    )?;
    excess(report, "linear-Gaussian; Kalman", &linear, &mut linear.kalman_filter())
}

fn excess<M>(
    report: &Report,
    label: &str,
    model: &M,
    reference: &mut dyn Filter<f64, 2, 2>,
) -> Outcome
where
    M: Simulate<Real = f64, State = [f64; 2], Observation = [f64; 2], Input = [f64; 0]>,
{
    let (paths, training) =
        (paths(model, report.size(50, 8), 1000)?, model.simulate(report.size(20_000, 5000), 1)?);
    let best = filter_errors(reference, &paths)?;
    let errors = [
        filter_errors(&mut training.fit_switching_with::<1>(em(1))?.model.filter(), &paths)?,
        filter_errors(&mut training.fit_switching_with::<3>(em(1))?.model.filter(), &paths)?,
        filter_errors(&mut training.fit_switching_with::<7>(em(1))?.model.filter(), &paths)?,
        filter_errors(&mut training.fit_switching_with::<12>(em(1))?.model.filter(), &paths)?,
    ];
    row(label, [Figure::of(&best)].into_iter().chain(errors.map(|e| Figure::excess(&e, &best))));
    Ok(())
}

fn dollar() -> Outcome {
    fn gaps<const K: usize>() -> Outcome {
        let model = StochVol::new(-1.3, 0.99, 0.1)?;
        let (exact, switching) = (optimum(&model)?, model.fit_switching_with::<K>(em(7))?.model);
        let returns = crate::dollar();
        let gaps = [
            gap(
                &filtered(&mut switching.filter(), &returns)?,
                &filtered(&mut exact.filter(), &returns)?,
            ),
            gap(
                &switching.filter().smoother().smooth(&returns)?.estimates,
                &exact.filter().smoother().smooth(&returns)?.estimates,
            ),
        ];
        row(&format!("K = {K}"), gaps.map(|gap| format!("{gap:.3}")));
        Ok(())
    }
    heading("EUR/USD: RMS gap to the exact means", ["filter", "smoother"]);
    gaps::<5>().and(gaps::<7>()).and(gaps::<12>())
}
