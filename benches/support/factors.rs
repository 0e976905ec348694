//! Switching filters against bootstrap filters, on volatility with several states.

use std::time::Instant;

use statefold::Error;
use statefold::model::ObservationDensity;
use statefold::prelude::*;

model! {
    struct SlowAndFast {
        state slow, fast;
        obs y;
        init {
            slow ~ Normal(0, 0.1 / sqrt(1 - 0.99^2));
            fast ~ Normal(0, 0.6);
        }
        step {
            next(slow) ~ Normal(0.99 * slow, 0.1);
            next(fast) ~ Normal(0.8 * fast, 0.36);
        }
        observe { y ~ Normal(0, exp((slow + fast) / 2)); }
    }
}

model! {
    struct ThreeAssets {
        state common, own[3];
        obs y[3];
        init {
            common ~ Normal(0, 0.15 / sqrt(1 - 0.98^2));
            own ~ Normal(0, 0.15 / sqrt(1 - 0.95^2));
        }
        step {
            next(common) ~ Normal(0.98 * common, 0.15);
            next(own) ~ Normal(0.95 * own, 0.15);
        }
        observe { y ~ Normal(0, exp((common + own) / 2)); }
    }
}

/// A name, and for each size the nanoseconds per step and the RMS gap to the reference's means.
pub type Line = (String, Vec<(f64, f64)>);

pub fn lines() -> Result<Vec<Line>, Error> {
    Ok([race("slow and fast", &SlowAndFast::new()?)?, race("three assets", &ThreeAssets::new()?)?]
        .concat())
}

fn race<M, const D: usize, const P: usize>(name: &str, model: &M) -> Result<[Line; 2], Error>
where
    M: Simulate<Real = f64, State = [f64; D], Observation = [f64; P], Input = [f64; 0]>
        + ObservationDensity,
{
    let returns = model.simulate(4000, 99)?.observations;
    let mut means = Vec::with_capacity(D * returns.len());
    let mut run = |filter: &mut dyn Filter<f64, D, P>| {
        filter.reset();
        means.clear();
        let start = Instant::now();
        for &y in &returns {
            means.extend_from_slice(filter.step(y)?.mean.as_slice());
        }
        Ok::<_, Error>((start.elapsed().as_secs_f64() * 1e9 / returns.len() as f64, means.clone()))
    };
    let (_, exact) = run(&mut model.heap_particle_filter::<32_768>(1))?;

    let start = Instant::now();
    let switching = model.fit_switching::<7>(7)?;
    let training = start.elapsed();
    let filters: [&mut dyn Filter<f64, D, P>; _] = [
        &mut switching.filter(),
        &mut model.particle_filter::<32>(2),
        &mut model.particle_filter::<256>(2),
        &mut model.particle_filter::<1024>(2),
    ];
    // They take turns, since a shared machine's speed drifts.
    let mut points = filters.map(|filter| (filter, (f64::MAX, 0.0)));
    for _ in 0..10 {
        for (filter, point) in &mut points {
            let (time, means) = run(*filter)?;
            let squares: f64 = means.iter().zip(&exact).map(|(a, b)| (a - b).powi(2)).sum();
            *point = (time.min(point.0), (squares / exact.len() as f64).sqrt());
        }
    }
    let [(time, error), particles @ ..] = points.map(|(_, point)| point);
    println!(
        "{name}: the bootstrap filter needs {:.1} times the time of 7 regimes, trained in {training:.1?}",
        time_to_reach(&particles, error) / time,
    );
    Ok([
        (format!("{name}: 7 regimes"), vec![(time, error)]),
        (format!("{name}: 32-1024"), particles.into()),
    ])
}

/// Along the straight line, on logarithmic axes, between the two points nearest to that `error`.
fn time_to_reach(points: &[(f64, f64)], error: f64) -> f64 {
    let next = points.iter().position(|point| point.1 <= error).unwrap_or(points.len() - 1).max(1);
    let (near, far) = (points[next - 1], points[next]);
    near.0 * (far.0 / near.0).powf((error / near.1).ln() / (far.1 / near.1).ln())
}
