//! Watching whether a model fits, in constant memory.

use super::report::BINS;
use super::statistics::{chi_square_tail, normal_quantile};
use super::{Checks, Coverage, Predict, Report, Test};
use crate::dist::Tail;
use crate::error::{check_length, checked_fraction};
use crate::model::{Estimate, NoInputs, check_observation};
use crate::numeric::mix;
use crate::{Error, Number, Real};

/// The autocorrelations that whiteness is judged by.
pub(super) const LAGS: usize = 10;

/// Tests a filter's forecasts against what then came.
///
/// Each reading becomes its *probability integral transform*: the predictive probability of a value
/// below it. Under a right model those are independent and uniform, whatever the model's laws, and
/// every check is of that. Where a single value has a probability, as a count does, the transform is
/// spread evenly over it. Rotations and undetermined forecasts are passed over.
///
/// ```
/// use statefold::{models::LocalLevel, prelude::*, running::Diagnostics};
///
/// let series = LocalLevel::new(1.0, 0.5, 0.0, 1.0)?.simulate(2000, 1)?.observations;
/// let mut too_stiff = LocalLevel::new(1.0, 0.01, 0.0, 1.0)?.kalman_filter();
/// let report = Diagnostics::new(0.01)?.run(&mut too_stiff, &series)?;
/// assert!(!report.is_sound() && report.components[0].whiteness.p_value < 1e-6);
/// println!("{report}");
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Diagnostics<const P: usize> {
    components: [Tally; P],
    steps: u64,
    observed: u64,
    warned: u64,
    log_likelihood: f64,
}

/// Sums of products of a series with its own past.
#[derive(Clone, Copy, Debug, Default)]
struct Serial {
    /// The latest first.
    recent: [f64; LAGS],
    products: [f64; LAGS],
    squares: f64,
}

impl Serial {
    fn add(&mut self, value: f64) {
        (0..LAGS).for_each(|lag| self.products[lag] += value * self.recent[lag]);
        self.recent.copy_within(..LAGS - 1, 1);
        (self.recent[0], self.squares) = (value, self.squares + value * value);
    }

    /// Ljung and Box's test (1978), about the known mean of zero.
    fn whiteness(&self, count: f64) -> Test {
        let term = |lag: usize| {
            Number::powi(self.products[lag] / self.squares, 2) / (count - 1.0 - lag as f64)
        };
        let sum: f64 =
            (0..LAGS).filter(|&lag| count > 1.0 + lag as f64 && self.squares > 0.0).map(term).sum();
        Test::chi_square(count * (count + 2.0) * sum, LAGS)
    }
}

#[derive(Clone, Copy, Debug)]
struct Tally {
    latest: f64,
    bins: [u64; BINS],
    /// Of the normal scores.
    sum: f64,
    scores: Serial,
    /// Of the transforms' distances from the middle, which are bounded where squares are not.
    sizes: Serial,
    coverage: Coverage,
}

impl Tally {
    fn new(coverage: Coverage) -> Self {
        let (scores, sizes) = Default::default();
        Self { latest: f64::NAN, bins: [0; BINS], sum: 0.0, scores, sizes, coverage }
    }

    fn add(&mut self, transform: f64) {
        let score = normal_quantile(transform.clamp(1e-15, 1.0 - 1e-15));
        self.bins[((transform * BINS as f64) as usize).min(BINS - 1)] += 1;
        self.sum += score;
        self.scores.add(score);
        self.sizes.add((transform - 0.5).abs() - 0.25);
        self.coverage.record(transform < self.coverage.level());
    }

    fn checks(&self) -> Checks {
        let readings = self.coverage.steps();
        let (count, squares) = ((readings as f64).max(1.0), self.scores.squares);
        let share = readings as f64 / BINS as f64;
        let misfit: f64 = self.bins.iter().map(|&own| Number::powi(own as f64 - share, 2)).sum();
        let [low, high] =
            [Tail::Lower, Tail::Upper].map(|tail| chi_square_tail(squares, count, tail));
        let p_value = if readings == 0 { 1.0 } else { (2.0 * low.min(high)).min(1.0) };
        Checks {
            readings,
            histogram: self.bins,
            mean: self.sum / count,
            mean_square: squares / count,
            bias: Test::chi_square(self.sum * self.sum / count, 1),
            spread: Test { statistic: squares, p_value },
            uniformity: Test::chi_square(misfit * BINS as f64 / count, BINS - 1),
            whiteness: self.scores.whiteness(count),
            autocorrelation: self.scores.products[0] / squares.max(f64::MIN_POSITIVE),
            clustering: self.sizes.whiteness(count),
            coverage: self.coverage,
        }
    }
}

impl<const P: usize> Diagnostics<P> {
    /// With a back-test of the quantile at this `level`, such as 0.01.
    ///
    /// # Errors
    ///
    /// If `level` is not in (0, 1).
    pub fn new(level: f64) -> Result<Self, Error> {
        let components = [Tally::new(Coverage::new(level)?); P];
        Ok(Self { components, steps: 0, observed: 0, warned: 0, log_likelihood: 0.0 })
    }

