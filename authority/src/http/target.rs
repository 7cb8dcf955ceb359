//! A request's path and query as a server will read them, and the patterns that match paths.
//!
//! Servers differ in what they decode and tidy. So a target that could be read in two ways is
//! refused, and the others are passed on as they came.

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::pattern::matches_name;

/// For a path and its query together.
pub const MAX_BYTES: usize = 16 << 10;
const MAX_SEGMENTS: usize = 64;

/// Encoded, these are part of a name to one server and end it for another. No wildcard matches them.
const SEPARATORS: [char; 3] = ['/', '?', '#'];
/// Stands for a real `*` in decoded text, where `*` is the wildcard. No path has a control character.
const STAR: &str = "\u{1}";

fn is_escape(after_percent: &str) -> bool {
    after_percent.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit))
}

fn decode(raw: &str) -> Result<String, &'static str> {
    if !raw.split('%').skip(1).all(is_escape) {
        return Err("a % that starts no escape");
    }
    if raw.contains("%2e") || raw.contains("%2E") {
        return Err("an encoded dot");
    }
    let text = percent_decode_str(raw).decode_utf8().map_err(|_| "bytes that are not UTF-8")?;
    let folds_to_syntax = |c: char| !c.is_ascii() && c.nfkc().any(|c| "/\\%;?#".contains(c));
    match text {
        _ if text.split('%').skip(1).any(is_escape) => Err("an escape that is encoded twice"),
        _ if text.contains(char::is_control) => Err("a control character"),
        _ if text.contains('\\') => Err("a backslash"),
        _ if text.contains(';') => Err("a ; parameter"),
        _ if text.contains(folds_to_syntax) => Err("a character that looks like a separator"),
        _ => Ok(text.replace('*', STAR)),
    }
}

/// The decoded names between the slashes. A `*` that is not encoded stays a wildcard.
fn segments(path: &str) -> Result<Vec<String>, &'static str> {
    let path = path.strip_prefix('/').ok_or("no / at its start")?;
    let mut segments = Vec::new();
    for raw in path.split('/') {
        if segments.last().is_some_and(String::is_empty) {
            return Err("a doubled slash");
        }
        let text = raw.split('*').map(decode).collect::<Result<Vec<_>, _>>()?.join("*");
        // Some servers drop the dots and spaces at a name's end.
        let is_dots = |name: &str| name.nfkc().all(|c| matches!(c, '.' | ' '));
        if text.split(SEPARATORS).any(|name| !name.is_empty() && is_dots(name)) {
            return Err("a dot segment");
        }
        if text.contains('/') && text.split('/').any(str::is_empty) {
            return Err("a doubled slash");
        }
        // npm asks for `@scope%2fname`, which registries take for `@scope/name`.
        match text.split_once('/').filter(|_| text.starts_with('@')) {
            Some((scope, name)) => segments.extend([scope.into(), name.into()]),
            None => segments.push(text),
        }
        if segments.len() > MAX_SEGMENTS {
            return Err("more than 64 segments");
        }
    }
    Ok(segments)
}

/// A rule's path: `*` is any part of one segment, and `**` any number of whole ones.
pub struct PathPattern(Vec<String>);

impl PathPattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.contains(['?', '#']) {
            return Err("a path has no ? or #; to match the query, use \"query\"".into());
        }
        if text.split('/').any(|segment| segment.contains("**") && segment != "**") {
            return Err("** must be a whole segment, as in /a/**".into());
        }
        segments(text).map(Self).map_err(|what| format!("it has {what}; write it like /a/*/b/**"))
    }

    pub fn matches(&self, target: &Target) -> bool {
        // Then it does not matter where a server ends a segment.
        if self.0 == ["**"] {
            return true;
        }
        let fits = |pattern: &str, name: &str, separators: &str| {
            pattern.chars().filter(|c| SEPARATORS.contains(c)).eq(separators.chars())
                && pattern.is_empty() == name.is_empty()
                && matches_name(pattern, name)
        };
        // For each count of the target's segments: does the pattern so far match just those?
        let mut reached = vec![false; target.segments.len() + 1];
        reached[0] = true;
        for pattern in &self.0 {
            let mut next = vec![pattern == "**" && reached[0]];
            for (at, (name, separators)) in target.segments.iter().enumerate() {
                next.push(match pattern.as_str() {
                    "**" => reached[at + 1] || next[at] && separators.is_empty(),
                    _ => reached[at] && fits(pattern, name, separators),
                });
            }
            reached = next;
        }
        reached[target.segments.len()]
    }
}

/// What frameworks keep of a key: they may ignore its case, its punctuation and an index.
fn folded(key: &str) -> String {
    let name = key.trim_start_matches('[').split(['[', ']', '\0']).next().unwrap_or_default();
    name.nfkc().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn decode_form(raw: &str) -> String {
    percent_decode_str(&raw.replace('+', " ")).decode_utf8_lossy().into_owned()
}

struct Parameter {
    key: String,
    folded: String,
    value: String,
    /// Some servers end a parameter at a `;`, and others do not.
    touches_semicolon: bool,
}

fn parameters(query: &str) -> impl Iterator<Item = Parameter> {
    query.split('&').flat_map(|whole| {
        let touches_semicolon = whole.contains(';');
        whole.split(';').filter(|pair| !pair.is_empty()).map(move |pair| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let key = decode_form(key);
            Parameter { folded: folded(&key), key, value: decode_form(value), touches_semicolon }
        })
    })
}

