//! Stand-ins for Anthropic, OpenAI and Google under their own names, with their logins' servers.
//!
//! Every made-up credential starts with `real-`. The model calls three tools in turn, where the
//! request offers them, and then says `hello`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Mutex, Once};
use std::time::UNIX_EPOCH;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use super::hosts;

const COMMAND: &str = "echo worked > result; env > seen; cat /etc/shadow";

#[derive(Debug)]
pub struct Seen {
    /// The host and the target.
    pub url: String,
    /// With the names in lower case.
    pub headers: Vec<String>,
    pub body: String,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn credential(&self) -> &str {
        let found = ["x-api-key", "x-goog-api-key", "authorization"].map(|name| self.header(name));
        found.into_iter().flatten().next().unwrap_or_default()
    }

    pub fn calls_a_model(&self) -> bool {
        ["/messages", "/responses", "enerateContent"].iter().any(|part| self.url.contains(part))
    }
}

static SEEN: Mutex<Vec<Seen>> = Mutex::new(Vec::new());

/// The requests since the last call.
pub fn take() -> Vec<Seen> {
    std::mem::take(&mut SEEN.lock().unwrap())
}

pub fn start() {
    static START: Once = Once::new();
    hosts::start();
    START.call_once(|| {
        hosts::serve(hosts::from_peer(|| TcpListener::bind("127.0.0.1:8090").unwrap()), serve)
    });
    take();
}

/// A JSON web token that expires in so many seconds, with `name` for its signature.
fn token(name: &str, seconds: i64) -> (String, i64) {
    let expires = UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + seconds;
    let claims = BASE64_URL_SAFE_NO_PAD.encode(json!({"exp": expires}).to_string());
    (format!("e30.{claims}.real-{name}"), expires * 1000)
}

/// Where in the home `client` keeps its login, and one as it writes it.
pub fn login(client: &str, name: &str, seconds: i64) -> (&'static str, String) {
    let ((access, expires), refresh) = (token(name, seconds), format!("real-refresh-{name}"));
    let (file, login) = match client {
        "claude" => (
            ".claude/.credentials.json",
            json!({"claudeAiOauth": {"accessToken": access, "refreshToken": refresh, "expiresAt": expires,
                "scopes": ["user:inference", "user:profile"], "subscriptionType": "max"}}),
        ),
        "codex" => (
            ".codex/auth.json",
            json!({"auth_mode": "chatgpt", "last_refresh": "2026-01-01T00:00:00Z", "tokens": {
                "id_token": "e30.e30.x", "access_token": access, "refresh_token": refresh, "account_id": "team-1"}}),
        ),
        _ => (
            ".gemini/oauth_creds.json",
            json!({"access_token": access, "refresh_token": refresh, "token_type": "Bearer", "expiry_date": expires}),
        ),
    };
    (file, login.to_string())
}

fn anthropic(step: Option<usize>) -> Vec<Value> {
    let calls = [
        ("Bash", json!({"command": COMMAND})),
        ("Read", json!({"file_path": "shot.png"})),
        ("Read", json!({"file_path": "paper.pdf"})),
    ];
    let (block, delta, stop) = match step.map(|at| (at, &calls[at])) {
        Some((at, (name, input))) => (
            json!({"type": "tool_use", "id": format!("step_{at}"), "name": name, "input": {}}),
            json!({"type": "input_json_delta", "partial_json": input.to_string()}),
            "tool_use",
        ),
        None => (
            json!({"type": "text", "text": ""}),
            json!({"type": "text_delta", "text": "hello"}),
            "end_turn",
        ),
    };
    vec![
        json!({"type": "message_start", "message": {"id": format!("m{step:?}"), "type": "message", "role": "assistant", "model": "claude", "content": [], "usage": {"input_tokens": 15, "output_tokens": 1}}}),
        json!({"type": "content_block_start", "index": 0, "content_block": block}),
        json!({"type": "content_block_delta", "index": 0, "delta": delta}),
        json!({"type": "content_block_stop", "index": 0}),
        json!({"type": "message_delta", "delta": {"stop_reason": stop}, "usage": {"output_tokens": 5}}),
        json!({"type": "message_stop"}),
    ]
}