    /// Steps a filter, and records how it had forecast the observation.
    ///
    /// # Errors
    ///
    /// As [`Predict::predictive`] and [`Filter::step`](crate::model::Filter::step). Nothing has
    /// then changed.
    pub fn step<T: Real, const D: usize, const U: usize>(
        &mut self,
        filter: &mut impl Predict<T, D, P, U>,
        observation: [T; P],
    ) -> Result<Estimate<T, D>, Error>
    where
        [T; U]: NoInputs,
    {
        self.step_with(filter, observation, [T::zero(); U])
    }

    /// Like [`step`](Self::step), with the step's inputs.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    pub fn step_with<T: Real, const D: usize, const U: usize>(
        &mut self,
        filter: &mut impl Predict<T, D, P, U>,
        observation: [T; P],
        input: [T; U],
    ) -> Result<Estimate<T, D>, Error> {
        check_observation(&observation, filter.steps())?;
        let mut transforms = [f64::NAN; P];
        if observation.iter().any(|y| !y.is_nan()) {
            let next = filter.predictive_with(wiring(filter).completed(
                input,
                &observation,
                filter.steps(),
            )?)?;
            for p in (0..P).filter(|&p| !observation[p].is_nan()) {
                if let Some([before, through]) = next.bracket(p, observation[p])? {
                    let key = mix(mix(filter.steps() + 1) ^ p as u64);
                    let uniform = (key >> 11) as f64 / (1u64 << 53) as f64;
                    transforms[p] = before + uniform * (through - before);
                }
            }
        }
        let estimate = filter.step_with(observation, input)?;
        self.record(transforms, &estimate).map(|()| estimate)
    }

    /// Records a step that was taken elsewhere, as in a bank: the predictive `cdf` at each reading,
    /// or NaN if there was none, and the estimate that followed.
    ///
    /// # Errors
    ///
    /// If a transform is outside `[0, 1]`.
    pub fn record<T: Real, const D: usize>(
        &mut self,
        transforms: [f64; P],
        estimate: &Estimate<T, D>,
    ) -> Result<(), Error> {
        let known = || transforms.into_iter().enumerate().filter(|(_, own)| !own.is_nan());
        known().try_for_each(|(_, own)| checked_fraction("a transform", own).map(drop))?;
        known().for_each(|(p, own)| self.components[p].add(own));
        (0..P).for_each(|p| self.components[p].latest = transforms[p]);
        self.steps += 1;
        self.observed += u64::from(known().next().is_some() || estimate.log_density != 0.0);
        self.warned += u64::from(!estimate.health.is_sound() && !estimate.health.undetermined);
        self.log_likelihood += estimate.log_density;
        Ok(())
    }

    /// Steps a filter through a series, and reports on all that has been recorded.
    ///
    /// # Errors
    ///
    /// As [`step`](Self::step). The steps before the error stay taken.
    pub fn run<T: Real, const D: usize, const U: usize>(
        &mut self,
        filter: &mut impl Predict<T, D, P, U>,
        observations: &[[T; P]],
    ) -> Result<Report<P>, Error>
    where
        [T; U]: NoInputs,
    {
        self.run_with(filter, observations, NoInputs::none(observations.len()))
    }

    /// Like [`run`](Self::run), with the inputs of each step.
    ///
    /// # Errors
    ///
    /// As [`step_with`](Self::step_with), or if the lengths differ.
    pub fn run_with<T: Real, const D: usize, const U: usize>(
        &mut self,
        filter: &mut impl Predict<T, D, P, U>,
        observations: &[[T; P]],
        inputs: &[[T; U]],
    ) -> Result<Report<P>, Error> {
        check_length("the inputs", observations.len(), inputs.len())?;
        for (&observation, &input) in observations.iter().zip(inputs) {
            self.step_with(filter, observation, input)?;
        }
        Ok(self.report())
    }

    /// The latest step's probability integral transforms; NaN for a component that had none.
    pub fn transforms(&self) -> [f64; P] {
        self.components.each_ref().map(|tally| tally.latest)
    }

    /// The checks of all that has been recorded.
    pub fn report(&self) -> Report<P> {
        let Self { steps, observed, warned, log_likelihood, .. } = *self;
        let components = self.components.each_ref().map(Tally::checks);
        Report { components, steps, observed, warned, log_likelihood }
    }

    /// Forgets the record. Do so after each report, or a long good past will hide a recent fault.
    pub fn clear(&mut self) {
        let components =
            self.components.map(|tally| Tally::new(Coverage::blank(tally.coverage.level())));
        *self = Self { components, steps: 0, observed: 0, warned: 0, log_likelihood: 0.0 };
    }
}

fn wiring<F: Predict<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>(
    _: &F,
) -> crate::model::Wiring {
    F::__WIRING
}