pub struct Target {
    /// Each with the separators in it.
    segments: Vec<(String, String)>,
    parameters: Vec<Parameter>,
}

impl Target {
    /// The error says what makes it unclear.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err("its path and query are longer than 16 KiB".into());
        }
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let segments =
            segments(&path.replace('*', "%2a")).map_err(|what| format!("its path has {what}"))?;
        let parameters = Vec::from_iter(parameters(query));
        let overrides = |one: &Parameter| {
            one.folded == "method" && one.key.contains(['_', '.', ' '])
                || ["xhttpmethodoverride", "xhttpmethod", "httpmethod"].contains(&&*one.folded)
        };
        if parameters.iter().any(overrides) {
            return Err("its query names another method".into());
        }
        let with_separators = |name: String| {
            let separators = name.matches(SEPARATORS).collect();
            (name, separators)
        };
        Ok(Self { segments: segments.into_iter().map(with_separators).collect(), parameters })
    }

    /// The value of `key` in the query. An error if servers could find different ones.
    pub fn value_of(&self, key: &str) -> Result<Option<&str>, String> {
        let name = folded(key);
        let mut alike = self.parameters.iter().filter(|one| one.folded == name);
        match (alike.next(), alike.next()) {
            (None, _) => Ok(None),
            (Some(one), None) if one.key == key && !one.touches_semicolon => Ok(Some(&one.value)),
            _ => Err(format!("its query has {key:?} twice, in another spelling or beside a ;")),
        }
    }
}

/// The pattern that matches this path alone.
pub fn escape(path: &str) -> String {
    let spell =
        |c: char| if "*{}$".contains(c) { format!("%{:02x}", u32::from(c)) } else { c.into() };
    path.chars().map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_the_decoded_path() {
        for (pattern, path, expected) in [
            ("/**", "/", true),
            ("/a/**", "/a", true),
            ("/a/**", "/a/b/c/?x=/", true),
            ("/a/**", "/ab", false),
            ("/a", "/a/", false),
            ("/a", "/A", false),
            ("/a/*", "/a/", false),
            ("/a/*", "/a/b/c", false),
            ("/a/**/z/*.gz", "/a/z/b/z/c.gz", true),
            ("/é a", "/%C3%a9%20%61", true),
            ("/%2a", "/*", true),
            ("/%2a", "/x", false),
            ("/@scope/*", "/@scope%2fname", true),
            ("/@scope%2Fname", "/%40scope/name", true),
            ("/@scope/**", "/@scope%2fname%2fmore", false),
            ("/a/**", "/a/b%2fc", false),
            ("/**", "/a%2fb", true),
            ("/*", "/a%2fb", false),
            ("/**/*.json", "/admin%3f/x.json", false),
            ("/projects/group%2f*/**", "/projects/group%2Fone/issues", true),
            ("/projects/group%2f*/**", "/projects/group/one/issues", false),
        ] {
            let found = PathPattern::parse(pattern).unwrap().matches(&Target::parse(path).unwrap());
            assert_eq!(found, expected, "{pattern} on {path}");
        }
    }

    #[test]
    fn a_target_with_two_readings_is_refused() {
        let (long, deep) = (format!("/?{}", "a".repeat(MAX_BYTES)), "/a".repeat(65));
        let cases = "* a /a/../b /a/./b /a/.. /a/%2e%2E/b /a/..%2fb /@a%2f.. /a/..%20/b /a/..%3f //a \
            /a//b /a/%2fb /a%2f/b /a\\b /a%5cb /a;x/b /a/..%3b/b /a%252fb /a% /a%u002e /a%00 /a%0a \
            /%c0%ae /%ef%bc%8e%ef%bc%8e /a%ef%bc%8fb /a?_method=PUT /a?b;%5Fmethod=PUT";
        for text in cases.split(' ').chain([&*long, &*deep]) {
            assert!(Target::parse(text).is_err(), "{text:.40}");
        }
        for text in ["/.well-known/a...b", "/100%25", "/a?method=get&a=1&a=2;%", "/a%e2%80%a6"] {
            assert!(Target::parse(text).is_ok(), "{text}");
        }
    }

    #[test]
    fn a_key_has_one_value_or_none() {
        let value = |query: &str| {
            let target = Target::parse(&format!("/?{query}")).unwrap();
            target.value_of("key").map(|value| value.map(String::from)).ok()
        };
        assert_eq!(value("a=1&a=2;b&%6bey=x+%79"), Some(Some("x y".into())));
        assert_eq!(value("keys=1"), Some(None));
        for query in ["key=1&key=1", "key=1&KEY=2", "key=1&key[]=2", "+key=1", "a=;key=1", "key=1;"]
        {
            assert_eq!(value(query), None, "{query}");
        }
    }
}
