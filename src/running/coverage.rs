//! The back-test of a value-at-risk.

use core::fmt;

use super::Test;
use super::predict::checked_level;
use crate::{Error, Number};

/// Counts how often a quantile is exceeded, and how those steps follow each other.
///
/// The tests are asymptotic. They need some tens of expected exceedances, and the test of
/// independence a few expected pairs of them.
///
/// ```
/// use statefold::running::Coverage;
///
/// let mut coverage = Coverage::new(0.01)?;
/// (0..1000).for_each(|day| coverage.record(day % 20 == 0));
/// assert!(coverage.kupiec().p_value < 1e-6);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Coverage {
    level: f64,
    /// The steps that stayed within the quantile, and those that exceeded it.
    counts: [u64; 2],
    /// The same, after a step of either kind.
    pairs: [[u64; 2]; 2],
    latest: Option<bool>,
}

/// Twice the log-likelihood that these counts gain from their own rate, over the given one.
fn deviance(counts: [u64; 2], rate: f64) -> f64 {
    let total = counts[0] as f64 + counts[1] as f64;
    let terms = counts.into_iter().zip([1.0 - rate, rate]).filter(|&(count, _)| count > 0);
    terms
        .map(|(count, chance)| 2.0 * count as f64 * Number::ln(count as f64 / (total * chance)))
        .sum()
}

impl Coverage {
    /// For a quantile that should be exceeded with the probability `level`.
    ///
    /// # Errors
    ///
    /// If `level` is not in (0, 1).
    pub fn new(level: f64) -> Result<Self, Error> {
        checked_level(level).map(Self::blank)
    }

    pub(super) const fn blank(level: f64) -> Self {
        Self { level, counts: [0; 2], pairs: [[0; 2]; 2], latest: None }
    }

    /// Counts a step, which `exceeded` the quantile or not.
    pub fn record(&mut self, exceeded: bool) {
        self.counts[usize::from(exceeded)] += 1;
        if let Some(before) = self.latest.replace(exceeded) {
            self.pairs[usize::from(before)][usize::from(exceeded)] += 1;
        }
    }

    /// The probability with which the quantile should be exceeded.
    pub fn level(&self) -> f64 {
        self.level
    }

    /// The steps counted.
    pub fn steps(&self) -> u64 {
        self.counts[0] + self.counts[1]
    }

    /// Those of them that exceeded the quantile.
    pub fn exceedances(&self) -> u64 {
        self.counts[1]
    }

    /// Whether there are as many exceedances as there should be (Kupiec, 1995).
    pub fn kupiec(&self) -> Test {
        Test::chi_square(deviance(self.counts, self.level), 1)
    }

    /// Whether one exceedance says nothing of the next step (Christoffersen, 1998).
    pub fn independence(&self) -> Test {
        let [calm, wild] = self.pairs.map(|row| row.map(|count| count as f64));
        let rate = (calm[1] + wild[1]) / (calm[0] + calm[1] + wild[0] + wild[1]);
        Test::chi_square(self.pairs.iter().map(|&row| deviance(row, rate)).sum(), 1)
    }

    /// Both at once: Christoffersen's test of conditional coverage.
    pub fn christoffersen(&self) -> Test {
        Test::chi_square(self.kupiec().statistic + self.independence().statistic, 2)
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the {} quantile was exceeded {} times in {}, against {:.1} expected (Kupiec p = {:.3}, Christoffersen p = {:.3})",
            self.level,
            self.exceedances(),
            self.steps(),
            self.level * self.steps() as f64,
            self.kupiec().p_value,
            self.christoffersen().p_value,
        )
    }
}
