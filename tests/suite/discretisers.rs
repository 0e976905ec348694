//! The chains that the discretisers build, judged by their moments.

use statefold::chain::{Dense, Sparse, Transitions};
use statefold::grid::{
    EvenGrid, Grid, MaxEntropy, Quadrature, Rouwenhorst, RowMatching, Whitening,
};
use statefold::models::{LocalLevel, StochVol, StochVolLeverage, WishartVol, s_divergence};
use statefold::nalgebra::{DMatrix, DVector, Matrix2};
use statefold::prelude::*;
use statefold::{Error, Heap};

use crate::support::{
    ERRORS, assert_all_close, assert_close, dense_filter, means, normal_log_density,
};

type Roomy = Sparse<f64, 128, 8192, Heap>;

/// A grid's chain, as plain matrices.
struct Plain<const D: usize> {
    nodes: Vec<[f64; D]>,
    moves: DMatrix<f64>,
    stationary: DVector<f64>,
}

impl<const D: usize> Plain<D> {
    fn new<M: Simulate<Real = f64, State = [f64; D]>>(
        grid: Result<Grid<M, impl Transitions<Real = f64>>, Error>,
    ) -> Self {
        let grid = grid.unwrap();
        let nodes: Vec<_> = grid.nodes().collect();
        let mut moves = DMatrix::zeros(nodes.len(), nodes.len());
        grid.for_each_move(|i, j, probability| moves[(i, j)] = probability);
        let settled = (0..24).fold(moves.clone(), |power, _| &power * &power).row(0).transpose();
        Self { nodes, moves, stationary: &settled / settled.sum() }
    }

    fn given(&self, i: usize, function: impl Fn([f64; D]) -> f64) -> f64 {
        (0..self.nodes.len()).map(|j| self.moves[(i, j)] * function(self.nodes[j])).sum()
    }

    fn mean(&self, function: impl Fn([f64; D], [f64; D]) -> f64) -> f64 {
        let nodes = self.nodes.iter().enumerate();
        nodes.map(|(i, &x)| self.stationary[i] * self.given(i, |next| function(x, next))).sum()
    }
}

fn unit_volatility(phi: f64) -> StochVol {
    StochVol::new(0.0, phi, (1.0 - phi * phi).sqrt()).unwrap()
}

fn wishart(persistence: [[f64; 2]; 2]) -> WishartVol {
    WishartVol::stationary([[5.0, 0.0], [0.0, 5.0]], persistence, [[0.2, 0.1], [0.1, 0.2]]).unwrap()
}

const REVERSIBLE: [[f64; 2]; 2] = [[0.8, 0.18], [0.18, 0.8]];
const ROTATING: [[f64; 2]; 2] = [[0.8, 0.2], [-0.2, 0.8]];

#[test]
fn quadrature_has_the_moments_it_was_given() {
    let factorials: Vec<f64> = (1..12).map(|n| (1..=n).map(f64::from).product()).collect();
    let rule = Quadrature::from_moments(&factorials).unwrap();
    for (moment, n) in factorials.iter().zip(1..) {
        let found: f64 = rule.nodes.iter().zip(&rule.weights).map(|(x, w)| w * x.powi(n)).sum();
        assert_close(found / moment, 1.0, 1e-9);
    }
    let hermite = Quadrature::normal(3);
    assert_all_close(&hermite.nodes, &[-(3f64.sqrt()), 0.0, 3f64.sqrt()], 1e-14);
    assert_all_close(&hermite.weights, &[1.0 / 6.0, 2.0 / 3.0, 1.0 / 6.0], 1e-14);
    // The last are a coin's, which has no third point.
    for moments in [&[][..], &[0.0, 1.0], &[1.0, 0.5, 0.0], &[f64::NAN], &[0.0, 1.0, 0.0, 1.0, 0.0]]
    {
        assert!(Quadrature::from_moments(moments).is_err(), "{moments:?}");
    }
}

#[test]
fn quadrature_keeps_its_smallest_weights() {
    for count in [60, 100, 500] {
        let rule = Quadrature::normal(count);
        let terms = rule.nodes.iter().zip(&rule.weights).map(|(x, w)| w * (5.0 * x - 12.5).exp());
        assert_close(terms.sum(), 1.0, 1e-10);
    }
}

