//! Metropolis within Gibbs for stochastic volatility.

use alloc::vec;
use alloc::vec::Vec;

use super::{Posterior, Window};
use crate::dist::{Draws, Gamma, Noise};
use crate::model::check_observation;
use crate::models::StochVol;
use crate::numeric::{Generator, Stream};
use crate::{Error, Number, Real};

const WARM_UP: usize = 2000;
const THINNING: usize = 5;

impl<T: Real> StochVol<T> {
    /// Samples the posterior given a first window of `returns`, some 100 of them, by the sampler of
    /// Casarin and Marin. The result can [start](crate::learn::Learning::with_start) a learning filter.
    ///
    /// The prior is flat in `mu`, `phi` and `sigma`, not the declared one; the paper's, which is flat
    /// in `exp(mu / 2)`, has no proper posterior. One sweep in five is kept, after 2000.
    ///
    /// # Errors
    ///
    /// If a return is infinite, fewer than 10 are nonzero, `draws` is below 4, or so many returns
    /// are exactly zero that the chain runs away.
    pub fn gibbs(returns: &[[T; 1]], draws: usize, seed: u64) -> Result<Posterior<Self>, Error> {
        (0..).zip(returns).try_for_each(|(step, y)| check_observation(y, step))?;
        let squares: Vec<_> = returns.iter().map(|[y]| y.to_f64() * y.to_f64()).collect();
        let nonzero = squares.iter().filter(|&&square| square > 0.0).count();
        for (quantity, found, needed) in [("nonzero returns", nonzero, 10), ("draws", draws, 4)] {
            if found < needed {
                return Err(Error::TooLittleData { quantity, needed, found });
            }
        }
        let (last, mut noise) =
            (returns.len() - 1, Generator::for_stream(seed, Stream::Chain).into());
        let mu = Number::ln(squares.iter().filter(|s| !s.is_nan()).sum::<f64>() / nonzero as f64);
        let mut chain =
            Sampler { squares: &squares, h: vec![0.0; last + 1], mu, phi: 0.5, variance: 0.1 };
        let (mut kept, mut states, mut accepted) = (vec![], vec![], 0);
        for sweep in 1..=WARM_UP + THINNING * draws {
            let moved = chain.sweep(&mut noise);
            if !(chain.variance < 100.0 && chain.mu.is_finite()) {
                let expected = "below 10; give more returns, with fewer that are exactly zero";
                return Err(Error::out_of_range(
                    "sigma, in the Gibbs chain,",
                    Number::sqrt(chain.variance),
                    expected,
                ));
            }
            if sweep > WARM_UP && sweep.is_multiple_of(THINNING) {
                kept.push([chain.mu, chain.phi, Number::sqrt(chain.variance)]);
                states.push([T::of(chain.mu + chain.h[last])]);
                accepted += moved;
            }
        }
        let window = Window { index: last as u64, observation: returns[last], input: [] };
        Ok(Posterior::new(
            vec![kept],
            states,
            window,
            accepted as f64 / (draws * returns.len()) as f64,
        ))
    }
}

/// The log-variance is `mu + h`. A missing return's square is NaN.
#[derive(Clone)]
struct Sampler<'a> {
    squares: &'a [f64],
    h: Vec<f64>,
    mu: f64,
    phi: f64,
    variance: f64,
}

/// A mean and a variance.
type Normal = (f64, f64);
/// A shape and a scale.
type InverseGamma = (f64, f64);

