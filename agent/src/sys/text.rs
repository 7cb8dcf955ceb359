//! Text from a run stays text.

use std::borrow::Cow;

/// Control characters, and marks that reorder or hide text.
fn acts(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

fn escaped(text: &str, escape: fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(acts) {
        return text.into();
    }
    text.chars().map(|c| if acts(c) { escape(c) } else { c.into() }).collect::<String>().into()
}

/// Escapes what a terminal would act on.
pub fn safe(text: &str) -> Cow<'_, str> {
    escaped(text, |c| c.escape_default().to_string())
}

/// Printable ASCII alone, for a prompt, where a letter must not pass for another.
pub fn plain(text: &str) -> String {
    let shown = |c: char| match c {
        '"' | '\'' => c.to_string(),
        _ => c.escape_default().to_string(),
    };
    text.chars().map(shown).collect()
}

/// Like [`safe`], for one line of JSON, whose meaning stays.
pub fn safe_json(line: &str) -> Cow<'_, str> {
    escaped(line, |c| format!("\\u{:04x}", u32::from(c)))
}

/// [`safe`], for a message of ours that has lines.
pub fn safe_lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(safe)).join("\n")
}

/// Bytes as text: invalid UTF-8 shows as `\xNN`. The second value is their hex, only then.
pub fn of_bytes(bytes: &[u8]) -> (String, Option<String>) {
    match str::from_utf8(bytes) {
        Ok(text) => (text.into(), None),
        Err(_) => {
            let chunks = bytes
                .utf8_chunks()
                .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()));
            (chunks.collect(), Some(hex::encode(bytes)))
        }
    }
}
