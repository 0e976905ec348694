//! Readings that are rounded to a tick, and the normal CDF.

use statefold::dist::{Distribution, Draws, Normal, Rounded, StudentT};
use statefold::prelude::*;

use crate::support::*;

fn phi(z: f64) -> f64 {
    0.5 * libm::erfc(-z / 2f64.sqrt())
}

#[test]
fn a_rounded_reading_has_the_probability_of_its_tick() {
    let law = Rounded::new(Normal::new(1000.3, 0.4), 0.5);
    let single = Rounded::new(Normal::new(1000.25f32, 0.4), 0.5);
    let between = |x: f64, mean: f64| {
        let z = -(x - mean).abs() / 0.4;
        (phi(z + 0.625) - phi(z - 0.625)).ln()
    };
    for x in [990.0, 999.5, 1000.0, 1000.5, 1002.0, 1010.0] {
        assert_close(law.log_density(x), between(x, 1000.3), 1e-8);
        assert_close(single.log_density(x as f32).into(), between(x, 1000.25), 1e-3);
    }
    let mut draws = Draws::new(1);
    let hits = (0..10_000).map(|_| f64::from(law.sample(&mut draws) == 1000.5));
    assert_unbiased(hits, law.log_density(1000.5).exp());

    let heavy = Rounded::new(StudentT::new(8.0, 0.2, 1.0), 1.0);
    assert_close((-200..=200).map(|k| heavy.log_density(k.into()).exp()).sum(), 1.0, 1e-7);
    assert!(Rounded::new(Normal::new(0.0, 1.0), 0.0).log_density(0.0f64).is_nan());
}

model! {
    struct Quotes {
        state value;
        obs price, share;
        init { value ~ Normal(0.2, 1); }
        step { next(value) ~ Normal(0.5 * value, 0.8); }
        observe {
            price ~ Rounded(Normal(value, 0.3), 2);
            share ~ Normal(value.normal_cdf(), 0.1);
        }
    }
}

#[test]
fn engines_weigh_a_tick_exactly_or_by_its_moments() {
    let (model, deviation) = (Quotes::default(), 1.09f64.sqrt());
    let by_grid = model.grid_filter::<128>().unwrap().step([2.0, MISSING]).unwrap();
    assert_close(by_grid.log_density, (phi(2.8 / deviation) - phi(0.8 / deviation)).ln(), 1e-4);

    let by_moments = model.extended_filter().step([2.0, MISSING]).unwrap();
    assert_close(by_moments.mean[0], 0.2 + 1.8 / (1.09 + 4.0 / 12.0), 1e-12);
    let slope = normal_log_density(0.2, 0.0, 1.0).exp();
    let probit = model.extended_filter().step([MISSING, 0.7]).unwrap();
    assert_close(probit.mean[0], 0.2 + slope * (0.7 - phi(0.2)) / (slope * slope + 0.01), 1e-9);
}
