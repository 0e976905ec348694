//! Tables, `RealField` functions and the less common distributions, through `model!` in each kind
//! of engine.

use nalgebra::{RealField, Rotation2, UnitQuaternion, Vector2, Vector3, convert};
use statefold::Error;
use statefold::dist::*;
use statefold::grid::EvenGrid;
use statefold::prelude::*;
use statefold::table::{Axis, Table};

use crate::distributions::assert_follows;
use crate::support::*;

/// Where a cart is, at `angle` round a circular track.
fn on_track<F: RealField + Copy>(angle: F) -> Vector2<F> {
    Rotation2::new(angle) * Vector2::new(convert(3.0), F::zero())
}

model! {
    /// One state, seen in every way.
    struct Cart {
        param spread > 0;
        table height(east, north);
        table voltage(charge);
        extern fn on_track(angle) -> [2];
        state x;
        obs altitude, volts, glitchy, capped, fills, trades, wait, share, gain, claims;
        init { x ~ Normal(0.3, spread); }
        step { next(x) ~ Normal(0.8 * x, 0.6 * spread); }
        observe {
            let place = on_track(x);
            altitude ~ Normal(height(place[0], place[1]), 1);
            volts ~ Normal(voltage(x), 0.3);
            glitchy ~ Mixture([0.9, 0.1], Normal(x, 0.5), Normal(0, 5));
            capped ~ Censored(Normal(x, 0.5), -inf, 0.5);
            fills ~ Binomial(20, sigmoid(x));
            trades ~ NegativeBinomial(5 * exp(x), 3);
            wait ~ Exponential(exp(x));
            share ~ Beta(4 * exp(x), 3);
            gain ~ SkewT(5, -0.3, x, 0.5);
            claims ~ Mixture([0.3, 0.7], 0, Gamma(2, exp(x)));
        }
    }
}

/// A bilinear surface, which its table therefore holds exactly.
fn height(east: f64, north: f64) -> f64 {
    1.0 + 0.5 * east - north + 0.25 * east * north
}

fn cart(spread: f64) -> Cart<'static> {
    let heights: Vec<_> = (-4..=4)
        .flat_map(|i| (-2..=2).map(move |j| height(i.into(), (2 * j).into()) as f32))
        .collect();
    let heights = Table::new([Axis::even(-4.0, 4.0, 9), Axis::even(-4.0, 4.0, 5)], heights);
    let voltage = Table::new([Axis::knots(&[-1.0, 0.0, 2.0])], &[2.0, 3.0, 4.0]);
    Cart::new(spread, heights.unwrap(), voltage.unwrap()).unwrap()
}

/// The log-density of each reading at `x`, with its mean and variance.
fn laws(x: f64, y: [f64; 10]) -> [[f64; 3]; 10] {
    fn of(law: impl Distribution<f64>, y: f64) -> [f64; 3] {
        [law.log_density(y), law.mean(), law.variance()]
    }
    [
        of(Normal::new(height(3.0 * x.cos(), 3.0 * x.sin()), 1.0), y[0]),
        of(Normal::new(3.0 + x.clamp(-1.0, 0.0) + 0.5 * x.clamp(0.0, 2.0), 0.3), y[1]),
        of(Mixture::new([9.0, 1.0], (Normal::new(x, 0.5), (Normal::new(0.0, 5.0), ()))), y[2]),
        of(Censored::new(Normal::new(x, 0.5), f64::NEG_INFINITY, 0.5), y[3]),
        of(Binomial::new(20.0, 1.0 / (1.0 + (-x).exp())), y[4]),
        of(NegativeBinomial::new(5.0 * x.exp(), 3.0), y[5]),
        of(Exponential::new(x.exp()), y[6]),
        of(Beta::new(4.0 * x.exp(), 3.0), y[7]),
        of(SkewT::new(5.0, -0.3, x, 0.5), y[8]),
        of(Mixture::new([3.0, 7.0], (Constant::new(0.0), (Gamma::new(2.0, x.exp()), ()))), y[9]),
    ]
}

const READINGS: [[f64; 10]; 2] = [
    [1.5, 3.25, 0.75, 0.5, 13.0, 9.0, 0.25, 0.75, 0.5, 0.0],
    [3.0, 2.5, -9.0, -0.25, 6.0, 0.0, 2.0, 0.25, -3.0, 1.5],
];

