//! Every engine keeps the rules of a running filter, and its retuning agrees with algebra.

use statefold::analog::{Analogs, Catalog, GaussianSensor};
use statefold::grid::{EvenGrid, Rouwenhorst};
use statefold::learn::Learning;
use statefold::models::{LocalLevel, StochVol, StochVolLeverage};
use statefold::prelude::*;
use statefold::running::{Late, Predict, Retune, Rewind};
use statefold::{Bank, Error};

use crate::allocation::allocations;
use crate::models::{Brownian, Tracker, tracker_data};
use crate::support::{ERRORS, MISSING, assert_all_close, assert_close, assert_unbiased};
use crate::systems::Cycle;

/// The standard normal's 5% quantile, and its mean below that.
pub const TAIL: [f64; 2] = [-1.644_853_626_951_472_2, -2.062_712_807_507_425_7];

model! {
    /// A level that reverts to 50, under two sensors with correlated noise.
    pub struct Gauge {
        param phi in (-1, 1) = 0.8;
        param shock > 0 = 1;
        param bias = 0 ~ Normal(0, 0.001);
        state x;
        obs y[2];
        init { x ~ Normal(50, shock / sqrt(1 - phi * phi)); }
        step { next(x) ~ Normal(50 + phi * (x - 50), shock); }
        observe { y ~ MvNormal([x + bias, 2 * x], [[1, 0.5], [0.5, 3]]); }
    }
}

model! {
    /// The same, beside a regime that changes nothing and a second state that is integrated out.
    struct Split {
        param phi in (-1, 1) = 0.8;
        param shock > 0 = 1;
        linear state x;
        state regime: 0..2;
        obs y[2];
        init { regime ~ Categorical([1, 1]); x ~ Normal(50, shock / sqrt(1 - phi * phi)); }
        step {
            next(regime) ~ Categorical([[0.9, 0.1], [0.3, 0.7]][regime]);
            next(x) ~ Normal(50 + phi * (x - 50), shock);
        }
        observe { y ~ MvNormal([x, 2 * x], [[1, 0.5], [0.5, 3]]); }
    }
}

fn readings<T: Real>() -> Vec<[T; 2]> {
    let series = Gauge::default().simulate(60, 1).unwrap().observations;
    series.into_iter().map(|y| y.map(T::of)).collect()
}

/// Behind `dyn`, so that an engine's step is compiled once and not at every call.
#[inline(never)]
fn step<T: Real, const D: usize, const P: usize>(
    filter: &mut dyn Filter<T, D, P>,
    y: [T; P],
) -> Result<Estimate<T, D>, Error> {
    filter.step(y)
}

