//! The MCP gateway, message by message, against a server that misbehaves on request.

use beadle_authority::canonical;
use beadle_authority::nonce::SignedNonce;
use serde_json::{Value, json};

use crate::approvals::waiting;
use crate::support::{Lab, Session, eventually};
use crate::support::{either, is_landlock};

pub fn policy(lab: &Lab, server_policy: &Value) -> Value {
    let server = json!({"command": ["probe", "mcp"], "policy": lab.file("server.json", server_policy.to_string())});
    let allow = json!(["odd/echo", "denied", "probe", "hang", "crash", "junk", "ask", {"pattern": "rated", "rate_limit": 1, "rate_window_ms": 3_600_000}, {"pattern": "deploy", "approve": true}]);
    json!({"tools": {"allow": allow, "deny": ["denied"], "servers": {"odd": server}}})
}

/// `beadle mcp`, started as MCP clients start it: with no environment.
pub fn client<'a>(lab: &'a Lab, policy: &Value) -> Session<'a> {
    let script = "read line; echo ok $BEADLE_RUN_ID; exec env -i /usr/local/bin/beadle mcp odd";
    Session::start(lab, &mut lab.confined(policy, &[], &["sh", "-c", script]))
}

pub fn request(id: u32, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}

pub fn call(id: u32, tool: &str, arguments: Value) -> Value {
    request(id, "tools/call", json!({"name": tool, "arguments": arguments}))
}

pub fn send(session: &mut Session, message: impl ToString) -> Value {
    serde_json::from_str(&session.ask(&message.to_string())).unwrap()
}

pub fn text(answer: &Value) -> &str {
    answer["result"]["content"][0]["text"].as_str().unwrap_or_else(|| panic!("no text in {answer}"))
}

#[test]
fn calls_pass_allow_deny_rate_approval_and_budget() {
    let lab = Lab::new();
    let mut policy = policy(&lab, &json!({}));
    policy["budgets"] = json!({"tool_calls": 3});
    let mut session = client(&lab, &policy);
    assert_eq!(
        send(&mut session, request(1, "tools/list", json!({})))["result"],
        json!({"tools": [{"name": "echo"}], "cacheScope": "private"})
    );
    let echoed = send(&mut session, call(2, "echo", json!({"word": "hunter2"})));
    assert!(
        text(&echoed).contains("hunter2")
            && echoed["result"]["_meta"]["beadle/proof"]["receipt"]["signature"].is_string()
    );
    send(&mut session, call(3, "rated", json!({})));
    for (tool, reason) in
        [("hidden", "E_CAP_MISSING"), ("denied", "E_POLICY_DENIED"), ("rated", "E_CAP_RATE")]
    {
        let refused = send(&mut session, call(4, tool, json!({})));
        assert!(
            refused["result"]["isError"] == true && text(&refused).contains(reason),
            "{refused}"
        );
    }
    session.tell(&call(5, "deploy", json!({"to": "prod"})).to_string());
    let asked = waiting(&lab, &session);
    assert_eq!(asked["arguments"], r#"{"to":"prod"}"#);
    assert_eq!(send(&mut session, request(6, "ping", json!({})))["id"], 6);
    lab.beadle(&["approve", asked["id"].as_str().unwrap()]).ok();
    assert!(session.hear().contains("prod"));
    let stateless = request(
        7,
        "tools/call",
        json!({"name": "echo", "_meta": {"io.modelcontextprotocol/protocolVersion": "2026-07-28"}}),
    );
    let spent = send(&mut session, stateless);
    assert!(
        text(&spent).contains("E_BUDGET_EXCEEDED") && spent["result"]["resultType"] == "complete"
    );
    let log = session.end();
    assert_eq!((log.find("nonce.redeem", "").len(), log.find("tool.result", "").len()), (3, 3));
    assert!(!log.0.iter().any(|row| row.to_string().contains("hunter2")));
}

#[test]
fn the_rest_of_the_protocol_passes_and_unknown_methods_do_not() {
    let lab = Lab::new();
    let mut session = client(&lab, &policy(&lab, &json!({})));
    assert!(
        text(&send(&mut session, request(1, "resources/read", json!({"uri": "x:y"}))))
            .contains("x:y")
    );
    assert_eq!(send(&mut session, request(2, "admin/exec", json!({})))["error"]["code"], -32601);
    assert_eq!(send(&mut session, "{not json")["error"]["code"], -32700);
    let twice = r#"{"jsonrpc":"2.0","id":3,"method":"tools/call","params":{"name":"echo","name":"denied"}}"#;
    assert_eq!(send(&mut session, twice)["error"]["code"], -32602);
    assert!(
        text(&send(
            &mut session,
            request(3, "tools/call", json!({"name": "echo", "NAME": "denied"}))
        ))
        .contains("E_MALFORMED")
    );
    // Without an id it would get no answer, but it must not run either.
    session.tell(r#"{"jsonrpc":"2.0","method":"tools/call","params":{"name":"crash"}}"#);
    let batch =
        send(&mut session, json!([call(4, "echo", json!({})), call(5, "denied", json!({}))]));
    assert_eq!(
        batch
            .as_array()
            .unwrap()
            .iter()
            .filter(|answer| answer["result"]["isError"] == true)
            .count(),
        1
    );

    assert_eq!(
        send(&mut session, call(6, "ask", json!({"method": "roots/list"})))["method"],
        "roots/list"
    );
    assert_eq!(
        send(&mut session, json!({"jsonrpc": "2.0", "id": "s1", "result": {"roots": []}}))["result"]
            ["reaction"]["result"],
        json!({"roots": []})
    );
    assert_eq!(
        send(&mut session, call(7, "ask", json!({"method": "shell/run"})))["result"]["reaction"]["error"]
            ["code"],
        -32601
    );
    session.tell(&call(8, "hang", json!({})).to_string());
    let cancelled = send(
        &mut session,
        json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 8}}),
    );
    assert_eq!(cancelled["params"]["params"]["requestId"], 8);
    session.end().has("tool.serve", "admin/exec", "E_UNKNOWN_METHOD");
}