fn only(kept: usize, readings: [f64; 10]) -> [f64; 10] {
    std::array::from_fn(|i| if i == kept { readings[i] } else { MISSING })
}

/// Each reading alone, and then all together.
fn series() -> Vec<[f64; 10]> {
    READINGS.into_iter().flat_map(|all| (0..10).map(move |i| only(i, all)).chain([all])).collect()
}

fn exact_filter(series: &[[f64; 10]]) -> (Vec<f64>, f64) {
    let likelihood = |t: usize, x: f64| {
        let seen = laws(x, series[t]).into_iter().zip(series[t]).filter(|(_, y)| !y.is_nan());
        seen.map(|(law, _)| law[0]).sum::<f64>().exp()
    };
    dense_filter(
        (-4.0, 4.0, 401),
        series.len(),
        |x| normal_log_density(x, 0.3, 0.5).exp(),
        |_, from, x| normal_log_density(x, 0.8 * from, 0.3).exp(),
        likelihood,
    )
}

/// The last mean and the log-likelihood.
fn run<T: Real>(filter: &mut impl Filter<T, 1, 10>, series: &[[f64; 10]]) -> [f64; 2] {
    series.iter().fold([0.0; 2], |[_, total], y| {
        let estimate = filter.step(y.map(T::of)).unwrap();
        [estimate.mean[0].to_f64(), total + estimate.log_density]
    })
}

#[test]
fn a_grid_and_particles_weigh_every_kind_of_reading() {
    let (model, series) = (cart(0.5), series());
    let (means, log_likelihood) = exact_filter(&series);
    let expected = [means[series.len() - 1], log_likelihood];

    // The voltage's kinks leave a sum over nodes an error of about their spacing squared.
    let grid = model.grid::<161>(EvenGrid::over(&[(-4.0, 4.0)])).unwrap();
    let found = run(&mut grid.filter(), &series);
    assert_all_close(&found, &expected, 0.05 * 0.05);

    let single = model.cast::<f32>();
    let runs: Vec<_> =
        (0..30).map(|seed| run(&mut single.particle_filter::<4096>(seed), &series)).collect();
    assert_unbiased(runs.iter().map(|run| run[0]), expected[0]);
    assert_unbiased(runs.iter().map(|run| (run[1] - log_likelihood).exp()), 1.0);
}

#[test]
fn kalman_filters_take_the_slope_and_the_variance_of_every_kind_of_reading() {
    const SPREAD: f64 = 0.01;
    let (model, y) = (cart(SPREAD), READINGS[1]);
    for i in 0..10 {
        // A censored reading inside its range is an ordinary one.
        let law = |x| if i == 3 { [f64::NAN, x, 0.25] } else { laws(x, y)[i] };
        let [_, mean, variance] = law(0.3);
        let slope = (law(0.3 + 1e-6)[1] - law(0.3 - 1e-6)[1]) / 2e-6;
        let forecast = variance + (slope * SPREAD).powi(2);
        let shift = SPREAD * SPREAD * slope / forecast * (y[i] - mean);
        let log_density = normal_log_density(y[i], mean, forecast.sqrt());

        let [moved, found] = run(&mut model.extended_filter(), &[only(i, y)]);
        assert_all_close(&[(moved - 0.3) / shift, found], &[1.0, log_density], 1e-7);
        // Sigma points also see the bends, which count as the square of the spread.
        let [moved, found] = run(&mut model.unscented_filter(), &[only(i, y)]);
        assert_all_close(
            &[(moved - 0.3) / shift, found],
            &[1.0, log_density],
            20.0 * SPREAD * SPREAD,
        );
    }
}

fn turned<F: RealField + Copy>(axis: &Vector3<F>, arm: Vector3<F>) -> Vector3<F> {
    UnitQuaternion::from_scaled_axis(*axis) * arm
}

model! {
    struct Tilt {
        extern fn turned(&axis[3], arm[3]) -> [3];
        state tilt[3];
        obs up[3];
        init { tilt ~ Normal(0, 0.1); }
        step { next(tilt) ~ Normal(tilt, 0.01); }
        observe { up ~ Normal(turned(tilt, [0, 0, 1]), 0.1); }
    }
}

#[test]
fn an_extended_filter_learns_through_a_rotation_that_starts_at_zero() {
    // There `up` is (tilt[1], -tilt[0], 1) to first order, and each gain is a half.
    let estimate = Tilt::default().extended_filter().step([0.1, 0.2, 1.0]).unwrap();
    assert_all_close(estimate.mean.as_slice(), &[-0.1, 0.05, 0.0], 1e-12);
    assert_all_close(estimate.covariance.diagonal().as_slice(), &[0.005, 0.005, 0.01], 1e-12);
}

