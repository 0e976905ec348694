//! The one error type of the crate.

use core::fmt;

/// Why a call was refused. A filter that returns one is exactly as it was before the call.
///
/// Steps count from 0, the first observation.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// A parameter, an option or a distribution's argument has a value it may not take.
    #[non_exhaustive]
    OutOfRange {
        /// What has the value.
        quantity: &'static str,
        /// The value.
        value: f64,
        /// What the value must be.
        expected: &'static str,
        /// The step, if the value depends on it.
        step: Option<u64>,
    },
    /// A matrix that serves as a covariance is not finite, symmetric and positive semidefinite.
    #[non_exhaustive]
    InvalidCovariance {
        /// Which matrix.
        quantity: &'static str,
        /// The step, if the matrix depends on it.
        step: Option<u64>,
    },
    /// A covariance that must have an inverse is singular.
    #[non_exhaustive]
    SingularCovariance {
        /// Which matrix.
        quantity: &'static str,
    },
    /// There is not enough data to learn from.
    #[non_exhaustive]
    TooLittleData {
        /// What was counted.
        quantity: &'static str,
        /// The least that will do.
        needed: usize,
        /// What there is.
        found: usize,
    },
    /// A column of the data never changes, so it has no scale and no density.
    #[non_exhaustive]
    ConstantData {
        /// `"state"` or `"observation"`.
        quantity: &'static str,
        /// Its position in that array.
        component: usize,
    },
    /// An observation is infinite. A missing one is NaN.
    #[non_exhaustive]
    InfiniteObservation {
        /// Its position in the observation array.
        component: usize,
        /// The step.
        step: u64,
    },
    /// An input is infinite, or it is NaN although the step needs it.
    #[non_exhaustive]
    NonFiniteInput {
        /// Its declared name, such as `gyro[2]`. A hand-written model's inputs have none.
        name: Option<&'static str>,
        /// Its position in the input array.
        component: usize,
        /// The step.
        step: u64,
    },
    /// The observation has zero density under every state that the filter holds possible.
    #[non_exhaustive]
    ImpossibleObservation {
        /// The step.
        step: u64,
    },
    /// The observation is predicted without any noise, so it has no finite density.
    #[non_exhaustive]
    NoiselessObservation {
        /// The step.
        step: u64,
    },
    /// The model's arithmetic overflowed or left its domain, as in the root of a negative state.
    #[non_exhaustive]
    NotFinite {
        /// What came out NaN or infinite.
        quantity: &'static str,
        /// The step.
        step: u64,
    },
    /// The state never settles into a long-run law, which this engine needs.
    NotStationary,
    /// No weights on the grid have the moments that were asked for.
    #[non_exhaustive]
    InfeasibleMoments {
        /// The largest error in a whitened moment, at the closest attempt.
        residual: f64,
    },
    /// The model lacks something that the engine needs, and that its type does not show.
    #[non_exhaustive]
    UnsuitableModel {
        /// What it lacks, and what to use instead.
        reason: &'static str,
    },
    /// Something is larger than the room that a const parameter or a limit gives it.
    #[non_exhaustive]
    TooLarge {
        /// What was counted.
        quantity: &'static str,
        /// How many it takes.
        needed: usize,
        /// How many there is room for.
        limit: usize,
    },
    /// The model has no parameter of this name.
    #[non_exhaustive]
    UnknownParameter {
        /// The name.
        name: &'static str,
    },
    /// The model has no sensor, or no input, of the name or the number that was asked for.
    #[non_exhaustive]
    UnknownName {
        /// What was asked for, such as `"sensor"`.
        kind: &'static str,
        #[doc(hidden)]
        known: &'static [(&'static str, usize)],
    },
    /// A parameter that is to be learned has no prior.
    #[non_exhaustive]
    NoPrior {
        /// Its name.
        name: &'static str,
    },
    /// A checkpoint cannot be restored.
    #[non_exhaustive]
    InvalidCheckpoint {
        /// Why not.
        reason: &'static str,
    },
    /// A filter was asked about a step that it has not taken.
    NoEstimate,
    /// A reading has come after its place left the window of a [`Late`](crate::running::Late) or a
    /// [`Timed`](crate::running::Timed).
    #[non_exhaustive]
    TooLate {
        /// How many steps before the latest it belongs. If it has a time, at least so many events.
        lag: usize,
        /// The most that the window allowed.
        limit: usize,
        /// If it has a time, how long before the latest event that is.
        delay: Option<f64>,
        /// The longest delay that the window allowed.
        window: Option<f64>,
    },
    /// A step was given a second reading of one component.
    #[non_exhaustive]
    RepeatedReading {
        /// Its position in the observation array.
        component: usize,
        /// The step.
        step: u64,
    },
    /// Two slices that go together have different lengths.
    #[non_exhaustive]
    LengthMismatch {
        /// The slice at fault.
        quantity: &'static str,
        /// The length it should have.
        expected: usize,
        /// The length it has.
        found: usize,
    },
}

impl Error {
    /// An [`OutOfRange`](Self::OutOfRange) error, which reads "`quantity` must be `expected`, but
    /// is `value`". Hand-written models use it to refuse a parameter or an input.
    pub const fn out_of_range(quantity: &'static str, value: f64, expected: &'static str) -> Self {
        Self::OutOfRange { quantity, value, expected, step: None }
    }

    pub(crate) const fn too_late(lag: usize, limit: usize) -> Self {
        Self::TooLate { lag, limit, delay: None, window: None }
    }

    /// Names the step in an error that was raised without knowing it.
    pub(crate) fn at_step(mut self, index: u64) -> Self {
        if let Self::OutOfRange { step, .. } | Self::InvalidCovariance { step, .. } = &mut self {
            *step = Some(index);
        }
        self
    }

