//! Reads git's settings. Running `git config` would add a process to every start, outside the run.

use std::iter::Peekable;
use std::str::Chars;

/// A longer file counts as unreadable.
pub const MAX_BYTES: u64 = 1 << 20;

/// One setting. `section` and `name` are in lower case. With no `=`, the value is `true`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Entry {
    pub section: String,
    pub subsection: Option<String>,
    pub name: String,
    pub value: String,
}

impl Entry {
    /// As `git config` names it.
    pub fn key(&self) -> String {
        let middle = self.subsection.as_ref().map_or(String::new(), |one| format!("{one}."));
        format!("{}.{middle}{}", self.section, self.name)
    }
}

type Text<'a> = Peekable<Chars<'a>>;

fn word(text: &mut Text) -> String {
    let letters = std::iter::from_fn(|| text.next_if(|c| c.is_ascii_alphanumeric() || *c == '-'));
    letters.map(|c| c.to_ascii_lowercase()).collect()
}

fn skip_line(text: &mut Text) {
    text.find(|c| *c == '\n');
}

/// What follows a `[`: the section and the subsection.
fn section(text: &mut Text) -> Option<(String, Option<String>)> {
    let (name, mut old_form) = (word(text), Vec::new());
    while text.next_if_eq(&'.').is_some() {
        old_form.push(word(text));
    }
    if text.next_if_eq(&']').is_some() {
        return Some((name, (!old_form.is_empty()).then(|| old_form.join("."))));
    }
    text.next_if(|c| matches!(c, ' ' | '\t'))?;
    while text.next_if(|c| matches!(c, ' ' | '\t')).is_some() {}
    text.next_if_eq(&'"')?;
    let mut quoted = String::new();
    loop {
        match text.next().filter(|c| *c != '\n')? {
            '\\' => quoted.push(text.next().filter(|c| *c != '\n')?),
            '"' => break,
            c => quoted.push(c),
        }
    }
    old_form.push(quoted);
    text.next_if_eq(&']').map(|_| (name, Some(old_form.join("."))))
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

/// `None` at the first line that git would refuse.
fn read(text: &str, entries: &mut Vec<Entry>) -> Option<()> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let (text, mut current) = (&mut text.chars().peekable(), (String::new(), None));
    while let Some(&c) = text.peek() {
        if c.is_ascii_alphabetic() {
            let name = word(text);
            while text.next_if(|c| matches!(c, ' ' | '\t')).is_some() {}
            let value = match text.next() {
                None | Some('\n') => "true".into(),
                Some('=') => value(text)?,
                Some(_) => return None,
            };
            let (section, subsection) = current.clone();
            entries.push(Entry { section, subsection, name, value });
            continue;
        }
        text.next();
        match c {
            '#' | ';' => skip_line(text),
            '[' => current = section(text)?,
            ' ' | '\t' | '\n' | '\r' => {}
            _ => return None,
        }
    }
    Some(())
}

/// The settings up to the first line that git would refuse.
pub fn parse(text: &str) -> Vec<Entry> {
    let mut entries = Vec::new();
    read(text, &mut entries);
    entries
}

/// `None` unless git would read all of it.
pub fn parse_whole(text: &str) -> Option<Vec<Entry>> {
    let mut entries = Vec::new();
    read(text, &mut entries).map(|()| entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(text: &str) -> Vec<String> {
        let line = |it: Entry| format!("{}={}", it.key(), it.value);
        parse(text).into_iter().map(line).collect()
    }

    #[test]
    fn quotes_comments_and_continued_lines_read_as_in_git() {
        let text = "\u{feff}# [no]\r\n[Core] bare\n\thooksPath = a b  ; why\r\n\
                    [includeIf \"gitdir:x]\\\"/\"]path=\" q#\\\\\"\\\nr\n[a.b]\nc =\nd=é";
        assert_eq!(
            settings(text),
            [
                "core.bare=true",
                "core.hookspath=a b",
                "includeif.gitdir:x]\"/.path= q#\\r",
                "a.b.c=",
                "a.b.d=é"
            ]
        );
    }

    #[test]
    fn reading_stops_at_a_bad_line() {
        for bad in ["[open", "x = \"open", "x = \\q", "=", "\0"] {
            assert_eq!(settings(&format!("[a]b=1\n{bad}\n[a]c=2")), ["a.b=1"], "{bad}");
        }
    }
}