#[test]
fn sparse_grids_have_the_published_sizes() {
    let sizes = [2, 3, 4, 5, 6].map(MaxEntropy::sparse).map(|rule| (rule.nodes(2), rule.pairs(2)));
    assert_eq!(sizes, [(5, 9), (13, 41), (29, 137), (57, 385), (101, 953)]);
    for rule in [MaxEntropy::sparse(6), MaxEntropy::full(4)] {
        let plain = Plain::new(wishart(REVERSIBLE).grid_in::<Roomy>(rule));
        let moves = plain.moves.iter().filter(|&&p| p > 0.0).count();
        assert!(
            plain.nodes.len() == rule.nodes(2)
                && moves <= rule.pairs(2)
                && moves > rule.pairs(2) / 2
        );
    }
}

#[test]
fn the_scalar_sparse_chain_has_its_known_weights() {
    let plain = Plain::new(unit_volatility(0.9).grid_in::<Roomy>(MaxEntropy::sparse(5)));
    let joint = DMatrix::from_diagonal(&plain.stationary) * &plain.moves;
    let weights: Vec<_> = joint.iter().filter(|&&weight| weight > 0.0).collect();
    assert_eq!((plain.nodes.len(), weights.len(), plain.nodes[0]), (13, 57, [0.0]));
    assert_close(joint[(0, 0)], 0.11751092, 1e-7);
    assert_close(weights.iter().map(|&w| -w * w.ln()).sum(), 2.85288202, 1e-7);
}

#[test]
fn chains_keep_the_joint_moments_also_when_time_has_a_direction() {
    for persistence in [REVERSIBLE, ROTATING] {
        let (model, sparse) = (wishart(persistence), MaxEntropy::sparse(5));
        let (a, long_run) = (Matrix2::from(persistence).transpose(), Matrix2::from(model.start()));
        assert_close(
            (a * long_run * a.transpose() + Matrix2::from(model.shocks()) - long_run).amax(),
            0.0,
            1e-12,
        );
        for rule in [sparse, sparse.with_whitening(Whitening::PrincipalAxes), MaxEntropy::full(5)] {
            let plain = Plain::new(model.grid_in::<Roomy>(rule));
            for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                assert_close(plain.mean(|x, _| x[i] * x[j]), long_run[(i, j)], 1e-7);
                assert_close(plain.mean(|x, next| next[i] * x[j]), (a * long_run)[(i, j)], 1e-7);
            }
        }
    }
}

#[test]
fn a_higher_order_keeps_higher_moments() {
    let plain =
        Plain::new(unit_volatility(0.5).grid_in::<Roomy>(MaxEntropy::sparse(7).with_order(4)));
    assert_close(plain.mean(|[x], _| x.powi(4)), 3.0, 1e-8);
    assert_close(plain.mean(|[x], [next]| (x * next).powi(2)), 1.5, 1e-8);
    assert_close(plain.mean(|[x], [next]| x.powi(3) * next), 1.5, 1e-8);
}

#[test]
fn rows_have_the_conditional_mean_and_covariance() {
    let model = wishart(REVERSIBLE);
    let grids = [
        model.grid_in::<Roomy>(Rouwenhorst::new().with_shape(&[9, 3])),
        model.grid_in(RowMatching::new().with_shape(&[12, 7])),
    ];
    for (plain, tolerance) in grids.map(Plain::new).into_iter().zip([1e-12, 1e-6]) {
        for (node, x) in plain.nodes.iter().enumerate() {
            let mean = REVERSIBLE.map(|row| row[0] * x[0] + row[1] * x[1]);
            for (i, j) in [(0, 0), (0, 1), (1, 1)] {
                assert_close(plain.given(node, |next| next[i]), mean[i], tolerance);
                let covariance =
                    plain.given(node, |next| (next[i] - mean[i]) * (next[j] - mean[j]));
                assert_close(covariance, model.shocks()[i][j], tolerance);
            }
        }
    }
}

model! {
    /// Its long-run mean is 1, its variance 2/3, its third central moment 8/7, its correlation 1/2.
    struct Skewed {
        state x;
        obs y;
        init { x = 1; }
        step {
            let shock ~ Gamma(0.5, 1);
            next(x) = 0.5 * x + shock;
        }
        observe { y ~ Poisson(x); }
    }
}

