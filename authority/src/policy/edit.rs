//! Adding rules and pins to the text of a policy. Its comments, order, layout and encoding stay.

use std::collections::BTreeMap;

use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstInputValue, CstObject, CstRootNode};

use super::fault::Fault;
use super::json::decode;
use super::written::{List, Policy, Written};
use crate::capability::Limits;

/// A plain rule for a list under `fs` or `net`.
pub type Addition = (List, String);

/// The bytes of a policy after `change`. `None` if they do not have the shape that it needs.
fn edit(bytes: &[u8], change: impl FnOnce(CstObject) -> Option<()>) -> Option<Vec<u8>> {
    let text = decode(bytes).ok()?;
    let (mark, text) = text.split_at(text.len() - text.trim_start_matches('\u{feff}').len());
    let root = CstRootNode::parse(text, &ParseOptions::default()).ok()?;
    change(root.object_value()?)?;
    Some(encode_like(bytes, format!("{mark}{root}")))
}

fn append(root: CstObject, additions: &[&Addition]) -> Option<()> {
    for (list, rule) in additions {
        let (section, key) = list.key().split_once('.')?;
        let section = root.object_value_or_create(section)?;
        section.array_value_or_create(key)?.append(CstInputValue::String(rule.clone()));
    }
    Some(())
}

/// A pin that stays keeps its place and its comment.
fn repin(root: CstObject, server: &str, pins: &BTreeMap<String, String>) -> Option<()> {
    let server = root.object_value("tools")?.object_value("servers")?.object_value(server)?;
    let value = |hash: &String| CstInputValue::String(hash.clone());
    let Some(object) = server.object_value("pin") else {
        let members = pins.iter().map(|(tool, hash)| (tool.clone(), value(hash)));
        server.append("pin", CstInputValue::Object(members.collect()));
        return Some(());
    };
    let mut lacking = pins.clone();
    for member in object.properties() {
        match lacking.remove(&member.name()?.decoded_value().ok()?) {
            Some(hash) => member.set_value(value(&hash)),
            None => member.remove(),
        }
    }
    lacking.iter().for_each(|(tool, hash)| drop(object.append(tool, value(hash))));
    Some(())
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
    let edited = edit(bytes, |root| append(root, &lacking)).ok_or_else(fault)?;
    // The result is read as a run would read it.
    let is_as_meant = by_list(Policy::parse(file, &edited)?.rules) == by_list(expected);
    is_as_meant.then_some(edited).ok_or_else(fault)
}

/// The policy in `bytes`, with `pins` as all the pins of `server`.
pub fn set_pins(
    file: &str,
    bytes: &[u8],
    server: &str,
    pins: &BTreeMap<String, String>,
) -> Result<Vec<u8>, Fault> {
    let fault = || Fault {
        file: file.into(),
        line: 0,
        key: format!("tools.servers.{server}"),
        cause: "its pins cannot be set here; add them by hand".into(),
    };
    let mut expected = Policy::parse(file, bytes)?;
    expected.services.servers.get_mut(server).ok_or_else(fault)?.pin = Some(pins.clone());
    let edited = edit(bytes, |root| repin(root, server, pins)).ok_or_else(fault)?;
    // The names are a server's, so the result is read as a run would read it.
    let read = Policy::parse(file, &edited)?;
    let is_as_meant =
        read.services == expected.services && by_list(read.rules) == by_list(expected.rules);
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
    fn pins_are_added_replaced_and_removed_around_comments() {
        let pinned = |text: &str, pins: &[(&str, &str)]| {
            let pins = pins.iter().map(|(tool, digit)| (tool.to_string(), digit.repeat(64)));
            String::from_utf8(set_pins("p", text.as_bytes(), "s", &pins.collect()).unwrap())
                .unwrap()
        };
        let start = "// Ours.\n{\"tools\": {\"servers\": {\"s\": {\"command\": [\"c\"]}}}}";
        let first = pinned(start, &[("a", "1"), ("\"\\\n", "2"), ("z", "3")]);
        let first = first.replace("\"z\":", "/* read */ \"z\":");
        let second = pinned(&first, &[("z", "4"), ("b", "5")]);
        assert!(second.starts_with("// Ours.") && second.contains("/* read */ \"z\": \"444"));
        assert!(second.find("\"z\"") < second.find("\"b\"") && !second.contains("111"));
        assert_eq!(pinned(&second, &[("z", "4"), ("b", "5")]), second);
        assert!(set_pins("p", start.as_bytes(), "other", &BTreeMap::new()).is_err());
    }

    #[test]
    fn missing_lists_are_made_and_a_bad_policy_or_rule_is_refused() {
        assert_eq!(Policy::parse("p", &edited(b"{}")).unwrap().rules.len(), 2);
        assert!(add_rules("p", br#"{"fs": []}"#, &[]).is_err());
        assert!(add_rules("p", b"{}", &[(List::Read, "relative".into())]).is_err());
    }
}
