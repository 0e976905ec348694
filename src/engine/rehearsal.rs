//! The misfit of a reading whose law is not normal.
//!
//! A log-density has units, so it is held against those of readings drawn from the model. Drawing
//! them is dear, so most steps make do with the best log-density since the last draw.

use super::SURPRISE;
use crate::checkpoint::{Archive, Kind};
use crate::{Number, Real};

/// The readings that are drawn. Their median shrugs off two strays.
const DRAWS: usize = 5;
/// What a guess allows on top of 1 for each component, since a running maximum lies above the mean.
const GUESS_ALLOWANCE: f64 = 3.0;

/// About the log-density of a typical reading; `+∞` if that is not known.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Typical<S>(pub S);

impl<S: Number> Default for Typical<S> {
    fn default() -> Self {
        Self(S::of(f64::INFINITY))
    }
}

impl<S: Number> Typical<S> {
    /// The next value of this, and a guess at the misfit of a step that read some of `components`.
    #[inline(always)]
    pub fn guess(self, log_density: S, components: usize) -> (Self, S) {
        let misfit = self.0 - log_density - S::of(GUESS_ALLOWANCE + components as f64);
        (Self(self.0.at_least(log_density)), misfit)
    }
}

impl<T: Real> Typical<T> {
    pub fn persist(&mut self, archive: &mut Archive) {
        archive.number(&mut self.0, Kind::Any);
        archive.require(!self.0.is_nan());
    }
}

/// The log-likelihoods of a few readings, each at the state that it was drawn from.
pub(crate) struct Rehearsal {
    median: f64,
    mean: f64,
    deviation: f64,
}

impl Rehearsal {
    /// If no draw succeeds, the `earlier` value stands in for all of them.
    pub fn new<T: Real>(earlier: Typical<T>, draw: &mut dyn FnMut() -> Option<T>) -> Self {
        let (mut logs, mut count) = ([0.0; DRAWS], 0);
        for log in (0..DRAWS).filter_map(|_| draw()).filter(|log| log.is_finite()) {
            (logs[count], count) = (log.to_f64(), count + 1);
        }
        if count == 0 {
            (logs[0], count) =
                (if earlier.0.is_finite() { earlier.0 } else { -T::MAX }.to_f64(), 1);
        }
        let logs = &mut logs[..count];
        logs.sort_unstable_by(f64::total_cmp);
        let mean = logs.iter().sum::<f64>() / count as f64;
        let squares = logs.iter().map(|log| (log - mean) * (log - mean)).sum::<f64>();
        Self { median: logs[count / 2], mean, deviation: Number::sqrt(squares / count as f64) }
    }

    /// How far this is below the log-density of a typical reading.
    pub fn shortfall(&self, log_density: f64) -> f64 {
        self.median - log_density
    }

    pub fn is_surprise(&self, log_density: f64) -> bool {
        self.shortfall(log_density) > SURPRISE
    }

    /// The value that later guesses start from, and the misfit.
    ///
    /// The drawn readings were judged at a known state, so the real one is judged by `explained`, its
    /// log-likelihood at the state that suits it best among those that the belief supports. Its
    /// `log_density` would also count the width of the forecast, which is no misfit.
    pub fn judge<T: Real>(
        &self,
        log_density: f64,
        explained: f64,
        readings: usize,
    ) -> (Typical<T>, T) {
        /// For a wild reading, the difference of the two is only rounding.
        const WIDEST_FORECAST: f64 = 30.0;
        // A normal component's log-density varies by about 0.7, and others' by far more.
        let allowance = (0.5 * readings as f64).max(0.7 * self.deviation);
        let width = (explained - log_density).at_least(0.0).at_most(WIDEST_FORECAST);
        (Typical(T::of(self.mean - width)), T::of(self.mean - explained - allowance))
    }
}
