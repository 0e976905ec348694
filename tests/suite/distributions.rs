//! Densities against their textbook formulas, and samplers against those densities.

use std::f64::consts::PI;

use libm::lgamma;
use statefold::dist::*;
use statefold::prelude::*;

use crate::support::*;

fn student_t(x: f64, df: f64, location: f64, scale: f64) -> f64 {
    let z = (x - location) / scale;
    lgamma((df + 1.0) / 2.0)
        - lgamma(df / 2.0)
        - 0.5 * (df * PI).ln()
        - scale.ln()
        - (df + 1.0) / 2.0 * (z * z / df).ln_1p()
}

#[test]
fn log_densities_match_their_formulas() {
    for x in [0.01, 1.0, 3.0, 40.0f64] {
        let pairs = [
            (Normal::new(1.0, 2.0).log_density(x), normal_log_density(x, 1.0, 2.0)),
            (
                Normal::with_scale(1.0, Scale::from_ln(0.3)).log_density(x),
                normal_log_density(x, 1.0, 0.3f64.exp()),
            ),
            (
                LogNormal::new(1.0, 2.0).log_density(x),
                normal_log_density(x.ln(), 1.0, 2.0) - x.ln(),
            ),
            (StudentT::new(2.5, 1.0, 2.0).log_density(x), student_t(x, 2.5, 1.0, 2.0)),
            (StudentT::new(50.0, 1.0, 2.0).log_density(x), student_t(x, 50.0, 1.0, 2.0)),
            (Laplace::new(1.0, 2.0).log_density(x), -(x - 1.0).abs() / 2.0 - 4f64.ln()),
            (Uniform::new(-1.0, 49.0).log_density(x), -(50f64.ln())),
            (
                Gamma::new(0.4, 2.0).log_density(x),
                -0.6 * x.ln() - x / 2.0 - lgamma(0.4) - 0.4 * 2f64.ln(),
            ),
            (
                Poisson::new(2.5).log_density(x.floor()),
                x.floor() * 2.5f64.ln() - 2.5 - lgamma(x.floor() + 1.0),
            ),
            (
                Bernoulli::new(0.2).log_density(x.floor().min(1.0)),
                if x < 1.0 { 0.8f64.ln() } else { 0.2f64.ln() },
            ),
        ];
        pairs.into_iter().for_each(|(found, expected)| assert_close(found, expected, 1e-12));
    }
}

#[test]
fn the_edges_of_a_support_are_exact_and_bad_arguments_give_nan() {
    let impossible = [
        Normal::new(0.0, 0.0).log_density(1e-200),
        Laplace::new(0.0, 0.0).log_density(1.0),
        LogNormal::new(0.0, 1.0).log_density(0.0),
        Uniform::new(0.0, 1.0).log_density(1.1),
        Gamma::new(2.0, 1.0).log_density(0.0),
        Gamma::new(0.5, 1.0).log_density(-1.0),
        Poisson::new(0.0).log_density(1.0),
        Poisson::new(1.0).log_density(0.5),
        Poisson::new(0.0).log_density(-1.0),
        Bernoulli::new(1.0).log_density(0.0),
        Bernoulli::new(0.5).log_density(2.0),
    ];
    assert_eq!(impossible, [f64::NEG_INFINITY; 11]);
    assert_all_close(
        &[Poisson::new(0.0).log_density(0.0), Gamma::new(1.0, 1.0).log_density(0.0)],
        &[0.0; 2],
        1e-14,
    );

    fn assert_poisoned(law: impl Distribution<f64>) {
        assert!(
            law.sample(&mut Draws::new(1)).is_nan()
                && law.log_density(1.0).is_nan()
                && law.log_density(-7.0).is_nan()
        );
    }
    assert_poisoned(Normal::new(0.0, -1.0));
    assert_poisoned(LogNormal::new(0.0, -1.0));
    assert_poisoned(StudentT::new(0.0, 0.0, 1.0));
    assert_poisoned(Laplace::new(0.0, -1.0));
    assert_poisoned(Uniform::new(1.0, 0.0));
    assert_poisoned(Gamma::new(-1.0, 1.0));
    assert_poisoned(Gamma::new(1.0, 0.0));
    assert_poisoned(Poisson::new(-1.0));
    assert_poisoned(Bernoulli::new(1.5));
    assert!(
        MvNormal::new([0.0; 2], [[1.0, 2.0], [2.0, 1.0f64]]).sample(&mut Draws::new(1))[0].is_nan()
    );
}

