//! The regular expressions that patterns are translated to.

/// A regular expression over subjects.
pub struct Expression {
    /// Up to and including the first `**`. Patterns that share it share one loop in the automaton.
    pub head: String,
    pub body: String,
    /// Whether everything below a match matches too. Kept apart so that many such patterns can
    /// share one tail, without which their automaton would double with each.
    pub and_below: bool,
}

pub(super) fn literal(text: &str) -> String {
    text.bytes().map(|byte| format!("\\x{byte:02x}")).collect()
}

/// `*` and `?` over one name, in which `excluded` bytes do not occur.
pub(super) fn wildcards(text: &str, excluded: &str) -> String {
    let translate = |c: char| match c {
        '*' => format!("[^{excluded}]*"),
        '?' => format!("[^{excluded}]"),
        _ => literal(c.encode_utf8(&mut [0; 4])),
    };
    text.chars().map(translate).collect()
}