/// `build` makes the filter on the first model or the second, and `models` are those.
fn conforms<F, T: Real, const D: usize, const P: usize>(
    build: impl Fn(usize) -> F,
    models: [F::Model; 2],
    data: &[[T; P]],
) where
    F: Predict<T, D, P> + Retune<T, D, Model: Clone> + Rewind + Resume,
{
    let (nothing, zeros) = ([T::of(MISSING); P], [[T::zero(); D]; D]);
    let (mut plain, mut asked) = (build(0), build(0));
    assert!(
        asked.set_state([T::zero(); D], zeros).is_err() && asked.state_quantile(0, 0.5).is_err()
    );
    let mut latest = None;
    for (t, &y) in data.iter().enumerate() {
        if t % 19 == 0 {
            let count = allocations(|| {
                let next = asked.predictive().unwrap();
                let low = next.quantile(P - 1, 0.05).unwrap();
                assert_close(next.cdf(P - 1, low).unwrap(), 0.05, 1e-3);
                assert!(next.shortfall(P - 1, 0.05).unwrap() < low);
                assert!(next.quantile(P, 0.5).is_err() && next.quantile(0, 1.0).is_err());
                asked.scenario(2, 1, drop).unwrap();
                asked.innovation(y).unwrap();
                asked.set_state([T::of(MISSING); D], zeros).unwrap_err();
                asked.set_state([T::zero(); D], [[-T::one(); D]; D]).unwrap_err();
            });
            assert_eq!(count, 0);
            asked.set_model(models[0].clone()).unwrap();
        }
        assert_eq!(
            step(&mut asked, y),
            Ok(*latest.insert(step(&mut plain, y).unwrap())),
            "at step {t}"
        );
    }

    // Scenarios share nothing with the predictive law but the belief. Its own error is allowed for.
    let (low, mut below) = (asked.predictive_ahead(3).unwrap().quantile(0, 0.2).unwrap(), vec![]);
    for seed in 0..1000 {
        let mut path = vec![];
        asked.scenario(3, seed, |sample| path.push(sample.observation[0])).unwrap();
        below.push(f64::from(path[2] <= low));
    }
    assert_unbiased(below, 0.2);

    let Estimate { mean, covariance, .. } = latest.unwrap();
    let [low, high] = [0.05, 0.95].map(|level| asked.state_quantile(0, level).unwrap());
    assert!(low < mean[0] && mean[0] < high && high - low < T::of(5.0) * covariance[(0, 0)].sqrt());
    asked.set_model(models[1].clone()).unwrap();
    for sets_state in [false, true] {
        if sets_state {
            assert_eq!(allocations(|| asked.set_state(mean, covariance).unwrap()), 0);
        }
        let mut resumed = build(1);
        assert!(build(0).restore(&asked.checkpoint()).is_err());
        resumed.restore(&asked.checkpoint()).unwrap();
        assert_eq!(step(&mut resumed, data[59]).unwrap(), step(&mut asked, data[59]).unwrap());
    }

    // The first component comes three steps late, and the others just after the prediction.
    let (mut ordered, mut late) = (build(0), Late::new(build(0)).with_window::<3>());
    let part = |y: [T; P], is_first: bool| {
        core::array::from_fn(|p| if (p == 0) == is_first { y[p] } else { nothing[p] })
    };
    let count = allocations(|| {
        for t in 0..12 {
            late.predict().unwrap();
            step(&mut late, [T::of(f64::INFINITY); P]).unwrap_err();
            late.update(part(data[t], false)).unwrap();
            if t >= 3 {
                late.update_late(3, part([T::of(f64::INFINITY); P], true)).unwrap_err();
                late.update_late(3, part(data[t - 3], true)).unwrap();
            }
            step(&mut ordered, data[t]).unwrap();
        }
        assert!(matches!(
            late.update_late(4, data[0]),
            Err(Error::TooLate { lag: 4, limit: 3, .. })
        ));
        assert!(matches!(
            late.update_late(3, data[0]),
            Err(Error::RepeatedReading { step: 8, .. })
        ));
    });
    assert_eq!(count, 0);
    let mut resumed = Late::new(build(0)).with_window::<3>();
    resumed.restore(&late.checkpoint()).unwrap();
    for lag in [0, 2, 1] {
        resumed.update_late(lag, part(data[11 - lag], true)).unwrap();
    }
    assert_eq!(resumed.log_likelihood(), ordered.log_likelihood());
    assert_eq!(step(&mut resumed, data[12]), step(&mut ordered, data[12]));
}

