//! A grid runs the declared model, or says that it does not.

use statefold::chain::Dense;
use statefold::grid::{EvenGrid, GridFilter, MaxEntropy, Rouwenhorst, RowMatching};
use statefold::models::{LocalLevel, StochVolLeverage};
use statefold::prelude::*;
use statefold::{Bank, Error};

use crate::joint::flat;
use crate::support::*;

model! {
    struct Peaked {
        param shock > 0;
        state x;
        obs y;
        init { x ~ Laplace(0, 1); }
        step { next(x) ~ Normal(0.6 * x, shock); }
        observe { y ~ Normal(x, 1); }
    }
}

model! {
    /// The same start, but moved, and without a density.
    struct Disguised {
        param centre;
        param scale >= 0;
        state x;
        obs y;
        init {
            let e ~ Laplace(0, 1);
            x = centre + scale * e;
        }
        step { next(x) ~ Normal(0.6 * x, 1); }
        observe { y ~ Normal(x, 1); }
    }
}

fn wide() -> EvenGrid {
    EvenGrid::over(&[(-20.0, 20.0)])
}

fn numbers(estimate: Estimate<f64, 1>) -> [f64; 3] {
    [estimate.mean[0], estimate.covariance[0], estimate.log_density]
}

/// Twelve scales out the prior is `exp(-x) / 2`, which shifts the likelihood by one.
const FAR_POSTERIOR: [f64; 3] = [11.0, 1.0, -11.5 - std::f64::consts::LN_2];

#[test]
fn a_start_with_a_density_keeps_its_tails() {
    // Each grid takes 130 kB, so they must not share a frame.
    #[inline(never)]
    fn check(scale: f64, discretiser: impl statefold::grid::Discretiser<Peaked>) {
        let grid = Peaked::new(scale).unwrap().grid::<128>(discretiser).unwrap();
        let estimate = grid.filter().step([12.0]).unwrap();
        assert_all_close(&numbers(estimate), &FAR_POSTERIOR, 1e-3);
        assert!(estimate.health.is_sound());
    }
    check(2.8, wide());
    check(2.8, RowMatching::new());
    check(1.4, Rouwenhorst::new());
}

#[test]
fn a_start_without_a_density_keeps_its_tails_and_moments() {
    let filter = |centre, scale| {
        Disguised::new(centre, scale).unwrap().grid::<128>(wide()).unwrap().filter()
    };
    let estimate = filter(0.0, 1.0).step([12.0]).unwrap();
    assert_all_close(&numbers(estimate), &FAR_POSTERIOR, 2e-3);
    let estimate = filter(1.3, 0.7).step([MISSING]).unwrap();
    assert_all_close(&numbers(estimate), &[1.3, 2.0 * 0.49, 0.0], 1e-3);
    assert!(estimate.health.is_sound());

    // A point between two nodes keeps its mean, but gains a variance.
    let mut known = filter(1.2, 0.0);
    let estimate = known.step([MISSING]).unwrap();
    assert_close(estimate.mean[0], 1.2, 1e-9);
    assert_eq!(estimate.health.warnings().collect::<Vec<_>>(), ["imprecise"]);
    assert!(known.step([0.5]).unwrap().health.is_sound());
}

#[test]
fn a_start_that_irregular_nodes_cannot_hold_is_reported() {
    let first = |centre, scale| {
        let grid = Disguised::new(centre, scale).unwrap().grid::<128>(MaxEntropy::full(24));
        grid.unwrap().filter().step([MISSING]).unwrap()
    };
    // The nearest node adds a twelfth of the squared spacing, which is about 0.8.
    assert_all_close(&numbers(first(0.5, 1.0)), &[0.5, 2.0 + 0.64 / 12.0, 0.0], 0.05);
    assert_eq!(first(0.5, 1.0).health.warnings().next(), None);
    assert!(first(0.2, 0.01).health.imprecise);
    assert!(first(30.0, 1.0).health.out_of_range);
}

/// From three standard deviations and a mean.
fn level<T: Real>(
    [noise, drift, start, spread]: [f64; 4],
    range: (f64, f64),
) -> GridFilter<LocalLevel<T>, Dense<T, 64>> {
    let model =
        LocalLevel::new(noise * noise, drift * drift, start, spread * spread).unwrap().cast::<T>();
    model.grid(EvenGrid::over(&[range])).unwrap().filter()
}

#[test]
fn a_start_wider_than_the_grid_is_not_squeezed_into_it() {
    let mut filter = level::<f64>([1.0, 1.0, 0.0, 100.0], (-12.0, 12.0));
    let exact = filter.model().kalman_filter().step([2.0]).unwrap();
    assert_all_close(&numbers(filter.step([2.0]).unwrap()), &numbers(exact), 1e-3);
    filter.reset();
    assert!(filter.step([MISSING]).unwrap().health.out_of_range);
}

