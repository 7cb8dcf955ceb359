//! The model gateway, on the wire.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};

use crate::support::provider::Provider;
use crate::support::{Lab, Session, eventually, hosts};

const MESSAGES: &str = "$ANTHROPIC_BASE_URL/v1/messages";
const CHAT: &str = "$OPENAI_BASE_URL/chat/completions";
const RESPONSES: &str = "$OPENAI_BASE_URL/responses";
const GEMINI: &str = "$GOOGLE_GEMINI_BASE_URL/v1beta/models/good-1:generateContent";

/// Gives the status and the body.
fn post(session: &mut Session, url: &str, body: &impl std::fmt::Display) -> (u16, String) {
    let (variable, path) = url[1..].split_once('/').unwrap();
    let url = format!("{}/{path}", session.value(&format!("env {variable}")));
    let answer = session.value(&format!("post {url} {body}"));
    (answer[9..12].parse().unwrap(), answer)
}

/// The test's policy, with no limit for one call.
fn unlimited(provider: &Provider, budgets: Value) -> Value {
    let mut policy = provider.policy(budgets);
    policy["infer"].as_object_mut().unwrap().remove("max_tokens");
    policy
}

fn last_seen(provider: &Provider) -> (String, Value) {
    provider.seen.lock().unwrap().last().unwrap().clone()
}

fn with_part(model: &str, part: Value) -> Value {
    json!({"model": model, "max_tokens": 100, "messages": [{"role": "user", "content": [part]}]})
}

#[test]
fn the_key_is_added_and_usage_is_settled_for_each_format() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens": 100_000})), &[]);
    assert!(!session.value("env ANTHROPIC_API_KEY").contains("sk-real"));
    for url in [MESSAGES, CHAT, RESPONSES] {
        for stream in [false, true] {
            let (status, body) =
                post(&mut session, url, &json!({"model": "good-1", "stream": stream}));
            assert!(
                status == 200 && body.contains("hello") && !body.contains(r#""choices":[]"#),
                "{body}"
            );
        }
    }
    assert_eq!(
        (session.used("tokens_in"), session.used("tokens_out"), session.used("tokens")),
        (6 * 15, 6 * 500, 6 * 515)
    );
    assert!(provider.seen.lock().unwrap().iter().all(|(head, _)| head.contains("sk-real-key")));
    let (status, body) = post(&mut session, MESSAGES, &json!({"model": "good-invalid"}));
    assert!(status == 401 && body.contains("[secret]") && !body.contains("sk-real"), "{body}");
    assert_eq!(session.used("tokens"), 6 * 515);
    assert_eq!(session.end().has("infer.result", "good-1", "allow")["tokens_in"], 15);
    assert_eq!(lab.sh("beadle audit export | grep -c sk-real || true"), "0");
}

#[test]
fn refusals_have_the_providers_shape_and_reach_no_provider() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut policy = provider.policy(json!({"tokens_in": 2000, "tokens_out": 2000}));
    policy["net"] = json!({"connect": [format!("ip:{}", provider.address)]});
    let (searching, direct) = (
        json!({"model": "good-1", "tools": [{"type": "web_search_1"}]}),
        format!("connect {}", provider.address),
    );
    let mut session = lab.session(&policy, &[]);
    for (url, body, status, words) in [
        (MESSAGES, &json!({"model": "bad"}), 403, r#""type":"permission_error"},"type":"error""#),
        ("$OPENAI_BASE_URL/responses", &json!({"model": "bad"}), 403, r#""code":"E_CAP_MISSING""#),
        (MESSAGES, &json!({"model": "good-1", "system": "x".repeat(2000)}), 403, "tokens_in"),
        (MESSAGES, &searching, 403, "infer.allow_unbounded"),
        (MESSAGES, &json!([1]), 400, "names no model"),
        ("$OPENAI_BASE_URL/files", &json!({"model": "good-1"}), 404, "not served"),
    ] {
        let answer = post(&mut session, url, body);
        assert!(
            answer.0 == status
                && answer.1.contains(words)
                && answer.1.contains("x-should-retry: false"),
            "{answer:?}"
        );
    }
    session.expect(&[(&direct, "ECONNREFUSED")]);
    assert_eq!((session.used("tokens"), provider.seen.lock().unwrap().len()), (0, 0));
    session.end().has("infer", "bad", "E_CAP_MISSING");

    policy["infer"]["allow_unbounded"] = true.into();
    let mut session = lab.session(&policy, &[]);
    assert_eq!(post(&mut session, MESSAGES, &searching).0, 200);
    session.expect(&[(&direct, "ok")]);
}

#[test]
fn a_broken_stream_keeps_its_reservation_and_the_rest_is_clamped() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens_out": 130})), &[]);
    post(
        &mut session,
        MESSAGES,
        &json!({"model": "good-broken", "stream": true, "max_tokens": 100}),
    );
    assert_eq!(session.used("tokens_out"), 100);
    let statuses = [(); 2]
        .map(|()| post(&mut session, MESSAGES, &json!({"model": "good-1", "max_tokens": 100})).0);
    assert_eq!(
        (statuses, provider.seen.lock().unwrap()[1].1["max_tokens"].as_u64()),
        ([200, 403], Some(30))
    );
    assert_eq!(session.used("tokens_out"), 130);
}

