//! After one wild tick every filter comes back, and warns until it has.

use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning};
use statefold::learn::Learning;
use statefold::models::{LocalLevel, Lorenz63, MixedGrowth, StochVolLeverage};
use statefold::particle::Mode;
use statefold::prelude::*;

use crate::support::*;

/// The step of the wild tick, the steps that a filter has to come back, and the series' length.
const WILD: usize = 150;
const GRACE: usize = 400;
const STEPS: usize = WILD + GRACE + 100;

/// The manual's recipe: after an error, let time pass. Also says whether the reading was taken.
fn step_or_skip<T: Real, const D: usize, const P: usize>(
    filter: &mut dyn Filter<T, D, P>,
    y: [f64; P],
) -> Result<(Estimate<T, D>, bool), statefold::Error> {
    match filter.step(y.map(T::of)) {
        Ok(estimate) => Ok((estimate, true)),
        Err(_) => Ok((filter.step([T::of(MISSING); P])?, false)),
    }
}

/// The largest gap between two means, in deviations of the second.
fn gap<T: Real, const D: usize>(found: &Estimate<T, D>, expected: &Estimate<T, D>) -> f64 {
    let apart = |d: usize| (found.mean[d] - expected.mean[d]).to_f64().abs();
    (0..D).map(|d| apart(d) / expected.covariance[(d, d)].to_f64().sqrt()).fold(0.0, f64::max)
}

/// What goes wrong when `burst` takes the place of some of the ordinary `series`. The reference is
/// the same filter with a gap there.
fn fault<T: Real, const D: usize, const P: usize>(
    filter: &mut dyn Filter<T, D, P>,
    series: &[[f64; P]],
    burst: &[f64],
) -> Result<(), String> {
    let mut run = |burst: &[f64]| {
        let mut series = series.to_vec();
        series[WILD..].iter_mut().zip(burst).for_each(|(y, &tick)| *y = [tick; P]);
        filter.reset();
        let steps = series.iter().map(|&y| step_or_skip(filter, y));
        steps.collect::<Result<Vec<_>, _>>().map_err(|error| format!("stuck at {error}"))
    };
    let (expected, found) = (run(&vec![MISSING; burst.len()])?, run(burst)?);
    let gaps: Vec<_> = found.iter().zip(&expected).map(|(a, b)| gap(&a.0, &b.0)).collect();
    if found[WILD].1 && found[WILD].0.health.is_sound() {
        return Err("the wild tick is called sound".into());
    }
    if let Some(t) = (WILD..STEPS).find(|&t| gaps[t] > 10.0 && found[t].0.health.is_sound()) {
        return Err(format!("step {t} is {:.1e} deviations off, and called sound", gaps[t]));
    }
    let troubled = |run: &[(Estimate<T, D>, bool)]| {
        run[WILD + GRACE..].iter().filter(|(e, taken)| !taken || !e.health.is_sound()).count()
    };
    // Two runs of a sampler differ by less than two draws from the posterior would.
    match (mean(&gaps[WILD + GRACE..]), troubled(&found)) {
        (gap, _) if !(gap < 2.0) => Err(format!("it ends {gap:.1e} deviations off")),
        (_, count) if count > troubled(&expected) + 10 => Err(format!("{count} late warnings")),
        _ => Ok(()),
    }
}

#[track_caller]
pub fn assert_recovers<T: Real, const D: usize, const P: usize>(
    name: &str,
    filter: &mut dyn Filter<T, D, P>,
    series: &[[f64; P]],
) {
    let ticks = [1e3, -1e3, 1e9, -1e9, 1e18, -1e30, 1e30, 1e150, -1e300];
    let bursts = ticks.iter().flat_map(|&tick| [vec![tick], vec![tick, MISSING, MISSING]]);
    let faults: Vec<_> = bursts
        .filter_map(|burst| fault(filter, series, &burst).err().map(|e| format!("{burst:?}: {e}")))
        .collect();
    assert!(faults.is_empty(), "{name} in {}: {faults:#?}", std::any::type_name::<T>());
}

/// Checks a filter of a model in both precisions. `$T` names the one in use.
macro_rules! recovers {
    ($test:ident, $model:expr, |$cast:ident, $T:ident| $filter:expr) => {
        #[test]
        fn $test() {
            fn check<$T: Real>() {
                let series = $model.simulate(STEPS, 1).unwrap().observations;
                let $cast = $model.cast::<$T>();
                assert_recovers(stringify!($filter), &mut $filter, &series);
            }
            check::<f64>();
            check::<f32>();
        }
    };
}

fn leverage() -> StochVolLeverage {
    StochVolLeverage::new(-1.3, 0.99, 0.1, -0.6).unwrap()
}

/// So slow that the Kalman gain is a hundredth.
fn level() -> LocalLevel {
    LocalLevel::new(1.0, 1e-4, 0.0, 1.0).unwrap()
}

fn catalog<T: Real>() -> Catalog<T, 3> {
    let states = Lorenz63::default().simulate(10_000, 2).unwrap().states;
    let recording: Vec<_> = states.iter().map(|x| x.map(T::of)).collect();
    Catalog::new(&[recording], Analogs::new(10)).unwrap()
}

fn sensor() -> GaussianSensor<3, 3> {
    GaussianSensor::independent([0, 1, 2], 2.0).unwrap()
}

recovers!(bootstrap_with_leverage, leverage(), |m, T| m.particle_filter::<1024>(1));
recovers!(guided_with_leverage, leverage(), |m, T| m
    .particle_filter::<1024>(1)
    .with_proposal(Mode::new()));
recovers!(learning_with_leverage, leverage(), |m, T| m
    .learning_filter::<1024>(Learning::new(1))
    .unwrap());
recovers!(marginalised_with_growth, MixedGrowth::default(), |m, T| m
    .rao_blackwell_filter::<1024>(1));
recovers!(ensemble_with_leverage, leverage(), |m, T| m.ensemble_filter::<100>(1));
recovers!(ensemble_with_chaos, Lorenz63::default(), |m, T| m.ensemble_filter::<100>(1));

recovers!(kalman_with_a_slow_level, level(), |m, T| m.kalman_filter());
recovers!(extended_with_leverage, leverage(), |m, T| m.extended_filter());
recovers!(unscented_with_leverage, leverage(), |m, T| m.unscented_filter());
recovers!(extended_with_chaos, Lorenz63::default(), |m, T| m.extended_filter());
recovers!(unscented_with_chaos, Lorenz63::default(), |m, T| m.unscented_filter());

recovers!(grid_with_leverage, leverage(), |m, T| m.grid_filter::<32>().unwrap());
recovers!(switching_with_leverage, leverage(), |_m, T| {
    let recording = leverage().simulate(5000, 2).unwrap();
    recording.fit_switching::<3>(1).unwrap().cast::<T>().filter()
});
recovers!(analog_with_chaos, Lorenz63::default(), |_m, T| {
    catalog::<T>().hmm(sensor(), 1).with_pruning(Pruning::Unbiased(100)).filter().unwrap()
});
recovers!(analog_ensemble_with_chaos, Lorenz63::default(), |_m, T| {
    catalog::<T>().ensemble_filter::<20, 3>(sensor(), 1).unwrap()
});
