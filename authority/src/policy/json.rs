//! Reads JSON as people save it, and keeps the line of every value for messages.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use jsonc_parser::ast::Value;
use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, parse_to_ast};

use super::fault::Fault;
use crate::operation::advise;

pub const MAX_BYTES: usize = 2 << 20;
/// The format itself needs five levels.
const MAX_NESTING: usize = 32;
/// In billionths, this is still a number that the log holds exactly.
const MAX_DOLLARS: f64 = 1_000_000.0;

pub struct Source<'a> {
    file: &'a str,
    text: Cow<'a, str>,
    line_starts: Vec<usize>,
}

pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, (usize, &'static str)> {
    // JSON starts with an ASCII character, so a zero byte gives UTF-16 away even without a mark.
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err((0, "it looks like UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            let line = |end: usize| 1 + bytes[..end].iter().filter(|&&byte| byte == b'\n').count();
            let cause =
                "it is neither UTF-8 nor UTF-16, so its letters could be misread; save it as UTF-8";
            return str::from_utf8(bytes)
                .map(Cow::from)
                .map_err(|error| (line(error.valid_up_to()), cause));
        }
    };
    let (units, rest) = bytes.as_chunks();
    let text = String::from_utf16(&Vec::from_iter(units.iter().copied().map(unit)))
        .ok()
        .filter(|_| rest.is_empty());
    text.map(Cow::from).ok_or((0, "it is broken UTF-16; save it as UTF-8"))
}

impl<'a> Source<'a> {
    pub fn new(file: &'a str, bytes: &'a [u8]) -> Result<Self, Fault> {
        let fault = |line, cause: &str| Fault {
            file: file.into(),
            line,
            key: String::new(),
            cause: cause.into(),
        };
        if bytes.len() > MAX_BYTES {
            return Err(fault(
                0,
                &format!(
                    "it is larger than {} MiB; use globs in place of long lists",
                    MAX_BYTES >> 20
                ),
            ));
        }
        let mut text = decode(bytes).map_err(|(line, cause)| fault(line, cause))?;
        // A lone carriage return must end a comment, or the comment would swallow rules.
        if text.starts_with('\u{feff}') || text.contains('\r') {
            text = text
                .trim_start_matches('\u{feff}')
                .replace("\r\n", "\n")
                .replace('\r', "\n")
                .into();
        }
        let line_starts = text.match_indices('\n').map(|(at, _)| at + 1).collect();
        Ok(Self { file, text, line_starts })
    }

    fn fault(&self, at: usize, key: &str, cause: String) -> Fault {
        Fault { file: self.file.into(), line: self.line(at), key: key.into(), cause }
    }

    fn line(&self, at: usize) -> usize {
        1 + self.line_starts.partition_point(|&start| start <= at)
    }

    /// The parser recurses, so depth is checked on its tokens first.
    fn check_nesting(&self) -> Result<(), Fault> {
        use jsonc_parser::tokens::Token::{CloseBrace, CloseBracket, OpenBrace, OpenBracket};
        let (mut scanner, mut depth) =
            (jsonc_parser::Scanner::new(&self.text, &Default::default()), 0_usize);
        while let Ok(Some(token)) = scanner.scan() {
            depth += usize::from(matches!(token, OpenBrace | OpenBracket));
            depth = depth.saturating_sub(usize::from(matches!(token, CloseBrace | CloseBracket)));
            if depth > MAX_NESTING {
                return Err(self.fault(
                    scanner.token_start(),
                    "",
                    format!("it nests deeper than {MAX_NESTING} levels"),
                ));
            }
        }
        Ok(())
    }

    /// A text that is built in has no need of the check on its depth.
    pub fn parse(&self, is_built_in: bool) -> Result<Value<'_>, Fault> {
        if !is_built_in {
            self.check_nesting()?;
        }
        let options = ParseOptions {
            allow_comments: true,
            allow_trailing_commas: true,
            allow_loose_object_property_names: false,
            allow_missing_commas: false,
            allow_single_quoted_strings: false,
            allow_hexadecimal_numbers: false,
            allow_unary_plus_numbers: false,
            allow_bare_decimal_point_numbers: false,
            allow_non_finite_numbers: false,
            allow_extended_string_escapes: false,
        };
        let parsed =
            parse_to_ast(&self.text, &CollectOptions::default(), &options).map_err(|error| {
                let at = error.range().start;
                let advice =
                    match self.text.get(at..).and_then(|rest| rest.lines().next()).unwrap_or("") {
                        "" => String::new(),
                        rest if rest.starts_with(['“', '”', '„']) => {
                            "; replace the curly quotes with straight ones".into()
                        }
                        rest if rest.starts_with("```") => "; remove the Markdown fence".into(),
                        rest => format!(", at {:?}", String::from_iter(rest.chars().take(20))),
                    };
                self.fault(at, "", format!("bad JSON: {}{advice}", error.kind()))
            })?;
        parsed
            .value
            .ok_or_else(|| self.fault(0, "", "it is empty; the smallest policy is {}".into()))
    }
}

