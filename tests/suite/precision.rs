//! Densities and tails at extreme arguments, against values computed in 60 digits.

use statefold::dist::*;
use statefold::prelude::*;

use crate::support::*;

/// The log-density and both tails, and the mean in units of the standard deviation.
fn evaluate<T: Real>(name: &str, [a, b, c, d, x]: [T; 5]) -> ([f64; 3], f64) {
    fn of<T: Real>(law: impl Cumulative<T>, x: T) -> ([f64; 3], f64) {
        let found =
            [law.log_density(x), law.log_tail(x, Tail::Lower), law.log_tail(x, Tail::Upper)];
        (found.map(T::to_f64), law.mean().to_f64() / law.variance().to_f64().sqrt())
    }
    match name {
        "Normal" => (of(Normal::new(a, b), x).0, 0.0),
        "LogNormal" => (of(LogNormal::new(a, b), x).0, 0.0),
        "StudentT" => (of(StudentT::new(a, b, c), x).0, 0.0),
        "SkewT" => (of(SkewT::new(a, b, c, d), x).0, 0.0),
        "Poisson" => (of(Poisson::new(a), x).0, 0.0),
        "Gamma" => (of(Gamma::new(a, b), x).0, a.to_f64().sqrt()),
        "Beta" => (of(Beta::new(a, b), x).0, a.to_f64().min(b.to_f64()).sqrt()),
        "Binomial" => of(Binomial::new(a, b), x),
        "NegativeBinomial" => of(NegativeBinomial::new(a, b), x),
        _ => panic!("no law is named {name}"),
    }
}

fn assert_reference<T: Real>() {
    let (epsilon, mut misses) = (T::EPSILON.to_f64(), vec![]);
    for line in include_str!("../data/distributions.csv").lines().skip(1) {
        let cells: Vec<_> = line.split(',').collect();
        let arguments = [1, 2, 3, 4, 5].map(|i| T::of(cells[i].parse::<f32>().unwrap().into()));
        let expected = [6, 7, 8].map(|i| cells[i].parse::<f64>().unwrap());
        let (found, sharpness) = evaluate(cells[0], arguments);
        for k in 0..3 {
            // Where the mean is a product, rounding it moves the law by ε `sharpness` deviations.
            let distance = 1.0 + (2.0 * expected[1].min(expected[2]).abs()).sqrt();
            let rounding = 256.0 + 16.0 * expected[k].abs() + 2.0 * sharpness * distance;
            let tolerance = (epsilon * rounding).max(if k == 0 { 2e-11 } else { 1e-8 });
            if !((found[k] - expected[k]).abs() <= tolerance) {
                misses.push(format!("{line}: result {k} is {}, beyond {tolerance:e}", found[k]));
            }
        }
    }
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}

#[test]
fn densities_and_tails_keep_double_precision() {
    assert_reference::<f64>();
}

#[test]
fn densities_and_tails_keep_single_precision() {
    assert_reference::<f32>();
}

#[test]
fn a_huge_poisson_count_keeps_its_density() {
    assert_close(Poisson::new(1e15).log_density(1e15), -18.188327, 1e-6);
}

model! {
    struct Traffic {
        state x;
        obs count, load;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(x, 1); }
        observe {
            count ~ Poisson(1e6 + 1000 * x);
            load ~ Gamma(1e6 + 1000 * x, 1);
        }
    }
}

#[test]
fn particles_in_single_precision_weigh_huge_counts_and_shapes() {
    // Either reading is all but normal, with a variance of 1e6 from the state and 1e6 of its own.
    let expected = normal_log_density(0.0, 0.0, 2e6f64.sqrt());
    for reading in [[1e6, f32::NAN], [f32::NAN, 1e6]] {
        let mut filter = Traffic::default().cast::<f32>().particle_filter::<4096>(1);
        // The weights' relative variance is 2/√3 - 1.
        let error = (0.155f64 / 4096.0).sqrt();
        assert_close(filter.step(reading).unwrap().log_density, expected, ERRORS * error);
    }
}