#[test]
fn a_stream_is_not_buffered() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let script = format!(r#"curl -sN {MESSAGES} -d '{{"model": "good-held", "stream": true}}'"#);
    let mut run = lab
        .confined(&provider.policy(json!({})), &[], &["sh", "-c", &script])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(run.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "event: message_start");
    provider.release();
    assert!(lines.any(|line| line == "event: message_stop") && run.wait().unwrap().success());
}

#[test]
fn a_provider_with_a_name_is_reached_over_tls_and_only_through_the_gateway() {
    hosts::start();
    let (lab, mut policy) = (Lab::new(), Provider::start().policy(json!({"tokens": 100_000})));
    policy["infer"]["providers"]["anthropic"]["url"] = "https://web.test".into();
    policy["net"] = json!({"connect": ["dns:web.test:443", "dns:other.test:443"]});
    let mut session = lab.session(&policy, &[]);
    let (status, body) = post(&mut session, MESSAGES, &json!({"model": "good-1"}));
    assert!(status == 200 && body.contains("site web.test"), "{body}");
    session.expect(&[("connect web.test:443", "ECONNREFUSED")]);
    session.end().has("net.connect connect", "web.test:443", "E_POLICY_DENIED");
    // Through a neighbour's name for the same address.
    let script = "curl -k --connect-to web.test:443:other.test:443 https://web.test/";
    assert_ne!(lab.script(&policy, script).status, 0);
    lab.log("last").has("net.connect tls", "web.test:443", "E_POLICY_DENIED");
}

#[test]
fn what_acts_at_the_provider_needs_a_rule_with_or_without_a_budget() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let url = "https://far.test/secret";
    let fetch = json!({"type": "web_fetch_20250910"});
    let requests = [
        (MESSAGES, json!({"model": "good-1", "mcp_servers": [{"type": "url", "url": url}]})),
        (
            MESSAGES,
            with_part("good-1", json!({"type": "image", "source": {"type": "url", "url": url}})),
        ),
        (
            MESSAGES,
            with_part(
                "good-1",
                json!({"type": "tool_addition", "tool": {"type": "tool_definition", "definition": fetch}}),
            ),
        ),
        (
            RESPONSES,
            json!({"model": "good-1", "input": [{"type": "tool_search_output", "tools": [{"type": "novel"}]}]}),
        ),
        (GEMINI, json!({"tools": [{"urlContext": {}}]})),
    ];
    for budgets in [json!({}), json!({"tokens": 100_000})] {
        let mut session = lab.session(&provider.policy(budgets), &[]);
        for (url, body) in &requests {
            let (status, answer) = post(&mut session, url, body);
            assert!(status == 403 && answer.contains("infer.provider_tools"), "{answer}");
        }
        let id = session.id.clone();
        let row = session.end().has("infer", "good-1", "E_CAP_MISSING").clone();
        assert_eq!(row["provider_tools"], json!(["mcp_toolset", "mcp_toolset far.test"]));
        assert!(
            lab.beadle(&["why", &id]).ok().contains(r#"add "mcp_toolset" to infer.provider_tools"#)
        );
    }
    assert_eq!(provider.opened.load(SeqCst), 0);

    let mut policy = provider.policy(json!({"tokens": 100_000}));
    policy["infer"]["provider_tools"] = json!(["mcp*", "image_url", "url_context", "advisor_*"]);
    let mut session = lab.session(&policy, &[]);
    let statuses = requests.each_ref().map(|(url, body)| post(&mut session, url, body).0);
    assert_eq!(statuses, [200, 200, 403, 403, 200]);
    let advised =
        |model| json!({"model": "good-1", "tools": [{"type": "advisor_20260301", "model": model}]});
    assert_eq!(
        ["good-2", "dear"].map(|it| post(&mut session, MESSAGES, &advised(it)).0),
        [200, 403]
    );
    let log = session.end();
    assert_eq!(log.find("infer", "good-1")[1]["provider_tools"], json!(["image_url far.test"]));
    log.has("infer", "dear", "E_CAP_MISSING");
}

