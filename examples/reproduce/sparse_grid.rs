//! Gorynin, Monfrini and Pieczynski, "Fast filtering with new sparse transition Markov chains".

use statefold::chain::Sparse;
use statefold::grid::{Discretiser, Grid, MaxEntropy, Rouwenhorst, RowMatching, Whitening};
use statefold::models::{StochVol, WishartVol, s_divergence};
use statefold::nalgebra::Matrix2;
use statefold::prelude::*;
use statefold::{Error, Heap};

use crate::report::*;
use crate::switching::{OPTIMAL_FILTER, optimum, volatility};

/// Room for every chain in the tables.
type Roomy = Sparse<f64, 101, 2048, Heap>;

const LEVELS: [usize; 5] = [2, 3, 4, 5, 6];

pub fn run(report: &mut Report) -> Outcome {
    sizes(report)?;
    two_assets(report)?;
    one_asset(report)?;
    crate::dimensions::run(report)
}

fn sizes(report: &mut Report) -> Outcome {
    heading("Grid sizes for two states", LEVELS.map(|level| format!("C = {level}")));
    row("pairs: paper", [16, 41, 123, 385, 953]);
    let rules = LEVELS.map(MaxEntropy::sparse);
    let mut exactly = |found: usize, known| report.require(found, found == known);
    row(
        "pairs",
        rules.iter().zip([9, 41, 137, 385, 953]).map(|(rule, n)| exactly(rule.pairs(2), n)),
    );
    row("nodes", rules.iter().zip([5, 13, 29, 57, 101]).map(|(rule, n)| exactly(rule.nodes(2), n)));

    let mut moves = vec![];
    volatility(0.9)?.grid_in::<Roomy>(rules[3])?.for_each_move(|i, j, p| moves.push((i, j, p)));
    let shares = (0..2000).fold([1.0 / 13.0; 13], |before, _| {
        let mut after = [0.0; 13];
        moves.iter().for_each(|&(i, j, p)| after[j] += before[i] * p);
        after
    });
    let weights: Vec<_> = moves.iter().map(|&(i, _, p)| shares[i] * p).collect();
    let entropy: f64 = weights.iter().map(|weight| -weight * weight.ln()).sum();
    heading("One state, C = 5, phi = 0.9", ["pairs", "at the origin", "entropy"]);
    let figures =
        [(moves.len() as f64, 57.0, 0), (weights[0], 0.11751092, 8), (entropy, 2.85288202, 8)];
    row(
        "measured",
        figures.map(|(found, known, digits)| {
            report.require(format!("{found:.digits$}"), (found - known).abs() < 1e-7)
        }),
    );
    Ok(())
}

fn two_assets(report: &mut Report) -> Outcome {
    let (floor, shocks) = ([[5e-4, 0.0], [0.0, 5e-4]], [[2e-5, 1e-5], [1e-5, 2e-5]]);
    let printed = WishartVol::new(floor, [[0.8, 0.2], [0.2, 0.8]], shocks, shocks)?
        .grid_in::<Roomy>(MaxEntropy::sparse(5));
    let verdict = report
        .require("is refused as not stationary", matches!(printed, Err(Error::NotStationary)));
    println!("\nThe paper's Table 2 {verdict}. Below, its 0.2 becomes 0.18.");

    let model = WishartVol::stationary(floor, [[0.8, 0.18], [0.18, 0.8]], shocks)?;
    let paths = paths(&model, report.size(100, 16), 1000)?;
    let score = |filter: &mut dyn Filter<f64, 2, 2>| -> Outcome<Figure> {
        let mut runs = vec![];
        for path in &paths {
            let mut sum = 0.0;
            for (estimate, &x) in filtered(filter, &path.observations)?.iter().zip(&path.states) {
                let expected: Matrix2<f64> =
                    model.covariance(estimate.mean.into()) + estimate.covariance;
                sum += s_divergence(&model.covariance(x), &expected)?;
            }
            runs.push(sum / path.states.len() as f64);
        }
        Ok(Figure::of(&runs))
    };

    heading(
        "Mean S-divergence (* infeasible, solved with a ridge of 0.1)",
        LEVELS.map(|level| format!("C = {level}")),
    );
    row("paper, on its own model", [0.042, 0.033, 0.030, 0.029, 0.029]);
    let (sparse, full): (fn(_) -> _, fn(_) -> _) = (MaxEntropy::sparse, MaxEntropy::full);
    let rows: [(_, _, _, &[f64]); 5] = [
        ("sparse, only scaled", sparse, Whitening::ScaleOnly, &[0.0566, 0.0479]),
        ("sparse, Cholesky", sparse, Whitening::Cholesky, &[0.0280, 0.0286]),
        ("sparse, principal axes", sparse, Whitening::PrincipalAxes, &[0.0304, 0.0293]),
        (
            "full, only scaled",
            full,
            Whitening::ScaleOnly,
            &[0.0572, 0.0373, 0.0339, 0.0309, 0.0288],
        ),
        ("full, Cholesky", full, Whitening::Cholesky, &[0.0352, 0.0325, 0.0298, 0.0281]),
    ];
    for (label, rule, whitening, feasible) in rows {
        let mut cells = vec![];
        for (n, level) in LEVELS.into_iter().enumerate() {
            let grid =
                model.grid_in::<Roomy>(rule(level).with_whitening(whitening).with_ridge(0.1))?;
            let (figure, eased) = (score(&mut grid.filter())?, grid.moment_residual() > 1e-9);
            cells.push(match (n + feasible.len()).checked_sub(LEVELS.len()).map(|n| feasible[n]) {
                Some(known) if !eased => {
                    let whitened_sparse =
                        label.starts_with("sparse") && whitening != Whitening::ScaleOnly;
                    report.within(
                        figure,
                        0.94 * known,
                        (1.06 * known).min(if whitened_sparse { 0.032 } else { 1.0 }),
                    )
                }
                known => report.require(format!("{figure}*"), eased && known.is_none()),
            });
        }
        row(label, cells);
    }

    heading("Mean S-divergence of other filters", ["50", "250", "1000", "10000"]);
    let mut figures = vec![
        score(&mut model.heap_particle_filter::<50>(1))?,
        score(&mut model.heap_particle_filter::<250>(1))?,
        score(&mut model.heap_particle_filter::<1000>(1))?,
    ];
    if !report.quick {
        figures.push(score(&mut model.heap_particle_filter::<10_000>(1))?);
    }
    let known = [0.0266, 0.0259, 0.0258, 0.0257];
    row(
        "particles",
        figures
            .into_iter()
            .zip(known)
            .map(|(figure, known)| report.near(figure, known, 0.06 * known)),
    );
    for slow in [9, 15] {
        let grid = model.grid_in::<Roomy>(Rouwenhorst::new().with_shape(&[slow, 3]))?;
        row(
            &format!("Rouwenhorst, {slow} x 3"),
            [report.within(score(&mut grid.filter())?, 0.0, 0.0275)],
        );
    }
    Ok(())
}

