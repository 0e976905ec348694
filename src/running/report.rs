//! What the diagnostics found, in numbers and in words.

use core::fmt;

use super::{Coverage, Test};
use crate::Number;

pub(super) const BINS: usize = 20;

/// About how often a report finds fault with a right model.
const FALSE_ALARMS: f64 = 0.01;
/// With fewer readings, the tests' reference distributions do not hold.
const FEWEST: u64 = 50;
const CHECKS: usize = 7;

/// The checks of one component. A *score* is the standard normal quantile of a reading's transform:
/// for a Kalman filter, its innovation over its deviation.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Checks {
    /// The readings that were judged.
    pub readings: u64,
    /// How many transforms fell in each twentieth of (0, 1).
    pub histogram: [u64; BINS],
    /// The scores' mean, which should be 0.
    pub mean: f64,
    /// Their mean square, which should be 1.
    pub mean_square: f64,
    /// Their correlation from one reading to the next, which should be 0.
    pub autocorrelation: f64,
    /// The test of their mean.
    pub bias: Test,
    /// The two-sided test of their mean square.
    pub spread: Test,
    /// Pearson's test that the histogram is flat.
    pub uniformity: Test,
    /// Ljung and Box's test of the scores' first ten autocorrelations.
    pub whiteness: Test,
    /// The same for the sizes of the surprises.
    pub clustering: Test,
    /// The back-test of the lower quantile.
    pub coverage: Coverage,
}

impl Checks {
    /// Each test, with what its failure means and what to try.
    fn findings(&self) -> [(&'static str, Test, &'static str); CHECKS] {
        let either = |condition: bool, then, otherwise| if condition { then } else { otherwise };
        let coverage = &self.coverage;
        let is_exceeded =
            coverage.exceedances() as f64 > coverage.level() * coverage.steps() as f64;
        [
            (
                "bias",
                self.bias,
                either(
                    self.mean > 0.0,
                    "readings lie above their forecasts; look for an offset or a drift that the model lacks",
                    "readings lie below their forecasts; look for an offset or a drift that the model lacks",
                ),
            ),
            (
                "spread",
                self.spread,
                either(
                    self.mean_square > 1.0,
                    "the forecasts are too confident; raise the noise, or refit",
                    "the forecasts are too wide; lower the noise, or refit",
                ),
            ),
            (
                "uniformity",
                self.uniformity,
                "the forecasts have the wrong shape; if bias and spread are fine, try `StudentT`, `SkewT` or a `Mixture`",
            ),
            (
                "whiteness",
                self.whiteness,
                either(
                    self.autocorrelation > 0.0,
                    "errors persist, so the filter lags; raise the state's noise, or add a state such as a trend",
                    "errors alternate or cycle; lower the state's noise against the sensor's, or add a season",
                ),
            ),
            (
                "clustering",
                self.clustering,
                "large errors come together; let the noise vary, by stochastic volatility or regimes",
            ),
            (
                "coverage",
                coverage.kupiec(),
                either(
                    is_exceeded,
                    "the value-at-risk is exceeded too often; try heavier tails",
                    "the value-at-risk is exceeded too seldom; try lighter tails, or less noise",
                ),
            ),
            (
                "independence",
                coverage.independence(),
                "exceedances follow each other; let the volatility react faster",
            ),
        ]
    }
}

/// What [`Diagnostics`](super::Diagnostics) found. Printed, it says what looks wrong and what to try.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report<const P: usize> {
    /// The checks of each component of the observation.
    pub components: [Checks; P],
    /// The steps recorded.
    pub steps: u64,
    /// Those that had a reading.
    pub observed: u64,
    /// Those whose health raised a warning, other than `undetermined`.
    pub warned: u64,
    /// The log-density of their readings.
    pub log_likelihood: f64,
}

impl<const P: usize> Report<P> {
    /// Whether every test passes. They share a level of 1%, and judge no component with fewer than
    /// 50 readings.
    pub fn is_sound(&self) -> bool {
        let passes =
            |own: &Checks| !own.findings().iter().any(|(_, test, _)| Self::fails(own, test));
        self.components.iter().all(passes)
    }

    fn fails(checks: &Checks, test: &Test) -> bool {
        checks.readings >= FEWEST && test.p_value < FALSE_ALARMS / (CHECKS * P) as f64
    }

    /// Akaike's information criterion, if so many parameters were fitted. Lower is better.
    pub fn aic(&self, parameters: usize) -> f64 {
        2.0 * (parameters as f64 - self.log_likelihood)
    }

    /// Schwarz's Bayesian criterion, which asks more of each parameter.
    pub fn bic(&self, parameters: usize) -> f64 {
        parameters as f64 * Number::ln(self.observed.max(1) as f64) - 2.0 * self.log_likelihood
    }
}

impl<const P: usize> fmt::Display for Report<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict =
            if self.is_sound() { "no test finds a fault" } else { "the model does not fit" };
        write!(f, "{} steps, log-likelihood {:.3}: {verdict}", self.steps, self.log_likelihood)?;
        if self.warned > 0 {
            write!(f, "\nthe filter's health raised a warning at {} of them", self.warned)?;
        }
        for (p, checks) in self.components.iter().enumerate() {
            let Checks { readings, mean, mean_square, coverage, .. } = checks;
            write!(f, "\nobservation {p}: {readings} readings")?;
            if *readings < FEWEST {
                write!(f, ", too few to judge")?;
                continue;
            }
            write!(
                f,
                "; their scores have mean {mean:.3} and mean square {mean_square:.3}\n  {coverage}"
            )?;
            for (name, test, advice) in checks.findings() {
                let advice = if Self::fails(checks, &test) { advice } else { "passes" };
                write!(f, "\n  {name:<13}p = {:.4}  {advice}", test.p_value)?;
            }
        }
        Ok(())
    }
}