#[test]
fn a_request_arrives_as_it_was_written() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens": 100_000})), &[]);
    let rest = r#""tools":[{"name":"f","input_schema":{"reasoning":1.10,"answer":18446744073709551616}},{"type":"tool_search","execution":"client"},{"type":"shell","environment":{"type":"local"}}],"novel":{"a":1e2}"#;
    let body = |most: u32| format!(r#"{{"model":"good-1","max_tokens":{most},{rest}}}"#);
    for (asked, sent) in [(0, 0), (20, 20), (9000, 500)] {
        assert_eq!(post(&mut session, MESSAGES, &body(asked)).0, 200);
        assert_eq!(*provider.last_body.lock().unwrap(), body(sent));
    }
    let url = session.value("env ANTHROPIC_BASE_URL") + "/v1/messages?beta=true";
    let headers = "-H x-app:cli -H anthropic-beta:novel -H x-api-key:mine";
    session.value(&format!(
        "exec curl -so /dev/null {headers} -d {} {url}",
        json!({"model": "good-1"})
    ));
    let (head, _) = last_seen(&provider);
    let expected = ["?beta=true", "x-app: cli", "anthropic-beta: novel", "x-api-key: sk-real-key"];
    assert!(expected.iter().all(|it| head.contains(it)) && !head.contains("mine"), "{head}");
}

#[test]
fn a_compatible_server_keeps_its_path_and_the_budget_and_lists_the_allowed_models() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut policy = unlimited(&provider, json!({"tokens_out": 70}));
    let port = provider.address.rsplit(':').next().unwrap();
    policy["infer"]["providers"]["openai"] =
        json!({"url": format!("http://localhost:{port}/api/v4")});
    let mut session = lab.session(&policy, &[]);
    for body in [
        json!({"model": "good-ollama", "max_completion_tokens": 20}),
        json!({"model": "good-ollama"}),
    ] {
        assert_eq!(post(&mut session, CHAT, &body).0, 200);
    }
    assert_eq!(session.used("tokens_out"), 70);
    assert!(last_seen(&provider).0.starts_with("post /api/v4/chat/completions "));
    let listed = lab.script(&policy, "curl -s $OPENAI_BASE_URL/models").ok();
    assert_eq!(listed, r#"{"data":[{"id":"good-1"}],"object":"list"}"#);
    lab.log("last").has("infer", "*", "allow");
    policy["infer"]["models"] = json!([]);
    assert!(lab.script(&policy, "curl -s $OPENAI_BASE_URL/models").ok().contains("E_CAP_MISSING"));
}

#[test]
fn a_provider_is_found_by_a_short_name() {
    hosts::start();
    let (lab, mut policy) = (Lab::new(), Provider::start().policy(json!({})));
    policy["infer"]["providers"]["openai"]["url"] = "http://db".into();
    let (status, body) = post(&mut lab.session(&policy, &[]), CHAT, &json!({"model": "good-1"}));
    assert!(status == 200 && body.contains("site db"), "{body}");
}

#[test]
fn gemini_is_served_limited_and_counted() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens_out": 600})), &[]);
    assert!(!session.value("env GEMINI_API_KEY").contains("sk-real"));
    let at = |end: &str| GEMINI.replace("good-1:generateContent", end);
    for (end, status, words) in [
        ("bad:generateContent", 403, "PERMISSION_DENIED"),
        ("good-1:generateContent", 200, "hello"),
        ("good-1:streamGenerateContent?alt=sse&key=mine", 200, "data: "),
        ("good-1:generateContent", 403, "tokens_out"),
        ("good-1:countTokens", 200, "totalTokens"),
    ] {
        let answer = post(&mut session, &at(end), &json!({"contents": []}));
        assert!(answer.0 == status && answer.1.contains(words), "{answer:?}");
    }
    assert_eq!((session.used("tokens_in"), session.used("tokens_out")), (30, 600));
    let (head, _) = provider.seen.lock().unwrap()[1].clone();
    assert!(head.contains("?alt=sse ") && head.contains("x-goog-api-key: sk-real-key"), "{head}");
    session.end().has("infer gemini", "bad", "E_CAP_MISSING");
}

