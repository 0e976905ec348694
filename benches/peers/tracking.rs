//! The bootstrap filter on four states: a target in the plane, ranged from two stations.

use std::hint::black_box;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use statefold::SimdLevel;
use statefold::nalgebra::SMatrix;
use statefold::prelude::*;

use crate::Race;
use crate::support::{Ranged, STEPS, run};

const N: usize = 1024;

pub fn race(race: &mut Race) {
    let model = Ranged::new().unwrap();
    let data = model.simulate(STEPS, 1).unwrap().observations;
    let singles: Vec<_> = data.iter().map(|y| y.map(|y| y as f32)).collect();
    assert!((smelly(&data) - run(&mut model.particle_filter::<N>(1), &data)).abs() < 0.3);
    race.time("tracking/smelly", STEPS, || smelly(&data));
    for level in SimdLevel::available() {
        let (double, single) = (format!("tracking/f64/{level}"), format!("tracking/f32/{level}"));
        race.time(&double, STEPS, || {
            run(&mut model.particle_filter::<N>(1).with_simd_level(level), &data)
        });
        race.time(&single, STEPS, || {
            run(&mut model.cast().particle_filter::<N>(1).with_simd_level(level), &singles)
        });
        race.compare("tracking/smelly", &double);
        race.compare("tracking/smelly", &single);
    }
}

fn smelly(data: &[[f64; 2]]) -> f64 {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let start = SMatrix::<f64, 4, N>::from_fn(|d, _| {
        let shock: f64 = rng.sample(StandardNormal);
        if d < 2 { 100.0 + shock } else { 0.1 * shock }
    });
    let (mut filter, mut mean) = (smelly::SParticleFilter::new(start).unwrap(), 0.0);
    for (t, &[near, far]) in data.iter().enumerate() {
        if t > 0 {
            let moved = filter.predict(|x, next| {
                for d in 0..2 {
                    next[d] = x[d] + x[d + 2] + 0.1 * rng.sample::<f64, _>(StandardNormal);
                    next[d + 2] = 0.95 * x[d + 2] + 0.03 * rng.sample::<f64, _>(StandardNormal);
                }
            });
            moved.unwrap();
        }
        let miss = |east: f64, north: f64, range: f64| {
            ((east * east + north * north).sqrt() - range).powi(2)
        };
        filter
            .update_log_likelihood(|x| {
                -0.5 * (miss(x[0], x[1], near) + miss(x[0] - 200.0, x[1], far))
            })
            .unwrap();
        mean = black_box(filter.state())[0];
        if filter.effective_sample_size() < N as f64 / 2.0 {
            filter.resample(rng.random()).unwrap();
        }
    }
    mean
}