    /// The step at which the error arose, if it belongs to one.
    pub const fn step(&self) -> Option<u64> {
        match *self {
            Self::OutOfRange { step, .. } | Self::InvalidCovariance { step, .. } => step,
            Self::InfiniteObservation { step, .. }
            | Self::NonFiniteInput { step, .. }
            | Self::RepeatedReading { step, .. }
            | Self::ImpossibleObservation { step }
            | Self::NoiselessObservation { step }
            | Self::NotFinite { step, .. } => Some(step),
            _ => None,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(step) = self.step() {
            write!(f, "step {step}: ")?;
        }
        match *self {
            Self::OutOfRange { quantity, value, expected, .. } => {
                write!(f, "{quantity} must be {expected}, but is {value}")
            }
            Self::InvalidCovariance { quantity, .. } => {
                write!(f, "{quantity} must be finite, symmetric and positive semidefinite")
            }
            Self::SingularCovariance { quantity } => write!(f, "{quantity} must not be singular"),
            Self::TooLittleData { quantity, needed, found } => {
                write!(f, "this needs at least {needed} {quantity}, but there are {found}")
            }
            Self::ConstantData { quantity, component } => {
                write!(f, "{quantity} {component} is constant in the data; leave it out")
            }
            Self::InfiniteObservation { component, .. } => {
                write!(f, "observation {component} is infinite; pass NaN if it is missing")
            }
            Self::NonFiniteInput { name: Some(name), .. } => write!(f, "input `{name}` is missing or not finite"),
            Self::NonFiniteInput { component, .. } => write!(f, "input {component} is not finite"),
            Self::ImpossibleObservation { .. } => {
                f.write_str("the observation is impossible under every state the filter holds")
            }
            Self::NoiselessObservation { .. } => f.write_str(
                "the observation is predicted without noise, so it has no finite density",
            ),
            Self::NotFinite { quantity, .. } => write!(f, "{quantity} is NaN or infinite"),
            Self::NotStationary => f.write_str(
                "the state is not stationary; make it revert to a mean, or give a grid its range with `EvenGrid::over`",
            ),
            Self::InfeasibleMoments { residual } => write!(
                f,
                "no weights on this grid have the state's moments (the closest miss by {residual:.1e}); raise the level, lower the order, or allow a ridge"
            ),
            Self::UnsuitableModel { reason } => write!(f, "the model does not suit this method: {reason}"),
            Self::TooLarge { quantity, needed, limit } => {
                write!(f, "this takes {needed} {quantity}, but there is room for {limit}")
            }
            Self::UnknownParameter { name } => write!(f, "the model has no parameter `{name}`"),
            Self::NoPrior { name } => write!(f, "`{name}` has no prior; declare one with `~`, or hold it fixed"),
            Self::InvalidCheckpoint { reason } => write!(f, "the checkpoint cannot be restored: {reason}"),
            Self::NoEstimate => {
                f.write_str("the filter has not taken the step that was asked about")
            }
            Self::UnknownName { kind, known: [] } => write!(f, "the model declares no {kind}"),
            Self::UnknownName { kind, known: [(first, _), others @ ..] } => {
                write!(f, "the model has no such {kind}; it declares `{first}`")?;
                others.iter().try_for_each(|(name, _)| write!(f, ", `{name}`"))
            }
            Self::TooLate { delay: Some(delay), window: Some(window), .. } => {
                write!(f, "the reading is too late: its delay is {delay}, but the window reaches back {window}")
            }
            Self::TooLate { lag, limit, .. } => {
                write!(f, "the reading is too late: its lag is {lag}, but the window reaches back {limit}")
            }
            Self::RepeatedReading { component, .. } => {
                write!(f, "observation {component} already has a reading; give this one a step of its own")
            }
            Self::LengthMismatch { quantity, expected, found } => {
                write!(f, "the length of {quantity} must be {expected}, but is {found}")
            }
        }
    }
}

impl core::error::Error for Error {}

/// Refuses a slice whose length is not the `expected` one.
pub(crate) fn check_length(
    quantity: &'static str,
    expected: usize,
    found: usize,
) -> Result<(), Error> {
    if expected == found {
        Ok(())
    } else {
        Err(Error::LengthMismatch { quantity, expected, found })
    }
}

pub(crate) fn check_finite(quantity: &'static str, values: &[f64]) -> Result<(), Error> {
    match values.iter().find(|value| !value.is_finite()) {
        Some(&value) => Err(Error::out_of_range(quantity, value, "finite")),
        None => Ok(()),
    }
}

/// Refuses what is not a distribution. The slack in the sum admits one that was rounded to `f32`.
pub(crate) fn check_probabilities(
    quantity: &'static str,
    probabilities: impl IntoIterator<Item = f64>,
) -> Result<(), Error> {
    let mut total = 0.0;
    for probability in probabilities {
        if !(probability >= 0.0) {
            return Err(Error::out_of_range(quantity, probability, "at least 0 in each entry"));
        }
        total += probability;
    }
    if (1.0 - 1e-6..=1.0 + 1e-6).contains(&total) {
        Ok(())
    } else {
        Err(Error::out_of_range(quantity, total, "1 in sum"))
    }
}

pub(crate) fn check_capacity(
    quantity: &'static str,
    needed: usize,
    limit: usize,
) -> Result<(), Error> {
    if needed <= limit { Ok(()) } else { Err(Error::TooLarge { quantity, needed, limit }) }
}

pub(crate) fn checked_fraction(quantity: &'static str, value: f64) -> Result<f64, Error> {
    if (0.0..=1.0).contains(&value) {
        Ok(value)
    } else {
        Err(Error::out_of_range(quantity, value, "in [0, 1]"))
    }
}
