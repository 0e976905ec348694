//! The filter and the smoother with one normal law for each regime, against all paths.

use statefold::models::LocalLevel;
use statefold::prelude::*;

use crate::joint::flat;
use crate::support::*;
use crate::systems::Cycle;

#[test]
fn us_growth_matches_statsmodels() {
    let growth: Vec<_> = column(include_str!("../data/us_gdp_growth.csv"), "growth")
        .into_iter()
        .map(|y| [y])
        .collect();
    let mut filter = Cycle::new().unwrap().imm_filter();
    let smoothed = filter.clone().smoother().smooth_regimes(&growth).unwrap();
    let filtered: Vec<_> = growth.iter().map(|&y| filter.step(y).unwrap().mean[0]).collect();
    let rows = [0, 100, growth.len() - 1];
    assert_close(filter.log_likelihood(), -238.8005646, 1e-7);
    assert_all_close(&rows.map(|t| filtered[t]), &[0.99866978, 0.98216309, 0.85935044], 1e-8);
    assert_all_close(&rows.map(|t| smoothed[t][1]), &[0.99988415, 0.82655126, 0.85935044], 1e-8);
}

model! {
    struct Switched {
        param moves[3, 3]: Probabilities;
        param keep[3], push[3];
        param jolt[3] >= 0, blur[3] > 0;
        state x;
        state regime: 0..3;
        obs y;
        init { regime ~ Stationary; x ~ Normal(0, 1); }
        step {
            next(regime) ~ Categorical(moves[regime]);
            next(x) ~ Normal(keep[next(regime)] * x + push[regime], jolt[next(regime)]);
        }
        observe { y ~ Normal(x, blur[regime]); }
    }
}

const MOVES: [[f64; 3]; 3] = [[0.8, 0.2, 0.0], [0.0, 0.7, 0.3], [0.4, 0.0, 0.6]];
/// In proportion to the time that each regime lasts, since they take turns.
const START: [f64; 3] = [6.0 / 13.0, 4.0 / 13.0, 3.0 / 13.0];
const SERIES: [[f64; 1]; 6] = [[0.3], [1.5], [MISSING], [-2.0], [0.4], [3.0]];

/// The log-likelihood; at each step the smoothed probabilities, mean and variance; the best path.
fn enumerate(
    model: &Switched,
    start: [f64; 3],
    series: &[[f64; 1]],
) -> (f64, Vec<[f64; 5]>, Vec<usize>) {
    let (mut sums, mut total, mut best) = (vec![[0.0; 5]; series.len()], 0.0, (0.0, vec![]));
    for path in all_paths(3, series.len()) {
        let (mut weight, mut mean, mut variance, mut laws) = (start[path[0]], 0.0, 1.0, vec![]);
        for (t, (&k, &[y])) in path.iter().zip(series).enumerate() {
            if t > 0 {
                weight *= model.moves()[path[t - 1]][k];
                mean = model.keep()[k] * mean + model.push()[path[t - 1]];
                variance = model.keep()[k].powi(2) * variance + model.jolt()[k].powi(2);
            }
            let (predicted, spread) = ((mean, variance), variance + model.blur()[k].powi(2));
            if !y.is_nan() {
                weight *= normal_log_density(y, mean, spread.sqrt()).exp();
                (mean, variance) =
                    (mean + variance / spread * (y - mean), variance * (1.0 - variance / spread));
            }
            laws.push((predicted, (mean, variance)));
        }
        for t in (0..series.len()).rev() {
            if t + 1 < series.len() {
                let (own, ahead) = (laws[t].1, laws[t + 1].0);
                let gain = own.1 * model.keep()[path[t + 1]] / ahead.1;
                (mean, variance) =
                    (own.0 + gain * (mean - ahead.0), own.1 + gain * gain * (variance - ahead.1));
            }
            sums[t][path[t]] += weight;
            sums[t][3] += weight * mean;
            sums[t][4] += weight * (variance + mean * mean);
        }
        total += weight;
        best = if weight > best.0 { (weight, path) } else { best };
    }
    let moments = sums
        .iter()
        .map(|sum| sum.map(|x| x / total))
        .map(|[a, b, c, m, s]| [a, b, c, m, s - m * m]);
    (total.ln(), moments.collect(), best.1)
}