#[test]
fn simulated_moments_serve_a_skewed_model_without_a_density() {
    let rule = MaxEntropy::full(6).with_own_marginals().with_order(3);
    let grid = Skewed::new().unwrap().grid_in::<Roomy>(rule);
    assert!(grid.as_ref().unwrap().filter().step([2.0]).is_ok());
    let plain = Plain::new(grid);
    // The three statistics' long-run deviations are below 1.5, 4 and 20.
    let error = ERRORS / 1024.0;
    assert!(plain.nodes.iter().all(|&[x]| x > 0.0));
    assert_close(plain.mean(|[x], _| x), 1.0, 1.5 * error);
    assert_close(plain.mean(|[x], [next]| (x - 1.0) * (next - 1.0)), 1.0 / 3.0, 4.0 * error);
    assert_close(plain.mean(|[x], _| (x - 1.0).powi(3)), 8.0 / 7.0, 20.0 * error);
}

model! {
    /// A state with two wells, and noise that grows with it.
    struct Wells {
        state x;
        obs y;
        init { x ~ Normal(0, 1); }
        step { next(x) ~ Normal(1.5 * tanh(x), sqrt(0.3 + 0.02 * x^2)); }
        observe { y ~ Normal(x, 1); }
    }
}

#[test]
fn row_matching_follows_a_nonlinear_model() {
    let model = Wells::new().unwrap();
    let series = model.simulate(30, 1).unwrap().observations;
    let (expected, _) = dense_filter(
        (-8.0, 8.0, 300),
        series.len(),
        |x| normal_log_density(x, 0.0, 1.0).exp(),
        |_, x, next| normal_log_density(next, 1.5 * x.tanh(), (0.3 + 0.02 * x * x).sqrt()).exp(),
        |t, x| normal_log_density(series[t][0], x, 1.0).exp(),
    );
    let mut filter = model.grid_filter::<32>().unwrap();
    let found: Vec<_> = series.iter().map(|&y| filter.step(y).unwrap()).collect();
    assert_all_close(&means(&found), &expected, 1e-3);
}

model! {
    struct Wandering {
        state x;
        obs y;
        init { x = 0; }
        step { next(x) ~ Laplace(x, 1); }
        observe { y ~ Normal(x, 1); }
    }
}

#[test]
fn errors_say_what_to_change() {
    type Small = Dense<f64, 16>;
    let (slow, leverage) =
        (unit_volatility(0.999), StochVolLeverage::new(0.0, 0.9, 0.3, -0.5).unwrap());
    let cases = [
        (
            LocalLevel::new(1.0, 1.0, 0.0, 1.0).unwrap().grid_in::<Small>(RowMatching::new()).err(),
            "not stationary",
        ),
        (
            Wandering::new()
                .unwrap()
                .grid_in::<Small>(MaxEntropy::full(3).with_samples(10_000))
                .err(),
            "not stationary",
        ),
        (
            WishartVol::stationary([[1.0; 2]; 2], [[0.8, 0.2], [0.2, 0.8]], [[1.0; 2]; 2]).err(),
            "not stationary",
        ),
        (wishart(REVERSIBLE).grid_in::<Roomy>(MaxEntropy::sparse(4)).err(), "raise the level"),
        (wishart(ROTATING).grid_in::<Roomy>(Rouwenhorst::new()).err(), "do not decouple"),
        (leverage.grid_in::<Small>(RowMatching::new()).err(), "use `EvenGrid`"),
        (slow.grid_in::<Small>(EvenGrid::new()).err(), "add nodes"),
        (slow.grid_in::<Small>(EvenGrid::over(&[(1.0, 1.0)])).err(), "width"),
        (
            slow.grid_in::<Small>(MaxEntropy::sparse(6)).err(),
            "takes 19 nodes, but there is room for 16",
        ),
        (slow.grid_in::<Small>(MaxEntropy::sparse(1)).err(), "level"),
        (slow.grid_in::<Small>(RowMatching::new().with_shape(&[4, 4])).err(), "shape"),
    ];
    for (error, advice) in cases {
        assert!(
            error.is_some_and(|error| error.to_string().contains(advice)),
            "{error:?}: {advice}"
        );
    }
    let eased =
        wishart(REVERSIBLE).grid_in::<Roomy>(MaxEntropy::sparse(4).with_ridge(0.1)).unwrap();
    assert!(eased.moment_residual() > 1e-3);
}

#[test]
fn the_s_divergence_has_its_closed_form() {
    let a = Matrix2::new(2.0, 0.5, 0.5, 1.0);
    assert_close(s_divergence(&a, &(4.0 * a)).unwrap(), 2.0 * 1.25f64.ln(), 1e-14);
    assert_close(s_divergence(&a, &a).unwrap(), 0.0, 1e-15);
    assert!(s_divergence(&a, &Matrix2::zeros()).is_err() && s_divergence(&-a, &a).is_err());
}
