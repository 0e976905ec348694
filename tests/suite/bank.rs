//! A bank, against the same filters stepped one by one.

use statefold::dist::{Draws, Noise};
use statefold::grid::EvenGrid;
use statefold::prelude::*;
use statefold::{Bank, Bankable, Error};

use crate::allocation::allocations;
use crate::models::Tracker;
use crate::support::{MISSING, assert_all_close, compiled_levels};

const INSTRUMENTS: usize = 19;

fn numbers<T: Real, const D: usize>(estimate: &Estimate<T, D>) -> Vec<f64> {
    estimate
        .mean
        .iter()
        .chain(&estimate.covariance)
        .map(|x| x.to_f64())
        .chain([estimate.log_density])
        .collect()
}

/// Ticks come at random, and some are missing, infinite or far out.
fn check<F: Bankable<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>(
    filter: impl Fn(f64) -> F,
    tolerance: f64,
) {
    for level in compiled_levels() {
        let mut alone: Vec<_> =
            (0..INSTRUMENTS).map(|n| filter(n as f64 / INSTRUMENTS as f64)).collect();
        let (mut bank, mut draws) =
            (Bank::new(alone.clone()).with_simd_level(level), Draws::new(1));
        let mut resumed = bank.clone();
        let mut uniform = || Noise::<f64>::uniform(&mut draws);
        for step in 0..60 {
            let mut value = || match uniform() {
                ..0.05 => MISSING,
                0.05..0.07 => f64::INFINITY,
                0.07..0.085 => 12.0,
                0.085..0.09 => -400.0,
                other => 4.0 * other - 2.0,
            };
            let observations = [[(); P]; INSTRUMENTS].map(|y| y.map(|()| T::of(value())));
            let inputs = [[(); U]; INSTRUMENTS].map(|u| u.map(|()| T::of(uniform() - 0.05)));
            let (ticked, before) =
                ([(); INSTRUMENTS].map(|()| uniform() < 0.8), bank.outcomes().to_vec());
            if step == 30 {
                resumed.restore(&bank.checkpoint()).unwrap();
            }
            let mut refused = 0;
            assert_eq!(
                allocations(|| refused = bank.step_with(&observations, &inputs, &ticked).unwrap()),
                0
            );
            resumed.step_with(&observations, &inputs, &ticked).unwrap();
            for n in 0..INSTRUMENTS {
                let found = bank.outcomes()[n];
                assert!(step < 30 || !ticked[n] || resumed.outcomes()[n] == found);
                match (ticked[n].then(|| alone[n].step_with(observations[n], inputs[n])), found) {
                    (None, _) => assert_eq!(found, before[n]),
                    (Some(Ok(expected)), Ok(found)) => {
                        assert_all_close(
                            &numbers(&found),
                            &numbers(&expected),
                            tolerance * expected.log_density.abs().max(1.0),
                        );
                        assert_eq!(found.health, expected.health);
                    }
                    // An error's value may be NaN.
                    (Some(expected), _) => {
                        assert_eq!(format!("{found:?}"), format!("{expected:?}"));
                        refused -= 1;
                    }
                }
            }
            assert_eq!(refused, 0);
        }
        for (n, alone) in alone.iter().enumerate() {
            let (own, ahead) = (bank.filter(n).unwrap(), [[T::one(); U]]);
            let summary = |f: &F| {
                [
                    f.steps() as f64,
                    f.log_likelihood() / 1e3,
                    f.forecast_with(&ahead).unwrap().state.mean[0].to_f64(),
                ]
            };
            assert_all_close(&summary(own), &summary(alone), tolerance);
        }
        assert!(bank.filter(INSTRUMENTS).is_none());
        assert!(matches!(bank.step_with(&[], &[], &[]), Err(Error::LengthMismatch { .. })));
    }
}

#[test]
fn kalman_lanes_equal_single_filters() {
    check(
        |share| {
            Tracker::new(0.1 + 0.5 * share, [[1.0, share / 2.0], [share / 2.0, 0.8]])
                .unwrap()
                .kalman_filter()
        },
        1e-10,
    );
    check(
        |share| {
            crate::learning::Noisy::new(share, 0.5 + share).unwrap().cast::<f32>().kalman_filter()
        },
        1e-5,
    );
    check(|share| Tide::new(share).unwrap().kalman_filter(), 1e-10);
}

model! {
    /// Its transition never changes, but its observation does.
    struct Tide {
        param phi >= 0 < 1;
        state x;
        obs y;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(phi * x, 0.5); }
        observe { y ~ Normal(x * cos(t), 1); }
    }
}

model! {
    /// Its observation reads the step and an input, and has two parts that can be missing.
    struct Seasonal {
        param phi in (-1, 1);
        state x;
        obs y[2];
        input scale > 0;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(phi * x, 0.5); }
        observe {
            y[0] ~ StudentT(4 + phi, sin(t), (0.5 + scale) * exp(x / 2));
            y[1] ~ Laplace(x, 1);
        }
    }
}

#[test]
fn grid_lanes_equal_single_filters() {
    check(|share| Seasonal::new(0.9 * share).unwrap().grid_filter::<20>().unwrap(), 1e-10);
    let volatility = |share| {
        statefold::models::StochVol::new(share - 0.5, 0.8 + 0.19 * share, 0.3)
            .unwrap()
            .cast::<f32>()
    };
    check(|share| volatility(share).grid_filter::<16>().unwrap(), 1e-4);
    // Copies share their numbers, a lopsided grid has no mirror image, and an odd one has a middle.
    check(|_| volatility(0.5).grid_filter::<16>().unwrap(), 1e-4);
    let lopsided = |share: f64| EvenGrid::over(&[(-2.0 - share, 3.0)]);
    check(|share| volatility(share).grid::<16>(lopsided(share)).unwrap().filter(), 1e-4);
    check(|share| volatility(share).grid_filter::<13>().unwrap(), 1e-4);
}

#[test]
fn switching_lanes_equal_single_filters() {
    check(
        |share| {
            crate::switching::random_model::<2, 2, 3>((100.0 * share) as u64, share < 0.5).filter()
        },
        1e-9,
    );
    let tied = |share: f64| crate::tied::tied_model((100.0 * share) as u64, share < 0.3, 1.0);
    check(|share| tied(share).filter(), 1e-9);
    check(|_| tied(0.5).filter(), 1e-9);
    // Each block has both kinds, and one or the other in the majority.
    let free = crate::switching::random_model::<2, 2, 3>(1, false);
    check(
        |share| if (0.1..0.5).contains(&share) { tied(share).filter() } else { free.filter() },
        1e-9,
    );
    check(|_| crate::training::EMBEDDED.cast::<f32>().filter(), 1e-4);
}

#[test]
fn whole_series_of_any_length_equal_single_filters() {
    let model = |n: usize| crate::learning::Noisy::new(0.04 * n as f64, 1.0).unwrap().cast::<f32>();
    let series: Vec<_> =
        (0..INSTRUMENTS).map(|n| model(n).simulate(3 * n, 1).unwrap().observations).collect();
    let outcomes =
        Bank::new((0..INSTRUMENTS).map(|n| model(n).kalman_filter())).run(&series).unwrap();
    for (n, own) in outcomes.iter().enumerate() {
        let mut filter = model(n).kalman_filter();
        let expected: Vec<_> =
            series[n].iter().flat_map(|&y| numbers(&filter.step(y).unwrap())).collect();
        assert_all_close(
            &own.iter().flat_map(|outcome| numbers(&outcome.unwrap())).collect::<Vec<_>>(),
            &expected,
            1e-5,
        );
    }
}