/// A value, with its place.
#[derive(Clone)]
pub struct Node<'a> {
    pub source: &'a Source<'a>,
    pub value: &'a Value<'a>,
    pub key: String,
}

impl<'a> Node<'a> {
    pub fn fault(&self, cause: impl Into<String>) -> Fault {
        self.source.fault(self.value.start(), &self.key, cause.into())
    }

    pub fn line(&self) -> usize {
        self.source.line(self.value.start())
    }

    fn expected<T>(&self, what: &str) -> Result<T, Fault> {
        let found = match self.value {
            Value::StringLit(_) => "a string",
            Value::NumberLit(_) => "a number",
            Value::BooleanLit(_) => "a boolean",
            Value::Object(_) => "an object",
            Value::Array(_) => "a list",
            Value::NullKeyword(_) => "null",
        };
        Err(self.fault(format!("wrong type: expected {what}, found {found}")))
    }

    pub fn is_object(&self) -> bool {
        matches!(self.value, Value::Object(_))
    }

    pub fn is_list(&self) -> bool {
        matches!(self.value, Value::Array(_))
    }

    /// The members of an object, none of them twice. With `known`, only those keys.
    fn read_members(&self, known: Option<&[&str]>) -> Result<Vec<(&'a str, Self)>, Fault> {
        let Value::Object(object) = self.value else { return self.expected("an object, {…}") };
        let mut seen = BTreeSet::new();
        let member = |property: &'a jsonc_parser::ast::ObjectProp<'a>| {
            let name = property.name.as_str();
            let fault = |cause| Err(self.source.fault(property.start(), &self.key, cause));
            if let Some(known) = known.filter(|known| !known.contains(&name)) {
                return fault(format!(
                    "unknown key {name:.80?}; {}",
                    advise(name, known.iter().copied())
                ));
            }
            if !seen.insert(name) {
                return fault(format!("duplicate key {name:.80?}; merge the two"));
            }
            let key =
                if self.key.is_empty() { name.into() } else { [&self.key, ".", name].concat() };
            Ok((name, Self { source: self.source, value: &property.value, key }))
        };
        object.properties.iter().map(member).collect()
    }

    pub fn members(&self, known: &[&str]) -> Result<Vec<(&'a str, Self)>, Fault> {
        self.read_members(Some(known))
    }

    /// The members of an object whose keys can be any text.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>, Fault> {
        self.read_members(None)
    }

    /// The members of an object whose keys are names that the user chose.
    pub fn named(&self) -> Result<Vec<(&'a str, Self)>, Fault> {
        let members = self.entries()?;
        let is_name = |name: &str| {
            (1..=64).contains(&name.len())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-.".contains(&b))
        };
        match members.iter().find(|(name, _)| !is_name(name) || name.starts_with('.')) {
            Some((_, node)) => {
                Err(node.fault("a name has up to 64 letters, digits, dots, dashes and underscores"))
            }
            None => Ok(members),
        }
    }

    pub fn items(&self) -> Result<impl Iterator<Item = Self>, Fault> {
        let Value::Array(array) = self.value else { return self.expected("a list, […]") };
        Ok(array.elements.iter().map(|value| Self { value, ..self.clone() }))
    }

    pub fn text(&self) -> Result<&'a str, Fault> {
        match self.value {
            Value::StringLit(text) if text.value.contains('\0') => {
                Err(self.fault("a string cannot hold a zero byte"))
            }
            Value::StringLit(text) => Ok(&text.value),
            _ => self.expected("a string"),
        }
    }

    pub fn texts(&self) -> Result<Vec<String>, Fault> {
        self.items()?.map(|item| item.text().map(String::from)).collect()
    }

    pub fn flag(&self) -> Result<bool, Fault> {
        if let Value::BooleanLit(flag) = self.value {
            Ok(flag.value)
        } else {
            self.expected("true or false")
        }
    }

    pub fn dollars(&self) -> Result<f64, Fault> {
        let Value::NumberLit(number) = self.value else {
            return self.expected("a number of dollars, without quotes");
        };
        let value = number.value.parse().ok().filter(|value| (0.0..=MAX_DOLLARS).contains(value));
        value.ok_or_else(|| {
            self.fault(format!("{:.40} is not from 0 to {MAX_DOLLARS} dollars", number.value))
        })
    }

    /// Takes `1e6` and `5.0` too. `range` must lie within what a double holds exactly.
    pub fn whole(&self, range: RangeInclusive<u64>) -> Result<u64, Fault> {
        let Value::NumberLit(number) = self.value else {
            return self.expected("a whole number, without quotes");
        };
        let value =
            number.value.parse::<f64>().ok().filter(|value| value.fract() == 0.0 && *value >= 0.0);
        value.map(|value| value as u64).filter(|value| range.contains(value)).ok_or_else(|| {
            self.fault(format!(
                "{:.40} is not a whole number from {} to {}",
                number.value,
                range.start(),
                range.end()
            ))
        })
    }
}
