//! Changes single members of a JSON object, and keeps every other byte.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

pub fn members(object: &str) -> serde_json::Result<BTreeMap<String, &RawValue>> {
    serde_json::from_str(object)
}

/// Sets the member at `path` to `value`, which is JSON. Objects on the way are made where they are
/// absent or null.
pub fn set(object: &str, path: &[&str], value: &str) -> serde_json::Result<String> {
    let [key, below @ ..] = path else { return Ok(value.into()) };
    let object = if object == "null" { "{}" } else { object };
    let members = members(object)?;
    let (start, end, new) = match members.get(*key).map(|old| old.get()) {
        Some(old) => {
            let start = old.as_ptr().addr() - object.as_ptr().addr();
            (start, start + old.len(), set(old, below, value)?)
        }
        None => {
            let (brace, comma) =
                (object.trim_end().len() - 1, if members.is_empty() { "" } else { "," });
            (brace, brace, format!("{comma}\"{key}\":{}", set("{}", below, value)?))
        }
    };
    Ok([&object[..start], &new, &object[end..]].concat())
}

#[test]
fn order_spacing_and_numbers_stay() {
    let text = r#" {"z": 1.10, "m\u0061x" : 9 , "o": null, "a": {"max": 18446744073709551616}} "#;
    assert_eq!(set(text, &["max"], "5").unwrap(), text.replace(": 9", ": 5"));
    assert_eq!(set(text, &["o", "k"], "5").unwrap(), text.replace("null", r#"{"k":5}"#));
    assert_eq!(set(text, &["n", "k"], "5").unwrap(), text.replace("}} ", r#"},"n":{"k":5}} "#));
    assert!(set(text, &["z", "k"], "5").is_err());
}
