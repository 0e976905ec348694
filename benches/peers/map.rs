//! Particle localisation on a map, against a plain scalar loop; and what it costs to call
//! `RealField` code in place of `Number` code.
//!
//! A vehicle drives in a circle, and reads the height of the ground at points around it. Both
//! filters give the mean pose at every step, and resample when the effective size falls below half.

use std::f64::consts::TAU;
use std::hint::black_box;

use nalgebra::{RealField, Rotation2, Vector2, convert};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use statefold::prelude::*;
use statefold::table::{Axis, Table};

use crate::Race;
use crate::plain::resample;
use crate::support::{STEPS, run};

const N: usize = 1024;
/// The map has this many knots each way, `CELL` apart.
const SIDE: usize = 512;
const CELL: f64 = 0.25;

const START: [f64; 3] = [64.0, 24.0, 0.0];
const START_SD: [f64; 3] = [1.0, 1.0, 0.1];
const STEP_SD: [f64; 3] = [0.1, 0.1, 0.01];
const SPEED: f64 = 0.8;
const TURN: f64 = 0.02;
const READING_SD: f64 = 0.5;

/// Where the sensors point, ahead of the vehicle and to its left.
const AHEAD: [f64; 8] = [4.0, 3.0, 0.0, -3.0, -4.0, -3.0, 0.0, 3.0];
const LEFT: [f64; 8] = [0.0, 3.0, 4.0, 3.0, 0.0, -3.0, -4.0, -3.0];

macro_rules! vehicle {
    ($name:ident, $sensors:tt, $ahead:tt, $left:tt) => {
        model! {
            struct $name {
                table ground(east, north);
                state x, y;
                state heading: Angle;
                obs height[$sensors];
                init { x ~ Normal(64, 1); y ~ Normal(24, 1); heading ~ Normal(0, 0.1); }
                step {
                    next(x) ~ Normal(x + 0.8 * cos(heading), 0.1);
                    next(y) ~ Normal(y + 0.8 * sin(heading), 0.1);
                    next(heading) ~ Normal(heading + 0.02, 0.01);
                }
                observe {
                    let east = x + cos(heading) * $ahead - sin(heading) * $left;
                    let north = y + sin(heading) * $ahead + cos(heading) * $left;
                    height ~ Normal(ground(east, north), 0.5);
                }
            }
        }
    };
}
vehicle!(OneSensor, 1, [4], [0]);
vehicle!(EightSensors, 8, [4, 3, 0, -3, -4, -3, 0, 3], [0, 3, 4, 3, 0, -3, -4, -3]);

fn ground() -> Vec<f32> {
    let height = |x: f64, y: f64| {
        3.0 * (0.31 * x).sin() * (0.23 * y).cos() + 2.0 * (0.17 * x - 0.41 * y).sin() + 0.05 * x
    };
    (0..SIDE * SIDE)
        .map(|i| height((i / SIDE) as f64 * CELL, (i % SIDE) as f64 * CELL) as f32)
        .collect()
}

#[inline(always)]
fn bilinear(map: &[f32; SIDE * SIDE], x: f64, y: f64) -> f64 {
    let locate = |at: f64| {
        // Just short of the last knot, so that the cell needs no clamp of its own.
        let position = (at * (1.0 / CELL)).clamp(0.0, ((SIDE - 1) as f64).next_down());
        let cell = position as i32;
        (cell as usize, position - f64::from(cell))
    };
    let ((i, down), (j, across)) = (locate(x), locate(y));
    let along = |at: usize| f64::from(map[at]) + across * f64::from(map[at + 1] - map[at]);
    let (near, far) = (along(i * SIDE + j), along((i + 1) * SIDE + j));
    near + down * (far - near)
}

/// One sine and cosine, three normals and one exponential for each particle, and no allocation in
/// a step. Returns the last mean of `x`.
fn plain<const P: usize>(map: &[f32; SIDE * SIDE], readings: &[[f64; P]]) -> f64 {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    // The pose, and the sine and cosine of its heading.
    let (mut cloud, mut spare) = (vec![[0.0; 5]; N], vec![[0.0; 5]; N]);
    let (mut logs, mut weights, mut mean) = (vec![0.0; N], vec![0.0; N], [0.0; 3]);
    for (t, reading) in readings.iter().enumerate() {
        let mut peak = f64::NEG_INFINITY;
        for (particle, log) in cloud.iter_mut().zip(&mut logs) {
            let [x, y, heading, sin, cos] = *particle;
            let moved = [x + SPEED * cos, y + SPEED * sin, heading + TURN];
            let (centre, sd) = if t == 0 { (START, START_SD) } else { (moved, STEP_SD) };
            let [x, y, heading] =
                [0, 1, 2].map(|i| centre[i] + sd[i] * rng.sample::<f64, _>(StandardNormal));
            let heading = if heading > TAU / 2.0 { heading - TAU } else { heading };
            let (sin, cos) = heading.sin_cos();
            let mut squares = 0.0;
            for k in 0..P {
                let east = x + cos * AHEAD[k] - sin * LEFT[k];
                let north = y + sin * AHEAD[k] + cos * LEFT[k];
                squares += (reading[k] - bilinear(map, east, north)).powi(2);
            }
            *particle = [x, y, heading, sin, cos];
            *log -= squares * (0.5 / (READING_SD * READING_SD));
            peak = peak.max(*log);
        }
        let (mut total, mut squares, mut sums) = (0.0, 0.0, [0.0; 4]);
        for ((&[x, y, _, sin, cos], log), weight) in cloud.iter().zip(&mut logs).zip(&mut weights) {
            *log -= peak;
            *weight = log.exp();
            total += *weight;
            squares += *weight * *weight;
            sums.iter_mut().zip([x, y, sin, cos]).for_each(|(sum, value)| *sum += *weight * value);
        }
        mean = black_box([sums[0] / total, sums[1] / total, sums[2].atan2(sums[3])]);
        if total * total < 0.5 * N as f64 * squares {
            let inverse = total.recip();
            weights.iter_mut().for_each(|weight| *weight *= inverse);
            resample(&weights, rng.random(), |child, parent| spare[child] = cloud[parent]);
            std::mem::swap(&mut cloud, &mut spare);
            logs.fill(0.0);
        }
    }
    mean[0]
}