/// The largest errors of the filter and of the smoother.
fn errors(model: &Switched, start: [f64; 3]) -> [f64; 2] {
    let gap = |found: [f64; 3], estimate: &Estimate<f64, 2>, expected: [f64; 5]| {
        let found = [found[0], found[1], found[2], estimate.mean[0], estimate.covariance[0]];
        assert_close(estimate.mean[1], found[1] + 2.0 * found[2], 1e-12);
        (0..5).map(|i| (found[i] - expected[i]).abs()).fold(0.0, f64::max)
    };
    let (mut filter, mut errors) = (model.imm_filter(), [0.0f64; 2]);
    let smoother = filter.clone().smoother();
    let (smoothed, regimes) =
        (smoother.smooth(&SERIES).unwrap(), smoother.smooth_regimes(&SERIES).unwrap());
    let whole = enumerate(model, start, &SERIES).1;
    for t in 0..SERIES.len() {
        let (estimate, (log_likelihood, moments, _)) =
            (filter.step(SERIES[t]).unwrap(), enumerate(model, start, &SERIES[..=t]));
        let own = gap(filter.regime_probabilities().unwrap(), &estimate, moments[t]);
        errors[0] = errors[0].max(own).max((filter.log_likelihood() - log_likelihood).abs());
        errors[1] = errors[1].max(gap(regimes[t], &smoothed.estimates[t], whole[t]));
    }
    assert_eq!(smoothed.log_likelihood, filter.log_likelihood());
    errors
}

#[test]
fn it_is_exact_where_the_past_is_forgotten_or_the_path_is_known() {
    let (jolt, blur) = ([0.3, 1.0, 3.0], [0.5, 1.0, 0.2]);
    let forgetful = Switched::new(MOVES, [0.0; 3], [0.5; 3], jolt, blur).unwrap();
    assert_all_close(&errors(&forgetful, START), &[0.0; 2], 1e-12);
    let path = forgetful.imm_filter().smoother().likeliest_regimes(&SERIES).unwrap();
    assert_eq!(path, enumerate(&forgetful, START, &SERIES).2);

    // Each regime has one predecessor, so nothing is ever mixed.
    let turns = [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]];
    let cyclic = Switched::new(turns, [0.9, -0.5, 1.0], [0.0, 1.0, -1.0], jolt, blur).unwrap();
    assert_all_close(&errors(&cyclic, [1.0 / 3.0; 3]), &[0.0; 2], 1e-12);

    // The first regime is never visited.
    let trapped = [[0.5, 0.5, 0.0], [0.0, 0.0, 1.0], [0.0, 1.0, 0.0]];
    let model = Switched::new(trapped, [0.9, -0.5, 1.0], [0.0, 1.0, -1.0], jolt, blur).unwrap();
    assert_all_close(&errors(&model, [0.0, 0.5, 0.5]), &[0.0; 2], 1e-12);
}

#[test]
fn its_error_is_of_second_order_in_the_gap_between_regimes() {
    let apart = |gap: f64| {
        let model =
            Switched::new(MOVES, [0.8; 3], [0.0, gap, -gap], [1.0, 1.0 + gap, 1.0], [1.0; 3])
                .unwrap();
        errors(&model, START)
    };
    let (wide, narrow) = (apart(0.1), apart(0.01));
    assert!(wide[0] < 0.01 && narrow[0] < wide[0] / 50.0, "{wide:?} {narrow:?}");
    // That of Kim's smoother is of first order.
    assert!(wide[1] < 0.1 && narrow[1] < wide[1] / 5.0, "{wide:?} {narrow:?}");
}

#[test]
fn identical_regimes_are_the_kalman_filter() {
    let (model, level) = (
        Switched::new(MOVES, [1.0; 3], [0.0; 3], [0.5; 3], [2.0; 3]).unwrap(),
        LocalLevel::new(4.0, 0.25, 0.0, 1.0).unwrap(),
    );
    let (mut filter, mut kalman) = (model.imm_filter(), level.kalman_filter());
    let own = |e: &Estimate<f64, 2>| [e.mean[0], e.covariance[0], e.log_density];
    let plain = |e: &Estimate<f64, 1>| [e.mean[0], e.covariance[0], e.log_density];
    let smoothed = (
        filter.clone().smoother().smooth(&SERIES).unwrap(),
        kalman.clone().smoother().smooth(&SERIES).unwrap(),
    );
    for (t, y) in SERIES.into_iter().enumerate() {
        assert_all_close(
            &flat!(filter.forecast(2).unwrap().observation),
            &flat!(kalman.forecast(2).unwrap().observation),
            1e-12,
        );
        let mut resumed = model.imm_filter();
        resumed.restore(&filter.checkpoint()).unwrap();
        let estimate = filter.step(y).unwrap();
        assert_eq!(resumed.step(y).unwrap(), estimate);
        assert_all_close(&own(&estimate), &plain(&kalman.step(y).unwrap()), 1e-12);
        assert_all_close(&own(&smoothed.0.estimates[t]), &plain(&smoothed.1.estimates[t]), 1e-12);
    }
}

