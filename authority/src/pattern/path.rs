//! Path globs.

use globset::GlobBuilder;

use super::expression::Expression;

/// Alternatives that the braces of one pattern may spell.
const MAX_ALTERNATIVES: usize = 256;

fn is_special(byte: u8) -> bool {
    matches!(byte, b'*' | b'?' | b'[' | b']' | b'{' | b'}' | b'\\')
}

/// Most globs have none but at their end.
fn first_special(text: &str) -> Option<usize> {
    text.bytes().position(is_special)
}

/// A glob that matches exactly `text`.
pub fn escape(text: &str) -> String {
    if first_special(text).is_none() {
        return text.into();
    }
    let mut glob = String::new();
    for c in text.chars() {
        glob.extend(u8::try_from(c).is_ok_and(is_special).then_some('\\'));
        glob.push(c);
    }
    glob
}

/// The text that `glob` matches, if it has no wildcard.
pub fn as_literal(glob: &str) -> Option<String> {
    let (mut text, mut chars) = (String::with_capacity(glob.len()), glob.chars());
    while let Some(c) = chars.next() {
        match c {
            '\\' => text.push(chars.next()?),
            '*' | '?' | '[' | '{' => return None,
            _ => text.push(c),
        }
    }
    Some(text)
}

/// Splits a glob into its fixed directories, as text, and the rest, which is empty or starts with
/// `/`.
pub fn split_fixed(glob: &str) -> (String, &str) {
    let plain = first_special(glob).map_or(glob.len(), |at| glob[..at].rfind('/').unwrap_or(0));
    let (fixed, mut rest) = glob.split_at(if glob.starts_with('/') { plain } else { 0 });
    let mut fixed = fixed.to_owned();
    while let Some(tail) = rest.strip_prefix('/') {
        let end = tail.find('/').unwrap_or(tail.len());
        let Some(name) = as_literal(&tail[..end]) else { break };
        fixed.extend(["/", &name]);
        rest = &tail[end..];
    }
    (fixed, rest)
}

/// The characters that are neither escaped nor inside `[…]`, with their places.
fn syntax(glob: &str) -> impl Iterator<Item = (usize, char)> {
    syntax_from(glob, 0)
}

/// The same, past the first `skipped` bytes, of which none is special.
fn syntax_from(glob: &str, skipped: usize) -> impl Iterator<Item = (usize, char)> {
    let (mut escaped, mut class_from) = (false, None);
    let chars = glob[skipped..].char_indices().map(move |(at, c)| (skipped + at, c));
    chars.filter(move |&(at, c)| {
        if let Some(from) = class_from {
            // A `]` right after `[` or `[!` is a member.
            if c == ']' && !matches!(&glob[from..at], "[" | "[!" | "[^") {
                class_from = None;
            }
            return false;
        }
        let plain = !escaped && c != '\\';
        escaped = !escaped && c == '\\';
        class_from = (plain && c == '[').then_some(at);
        plain
    })
}

fn has_braces(glob: &str) -> bool {
    glob.contains('{') || glob.contains('}')
}

/// Spells out `{a,b}`, so that each alternative has a fixed prefix and an end of its own.
pub fn alternatives(glob: &str) -> Result<Vec<String>, String> {
    if !has_braces(glob) {
        return Ok(vec![glob.into()]);
    }
    // All alternatives start with these bytes.
    let plain = first_special(glob).unwrap_or(0);
    let (mut done, mut waiting) = (Vec::new(), vec![glob.to_owned()]);
    while let Some(glob) = waiting.pop() {
        let (mut depth, mut cuts) = (0, Vec::new());
        for (at, c) in
            syntax_from(&glob, first_special(&glob[plain..]).map_or(glob.len(), |at| plain + at))
        {
            depth += i32::from(c == '{');
            if depth == 1 && matches!(c, '{' | ',' | '}') {
                cuts.push(at);
            }
            depth -= i32::from(c == '}');
            if c == '}' && depth <= 0 {
                break;
            }
        }
        match (cuts.first(), cuts.last(), depth) {
            (None, _, 0) => done.push(glob),
            (Some(&open), Some(&close), 0)
                if cuts.len() == 2 && glob[open..close].contains("..") =>
            {
                return Err("braces hold no ranges; list each, as in {1,2,3}, or use [1-3]".into());
            }
            (Some(&open), Some(&close), 0) => waiting.extend(cuts.windows(2).rev().map(|cut| {
                [&glob[..open], &glob[cut[0] + 1..cut[1]], &glob[close + 1..]].concat()
            })),
            _ => {
                return Err(
                    "its braces do not match; write \\\\{ or \\\\} for a literal one".into()
                );
            }
        }
        if done.len() + waiting.len() > MAX_ALTERNATIVES {
            return Err(format!(
                "its braces spell more than {MAX_ALTERNATIVES} alternatives; split the rule"
            ));
        }
    }
    Ok(done)
}

