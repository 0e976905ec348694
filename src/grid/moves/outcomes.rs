//! Every way that a sampler's draws can fall, if each is a small count.

use crate::dist::{Distribution, Noise};
use crate::{Number, Real};

const DRAWS: usize = 16;
const MOST_RUNS: usize = 1 << 16;

/// Noise that counts through the values of the draws, the last one fastest.
#[derive(Default)]
pub(in crate::grid) struct Outcomes {
    values: [f64; DRAWS],
    /// For each draw, the probability of its value, and of the values before that.
    probabilities: [(f64, f64); DRAWS],
    used: usize,
    failed: bool,
}

impl Outcomes {
    /// Shows `visit` each result of `sample` with its probability. Returns whether that was all of
    /// them; if not, what it showed means nothing.
    pub fn for_each<T: Real, R>(
        sample: &dyn Fn(&mut Self) -> R,
        mut visit: impl FnMut(R, f64),
    ) -> bool {
        let (mut noise, all) = (Self::default(), 1.0 - 8.0 * T::EPSILON.to_f64());
        for _ in 0..MOST_RUNS {
            noise.used = 0;
            let result = sample(&mut noise);
            if noise.failed {
                return false;
            }
            let probabilities = &mut noise.probabilities[..noise.used];
            visit(result, probabilities.iter().map(|probability| probability.0).product());
            let Some(k) = probabilities.iter().rposition(|(own, before)| own + before < all) else {
                return true;
            };
            (noise.values[k], probabilities[k].1) =
                (noise.values[k] + 1.0, probabilities[k].0 + probabilities[k].1);
            noise.values[k + 1..].fill(0.0);
            noise.probabilities[k + 1..].fill((0.0, 0.0));
        }
        false
    }

    fn fail<T: Real>(&mut self) -> T {
        self.failed = true;
        T::of(0.5)
    }
}

impl<T: Real> Noise<T> for Outcomes {
    fn normal(&mut self) -> T {
        self.fail()
    }

    fn uniform(&mut self) -> T {
        self.fail()
    }

    fn draw(&mut self, distribution: &impl Distribution<T>) -> T {
        let Some(&value) = self.values.get(self.used) else { return self.fail() };
        let probability = |value: f64| Number::exp(distribution.log_density(T::of(value)).to_f64());
        if probability(value + 0.5) != 0.0 || !(probability(value) <= 1.0) {
            return self.fail();
        }
        self.probabilities[self.used].0 = probability(value);
        self.used += 1;
        T::of(value)
    }
}
