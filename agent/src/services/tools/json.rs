//! JSON that is written out as it was read: members in their order, and numbers and strings in
//! their spelling. Only the white space between them goes, so a message is always one line.

use std::collections::hash_map::{Entry, HashMap};
use std::fmt::{self, Write};
use std::ops::Index;

use beadle_authority::canonical;
use serde_json::Value;
use sha2::{Digest, Sha256};

/// It bounds every recursion here.
const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Json {
    #[default]
    Null,
    /// A number, `true` or `false`.
    Literal(Box<str>),
    Text(Text),
    Array(Vec<Json>),
    Object(Vec<(Text, Json)>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Text {
    /// With U+FFFD for each half of a surrogate pair.
    value: Box<str>,
    /// With its quotes, if it has an escape.
    written: Option<Box<str>>,
}

/// What makes valid JSON unfit to be judged.
#[derive(Clone, Debug, PartialEq)]
pub enum Flaw {
    /// The last value of this key was kept.
    Repeated(String),
    /// What lay deeper became `null`.
    TooDeep,
}

impl fmt::Display for Flaw {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Repeated(key) => write!(out, "the key {key:?} appears twice"),
            Self::TooDeep => write!(out, "its values nest more than {MAX_DEPTH} deep"),
        }
    }
}

/// Replaces each escape of half a character. JavaScript prints one for a string that was cut within
/// an emoji.
pub fn mend_surrogates(mut json: &str) -> String {
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let mut mended = String::new();
    while let Some(at) = json.find('\\') {
        let (before, rest) = json.split_at(at);
        let (length, is_half) = match (unit(rest), rest.get(6..).and_then(unit)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => (12, false),
            (Some(0xd800..=0xdfff), _) => (6, true),
            _ => (1 + usize::from(rest.starts_with("\\\\")), false),
        };
        mended.extend([before, if is_half { "\\ufffd" } else { &rest[..length] }]);
        json = &rest[length..];
    }
    mended + json
}

impl Text {
    fn read(quoted: &str) -> Self {
        if !quoted.contains('\\') {
            return quoted.trim_matches('"').into();
        }
        let value = serde_json::from_str(quoted)
            .or_else(|_| serde_json::from_str(&mend_surrogates(quoted)));
        Self { value: value.unwrap_or_default(), written: Some(quoted.into()) }
    }

    pub fn as_str(&self) -> &str {
        &self.value
    }

    /// False if it holds half a surrogate pair.
    fn is_whole(&self) -> bool {
        let written = self.written.as_ref().filter(|_| self.value.contains('\u{fffd}'));
        written.is_none_or(|written| serde_json::from_str::<String>(written).is_ok())
    }

    fn rewrite(&mut self, change: &impl Fn(&str) -> String) {
        let changed = change(&self.value);
        if *changed != *self.value {
            *self = changed.as_str().into();
        }
    }
}

impl From<&str> for Text {
    fn from(value: &str) -> Self {
        Self { value: value.into(), written: None }
    }
}

impl fmt::Display for Text {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.written.as_ref().filter(|_| !out.alternate()) {
            Some(written) => out.write_str(written),
            None => out.write_str(&serde_json::to_string(&self.value).map_err(|_| fmt::Error)?),
        }
    }
}

/// Walks a text that is known to be JSON.
struct Reader<'a> {
    rest: &'a str,
    flaw: Option<Flaw>,
}