#[test]
fn a_server_that_crashes_hangs_or_prints_junk_gives_a_clear_error() {
    let lab = Lab::new();
    let mut policy = policy(&lab, &json!({}));
    policy["tools"]["servers"]["hasty"] = policy["tools"]["servers"]["odd"].clone();
    policy["tools"]["servers"]["hasty"]["timeout_ms"] = 6000.into();
    policy["tools"]["servers"]["absent"] =
        json!({"command": ["no-such-server"], "policy": lab.path("server.json")});
    let mut session = lab.session(&policy, &[]);
    for (server, tool, words) in [
        ("hasty", "hang", "did not answer in 6000 ms"),
        ("odd", "crash", "out of cheese"),
        ("odd", "junk", "Server listening"),
        ("absent", "ask", "command not found"),
        ("od", "ask", "did you mean"),
    ] {
        let message = session
            .try_call("tool.call", json!({"server": server, "tool": tool}))
            .unwrap_err()
            .to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_server_has_its_own_policy_is_charged_to_its_run_and_ends_with_it() {
    let lab = Lab::new();
    lab.sh("chmod 777 .; head -c 40 /dev/zero | tr '\\0' x > data; printf sesame | beadle secret set --user nobody token");
    let mut policy = policy(
        &lab,
        &json!({"fs": {"read": ["${CWD}/data"]}, "secrets": {"token": {"env": "TOKEN"}}}),
    );
    (policy["fs"], policy["budgets"]) = (
        json!({"write": ["${CWD}/*"], "read": ["/proc/**"]}),
        either(json!({"file_bytes": 1000}), json!({})),
    );
    lab.sh("chmod 666 server.json");
    let mut session = lab.session(&policy, &["--user", "nobody"]);
    let mut in_server = |command: &str| {
        text(
            &session
                .call(
                    "tool.call",
                    json!({"server": "odd", "tool": "probe", "arguments": {"command": command}}),
                )
                .unwrap(),
        )
        .to_owned()
    };
    assert_eq!(
        [in_server("cat data"), in_server("write new"), in_server("exec id -un")],
        [format!("ok {}", "x".repeat(40)), "EACCES".into(), "ok nobody".into()]
    );
    assert_eq!(
        [in_server("env TOKEN"), in_server("exec perl -e print(length$ENV{TOKEN})")],
        ["ok [secret]", "ok 6"]
    );

    let server = lab
        .beadle(&["ps", "--json"])
        .rows()
        .into_iter()
        .find(|row| row["parent_run"] == *session.id)
        .unwrap();
    let environment = format!("read /proc/{}/environ", server["pid"]);
    session.expect(&[
        ("read data", "EACCES"),
        ("write server.json", "EPERM"),
        (&environment, "EACCES"),
    ]);
    assert!(is_landlock() || session.used("file_bytes") == 40);
    let crash = session
        .try_call("tool.call", json!({"server": "odd", "tool": "crash"}))
        .unwrap_err()
        .to_string();
    assert!(crash.contains("[secret]") && !crash.contains("sesame"), "{crash}");
    session.call("tool.call", json!({"server": "odd", "tool": "echo"})).unwrap();
    session.end().has("secret.use", "token", "allow");
    eventually("the servers ended", || {
        lab.sh("cat /proc/[0-9]*/cmdline 2>/dev/null | grep -c 'tool-serve[r]' || true")
            .eq("0")
            .then_some(())
    });
    assert_eq!(lab.sh("beadle audit export | grep -c sesame || true"), "0");
}

#[test]
fn a_call_that_is_cancelled_while_it_waits_for_approval_has_a_decision_in_the_log() {
    let lab = Lab::new();
    let mut session = client(&lab, &policy(&lab, &json!({})));
    session.tell(&call(1, "deploy", json!({})).to_string());
    let id = waiting(&lab, &session)["id"].take();
    session.tell(
        &json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 1}})
            .to_string(),
    );
    eventually("it was withdrawn", || {
        lab.beadle(&["approvals", "--json"]).ok().is_empty().then_some(())
    });
    let log = session.end();
    assert_eq!(log.has("tool.call", "odd/deploy", "E_APPROVAL_DENIED")["approval"], id);
    assert_eq!(log.find("tool.call", "").len(), 1);
}