/// A filter of `Gauge` or `Split`, whose errors are within `tolerance` of a deviation.
fn agrees_with_algebra<F, T: Real, const D: usize>(mut filter: F, retuned: F::Model, tolerance: f64)
where
    F: Predict<T, D, 2> + Retune<T, D>,
{
    let check = |filter: &F, [mean, variance]: [f64; 2]| {
        let [mean, variance] = [50.0 + 0.5 * (mean - 50.0), 0.25 * variance + 4.0];
        let state = filter.forecast(1).unwrap().state;
        assert_close(state.mean[0].to_f64(), mean, tolerance * variance.sqrt());
        assert_close(state.covariance[(0, 0)].to_f64(), variance, 2.0 * tolerance * variance);
        let next = filter.predictive().unwrap();
        // y₁ - 3 y₀ = -x + e₁ - 3 e₀, whose noise has the variance 3 - 3 + 9.
        let (sum, sd) = (next.weighted([T::of(-3.0), T::one()]), (variance + 9.0).sqrt());
        let found = [sum.quantile(0.05), sum.shortfall(0.05)].map(|x| x.unwrap().to_f64());
        assert_all_close(&found, &TAIL.map(|z| z * sd - mean), 2.0 * tolerance * sd);
        let high = 2.0 * mean - TAIL[0] * (4.0 * variance + 3.0).sqrt();
        assert_close(next.cdf(1, T::of(high)).unwrap(), 0.95, tolerance);
    };
    let last =
        readings::<T>().into_iter().take(9).map(|y| step(&mut filter, y).unwrap()).last().unwrap();
    filter.set_model(retuned).unwrap();
    check(&filter, [last.mean[0], last.covariance[(0, 0)]].map(T::to_f64));

    let (mut mean, mut covariance) = ([T::of(0.25); D], [[T::zero(); D]; D]);
    (mean[0], covariance[0][0]) = (T::of(47.0), T::of(4.5));
    filter.set_state(mean, covariance).unwrap();
    check(&filter, [47.0, 4.5]);
    let low = filter.state_quantile(0, 0.05).unwrap().to_f64();
    assert_close(low, 47.0 + TAIL[0] * 4.5f64.sqrt(), 5.0 * tolerance);
    if D > 1 {
        let regime = filter.forecast(1).unwrap().state.mean[D - 1].to_f64();
        assert_close(regime, 0.75 * 0.1 + 0.25 * 0.7, tolerance);
    }
}

fn gauges() -> [Gauge; 2] {
    [Gauge::default(), Gauge::new(0.5, 2.0, 0.0).unwrap()]
}

/// That of a mean of so many draws, in deviations.
fn sampling_error(draws: f64) -> f64 {
    ERRORS / draws.sqrt()
}

#[test]
fn kalman_filters_conform() {
    let (models, singles) = (gauges(), gauges().map(|model| model.cast::<f32>()));
    conforms(|n| models[n].kalman_filter(), models, &readings());
    conforms(|n| singles[n].unscented_filter().fixed_lag_smoother::<2>(), singles, &readings());
    agrees_with_algebra(models[0].kalman_filter(), models[1], 1e-12);
    agrees_with_algebra(singles[0].unscented_filter().fixed_lag_smoother::<2>(), singles[1], 1e-4);
}

#[test]
fn a_settled_gain_does_not_outlive_its_model_or_its_belief() {
    let [old, new] = [1.0, 6.0].map(|noise| LocalLevel::new(noise, 2.0, 0.0, 1.0).unwrap());
    for sets_model in [true, false] {
        let mut filter = old.kalman_filter();
        let settled = (0..500).map(|_| filter.step([0.0]).unwrap()).last().unwrap().covariance[0];
        let (prior, noise) = if sets_model { (settled + 2.0, 6.0) } else { (6.5, 1.0) };
        if sets_model { filter.set_model(new) } else { filter.set_state([0.0], [[4.5]]) }.unwrap();
        assert_close(filter.step([1.0]).unwrap().mean[0], prior / (prior + noise), 1e-14);
    }
}

#[test]
fn setting_the_state_ends_a_recovery() {
    let mut filter = LocalLevel::new(1.0, 0.01, 0.0, 1.0).unwrap().kalman_filter();
    [0.0, 1e4].into_iter().for_each(|y| _ = filter.step([y]).unwrap());
    assert!(filter.clone().step([0.0]).unwrap().health.lost_track);
    filter.set_state([500.0], [[1.0]]).unwrap();
    assert!(filter.step([500.0]).unwrap().health.is_sound());
}

