//! Attitude from a gyroscope, an accelerometer and a magnetometer:
//! `cargo run --release --example attitude [LOG [DT]]`.
//!
//! A log has the columns `gyro_x`, `accel_x` and `mag_x`, each with `_y` and `_z`, in rad/s, m/s²
//! and µT; the true quaternion in `true_w` to `true_z`, which may be empty; and `moving`, which is 1
//! on the rows to be scored. Its rows are `DT` seconds apart, by default 0.0035.

#[path = "support/log.rs"]
mod log;
#[path = "support/plot.rs"]
mod plot;

use std::error::Error;

use statefold::model::States;
use statefold::nalgebra::{Quaternion, UnitQuaternion, Vector3};
use statefold::prelude::*;

model! {
    /// The world's axes are east, north and up.
    struct Imu {
        state attitude: Rotation;
        state bias[3];
        obs accel[3], field[3];
        input dt >= 0, gyro[3];
        init { attitude ~ Normal(Rotation::identity(), 0.3); bias ~ Normal(0, 0.01); }
        step {
            next(attitude) ~ Normal(attitude * Rotation::from_scaled_axis(dt * (gyro - bias)), 0.002 * sqrt(dt));
            next(bias) ~ Normal(bias, 1e-4 * sqrt(dt));
        }
        observe {
            accel ~ Normal(attitude.inverse() * [0, 0, 9.81], 3);
            field ~ Normal(attitude.inverse() * [0, 15.6, -41], 10);
        }
    }
}

/// The readings, the inputs, and the true attitude if the row is to be scored.
type Row = ([f64; 6], [f64; 4], Option<UnitQuaternion<f64>>);

/// A minute of tumbling, scored once the filter has had ten seconds.
fn simulated() -> Result<Vec<Row>, Box<dyn Error>> {
    let mut simulator = Imu::default().simulator(1);
    let step = |n: u32| {
        let time = f64::from(n) * 0.005;
        let input = [0.005, 2.0 * time.sin(), 3.0 * (0.7 * time).cos(), 1.0];
        let sample = simulator.step_with(input)?;
        let truth =
            UnitQuaternion::from_scaled_axis(Vector3::from_column_slice(&sample.state[..3]));
        Ok((sample.observation, input, (time > 10.0).then_some(truth)))
    };
    (0..12_000).map(step).collect()
}

fn recorded(path: &str) -> Result<Vec<Row>, Box<dyn Error>> {
    let dt = std::env::args().nth(2).map_or(Ok(0.0035), |dt| dt.parse())?;
    let columns = [
        "moving", "true_w", "true_x", "true_y", "true_z", "gyro_x", "gyro_y", "gyro_z", "accel_x",
        "accel_y", "accel_z", "mag_x", "mag_y", "mag_z",
    ];
    let row = |[moving, w, i, j, k, x, y, z, readings @ ..]: [f64; 14]| {
        let truth = UnitQuaternion::from_quaternion(Quaternion::new(w, i, j, k));
        (readings, [dt, x, y, z], (moving == 1.0 && truth.w.is_finite()).then_some(truth))
    };
    Ok(log::read(path, columns)?.into_iter().map(row).collect())
}

fn follow<T: Real>(
    name: &str,
    mut filter: impl Filter<T, 6, 6, 4>,
    rows: &[Row],
) -> Result<plot::Line, Box<dyn Error>> {
    let (mut errors, mut time) = (vec![], 0.0);
    for &(readings, input, truth) in rows {
        let estimate = filter.step_with(readings.map(T::of), input.map(T::of))?;
        let coords = States::<Imu<T>>::from(&estimate).attitude.mean.into_inner().coords;
        let attitude = UnitQuaternion::from_quaternion(coords.map(T::to_f64).into());
        time += input[0];
        errors.extend(truth.map(|truth| (time, attitude.angle_to(&truth).to_degrees())));
    }
    let rms = |errors: &[(f64, f64)]| {
        (errors.iter().map(|(_, e)| e * e).sum::<f64>() / errors.len() as f64).sqrt()
    };
    if errors.is_empty() {
        return Err("no row is `moving` and has a true attitude".into());
    }
    println!("{name}: RMS error {:.3}° over {} rows", rms(&errors), errors.len());
    Ok((name.into(), errors.chunks(100).map(|chunk| (chunk[0].0, rms(chunk))).collect()))
}

fn main() -> Result<(), Box<dyn Error>> {
    let (model, rows) =
        (Imu::default(), std::env::args().nth(1).map_or_else(simulated, |path| recorded(&path))?);
    let lines = [
        follow("extended", model.extended_filter(), &rows)?,
        follow("extended, f32", model.cast::<f32>().extended_filter(), &rows)?,
        follow("unscented", model.unscented_filter(), &rows)?,
    ];
    let path = std::env::temp_dir().join("attitude.svg");
    plot::lines(&path, "The attitude's error", [("seconds", false), ("degrees", false)], &lines)?;
    println!("plot: {}", path.display());
    Ok(())
}
