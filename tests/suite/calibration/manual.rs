//! The models of the manual and the examples, under the engines that they are shown with.
//!
//! `Tilt` is in `curved`, the flowing pendulum in `flows`, and the aircraft in `navigation`. Those
//! that are linear-Gaussian, or repeat a ready model, are left to `ready`.

use statefold::calibration::Calibration;
use statefold::{Error, prelude::*};

use super::assert_calibrated;
use super::ready::both;
use crate::systems::{Imu, Robot};

#[test]
fn robot_and_attitude() -> Result<(), Error> {
    let (robot, landmarks) = (Robot::new()?, [[-9.0, 4.0], [9.0, 2.0], [0.0, -16.0]]);
    let inputs: Vec<_> =
        (0..150).map(|t| landmarks[t / 3 % 3]).map(|[x, y]| [0.1, 1.0, 0.5, x, y]).collect();
    let trial = Calibration::new_with(&robot, &inputs).with_runs(30).with_gaps(|t, _| t % 3 > 0);
    both!(trial, robot.extended_filter(), 0.95);
    assert_calibrated(trial.of_filter(robot.unscented_filter()), 0.95);

    let imu = Imu::new()?;
    let inputs: Vec<_> = (0..200).map(|t| [0.01, (0.02 * f64::from(t)).sin(), 0.3, -0.5]).collect();
    both!(Calibration::new_with(&imu, &inputs).with_runs(20), imu.extended_filter(), 0.95);
    Ok(())
}

model! {
    struct Trades {
        state intensity;
        obs count;
        init { intensity ~ Normal(1, 0.2 / sqrt(1 - 0.95^2)); }
        step { next(intensity) ~ Normal(1 + 0.95 * (intensity - 1), 0.2); }
        observe { count ~ Poisson(exp(intensity)); }
    }
}

model! {
    struct Mast {
        state position, speed;
        obs wheel, range;
        input dt >= 0, push, mast;
        init { position ~ Normal(0, 1); speed ~ Normal(1, 0.5); }
        step { flow(dt) { d(position) = speed; d(speed) ~ Normal(push, 0.1); } }
        observe { wheel ~ Normal(speed, 0.05); range ~ Normal(hypot(mast - position, 10), 0.3); }
    }
}

model! {
    struct Cell {
        state charge in [0, 1];
        state resistance >= 0;
        obs volts;
        input current;
        init { charge ~ Normal(0.9, 0.2); resistance ~ Normal(0.05, 0.05); }
        step { next(charge) = charge - 0.001 * current; next(resistance) ~ Normal(resistance, 1e-4); }
        observe { volts ~ Normal(3 + 1.2 * charge - resistance * current, 0.02); }
    }
}

#[test]
fn counts_ranges_and_charges() -> Result<(), Error> {
    let trades = Trades::new()?;
    let trial = Calibration::new(&trades, 100).with_runs(30);
    assert_calibrated(trial.of_filter(trades.grid_filter::<32>()?), 0.99);
    assert_calibrated(trial.of_filter(trades.extended_filter()), 0.95);
    let mast = Mast::new()?;
    let trial = Calibration::new_with(&mast, &[[0.1, 0.0, 5.0]; 100]).with_runs(30);
    assert_calibrated(trial.of_filter(mast.extended_filter()), 0.95);
    let (cell, currents): (_, Vec<_>) =
        (Cell::new()?, (0..100).map(|t| [2.0 * f64::from(t / 10).sin()]).collect());
    both!(Calibration::new_with(&cell, &currents).with_runs(50), cell.extended_filter(), 0.99);
    Ok(())
}

model! {
    struct Weather {
        state regime: 0..2;
        state value;
        obs price;
        let moves = [[0.98, 0.02], [0.1, 0.9]];
        init { regime ~ Stationary; value ~ Normal(100, 1); }
        step {
            next(regime) ~ Categorical(moves[regime]);
            next(value) ~ Normal(value, [0.1, 2][next(regime)]);
        }
        observe { price ~ Normal(value, 0.1); }
    }
}

model! {
    struct Cart {
        state position, speed;
        obs range, clicks;
        input dt >= 0, force;
        init { position ~ Normal(0, 1); speed ~ Normal(1, 0.5); }
        step {
            next(speed) ~ Normal(speed + dt * (force - 0.1 * speed), 0.2 * sqrt(dt));
            next(position) = position + dt * next(speed);
        }
        observe { range ~ StudentT(4, hypot(position, 10), 0.3); clicks ~ Poisson(5 * abs(speed)); }
    }
}

model! {
    struct Tank {
        state level;
        obs gauge, sonar;
        init { level ~ Normal(9, 1); }
        step {
            let refill ~ Mixture([0.98, 0.02], 0, Exponential(0.5));
            next(level) ~ Normal(level - 0.04 + refill, 0.05);
        }
        observe {
            gauge ~ Censored(Normal(level, 0.2), 0, 10);
            sonar ~ Mixture([0.9, 0.1], Normal(level, 0.1), Uniform(0, 50));
        }
    }
}

#[test]
fn regimes_and_heavy_tails() -> Result<(), Error> {
    let weather = Weather::new()?;
    both!(Calibration::new(&weather, 100).with_runs(30), weather.imm_filter(), 0.95);
    // A second mode or a jump, as in `ready::growth`.
    let (cart, tank, limit) = (Cart::new()?, Tank::new()?, 1000f64.sqrt());
    let trial = Calibration::new_with(&cart, &[[0.5, 0.2]; 50]).with_runs(30).with_limit(limit);
    assert_calibrated(trial.of_filter(cart.particle_filter::<1024>(7)), 0.9);
    let trial = Calibration::new(&tank, 50).with_runs(60).with_limit(limit);
    assert_calibrated(trial.of_filter(tank.particle_filter::<1024>(7)), 0.8);
    Ok(())
}
