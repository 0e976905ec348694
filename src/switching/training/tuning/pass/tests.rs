//! The pass back, against differences of the loss as plain doubles give it, one lane at a time.

use super::*;

/// Each regime at each step of a lane: its probability, its prior, and its mean of the state.
struct Filtered {
    steps: Vec<Vec<(f64, f64, Vec<f64>)>>,
    log_likelihood: f64,
}

fn total(count: usize, term: impl Fn(usize) -> f64) -> f64 {
    (0..count).map(term).sum()
}

/// The features take their centres from `given`, as the pass back supposes.
fn filter(parameters: &Parameters, plain: &[f64], given: &[f64], rows: &[Vec<f64>]) -> Filtered {
    let shape @ Shape { regimes, states, observations, features, .. } = parameters.shape;
    let mut filtered = Filtered { steps: vec![], log_likelihood: 0.0 };
    for (t, row) in rows.iter().enumerate() {
        let (old, y) = ((row[0] == 1.0).then(|| &filtered.steps[t - 1]), &row[1 + states..]);
        let before = |i: usize| old.map_or(parameters.shares[i].into(), |old| old[i].0);
        let level = |i: usize, d: usize| plain[i * shape.row + shape.level + d];
        let offset = |i: usize, d: usize| old.map_or(0.0, |old| old[i].2[d] - level(i, d));
        let regime = |j: usize| {
            let (own, from) = (&plain[j * shape.row..], |i| before(i) * plain[shape.of_move(i, j)]);
            let prior = total(regimes, from);
            let log_density = total(observations, |p| {
                let whitener = &own[shape.whitener + p * observations..];
                let z = total(p + 1, |q| whitener[q] * (y[q] - own[shape.centre + q]));
                whitener[p].ln() - z * z / 2.0
            });
            let feature = |n: usize| {
                let p = n % observations;
                let surprise = y[p] - given[j * shape.row + shape.centre + p];
                match n / observations {
                    0 => surprise,
                    1 => surprise.abs() - f64::from(parameters.usual[j * observations + p]),
                    _ => old.map_or(0.0, |_| rows[t - 1][1 + states + p]),
                }
            };
            let mixed = |b| total(regimes, |i| from(i) * offset(i, b)) / prior;
            let mean = |a: usize| {
                level(j, a)
                    + own[shape.drift + a]
                    + total(states, |b| own[shape.matrix + a * states + b] * mixed(b))
                    + total(features, |n| own[shape.gains + a * features + n] * feature(n))
            };
            (prior * log_density.exp(), prior, (0..states).map(mean).collect())
        };
        let mut new: Vec<_> = (0..regimes).map(regime).collect();
        let density = total(regimes, |j| new[j].0);
        new.iter_mut().for_each(|regime| regime.0 /= density);
        filtered.log_likelihood += density.ln();
        filtered.steps.push(new);
    }
    filtered
}

fn smooth(shape: Shape, plain: &[f64], filtered: &Filtered, rows: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let steps = &filtered.steps;
    let mut smoothed: Vec<Vec<_>> =
        steps.iter().map(|step| step.iter().map(|regime| regime.0).collect()).collect();
    for t in (1..rows.len()).rev().filter(|&t| rows[t][0] == 1.0) {
        for i in 0..shape.regimes {
            let later = |j: usize| plain[shape.of_move(i, j)] * smoothed[t][j] / steps[t][j].1;
            smoothed[t - 1][i] *= total(shape.regimes, later);
        }
    }
    smoothed
}

/// The sum of a lane's losses, with the smoother's probabilities as given.
fn loss(shape: Shape, filtered: &Filtered, smoothed: &[Vec<f64>], rows: &[Vec<f64>]) -> f64 {
    let squares = |weight: &dyn Fn(usize, usize) -> f64| {
        let mean = |t: usize, d| total(shape.regimes, |j| weight(t, j) * filtered.steps[t][j].2[d]);
        total(rows.len(), |t| total(shape.states, |d| (mean(t, d) - rows[t][1 + d]).powi(2)))
    };
    let error = squares(&|t, j| filtered.steps[t][j].0)
        + f64::from(SMOOTHING) * squares(&|t, j| smoothed[t][j]);
    error / shape.states as f64
        - f64::from(LIKELIHOOD) * filtered.log_likelihood / shape.observations as f64
}

fn assert_slopes_are_differences(shape: Shape) {
    const NUDGE: f64 = 1e-5;
    let wave = |n: usize| ((n * n + 1) as f64).sin();
    let mut parameters = Parameters::zeros(shape);
    parameters.values.iter_mut().enumerate().for_each(|(n, value)| *value = 0.4 * wave(n));
    parameters.usual.iter_mut().zip(3..).for_each(|(usual, n)| *usual = wave(n).abs() as f32);
    parameters.shares.fill(1.0 / shape.regimes as f32);

    // Two kinds of lane take turns, and each has spans of its own length.
    let width = 1 + shape.states + shape.observations;
    let lanes = [37, 50].map(|span| {
        let cell = |t: usize, column: usize| match column {
            0 => f64::from(!t.is_multiple_of(span)),
            _ => 1.5 * wave(span + t * width + column),
        };
        (0..WINDOW).map(|t| (0..width).map(|c| cell(t, c)).collect()).collect::<Vec<Vec<_>>>()
    });
    let pack =
        |n: usize| Pack(core::array::from_fn(|lane| lanes[lane % 2][n / width][n % width] as f32));
    let window: Vec<_> = (0..WINDOW * width).map(pack).collect();
    let mut pass = Pass::new(&parameters);
    pass.filter(&parameters, &window);

    let given = parameters.plain();
    let smoothed = (lanes.each_ref())
        .map(|rows| smooth(shape, &given, &filter(&parameters, &given, &given, rows), rows));
    for (n, slope) in pass.slopes(&parameters, &window).into_iter().enumerate() {
        let [up, down] = [NUDGE, -NUDGE].map(|nudge| {
            let mut moved = parameters.clone();
            moved.values[n] += nudge;
            let filtered = |lane: usize| filter(&moved, &moved.plain(), &given, &lanes[lane]);
            total(2, |lane| loss(shape, &filtered(lane), &smoothed[lane], &lanes[lane]))
        });
        let expected = (up - down) / (2.0 * NUDGE) / (2 * WINDOW) as f64;
        // The pass's weights have five digits.
        assert!((slope - expected).abs() < 5e-5, "slope {n} is {slope}, and not {expected}");
    }
}

#[test]
fn slopes_are_those_of_the_loss() {
    assert_slopes_are_differences(Shape::new(2, 1, 1, false));
    assert_slopes_are_differences(Shape::new(3, 2, 2, true));
}
