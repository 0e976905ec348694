//! Results that every processor must share. Each line is a name, a value and a tolerance, which
//! `.ci/portable` compares with those of x86-64.

#[path = "../../../examples/firmware/src/imu.rs"]
pub mod imu;

use core::fmt::Write;

use statefold::SimdLevel;
use statefold::grid::GridChain;
use statefold::model::LinearModel;
use statefold::models::{ManoeuvringTarget, StochVol};
use statefold::nalgebra::{SMatrix, SVector};
use statefold::prelude::*;
use statefold::switching::SwitchingModel;
use statefold::table::{Axis, Table};

pub const CHAIN: GridChain<1, 16> = include!("../../fixtures/grid_v1.rs");
pub const SWITCHING: SwitchingModel<f32, 1, 1, 2> = include!("../../fixtures/switching_v1.rs");

model! {
    pub struct Pendulum {
        state angle, rate;
        obs offset;
        init { angle ~ Normal(1, 0.1); rate ~ Normal(0, 0.1); }
        step {
            next(angle) ~ Normal(angle + 0.01 * rate, 0.001);
            next(rate) ~ Normal(rate - 0.0981 * sin(angle), 0.01);
        }
        observe { offset ~ Normal(sin(angle), 0.1); }
    }
}

model! {
    /// Each particle holds a number and its functions, as the kernels compute them.
    struct Functions {
        table ramp(x);
        state x, f[7];
        obs y;
        init { x ~ Normal(0, 8); f = [exp(x), ln(abs(x)), sin(x), cos(x), atan(x), sqrt(abs(x)), ramp(x)]; }
        step { next(x) = x; next(f) = f; }
        observe { y ~ Normal(0, 1); }
    }
}

/// The largest error of those functions, in units of the precision, against the maths library's doubles.
fn kernels<T: Real>(level: SimdLevel) -> f64 {
    let ramp = Table::new([Axis::even(-64.0, 64.0, 3)], &[936.0, 1000.0, 1128.0]).unwrap();
    let mut filter =
        Functions::new(ramp).unwrap().cast::<T>().particle_filter::<64>(1).with_simd_level(level);
    filter.step([T::of(f64::NAN)]).unwrap();
    let errors = filter.particles().flat_map(|(state, _)| {
        let x = state[0].to_f64();
        let functions = [
            Number::exp,
            |x: f64| Number::ln(x.abs()),
            Number::sin,
            Number::cos,
            Number::atan,
            |x: f64| Number::sqrt(x.abs()),
            |x: f64| 1000.0 + x.max(2.0 * x),
        ];
        (0..7).map(move |k| {
            (state[k + 1].to_f64() / functions[k](x) - 1.0).abs() / T::EPSILON.to_f64()
        })
    });
    errors.fold(0.0, |worst, error| if error > worst || error.is_nan() { error } else { worst })
}

/// Readings and inputs that every processor computes alike. Some readings are missing.
pub fn data<T: Real, const P: usize, const U: usize>(
    t: usize,
    centre: [f64; P],
) -> ([T; P], [T; U]) {
    let wave = |k: usize| ((t * 7 + k * 3) % 11) as f64 / 11.0 - 0.45;
    let reading =
        |p: usize| T::of(if t % 5 == 3 && p == 0 { f64::NAN } else { centre[p] + wave(p) });
    (
        core::array::from_fn(reading),
        core::array::from_fn(|k| T::of(if k == 0 { 0.01 } else { wave(k) })),
    )
}

struct Report<'a>(&'a mut dyn Write);

impl Report<'_> {
    /// The last estimate, and the log-likelihood. By default they agree to some hundreds of roundings.
    fn follow<T: Real, const D: usize, const P: usize, const U: usize>(
        &mut self,
        name: &str,
        filter: &mut dyn Filter<T, D, P, U>,
        centre: [f64; P],
        tolerance: Option<f64>,
    ) {
        let steps = (0..12).map(|t| data(t, centre)).map(|(y, u)| filter.step_with(y, u).unwrap());
        let Estimate { mean, covariance, .. } =
            steps.fold(Estimate::default(), |_, estimate| estimate);
        let tolerance = tolerance.unwrap_or(300.0 * T::EPSILON.to_f64());
        let entries = [mean[0], mean[D - 1], covariance[0].sqrt(), covariance[D * D - 1].sqrt()]
            .map(T::to_f64);
        for (k, value) in entries.into_iter().chain([filter.log_likelihood() / 12.0]).enumerate() {
            writeln!(self.0, "{name}.{k} {value:e} {:e}", tolerance * (1.0 + value.abs())).unwrap();
        }
    }
}

pub fn run(level: SimdLevel, out: &mut dyn Write) {
    // `Number` states at most 3 ulps, and the reference has one of its own.
    assert!(kernels::<f32>(level) <= 3.0 && kernels::<f64>(level) <= 4.0);

    let mut report = Report(out);
    macro_rules! follow {
        ($name:literal, $filter:expr, $centre:expr, $tolerance:expr) => {
            report.follow($name, &mut $filter.with_simd_level(level), $centre, $tolerance)
        };
    }
    let wave = |i: usize, j: usize| ((1 + 3 * i + 7 * j * j) % 13) as f64 / 13.0 - 0.5;
    let moves = (SMatrix::<f64, 7, 7>::from_fn(wave) * 0.4, SMatrix::identity());
    let dense = LinearModel::new(
        (SVector::zeros(), SMatrix::identity()),
        moves,
        (SMatrix::<f64, 3, 7>::from_fn(wave), SMatrix::identity()),
    );
    follow!("dense", dense.unwrap().kalman_filter(), [0.0; 3], None);
    follow!(
        "imu",
        imu::Imu::default().cast::<f32>().extended_filter(),
        [0.0, 1.0, 9.8, 2.0, 15.0, -41.0],
        None
    );
    follow!(
        "imm",
        ManoeuvringTarget::new([[0.9, 0.1], [0.2, 0.8]], [0.1, 3.0], 1.0, 2.0, 1.0)
            .unwrap()
            .imm_filter(),
        [0.0; 2],
        None
    );

    let pendulum = Pendulum::default().cast::<f32>();
    follow!("extended", pendulum.extended_filter(), [0.6], None);
    follow!("unscented", pendulum.unscented_filter(), [0.6], None);
    // With two draws to a member, scalar kernels deal them out in another order. The deviations are
    // under 0.15, so this is five standard errors of a difference.
    follow!("ensemble", pendulum.ensemble_filter::<256>(1), [0.6], Some(0.07));

    let volatility = StochVol::new(-1.3, 0.99, 0.1).unwrap();
    follow!("grid", CHAIN.filter(&volatility.cast::<f32>()).unwrap(), [0.0], None);
    follow!("switching", SWITCHING.filter(), [0.0], None);
    follow!(
        "particles",
        volatility.cast::<f32>().particle_filter::<64>(1).with_threshold(0.9).unwrap(),
        [0.0],
        None
    );
}
