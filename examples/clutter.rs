//! Several targets in clutter, by gates and nearest neighbours: `cargo run --release --example clutter`.
//!
//! The library judges each candidate. Choosing among them is the few lines of `main`.

use rand_distr::{Distribution, Poisson, Uniform};
use rand_xoshiro::Xoshiro256PlusPlus;
use statefold::nalgebra::{Matrix4, Vector4};
use statefold::prelude::*;
use statefold::rand_core::SeedableRng;
use statefold::running::{Event, Gate, Timed, Verdict};

model! {
    struct Target {
        state position[2], velocity[2];
        obs detection[2];
        input dt >= 0;
        init { position ~ Normal(0, 100); velocity ~ Normal(0, 3); }
        step { flow(dt) { d(position) = velocity; d(velocity) ~ Normal(0, 0.2); } }
        observe { detection ~ Normal(position, 1); }
    }
}

const TARGETS: u64 = 5;
const FRAMES: usize = 100;
const PERIOD: f64 = 0.5;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (model, mut random) = (Target::new()?, Xoshiro256PlusPlus::seed_from_u64(1));
    let (chance, field, clutter) =
        (Uniform::new(0.0, 1.0)?, Uniform::new(-400.0, 400.0)?, Poisson::new(200.0)?);
    let paths = (0..TARGETS).map(|seed| model.simulate_with(&[[PERIOD]; FRAMES], seed));
    let paths = paths.collect::<Result<Vec<_>, _>>()?;

    // Each track starts at its target's first detection, with little known of the velocity.
    let mut tracks = vec![];
    for path in &paths {
        let gate = Gate::reject_sensor("detection", 1e-3);
        let mut track = Timed::new(model.kalman_filter(), "dt")?.with_gate(gate)?;
        let [x, y] = path.observations[0];
        track.predict_to(0.0)?;
        track.set_state(
            [x, y, 0.0, 0.0],
            Matrix4::from_diagonal(&Vector4::new(1.0, 1.0, 9.0, 9.0)),
        )?;
        tracks.push(track);
    }

    let (mut right, mut wrong) = (0, 0);
    for frame in 1..FRAMES {
        // A target is detected nine times in ten. Only the score knows whose a detection is.
        let time = frame as f64 * PERIOD;
        let mut scan: Vec<_> =
            paths.iter().map(|path| path.observations[frame]).zip((0..).map(Some)).collect();
        scan.retain(|_| chance.sample(&mut random) < 0.9);
        for _ in 0..clutter.sample(&mut random) as usize {
            scan.push(([(); 2].map(|()| field.sample(&mut random)), None));
        }

        let mut pairs = vec![];
        for (t, track) in tracks.iter_mut().enumerate() {
            track.predict_to(time)?;
            for (d, (place, _)) in scan.iter().enumerate() {
                let candidate =
                    track.assess(&Event::reading::<Target>(time, "detection", place)?)?;
                if candidate.verdict == Verdict::Accepted {
                    pairs.push((candidate.normalised_square(), t, d));
                }
            }
        }
        // The closest pair comes first, and takes both its track and its detection.
        while let Some(&(_, t, d)) = pairs.iter().min_by(|a, b| a.0.total_cmp(&b.0)) {
            tracks[t].update(time, "detection", &scan[d].0)?;
            pairs.retain(|&(_, track, detection)| track != t && detection != d);
            *if scan[d].1 == Some(t) { &mut right } else { &mut wrong } += 1;
        }
    }

    println!(
        "{TARGETS} targets among 200 false detections a frame: {right} right choices, {wrong} wrong"
    );
    for (t, (track, path)) in tracks.iter().zip(&paths).enumerate() {
        let (estimate, [x, y, ..]) = (track.estimate()?, path.states[FRAMES - 1]);
        let miss = f64::hypot(estimate.mean[0] - x, estimate.mean[1] - y);
        let claimed = (estimate.covariance[(0, 0)] + estimate.covariance[(1, 1)]).sqrt();
        println!("target {t} ends {miss:.2} m off, where its track claims {claimed:.2} m");
    }
    Ok(())
}