#[test]
fn sampling_filters_conform() {
    let (models, singles) = (gauges(), gauges().map(|model| model.cast::<f32>()));
    conforms(|n| models[n].ensemble_filter::<1000>(1), models, &readings());
    agrees_with_algebra(models[0].ensemble_filter::<1000>(1), models[1], sampling_error(1000.0));
    let particles = |n: usize| singles[n].heap_particle_filter::<4001>(1).fixed_lag_smoother::<1>();
    conforms(particles, singles, &readings());
    agrees_with_algebra(particles(0), singles[1], sampling_error(2000.0));
    let learning = |n: usize| {
        models[n].learning_filter::<2000>(Learning::new(1).with_fixed(&["phi", "shock"])).unwrap()
    };
    conforms(learning, models, &readings());
    agrees_with_algebra(learning(0), models[1], sampling_error(1000.0));
}

#[test]
fn filters_with_regimes_conform() {
    let models = [Split::default(), Split::new(0.5, 2.0).unwrap()];
    conforms(|n| models[n].imm_filter(), models, &readings());
    agrees_with_algebra(models[0].imm_filter(), models[1], 1e-12);
    // The check holds over a dozen copies of the filter at once, each of 100 kB.
    let check = move || conforms(|n| models[n].rao_blackwell_filter::<500>(1), models, &readings());
    std::thread::Builder::new().stack_size(8 << 20).spawn(check).unwrap().join().unwrap();
    agrees_with_algebra(
        models[0].rao_blackwell_filter::<500>(1),
        models[1],
        sampling_error(2500.0),
    );
}

#[test]
fn grids_conform() {
    let models = gauges();
    let grid = |n: usize| models[n].grid_filter::<64>().unwrap().fixed_lag_smoother::<2>();
    conforms(grid, models, &readings());
    agrees_with_algebra(grid(0), models[1], 2e-3);

    let mut filter = grid(0);
    readings().into_iter().for_each(|y| _ = filter.step(y).unwrap());
    let before = filter.look_back(2);
    assert!(filter.set_state([90.0], [[1.0]]).is_err());
    filter.set_model(models[0]).unwrap();
    assert_eq!(filter.look_back(2), Ok(before.unwrap()));
    filter.set_model(models[1]).unwrap();
    assert_eq!(filter.look_back(1), Err(Error::NoEstimate));
    for variance in [0.0, 1e-3, 9.0] {
        filter.set_state([51.234], [[variance]]).unwrap();
        assert_close(filter.look_back(0).unwrap().mean[0], 51.234, 1e-4);
    }
}

#[test]
fn a_grid_keeps_its_discretiser_and_its_belief() {
    let [old, new] = [(-1.3, 0.99, 0.1), (-1.0, 0.97, 0.25)]
        .map(|(mu, phi, sigma)| StochVol::new(mu, phi, sigma).unwrap());
    let mut filter = old.grid::<16>(Rouwenhorst::new()).unwrap().filter();
    let before = [0.9, -1.1, 0.2, 1.4].map(|y| filter.step([y]).unwrap())[3];
    filter.set_model(new).unwrap();
    assert!(filter.grid().nodes().eq(new.grid::<16>(Rouwenhorst::new()).unwrap().nodes()));
    let after = filter.look_back(0).unwrap();
    assert_all_close(
        &[after.mean[0], after.covariance[0]],
        &[before.mean[0], before.covariance[0]],
        1e-5,
    );

    // The transition reads the latest return, with the new model's terms.
    let [old, new] = [0.0, -0.8].map(|rho| StochVolLeverage::new(0.0, 0.9, 0.5, rho).unwrap());
    let mut filter = old.grid::<64>(EvenGrid::new()).unwrap().filter();
    filter.step([-2.0]).unwrap();
    filter.set_model(new).unwrap();
    let expected = filter.expectation(|[x]| 0.9 * x + 0.8 / (x / 2.0).exp()).unwrap();
    assert_close(filter.forecast(1).unwrap().state.mean[0], expected, 1e-3);
}

#[test]
fn a_whole_state_is_set_by_its_mean() {
    let mut filter = Cycle::new().unwrap().grid_filter::<2>().unwrap();
    filter.step([0.5]).unwrap();
    assert!(filter.set_state([1.5], [[0.0]]).is_err());
    filter.set_state([0.3], [[0.21]]).unwrap();
    assert_all_close(&filter.regime_probabilities().unwrap(), &[0.7, 0.3], 1e-14);
    assert_eq!([0.69, 0.71].map(|level| filter.state_quantile(0, level).unwrap()), [0.0, 1.0]);
    assert_close(filter.step([MISSING]).unwrap().mean[0], 0.32, 1e-14);
}

