//! What the stored formats share.

use alloc::{string::String, vec::Vec};
use core::fmt;
use core::marker::PhantomData;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;
use crate::error::check_length;

/// A format's version, from 1 to `NEWEST`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub(crate) struct Version<const NEWEST: u32>(pub u32);

impl<'de, const NEWEST: u32> Deserialize<'de> for Version<NEWEST> {
    fn deserialize<S: Deserializer<'de>>(deserializer: S) -> Result<Self, S::Error> {
        match u32::deserialize(deserializer)? {
            found if (1..=NEWEST).contains(&found) => Ok(Self(found)),
            found => Err(de::Error::custom(format_args!(
                "the format's version is {found}, but this release of statefold reads versions 1 to {NEWEST}"
            ))),
        }
    }
}

/// Reads the struct `T`, whose first field is its `version`. That is checked before the others
/// wherever it stands, so a newer file is refused for being newer and not for what has changed.
pub(crate) fn read<'de, T: Deserialize<'de>, S: Deserializer<'de>, const NEWEST: u32>(
    deserializer: S,
    name: &'static str,
    fields: &'static [&'static str],
) -> Result<T, S::Error> {
    deserializer.deserialize_struct(name, fields, VersionFirst::<T, NEWEST>(PhantomData))
}

struct VersionFirst<T, const NEWEST: u32>(PhantomData<T>);

impl<'de, T: Deserialize<'de>, const NEWEST: u32> Visitor<'de> for VersionFirst<T, NEWEST> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a struct with a version")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, fields: A) -> Result<T, A::Error> {
        T::deserialize(de::value::SeqAccessDeserializer::new(fields))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut rest: A) -> Result<T, A::Error> {
        /// `flatten` makes serde hold the entries in memory, and show them to each part in turn.
        #[derive(Deserialize)]
        struct Buffered<T, const NEWEST: u32> {
            #[serde(flatten, rename = "version")]
            _version: Whole<OnlyVersion<NEWEST>>,
            #[serde(flatten)]
            body: Whole<T>,
        }

        #[derive(Deserialize)]
        struct OnlyVersion<const NEWEST: u32> {
            #[serde(rename = "version")]
            _version: Version<NEWEST>,
        }

        let first = rest.next_key()?.ok_or(de::Error::missing_field("version"))?;
        // Buffering needs a format that describes itself, so it is kept for keys out of order.
        let in_order = match &first {
            Key::Name(name) => name == "version",
            Key::Position(_) => true,
        };
        let all = MapAccessDeserializer::new(Rewound { first: Some(first), rest });
        match in_order {
            true => T::deserialize(all),
            false => Buffered::<T, NEWEST>::deserialize(all).map(|buffered| buffered.body.0),
        }
    }
}

/// A struct that sees every buffered entry, the unknown ones too, and uses none up.
struct Whole<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Whole<T> {
    fn deserialize<S: Deserializer<'de>>(deserializer: S) -> Result<Self, S::Error> {
        struct Entries<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Entries<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a map")
            }

            fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(entries))
            }
        }

        deserializer.deserialize_map(Entries(PhantomData)).map(Self)
    }
}

/// A field's name, or its position in the formats that pack names away.
enum Key {
    Name(String),
    Position(u64),
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<S: Deserializer<'de>>(deserializer: S) -> Result<Self, S::Error> {
        struct Identifier;

        impl Visitor<'_> for Identifier {
            type Value = Key;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a field's name")
            }

            fn visit_u64<E>(self, position: u64) -> Result<Key, E> {
                Ok(Key::Position(position))
            }

            fn visit_str<E>(self, name: &str) -> Result<Key, E> {
                Ok(Key::Name(name.into()))
            }

            fn visit_bytes<E>(self, name: &[u8]) -> Result<Key, E> {
                Ok(Key::Name(String::from_utf8_lossy(name).into()))
            }
        }

        deserializer.deserialize_identifier(Identifier)
    }
}

/// A map, with the key that was taken from its front put back.
struct Rewound<A> {
    first: Option<Key>,
    rest: A,
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Rewound<A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, A::Error> {
        match self.first.take() {
            Some(Key::Name(name)) => seed.deserialize(name.into_deserializer()).map(Some),
            Some(Key::Position(n)) => seed.deserialize(n.into_deserializer()).map(Some),
            None => self.rest.next_key_seed(seed),
        }
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.rest.next_value_seed(seed)
    }
}

/// Row by row.
pub(crate) fn flat<const C: usize>(rows: &[[f64; C]]) -> Vec<f64> {
    rows.as_flattened().into()
}

pub(crate) fn array<const N: usize>(
    quantity: &'static str,
    values: &[f64],
) -> Result<[f64; N], Error> {
    try_array(quantity, values, |&value| Ok(value))
}

pub(crate) fn matrix<const R: usize, const C: usize>(
    quantity: &'static str,
    values: &[f64],
) -> Result<[[f64; C]; R], Error> {
    check_length(quantity, R * C, values.len())?;
    Ok(core::array::from_fn(|i| core::array::from_fn(|j| values[i * C + j])))
}

pub(crate) fn try_array<A, B, const N: usize>(
    quantity: &'static str,
    items: &[A],
    open: impl FnMut(&A) -> Result<B, Error>,
) -> Result<[B; N], Error> {
    let opened = items.iter().map(open).collect::<Result<Vec<_>, _>>()?;
    opened.try_into().map_err(|_| Error::LengthMismatch {
        quantity,
        expected: N,
        found: items.len(),
    })
}
