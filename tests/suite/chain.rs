//! Finite chains, against the enumeration of every path.

use proptest::prelude::*;
use statefold::chain::{Chain, Dense, Sparse, Transitions};
use statefold::dist::{Draws, Noise};
use statefold::{Error, Heap, Real};

use crate::allocation::allocations;
use crate::support::{
    ERRORS, all_paths, assert_all_close, assert_close, compiled_levels, normal_log_density, seeded,
};

const NEVER: f64 = f64::NEG_INFINITY;

struct Case<const N: usize> {
    initial: [f64; N],
    rows: Vec<[f64; N]>,
    series: Vec<[f64; N]>,
}

impl<const N: usize> Case<N> {
    /// A third of the moves are impossible. Log-likelihoods have the deviation `spread`.
    fn random(seed: u64, steps: usize, spread: f64) -> Self {
        let mut draws = Draws::new(seed);
        let mut law = |certain: usize| {
            let mut weights = [(); N].map(|()| (Noise::<f64>::uniform(&mut draws) - 0.33).max(0.0));
            weights[certain % N] += 0.1;
            weights.map(|weight| weight / weights.iter().sum::<f64>())
        };
        let (initial, rows) = (law(0), (1..=N).map(law).collect());
        let series =
            (0..steps).map(|_| [(); N].map(|()| spread * Noise::<f64>::normal(&mut draws)));
        Self { initial, rows, series: series.collect() }
    }

    fn dense<T: Real>(&self) -> Chain<Dense<T, N>> {
        Chain::new(&self.initial, Dense::new(&self.rows).unwrap()).unwrap()
    }

    fn sparse(&self) -> Chain<Sparse<f64, N, 4096, Heap>> {
        let pairs: Vec<_> =
            (0..N * N).rev().map(|k| (k / N, k % N, self.rows[k / N][k % N])).collect();
        Chain::new(&self.initial, Sparse::new(&pairs).unwrap()).unwrap()
    }

    fn log_density(&self, path: &[usize]) -> f64 {
        let moves: f64 = path.windows(2).map(|pair| self.rows[pair[0]][pair[1]].ln()).sum();
        self.initial[path[0]].ln()
            + moves
            + path.iter().zip(&self.series).map(|(&i, y)| y[i]).sum::<f64>()
    }

    /// The marginals and the log-likelihood, given the first `steps` observations.
    fn enumerate(&self, steps: usize) -> (Vec<[f64; N]>, f64) {
        let peak = all_paths(N, steps).map(|path| self.log_density(&path)).fold(NEVER, f64::max);
        let total: f64 =
            all_paths(N, steps).map(|path| (self.log_density(&path) - peak).exp()).sum();
        let mut marginals = vec![[0.0; N]; steps];
        for path in all_paths(N, steps) {
            let weight = (self.log_density(&path) - peak).exp() / total;
            path.iter().enumerate().for_each(|(t, &i)| marginals[t][i] += weight);
        }
        (marginals, peak + total.ln())
    }

    fn check(&self, chain: &Chain<impl Transitions<Real = f64>>, tolerance: f64) {
        let (steps, mut found) = (self.series.len(), [0.0; N]);
        let mut filter = chain.filter().fixed_lag_smoother::<2>();
        for t in 0..steps {
            let (marginals, log_likelihood) = self.enumerate(t + 1);
            filter.step(&self.series[t]).unwrap();
            assert_close(filter.log_likelihood(), log_likelihood, tolerance);
            assert_all_close(filter.probabilities().unwrap(), &marginals[t], tolerance);
            for lag in 0..=t.min(2) {
                filter.look_back(lag, &mut found).unwrap();
                assert_all_close(&found, &marginals[t - lag], tolerance);
            }
        }
        let ((marginals, log_likelihood), smoothed) =
            (self.enumerate(steps), chain.smooth(&self.series).unwrap());
        assert_all_close(&smoothed.probabilities.concat(), marginals.as_flattened(), tolerance);
        assert_close(smoothed.log_likelihood, log_likelihood, tolerance);
        let (best, top) = (
            chain.viterbi(&self.series).unwrap(),
            all_paths(N, steps).map(|p| self.log_density(&p)).fold(NEVER, f64::max),
        );
        assert_all_close(&[best.log_density, self.log_density(&best.states)], &[top; 2], tolerance);
    }
}

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn every_pass_equals_enumeration(seed: u64) {
        let (small, wide) = (Case::<3>::random(seed, 6, 2.0), Case::<35>::random(seed, 2, 2.0));
        small.check(&small.dense(), 1e-12);
        small.check(&small.sparse(), 1e-12);
        wide.check(&wide.dense(), 1e-12);
        wide.check(&wide.sparse(), 1e-12);
    }

    /// Logarithms in the thousands are themselves rounded at 1e-12.
    #[test]
    fn underflow_loses_nothing(seed: u64) {
        let case = Case::<3>::random(seed, 6, 1000.0);
        case.check(&case.dense(), 1e-10);
        case.check(&case.sparse(), 1e-10);
    }
}