#[test]
fn switching_filters_conform() {
    let volatility = [(-1.3, 0.95, 0.3), (-0.8, 0.9, 0.5)]
        .map(|(mu, phi, sigma)| StochVol::new(mu, phi, sigma).unwrap());
    let models = volatility.map(|model| model.fit_switching::<5>(1).unwrap());
    let returns = volatility[0].simulate(60, 1).unwrap().observations;
    conforms(|n| models[n].filter(), models.clone(), &returns);

    let mut filter = models[0].filter();
    let before = returns.iter().map(|&y| filter.step(y).unwrap()).last().unwrap();
    filter.set_model(models[1].clone()).unwrap();
    let after = filter.look_back(0).unwrap();
    assert_all_close(
        &[after.mean[0], after.covariance[0]],
        &[before.mean[0], before.covariance[0]],
        1e-9,
    );
    // The regimes follow the state, or the next return's variance would not.
    for level in [-2.0, 0.5] {
        filter.set_state([level], [[0.2]]).unwrap();
        let exact = -0.8 + 0.9 * (level + 0.8) + (0.81 * 0.2 + 0.25) / 2.0;
        assert_close(filter.forecast(1).unwrap().observation.covariance[0].ln(), exact, 0.25);
    }
}

#[test]
fn analog_filters_conform() {
    let model = |seed: u64| {
        let catalog = Catalog::new(
            &[Gauge::default().simulate(3000, seed).unwrap().states],
            Analogs::new(20),
        )
        .unwrap();
        catalog.hmm(GaussianSensor::independent([0], 1.0).unwrap(), 1)
    };
    let (models, data): (_, Vec<_>) =
        ([model(2), model(3)], readings::<f64>().into_iter().map(|[y, _]| [y]).collect());
    conforms(|n| models[n].filter().unwrap(), models.clone(), &data);

    let mut filter = models[0].filter().unwrap();
    filter.step(data[0]).unwrap();
    filter.set_state([48.0], [[0.25]]).unwrap();
    filter.set_model(models[1].clone()).unwrap();
    assert_close(filter.state_quantile(0, 0.05).unwrap(), 48.0 + 0.5 * TAIL[0], 0.1);
}

#[test]
fn a_bank_is_retuned_and_reordered_like_its_filters() {
    let model = |n: usize| StochVol::new(-1.0 + 0.1 * n as f64, 0.95, 0.3).unwrap();
    let mut filters: Vec<_> = (0..8).map(|n| model(n).grid_filter::<16>().unwrap()).collect();
    let mut bank = Bank::new(filters.clone());
    for t in 0..30 {
        match t {
            5 | 6 => {
                filters.push(model(t).grid_filter().unwrap());
                assert_eq!(bank.push(model(t).grid_filter().unwrap()), filters.len() - 1);
            }
            9 => bank.set_model(3, model(9)).and(filters[3].set_model(model(9))).unwrap(),
            12 => {
                bank.set_state(8, [0.5], [[0.2]]).and(filters[8].set_state([0.5], [[0.2]])).unwrap()
            }
            15..19 => assert_eq!(
                bank.swap_remove(t - 15).unwrap().steps(),
                filters.swap_remove(t - 15).steps()
            ),
            _ => assert!(bank.set_model(99, model(0)).is_err() && bank.swap_remove(99).is_err()),
        }
        let returns: Vec<_> = (0..bank.len()).map(|n| [((3 * t + n) as f64).sin()]).collect();
        assert_eq!(bank.step(&returns, &vec![true; returns.len()]), Ok(0));
        for (n, filter) in filters.iter_mut().enumerate() {
            assert_close(
                bank.outcomes()[n].unwrap().mean[0],
                filter.step(returns[n]).unwrap().mean[0],
                1e-9,
            );
            if t % 4 == 3 {
                let own = filter.predictive().unwrap().quantile(0, 0.01).unwrap();
                assert_close(bank.predictive(n).unwrap().quantile(0, 0.01).unwrap(), own, 1e-9);
            }
        }
    }
}

