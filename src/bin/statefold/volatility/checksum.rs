//! A checksum of JSON, against accidents. It is of the values, so their spelling does not matter.

use serde_json::Value;

use crate::input::mix;

/// Leaves out the document's own field `checksum`.
pub fn of(mut document: Value) -> u64 {
    document.as_object_mut().map(|fields| fields.remove("checksum"));
    add(1, &document)
}

fn add(hash: u64, value: &Value) -> u64 {
    let (hash, kind) = match value {
        Value::Null => (hash, b'n'),
        Value::Bool(holds) => (hash, if *holds { b't' } else { b'f' }),
        Value::Number(number) => {
            let bits = number.as_u64().or(number.as_f64().map(f64::to_bits));
            (mix(hash, &bits.unwrap_or(0).to_le_bytes()), b'#')
        }
        Value::String(text) => (mix(hash, text.as_bytes()), b'"'),
        Value::Array(items) => (items.iter().fold(hash, add), b']'),
        Value::Object(fields) => {
            (fields.iter().fold(hash, |hash, (key, own)| add(mix(hash, key.as_bytes()), own)), b'}')
        }
    };
    mix(hash, &[kind])
}
