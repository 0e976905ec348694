//! The bootstrap filter.

use nalgebra::Vector2;
use statefold::Error;
use statefold::particle::{Mode, Resampler};
use statefold::prelude::*;

use crate::conventions::fingerprint;
use crate::joint::flat;
use crate::models::{Brownian, Tracker, tracker_data};
use crate::support::*;

/// The root mean square error, over seeds, of the last step's moments, a forecast's and the likelihood.
fn errors_against_kalman<const N: usize>(seeds: u64) -> [f64; 3] {
    let (model, (observations, inputs)) = (Tracker::default(), tracker_data(10));
    let results = |filter: &mut dyn Filter<f64, 4, 2, 2>| {
        let last = observations
            .iter()
            .zip(&inputs)
            .map(|(&y, &u)| filter.step_with(y, u).unwrap())
            .last()
            .unwrap();
        let forecast = filter.forecast_with(&inputs[..2]).unwrap();
        [
            flat!(last),
            [flat!(forecast.state), flat!(forecast.observation)].concat(),
            vec![filter.log_likelihood()],
        ]
    };
    let exact = results(&mut model.kalman_filter());
    let runs: Vec<_> =
        (0..seeds).map(|seed| results(&mut model.heap_particle_filter::<N>(seed))).collect();
    [0, 1, 2].map(|part| {
        mean(&runs.iter().map(|run| rms_gap(&run[part], &exact[part]).powi(2)).collect::<Vec<_>>())
            .sqrt()
    })
}

#[test]
fn errors_fall_as_the_root_of_the_particle_count() {
    // Over 200 seeds an RMS has a relative error of at most 1/√400, and a ratio of two 1/√200.
    let (few, many) = (errors_against_kalman::<500>(200), errors_against_kalman::<32_000>(200));
    for (few, many) in few.into_iter().zip(many) {
        assert_close((few / many / 8.0).ln(), 0.0, ERRORS / 200f64.sqrt());
    }
}

#[test]
fn the_likelihood_is_unbiased_under_every_scheme_and_threshold() {
    let (model, (observations, inputs)) = (Tracker::default(), tracker_data(5));
    let exact = model
        .kalman_filter()
        .smoother()
        .smooth_with(&observations, &inputs)
        .unwrap()
        .log_likelihood;
    for resampler in
        [Resampler::Systematic, Resampler::Stratified, Resampler::Residual, Resampler::Multinomial]
    {
        for threshold in [0.0, 0.5, 1.0] {
            let ratios = (0..400).map(|seed| {
                let mut filter = model
                    .heap_particle_filter::<500>(seed)
                    .with_resampler(resampler)
                    .with_threshold(threshold)
                    .unwrap();
                observations
                    .iter()
                    .zip(&inputs)
                    .for_each(|(&y, &u)| _ = filter.step_with(y, u).unwrap());
                (filter.log_likelihood() - exact).exp()
            });
            assert_unbiased(ratios, 1.0);
        }
    }
}

/// Weighs a particle by exactly `exp(log_weight)`.
struct Weight<S>(S);

impl<S: Number> Weight<S> {
    fn new(log_weight: S) -> Self {
        Self(log_weight)
    }
}

impl<S: Number> statefold::dist::Distribution<S> for Weight<S> {
    fn sample(&self, _: &mut impl statefold::dist::Noise<S>) -> S {
        self.mean()
    }
    fn log_density(&self, _: S) -> S {
        self.0
    }
    fn mean(&self) -> S {
        S::of(0.0)
    }
    fn variance(&self) -> S {
        S::of(0.0)
    }
}

model! {
    /// Particles that stay at 0 or 1, and take the logarithms of the inputs, plus `shift`, as weights.
    struct Coin {
        state x;
        obs y;
        input zero, one, shift;
        init { x ~ Bernoulli(0.5); }
        step { next(x) = x; }
        observe { y ~ Weight::new(ln(if x == 0 { zero } else { one }) + shift); }
    }
}

