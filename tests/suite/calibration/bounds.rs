//! Bounded states and censored readings, against sums over a dense grid.

use statefold::model::{InitialDensity, Step};
use statefold::{Error, prelude::*};

use crate::support::{ERRORS, assert_close, assert_unbiased, dense_filter, normal_log_density};

model! {
    pub struct Cell {
        param centre;
        state charge in [0, 1];
        obs y;
        init { charge ~ Normal(centre, 0.2); }
        step { next(charge) ~ Normal(charge + 0.05, 0.1); }
        observe { y ~ Normal(charge, 0.3); }
    }
}

/// The integral of `f` times a normal density over the bounds, up to a factor, by the midpoint rule.
pub fn integral(mean: f64, sd: f64, f: impl Fn(f64) -> f64) -> f64 {
    let nodes = (0..2000).map(|i| (f64::from(i) + 0.5) / 2000.0);
    nodes.map(|x| f(x) * normal_log_density(x, mean, sd).exp() / 2000.0).sum()
}

fn cut_density(x: f64, mean: f64, sd: f64) -> f64 {
    normal_log_density(x, mean, sd).exp() / integral(mean, sd, |_| 1.0)
}

#[test]
fn a_draw_is_its_law_cut_to_the_bounds() -> Result<(), Error> {
    for centre in [0.5, 0.95, -0.1, 3.0] {
        let model = Cell::new(centre)?;
        let first = |seed| model.cast::<f32>().simulator(seed).step().unwrap().state[0];
        let draws: Vec<_> = (0..3000).map(first).map(f64::from).collect();
        assert!(draws.iter().all(|x| (0.0..=1.0).contains(x)));
        for power in [1, 2] {
            let expected =
                integral(centre, 0.2, |x| x.powi(power)) / integral(centre, 0.2, |_| 1.0);
            assert_unbiased(draws.iter().map(|x| x.powi(power)), expected);
        }
        let step = Step::new(&model, 0, [0.0], [])?;
        assert_close(
            model.initial_log_density(&step, [0.9]),
            cut_density(0.9, centre, 0.2).ln(),
            1e-4,
        );
        assert_eq!(model.initial_log_density(&step, [1.1]), f64::NEG_INFINITY);
    }
    Ok(())
}

#[test]
fn the_sampling_engines_keep_to_the_bounds() -> Result<(), Error> {
    let (model, readings) = (Cell::new(0.8)?, [1.3, 1.6, 0.7, 1.4]);
    let masses: Vec<_> =
        (0..200).map(|i| integral(0.0525 + f64::from(i) / 200.0, 0.1, |_| 1.0)).collect();
    let (exact, _) = dense_filter(
        (0.0025, 0.9975, 200),
        readings.len(),
        |x| cut_density(x, 0.8, 0.2),
        |_, from, to| {
            normal_log_density(to, from + 0.05, 0.1).exp() / masses[(from * 200.0) as usize]
        },
        |t, x| normal_log_density(readings[t], x, 0.3).exp(),
    );
    let (mut particles, mut grid) = (model.particle_filter::<4096>(1), model.grid_filter::<64>()?);
    let mut ensemble = model.ensemble_filter::<64>(1);
    for (y, exact) in readings.into_iter().zip(exact) {
        let estimate = particles.step([y])?;
        let error =
            (estimate.covariance[0] / estimate.health.effective_sample_size.unwrap()).sqrt();
        assert_close(estimate.mean[0], exact, ERRORS * error);
        let estimate = grid.step([y])?;
        assert_close(estimate.mean[0], exact, 1.0 / 64.0 / 64.0 / 0.1);
        assert!(estimate.health.is_sound(), "{estimate:?}");
        ensemble.step([y])?;
        assert!(ensemble.members().all(|[x]| (0.0..=1.0).contains(&x)));
    }
    Ok(())
}

model! {
    struct Tied {
        state free;
        state floor > 0;
        state copy <= 1;
        obs y;
        init { [free, floor] ~ MvNormal([0, 0], [[1, 0.6], [0.6, 1]]); copy = floor; }
        step { next(free) = free; next(floor) = floor - 1; next(copy) = next(floor); }
        observe { y ~ Censored(Normal(free - 0.3, 0.2), 0, inf); }
    }
}

#[test]
fn a_correlated_entry_follows_the_cut_and_an_assignment_is_clamped() -> Result<(), Error> {
    let model = Tied::new()?;
    let paths: Vec<_> = (0..3000).map(|seed| model.simulate(2, seed).unwrap().states).collect();
    assert_unbiased(paths.iter().map(|path| path[0][0]), 0.6 * (2.0 / std::f64::consts::PI).sqrt());
    for path in paths {
        let ([_, floor, copy], [_, later, later_copy]) = (path[0], path[1]);
        assert!(
            floor > 0.0 && later > 0.0 && copy == floor.min(1.0) && later_copy == later.min(1.0)
        );
        assert_close(later, (floor - 1.0).max(0.0), 1e-30);
    }
    Ok(())
}

model! {
    struct Gauge {
        state x;
        obs y;
        init { x ~ Normal(-0.3, 1); }
        step { next(x) ~ Normal(0.9 * x, 0.4); }
        observe { y ~ Censored(Normal(x, 0.2), 0, inf); }
    }
}

#[test]
fn a_reading_inside_its_range_is_a_plain_one() -> Result<(), Error> {
    let (model, mean, variance) = (Gauge::new()?, -0.3 + 0.8 / 1.04, 0.04 / 1.04);
    for estimate in [model.extended_filter().step([0.5])?, model.unscented_filter().step([0.5])?] {
        assert_close(estimate.mean[0], mean, 1e-12);
        assert_close(estimate.covariance[0], variance, 1e-12);
        assert_close(estimate.log_density, normal_log_density(0.5, -0.3, 1.04f64.sqrt()), 1e-12);
    }
    let estimate = model.ensemble_filter::<512>(1).step([0.5])?;
    assert_close(estimate.mean[0], mean, ERRORS * (variance / 512.0).sqrt());
    Ok(())
}
