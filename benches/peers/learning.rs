//! R-APF with 10,000 particles and three unknown parameters, resampling at every step.

use std::hint::black_box;

use rand::{RngExt, SeedableRng};
use rand_distr::{Gamma, StandardNormal};
use rand_xoshiro::Xoshiro256PlusPlus;
use statefold::learn::{Learning, Method};
use statefold::models::StochVol;
use statefold::nalgebra::{Matrix3, Vector3};
use statefold::prelude::*;

use crate::Race;
use crate::plain::resample;
use crate::rivals::log_weight;
use crate::support::{returns, run};

const N: usize = 10_000;
const DISCOUNT: f64 = 0.99;

/// The state, and the unconstrained parameters.
type Particle = (f64, Vector3<f64>);

pub fn race(race: &mut Race) {
    let data = &returns::<f64>()[..100];
    let learning = Learning::new(1).with_method(Method::Apf).with_discount(DISCOUNT);
    let mut filter = StochVol::new(0.0, 0.9, 0.3)
        .unwrap()
        .learning_filter::<N>(learning)
        .unwrap()
        .with_threshold(1.0)
        .unwrap();
    let start = from_the_prior();
    assert!((run(&mut filter, data) - plain(start.clone(), data)).abs() < 0.2);
    race.time("learning/plain Rust", data.len(), || plain(start.clone(), data));
    race.time("learning/statefold", data.len(), || {
        filter.reset();
        run(&mut filter, data)
    });
    race.compare("learning/plain Rust", "learning/statefold");
}

fn from_the_prior() -> Vec<Particle> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let draw = || {
        let [mu, phi, x]: [f64; 3] = [(); 3].map(|()| rng.sample(StandardNormal));
        let (mu, phi, sigma) =
            (5.0 * mu, 0.95 + 0.1 * phi, rng.sample::<f64, _>(Gamma::new(2.0, 0.1).unwrap()));
        (mu + x * sigma / (1.0 - phi * phi).sqrt(), Vector3::new(mu, 2.0 * phi.atanh(), sigma.ln()))
    };
    std::iter::repeat_with(draw).filter(|(x, _)| x.is_finite()).take(N).collect()
}

fn drift(x: f64, theta: &Vector3<f64>) -> f64 {
    theta[0] + (2.0 / (1.0 + (-theta[1]).exp()) - 1.0) * (x - theta[0])
}

/// Exponentiates in place, to a sum of one.
fn normalise(logs: &mut [f64]) {
    let peak = logs.iter().copied().fold(f64::MIN, f64::max);
    logs.iter_mut().for_each(|log| *log = (*log - peak).exp());
    let inverse = logs.iter().sum::<f64>().recip();
    logs.iter_mut().for_each(|weight| *weight *= inverse);
}

fn plain(mut particles: Vec<Particle>, data: &[[f64; 1]]) -> f64 {
    let (mut rng, keep) = (Xoshiro256PlusPlus::seed_from_u64(2), 1.5 - 0.5 / DISCOUNT);
    let (mut children, mut weights, mut mean) = (particles.clone(), vec![1.0 / N as f64; N], 0.0);
    let [mut logs, mut adjustments, mut first_stage] = [(); 3].map(|()| vec![0.0; N]);
    for &[y] in data {
        let both = || particles.iter().zip(&weights);
        let centre: Vector3<f64> = both().map(|((_, theta), &w)| theta * w).sum();
        let spread: Matrix3<f64> = both()
            .map(|((_, theta), &w)| (theta - centre) * (theta - centre).transpose() * w)
            .sum();
        let root = (spread * (1.0 - keep * keep)).cholesky().unwrap().unpack();
        for (i, (x, theta)) in particles.iter().enumerate() {
            adjustments[i] = log_weight(drift(*x, theta), y);
            first_stage[i] = logs[i] + adjustments[i];
        }
        normalise(&mut first_stage);
        resample(&first_stage, rng.random(), |child, parent| {
            let (x, theta) = particles[parent];
            let theta = theta * keep
                + centre * (1.0 - keep)
                + root * Vector3::from_fn(|_, _| rng.sample(StandardNormal));
            let x = drift(x, &theta) + theta[2].exp() * rng.sample::<f64, _>(StandardNormal);
            (children[child], logs[child]) = ((x, theta), log_weight(x, y) - adjustments[parent]);
        });
        std::mem::swap(&mut particles, &mut children);
        weights.copy_from_slice(&logs);
        normalise(&mut weights);
        mean = black_box(particles.iter().zip(&weights).map(|((x, _), w)| x * w).sum());
    }
    mean
}
