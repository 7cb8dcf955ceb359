//! MCP's messages, for the handshake revisions and for the stateless one of 2026-07-28.

use beadle_authority::operation::{Reason, Refusal};
use serde_json::{Value, json};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::decide::{MemoryQuota, MemoryShare};

pub const HANDSHAKE_REVISIONS: [&str; 4] = ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];
pub const STATELESS_REVISION: &str = "2026-07-28";
pub const VERSION_KEY: &str = "io.modelcontextprotocol/protocolVersion";
/// One message, such as a file's content in a result.
const MAX_BYTES: u64 = 32 << 20;

pub const PARSE_ERROR: i32 = -32700;
pub const INVALID_REQUEST: i32 = -32600;
pub const UNKNOWN_METHOD: i32 = -32601;
pub const INVALID_PARAMS: i32 = -32602;
pub const SERVER_FAILED: i32 = -32603;

const EITHER_WAY: &str = "ping tasks/get tasks/result tasks/list tasks/cancel tasks/update notifications/cancelled notifications/progress \
    notifications/tasks/status";
const FROM_CLIENT: &str = "initialize server/discover tools/list tools/call resources/list resources/read resources/templates/list \
    resources/subscribe resources/unsubscribe subscriptions/listen prompts/list prompts/get completion/complete logging/setLevel \
    notifications/initialized notifications/roots/list_changed";
const FROM_SERVER: &str = "roots/list sampling/createMessage elicitation/create notifications/message notifications/resources/updated \
    notifications/resources/list_changed notifications/tools/list_changed notifications/prompts/list_changed \
    notifications/elicitation/complete notifications/subscriptions/acknowledged notifications/tasks";

/// Is this a method of the specification, sent as it should be: a request with an id, a
/// notification without?
pub fn is_known(method: &str, has_id: bool, from_client: bool) -> bool {
    let mut known =
        EITHER_WAY.split(' ').chain(if from_client { FROM_CLIENT } else { FROM_SERVER }.split(' '));
    known.any(|name| name == method) && method.starts_with("notifications/") != has_id
}

/// These stay open for as long as something else takes.
pub fn may_wait(method: &str) -> bool {
    matches!(method, "subscriptions/listen" | "tasks/result")
}

pub fn result(id: &Value, result: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "result": result})
}

pub fn error(id: &Value, code: i32, message: impl std::fmt::Display) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message.to_string()}})
}

pub fn is_stateless(request: &Value) -> bool {
    request["params"]["_meta"][VERSION_KEY].is_string()
}

/// The result of a tool, in the shape that `request`'s revision wants.
pub fn tool_result(request: &Value, text: String, is_error: bool) -> Value {
    let mut result = json!({"content": [{"type": "text", "text": text}], "isError": is_error});
    if is_stateless(request) {
        result["resultType"] = "complete".into();
    }
    result
}

/// A refusal goes back as the tool's own error, which is what a model gets to read.
pub fn refused(request: &Value, refusal: &Refusal) -> Value {
    use beadle_authority::operation::Reason;
    let advice = match refusal.reason {
        Reason::Rate => "Wait, and then call it again.",
        Reason::Budget => "No more tool calls can be made; finish with what you have.",
        Reason::Malformed => "Correct the call.",
        Reason::AuditUnavailable | Reason::NonceStore | Reason::NonceExpired => {
            "Calling it again later may work."
        }
        _ => "Calling it again will not help; do without it, or ask the user to allow it.",
    };
    let tool = request["params"]["name"].as_str().unwrap_or_default();
    result(
        &request["id"],
        tool_result(
            request,
            format!("Beadle refused the tool {tool:.256}: {refusal}. {advice}"),
            true,
        ),
    )
}

/// The next line that is not blank, with the room to parse it. `None` at the end of the stream.
pub async fn next_line(
    stream: &mut (impl AsyncBufRead + Unpin),
    quota: &MemoryQuota,
) -> Option<Result<(String, MemoryShare), Refusal>> {
    let (mut line, mut share) = (Vec::new(), quota.share());
    loop {
        let count = stream.take(64 << 10).read_until(b'\n', &mut line).await.ok()?;
        if line.len() as u64 >= MAX_BYTES {
            return Some(Err(Reason::Limit.because("a message is longer than 32 MiB")));
        } else if let Err(refusal) = share.grow(count) {
            return Some(Err(refusal));
        } else if count > 0 && !line.ends_with(b"\n") {
            continue;
        } else if !line.trim_ascii().is_empty() {
            return Some(
                share
                    .grow_to_parse(&line)
                    .map(|()| (String::from_utf8_lossy(&line).into_owned(), share)),
            );
        } else if count == 0 {
            return None;
        }
        (line, share) = (Vec::new(), quota.share());
    }
}

/// Replaces each escape of half a character. JavaScript prints one for a string that was cut within
/// an emoji.
pub fn mend_surrogates(mut json: &str) -> String {
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let mut mended = String::new();
    while let Some(at) = json.find('\\') {
        let (before, rest) = json.split_at(at);
        let (length, is_half) = match (unit(rest), rest.get(6..).and_then(unit)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => (12, false),
            (Some(0xd800..=0xdfff), _) => (6, true),
            _ => (1 + usize::from(rest.starts_with("\\\\")), false),
        };
        mended.extend([before, if is_half { "\\ufffd" } else { &rest[..length] }]);
        json = &rest[length..];
    }
    mended + json
}

#[test]
fn half_a_character_is_replaced_and_the_rest_kept() {
    let mended = mend_surrogates(r#""\ud83d\ude00 \ud83d \ude00\ud83d\n \\ud83d \u00e9é\ud83d""#);
    assert_eq!(
        serde_json::from_str::<String>(&mended).unwrap(),
        "😀 \u{fffd} \u{fffd}\u{fffd}\n \\ud83d éé\u{fffd}"
    );
}
