//! Mixtures, censoring and the less common distributions, against sums and integrals of densities.

use libm::lgamma;
use rand::SeedableRng;
use statefold::dist::*;
use statefold::prelude::*;

use crate::distributions::assert_follows;
use crate::support::*;

const INFINITY: f64 = f64::INFINITY;

fn draws(law: &impl Distribution<f64>) -> Vec<f64> {
    let mut noise = Draws::new(1);
    (0..100_000).map(|_| noise.draw(law)).collect()
}

/// Points and their masses: the counts up to 4000, or the midpoint rule between the `breaks`.
fn masses(law: &dyn Fn(f64) -> f64, breaks: &[f64]) -> Vec<(f64, f64)> {
    if breaks.is_empty() {
        return (0..4000).map(|k| (k.into(), law(k.into()).exp())).collect();
    }
    let cells = breaks.windows(2).flat_map(|ends| {
        let width = (ends[1] - ends[0]) / 20_000.0;
        (0..20_000).map(move |i| (ends[0] + (f64::from(i) + 0.5) * width, width))
    });
    cells.map(|(x, width)| (x, law(x).exp() * width)).collect()
}

fn moments(masses: &[(f64, f64)], [low, high]: [f64; 2]) -> [f64; 2] {
    let mean: f64 = masses.iter().map(|(x, mass)| x.clamp(low, high) * mass).sum();
    [mean, masses.iter().map(|(x, mass)| (x.clamp(low, high) - mean).powi(2) * mass).sum()]
}

/// Holds the moments, the tails and every censoring at two of the `cuts` to the density. A
/// continuous law gives the points between which it is smooth, and these include the cuts.
#[track_caller]
fn assert_consistent(law: impl Cumulative<f64> + Copy, breaks: &[f64], cuts: &[f64]) {
    let masses = masses(&|x| law.log_density(x), breaks);
    // The midpoint rule's error, on the widest cells that hold any mass.
    let tolerance = if breaks.is_empty() { 1e-9 } else { 2e-5 };
    assert_close(masses.iter().map(|(_, mass)| mass).sum(), 1.0, tolerance);
    assert_all_close(
        &[law.mean(), law.variance()],
        &moments(&masses, [-INFINITY, INFINITY]),
        tolerance,
    );
    let ends = [&[-INFINITY], cuts, &[INFINITY]].concat();
    for (i, &low) in ends.iter().enumerate() {
        let within = |from: f64, to: f64| -> f64 {
            masses.iter().filter(|(x, _)| (from..=to).contains(x)).map(|(_, mass)| mass).sum()
        };
        let tails = [law.cdf(low), law.log_tail(low, Tail::Upper).exp()];
        assert_all_close(&tails, &[within(-INFINITY, low), within(low, INFINITY)], tolerance);
        for &high in &ends[i + 1..] {
            let censored = Censored::new(law, low, high);
            let expected = moments(&masses, [low, high]);
            assert_all_close(&[censored.mean(), censored.variance()], &expected, tolerance);
        }
    }
}

#[test]
fn moments_tails_and_censored_moments_agree_with_the_densities() {
    let (line, cuts) =
        ([-3e3, -200.0, -20.0, -1.0, 0.5, 1.0, 3.0, 20.0, 200.0, 3e3], [-1.0, 0.5, 1.0, 3.0]);
    let half_line = [0.0, 0.5, 1.0, 3.0, 20.0, 200.0];
    assert_consistent(Normal::new(1.0, 2.0), &line, &cuts);
    assert_consistent(Normal::new(-30.0, 2.0), &line, &cuts);
    assert_consistent(Laplace::new(1.0, 2.0), &line, &cuts);
    assert_consistent(StudentT::new(6.0, 1.0, 2.0), &line, &cuts);
    assert_consistent(SkewT::new(6.0, -0.4, 1.0, 2.0), &line, &cuts);
    assert_consistent(Uniform::new(0.0, 2.0), &[0.0, 0.5, 1.0, 2.0], &cuts);
    assert_consistent(LogNormal::new(0.3, 0.5), &half_line, &cuts);
    assert_consistent(Gamma::new(2.5, 0.7), &half_line, &cuts);
    assert_consistent(Exponential::new(0.8), &half_line, &cuts);
    assert_consistent(Beta::new(2.5, 2.0), &[0.0, 0.5, 1.0], &cuts);
    let glitch = (Normal::new(1.0, 0.5), (Laplace::new(0.5, 3.0), ()));
    assert_consistent(Mixture::new([9.0, 1.0], glitch), &line, &cuts);

    let cuts = [-1.0, 0.0, 1.0, 2.5, 4.0, 12.0, 13.0];
    assert_consistent(Poisson::new(3.5), &[], &cuts);
    assert_consistent(Bernoulli::new(0.3), &[], &cuts);
    assert_consistent(Binomial::new(12.0, 0.3), &[], &cuts);
    assert_consistent(NegativeBinomial::new(3.5, 0.7), &[], &cuts);
    assert_consistent(Categorical::new([1.0, 0.0, 2.0, 4.0, 3.0]), &[], &cuts);
    assert_consistent(Censored::new(Poisson::new(3.5), 1.0, 5.0), &[], &cuts);
    let inflated = (Constant::new(0.0), (Poisson::new(3.5), ()));
    assert_consistent(Mixture::new([0.3, 0.7], inflated), &[], &cuts);
}

