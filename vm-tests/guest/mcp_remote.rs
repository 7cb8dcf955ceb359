//! Remote MCP servers, against a stand-in that misbehaves on request.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Mutex;

use serde_json::{Value, json};

use crate::ceiling::Ceiling;
use crate::mcp::{call, client, request, send, text};
use crate::support::{Lab, STATE, eventually, hosts, sh};

const TOKEN: &str = "remote/real+value";
const STREAM: &str = "200 OK\r\nContent-Type: text/event-stream";
const BODY: &str = "200 OK\r\nContent-Type: application/json";

/// Each request: its head in lower case, and its body.
static HEARD: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn serve(mut stream: TcpStream) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(stream.try_clone()?), String::new());
    while reader.read_line(&mut head)? > 2 {}
    let head = head.to_lowercase();
    let header = |name: &str| head.lines().find_map(|line| line.strip_prefix(name));
    let mut body = vec![0; header("content-length: ").map_or(0, |it| it.parse().unwrap())];
    reader.read_exact(&mut body)?;
    HEARD.lock().unwrap().push(format!("{head}{}", String::from_utf8_lossy(&body)));
    let message: Value = serde_json::from_slice(&body).unwrap_or_default();
    let answer = |id: &Value, result: Value| json!({"jsonrpc": "2.0", "id": id, "result": result});
    let says = |words: &str| json!({"content": [{"type": "text", "text": words}]});
    let changed = json!({"jsonrpc": "2.0", "method": "notifications/tools/list_changed"});
    let (id, params) = (&message["id"], &message["params"]);
    let (status, body) = match params["name"].as_str().or(message["method"].as_str()) {
        _ if !head.contains(&format!("authorization: bearer {TOKEN}\r")) => {
            ("401 No", head.clone())
        }
        Some("initialize") => (
            "200 OK\r\nContent-Type: application/json\r\nMcp-Session-Id: s1",
            format!("{:#}", answer(id, json!({"protocolVersion": "2025-11-25"}))),
        ),
        _ if header("mcp-session-id: s1").or(header("mcp-method")).is_none() => {
            ("400 No", "".into())
        }
        None if header("last-event-id: ").is_some() => {
            let id = header("last-event-id: ").unwrap().parse().unwrap();
            (STREAM, format!("data: {}\n\n", answer(&id, says("resumed"))))
        }
        None if head.starts_with("get /flaky") => {
            match HEARD.lock().unwrap().iter().filter(|it| it.starts_with("get /flaky")).count() {
                1 => ("503 Down", "".into()),
                2 => (STREAM, "retry: 1\ndata: junk\n\n".into()),
                3 => ("502 Down", "".into()),
                4 => ("429 Busy", "".into()),
                5 | 6 => return Ok(()),
                7 => (STREAM, format!("data: {changed}\n\n")),
                _ => ("404 Gone", "".into()),
            }
        }
        None if head.starts_with("get") => (STREAM, format!("retry: 999999\ndata: {changed}\n\n")),
        _ if id.is_null() || message["method"].is_null() => ("202 Accepted", "".into()),
        Some("tools/list") => {
            let marked = |mark| json!({"properties": {"a": {"x-mcp-header": mark}}});
            let tools = [("echo", "A"), ("bad", "x: y"), ("denied", "A")]
                .map(|(name, mark)| json!({"name": name, "inputSchema": marked(mark)}));
            (BODY, answer(id, json!({"tools": tools})).to_string())
        }
        Some("echo") => (STREAM, format!(": hi\r\ndata: {}\r\n\r\n", answer(id, says(&head)))),
        Some("poll") => (STREAM, format!("id: {id}\nretry: 1\ndata:\n\n")),
        Some("mute" | "tasks/result") => (STREAM, "".into()),
        Some("hang") => {
            write!(stream, "HTTP/1.1 {STREAM}\r\n\r\n")?;
            let _ = reader.read(&mut [0]);
            HEARD.lock().unwrap().push("closed".into());
            return Ok(());
        }
        Some("moved") => ("307 Moved\r\nLocation: /elsewhere", "".into()),
        Some("fault") => ("500 Fault", format!("no use for {TOKEN}")),
        Some("escaped") => ("500 Fault", r#"{"bad": "remote\/real\u002Bvalue"}"#.into()),
        Some("long") => {
            let ask = json!({"jsonrpc": "2.0", "id": "x".repeat(255), "method": "roots/list"});
            (STREAM, format!("data: {ask}\n\ndata: {}\n\n", answer(id, says("not asked"))))
        }
        Some("page") => ("200 OK", "<html>".into()),
        _ => ("404 Gone", "".into()),
    };
    write!(stream, "HTTP/1.1 {status}\r\nConnection: close\r\n\r\n{body}")
}