impl Sampler<'_> {
    fn log_likelihood(&self, t: usize, x: f64) -> f64 {
        if self.squares[t].is_nan() { 0.0 } else { -0.5 * (x + self.squares[t] * Number::exp(-x)) }
    }

    /// The law of `h[t]` given its neighbours, before its return is weighed.
    fn state_law(&self, t: usize) -> Normal {
        let (phi, last) = (self.phi, self.h.len() - 1);
        match t {
            0 => (phi * self.h[1], self.variance),
            _ if t == last => (phi * self.h[t - 1], self.variance),
            _ => (
                phi * (self.h[t - 1] + self.h[t + 1]) / (1.0 + phi * phi),
                self.variance / (1.0 + phi * phi),
            ),
        }
    }

    /// The law of `exp(mu)` given `h`.
    fn scale_law(&self) -> InverseGamma {
        let seen = self.squares.iter().zip(&self.h).filter(|(square, _)| !square.is_nan());
        seen.fold((0.0, 0.0), |(shape, scale), (square, &h)| {
            (shape + 0.5, scale + 0.5 * square * Number::exp(-h))
        })
    }

    /// The law of a change in `mu` that leaves `mu + h` as it is.
    fn shift_law(&self) -> Normal {
        let (phi, h) = (self.phi, &self.h);
        let weight = 1.0 - phi * phi + (h.len() - 1) as f64 * (1.0 - phi) * (1.0 - phi);
        let pull = (1.0 - phi * phi) * h[0]
            + (1.0 - phi) * h.windows(2).map(|h| h[1] - phi * h[0]).sum::<f64>();
        (pull / weight, self.variance / weight)
    }

    fn variance_law(&self) -> InverseGamma {
        let (phi, h) = (self.phi, &self.h);
        let shocks: f64 = h.windows(2).map(|h| Number::powi(h[1] - phi * h[0], 2)).sum();
        (0.5 * (h.len() - 1) as f64, 0.5 * (shocks + (1.0 - phi * phi) * h[0] * h[0]))
    }

    /// The law of `phi`, but for a factor `√(1 - phi²)`.
    fn persistence_law(&self) -> Normal {
        let inner: f64 = self.h[1..self.h.len() - 1].iter().map(|h| h * h).sum();
        (self.h.windows(2).map(|h| h[0] * h[1]).sum::<f64>() / inner, self.variance / inner)
    }

    /// Stretches `h` and `sigma` together, which the other moves do only slowly. Also returns the
    /// logarithm of the acceptance ratio.
    fn stretched(&self, log_factor: f64) -> (Self, f64) {
        let (factor, centre) =
            (Number::exp(log_factor), self.h.iter().sum::<f64>() / self.h.len() as f64);
        let (h, mu) =
            (self.h.iter().map(|h| factor * h).collect(), self.mu + (1.0 - factor) * centre);
        let new = Self { h, mu, variance: factor * factor * self.variance, ..*self };
        let gain = |t: usize| {
            self.log_likelihood(t, mu + new.h[t]) - self.log_likelihood(t, self.mu + self.h[t])
        };
        let log_ratio = log_factor + (0..self.h.len()).map(gain).sum::<f64>();
        (new, log_ratio)
    }

    /// Returns how many states moved.
    fn sweep(&mut self, noise: &mut Draws) -> usize {
        let normal = |noise: &mut Draws, (mean, variance): Normal| {
            mean + Number::sqrt(variance) * Noise::<f64>::normal(noise)
        };
        let inverse_gamma = |noise: &mut Draws, (shape, scale): InverseGamma| {
            scale / noise.draw(&Gamma::new(shape, 1.0))
        };
        let accepts = |noise: &mut Draws, log_ratio: f64| {
            log_ratio >= 0.0 || Number::ln(Noise::<f64>::uniform(noise)) < log_ratio
        };
        let mut moved = 0;
        for t in 0..self.h.len() {
            let offer = normal(noise, self.state_law(t));
            if accepts(
                noise,
                self.log_likelihood(t, self.mu + offer)
                    - self.log_likelihood(t, self.mu + self.h[t]),
            ) {
                (self.h[t], moved) = (offer, moved + 1);
            }
        }
        self.mu = Number::ln(inverse_gamma(noise, self.scale_law()));
        let shift = normal(noise, self.shift_law());
        self.mu += shift;
        self.h.iter_mut().for_each(|h| *h -= shift);
        self.variance = inverse_gamma(noise, self.variance_law());
        let phi = normal(noise, self.persistence_law());
        if accepts(noise, 0.5 * Number::ln((1.0 - phi * phi) / (1.0 - self.phi * self.phi))) {
            self.phi = phi;
        }
        let (new, log_ratio) = self.stretched(normal(noise, (0.0, 9.0 / self.h.len() as f64)));
        if accepts(noise, log_ratio) {
            *self = new;
        }
        moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The joint density of the returns, `h`, `mu`, `phi` and `sigma`, straight from the model.
    fn joint(s: &Sampler<'_>) -> f64 {
        let log = |x: f64, mean: f64, variance: f64| {
            -0.5 * ((x - mean).powi(2) / variance + variance.ln())
        };
        let returns = s.squares.iter().zip(&s.h).filter(|(y, _)| !y.is_nan());
        log(s.h[0], 0.0, s.variance / (1.0 - s.phi * s.phi))
            + s.h.windows(2).map(|h| log(h[1], s.phi * h[0], s.variance)).sum::<f64>()
            + returns.map(|(y, h)| log(y.sqrt(), 0.0, (s.mu + h).exp())).sum::<f64>()
    }

    #[test]
    fn each_conditional_is_the_joint_density_up_to_a_constant() {
        let normal = |(mean, variance): Normal, x: f64| -0.5 * (x - mean).powi(2) / variance;
        let inverse_gamma =
            |(shape, scale): InverseGamma, v: f64| -(shape + 1.0) * v.ln() - scale / v;
        let mut draws = Draws::new(1);
        for _ in 0..100 {
            let mut random = || Noise::<f64>::normal(&mut draws);
            let mut squares = [(); 12].map(|()| random().powi(2));
            (squares[3], squares[7]) = (f64::NAN, 0.0);
            let h = (0..12).map(|_| random()).collect();
            let old = Sampler {
                squares: &squares,
                h,
                mu: random(),
                phi: random().tanh(),
                variance: random().exp(),
            };
            let x = random();
            // `claimed` is the change in the conditional's log-density, in the joint's variables.
            let check = |new: Sampler<'_>, claimed: f64| {
                assert!((joint(&new) - joint(&old) - claimed).abs() < 1e-10)
            };
            for t in [0, 3, 5, 7, 11] {
                let (mut new, own) = (old.clone(), |h: f64| {
                    normal(old.state_law(t), h) + old.log_likelihood(t, old.mu + h)
                });
                new.h[t] = x;
                check(new, own(x) - own(old.h[t]));
            }
            let of_mu = |mu: f64| inverse_gamma(old.scale_law(), mu.exp()) + mu;
            check(Sampler { mu: x, ..old.clone() }, of_mu(x) - of_mu(old.mu));
            let shifted =
                Sampler { mu: old.mu + x, h: old.h.iter().map(|h| h - x).collect(), ..old };
            check(shifted, normal(old.shift_law(), x) - normal(old.shift_law(), 0.0));
            let of_sigma = |v: f64| inverse_gamma(old.variance_law(), v) + 0.5 * v.ln();
            check(
                Sampler { variance: x.exp(), ..old.clone() },
                of_sigma(x.exp()) - of_sigma(old.variance),
            );
            let of_phi =
                |phi: f64| normal(old.persistence_law(), phi) + 0.5 * (1.0 - phi * phi).ln();
            check(Sampler { phi: x.tanh(), ..old.clone() }, of_phi(x.tanh()) - of_phi(old.phi));
            // The stretch's Jacobian is the factor to the power of the 12 states and sigma.
            let (new, log_ratio) = old.stretched(0.3 * x);
            check(new, log_ratio - 13.0 * 0.3 * x);
        }
    }
}