#[test]
fn log_densities_match_their_formulas() {
    let choose = |n: f64, k: f64| lgamma(n + 1.0) - lgamma(k + 1.0) - lgamma(n - k + 1.0);
    let normal = |x, mean, sd| normal_log_density(x, mean, sd).exp();
    let glitch = Mixture::new([9.0, 1.0], (Normal::new(1.0, 1.0), (Normal::new(0.0, 10.0), ())));
    let jump = Mixture::new([3.0, 1.0], (Constant::new(0.0), (Normal::new(0.0, 2.0), ())));
    let pairs = [
        (Binomial::new(9.0, 0.3).log_density(2.0), choose(9.0, 2.0) + (0.09 * 0.7f64.powi(7)).ln()),
        (NegativeBinomial::new(3.0, 1.0).log_density(2.0), (0.25 * 0.75 * 0.75f64).ln()),
        (Exponential::new(4.0).log_density(0.5), 4f64.ln() - 2.0),
        (Beta::new(2.0, 3.0).log_density(0.25), (12.0 * 0.25 * 0.75 * 0.75f64).ln()),
        (
            SkewT::new(4.0, 0.0, 1.0, 2.0).log_density(3.0),
            StudentT::new(4.0, 1.0, 2.0).log_density(3.0),
        ),
        (
            glitch.log_density(2.0),
            (0.9 * normal(2.0, 1.0, 1.0) + 0.1 * normal(2.0, 0.0, 10.0)).ln(),
        ),
        // Both densities underflow here.
        (glitch.log_density(500.0), 0.1f64.ln() + normal_log_density(500.0, 0.0, 10.0)),
        (jump.log_density(0.0), 0.75f64.ln()),
        (jump.log_density(1.0), (0.25 * normal(1.0, 0.0, 2.0)).ln()),
        (Censored::new(Exponential::new(2.0), 0.0, 400.0).log_density(400.0), -800.0),
        (
            Censored::new(Normal::new(0.0, 1.0), -1.0, 1.0).log_density(0.5),
            normal(0.5, 0.0, 1.0).ln(),
        ),
        (Censored::new(Normal::new(0.0, 1.0), 1.0, 1.0).log_density(1.0), 0.0),
        (Binomial::new(0.0, 0.5).log_density(0.0), 0.0),
        (Binomial::new(7.0, 1.0).log_density(7.0), 0.0),
        (Binomial::new(7.0, 0.0).log_density(0.0), 0.0),
        (NegativeBinomial::new(0.0, 2.0).log_density(0.0), 0.0),
        (Beta::new(1.0, 3.0).log_density(0.0), 3f64.ln()),
    ];
    pairs.into_iter().for_each(|(found, expected)| assert_close(found, expected, 1e-12));
}

#[test]
fn what_lies_outside_a_support_is_impossible() {
    let impossible = [
        Categorical::new([1.0, 0.0]).log_density(1.0),
        Categorical::new([1.0, 1.0]).log_density(0.5),
        Categorical::new([1.0, 1.0]).log_density(2.0),
        Binomial::new(3.0, 0.5).log_density(4.0),
        Binomial::new(3.0, 0.5).log_density(1.5),
        Binomial::new(3.0, 0.0).log_density(1.0),
        Binomial::new(3.0, 1.0).log_density(2.0),
        NegativeBinomial::new(0.0, 1.0).log_density(1.0),
        NegativeBinomial::new(1.0, 1.0).log_density(-1.0),
        Exponential::new(1.0).log_density(-0.1),
        Beta::new(2.0, 2.0).log_density(1.0),
        Beta::new(0.5, 0.5).log_density(1.1),
        Censored::new(Normal::new(0.0, 1.0), -1.0, 1.0).log_density(1.1),
        Mixture::new([1.0, 1.0], (Constant::new(0.0), (Exponential::new(1.0), ())))
            .log_density(-1.0),
    ];
    assert_eq!(impossible, [-INFINITY; 14]);
}

