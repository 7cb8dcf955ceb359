//! A question as `approvals --watch` shows it.

use crate::events::question::Question;
use crate::sys::text;

/// Of a value. The terminal must not wrap it, or the rest would start a line of its own.
const WIDTH: usize = 64;
/// Of the lines of one value, so that it cannot push the others off the screen.
const MOST_LINES: usize = 8;

/// Every line of a value starts with our margin, and the rest is printable ASCII.
fn field(label: &str, value: &str, columns: usize) -> Vec<String> {
    let (value, width) = (text::plain(value), columns.saturating_sub(12).clamp(8, WIDTH));
    let parts = value.as_bytes().chunks(width).map(String::from_utf8_lossy);
    let labels = [label].into_iter().chain(std::iter::repeat(""));
    let mut lines = Vec::from_iter(
        labels.zip(parts).take(MOST_LINES).map(|(label, part)| format!("  {label:7}| {part}")),
    );
    if let more @ 1.. = value.len().saturating_sub(MOST_LINES * width) {
        lines.push(format!("  and {more} more characters; `beadle approvals --json` has all"));
    }
    lines
}

/// `others` wait behind it.
pub fn lines(question: &Question, others: usize, columns: usize) -> Vec<String> {
    let Question { id, run_id, top_run_id, access, waiting, .. } = question;
    let field = |label, value: &str| field(label, value, columns);
    let within = if run_id == top_run_id { "" } else { "a sub-run of " };
    let mut lines =
        vec![String::new(), format!("Question {id}, from {within}run {}", top_run_id.short())];
    lines.extend(field("in", &question.directory));
    lines.extend(field("program", &format!("{}[{}]", access.program(), access.pid())));
    lines.extend(question.arguments.iter().flat_map(|arguments| field("with", arguments)));
    lines.extend(
        question.policy_file.iter().flat_map(|file| field("policy", &file.to_string_lossy())),
    );
    lines.extend(field("wants", &format!("{} {}", access.op(), access.target())));
    if question.lasts && access.target().split('.').any(|label| label.starts_with("xn--")) {
        lines.push("  warning: this is an international name, which can imitate another".into());
    }
    if *waiting > 1 || others > 0 {
        lines.push(format!("  requests that wait for it: {waiting}; other questions: {others}"));
    }
    lines
}

pub fn keys(question: &Question) -> &'static str {
    match (question.lasts, &question.policy_file) {
        (false, _) => "This once: [y] allow  [n] refuse.  [s] skip  [q] quit",
        (true, None) => "For this run: [y] allow  [n] refuse.  [s] skip  [q] quit",
        (true, Some(_)) => {
            "For this run: [y] allow  [n] refuse.  Save too: [a] allow  [d] deny.  [s] skip  [q] quit"
        }
    }
}

#[test]
fn a_runs_text_can_neither_start_a_line_nor_fill_the_screen() {
    let forged = format!("\x1b[2J\r\n\u{202e}p\u{430}ypal{}Question 1", " ".repeat(5000));
    let access = serde_json::json!({"op": "fs.write", "target": forged, "program": "\x1b[1A"});
    let question = Question {
        access: crate::events::row::Row::of_parts([access]),
        arguments: Some(forged),
        ..Question::default()
    };
    let shown = lines(&question, 0, 80);
    assert!(shown.len() < 24 && shown.concat().contains(r"p\u{430}ypal"), "{shown:#?}");
    for line in &shown[2..] {
        assert!(line.len() <= 80 && line.bytes().all(|byte| matches!(byte, b' '..=b'~')));
        assert!(line[9..].starts_with("| ") || line.starts_with("  and "), "{line}");
    }
}
