//! The rule by which one sensor's readings are judged.

use core::ops::Range;

use super::innovation::Distance;
use super::predict::checked_level;
use super::sensor::find;
use crate::model::Wiring;
use crate::{Error, Number};

/// What to do with the surprising readings of one sensor, given by its name or its components.
///
/// A reading is surprising if its [normalised square](super::Innovation::normalised_square) is so
/// large that a right, linear-Gaussian model would give it with less than the gate's probability.
///
/// ```
/// use statefold::running::Gate;
///
/// // After two seconds of surprises, either the filter is wrong, or the sensor is.
/// let believed = Gate::reject_sensor("fix", 1e-4).with_patience_time(2.0);
/// let kept_out = Gate::reject_sensor("compass", 1e-4).with_patience_time(2.0).then_exclude();
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Gate {
    sensor: Option<&'static str>,
    pub(super) components: Range<usize>,
    /// It is 0 for a gate that never closes.
    pub(super) probability: f64,
    pub(super) softens: bool,
    pub(super) patience: Patience,
    pub(super) sequel: Sequel,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Patience {
    Readings(u32),
    Time(f64),
}

/// What becomes of a sensor that has used up its gate's patience.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Sequel {
    Admit,
    /// Until this many readings in a row are ordinary, if any number will do.
    Exclude(Option<u32>),
}

impl Gate {
    /// Treats a surprising reading of these components as missing.
    pub const fn reject(components: Range<usize>, probability: f64) -> Self {
        let (patience, sequel) = (Patience::Readings(5), Sequel::Admit);
        Self { sensor: None, components, probability, softens: false, patience, sequel }
    }

    /// Pulls a surprising reading in to the gate's edge, which gives it Huber's weight in the mean.
    /// Where the model cannot take such a value, as for a count, the reading is rejected.
    pub const fn soften(components: Range<usize>, probability: f64) -> Self {
        Self { softens: true, ..Self::reject(components, probability) }
    }

    /// Like [`reject`](Self::reject), for the `obs` of this name.
    pub const fn reject_sensor(name: &'static str, probability: f64) -> Self {
        Self { sensor: Some(name), ..Self::reject(0..0, probability) }
    }

    /// Like [`soften`](Self::soften), for the `obs` of this name.
    pub const fn soften_sensor(name: &'static str, probability: f64) -> Self {
        Self { softens: true, ..Self::reject_sensor(name, probability) }
    }

    /// After this many surprising readings in a row the jump is taken for real, and the gate stands
    /// open until a reading is ordinary again. The default is 5.
    pub const fn with_patience(mut self, readings: u32) -> Self {
        self.patience = Patience::Readings(readings);
        self
    }

    /// The same once the readings have been surprising for this long, counted from the first of
    /// them. It takes a clock: see [`Timed`](super::Timed) and [`Gated::with_clock`](super::Gated::with_clock).
    pub const fn with_patience_time(mut self, duration: f64) -> Self {
        self.patience = Patience::Time(duration);
        self
    }

    /// When patience runs out, takes the sensor for broken instead. Its readings are
    /// [`Excluded`](Verdict::Excluded), whatever they say, until the caller readmits it.
    pub const fn then_exclude(mut self) -> Self {
        self.sequel = Sequel::Exclude(None);
        self
    }

    /// Like [`then_exclude`](Self::then_exclude), but the sensor also comes back by itself, with
    /// the last of this many ordinary readings in a row.
    pub const fn then_exclude_until(mut self, ordinary_readings: u32) -> Self {
        self.sequel = Sequel::Exclude(Some(ordinary_readings));
        self
    }

    /// The same gate with its components looked up, and its numbers checked.
    pub(super) fn resolved<const P: usize>(
        mut self,
        wiring: Wiring,
        has_clock: bool,
    ) -> Result<Self, Error> {
        if let Some(name) = self.sensor.take() {
            self.components = find::<P>(wiring, name)?.1;
        }
        checked_level(self.probability)?;
        let (duration, expected) = match self.patience {
            Patience::Time(duration) if !(duration >= 0.0) => (duration, "at least 0"),
            Patience::Time(duration) if !has_clock => {
                (duration, "a count of readings, unless there is a clock (`Gated::with_clock`)")
            }
            _ => return Ok(self),
        };
        Err(Error::out_of_range("a gate's patience", duration, expected))
    }

    /// The verdict on a reading with this normalised `square`, which also moves the `standing` on.
    pub(super) fn judge(
        &self,
        standing: &mut Standing,
        (square, limit): (f64, f64),
        can_soften: bool,
    ) -> Verdict {
        let is_ordinary = square <= limit;
        if let Some(run) = &mut standing.excluded {
            *run = if is_ordinary { run.saturating_add(1) } else { 0 };
            if !matches!(self.sequel, Sequel::Exclude(Some(needed)) if *run >= needed.max(1)) {
                return Verdict::Excluded;
            }
        }
        let is_exhausted = match self.patience {
            Patience::Readings(readings) => standing.strikes >= readings,
            Patience::Time(duration) => standing.waited >= duration,
        };
        if is_ordinary {
            *standing = Standing::CLEAR;
            Verdict::Accepted
        } else if !is_exhausted {
            standing.strikes = standing.strikes.saturating_add(1);
            match self.softens && can_soften && square.is_finite() {
                true => Verdict::Softened(Number::sqrt(limit / square)),
                false => Verdict::Rejected,
            }
        } else if self.sequel == Sequel::Admit {
            Verdict::Admitted
        } else {
            standing.excluded = Some(0);
            Verdict::Excluded
        }
    }

    /// The part of a reading's log-density that the filter behind the gate did not count.
    ///
    /// The reading is either normal, or with the gate's probability a glitch, from a Cauchy law of
    /// the same scale. The likelier of the two counts. So the likelihood is continuous at the gate's
    /// edge, a model gains nothing by closing its gates, and a glitch costs only its logarithm.
    pub(super) fn uncounted<const P: usize>(
        &self,
        verdict: Verdict,
        distance: &Distance<P>,
        limit: f64,
    ) -> f64 {
        let counted = match verdict {
            Verdict::Rejected | Verdict::Excluded => 0.0,
            Verdict::Softened(_) => distance.normal_log_density(limit),
            _ => return 0.0,
        };
        let glitch = Number::ln(self.probability) + distance.cauchy_log_density();
        distance.normal_log_density(distance.square).max(glitch) - counted
    }
}

/// What a gate remembers of its sensor.
#[derive(Clone, Copy, Debug)]
pub(super) struct Standing {
    /// The surprising readings in a row, and the time since the first of them.
    pub strikes: u32,
    pub waited: f64,
    /// While the sensor is kept out, its ordinary readings in a row.
    pub excluded: Option<u32>,
}

impl Standing {
    pub const CLEAR: Self = Self { strikes: 0, waited: 0.0, excluded: None };

    pub fn wait(&mut self, elapsed: f64) {
        if self.strikes > 0 {
            self.waited += elapsed;
        }
    }
}

/// What a gate did with its sensor's reading.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    /// There was none.
    Missing,
    /// It was ordinary.
    Accepted,
    /// It counted with this weight, below 1.
    Softened(f64),
    /// It was left out.
    Rejected,
    /// It was surprising, but so were too many before it, and it was taken in whole.
    Admitted,
    /// It was left out, because its sensor is taken for broken. See [`Gate::then_exclude`].
    Excluded,
}