#[test]
fn bad_arguments_give_nan() {
    #[track_caller]
    fn assert_poisoned(law: impl Cumulative<f64>) {
        let mut results = vec![law.sample(&mut Draws::new(1)), law.mean() + law.variance()];
        for x in [-7.0, 0.0, 1.0] {
            results.extend([law.log_density(x), law.cdf(x), law.log_tail(x, Tail::Upper)]);
        }
        assert!(results.iter().all(|x| x.is_nan()), "{results:?}");
    }
    for weights in [[2.0, -1.0], [0.0, 0.0], [1.0, MISSING], [1.0, INFINITY]] {
        assert_poisoned(Categorical::new(weights));
        assert_poisoned(Mixture::new(weights, (Constant::new(0.0), (Normal::new(0.0, 1.0), ()))));
        let law = MvMixture::new(weights, [MvNormal::new([0.0], [[1.0]]); 2]);
        assert!(law.sample(&mut Draws::new(1))[0].is_nan() && law.sample(&mut NoNoise)[0].is_nan());
        assert!(law.log_density([0.0]).is_nan());
    }
    for [a, b] in [[2.5, 0.5], [-1.0, 0.5], [3.0, 1.5], [INFINITY, 0.5]] {
        assert_poisoned(Binomial::new(a, b));
    }
    for [a, b] in [[-1.0, 1.0], [1.0, 0.0], [1.0, INFINITY]] {
        assert_poisoned(NegativeBinomial::new(a, b));
        assert_poisoned(Beta::new(a, b));
    }
    for [df, skew, scale] in [[0.0, 0.0, 1.0], [3.0, 1.0, 1.0], [3.0, 0.0, -1.0]] {
        assert_poisoned(SkewT::new(df, skew, 0.0, scale));
    }
    assert_poisoned(Exponential::new(0.0));
    assert_poisoned(Constant::new(MISSING));
    assert_poisoned(Censored::new(Normal::new(0.0, 1.0), 1.0, 0.0));
    assert_poisoned(Censored::new(Normal::new(0.0, -1.0), 0.0, 1.0));
}

#[test]
fn a_component_of_no_weight_is_ignored() {
    let (broken, kept) = (Normal::new(MISSING, -1.0), Normal::new(1.0, 2.0));
    let law = Mixture::new([0.0, 5.0, 0.0], (broken, (kept, (Constant::new(3.0), ()))));
    assert_all_close(
        &[law.mean(), law.variance(), law.log_density(3.0), law.cdf(1.0)],
        &[1.0, 4.0, kept.log_density(3.0), 0.5],
        1e-14,
    );
    assert_follows(draws(&law), kept, false);
}

#[test]
fn a_mixture_keeps_its_variance_far_from_zero() {
    let pair = (Normal::new(1e6f32, 0.01), (Normal::new(1e6 + 0.125, 0.01), ()));
    let expected = 1e-4 + 0.21 * 0.125 * 0.125;
    assert_close(Mixture::new([0.7, 0.3], pair).variance().into(), expected, 1e-8);
}

#[test]
fn scalar_samplers_follow_their_densities() {
    fn assert_own(law: impl Distribution<f64>, is_count: bool) {
        assert_follows(draws(&law), law, is_count);
    }
    assert_own(Categorical::new([0.0, 1.0, 0.0, 2.0, 7.0, 0.0]), true);
    for [trials, p] in [[20.0, 0.3], [20.0, 0.9], [1e4, 0.7], [4e9, 1e-9], [4e9, 1e-5]] {
        assert_own(Binomial::new(trials, p), true);
    }
    assert_own(NegativeBinomial::new(30.0, 0.7), true);
    assert_own(Exponential::new(3.0), false);
    assert_own(Beta::new(0.7, 3.0), false);
    assert_own(SkewT::new(5.0, 0.6, 1.0, 2.0), false);
    assert_own(Censored::new(Poisson::new(3.0), 1.0, 5.0), true);
    assert_own(
        Mixture::new([2.0, 1.0], (Normal::new(0.0, 1.0), (Gamma::new(9.0, 1.0), ()))),
        false,
    );

    // Nearly all the mass is too close to an end for a float, but the two ends get their shares.
    let tiny = draws(&Beta::new(1e-4, 3e-4));
    assert!(tiny.iter().all(|&x| 0.0 < x && x < 1.0));
    assert_unbiased(tiny, 0.25);
}