fn openai(step: Option<usize>) -> Vec<Value> {
    let shell = |command| {
        format!(
            "text(await tools.exec_command({}))",
            json!({"cmd": command, "yield_time_ms": 30_000})
        )
    };
    // Codex sends no PDF to its model, which reads one with a command.
    let scripts = [
        shell(COMMAND),
        "image((await tools.view_image({path: 'shot.png'})).image_url)".into(),
        shell("base64 paper.pdf"),
    ];
    let item = match step {
        Some(at) => {
            let input = format!("// @exec: {{\"yield_time_ms\": 300000}}\n{}", scripts[at]);
            json!({"type": "custom_tool_call", "call_id": format!("step_{at}"), "name": "exec", "input": input})
        }
        None => {
            json!({"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "hello"}]})
        }
    };
    let usage = json!({"input_tokens": 15, "output_tokens": 5, "total_tokens": 20});
    vec![
        json!({"type": "response.output_item.done", "item": item}),
        json!({"type": "response.completed", "response": {"id": "r", "usage": usage}}),
    ]
}

fn google(step: Option<usize>, seen: &Seen) -> Value {
    let calls = [
        ("run_shell_command", json!({"command": COMMAND})),
        ("read_file", json!({"file_path": "shot.png"})),
        ("read_file", json!({"file_path": "paper.pdf"})),
    ];
    let part = match step.map(|at| (at, &calls[at])) {
        Some((at, (name, args))) => {
            json!({"functionCall": {"id": format!("step_{at}"), "name": name, "args": args}})
        }
        // Gemini CLI asks a small model which one should answer.
        None if seen.body.contains("complexity_score") => {
            json!({"text": r#"{"complexity_reasoning": "", "complexity_score": 90}"#})
        }
        None => json!({"text": "hello"}),
    };
    let response = json!({
        "candidates": [{"content": {"role": "model", "parts": [part]}, "finishReason": "STOP"}],
        "usageMetadata": {"promptTokenCount": 15, "candidatesTokenCount": 5, "totalTokenCount": 20},
    });
    if seen.url.contains("v1internal") { json!({"response": response}) } else { response }
}

/// The status, and a body or the events of a stream.
fn respond(seen: &Seen) -> (u16, Value) {
    let has = |part: &str| seen.url.contains(part);
    let offers = [r#""Bash""#, r#""exec""#, r#""run_shell_command""#];
    let step = (0..3)
        .find(|at| !seen.body.contains(&format!("step_{at}")))
        .filter(|_| offers.iter().any(|tool| seen.body.contains(tool)));
    let body = match () {
        () if seen.url.ends_with("/token") => {
            json!({"access_token": token("renewed", 86_400).0, "refresh_token": "real-refresh-renewed", "expires_in": 86_400, "scope": "user:inference user:profile"})
        }
        () if has("/tokeninfo") => json!({"expires_in": 86_400, "scope": ""}),
        () if seen.credential().ends_with("real-refused") => {
            return (401, json!({"error": {"message": format!("{} is bad", seen.credential())}}));
        }
        // As ChatGPT's server does.
        () if has("chatgpt.com") && seen.body.contains(r#""max_output_tokens":"#) => {
            return (400, json!({"detail": "Unsupported parameter: max_output_tokens"}));
        }
        () if has("count_tokens") || has("input_tokens") => json!({"input_tokens": 15}),
        () if has(":countTokens") => json!({"totalTokens": 15}),
        () if has("/messages") => anthropic(step).into(),
        () if has("/responses") => openai(step).into(),
        () if has(":streamGenerateContent") => json!([google(step, seen)]),
        () if has(":generateContent") => google(step, seen),
        () if has(":loadCodeAssist") => {
            json!({"currentTier": {"id": "standard-tier"}, "cloudaicompanionProject": "mine"})
        }
        () if has("v1internal:") => json!({}),
        () => return (404, json!({})),
    };
    (200, body)
}

fn serve(mut stream: TcpStream) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(stream.try_clone()?), String::new());
    while reader.read_line(&mut head)? > 2 {}
    let fields = head.lines().skip(1).filter_map(|line| line.split_once(": "));
    let headers = fields.map(|(name, value)| format!("{}: {value}", name.to_lowercase())).collect();
    let mut seen = Seen { url: String::new(), headers, body: String::new() };
    seen.url = format!("{}{}", seen.header("host").unwrap(), head.split(' ').nth(1).unwrap());
    let length = seen.header("content-length").map_or(0, |text| text.parse().unwrap());
    reader.take(length).read_to_string(&mut seen.body)?;
    let ((status, body), is_chatgpt) = (respond(&seen), seen.url.starts_with("chatgpt.com"));
    SEEN.lock().unwrap().push(seen);
    let event = |event: &Value| {
        let name = event["type"].as_str().map_or(String::new(), |name| format!("event: {name}\n"));
        format!("{name}data: {event}\n\n")
    };
    let (kind, text) = match body.as_array() {
        Some(events) => ("text/event-stream", events.iter().map(event).collect()),
        None => ("application/json", body.to_string()),
    };
    let kind = if is_chatgpt { String::new() } else { format!("content-type: {kind}\r\n") };
    write!(stream, "HTTP/1.0 {status} -\r\n{kind}\r\n{text}")
}
