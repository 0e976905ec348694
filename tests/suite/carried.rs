//! Particles that carry regimes, against the enumeration of all paths.

use statefold::learn::Learning;
use statefold::model::{RegimeFilter, RegimeSmoother};
use statefold::particle::Backward;
use statefold::prelude::*;

use crate::support::*;

const MOVES: [[f64; 3]; 3] = [[0.7, 0.3, 0.0], [0.4, 0.6, 0.0], [0.2, 0.3, 0.5]];
const SERIES: [[f64; 1]; 6] = [[0.2], [2.4], [MISSING], [2.9], [-0.3], [0.1]];

model! {
    /// Its last regime is never visited. Its state comes first, to mix up the two orders.
    struct Jumpy {
        param moves[3, 3]: Probabilities = [[0.7, 0.3, 0], [0.4, 0.6, 0], [0.2, 0.3, 0.5]];
        state x;
        state regime: 0..3;
        obs y;
        let drift = [0, 1.5, 9];
        let spread = [0.4, 1, 2];
        init { regime ~ Categorical([3, 1, 0]); x ~ Normal(drift[regime], 1); }
        step {
            next(regime) ~ Categorical(moves[regime]);
            next(x) ~ Normal(0.5 * x + drift[next(regime)], spread[next(regime)]);
        }
        observe { y ~ Normal(x, 0.5 + spread[regime] / 2); }
    }
}

model! {
    struct Chain {
        state regime: 0..3;
        obs y;
        let moves = [[0.7, 0.3, 0], [0.4, 0.6, 0], [0.2, 0.3, 0.5]];
        init { regime ~ Categorical([3, 1, 0]); }
        step { next(regime) ~ Categorical(moves[regime]); }
        observe { y ~ Normal(2 * regime, 1); }
    }
}

struct Weighed {
    regimes: Vec<usize>,
    weight: f64,
    /// The smoothed means of `x`.
    means: Vec<f64>,
}

/// Every path through the first `steps` of the series, by scalar Kalman algebra if `has_x`.
fn enumerate(steps: usize, has_x: bool) -> Vec<Weighed> {
    let weigh = |regimes: Vec<usize>| {
        let (mut weight, mut laws) = (1.0, Vec::<[f64; 4]>::new());
        for (t, &r) in regimes.iter().enumerate() {
            let (drift, spread): (f64, f64) = ([0.0, 1.5, 9.0][r], [0.4, 1.0, 2.0][r]);
            weight *= if t == 0 { [0.75, 0.25, 0.0][r] } else { MOVES[regimes[t - 1]][r] };
            let (ahead, doubt, noise) = match laws.last() {
                _ if !has_x => (2.0 * r as f64, 0.0, 1.0),
                None => (drift, 1.0, (0.5 + spread / 2.0).powi(2)),
                Some(law) => (
                    0.5 * law[2] + drift,
                    0.25 * law[3] + spread * spread,
                    (0.5 + spread / 2.0).powi(2),
                ),
            };
            let ([y], gain) = (SERIES[t], doubt / (doubt + noise));
            if y.is_nan() {
                laws.push([ahead, doubt, ahead, doubt]);
            } else {
                weight *= normal_log_density(y, ahead, (doubt + noise).sqrt()).exp();
                laws.push([ahead, doubt, ahead + gain * (y - ahead), gain * noise]);
            }
        }
        let mut means: Vec<_> = laws.iter().map(|law| law[2]).collect();
        for t in (1..steps).rev() {
            means[t - 1] += 0.5 * laws[t - 1][3] / laws[t][1] * (means[t] - laws[t][0]);
        }
        Weighed { regimes, weight, means }
    };
    all_paths(3, steps).map(weigh).collect()
}

fn total(paths: &[Weighed]) -> f64 {
    paths.iter().map(|path| path.weight).sum()
}

fn average(paths: &[Weighed], of: impl Fn(&Weighed) -> f64) -> f64 {
    paths.iter().map(|path| path.weight * of(path)).sum::<f64>() / total(paths)
}

fn shares(paths: &[Weighed], t: usize) -> [f64; 3] {
    [0, 1, 2].map(|regime| average(paths, |path| f64::from(path.regimes[t] == regime)))
}

fn likeliest(paths: &[Weighed]) -> &[usize] {
    &paths.iter().max_by(|a, b| a.weight.total_cmp(&b.weight)).unwrap().regimes
}

const N: usize = 16_384;
/// Of a probability, from clouds and sets of paths that count for a quarter of `N`.
const ERROR: f64 = 0.5 / 64.0;

