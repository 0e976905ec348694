//! Rank-normalised R-hat and effective sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

use alloc::vec::Vec;

use crate::Number;

/// R-hat, and the bulk and the tail effective size, of chains of one length, at least 4. A quantity
/// that never varies gives 1, 0 and 0.
pub(super) fn diagnose(chains: &[Vec<f64>]) -> (f64, f64, f64) {
    let (shares, length) = (ranks(&chains.concat()), chains[0].len());
    let of = |shares: &[f64], score: &dyn Fn(f64) -> f64| {
        split(
            &shares
                .chunks(length)
                .map(|chain| chain.iter().copied().map(score).collect())
                .collect::<Vec<_>>(),
        )
    };
    // Tukey's lambda law, whose quantiles are within 0.02 of the normal ones out to 3 deviations.
    let normal = |share: f64| 4.91 * (Number::powf(share, 0.14) - Number::powf(1.0 - share, 0.14));
    let mut pooled = chains.concat();
    let median = crate::numeric::quantile(&mut pooled, 0.5).unwrap_or(0.0);
    let folded = ranks(&chains.iter().flatten().map(|x| (x - median).abs()).collect::<Vec<_>>());
    let (r_hat, bulk) = of(&shares, &normal);
    let [low, high] = [0.05, 0.95].map(|level| of(&shares, &|share| f64::from(share < level)).1);
    (r_hat.max(of(&folded, &normal).0), bulk, low.min(high))
}

/// Each value's rank, as a share. Ties get their mean.
fn ranks(values: &[f64]) -> Vec<f64> {
    let mut order: Vec<_> = (0..values.len()).collect();
    order.sort_unstable_by(|&a, &b| values[a].total_cmp(&values[b]));
    let (mut shares, mut below) = (values.to_vec(), 0.0);
    for ties in order.chunk_by(|&a, &b| values[a] == values[b]) {
        ties.iter()
            .for_each(|&n| shares[n] = (below + 0.5 * ties.len() as f64) / values.len() as f64);
        below += ties.len() as f64;
    }
    shares
}

/// R-hat and the effective size, with each chain split in two.
fn split(chains: &[Vec<f64>]) -> (f64, f64) {
    let length = chains[0].len() / 2;
    let halves: Vec<_> = chains
        .iter()
        .flat_map(|chain| [&chain[..length], &chain[chain.len() - length..]])
        .collect();
    if halves.iter().all(|half| half.iter().all(|&x| x == halves[0][0])) {
        return (1.0, 0.0);
    }
    let (n, m) = (length as f64, halves.len() as f64);
    let means: Vec<f64> = halves.iter().map(|half| half.iter().sum::<f64>() / n).collect();
    let autocovariance = |lag: usize| {
        let own = |(half, mean): (&&[f64], &f64)| {
            half.iter().zip(&half[lag..]).map(|(a, b)| (a - mean) * (b - mean)).sum::<f64>()
        };
        halves.iter().zip(&means).map(own).sum::<f64>() / (m * (n - 1.0))
    };
    let (within, centre) = (autocovariance(0), means.iter().sum::<f64>() / m);
    let between =
        means.iter().map(|mean| (mean - centre) * (mean - centre)).sum::<f64>() / (m - 1.0);
    let variance = (n - 1.0) / n * within + between;
    let correlation = |lag: usize| 1.0 - (within - autocovariance(lag)) / variance;
    // Geyer's rule: sums of neighbouring lags are positive and falling, until noise takes over.
    let (mut time, mut last) = (-1.0, f64::INFINITY);
    for lag in (0..length.min(4096) - 1).step_by(2) {
        last = last.min(correlation(lag) + correlation(lag + 1));
        if !(last > 0.0) {
            break;
        }
        time += 2.0 * last;
    }
    (Number::sqrt(variance / within), m * n / time.max(0.1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dist::{Draws, Noise};

    fn autoregression(seed: u64, offset: f64) -> Vec<f64> {
        let (mut draws, mut x) = (Draws::new(seed), 0.0);
        let mut next = || {
            x = 0.8 * x + 0.6 * Noise::<f64>::normal(&mut draws);
            x + offset
        };
        (0..50_000).map(|_| next()).collect()
    }

    #[test]
    fn an_autoregression_has_its_known_correlation_time() {
        let (r_hat, size, _) = diagnose(&[autoregression(1, 0.0), autoregression(2, 0.0)]);
        // The time is 9; summing some 30 lags gives it a relative error of √(4 · 30 / 10⁵).
        assert!(r_hat < 1.001 && (size * 9.0 / 1e5 - 1.0).abs() < 5.0 * 0.035, "{r_hat} {size}");
    }

    #[test]
    fn chains_that_disagree_are_exposed() {
        let (r_hat, size, _) = diagnose(&[autoregression(1, 0.0), autoregression(2, 3.0)]);
        assert!(r_hat > 1.5 && size < 100.0, "{r_hat} {size}");
        // Their means agree, so only the folded draws show it.
        let wide = autoregression(2, 0.0).iter().map(|x| 3.0 * x).collect();
        assert!(diagnose(&[autoregression(1, 0.0), wide]).0 > 1.1);
    }
}
