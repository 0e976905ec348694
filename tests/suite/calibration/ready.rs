//! Each ready model, under each engine that is recommended for it.

use statefold::calibration::Calibration;
use statefold::models::*;
use statefold::{Error, prelude::*};

/// Judges a filter and its smoother. At least this share of their steps must be sound.
macro_rules! both {
    ($trial:expr, $filter:expr, $least_sound:expr) => {
        super::assert_calibrated($trial.of_filter($filter), $least_sound);
        super::assert_calibrated($trial.of_smoother($filter.smoother()), $least_sound);
    };
}
pub(super) use both;

#[test]
fn volatility() -> Result<(), Error> {
    let plain = StochVol::new(-1.3, 0.97, 0.2)?;
    let trial = Calibration::new(&plain, 100).with_runs(30);
    both!(trial, plain.grid_filter::<32>()?, 0.99);
    both!(trial, plain.fit_switching::<4>(1)?.filter(), 0.99);
    both!(trial, plain.particle_filter::<256>(1), 0.95);

    let heavy = StochVolT::new(-1.3, 0.97, 0.2, 5.0)?;
    both!(Calibration::new(&heavy, 100).with_runs(30), heavy.grid_filter::<32>()?, 0.99);
    let jumpy = StochVolJumps::new(-1.3, 0.97, 0.2, 0.01, 5.0)?;
    both!(Calibration::new(&jumpy, 100).with_runs(30), jumpy.grid_filter::<32>()?, 0.99);
    let leveraged = StochVolLeverage::new(-1.3, 0.97, 0.2, -0.5)?;
    both!(
        Calibration::new(&leveraged, 100).with_runs(30),
        leveraged.particle_filter::<256>(1),
        0.95
    );
    let pair = WishartVol::stationary(
        [[0.3, 0.1], [0.1, 0.3]],
        [[0.9, 0.0], [0.0, 0.8]],
        [[0.2, 0.0], [0.0, 0.3]],
    )?;
    super::assert_calibrated(
        Calibration::new(&pair, 100).with_runs(30).of_filter(pair.particle_filter::<1024>(1)),
        0.95,
    );
    Ok(())
}

#[test]
fn growth() -> Result<(), Error> {
    // A thousand inline particles with a Kalman filter each are too much for a test's stack.
    let thread = std::thread::Builder::new().stack_size(64 << 20).spawn(two_modes);
    thread.unwrap().join().unwrap()
}

fn two_modes() -> Result<(), Error> {
    // The mode with the other sign is rightly many deviations away, and wins now and then. The chance
    // of that falls only as the distance squared, so the limit is Chebyshev's for 1 step in 1000.
    let (model, limit) = (NonlinearGrowth::default(), 1000f64.sqrt());
    let trial = Calibration::new(&model, 50).with_runs(60).with_limit(limit);
    both!(trial, model.particle_filter::<1024>(1), 0.9);
    let mixed = MixedGrowth::default();
    let trial = Calibration::new(&mixed, 50).with_runs(60).with_limit(limit);
    super::assert_calibrated(trial.of_filter(mixed.rao_blackwell_filter::<1024>(1)), 0.8);
    Ok(())
}

#[test]
fn chaos() -> Result<(), Error> {
    let model = Lorenz63::default();
    let trial = Calibration::new(&model, 200).with_runs(30);
    both!(trial, model.ensemble_filter::<100>(1), 0.95);
    both!(trial, model.unscented_filter(), 0.95);
    Ok(())
}

#[test]
fn regimes() -> Result<(), Error> {
    let moves = [[0.95, 0.05], [0.1, 0.9]];
    let plain = TwoRegimes::new(moves, [1.0, -0.5], [0.3, 1.0])?;
    both!(Calibration::new(&plain, 100).with_runs(30), plain.grid_filter::<2>()?, 0.99);
    let regression = MarkovRegression::new(moves, [1.0, -0.5], [0.2, 0.9], [0.3, 1.0])?;
    let inputs: Vec<_> = (0..100).map(|t| [f64::from(t).sin()]).collect();
    both!(
        Calibration::new_with(&regression, &inputs).with_runs(30),
        regression.grid_filter::<2>()?,
        0.99
    );
    Ok(())
}

#[test]
fn manoeuvres() -> Result<(), Error> {
    // A manoeuvre that has only just begun is a heavy tail, as in `growth`.
    let target = ManoeuvringTarget::default();
    let trial =
        Calibration::new_with(&target, &[[1.0]; 100]).with_runs(50).with_limit(1000f64.sqrt());
    both!(trial, target.imm_filter(), 0.95);
    Ok(())
}

#[test]
fn linear() -> Result<(), Error> {
    let level = LocalLevel::new(1.0, 0.1, 1e3, 10.0)?;
    both!(Calibration::new(&level, 100).with_runs(30), level.kalman_filter(), 1.0);
    let integrator = DoubleIntegrator::default();
    both!(Calibration::new(&integrator, 100).with_runs(30), integrator.kalman_filter(), 1.0);
    let curve =
        NelsonSiegel::new(0.6, [5.0, -1.5, 0.5], [0.98, 0.95, 0.85], [0.25, 0.4, 0.7], [0.1; 8])?;
    let years = [[0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0]; 100];
    both!(Calibration::new_with(&curve, &years).with_runs(30), curve.kalman_filter(), 1.0);
    Ok(())
}

model! {
    /// `SeasonalTrend`, with a start that can be drawn.
    struct Seasons {
        state level, slope, season[3];
        obs y;
        init { level ~ Normal(500, 100); slope ~ Normal(0, 1); season ~ Normal(0, 10); }
        step {
            next(level) ~ Normal(level + slope, 0.5);
            next(slope) ~ Normal(slope, 0.1);
            next(season[0]) ~ Normal(-sum(season), 0.2);
            next(season[1..3]) = season[0..2];
        }
        observe { y ~ Normal(level + season[0], 1); }
    }
}

model! {
    /// The same for `HedgeRatio`.
    struct Hedge {
        state ratio, offset;
        obs price;
        input hedge_price;
        init { ratio ~ Normal(1, 1); offset ~ Normal(0, 20); }
        step { next(ratio) ~ Normal(ratio, 0.001); next(offset) ~ Normal(offset, 0.1); }
        observe { price ~ Normal(ratio * hedge_price + offset, 0.5); }
    }
}

#[test]
fn diffuse() -> Result<(), Error> {
    let seasonal = SeasonalTrend::new(1.0, 0.25, 0.01, 0.04)?;
    both!(Calibration::new(&Seasons::new()?, 100).with_runs(30), seasonal.kalman_filter(), 0.96);
    let (hedge, prices): (_, Vec<_>) = (
        HedgeRatio::new(0.25, 1e-6, 0.01)?,
        (0..100).map(|t| [100.0 + f64::from(t).sin()]).collect(),
    );
    both!(
        Calibration::new_with(&Hedge::new()?, &prices).with_runs(30),
        hedge.kalman_filter(),
        0.99
    );
    Ok(())
}