#[test]
fn a_connection_serves_one_runs_calls_until_its_capability_ends() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let policy = provider.policy(json!({}));
    let (mut first, mut second) = (lab.session(&policy, &[]), lab.session(&policy, &[]));
    for stream in [false, true, false] {
        assert_eq!(
            post(&mut first, MESSAGES, &json!({"model": "good-1", "stream": stream})).0,
            200
        );
    }
    assert_eq!(provider.opened.load(SeqCst), 1);
    assert_eq!(post(&mut second, MESSAGES, &json!({"model": "good-1"})).0, 200);
    assert_eq!(provider.opened.load(SeqCst), 2);
    let await_closed = |count| {
        eventually("it was closed", || (provider.closed.load(SeqCst) == count).then_some(()))
    };
    first.revoke("infer", "good-*");
    await_closed(1);
    assert_eq!(post(&mut first, MESSAGES, &json!({"model": "good-1"})).0, 403);
    second.end();
    await_closed(2);
}

#[test]
fn files_count_for_what_they_can_cost_and_the_counter_decides_the_rest() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens": 20_000})), &[]);
    let file = |model, kind: &str, bytes| {
        with_part(
            model,
            json!({"type": kind, "source": {"type": "base64", "data": "A".repeat(bytes)}}),
        )
    };
    let text = with_part("good-1", json!({"type": "text", "text": "x".repeat(30_000)}));
    let pdf = json!({"contents": [{"parts": [{"inlineData": {"mimeType": "application/pdf", "data": "AAAA"}}]}]});
    for (url, body, status, requests) in [
        (MESSAGES, file("good-1", "image", 400_000), 200, 1),
        (MESSAGES, file("good-1", "document", 100), 200, 2),
        (MESSAGES, text, 200, 2),
        (GEMINI, pdf, 200, 2),
        (MESSAGES, file("good-uncounted", "document", 100), 403, 1),
    ] {
        let answer = post(&mut session, url, &body);
        let seen = std::mem::take(&mut *provider.seen.lock().unwrap());
        assert_eq!((answer.0, seen.len()), (status, requests), "{answer:?}");
    }
    let log = session.end();
    assert_eq!(log.find("infer.count", "good-1").len(), 3);
    let reserved = log.find("infer", "good-1")[1]["reserved_in"].as_u64().unwrap();
    assert!((3000..3300).contains(&reserved), "{reserved}");
}

#[test]
fn a_request_with_no_limit_gets_all_that_its_model_takes() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&unlimited(&provider, json!({"tokens": 5_000_000})), &[]);
    for (model, limit, requests) in
        [("good-1", 128_000, 1), ("good-short", 16_384, 4), ("good-short", 16_384, 1)]
    {
        assert_eq!(post(&mut session, RESPONSES, &json!({"model": model})).0, 200);
        assert_eq!(last_seen(&provider).1["max_output_tokens"], limit);
        assert_eq!(std::mem::take(&mut *provider.seen.lock().unwrap()).len(), requests);
    }
    assert_eq!(session.used("tokens_out"), 3000);
}

#[test]
fn a_call_waits_for_the_reservation_of_another() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let policy = unlimited(&provider, json!({"tokens_in": 9000, "tokens_out": 5000}));
    let held = json!({"model": "good-held", "stream": true});
    // The gateway asks the counter about its document just before it looks for room.
    let mut second = with_part("good-1", json!({"type": "document", "source": {"type": "base64"}}));
    second["max_tokens"] = 5000.into();
    let script = format!(
        "curl -sN {MESSAGES} -d '{held}' | {{ read -r line; curl -s {MESSAGES} -d '{second}' & cat; wait; }}"
    );
    let run =
        lab.confined(&policy, &[], &["sh", "-c", &script]).stdout(Stdio::piped()).spawn().unwrap();
    eventually("the second call came", || (provider.seen.lock().unwrap().len() == 2).then_some(()));
    assert_eq!(lab.log("last").find("infer", "good-1").len(), 0);
    provider.release();
    let output = String::from_utf8(run.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(output.matches("hello").count(), 2, "{output}");
    assert_eq!(last_seen(&provider).1["max_tokens"], 4000);
}

#[test]
fn a_client_that_leaves_a_stalled_stream_holds_no_other_call_up() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let held = json!({"model": "good-held", "stream": true});
    let script = format!(
        "mkfifo $TMPDIR/out; curl -sN {MESSAGES} -d '{held}' > $TMPDIR/out & read -r line < $TMPDIR/out; kill $! || true
        curl -s {MESSAGES} -d '{}'",
        json!({"model": "good-1"})
    );
    let answer = lab.script(&unlimited(&provider, json!({"tokens_out": 5000})), &script).ok();
    provider.release();
    assert!(answer.contains("E_BUDGET_EXCEEDED"), "{answer}");
    let log = lab.log("last");
    assert_eq!(log.find("infer.result", "good-held")[0]["tokens_out"], 5000);
}