impl<'a> Reader<'a> {
    /// A bracket, a string or a literal. Commas and colons say nothing in valid JSON.
    fn token(&mut self) -> &'a str {
        let is_gap = |c: char| c.is_ascii_whitespace() || c == ',' || c == ':';
        let rest = self.rest.trim_start_matches(is_gap);
        let length = match rest.as_bytes() {
            [b'[' | b']' | b'{' | b'}', ..] => Some(1),
            [b'"', inner @ ..] => {
                let mut is_escaped = false;
                let end = inner.iter().position(|&byte| {
                    let is_end = byte == b'"' && !is_escaped;
                    is_escaped = byte == b'\\' && !is_escaped;
                    is_end
                });
                end.map(|end| end + 2)
            }
            _ => rest.find(|c| is_gap(c) || c == ']' || c == '}'),
        };
        let (token, rest) = rest.split_at(length.unwrap_or(rest.len()));
        self.rest = rest;
        token
    }

    /// `None` at the end of an array or an object.
    fn inner_token(&mut self) -> Option<&'a str> {
        Some(self.token()).filter(|token| !matches!(*token, "]" | "}" | ""))
    }

    fn skip_to_close(&mut self) {
        let mut open = 1_usize;
        while open > 0 {
            match self.inner_token() {
                Some(token) => open += usize::from(matches!(token, "[" | "{")),
                None => open -= 1,
            }
        }
    }

    fn members(&mut self, depth: usize) -> Vec<(Text, Json)> {
        let (mut members, mut places) = (Vec::<(Text, Json)>::new(), HashMap::new());
        while let Some(key) = self.inner_token().map(Text::read) {
            let first = self.token();
            let value = self.value(first, depth + 1);
            match places.entry(key.value.clone()) {
                Entry::Vacant(place) => {
                    place.insert(members.len());
                    members.push((key, value));
                }
                Entry::Occupied(place) => {
                    self.flaw.get_or_insert_with(|| Flaw::Repeated(format!("{:.40}", key.value)));
                    members[*place.get()].1 = value;
                }
            }
        }
        members
    }

    fn value(&mut self, first: &str, depth: usize) -> Json {
        match first {
            "[" | "{" if depth == MAX_DEPTH => {
                self.flaw = Some(Flaw::TooDeep);
                self.skip_to_close();
                Json::Null
            }
            "[" => Json::Array(Vec::from_iter(std::iter::from_fn(|| {
                self.inner_token().map(|first| self.value(first, depth + 1))
            }))),
            "{" => Json::Object(self.members(depth)),
            "null" => Json::Null,
            _ if first.starts_with('"') => Json::Text(Text::read(first)),
            _ => Json::Literal(first.into()),
        }
    }
}

impl Json {
    pub fn parse(text: &str) -> serde_json::Result<(Self, Option<Flaw>)> {
        serde_json::from_str::<&serde_json::value::RawValue>(text)?;
        let mut reader = Reader { rest: text, flaw: None };
        let first = reader.token();
        Ok((reader.value(first, 0), reader.flaw))
    }

    pub fn object<'a>(members: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Object(members.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text.as_str()) } else { None }
    }

    pub fn as_literal(&self) -> Option<&str> {
        if let Self::Literal(literal) = self { Some(literal) } else { None }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { &[] }
    }

    pub fn members(&self) -> &[(Text, Self)] {
        if let Self::Object(members) = self { members } else { &[] }
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.members().iter().find(|member| member.0.as_str() == key).map(|member| &member.1)
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Self> {
        let Self::Object(members) = self else { return None };
        members.iter_mut().find(|member| member.0.as_str() == key).map(|member| &mut member.1)
    }

    /// Leaves `null` in its place.
    pub fn take(&mut self, key: &str) -> Option<Self> {
        self.get_mut(key).map(std::mem::take)
    }

    /// A new key goes last. What is not an object stays as it is.
    pub fn set(&mut self, key: &str, value: Self) {
        if let Some(old) = self.get_mut(key) {
            *old = value;
        } else if let Self::Object(members) = self {
            members.push((key.into(), value));
        }
    }

    /// Passes every key and string through `change`.
    pub fn rewrite(&mut self, change: &impl Fn(&str) -> String) {
        match self {
            Self::Text(text) => text.rewrite(change),
            Self::Array(items) => items.iter_mut().for_each(|item| item.rewrite(change)),
            Self::Object(members) => members.iter_mut().for_each(|(key, value)| {
                key.rewrite(change);
                value.rewrite(change);
            }),
            Self::Null | Self::Literal(_) => {}
        }
    }

    /// Puts the members of every object in the order of their keys.
    pub fn sort(&mut self) {
        match self {
            Self::Array(items) => items.iter_mut().for_each(Self::sort),
            Self::Object(members) => {
                members.sort_by(|one, other| one.0.value.cmp(&other.0.value));
                members.iter_mut().for_each(|member| member.1.sort());
            }
            _ => {}
        }
    }

    /// Does RFC 8785 represent it? Not with an integer that it would round, a number beyond a
    /// double's range, or half a surrogate pair.
    pub fn has_canonical_form(&self) -> bool {
        match self {
            Self::Null => true,
            Self::Literal(literal) => canonical::parse_exact(literal).is_ok(),
            Self::Text(text) => text.is_whole(),
            Self::Array(items) => items.iter().all(Self::has_canonical_form),
            Self::Object(members) => {
                members.iter().all(|(key, value)| key.is_whole() && value.has_canonical_form())
            }
        }
    }

    /// The SHA-256, in hex, of its RFC 8785 form, or of its text if it has none. No text of the
    /// second kind is one of the first.
    pub fn hash(&self) -> String {
        let canonical = self.has_canonical_form().then(|| canonical::to_string(&self.to_value()));
        let text = canonical.and_then(Result::ok).unwrap_or_else(|| self.to_string());
        hex::encode(Sha256::digest(text))
    }

    /// The nearest value, with its keys sorted.
    pub fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Literal(literal) => literal.parse().unwrap_or_default(),
            Self::Text(text) => text.as_str().into(),
            Self::Array(items) => items.iter().map(Self::to_value).collect(),
            Self::Object(members) => {
                members.iter().map(|(key, value)| (key.as_str(), value.to_value())).collect()
            }
        }
    }
}