pub fn race(race: &mut Race) {
    let (heights, axis) = (black_box(ground()), Axis::even(0.0, (SIDE - 1) as f64 * CELL, SIDE));
    let table = Table::new([axis.clone(), axis], &heights).unwrap();
    let map = heights.as_slice().try_into().unwrap();
    macro_rules! localise {
        ($model:ident, $name:literal) => {
            let model = $model::new(table.clone()).unwrap();
            let path = model.simulate(STEPS, 1).unwrap();
            let (data, truth) = (path.observations, path.states[STEPS - 1][0]);
            let (single, singles) = (model.cast::<f32>(), data.iter().map(|y| y.map(|y| y as f32)));
            let singles: Vec<_> = singles.collect();
            // Both must be solving the problem: the vehicle has gone round the map by now.
            let ours = run(&mut model.particle_filter::<N>(1), &data);
            assert!((ours - truth).abs() < 2.0 && (plain(map, &data) - ours).abs() < 0.2);

            let [theirs, doubled, halved] =
                ["plain", "f64", "f32"].map(|kind| format!("map/{}/{kind}", $name));
            race.time(&theirs, STEPS, || plain(map, &data));
            race.time(&doubled, STEPS, || run(&mut model.particle_filter::<N>(1), &data));
            race.time(&halved, STEPS, || run(&mut single.particle_filter::<N>(1), &singles));
            race.compare(&theirs, &doubled);
            race.compare(&theirs, &halved);
        };
    }
    localise!(OneSensor, "1 sensor");
    localise!(EightSensors, "8 sensors");
    users_code(race);
}

/// How far a point 4 ahead of the vehicle is from the origin.
fn range_in_field<F: RealField + Copy>(x: F, y: F, heading: F) -> F {
    (Vector2::new(x, y) + Rotation2::new(heading) * Vector2::new(convert(4.0), F::zero())).norm()
}

#[inline(always)]
fn range_in_number<S: Number>(x: S, y: S, heading: S) -> S {
    let (sin, cos) = heading.sin_cos();
    ((x + S::of(4.0) * cos).powi(2) + (y + S::of(4.0) * sin).powi(2)).sqrt()
}

macro_rules! ranging {
    ($name:ident, $function:ident, $($declaration:tt)*) => {
        model! {
            struct $name {
                $($declaration)*
                state x, y, heading;
                obs range;
                init { x ~ Normal(64, 1); y ~ Normal(24, 1); heading ~ Normal(0, 0.1); }
                step {
                    next(x) ~ Normal(x, 0.1);
                    next(y) ~ Normal(y, 0.1);
                    next(heading) ~ Normal(0.99 * heading, 0.1);
                }
                observe { range ~ Normal($function(x, y, heading), 0.5); }
            }
        }
    };
}
ranging!(InField, range_in_field, extern fn range_in_field(x, y, heading););
ranging!(InNumber, range_in_number,);

fn users_code(race: &mut Race) {
    let (field, number) = black_box((InField::default(), InNumber::default()));
    let data = number.simulate(STEPS, 1).unwrap().observations;
    let (slow, fast) =
        (run(&mut field.extended_filter(), &data), run(&mut number.extended_filter(), &data));
    assert!((slow - fast).abs() < 1e-6);
    macro_rules! both {
        ($engine:literal, $($filter:tt)*) => {
            let [slow, fast] = ["RealField", "Number"].map(|kind| format!("own code/{}/{kind}", $engine));
            race.time(&slow, STEPS, || run(&mut field.$($filter)*, &data));
            race.time(&fast, STEPS, || run(&mut number.$($filter)*, &data));
            race.compare(&slow, &fast);
        };
    }
    both!("particles", particle_filter::<N>(1));
    both!("extended", extended_filter());
}
