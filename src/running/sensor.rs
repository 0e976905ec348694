//! Finding a declared sensor or input by its name.

use core::ops::Range;

use crate::Error;
use crate::model::Wiring;

/// How a sensor is addressed: by its declared name, a `&str`, or by its place among the model's
/// `obs`, a `usize` from 0. No other type can implement it.
pub trait SensorKey: Copy + sealed::Key {}

impl SensorKey for &str {}
impl SensorKey for usize {}

pub(super) mod sealed {
    pub trait Key {
        fn place(self, sensors: &[(&str, usize)]) -> Option<usize>;
    }

    impl Key for &str {
        #[inline]
        fn place(self, sensors: &[(&str, usize)]) -> Option<usize> {
            sensors.iter().position(|&(name, _)| name == self)
        }
    }

    impl Key for usize {
        #[inline]
        fn place(self, sensors: &[(&str, usize)]) -> Option<usize> {
            (self < sensors.len()).then_some(self)
        }
    }
}

/// A sensor's place among the `obs`, and its components among all `P`.
#[inline]
pub(super) fn find<const P: usize>(
    Wiring { sensors, .. }: Wiring,
    key: impl SensorKey,
) -> Result<(usize, Range<usize>), Error> {
    let place = key.place(sensors).ok_or(Error::UnknownName { kind: "sensor", known: sensors })?;
    Ok((place, sensors[place].1..sensors.get(place + 1).map_or(P, |next| next.1)))
}

/// The place of a scalar input.
pub(super) fn find_input(wiring: Wiring, name: &str) -> Result<usize, Error> {
    let place = wiring.inputs.iter().position(|own| own.name() == name);
    place.ok_or(Error::UnknownName { kind: "scalar input", known: wiring.input_names })
}
