//! Adding rules to the text of a policy. Its comments, order, layout and encoding stay.

use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstInputValue, CstRootNode};

use super::fault::Fault;
use super::json::decode;
use super::written::{List, Policy, Written};
use crate::capability::Limits;

/// A plain rule for a list under `fs` or `net`.
pub type Addition = (List, String);

fn append(text: &str, additions: &[&Addition]) -> Option<String> {
    let (mark, text) = text.split_at(text.len() - text.trim_start_matches('\u{feff}').len());
    let root = CstRootNode::parse(text, &ParseOptions::default()).ok()?;
    for (list, rule) in additions {
        let (section, key) = list.key().split_once('.')?;
        let section = root.object_value()?.object_value_or_create(section)?;
        section.array_value_or_create(key)?.append(CstInputValue::String(rule.clone()));
    }
    Some(format!("{mark}{root}"))
}

fn encode_like(original: &[u8], text: String) -> Vec<u8> {
    match original {
        [0xff, 0xfe, ..] | [_, 0, ..] => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [0xfe, 0xff, ..] | [0, _, ..] => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.into_bytes(),
    }
}

/// Each list's rules in their order, with no line numbers.
fn by_list(mut rules: Vec<Written>) -> Vec<Written> {
    rules.iter_mut().for_each(|rule| rule.line = 0);
    rules.sort_by_key(|rule| rule.list.key());
    rules
}

/// The policy in `bytes`, with each addition that it lacks at the end of its list.
pub fn add_rules(file: &str, bytes: &[u8], additions: &[Addition]) -> Result<Vec<u8>, Fault> {
    let (mut expected, mut lacking) = (Policy::parse(file, bytes)?.rules, Vec::new());
    for addition @ (list, text) in additions {
        let rule = Written {
            list: *list,
            text: text.clone(),
            limits: Limits::default(),
            source: 0,
            line: 0,
        };
        let is_it = |old: &Written| (old.list, &old.text, old.limits) == (*list, text, rule.limits);
        if !expected.iter().any(is_it) {
            expected.push(rule);
            lacking.push(addition);
        }
    }
    let fault = || Fault {
        file: file.into(),
        line: 0,
        key: String::new(),
        cause: "rules cannot be added to it without changing others; add them by hand".into(),
    };
    let text = decode(bytes).ok().and_then(|text| append(&text, &lacking)).ok_or_else(fault)?;
    let edited = encode_like(bytes, text);
    // The result is read as a run would read it.
    let is_as_meant = by_list(Policy::parse(file, &edited)?.rules) == by_list(expected);
    is_as_meant.then_some(edited).ok_or_else(fault)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(bytes: &[u8]) -> Vec<u8> {
        let additions = [(List::Read, "/a\\[1\\]"), (List::Connect, "dns:a.test:443")];
        add_rules("p", bytes, &additions.map(|(list, rule)| (list, rule.into()))).unwrap()
    }

    const BEFORE: &str = r#"// Ours.
{
    "net": {"connect": ["dns:z.test:443"]}, /* first */
    "fs": {
        "read": [
            "/z" // why
        ]
    }
}
"#;

    #[test]
    fn comments_order_and_layout_stay_and_nothing_is_added_twice() {
        let after = BEFORE
            .replace(r#"z.test:443""#, r#"z.test:443", "dns:a.test:443""#)
            .replace(r#""/z" // why"#, "\"/z\", // why\n            \"/a\\\\[1\\\\]\"");
        assert_eq!(String::from_utf8(edited(BEFORE.as_bytes())).unwrap(), after);
        assert_eq!(edited(after.as_bytes()), after.as_bytes());
    }

    #[test]
    fn marks_line_ends_and_encodings_stay() {
        let after = String::from_utf8(edited(BEFORE.as_bytes())).unwrap();
        let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert_eq!(edited(windows(BEFORE).as_bytes()), windows(&after).as_bytes());
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let wide = |text: &str| Vec::from_iter(windows(text).encode_utf16().flat_map(unit));
            assert_eq!(edited(&wide(BEFORE)), wide(&after));
        }
    }

    #[test]
    fn missing_lists_are_made_and_a_bad_policy_or_rule_is_refused() {
        assert_eq!(Policy::parse("p", &edited(b"{}")).unwrap().rules.len(), 2);
        assert!(add_rules("p", br#"{"fs": []}"#, &[]).is_err());
        assert!(add_rules("p", b"{}", &[(List::Read, "relative".into())]).is_err());
    }
}
