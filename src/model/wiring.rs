//! Which sensors a declaration has, and what reads each of its inputs.

use core::ops::{Bound, RangeBounds};

use super::{Array, Model};
use crate::{Error, Real};

/// What `model!` states about one entry of the inputs.
#[derive(Clone, Copy, Debug)]
pub struct InputUse {
    /// As in "input `gyro[2]`".
    pub quantity: &'static str,
    /// Its declared bounds.
    pub bounds: (Bound<f64>, Bound<f64>),
    /// Those in words.
    pub expected: &'static str,
    /// Whether `init` reads it.
    pub starts: bool,
    /// Whether the transition depends on it.
    pub drives: bool,
    /// The components of the observation that depend on it.
    pub readers: &'static [usize],
    /// A value that the model should accept, for where the result is not used.
    pub stand_in: f64,
}

impl InputUse {
    pub(crate) fn name(&self) -> &'static str {
        self.quantity.split('`').nth(1).unwrap_or(self.quantity)
    }

    pub(crate) fn allows(&self, value: f64) -> bool {
        value.is_finite() && self.bounds.contains(&value)
    }

    pub(crate) fn is_read_by<T: Real>(&self, observation: &[T]) -> bool {
        self.readers.iter().any(|&p| !observation[p].is_nan())
    }

    /// Whether only readings use it.
    const fn is_optional(&self) -> bool {
        !self.starts && !self.drives && !self.readers.is_empty()
    }
}

/// A model's sensors and inputs. A hand-written model states neither.
#[derive(Clone, Copy, Debug)]
pub struct Wiring {
    /// The name and the first component of each `obs`, and of each `input`.
    pub(crate) sensors: &'static [(&'static str, usize)],
    pub(crate) input_names: &'static [(&'static str, usize)],
    pub(crate) inputs: &'static [InputUse],
    has_optional_input: bool,
}

impl Wiring {
    pub(crate) const NONE: Self =
        Self { sensors: &[], input_names: &[], inputs: &[], has_optional_input: false };

    pub(crate) const fn of<M: Model>() -> Self {
        let (mut rest, mut has_optional_input) = (M::__INPUTS, false);
        while let [first, others @ ..] = rest {
            (has_optional_input, rest) = (has_optional_input || first.is_optional(), others);
        }
        let [_, sensors, input_names, _] = M::__NAMES;
        Self { sensors, input_names, inputs: M::__INPUTS, has_optional_input }
    }

    /// Refuses any input that is not finite.
    #[inline(always)]
    pub(crate) fn require<T: Real>(self, input: &[T], step: u64) -> Result<(), Error> {
        // Zero times anything finite is zero, and one test of the sum is quicker than one of each.
        if input.iter().fold(T::of(-0.0), |sum, &u| sum + u * T::zero()) == T::zero() {
            return Ok(());
        }
        Err(refusal(self.inputs, input.iter().take_while(|u| u.is_finite()).count(), step))
    }

    /// The inputs, with a stand-in for each missing one that only missing readings use.
    #[inline(always)]
    pub(crate) fn completed<T: Real, I: Array<Item = T>>(
        self,
        mut input: I,
        observation: &[T],
        step: u64,
    ) -> Result<I, Error> {
        if self.has_optional_input {
            for (value, own) in input.as_mut().iter_mut().zip(self.inputs) {
                if own.is_optional() && value.is_nan() && !own.is_read_by(observation) {
                    *value = T::of(own.stand_in);
                }
            }
        }
        self.require(input.as_ref(), step).map(|()| input)
    }
}

#[cold]
fn refusal(inputs: &[InputUse], component: usize, step: u64) -> Error {
    Error::NonFiniteInput { name: inputs.get(component).map(InputUse::name), component, step }
}
