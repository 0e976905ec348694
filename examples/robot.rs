//! A wheeled robot that finds its pose from landmarks: `cargo run --release --example robot [LOG]`.
//!
//! A log has the columns `dt,speed,turn,landmark_x,landmark_y,range,bearing`: the command that held
//! for `dt`, and then a landmark's place and its reading, which may be empty.

#[path = "support/log.rs"]
mod log;
#[path = "support/plot.rs"]
mod plot;

use std::error::Error;

use statefold::model::{Inputs, States};
use statefold::prelude::*;

model! {
    /// Metres, seconds and radians.
    struct Robot {
        state x, y;
        state heading: Angle;
        obs range;
        obs bearing: Angle;
        input dt >= 0, speed, turn, landmark[2];
        init { x ~ Normal(1.3, 0.5); y ~ Normal(-5, 0.5); heading ~ Normal(1.5, 0.2); }
        step {
            next(x) ~ Normal(x + dt * speed * cos(heading), 0.05 * sqrt(dt));
            next(y) ~ Normal(y + dt * speed * sin(heading), 0.05 * sqrt(dt));
            next(heading) ~ Normal(heading + dt * turn, 0.2 * sqrt(dt));
        }
        observe {
            range ~ Normal(hypot(landmark[0] - x, landmark[1] - y), 0.1);
            bearing ~ Normal(atan2(landmark[1] - y, landmark[0] - x) - heading, 0.03);
        }
    }
}

/// The reading, the inputs, and the true pose if it is known.
type Row = ([f64; 2], [f64; 5], Option<[f64; 3]>);

/// Laps between three landmarks, one of which is read at every third step.
fn simulated() -> Result<Vec<Row>, Box<dyn Error>> {
    let mut simulator = Robot::default().simulator(1);
    let step = |n: usize| {
        let landmark = [[-9.0, 4.0], [9.0, 2.0], [0.0, -16.0]][n / 3 % 3];
        let input = Inputs::<Robot> { dt: 0.1, speed: 1.0, turn: 0.5, landmark }.into();
        let sample = simulator.step_with(input)?;
        Ok((
            if n.is_multiple_of(3) { sample.observation } else { [f64::NAN; 2] },
            input,
            Some(sample.state),
        ))
    };
    (0..600).map(step).collect()
}

fn recorded(path: &str) -> Result<Vec<Row>, Box<dyn Error>> {
    let rows =
        log::read(path, ["range", "bearing", "dt", "speed", "turn", "landmark_x", "landmark_y"])?;
    Ok(rows
        .into_iter()
        .map(|[range, bearing, input @ ..]| ([range, bearing], input, None))
        .collect())
}

fn follow(
    name: &str,
    mut filter: impl Filter<f64, 3, 2, 5>,
    rows: &[Row],
) -> Result<plot::Line, Box<dyn Error>> {
    let estimates = rows.iter().map(|&(reading, input, _)| filter.step_with(reading, input));
    let estimates: Vec<_> = estimates.collect::<Result<_, _>>()?;
    let States::<Robot> { x, y, heading } = estimates[rows.len() - 1].into();
    let warned = estimates.iter().filter(|estimate| !estimate.health.is_sound()).count();
    println!(
        "{name}: log-likelihood {:.5}, {warned} steps with a warning",
        filter.log_likelihood()
    );
    println!("  last pose  {:.6}, {:.6}, {:.6}", x.mean, y.mean, heading.mean);
    println!("  deviations {:.6}, {:.6}, {:.6}", x.deviation, y.deviation, heading.deviation);
    let miss = |(e, row): (&Estimate<f64, 3>, &Row)| {
        row.2.map(|[x, y, _]| (e.mean[0] - x).powi(2) + (e.mean[1] - y).powi(2))
    };
    if let Some(sum) = estimates.iter().zip(rows).map(miss).sum::<Option<f64>>() {
        println!("  RMS position error {:.3} m", (sum / rows.len() as f64).sqrt());
    }
    Ok((name.into(), estimates.iter().map(|e| (e.mean[0], e.mean[1])).collect()))
}

fn main() -> Result<(), Box<dyn Error>> {
    let (model, rows) =
        (Robot::default(), std::env::args().nth(1).map_or_else(simulated, |path| recorded(&path))?);
    let mut lines = vec![
        follow("extended", model.extended_filter(), &rows)?,
        follow("unscented", model.unscented_filter(), &rows)?,
    ];
    let truth: Option<_> = rows.iter().map(|row| row.2.map(|[x, y, _]| (x, y))).collect();
    lines.extend(truth.map(|points| ("truth".into(), points)));
    let path = std::env::temp_dir().join("robot.svg");
    plot::lines(&path, "The robot's path", [("x, metres", false), ("y, metres", false)], &lines)?;
    println!("plot: {}", path.display());
    Ok(())
}