type Builder = Box<dyn Fn(&StochVol) -> Result<Grid<StochVol, Roomy>, Error>>;

fn builder(discretiser: impl Discretiser<StochVol> + Clone + 'static) -> Builder {
    Box::new(move |model| model.grid_in(discretiser.clone()))
}

fn one_asset(report: &mut Report) -> Outcome {
    let persistences = [0.5, 0.8, 0.9, 0.99];
    let mut columns = vec![];
    for phi in persistences {
        let model = volatility(phi)?;
        let paths = paths(&model, report.size(200, 40), 1000)?;
        columns.push((filter_errors(&mut optimum(&model)?.filter(), &paths)?, model, paths));
    }
    heading(
        "One asset: the filter's mean squared error",
        persistences.map(|phi| format!("phi = {phi}")),
    );
    let optima = columns.iter().zip(OPTIMAL_FILTER.0.into_iter().rev());
    row(
        "optimum (dense grid)",
        optima.map(|(c, known)| report.near(Figure::of(&c.0), known, OPTIMAL_FILTER.1)),
    );

    /// What a row is held to.
    enum Target {
        Known([f64; 4]),
        Optimum,
    }
    let sparse = |level| builder(MaxEntropy::sparse(level));
    let rows = [
        ("sparse, C = 3", sparse(3), Target::Known([0.738, 0.680, 0.620, 0.451])),
        ("sparse, C = 4", sparse(4), Target::Known([0.708, 0.602, 0.561, 0.451])),
        ("sparse, C = 5", sparse(5), Target::Known([0.704, 0.579, 0.485, 0.290])),
        ("sparse, C = 6", sparse(6), Target::Known([0.702, 0.577, 0.483, 0.392])),
        ("sparse, C = 10", sparse(10), Target::Known([0.702, 0.577, 0.483, 0.227])),
        ("full, C = 7", builder(MaxEntropy::full(7)), Target::Known([0.700, 0.568, 0.464, 0.209])),
        (
            "Rouwenhorst, 7",
            builder(Rouwenhorst::new().with_shape(&[7])),
            Target::Known([0.701, 0.569, 0.464, 0.186]),
        ),
        ("Rouwenhorst, 13", builder(Rouwenhorst::new().with_shape(&[13])), Target::Optimum),
        ("row matching, 13", builder(RowMatching::new().with_shape(&[13])), Target::Optimum),
    ];
    for (label, build, target) in rows {
        let mut cells = vec![];
        for (n, (optimal, model, paths)) in columns.iter().enumerate() {
            let figure = Figure::of(&filter_errors(&mut build(model)?.filter(), paths)?);
            cells.push(match target {
                Target::Known(known) => {
                    report.near(figure, known[n], if n == 3 { 0.035 } else { 0.015 })
                }
                Target::Optimum => report
                    .require(figure, (figure.value - Figure::of(optimal).value).abs() <= 0.002),
            });
        }
        row(label, cells);
    }
    Ok(())
}