fn check_filter<const D: usize>(
    mut filter: impl Filter<f64, D, 1> + RegimeFilter<Probabilities = [f64; 3]>,
) {
    assert!(filter.regime_probabilities().is_err());
    for t in 0..SERIES.len() {
        let (estimate, paths) = (filter.step(SERIES[t]).unwrap(), enumerate(t + 1, D > 1));
        let found = filter.regime_probabilities().unwrap();
        assert_all_close(&found, &shares(&paths, t), ERRORS * ERROR);
        assert!(found[2] == 0.0 && estimate.health.is_sound());
        assert_close(estimate.mean[D - 1], found[1], 1e-12);
        assert_close(filter.log_likelihood(), total(&paths).ln(), ERRORS * 4.0 * ERROR);
        if D > 1 {
            assert_close(
                estimate.mean[0],
                average(&paths, |path| path.means[t]),
                ERRORS * 3.0 * ERROR,
            );
        }
    }
    for y in [1e6, 0.0, 0.5] {
        assert!(filter.step([y]).is_ok() && filter.forecast(2).is_ok());
        assert_close(filter.regime_probabilities().unwrap().iter().sum(), 1.0, 1e-12);
    }
}

#[test]
fn filters_match_enumeration() {
    let model = Jumpy::default();
    check_filter(model.heap_particle_filter::<N>(1));
    check_filter(model.heap_rao_blackwell_filter::<N>(1));
    check_filter(model.learning_filter::<N>(Learning::new(1).with_fixed(&["moves"])).unwrap());
    check_filter(Chain::default().heap_particle_filter::<N>(1));
}

fn check_smoother<const D: usize>(
    smoother: impl Smoother<f64, D, 1> + RegimeSmoother<f64, 1, Probabilities = [f64; 3]>,
) {
    let paths = enumerate(SERIES.len(), D > 1);
    let (found, estimates) =
        (smoother.smooth_regimes(&SERIES).unwrap(), smoother.smooth(&SERIES).unwrap().estimates);
    for t in 0..SERIES.len() {
        assert_all_close(&found[t], &shares(&paths, t), ERRORS * ERROR);
        if D > 1 {
            assert_close(
                estimates[t].mean[0],
                average(&paths, |path| path.means[t]),
                ERRORS * 3.0 * ERROR,
            );
        }
    }
    assert_eq!(smoother.likeliest_regimes(&SERIES).unwrap(), likeliest(&paths));
    assert!(smoother.likeliest_regimes(&[]).unwrap().is_empty());
    let wild = smoother.smooth_regimes(&[[0.0], [1e6], [0.0], [0.3]]).unwrap();
    assert!(wild.iter().all(|shares| shares[0] + shares[1] == 1.0));
}

#[test]
fn smoothers_match_enumeration() {
    let model = Jumpy::default();
    for (method, sweeps) in [(Backward::Mcmc(2), 0), (Backward::Ancestral, 5)] {
        check_smoother(
            model
                .heap_particle_filter::<N>(1)
                .smoother()
                .with_paths(N)
                .with_method(method)
                .with_sweeps(sweeps),
        );
        check_smoother(
            model
                .heap_rao_blackwell_filter::<N>(1)
                .smoother()
                .with_paths(N)
                .with_method(method)
                .with_sweeps(sweeps),
        );
    }
    let chain = Chain::default().heap_particle_filter::<N>(1).smoother();
    check_smoother(chain.clone().with_paths(N));
    // With no other state, the likeliest sequence does not come from the paths.
    assert_eq!(
        chain.with_paths(1).likeliest_regimes(&SERIES).unwrap(),
        likeliest(&enumerate(6, false))
    );
}

#[test]
fn the_marginalised_filter_weighs_every_regime_of_its_first_step_exactly() {
    let found = Jumpy::default().heap_rao_blackwell_filter::<N>(1).step(SERIES[0]).unwrap();
    assert_close(found.log_density, total(&enumerate(1, true)).ln(), 1e-12);
}

#[test]
fn learned_probabilities_keep_their_sum_and_their_zeros() {
    let learning = Learning::new(1).with_fixed(&["moves[0, 2]", "moves[1, 2]"]);
    let mut filter = Jumpy::default().learning_filter::<N>(learning).unwrap();
    let prior = filter.parameters().unwrap();
    assert_all_close(
        prior.mean.as_slice(),
        &[0.5, 0.5, 0.0, 0.5, 0.5, 0.0, 0.333, 0.333, 0.333],
        ERRORS * ERROR,
    );
    assert_close(prior.covariance[0], 1.0 / 12.0, ERRORS * 0.075 / 128.0);
    for y in Jumpy::default().simulate(400, 1).unwrap().observations {
        filter.step(y).unwrap();
    }
    let found = filter.parameters().unwrap();
    found.mean.as_slice().chunks(3).for_each(|row| assert_close(row.iter().sum(), 1.0, 1e-12));
    for (k, truth) in [(0, 0.7), (4, 0.6)] {
        let sd = found.covariance[(k, k)].sqrt();
        assert!(sd < 0.1);
        assert_close(found.mean[k], truth, ERRORS * sd);
        assert_close(filter.parameter_quantile(0.5).unwrap()[k], found.mean[k], sd);
    }
    assert!(
        filter.state_quantiles(0.3).unwrap()[1].fract() == 0.0
            && filter.state_quantiles(1.0).unwrap()[1] == 1.0
    );
}