model! {
    /// The new regime alone sets the noise, and the slope is known only through the level.
    struct Swerving {
        param sharp >= 0;
        state regime: 0..2;
        state level, slope;
        obs y;
        init { regime ~ Bernoulli(0.5); [level, slope] ~ Normal(0, 3000); }
        step {
            next(regime) ~ Categorical([[9, 1], [3, 7]][regime]);
            next(level) = level + slope;
            next(slope) ~ Normal(slope, [0, sharp][next(regime)]);
        }
        observe { y ~ Normal(level, 1); }
    }
}

#[test]
fn mixing_keeps_its_digits_under_a_vague_prior_and_recovers_from_a_wild_tick() {
    let model = Swerving::new(0.0).unwrap().cast::<f32>();
    let smoothed =
        model.imm_filter().smoother().smooth(&[[1.0], [3.0], [2.0], [5.0], [4.0]]).unwrap();
    for (t, level) in [(0, 1.4), (4, 4.6)] {
        let Estimate { mean, covariance, .. } = smoothed.estimates[t];
        let found = [mean[1], mean[2], covariance[(1, 1)], covariance[(2, 2)]].map(f64::from);
        assert_all_close(&found, &[level, 0.8, 0.6, 0.1], 1e-4);
    }
    let model = Switched::new(MOVES, [0.9; 3], [0.0; 3], [0.1, 0.3, 1.0], [1.0; 3]).unwrap();
    crate::recovery::assert_recovers(
        "imm",
        &mut model.imm_filter(),
        &model.simulate(650, 1).unwrap().observations,
    );
}

#[test]
fn invalid_weights_are_refused_when_the_model_is_built() {
    let build = |moves| {
        Switched::new(moves, [0.0; 3], [0.0; 3], [1.0; 3], [1.0; 3]).unwrap_err().to_string()
    };
    assert!(
        build([[0.0; 3], MOVES[1], MOVES[2]])
            .starts_with("the sum of parameter `moves[0]` must be")
    );
    assert!(
        build([MOVES[0], [-0.1, 0.8, 0.3], MOVES[2]])
            .starts_with("parameter `moves[1, 0]` must be")
    );
}

model! {
    /// Weights from an input, an input as an index, a lagged regime, and counts.
    struct Driven {
        state now: 0..2, last: 0..2;
        obs count;
        input push;
        input season: 0..2;
        init { now ~ Bernoulli(0.5); last = 0; }
        step { next(now) ~ Categorical([[1, push], [1, 1]][now]); next(last) = now; }
        observe { count ~ Poisson([1, 2, 4, 8, 16][2 * now + last + season]); }
    }
}

#[test]
fn regimes_read_inputs_and_each_other() {
    let mut filter = Driven::new().unwrap().imm_filter();
    filter.step_with([MISSING], [1.0, 0.0]).unwrap();
    let refusal = |input| filter.clone().step_with([1.0], input).unwrap_err().to_string();
    assert!(refusal([-1.0, 0.0]).contains("the weight of `next(now)`"));
    assert!(refusal([1.0, 2.0]).contains("input `season` must be a whole number from 0 to 1"));
    assert!(refusal([1.0, 0.5]).contains("input `season`"));
    let estimate = filter.step_with([3.0], [3.0, 1.0]).unwrap();
    let joint = [(0.125, 2.0), (0.25, 4.0), (0.375, 8.0), (0.25, 16.0f64)]
        .map(|(p, rate)| p * (-rate).exp() * rate.powi(3) / 6.0);
    assert_close(estimate.log_density, joint.iter().sum::<f64>().ln(), 1e-12);
    assert_all_close(
        &filter.regime_probabilities().unwrap(),
        &joint.map(|p| p / estimate.log_density.exp()),
        1e-12,
    );
}