#[test]
fn a_mixture_of_vectors_has_its_marginals_conditionals_and_moments() {
    let first = MvNormal::new([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]]);
    let second = MvNormal::new([4.0, 2.0], [[4.0, -1.0], [-1.0, 1.0]]);
    let law = MvMixture::new([3.0, 1.0], [first, second]);
    let joint =
        0.75 * first.log_density([1.0, 1.5]).exp() + 0.25 * second.log_density([1.0, 1.5]).exp();
    assert_close(law.log_density([1.0, 1.5]), joint.ln(), 1e-12);
    assert_close(law.marginal_log_density([1.0, 1.5]), joint.ln(), 1e-12);
    let shares =
        [(0.75, 0.0), (0.25, 2.0)].map(|(w, mean)| w * normal_log_density(1.5, mean, 1.0).exp());
    let marginal = shares[0] + shares[1];
    assert_close(law.marginal_log_density([MISSING, 1.5]), marginal.ln(), 1e-12);

    let mut noise = Draws::new(1);
    let given = (0..50_000).map(|_| law.sample_missing([MISSING, 1.5], &mut noise)[0]);
    assert_unbiased(given, (shares[0] * 0.75 + shares[1] * 4.5) / marginal);

    // Within the components, plus 3/16 of the square of the gap between their means.
    let (mean, covariance) = ([1.0, 0.5], [[1.75 + 3.0, 0.125 + 1.5], [0.125 + 1.5, 1.0 + 0.75]]);
    let free: Vec<_> = (0..50_000).map(|_| law.sample(&mut noise)).collect();
    for (i, j) in [(0, 0), (0, 1), (1, 1)] {
        assert_unbiased(free.iter().map(|x| (x[i] - mean[i]) * (x[j] - mean[j])), covariance[i][j]);
    }
    assert_all_close(&law.sample(&mut NoNoise), &mean, 1e-15);
    let regression = 1.0 + covariance[0][1] / covariance[1][1];
    assert_all_close(&law.sample_missing([MISSING, 1.5], &mut NoNoise), &[regression, 1.5], 1e-14);
}

#[test]
fn any_distribution_of_rand_distr_is_noise() {
    let weibull = Sampled::new(rand_distr::Weibull::new(2.0, 1.0).unwrap());
    assert_follows(draws(&weibull), Exponential::new(0.5), false);
    let counted = Sampled::build::<f64, 1>([0.3], |[p]| rand_distr::Binomial::new(9, p));
    assert_follows(draws(&counted), Binomial::new(9.0, 0.3), true);
    let tossed = Sampled::build::<f64, 1>([0.3], |[p]| rand_distr::Bernoulli::new(p).unwrap());
    assert_unbiased(draws(&tossed), 0.3);

    let refused = Sampled::build::<f64, 2>([1.0, -3.0], |[a, b]| rand_distr::Pareto::new(a, b));
    assert!(refused.sample(&mut Draws::new(1)).is_nan());
    assert!(Noise::<f64>::draw(&mut NoNoise, &weibull).is_nan());
    assert_eq!(Noise::<f64>::draw(&mut NoNoise, &weibull.with_moments(2.0, 4.0)), 2.0);
}

#[test]
fn a_simulation_follows_any_generator_of_rand() {
    let model = statefold::models::LocalLevel::new(1.0, 0.5, 3.0, 2.0).unwrap();
    let seeded = || rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut rng = seeded();
    let paths: Vec<_> = (0..5000).map(|_| model.simulate_from_rng(2, &mut rng).unwrap()).collect();
    assert_eq!(paths[0], model.simulate_from_rng(2, &mut seeded() as &mut dyn rand::Rng).unwrap());
    assert_unbiased(paths.iter().map(|path| path.states[0][0]), 3.0);
    assert_unbiased(paths.iter().map(|path| (path.states[0][0] - 3.0).powi(2)), 2.0);
}
