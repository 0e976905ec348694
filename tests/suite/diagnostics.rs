//! Each diagnostic rejects a right model at its nominal rate, and a wrong one for the right reason.

use statefold::dist::{Draws, Noise};
use statefold::models::{LocalLevel, StochVol};
use statefold::prelude::*;
use statefold::running::{Checks, Coverage, Diagnostics, Report};

use crate::allocation::allocations;
use crate::running::Gauge;
use crate::support::{ERRORS, MISSING, assert_close, mean};

fn p_values(checks: &Checks) -> [f64; 8] {
    let Checks { bias, spread, uniformity, whiteness, clustering, coverage, .. } = *checks;
    [
        bias,
        spread,
        uniformity,
        whiteness,
        clustering,
        coverage.kupiec(),
        coverage.independence(),
        coverage.christoffersen(),
    ]
    .map(|test| test.p_value)
}

#[test]
fn a_right_model_is_rejected_at_the_nominal_rate() {
    const RUNS: u64 = 1000;
    let run = |seed: u64| {
        let mut series = Gauge::default().simulate(600, seed).unwrap().observations;
        series.iter_mut().step_by(7).for_each(|y| y[0] = MISSING);
        Diagnostics::new(0.2).unwrap().run(&mut Gauge::default().kalman_filter(), &series).unwrap()
    };
    let reports: Vec<_> = (0..RUNS).map(run).collect();
    let rate = |rejects: &dyn Fn(&Report<2>) -> bool| {
        mean(&reports.iter().map(|own| rejects(own).into()).collect::<Vec<_>>())
    };
    for (p, test) in (0..2).flat_map(|p| (0..8).map(move |test| (p, test))) {
        let found = rate(&|report| p_values(&report.components[p])[test] < 0.1);
        assert_close(found, 0.1, ERRORS * (0.09 / RUNS as f64).sqrt());
    }
    assert!(rate(&|report| !report.is_sound()) < 0.01 + ERRORS * (0.01 / RUNS as f64).sqrt());
}

model! {
    struct Arrivals {
        state busy: 0..2;
        obs count;
        init { busy ~ Categorical([1, 1]); }
        step { next(busy) ~ Categorical([[0.9, 0.1], [0.1, 0.9]][busy]); }
        observe { count ~ Poisson([0.5, 3][busy]); }
    }
}

#[test]
fn counts_are_spread_over_their_steps() {
    let (model, mut diagnostics) = (Arrivals::new().unwrap(), Diagnostics::new(0.05).unwrap());
    let (series, mut filter) = (model.simulate(5000, 1).unwrap().observations, model.imm_filter());
    assert_eq!(allocations(|| _ = diagnostics.run(&mut filter, &series).unwrap()), 0);
    let report = diagnostics.report();
    assert!(p_values(&report.components[0]).iter().all(|&p| p > 1e-5), "{report}");
    assert_close(report.aic(3), 6.0 - 2.0 * filter.log_likelihood(), 1e-9);
    assert_close(report.bic(3) - report.aic(3), 3.0 * (5000f64.ln() - 2.0), 1e-9);
    diagnostics.clear();
    assert_eq!(p_values(&diagnostics.report().components[0]), [1.0; 8]);
    assert!(diagnostics.report().to_string().contains("too few"));
}

#[test]
fn a_wrong_model_is_told_what_to_try() {
    let level = |noise: f64, drift: f64| LocalLevel::new(noise, drift, 0.0, 0.0).unwrap();
    let draw = |model: LocalLevel| model.simulate(5000, 1).unwrap().observations;
    let shifted = draw(level(1.0, 0.0)).iter().map(|[y]| [y + 0.2]).collect();
    let volatile =
        StochVol::new(-0.6, 0.97, 0.27).unwrap().simulate(20_000, 1).unwrap().observations;
    let cases = [
        (shifted, level(1.0, 0.0), &["above their forecasts"][..]),
        (draw(level(1.3, 0.0)), level(1.0, 0.0), &["too confident", "too often"]),
        (draw(level(0.7, 0.0)), level(1.0, 0.0), &["too wide", "too seldom"]),
        (draw(level(1.0, 0.2)), level(1.3, 0.02), &["the filter lags"]),
        (draw(level(1.0, 0.01)), level(0.5, 0.5), &["alternate"]),
        (volatile, level(1.0, 0.0), &["wrong shape", "come together", "follow each other"]),
    ];
    for (series, model, phrases) in cases {
        let report =
            Diagnostics::new(0.05).unwrap().run(&mut model.kalman_filter(), &series).unwrap();
        assert!(
            !report.is_sound() && phrases.iter().all(|own| report.to_string().contains(own)),
            "{report}"
        );
    }
}

#[test]
fn the_coverage_tests_follow_their_formulas() {
    let (mut coverage, mut draws) = (Coverage::new(0.1).unwrap(), Draws::new(1));
    let hits: Vec<_> = (0..500).map(|_| Noise::<f64>::uniform(&mut draws) < 0.13).collect();
    hits.iter().for_each(|&hit| coverage.record(hit));
    let log_likelihood = |hits: &[bool], rate: Option<f64>| {
        let rate = rate.unwrap_or(mean(&hits.iter().map(|&hit| hit.into()).collect::<Vec<_>>()));
        hits.iter().map(|&hit| f64::ln(if hit { rate } else { 1.0 - rate })).sum::<f64>()
    };
    let after = |kind: bool| {
        hits.windows(2).filter(|pair| pair[0] == kind).map(|pair| pair[1]).collect::<Vec<_>>()
    };
    let kupiec = 2.0 * (log_likelihood(&hits, None) - log_likelihood(&hits, Some(0.1)));
    let chained = log_likelihood(&after(true), None) + log_likelihood(&after(false), None);
    let both = kupiec + 2.0 * (chained - log_likelihood(&hits[1..], None));
    assert_close(coverage.kupiec().p_value, libm::erfc((kupiec / 2.0).sqrt()), 1e-10);
    assert_close(coverage.christoffersen().p_value, (-both / 2.0).exp(), 1e-10);
}
