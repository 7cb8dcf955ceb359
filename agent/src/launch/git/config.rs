//! Reads git's files. Running `git config` would add a process to every start, outside the run.

use std::fs::{self, OpenOptions};
use std::io::Read;
use std::iter::Peekable;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::str::Chars;

/// A longer file counts as unreadable.
const MAX_BYTES: u64 = 1 << 20;

/// The text of a regular file. A run may have put a pipe or a device in its place.
pub fn read(path: impl AsRef<Path>) -> Option<String> {
    let about = fs::metadata(&path).ok().filter(|it| it.is_file() && it.len() <= MAX_BYTES)?;
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = OpenOptions::new().read(true).custom_flags(flags).open(path).ok()?;
    let mut bytes = Vec::new();
    file.take(about.len()).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// One setting. `section` and `name` are in lower case.
#[derive(Debug, PartialEq)]
pub struct Entry {
    pub section: String,
    /// What is in quotes after the section.
    pub subsection: String,
    pub name: String,
    pub value: String,
}

type Text<'a> = Peekable<Chars<'a>>;

fn word(text: &mut Text) -> String {
    let letters = std::iter::from_fn(|| text.next_if(|c| c.is_ascii_alphanumeric() || *c == '-'));
    letters.map(|c| c.to_ascii_lowercase()).collect()
}

fn skip_line(text: &mut Text) {
    text.find(|c| *c == '\n');
}

/// What follows a `[`.
fn section(text: &mut Text) -> Option<(String, String)> {
    let (name, mut subsection, mut is_quoted) = (word(text), String::new(), false);
    loop {
        match text.next()? {
            '\n' => return None,
            '\\' if is_quoted => subsection.extend(text.next()),
            '"' => is_quoted = !is_quoted,
            ']' if !is_quoted => return Some((name, subsection)),
            c if is_quoted => subsection.push(c),
            _ => {}
        }
    }
}

/// What follows a `=`.
fn value(text: &mut Text) -> Option<String> {
    let (mut value, mut kept, mut is_quoted) = (String::new(), 0, false);
    while let Some(c) = text.next().filter(|c| *c != '\n') {
        match c {
            '#' | ';' if !is_quoted => {
                skip_line(text);
                break;
            }
            ' ' | '\t' | '\r' if !is_quoted => {
                value.extend((!value.is_empty()).then_some(c));
                continue;
            }
            '"' => is_quoted = !is_quoted,
            '\\' => match text.next().unwrap_or('\n') {
                '\n' => {}
                'n' => value.push('\n'),
                't' => value.push('\t'),
                'b' => value.push('\x08'),
                c @ ('\\' | '"') => value.push(c),
                _ => return None,
            },
            c => value.push(c),
        }
        kept = value.len();
    }
    value.truncate(kept);
    (!is_quoted).then_some(value)
}

/// The settings that have a value, up to the first line that git would refuse.
pub fn parse(text: &str) -> Vec<Entry> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let (text, mut current, mut entries) =
        (&mut text.chars().peekable(), <(String, String)>::default(), Vec::new());
    while let Some(&c) = text.peek() {
        if c.is_ascii_alphabetic() {
            let name = word(text);
            while text.next_if(|c| matches!(c, ' ' | '\t')).is_some() {}
            if text.next_if_eq(&'=').is_some() {
                let Some(value) = value(text) else { break };
                let (section, subsection) = current.clone();
                entries.push(Entry { section, subsection, name, value });
            }
            continue;
        }
        text.next();
        match c {
            '#' | ';' => skip_line(text),
            '[' => match section(text) {
                Some(name) => current = name,
                None => break,
            },
            _ if c.is_ascii_whitespace() => {}
            _ => break,
        }
    }
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(text: &str) -> Vec<String> {
        let line = |it: Entry| format!("{}.{}={}", it.section, it.name, it.value);
        parse(text).into_iter().map(line).collect()
    }

    #[test]
    fn quotes_comments_and_continued_lines_read_as_in_git() {
        let text = "\u{feff}# [no]\r\n[Core] bare\n\thooksPath = a b  ; why\r\n\
                    [includeIf \"gitdir:x]\\\"/\"]path=\" q#\\\\\"\\\nr\n[a.b]\nc =\nd=é";
        assert_eq!(
            settings(text),
            ["core.hookspath=a b", "includeif.path= q#\\r", "a.c=", "a.d=é"]
        );
    }

    #[test]
    fn reading_stops_at_a_bad_line() {
        for bad in ["[open", "x = \"open", "x = \\q", "=", "\0"] {
            assert_eq!(settings(&format!("[a]b=1\n{bad}\n[a]c=2")), ["a.b=1"], "{bad}");
        }
    }
}