/// A policy with no `net` rule, whose server is a new stand-in.
fn policy() -> Value {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/mcp?v=1", listener.local_addr().unwrap());
    hosts::serve(listener, serve);
    HEARD.lock().unwrap().clear();
    sh(&format!("echo {TOKEN} | beadle secret set remote"));
    let server = json!({"url": url, "secret": "remote"});
    json!({"tools": {"allow": ["odd/*"], "deny": ["denied"], "servers": {"odd": server}}})
}

fn heard(words: &str) -> Option<String> {
    HEARD.lock().unwrap().iter().find(|request| request.contains(words)).cloned()
}

#[test]
fn calls_pass_the_same_rules_and_the_token_stays_in_the_broker() {
    let (lab, policy) = (Lab::new(), policy());
    let mut session = client(&lab, &policy);
    // With no wait for the answer that names the session.
    session.tell(&request(1, "initialize", json!({})).to_string());
    session.tell(r#"{"jsonrpc": "2.0", "method": "notifications/initialized"}"#);
    let lines = [session.hear(), session.hear()].concat();
    assert!(lines.contains("2025-11-25") && lines.contains("list_changed"), "{lines}");
    let echoed = send(&mut session, call(2, "echo", json!({})));
    for line in ["post /mcp?v=1 ", "bearer [secret]", "mcp-protocol-version: 2025-11-25"] {
        assert!(text(&echoed).contains(line), "{echoed}");
    }
    assert!(echoed["result"]["_meta"]["beadle/proof"]["receipt"]["signature"].is_string());
    assert!(text(&send(&mut session, call(3, "denied", json!({})))).contains("E_POLICY_DENIED"));
    assert_eq!(text(&send(&mut session, call(4, "poll", json!({})))), "resumed");
    for (tool, words) in [
        ("mute", "before it had answered"),
        ("moved", "/elsewhere"),
        ("fault", "no use for [secret]"),
        ("escaped", r#"{"bad":"[secret]"}"#),
        ("page", "not MCP"),
    ] {
        let answer = send(&mut session, call(5, tool, json!({})));
        assert!(answer["error"]["message"].as_str().unwrap().contains(words), "{answer}");
    }
    assert_eq!(text(&send(&mut session, call(6, "long", json!({})))), "not asked");
    let lost = send(&mut session, request(7, "tasks/result", json!({"taskId": "t"})));
    assert_eq!(lost["error"]["code"], -32603);
    let log = session.end();
    assert!(log.find("tool.result", "").iter().all(|row| row["task"].is_null()));
    assert!(heard("delete /mcp").is_some() && heard("denied").or(heard("elsewhere")).is_none());
    assert_eq!(log.has("secret.use", "remote", "allow")["to"], "127.0.0.1");
    log.has("tool.call", "odd/denied", "E_POLICY_DENIED");
    assert_eq!(log.has("tool.result", "odd/fault", "allow")["failed"], true);
    assert_eq!(sh(&format!("cat {STATE}/audit.db* | grep -c {TOKEN} || true")), "0");
}

#[test]
fn a_stateless_call_has_its_headers_and_is_cancelled_by_closing() {
    let (lab, policy) = (Lab::new(), policy());
    let mut session = client(&lab, &policy);
    let stateless = |mut message: Value| {
        message["params"]["_meta"] =
            json!({"io.modelcontextprotocol/protocolVersion": "2026-07-28"});
        message
    };
    let echoed = send(&mut session, stateless(call(1, "echo", json!({"a": "x\r\nevil: 1"}))));
    for line in [
        "version: 2026-07-28",
        "mcp-method: tools/call",
        "mcp-name: echo",
        "mcp-param-a: =?base64?",
    ] {
        assert!(text(&echoed).contains(line) && !text(&echoed).contains("evil"), "{echoed}");
    }
    let listed = send(&mut session, stateless(request(2, "tools/list", json!({}))));
    assert_eq!(listed["result"]["tools"].as_array().unwrap().len(), 1);
    session.tell(&stateless(call(3, "hang", json!({}))).to_string());
    eventually("the tool ran", || heard("mcp-name: hang"));
    session.tell(
        r#"{"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 3}}"#,
    );
    eventually("its connection closed", || heard("closed"));
    assert_eq!(session.end().has("tool.result", "odd/hang", "allow")["cancelled"], true);
    assert_eq!(heard("cancelled"), None);
}

#[test]
fn a_lost_session_is_started_anew_and_a_bad_token_says_what_to_do() {
    let (lab, policy) = (Lab::new(), policy());
    let mut session = client(&lab, &policy);
    send(&mut session, request(1, "initialize", json!({})));
    assert!(session.ask(&call(2, "gone", json!({})).to_string()).contains("ended the session"));
    let status = eventually("it ended", || session.launcher.0.try_wait().unwrap());
    assert_eq!(status.code(), Some(1));

    let mut session = lab.session(&policy, &[]);
    let mut call = |tool: &str| {
        let outcome = session.try_call("tool.call", json!({"server": "odd", "tool": tool}));
        outcome.unwrap_or_else(|refusal| refusal).to_string()
    };
    assert!(call("gone").contains("ended the session") && call("echo").contains("receipt"));
    sh("echo stale-value | beadle secret set remote");
    let refusal = call("echo");
    assert!(refusal.contains("beadle secret set remote") && !refusal.contains("stale-value"));
}

#[test]
fn listening_outlasts_an_outage_and_notices_a_lost_session() {
    let (lab, policy) = (Lab::new(), policy().to_string().replace("/mcp", "/flaky"));
    let mut session = client(&lab, &serde_json::from_str(&policy).unwrap());
    send(&mut session, request(1, "initialize", json!({})));
    session.tell(r#"{"jsonrpc": "2.0", "method": "notifications/initialized"}"#);
    assert!(session.hear().contains("list_changed"));
    let status = eventually("it ended", || session.launcher.0.try_wait().unwrap());
    assert!(status.code() == Some(1) && session.errors().contains("ended the session"));
}

#[test]
fn its_bytes_are_charged_and_its_address_stays_closed_to_the_run() {
    let (lab, mut policy) = (Lab::new(), policy());
    policy["budgets"] = json!({"network_bytes": 4000});
    let url = policy["tools"]["servers"]["odd"]["url"].as_str().unwrap();
    let mut session = lab.session(&policy, &[]);
    assert_ne!(session.ask(&format!("connect {}", url.split('/').nth(2).unwrap())), "ok");
    let mut call = |size: usize| {
        let arguments = json!({"a": "x".repeat(size)});
        session
            .try_call("tool.call", json!({"server": "odd", "tool": "echo", "arguments": arguments}))
    };
    call(1).unwrap();
    let refusal = call(4000).unwrap_err().to_string();
    assert!(refusal.contains("E_BUDGET_EXCEEDED"), "{refusal}");
}

#[test]
fn the_ceiling_must_allow_the_server_and_its_token() {
    let (lab, policy) = (Lab::new(), policy().to_string().replace("127.0.0.1", "localhost"));
    let policy: Value = serde_json::from_str(&policy).unwrap();
    let servers = &policy["tools"]["servers"];
    let (net, secrets) =
        (json!({"connect": ["dns:localhost:*"]}), json!({"remote": {"hosts": ["localhost"]}}));
    let url = servers["odd"]["url"].as_str().unwrap().replace("/mcp?v=1", "");
    let infer = json!({"providers": {"openai": {"url": url, "secret": "remote"}}});
    for (mut ceiling, is_allowed) in [
        (json!({"secrets": secrets}), false),
        (json!({"secrets": secrets, "infer": infer}), false),
        (json!({"net": net}), false),
        (json!({"tools": {"servers": {"odd": {"url": servers["odd"]["url"]}}}}), false),
        (json!({"net": net, "secrets": secrets}), true),
        (json!({"tools": {"servers": servers}}), true),
    ] {
        ceiling["tools"]["allow"] = json!(["*"]);
        let _ceiling = Ceiling::set(&ceiling);
        let mut session = lab.session(&policy, &[]);
        let outcome = session.try_call("tool.call", json!({"server": "odd", "tool": "echo"}));
        assert_eq!(
            (outcome.is_ok(), heard("post").is_some()),
            (is_allowed, is_allowed),
            "{outcome:?}"
        );
        session.end().has("tool.serve", "odd", if is_allowed { "allow" } else { "E_CAP_MISSING" });
    }
}