/// The text of a glob with no wildcard but a final `/**`, and whether it has that.
pub fn as_plain(glob: &str) -> Option<(String, bool)> {
    let head = glob.strip_suffix("/**").unwrap_or(glob);
    as_literal(head).filter(|_| !head.contains(['}', '\\'])).map(|text| (text, head != glob))
}

/// Whether [`expression`] would succeed. Most globs need no compiling for that.
pub fn check(glob: &str) -> Result<(), String> {
    let is_simple = glob.starts_with('/')
        && first_special(glob).is_none_or(|at| {
            let rest = &glob[glob[..at].rfind('/').unwrap_or(0)..];
            !rest.contains(['[', '{', '}', '\\'])
                && rest.split('/').all(|name| name == "**" || !name.contains("**"))
        });
    if is_simple { Ok(()) } else { expression(glob).map(drop) }
}

/// Takes one of [`alternatives`].
pub fn expression(glob: &str) -> Result<Expression, String> {
    if syntax(glob).any(|(_, c)| c == '{') {
        return Err("its braces must be spelled out".into());
    }
    // globset would quietly read such a `**` as `*`, and a deny would then miss what lies deeper.
    let stars: Vec<usize> = syntax(glob).filter(|(_, c)| *c == '*').map(|(at, _)| at).collect();
    for at in stars.windows(2).filter(|pair| pair[0] + 1 == pair[1]).map(|pair| pair[0]) {
        let (before, after) = (&glob[..at], &glob[at + 2..]);
        if !before.ends_with('/') {
            return Err(format!(
                "\"**\" must be a whole component; did you mean \"{before}*/**{after}\"?"
            ));
        } else if !after.is_empty() && !after.starts_with('/') {
            return Err(format!(
                "\"**\" must be a whole component; did you mean \"{before}**/*{}\"?",
                after.trim_start_matches('*')
            ));
        }
    }
    if glob.chars().filter(|c| !c.is_ascii()).count()
        != syntax(glob).filter(|(_, c)| !c.is_ascii()).count()
    {
        return Err("[…] and \\ work on ASCII only; write {é,è} instead".into());
    }
    let mut head = glob;
    while let Some(shorter) = head.strip_suffix("/**") {
        head = shorter;
    }
    let compiled = GlobBuilder::new(head).literal_separator(true).backslash_escape(true).build();
    let compiled = compiled.map_err(|error| format!("bad glob: {}", error.kind()))?;
    let body = compiled.regex().trim_start_matches("(?-u)^");
    // A negated class must not match the separator either.
    let body = body.strip_suffix('$').unwrap_or(body).replace("[^", "[^/").replace("[^//]", "[^/]");
    const ANY_DEPTH: &str = "(?:/|/.*/)";
    let (shared, body) = body.split_at(body.find(ANY_DEPTH).map_or(0, |at| at + ANY_DEPTH.len()));
    Ok(Expression { head: shared.into(), body: body.into(), and_below: head != glob })
}

/// The directories above what `glob` matches, as globs, where it names them. A symbolic link at one
/// of these could make other content appear under a protected name.
pub fn named_ancestors(glob: &str) -> impl Iterator<Item = &str> {
    let cuts = syntax(glob).filter(|&(at, c)| c == '/' && at > 0);
    cuts.map(|(at, _)| &glob[..at]).filter(|prefix| !prefix.ends_with("/**"))
}
