//! The stored form of a catalog. `docs/formats.md` describes it.

use alloc::{borrow::Cow, vec::Vec};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Analogs, Catalog};
use crate::error::check_length;
use crate::saved::{Version, read};
use crate::{Error, Real};

/// The moves follow from these, ties included, so loading rebuilds them.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Catalog", deny_unknown_fields)]
struct Saved<'a> {
    version: Version<1>,
    dimension: usize,
    neighbours: usize,
    delay: usize,
    scaled: bool,
    bandwidth: Option<f64>,
    trajectories: Cow<'a, [Vec<f64>]>,
}

const FIELDS: &[&str] =
    &["version", "dimension", "neighbours", "delay", "scaled", "bandwidth", "trajectories"];

impl<T: Real, const D: usize> Serialize for Catalog<T, D> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Analogs { neighbours, delay, scaled, bandwidth }, trajectories) =
            (self.analogs(), Cow::from(&self.chain.runs));
        Saved {
            version: Version(1),
            dimension: D,
            neighbours,
            delay,
            scaled,
            bandwidth,
            trajectories,
        }
        .serialize(serializer)
    }
}

/// Refuses an unknown version or field, another dimension than the type's, a value that `T` cannot
/// hold, and whatever `new` refuses.
impl<'de, T: Real, const D: usize> Deserialize<'de> for Catalog<T, D> {
    fn deserialize<S: Deserializer<'de>>(deserializer: S) -> Result<Self, S::Error> {
        let Saved { dimension, neighbours, delay, scaled, bandwidth, trajectories, .. } =
            read::<_, _, 1>(deserializer, "Catalog", FIELDS)?;
        let open = || {
            check_length("the saved catalog's frames", D, dimension)?;
            for run in trajectories.iter() {
                check_length("a saved trajectory", run.len().next_multiple_of(D), run.len())?;
                if let Some(&value) = run.iter().find(|&&x| x.is_finite() && !T::of(x).is_finite())
                {
                    let expected = "within the range of the chosen precision";
                    return Err(Error::out_of_range("a value in the catalog", value, expected));
                }
            }
            Self::from_runs(
                trajectories.into_owned(),
                Analogs { neighbours, delay, scaled, bandwidth },
            )
        };
        open().map_err(de::Error::custom)
    }
}