#[test]
fn an_error_in_a_stream_costs_what_was_used_and_a_compaction_counts() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens": 100_000})), &[]);
    let (_, answer) =
        post(&mut session, MESSAGES, &json!({"model": "good-overloaded", "stream": true}));
    assert!(answer.contains("Overloaded") && answer.ends_with(" 0"), "{answer}");
    assert_eq!(session.used("tokens"), 16);
    post(&mut session, MESSAGES, &json!({"model": "good-compacted"}));
    assert_eq!(session.end().has("infer.result", "good-compacted", "allow")["tokens_in"], 7015);
}

#[test]
fn a_key_that_the_caller_gives_takes_the_placeholders_place() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut policy = provider.policy(json!({}));
    policy["env"] = json!({"pass": ["*_KEY"], "set": {"GEMINI_API_KEY": "set"}});
    let script = ["sh", "-c", "echo $ANTHROPIC_API_KEY $GEMINI_API_KEY $OPENAI_API_KEY"];
    let mut run = lab.confined(&policy, &["--env", "ANTHROPIC_API_KEY=given"], &script);
    let shown = crate::support::Output::of(run.env("OPENAI_API_KEY", "passed")).ok();
    assert_eq!(shown, "given set beadle-placeholder-key");
}

#[test]
fn money_is_reserved_settled_and_shown() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut policy = provider.policy(json!({"cost_usd": 0.01}));
    policy["infer"]["prices"] = json!({"good-1": {"input": 3, "output": 15, "cache_read": 0.3}});
    let mut session = lab.session(&policy, &[]);
    let (status, answer) = post(&mut session, MESSAGES, &json!({"model": "good-2"}));
    assert!(status == 403 && answer.contains("infer.prices"), "{answer}");
    let cost =
        |id: &str| lab.beadle(&["status", id, "--json"]).rows()[0]["budgets"]["cost_usd"].clone();
    assert_eq!(post(&mut session, MESSAGES, &json!({"model": "good-1"})).0, 200);
    assert_eq!(
        cost(&session.id),
        json!({"limit": 0.01, "used": 0.0075315, "remaining": 0.0024685})
    );
    let statuses = [(); 2].map(|()| post(&mut session, CHAT, &json!({"model": "good-1"})).0);
    assert_eq!((statuses, last_seen(&provider).1["max_tokens"].as_u64()), ([200, 403], Some(156)));
    let id = session.id.clone();
    let log = session.end();
    assert_eq!(log.has("infer.result", "good-1", "allow")["cost_usd"], 0.0075315);
    log.has("infer", "good-1", "E_BUDGET_EXCEEDED");
    assert_eq!(cost(&id), json!({"limit": 0.01, "used": 0.009903}));
    assert!(lab.beadle(&["status", &id]).ok().contains("0.009903"));
    assert!(
        lab.sh(&format!("beadle report {id} --html report.html; cat report.html"))
            .contains(r#""cost_usd":0.0075315"#)
    );
}

#[test]
fn a_sub_run_pays_its_parents_prices_and_adds_no_providers_tool() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut policy = provider.policy(json!({"cost_usd": 1}));
    policy["infer"]["prices"] = json!({"*": {"input": 0, "output": 10}});
    policy["fs"] = json!({"read": ["${CWD}/**"]});
    let free =
        json!({"infer": {"models": ["good-1"], "prices": {"good-1": {"input": 0, "output": 0}}}});
    lab.file("free.json", free.to_string());
    lab.file("more.json", json!({"infer": {"provider_tools": ["*"]}}).to_string());
    let script = format!(
        r#"beadle run --policy free.json -- curl -s {MESSAGES} -d '{{"model": "good-1"}}'"#
    );
    let mut run = lab.confined(&policy, &["--name", "payer"], &["sh", "-c", &script]);
    assert!(crate::support::Output::of(&mut run).ok().contains("hello"));
    assert_eq!(
        lab.beadle(&["status", "payer", "--json"]).rows()[0]["budgets"]["cost_usd"]["used"],
        0.005
    );
    lab.script(&policy, "beadle run --policy more.json -- true")
        .fails(125, &["infer.provider_tools"]);
}