#[test]
fn a_state_returns_from_far_below_the_smallest_float() {
    let series = vec![[0.0, -5000.0], [0.0, 0.0], [-5001.0, 0.0]];
    let case = Case { initial: [0.5; 2], rows: vec![[1.0, 0.0], [0.0, 1.0]], series };
    case.check(&case.dense(), 1e-11);
    let singles: Vec<_> = case.series.iter().map(|y| y.map(|y| y as f32)).collect();
    let first = case.dense::<f32>().smooth(&singles).unwrap().probabilities[0][1];
    assert_close(first.into(), 1.0 / (1.0 + (-1f64).exp()), 1e-3);
}

#[test]
fn an_outlier_makes_the_wide_regime_certain() {
    let series = [0.0, 100.0, 0.0].map(|y| [1.0, 2.0].map(|sd| normal_log_density(y, 0.0, sd)));
    let case =
        Case { initial: [0.5; 2], rows: vec![[0.9, 0.1], [0.1, 0.9]], series: series.into() };
    case.check(&case.dense(), 1e-12);
    assert_eq!(case.dense::<f64>().smooth(&series).unwrap().probabilities[1], [0.0, 1.0]);
}

#[test]
fn a_long_series_is_smoothed_across_checkpoints() {
    let case = Case::<19>::random(1, 300, 1.0);
    let (expected, mut found) = (case.sparse().smooth(&case.series).unwrap(), [0.0; 19]);
    for level in compiled_levels() {
        let mut filter =
            Box::new(case.dense().filter().fixed_lag_smoother::<299>().with_simd_level(level));
        case.series.iter().for_each(|y| assert!(filter.step(y).is_ok()));
        for t in [0, 127, 128, 255, 256, 299] {
            filter.look_back(299 - t, &mut found).unwrap();
            assert_all_close(&found, &expected.probabilities[t], 1e-12);
        }
    }
}

#[test]
fn sampled_paths_have_their_posterior_probabilities() {
    const COUNT: usize = 20_000;
    let case = Case::<3>::random(2, 3, 1.0);
    let (paths, log_likelihood) =
        (case.sparse().sample_paths(&case.series, COUNT, 1).unwrap(), case.enumerate(3).1);
    for path in all_paths(3, 3) {
        let expected = COUNT as f64 * (case.log_density(&path) - log_likelihood).exp();
        let found = paths.iter().filter(|&drawn| *drawn == path).count();
        assert_close(found as f64, expected, ERRORS * expected.sqrt());
    }
}

#[test]
fn a_forecast_is_a_step_without_evidence_and_nothing_allocates() {
    let case = Case::<5>::random(3, 3, 1.0);
    let (mut filter, mut ahead) = (case.dense().filter().fixed_lag_smoother::<1>(), [0.0; 5]);
    let count = allocations(|| {
        for y in &case.series {
            filter.forecast(2, &mut ahead).unwrap();
            (0..2).for_each(|_| assert_close(filter.step(&[0.0; 5]).unwrap(), 0.0, 1e-15));
            assert_all_close(filter.probabilities().unwrap(), &ahead, 1e-15);
            filter.step(y).unwrap();
            filter.look_back(1, &mut ahead).unwrap();
        }
    });
    assert_eq!(count, 0);
}

#[test]
fn bad_evidence_is_refused_and_changes_nothing() {
    let chain =
        Chain::new(&[1.0, 0.0], Dense::<f64, 2>::new(&[[1.0, 0.0], [0.5, 0.5]]).unwrap()).unwrap();
    let mut filter = chain.filter();
    assert_eq!(filter.probabilities(), Err(Error::NoEstimate));
    assert_eq!(filter.step(&[-1.0, f64::NAN]), Ok(-1.0));
    let cases: [(&[f64], _); 4] = [
        (&[NEVER, 0.0], "step 1: the observation is impossible"),
        (&[f64::INFINITY, 0.0], "step 1: the observation is predicted without noise"),
        (&[f64::NAN, 0.0], "step 1: a state's density is NaN"),
        (&[0.0], "the length of the log-likelihoods must be 2"),
    ];
    for (evidence, message) in cases {
        let error = filter.step(evidence).unwrap_err();
        assert!(error.to_string().starts_with(message), "{error}");
        assert_eq!(chain.viterbi(&[&[0.0, 0.0], evidence]), Err(error));
        assert_eq!((filter.steps(), filter.probabilities()), (1, Ok(&[1.0, 0.0][..])));
    }
    assert!(chain.viterbi(&[[0.0; 2]; 0]).unwrap().states.is_empty());
}

#[test]
fn what_is_not_a_chain_is_refused() {
    for row in [[0.5, 0.6], [-0.5, 1.5], [f64::NAN, 1.0]] {
        assert!(matches!(Dense::<f64, 2>::new(&[row, [0.5; 2]]), Err(Error::OutOfRange { .. })));
        assert!(Chain::new(&row, Dense::<f64, 2>::new(&[[0.5; 2]; 2]).unwrap()).is_err());
    }
    assert!(Sparse::<f64, 2, 4>::new(&[(0, 0, 1.0), (1, 2, 1.0)]).is_err());
    assert!(Sparse::<f64, 2, 4>::new(&[(0, 0, 1.0)]).is_err());
    let error = Sparse::<f64, 2, 1>::new(&[(0, 0, 1.0), (1, 1, 1.0)]).unwrap_err();
    assert_eq!(error.to_string(), "this takes 2 pairs, but there is room for 1");
}