#[test]
fn a_start_beyond_the_grid_is_flagged_until_it_is_forgotten() {
    let model = LocalLevel::new(100.0, 1.0, 20.0, 1.0).unwrap();
    let (mut filter, mut kalman) =
        (level::<f64>([10.0, 1.0, 20.0, 1.0], (-14.0, 14.0)), model.kalman_filter());
    for t in 0..60 {
        let (found, exact) = (filter.step([0.0]).unwrap(), kalman.step([0.0]).unwrap());
        let is_near = (found.mean[0] - exact.mean[0]).abs() < 0.5 * exact.covariance[0].sqrt();
        assert!(if found.health.is_sound() { is_near } else { t < 50 }, "{t}");
    }
}

#[test]
fn a_sharp_first_reading_is_reported() {
    let health = level::<f64>([0.02, 1.0, 0.0, 3.0], (-12.0, 12.0)).step([0.2]).unwrap().health;
    assert!(health.collapsed);
    // A start that is known, and on a node, is no collapse.
    let health = level::<f64>([1.0, 1.0, 0.0, 0.0], (-16.0, 15.5)).step([0.2]).unwrap().health;
    assert!(health.is_sound());
}

model! {
    struct Undeclared {
        state s;
        obs y;
        init { s ~ Bernoulli(0.5); }
        step { next(s) ~ Bernoulli(0.05 + 0.9 * clamp(s, 0, 1)); }
        observe { y ~ Normal(0.8 - 0.1 * s, sqrt(0.16 + 1.04 * clamp(s, 0, 1))); }
    }
}

#[test]
fn a_switch_that_is_not_declared_whole_is_refused_or_reported() {
    let model = Undeclared::new().unwrap();
    let grids = [
        model.grid_filter::<16>().map(|filter| filter.grid().clone()),
        model.grid(EvenGrid::over(&[(0.0, 1.0)])),
        model.grid(MaxEntropy::full(5).with_samples(10_000)),
    ];
    for grid in grids {
        match grid {
            Ok(grid) => {
                let mut filter = grid.filter();
                assert!((0..5).all(|_| filter.step([0.7]).unwrap().health.imprecise));
            }
            Err(error) => assert!(error.to_string().contains("0..2"), "{error}"),
        }
    }
}

#[test]
fn a_move_that_leaves_the_grid_is_reported_before_the_edge() {
    let mut filter = level::<f64>([0.3, 8.0, 0.0, 3.0], (-8.0, 8.0));
    // From 7, nearly half of the next move lies beyond 8.
    assert!(filter.step([7.0]).unwrap().health.out_of_range);
    assert!(filter.step([0.0]).unwrap().health.is_sound());
}

#[test]
fn a_surprise_starts_at_twenty_deviations_in_any_units() {
    for (origin, unit) in [(0.0, 1.0), (5.0, 1e-6), (0.0, 1e-90), (-1e95, 1e90)] {
        let fresh =
            level::<f64>([unit, unit, origin, unit], (origin - 20.0 * unit, origin + 20.0 * unit));
        for (deviations, expected) in [(0.5, false), (19.0, false), (21.0, true), (1e9, true)] {
            let reading = [origin + deviations * 2f64.sqrt() * unit];
            let smoothed = fresh.clone().smoother().smooth(&[reading]).unwrap().estimates[0];
            for health in [fresh.clone().step(reading).unwrap().health, smoothed.health] {
                assert_eq!(health.surprised, expected, "{deviations} of {unit}");
                assert!(deviations > 1.0 || health.is_sound());
            }
        }
    }
}

/// After a wild tick, every estimate is flagged or else near that of a filter that never saw it.
pub fn assert_forgets<T: Real, const D: usize, const P: usize>(
    fresh: &(impl Filter<T, D, P> + Clone),
    series: &[[T; P]],
    wild: f64,
) {
    let (mut shaken, mut calm) = (fresh.clone(), fresh.clone());
    let missing = [T::of(MISSING); P];
    for (t, &y) in series.iter().enumerate() {
        let expected = calm.step(if t == 20 { missing } else { y }).unwrap();
        let outcome = shaken.step(if t == 20 { [T::of(wild); P] } else { y });
        let found = outcome.or_else(|_| shaken.step(missing)).unwrap();
        let near = (0..D).all(|d| {
            (found.mean[d] - expected.mean[d]).abs() <= expected.covariance[(d, d)].sqrt()
        });
        assert!(near || !found.health.is_sound(), "step {t} after {wild:e}");
        assert!(t + 20 < series.len() || near && found.health.is_sound(), "{t} after {wild:e}");
    }
}

#[test]
fn a_wild_return_is_flagged_until_it_is_forgotten() {
    let leverage = StochVolLeverage::new(-1.0, 0.97, 0.2, -0.6).unwrap();
    let series = leverage.simulate(250, 1).unwrap().observations;
    let singles: Vec<_> = series.iter().map(|y| y.map(|y| y as f32)).collect();
    let (plain, leveraged) =
        (USD.model().cast::<f32>().grid_filter::<16>(), leverage.grid_filter::<64>());
    for wild in [1e3, -1e3, -1e9, 1e18, 1e100, -1e153, 1e300] {
        assert_forgets(plain.as_ref().unwrap(), &singles, wild);
        assert_forgets(leveraged.as_ref().unwrap(), &series, wild);
    }
}