#[test]
fn a_slow_start_does_not_outlast_the_nonce() {
    let lab = Lab::new();
    let mut policy = policy(&lab, &json!({}));
    policy["tools"]["nonce_ttl_secs"] = 3.into();
    policy["tools"]["servers"]["odd"]["command"] = json!(["sh", "-c", "sleep 3; exec probe mcp"]);
    let answer = lab
        .session(&policy, &[])
        .call("tool.call", json!({"server": "odd", "tool": "echo"}))
        .unwrap();
    let nonce = &answer["execution_nonce"]["nonce"];
    assert_eq!(nonce["expires_at"].as_i64().unwrap() - nonce["issued_at"].as_i64().unwrap(), 3);
}

#[test]
fn a_call_that_its_run_does_not_outlive_has_an_outcome_in_the_log() {
    let lab = Lab::new();
    let mut session = client(&lab, &policy(&lab, &json!({})));
    session.tell(&call(1, "hang", json!({})).to_string());
    eventually("the tool ran", || {
        lab.entries(&session.id, 31).into_iter().find(|row| row["action"] == "redeem")
    });
    lab.beadle(&["kill", &session.id]).ok();
    assert_eq!(lab.log(&session.id).has("tool.result", "odd/hang", "allow")["failed"], true);
}

#[test]
fn a_server_cannot_change_what_another_server_is() {
    let lab = Lab::new();
    let mut policy = policy(&lab, &crate::files::workspace());
    lab.sh("mkdir tools; echo {} > other.json");
    policy["tools"]["servers"]["local"] =
        json!({"wasm": lab.path("tools"), "policy": lab.path("other.json")});
    let mut session = lab.session(&policy, &[]);
    let outcomes = ["write f", "write tools/new.wasm", "write other.json"].map(|command| {
        let call = json!({"server": "odd", "tool": "probe", "arguments": {"command": command}});
        text(&session.call("tool.call", call).unwrap()).trim().to_owned()
    });
    assert_eq!(outcomes, ["ok", "EPERM", "EPERM"]);
}

#[test]
fn beadle_mcp_answers_what_is_open_and_fails_once_its_server_has_ended() {
    let lab = Lab::new();
    for (tool, words) in [("crash", "out of cheese"), ("junk", "Server listening")] {
        let mut session = client(&lab, &policy(&lab, &json!({})));
        session.tell(&call(1, "deploy", json!({})).to_string());
        waiting(&lab, &session);
        session.tell(&call(2, tool, json!({})).to_string());
        assert!([session.hear(), session.hear()].iter().all(|answer| answer.contains(words)));
        // Its input is still open.
        let status = eventually("it ended", || session.launcher.0.try_wait().unwrap());
        assert!(status.code() == Some(1) && session.errors().contains(words));
        lab.log(&session.id).has("tool.call", "odd/deploy", "E_APPROVAL_DENIED");
    }
}