model! {
    /// Each sampler, on both sides of each change of method.
    struct Zoo {
        state binomial[3], negative, exponential, beta[2], skewed, capped, mixed, jump;
        state scale, loss, tossed, pair[2];
        obs y;
        init {
            binomial ~ Binomial([20, 20, 10000], [0.3, 0.9, 0.7]);
            negative ~ NegativeBinomial(30, 0.7);
            exponential ~ Exponential(3);
            beta ~ Beta([0.7, 40], 3);
            skewed ~ SkewT(5, 0.6, 1, 2);
            capped ~ Censored(Poisson(3), 1, 5);
            mixed ~ Mixture([2, 0, 1], Normal(0, 1), Normal(100, 1), Laplace(5, 1));
            jump ~ Mixture([0.9, 0.1], 0, Poisson(4));
            let size ~ Uniform(1, 2);
            scale = size;
            loss ~ rand_distr::Weibull::new(size, 1);
            tossed ~ rand_distr::Binomial::new(9, 0.3);
            pair ~ Mixture([3, 1], MvNormal([0, 0], [[1, 0.5], [0.5, 1]]), Normal([4, 2], 1));
        }
        step {
            next([binomial, negative, exponential, beta, skewed, capped, mixed, jump]) = 0;
            next([scale, loss, tossed, pair]) = 0;
        }
        observe { y ~ Normal(0, 1); }
    }
}

#[test]
fn lane_samplers_follow_their_densities() {
    let mut filter = Zoo::default().cast::<f32>().heap_particle_filter::<200_000>(1);
    filter.step([f32::NAN]).unwrap();
    let states: Vec<_> = filter.particles().map(|(state, _)| state.map(f64::from)).collect();
    let draws = |i: usize| states.iter().map(|state| state[i]).collect();
    for (i, [trials, p]) in [[20.0, 0.3], [20.0, 0.9], [1e4, 0.7]].into_iter().enumerate() {
        assert_follows(draws(i), Binomial::new(trials, p), true);
    }
    assert_follows(draws(3), NegativeBinomial::new(30.0, 0.7), true);
    assert_follows(draws(4), Exponential::new(3.0), false);
    assert_follows(draws(5), Beta::new(0.7, 3.0), false);
    assert_follows(draws(6), Beta::new(40.0, 3.0), false);
    assert_follows(draws(7), SkewT::new(5.0, 0.6, 1.0, 2.0), false);
    assert_follows(draws(8), Censored::new(Poisson::new(3.0), 1.0, 5.0), true);
    let mixed = (Normal::new(0.0, 1.0), (Laplace::new(5.0, 1.0), ()));
    assert_follows(draws(9), Mixture::new([2.0, 1.0], mixed), false);
    assert_follows(
        draws(10),
        Mixture::new([9.0, 1.0], (Constant::new(0.0), (Poisson::new(4.0), ()))),
        true,
    );
    // Each particle's loss has that particle's scale.
    assert_follows(states.iter().map(|x| x[12] / x[11]).collect(), Exponential::new(1.0), false);
    assert_follows(draws(13), Binomial::new(9.0, 0.3), true);
    assert_unbiased(states.iter().map(|x| x[14] * x[15]), 0.75 * 0.5 + 0.25 * 8.0);
}

struct Loss;

impl Loss {
    fn pareto() -> Sampled<rand_distr::Pareto<f64>, f64> {
        Sampled::new(rand_distr::Pareto::new(1.0, 3.0).unwrap())
    }
}

model! {
    struct Reserve {
        state x;
        obs y;
        init { x ~ Normal(0, 1); }
        step { let loss ~ Loss::pareto(); next(x) = x - loss; }
        observe { y ~ Normal(x, 1); }
    }
}

#[test]
fn noise_without_moments_is_an_error_for_a_kalman_filter() {
    let model = Reserve::default();
    let (mut extended, mut unscented) = (model.extended_filter(), model.unscented_filter());
    assert!(extended.step([0.0]).is_ok() && unscented.step([0.0]).is_ok());
    let results = [extended.step([0.0]), unscented.step([0.0])];
    for result in results {
        assert!(matches!(result, Err(Error::NotFinite { step: 1, .. })), "{result:?}");
    }
}