#[test]
fn a_move_that_the_nodes_cannot_follow_is_reported() {
    let model = crate::models::Brownian::default();
    let mut fresh = model.grid::<61>(EvenGrid::over(&[(-15.0, 15.0)])).unwrap().filter();
    fresh.step_with([0.0], [0.0, 0.0]).unwrap();
    let health = |input| fresh.clone().step_with([MISSING], input).unwrap().health;
    assert!(health([1.0, 0.2]).is_sound() && health([0.0, 0.0]).is_sound());
    assert!(health([1e-4, 0.2]).imprecise && health([0.0, 0.2]).imprecise);

    // Many moves of a tenth of the spacing add up.
    let (mut filter, before) = (fresh.clone(), fresh.forecast_with(&[[0.0, 0.0]]).unwrap().state);
    let last =
        (0..200).map(|_| filter.step_with([MISSING], [0.0025, 0.002]).unwrap()).last().unwrap();
    assert_all_close(&flat!(last), &[0.4, before.covariance[0] + 0.5], 1e-9);
    assert!(last.health.is_sound());

    for push in [100.0, 1e20, -1e300] {
        let (mut filter, mut kalman) = (fresh.clone(), model.kalman_filter());
        assert!(!filter.step_with([MISSING], [1.0, push]).unwrap().health.is_sound());
        let last = |filter: &mut dyn Filter<f64, 1, 1, 2>| {
            (0..30).map(|_| filter.step_with([1.0], [1.0, 0.0]).unwrap()).last().unwrap()
        };
        let found = last(&mut filter);
        assert_all_close(&flat!(found), &flat!(last(&mut kalman)), 1e-6);
        assert!(found.health.is_sound());
    }
}

#[test]
fn nodes_that_single_precision_cannot_tell_apart_are_reported() -> Result<(), Error> {
    for (origin, unit, lost) in [(1e4, 1.0, false), (1e5, 0.01, true), (0.0, 1e-22, true)] {
        let parameters = [unit, unit, origin, unit];
        let range = (origin - 12.0 * unit, origin + 12.0 * unit);
        let mut filter = level::<f32>(parameters, range);
        filter.step([f32::NAN])?;
        let estimate = filter.step([origin as f32])?;
        assert_eq!(estimate.health.imprecise, lost, "{origin} {unit}");
        let mut bank = Bank::new([filter]);
        bank.step(&[[origin as f32]], &[true])?;
        assert_eq!(bank.outcomes()[0]?.health.imprecise, lost);
        if !lost {
            assert_close(estimate.covariance[0].into(), 2.0 / 3.0, 1e-3);
        }
    }
    Ok(())
}

model! {
    struct Wave {
        state x;
        obs y;
        input clock, base;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(0.8 * x, 0.6); }
        observe { y ~ Normal(base + x + sin(0.9 * t) + cos(0.7 * clock), 0.5); }
    }
}

#[test]
fn a_single_precision_bank_keeps_time_and_large_inputs() {
    let mut alone = Wave::new().unwrap().cast::<f32>().grid_filter::<16>().unwrap();
    (0..1_000_000).for_each(|_| assert!(alone.step_with([0.0], [0.0; 2]).is_ok()));
    let mut bank = Bank::new([alone.clone(), alone.clone()]);
    for clock in [0.0, 1.0, 2.0, 1.7e9, 3e7] {
        bank.step_with(&[[0.3]; 2], &[[clock, 0.0]; 2], &[true; 2]).unwrap();
        let expected = alone.step_with([0.3], [clock, 0.0]).unwrap().mean[0];
        assert_close(bank.outcomes()[1].unwrap().mean[0].into(), expected.into(), 1e-5);
    }
    // Floats near 1e7 are twice the noise apart.
    bank.step_with(&[[1e3], [1e7]], &[[0.0, 1e3], [0.0, 1e7]], &[true; 2]).unwrap();
    assert_eq!([0, 1].map(|n| bank.outcomes()[n].unwrap().health.imprecise), [false, true]);
}

model! {
    /// Single precision cannot hold the difference of its two parameters.
    struct Offset {
        param high, low;
        state x;
        obs y;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(0.8 * x, 0.6); }
        observe { y ~ Normal(x, 0.5 + high - low); }
    }
}

#[test]
fn a_single_precision_bank_keeps_large_parameters() {
    let filter = |low| Offset::new(low + 1.0, low).unwrap().cast::<f32>().grid_filter::<16>();
    let mut bank = Bank::new([filter(0.0).unwrap(), filter(1e9).unwrap()]);
    (0..3).for_each(|_| assert_eq!(bank.step(&[[0.7]; 2], &[true; 2]), Ok(0)));
    let [near, far] = [0, 1].map(|n| bank.outcomes()[n].unwrap().mean[0]);
    assert_close(far.into(), near.into(), 1e-5);
}