impl Index<&str> for Json {
    type Output = Self;

    fn index(&self, key: &str) -> &Self {
        static ABSENT: Json = Json::Null;
        self.get(key).unwrap_or(&ABSENT)
    }
}

impl From<&str> for Json {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        let text = |value: String| Text { value: value.into(), written: None };
        match value {
            Value::Null => Self::Null,
            Value::Bool(_) | Value::Number(_) => Self::Literal(value.to_string().into()),
            Value::String(value) => Self::Text(text(value)),
            Value::Array(items) => Self::Array(items.into_iter().map(Self::from).collect()),
            Value::Object(members) => Self::Object(
                members.into_iter().map(|(key, value)| (text(key), value.into())).collect(),
            ),
        }
    }
}

/// With `{:#}`, no escape hides a letter from a person.
impl fmt::Display for Json {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let comma = |at: usize| if at == 0 { "" } else { "," };
        match self {
            Self::Null => out.write_str("null"),
            Self::Literal(literal) => out.write_str(literal),
            Self::Text(text) => text.fmt(out),
            Self::Array(items) => {
                out.write_char('[')?;
                for (at, item) in items.iter().enumerate() {
                    out.write_str(comma(at))?;
                    item.fmt(out)?;
                }
                out.write_char(']')
            }
            Self::Object(members) => {
                out.write_char('{')?;
                for (at, (key, value)) in members.iter().enumerate() {
                    out.write_str(comma(at))?;
                    key.fmt(out)?;
                    out.write_char(':')?;
                    value.fmt(out)?;
                }
                out.write_char('}')
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Json {
        Json::parse(text).unwrap().0
    }

    #[test]
    fn only_white_space_goes() {
        let text =
            r#"{"z":[1.50,-0,1E400,18446744073709551617,true,null],"\u0061":"\ud83d, \"\\","":{}}"#;
        let spaced = format!(" {}\r\n", text.replace(':', " :\r").replace('[', "[\n\t"));
        assert_eq!(read(&spaced).to_string(), text);
        assert_eq!(read(text)["a"].as_str(), Some("\u{fffd}, \"\\"));
        assert_eq!(format!("{:#}", read(r#"{"\u0072m":["\u0072m"]}"#)), r#"{"rm":["rm"]}"#);
    }

    #[test]
    fn a_flaw_leaves_the_rest_readable() {
        let (twice, flaw) = Json::parse(r#"{"a":1,"id":7,"\u0061":2}"#).unwrap();
        assert_eq!((twice, flaw), (read(r#"{"a":2,"id":7}"#), Some(Flaw::Repeated("a".into()))));
        let deep = format!(r#"{{"a":{}"]"{},"id":7}}"#, "[".repeat(99_999), "]".repeat(99_999));
        let (deep, flaw) = Json::parse(&deep).unwrap();
        assert_eq!((deep["id"].as_literal(), flaw), (Some("7"), Some(Flaw::TooDeep)));
    }

    #[test]
    fn the_hash_is_canonical_wherever_that_loses_nothing() {
        let plain = read(r#"{"b":1.0,"a":"\u00e9\ufffd","c":9007199254740992}"#);
        assert_eq!(plain.hash(), hex::encode(canonical::hash(&plain.to_value()).unwrap()));
        for text in ["[9007199254740993]", "[1e400]", r#"["\ud83d"]"#, r#"{"\ude00":0}"#] {
            assert!(!read(text).has_canonical_form(), "{text}");
            assert_eq!(read(text).hash(), hex::encode(Sha256::digest(text)));
        }
    }

    #[test]
    fn a_rewrite_reaches_keys_and_escaped_strings() {
        let mut json = read(r#"{"key":["\u006bey","\u00e9"]}"#);
        json.rewrite(&|text| text.replace("key", "x"));
        assert_eq!(json.to_string(), r#"{"x":["x","\u00e9"]}"#);
    }

    #[test]
    fn half_a_character_is_replaced_and_the_rest_kept() {
        let mended =
            mend_surrogates(r#""\ud83d\ude00 \ud83d \ude00\ud83d\n \\ud83d \u00e9é\ud83d""#);
        assert_eq!(
            serde_json::from_str::<String>(&mended).unwrap(),
            "😀 \u{fffd} \u{fffd}\u{fffd}\n \\ud83d éé\u{fffd}"
        );
    }
}