model! {
    /// Every sampler, on both sides of each change of method.
    struct Zoo {
        state normal, student[2], laplace, log_normal, uniform, gamma[3], poisson[4], bernoulli;
        obs y;
        init {
            normal ~ Normal(1, 2);
            student ~ StudentT([3, 200], 1, 2);
            laplace ~ Laplace(1, 2);
            log_normal ~ LogNormal(1, 0.5);
            uniform ~ Uniform(-1, 3);
            gamma ~ Gamma([0.5, 1, 900], 2);
            poisson ~ Poisson([0.3, 9.9, 10, 30000]);
            bernoulli ~ Bernoulli(0.2);
        }
        step { next([normal, student, laplace, log_normal, uniform, gamma, poisson, bernoulli]) = 0; }
        observe { y ~ Normal(0, 1); }
    }
}

/// Compares the share of `draws` between its own 0.1% .. 99.9% quantiles with the density's mass.
pub fn assert_follows(mut draws: Vec<f64>, law: impl Distribution<f64>, is_count: bool) {
    assert_unbiased(draws.iter().copied(), law.mean());
    draws.sort_by(f64::total_cmp);
    let count = draws.len() as f64;
    let edges =
        [0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999].map(|p| draws[(p * count) as usize]);
    for (low, high) in edges.windows(2).map(|pair| (pair[0], pair[1])) {
        let (cells, width) =
            if is_count { ((high - low) as usize, 1.0) } else { (2000, (high - low) / 2000.0) };
        let centre = if is_count { 0.0 } else { 0.5 };
        let mass: f64 = (0..cells)
            .map(|i| law.log_density(low + (i as f64 + centre) * width).exp() * width)
            .sum();
        let share = draws.iter().filter(|&x| (low..high).contains(x)).count() as f64 / count;
        assert_close(share, mass, ERRORS * (mass * (1.0 - mass) / count).sqrt());
    }
}

fn assert_zoo<T: Real>(states: impl Iterator<Item = [T; 14]>) {
    let states: Vec<_> = states.collect();
    let draws = |i: usize| states.iter().map(|state| state[i].to_f64()).collect();
    assert_follows(draws(0), Normal::new(1.0, 2.0), false);
    assert_follows(draws(1), StudentT::new(3.0, 1.0, 2.0), false);
    assert_follows(draws(2), StudentT::new(200.0, 1.0, 2.0), false);
    assert_follows(draws(3), Laplace::new(1.0, 2.0), false);
    assert_follows(draws(4), LogNormal::new(1.0, 0.5), false);
    assert_follows(draws(5), Uniform::new(-1.0, 3.0), false);
    for (i, shape) in (6..).zip([0.5, 1.0, 900.0]) {
        assert_follows(draws(i), Gamma::new(shape, 2.0), false);
    }
    for (i, rate) in (9..).zip([0.3, 9.9, 10.0, 30000.0]) {
        assert_follows(draws(i), Poisson::new(rate), true);
    }
    assert_follows(draws(13), Bernoulli::new(0.2), true);
}

#[test]
fn scalar_samplers_follow_their_densities() {
    assert_zoo((0..200_000).map(|seed| Zoo::default().simulator(seed).step().unwrap().state));
}

#[test]
fn lane_samplers_follow_their_densities() {
    let mut filter = Zoo::default().cast::<f32>().heap_particle_filter::<400_000>(1);
    filter.step([f32::NAN]).unwrap();
    assert_zoo(filter.particles().map(|(state, _)| state));
}

#[test]
fn a_multivariate_normal_has_its_marginals_and_conditionals() {
    let (mean, covariance) = ([1.0, -1.0], [[2.0, 1.2], [1.2, 1.0]]);
    let law = MvNormal::new(mean, covariance);
    let (given_mean, given_variance) = (1.0 + 1.2 * 1.5, 2.0 - 1.44f64);
    let marginal = normal_log_density(0.5, -1.0, 1.0);
    assert_close(
        law.log_density([3.0, 0.5]),
        marginal + normal_log_density(3.0, given_mean, given_variance.sqrt()),
        1e-12,
    );
    assert_close(MvNormal::marginal_log_density(mean, covariance, [MISSING, 0.5]), marginal, 1e-12);

    let mut noise = Draws::new(1);
    let free: Vec<_> = (0..50_000).map(|_| law.sample(&mut noise)).collect();
    for (i, j) in [(0, 0), (0, 1), (1, 1)] {
        assert_unbiased(free.iter().map(|x| (x[i] - mean[i]) * (x[j] - mean[j])), covariance[i][j]);
    }
    let given: Vec<_> =
        (0..50_000).map(|_| law.sample_missing([MISSING, 0.5], &mut noise)).collect();
    assert!(given.iter().all(|x| x[1] == 0.5));
    assert_unbiased(given.iter().map(|x| x[0]), given_mean);
    assert_unbiased(given.iter().map(|x| (x[0] - given_mean).powi(2)), given_variance);
}