#[test]
fn schemas_arguments_and_results_keep_their_order_and_numbers() {
    let lab = Lab::new();
    let list = r#"{"tools":[{"name":"echo","inputSchema":{"properties":{"why":{},"answer":{"maximum":1.0e2}}}}]}"#;
    lab.file("tools.json", list);
    let mut session = client(&lab, &policy(&lab, &json!({"fs": {"read": ["${CWD}/*"]}})));
    assert!(session.ask(&request(1, "tools/list", json!({})).to_string()).contains(list));
    let key = hex::FromHex::from_hex(lab.beadle(&["key"]).ok()).unwrap();
    let mut hashes = Vec::new();
    for (value, schema) in [
        ("1.10", "chio.execution_nonce.v1"),
        ("9007199254740993", "beadle.execution_nonce.v2"),
        ("-123456789012345678901234567890", "beadle.execution_nonce.v2"),
        (r#""cut \ud83d""#, "beadle.execution_nonce.v2"),
    ] {
        let arguments = format!(r#"{{"z":{value},"verbatim":true}}"#);
        let line = format!(
            r#"{{"jsonrpc":"2.0","id":18446744073709551615,"method":"tools/call","params":{{"name":"echo","arguments":{arguments}}}}}"#
        );
        let answer = session.ask(&line.replace(',', ",\r "));
        assert!(
            answer.contains(r#"551615,"result":{"z":1.50,"a":18446744073709551617,"#),
            "{answer}"
        );
        let mut result = serde_json::from_str::<Value>(&answer).unwrap()["result"].take();
        assert_eq!(result["line"], line);
        let nonce = result["_meta"]["beadle/proof"]["execution_nonce"].take();
        let nonce: SignedNonce = serde_json::from_value(nonce).unwrap();
        let mut expected = nonce.nonce.bound_to.clone();
        expected.parameter_hash = match canonical::parse_exact(&arguments) {
            Ok(value) => hex::encode(canonical::hash(&value).unwrap()),
            Err(_) => lab.sh(&format!("sha256sum < {} | cut -c-64", lab.file("text", arguments))),
        };
        assert_eq!(nonce.nonce.schema, schema);
        assert_eq!(nonce.verify(&key, &expected, nonce.nonce.issued_at), Ok(()));
        hashes.push(expected.parameter_hash);
    }
    // What is refused is answered under its id, whatever else it holds.
    let deep = format!(r#""name":"echo","arguments":{}{}"#, "[".repeat(300), "]".repeat(300));
    for params in [r#""name":"echo\ud83d""#, r#""a":"\ud83d","a":1e999"#, &deep] {
        let line =
            format!(r#"{{"jsonrpc":"2.0","method":"tools/call","params":{{{params}}},"id":9}}"#);
        let answer = session.ask(&line);
        assert!(answer.contains(r#""id":9,"#) && answer.contains("E_"), "{answer}");
    }
    let log = session.end();
    let allowed = log.find("tool.call", "odd/echo").into_iter();
    assert_eq!(Vec::from_iter(allowed.map(|row| row["arguments_hash"].as_str().unwrap())), hashes);
}

#[test]
fn the_end_of_a_task_is_logged_once_under_its_call() {
    let lab = Lab::new();
    let mut session = client(&lab, &policy(&lab, &json!({})));
    send(&mut session, request(1, "tools/call", json!({"name": "echo", "task": {}})));
    send(&mut session, call(2, "echo", json!({"task": "new"})));
    send(&mut session, call(3, "echo", json!({"task": "dropped"})));
    let mut ask = |method: &str, task: &str| {
        send(&mut session, request(4, method, json!({"taskId": task})))["result"].take()
    };
    ask("tasks/get", "old");
    let proofs = [ask("tasks/result", "old"), ask("tasks/get", "new")["result"].take()];
    ask("tasks/result", "old");
    ask("tasks/cancel", "dropped");
    ask("tasks/get", "unknown");
    let log = session.end();
    let mut ends = log.find("tool.result", "");
    ends.retain(|row| row["task"].is_string());
    let tasks = Vec::from_iter(ends.iter().map(|row| row["task"].as_str().unwrap()));
    assert_eq!(tasks, ["old", "new", "dropped", "unknown"]);
    let done = canonical::hash(&json!({"content": [{"type": "text", "text": "done"}]})).unwrap();
    for (end, result) in ends.iter().zip(proofs) {
        assert_eq!(end["decision"], result["_meta"]["beadle/proof"]["receipt"]["receipt"]["seq"]);
        assert!(end["result_hash"] == hex::encode(done) && end["failed"] == false, "{end}");
    }
    assert!(ends[2]["cancelled"] == true && ends[2]["target"] == "odd/echo");
}
