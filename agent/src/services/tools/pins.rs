//! Pinned tool definitions.

use beadle_authority::operation::{Reason, Refusal};

use super::json::Json;

/// Pages of `tools/list` that are read in search of a tool.
pub const MAX_PAGES: usize = 100;

/// Of everything that a server says about a tool, in whatever order it says it.
pub fn hash(definition: &Json) -> String {
    let mut sorted = definition.clone();
    sorted.sort();
    sorted.hash()
}

pub fn refusal(server: &str, what: &str) -> Refusal {
    Reason::Conflict.because(format!(
        "tools.servers.{server}.pin: {what}; review it with `beadle tools pin POLICY`"
    ))
}

#[test]
fn a_pin_ignores_order_and_nothing_else() {
    let of = |text: &str| hash(&Json::parse(text).unwrap().0);
    for most in ["1", "18446744073709551615"] {
        let pinned = of(&format!(r#"{{"name":"a","s":{{"max":{most},"min":0}}}}"#));
        assert_eq!(pinned, of(&format!(r#"{{"s":{{"min":0,"max":{most}}},"name":"a"}}"#)));
        assert_ne!(pinned, of(r#"{"name":"a","s":{"max":18446744073709551614,"min":0}}"#));
    }
}