/// Two particles, at 0 and 1, that are never resampled.
fn pair() -> statefold::particle::ParticleFilter<Coin, 2> {
    let filters =
        (0..).map(|seed| Coin::default().particle_filter(seed).with_threshold(0.0).unwrap());
    let stepped =
        filters.map(|mut filter| (filter.step_with([MISSING], [1.0; 3]).unwrap(), filter));
    stepped.take(100).find(|(estimate, _)| estimate.mean[0] == 0.5).unwrap().1
}

#[test]
fn the_likelihood_carries_weights_between_steps() {
    let mut filter = pair();
    (0..2).for_each(|_| _ = filter.step_with([0.0], [0.9, 0.1, 0.0]).unwrap());
    assert_close(filter.log_likelihood(), 0.41f64.ln(), 1e-14);
}

#[test]
fn weights_survive_any_offset_and_a_total_failure_is_an_error() {
    let mut filter = pair();
    assert!(matches!(
        filter.step_with([0.0], [0.0; 3]),
        Err(Error::ImpossibleObservation { step: 1, .. })
    ));
    assert!(matches!(
        filter.step_with([0.0], [1.0, -1.0, 0.0]),
        Err(Error::NotFinite { step: 1, .. })
    ));
    let estimate = filter.step_with([0.0], [1.0, (-1f64).exp(), -1000.0]).unwrap();
    assert_close(estimate.mean[0], 1.0 / (1.0 + 1f64.exp()), 1e-12);
}

#[test]
fn a_weight_too_small_to_count_can_recover() {
    let mut filter = pair();
    assert_eq!(filter.step_with([0.0], [1.0, 1e-300, 0.0]).unwrap().mean[0], 0.0);
    assert_close(filter.step_with([0.0], [1e-300, 1.0, 0.0]).unwrap().mean[0], 0.5, 1e-12);
}

#[test]
fn a_dead_particle_cannot_spoil_the_rest() {
    let mut filter = pair();
    filter.step_with([0.0], [0.0, 1.0, 0.0]).unwrap();
    assert_eq!(flat!(filter.step_with([0.0], [-1.0, 1.0, 0.0]).unwrap()), [1.0, 0.0]);
    assert_eq!(filter.expectation(|[x]| 1.0 / x), Ok(1.0));
    assert_eq!(filter.state_quantiles(0.0), Ok([1.0]));
}

#[test]
fn zero_observation_noise_is_an_error_on_a_particle_and_off_it() {
    let mut filter = Brownian::new(0.0)
        .unwrap()
        .heap_particle_filter::<{ 1 << 16 }>(1)
        .with_threshold(0.0)
        .unwrap();
    filter.step_with([MISSING], [0.0; 2]).unwrap();
    let (on, _) = filter.particles().nth(3).unwrap();
    assert!(matches!(
        filter.step_with(on, [0.0; 2]),
        Err(Error::NoiselessObservation { step: 1, .. })
    ));
    assert!(matches!(
        filter.step_with([0.1], [0.0; 2]),
        Err(Error::ImpossibleObservation { step: 1, .. })
    ));
    assert!(filter.step_with([MISSING], [1.0, 0.0]).unwrap().mean[0].is_finite());
}

