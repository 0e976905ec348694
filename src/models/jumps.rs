//! Volatility with jumps.

use crate::model;

model! {
    /// [`StochVol`](super::StochVol) in which some returns also hold a normal jump, so that a lone
    /// shock need not pass for a lasting rise in volatility.
    pub struct StochVolJumps {
        /// The long-run mean of the log-variance.
        param mu ~ Normal(0, 5);
        /// Its persistence.
        param phi in (-1, 1) = 0.9 ~ Normal(0.95, 0.1);
        /// The standard deviation of its shocks.
        param sigma > 0 = 0.3 ~ Gamma(2, 0.1);
        /// The probability of a jump in a step.
        param jump_chance in [0, 1] = 0.01 ~ Beta(2, 100);
        /// The standard deviation of a jump, as a multiple of `exp(mu / 2)`, a typical return's.
        param jump_size > 1 = 5 ~ Gamma(2, 5);
        state x;
        obs y;
        init { x ~ Normal(mu, sigma / sqrt(1 - phi * phi)); }
        step { next(x) ~ Normal(mu + phi * (x - mu), sigma); }
        observe {
            y ~ Mixture(
                [1 - jump_chance, jump_chance],
                Normal(0, exp(x / 2)),
                Normal(0, sqrt(exp(x) + jump_size^2 * exp(mu)))
            );
        }
    }
}
