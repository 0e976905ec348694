//! After one wild tick every filter comes back, and warns until it has.

use statefold::analog::{Analogs, Catalog, GaussianSensor, Pruning};
use statefold::grid::EvenGrid;
use statefold::learn::Learning;
use statefold::models::{LocalLevel, Lorenz63, MixedGrowth, StochVolLeverage};
use statefold::particle::Mode;
use statefold::prelude::*;

use crate::allocation::allocations;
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

model! {
    pub struct Moody {
        state regime: 0..2;
        state level;
        obs y;
        init { regime ~ Categorical([1, 1]); level ~ Normal(0, 1); }
        step {
            next(regime) ~ Categorical([[19, 1], [1, 19]][regime]);
            next(level) ~ Normal(level, 0.01);
        }
        observe { y ~ Normal(level, [1, 2][regime]); }
    }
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

recovers!(kalman_with_a_slow_level, level(), |m, T| m.kalman_filter().with_recovery());
recovers!(extended_with_leverage, leverage(), |m, T| m.extended_filter());
recovers!(unscented_with_leverage, leverage(), |m, T| m.unscented_filter());
recovers!(extended_with_chaos, Lorenz63::default(), |m, T| m.extended_filter());
recovers!(unscented_with_chaos, Lorenz63::default(), |m, T| m.unscented_filter());

recovers!(imm_with_a_slow_level, Moody::default(), |m, T| m.imm_filter());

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

fn returns() -> Vec<[f64; 1]> {
    leverage().simulate(STEPS, 1).unwrap().observations
}

fn lorenz(seed: u64) -> Vec<[f64; 3]> {
    Lorenz63::default().simulate(STEPS, seed).unwrap().observations
}

#[test]
fn bursts_of_wild_ticks_are_got_over_too() {
    for burst in [&[1e3, 1e3][..], &[-1e9, -1e9, 1e3], &[1e9, 0.1, 1e300, -1e4], &[-1e9; 12]] {
        let mut particles = leverage().particle_filter::<1024>(1);
        assert_eq!(fault(&mut particles, &returns(), burst), Ok(()), "{burst:?}");
        let mut ensemble = Lorenz63::default().ensemble_filter::<100>(1);
        assert_eq!(fault(&mut ensemble, &lorenz(1), burst), Ok(()), "{burst:?}");
    }
}

/// The estimates of the last 100 steps, in which nothing may be wrong.
#[track_caller]
fn ending<const D: usize, const P: usize>(
    filter: &mut dyn Filter<f64, D, P>,
    series: &[[f64; P]],
) -> Vec<Estimate<f64, D>> {
    let mut run: Vec<_> = series.iter().map(|&y| step_or_skip(filter, y).unwrap()).collect();
    let ending = run.split_off(series.len() - 100);
    assert!(ending.iter().all(|(e, taken)| *taken && !e.health.lost_track && !e.health.surprised));
    ending.into_iter().map(|(estimate, _)| estimate).collect()
}

#[test]
fn a_wild_first_tick_is_got_over() {
    let expected = ending(&mut leverage().particle_filter::<1024>(1), &returns());
    let found =
        ending(&mut leverage().particle_filter::<1024>(1), &[&[[-1e9]], &returns()[1..]].concat());
    assert!(found.iter().zip(&expected).all(|(a, b)| gap(a, b) < 1.0));
}

#[test]
fn a_lasting_jump_is_followed() {
    // Volatility a hundred times as high, and slow to revert.
    let model = StochVolLeverage::new(-1.3, 0.999, 0.1, -0.6).unwrap();
    let path = model.simulate(STEPS, 1).unwrap();
    let mut series = path.observations;
    series[WILD..].iter_mut().for_each(|[y]| *y *= 100.0);
    let plain = model.particle_filter::<1024>(1);
    for filter in
        [&mut plain.clone() as &mut dyn Filter<f64, 1, 1>, &mut plain.with_proposal(Mode::new())]
    {
        let last = ending(filter, &series)[99];
        assert_close(
            last.mean[0],
            path.states[STEPS - 1][0] + 1e4f64.ln(),
            ERRORS * last.covariance[0].sqrt(),
        );
    }

    // The flow goes on from another point of its attractor.
    for seed in 2..8 {
        let series = [&lorenz(1)[..WILD], &lorenz(seed)[WILD..]].concat();
        let last = ending(&mut Lorenz63::default().ensemble_filter::<100>(1), &series)[99];
        let truth = Lorenz63::default().simulate(STEPS, seed).unwrap().states[STEPS - 1];
        assert_all_close(last.mean.as_slice(), &truth, 2f64.sqrt());
    }
}

model! {
    /// Its tails explain a wild return, which the transition then reads.
    struct Heavy {
        state x;
        obs y;
        init { x ~ Normal(0, 0.7); }
        step { next(x) ~ Normal(0.99 * x - 0.05 * y / exp(x / 2), 0.08); }
        observe { y ~ StudentT(4, 0, exp(x / 2)); }
    }
}

#[test]
fn heavy_tails_are_not_surprised_but_their_transition_is_guarded() {
    let series = Heavy::default().simulate(STEPS, 1).unwrap().observations;
    let clean = Heavy::default().particle_filter::<1024>(1);
    let expected = ending(&mut clean.clone(), &series);
    for tick in [1e4, -1e4, 1e9, -1e9] {
        let mut filter = clean.clone();
        series[..WILD].iter().for_each(|&y| assert!(filter.step(y).unwrap().health.is_sound()));
        assert!(!filter.step([tick]).unwrap().health.surprised);
        assert!(step_or_skip(&mut filter, series[WILD + 1]).unwrap().0.health.lost_track);
        let found = ending(&mut filter, &series[WILD + 2..]);
        assert!(found.iter().zip(&expected).all(|(a, b)| gap(a, b) < 1.0));
    }
}

#[test]
fn a_filter_in_doubt_resumes_with_the_same_bits_and_loses_nothing_to_an_error() {
    fn check<const D: usize, const P: usize, F: Filter<f64, D, P> + Resume>(
        fresh: F,
        mut series: Vec<[f64; P]>,
    ) {
        series[20..25].copy_from_slice(&[1e3, MISSING, 1e300, MISSING, -1e4].map(|y| [y; P]));
        let (mut filter, mut resumed, mut refused) = (fresh.clone(), fresh.clone(), 0);
        for &y in &series[..40] {
            let (saved, mut outcome) = (filter.checkpoint(), None);
            resumed.reset();
            resumed.restore(&saved).unwrap();
            assert_eq!(allocations(|| outcome = Some(filter.step(y))), 0);
            assert_eq!(Some(resumed.step(y)), outcome);
            if outcome.unwrap().is_err() {
                refused += 1;
                assert_eq!(filter.checkpoint(), saved);
            }
        }
        assert!(refused > 0);
    }
    check(leverage().particle_filter::<1024>(1), returns());
    check(leverage().learning_filter::<1024>(Learning::new(1)).unwrap(), returns());
    check(Lorenz63::default().ensemble_filter::<100>(1), lorenz(1));
}

#[test]
fn the_learning_filter_keeps_the_variety_of_its_parameters() {
    let diversity = |tick: f64| {
        let mut series = returns();
        series[WILD] = [tick];
        let mut filter = leverage().learning_filter::<1024>(Learning::new(1)).unwrap();
        series[..WILD + 80].iter().for_each(|&y| _ = step_or_skip(&mut filter, y).unwrap());
        filter.diversity()
    };
    for tick in [40.0, 1e3, -1e9] {
        assert!(diversity(tick) > diversity(MISSING) / 2.0, "{tick}");
    }
}

#[test]
fn smoothers_drop_no_reading_and_warn_of_a_wild_one() {
    fn check<const D: usize, const P: usize>(
        filter: &mut dyn Filter<f64, D, P>,
        smoother: &dyn Smoother<f64, D, P>,
        series: &[[f64; P]],
    ) {
        let found = smoother.smooth(series).unwrap();
        let filtered: Vec<_> = series.iter().map(|&y| filter.step(y).unwrap().health).collect();
        assert_close(found.log_likelihood, filter.log_likelihood(), 1e-6);
        assert!(found.estimates[WILD].health.surprised && filtered[WILD + 1].lost_track);
        assert!(
            found.estimates.iter().zip(filtered).all(|(a, b)| a.health.lost_track >= b.lost_track)
        );
        assert!(found.estimates.last().unwrap().health.is_sound());
    }
    macro_rules! check {
        ($filter:expr, $series:expr) => {
            check(&mut $filter.without_recovery(), &$filter.smoother(), $series)
        };
    }
    let model = LocalLevel::new(1.0, 0.01, 0.0, 1.0).unwrap();
    let mut series = model.simulate(STEPS, 1).unwrap().observations;
    series[WILD] = [200.0];
    check!(model.extended_filter(), &series);
    check!(model.particle_filter::<1024>(1), &series);
    check!(model.ensemble_filter::<100>(1), &series);
    check!(model.grid::<128>(EvenGrid::over(&[(-8.0, 8.0)])).unwrap().filter(), &series);
}

#[test]
fn a_reading_that_is_equally_far_from_all_particles_is_a_surprise() {
    for unit in [1e-30, 1.0, 1e30] {
        let model = LocalLevel::new(unit * unit, 0.0, 0.0, 0.0).unwrap();
        for (deviations, expected) in [(18.0, false), (22.0, true)] {
            let y = [deviations * unit];
            let by_particles = model.heap_particle_filter::<2048>(1).step(y).unwrap().health;
            let by_ensemble = model.ensemble_filter::<100>(1).step(y).unwrap().health;
            assert_eq!([by_particles.surprised, by_ensemble.surprised], [expected; 2]);
            assert_eq!([by_particles.is_sound(), by_ensemble.is_sound()], [!expected; 2]);
        }
    }
}