#[test]
fn quantiles_expectations_and_moments_describe_the_same_cloud() {
    let (mut filter, (observations, inputs)) =
        (Tracker::default().heap_particle_filter::<32_000>(1), tracker_data(2));
    assert_eq!(
        (filter.state_quantiles(0.5), filter.expectation(|x| x[0])),
        (Err(Error::NoEstimate), Err(Error::NoEstimate))
    );
    let estimate =
        (0..2).map(|t| filter.step_with(observations[t], inputs[t]).unwrap()).last().unwrap();

    let mut particles: Vec<_> = filter.particles().collect();
    assert_eq!(particles.len(), 32_000);
    assert_close(
        particles.iter().map(|(_, weight)| weight * weight).sum::<f64>().recip(),
        estimate.health.effective_sample_size.unwrap(),
        1e-6,
    );
    let moments = filter
        .expectation(|x| Vector2::new(x[1], (x[0] - estimate.mean[0]) * (x[2] - estimate.mean[2])))
        .unwrap();
    assert_all_close(moments.as_slice(), &[estimate.mean[1], estimate.covariance[(0, 2)]], 1e-12);
    for component in 0..4 {
        particles.sort_by(|a, b| a.0[component].total_cmp(&b.0[component]));
        for probability in [0.0, 0.001, 0.3, 0.5, 0.99] {
            let mut below = 0.0;
            let reached = particles.iter().find(|(_, weight)| {
                below += weight;
                below >= probability
            });
            assert_eq!(
                filter.state_quantiles(probability).unwrap()[component],
                reached.unwrap().0[component]
            );
        }
        assert_eq!(filter.state_quantiles(1.0).unwrap()[component], particles[31_999].0[component]);
    }
    assert!(filter.state_quantiles(1.5).is_err() && filter.with_threshold(f64::NAN).is_err());
}

#[test]
fn storage_changes_nothing_and_seeds_differ() {
    let model = USD.model();
    let inline = fingerprint(&mut model.particle_filter::<50>(1));
    assert_eq!(inline, fingerprint(&mut model.heap_particle_filter::<50>(1)));
    assert_ne!(inline, fingerprint(&mut model.particle_filter::<50>(2)));
}

#[test]
fn a_narrow_cloud_far_from_zero_keeps_its_variance_in_f32() {
    let model = statefold::models::LocalLevel::new(1.0, 1.0, 1e4, 1.0).unwrap().cast::<f32>();
    let estimate = model.heap_particle_filter::<100_001>(1).step([1e4]).unwrap();
    assert_close(estimate.covariance[0].into(), 0.5, ERRORS * (1.0f64 / 100_001.0).sqrt());
}

/// The posterior is a thousand times narrower than the cloud, so squares about the first
/// particles would cancel.
#[test]
fn a_sharp_reading_keeps_the_moments_of_its_weights_in_f32() {
    let model = statefold::models::LocalLevel::new(1.0, 1.0, 0.0, 1e6).unwrap().cast::<f32>();
    let mut filter = model.heap_particle_filter::<100_001>(1);
    let estimate = filter.step([500.0]).unwrap();
    let moment = |about: f64, order: i32| -> f64 {
        filter.particles().map(|([x], w)| f64::from(w) * (f64::from(x) - about).powi(order)).sum()
    };
    let mean = 500.0 + moment(500.0, 1);
    let found = [estimate.mean[0], estimate.covariance[0]].map(f64::from);
    assert_all_close(&found, &[mean, moment(mean, 2)], 1e-4);
}

/// Small returns take the proposal that only moves the mean, and large ones the full fit.
#[test]
fn the_guided_likelihood_is_unbiased_on_gentle_and_sharp_readings() {
    let (model, returns) = (CHF.model(), [0.1, -0.3, 0.0, 0.2, 1.5, -0.4]);
    let exact = dense_filter(
        (-10.0, 5.0, 301),
        returns.len(),
        |x| normal_log_density(x, -2.9, 0.3 / (1.0 - 0.97f64.powi(2)).sqrt()).exp(),
        |_, from, to| normal_log_density(to, -2.9 + 0.97 * (from + 2.9), 0.3).exp(),
        |t, x| normal_log_density(returns[t], 0.0, (x / 2.0).exp()).exp(),
    );
    let ratios = (0..400).map(|seed| {
        let mut filter = model.heap_particle_filter::<1024>(seed).with_proposal(Mode::new());
        returns.iter().for_each(|&y| _ = filter.step([y]).unwrap());
        (filter.log_likelihood() - exact.1).exp()
    });
    assert_unbiased(ratios, 1.0);
}
