//! RFC 8785 canonical JSON, and the hashes and signatures over it.

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::Serialize;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::map::Entry;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use crate::sorted_json;

/// A SHA-256 digest.
pub type Hash = [u8; 32];

/// The RFC 8785 form of `value`.
pub fn to_string(value: &impl Serialize) -> Result<String, serde_json::Error> {
    serde_json_canonicalizer::to_string(value)
}

/// The same, several times faster, for a value that holds no float that is not finite.
#[doc(hidden)]
pub fn of_finite(value: &impl Serialize) -> Result<String, serde_json::Error> {
    sorted_json::to_string(value).map_or_else(|| to_string(&serde_json::to_value(value)?), Ok)
}

/// The SHA-256 of the RFC 8785 form of `value`.
pub fn hash(value: &impl Serialize) -> Result<Hash, serde_json::Error> {
    Ok(Sha256::digest(to_string(value)?).into())
}

pub(crate) fn sign(
    key: &SigningKey,
    value: &impl Serialize,
) -> Result<[u8; 64], serde_json::Error> {
    Ok(key.sign(of_finite(value)?.as_bytes()).to_bytes())
}

pub(crate) fn is_signed(key: &[u8; 32], value: &impl Serialize, signature: &[u8; 64]) -> bool {
    let (Ok(key), Ok(text)) = (VerifyingKey::from_bytes(key), to_string(value)) else {
        return false;
    };
    key.verify_strict(text.as_bytes(), &Signature::from_bytes(signature)).is_ok()
}

/// Parses JSON that has one meaning to every reader: no duplicate keys, and no integer that the
/// canonical form would round.
pub fn parse_exact(text: &str) -> Result<Value, serde_json::Error> {
    let value = parse_unique(text)?;
    match holds_large_number(&value)
        .then(|| integers(text))
        .into_iter()
        .flatten()
        .find(|literal| is_rounded(literal))
    {
        Some(literal) => {
            Err(de::Error::custom(format!("{literal:.40} would be rounded; send it as a string")))
        }
        None => Ok(value),
    }
}

/// Refuses duplicate keys only.
#[doc(hidden)]
pub fn parse_unique(text: &str) -> Result<Value, serde_json::Error> {
    serde_json::from_str(text).map(|Unique(value)| value)
}

/// No smaller integer is rounded, so most texts need no closer look.
fn holds_large_number(value: &Value) -> bool {
    match value {
        Value::Number(number) => number.as_f64().is_none_or(|near| near.abs() >= 9e15),
        Value::Array(items) => items.iter().any(holds_large_number),
        Value::Object(members) => members.values().any(holds_large_number),
        _ => false,
    }
}

fn is_rounded(integer: &str) -> bool {
    integer.len() > 15
        && integer.parse::<f64>().ok().and_then(|near| to_string(&near).ok()).as_deref()
            != Some(integer)
}

/// The integer literals of valid JSON. The parser cannot give them: it turns long ones into floats.
fn integers(text: &str) -> impl Iterator<Item = &str> {
    let (mut in_string, mut escaped) = (false, false);
    let is_separator = move |c: char| {
        let was_in_string = in_string;
        in_string ^= c == '"' && !escaped;
        escaped = in_string && c == '\\' && !escaped;
        was_in_string || in_string || c.is_whitespace() || "[]{},:".contains(c)
    };
    text.split(is_separator)
        .filter(|word| !word.is_empty() && word.bytes().all(|b| b.is_ascii_digit() || b == b'-'))
}

struct Unique(Value);

impl<'de> Deserialize<'de> for Unique {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(UniqueVisitor).map(Self)
    }
}

struct UniqueVisitor;

macro_rules! scalars {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<E>(self, value: $kind) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for UniqueVisitor {
    type Value = Value;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("JSON")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut array = Vec::new();
        while let Some(Unique(item)) = items.next_element()? {
            array.push(item);
        }
        Ok(array.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some((key, Unique(value))) = members.next_entry::<String, _>()? {
            match object.entry(key) {
                Entry::Vacant(place) => _ = place.insert(value),
                Entry::Occupied(known) => {
                    return Err(de::Error::custom(format!(
                        "the key {:.40?} appears twice",
                        known.key()
                    )));
                }
            }
        }
        Ok(object.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_map, vec};
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn values() -> impl Strategy<Value = Value> {
        let near_limit = (-3..3_i64).prop_map(|step| (1 << 53) + step);
        let leaf = prop_oneof![
            prop_oneof![near_limit, any::<i64>(), -9..9_i64].prop_map(Value::from),
            prop_oneof![Just(1.0), Just(-0.0), any::<f64>()].prop_map(Value::from),
            "[\\x00-\\x7fé\u{2028}😀]{0,6}".prop_map(Value::from),
        ];
        leaf.prop_recursive(3, 12, 3, |inner| {
            let members = btree_map("[\\x00-\\x7f]{0,2}|[\u{fb33}😀]", inner.clone(), 0..4);
            prop_oneof![vec(inner, 0..3).prop_map(Value::from), members.prop_map(Value::from_iter)]
        })
    }

    /// Gives each object's members from the last to the first.
    struct Backwards<'a>(&'a Value);

    impl Serialize for Backwards<'_> {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            match self.0 {
                Value::Array(items) => to.collect_seq(items.iter().map(Self)),
                Value::Object(members) => {
                    to.collect_map(members.iter().rev().map(|(key, value)| (key, Self(value))))
                }
                other => other.serialize(to),
            }
        }
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn the_short_way_gives_the_same_text(value in values()) {
            prop_assert_eq!(of_finite(&Backwards(&value)).unwrap(), to_string(&value).unwrap());
        }
    }

    #[test]
    fn ambiguous_json_is_refused() {
        for text in [
            r#"{"a":{"b":1,"b":2}}"#,
            "[9007199254740993]",
            r#"{"a\"":-123456789012345678901234567890}"#,
        ] {
            assert!(parse_exact(text).is_err(), "{text}");
        }
    }

    #[test]
    fn exact_json_is_accepted() {
        for text in [
            "[9007199254740992,-1,1e30,0.1234567890123456789]",
            r#"["\\","9007199254740993"," \" 9007199254740993 "]"#,
        ] {
            assert!(parse_exact(text).is_ok(), "{text}");
        }
    }
}
