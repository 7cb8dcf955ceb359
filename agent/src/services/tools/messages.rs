//! MCP's messages, for the handshake revisions and for the stateless one of 2026-07-28.

use beadle_authority::operation::{Reason, Refusal};
use serde_json::{Value, json};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::json::Json;
use crate::decide::{MemoryQuota, MemoryShare};

pub const HANDSHAKE_REVISIONS: [&str; 4] = ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];
pub const STATELESS_REVISION: &str = "2026-07-28";
const VERSION_KEY: &str = "io.modelcontextprotocol/protocolVersion";
/// One message, such as a file's content in a result.
pub const MAX_BYTES: u64 = 32 << 20;

pub const PARSE_ERROR: i32 = -32700;
pub const INVALID_REQUEST: i32 = -32600;
pub const UNKNOWN_METHOD: i32 = -32601;
pub const INVALID_PARAMS: i32 = -32602;
pub const SERVER_FAILED: i32 = -32603;
pub const HEADER_MISMATCH: i32 = -32020;

/// How the gateway's last line starts when its server has ended.
pub const FAREWELL: &str = r#"{"jsonrpc":"2.0","method":"notifications/message","params":{"level":"error","logger":"beadle","data":"#;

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

/// Two keys that differ, but not to a reader that ignores case.
pub fn is_twin(key: &str, known: &str) -> bool {
    key != known && key.to_uppercase() == known.to_uppercase()
}

/// What an id is known by. The other side may spell it in its own way.
pub fn key_of(id: &Json) -> String {
    match id.as_literal().filter(|number| number.contains(['.', 'e', 'E'])) {
        Some(number) => number.parse::<f64>().map_or(number.into(), |number| number.to_string()),
        None => format!("{id:#}"),
    }
}

/// An answer. `kind` is `result` or `error`.
pub fn envelope(id: &Json, kind: &str, content: Json) -> Json {
    Json::object([("jsonrpc", "2.0".into()), ("id", id.clone()), (kind, content)])
}

pub fn result(id: &Json, result: Json) -> Json {
    envelope(id, "result", result)
}

pub fn error(id: &Json, code: i32, message: impl std::fmt::Display) -> Json {
    envelope(id, "error", json!({"code": code, "message": message.to_string()}).into())
}

pub fn error_code(answer: &Json) -> Option<i32> {
    answer["error"]["code"].as_literal()?.parse().ok()
}

pub fn request(id: Json, method: &str, params: Json) -> Json {
    Json::object([
        ("jsonrpc", "2.0".into()),
        ("id", id),
        ("method", method.into()),
        ("params", params),
    ])
}

/// A request or a notification, without any member that could make it pass for something else.
pub fn plain(mut message: Json) -> Json {
    let kept =
        ["id", "method", "params"].into_iter().filter_map(|key| Some((key, message.take(key)?)));
    Json::object([("jsonrpc", "2.0".into())].into_iter().chain(kept))
}

/// The parameters of Beadle's own `initialize`.
pub fn hello(capabilities: Value) -> Json {
    let client = json!({"name": "beadle", "version": env!("CARGO_PKG_VERSION")});
    json!({"protocolVersion": HANDSHAKE_REVISIONS[0], "capabilities": capabilities, "clientInfo": client}).into()
}

pub fn initialized() -> Json {
    json!({"jsonrpc": "2.0", "method": "notifications/initialized"}).into()
}

pub fn farewell(cause: &str) -> Json {
    Json::parse(&format!("{FAREWELL}{}}}}}", json!(cause))).unwrap_or_default().0
}

/// The revision that a request names for itself, if it is a stateless one.
pub fn stateless_version(request: &Json) -> Option<&str> {
    request["params"]["_meta"][VERSION_KEY].as_str()
}

/// The `_meta` of Beadle's own stateless requests.
pub fn own_context(capabilities: Value) -> Json {
    json!({VERSION_KEY: STATELESS_REVISION, "io.modelcontextprotocol/clientCapabilities": capabilities}).into()
}

/// What a stateless request says of its client, for another request in that client's name.
pub fn context_of(request: &Json) -> Option<Json> {
    let members = request["params"]["_meta"].members().iter().filter(|(key, _)| {
        key.as_str() == VERSION_KEY || key.as_str().starts_with("io.modelcontextprotocol/client")
    });
    stateless_version(request).map(|_| Json::Object(members.cloned().collect()))
}

/// The result of a tool, in the shape that `request`'s revision wants.
pub fn tool_result(request: &Json, text: String, is_error: bool) -> Json {
    let mut result = json!({"content": [{"type": "text", "text": text}], "isError": is_error});
    if stateless_version(request).is_some() {
        result["resultType"] = "complete".into();
    }
    result.into()
}

/// A refusal goes back as the tool's own error, which is what a model gets to read.
pub fn refused(request: &Json, refusal: &Refusal) -> Json {
    let advice = match refusal.reason {
        Reason::Rate => "Wait, and then call it again.",
        Reason::Budget => "No more tool calls can be made; finish with what you have.",
        Reason::Malformed => "Correct the call.",
        Reason::AuditUnavailable | Reason::Failed | Reason::NonceStore | Reason::NonceExpired => {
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
