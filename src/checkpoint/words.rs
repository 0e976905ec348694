//! A checkpoint as a value, for serde.

use alloc::string::String;
use alloc::vec::Vec;

use super::{Archive, DAMAGED, FOREIGN, IMPOSSIBLE, OTHER_ENGINE, Persist, VERSION, hash};
use crate::Error;

/// Everything that a filter has learned, its generator included, but not its model.
///
/// With the `serde` feature it can be stored in any format. Floats are kept as their bits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Checkpoint {
    version: u32,
    engine: String,
    /// A hash of the precision, the sizes, the model and the settings.
    identity: u64,
    words: Vec<u64>,
    checksum: u64,
}

impl Checkpoint {
    pub(super) fn of<F: Persist>(mut filter: F) -> Self {
        let mut words = Vec::new();
        let identity = Archive::write(&mut filter, VERSION, |_, word| words.push(word));
        let unsealed =
            Self { version: VERSION, engine: F::ENGINE.into(), identity, words, checksum: 0 };
        Self { checksum: unsealed.expected_checksum(), ..unsealed }
    }

    pub(super) fn restored<F: Persist>(&self, mut filter: F) -> Result<F, Error> {
        if self.checksum != self.expected_checksum() {
            return Err(DAMAGED);
        } else if self.engine != F::ENGINE {
            return Err(OTHER_ENGINE);
        } else if self.identity != Archive::write(&mut filter, self.version, |_, _| ()) {
            return Err(FOREIGN);
        }
        let mut words = self.words.iter().copied();
        let read = Archive::walk(&mut filter, self.version, true, &mut |_, _| words.next());
        if read.foreign {
            Err(FOREIGN)
        } else if read.invalid || words.next().is_some() {
            Err(IMPOSSIBLE)
        } else {
            Ok(filter)
        }
    }

    /// From version 2 on it covers the version, so that none can pass for one with a weaker check.
    fn expected_checksum(&self) -> u64 {
        let header = [self.version.into()].into_iter().chain(self.engine.bytes().map(u64::from));
        hash(hash(self.identity, header.filter(|_| self.version > 1)), self.words.iter().copied())
    }
}

/// Refuses a newer version, and an unknown field.
#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for Checkpoint {
    fn deserialize<S: serde::Deserializer<'de>>(deserializer: S) -> Result<Self, S::Error> {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Saved {
            version: crate::saved::Version<VERSION>,
            engine: String,
            identity: u64,
            words: Vec<u64>,
            checksum: u64,
        }
        const FIELDS: &[&str] = &["version", "engine", "identity", "words", "checksum"];
        let Saved { version, engine, identity, words, checksum } =
            crate::saved::read::<_, _, VERSION>(deserializer, "Checkpoint", FIELDS)?;
        Ok(Self { version: version.0, engine, identity, words, checksum })
    }
}