#[test]
fn a_reading_between_two_steps_splits_the_later_one() {
    let (model, times) = (Brownian::default(), [0.0, 1.0, 1.5, 3.0, 3.25, 4.0, 6.0]);
    let dt = |to: usize, from: usize| [times[to] - times[from], 0.0];
    let (mut ordered, mut late) =
        (model.kalman_filter(), Late::new(model.kalman_filter()).with_window::<2>());
    let expected: Vec<_> =
        (0..7).map(|t| ordered.step_with([times[t]], dt(t, t.max(1) - 1)).unwrap()).collect();
    for (t, before) in [(0, 0), (1, 0), (3, 1), (5, 3)] {
        late.step_with([times[t]], dt(t, before)).unwrap();
    }
    assert!(late.insert_late(1, [1.5], [[-1.0, 0.0], dt(3, 2)]).is_err());
    late.insert_late(1, [1.5], [dt(2, 1), dt(3, 2)]).unwrap();
    assert_eq!(late.insert_late(0, [3.25], [dt(4, 3), dt(5, 4)]), Ok(expected[5]));
    assert_eq!(late.step_with([6.0], dt(6, 5)), Ok(expected[6]));
    assert_eq!(late.update_late(2, [MISSING]), Ok(expected[6]));

    late.set_state([0.0], [[1.0]]).unwrap();
    assert_eq!(late.update([MISSING]), Err(Error::NoEstimate));
}

#[test]
fn looking_back_is_smoothing_the_series_so_far() {
    let (model, (observations, inputs)) = (Tracker::default(), tracker_data(12));
    let mut filter = model.kalman_filter().fixed_lag_smoother::<4>();
    for t in 0..12 {
        filter.step_with(observations[t], inputs[t]).unwrap();
        filter.set_model(model).unwrap();
        let whole = model
            .kalman_filter()
            .smoother()
            .smooth_with(&observations[..=t], &inputs[..=t])
            .unwrap();
        for lag in 0..=t.min(4) {
            let (found, expected) = (filter.look_back(lag).unwrap(), whole.estimates[t - lag]);
            assert_all_close(found.mean.as_slice(), expected.mean.as_slice(), 1e-11);
            assert_all_close(found.covariance.as_slice(), expected.covariance.as_slice(), 1e-11);
        }
        assert!(filter.look_back(t.min(4) + 1).is_err());
    }
    filter.set_model(Tracker::new(0.5, [[1.0, 0.0], [0.0, 1.0]]).unwrap()).unwrap();
    assert!(filter.look_back(0).is_ok() && filter.look_back(1) == Err(Error::NoEstimate));
}

model! {
    struct Unknown {
        state level;
        obs y;
        init { level ~ Diffuse; }
        step { next(level) ~ Normal(level, 1); }
        observe { y ~ Normal(level, 1); }
    }
}

#[test]
fn a_diffuse_start_has_no_quantiles_until_it_is_determined() {
    let mut filter = Unknown::new().unwrap().kalman_filter().fixed_lag_smoother::<1>();
    filter.step([MISSING]).unwrap();
    assert!(
        filter.predictive().unwrap().quantile(0, 0.05).is_err()
            && filter.state_quantile(0, 0.05).is_err()
    );
    assert!(
        filter.scenario(1, 1, drop).is_err() && filter.look_back(0).unwrap().health.undetermined
    );
    let mut told = filter.clone();
    told.set_state([7.0], [[1.0]]).unwrap();
    filter.step([7.0]).unwrap();
    assert_close(filter.look_back(1).unwrap().covariance[0], 2.0, 1e-12);
    for filter in [filter, told] {
        assert_close(
            filter.predictive().unwrap().quantile(0, 0.05).unwrap(),
            7.0 + TAIL[0] * 3f64.sqrt(),
            1e-10,
        );
    }
}
